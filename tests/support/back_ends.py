"""Each real back end, on a simulated Pi that is wired for it."""

from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import HYDRA, SPI0, SimulatedPi
from tests.support.emulator import native_pi

LIBRARIES = ("gpio:rpigpio", "gpio:gpiozero", "spi:0.0")
BIT_BANGED = ("gpio:rpigpio", "gpio:gpiozero", "gpio:native")
TARGETS = (*LIBRARIES, "gpio:native")


def pi_for(target, card=None, **faults):
    """Make the context in which `target` reaches `card`. `faults` are fields of Wiring."""
    wiring = (SPI0 if target.startswith("spi") else HYDRA)._replace(**faults)
    make = native_pi if target == "gpio:native" else SimulatedPi
    return make(card or SimulatedCard(), wiring)


def reset_card(bus):
    """Send the power-up clocks and CMD0, and return the two bytes that follow."""
    bus.write(b"\xff" * 10)
    bus.select()
    bus.write(bytes.fromhex("ff 400000000095"))
    answer = bus.read(2)
    bus.deselect()
    return answer
