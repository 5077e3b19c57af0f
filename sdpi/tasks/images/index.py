"""The index in a folder of images, which keeps each one's name on the card, slot and time."""

import json
import os
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from sdpi.errors import InputError
from sdpi.tasks.hostfiles import replacing
from sdpi.textfile import decode_text

INDEX_NAME = "sdpi-images.json"


class Origin(NamedTuple):
    """Where on a card a file's image came from."""

    format: str
    path: str
    slot: int | None = None
    modified: datetime | None = None
    empty_at: int | None = None  # the address of an image of no bytes, which no record can give


def read_index(folder: str) -> dict[str, Origin]:
    """Return each file's origin, or nothing if the folder has no index."""
    path = os.path.join(folder, INDEX_NAME)
    try:
        with open(path, "rb") as file:
            listed = json.loads(decode_text(file.read()))
        return {name: _origin(**fields) for name, fields in listed.items()}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        where = f", line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(
            f"{path}{where}: the index is damaged. Mend it, or delete it to name the images "
            "after their files."
        ) from None


def write_index(folder: str, origins: Mapping[str, Origin]) -> None:
    listed = {
        name: {key: value for key, value in origin._asdict().items() if value is not None}
        for name, origin in origins.items()
    }
    with replacing(os.path.join(folder, INDEX_NAME), follow_links=False) as file:
        file.write(json.dumps(listed, indent=2, default=datetime.isoformat).encode() + b"\n")


def _origin(
    format: object,
    path: object,
    slot: object = None,
    modified: str | None = None,
    empty_at: object = None,
) -> Origin:
    if not (isinstance(format, str) and isinstance(path, str)):
        raise TypeError
    if not (isinstance(slot, int | None) and isinstance(empty_at, int | None)):
        raise TypeError
    return Origin(
        format, path, slot, datetime.fromisoformat(modified) if modified else None, empty_at
    )
