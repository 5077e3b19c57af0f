"""SFS against the cards that its own software wrote, and against its published layout."""

import errno
from hashlib import sha256

import pytest

import sdpi
from sdpi.layouts.formatting import Formatting
from sdpi.volume.values import FormatRequest
from tests.support.cards import card_files, unpack_card
from tests.support.sfs import (
    SECTORS,
    blank_card,
    blank_entry,
    card_with,
    entries,
    live_slots,
    os_view,
    plant,
    poke,
)
from tests.support.volumes import MemoryDevice, mounted, payload, snapshot


def kinds(volume):
    return [problem.kind for problem in volume.check()]


def full_drive():
    return card_with({slot: f"F{slot}" for slot in range(256)})


def assert_holds_its_list(volume, name):
    found = [
        {"path": e.path, "size": e.size, "load": e.load, "exec": e.exec}
        | {"sha256": sha256(volume.read_file(e.path)).hexdigest()}
        for e in volume.walk()
        if not e.is_dir
    ]
    assert sorted(found, key=str) == sorted(card_files(name), key=str)


@pytest.mark.parametrize(
    ("name", "problems", "hidden"),
    [("sfs-os", {"gap", "hidden-files"}, ["E:GAP4.DAT"]), ("sfs-tool", {"gap"}, [])],
)
def test_cards_from_the_original_software_read_and_repair(name, problems, hidden, tmp_path):
    def unseen(card):
        seen = {f"{' ABCDEFGH'[d]}:{n}" for d in range(1, 9) for n in os_view(card, d)}
        return [file["path"] for file in card_files(name) if file["path"] not in seen]

    with sdpi.open(unpack_card(name, tmp_path)) as disk:
        volume = disk.volume()
        assert_holds_its_list(volume, name)
        assert unseen(disk.device) == hidden  # as the OS's own DIR showed: this tests the model
        assert set(kinds(volume)) == problems
        assert volume.repair() == []
        assert unseen(disk.device) == []
        assert_holds_its_list(mounted(disk.device), name)


def test_format_writes_what_py_sfs_does_and_spares_the_os(tmp_path):
    card = MemoryDevice(SECTORS, {lba: payload(lba, 512) for lba in range(1, 17)})
    image = card.read(1, 16)
    Formatting(card, FormatRequest("sfs")).run()
    with sdpi.open(unpack_card("sfs-tool", tmp_path)) as theirs:
        assert card.read(0) == theirs.device.read(0)
        assert entries(card, 5) == entries(theirs.device, 5)
    assert card.read(0x80, 0x80) == blank_card().read(0x80, 0x80)
    assert mounted(card).extract_os() == image


@pytest.mark.parametrize(
    ("sectors", "settings"),
    [
        (SECTORS - 1, {}),
        (SECTORS, {"label": "NINE LONG"}),
        (SECTORS, {"options": {"os_image": b""}}),
    ],
)
def test_a_format_that_cannot_be_done_is_refused(sectors, settings):
    with pytest.raises(sdpi.InputError):
        Formatting(MemoryDevice(sectors), FormatRequest("sfs", **settings))


def test_an_entry_has_every_field_that_the_os_reads():
    card = card_with({})
    poke(card, 0, 0x18, b"\xaa" * 8, drive=2)
    mounted(card).write_file("b:demo.com", b"x" * 700, load=0x0800, exec=0x0803)
    fields = bytes.fromhex("0008 02 00 40 0308 bc00 bc0200")
    assert entries(card, 2)[0] == b"\x02DEMO    COM" + fields + bytes(8)
    assert card.read(0x20000, 2) == b"x" * 700 + bytes(324)


@pytest.mark.parametrize(
    "path", ["A:HI.TXT", "a:hi.txt", "/A/HI.TXT", "A:/HI.TXT", "HI.TXT", "/hi.txt", "/A:HI.TXT"]
)
def test_spellings_of_one_path(path):
    assert mounted(card_with({0: "HI.TXT"})).stat(path).path == "A:HI.TXT"


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("*:*.COM", "A:X.COM C:Y.COM"),
        ("*.*", "A:X.COM A:BARE A:B"),
        ("bare.", "A:BARE"),
        ("A:B", "A:B"),
        ("b", "B:"),
        ("/*", "A: B: C: D: E: F: G: H:"),
    ],
)
def test_wildcards(pattern, found):
    card = card_with({0: "X.COM", 1: "BARE", 2: "B"})
    plant(card, 0, "Y.COM", b"y", drive=3)
    assert [entry.path for entry in mounted(card).glob(pattern)] == found.split()


@pytest.mark.parametrize(
    ("path", "options", "code"),
    [
        *((f"A:{name}", {}, errno.EINVAL) for name in ("A B", "A.B.C", ".X", "A*", "é", "$$$.sub")),
        ("A:NINECHARS", {}, errno.ENAMETOOLONG),
        ("A:A.FOUR", {}, errno.ENAMETOOLONG),
        ("A:X", {"load": 0x10000}, errno.EINVAL),
        ("I:X", {}, errno.ENOENT),
        ("I:", {}, errno.ENOENT),
        ("A:", {}, errno.EISDIR),
    ],
)
def test_what_the_os_could_not_use_is_refused(path, options, code):
    card = blank_card()
    with pytest.raises(OSError, check=lambda error: error.errno == code):
        mounted(card).write_file(path, b"x", **options)
    assert card.writes == []


def test_the_largest_file_is_255_sectors():
    card, data = blank_card(), payload(1, 130_560)
    mounted(card).write_file("BIG", data)
    assert os_view(card) == {"BIG": data}
    with pytest.raises(OSError, check=lambda error: error.errno == errno.EFBIG):
        mounted(card).write_file("BIG", data + b"!")


def test_a_full_drive_appends_but_replaces_only_in_place():
    card = full_drive()
    volume = mounted(card)
    for refused, advice in [
        (lambda: volume.write_file("NEW", b"x"), "256 slots"),
        (lambda: volume.write_file("F7", b"x"), "--in-place"),
        (lambda: volume.rename("F7", "F200"), "Remove it first"),
    ]:
        with pytest.raises(OSError, match=advice):
            refused()
    assert card.writes == []
    with volume.open("F8", "ab") as file:
        file.write(b"!" * 600)
    volume.write_file("F7", b"new", in_place=True)
    view = os_view(card)
    assert (view["F7"], view["F8"], len(view)) == (b"new", b"F8 from slot 8" + b"!" * 600, 256)


def test_slots_are_chosen_as_the_os_expects():
    card = card_with({0: "F0", 2: "F2", 3: "F3"})
    volume = mounted(card)
    volume.write_file("F3", b"new")
    assert live_slots(card) == [0, 2, 3]
    volume.write_file("F1", b"")
    volume.remove("F0")
    assert volume.listdir("A:") == ["F3", "F1", "F2"]
    assert entries(card)[3] == blank_entry(1, 3)


def test_a_move_between_drives_keeps_the_addresses():
    card = blank_card()
    volume = mounted(card)
    volume.write_file("A:RUN.COM", b"code", load=0x2000, exec=0x2010)
    volume.rename("A:RUN.COM", "H:GO.COM")
    entry = mounted(card).stat("H:GO.COM")
    assert (os_view(card), os_view(card, 8)) == ({}, {"GO.COM": b"code"})
    assert (entry.load, entry.exec) == (0x2000, 0x2010)


def test_a_size_that_the_os_lost_is_taken_from_the_sector_count(caplog):
    card = blank_card()
    for slot, name in enumerate(["LOST", "EMPTY"]):
        plant(card, slot, name, b"x" * 512)
    poke(card, 0, 0x13, bytes(5))
    poke(card, 1, 0x13, b"\2\0\0\0\0")  # py_sfs's empty file
    volume = mounted(card)
    assert snapshot(volume) == {"A:LOST": b"x" * 512, "A:EMPTY": b""}
    assert "no size for A:LOST" in caplog.text
    assert kinds(volume) == ["lost-size"]
    volume.write_file("LOST", volume.read_file("LOST"))
    assert (kinds(volume), os_view(card)["LOST"]) == ([], b"x" * 512)


def test_both_files_of_one_name_can_be_fetched_and_removed():
    card = card_with({0: "TWO", 1: "ONE", 2: "TWO"})
    volume = mounted(card)
    twins = [entry.locator for entry in volume.glob("T*")]
    assert [volume.read_file(twin) for twin in twins] == [b"TWO from slot 0", b"TWO from slot 2"]
    for twin in twins:
        volume.remove(twin)
    assert list(os_view(card)) == ["ONE"]


@pytest.mark.parametrize("replace", [False, True])
def test_a_second_file_of_one_name_is_never_lost(replace):
    card = card_with({0: "TWO.TXT", 1: "TWO.TXT"})
    volume = mounted(card)
    assert kinds(volume) == ["duplicate-name"]
    volume.write_file("TWO.TXT", b"new") if replace else volume.repair()
    assert os_view(card) == {
        "TWO.TXT": b"new" if replace else b"TWO.TXT from slot 0",
        "TWO~1.TXT": b"TWO.TXT from slot 1",
    }


def test_names_that_the_os_cannot_open_are_reachable():
    card = card_with({0: "low.txt", 1: "../\x1b\xe9", 2: "same", 3: "SAME"})
    volume = mounted(card)
    assert volume.read_file("same") == b"SAME from slot 3"
    volume.write_file("low.txt", b"new")
    volume.rename(volume.scandir("A:")[1].path, "ODD")
    assert list(os_view(card)) == ["LOW.TXT", "ODD", "same", "SAME"]


def test_a_directory_of_zeros_and_an_early_drive_number_are_repaired():
    card = card_with({0: "OLD"})
    poke(card, 0, 0, b"\0")
    card.write(0x90, bytes(16 * 512))
    volume = mounted(card)
    assert (os_view(card), kinds(volume)) == ({}, ["misnumbered-entries"] * 2)
    assert volume.repair() == []
    assert os_view(card) == {"OLD": b"OLD from slot 0"}
    assert entries(card, 2) == entries(blank_card(), 2)


@pytest.mark.parametrize(("offset", "data"), [(0x0F, b"\x02"), (0x15, b"\xff\xff\xff")])
def test_a_bad_entry_stops_changes_to_its_drive_until_it_is_removed(offset, data):
    card = card_with({0: "BAD", 1: "GOOD"})
    poke(card, 0, offset, data)
    card = card.copy()
    volume = mounted(card)
    assert [problem.kind for problem in volume.repair()] == ["bad-entry"]
    for change in (lambda: volume.write_file("NEW", b"x"), lambda: volume.remove("GOOD")):
        with pytest.raises(sdpi.DamagedVolumeError, match="A:BAD"):
            change()
    assert card.writes == []
    volume.remove("BAD")
    assert (os_view(card), kinds(volume)) == ({"GOOD": b"GOOD from slot 1"}, [])


def test_a_short_card_lists_and_fails_only_where_it_ends():
    whole = card_with({0: "NEAR"})
    plant(whole, 0, "FAR", b"far", drive=4)
    card = MemoryDevice(0x20000, whole.stored)
    volume = mounted(card)
    assert volume.read_file("NEAR") == b"NEAR from slot 0"
    assert volume.usage() == (256 * 130_560, 255 * 130_560)
    assert kinds(volume) == ["short-card", "missing-data"]
    for beyond in (lambda: volume.read_file("D:FAR"), lambda: volume.rename("NEAR", "B:NEAR")):
        with pytest.raises(sdpi.DamagedVolumeError, match="too short"):
            beyond()
    assert card.writes == []


def test_used_sectors_are_the_tables_and_the_live_files():
    card = blank_card()
    plant(card, 3, "TWO", bytes(513), drive=2)
    assert mounted(card).used_sectors() == [range(0x100), range(0x20300, 0x20302)]


def test_the_label_changes_alone():
    card = blank_card()
    mounted(card).label = "Games"
    assert card.read(0) == b"Games   " + blank_card().read(0)[8:]
    assert mounted(card).describe() == {"format": "sfs", "label": "Games", "os_installed": False}


def test_a_batch_is_measured_against_the_slots_of_its_own_drive():
    volume = mounted(card_with({slot: f"F{slot}" for slot in range(255)}))
    volume.require_room({"A:F0": 1, "A:NEW": 1, "B:X": 1, "B:Y": 1})
    with pytest.raises(OSError, match="No space"):
        volume.require_room({"A:X": 1, "A:Y": 1})
    with pytest.raises(OSError, match="An SFS name"):
        volume.require_room({"B:A B": 1})


def test_dots_after_a_name_lead_to_the_file_of_that_name():
    volume = mounted(card_with({0: "NOTE"}))
    volume.write_file("NOTE..", b"new")
    assert (volume.listdir("A:"), volume.read_file("NOTE")) == (["NOTE"], b"new")
