"""No route loses or guesses an address without saying so."""

import json
from pathlib import Path

import pytest

import sdpi as library
from sdpi.tasks.mount.filesystem import Filesystem
from sdpi.tasks.mount.write_back import WriteBack
from tests.support.records import hex_file


@pytest.fixture(autouse=True)
def host_files(sdpi, monkeypatch):
    monkeypatch.setenv("SDPI_DEVICE", "card.img")
    Path("p.hex").write_text(hex_file((0x1800, b"code")))
    Path("p.bin").write_bytes(b"edited")
    Path("p.prg").write_bytes(b"\x01\x08code")
    Path("p.com").write_bytes(b"\x00\x08code")
    Path("notes.txt").write_text("notes")


@pytest.mark.parametrize(
    ("format", "words", "warning"),
    [
        ("memsds", ["p.hex", "/"], "copied as text"),
        ("memsds", ["p.prg", "/"], "as if it were code"),
        ("memsds", ["p.bin", "/"], "load address 0x0000"),
        ("memsds", ["p.bin", "/", "--address", "0x100"], None),
        ("memsds", ["p.prg", "/", "--program"], None),
        ("sfs", ["p.hex", "A:P.COM"], "copied as text"),
        ("sfs", ["p.bin", "A:P.COM"], "first two bytes"),
        ("sfs", ["p.bin", "A:"], "load address 0x0000"),
        ("sfs", ["p.com", "notes.txt", "A:"], None),
        ("fat16", ["p.hex", "p.bin", "p.prg", "/"], None),
    ],
)
def test_put_warns_when_save_was_probably_meant(format, words, warning, sdpi):
    sdpi("format", format)
    said = sdpi("put", *words).stderr
    assert warning in said if warning else not said


@pytest.mark.parametrize("format", ["memsds", "sfs"])
def test_get_warns_of_the_address_and_put_keeps_it(format, sdpi):
    sdpi("format", format)
    sdpi("save", "p.hex", "P.BIN")
    assert "(0x1800): the copy does not keep" in sdpi("get", "P.BIN", "copy.bin").stderr
    assert "binary, despite its name" in sdpi("get", "P.BIN", "copy.hex").stderr
    assert not sdpi("get", "P.BIN", "copy.prg", "--program").stderr
    assert not sdpi("put", "p.bin", "P.BIN").stderr
    [entry] = json.loads(sdpi("ls", "P.BIN", "--json").stdout)
    assert (entry["load"], entry["size"]) == (0x1800, len(b"edited"))


def test_a_mount_warns_of_a_new_file(volume_of, tmp_path, caplog):
    volume = volume_of("memsds")
    mounted = Filesystem(volume, str(tmp_path), WriteBack(volume), lambda: None)
    mounted.release("/new", mounted.create("/new", 0o644, 0))
    assert "new: stored with load address 0x0000" in caplog.text


def test_a_cpm_program_is_at_0100h(volume_of):
    volume = volume_of("cpm", machine="rc2014")
    program = library.MemoryImage(0x100, b"\xc9".ljust(128, b"\0"))
    library.write_image(program, "hello.hex")
    entries = library.save_all(volume, ["hello.hex", "p.hex"])
    assert [entry.name for entry in entries] == ["HELLO.COM", "P.HEX"]
    assert volume.read_file(entries[0]) == program.data
    assert library.load(volume, entries[0]) == program
    assert library.load(volume, entries[1]) == library.MemoryImage(0x1800, b"code")
    with pytest.raises(library.InputError, match=r"would load at 0x0100.*\.HEX"):
        library.save(volume, "p.hex", "P.COM")
