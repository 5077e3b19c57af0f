import json
import os
from pathlib import Path

import pytest

from tests.support.volumes import payload

NOON = 1_700_049_600


@pytest.fixture(autouse=True)
def on_an_image(own_settings, monkeypatch):
    monkeypatch.setenv("SDPI_DEVICE", "card.img")


@pytest.fixture
def tree(sdpi):
    for path in ("tree/a.txt", "tree/b.csv", "tree/sub/A long name.csv", "tree/sub/[x].bin"):
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_bytes(payload(path, 3000))
    Path("tree/empty").mkdir()
    for path in Path("tree").rglob("*"):
        os.utime(path, (NOON, NOON))
    sdpi("format", "fat16", "--size", "16M")


def paths(sdpi, *arguments):
    return sorted(entry["path"] for entry in json.loads(sdpi("ls", "--json", *arguments).stdout))


def described(folder):
    return {
        str(path.relative_to(folder)): (path.is_file() and path.read_bytes(), path.stat().st_mtime)
        for path in Path(folder).rglob("*")
    }


@pytest.mark.parametrize("format", ["fat12", "fat32", "exfat", "memdisk"])
def test_a_tree_goes_there_and_back_with_its_times(format, tree, sdpi):
    sdpi("format", format, "--size", "64M", "--yes")
    sdpi("put", "-r", "tree", "/")
    sdpi("get", "-r", "/tree", "back")
    assert described("back") == described("tree")
    sdpi("rm", "-r", "/tree")
    assert paths(sdpi, "-r") == []
    sdpi("check")


def test_wildcards(tree, sdpi):
    sdpi("put", "-r", "tree/.", "/")
    assert paths(sdpi, "/*/*.CSV", "?.txt") == ["/a.txt", "/sub/A long name.csv"]
    assert paths(sdpi, "/sub/[x].bin") == ["/sub/[x].bin"]
    sdpi("mv", "/?.*", "/empty")
    sdpi("rm", "/sub/*")
    sdpi("rm", "-f", "/none*")
    assert paths(sdpi, "-r") == ["/empty", "/empty/a.txt", "/empty/b.csv", "/sub"]


def test_ls_shows_both_names(tree, sdpi):
    sdpi("put", "tree/sub/A long name.csv", "/")
    assert "ALONGN~1.CSV  A long name.csv" in sdpi("ls", "-l").stdout


def test_pipes_and_dumps(tree, sdpi):
    sdpi("put", "-", "/piped", input=b"\0\xffHello\r\n")
    assert sdpi("cat", "/piped", "/piped").stdout_bytes == b"\0\xffHello\r\n" * 2
    assert sdpi("get", "/piped", "-").stdout_bytes == b"\0\xffHello\r\n"
    dump = ["cat", "/piped", "--range", "1-3"]
    assert sdpi(*dump).stdout_bytes == b"\xffHe"
    assert sdpi(*dump, "--hex").stdout.split() == ["00000001", "FF", "48", "65", "|.He|"]
    assert sdpi(*dump, "--decimal").stdout.split() == ["1", "255", "72", "101", "|.He|"]
    assert sdpi(*dump, "--ascii").stdout.split() == ["00000001", ".He"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["put", "tree", "/"], "Add -r"),
        (["put", "tree/a.txt", "tree/b.csv", "/none"], "No such directory"),
        (["put", "tree/a.txt", "/none/"], "No such directory"),
        (["put", "tree/b.csv", "absent", "/"], "absent: No such file"),
        (["put", "tree/b.csv", "B.CSV", "/"], "would both be"),
        (["put", "tree/b.csv", "huge", "/"], "No space left"),
        (["put", "tree/b.csv", "what?", "/"], "what?"),
        (["put", "--program", "tree/b.csv", "/"], "load addresses"),
        (["get", "/dir", "out"], "get -r"),
        (["get", "/a.txt", "card.img"], "the card itself"),
        (["load", "/a.txt", "card.img"], "the card itself"),
        (["sector", "read", "0", "1", "card.img"], "the card itself"),
        (["rm", "/a.txt", "/absent"], "/absent: No such file"),
        (["rm", "/a.txt", "/dir"], "Add -r"),
        (["rm", "-r", "/"], "root"),
        (["mv", "/dir", "/dir/inside"], "into itself"),
        (["mkdir", "/dir"], "File exists"),
        (["cat", "/dir"], "Is a directory"),
    ],
)
def test_a_slip_gives_one_line_and_changes_nothing(arguments, complaint, tree, sdpi):
    sdpi("put", "tree/a.txt", "/")
    sdpi("mkdir", "/dir")
    for name, size in (("B.CSV", 1), ("what?", 1), ("huge", 20 << 20)):
        Path(name).write_bytes(bytes(size))
    before = Path("card.img").read_bytes()
    [line] = sdpi(*arguments, status=1).stderr.splitlines()
    assert complaint in line
    assert Path("card.img").read_bytes() == before


def test_get_does_not_follow_links_out_of_its_folder(tree, sdpi):
    sdpi("put", "-r", "tree/.", "/")
    for folder in ("out", "outside"):
        Path(folder).mkdir()
    Path("out/a.txt").symlink_to("../outside/a.txt")
    Path("out/sub").symlink_to("../outside")
    sdpi("get", "/a.txt", "out")
    assert "link" in sdpi("get", "-r", "/", "out", status=1).stderr
    assert list(Path("outside").iterdir()) == []


def test_a_hostile_name_reaches_neither_the_terminal_nor_the_parent_folder(sdpi):
    sdpi("format", "memsds", "--label", "LLLL")
    sdpi("put", "-", "NNNNNNNN", input=b"data")
    with open("card.img", "r+b") as image:
        head = (
            image.read(1 << 16).replace(b"NNNNNNNN", b"../\x1b[2J\x9b").replace(b"LLLL", b"\x1b[2J")
        )
        image.seek(0)
        image.write(head)
    for command in (["ls"], ["ls", "--json"], ["info"], ["label"], ["format", "memsds"]):
        shown = sdpi(*command, status=int(command[0] == "format")).output
        assert "[2J" in shown
        assert not {"\x1b", "\x9b"} & set(shown)
    sdpi("get", "-r", "/", "out")
    assert os.listdir("out") == ["..__[2J_"]


def test_the_sfs_header_rule_and_its_overrides(sdpi):
    sdpi("format", "sfs")
    for options, name, load, stored in [
        ([], "B:GAME.COM", 0x0800, b"code"),
        (["--raw"], "B:RAW.COM", 0, b"\0\x08code"),
        ([], "B:NOTE.TXT", 0, b"\0\x08code"),
        (["--program"], "B:PROG.BAS", 0x0800, b"code"),
    ]:
        sdpi("put", *options, "-", name, input=b"\0\x08code")
        [entry] = json.loads(sdpi("ls", name, "--json").stdout)
        assert (entry["load"], entry["exec"], entry["size"]) == (load, load, len(stored))
        assert sdpi("get", *options, name, "-").stdout_bytes == b"\0\x08code"
    assert "sdpi get" in sdpi("load", "B:GAME.COM", "game.com").stderr
    assert "sdpi put" in sdpi("save", "game.com", status=1).stderr
    assert "too short" in sdpi("put", "-", "X.COM", input=b"\0", status=1).stderr


def test_sfs_drives_go_there_and_back_as_folders(sdpi):
    sdpi("format", "sfs")
    for name in ("A:ONE.TXT", "C:TWO.TXT"):
        sdpi("put", "-", name, input=name)
    sdpi("get", "-r", "/", "drives")
    sdpi("rm", "*:*")
    assert paths(sdpi) == []
    sdpi("put", "-r", "drives", "/")
    assert paths(sdpi) == ["A:ONE.TXT", "C:TWO.TXT"]
    assert sdpi("cat", "c:two.txt").stdout == "C:TWO.TXT"
