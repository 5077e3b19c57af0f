"""The SD and MMC protocol in SPI mode, presented as a block device."""

from sdpi.card.protocol import Command, Response
from sdpi.card.sdcard import SDCard
from sdpi.card.state import PasswordError

__all__ = ["Command", "PasswordError", "Response", "SDCard"]
