"""The main job: from a folder that cannot be written, beside `status --watch`, leaving no file."""

import signal
from pathlib import Path

import bincopy

from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import Command, check, noise, works
from scripts.kernel.guest.wires import check_lines_at_rest


def run_checks(back_end: str) -> None:
    sdpi = pi.use_back_end(back_end)
    pi.cards("insert", sectors=1 << 17)
    saved, loaded = pi.HOME / "in.bin", pi.HOME / "out.hex"
    saved.write_bytes(noise(300))
    expected_files = _files() | {loaded}

    works("status", f"{sdpi} status", "present.*unlocked")
    works("doctor", f"{sdpi} doctor", "0 faults, 0 warnings")

    watcher = Command(f"{sdpi} status --watch", cwd="/")
    check("status --watch starts in /", watcher.comes_to_say("present"), watcher)
    first_report = str(watcher)
    works("format in /, while watched", f"{sdpi} format memsds -y", cwd="/")
    works("save in /, while watched", f"{sdpi} save {saved} Monitor --address 1800h", cwd="/")
    works("ls in /, while watched", f"{sdpi} ls", "Monitor", cwd="/")
    if works("load in /, while watched", f"{sdpi} load Monitor {loaded}", cwd="/"):
        image = bincopy.BinFile(str(loaded))
        same = (image.minimum_address, image.as_binary()) == (0x1800, saved.read_bytes())
        check("what was loaded is what was saved, at its address", same)
    undisturbed = watcher.status is None and str(watcher) == first_report
    check("status --watch ran throughout, and saw no change", undisturbed, watcher)
    watcher.end(signal.SIGINT)

    violations = pi.cards("violations")
    check("the card saw no breach of the protocol", not violations, violations)
    check_lines_at_rest(back_end, "at exit")
    stray = _files() - expected_files
    check("no file is left wherever the user can write", not stray, stray)


def _files() -> set[Path]:
    found = {path for folder in pi.WRITABLE_FOLDERS for path in folder.rglob("*")}
    # A lock file has to stay: if it were removed, two processes could each lock one of that name.
    return found - set(Path("/run/lock").glob("sdpi*"))
