"""The streaming sketch."""

import math
from typing import Any, Self

import numpy as np

from bmhstream import codec, estimates
from bmhstream._core import Core, EventBuffer, Floats, as_c_array
from bmhstream.bags import Bags
from bmhstream.bbit import BBitSignature
from bmhstream.codec import Snapshot
from bmhstream.columns import element_id, event_columns, weight_value
from bmhstream.forks import ObjectLock
from bmhstream.params import MAX_WEIGHT, ParamsMixin, Repeats, checked_params
from bmhstream.search.exact_scores import ExactBags, containments

# `add` may buffer an event up to this weight, as it cannot overflow a total (see csrc/total.h).
_BUFFERED_WEIGHT = {"max": MAX_WEIGHT, "sum": 2.0**63}


class StreamingSketch(EventBuffer, ParamsMixin):
    """A BagMinHash sketch of a stream of weighted elements. Threads may share one.

    `size` is the number of components; the similarity's standard error is at most
    `0.5 / sqrt(size)`. `repeats` says whether an element that comes again keeps its largest weight
    ("max") or adds up ("sum"). `grid` is "float32", "binary" or a `geometric_grid`.
    """

    __module__ = "bmhstream"  # pickles store this, so it has to be the public name
    __slots__ = ("__weakref__", "_core", "_lock", "_params", "_taken")

    def __init__(
        self, size: int = 256, seed: int = 0, repeats: Repeats = "max", grid: str = "float32"
    ) -> None:
        self._params = params = checked_params(size, seed, repeats, grid)
        self._core = Core(params)
        self._lock = ObjectLock()
        self._max_pushed_weight = _BUFFERED_WEIGHT[repeats]
        # `add` pushes events without the lock; `_flush` takes them and hands them to the core.
        self._taken = bytearray()

    @property
    def retained(self) -> int:
        """The number of retained processes: at most `size * (size.bit_length() // 2)`."""
        with self._lock.checked():
            self._flush()
            return self._core.retained()

    @property
    def h_max(self) -> float:
        """The largest component when points were last applied. It bounds the retained processes."""
        with self._lock.checked():
            self._flush()
            return self._core.h_max()

    def _add(self, element: object, weight: object = 1.0) -> None:
        """The slow path of `add`, for a full buffer or an event that C cannot buffer as it is."""
        number, value = element_id(element), weight_value(weight)
        if self._push(number, value):
            return
        with self._lock.checked():
            self._flush()
        if not self._push(number, value):
            self.update([number], [value])

    def _flush(self) -> None:
        """Hand the buffered events to the core. The caller must hold the lock.

        An interrupt at any point loses no event and repeats none.
        """
        if self._taken:
            self._core.consume(self._taken)
        if self._pushed:
            self._take(self._taken)
            self._core.consume(self._taken)
        self._taken.clear()

    def update(self, elements: Any, weights: Any = None) -> None:
        """Add a mapping of elements to weights, or elements and optionally their weights.

        Lists, generators and numpy, pandas or Arrow arrays all work. On an error none is added.
        """
        ids, values = event_columns(elements, weights)
        with self._lock.checked():
            if self._pushed or self._taken:
                self._flush()
            self._core.update(ids, values)

    def merge(self, other: "StreamingSketch") -> None:
        """Merge in another sketch. Weights of a shared element combine as `repeats` says."""
        self._params.require_mergeable(_checked(other)._params)
        self._take_in(other._snapshot())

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
        with self._lock.checked():
            if self._pushed or self._taken:
                self._flush()
            return self._core.signature()

    def jaccard(self, other: "StreamingSketch") -> float:
        """Estimate the weighted Jaccard similarity: the share of equal components."""
        return estimates.count_matches(*self._signatures(other)) / self.size

    def jaccard_interval(
        self, other: "StreamingSketch", confidence: float = 0.95
    ) -> tuple[float, float]:
        """Return the exact binomial confidence interval of `jaccard`."""
        matches = estimates.count_matches(*self._signatures(other))
        return estimates.jaccard_interval(matches, self.size, confidence)

    def containment(self, other: "StreamingSketch") -> float:
        """Return the share of this sketch's weight that `other` has too.

        The result is exact for two "sum" sketches. Otherwise it is estimated from the components in
        which this sketch has the minimum of the two. If there are none, the estimate is 0 and
        `containment_interval` is from 0 to 1.
        """
        if (exact := self._exact_containment(other)) is not None:
            return exact
        matches, trials = estimates.containment_trials(*self._signatures(other))
        return matches / max(trials, 1)

    def containment_interval(
        self, other: "StreamingSketch", confidence: float = 0.95
    ) -> tuple[float, float]:
        """Return the binomial confidence interval of `containment`, or a point if that is exact."""
        estimates.tail_probability(confidence)  # validates it
        if (exact := self._exact_containment(other)) is not None:
            return exact, exact
        matches, trials = estimates.containment_trials(*self._signatures(other))
        return estimates.jaccard_interval(matches, trials, confidence)

    def total_weight(self) -> float:
        """Estimate the sum of the elements' weights, to about `1 / sqrt(size)` of it."""
        return estimates.total_weight(self.signature())

    def bbit(self, bits: int) -> BBitSignature:
        """Return the signature reduced to `bits` (1 to 64) bits for each component."""
        return BBitSignature._of(self._params, self.signature(), bits)

    def _signatures(self, other: "StreamingSketch") -> tuple[Floats, Floats]:
        self._params.require_comparable(_checked(other)._params)
        return self.signature(), other.signature()

    def _exact_containment(self, other: "StreamingSketch") -> float | None:
        self._params.require_comparable(_checked(other)._params)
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
        return codec.encode(self._snapshot())

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        return cls._restore(codec.decode(data))

    def copy(self) -> Self:
        return self._restore(self._snapshot())

    def _snapshot(self) -> Snapshot:
        with self._lock.checked():
            self._flush()
            return Snapshot(self._params, *self._core.save())

    @classmethod
    def _restore(cls, snapshot: Snapshot) -> Self:
        sketch = cls.__new__(cls)
        StreamingSketch.__init__(sketch, *snapshot.params)
        sketch._take_in(snapshot)
        return sketch

    def _take_in(self, snapshot: Snapshot) -> None:
        ids, weights = event_columns(snapshot.ids, snapshot.weights)
        # A sum sketch's totals determine its signature.
        signature = snapshot.signature if self.repeats == "max" else None
        if signature is not None:
            signature = as_c_array(signature, np.float64)
        with self._lock.checked():
            self._flush()
            self._core.update(ids, weights, signature)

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
        with self._lock.checked():
            buffers = 16 * self._pushed + self._taken.__sizeof__()
            return object.__sizeof__(self) + buffers + self._core.bytes_held()

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._params._asdict().items())
        return f"{type(self).__name__}({fields})"


def _checked(other: object) -> StreamingSketch:
    if not isinstance(other, StreamingSketch):
        raise TypeError(f"expected a StreamingSketch, not {type(other).__name__}")
    return other
