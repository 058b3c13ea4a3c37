"""CSV as databases, their shells and data frames write it."""

import csv
import io
import re

import pandas as pd
import pytest

from bmhstream.readers.options import RUNS_OF_SPACES
from tests.readers.samples import EVENTS, HEADER, csv_text, many_events, records, signatures_of

pytestmark = pytest.mark.usefixtures("any_block_size")
whole_blocks = pytest.mark.parametrize("any_block_size", [1 << 20], indirect=True)

NUMBERS = {"key": "1", "element": "2", "weight": "3"}
WORDS = [event for event in EVENTS if " " not in event[1]]
TRICKY = [
    "a\\\\b,c",
    "C:\\dir",
    '5" disk',
    '"',
    '","',
    'end"',
    '\\"',
    'two\n"lines"',
    "dir\\",
    '\\"\n',
]
TRICKY_EVENTS = [*(("k", text, 2.0) for text in TRICKY), *EVENTS]


def table(events, between, header=HEADER, cell=str):
    rows = [header, *events] if header else events
    return "".join(between.join(map(cell, row)) + "\n" for row in rows)


def spark_cell(value):
    text = str(value)
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"' if re.search('[",\n]', text) else text


def test_backslashes_as_spark_writes_them(reads_clean):
    reads_clean(table(TRICKY_EVENTS, ",", cell=spark_cell), events=TRICKY_EVENTS)


def test_backslashes_in_cells_that_are_all_quoted(reads_clean):
    text = csv_text(TRICKY_EVENTS, None, quoting=csv.QUOTE_ALL, escapechar="\\", doublequote=False)
    assert reads_clean(text, events=TRICKY_EVENTS, **NUMBERS).notices == []


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_backslashes_beside_doubled_quotes_are_characters(reads_clean, quoting):
    reads_clean(csv_text(TRICKY_EVENTS, quoting=quoting), events=TRICKY_EVENTS)


@pytest.mark.parametrize("escape", "\\^")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONE, csv.QUOTE_NONNUMERIC])
def test_an_escape_that_is_named_holds_in_any_cell(reads_clean, quoting, escape):
    text = pd.DataFrame(records(TRICKY_EVENTS)).to_csv(
        index=False, quoting=quoting, escapechar=escape, doublequote=False
    )
    assert reads_clean(text, events=TRICKY_EVENTS, escape=escape).data_warnings == []


def test_a_text_dump_of_a_database(read):
    result = read("a\tx\\ty\\\\z\\nw\t2\nb\t\\N\t1\n", header=False, escape="\\", null=("\\N",))
    assert signatures_of(result.events) == signatures_of([("a", "x\ty\\z\nw", 2.0)])
    assert "line 2: element is missing" in result.bad[0]


@pytest.mark.parametrize("row", ['k,5\\" x,1\nk,"a\\"b",1', "k,a\\,b,1"])
def test_where_the_file_does_not_show_its_escape_the_advice_names_it(read, row):
    text = f"key,element,weight\n{row}\n"
    assert "pass --escape '\\'" in read(text).bad[0]
    assert "--no-quotes" not in read(text).bad[0]
    assert read(text, escape="\\").bad == []


@pytest.mark.parametrize("delimiter", ["::", "||", "~|~", " | ", "§", "\x01", "\t\t"])
def test_a_delimiter_of_any_length(reads_clean, delimiter):
    reads_clean(table(EVENTS, delimiter), delimiter=delimiter)
    events = [*EVENTS, ("k", f"a{delimiter}b", 1.0)]
    reads_clean(table(events, delimiter, cell='"{}"'.format), events=events, delimiter=delimiter)


@pytest.mark.parametrize("delimiter", ["::", "\x01", " ", "   "])
def test_a_rare_delimiter_is_found_where_no_usual_one_reads_the_file(reads_clean, delimiter):
    reads_clean(table(WORDS, delimiter), events=WORDS)
    stamped = [(*event, 978300760) for event in WORDS]
    reads_clean(table(stamped, delimiter, header=None), events=WORDS, **NUMBERS)


@whole_blocks
def test_spaces_in_prose_and_pipes_in_titles_are_not_taken_for_delimiters(refusal, reads_clean):
    assert "--delimiter" in refusal("ann green tea\nbob red wine\n", key="1", element="2")
    movies = "1::Toy::Fun|Kids\n2::Heat::Crime|Cops\n3::Up::Fun\n"
    events = [("1", "Toy", 1.0), ("2", "Heat", 1.0), ("3", "Up", 1.0)]
    assert "parted at '::'" in reads_clean(movies, events=events, key="1", element="2").notices[-2]


@pytest.mark.parametrize("delimiter", [None, " ", RUNS_OF_SPACES])
@pytest.mark.parametrize("width", [4, 7])
def test_counted_lines_keep_their_spaces_and_quotes(reads_clean, delimiter, width):
    events = [("k", "green tea", 120.0), ("k", '"a" b  c', 12.0), ("k", "jam", 3.0)]
    text = "".join(f"{int(count):{width}} {line}\n" for _, line, count in events)
    reads_clean(text, events=events, as_key="k", element="2", weight="1", delimiter=delimiter)


@whole_blocks
@pytest.mark.parametrize("index", [False, True])
def test_a_printed_data_frame(reads_clean, index):
    reads_clean(pd.DataFrame(records(WORDS)).to_string(index=index), events=WORDS)


def test_single_spaces_can_stand_round_an_empty_cell(reads_clean):
    text = "key note element weight\n" + "".join(f"{k}  {e} {w}\n" for k, e, w in WORDS)
    reads_clean(text, events=WORDS, delimiter=" ")


@pytest.mark.parametrize("between", ["\t", " ", ","])
def test_row_names_as_r_writes_them(reads_clean, between):
    rows = [(f'"{n}"', f'"{k}"', f'"{e}"', w) for n, (k, e, w) in enumerate(EVENTS, 1)]
    (notice,) = reads_clean(table(rows, between, [f'"{name}"' for name in HEADER])).notices
    assert "as in R" in notice


def test_decimal_commas_are_not_taken_for_row_names(read):
    result = read("key,element,weight\n1,x,2,5\n2,y,3,5\n")
    assert (result.events, len(result.bad)) == ([], 2)


def test_a_weight_under_a_header_of_several_rows_is_offered_by_number(read, reads_clean):
    sums = pd.DataFrame(records()).groupby(["key", "element"]).agg({"weight": ["sum", "count"]})
    assert "--weight names another, of '3', '4'" in read(sums.to_csv()).notices[-1]
    assert signatures_of(read(sums.to_csv(), weight="3").events) == signatures_of(EVENTS)


def test_an_index_is_no_spare_column(read):
    assert read(pd.DataFrame(records())[["key", "element"]].to_csv()).notices == []


PAIRS = [(key, element, 1.0) for key, element, _ in EVENTS]
BODY = table([pair[:2] for pair in PAIRS], "\t", None)
COMMENTED = {
    "snap": "# Directed graph, saved once\n# Nodes: 4\n# From\tTo\n" + BODY,
    "no space": "# Graph\n#From\tTo\n" + BODY,
    "konect": "% bip\n% 9 6 8\n" + BODY,
    "among the rows": "# Graph\n" + BODY.replace("\nbob", '\n# next\t"part\nbob', 1) + "#end\n",
    "only at the end": BODY + "# 9 edges\n",
    "a long one": "# line\n" * 210 + BODY,
}


@pytest.mark.parametrize("kind", COMMENTED)
def test_comments_are_passed_over_and_counted(reads_clean, kind):
    text = COMMENTED[kind]
    notice = reads_clean(text, events=PAIRS, key="1", element="2").notices[-1]
    count = len(re.findall("^[#%]", text, re.MULTILINE))
    assert "--comment ''" in notice
    assert count == 1 or f"and {count - 1} more" in notice


@whole_blocks
def test_a_header_may_be_a_comment(reads_clean):
    reads_clean(COMMENTED["snap"], events=PAIRS, key="From", element="To")
    reads_clean(COMMENTED["snap"], events=PAIRS, key="1", element="2", header=True)
    reads_clean("#key\telement\n" + BODY, events=PAIRS)


@whole_blocks
def test_tags_are_no_comments(reads_clean):
    events = [("#a", "x", 1.0), ("##b", "y", 1.0), ("c", "z", 1.0)]
    for top in ("", "# tags\n"):
        reads_clean(top + csv_text(events, None), events=events, **NUMBERS)


def test_the_option_names_comments_or_says_that_there_are_none(reads_clean):
    reads_clean("// a\tb\n" + BODY + "//c\td\n", events=PAIRS, header=False, comment="//")
    reads_clean("# a\tb\n" + BODY, events=[("# a", "b", 1.0), *PAIRS], header=False, comment="")


def shell(top, rule, row, bottom):
    return top + rule + "".join(row.format(*event) for event in EVENTS) + bottom


BOX = "+-----+---------+--------+\n"
SHELLS = {
    "psql": shell(
        " key | element | weight\n", "-----+----+---\n", " {} | {} | {}\n", "(9 rows)\n\n"
    ),
    "psql -A": shell("key|element|weight\n", "", "{}|{}|{}\n", "(9 rows)\n"),
    "sqlcmd": shell(
        "key,element,weight\n", "---,-------,------\n", "{},{},{}\n", "\n(9 rows affected)\n"
    ),
    "mysql": shell(
        BOX + "| key | element | weight |\n",
        BOX,
        "| {} | {} | {} |\n",
        BOX + "9 rows in set (0.00 sec)\n",
    ),
    "markdown": shell(
        "| key | element | weight |\n", "|:---|---|---:|\n", "| {} | {} | {} |\n", ""
    ),
}


@pytest.mark.parametrize("kind", SHELLS)
def test_a_database_shell_with_its_rules_and_footer(reads_clean, kind):
    assert "rules or footers" in reads_clean(SHELLS[kind]).notices[-1]
    reads_clean(SHELLS[kind] * 2, events=EVENTS * 2)


def test_one_column_with_a_rule_and_a_footer(reads_clean):
    events = [("k", element, 1.0) for element in ("tea", "---", "3 rows")]
    reads_clean(" element\n---------\n tea\n ---\n 3 rows\n(3 rows)\n", events=events, as_key="k")


@whole_blocks
def test_a_header_below_many_titles_is_found_by_the_advice(refusal, reads_clean):
    text = "Report, with a key\n" * 150 + csv_text()
    assert "pass --skip-lines 150" in refusal(text)
    reads_clean(text, skip_lines=150)


@whole_blocks
def test_other_shapes_are_named(refusal):
    frame = pd.DataFrame(records(many_events(30)))
    assert "melt" in refusal(frame.pivot_table("weight", "key", "element").to_csv())
    assert "single quotes" in refusal(frame.to_csv(quotechar="'", quoting=csv.QUOTE_ALL))
    assert "HTML" in refusal(frame.to_html())
    assert "SQL" in refusal("CREATE TABLE t (a, b);\nINSERT INTO t VALUES (1, 2);\n")


@pytest.mark.long
@whole_blocks
def test_the_size_of_a_matrix_is_no_event(refusal, reads_clean):
    from scipy import io as scipy_io
    from scipy import sparse

    scipy_io.mmwrite(file := io.BytesIO(), sparse.coo_array([[0, 2.5, 0], [7, 0, 0]]))
    count = int(re.search(r"--skip-lines (\d+)", refusal(file.getvalue(), **NUMBERS))[1])
    events = [("1", "2", 2.5), ("2", "1", 7.0)]
    options = {"skip_lines": count, "header": False, "delimiter": RUNS_OF_SPACES}
    reads_clean(file.getvalue(), events=events, **options)


def test_a_file_of_only_comments_says_so(read):
    assert "only comments" in read("# a,b\n", header=False).notices[0]
