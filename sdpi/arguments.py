"""Check the arguments of public functions, and raise errors that name the argument."""

import codecs
import os
from datetime import date, datetime, time
from numbers import Real
from typing import Any

from sdpi.errors import InputError

#: A datetime, or seconds since 1970. A naive datetime is local, as it is throughout Python.
Moment = int | float | datetime


def wrong_type(name: str, wanted: str, value: object, advice: str = "") -> TypeError:
    return TypeError(f"{name} must be {wanted}, not {type(value).__name__}. {advice}".rstrip())


def as_text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise wrong_type(name, "a str", value)
    return value


def as_path(name: str, value: object) -> str:
    if type(value) is str:
        return value
    if not isinstance(value, str | bytes | os.PathLike):
        raise wrong_type(name, "a path", value)
    return os.fsdecode(value)


def as_number(name: str, value: Any) -> float:
    """Accept whatever `float` does except text: an int, a Decimal, one of NumPy's numbers."""
    if isinstance(value, (int, float)):
        return value
    if isinstance(value, (str, bytes)) or not hasattr(value, "__float__"):
        raise wrong_type(name, "a number", value)
    return float(value)


def as_integer(name: str, value: Any) -> int:
    """Take any whole number, so that 25e6 serves as well as 25_000_000."""
    if hasattr(value, "__index__") or (isinstance(value, float) and value.is_integer()):
        return int(value)
    raise wrong_type(name, "an int", value)


def as_optional_integer(name: str, value: object) -> int | None:
    return None if value is None else as_integer(name, value)


def as_bytes(name: str, value: Any) -> memoryview:
    """View anything bytes-like, such as an array of words, as plain bytes."""
    try:
        view = memoryview(value)
    except TypeError:
        advice = "Call .encode() on text." if isinstance(value, str) else ""
        raise wrong_type(name, "bytes", value, advice) from None
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def as_codepage(name: str, value: object) -> str:
    """Take a code page's number, or any name that Python has for it, and return Python's own."""
    if not isinstance(value, int | str):
        raise wrong_type(name, "a number such as 850, or a name", value)
    text, plain = str(value).strip(), "AZ az 09 _~."
    try:
        encoding = codecs.lookup(f"cp{text}" if text.isdigit() else text).name
        if plain.encode().decode(encoding, "surrogateescape") == plain:
            return encoding
    except (LookupError, ValueError):
        pass
    raise InputError(
        f"{value!r} is not a code page that names can be stored in. "
        "Use one such as 437, 850, 866, 932, 936, 949 or 950."
    )


def as_datetime(name: str, value: object) -> datetime:
    """Accept a Moment, or a date, which stands for its midnight."""
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    if not isinstance(value, (float, Real)):
        raise wrong_type(name, "a datetime, or seconds since 1970", value)
    try:
        return datetime.fromtimestamp(float(value))
    except (OverflowError, OSError, ValueError):
        raise InputError(f"{name} is out of range: {value} seconds since 1970.") from None


def as_datetime_or_now(name: str, value: object) -> datetime:
    return datetime.now() if value is None else as_datetime(name, value)


def as_unix_time(name: str, value: object) -> float:
    """Count a Moment's seconds since 1970."""
    return value if isinstance(value, (int, float)) else as_datetime(name, value).timestamp()
