import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdpi.errors import DamagedVolumeError, UnknownFormatError
from sdpi.layouts import open_volume
from tests.support import mat
from tests.support.mat import PER_SECTOR, readings


def kinds(problems):
    return [problem.kind for problem in problems]


@pytest.mark.parametrize(
    ("pointer", "segment", "sectors", "kind"),
    [
        (0, 4, 22, "bad-pointer"),
        (7, 4, 22, "bad-pointer"),
        (2**32 - 1, 4, 22, "bad-pointer"),
        (6, 0, 22, "bad-segment-size"),
        (6, 4, 15, "short-card"),
    ],
)
def test_damage_stops_reading_and_logging_and_loses_nothing(pointer, segment, sectors, kind):
    card = mat.foreign_card(20, segment, pointer, {2: readings(100)})
    card.sectors = sectors
    card.writes.clear()
    volume = open_volume(card)
    for call in (volume.records, volume.raw_sectors, volume.logger):
        with pytest.raises(DamagedVolumeError, match="--salvage"):
            call()
    assert kinds(volume.check()) == [kind]
    assert list(volume.records(salvage=True)) == readings(100)
    assert volume.used_sectors() == [range(1, sectors)]
    assert card.writes == []


@pytest.mark.parametrize("sectors_written", [0, 1, 4, 6, 17, 21, 30])
def test_a_wild_pointer_is_mended_where_the_records_show_its_value(sectors_written):
    card = mat.new_card(20, 4, readings(sectors_written * PER_SECTOR))
    whole = card.read(1)
    card.write(1, mat.boot_record(999, 4))
    assert open_volume(card).repair() == []
    assert card.read(1) == whole


@pytest.mark.parametrize(
    ("pointer", "contents"),
    [
        (999, {2: readings(20 * PER_SECTOR)}),  # every segment is full
        (999, {2: readings(1), 10: readings(1)}),  # two are not
        (7, {2: readings(1)}),  # the segment size may be what is wrong
    ],
)
def test_a_repair_never_guesses(pointer, contents):
    card = mat.foreign_card(20, 4, pointer, contents)
    card.writes.clear()
    (problem,) = open_volume(card).repair()
    assert (problem.kind, problem.remedy, card.writes) == ("bad-pointer", None, [])


def test_stale_records_and_a_lost_boot_signature_are_mended():
    card = mat.foreign_card(20, 10, 12, {2: readings(60, 900), 6: readings(200)})
    card.write(1, card.read(1)[:510] + bytes(2))
    volume = open_volume(card)
    assert kinds(volume.check()) == ["boot-signature", "stale-records"]
    assert volume.repair() == []
    assert card.read(1) == mat.boot_record(12, 10)
    assert mat.records_on(card, salvage=True) == readings(60, 900)


SOUND = mat.new_card(30, 4, readings(2000))
FIELD_BYTES = [*range(446, 462), 510, *range(512 + 87, 512 + 98), 1022]


@settings(max_examples=250)
@given(
    pokes=st.dictionaries(
        st.sampled_from(FIELD_BYTES) | st.integers(0, 32 * 512 - 1),
        st.sampled_from([0, 1, 2, 0xFF]) | st.integers(0, 255),
        max_size=4,
    ),
    blanked=st.sets(st.integers(2, 31), max_size=5),
    sectors=st.just(32) | st.integers(1, 32),
)
def test_any_damage_gives_only_our_errors_in_bounded_reads(pokes, blanked, sectors):
    card = SOUND.copy()
    for offset, byte in pokes.items():
        sector = bytearray(card.read(offset // 512))
        sector[offset % 512] = byte
        card.write(offset // 512, sector)
    for lba in blanked:
        card.erase(lba, 1)
    card.sectors, card.reads = sectors, 0
    with contextlib.suppress(UnknownFormatError):
        volume = open_volume(card)
        volume.describe()
        assert 0 <= volume.usage().free <= volume.usage().total
        assert volume.used_sectors()
        assert len(list(volume.records(salvage=True))) <= 30 * PER_SECTOR
        if volume.repair():
            with pytest.raises(DamagedVolumeError):
                volume.logger()
        else:
            mat.append(card, [(1, 2, 3)])
            assert (1, 2, 3) in mat.records_on(card)
    assert card.reads < 1000
