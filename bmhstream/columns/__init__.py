"""Keys, elements and weights, in whatever container they come, as arrays. It needs only `_core`."""

from bmhstream.columns.containers import (
    element_ids,
    event_columns,
    key_codes,
    keyed_events,
    weight_values,
)
from bmhstream.columns.plain_columns import whole_numbers
from bmhstream.columns.single_values import MAX_KEY_BYTES, checked_key, element_id, weight_value
from bmhstream.columns.sparse_rows import is_sparse
