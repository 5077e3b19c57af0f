from pathlib import Path

from tests.support.volumes import payload


def test_an_os_goes_into_sectors_1_to_16_and_comes_back(sdpi):
    image = payload("os", 8192)
    Path("rom.raw").write_bytes(image)
    sdpi("-d", "card.img", "format", "sfs")
    sdpi("-d", "card.img", "put", "-", "A:KEPT.TXT", input=b"kept")
    assert "no OS" in sdpi("-d", "card.img", "os", "extract", "back.raw", status=1).output
    assert not Path("back.raw").exists()
    sdpi("-d", "card.img", "os", "install", "rom.raw")
    assert "8,192" in sdpi("-d", "card.img", "os", "install", "-", input=b"x", status=1).output
    sdpi("-d", "card.img", "os", "extract", "back.raw")
    with open("card.img", "rb") as card:
        assert card.read(17 * 512)[512:] == Path("back.raw").read_bytes() == image
    assert sdpi("-d", "card.img", "cat", "A:KEPT.TXT").stdout_bytes == b"kept"


def test_other_formats_have_no_os(sdpi):
    sdpi("-d", "chip.bin", "format", "memdisk", "--size", "16K")
    before = Path("chip.bin").read_bytes()
    result = sdpi("-d", "chip.bin", "os", "install", "-", input=bytes(8192), status=1)
    assert "Only an SFS card" in result.output
    assert Path("chip.bin").read_bytes() == before
