"""Whole-card images: back up, restore and verify."""

from sdpi.tasks.backup.comparing import Comparison, verify
from sdpi.tasks.backup.restoring import Restored, restore
from sdpi.tasks.backup.saving import BackedUp, backup

__all__ = ["BackedUp", "Comparison", "Restored", "backup", "restore", "verify"]
