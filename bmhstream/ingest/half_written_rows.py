"""Put right the count of a file's last row, which has become longer since it was ingested."""

from fractions import Fraction

import numpy as np

from bmhstream.columns import element_ids
from bmhstream.columns.arrow_buffers import binary_array
from bmhstream.events.event_blocks import Events
from bmhstream.ingest.event_spool import buckets_of
from bmhstream.ingest.file_marks import Checkpoint, event_records
from bmhstream.readers.document_records import DocumentBlock
from bmhstream.sketch import StreamingSketch
from bmhstream.store import SketchStore
from bmhstream.text import bags_of_texts


def completion(mark: Checkpoint, whole: Events, store: SketchStore) -> tuple[Events, bool]:
    """What to add for the mark's half-written row, and whether that makes the count exact."""
    fragment = mark.last
    if mark.settled < mark.events and buckets_of(np.array(fragment, np.uint64))[0] >= mark.buckets:
        return whole, True
    counted = float(np.uint64(fragment[2]).view(np.float64))
    has_moved, is_gone = _moved(mark, whole, store)
    if has_moved or event_records(whole)[0, :2].tolist() != fragment[:2]:
        return whole, is_gone or counted == 0
    missing = Fraction(float(whole.weights[0])) - Fraction(counted)
    if store.repeats != "sum" or missing < 0:
        return (whole if missing > 0 else Events.empty()), missing >= 0
    # The difference of two doubles need not be one.
    parts = []
    while missing:
        part = float(missing)
        parts.append(part if part <= missing else float(np.nextafter(part, 0)))
        missing -= Fraction(parts[-1])
    return whole.take(np.zeros(len(parts), np.intp))._replace(weights=np.array(parts)), True


def document_completion(
    mark: Checkpoint, whole: DocumentBlock, store: SketchStore
) -> tuple[Events, list[str], bool]:
    """As `completion`, for a half-written text, and with the keys to drop first."""
    key_id, text_id, length = mark.last[:3]
    key, shingles = whole.keys[0].as_py(), whole.shingles()
    start = binary_array([whole.texts[0].as_py().encode()[: int(np.uint64(length).view(float))]])
    has_moved, is_gone = _moved(mark, whole, store)
    if has_moved or [key_id, text_id] != [whole.key_ids()[0], element_ids(start)[0]]:
        return shingles, [], is_gone
    counted = bags_of_texts(start, whole.cut)
    alone = StreamingSketch(**store._params._asdict())
    alone.update(counted.ids, counted.weights)
    if store.get(key, alone) == alone:
        return shingles, [key], True
    counts = dict(zip(counted.ids.tolist(), counted.weights.tolist(), strict=True))
    before = np.array([counts.pop(element, 0.0) for element in shingles.ids.tolist()])
    rest = np.maximum(shingles.weights - before, 0) if store.repeats == "sum" else shingles.weights
    return shingles._replace(weights=rest), [], not counts and all(before <= shingles.weights)


def _moved(mark: Checkpoint, whole: Events, store: SketchStore) -> tuple[bool, bool]:
    """Whether the fragment's time was in another step, and whether in one that has expired."""
    if whole.times is None or (window := store._window) is None:
        return False, False
    then = int(np.uint64(mark.last[3]).view(np.int64))
    steps = int(whole.times[0]) // window.step - then // window.step
    return steps != 0, steps >= window.steps
