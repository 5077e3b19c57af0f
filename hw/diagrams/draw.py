#!/usr/bin/env python3
"""Draw each board in hw/boards as an SVG beside this file. Run it after changing a board."""

import tomllib
from pathlib import Path

HERE = Path(__file__).resolve().parent
BOARDS = HERE.parent / "boards"

# From pin 1: a GPIO's number, or a supply.
HEADER = """
    3V3 5V  2 5V  3 GND  4 14  GND 15  17 18  27 GND  22 23  3V3 24  10 GND
    9 25  11 8  GND 7  0 1  5 GND  6 12  13 GND  19 16  26 20  GND 21
""".split()  # noqa: SIM905
POWER_PIN = 17
GROUND_PINS = {"hydra": 39, "spi0": 25}

# Colour, name, and the contact with what breakouts tend to print beside it.
SIGNALS = {
    "vcc": ("#c62828", "3.3 V", "SD 4 · VCC, 3V"),
    "gnd": ("#212121", "GND", "SD 3 and 6 · VSS"),
    "do": ("#2e7d32", "DO", "SD 7 · MISO, SO, DAT0"),
    "clk": ("#b26a00", "CLK", "SD 5 · SCK"),
    "di": ("#1565c0", "DI", "SD 2 · MOSI, SI, CMD"),
    "cs": ("#7b1fa2", "CS", "SD 1 · SS, DAT3"),
    "wp": ("#6d4c41", "WP", "switch · high if locked"),
    "cd": ("#00838f", "CD", "switch · low with a card"),
    "dat1": ("#757575", "DAT1", "SD 8 · no wire to the Pi"),
    "dat2": ("#757575", "DAT2", "SD 9 · no wire to the Pi"),
}
UNWIRED = ("dat1", "dat2")
PULLED_UP = ("do", "di", "cs", *UNWIRED)

WIDTH, HEIGHT = 960, 760
TOP, PITCH, PIN_RADIUS = 96, 30, 10
ODD_X, EVEN_X = 130, 164
NAME_X, BEND_X, PARTS_X, SOCKET_X, SOCKET_WIDTH = 262, 350, 490, 710, 230
SOCKET_TOP, SOCKET_PITCH, PART_RISE = 156, 58, 26
GREY = "#757575"
PARTS_NOTE = (
    "Fit the five resistors and the capacitor close to the socket, unless the breakout has them."
)


def draw(name: str) -> str:
    """Return the picture of one board."""
    board = tomllib.loads((BOARDS / f"{name}.toml").read_text())
    pins = {"vcc": POWER_PIN, "gnd": GROUND_PINS[name]}
    pins |= {role: HEADER.index(str(gpio)) + 1 for role, gpio in board.items()}
    colours = {pin: SIGNALS[role][0] for role, pin in pins.items()}
    # Listing the socket's contacts in the wires' order keeps the wires from crossing.
    roles = [*sorted(pins, key=lambda role: _lane(pins[role])), *UNWIRED]
    heights = {role: SOCKET_TOP + SOCKET_PITCH * n for n, role in enumerate(roles)}
    shapes = [
        f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>',
        _text(24, 34, f"--board {name}", size=20, weight="bold"),
        _text(24, 58, "The Pi's header from above. Pin 1 is at the SD slot's end.", fill=GREY),
        _box(ODD_X - 18, TOP - 18, EVEN_X - ODD_X + 36, PITCH * 19 + 36),
        _box(SOCKET_X, SOCKET_TOP - 64, SOCKET_WIDTH, SOCKET_PITCH * len(roles) + 44),
        _text(SOCKET_X + 18, SOCKET_TOP - 38, "SD breakout, 3.3 V only", size=15, weight="bold"),
        *(_wire(role, pin, heights[role]) for role, pin in pins.items()),
        *(_stub(role, heights[role]) for role in UNWIRED),
        *(_pull_up(role, heights[role]) for role in PULLED_UP),
        _capacitor(heights["vcc"]),
        _text(24, HEIGHT - 24, PARTS_NOTE, size=13),
        *(_pin(pin, colours.get(pin)) for pin in range(1, len(HEADER) + 1)),
    ]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" '
        f'viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif">\n'
        + "\n".join(shapes)
        + "\n</svg>\n"
    )


def _centre(pin: int) -> tuple[int, int]:
    return ODD_X if pin % 2 else EVEN_X, TOP + PITCH * ((pin - 1) // 2)


def _lane(pin: int) -> int:
    """Give the height at which a wire leaves. An odd pin's passes between two even pins."""
    return _centre(pin)[1] + pin % 2 * PITCH // 2


def _wire(role: str, pin: int, socket_y: int) -> str:
    colour = SIGNALS[role][0]
    (x, y), lane = _centre(pin), _lane(pin)
    middle = (BEND_X + PARTS_X) // 2
    label = HEADER[pin - 1]
    label = f"pin {pin}, GPIO {label}" if label.isdigit() else f"pin {pin}"
    return (
        f'<g id="{role}"><path d="M{x} {y}L{x + lane - y} {lane}H{BEND_X}'
        f'C{middle} {lane} {middle} {socket_y} {PARTS_X} {socket_y}H{SOCKET_X}" '
        f'fill="none" stroke="{colour}" stroke-width="3"/>'
        f'<rect x="{NAME_X - 48}" y="{lane - 7}" width="120" height="14" rx="7" fill="{colour}"/>'
        + _text(NAME_X + 12, lane + 4, label, size=11, fill="white", anchor="middle")
        + _contact(role, socket_y)
        + "</g>"
    )


def _stub(role: str, y: int) -> str:
    """Draw a contact that goes only to its pull-up."""
    line = _line(f"M{PARTS_X + 16} {y}H{SOCKET_X}", GREY, width=3)
    return f'<g id="{role}">{line}{_contact(role, y)}</g>'


def _contact(role: str, y: int) -> str:
    colour, name, contact = SIGNALS[role]
    return (
        f'<circle cx="{SOCKET_X}" cy="{y}" r="6" fill="{colour}"/>'
        + _text(SOCKET_X + 18, y, name, size=15, weight="bold", fill=colour)
        + _text(SOCKET_X + 18, y + 17, contact, fill=GREY)
    )


def _pull_up(role: str, wire_y: int) -> str:
    x, y = PARTS_X + 40, wire_y - PART_RISE
    body = f'<rect x="{x}" y="{y - 9}" width="56" height="18" fill="white" stroke="black"/>'
    body += _text(x + 28, y + 4, "10 kΩ", anchor="middle")
    return _part(f"pull-up-{role}", role, wire_y, body, supply="vcc")


def _capacitor(wire_y: int) -> str:
    x, y = PARTS_X + 40, wire_y - PART_RISE
    body = f'<rect x="{x}" y="{y - 3}" width="7" height="6" fill="white"/>'
    body += _line(f"M{x} {y - 11}v22m7 0v-22", "black", width=2.5)
    body += _text(x + 14, y - 5, "100 nF")
    return _part("capacitor", "vcc", wire_y, body, supply="gnd")


def _part(name: str, role: str, wire_y: int, body: str, supply: str) -> str:
    """Draw a branch from a wire, through `body`, to a label that names a supply."""
    x, y, end = PARTS_X + 16, wire_y - PART_RISE, PARTS_X + 126
    colour, label, _ = SIGNALS[supply]
    return (
        f'<g id="{name}">'
        + _line(f"M{x} {wire_y}V{y}H{end}", "black", width=1.5)
        + f'<circle cx="{x}" cy="{wire_y}" r="4.5" fill="{SIGNALS[role][0]}"/>'
        + body
        + f'<rect x="{end}" y="{y - 9}" width="66" height="18" rx="9" fill="{colour}"/>'
        + _text(end + 33, y + 4, f"to {label}", size=11, fill="white", anchor="middle")
        + "</g>"
    )


def _line(path: str, colour: str, width: float) -> str:
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"/>'


def _pin(pin: int, colour: str | None) -> str:
    x, y = _centre(pin)
    shape = (
        f'<rect id="pin{pin}" x="{x - PIN_RADIUS}" y="{y - PIN_RADIUS}" width="{2 * PIN_RADIUS}" '
        f'height="{2 * PIN_RADIUS}" rx="{0 if pin == 1 else PIN_RADIUS}" '
        f'fill="{colour or "white"}" stroke="{colour or GREY}"/>'
    ) + _text(x, y + 4, str(pin), size=10, fill="white" if colour else GREY, anchor="middle")
    if HEADER[pin - 1] == "5V":
        shape += _text(EVEN_X + 28, y + 4, "5 V: never to the card", fill=SIGNALS["vcc"][0])
    return shape


def _box(x: int, y: int, width: int, height: int) -> str:
    return (
        f'<rect x="{x}" y="{y}" width="{width}" height="{height}" rx="8" '
        f'fill="#f5f5f5" stroke="{GREY}"/>'
    )


def _text(
    x: int,
    y: int,
    words: str,
    *,
    size: int = 12,
    weight: str = "normal",
    fill: str = "black",
    anchor: str = "start",
) -> str:
    return (
        f'<text x="{x}" y="{y}" font-size="{size}" font-weight="{weight}" fill="{fill}" '
        f'text-anchor="{anchor}">{words}</text>'
    )


if __name__ == "__main__":
    for path in sorted(BOARDS.glob("*.toml")):
        (HERE / f"{path.stem}.svg").write_text(draw(path.stem), encoding="utf-8")
