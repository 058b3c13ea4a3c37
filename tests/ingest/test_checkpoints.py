"""The parts of a checkpoint that stores depend on: the options in its digests, and its fields."""

import inspect

import pytest

from bmhstream.ingest import checkpoints
from bmhstream.readers.options import Fields, FormatOptions
from bmhstream.store.tables.checkpoint_format import checkpoints_if_any

DEFAULTS = "None|None|None|None|None|0|None|False|1"


@pytest.mark.parametrize(
    ("fields", "options", "expected"),
    [
        ({}, {}, DEFAULTS),
        (
            {},
            {"input_format": "csv", "encoding": "cp1252", "delimiter": ";", "decimal": "comma"},
            "csv|cp1252|;|comma|None|0|None|False|1",
        ),
        (
            {},
            {"header": False, "skip_lines": 2, "quotes": True},
            "None|None|None|None|False|2|True|False|1",
        ),
        ({}, {"text": True, "shingle": 3}, "None|None|None|None|None|0|None|True|3"),
        ({}, {"characters": 4, "fold": True}, DEFAULTS + "|('characters', 4)|('fold', True)"),
        (
            {},
            {"null": ("NA",), "escape": "^", "comment": "#"},
            DEFAULTS + "|('null', ('NA',))|('escape', '^')|('comment', '#')",
        ),
        (
            {"time": "at", "time_format": "%Y", "time_zone": "Europe/Paris"},
            {},
            DEFAULTS + "|('at', '%Y')|('time_zone', 'Europe/Paris')",
        ),
    ],
)
def test_the_options_have_the_text_of_the_releases(fields, options, expected):
    text = checkpoints.options_text(Fields(**fields), FormatOptions(**options))
    assert text.replace("\0", "|") == expected


def test_no_format_option_is_left_out_of_the_digests():
    digested = {*checkpoints._ORIGINAL_OPTIONS, *checkpoints._LATER_OPTIONS}
    assert digested == set(inspect.signature(FormatOptions).parameters)


STORED = {
    "events": 1,
    "settled": 1,
    "buckets": 0,
    "skipped": 0,
    "finished": True,
    "digest": "ab",
    "digest_before_last": "cd",
    "steps": "ab",
    "first": [1],
    "last": [1],
    "earlier": [],
}


@pytest.mark.parametrize(
    "value",
    [5, "text", b"bytes", [], {}, {"earlier": []}]
    + [STORED | wrong for wrong in ({"events": "1"}, {"earlier": [5]}, {"earlier": ["events"]})],
)
def test_a_position_that_ingest_did_not_write_has_no_checkpoints(value):
    assert len(checkpoints_if_any("ingest:x", STORED)) == 1
    assert checkpoints_if_any("other", STORED) == checkpoints_if_any("ingest:x", value) == []
