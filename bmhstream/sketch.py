"""The streaming sketch."""

import math
from typing import Any, Self

import numpy as np

from bmhstream import codec, estimates
from bmhstream._core import Floats, Ids, SketchBase, as_c_array, packed_params, refused_event
from bmhstream.bags import Bags
from bmhstream.bbit import BBitSignature
from bmhstream.codec import Snapshot
from bmhstream.columns import element_id, event_columns, weight_value
from bmhstream.params import Params, ParamsMixin, Repeats, checked_params
from bmhstream.search.exact_scores import ExactBags, containments


class StreamingSketch(SketchBase, ParamsMixin):
    """A BagMinHash sketch of a stream of weighted elements. Threads may share one.

    `size` is the number of components; the similarity's standard error is at most
    `0.5 / sqrt(size)`. `repeats` says whether an element that comes again keeps its largest weight
    ("max") or adds up ("sum"). `grid` is "float32", "binary" or a `geometric_grid`.
    """

    __module__ = "bmhstream"  # pickles store this, so it has to be the public name
    __slots__ = ("__weakref__", "_params")

    def __init__(
        self, size: int = 256, seed: int = 0, repeats: Repeats = "max", grid: str = "float32"
    ) -> None:
        self._params = params = checked_params(size, seed, repeats, grid)
        self._core_start(packed_params(params))

    @property
    def retained(self) -> int:
        """The number of retained processes: at most `size * (size.bit_length() // 2)`."""
        return self._core_retained()

    @property
    def h_max(self) -> float:
        """The largest component when points were last applied. It bounds the retained processes."""
        return self._core_h_max()

    def _add(self, element: object, weight: object = 1.0) -> None:
        """The slow path of `add`, for an event that C cannot buffer as it is."""
        number, value = element_id(element), weight_value(weight)
        if not self._try_add(number, value):
            self.update([number], [value])

    def update(self, elements: Any, weights: Any = None) -> None:
        """Add a mapping of elements to weights, or elements and optionally their weights.

        Lists, generators and numpy, pandas or Arrow arrays all work. On an error none is added.
        """
        ids, values = event_columns(elements, weights)
        if refusal := self._core_update(ids, values):
            raise refused_event(*refusal)

    def merge(self, other: "StreamingSketch") -> None:
        """Merge in another sketch. Weights of a shared element combine as `repeats` says."""
        if not isinstance(other, StreamingSketch) or other._params is not self._params:
            self._params.require_mergeable(_params_of(other))
        if refusal := self._core_merge(other):
            raise refused_event(*refusal)

    def __or__(self, other: "StreamingSketch") -> Self:
        if not isinstance(other, StreamingSketch):
            return NotImplemented
        merged = self.copy()
        merged.merge(other)
        return merged

    def __ior__(self, other: "StreamingSketch") -> Self:
        self.merge(other)
        return self

    def signature(self) -> Floats:
        """Return a new array of `size` components, all infinite while the sketch is empty."""
        signature = np.empty(self._params.size)
        self._write_signature(signature)
        return signature

    def jaccard(self, other: "StreamingSketch") -> float:
        """Estimate the weighted Jaccard similarity: the share of equal components."""
        params = self._params
        if not isinstance(other, StreamingSketch) or other._params is not params:
            params.require_comparable(_params_of(other))
        return self._count_matches(other) / params.size

    def jaccard_interval(
        self, other: "StreamingSketch", confidence: float = 0.95
    ) -> tuple[float, float]:
        """Return the exact binomial confidence interval of `jaccard`."""
        self._params.require_comparable(_params_of(other))
        return estimates.jaccard_interval(self._count_matches(other), self.size, confidence)

    def containment(self, other: "StreamingSketch") -> float:
        """Return the share of this sketch's weight that `other` has too.

        The result is exact for two "sum" sketches. Otherwise it is estimated from the components in
        which this sketch has the minimum of the two. If there are none, the estimate is 0 and
        `containment_interval` is from 0 to 1.
        """
        if (exact := self._exact_containment(other)) is not None:
            return exact
        matches, trials = estimates.containment_trials(self.signature(), other.signature())
        return matches / max(trials, 1)

    def containment_interval(
        self, other: "StreamingSketch", confidence: float = 0.95
    ) -> tuple[float, float]:
        """Return the binomial confidence interval of `containment`, or a point if that is exact."""
        estimates.tail_probability(confidence)  # validates it
        if (exact := self._exact_containment(other)) is not None:
            return exact, exact
        matches, trials = estimates.containment_trials(self.signature(), other.signature())
        return estimates.jaccard_interval(matches, trials, confidence)

    def total_weight(self) -> float:
        """Estimate the sum of the elements' weights, to about `1 / sqrt(size)` of it."""
        return estimates.total_weight(self.signature())

    def bbit(self, bits: int) -> BBitSignature:
        """Return the signature reduced to `bits` (1 to 64) bits for each component."""
        return BBitSignature._of(self._params, self.signature(), bits)

    def _exact_containment(self, other: "StreamingSketch") -> float | None:
        self._params.require_comparable(_params_of(other))
        if not (self and other):
            return 0.0
        if self.repeats == other.repeats == "sum":
            ours, theirs = self._exact_bag(), other._exact_bag()
            assert ours is not None
            assert theirs is not None
            return float(containments(ours, 0, theirs, 0)[0])
        return None

    def _exact_bag(self) -> ExactBags | None:
        """Return the bag, or None if the sketch no longer holds all of its elements."""
        _, signature, ids, weights = self._snapshot()
        if signature is not None:
            return None
        bag = Bags(np.array([0, len(ids)]), ids, weights)
        return ExactBags.of(bag.reduced(self.repeats), self._params)

    def to_bytes(self) -> bytes:
        """Serialize to versioned, checksummed msgpack, from which `from_bytes` resumes exactly."""
        return codec.encode_columns(self._params, self._core_save())

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        params, (signature, ids, weights) = codec.decode_columns(data)
        return cls._of_state(params, ids, weights, signature)

    def copy(self) -> Self:
        signature, ids, weights = self._core_save()
        return self._of_state(self._params, ids, weights, signature)

    def _snapshot(self) -> Snapshot:
        return Snapshot.of_columns(self._params, self._core_save())

    @classmethod
    def _restore(cls, snapshot: Snapshot) -> Self:
        params, signature, ids, weights = snapshot
        if signature is not None:
            signature = as_c_array(signature, np.float64)
        ids, weights = as_c_array(ids, np.uint64), as_c_array(weights, np.float64)
        return cls._of_state(params, ids, weights, signature)

    @classmethod
    def _of_state(
        cls,
        params: Params,
        ids: Ids | bytes,
        weights: Floats | bytes,
        signature: Floats | bytes | None,
    ) -> Self:
        """Make a sketch from its saved state, without calling a subclass's `__init__`."""
        sketch = cls.__new__(cls)
        sketch._params = params
        sketch._core_start(packed_params(params))
        if refusal := sketch._core_update(ids, weights, signature):
            raise refused_event(*refusal)
        return sketch

    def _totals(self) -> tuple[bytes, bytes]:
        _, _, ids, weights = self._snapshot()
        totals = Bags(np.array([0, len(ids)]), ids, weights).reduced("sum")
        return totals.ids.tobytes(), totals.weights.tobytes()

    def __copy__(self) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def __eq__(self, other: object) -> bool:
        """Sketches are equal if the same further events would always give equal signatures."""
        if not isinstance(other, StreamingSketch):
            return NotImplemented
        if self._params != other._params:
            return False
        if self.repeats == "sum" and self._totals() != other._totals():
            return False
        return np.array_equal(self.signature(), other.signature())

    def __bool__(self) -> bool:
        return self.retained > 0 or self.h_max < math.inf

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + self._bytes_held()

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._params._asdict().items())
        return f"{type(self).__name__}({fields})"


def _params_of(other: object) -> Params:
    """Return the parameters of an argument that has to be a sketch."""
    if not isinstance(other, StreamingSketch):
        raise TypeError(f"expected a StreamingSketch, not {type(other).__name__}")
    return other._params
