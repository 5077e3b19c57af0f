"""The doctor's checks of the card-detect and write-protect switches."""

from sdpi.bus.board import Switch, describe_pin
from sdpi.bus.socket import PinSocket
from sdpi.doctor.finding import Finding, Verdict
from sdpi.doctor.line_levels import Line, sense, wire_name


def check_switch(socket: PinSocket, role: str, switch: Switch | None) -> Finding:
    """Check the "cd" or "wp" switch. A card is known to be in the socket."""
    if switch is None:
        return Finding(role, Verdict.OK, "not used")
    good, bad = ("card in", "no card") if role == "cd" else ("unlocked", "locked")
    where = wire_name(socket, role)
    line = sense(socket, switch.gpio)
    socket.gpio.park(switch.gpio)
    unwired, flipped = f"--pin {role}=none", f"--pin {role}={switch.flipped()}"
    if line in (Line.FLOATING, Line.NOISY):
        # An open switch with no pull-up of its own cannot be told from a missing wire.
        if switch.inverted:
            return Finding(
                role,
                Verdict.WARNING,
                f"{where} reads '{good}', but floats as it would if unwired.",
                f"If 'sdpi status' does not follow the switch, use {unwired}.",
            )
        tab = "Check that the card's tab is away from LOCK. " if role == "wp" else ""
        return Finding(
            role,
            Verdict.FAULT,
            f"{where} is floating, so it reads '{bad}': it looks unwired.",
            f"{tab}Wire it, or use {unwired}. If it is wired, use {flipped}.",
        )
    if (line is Line.HIGH) == switch.inverted:
        return Finding(role, Verdict.OK, f"{good}, on {describe_pin(switch.gpio)}")
    if role == "cd":
        detail = f"{where} reads 'no card' while a card answers: it is inverted."
        return Finding(role, Verdict.FAULT, detail, f"Use {flipped}.")
    return Finding(
        role,
        Verdict.WARNING,
        f"{where} reads 'locked', so nothing will be written.",
        "Slide the card's tab away from LOCK. "
        f"If it is there already, the switch is inverted: use {flipped}.",
    )
