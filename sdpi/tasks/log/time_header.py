"""Use what the title of the time column says: a zone, a unit or the order of a date's parts."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC

from sdpi.errors import InputError
from sdpi.tasks.log.spelling import Spelling, zone_named

_OFFSET = re.compile(
    r"(utc|gmt|[(\[])\s*(?P<sign>[+-])\s*(?=0*:?[1-9])(?P<hours>\d{1,2}?):?(?P<minutes>\d\d)?\b",
    re.IGNORECASE,
)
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
    *("s", "sec", "secs", "seconds", "since", "dateandtime", "unnamed"),
    *("last", "changed", "updated"),
}


def apply_title(title: str, spelling: Spelling) -> tuple[Spelling, list[str]]:
    """Add what the title says to what the user said. Also return remarks on what is not used."""
    zone_given = spelling.zone is not UTC
    if found := _OFFSET.search(title):
        offset = f"{found['sign']}{found['hours']:0>2}:{found['minutes'] or '00'}"
        if not zone_given:
            reason = (
                f"The header {title!r} gives an offset from UTC. If the logger kept it all year, "
                f"add --zone={offset}. If it followed summer time, give the place, as in "
                "--zone Europe/Berlin."
            )
            spelling = replace(spelling, zone_needed=reason)
        elif str(spelling.zone) != f"UTC{offset}":
            return spelling, [f"The header says {title!r}, but --zone {spelling.zone} is used."]
        title = title.replace(found[0], " ")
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
        "time since 1970. If the times are in another zone, give --zone."
    ]
