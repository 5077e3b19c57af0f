"""Describe a card's partitions, volumes and slices, for `info`."""

from collections.abc import Callable
from typing import Any

from sdpi.errors import DeviceError, NoCardError
from sdpi.layouts.card_map import CardMap, Found
from sdpi.volume import Volume

Opener = Callable[[Found], Volume]


def describe_layout(card_map: CardMap, open_volume: Opener) -> dict[str, Any]:
    """Return as much as can be read, ready for JSON."""
    facts: dict[str, Any] = {"partition_table": None, "partitions": [], "volumes": [], "slices": []}
    try:
        if table := card_map.table():
            facts["partition_table"] = table.kind
            facts["partitions"] = [partition.describe() for partition in table.partitions]
        facts["volumes"] = [_volume(found, open_volume) for found in card_map.volumes()]
        facts["slices"] = _slices(card_map, open_volume)
        if not facts["volumes"] and (advice := card_map.why_no_slice(0)):
            facts["advice"] = advice
    except NoCardError:
        raise
    except OSError as error:  # a password, say: the card's registers are still worth showing
        facts["error"] = str(error)
    return facts


def _slices(card_map: CardMap, open_volume: Opener) -> list[dict[str, object]]:
    """List the unformatted ones too, with no format."""
    slices: dict[int | None, dict[str, object]] = {}
    for region in (region for layout in card_map.layouts() for region in layout.regions()):
        if region.slice is not None:
            place = {"slice": region.slice, "index": region.number, "start": region.span.start}
            slices[region.slice] = {**place, "format": None, "label": None}
    for found in card_map.all_volumes(wanted=lambda region: region.slice is not None):
        slices[found.slice] |= _volume(found, open_volume)
    return list(slices.values())


def _volume(found: Found, open_volume: Opener) -> dict[str, object]:
    place = {"index": found.number, "start": found.window.start}
    try:
        return place | open_volume(found).describe()
    except DeviceError:
        raise
    except OSError as error:
        return place | {"format": found.format.family, "label": None, "error": str(error)}
