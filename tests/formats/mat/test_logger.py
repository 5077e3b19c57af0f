import errno
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdpi.block.layers import ReadOnly
from sdpi.errors import InputError, NoCardError, WriteProtectedError
from sdpi.formats.mat import Payload
from sdpi.layouts import open_volume
from tests.support import mat
from tests.support.mat import PER_SECTOR, readings


def survivors(records, data_sectors, segment):
    """Model the rotation: entering a segment drops what it held."""
    rooms = [min(segment, data_sectors - at) * PER_SECTOR for at in range(0, data_sectors, segment)]
    chunks, at = [], 0
    while at < len(records):
        room = rooms[len(chunks) % len(rooms)]
        chunks.append(records[at : at + room])
        at += room
    return [record for chunk in chunks[-len(rooms) :] for record in chunk]


def test_records_are_stored_as_published():
    card = mat.new_card(16, 4, [(0x01020304, 5, -2), *readings(59)])
    assert card.read(2)[:9].hex(" ") == "04 03 02 01 05 fe ff ff ff"
    assert card.read(2, 3) == mat.sectors_of([(0x01020304, 5, -2), *readings(59)]) + bytes(512)
    assert card.read(1) == mat.boot_record(6, 4)


@settings(max_examples=150)
@given(
    segment=st.sampled_from([1, 2, 3, 20]),
    extra=st.integers(0, 25),
    sessions=st.lists(st.integers(0, 60) | st.integers(0, 25).map(PER_SECTOR.__mul__), max_size=7),
    blank=st.sampled_from([b"\0", b"\xff"]),
)
def test_any_run_of_restarts_gives_the_log_that_the_rotation_should(
    segment, extra, sessions, blank
):
    card = mat.new_card(segment + extra, segment, blank=blank)
    total = 0
    for count in sessions:
        mat.append(card, readings(count, total))
        total += count
    expected = survivors(readings(total), segment + extra, segment)
    assert mat.read_log(card) == mat.records_on(card) == expected
    assert open_volume(card).check() == []


def test_a_one_segment_log_starts_afresh_only_when_a_record_needs_the_room():
    card = mat.new_card(2, 2, readings(112))
    assert mat.records_on(card) == readings(112)
    mat.append(card, readings(1, 112))
    assert mat.records_on(card) == readings(1, 112)


def test_the_boot_record_is_written_once_a_segment():
    card = mat.new_card(12, 4)
    card.writes.clear()
    for first in range(0, 7 * 4 * PER_SECTOR, 32):
        mat.append(card, readings(32, first))
    assert card.writes.count(1) == 7


def test_opening_a_logger_writes_nothing():
    card = mat.new_card(12, 4, readings(4 * PER_SECTOR))
    card.writes.clear()
    mat.append(card, [])
    assert card.writes == []


@pytest.mark.parametrize("sectors_written", [0, 1, 17, 1000])
@pytest.mark.parametrize("segment", [1000, 65536, 2**31])
@pytest.mark.parametrize("tick", [1, -1])
def test_it_resumes_in_under_100_reads_whichever_way_the_clock_runs(sectors_written, segment, tick):
    count = max(0, sectors_written * PER_SECTOR - 3)
    records = [(mat.EPOCH + tick * n, 1, n) for n in range(count)]
    card = mat.foreign_card(2**32 - 2, segment, 2 + segment * bool(count), {2: records})
    card.reads = 0
    mat.append(card, [(5, 5, 5)])
    assert card.reads < 100
    expected = mat.sectors_of([*records, (5, 5, 5)])
    assert card.read(2, len(expected) // 512) == expected


@pytest.mark.parametrize("stale_from", [4, 5, 30, 100])
def test_the_last_lap_does_not_come_to_life_in_a_segment_that_firmware_left_unblanked(stale_from):
    new = readings(PER_SECTOR, 50_000)
    stale = readings((202 - stale_from) * PER_SECTOR)
    card = mat.foreign_card(400, 200, 202, {2: new, stale_from: stale})
    for count in (1, 3000, 4000):
        more = readings(count, 50_000 + len(new))
        mat.append(card, more)
        new += more
        assert mat.read_log(card) == new


def test_it_carries_on_in_a_sector_that_firmware_padded_with_ff_and_keeps_its_spare_bytes():
    card = mat.foreign_card(8, 4, 6, {2: readings(3)}, blank=b"\xff")
    card.write(2, card.read(2)[:504] + b"CHECKSUM")
    mat.append(card, readings(2, 3))
    assert card.read(2) == mat.sectors_of(readings(5), b"\xff")[:504] + b"CHECKSUM"


def test_it_carries_on_after_firmware_that_never_moves_the_pointer():
    card = mat.foreign_card(40, 4, 2, {2: readings(500)})
    mat.append(card, readings(40 * PER_SECTOR - 500, 500))
    assert mat.read_log(card) == readings(40 * PER_SECTOR)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(("data_sectors", "segment"), [(7, 3), (4, 2), (3, 3), (3, 1), (44, 22)])
def test_a_cut_at_any_sector_of_a_write_or_an_erase_takes_no_flushed_record(
    data_sectors, segment, backwards
):
    before = 30
    steps = [10, 16, data_sectors * PER_SECTOR // 2, data_sectors * PER_SECTOR]
    start = mat.new_card(data_sectors, segment, readings(before), backwards=backwards)
    for cut in range(1000):
        card, flushed = start.copy(), before
        card.writes_left = cut
        try:
            with open_volume(card).logger() as log:
                for count in steps:
                    for record in readings(count, flushed):
                        log.append(*record)
                    log.flush()
                    flushed += count
            break
        except NoCardError:
            card.writes_left = None
        mat.assert_survives_cut(card, flushed, data_sectors, segment)
    assert data_sectors < cut < 999


@pytest.mark.parametrize(
    ("value_type", "record", "message"),
    [
        ("i32", (0, 0, 0), "all 00"),
        ("i32", (2**32 - 1, 255, -1), "all FF"),
        ("u32", (2**32 - 1, 255, 2**32 - 1), "all FF"),
        ("f32", (0.5, 0, 1e-60), "all 00"),
        ("i32", (-1, 0, 1), "1970 to 2106"),
        ("i32", (2**32, 0, 1), "1970 to 2106"),
        ("i32", (float("nan"), 0, 1), "1970 to 2106"),
        ("i32", (1, 256, 1), "0 to 255"),
        ("i32", (1, 1.5, 1), "not a whole number"),
        ("i32", (1, 1, 2**31), "-2147483648 to 2147483647"),
        ("i32", (1, 1, 1.5), "f32 holds fractions"),
        ("i32", (1, 1, float("nan")), "out of range"),
        ("u32", (1, 1, -1), "0 to 4294967295"),
        ("f32", (1, 1, 1e39), "out of range for f32"),
    ],
)
def test_a_record_that_cannot_be_stored_is_refused_and_the_logger_goes_on(
    value_type, record, message
):
    volume = open_volume(mat.new_card(4, 2))
    with volume.logger(value_type) as log:
        with pytest.raises(InputError, match=message):
            log.append(*record)
        log.append(datetime(2001, 9, 9, 1, 46, 40, 999_999, UTC), 0, 2.0)
    assert list(volume.records(Payload.standard(value_type))) == [(10**9, 0, 2)]


@pytest.mark.parametrize("finish", ["flush", "close"])
def test_the_volume_flushes_its_logger(finish):
    card = mat.new_card(4, 2)
    volume = open_volume(card)
    volume.logger().append(1, 2, 3)
    assert mat.read_log(card) == []
    getattr(volume, finish)()
    assert mat.read_log(card) == [(1, 2, 3)]


def test_one_logger_at_a_time_and_none_after_closing():
    volume = open_volume(mat.new_card(4, 2))
    with volume.logger() as log:
        for call in (volume.logger, volume.repair):
            with pytest.raises(OSError, match="logger is open") as raised:
                call()
            assert raised.value.errno == errno.EBUSY
    with pytest.raises(OSError, match="closed"):
        log.append(1, 2, 3)
    assert not volume.logger().closed


def test_a_read_only_card_gives_no_logger():
    with pytest.raises(WriteProtectedError):
        open_volume(ReadOnly(mat.new_card(4, 2))).logger()
