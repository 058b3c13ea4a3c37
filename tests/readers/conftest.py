"""Fixtures that read a file's bytes as `ingest` would."""

import pytest

from bmhstream.errors import InputError
from tests.readers.samples import EVENTS, read_file, signatures_of


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, name="events.csv", **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(name, **options)

    return run


@pytest.fixture
def reads_clean(read):
    """Assert that a file gives the signatures of `EVENTS`, or of `events`, with no bad row."""

    def check(content, name="events.csv", events=EVENTS, **options):
        result = read(content, name, **options)
        assert result.bad == []
        assert len(result.events) == len(events)
        assert signatures_of(result.events) == signatures_of(events)
        return result

    return check


@pytest.fixture
def refusal(read):
    """The message with which a file is refused."""

    def message(content, name="events.csv", **options):
        with pytest.raises(InputError) as caught:
            read(content, name, **options)
        return "; ".join([str(caught.value), *getattr(caught.value, "__notes__", ())])

    return message


@pytest.fixture(
    params=[1 << 20, pytest.param(16, marks=pytest.mark.long)], ids=["whole", "tiny-blocks"]
)
def any_block_size(request, monkeypatch):
    """Also run with blocks that end inside lines, quotes and characters."""
    monkeypatch.setattr("bmhstream.readers.text_encodings.BLOCK_BYTES", request.param)
