"""Drive an SD card from a Raspberry Pi's GPIO pins.

with sdpi.open("gpio") as disk:
    print(disk.volume().listdir("/"))
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sdpi.errors import (
    CardChangedError,
    DamagedVolumeError,
    DeviceError,
    InputError,
    NoCardError,
    SdpiError,
    SetupError,
    UnknownFormatError,
    VerifyError,
    WriteProtectedError,
)

if TYPE_CHECKING:
    from sdpi.disk import Disk, open
    from sdpi.volume import Entry, Volume

__version__ = "0.1.0"
__all__ = [
    "CardChangedError",
    "DamagedVolumeError",
    "DeviceError",
    "Disk",
    "Entry",
    "InputError",
    "NoCardError",
    "SdpiError",
    "SetupError",
    "UnknownFormatError",
    "VerifyError",
    "Volume",
    "WriteProtectedError",
    "open",
]

# Imported on first use, so that `sdpi status` does not pay for the formats.
_HOMES = {"Disk": "disk", "open": "disk", "Entry": "volume", "Volume": "volume"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdpi' has no attribute {name!r}")
    return getattr(import_module(f"sdpi.{_HOMES[name]}"), name)
