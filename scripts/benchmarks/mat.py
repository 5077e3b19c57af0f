"""The MAT log: how fast it exports, in how much memory, and how soon a logger finds its place.

Rates are by CPU time, from an image file through the whole stack to the null device.
"""

import os
import random
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import sdpi
from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import sparse_file
from sdpi.block.image import open_image
from sdpi.block.layers import Meter
from sdpi.formats.mat import Payload
from sdpi.layouts import open_volume
from sdpi.tasks.log import export

CARD_BYTES = 32 << 30
RECORDS = 1_000_000
FEW_RECORDS = 100_000
ROUNDS = 3


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        whole, floats, few = (Path(folder, name) for name in ("i32", "f32", "few"))
        make_log(whole, RECORDS, "i32")
        make_log(floats, RECORDS, "f32")
        make_log(few, FEW_RECORDS, "i32")
        for image, value_type in ((whole, "i32"), (floats, "f32")):
            for style in ("csv", "jsonl"):
                rate = max(export_rate(image, style, value_type) for _ in range(ROUNDS))
                name = f"MAT export, {style}, {value_type}"
                yield Figure(name, rate, "records/s", at_least=500_000)
        small, large = export_peak(few), export_peak(whole)
        beside = f"{small:.1f} MB for {FEW_RECORDS:,} records"
        name = f"MAT export of {RECORDS:,} records, peak allocation"
        yield Figure(name, large, "MB", at_most=small + 1, beside=beside)
        yield Figure("MAT resume on a 32 GB card", resume_reads(whole), "sectors", at_most=99)


def make_log(image: Path, count: int, value_type: str) -> None:
    """Log a reading a second. The floats use every bit, which is the dearest case to spell."""
    sparse_file(image, CARD_BYTES)
    noise = random.Random(1)
    with sdpi.open(image, verify=False) as disk, disk.format("mat").logger(value_type) as log:
        for n in range(count):
            value = noise.uniform(-1e6, 1e6)
            log.append(1_700_000_000 + n, n % 8, value if value_type == "f32" else int(value))


def export_rate(image: Path, style: str, value_type: str) -> float:
    payload, began = Payload.standard(value_type), time.process_time()
    with sdpi.open(image, read_only=True) as disk, open(os.devnull, "wb") as file:
        count = export(disk.volume().batches(payload), file, style, payload)
    return count / (time.process_time() - began)


def export_peak(image: Path) -> float:
    tracemalloc.start()
    export_rate(image, "csv", "i32")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def resume_reads(image: Path) -> int:
    """Count the reads, with no cache, from opening the card to flushing one more record."""
    with Meter(open_image(image)) as meter, open_volume(meter).logger() as log:
        log.append(1_800_000_000, 1, 1)
        log.flush()
        return meter.sectors_read
