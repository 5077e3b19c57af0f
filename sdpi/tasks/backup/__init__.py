"""Whole-card images: back up, restore and verify."""

from sdpi.tasks.backup.restoring import Restore, open_backup, sectors_to_verify, verify
from sdpi.tasks.backup.saving import Backup

__all__ = ["Backup", "Restore", "open_backup", "sectors_to_verify", "verify"]
