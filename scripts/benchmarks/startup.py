"""How long `sdpi status` takes, beside a Python that only imports click."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from scripts.benchmarks.figure import Figure
from scripts.benchmarks.tools import compile_sdpi

ROUNDS = 30


def run() -> Iterator[Figure]:
    compile_sdpi()
    with TemporaryDirectory() as folder:
        status = [str(Path(sys.executable).with_name("sdpi")), "-d", f"sim:{folder}/card", "status"]
        peer = [sys.executable, "-c", "import click"]
        # Taken in turn, so that a busy spell costs both alike.
        times = [(seconds(status, folder), seconds(peer, folder)) for _ in range(ROUNDS)]
    ours, theirs = map(min, zip(*times, strict=True))
    beside = f"{ours * 1000:.0f} ms against {theirs * 1000:.0f} ms"
    yield Figure("sdpi status, against import click", ours / theirs, "x", at_most=2, beside=beside)


def seconds(command: list[str], config_home: str) -> float:
    environment = os.environ | {"XDG_CONFIG_HOME": config_home}
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
    return time.perf_counter() - began
