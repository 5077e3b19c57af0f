"""Another name for `sdpi.doctor`, for programs written against version 0.1."""

from sdpi.doctor import Finding, Verdict, diagnose

__all__ = ["Finding", "Verdict", "diagnose"]
