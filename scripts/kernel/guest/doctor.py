"""The doctor, on faulty wiring."""

from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import refuses
from scripts.kernel.guest.pi import CD, CLK, CS, DI, DO, WP


def run_checks(back_end: str) -> None:
    doctor = f"{pi.use_back_end(back_end)} doctor"
    pi.wire(wires=(DI, CLK, DO, CS), resistors=())
    refuses("finds DI and DO swapped", doctor, "DI and DO are swapped")
    pi.wire(grounded=(WP, CD, CLK))
    refuses("finds CLK shorted", doctor, "CLK, .* is stuck low")
    pi.cards("insert")
    pi.wire(grounded=(CD,), resistors=())
    refuses("finds DO and WP floating", doctor, "DO has no pull-up.*WP, .* is floating")
