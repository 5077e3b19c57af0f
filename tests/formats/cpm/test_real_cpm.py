"""Real CP/M 2.2 and sdpi take turns on each kind of card, and fsck.cpm looks on."""

import pytest

import sdpi
from tests.support import cpm_machine as real
from tests.support.cpm import MIB, SLICES, Slice, assert_clean, new_card
from tests.support.cpm_machine import RealCpm
from tests.support.volumes import payload

EXTENT = 16384
EVERY_GEOMETRY = [*SLICES, Slice("z80-retro-2k", 9 * MIB, 0, 2048, real.RETRO_2K)]
# Prints its text through BDOS function 9, and returns to the prompt.
PROGRAM = bytes.fromhex("11 09 01 0E 09 CD 05 00 C9") + b"It runs.$"


def padded(data):
    return data + b"\x1a" * (-len(data) % 128)


def sizes_for(drive):
    """Sizes around the ends of a record, a block, an extent and an entry."""
    sizes = [0, 1, 127, 128, 129, 1025, EXTENT - 1, EXTENT, EXTENT + 1, 2 * EXTENT + 1]
    if drive.parameters.dsm > 255:
        sizes += [2 * EXTENT, 4 * EXTENT + 1]
    return sizes


@pytest.mark.parametrize("drive", SLICES, ids=str)
def test_each_reads_what_the_other_wrote(drive, tmp_path):
    card = new_card(tmp_path / "card.img", drive.machine, drive.card_size)
    sizes = list(enumerate(sizes_for(drive)))
    ours = {(n % 3 * 7, f"OURS{n}.DAT"): payload(n, size) for n, size in sizes}
    theirs = {(n % 4 * 5, f"THEIRS{n}.DAT"): payload(-n, size) for n, size in sizes}
    with sdpi.open(card) as disk:
        volume = disk.volume(slice=drive.number)
        for (user, name), data in ours.items():
            volume.write_file(f"{user}:{name}", data)
        volume.write_file("3:HELLO.COM", PROGRAM)

    with RealCpm(card, drive.sector, drive.parameters) as machine:
        for (user, name), data in theirs.items():
            machine.write(user, name, data)
        for (user, name), data in ours.items():
            assert machine.read(user, name) == padded(data), name
        assert machine.delete(*next(iter(ours)))
        assert "It runs." in machine.type("USER 3", "HELLO")

    with sdpi.open(card) as disk:
        volume = disk.volume(slice=drive.number)
        assert not volume.exists("OURS0.DAT")
        for (user, name), data in theirs.items():
            assert volume.read_file(f"{user}:{name}") == padded(data), name
        volume.rename("7:OURS7.DAT", "2:MOVED.DAT")
        volume.write_file("0:THEIRS8.DAT", b"short")
        with volume.open("5:THEIRS9.DAT", "ab") as file:
            file.write(b"more")
        assert sdpi.check(disk) == []

    with RealCpm(card, drive.sector, drive.parameters) as machine:
        assert machine.read(2, "MOVED.DAT") == ours[7, "OURS7.DAT"]
        assert machine.read(7, "OURS7.DAT") is None
        assert machine.read(0, "THEIRS8.DAT") == padded(b"short")
        assert machine.read(5, "THEIRS9.DAT") == padded(padded(theirs[5, "THEIRS9.DAT"]) + b"more")
    assert_clean(card, drive.sector, drive.parameters)


@pytest.mark.parametrize("drive", EVERY_GEOMETRY, ids=str)
def test_every_extent_boundary_up_to_600_kb(drive, tmp_path):
    """The machines take turns to stop just before a boundary, on it and just after it."""
    card = new_card(tmp_path / "card.img", drive.machine, drive.card_size)
    place = card, drive.sector, drive.parameters
    # A floppy must hold both files, and the new copy of one, which leaves it four extents.
    last = 37 if drive.parameters.dsm > 255 else 4
    data = payload(str(drive), (last + 1) * EXTENT)
    for number in range(1, last + 1):
        step = (number + EVERY_GEOMETRY.index(drive)) % 3 - 1
        size, records = number * EXTENT + step, number * 128 + step
        with RealCpm(*place) as cpm:
            cpm.append(9, "THEIRS", data, records)
        with sdpi.open(card, verify=False) as disk:
            volume = disk.volume(slice=drive.number)
            assert volume.read_file("9:THEIRS") == data[: records * 128]
            volume.write_file("1:OURS", data[:size])
        with RealCpm(*place) as cpm:
            assert cpm.read(1, "OURS", -(-size // 128) - 2) == padded(data[:size])[-256:]
    with RealCpm(*place) as cpm:
        assert cpm.read(1, "OURS") == padded(data[:size])
    assert_clean(*place)


@pytest.fixture
def drive(tmp_path):
    return new_card(tmp_path / "drive.img", "z80-mbc2", 8 * MIB)


def test_a_count_that_cpm_left_stale_cuts_nothing_off(drive):
    with sdpi.open(drive) as disk:
        disk.volume().write_file("NOTE.TXT", b"hello")
    with RealCpm(drive, 0, real.SEARLE_DATA) as machine:
        machine.write(0, "NOTE.TXT", b"x" * 256, over=True)
    with sdpi.open(drive) as disk:
        assert disk.volume().read_file("NOTE.TXT") == b"x" * 256
        assert [entry.size for entry in disk.volume().scandir("0:")] == [256]


def test_holes_read_as_zeros_and_are_filled_on_a_change(drive):
    with RealCpm(drive, 0, real.SEARLE_DATA) as machine:
        machine.write_records(0, "SPARSE", {0: b"a" * 128, 1000: b"z" * 128})
    whole = b"a" * 128 + bytes(999 * 128) + b"z" * 128
    with sdpi.open(drive) as disk:
        volume = disk.volume()
        assert (volume.read_file("SPARSE"), volume.check()) == (whole, [])
        with volume.open("SPARSE", "ab") as file:
            file.write(b"!")
    with RealCpm(drive, 0, real.SEARLE_DATA) as machine:
        assert machine.read(0, "SPARSE") == padded(whole + b"!")


def test_cpm_obeys_the_attributes_and_types_the_text(drive):
    with sdpi.open(drive) as disk:
        volume = disk.volume()
        volume.write_file("SHOWN.TXT", b"one\r\ntwo")
        volume.write_file("HIDDEN.TXT", b"x")
        volume.set_attributes("HIDDEN.TXT", "RS")
        volume.label = "Work"
    with RealCpm(drive, 0, real.SEARLE_DATA) as machine:
        listing = machine.type("DIR")
        assert ("SHOWN" in listing, "HIDDEN" in listing, "WORK" in listing) == (True, False, False)
        assert "\none\r\ntwo\r\nA>" in machine.type("TYPE SHOWN.TXT")
        assert "R/O" in machine.type("ERA HIDDEN.TXT")
