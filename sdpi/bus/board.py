"""Which GPIO carries which signal: the built-in boards, board files and `--pin` settings."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from sdpi.errors import InputError

SPI_ROLES = ("do", "clk", "di", "cs")
SWITCH_ROLES = ("wp", "cd")
ROLES = SPI_ROLES + SWITCH_ROLES

#: Where each GPIO, by its BCM number, is on the 40-pin header.
HEADER_PIN = (
    27, 28, 3, 5, 7, 29, 31, 26, 24, 21, 19, 23, 32, 33,
    8, 10, 36, 11, 12, 35, 38, 40, 15, 16, 18, 22, 37, 13,
)  # fmt: skip

BoardName = str | os.PathLike[str]
PinSettings = Mapping[str, int | str | None]

_SETTING = r"(?P<sign>[!~])?(?:gpio|bcm)? ?(?P<gpio>[0-9]{1,9})(?P<suffix>:inverted)?"


class Switch(NamedTuple):
    """A socket switch. Unless inverted, WP is high when locked and CD is low with a card in."""

    gpio: int
    inverted: bool = False

    def flipped(self) -> "Switch":
        """Give the setting for the same wire read the other way round."""
        return Switch(self.gpio, not self.inverted)

    def __str__(self) -> str:
        return f"{self.gpio}:inverted" if self.inverted else str(self.gpio)


class Board(NamedTuple):
    """A pin map, in BCM numbers. DO and DI are named as the card sees them."""

    do: int
    clk: int
    di: int
    cs: int
    wp: Switch | None = None
    cd: Switch | None = None

    def gpios(self) -> dict[str, int]:
        """Map each role that is wired to its GPIO."""
        return {
            role: pin.gpio if isinstance(pin, Switch) else pin
            for role, pin in self._asdict().items()
            if pin is not None
        }

    def __str__(self) -> str:
        return " ".join(f"{role}={pin}".lower() for role, pin in self._asdict().items())


BOARDS = {
    "hydra": Board(do=16, clk=17, di=18, cs=19, wp=Switch(22), cd=Switch(23)),
    "spi0": Board(do=9, clk=11, di=10, cs=25, wp=Switch(22), cd=Switch(23)),
}


def describe_pin(gpio: int) -> str:
    """Name a pin both ways, since settings use one number and wires the other."""
    return f"GPIO {gpio} (header pin {HEADER_PIN[gpio]})"


def load_board(name: BoardName, pins: PinSettings | None = None) -> Board:
    """Find a built-in board or read a board file, then apply `pins` over it."""
    known = BOARDS.get(name.lower()) if isinstance(name, str) else None
    settings = known._asdict() if known else _read_board_file(os.fspath(name))
    settings |= _parse_settings(pins or {})
    if missing := [role for role in SPI_ROLES if role not in settings]:
        raise InputError(f"{name} gives no GPIO for {missing[0]}. Add a line: {missing[0]} = GPIO")
    board = Board(**settings)
    roles: dict[int, str] = {}
    for role, gpio in board.gpios().items():
        if (other := roles.setdefault(gpio, role)) != role:
            raise InputError(
                f"GPIO {gpio} cannot be both {other} and {role}. "
                f"Move one of them with --pin {other}=GPIO or --pin {role}=GPIO."
            )
    return board


def _read_board_file(path: str) -> dict[str, Any]:
    from sdpi.textfile import read_toml

    if not os.path.isfile(path):
        raise InputError(f"There is no board {path!r}. Use {', '.join(BOARDS)} or a TOML file.")
    table = read_toml(path)
    # The configuration file keeps the same lines under [pins], and people copy them across.
    if isinstance(table.get("pins"), dict):
        table |= table.pop("pins")
    try:
        return _parse_settings(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse_settings(settings: Mapping[str, object]) -> dict[str, Any]:
    parsed = {}
    for key, value in settings.items():
        role = key.strip().lower()
        if role not in ROLES:
            raise InputError(f"There is no pin role {key!r}. The roles are {', '.join(ROLES)}.")
        parsed[role] = _parse_pin(role, str(value).strip().lower())
    return parsed


def _parse_pin(role: str, text: str) -> int | Switch | None:
    is_switch = role in SWITCH_ROLES
    if is_switch and text == "none":
        return None
    match = re.fullmatch(_SETTING, text)
    inverted = bool(match and (match["sign"] or match["suffix"]))
    if not match or int(match["gpio"]) >= len(HEADER_PIN) or (inverted and not is_switch):
        extra = ", a number with :inverted after it, or none" if is_switch else ""
        raise InputError(
            f"{text!r} is not a valid setting for {role}. Give a GPIO number from 0 to "
            f"{len(HEADER_PIN) - 1} (the BCM number, not the header pin's){extra}."
        )
    gpio = int(match["gpio"])
    return Switch(gpio, inverted) if is_switch else gpio
