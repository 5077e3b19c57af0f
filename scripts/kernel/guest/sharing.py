"""Two programs at one socket, where the kernel gives each line to only one of them."""

import signal

import gpiod

from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import Command, check, python, refuses, works
from scripts.kernel.guest.wires import start_long_read

_OPEN_TWICE_AND_LINGER = """
import sys, time
from sdpi.bus import open_socket
for _ in range(2):
    socket = open_socket(sys.argv[1], "hydra")
    socket.switches()
    socket.bus()
    socket.close()
print("closed")
time.sleep(999)
"""


def run_checks(back_end: str) -> None:
    sdpi = pi.use_back_end(back_end)
    kernels_own = _claimed_lines()
    watcher = Command(f"{sdpi} status --watch")
    watcher.comes_to_say("present")
    works("a read beside status --watch", f"{sdpi} sector read 0 1 one.bin")
    pi.wire(grounded=())
    check("status --watch then sees the card go", watcher.comes_to_say("none", 30), watcher)
    pi.wire()
    check("Ctrl-C ends status --watch quietly", watcher.end(signal.SIGINT).succeeded, watcher)

    reader = start_long_read(sdpi)
    works("status beside a transfer", f"{sdpi} status", "present")
    refuses("a second transfer is told of the first", f"{sdpi} ls", "another sdpi")
    check("the first transfer carries on", reader.status is None, reader)
    reader.end(signal.SIGINT)

    program = Command(python(_OPEN_TWICE_AND_LINGER, pi.TARGETS[back_end]))
    check("a program can open the socket twice", program.comes_to_say("closed"), program)
    kept = _claimed_lines() - kernels_own
    check("close() frees every line", not kept, kept)
    program.end(signal.SIGKILL)

    if back_end == "spi":
        refuses("the pins of spi-gpio are refused", "sdpi -d gpio ls", "GPIO 17 .* in use")


def _claimed_lines() -> set[int]:
    with gpiod.Chip("/dev/gpiochip0") as chip:
        return {line for line in range(28) if chip.get_line_info(line).used}
