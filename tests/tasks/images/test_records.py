"""SRecord's srec_cat makes the inputs, and reads the outputs."""

import pytest

from sdpi import InputError, MemoryImage, read_image, write_image
from tests.support.needs import ROOT, run_tool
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
