"""Run programs on the real lgpio, rpi-lgpio and gpiozero, over the stand-in in gpiochip.c.

lgpio and rpi-lgpio are installed in a folder of their own (see scripts/environment.sh), because
other tests need a machine with no `RPi` package.
"""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

from tests.support.needs import ROOT, missing, run_tool

LIBRARIES = Path(sys.prefix, "gpio-libraries")
PI_4_REVISION = "00c03111"


def build_kernel(folder):
    """Compile the stand-in into `folder`, and return its path."""
    if not (LIBRARIES / "lgpio.py").exists():
        missing("lgpio and rpi-lgpio are not installed")
    library = folder / "gpiochip.so"
    source = ROOT / "tests/support/gpiochip.c"
    run_tool("gcc", "-O1", "-Wall", "-Werror", "-shared", "-fPIC", source, "-o", library)
    return library


class RealLibraryPi:
    """A Pi whose system files are in `root`. Its programs share the claims on its pins.

    Each program has wires of its own, and can use the names in tests/support/gpiochip.py.
    """

    def __init__(self, kernel, root):
        self.root = root
        for folder in ("dev", "lines", "run/lock", "proc/device-tree/system", "tmp"):
            (root / folder).mkdir(parents=True)
        (root / "run/lock").chmod(0o1777)
        (root / "dev/gpiochip0").touch()
        tree = root / "proc/device-tree"
        (tree / "model").write_text("Raspberry Pi 4 Model B Rev 1.1\0")
        (tree / "compatible").write_text("raspberrypi,4-model-b\0brcm,bcm2711\0")
        (tree / "system/linux,revision").write_bytes(bytes.fromhex(PI_4_REVISION))
        self.environment = os.environ | {
            "LD_PRELOAD": str(kernel),
            "PYTHONPATH": f"{ROOT}:{LIBRARIES}",
            "RPI_LGPIO_CHIP": "0",
            "SDPI_SYSROOT": str(root),
            "TMPDIR": str(root / "tmp"),
        }

    def start(self, program, cwd=None, **variables):
        program = "from tests.support.gpiochip import *\n" + textwrap.dedent(program)
        return subprocess.Popen(
            [sys.executable, "-u", "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd=cwd or self.root / "tmp",
            env=self.environment | variables,
        )

    def run(self, program, cwd=None, **variables):
        """Return the output of a program that must succeed."""
        with self.start(program, cwd, **variables) as process:
            output, _ = process.communicate()
        assert process.returncode == 0, output
        return output
