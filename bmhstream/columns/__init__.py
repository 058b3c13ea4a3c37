"""Keys, elements and weights, in whatever container they come, as arrays. It needs only `_core`."""

from bmhstream.columns.containers import (
    element_ids,
    event_columns,
    is_sparse,
    key_codes,
    keyed_events,
    weight_values,
)
from bmhstream.columns.plain_columns import (
    MAX_KEY_BYTES,
    checked_key,
    element_id,
    weight_value,
    whole_numbers,
)
