"""Messages, as a consumer of a topic has them."""

import json

import pytest

from bmhstream.columns.arrow_buffers import binary_array
from bmhstream.readers.decoded_records import Undecodable, record_rows
from bmhstream.readers.events import Origin
from bmhstream.readers.json_reader import json_rows, trim_records
from bmhstream.readers.number_parsing import NumberReader
from bmhstream.readers.options import Fields
from bmhstream.readers.validation import validate_rows
from tests.readers.samples import EVENTS, as_tuples, records, signatures_of


def origin(index):
    return Origin(f"offset {index}", "")


def events_from_records(objects, fields, origin, keys=None):
    rows = record_rows(objects, fields, origin, keys)
    return validate_rows(rows, fields, NumberReader(infer=False))


def events_from_json(messages, fields, origin, keys=None):
    rows = json_rows(trim_records(binary_array(messages)), fields, origin, keys)
    return validate_rows(rows, fields, NumberReader(infer=False))


def from_json(objects, *args, **options):
    return events_from_json(
        [json.dumps(item, indent=1).encode() for item in objects], *args, **options
    )


@pytest.mark.parametrize("convert", [events_from_records, from_json])
class TestEitherWay:
    def test_records_give_the_clean_signatures(self, convert):
        events = convert(records(), Fields(), origin)
        assert signatures_of(as_tuples(events)) == signatures_of(EVENTS)

    def test_keys_may_come_from_the_messages(self, convert):
        events = convert(records()[:4], Fields(), origin, keys=[b"a", None, 7, b"\xff"])
        assert events.keys.to_pylist() == ["a", "7"]
        assert [(str(row), row.events_before) for row in events.bad_rows] == [
            ("offset 1: empty key", 1),
            ("offset 3: key is not valid UTF-8", 2),
        ]

    def test_each_record_is_judged_alone(self, convert):
        weights = [{}, {"weight": "2.5"}, {"weight": "1,234"}, {"weight": 1.234}]
        objects = [{"key": "a", "element": "x", **weight} for weight in weights]
        events = convert(objects, Fields(), origin)
        assert events.weights.tolist() == [1, 2.5, 1.234]
        assert "--decimal" in events.bad_rows[0].reason
        alone = [convert([item], Fields(), origin).weights.tolist() for item in objects]
        assert alone == [[1], [2.5], [], [1.234]]

    def test_no_records(self, convert):
        assert convert([], Fields(), origin).size == 0


def test_an_undecodable_message_is_a_bad_row():
    events = events_from_records([Undecodable("a tombstone"), *records()], Fields(), origin)
    assert list(map(str, events.bad_rows)) == ["offset 0: a tombstone"]
    assert events.size == len(EVENTS)


def test_halves_of_an_object_in_two_messages_are_not_joined():
    messages = [b'{"key":"a","element":"x"}{"key":"b",', b'"element":"y"}']
    assert len(events_from_json(messages, Fields(), origin).bad_rows) == 2
