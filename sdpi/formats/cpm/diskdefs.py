"""Find a machine by its name: in a diskdefs file of cpmtools, or among those that sdpi knows."""

import os
import re
from dataclasses import replace
from difflib import get_close_matches

from sdpi.block.device import SECTOR
from sdpi.errors import InputError
from sdpi.formats.cpm.geometry import (
    ENTRY_SIZE,
    EXTENT_SIZE,
    POINTER_BYTES,
    RECORD,
    Geometry,
    skew_table,
)
from sdpi.formats.cpm.machines import (
    ALIASES,
    MACHINES,
    MBC2,
    MBC2_SYSTEM,
    MOST_SLICES,
    Machine,
    machine_for_file,
)
from sdpi.textfile import decode_text
from sdpi.volume.values import Settings

#: Where cpmtools installs its own file.
INSTALLED = ("/etc/cpmtools/diskdefs", "/usr/local/share/diskdefs", "/usr/share/diskdefs")

_LARGEST_FILE = 4 << 20
_MOST_BLOCKS = 1 << 16
_MOST_RESERVED = 128 << 10
_MOST_ENTRIES = 8192
_BLOCK_SIZES = (1024, 2048, 4096, 8192, 16384)
_REQUIRED = ("seclen", "tracks", "sectrk", "blocksize", "maxdir")
_KEYS = (*_REQUIRED, "boottrk", "bootsec", "dirblks", "skew", "skewtab", "logicalextents", "offset")
#: The formats of libdsk, by their sector sizes. One of another name could have any layout.
_LIBDSK_FORMATS = {
    256: r"bbc[12]00|trdos640",
    512: r"pcw(180|200|720|800|1200|1440)|cpc(sys|data)|ibm(160|320|360|720|1200|1440)"
    r"|ampro(200|400d)|mbee400|pcpm320",
    1024: r"acorn(800|1600)|ampro(400s|800)",
}
#: These fill one side of the disk, and then the other from its last track to its first.
_OUT_AND_BACK = ("ibm720", "ibm1200", "ibm1440", "pcpm320")
_NUMBER = re.compile(r"0x[0-9a-f]{1,12}|[0-9]{1,12}")


def named_machine(settings: Settings) -> Machine:
    """Look in the user's file, then among the known machines, then in cpmtools's own file."""
    name, own = settings.geometry, _read(settings.diskdefs) if settings.diskdefs else {}
    if name is None:
        if len(own) != 1:
            raise InputError(
                f"{settings.diskdefs} has {len(own)} definitions. Choose one with --geometry."
            )
        (name,) = own
    if definition := _pick(own, name):
        return definition.machine()
    if machine := (MACHINES | ALIASES).get(name.lower()):
        # Z80-MBC2 has two kinds of drive, and the file's name says which.
        is_system = machine_for_file(settings.image_name) is MBC2_SYSTEM
        return MBC2_SYSTEM if name.lower() == MBC2.name and is_system else machine
    installed = next((_read(path) for path in INSTALLED if os.path.isfile(path)), {})
    if not own and (definition := _pick(installed, name)):
        return definition.machine()
    close = get_close_matches(name.lower(), [*(own or installed), *MACHINES], 1)
    advice = f"Did you mean {close[0]}? " if close else ""
    raise InputError(
        f"There is no machine or geometry {name!r}. {advice}Choose from {', '.join(MACHINES)}, "
        f"or from the file that --diskdefs names."
    )


class Definition:
    """One `diskdef` block. It is parsed only if chosen, since many files have faulty blocks."""

    def __init__(self, name: str, path: str) -> None:
        self.name, self._path = name, path
        self.values: dict[str, str] = {}

    def machine(self) -> Machine:
        geometry = self._geometry()
        if geometry.reserved > _MOST_RESERVED and not geometry.skew:
            # Definitions that cannot use `offset` reach a later slice with a huge reserved area.
            size, offset = geometry.size - geometry.reserved, geometry.offset + geometry.reserved
            geometry = replace(geometry, size=size, reserved=0, offset=offset)
        if geometry.offset:
            start, offset = divmod(geometry.offset, SECTOR)
            return Machine(self.name, replace(geometry, offset=offset), start=start)
        return Machine(self.name, geometry, 1 if geometry.size % SECTOR else MOST_SLICES)

    def _geometry(self) -> Geometry:
        for key in self.values.keys() - _KEYS:  # a misspelt key would move the data in silence
            if close := get_close_matches(key, _KEYS, 1, 0.8):
                raise self._error(f"has the key {key}. Did you mean {close[0]}?")
        sector_size, tracks, track_sectors, block_size, entries = map(self._number, _REQUIRED)
        if "bootsec" in self.values:
            reserved = self._number("bootsec")
        else:
            reserved = self._number("boottrk") * track_sectors
        if sector_size % RECORD or not sector_size or not 0 < track_sectors <= _MOST_BLOCKS:
            raise self._error("needs a seclen that is a multiple of 128, and a sectrk above 0.")
        if block_size not in _BLOCK_SIZES:
            raise self._error(f"needs a blocksize from {', '.join(map(str, _BLOCK_SIZES))}.")
        geometry = Geometry(
            self.name,
            tracks * track_sectors * sector_size,
            reserved * sector_size,
            block_size,
            entries,
            self._sector_order(sector_size, tracks, track_sectors),
            sector_size,
            self._offset(sector_size, track_sectors),
            self._number("dirblks", 0) or None,
            self._number("logicalextents", 0) or None,
            counts_unused=self.values.get("os") == "isx",
        )
        self._require_possible(geometry)
        return geometry

    def _require_possible(self, geometry: Geometry) -> None:
        room = geometry.directory_blocks * geometry.block_size // ENTRY_SIZE
        reach = POINTER_BYTES // geometry.pointer_size * geometry.block_size
        if not 0 < geometry.entries <= min(room, _MOST_ENTRIES):
            raise self._error("has a maxdir that its directory cannot hold.")
        if not geometry.directory_blocks < geometry.blocks <= _MOST_BLOCKS:
            raise self._error(f"comes to {geometry.blocks:,} blocks, which CP/M cannot use.")
        if not 0 < geometry.extents * EXTENT_SIZE <= reach:
            raise self._error("needs a larger blocksize for so many blocks or logicalextents.")

    def _sector_order(self, sector_size: int, tracks: int, track_sectors: int) -> tuple[int, ...]:
        """An image has the two sides of a disk track by track, which CP/M may use otherwise."""
        libdsk, sides = self.values.get("libdsk:format"), self.values.get("sides", "alt")
        is_known = not libdsk or re.fullmatch(_LIBDSK_FORMATS.get(sector_size, ""), libdsk)
        if not is_known or (sides != "alt" and libdsk not in _OUT_AND_BACK):
            line = f"sides {sides}" if is_known else f"libdsk:format {libdsk}"
            raise self._error(
                f"has `{line}`, a layout that sdpi cannot follow. If the image has its tracks in "
                "CP/M's order, give --diskdefs a copy without that line (with `offset` to skip a "
                "header)."
            )
        skew = self._skew(track_sectors)
        if libdsk not in _OUT_AND_BACK or tracks * track_sectors > _MOST_BLOCKS:
            return skew
        order = (*range(0, tracks, 2), *reversed(range(1, tracks, 2)))
        return tuple(
            t * track_sectors + place for t in order for place in skew or range(track_sectors)
        )

    def _skew(self, track_sectors: int) -> tuple[int, ...]:
        if "skewtab" in self.values:
            words = self.values["skewtab"].replace(",", " ").split()
            table = tuple(self._parse("skewtab", word) for word in words)
            if sorted(table) != list(range(track_sectors)):
                raise self._error(f"needs each of 0 to {track_sectors - 1} once in its skewtab.")
        else:
            table = skew_table(track_sectors, self._number("skew", 0) or 1)
        return () if table == tuple(range(track_sectors)) else table

    def _offset(self, sector_size: int, track_sectors: int) -> int:
        units = {"": 1, "b": 1, "k": 1 << 10, "m": 1 << 20, "s": sector_size}
        units["t"] = sector_size * track_sectors
        text = self.values.get("offset", "0")
        match = re.fullmatch(rf"({_NUMBER.pattern})\s*(?:([bkmst])[a-z]*)?", text)
        if not match:
            raise self._error(f"has offset {text!r}. Give bytes, or add K, M, trk or sec.")
        return self._parse("offset", match[1]) * units[match[2] or ""]

    def _number(self, key: str, default: int | None = None) -> int:
        if key in self.values:
            return self._parse(key, self.values[key])
        if default is None:
            raise self._error(f"has no {key}.")
        return default

    def _parse(self, key: str, text: str) -> int:
        if text == "-":
            return 0
        if not _NUMBER.fullmatch(text):
            raise self._error(f"has {key} {text!r}, which is not a whole number.")
        return int(text, 16 if text.startswith("0x") else 10)

    def _error(self, fault: str) -> InputError:
        return InputError(f"{self._path}: {self.name} {fault}")


def _pick(definitions: dict[str, Definition], name: str) -> Definition | None:
    alike = (found for key, found in definitions.items() if key.lower() == name.lower())
    return definitions.get(name) or next(alike, None)


def _read(path: str) -> dict[str, Definition]:
    with open(path, "rb") as file:
        text = decode_text(file.read(_LARGEST_FILE))
    definitions: dict[str, Definition] = {}
    current = None
    for line in text.split("\n"):
        key, *words = re.split("[#;]", line)[0].split() or [""]
        key, value = key.lower(), " ".join(words)
        if key == "diskdef" and value:  # this also closes a block that lacks its `end`
            current = Definition(value, path)
            definitions.setdefault(value, current)  # cpmtools takes the first of a name
        elif key == "end":
            current = None
        elif current and key:
            current.values[key] = value.lower()
    if not definitions:
        raise InputError(f"{path} has no `diskdef NAME` line, so it is not a diskdefs file.")
    return definitions
