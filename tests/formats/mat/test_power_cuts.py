"""The logger on the whole stack: cache, read-back, SD protocol and the simulated card."""

import signal
from itertools import count

import pytest

import sdpi
from sdpi.bus.simulated import SimulatedSocket
from sdpi.layouts import open_volume
from sdpi.sim import SimulatedCard
from tests.support import mat
from tests.support.mat import PER_SECTOR, readings


def card_with_log(data_sectors, segment, records, kind):
    card = SimulatedCard(kind=kind)
    card.poke(0, mat.mbr(1 + data_sectors) + mat.boot_record(2 + segment % data_sectors, segment))
    card.poke(2, mat.sectors_of(records))
    return card


@pytest.mark.parametrize("kind", ["sdhc", "sdsc-v1", "mmc"])
@pytest.mark.parametrize(("data_sectors", "segment"), [(7, 3), (3, 3)])
def test_a_cut_after_each_sector_write_takes_no_flushed_record(data_sectors, segment, kind):
    for cut in count():
        card, flushed = card_with_log(data_sectors, segment, readings(30), kind), 30
        card.cut_power_after(cut)
        try:
            with sdpi.open(SimulatedSocket(card)) as disk, disk.volume().logger() as log:
                for more in (10, 16, 200, data_sectors * PER_SECTOR):
                    for record in readings(more, flushed):
                        log.append(*record)
                    log.flush()
                    flushed += more
            break
        except sdpi.DeviceError:
            card.insert()
        with sdpi.open(SimulatedSocket(card)) as disk:
            mat.assert_survives_cut(disk.device, flushed, data_sectors, segment)
    assert cut > data_sectors + 4


def test_ctrl_c_during_any_write_is_held_until_the_log_is_whole(request):
    # A job that a shell put in the background begins with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    class Interrupting(mat.Card):
        def _write(self, lba, data):
            super()._write(lba, data)
            if lba <= victim < lba + len(data) // 512:
                signal.raise_signal(signal.SIGINT)
                self._write = super()._write

    for victim in range(1, 9):  # noqa: B007
        card = Interrupting(9)
        card.stored = mat.new_card(7, 3, readings(30)).stored
        with pytest.raises(KeyboardInterrupt):
            mat.append(card, readings(330, 30))
        assert mat.read_log(card) == readings(360)
        assert open_volume(card).check() == []
