"""Find the image inside a download: compressed, in an archive, or both."""

import bz2
import gzip
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from sdpi.block.device import SECTOR
from sdpi.errors import InputError, SdpiError, missing_package
from sdpi.volume.source import CHUNK

_MOST_LAYERS = 4  # an archive can be made to hold itself
_SMALLEST_CARD = 1 << 20
_ZSTD_WINDOW_BITS = 30  # beyond the default, for `zstd --long`
_NAMES_SHOWN = 4

_PACKED = r"\.(t?gz|t?bz2?|t?xz|t?zst|zstd|lzma|lz4?|lzo|br|z|zip|tar|7z|rar)"
_PACKED_NAME = re.compile(_PACKED + "$", re.IGNORECASE)
# A part of a split archive, one that unpacks itself, or a macOS disk.
_OTHER_WRAPPING = re.compile(rf"({_PACKED}\.[0-9]+|\.(z[0-9]{{2}}|exe|dmg))$", re.IGNORECASE)
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)|version https://git-lfs", re.IGNORECASE)
_IMAGE_NAME = re.compile(rf"\.(img|ima|iso|raw|dd|dsk|hdd|wic|sdcard|\w*-?sdimg)({_PACKED})?$")
_HIDDEN_NAME = re.compile(r"(^|/)(\.|__macosx/)")
_NOTE_NAME = re.compile(
    r"(^|/)(readme|licen[cs]e)[^/]*$|sums?$|\.(txt|md|pdf|html?|json|sha\d*|md5|asc|sig|exe|dll)$"
)
_UNREADABLE = {
    b"7z\xbc\xaf\x27\x1c": "a 7z archive",
    b"Rar!\x1a\x07": "a RAR archive",
    b"\x04\x22\x4d\x18": "an lz4 archive",
    b"\x02\x21\x4c\x18": "an lz4 archive",
    b"LZIP\x01": "an lzip archive",
    b"\x89LZO\0": "an lzop archive",
    b"\x1f\x9d\x90": "a compress (.Z) archive",
    b"MSCF\0\0\0\0": "a cabinet archive",
    b"!<arch>\n": "an ar archive",
    b"07070": "a cpio archive",
    b"\xc7\x71": "a cpio archive",
    b"PK\x07\x08": "part of a split zip archive",
    b"QFI\xfb": "a QEMU disk",
    b"KDMV": "a VMware disk",
    b"conectix": "a VHD disk",
    b"vhdxfile": "a VHDX disk",
    b"<<< ": "a VirtualBox disk",
    b"\x3a\xff\x26\xed": "an Android sparse image",
    b"partclone-image": "a Partclone image",
}


class _Member(NamedTuple):
    name: str
    size: int
    handle: Any  # what the archive's library opens it by


class Download:
    """The image inside a file, which may be compressed or archived several times over.

    Each layer is read to its end, so that its checksum is checked.
    """

    def __init__(self, file: IO[bytes], path: str, held: ExitStack) -> None:
        self._path, self._held = path, held
        self._layers = [file]
        self._kind = ""
        self._faults: tuple[type[Exception], ...] = (
            *(EOFError, OSError, ValueError, zlib.error, lzma.LZMAError),
            *(tarfile.TarError, zipfile.BadZipFile),
        )
        #: Whether names alone suggest that the contents are something other than an image.
        self.doubtful = False
        self._name = path
        try:
            while inner := self._unwrap(self._layers[-1]):
                self._layers.append(held.enter_context(inner))
                if len(self._layers) > _MOST_LAYERS + 1:
                    raise InputError(f"{path} has too many archives inside each other. Unpack it.")
        except self._faults as error:
            raise self._damaged(error) from None
        self.doubtful |= bool(_PACKED_NAME.search(self._name) or _OTHER_WRAPPING.search(self._name))

    @property
    def is_packed(self) -> bool:
        return len(self._layers) > 1

    def chunks(self) -> Iterator[bytes]:
        """Yield the image's bytes."""
        try:
            while chunk := self._layers[-1].read(CHUNK):
                yield chunk
            for outer, layer in reversed(list(pairwise(self._layers))):
                while layer.read(CHUNK):  # a checksum stands at its end
                    pass
                # These two stop in silence at a later stream whose start they cannot read.
                if isinstance(layer, lzma.LZMAFile | bz2.BZ2File) and any(outer.read(CHUNK)):
                    raise ValueError("a part of it cannot be read")
        except self._faults as error:
            raise self._damaged(error) from None

    def _unwrap(self, stream: IO[bytes]) -> IO[bytes] | None:
        head = stream.read(SECTOR)
        stream.seek(0)
        openers: list[tuple[str, object, Callable[[IO[bytes]], Any]]] = [
            ("tar", _is_tar(head), self._open_tar),
            ("zip", head.startswith((b"PK\x03\x04", b"PK\x05\x06")), self._open_zip),
            ("gzip", head.startswith(b"\x1f\x8b\x08"), gzip.open),
            ("xz", head.startswith((b"\xfd7zXZ\0", b"\x5d\0\0")), lzma.open),
            ("bzip2", re.match(rb"BZh[1-9]1AY&SY", head), bz2.open),
            ("zstd", re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", head), self._open_zstd),
        ]
        for kind, matches, opener in openers:
            if matches:
                self._kind, self._name = kind, _PACKED_NAME.sub("", self._name)
                inner: IO[bytes] = opener(stream)
                return inner
        if _WEB_PAGE.match(head):
            raise InputError(
                f"There is no card's image in {self._path}, only a web page. Download it again."
            )
        for magic, kind in _UNREADABLE.items():
            if head.startswith(magic):
                verb = "holds" if self.is_packed else "is"
                raise InputError(f"{self._path} {verb} {kind}. Unpack the raw image from it first.")
        return None

    def _open_tar(self, stream: IO[bytes]) -> IO[bytes] | None:
        archive = self._held.enter_context(tarfile.TarFile(fileobj=stream))
        members = [_Member(item.name, item.size, item) for item in archive if item.isfile()]
        return archive.extractfile(self._choose(members).handle)

    def _open_zip(self, stream: IO[bytes]) -> IO[bytes]:
        archive = self._held.enter_context(zipfile.ZipFile(stream))
        items = (item for item in archive.infolist() if not item.is_dir())
        member = self._choose([_Member(item.filename, item.file_size, item) for item in items])
        try:
            return archive.open(member.handle)
        except RuntimeError:
            raise InputError(
                f"{self._path} has a password, or a kind of compression that sdpi cannot read. "
                f"Unpack {member.name} from it first."
            ) from None

    def _open_zstd(self, stream: IO[bytes]) -> Any:
        try:
            if sys.version_info >= (3, 14):
                from compression import zstd
            else:
                from backports import zstd
        except ImportError:
            raise missing_package("Reading zstd needs a package.", "backports.zstd") from None
        self._faults += (zstd.ZstdError,)
        window = zstd.DecompressionParameter.window_log_max
        return zstd.ZstdFile(stream, options={window: _ZSTD_WINDOW_BITS})

    def _choose(self, members: list[_Member]) -> _Member:
        """Pick the one image from among its notes and checksums."""
        files = [m for m in members if not _is_note(m.name)]
        whole = [m for m in files if m.size and not m.size % SECTOR]
        large = {m.name for m in whole if m.size >= _SMALLEST_CARD}
        likely = [m for m in files if m.name in large or _IMAGE_NAME.search(m.name.lower())]
        images = likely or whole or files
        if len(images) > 1 and (likely or whole):
            names = ", ".join(member.name for member in images[:_NAMES_SHOWN])
            raise InputError(
                f"{self._path} holds {len(images)} images ({names}). Unpack the one that you want."
            )
        if len(images) != 1:
            raise not_an_image(self._path)
        self.doubtful |= len(files) > 1 or not (whole or (likely and len(members) == 1))
        self._name = images[0].name
        return images[0]

    def _damaged(self, error: Exception) -> Exception:
        if isinstance(error, SdpiError) or not self._kind:
            return error
        return InputError(
            f"{self._path} is a damaged or incomplete {self._kind} archive ({error}). "
            "Nothing was changed."
        )


def not_an_image(path: str) -> InputError:
    return InputError(f"sdpi finds no card's image in {path}. Unpack it, and name the image.")


def _is_note(name: str) -> bool:
    name = str(PurePosixPath(name.lower()))  # without its leading "./"
    if _HIDDEN_NAME.search(name):
        return True
    return bool(_NOTE_NAME.search(name)) and not _IMAGE_NAME.search(name)


def _is_tar(head: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(head, "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True
