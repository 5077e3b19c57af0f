"""FAT and exFAT: copying beside mcopy, sectors on the bus, and memory."""

import os
import random
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import sdpi
from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import GIB, MIB, SDPI, formatted, peak_megabytes, sparse_file
from sdpi.block.device import SECTOR
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard

LARGE_FILE, SMALL_FILE = 32 * MIB, 1000
ALIKE, UNALIKE = "sensor reading {:05}.csv", "{:05} sensor reading.csv"
FILES = 500
ROUNDS = 3


def run() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        yield from copying(folder)
        yield from bus_traffic(folder)
        yield from memory(folder)


def copying(folder: Path) -> Iterator[Figure]:
    image = folder / "copy.img"
    few, many = source_tree(folder / "few", FILES), source_tree(folder / "many", 10 * FILES)
    unalike = source_tree(folder / "unalike", FILES, UNALIKE)

    def best(*command: object) -> float:
        return min(seconds_on_fresh_image(image, command) for _ in range(ROUNDS))

    put = (*SDPI, "-d", image, "put", "-r", "--no-verify")
    ours, tenfold = best(*put, few, "/"), best(*put, many, "/")
    name = f"FAT32: put 32 MiB and {FILES} long-named files"
    if shutil.which("mcopy"):
        peer = best("mcopy", "-s", "-i", image, few, "::")
        yield Figure(name, ours, "s", at_most=peer / 2, beside=f"mcopy {peer:.2f} s")
        # mcopy's time goes on finding free short names. Without that, it beats Python's start-up.
        beside = f"mcopy {best('mcopy', '-s', '-i', image, unalike, '::'):.2f} s"
        yield Figure(f"{name} that begin differently", best(*put, unalike, "/"), "s", beside=beside)
    else:
        yield Figure(name, ours, "s", beside="mcopy is not installed")
    # Start-up and the large file would flatter the whole command's ratio, so time the files alone.
    alone = [
        min(cpu_seconds_to_store(image, count) for _ in range(ROUNDS))
        for count in (FILES, 10 * FILES)
    ]
    beside = f"{tenfold / ours:.1f} x for the whole command"
    name = "FAT32: CPU time for ten times the files"
    yield Figure(name, alone[1] / alone[0], "x", at_most=12, beside=beside)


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


def source_tree(folder: Path, files: int, pattern: str = ALIKE) -> Path:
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


def cpu_seconds_to_store(image: Path, files: int) -> float:
    with sdpi.open(formatted(image, "fat32", GIB), verify=False) as disk:
        volume = disk.volume()
        began = time.process_time()
        for number in range(files):
            volume.write_file(ALIKE.format(number), bytes(SMALL_FILE))
        return time.process_time() - began
