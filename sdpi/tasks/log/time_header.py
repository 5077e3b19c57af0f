"""Use what the title of the time column says: a zone, a unit or the order of a date's parts."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC

from sdpi.errors import InputError
from sdpi.tasks.log.header import HeaderError
from sdpi.tasks.log.spelling import Spelling, zone_named

_OFFSET = re.compile(r"(utc|gmt|[(\[])\s*[+-]\s*0*:?[1-9]", re.IGNORECASE)
_PLACE = re.compile(r"[A-Z][a-z]+(/[A-Z][A-Za-z_-]+)+")
_DATE_PATTERN = re.compile(r"\b([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*")
_CLOCK_PATTERN = re.compile(r"t?hh?:mm(:ss)?")
_UTC_WORDS = {"utc", "gmt", "z"}
_PER_SECOND = {
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 10**3),
    **dict.fromkeys(("us", "μs", "micros", "microseconds"), 10**6),
    **dict.fromkeys(("ns", "nanoseconds"), 10**9),
}
_PLAIN_WORDS = {
    *("date", "and", "time", "stamp", "timestamp", "datetime", "ts", "at", "timeutc"),
    *("created", "recorded", "measured", "logged", "unix", "unixtime", "epoch", "iso"),
    *("s", "sec", "secs", "seconds", "since", "dateandtime"),
}


def apply_title(title: str, spelling: Spelling) -> tuple[Spelling, list[str]]:
    """Add what the title says to what the user said. Also return remarks on what is not used."""
    zone_given = spelling.zone is not UTC
    if _OFFSET.search(title):
        if zone_given:
            return spelling, [f"The header says {title!r}, but --zone {spelling.zone} is used."]
        raise HeaderError(
            f"The header {title!r} gives an offset from UTC, which may not hold all year. "
            "Give --zone with the place, such as Europe/Berlin, or the offset, such as +01:00."
        )
    if place := _PLACE.search(title):
        with suppress(InputError):
            zone = zone_named(place[0])
            if not zone_given or str(zone) == str(spelling.zone):
                spelling, title = replace(spelling, zone=zone), title.replace(place[0], "")
    text = _CLOCK_PATTERN.sub(" ", title.lower())
    if pattern := _DATE_PATTERN.search(text):
        order = "".join(pattern.groups())
        if order in ("dmy", "mdy", "ymd") and spelling.date_order in (None, order):
            spelling, text = replace(spelling, date_order=order), text.replace(pattern[0], " ")
    words = set(re.findall(r"[^\W\d_]+", text)) - _PLAIN_WORDS
    for unit in words & _PER_SECOND.keys():
        spelling = replace(spelling, per_second=_PER_SECOND[unit])
    if not words - _PER_SECOND.keys() - ({"local"} if zone_given else _UTC_WORDS):
        return spelling, []
    return spelling, [
        f"The header says {title!r}, but times are read in {spelling.zone}, and plain numbers as "
        "time since 1970. Give --zone if the zone is another."
    ]
