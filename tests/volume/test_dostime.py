from datetime import UTC, datetime

import pytest

from sdpi.volume import dostime


@pytest.mark.parametrize(
    ("moment", "words"),
    [
        (datetime(2008, 7, 4, 13, 45, 31), (0x38E4, 0x6DAF)),
        (datetime(1970, 1, 1), (0x0021, 0x0000)),
        (datetime.min.replace(tzinfo=UTC), (0x0021, 0x0000)),
        (datetime.max.replace(tzinfo=UTC), (0xFF9F, 0xBF7D)),
    ],
)
def test_pack_rounds_down_and_clamps(moment, words):
    assert dostime.pack(moment) == words


def test_an_aware_moment_is_stored_as_local_time():
    moment = datetime(2024, 2, 29, 23, 59, 58, tzinfo=UTC)
    assert dostime.unpack(*dostime.pack(moment)) == moment.astimezone().replace(tzinfo=None)


@pytest.mark.parametrize("words", [(0, 0), (0x005E, 0), (0x0021, 0xC000), (0x0021, 0x001E)])
def test_an_impossible_moment_is_none(words):
    assert dostime.unpack(*words) is None
