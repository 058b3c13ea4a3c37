"""Converts values of Avro's logical types to keys, elements, weights and times."""

import math
import uuid
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from typing import Any, NamedTuple

from msgpack import Timestamp

from bmhstream.readers.decoded_records import Undecodable
from bmhstream.readers.events import RowErrors

_EPOCH = datetime(1970, 1, 1)
_EXACT = Context(prec=MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[])
_NANOSECONDS = {
    f"{zone}timestamp-{unit}": nanoseconds
    for zone in ("", "local-")
    for unit, nanoseconds in {"millis": 10**6, "micros": 10**3, "nanos": 1}.items()
}
# The underlying type of each logical type that is an integer.
_INTEGERS = {"date": "int", "time-millis": "int", "time-micros": "long"}
_INTEGERS |= dict.fromkeys(_NANOSECONDS, "long")


class LogicalType(NamedTuple):
    name: str
    scale: int = 0


class LogicalValue(NamedTuple):
    """A value as it was written. Its conversion depends on the role in which it is used."""

    raw: Any
    kind: LogicalType


def logical_type(schema: dict[str, Any]) -> LogicalType | None:
    """The schema's logical type, or None if that is to be ignored or needs no conversion."""
    name, underlying = str(schema.get("logicalType")), schema.get("type")
    if name == "decimal" and underlying in ("bytes", "fixed"):
        if _is_valid_decimal(schema):
            return LogicalType(name, schema.get("scale", 0))
        return LogicalType("invalid decimal")
    if name == "uuid" and underlying == "fixed" and schema.get("size") == 16:
        return LogicalType(name)
    return LogicalType(name) if name in _INTEGERS and _INTEGERS[name] == underlying else None


def _is_valid_decimal(schema: dict[str, Any]) -> bool:
    precision, scale = schema.get("precision"), schema.get("scale", 0)
    most = (8 * schema["size"] - 1) * math.log10(2) if schema["type"] == "fixed" else math.inf
    if type(precision) is not int or type(scale) is not int:
        return False
    return 0 < precision <= most and 0 <= scale <= precision


def converted_values(values: Sequence[Any], role: str, errors: RowErrors) -> Sequence[Any]:
    """Convert the logical values of a column. `errors` gets those that do not fit the role."""
    if LogicalValue not in set(map(type, values)):
        return values
    results = [converted(value, role) for value in values]
    for index, result in enumerate(results):
        if type(result) is Undecodable:
            errors.setdefault(index, result.reason)
    return results


def converted(value: Any, role: str) -> Any:
    """Convert a logical value, or give an `Undecodable`. Any other value stays as it is."""
    if type(value) is not LogicalValue:
        return value
    raw, (name, scale) = value
    if name == "decimal":
        return _decimal(raw, scale, role)
    if name == "uuid":
        return str(uuid.UUID(bytes=raw))
    if name == "invalid decimal" and role in ("weight", "time"):
        # Its bytes would be read as text, so that 57 would be the digit 9.
        return Undecodable(f"{role} is a decimal whose precision or scale is invalid in Avro")
    try:
        if name == "date":
            day = date.fromordinal(_EPOCH.toordinal() + raw)
            return day if role == "time" else day.isoformat()
        return _time(raw, name) if role == "time" else raw
    except (OverflowError, ValueError):
        return Undecodable(f"{role} is outside the years 1 to 9999")


def _decimal(raw: bytes, scale: int, role: str) -> Any:
    number = Decimal(int.from_bytes(raw, signed=True)).scaleb(-scale, _EXACT)
    whole = number.to_integral_value()
    if role == "weight" or (role == "time" and number != whole):
        return float(number)
    if number != whole:
        return Undecodable(f"{role} {number} is a decimal that is not whole")
    return f"{whole:f}"


def _time(count: int, name: str) -> Any:
    if name not in _NANOSECONDS:
        return Undecodable(f"time is a time of day with no date (Avro's {name})")
    if name.startswith("local-"):
        return _EPOCH + timedelta(microseconds=count * _NANOSECONDS[name] // 1000)
    return Timestamp.from_unix_nano(count * _NANOSECONDS[name])
