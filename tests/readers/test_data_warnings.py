"""Values that may mislead stay as written, and get one notice whose advice works."""

import re
import shlex

import pandas as pd
import polars as pl
import pytest

from bmhstream.readers.input_reader import InputReader
from bmhstream.readers.options import Fields, FormatOptions
from bmhstream.readers.sources import open_source
from tests.readers.samples import EVENTS, csv_text, json_lines, records, signatures_of

pytestmark = pytest.mark.usefixtures("any_block_size")


def advised_nulls(notice):
    words = shlex.split(re.search(r"pass (--null .*) --on-error skip", notice)[1])
    return tuple(words[1::2])


def bag(*elements, key="k"):
    return [(key, element, 1.0) for element in elements]


@pytest.mark.parametrize("write", [csv_text, lambda events: json_lines(records(events))])
@pytest.mark.parametrize("marker", ["NA", "NULL", "null", "nan", "None", "<NA>", "\\N", "#N/A"])
def test_markers_stay_text_until_they_are_called_null(read, reads_clean, write, marker):
    events = [("a", marker, 9.0), *EVENTS, (marker, "x", 1.0), ("b", "N/A", 9.0)]
    (notice,) = reads_clean(write(events), events=events).data_warnings
    assert "3 keys or elements" in notice
    result = read(write(events), null=advised_nulls(notice))
    assert signatures_of(result.events) == signatures_of(EVENTS)
    assert f"element is missing ({marker!r}, by --null)" in result.bad[0]
    assert (len(result.bad), result.data_warnings) == (3, [])


def test_null_also_names_numbers(read):
    objects = [{"key": 1, "element": e, "weight": w} for e, w in [(-1, 2), (3, 9999), (4, 5)]]
    for text in (json_lines(objects), pd.DataFrame(objects).to_csv(index=False)):
        result = read(text, null=("-1", "9999"))
        assert result.events == [("1", 4, 5.0)]
        assert "weight is missing" in result.bad[1]


def test_many_files_get_one_notice(tmp_path):
    notices = []
    reader = InputReader(Fields(), FormatOptions(), notices.append)
    for name, price in zip("abc", ["$1", "$2", "€3"], strict=True):
        (tmp_path / name).write_text(f"key,element,weight\nk,NA,{price}\n", "utf-8")
        with open_source(str(tmp_path / name)) as source:
            list(reader.blocks(source, name))
    reader.data_warnings.report(notices.append)
    missing, currencies = notices
    assert "a and 2 more: 3 keys or elements are 'NA'" in missing
    assert "several currencies, '$', '€'" in currencies


SALES = [("ann", "tea", 2.0), ("ann", "jam", 7.25), ("bob", "tea", 4.0)]
TOTALS = {
    "last": [*SALES, ("Total", "Total", 13.25)],
    "first": [("x", "TOTAL", 13.25), *SALES],
    "rounded": [*SALES, ("x", "Summe", 13.3)],
    "by name alone": [*SALES, ("x", "Grand Total", 4.4)],
    "wc": [*SALES, ("x", "total", 13.25)],
    "two levels": [*SALES, ("ann", "All", 9.25), ("bob", "All", 4.0), ("All", "All", 13.25)],
}


@pytest.mark.parametrize("kind", TOTALS)
def test_totals_are_noticed(read, reads_clean, kind):
    events = TOTALS[kind]
    (notice,) = reads_clean(csv_text(events), events=events).data_warnings
    assert f"{len(events) - len(SALES)} row" in notice
    result = read(csv_text(events), null=advised_nulls(notice))
    assert signatures_of(result.events) == signatures_of(SALES)


def test_the_margins_of_a_pivot_table_are_noticed(read):
    frame = pd.DataFrame(records(SALES))
    pivot = frame.pivot_table("weight", "element", aggfunc="sum", margins=True)
    (notice,) = read(pivot.to_csv(), as_key="k").data_warnings
    assert advised_nulls(notice) == ("All",)


def test_without_weights_a_total_shows_by_coming_last(read):
    assert "1 row named 'Total'" in read("element\na\nb\nTotal\n", as_key="k").data_warnings[0]
    assert read("element\na\nTotal\nb\n", as_key="k").data_warnings == []


BASKETS = pd.DataFrame({"key": ["a", "b"], "element": [["tea", "jam"], ["tea", "fig"]]})
MISLEADING = {
    "ids with a gap": (pd.DataFrame({"key": [1, 2, None], "element": "x"}).to_csv(), "Int64"),
    "ids of two chunks": ("key,element\nk,1\nk,NA\nk,2.0\nk,3.0\n", "Int64"),
    "polars floats": (pl.DataFrame({"key": "k", "element": [1.0, 2.0]}).write_csv(), "Int64"),
    "rounded ids": (csv_text(bag("99999", "1e+05", "1.23457E+11")), "digits may be lost"),
    "python lists": (BASKETS.to_csv(index=False), "list of items"),
    "postgres arrays": (csv_text(bag("{a,b}", "{c,d}")), "list of items"),
    "bytes": (pd.DataFrame({"key": "k", "element": [b"a", b"b"]}).to_csv(), "wrapping"),
    "formulas": (csv_text(bag('="007"', '="008"')), "wrapping"),
    "decoded twice": (csv_text(bag("cafÃ©", "x", "Ã¼ber")), "wrong encoding"),
    "single quotes": ("key,element\nk,'a'\nk,'b'\n", "wrapping"),
    "decomposed": (csv_text(bag("cafe\u0301", "u\u0308ber")), "NFC"),
    "replaced": (csv_text(bag("caf\ufffd", "\ufffdber")), "wrong encoding"),
    "escapes": ('key,element\nk,5\\" disk\nk,a\\\\b\n', "--escape"),
    "comments": ("key,element\nk,x\n# a,b\n# c,d\n", "--comment"),
}


@pytest.mark.parametrize("kind", MISLEADING)
def test_a_misleading_spelling_is_counted(read, kind):
    text, advice = MISLEADING[kind]
    (notice,) = [notice for notice in read(text).data_warnings if "'NA'" not in notice]
    assert "2 keys or elements" in notice
    assert advice in notice


CLEAN = {
    "samples": EVENTS,
    "versions": bag("1.0", "2.0", "2.1", "3.0"),
    "words": [("k", "the", 9.0), ("k", "all", 5.0), ("k", "sum", 2.0), ("k", "Total", 3.0)],
    "near markers": bag("na", "Na", "none", "NAN", "nullable", "DNA"),
    "tokens": bag("[CLS]", "[SEP]", "{1F-2A}"),
    "some brackets": bag("[a b]", "word"),
    "paths": bag("C:\\temp\\new", "\\\\server\\share"),
    "tags": bag("#tea", "C# code", "c++", "base+1", "1e5"),
    "languages": bag("NÃO", "MAÇÃ", "Ðóra", "田中", "rock'n'roll", "pub's"),
}


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_data_gives_no_warning(reads_clean, kind):
    result = reads_clean(csv_text(CLEAN[kind]), events=CLEAN[kind])
    assert result.data_warnings == result.notices == []
