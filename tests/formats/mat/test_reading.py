import struct
from datetime import UTC, datetime

import pytest

from sdpi.block.layers import Window
from sdpi.errors import InputError
from sdpi.formats.mat import Payload
from sdpi.layouts import open_volume
from tests.support import mat
from tests.support.mat import EPOCH, PER_SECTOR, readings


@pytest.mark.parametrize("signature", [b"MAT", b"TAM"])
@pytest.mark.parametrize("slot", [0, 3])
def test_either_signature_in_any_partition_entry(signature, slot):
    card = mat.Card(100)
    card.write(0, mat.mbr(20, start=50, slot=slot))
    card.write(50, mat.boot_record(55, 4, signature) + mat.sectors_of(readings(3)))
    volume = open_volume(card, slot)
    assert [(r.time, r.sensor, r.value) for r in volume.records()] == readings(3)


def test_a_copy_of_the_partition_alone_can_be_read():
    card = mat.new_card(10, 4, readings(700))
    assert mat.records_on(Window(card, 1)) == mat.read_log(card)


@pytest.mark.parametrize("blank", [b"\0", b"\xff"])
def test_empty_records_are_skipped_and_an_empty_sector_ends_its_segment(blank):
    holed = [(1, 1, 1), (0, 0, 0), (2**32 - 1, 255, -1), (0, 0, 1), (256, 0, 0)]
    empties = [(0, 0, 0), (2**32 - 1, 255, -1)]
    contents = {2: holed, 3: [(4, 4, 4)], 4: empties, 5: [(5, 5, 5)], 6: [(6, 6, 6)]}
    card = mat.foreign_card(8, 4, 2, contents, blank)
    kept = [(1, 1, 1), (0, 0, 1), (256, 0, 0), (4, 4, 4)]
    assert mat.records_on(card) == [*kept, (6, 6, 6)]
    assert mat.records_on(card, salvage=True) == [*kept, (5, 5, 5), (6, 6, 6)]


@pytest.mark.parametrize("pointer", [2, 12, 14])
def test_a_pointer_just_past_the_end_means_the_first_segment(pointer):
    card = mat.foreign_card(10, 4, pointer, {2: readings(500)})
    assert mat.records_on(card) == readings(500)


def test_filters_are_inclusive_and_do_not_trust_the_clock():
    records = [(EPOCH + n % 100, n % 3, n) for n in range(1000)]
    card = mat.new_card(40, 4, records)
    until = datetime.fromtimestamp(EPOCH + 20, UTC)
    assert mat.records_on(card, since=EPOCH + 10, until=until, sensors=[0, 2]) == [
        record for record in records if 10 <= record[2] % 100 <= 20 and record[1] != 1
    ]
    assert mat.records_on(card, until=0) == []


def test_another_payload_and_raw_sectors():
    card = mat.foreign_card(8, 4, 6, {})
    first = b"".join(struct.pack(">Hh3s", n + 1, -n, b"abc") for n in range(73)) + b"!"
    card.write(2, first + struct.pack(">Hh3s", 99, 0, b"end").ljust(512, b"\0"))
    volume = open_volume(card)
    payload = Payload(">Hh3s", ["tick", "level", "tag"])
    records = list(volume.records(payload))
    assert (len(records), records[72].level, records[73].tag) == (74, -72, b"end")
    assert b"".join(volume.raw_sectors()) == card.read(2, 2)
    with pytest.raises(InputError, match="field named 'time'"):
        volume.records(payload, since=1)


@pytest.mark.parametrize(
    ("format", "fields", "message"),
    [
        ("Iy", "ab", "not a struct format"),
        ("é", "a", "not a struct format"),
        ("513s", "a", "1 to 512 bytes"),
        ("", "", "1 to 512 bytes"),
        ("IB", "a", "2 fields, but 1"),
        ("IB", "aa", "duplicate"),
    ],
)
def test_a_payload_that_makes_no_sense(format, fields, message):
    with pytest.raises(InputError, match=message):
        Payload(format, fields)


@pytest.mark.parametrize(("sectors_written", "free"), [(0, 10), (3, 7), (9, 1), (10, 0), (11, 3)])
def test_free_space_is_what_can_be_written_before_a_record_goes(sectors_written, free):
    card = mat.new_card(10, 4, readings(sectors_written * PER_SECTOR))
    assert open_volume(card).usage() == (10 * 512, free * 512)


def used(card):
    return {lba for run in open_volume(card).used_sectors() for lba in run}


def test_a_nearly_empty_32_gb_log_is_mapped_with_a_read_a_segment():
    card = mat.new_card(2**26 - 2, 65536, readings(10 * PER_SECTOR))
    card.reads = 0
    assert open_volume(card).used_sectors() == [range(1, 13)]
    assert card.reads < 1024 + 100


@pytest.mark.parametrize(
    ("pointer", "places"),
    [
        (2, [2, 3, 102]),  # the pointer is never moved
        (102, [2, 102]),  # it names the current segment
        (102, [2, 702]),  # a segment is written out of turn
        (202, [2, 50, 102]),  # gaps in an earlier segment
        (202, [3, 102]),
        (102, [2, 5]),  # gaps in the current one
        (102, [2, 101]),
        (7, [555]),  # the pointer counts segments, not sectors
    ],
)
def test_the_map_keeps_what_firmware_with_other_habits_wrote(pointer, places):
    card = mat.foreign_card(1000, 100, pointer, {lba: readings(5) for lba in places})
    assert used(card) >= {1, *places}


def test_the_map_keeps_sectors_of_another_payload():
    card = mat.foreign_card(1000, 100, 102, {})
    card.write(2, (bytes(511) + b"!") * 40)
    assert used(card) >= set(range(1, 42))
