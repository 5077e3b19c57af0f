"""Check a back end with no permission, a busy pin or an interrupt, and count its system calls."""

import re
import signal
from itertools import product
from pathlib import Path

import gpiod

from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import check, python, refuses, run, works
from scripts.kernel.guest.wires import check_lines_at_rest, start_long_read

_MEASURED_BYTES = 32
_MEASURED_HZ = (25_000_000, 400_000)
# Each access() marks the start of a part in strace's output.
_MEASURE = f"""
import os, random, sys
from sdpi.bus import open_socket
bus = open_socket(sys.argv[1], "hydra").bus()
data = random.Random(1).randbytes({_MEASURED_BYTES})
bus.write(data)  # spidev looks up its buffer's size at the first write
for hz in {_MEASURED_HZ}:
    bus.set_clock(hz)
    os.access(f"@read at {{hz}} Hz", 0)
    bus.read(len(data))
    os.access(f"@write at {{hz}} Hz", 0)
    bus.write(data)
    os.access("@", 0)
"""
_MOST_CALLS_A_BIT = {"read": 3.05, "write": 2.6}  # the targets in docs/performance.md


def run_checks(back_end: str) -> None:
    sdpi = pi.use_back_end(back_end)
    refuses("a user outside the group is told so", f"{sdpi} status", "usermod -aG gpio", groups=())
    with gpiod.request_lines("/dev/gpiochip0", {pi.CS: None}, consumer="blinker"):
        refuses("a busy pin's owner is named", f"{sdpi} ls", "GPIO 19 .*'blinker'")

    pi.wire(persist=True)  # so that it is sdpi that restores the lines, and not the kernel
    for stop in (signal.SIGINT, signal.SIGTERM):
        pi.cards("insert")
        reader = start_long_read(sdpi).end(stop)
        ended = reader.status == 130 and reader.says("Interrupted")
        check(f"{stop.name} ends a transfer", ended, reader)
        check_lines_at_rest(back_end, f"after {stop.name}")
    works("the card answers after an interrupted read", f"{sdpi} sector read 0 1 one.bin")
    _count_system_calls(back_end)


def _count_system_calls(back_end: str) -> None:
    command = run(f"strace -o calls {python(_MEASURE, pi.TARGETS[back_end])}")
    if not check("the bus can be used on its own", command.succeeded, command):
        return
    parts = re.split(r'access\("@(.*)".*\n', Path("calls").read_text())[1:]
    traces = dict(zip(parts[::2], parts[1::2], strict=True))
    for (kind, most), hz in product(_MOST_CALLS_A_BIT.items(), _MEASURED_HZ):
        name = f"{kind} at {hz} Hz"
        calls = traces[name].splitlines()
        if back_end == "spi":
            check(f"a {name} is one system call", len(calls) == 1, calls)
        else:
            rate = len(calls) / (8 * _MEASURED_BYTES)
            check(f"a {name} takes {rate:.2f} system calls a bit", 2 <= rate <= most, calls)
