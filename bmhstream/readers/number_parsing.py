"""Read weights that are written as text, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import filter_array, to_mask, to_numpy
from bmhstream.readers.options import DecimalMark

# Spaces (plain, no-break, thin, narrow) and apostrophes group digits under either mark.
_GROUPERS = " \u00a0\u2009\u202f'\u2019"
_SEPARATORS: dict[DecimalMark, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}


def _number_pattern(decimal: str, groupers: str) -> str:
    """Digits are grouped in threes, or as in India: 12,34,567."""
    wholes = ["[0-9]+"]
    for grouper in groupers:
        wholes.append(f"[1-9][0-9]{{0,2}}(?:[{grouper}][0-9]{{3}})+")
        wholes.append(f"[1-9][0-9]?(?:[{grouper}][0-9]{{2}})+[{grouper}][0-9]{{3}}")
    digits = f"(?:{'|'.join(wholes)})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^[+-]?(?:{digits})(?:[eE][+-]?[0-9]+)?$"


_PATTERNS: dict[DecimalMark | None, str] = {
    None: _number_pattern(".", ""),
    "point": _number_pattern(".", "," + _GROUPERS),
    "comma": _number_pattern(",", "." + _GROUPERS),
}
# A currency's sign, before or after the digits: $2, -US$ 2 or 2 €.
_SIGN = "[A-Z]{0,3}[$¢-¥֏؋৳฿៛₠-⃀﷼\uff04￠￡￥￦]"
_LONGEST_PRICE = 100
_GAP = "[ \u00a0\u202f]*"
_PRICE = re.compile(f"([+-]?)({_SIGN}){_GAP}(.+)|(.+?){_GAP}({_SIGN})")


class AmbiguousNumberError(Exception):
    """Nothing in the input tells what the separator in the row `args[0]` means."""


class _Evidence(NamedTuple):
    # The mark under which more of the values are numbers.
    mark: DecimalMark | None
    # Which values have a separator, and are numbers under either mark.
    two_way: NDArray[np.bool_]


class NumberReader:
    """Reads one input's weights. It has one decimal mark, which any of its values may show.

    `survey` yields all the input's weights, in case the first to show the mark comes late. With
    `point_is_usual`, 1.234 has a decimal point unless another value says otherwise. Without
    `infer` or a mark, only plain numbers such as 1234.5 are read. With `infer`, the first number
    other than zero also tells which currency sign the weights may have.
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
        """The numbers, with NaN for each text that is none."""
        if self.currency is None:
            self.currency = _currency_of(texts)
        texts = self._without_currency(texts)
        if self.mark is None and self._infer:
            if to_mask(pc.ascii_is_decimal(texts)).all():
                return _plain_numbers(texts)
            self._settle_mark(texts)
        if self.mark != "comma":
            try:
                return _plain_numbers(texts)
            except pa.ArrowInvalid:
                pass
        return self._formatted_numbers(pc.utf8_trim_whitespace(texts))

    def why_not(self, text: str) -> str:
        """Why `read` found no number in the text."""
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

    def _settle_mark(self, texts: pa.Array) -> None:
        mark, two_way = _evidence(texts)
        if mark is None and two_way.any() and not self._point_was_assumed:
            later = (_evidence(self._without_currency(more)).mark for more in self._survey())
            mark = next(filter(None, later), None)
        if mark is not None:
            # A pipe cannot be surveyed, and what has been read from it stands.
            self.mark = "point" if self._point_was_assumed else mark
            return
        if self._point_is_usual and not self.currency and two_way.any():
            self._point_was_assumed = True
            two_way = two_way & to_mask(pc.match_substring(texts, ","))
        if two_way.any():
            raise AmbiguousNumberError(int(two_way.argmax()))

    def _formatted_numbers(self, texts: pa.Array) -> NDArray[np.float64]:
        mark = self.mark or ("point" if self._infer else None)
        valid = to_mask(pc.match_substring_regex(texts, _PATTERNS[mark]))
        decimal, grouper = _SEPARATORS[mark or "point"]
        digits = pc.replace_substring_regex(
            filter_array(texts, valid), f"[{grouper}{_GROUPERS}]", ""
        )
        numbers = np.full(len(texts), np.nan)
        numbers[valid] = _plain_numbers(pc.replace_substring(digits, decimal, "."))
        return numbers


def is_number(text: str) -> bool:
    """Whether the text is a number or a price, under some decimal mark."""
    return any(re.match(pattern, _split_price(text)[1]) for pattern in _PATTERNS.values())


def _split_price(text: str) -> tuple[str, str]:
    """The currency sign, if any, and the rest."""
    price = _PRICE.fullmatch(text) if len(text) < _LONGEST_PRICE else None
    if price is None:
        return "", text
    return (price[2], price[1] + price[3]) if price[2] else (price[5], price[4])


def _currency_of(texts: pa.Array) -> str | None:
    """Empty if the first number has no sign; None if there is no number but plain zeros."""
    for part in (texts[:16], texts[16:]):
        for text in part.filter(pc.match_substring_regex(part, f"[1-9]|{_SIGN}")):
            if is_number(number := text.as_py().strip()):
                return _split_price(number)[0]
    return None


def unambiguous_text(number: float) -> str:
    """Write a finite number so that it reads back exactly under either decimal mark."""
    digits, exponent = f"{number:.16e}".split("e")
    return f"{digits.replace('.', '')}e{int(exponent) - 16}"


def _plain_numbers(texts: pa.Array) -> NDArray[np.float64]:
    return to_numpy(texts.cast(pa.float64()))


def _evidence(texts: pa.Array) -> _Evidence:
    trimmed = pc.utf8_trim_whitespace(texts)
    point = to_mask(pc.match_substring_regex(trimmed, _PATTERNS["point"]))
    comma = to_mask(pc.match_substring_regex(trimmed, _PATTERNS["comma"]))
    lead = np.count_nonzero(point) - np.count_nonzero(comma)
    one_way = (point != comma).any()
    mark: DecimalMark | None = ("point" if lead >= 0 else "comma") if one_way else None
    return _Evidence(mark, point & comma & to_mask(pc.match_substring_regex(trimmed, "[.,]")))
