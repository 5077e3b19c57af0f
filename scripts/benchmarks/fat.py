"""FAT and exFAT: copying beside mcopy, sectors on the bus, and memory."""

import os
import random
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import sdpi
from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import (
    GIB,
    MIB,
    SDPI,
    compile_sdpi,
    formatted,
    peak_megabytes,
    sparse_file,
)
from sdpi.block.device import SECTOR
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard

LARGE_FILE, SMALL_FILE = 32 * MIB, 1000
ALIKE, UNALIKE = "sensor reading {:05}.csv", "{:05} sensor reading.csv"
FILES = 500
ROUNDS = 5


def run() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        compile_sdpi()
        yield from copying(folder)
        yield from bus_traffic(folder)
        yield from memory(folder)


def copying(folder: Path) -> Iterator[Figure]:
    image = folder / "copy.img"
    put = (*SDPI, "-d", image, "put", "-r", "--no-verify")
    # mcopy spends its time on finding free short names. Without that, it beats Python's start-up.
    for names, pattern, most in (("alike", ALIKE, 0.5), ("differently", UNALIKE, 3.2)):
        tree = source_tree(folder / names, FILES, pattern)
        commands = (*put, tree, "/"), ("mcopy", "-s", "-i", image, tree, "::")
        # Taken in turn, so that a busy spell costs both alike.
        times = [[seconds_on_fresh_image(image, c) for c in commands] for _ in range(ROUNDS)]
        ours, theirs = map(min, zip(*times, strict=True))
        name = f"FAT32: put 32 MiB and {FILES} files whose long names begin {names}, against mcopy"
        beside = f"{ours:.3f} s against {theirs:.3f} s"
        yield Figure(name, ours / theirs, "x", at_most=most, beside=beside)


def bus_traffic(folder: Path) -> Iterator[Figure]:
    data = random.Random(0).randbytes(LARGE_FILE)
    for kind in ("fat32", "exfat"):
        image = formatted(folder / "bus.img", kind, GIB)
        for verb in ("write", "read"):
            card = SimulatedCard(image)
            with sdpi.open(SimulatedSocket(card), verify=False) as disk:
                if verb == "write":
                    disk.volume().write_file("/large.bin", data)
                elif disk.volume().read_file("/large.bin") != data:
                    raise RuntimeError("The large file read back differently.")
            ratio = (card.sectors_read + card.sectors_written) * SECTOR / len(data)
            yield Figure(f"{kind}: bus sectors to {verb} one of data", ratio, "x", at_most=1.02)
    for kind, gigabytes, most in (("fat32", 32, 99), ("exfat", 512, 199)):
        card = SimulatedCard(with_small_file(folder / "small.img", kind, gigabytes))
        with sdpi.open(SimulatedSocket(card)) as disk:
            disk.volume().listdir("/")
            disk.volume().read_file("/small.txt")
        name = f"{kind}: list a {gigabytes} GB card and read a small file"
        yield Figure(name, card.sectors_read, "sectors", at_most=most)


def memory(folder: Path) -> Iterator[Figure]:
    source = folder / "gigabyte.bin"
    sparse_file(source, GIB)
    for kind in ("fat32", "exfat"):
        image = formatted(folder / "memory.img", kind, 4 * GIB)
        peak = max(
            peak_megabytes(image, "put", source, "/f"),
            peak_megabytes(image, "get", "/f", os.devnull),
        )
        yield Figure(f"{kind}: peak memory to put and get 1 GiB", peak, "MB", at_most=64)
    card = f"sim:{with_small_file(folder / 'memory.img', 'exfat', 512)}"
    peak = max(peak_megabytes(card, "ls"), peak_megabytes(card, "cat", "/small.txt"))
    yield Figure("exfat: peak memory on a 512 GB card", peak, "MB", at_most=64)


def source_tree(folder: Path, files: int, pattern: str) -> Path:
    folder.mkdir()
    chance = random.Random(0)
    (folder / "large.bin").write_bytes(chance.randbytes(LARGE_FILE))
    for number in range(files):
        (folder / pattern.format(number)).write_bytes(chance.randbytes(SMALL_FILE))
    return folder


def with_small_file(image: Path, kind: str, gigabytes: int) -> Path:
    with sdpi.open(formatted(image, kind, gigabytes * 10**9 // MIB * MIB)) as disk:
        disk.volume().write_file("/small.txt", b"hello\n")
    return image


def seconds_on_fresh_image(image: Path, command: tuple[object, ...]) -> float:
    formatted(image, "fat32", GIB, no_partition_table=True)
    began = time.perf_counter()
    subprocess.run([str(word) for word in command], check=True)
    return time.perf_counter() - began
