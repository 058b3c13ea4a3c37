"""Python wrappers of the C library. No other package imports the extension modules.

The wrappers take and return numpy arrays, and turn C's status codes into exceptions. Callers must
pass contiguous arrays of the annotated types. cffi releases the GIL during every call.
"""

from bmhstream._core.library import (
    Floats,
    Ids,
    Integers,
    as_c_array,
    available_backends,
    backend,
    bad_weight,
    check_weights,
    use_backend,
)
from bmhstream._core.sketching import (
    lower_bags,
    packed_params,
    reduce_bags,
    refused_event,
    scatter_events,
    text_ids,
)
from bmhstream._objects import (
    EventColumns,
    SketchBase,
    find_name,
    find_names,
    insert_names,
    plain_id,
    read_elements,
    read_values,
    read_weights,
    write_values,
)
