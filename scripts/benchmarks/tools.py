"""Images and measurements that several benchmarks share."""

import compileall
import shutil
import subprocess
import sys
from pathlib import Path

import sdpi

MIB, GIB = 1 << 20, 1 << 30
ROOT = Path(sdpi.__file__).parents[1]
RELEASE = "9636669"
#: Run in a checkout, this uses that checkout's sdpi.
SDPI = [sys.executable, "-c", "from sdpi.cli import main; main()"]
# The peak of this process alone: ru_maxrss would include that of the one it was forked from.
REPORT_PEAK = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"


def compile_sdpi(checkout: Path = ROOT) -> None:
    """Write the bytecode, as an install does, so that no start-up pays for it."""
    compileall.compile_dir(checkout / "sdpi", quiet=1)


def unpack_release(folder: Path) -> Path | None:
    """Make a checkout of the release, to serve as a baseline. Return None if git cannot."""
    archive, checkout = folder / "release.zip", folder / "release"
    try:
        command = ["git", "archive", "--output", str(archive), RELEASE, "sdpi"]
        subprocess.run(command, check=True, capture_output=True, cwd=ROOT)
    except (FileNotFoundError, subprocess.CalledProcessError):
        return None
    shutil.unpack_archive(archive, checkout)
    compile_sdpi(checkout)
    return checkout


def sparse_file(path: Path, size: int) -> None:
    with path.open("wb") as file:
        file.truncate(size)


def formatted(image: Path, kind: str, size: int, **options: object) -> Path:
    image.unlink(missing_ok=True)
    sparse_file(image, size)
    with sdpi.open(image, verify=False) as disk:
        disk.format(kind, **options)
    return image


def peak_megabytes(target: object, *words: object) -> float:
    command = [*SDPI[:-1], f"{REPORT_PEAK}; {SDPI[-1]}", "-d", str(target), *map(str, words)]
    status = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    kibibytes = int(status.partition("VmHWM:")[2].split()[0])
    return kibibytes * 1024 / 10**6
