import errno
import json

import pytest

from sdpi.block.image import open_image
from sdpi.errors import InputError
from sdpi.layouts import open_volume
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest
from tests.support import mat
from tests.support.cards import blank_image
from tests.support.needs import run_tool


def test_a_new_card_has_the_published_bytes():
    card = mat.Card(200_000)
    mat.format_log(card, 65536)
    assert card.read(0, 2) == mat.mbr(199_999) + mat.boot_record(2, 65536)
    assert card.read(1)[87:98].hex(" ") == "4d 41 54 02 00 00 00 00 00 01 00"


def test_sfdisk_sees_the_partition_and_the_image_stays_sparse(tmp_path):
    image = blank_image(tmp_path / "card.img", 32 << 30)
    with open_image(image) as device:
        assert mat.format_log(device).describe()["segment_sectors"] == 65536
    (partition,) = json.loads(run_tool("sfdisk", "-J", image).stdout)["partitiontable"][
        "partitions"
    ]
    assert (partition["start"], partition["size"], partition["type"]) == (1, 2**26 - 1, "6f")
    assert partition["bootable"]
    assert image.stat().st_blocks < 1000


def test_a_partition_made_by_sfdisk_takes_a_log_and_its_neighbours_are_untouched(tmp_path):
    image = tmp_path / "card.img"
    image.write_bytes(b"\xa5" * 512 * 400)
    run_tool("sfdisk", image, input=b"label: dos\n10,90,83\n100,21,c\n121,100,83\n")
    before = image.read_bytes()
    with open_image(image) as device:
        volume = mat.format_log(device, 8, index=1)
        assert device.read(100) == mat.boot_record(101, 8)
        assert list(volume.records()) == []
        mat.append(device, mat.readings(56 * 21))
        assert mat.records_on(device) == mat.readings(56 * 13, first=56 * 8)
    after = image.read_bytes()
    assert (after[512:51200], after[121 * 512 :]) == (before[512:51200], before[121 * 512 :])
    table = json.loads(run_tool("sfdisk", "-J", image).stdout)["partitiontable"]
    assert [entry["type"] for entry in table["partitions"]] == ["83", "6f", "83"]


@pytest.mark.parametrize("blank", [b"\0", b"\xff"])
def test_formatting_leaves_nothing_that_reads_as_a_record(blank):
    card = mat.new_card(40, 4, mat.readings(3000), blank=blank)
    assert list(mat.format_log(card, 7).records(salvage=True)) == []


@pytest.mark.parametrize(("sectors", "segment"), [(3, 1), (2048, 64), (2**19, 16384)])
def test_a_small_card_gets_smaller_segments(sectors, segment):
    assert mat.format_log(mat.Card(sectors)).describe()["segment_sectors"] == segment


def test_a_card_over_two_tebibytes_is_used_as_far_as_the_pointer_reaches():
    card = mat.Card(2**33)
    mat.format_log(card)
    assert card.read(0) == mat.mbr(2**32 - 1)


@pytest.mark.parametrize(
    ("sectors", "request_", "message"),
    [
        (100, {"options": {"segment": 0}}, "1 to 98 sectors"),
        (100, {"options": {"segment": 99}}, "1 to 98 sectors"),
        (2, {}, "no room"),
        (100, {"label": "X"}, "no label"),
    ],
)
def test_a_request_that_cannot_be_met_writes_nothing(sectors, request_, message):
    card = mat.Card(sectors)
    with pytest.raises(InputError, match=message):
        Formatting(card, FormatRequest("mat", **request_)).run()
    assert card.writes == []


@pytest.mark.parametrize(
    ("sectors", "segment", "warning"), [(10, 8, "one segment"), (10**6, 2, "499,999 segments")]
)
def test_an_unwise_segment_size_is_warned_of(sectors, segment, warning, caplog):
    mat.format_log(mat.Card(sectors), segment)
    assert warning in caplog.text


@pytest.mark.parametrize(
    "call",
    [
        lambda volume: volume.listdir("/"),
        lambda volume: volume.read_file("/a"),
        lambda volume: volume.write_file("/a", b"x"),
        lambda volume: volume.mkdir("/a"),
    ],
)
def test_file_calls_point_to_the_log_commands(call):
    with pytest.raises(OSError, match="sdpi log export") as raised:
        call(open_volume(mat.new_card(8, 2)))
    assert raised.value.errno == errno.ENOTSUP
