"""The file beside a partial image that says how far the backup has come."""

import json
import zlib
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from sdpi.block.device import SECTOR, BlockDevice
from sdpi.tasks.hostfiles import replacing

#: Increase this when a release reads different sectors to recognise a card, or reads them in
#: another order. Fingerprints then change, so an older partial image is checked by its contents.
VERSION = 2
_MOST_SAMPLES = 64


@dataclass
class Journal:
    fingerprint: str
    next_lba: int = 0
    sink: dict[str, Any] | None = None
    unreadable: list[int] = field(default_factory=list)
    samples: list[tuple[int, int]] = field(default_factory=list)  # sectors, and their CRCs
    version: int = VERSION

    @classmethod
    def load(cls, path: str) -> Self:
        with open(path, "rb") as file:
            fields: dict[str, Any] = {"version": 1, **json.load(file)}
        return cls(**fields)

    def save(self, path: str) -> None:
        with replacing(path) as file:
            file.write(json.dumps(asdict(self)).encode())

    def record(self, piece: range, data: bytes, unreadable: list[int]) -> None:
        """Take note of sectors that have gone into the image."""
        self.next_lba = piece.stop
        self.unreadable += unreadable
        if not unreadable:
            if len(self.samples) == _MOST_SAMPLES:
                del self.samples[1::2]
            self.samples.append((piece.start, zlib.crc32(data[:SECTOR])))

    def samples_match(self, card: BlockDevice) -> bool:
        return all(zlib.crc32(card.read(lba)) == crc for lba, crc in self.samples)
