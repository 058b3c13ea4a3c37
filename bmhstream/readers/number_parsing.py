"""Parse weights that are written as text, such as 1234.5, 1,234.5, 1.234,5 or $2."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import (
    byte_lengths,
    filter_array,
    text_scalar,
    to_mask,
    to_numpy,
)
from bmhstream.readers.options import DecimalMark

# Spaces (plain, no-break, thin, narrow) and apostrophes group digits under either mark.
_GROUP_SEPARATORS = " \u00a0\u2009\u202f'\u2019"
# The decimal separator and the group separator under each mark.
_SEPARATORS: dict[DecimalMark, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}


def _number_pattern(decimal: str, separators: str) -> str:
    """Build a pattern for numbers whose digits may be grouped in threes, or as in 12,34,567."""
    wholes = ["[0-9]+"]
    for separator in separators:
        wholes.append(f"[1-9][0-9]{{0,2}}(?:[{separator}][0-9]{{3}})+")
        wholes.append(f"[1-9][0-9]?(?:[{separator}][0-9]{{2}})+[{separator}][0-9]{{3}}")
    digits = f"(?:{'|'.join(wholes)})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[+-]?(?:{digits})(?:[eE][+-]?[0-9]+)?$"


# None stands for plain numbers, whose digits are not grouped.
_PATTERNS: dict[DecimalMark | None, str] = {
    None: _number_pattern(".", ""),
    "point": _number_pattern(".", "," + _GROUP_SEPARATORS),
    "comma": _number_pattern(",", "." + _GROUP_SEPARATORS),
}
# A currency's sign, before or after the digits: $2, -US$ 2 or 2 €.
_CURRENCY = "[A-Z]{0,3}[$¢-¥֏؋৳฿៛₠-⃀﷼\uff04￠￡￥￦]"
_MAX_PRICE_LENGTH = 100
_GAP = "[ \u00a0\u202f]*"
_PRICE = re.compile(f"([+-]?)({_CURRENCY}){_GAP}(.+)|(.+?){_GAP}({_CURRENCY})")


class AmbiguousNumberError(Exception):
    """Nothing in the input tells which decimal mark the value at the index `args[0]` has."""


class _Evidence(NamedTuple):
    """What a block of values shows about the decimal mark."""

    # The mark under which more of the values are numbers. None if no value tells the marks apart.
    mark: DecimalMark | None
    # The values such as 1,234, which are a different number under each mark.
    ambiguous: NDArray[np.bool_]


class NumberReader:
    """Parses the weights of one input, which must all have the same decimal mark and currency.

    With `infer`, the mark is inferred from the values unless it is given, and the first number
    other than zero sets the currency sign. With neither `infer` nor a mark, only plain numbers such
    as 1234.5 are read.

    If a block is ambiguous, `survey` is called to look through all of the input's weights for one
    that shows the mark. Failing that, 1.234 is read with a decimal point if `point_is_usual`.
    """

    def __init__(
        self,
        mark: DecimalMark | None = None,
        *,
        infer: bool = True,
        point_is_usual: bool = True,
        survey: Callable[[], Iterable[pa.Array]] = tuple,
    ) -> None:
        self.mark = mark
        self.currency = None if infer else ""
        self._infer = infer
        self._point_is_usual = point_is_usual
        self._survey = survey
        self._point_was_assumed = False

    def read(self, texts: pa.Array) -> NDArray[np.float64]:
        """Return the numbers, with NaN for each text that is not one."""
        if self.currency is None:
            self.currency = _currency_of(texts)
        texts = self._without_currency(texts)
        if self.mark is None and self._infer:
            if to_mask(pc.ascii_is_decimal(texts)).all():
                return _plain_numbers(texts)
            self._infer_mark(texts)
        if self.mark == "comma":
            return self._formatted_numbers(texts)
        with suppress(pa.ArrowInvalid):
            return _plain_numbers(texts)
        # Often only a few texts are not plain, and the slow patterns are spared the rest.
        is_plain, numbers = _are_plain(texts), np.empty(len(texts))
        numbers[is_plain] = _plain_numbers(filter_array(texts, is_plain))
        numbers[~is_plain] = self._formatted_numbers(filter_array(texts, ~is_plain))
        return numbers

    def explain(self, text: str) -> str:
        """Say why `read` found no number in the text."""
        sign, digits = _split_price(text.strip())
        if sign and sign != self.currency and is_number(digits):
            first = f"are in {self.currency}" if self.currency else "have no currency sign"
            return f"is not a number like the others, which {first}"
        for mark in _SEPARATORS:
            if re.match(_PATTERNS[mark], digits):
                current = (
                    f"is not written with a decimal {self.mark}" if self.mark else "is unclear"
                )
                return f"{current} (--decimal {mark} would read it)"
        return "is not a number"

    def _without_currency(self, texts: pa.Array) -> pa.Array:
        if not self.currency:
            return texts
        sign, trimmed = re.escape(self.currency), pc.utf8_trim_whitespace(texts)
        pattern = f"^([+-]?){sign}{_GAP}(.*)$|^(.*?){_GAP}{sign}$"
        return pc.replace_substring_regex(trimmed, pattern, r"\1\2\3", max_replacements=1)

    def _infer_mark(self, texts: pa.Array) -> None:
        """Set `mark` if the input shows it. Raise if a value cannot be read without knowing it."""
        mark, ambiguous = _evidence(texts)
        if mark is None and ambiguous.any() and not self._point_was_assumed:
            later = (_evidence(self._without_currency(more)).mark for more in self._survey())
            mark = next(filter(None, later), None)
        if mark is not None:
            # A pipe cannot be read ahead. If its earlier values were read with a point, keep to it.
            self.mark = "point" if self._point_was_assumed else mark
            return
        if self._point_is_usual and not self.currency and ambiguous.any():
            self._point_was_assumed = True
            ambiguous = ambiguous & to_mask(pc.match_substring(texts, ","))
        if ambiguous.any():
            raise AmbiguousNumberError(int(ambiguous.argmax()))

    def _formatted_numbers(self, texts: pa.Array) -> NDArray[np.float64]:
        texts = pc.utf8_trim_whitespace(texts)
        mark = self.mark or ("point" if self._infer else None)
        valid = to_mask(pc.match_substring_regex(texts, _PATTERNS[mark]))
        decimal, separator = _SEPARATORS[mark or "point"]
        grouping = f"[{separator}{_GROUP_SEPARATORS}]"
        digits = pc.replace_substring_regex(filter_array(texts, valid), grouping, "")
        numbers = np.full(len(texts), np.nan)
        numbers[valid] = _plain_numbers(pc.replace_substring(digits, decimal, "."))
        return numbers


def _plain_numbers(texts: pa.Array) -> NDArray[np.float64]:
    return to_numpy(texts.cast(pa.float64()))


def _are_plain(texts: pa.Array) -> NDArray[np.bool_]:
    """Return which texts are digits with at most one point."""
    middles = pc.ascii_trim(texts, "0123456789")
    lengths = byte_lengths(middles)
    is_point = to_mask(pc.equal(middles, text_scalar(".")))
    are_plain: NDArray[np.bool_] = ((lengths == 0) | is_point) & (byte_lengths(texts) > lengths)
    return are_plain


def _evidence(texts: pa.Array) -> _Evidence:
    # Digits alone are the same number under either mark.
    may_tell = ~to_mask(pc.ascii_is_decimal(texts))
    trimmed = pc.utf8_trim_whitespace(filter_array(texts, may_tell))
    point = to_mask(pc.match_substring_regex(trimmed, _PATTERNS["point"]))
    comma = to_mask(pc.match_substring_regex(trimmed, _PATTERNS["comma"]))
    lead = np.count_nonzero(point) - np.count_nonzero(comma)
    is_decisive = (point != comma).any()
    mark: DecimalMark | None = ("point" if lead >= 0 else "comma") if is_decisive else None
    ambiguous = np.zeros(len(texts), np.bool_)
    ambiguous[may_tell] = point & comma & to_mask(pc.match_substring_regex(trimmed, "[.,]"))
    return _Evidence(mark, ambiguous)


def _currency_of(texts: pa.Array) -> str | None:
    """Return the first number's currency sign: "" if it has none, None if all are plain zeros."""
    # The answer is nearly always among the first few, which saves a search of the whole block.
    for part in (texts[:16], texts[16:]):
        for text in part.filter(pc.match_substring_regex(part, f"[1-9]|{_CURRENCY}")):
            if is_number(number := text.as_py().strip()):
                return _split_price(number)[0]
    return None


def _split_price(text: str) -> tuple[str, str]:
    """Return the currency sign ("" if there is none) and the rest of the text."""
    price = _PRICE.fullmatch(text) if len(text) < _MAX_PRICE_LENGTH else None
    if price is None:
        return "", text
    return (price[2], price[1] + price[3]) if price[2] else (price[5], price[4])


def is_number(text: str) -> bool:
    """Return whether the text is a number or a price under either decimal mark."""
    return any(re.match(pattern, _split_price(text)[1]) for pattern in _PATTERNS.values())


def unambiguous_text(number: float) -> str:
    """Write a finite number so that it reads back exactly under either decimal mark."""
    digits, exponent = f"{number:.16e}".split("e")
    return f"{digits.replace('.', '')}e{int(exponent) - 16}"
