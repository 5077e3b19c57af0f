"""Drive an SD card from a Raspberry Pi's GPIO pins.

with sdpi.open("gpio") as disk:
    print(disk.volume().listdir("/"))
"""

from typing import TYPE_CHECKING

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
from sdpi.lazy import on_first_use

if TYPE_CHECKING:
    from sdpi.disk import Disk, open
    from sdpi.tasks.backup import backup, restore, verify
    from sdpi.tasks.bench import bench
    from sdpi.tasks.check import check, repair
    from sdpi.tasks.copy import IncompleteCopyError, get, put, remove
    from sdpi.tasks.images.batches import load_all, save_all
    from sdpi.tasks.images.image import MemoryImage
    from sdpi.tasks.images.loading import load
    from sdpi.tasks.images.reading import read_image
    from sdpi.tasks.images.saving import save
    from sdpi.tasks.images.writing import write_image
    from sdpi.tasks.log import LogExport, LogImport, export_log, import_log, plot_log
    from sdpi.tasks.menu import Menu
    from sdpi.tasks.mount import mount
    from sdpi.volume import Entry, Logger, Payload, Problem, Usage, Volume

__version__ = "0.1.0"
__all__ = [
    "CardChangedError",
    "DamagedVolumeError",
    "DeviceError",
    "Disk",
    "Entry",
    "IncompleteCopyError",
    "InputError",
    "LogExport",
    "LogImport",
    "Logger",
    "MemoryImage",
    "Menu",
    "NoCardError",
    "Payload",
    "Problem",
    "SdpiError",
    "SetupError",
    "UnknownFormatError",
    "Usage",
    "VerifyError",
    "Volume",
    "WriteProtectedError",
    "backup",
    "bench",
    "check",
    "export_log",
    "get",
    "import_log",
    "load",
    "load_all",
    "mount",
    "open",
    "plot_log",
    "put",
    "read_image",
    "remove",
    "repair",
    "restore",
    "save",
    "save_all",
    "verify",
    "write_image",
]

# Imported on first use, so that `sdpi status` does not pay for the formats.
_HOMES = {
    "Disk": "disk",
    "open": "disk",
    "Entry": "volume",
    "Logger": "volume",
    "Payload": "volume",
    "Problem": "volume",
    "Usage": "volume",
    "Volume": "volume",
    "backup": "tasks.backup",
    "restore": "tasks.backup",
    "verify": "tasks.backup",
    "put": "tasks.copy",
    "get": "tasks.copy",
    "remove": "tasks.copy",
    "IncompleteCopyError": "tasks.copy",
    "bench": "tasks.bench",
    "check": "tasks.check",
    "repair": "tasks.check",
    "Menu": "tasks.menu",
    "LogExport": "tasks.log",
    "LogImport": "tasks.log",
    "export_log": "tasks.log",
    "import_log": "tasks.log",
    "plot_log": "tasks.log",
    "mount": "tasks.mount",
    "MemoryImage": "tasks.images.image",
    "read_image": "tasks.images.reading",
    "write_image": "tasks.images.writing",
    "save": "tasks.images.saving",
    "load": "tasks.images.loading",
    "save_all": "tasks.images.batches",
    "load_all": "tasks.images.batches",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:
    __getattr__ = on_first_use(__name__, _HOMES)
