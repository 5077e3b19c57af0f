"""A simulated Raspberry Pi, with stand-ins for RPi.GPIO, lgpio, gpiozero's pins and spidev."""

from sdpi.sim.hardware.header import HYDRA, SPI0, Wiring
from sdpi.sim.hardware.pi import SimulatedPi

__all__ = ["HYDRA", "SPI0", "SimulatedPi", "Wiring"]
