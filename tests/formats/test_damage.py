"""A damaged volume gives only sdpi's own errors, after a bounded amount of work."""

import os
from contextlib import suppress
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdpi import DamagedVolumeError, InputError, UnknownFormatError
from sdpi.layouts.used_sectors import find_used_sectors
from tests.support.volumes import KINDS, MemoryDevice, mounted, populated

# A mangled name may clash with another, or no longer lead to its entry.
OWN_ERRORS = (
    DamagedVolumeError,
    UnknownFormatError,
    InputError,
    FileNotFoundError,
    IsADirectoryError,
    NotADirectoryError,
)
VALUES = st.sampled_from([b"\0", b"\xff", b"\x02", b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x03\0"])
# Each change is a place among the bytes that matter, and either new bytes or another such
# place to copy from: copied pointers are what make loops and overlaps.
CHANGES = st.lists(
    st.tuples(
        st.randoms(use_true_random=True),
        VALUES | st.binary(min_size=1, max_size=4) | st.sampled_from([2, 4]),
    ),
    min_size=1,
    max_size=6,
)
MOST_SECTORS_READ = 100_000
LARGEST_READ = 1 << 20


class Rationed(MemoryDevice):
    """Ends a runaway, as a count of sectors and not as a time."""

    spent = 0

    def _read(self, lba, count):
        self.spent += count
        assert self.spent < MOST_SECTORS_READ
        return super()._read(lba, count)


@cache
def specimen(name):
    """Return a volume, and the places in its boot sector and its changed tables."""
    kind = next(kind for kind in KINDS if kind.name == name)
    blank, device = kind.device(), populated(kind)
    reader = device.copy()
    list(mounted(reader).walk())
    mounted(reader).check()
    tables = {n for lba, count in reader.reads for n in range(lba, lba + count)}
    places = [(0, at) for at in range(128)]
    for lba in sorted(tables & device.stored.keys()):
        old, new = blank.read(lba), device.read(lba)
        changed = {at & ~3 for at in range(512) if old[at] != new[at]}
        places += [(lba, word + n) for word in sorted(changed) for n in range(4)]
    return device, places


def damaged(name, changes):
    sound, places = specimen(name)
    device = Rationed(sound.sectors, sound.stored)
    for chance, value in changes:
        lba, at = chance.choice(places)
        if isinstance(value, int):
            other, start = chance.choice(places)
            at, start = at - at % value, start - start % value
            value = sound.read(other)[start : start + value]
        sector = device.stored[lba]
        device.stored[lba] = (sector[:at] + value + sector[at + len(value) :])[:512]
    return device


def read_everything(volume):
    for question in (volume.describe, volume.usage, volume.used_sectors):
        with suppress(*OWN_ERRORS):
            question()
    for entry in volume.walk():
        if not entry.is_dir:
            with suppress(*OWN_ERRORS), volume.open(entry.locator, "rb") as file:
                file.read(LARGEST_READ)


@pytest.mark.parametrize("name", [kind.name for kind in KINDS])
@settings(max_examples=int(os.environ.get("SDPI_EXAMPLES", 150)))
@given(changes=CHANGES)
def test_damage_gives_only_clear_errors(name, changes):
    device = damaged(name, changes)
    with suppress(*OWN_ERRORS):
        read_everything(mounted(device))
    with suppress(DamagedVolumeError, UnknownFormatError):
        mounted(device).check()
    assert find_used_sectors(device).needed
    assert device.writes == []

    with suppress(DamagedVolumeError, UnknownFormatError):
        volume = mounted(device)
        left = volume.repair()
        volume.close()
        assert [problem.message for problem in left if problem.remedy] == []
