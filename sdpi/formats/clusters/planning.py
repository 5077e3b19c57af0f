"""The formatting choices that FAT and exFAT share."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from sdpi.block.device import SECTOR, pad
from sdpi.block.layers import Window
from sdpi.errors import InputError
from sdpi.volume.values import FormatPlan, FormatRequest, NewPartition

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
MOST_SECTORS = 0xFFFFFFFF  # that an MBR or a FAT boot record can count
_LEAST_BOUNDARIES = 32  # on a volume, so that alignment never wastes much of it


class UsualSizes(NamedTuple):
    """How SD cards up to a capacity are formatted, in bytes."""

    capacity: int
    cluster: int
    boundary: int


_USUAL_SIZES = (
    UsualSizes(8 * MIB, 8 * KIB, 8 * KIB),
    UsualSizes(64 * MIB, 16 * KIB, 16 * KIB),
    UsualSizes(256 * MIB, 16 * KIB, 32 * KIB),
    UsualSizes(1 * GIB, 16 * KIB, 64 * KIB),
    UsualSizes(2 * GIB, 32 * KIB, 64 * KIB),
    UsualSizes(32 * GIB, 32 * KIB, 4 * MIB),
    UsualSizes(128 * GIB, 128 * KIB, 16 * MIB),
    UsualSizes(512 * GIB, 256 * KIB, 32 * MIB),
    UsualSizes(2048 * GIB, 512 * KIB, 64 * MIB),
)


class Site:
    """The place for a new volume. Sector numbers count from the start of `device`."""

    def __init__(self, device: Window, request: FormatRequest) -> None:
        self.device = device
        self.name = request.name
        whole_card = device.partition_start is None
        self.partitioned = whole_card and not request.options.get("no_partition_table")
        self.sectors = device.size // SECTOR
        self.serial = int.from_bytes(os.urandom(4))
        usual = next((h for h in _USUAL_SIZES if device.size <= h.capacity), _USUAL_SIZES[-1])
        self.usual_cluster = usual.cluster // SECTOR
        self.boundary = device.erase_block or usual.boundary // SECTOR
        while self.boundary > max(1, self.sectors // _LEAST_BOUNDARIES):
            self.boundary //= 2
        self.first = self.boundary if self.partitioned else 0
        self._cluster_size = request.options.get("cluster_size")

    def chosen_cluster(self, largest: int) -> int | None:
        """Return the cluster size that the user asked for, in sectors, or None."""
        size = self._cluster_size
        if size is not None and not (SECTOR <= size <= largest and size.bit_count() == 1):
            raise InputError(
                f"A cluster of {self.name} is a power of two from {SECTOR} to {largest} bytes, "
                f"not {size}."
            )
        return None if size is None else size // SECTOR

    def padding(self, lba: int) -> int:
        """Count the sectors from `lba` to the card's next boundary."""
        return -(self.device.origin + lba) % self.boundary

    def too_small(self, advice: str) -> InputError:
        if self._cluster_size:
            advice = "Try a smaller cluster size."
        return InputError(f"{self.device.size:,} bytes are too few for {self.name}. {advice}")

    def plan(
        self,
        volume: range,
        partition_type: int,
        blank: Sequence[range],
        contents: Sequence[tuple[int, bytes]],
        boot_sector: bytes,
    ) -> FormatPlan:
        """Plan to write a volume whose `blank` and `contents` count from its own start."""
        device = self.device

        def write() -> None:
            for run in blank:
                device.zero(volume.start + run.start, len(run))
            for lba, data in contents:
                device.write(volume.start + lba, pad(data))
            device.barrier()
            device.write(volume.start, boot_sector)

        return FormatPlan(write, partition_type, NewPartition(volume) if self.partitioned else None)
