"""Bit-bang a Z80 program onto the simulated card, through the real RPi.GPIO back end."""

import os
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from sdpi.cli import main
from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import HYDRA, SimulatedPi

PROGRAM = Path(__file__).resolve().parents[1] / "docs" / "examples" / "monitor.hex"
COMMANDS = [
    "status",
    "format memsds --yes",
    'save monitor.hex "Monitor v2"',
    "ls",
    'load "Monitor v2" back.hex',
]


def demo() -> int:
    card = SimulatedCard()
    print("A simulated Pi, with a simulated SDHC card on the HYDRA pins.")
    with tempfile.TemporaryDirectory() as folder, chdir(folder), SimulatedPi(card, HYDRA) as pi:
        # The user's own settings describe another socket.
        os.environ["XDG_CONFIG_HOME"] = folder
        shutil.copy(PROGRAM, ".")
        for command in COMMANDS:
            print(f"\n$ sdpi {command}", flush=True)
            main(["-d", "gpio:rpigpio", *shlex.split(command)], standalone_mode=False)
        same = Path("back.hex").read_text() == PROGRAM.read_text()
    print(f"\nback.hex {'matches' if same else 'DIFFERS FROM'} monitor.hex.")
    print(f"{pi.header.clocks:,} clock pulses, {len(card.violations)} protocol violations.")
    return 0 if same and not card.violations else 1


if __name__ == "__main__":
    sys.exit(demo())
