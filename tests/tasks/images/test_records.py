"""SRecord's srec_cat makes the inputs, and reads the outputs."""

import random

import pytest

from sdpi import InputError, MemoryImage, read_image, write_image
from tests.support.needs import ROOT, run_tool
from tests.support.records import hex_file, intel, motorola
from tests.support.volumes import payload

EXAMPLES = ROOT / "docs" / "examples"
CLEAN = ":03180000010203DF\n:021805000405D8\n:00000001FF\n"
EXPECTED = MemoryImage.from_parts([(0x1800, b"\1\2\3"), (0x1805, b"\4\5")])
LINES = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(content, name="in.hex", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_image(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("name", ["in.hex", "no extension"])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.lower(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        "\n\n" + CLEAN.replace("\n", "  \n\n"),
        CLEAN + "\x1a\x1ajunk",
        CLEAN + "\0" * 200,
        CLEAN + "Assembly complete.\n",
        "; made by hand\n" + CLEAN,
        "".join(LINES[:2]).strip(),
        "".join(LINES[:2]) + ":0000000000\n",
        LINES[1] + LINES[0] + LINES[0],
        LINES[0] + LINES[2] + LINES[1] + LINES[2],
    ],
)
def test_hex_files_as_people_have_them(content, name, read):
    assert read(content, name) == EXPECTED


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN.replace("D8", "D9"), "line 2: bad checksum"),
        (CLEAN.replace("0405", "04"), "line 2: this is not a whole"),
        (CLEAN.replace("0405", "04G5"), "line 2: this is not a whole"),
        ("\n" + LINES[0] + ":0118010009DD\n", "line 3: address 0x1801 is given two values"),
        ("S1061800010203DB\nS5030002FA\n", "line 2: it counts 2 records, but 1"),
        ("S1061800010203DC\n", "line 1: bad checksum"),
        (":00000001FF\n", "holds no data"),
        ("", "holds no data"),
        (bytes(range(40, 256)), "line 1"),
    ],
)
def test_a_bad_file_is_refused_by_line(content, complaint, read):
    with pytest.raises(InputError, match=complaint):
        read(content)


def test_range_and_address(read):
    assert read(CLEAN, span=range(0x1801, 0x1806)).data == b"\2\3\xff\xff\4"
    assert read(CLEAN, address=0x100).gaps == (range(0x103, 0x105),)
    assert read(b"abcdef", "in.bin", address=10, span=range(12, 14)) == MemoryImage(12, b"cd")
    assert read(CLEAN, "looks-like-hex.bin", address=0).data == CLEAN.encode()
    with pytest.raises(InputError, match="--address"):
        read(b"abc", "in.bin")
    with pytest.raises(InputError, match="no data in 0x0000-0x00FF"):
        read(CLEAN, span=range(0x100))


@pytest.mark.parametrize("address", [0, 0x1800, 0xFFF8, 0x123456, 0x8000FFF3])
@pytest.mark.parametrize(("name", "form"), [("x.hex", "-intel"), ("x.s19", "-motorola")])
def test_srec_cat_agrees_both_ways(address, name, form, read, tmp_path):
    data, start = payload(address, 1000), address + 4
    placed = ["-", "-binary", "-offset", address, "-execution-start-address", start]
    theirs = run_tool("srec_cat", *placed, "-o", "-", form, input=data).stdout
    assert read(theirs, name) == MemoryImage(address, data, start)

    write_image(MemoryImage(address, data, start), tmp_path / name)
    ours = (tmp_path / name).read_bytes()
    back = run_tool("srec_cat", "-", form, "-offset", -address, "-o", "-", "-binary", input=ours)
    assert (back.stdout, back.stderr) == (data, b"")


def test_segment_records(read):
    made = ["-", "-binary", "-offset", 0xF0100, "-o", "-", "-intel", "-address-length=3"]
    assert read(run_tool("srec_cat", *made, input=b"x86").stdout) == MemoryImage(0xF0100, b"x86")


def test_a_16_bit_image_uses_only_the_records_that_old_monitors_know(tmp_path):
    write_image(MemoryImage(0x1800, b"\1\2\3", 0x1800), tmp_path / "out.HEX")
    assert (tmp_path / "out.HEX").read_text() == LINES[0] + LINES[2]


def test_the_example_is_what_its_source_assembles_to(tmp_path):
    run_tool("z80asm", "-o", tmp_path / "monitor.bin", EXAMPLES / "monitor.asm")
    assembled = MemoryImage(0x1800, (tmp_path / "monitor.bin").read_bytes())
    assert read_image(EXAMPLES / "monitor.hex") == assembled


@pytest.mark.parametrize("name", ["in.hex", "no extension"])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", " // 01800> :10ABCDEF00\n"),  # as avrdude comments
        CLEAN.replace("\n", ";note\r\n"),
        CLEAN.replace("\n", ""),
        CLEAN.replace("\n", "\r\n\0\0\0\x7f"),
        CLEAN.replace(":03180000", "  :03 1800 00 "),
        CLEAN.replace(":00000001FF", ":00000001"),
        CLEAN.encode("utf-32"),
        "\0" * 100 + CLEAN,
        "; a long heading\n" * 1000 + CLEAN,
        CLEAN + ":-) done\nSymbols\n",
        "S1061800010203DB\nS10518050405D4 ; end\nS9030000FC\n",
    ],
)
def test_text_around_records_is_passed_over_quietly(content, name, read, caplog):
    assert read(content, name) == EXPECTED
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (LINES[0] + LINES[1], "no end record. If the image should not end at 0x1806"),
        ("S1061800010203DB\nS10518050405D4\n", "no end record"),
        (LINES[0] + "0118030009DB\n" + LINES[1] + LINES[2], "line 2: skipped text"),
        ("\x1a" + LINES[1] + CLEAN, "line 1: skipped text"),
        (LINES[0] + LINES[2] + LINES[1] + LINES[2], "line 2: more records follow"),
        (CLEAN + hex_file((0x1800, b"older")), "line 3: ignored the records"),
        (CLEAN + intel(0, 0x2000, b"stale"), "ignored the records"),
        (CLEAN + "\x1a\n" + hex_file((0x2000, b"stale")), "ignored the records"),
    ],
)
def test_what_may_be_missing_or_left_over_gets_a_warning(content, warning, read, caplog):
    assert read(content) == EXPECTED
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("lines", "entry_point"),
    [
        ([intel(1, 0x1802)], 0x1802),
        ([intel(3, 0, b"\x10\x00\x00\x05"), intel(1, 0)], 0x10005),
        ([intel(5, 0, b"\x08\x00\x01\x01"), intel(1, 0)], 0x8000101),
        ([motorola(8, 0x123456, 3)], 0x123456),
    ],
)
def test_entry_points(lines, entry_point, read):
    assert read(LINES[0] + "\n".join(lines)).entry_point == entry_point


def test_later_records_patch_earlier_ones_on_request(read):
    content = hex_file((0x101, b"BCD"), (0x100, b"Ax"), (0x103, b"yE"))
    with pytest.raises(InputError, match=r"line 2: address 0x0101 .* --patches"):
        read(content)
    assert read(content, patches=True) == MemoryImage(0x100, b"AxCyE")


def test_far_apart_parts_stay_apart(read, tmp_path):
    content = LINES[0] + ":02000004FFFFFC\n" + LINES[1] + LINES[2]
    image = read(content)
    assert (image.size, image.gaps) == (5, (range(0x1803, 0xFFFF1805),))
    write_image(image, tmp_path / "out.hex")
    assert (tmp_path / "out.hex").read_text() == content
    with pytest.raises(InputError, match=r"0x1800-0x1802, 0xFFFF1805-0xFFFF1806.*--range"):
        write_image(image, tmp_path / "out.bin")
    assert not (tmp_path / "out.bin").exists()


def test_more_records_than_are_sorted_at_once(read):
    data = payload(1, 9000)
    parts = [(n, data[n : n + 1]) for n in range(len(data))]
    random.Random(0).shuffle(parts)
    assert read(hex_file(*parts)) == MemoryImage(0, data)


def test_a_file_past_the_limit_is_refused_unread(tmp_path, mocker):
    with (tmp_path / "huge.hex").open("wb") as file:
        file.truncate((64 << 20) + 1)
    buffer = mocker.patch("sdpi.tasks.images.reading.BytesIO")
    with pytest.raises(InputError, match=r"over 64 MiB.*put"):
        read_image(tmp_path / "huge.hex")
    buffer.return_value.write.assert_not_called()
