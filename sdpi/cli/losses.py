"""Say what is on a card, for the question that comes before it is overwritten."""

from typing import Any

from sdpi.block.device import SECTOR
from sdpi.cli.output import (
    counted,
    human_size,
)
from sdpi.disk import Disk


def contents(
    disk: Disk, title: str, indexes: list[int] | None = None, slice: int | None = None
) -> str:
    """Name what is on the card, or in some of its volumes, for a warning."""
    facts = disk.describe()
    starts = {volume["start"] for volume in facts["volumes"] + facts["slices"]}
    slices = [s for s in facts["slices"] if s["format"] and (not indexes or s["index"] in indexes)]
    if slice is not None:
        held = "".join(f": {_named(one)}" for one in slices if one["slice"] == slice)
        return f"whatever is in slice {slice} of {title}{held}"
    sliced = {one["start"] for one in slices}
    volumes = [
        _named(volume)
        for volume in facts["volumes"]
        if volume["start"] not in sliced and (indexes is None or volume["index"] in indexes)
    ] + [
        f"partition {p['index']} ({p['name'] or p['type']}, {human_size(p['sectors'] * SECTOR)})"
        for p in facts["partitions"]
        if p["start"] not in starts and (indexes is None or p["index"] in indexes)
    ]
    if slices:
        labels = ", ".join(f'"{one["label"]}"' for one in slices if one["label"])
        row = f"{counted(len(slices), 'slice')} of {slices[0]['format']}"
        volumes.append(f"{row} ({labels})" if labels else row)
    if indexes is None:
        place = f"everything on {title} ({human_size(disk.device.size)})"
    else:
        place = f"whatever is in volume {', '.join(map(str, indexes))} of {title}"
    return f"{place}: {', '.join(volumes)}" if volumes else place


def _named(volume: dict[str, Any]) -> str:
    return str(volume["format"]) + (f' "{volume["label"]}"' if volume["label"] else "")
