"""Read a file as one bag, to search with."""

from bmhstream.errors import InputError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.grid_losses import GridLosses
from bmhstream.events.input_options import Fields, FormatOptions, Notify
from bmhstream.events.option_checks import require_agreement
from bmhstream.params import Params
from bmhstream.readers.document_records import DocumentBlock
from bmhstream.readers.input_reading import InputReader
from bmhstream.readers.input_sources import PipeSource, input_paths, open_source
from bmhstream.sketch import StreamingSketch


def sketch_of_file(
    path: str,
    params: Params,
    fields: Fields,
    form: FormatOptions,
    policy: BadRowPolicy,
    notify: Notify,
) -> StreamingSketch:
    """The sketch that `ingest --as` would store for this file, folder or pipe."""
    require_agreement(fields, form)
    reader = InputReader(fields._replace(as_key="bag"), form, notify)
    policy.delimiter = form.delimiter
    sketch = StreamingSketch(**params._asdict())
    losses = GridLosses(params)
    count = 0
    for name in input_paths([path], notify, as_text=form.text):
        with open_source(name) as source:
            if isinstance(source, PipeSource):
                source.recording = False
            for block in reader.blocks(source, name):
                policy.handle(block.bad_rows)
                events = block.shingles() if isinstance(block, DocumentBlock) else block
                losses.count(events.weights)
                sketch.update(events.ids, events.weights)
                count += events.size
    policy.save()
    reader.data_warnings.report(notify)
    if not count:
        raise InputError(f"{path} holds no events")
    if policy.skipped:
        notify(f"bad rows skipped: {policy.skipped:,}")
    if message := losses.message():
        notify(message)
    return sketch
