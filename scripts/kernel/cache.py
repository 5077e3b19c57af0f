"""Keep downloads and builds outside the checkout, where every checkout can share them."""

import fcntl
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "sdpi-kernel-test")
CACHE = CACHE.expanduser().resolve()


def call(*command: object, **options) -> str:
    """Run a set-up command and return its output, which is shown only if it fails."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{done.stdout[-2000:]}{done.stderr[-2000:]}Set-up failed: {shlex.join(words)}")
    return done.stdout


def cached(name: str, inputs: object, build: Callable[[Path], None]) -> Path:
    """Return a folder that `build` has filled, now or in an earlier run with the same inputs."""
    with _locked_folder(name, inputs) as folder:
        if not (folder / "complete").exists():
            print(f"# Setting up {name} ...", flush=True)
            _empty(folder)
            build(folder)
            (folder / "complete").touch()
    return folder


@contextmanager
def workspace() -> Iterator[Path]:
    """Yield an empty folder for this run. The checkout's next run replaces it."""
    with _locked_folder("run", str(CHECKOUT)) as folder:
        _empty(folder)
        yield folder


@contextmanager
def _locked_folder(name: str, inputs: object) -> Iterator[Path]:
    folder = CACHE / f"{name}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:8]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(f"{folder}.lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            print(f"# Waiting for another run to finish with {folder} ...", flush=True)
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield folder


def _empty(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
