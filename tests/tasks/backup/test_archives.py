"""Images as they are downloaded, packed by the system's own tools."""

import subprocess
from pathlib import Path

import pytest

from tests.support.needs import run_tool, tool
from tests.support.volumes import MIB, payload

OLD = payload("old", MIB)


@pytest.fixture(autouse=True)
def image(sdpi, monkeypatch):
    monkeypatch.setenv("SDPI_DEVICE", "card.img")
    Path("card.img").write_bytes(OLD)
    run_tool("mkfs.fat", "-C", "os.img", 256)
    sdpi("-d", "os.img", "put", "-", "/new", input=payload("new", 9000))
    Path("README.txt").write_text("Write os.img to a card.")
    for name in ("tar", "zip", "zstd", "xz", "bzip2"):
        tool(name)


def shell(command):
    subprocess.run(command, shell=True, check=True, capture_output=True)


@pytest.mark.parametrize(
    "command",
    [
        "tar -czf packed os.img",
        "tar -cJSf packed README.txt os.img",
        "tar --format=v7 -cf packed os.img",
        "tar --zstd -cf packed ./os.img",
        "mkdir d; cp os.img d/card; sha256sum os.img >d/SHA256SUMS; tar -cjf packed d",
        "mkdir __MACOSX; echo >__MACOSX/._os.img; zip -r - os.img README.txt __MACOSX >packed",
        "xz os.img -k; zip -0 - os.img.xz >packed",
        "zip - - <os.img >packed",
        "zstd <os.img >packed",
        "zstd --long=28 <os.img >packed",
        "pzstd <os.img >packed",
        "xz --format=lzma <os.img >packed",
        "gzip <os.img | gzip >packed",
        "cp os.img licensed.img; head -c 8192 os.img >boot.rom; zip - licensed.img *.rom >packed",
        "truncate -s 1M writer.exe; zip - os.img writer.exe >packed",
    ],
)
def test_the_image_inside_is_restored(command, sdpi):
    shell(command)
    sdpi("verify", "packed", status=1)
    sdpi("restore", "packed", "--yes", "--all")
    assert Path("card.img").read_bytes() == Path("os.img").read_bytes() + OLD[256 << 10 :]
    sdpi("verify", "packed")


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("cp os.img b.img; tar -czf packed os.img b.img", "2 images (os.img, b.img)"),
        ("cp os.img b.iso; zip - os.img b.iso >packed", "2 images"),
        ("truncate -s 1M b.bin; zip - os.img b.bin >packed", "2 images"),
        ("zip - README.txt >packed", "no card's image"),
        ("seq 99 >kernel.img; seq 9 >start.elf; zip - kernel.img start.elf >packed", "no card's"),
        ("seq 999 >program; tar -cf packed program", "no card's image"),
        ("seq 99 >kernel.img; zip - kernel.img README.txt >packed", "no card's image"),
        ("echo '<!DOCTYPE html>Not found' >packed", "web page"),
        ("(head -c 99 os.img | xz; head -c 4 /dev/zero; xz <os.img) >packed", "damaged"),
        ("zip -P secret - os.img >packed", "password"),
        ("zip - os.img | head -c 5000 >packed", "incomplete"),
        ("tar -cf - os.img | head -c 100000 >packed", "incomplete"),
        ("tar -czf - os.img | head -c -4 >packed", "incomplete"),
        ("zstd <os.img | head -c -2 >packed", "incomplete"),
        ("printf '7z\\274\\257\\047\\034' >packed", "is a 7z archive"),
        ("printf 'QFI\\373' | gzip >packed", "holds a QEMU disk"),
        ("gzip <os.img | gzip | gzip | gzip | gzip >packed", "too many"),
    ],
)
def test_anything_else_is_refused_with_the_card_untouched(command, complaint, sdpi):
    shell(command)
    for words in (["restore", "packed", "--yes"], ["verify", "packed"]):
        assert complaint in sdpi(*words, status=1).stderr
    assert Path("card.img").read_bytes() == OLD


def test_a_name_that_promises_an_archive_must_be_one_or_be_an_image(sdpi):
    Path("os.img.xz").write_text("<html>404</html>")
    assert "no card's image" in sdpi("restore", "os.img.xz", "--yes", status=1).stderr
    assert Path("card.img").read_bytes() == OLD
    Path("os.img").rename("os.img.gz")  # a browser can unpack a file, and keep its name
    sdpi("restore", "os.img.gz", "--yes")
