"""Register accesses for each bit, counted while the cross-compiled C runs in an emulator."""

import random
from collections.abc import Iterator
from contextlib import closing

from scripts.benchmarks.figure import Figure
from sdpi.block.device import SECTOR
from sdpi.bus import open_socket
from sdpi.card import SDCard
from sdpi.sim import SimulatedCard
from tests.support.emulator import native_pi

# The count for each bit does not depend on the length, and the emulator is slow.
SECTORS = 32


def run() -> Iterator[Figure]:
    data = random.Random(0).randbytes(SECTORS * SECTOR)
    with native_pi(SimulatedCard()) as pi, closing(open_socket("gpio:native")) as socket:
        card = SDCard(socket)
        jobs = {"write": lambda: card.write(0, data), "read": lambda: card.read(0, SECTORS)}
        for name, job in jobs.items():
            pi.registers.accesses = pi.header.clocks = 0
            result = job()
            if result not in (None, data) or pi.card.violations:
                raise RuntimeError(f"The native {name} went wrong: {pi.card.violations}")
            accesses, clocks = pi.registers.accesses, pi.header.clocks
            yield Figure(
                f"Native register accesses a clocked bit, {name}",
                accesses / clocks,
                "",
                at_most=3,
                beside=f"emulated; {accesses / (8 * len(data)):.2f} a bit of payload",
            )
