"""The MAT log: how fast it exports, in how much memory, and how soon a logger finds its place.

Rates are by CPU time, from an image file through the whole stack to the null device. Each is
judged against a plain loop in the same run, so the target holds on a slow or a busy machine.
"""

import csv
import os
import random
import struct
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import sdpi
from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import sparse_file
from sdpi.block.image import open_image
from sdpi.block.layers import Meter
from sdpi.layouts import open_volume
from sdpi.tasks.log import export_log

CARD_BYTES = 32 << 30
RECORDS = 1_000_000
FEW_RECORDS = 100_000
ROUNDS = 15


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        whole, floats, few = (Path(folder, name) for name in ("i32", "f32", "few"))
        make_log(whole, RECORDS, "i32")
        make_log(floats, FEW_RECORDS, "f32")
        make_log(few, FEW_RECORDS, "i32")
        for image, value_type in ((few, "i32"), (floats, "f32")):
            for style in ("csv", "jsonl"):
                # Both take the same records in turn, so that a busy spell costs both alike.
                rounds = [
                    (export_rate(image, style, value_type), plain_rate(image, value_type))
                    for _ in range(ROUNDS)
                ]
                rate, plain = sorted(rounds, key=lambda pair: pair[0] / pair[1])[ROUNDS // 2]
                name = f"MAT export, {style}, {value_type}, against a struct and csv loop"
                beside = f"{rate:,.0f} records/s against {plain:,.0f}"
                yield Figure(name, rate / plain, "times", at_least=2, beside=beside)
        small, large = export_peak(few), export_peak(whole)
        beside = f"{small:.1f} MB for {FEW_RECORDS:,} records"
        name = f"MAT export of {RECORDS:,} records, peak allocation"
        yield Figure(name, large, "MB", at_most=small + 1, beside=beside)
        yield Figure("MAT resume on a 32 GB card", resume_reads(whole), "sectors", at_most=99)


def make_log(image: Path, count: int, value_type: str) -> None:
    """Log a reading a second. The floats use every bit, which is the slowest case to format."""
    sparse_file(image, CARD_BYTES)
    noise = random.Random(1)
    with sdpi.open(image, verify=False) as disk, disk.format("mat").logger(value_type) as log:
        for n in range(count):
            value = noise.uniform(-1e6, 1e6)
            log.append(1_700_000_000 + n, n % 8, value if value_type == "f32" else int(value))


def export_rate(image: Path, style: str, value_type: str) -> float:
    began = time.process_time()
    with sdpi.open(image, read_only=True) as disk, open(os.devnull, "wb") as file:
        count = export_log(disk, file, format=style, value_type=value_type).records
    return count / (time.process_time() - began)


def plain_rate(image: Path, value_type: str) -> float:
    """Export the start of the log as a short script would, with none of sdpi."""
    record, count = struct.Struct("<IBf" if value_type == "f32" else "<IBi"), 0
    began = time.process_time()
    with image.open("rb") as card, open(os.devnull, "w", newline="") as file:
        card.seek(2 * 512)  # past the partition table and the boot record
        writer = csv.writer(file)
        while count < FEW_RECORDS:
            for seconds, sensor, value in record.iter_unpack(card.read(512)[:504]):
                writer.writerow((datetime.fromtimestamp(seconds, UTC).isoformat(), sensor, value))
                count += 1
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
