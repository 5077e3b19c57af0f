"""Let other processes read a card that a logger holds. The logger still does all the driving.

It answers on a Unix socket in Linux's abstract namespace, which needs no file and ends with the
process. Each connection reads one snapshot of the card.
"""

import logging
import os
import socket
import stat
import struct
import threading
from contextlib import suppress
from enum import IntEnum

from sdpi.block.device import BlockDevice, Buffer, runs, sectors_for
from sdpi.block.snapshot import Snapshot, Snapshots
from sdpi.errors import DeviceError, NoCardError, SetupError, WriteProtectedError

_PROTOCOL = 1
_REQUEST = struct.Struct("<QB")  # the first sector, and how many
_REPLY = struct.Struct("<BI")  # a status, and the length of what follows
_GREETING = struct.Struct("<QQ")  # the device's size, and its partition's start or 0
_CREDENTIALS = struct.Struct("iII")  # process, user, group
_LONGEST_READ = 16  # sectors; the logger waits while they are read
_PATIENCE_SECONDS = 120

log = logging.getLogger(__name__)


class _Status(IntEnum):
    DATA = 0
    PARTLY_ERASED = 1
    NO_CARD = 2
    FAILED = 3
    REFUSED = 4


_ERRORS = {_Status.NO_CARD: NoCardError, _Status.FAILED: DeviceError, _Status.REFUSED: SetupError}


def name_of_file(path: str | os.PathLike[str]) -> str:
    """Name an image or a reader in a way that does not depend on the path to it."""
    info = os.stat(path)
    if stat.S_ISBLK(info.st_mode):
        return f"device-{info.st_rdev}"
    return f"file-{info.st_dev}-{info.st_ino}"


class Sharing:
    """Answers readers in the background, until it is closed."""

    def __init__(self, name: str, device: Snapshots) -> None:
        self._device = device
        self._closed = False
        self._readers: set[socket.socket] = set()
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            self._listener.bind(_address(name))
            self._listener.listen()
        except OSError:
            self._listener.close()
            raise
        self._accepting = threading.Thread(target=self._accept, name="sdpi sharing", daemon=True)
        self._accepting.start()

    def close(self) -> None:
        with self._device.lock:
            self._closed = True
            for end in (self._listener, *self._readers):
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)  # this wakes the thread that waits on it
        # The name is free only once that thread has woken, and the next logger may want it now.
        self._accepting.join()
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while not self._closed:
                with suppress(TimeoutError):  # from a program's socket.setdefaulttimeout()
                    reader, _ = self._listener.accept()
                    threading.Thread(target=self._serve, args=[reader], daemon=True).start()

    def _serve(self, reader: socket.socket) -> None:
        with reader, suppress(OSError):
            reader.settimeout(None)
            if _user_of(reader) not in (0, os.geteuid()):
                refusal = "The card is in use by another user's logger. Read it with sudo."
                _reply(reader, _Status.REFUSED, refusal.encode())
                return
            with self._device.lock:
                self._readers.add(reader)
            try:
                with self._device.take() as snapshot:
                    self._answer(reader, snapshot)
            finally:
                with self._device.lock:
                    self._readers.remove(reader)

    def _answer(self, reader: socket.socket, snapshot: Snapshot) -> None:
        device = self._device
        _reply(reader, _Status.DATA, _GREETING.pack(device.size, device.partition_start or 0))
        while True:
            lba, count = _REQUEST.unpack(_receive(reader, _REQUEST.size))
            with device.lock:
                if self._closed:
                    return
                try:
                    data, has_lost = snapshot.read(lba, count)
                    status = _Status.PARTLY_ERASED if has_lost else _Status.DATA
                except OSError as error:
                    status = _Status.NO_CARD if isinstance(error, NoCardError) else _Status.FAILED
                    data = str(error).encode(errors="replace")
            _reply(reader, status, data)


class SharedDevice(BlockDevice):
    """A card that another process holds, as it was when this was opened."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._warned = False
        self._size, self._start = _GREETING.unpack(self._ask(b""))
        self.sectors = sectors_for(self._size)

    @property
    def size(self) -> int:
        return int(self._size)

    @property
    def partition_start(self) -> int | None:
        return self._start or None

    def require_writable(self) -> None:
        raise WriteProtectedError("The card is in use by a logger, so it can only be read.")

    def close(self) -> None:
        self._connection.close()

    def _read(self, lba: int, count: int) -> bytes:
        return b"".join(self._ask(_REQUEST.pack(*run)) for run in runs(lba, count, _LONGEST_READ))

    def _write(self, lba: int, data: Buffer) -> None:
        self.require_writable()

    def _ask(self, request: bytes) -> bytes:
        try:
            if request:
                self._connection.sendall(request, socket.MSG_NOSIGNAL)
            status, length = _REPLY.unpack(_receive(self._connection, _REPLY.size))
            data = _receive(self._connection, length)
        except BaseException as error:
            self.close()  # or a late answer would be taken for the next one
            if not isinstance(error, OSError):
                raise
            raise DeviceError(
                "The logger that holds the card has stopped, or does not answer. Try again."
            ) from error
        if status in _ERRORS:
            raise _ERRORS[status](data.decode(errors="replace"))
        if status == _Status.PARTLY_ERASED and not self._warned:
            self._warned = True
            log.warning("The logger has just erased its oldest records, so those are left out.")
        return data


def open_shared(name: str) -> SharedDevice | None:
    """Connect to the logger that holds a card, or return None if no logger does."""
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(_PATIENCE_SECONDS)
    try:
        connection.connect(_address(name))
    except OSError:
        connection.close()
        return None
    try:
        return SharedDevice(connection)
    except BaseException:
        connection.close()
        raise


def _address(name: str) -> str:
    return f"\0sdpi-{_PROTOCOL}-{name}"


def _user_of(peer: socket.socket) -> int:
    credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(credentials)[1])


def _reply(reader: socket.socket, status: _Status, data: bytes) -> None:
    reader.sendall(_REPLY.pack(status, len(data)) + data, socket.MSG_NOSIGNAL)


def _receive(peer: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (piece := peer.recv(size - len(data))):
            raise ConnectionResetError
        data += piece
    return data
