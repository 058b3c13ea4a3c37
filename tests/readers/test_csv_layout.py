"""CSV as people really save it gives the clean file's signatures, or a refusal that helps."""

import csv

import pytest

from tests.readers.samples import EVENTS, csv_text

pytestmark = pytest.mark.usefixtures("any_block_size")

CLEAN = csv_text()
ROWS = csv_text(header=None)
LINES = CLEAN.splitlines()
UNWEIGHTED = [(key, element, 1.0) for key, element, _ in EVENTS]


def lines(texts):
    return "".join(f"{text}\n" for text in texts)


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "semicolons": csv_text(delimiter=";"),
    "tabs": csv_text(delimiter="\t"),
    "pipes": csv_text(delimiter="|"),
    "sep line": "sep=;\n" + csv_text(delimiter=";"),
    "quoted sep line": '"sep=|"\r\n' + csv_text(delimiter="|"),
    "sep line of a rare delimiter": "sep=~\n" + csv_text(delimiter="~"),
    "crlf": csv_text(end="\r\n"),
    "cr": csv_text(end="\r"),
    "cr cr lf": csv_text(end="\r\r\n"),
    "mixed line ends": "".join(x + ["\n", "\r\n", "\r"][i % 3] for i, x in enumerate(LINES)),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "all quoted": csv_text(quoting=csv.QUOTE_ALL),
    "quoted after a space": csv_text(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "header in capitals": csv_text(header=("KEY", "Element", "WEIGHT")),
    "header with spaces": csv_text(header=(" key", "element\u00a0 ", "\tweight ")),
    "quoted header with spaces": '" key ","element "," weight"\n' + ROWS,
    "spaces round cells": CLEAN.replace(",", " ,\t").replace("\n", " \n\u00a0"),
    "title": "Sales in May\n\n" + CLEAN,
    "title with commas and a quote": 'Sales, May, 5" disks, "all\n' + CLEAN,
    "title padded by a spreadsheet": "Sales;;\n;;\nby key;;\n" + csv_text(delimiter=";"),
    "comments on top": "# exported today\n# by cron\n" + CLEAN,
    "blank lines on top": "\n \n\r\n" + CLEAN,
    "empty rows": lines([*LINES[:3], "", ",,", "  ", " , , ", ",,,,", '"","",""', *LINES[3:], ""]),
    "trailing empty columns": lines(f"{line},," for line in LINES),
    "trailing commas in rows only": lines([LINES[0], *(f"{line}," for line in LINES[1:])]),
    "trailing commas in the header only": lines([LINES[0] + ",,", *LINES[1:]]),
    "ragged trailing commas": lines(line + "," * (i % 3) for i, line in enumerate(LINES)),
    "an index column": lines(f"{i or ''},{line}" for i, line in enumerate(LINES)),
    "line breaks in another column": lines(f'{line},"a\nb,""c""\r\nd"' for line in LINES),
    "inch marks in another column": lines(f'{line},5" disk' for line in LINES),
    "concatenated": csv_text(EVENTS[:4]) + csv_text(EVENTS[4:]),
    "concatenated with marks": "\ufeff" + csv_text(EVENTS[:4]) + "\ufeff" + csv_text(EVENTS[4:]),
    "concatenated in capitals": csv_text(EVENTS[:4])
    + csv_text(EVENTS[4:], ("KEY", "Element", "weight")),
    "concatenated with titles": "".join(
        "sep=,\nSales,,\n" + csv_text(part) for part in (EVENTS[:4], EVENTS[4:])
    ),
    "concatenated in another order": csv_text(EVENTS[:4])
    + csv_text([(e, k, w) for k, e, w in EVENTS[4:]], ("element", "key", "weight")),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_form_gives_the_clean_signatures(reads_clean, form):
    reads_clean(SAME_AS_CLEAN[form])


def test_a_repeated_header_is_no_event_where_no_weight_would_give_it_away(reads_clean):
    body = [f"{key},{element}" for key, element, _ in EVENTS]
    text = lines(["key,element", *body[:4], '"Key", element', *body[4:]])
    reads_clean(text, events=UNWEIGHTED)


def test_a_cell_that_equals_its_column_name_is_an_event(reads_clean):
    events = [("key", "x", 1.0), ("a", "element", 2.0)]
    reads_clean(csv_text(events), events=events)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_quoted_cells_keep_all_that_is_in_them(reads_clean, end):
    texts = ["a\nb", "a\r\nb", " a ", "a", 'say "hi"', "a,b", "\n", '"']
    events = [(text, text, 1.0) for text in texts]
    reads_clean(csv_text(events, end=end, quoting=csv.QUOTE_ALL), events=events)


def test_case_and_unicode_forms_are_not_normalised(reads_clean):
    events = [("a", text, 1.0) for text in ("caf\u00e9", "cafe\u0301", "Café", "4.0", "+4", "4")]
    reads_clean(csv_text(events), events=events)


def test_named_columns_among_others(reads_clean):
    text = lines(["Price;x;Item;Who", *(f"{w};a,b,c,d;{e};{k}" for k, e, w in EVENTS)])
    reads_clean(text, key="who", element="item", weight="price")


def test_without_a_weight_column_each_event_weighs_one_and_a_spare_column_is_noticed(reads_clean):
    result = reads_clean(csv_text(header=("key", "element", "count")), events=UNWEIGHTED)
    assert "--weight" in result.notices[0]


def test_one_column_under_one_key(reads_clean):
    events = [("all", element, 1.0) for _, element, _ in EVENTS]
    reads_clean(lines(["element", *(e for _, e, _ in EVENTS)]), events=events, as_key="all")


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_no_header_with_columns_by_number(reads_clean, delimiter):
    reads_clean(csv_text(header=None, delimiter=delimiter), key="1", element="2", weight="3")


def test_no_header_takes_the_columns_in_order(reads_clean):
    reads_clean(ROWS, header=False)
    reads_clean(ROWS, header=False, key="1", element="2", events=UNWEIGHTED)


def test_no_header_with_decimal_commas(reads_clean):
    text = csv_text(header=None, delimiter=";", number=lambda w: str(w).replace(".", ","))
    reads_clean(text, key="1", element="2", weight="3")
    reads_clean(text, key="1", element="2", events=UNWEIGHTED)


def test_numbers_with_a_header(reads_clean):
    text = csv_text(header=("who", "what", "amount"))
    assert "header" in reads_clean(text, key="1", element="2", weight="3").notices[0]
    reads_clean(text, key="who", element="2", weight="3")
    reads_clean(text, key="1", element="2", header=True, events=UNWEIGHTED)


@pytest.mark.parametrize("any_block_size", [1 << 20], indirect=True)
def test_a_first_row_that_may_be_a_header_is_refused(refusal):
    for text in ("who,what\n1,2\n3,4\n", "0,1\na,b\n"):
        message = refusal(text, key="1", element="2")
        assert "events.csv, line 1" in message
        assert "--header or --no-header" in message


def test_an_unclear_delimiter_is_refused(refusal, reads_clean):
    text = "a,b;c\nd,e;f\n"
    assert "--delimiter" in refusal(text, key="1", element="2")
    events = [("a,b", "c", 1.0), ("d,e", "f", 1.0)]
    reads_clean(text, key="1", element="2", delimiter=";", events=events)


def test_events_above_the_header_are_not_taken_for_a_title(refusal, reads_clean):
    text = "a,x,1\nb,y,2\n" + CLEAN
    message = refusal(text)
    assert "line 1" in message
    assert "--skip-lines 2" in message
    reads_clean(text, skip_lines=2)


@pytest.mark.parametrize("title", ["", "A title\n"])
def test_a_missing_column_lists_those_found(refusal, title):
    message = refusal(title + csv_text(header=("who", "what", "amount"), delimiter=";"))
    assert f"events.csv, line {1 + bool(title)}: no column 'key'" in message
    assert "'who', 'what', 'amount'" in message
    assert "--key" in message


def test_a_weight_column_that_was_named_has_to_be_there(refusal):
    assert "no column 'price'" in refusal(CLEAN, weight="price")


def test_two_columns_of_one_name_are_refused(refusal):
    assert "--element 2 or --element 3" in refusal("key,element,element\na,b,c\n")


def test_quotes_can_be_ordinary_characters(read, reads_clean):
    text = 'key\telement\n"Weird Al" Yankovic\t"x\n'
    assert "--no-quotes" in read(text).bad[0]
    reads_clean(text, quotes=False, events=[('"Weird Al" Yankovic', '"x', 1.0)])


def test_stray_quotes_in_a_tab_file_do_not_swallow_the_rows_between_them(refusal, reads_clean):
    events = [("a", '"', 5.0), ("a", "the", 3.0), ("b", '"', 7.0)]
    text = lines(["key\telement\tweight", *(f"{k}\t{e}\t{w}" for k, e, w in events)])
    assert "line 2: a quote here is ambiguous" in refusal(text)
    reads_clean(text, quotes=False, events=events)
    reads_clean(text, quotes=True, events=[("a", "\t5.0\na\tthe\t3.0\nb\t", 7.0)])
    broken = [("a", "two\nlines", 1.0)]
    reads_clean(csv_text(broken, delimiter="\t"), events=broken)


BAD_ROWS = {
    ",x,1": "empty key",
    "a,,1": "empty element",
    'a,"",1': "empty element",
    "a,x,": "empty weight",
    "a,x,-2": "weight -2 is negative",
    "a,x,abc": "weight 'abc' is not a number",
    "a,x,nan": "weight 'nan' is not a number",
    "a,x,$5": "weight '$5' is not a number",
    "a,x,1e39": "over the largest weight",
    "a,x": "2 fields instead of 3",
    "a,x,1,5": "4 fields instead of 3",
    '"a"b,x,1': "text follows a closing quote",
    '"a,x,1': "a quote is never closed",
    "\0\0a,x,1": "key holds a zero byte",
}


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("row", BAD_ROWS)
def test_a_bad_row_is_named_by_its_line_and_spoils_no_other(read, row, end):
    above = ["Title", LINES[0], '"line', 'break",x,1', ""]
    result = read(end.join([*above, row, *LINES[1:], ""]))
    (bad,) = result.bad
    assert bad.startswith("events.csv, line 6: ")
    assert BAD_ROWS[row] in bad
    assert repr(row) in bad
    assert result.events[1:] == read(CLEAN).events


def test_an_open_quote_does_not_swallow_the_rows_before_the_next_quote(read):
    result = read('key,element\n"a,x\nb,y\n"c",z\n')
    assert [key for key, _, _ in result.events] == ["b", "c"]
    assert len(result.bad) == 1


def test_a_stray_delimiter_is_not_hidden_by_an_empty_last_column(read):
    result = read("key,element,weight,note\na,x,1,\nb,y,2,\nc,z,1,5,\n")
    assert len(result.events) == 2
    assert "line 4: 5 fields instead of 4" in result.bad[0]
