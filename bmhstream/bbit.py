"""b-bit signatures: a few bits of each component, which can be compared but not updated."""

from typing import Any, Self

import numpy as np

from bmhstream import codec, estimates
from bmhstream._core import Floats, Ids
from bmhstream.errors import FormatError, IncompatibleError
from bmhstream.params import Params, checked_integer, checked_params

_KIND = "bmhstream.bbit"


class BBitSignature:
    """A packed b-bit signature. Get one from `StreamingSketch.bbit` or `from_bytes`."""

    __module__ = "bmhstream"  # pickles store this, so it has to be the public name
    __slots__ = ("_bits", "_packed", "_params")

    def __init__(self, params: Params, bits: int, packed: bytes) -> None:
        # `repeats` does not matter to a finished signature, so equality must not depend on it.
        self._params = params._replace(repeats="max")
        self._bits = bits
        self._packed = packed  # empty for an empty sketch

    @classmethod
    def _of(cls, params: Params, signature: Floats, bits: int) -> Self:
        bits = checked_integer("bits", bits, 1, 64)
        if estimates.is_empty(signature):
            return cls(params, bits, b"")
        words = _mix(signature.view(np.uint64)).astype("<u8").view(np.uint8).reshape(-1, 8)
        low_bits = np.unpackbits(words, axis=1, count=bits, bitorder="little")
        return cls(params, bits, np.packbits(low_bits, bitorder="little").tobytes())

    @property
    def bits(self) -> int:
        return self._bits

    @property
    def size(self) -> int:
        return self._params.size

    def jaccard(self, other: "BBitSignature") -> float:
        """Estimate the similarity, corrected for chance matches. The estimate can be below 0."""
        if not isinstance(other, BBitSignature):
            raise TypeError(f"expected a BBitSignature, not {type(other).__name__}")
        self._params.require_comparable(other._params)
        if self._bits != other._bits:
            raise IncompatibleError(f"cannot compare: bits differs ({self.bits} and {other.bits})")
        if not (self._packed and other._packed):
            return 0.0
        differences = np.frombuffer(self._packed, np.uint8) ^ np.frombuffer(other._packed, np.uint8)
        by_bit = np.unpackbits(differences, count=self.size * self._bits, bitorder="little")
        unequal = int(np.count_nonzero(by_bit.reshape(self.size, self._bits).any(axis=1)))
        return 1 - unequal / self.size / (1 - 2.0**-self._bits)

    def variance(self, other: "BBitSignature") -> float:
        """Return the variance of `jaccard`, by the paper's formula at the estimated similarity."""
        similarity = max(self.jaccard(other), 0.0)
        if not (self._packed and other._packed):
            return 0.0
        return (1 - similarity) * (similarity + 1 / (2.0**self._bits - 1)) / self.size

    def to_bytes(self) -> bytes:
        size, seed, _, grid = self._params
        return codec.seal(_KIND, [size, seed, grid, self._bits, self._packed])

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        fields = codec.unseal(_KIND, data)
        try:
            size, seed, grid, bits, packed = fields
            params = checked_params(size, seed, "max", grid)
            length = (size * checked_integer("bits", bits, 1, 64) + 7) // 8
            if not isinstance(packed, bytes) or len(packed) not in (0, length):
                raise ValueError(f"its components do not take {length} bytes")
        except (TypeError, ValueError) as error:
            raise FormatError(f"the b-bit signature is malformed: {error}") from None
        return cls(params, bits, packed)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BBitSignature):
            return NotImplemented
        return self.to_bytes() == other.to_bytes()

    def __hash__(self) -> int:
        return hash(self._packed)

    def __repr__(self) -> str:
        return f"<BBitSignature size={self.size} bits={self._bits}>"


def _mix(words: Ids) -> Ids:
    """Hash with the SplitMix64 finalizer, where the paper seeds a generator with a component."""
    mixed: Any = (words ^ words >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ mixed >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(mixed ^ mixed >> 31, np.uint64)
