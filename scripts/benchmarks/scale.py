"""Whether time and memory grow faster than the number of files, for three whole commands."""

import resource
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import GIB, compile_sdpi, formatted, peak_megabytes

FEW, MANY = 5_000, 50_000
FILES_PER_FOLDER = 5_000
MOST_GROWTH = 12  # ten times the files, and a margin for the noise of one run


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def run() -> Iterator[Figure]:
    compile_sdpi()
    with TemporaryDirectory() as name:
        folder = Path(name)
        trees = [source_tree(folder / str(count), count) for count in (FEW, MANY)]
        for kind in ("fat32", "exfat"):
            few, many = (costs(folder / "card.img", kind, tree) for tree in trees)
            for command, small in few.items():
                name, large = f"{kind}: {command} of {MANY:,} files, against {FEW:,}", many[command]
                for what, unit, before, after in zip(
                    ("CPU time", "peak memory"), ("s", "MB"), small, large, strict=True
                ):
                    beside = f"{after:.3g} {unit} against {before:.3g} {unit}"
                    yield Figure(f"{name}, {what}", after / before, "x", MOST_GROWTH, beside=beside)


def source_tree(folder: Path, files: int) -> Path:
    for number in range(files):
        directory = folder / f"folder {number // FILES_PER_FOLDER}"
        if number % FILES_PER_FOLDER == 0:
            directory.mkdir(parents=True)
        (directory / f"{number:05} sensor reading.csv").write_bytes(bytes(100))
    return folder


def costs(image: Path, kind: str, tree: Path) -> dict[str, Cost]:
    formatted(image, kind, GIB, cluster_size=4096)
    return {
        "put -r": cost(image, "put", "-r", "--no-verify", tree, "/"),
        "ls -r": cost(image, "ls", "-r"),
        "check": cost(image, "check"),
    }


def cost(image: Path, *words: object) -> Cost:
    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before, peak = spent(), peak_megabytes(image, *words)
    return Cost(spent() - before, peak)
