"""A log's records: fixed-size, packed into sectors, and skipped where they are empty."""

import math
import struct
from collections import namedtuple
from collections.abc import Sequence
from typing import Any, Literal, Self

from sdpi.arguments import Moment, as_number, as_text, as_unix_time, wrong_type
from sdpi.block.device import SECTOR
from sdpi.errors import InputError

ValueType = Literal["i32", "u32", "f32"]
Row = tuple[Any, ...]

TIME, SENSOR, VALUE = STANDARD_FIELDS = ("time", "sensor", "value")
VALUE_TYPES = {"i32": "i", "u32": "I", "f32": "f"}
TIMES = range(2**32)
SENSORS = range(2**8)
_WHOLE_VALUES = {"i32": range(-(2**31), 2**31), "u32": range(2**32)}
_INEXACT = 0.1  # only a double gives it back unchanged
_BYTE_ORDERS = ("<", ">", "!", "=", "@")


class Payload:
    """The layout of a record: a `struct` format, and a name for each of its fields.

    The format is little-endian unless it says otherwise. A record never spans two sectors.
    """

    def __init__(self, format: str, fields: Sequence[str] | str) -> None:
        as_text("format", format)
        try:
            self._struct = struct.Struct(
                format if format.startswith(_BYTE_ORDERS) else "<" + format
            )
        except (struct.error, UnicodeError) as error:
            raise InputError(
                f"{format!r} is not a struct format such as '<IBi': {error}."
            ) from None
        self.format = self._struct.format
        self.size = self._struct.size
        if not 0 < self.size <= SECTOR:
            raise InputError(f"A record takes 1 to {SECTOR} bytes, and {format!r} is {self.size}.")
        if isinstance(fields, str) and not fields.isidentifier():  # as a namedtuple takes them
            fields = fields.replace(",", " ").split()
        self.fields = tuple(fields)
        self.per_sector = SECTOR // self.size
        #: The Python type of each field.
        self.types = tuple(map(type, self._struct.unpack(bytes(self.size))))
        if not self.types or len(self.fields) != len(self.types):
            raise InputError(
                f"{format!r} has {len(self.types)} fields, but {len(self.fields)} are named. "
                "Give one name to each."
            )
        try:
            self.record_type: Any = namedtuple("LogRecord", self.fields)  # type: ignore[misc]
        except ValueError as error:
            raise InputError(f"{error}. Name each field with a word of its own.") from None
        #: The two byte patterns that mark an empty place.
        self.empty = (bytes(self.size), b"\xff" * self.size)

    @classmethod
    def standard(cls, value_type: str = "i32") -> Self:
        """Return the format's own layout: time, sensor, and an "i32", "u32" or "f32" value."""
        if (code := VALUE_TYPES.get(as_text("value_type", value_type).lower())) is None:
            raise InputError(f"value_type is one of {', '.join(VALUE_TYPES)}, not {value_type!r}.")
        return cls("<IB" + code, STANDARD_FIELDS)

    def __repr__(self) -> str:
        return f"Payload({self.format!r}, {self.fields!r})"

    def column(self, name: str) -> int:
        """Find the field of this name, which must be a number."""
        if name not in self.fields or self.types[self.fields.index(name)] is bytes:
            raise InputError(f"This needs a numeric field named {name!r}, and the layout has none.")
        return self.fields.index(name)

    def is_double(self, place: int) -> bool:
        """Tell whether a floating-point field has 64 bits."""
        probe = list(self._struct.unpack(bytes(self.size)))
        probe[place] = _INEXACT
        return bool(self._struct.unpack(self._struct.pack(*probe))[place] == _INEXACT)

    def records_in(self, sector: bytes) -> bytes:
        """Return a sector's records, end to end, without the empty ones."""
        size = self.size
        body = sector[: self.per_sector * size]
        zeros, ones = self.empty
        if zeros not in body and ones not in body:
            return body
        if not body.strip(b"\0") or not body.strip(b"\xff"):
            return b""
        records = (body[at : at + size] for at in range(0, len(body), size))
        return b"".join([record for record in records if record not in self.empty])

    def filled(self, sector: bytes) -> int:
        """Count a sector's bytes up to the end of its last record."""
        ends = range(self.per_sector * self.size, 0, -self.size)
        return next((end for end in ends if sector[end - self.size : end] not in self.empty), 0)

    def pack(self, *values: object) -> bytes:
        """Turn one record into bytes."""
        return self._struct.pack(*values)

    def unpack(self, records: bytes) -> list[Row]:
        """Parse what `records_in` returned."""
        return list(self._struct.iter_unpack(records))


STANDARD = Payload.standard()


def as_payload(payload: object) -> Payload:
    """Take a Payload, or the name of a value type for the standard one."""
    if isinstance(payload, Payload):
        return payload
    wanted = f"a Payload, or one of {', '.join(VALUE_TYPES)}"
    if not isinstance(payload, str):
        raise wrong_type("payload", wanted, payload)
    if payload.lower() not in VALUE_TYPES:
        raise InputError(f"payload must be {wanted}, not {payload!r}.")
    return Payload.standard(payload)


class Packer:
    """Checks standard records, and turns them into bytes."""

    def __init__(self, value_type: str) -> None:
        self._payload = Payload.standard(value_type)
        self.value_type = value_type.lower()

    def __call__(self, time: Moment, sensor: float, value: float) -> bytes:
        if type(time) is type(sensor) is int:  # the usual case, in which `struct` checks it all
            try:
                if (record := self._payload.pack(time, sensor, value)) not in self._payload.empty:
                    return record
            except (struct.error, OverflowError, TypeError):
                pass
        return self._convert(time, sensor, value)

    def _convert(self, time: Moment, sensor: float, value: float) -> bytes:
        seconds = as_unix_time("time", time)
        sensor, value = as_number("sensor", sensor), as_number("value", value)
        if not TIMES.start <= seconds < TIMES.stop:
            raise InputError(f"The time {time} is out of range: 1970 to 2106, in seconds.")
        record = self._pack(
            math.floor(seconds), _whole("sensor", sensor, SENSORS), self._fitted(value)
        )
        if record in self._payload.empty:
            raise InputError(
                f"Time {time}, sensor {sensor} and value {value} would be stored as all "
                f"{record[0]:02X} bytes, which marks an empty place. Change one of the three."
            )
        return record

    def _fitted(self, value: float) -> float:
        limits = _WHOLE_VALUES.get(self.value_type)
        return value if limits is None else _whole(f"{self.value_type} value", value, limits)

    def _pack(self, seconds: int, sensor: int, value: float) -> bytes:
        try:
            return self._payload.pack(seconds, sensor, value)
        except (OverflowError, struct.error):
            raise InputError(f"The value {value!r} is out of range for f32.") from None


def _whole(what: str, number: float, limits: range) -> int:
    if not limits.start <= number < limits.stop:
        raise InputError(f"The {what} {number} is out of range: {limits[0]} to {limits[-1]}.")
    if number != int(number):
        advice = "" if limits is SENSORS else " The type f32 holds fractions."
        raise InputError(f"The {what} {number} is not a whole number.{advice}")
    return int(number)
