"""The memory needed to save the worst kinds of image file, and the time to refuse a huge one."""

import random
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import bincopy

import sdpi
from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import MIB, formatted, peak_megabytes, sparse_file

FILE_BYTES = 8 * MIB


def records(addresses: Iterable[int], length: int) -> bytes:
    lines = [bincopy.pack_srec("3", address, length, bytes(length)) for address in addresses]
    return "\n".join([*lines, bincopy.pack_srec("7", 0, 0, b"")]).encode()


def spread(length: int, gap: int) -> list[int]:
    """The addresses of as many records as fill the file."""
    return [n * (length + gap) for n in range(FILE_BYTES // (2 * length + 15))]


def shuffled(addresses: list[int]) -> list[int]:
    return random.Random(0).sample(addresses, len(addresses))


FILES: dict[str, Callable[[], bytes]] = {
    "ordinary.s37": lambda: records(spread(32, 0), 32),
    "long-records-in-any-order.s37": lambda: records(shuffled(spread(250, 0)), 250),
    "scattered-single-bytes.s37": lambda: records(shuffled(spread(1, 999)), 1),
    "blank-lines.s37": lambda: b"\n" * FILE_BYTES + records([0], 1),
    "utf-16.s37": lambda: records(spread(32, 0)[::2], 32).decode().encode("utf-16"),
    "binary.bin": lambda: bytes(FILE_BYTES),
}


def run() -> Iterator[Figure]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        card = formatted(folder / "card.img", "fat32", 256 * MIB)

        def peak(file: str, content: bytes) -> float:
            (folder / file).write_bytes(content)
            return 10**6 * peak_megabytes(card, "save", folder / file, "/x.hex", "--address", 0)

        idle = peak("tiny.s37", records([0], 1))
        for file, make in FILES.items():
            content = make()
            ratio = (peak(file, content) - idle) / len(content)
            yield Figure(f"Memory to save {file}, over its size", ratio, "x", at_most=4)

        sparse_file(folder / "huge.hex", 1024 * MIB)
        began = time.process_time()
        with suppress(sdpi.InputError):
            sdpi.read_image(folder / "huge.hex")
        spent = 1000 * (time.process_time() - began)
        yield Figure("CPU time to refuse a 1 GiB file", spent, "ms")
