"""A card that a logger holds is read through that logger, as it was at one moment."""

import os
import random

import pytest

import sdpi
from sdpi.block import sharing, snapshot
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard
from tests.support import mat
from tests.support.back_ends import LIBRARIES, pi_for
from tests.support.cards import blank_image
from tests.support.loops import loop_device


@pytest.fixture
def image(tmp_path):
    return blank_image(tmp_path / "card.img", 1 << 20)


def add(log, count):
    for record in mat.readings(count, log.written):
        log.append(*record)
    log.flush()


def read(target):
    with sdpi.open(target, read_only=True) as disk:
        return list(disk.volume().records())


@pytest.mark.parametrize("holder", ["", "sim:"])
@pytest.mark.parametrize("reader", ["", "sim:"])
def test_a_log_is_read_while_its_logger_runs(image, holder, reader, monkeypatch):
    monkeypatch.chdir(image.parent)
    with sdpi.open(f"{holder}{image}") as disk, disk.format("mat").logger() as log:
        for count in (10, 100):
            add(log, count)
            assert read(f"{reader}{image.name}") == mat.readings(log.written)
        with pytest.raises(sdpi.SetupError, match="in use"), sdpi.open(f"{reader}{image}") as other:
            other.volume()
    assert read(image) == mat.readings(110)


def test_a_card_that_is_not_being_logged_to_is_not_shared(image):
    with sdpi.open(image) as disk:
        disk.format("mat")
        with pytest.raises(sdpi.SetupError, match="in use"):
            read(image)


def test_a_file_that_is_being_appended_to_is_read_as_last_flushed(image):
    with sdpi.open(image) as disk, disk.format("fat12").open("/log.csv", "a") as file:
        print("first", file=file, flush=True)
        with sdpi.open(image, read_only=True) as reader:
            print("second" * 999, file=file, flush=True)
            assert reader.volume().read_file("/log.csv") == b"first\n"
            assert all(problem.harmless for problem in reader.volume().check())


@pytest.mark.parametrize("same_disk", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_reader_sees_no_gap_and_no_disorder_as_the_log_wraps(tmp_path, seed, same_disk):
    chance, image = random.Random(seed), blank_image(tmp_path / "card.img", 26 * 512)
    with sdpi.open(image) as disk, disk.format("mat", segment=6).logger() as log:
        add(log, chance.randrange(1, 3000))
        before = list(disk.volume().raw_sectors())
        with sdpi.open(image, read_only=True) as other:
            seen = []
            for sector in (disk if same_disk else other).volume().raw_sectors():
                seen.append(sector)
                add(log, chance.randrange(40))
    if same_disk:  # what the logger erases meanwhile is left out, and the last sector may grow
        places = [before.index(sector) for sector in seen[:-1]]
        assert places == sorted(set(places))
        assert seen[-1].startswith(before[-1].rstrip(b"\0"))
    else:
        assert seen == before


def test_a_long_erase_is_not_waited_for_and_the_reader_is_told(tmp_path, caplog):
    image = blank_image(tmp_path / "card.img", 202 * 512)
    with sdpi.open(image) as disk, disk.format("mat", segment=100).logger() as log:
        add(log, 200 * mat.PER_SECTOR)
        with sdpi.open(image, read_only=True) as reader:
            add(log, 1)
            records = list(reader.volume().records())
    assert records == mat.readings(56) + mat.readings(5600, 5600)
    assert "just erased" in caplog.text


def test_a_reader_that_falls_far_behind_fails_and_the_logger_goes_on(image, monkeypatch):
    monkeypatch.setattr(snapshot, "_MOST_SAVED", 4)
    with sdpi.open(image) as disk, disk.format("mat").logger() as log:
        add(log, 1)
        with sdpi.open(image, read_only=True) as reader:
            add(log, 500)
            with pytest.raises(sdpi.DeviceError, match="changed too much"):
                reader.volume()
        assert read(image) == mat.readings(501)


def test_a_reader_is_told_of_a_pulled_card_and_of_a_logger_that_stops(image):
    card = SimulatedCard(image)
    socket = SimulatedSocket(card)
    socket.name = f"sim:{image}"
    with sdpi.open(socket) as disk:
        disk.format("mat").logger().close()
        with sdpi.open(f"sim:{image}", read_only=True) as reader:
            with pytest.raises(sdpi.SetupError, match="in use by a logger"):
                reader.card.describe()
            card.remove()
            with pytest.raises(sdpi.NoCardError):
                reader.volume()
    with sdpi.open(image) as disk:
        disk.volume().logger()
        reader = sdpi.open(image, read_only=True)
    with pytest.raises(sdpi.DeviceError, match="has stopped"), reader:
        reader.volume()


def test_another_user_is_refused(image, monkeypatch):
    monkeypatch.setattr(sharing, "_user_of", lambda peer: os.geteuid() + 1)
    with sdpi.open(image) as disk:
        disk.format("mat").logger()
        with pytest.raises(sdpi.SetupError, match="another user"):
            read(image)


@pytest.mark.parametrize("target", LIBRARIES)
def test_a_wired_card_is_read_through_its_logger(target, monkeypatch):
    # Every simulated Pi has the same pins, and tests run side by side.
    monkeypatch.setattr(sharing, "_PROTOCOL", f"test{os.getpid()}")
    card = SimulatedCard()
    card.poke(0, mat.mbr(9) + mat.boot_record(2, 4))
    with pi_for(target, card), sdpi.open(target) as disk, disk.volume().logger() as log:
        add(log, 2)
        assert read(target) == mat.readings(2)
        add(log, 1)
    assert card.peek(2) == mat.sectors_of(mat.readings(3))


def test_a_card_in_a_reader_is_read_through_its_logger(image, monkeypatch):
    with sdpi.open(image) as disk:
        disk.format("mat")
    with loop_device(image) as loop, sdpi.open(loop.path) as disk, disk.volume().logger() as log:
        add(log, 60)
        monkeypatch.delattr("sdpi.block.reader.lock_out_others")  # so no reader can wait for it
        assert read(loop.path) == mat.readings(60)
