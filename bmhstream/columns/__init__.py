"""Convert keys, elements, weights and times to numpy arrays, whatever container they come in.

`containers` finds out what kind of container it was given, and hands it to `plain_columns` (lists
and numpy) or `arrow_columns` (Arrow, pandas, polars). `times` does the same for times. pyarrow is
slow to import, so the two `arrow_` modules are imported only when they are needed.
"""

from bmhstream.columns.containers import (
    element_ids,
    event_columns,
    is_sparse,
    key_codes,
    keyed_events,
    weight_values,
)
from bmhstream.columns.plain_columns import MAX_KEY_BYTES, checked_key, element_id, weight_value
