"""A simulated SD card for tests. It shares no code with the driver, so the two can disagree."""

from sdpi.sim.card import SimulatedCard
from sdpi.sim.clock import Clock, Timing
from sdpi.sim.faults import Fault, Quirk
from sdpi.sim.pins import CardPins

__all__ = ["CardPins", "Clock", "Fault", "Quirk", "SimulatedCard", "Timing"]
