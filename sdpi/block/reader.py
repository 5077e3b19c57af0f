"""A card in a reader, or one of its partitions, as Linux shows it in /dev."""

import errno
import logging
import mmap
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sdpi.block import linux
from sdpi.block.device import SECTOR, Buffer, runs
from sdpi.block.file import FileDevice, lock_out_others, open_to_read
from sdpi.block.verify import is_blank
from sdpi.errors import CardChangedError, DeviceError, NoCardError, SetupError

_LOCK_WAIT_SECONDS = 5.0  # after each write, udev holds the lock while it looks at the device
_MEDIUM_POLL_SECONDS = 0.25  # each poll costs a USB command
_DISCARD_SECTORS = 1 << 18  # 128 MiB at a time, since Ctrl-C has to wait for a discard
_MBR_ENTRIES = slice(446, SECTOR)
_GPT_SIGNATURE = b"EFI PART"

log = logging.getLogger(__name__)


class RawDevice(FileDevice):
    """A block device, read and written directly.

    Linux's cache of a device can be older than the card, and reads more than was asked for.
    """

    def __init__(self, path: str, read_only: bool = False) -> None:
        super().__init__(path, read_only)
        self._unsynced = False
        self._table_before_writing: bytes | None = None
        with ExitStack() as held:
            try:
                # The lock comes first: whoever has it may also be why the device is busy.
                locked = open_to_read(path)
                held.callback(os.close, locked)
                lock_out_others(locked, path, shared=read_only, wait=_LOCK_WAIT_SECONDS)
                self._warn_of_mount = linux.is_claimed(locked)
                held.callback(super().close)
                # Linux refuses O_EXCL while the device or any of its partitions is mounted.
                self.open_file(os.O_RDWR | os.O_EXCL)
            except OSError as error:
                if error.errno == errno.ENOMEDIUM:
                    raise self._no_card() from None
                raise
            self._examine()
            self._held = held.pop_all()

    @property
    def partition_start(self) -> int | None:
        return self._partition_start

    def require_present(self) -> None:
        if time.monotonic() - self._polled_at > _MEDIUM_POLL_SECONDS:
            self._poll()
        if self._identify_medium() != self._medium:
            raise CardChangedError(
                f"The card in {self.path} was removed or changed. Put it back and start again."
            )

    def barrier(self) -> None:
        if self._unsynced:
            with self._on_the_same_card():
                self.sync()
            self._unsynced = False
            # Other programs read through Linux's cache, and must not find old sectors there.
            os.posix_fadvise(self.fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        if self.fd >= 0:
            with self._held:
                self.barrier()
                self._reread_partitions()

    def _examine(self) -> None:
        if not self.size:
            raise self._no_card()
        size = linux.sector_size(self.fd)
        if size == SECTOR:
            linux.bypass_cache(self.fd)
        elif size:
            raise SetupError(
                f"{self.path} has sectors of {size:,} bytes, and an SD card's have {SECTOR}. "
                "sdpi cannot use it. Check -d."
            )
        if linux.is_read_only(self.fd):
            self.refuse_writes("is read-only. Check the card's lock switch.")
        self._partition_start = linux.partition_start(self.fd)
        self._medium, self._polled_at = self._identify_medium(), time.monotonic()

    def _identify_medium(self) -> tuple[int | None, int]:
        # The size drops to 0 when the reader itself is unplugged.
        return linux.medium_number(self.fd), os.lseek(self.fd, 0, os.SEEK_END)

    def _poll(self) -> None:
        linux.look_for_new_medium(self.fd)
        self._polled_at = time.monotonic()

    @contextmanager
    def _on_the_same_card(self) -> Iterator[None]:
        self.require_present()
        try:
            yield
        except DeviceError:
            self._poll()  # a reader fails the first transfer after a swap, before Linux knows why
            self.require_present()
            raise
        self.require_present()

    def _read(self, lba: int, count: int) -> bytes:
        if self._warn_of_mount:
            self._warn_of_mount = False
            log.warning(
                "%s is mounted or in use, so its latest changes may not be on the card yet. "
                "Unmount it first to be sure of them.",
                self.path,
            )
        with self._on_the_same_card():
            return super()._read(lba, count)

    def read_bytes(self, size: int, offset: int) -> bytes:
        aligned = _page_aligned(size)
        return aligned[: os.preadv(self.fd, [aligned], offset)]

    def _write(self, lba: int, data: Buffer) -> None:
        aligned = _page_aligned(len(data))
        aligned.write(data)
        with self._changing():
            super()._write(lba, memoryview(aligned))

    def _erase(self, lba: int, count: int) -> None:
        for first, length in runs(lba, count, _DISCARD_SECTORS):
            with self._changing():
                discarded = linux.discard(self.fd, first, length)
            for run in runs(first, length):
                if not (discarded and is_blank(self._read(*run))):
                    self._zero(*run)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        if self._table_before_writing is None:
            self._table_before_writing = self._partition_table()
        with self._on_the_same_card():
            self._unsynced = True
            yield

    def _partition_table(self) -> bytes:
        """Read what changes when the table does: the MBR's entries, and a GPT's checksums."""
        try:
            head = self._read(0, min(2, self.sectors))
        except DeviceError:  # an unreadable table must not stop the write that replaces it
            return b""
        second = head[SECTOR:]
        return head[_MBR_ENTRIES] + (second if second.startswith(_GPT_SIGNATURE) else b"")

    def _reread_partitions(self) -> None:
        if self._table_before_writing is None or self._partition_start is not None:
            return
        try:
            linux.reread_partitions(self.fd)
        except OSError as error:
            if self._partition_table() not in (self._table_before_writing, b""):
                log.warning(
                    "Linux may still use the old partitions of %s (%s). "
                    "Take the card out and put it back before you mount it.",
                    self.path,
                    error.strerror,
                )

    def _no_card(self) -> NoCardError:
        return NoCardError(f"There is no card in {self.path}. Put one in, or check -d.")


def _page_aligned(size: int) -> mmap.mmap:
    return mmap.mmap(-1, size, mmap.MAP_PRIVATE)
