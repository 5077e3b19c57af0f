"""Time zones, for moments of any year. Python's own conversions raise near years 1 and 9999."""

from datetime import UTC, datetime

_OUT_OF_REACH = (OverflowError, OSError, ValueError)


def with_zone(moment: datetime) -> datetime:
    """Give a naive moment the local zone, or UTC in a year that the zone's rules do not reach."""
    try:
        return moment if moment.tzinfo else moment.astimezone()
    except _OUT_OF_REACH:
        return moment.replace(tzinfo=UTC)


def local(moment: datetime) -> datetime:
    """Convert to local time. A moment that is naive, or out of the zone's reach, stays as it is."""
    try:
        return moment.astimezone() if moment.tzinfo else moment
    except _OUT_OF_REACH:
        return moment
