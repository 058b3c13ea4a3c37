"""Add the events of files to a store exactly once, however often a run is stopped and repeated.

Each commit stores a checkpoint for each file along with its events: how many of the file's events
the store has, and a digest of them. A later run finds that checkpoint, checks that the file still
starts with those events, and adds only the rest.

To follow a run, read these modules in order:

- `file_ingest.py` checks the options, and `ingestion.py` loops over the inputs.
- `file_ledger.py` finds an input's checkpoint. It gets candidates from `checkpoint_index.py`, and
  compares them with the input in `resumption.py`. `checkpoints.py` has the digests.
- `file_position.py` tracks an input while it is read, and builds its next checkpoint.
- `committer.py` gathers events, and `event_writer.py` commits them.
"""
