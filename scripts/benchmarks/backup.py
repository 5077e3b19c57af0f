"""Backing up a nearly empty 32 GB card: sectors on the bus, time and memory."""

import random
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import sdpi
from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import MIB, formatted, peak_megabytes
from sdpi.bus.simulated import SimulatedSocket
from sdpi.layouts.card_map import CardMap
from sdpi.sim import SimulatedCard

CARD_BYTES = 32 * 10**9 // MIB * MIB
FILES, FILE_BYTES = 100, 60_000
RECORDS = 600_000


def run() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        for kind in ("memsds", "sfs", "memdisk", "mat", "exfat", "fat32"):
            image = filled(formatted(folder / "card.img", kind, CARD_BYTES))
            yield bus_traffic(image, kind, folder / f"{kind}.img")
        for suffix in ("img", "gz", "xz"):
            began = time.perf_counter()
            peak = peak_megabytes(image, "backup", folder / f"copy.{suffix}")
            beside = f"{time.perf_counter() - began:.1f} s from an image"
            yield Figure(f"Backup to .{suffix}, peak memory", peak, "MB", at_most=64, beside=beside)


def filled(image: Path) -> Path:
    chance = random.Random(0)
    with sdpi.open(image, verify=False) as disk:
        volume = disk.volume()
        if volume.format == "mat":
            with volume.logger() as log:
                for n in range(RECORDS):
                    log.append(1_700_000_000 + n, 1, n)
        else:
            for n in range(FILES):
                volume.write_file(f"FILE{n}.DAT", chance.randbytes(FILE_BYTES))
    return image


def bus_traffic(image: Path, kind: str, copy: Path) -> Figure:
    """Count as tables the area before the partition, and the first sector of each MAT segment.

    MAT has no other record of which segments are in use.
    """
    with sdpi.open(image, read_only=True) as disk:
        table = CardMap(disk.device).table()
        boot_area = table.partitions[0].start if table else 0
        segments = disk.volume().describe().get("segments", 0)
        in_use = boot_area + segments + sum(map(len, disk.volume().used_sectors()))
    card = SimulatedCard(image)
    with sdpi.open(SimulatedSocket(card)) as disk:
        sdpi.backup(disk, copy)
    beside = f"{card.sectors_read:,} sectors; {card.clock.now:.1f} s at 25 MHz, modelled"
    name = f"{kind}: backup reads for each sector in use"
    return Figure(name, card.sectors_read / in_use, "x", at_most=1.05, beside=beside)
