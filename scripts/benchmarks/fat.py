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
    ROOT,
    SDPI,
    compile_sdpi,
    formatted,
    peak_megabytes,
    sparse_file,
    unpack_release,
)
from sdpi.block.device import SECTOR
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard

LARGE_FILE, SMALL_FILE = 32 * MIB, 1000
ALIKE, UNALIKE = "sensor reading {:05}.csv", "{:05} sensor reading.csv"
FILES = 500
RELEASE_AGAINST_MCOPY = 0.32 / 0.06


def run() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        compile_sdpi()
        yield from copying(folder)
        yield from bus_traffic(folder)
        yield from memory(folder)


def copying(folder: Path) -> Iterator[Figure]:
    """mcopy spends its time on finding free short names. Without that, it is far ahead."""
    name = f"FAT32: put 32 MiB and {FILES} files whose long names begin {{}}, against mcopy"
    ours, theirs = race(folder, source_tree(folder / "alike", FILES, ALIKE), [ROOT], rounds=5)
    beside = f"{ours:.3f} s against {theirs:.3f} s"
    yield Figure(name.format("alike"), ours / theirs, "x", at_most=0.5, beside=beside)

    # The target is to halve the release's gap to mcopy, which differs from machine to machine.
    tree, release = source_tree(folder / "unalike", FILES, UNALIKE), unpack_release(folder)
    ours, *before, theirs = race(folder, tree, [ROOT, release] if release else [ROOT], rounds=25)
    was = before[0] / theirs if before else RELEASE_AGAINST_MCOPY
    origin = "in this run" if before else "in its own docs (there is no git history to run it from)"
    beside = f"{ours:.3f} s against {theirs:.3f} s; the release took {was:.1f} x {origin}"
    yield Figure(
        name.format("differently"), ours / theirs, "x", at_most=(was + 1) / 2, beside=beside
    )


def race(folder: Path, tree: Path, checkouts: list[Path], rounds: int) -> list[float]:
    """Return the best time to copy a tree with the sdpi in each checkout, and then with mcopy."""
    image = folder / "copy.img"
    put = (*SDPI, "-d", image, "put", "-r", "--no-verify", tree, "/")
    jobs = [*((put, at) for at in checkouts), (("mcopy", "-s", "-i", image, tree, "::"), folder)]
    # Taken in turn, so that a busy spell costs all alike.
    times = [[seconds_on_fresh_image(image, *job) for job in jobs] for _ in range(rounds)]
    return [min(each) for each in zip(*times, strict=True)]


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


def seconds_on_fresh_image(image: Path, command: tuple[object, ...], cwd: Path) -> float:
    formatted(image, "fat32", GIB, no_partition_table=True)
    began = time.perf_counter()
    subprocess.run([str(word) for word in command], check=True, cwd=cwd)
    return time.perf_counter() - began
