"""Each real back end, on a simulated Pi that is wired for it."""

from sdpi.sim import SimulatedCard
from sdpi.sim.hardware import HYDRA, SPI0, SimulatedPi
from tests.support.emulator import native_pi

LIBRARIES = ("gpio:rpigpio", "gpio:gpiozero", "spi:0.0")
BIT_BANGED = ("gpio:rpigpio", "gpio:gpiozero", "gpio:native")
TARGETS = (*LIBRARIES, "gpio:native")


def pi_for(target, card=None, lgpio=False, **faults):
    """Make the context in which `target` reaches `card`. `faults` are fields of Wiring."""
    wiring = (SPI0 if target.startswith("spi") else HYDRA)._replace(**faults)
    if target == "gpio:native":
        return native_pi(card or SimulatedCard(), wiring)
    return SimulatedPi(card or SimulatedCard(), wiring, lgpio=lgpio)


def reset_card(bus):
    """Send the power-up clocks and CMD0, and return the two bytes that follow."""
    bus.write(b"\xff" * 10)
    bus.select()
    bus.write(bytes.fromhex("ff 400000000095"))
    answer = bus.read(2)
    bus.deselect()
    return answer
