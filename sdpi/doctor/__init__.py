"""Find out why a card does not work, from the machine through the wires to the card."""

from sdpi.doctor.diagnosis import diagnose
from sdpi.doctor.finding import Finding, Verdict

__all__ = ["Finding", "Verdict", "diagnose"]
