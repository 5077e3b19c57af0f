"""`get` on a damaged card."""

import os
from pathlib import Path

import pytest

import sdpi as library
from sdpi.formats.clusters.driver import ClusterDriver
from tests.support.fat import fill, mkfs_fat, mtools_fill, poke
from tests.support.volumes import KIND, KINDS, mounted, payload, populated

TREE = {"/A.JPG": b"a", "/B.JPG": b"b", "/BAD": None, "/BAD/X": b"x", "/LOOP": None}
TREE |= {"/SUB": None, "/SUB/C.JPG": b"c", "/SUB/D.JPG": b"d"}


def copied():
    return {str(p)[3:]: p.read_bytes() for p in Path("out").rglob("*") if p.is_file()}


def test_the_sound_files_are_copied_and_the_rest_listed(sdpi, tmp_path):
    mtools_fill(image := mkfs_fat(tmp_path, 32), TREE)
    raw = image.read_bytes()
    for name, offset, value in [
        (b"B       JPG", 28, 9000),  # longer than its chain
        (b"C       JPG", 26, 0),
        (b"BAD        ", 26, 0),
        (b"LOOP       ", 26, 2),  # the root's cluster
    ]:
        poke(image, raw.index(name) + offset, value.to_bytes(2, "little"))
    lines = sdpi("-d", image, "get", "-r", "/", "out", status=1).stderr.splitlines()
    assert copied() == {"/A.JPG": b"a", "/SUB/D.JPG": b"d"}
    listed = sorted(line.split()[2].rstrip(":") for line in lines if line.startswith("Not copied"))
    assert listed == ["/B.JPG", "/BAD", "/LOOP", "/SUB/C.JPG"]
    dry = sdpi("-d", image, "get", "-rn", "/", "out", status=1).stderr.splitlines()
    assert dry[:-1] == lines[:-1]


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("error", [library.DeviceError, library.NoCardError])
def test_a_bad_sector_costs_one_file_but_a_pulled_card_ends_the_job(kind, error, sdpi):
    volume = mounted(device := kind.device())
    for name in "ABC":
        volume.write_file(kind.path(name), payload(name, 3000))
    bad = next(lba for lba, data in device.stored.items() if data in payload("B", 3000))

    def read(lba, count, real=device._read):
        if lba <= bad < lba + count:
            raise error("The card cannot read that.")
        return real(lba, count)

    volume, device._read = mounted(device), read
    with pytest.raises(library.SdpiError) as caught:
        library.get(volume, kind.root, "out")
    if error is library.NoCardError:
        assert (caught.type, os.listdir("out")) == (error, ["A"])
    else:
        assert [failure.path for failure in caught.value.report.failed] == [kind.path("B")]
        assert copied() == {f"/{name}": payload(name, 3000) for name in "AC"}


def test_each_directory_is_listed_once(sdpi, mocker):
    volume = mounted(populated(KIND["fat16"]))
    listed = mocker.spy(ClusterDriver, "children")
    library.get(volume, "/", "out")
    paths = sorted(call.args[1].path for call in listed.call_args_list)
    assert paths == ["/", "/dir", "/dir/sub", "/empty"]


def test_an_sfs_file_that_may_be_wrong_is_listed(sdpi):
    sdpi("-d", "card.img", "format", "sfs")
    for name in ("A:SOUND", "H:CUT"):
        sdpi("-d", "card.img", "put", "-", name, input=b"data")
    os.truncate("card.img", 200 << 20)
    assert "H:CUT lies" in sdpi("-d", "card.img", "get", "-r", "/", "out", status=1).stderr
    assert copied() == {"/A/SOUND": b"data"}


@pytest.mark.parametrize("link", ["free", "loop"])
def test_a_directory_is_read_as_far_as_its_chain_goes(link, sdpi, tmp_path):
    tree = {"/DIR": None, "/DIR/SUB": None, "/DIR/SUB/DEEP": b"deep"}
    tree |= {f"/DIR/F{n}": b"%d" % n for n in range(15)}
    with library.open(image := mkfs_fat(tmp_path, 16)) as disk:
        fill(disk.volume(), tree)
        first = disk.volume().stat("/DIR").identity
        fat = disk.volume().describe()["reserved_sectors"] * 512
    poke(image, fat + 2 * first, (first if link == "loop" else 0).to_bytes(2, "little"))
    assert "Not copied: /DIR " in sdpi("-d", image, "get", "-r", "/", "out", status=1).stderr
    # Its first cluster holds two dots, SUB and 13 files.
    assert copied() == {path: data for path, data in list(tree.items())[:-2] if data}


def test_the_error_claims_other_copies_only_if_there_were_some(tmp_path):
    volume = mounted(populated(KIND["fat12"]))
    (tmp_path / "dir").write_bytes(b"in the way")
    with pytest.raises(library.IncompleteCopyError, match=r"/dir could not be copied\.$"):
        library.get(volume, "/dir", tmp_path)
    with pytest.raises(library.IncompleteCopyError, match="Everything else was copied"):
        library.get(volume, ["/dir", "/OLD.DAT"], tmp_path)
