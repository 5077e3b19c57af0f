"""The card images in tests/data, which the formats' original software wrote."""

import json
import lzma

from tests.support.needs import ROOT

DATA = ROOT / "tests" / "data"
_STEP = 1 << 16


def unpack_card(name, folder):
    """Unpack a card sparsely into `folder`, and return its path."""
    path, blank = folder / f"{name}.img", bytes(_STEP)
    with lzma.open(DATA / f"{name}.img.xz") as packed, path.open("wb") as image:
        while chunk := packed.read(_STEP):
            if chunk == blank:
                image.seek(_STEP, 1)
            else:
                image.write(chunk)
        image.truncate()
    return path


def card_files(name):
    """Return what the original software says is on the card."""
    return json.loads((DATA / f"{name}.json").read_text())["files"]


def blank_image(path, size):
    with path.open("wb") as image:
        image.truncate(size)
    return path
