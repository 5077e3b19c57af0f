"""The calls that programs make."""

from array import array
from pathlib import Path

import pytest

import sdpi
from sdpi import InputError, MemoryImage
from tests.support.needs import ROOT, run_tool

GAPPY = MemoryImage.from_parts([(0x1805, b"de"), (0x1800, b"abc")], entry_point=0x1801)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("format", ["memsds", "sfs", "memdisk", "fat16", "exfat"])
def test_an_image_comes_back_with_its_address(format, volume_of):
    volume = volume_of(format)
    image = sdpi.read_image(ROOT / "docs" / "examples" / "monitor.hex")
    entry = sdpi.save(volume, image, "MONITOR")
    back = sdpi.load(volume, entry)
    assert (back.address, back.data) == (0x1800, image.data)


@pytest.mark.parametrize("format", ["memsds", "sfs", "fat16"])
def test_a_binary_keeps_the_address_of_the_image_that_it_replaces(format, volume_of, caplog):
    volume = volume_of(format)
    with pytest.raises(InputError, match="--address"):
        sdpi.save(volume, b"new", "P")
    sdpi.save(volume, MemoryImage(0x4000, b"old", 0x4001), "P")
    start = sdpi.load(volume, "P").entry_point
    Path("edited.bin").write_bytes(b"edited")
    sdpi.save(volume, "edited.bin", "P")
    assert sdpi.load(volume, "P") == MemoryImage(0x4000, b"edited", start)
    assert "keeps the address that it had, 0x4000" in caplog.text


def test_what_a_format_cannot_hold_is_reported(volume_of, caplog):
    fat, memsds = volume_of("fat16"), volume_of("memsds")
    sdpi.save(fat, GAPPY, "g.s19")
    assert (sdpi.load(fat, "g.s19"), caplog.text) == (GAPPY, "")
    assert fat.read_file("g.s19").startswith(b"S0")
    sdpi.save(memsds, sdpi.load(fat, "g.s19"), "g")
    assert sdpi.load(memsds, "g") == MemoryImage(0x1800, b"abc\xff\xffde")
    assert "Filled 0x1803-0x1804" in caplog.text
    assert "starts at 0x1801" in caplog.text


def test_an_image_describes_itself():
    assert (GAPPY.address, GAPPY.last, GAPPY.size) == (0x1800, 0x1806, 5)
    assert bytes(GAPPY) == GAPPY.data == b"abc\xff\xffde"
    moved = GAPPY.moved_to(0)
    assert (list(moved.parts()), moved.entry_point) == ([(0, b"abc"), (5, b"de")], 1)
    assert "0x1800-0x1802, 0x1805-0x1806" in repr(GAPPY)
    assert MemoryImage(0, array("H", [0x101])).data == b"\1\1"


@pytest.mark.parametrize(
    ("slip", "error", "argument"),
    [
        (lambda _: MemoryImage(b"code", 0x1800), TypeError, "data"),
        (lambda _: MemoryImage("0x1800", b"code"), TypeError, "address"),
        (lambda _: MemoryImage(0, "text"), TypeError, "data"),
        (lambda _: MemoryImage(-1, b"code"), InputError, "address"),
        (lambda _: GAPPY.moved_to(0xFFFFFFFF), InputError, "address"),
        (lambda _: sdpi.write_image("out.hex", GAPPY), TypeError, "image"),
        (lambda _: sdpi.read_image("in.hex", span=(0, 9)), TypeError, "span"),
        (lambda _: sdpi.load("gpio", "name"), TypeError, "volume"),
        (lambda volume: sdpi.save(volume, "name", GAPPY), TypeError, "name"),
        (lambda volume: sdpi.save(volume, GAPPY), InputError, "NAME"),
    ],
)
def test_a_slip_names_the_argument(slip, error, argument, volume_of):
    with pytest.raises(error, match=argument):
        slip(volume_of("memsds"))


@pytest.mark.parametrize(
    ("name", "content", "image"),
    [
        ("game.PRG", b"\x01\x08code", MemoryImage(0x801, b"code")),
        ("game.p00", b"C64File\0GAME".ljust(26, b"\0") + b"\x01\x08go", MemoryImage(0x801, b"go")),
        ("msx.bin", b"\xfe\x00\xc0\x01\xc0\x01\xc0go", MemoryImage(0xC000, b"go", 0xC001)),
        (
            "game.xex",
            b"\xff\xff\x00\x20\x01\x20go\xff\xff\xe0\x02\xe1\x02\x00\x20",
            MemoryImage.from_parts([(0x2000, b"go"), (0x2E0, b"\x00\x20")]),
        ),
    ],
)
def test_a_file_that_carries_its_address(name, content, image, volume_of, caplog):
    Path(name).write_bytes(content)
    volume = volume_of("fat16")
    volume.write_file(name, content)
    assert sdpi.read_image(name) == sdpi.load(volume, name) == image
    assert sdpi.read_image(name, 0x1000, program=True) == image.moved_to(0x1000)
    assert sdpi.read_image(name, 0x1000, program=False) == MemoryImage(0x1000, content)
    assert not caplog.text
    assert sdpi.read_image(name, 0x1000) == MemoryImage(0x1000, content)
    assert "begins with its load address" in caplog.text


def test_a_prg_is_written_with_its_address():
    sdpi.write_image(MemoryImage(0x801, b"code"), "game.prg")
    assert Path("game.prg").read_bytes() == b"\x01\x08code"


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("firmware", b"\x7fELF\1\1\1", "objcopy"),
        ("misnamed.bin", b":0100000041BE\n", r"name it \.hex"),
        ("cut.xex", b"\xff\xff\x00\x20\x09\x20go", "damaged segment"),
        ("notes.txt", b"hello", "sdpi put"),
        ("hello.com", b"\x00\x08go", r"0x0800.*--program.*0x0100"),
    ],
)
def test_a_file_with_no_usable_address_gets_advice(name, content, advice):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=advice):
        sdpi.read_image(name)


def test_more_s_records_than_a_short_count_holds():
    sdpi.write_image(MemoryImage(0, bytes(16 << 16)), "big.s28")
    assert run_tool("srec_info", "big.s28").stderr == b""


def test_hex_text_in_a_slot_is_loaded_as_it_is_stored_with_a_warning(volume_of, caplog):
    volume, text = volume_of("memsds"), b":03010000616263D6\n:00000001FF\n"
    volume.write_file("text", text)
    assert sdpi.load(volume, "text") == MemoryImage(0, text)
    assert "`sdpi save`" in caplog.text
    assert sdpi.load(volume, sdpi.save(volume, text, "code")) == MemoryImage(0x100, b"abc")


def test_an_empty_span_is_not_taken_for_the_whole_image():
    Path("code.bin").write_bytes(b"abc")
    with pytest.raises(InputError, match="empty"):
        sdpi.read_image("code.bin", 0x100, range(0x100, 3))
