"""Steps that the groups which use the GPIO libraries share."""

from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import Command, check, wait_for
from scripts.kernel.guest.pi import CD, CLK, CS, DI, DO, WP

_CLOCKS_OF_START_UP = 4000


def start_long_read(sdpi: str) -> Command:
    """Start a read that will not finish, and wait until it is inside its first block."""
    inside = pi.clocks() + _CLOCKS_OF_START_UP
    reader = Command(f"{sdpi} sector read 0 9999 big.bin")
    wait_for(lambda: pi.clocks() > inside or reader.status is not None)
    return reader


def check_lines_at_rest(back_end: str, when: str) -> None:
    states = pi.line_states(CS, WP, CD)
    pulled_up = set(states.values()) == {"in pull-up"}
    check(f"{when}, CS and the switches are inputs with pull-ups", pulled_up, states)
    if back_end != "spi":  # there the kernel keeps the other three
        states = pi.line_states(DO, CLK, DI)
        plain = set(states.values()) == {"in pull-off"}
        check(f"{when}, DO, CLK and DI are plain inputs", plain, states)
