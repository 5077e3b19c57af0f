"""Arrays of sectors: image files and raw devices, the cache, and the layers between them."""

from sdpi.block.cache import SectorCache
from sdpi.block.device import SECTOR, BlockDevice
from sdpi.block.image import open_image

__all__ = ["SECTOR", "BlockDevice", "SectorCache", "open_image"]
