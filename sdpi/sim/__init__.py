"""A simulated SD card for tests. It shares no code with the driver, so the two can disagree."""

from sdpi.sim.card import SimulatedCard
from sdpi.sim.clock import Clock, Timing
from sdpi.sim.faults import Fault
from sdpi.sim.pins import CardPins
from sdpi.sim.quirks import Habit, Quirk

__all__ = ["CardPins", "Clock", "Fault", "Habit", "Quirk", "SimulatedCard", "Timing"]
