"""The socket's switches, and cards that come and go."""

import pytest

import sdpi
from sdpi.bus import Switches
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import Fault, SimulatedCard


def card_with(name, seed):
    card = SimulatedCard(seed=seed)
    with sdpi.open(SimulatedSocket(card)) as disk:
        disk.format("memsds").write_file(name, name.encode())
    return card


@pytest.fixture(params=["switches", "no switches"])
def socket(request, mocker):
    socket = SimulatedSocket(card_with("first", 1))
    if request.param == "no switches":
        mocker.patch.object(socket, "switches", return_value=Switches(None, None))
    return socket


def test_a_swapped_card_never_gets_the_old_cards_sectors(socket):
    other = card_with("second", 2)
    written = other.sectors_written
    with sdpi.open(socket) as disk:
        old = disk.volume()
        file = old.open("first", "ab")
        file.write(b" and more")
        disk.device.write(5000, b"\x01" * 512)
        socket.card = other
        for use in (file.flush, disk.device.flush, old.listdir):
            with pytest.raises(sdpi.NoCardError):
                use()
        assert disk.volume().listdir() == ["second"]
        with pytest.raises(sdpi.CardChangedError):
            old.write_file("late", b"1")
    assert other.sectors_written == written


def test_the_same_card_is_read_afresh_after_a_visit_to_a_pc(socket):
    with sdpi.open(socket) as disk:
        assert disk.volume().listdir() == ["first"]
        socket.card.remove()
        socket.card.poke(64, b"F" + socket.card.peek(64)[1:])
        socket.card.insert()
        assert disk.volume().listdir() == ["First"]


def test_cached_sectors_are_not_served_once_the_card_is_out(socket):
    with sdpi.open(socket) as disk:
        device = disk.device
        assert device.read(0).startswith(b"MEMSDS")
        socket.card.remove()
        with pytest.raises(sdpi.NoCardError):
            device.read(0)


def test_waiting_for_removal_and_for_a_card(socket, mocker):
    with sdpi.open(socket) as disk:
        assert disk.wait_for_card(0)
        assert not disk.wait_for_removal(0)
        sleep = mocker.patch("time.sleep", side_effect=lambda _: socket.card.remove())
        assert disk.wait_for_removal()
        assert not disk.wait_for_card(0)
        sleep.side_effect = lambda _: socket.card.inserted or socket.card.insert()
        assert disk.wait_for_card()
        assert disk.volume().listdir() == ["first"]


def test_unflushed_data_is_never_lost_quietly(socket):
    disk = sdpi.open(socket)
    file = disk.volume().open("first", "a")
    file.write("more")
    socket.card.remove()
    disk.switches()
    with pytest.raises(sdpi.NoCardError):
        disk.close()


def test_unflushed_sectors_are_never_lost_quietly():
    disk = sdpi.open(socket := SimulatedSocket(SimulatedCard()))
    disk.device.write(9, b"\x01" * 512)
    socket.card.remove()
    disk.switches()
    with pytest.raises(sdpi.NoCardError):
        disk.close()


def test_a_locked_card_is_read_and_never_written():
    card = card_with("first", 1)
    card.write_protect_tab, written = True, card.sectors_written
    with sdpi.open(SimulatedSocket(card)) as disk:
        volume = disk.volume()
        assert disk.switches() == (True, True)
        assert volume.read_file("first") == b"first"
        for change in (
            lambda: volume.open("first", "a"),
            lambda: volume.remove("first"),
            lambda: disk.format("fat16"),
            lambda: disk.device.erase(0, 1),
        ):
            with pytest.raises(sdpi.WriteProtectedError):
                change()
    assert card.sectors_written == written


def test_a_dropped_write_is_caught_before_the_entry_is_committed():
    card = card_with("first", 1)
    with sdpi.open(SimulatedSocket(card)) as disk:
        card.faults.inject(Fault.DROPPED_WRITE)
        with pytest.raises(sdpi.VerifyError):
            disk.volume().write_file("second", b"lost")
        assert disk.volume().listdir() == ["first"]


def test_a_byte_addressed_card_draws_a_warning(caplog):
    with sdpi.open(SimulatedSocket(SimulatedCard(kind="sdsc-v2"))) as disk:
        disk.format("memsds")
    assert "need an SDHC card" in caplog.text
