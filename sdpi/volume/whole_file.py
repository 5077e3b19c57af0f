"""A ready-made FileBody, for a format whose files are small enough to store anew each time."""

from datetime import datetime

from sdpi.block.device import Buffer
from sdpi.volume import paths
from sdpi.volume.driver import Driver, FileBody
from sdpi.volume.source import Source
from sdpi.volume.values import Details, Entry


class WholeFile(FileBody):
    """A file held in memory. Each commit replaces it on the card."""

    def __init__(self, driver: Driver, entry: Entry, data: bytes) -> None:
        self._driver, self._entry = driver, entry
        self._data = bytearray(data)
        self.size = len(data)

    def read(self, offset: int, count: int) -> bytes:
        return bytes(self._data[offset : offset + count])

    def write(self, offset: int, data: Buffer) -> None:
        self._data[offset : offset + len(data)] = data
        self.size = len(self._data)

    def resize(self, size: int) -> None:
        self._data = self._data[:size].ljust(size, b"\0")
        self.size = size

    def commit(self) -> None:
        driver, entry = self._driver, self._entry
        details = Details(datetime.now().astimezone(), entry.load, entry.exec)
        driver.store(paths.place(driver, entry.locator), Source.of(self._data), details)
