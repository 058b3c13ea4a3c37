"""Read a file as one bag, to search with."""

from bmhstream.errors import InputError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.grid_losses import GridLosses
from bmhstream.events.options import Fields, Form, Notify
from bmhstream.events.reading import read_events
from bmhstream.events.sources import PipeSource, input_paths, open_source
from bmhstream.params import Params
from bmhstream.sketch import StreamingSketch


def sketch_of_file(
    path: str, params: Params, fields: Fields, form: Form, policy: BadRowPolicy, notify: Notify
) -> StreamingSketch:
    """The sketch that `ingest --as` would store for this file, folder or pipe."""
    sketch = StreamingSketch(**params._asdict())
    losses = GridLosses(params)
    count = 0
    for name in input_paths([path], notify, prose=form.text):
        with open_source(name) as source:
            if isinstance(source, PipeSource):
                source.recording = False
            for events in read_events(source, fields._replace(as_key="bag"), form, notify):
                policy.handle(events.bad_rows)
                losses.count(events.weights)
                sketch.update(events.ids, events.weights)
                count += events.size
    policy.save()
    if not count:
        raise InputError(f"{path} holds no events")
    if policy.skipped:
        notify(f"bad rows skipped: {policy.skipped:,}")
    if message := losses.message():
        notify(message)
    return sketch
