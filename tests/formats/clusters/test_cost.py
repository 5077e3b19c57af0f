"""A change costs the same whatever else is on the card, and what that leaves of the guards."""

import struct

import pytest

import sdpi as library
from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard
from tests.support.fat import (
    RawExfat,
    RawFat,
    fattools_fill,
    fsck,
    mkfs_exfat,
    mkfs_fat,
    mtools_fill,
    opened,
    peek,
    poke,
)
from tests.support.volumes import KIND, KINDS, mounted, payload

every_kind = pytest.mark.parametrize("kind", [kind for kind in KINDS if kind.fsck], ids=str)
DATA = payload("data", 2000)


def append(volume):
    with volume.open("/logs/log.txt", "ab") as log:
        log.write(b"line\n")


JOBS = {
    "append": append,
    "remove": lambda volume: volume.remove("/logs/log.txt"),
    "rename": lambda volume: volume.rename("/logs/log.txt", "/logs/old.txt"),
    "replace": lambda volume: volume.write_file("/logs/log.txt", b"new"),
    "create": lambda volume: volume.write_file("/logs/new.txt", b"new"),
    "mkdir": lambda volume: volume.mkdir("/logs/new"),
}


def used_card(kind, folders):
    device = kind.device()
    with mounted(device) as volume, volume.batch():
        volume.mkdir("/logs")
        volume.write_file("/logs/log.txt", b"line\n")
        for number in range(folders):
            volume.mkdir(f"/folder {number}")
            volume.write_file(f"/folder {number}/file", bytes(2000))
    return device


def sectors_read(device, job):
    device = device.copy()
    with mounted(device) as volume:
        job(volume)
    return sum(count for _, count in device.reads)


@every_kind
def test_a_change_reads_no_more_for_ten_times_the_folders(kind):
    few, many = used_card(kind, 15), used_card(kind, 150)
    for name, job in JOBS.items():
        search = 0 if name in ("append", "remove", "rename") else 5  # the bisection for free space
        assert sectors_read(many, job) <= sectors_read(few, job) + search, name


@pytest.mark.parametrize("hint", [2, 0xFFFFFFFF], ids=["stale", "missing"])
def test_free_space_is_found_quickly_without_a_hint(hint, tmp_path):
    image = mkfs_fat(tmp_path, 32)
    mtools_fill(image, {"/HOLE": b"x", "/LARGE": bytes(20 << 20)})  # 320 sectors of the FAT
    with opened(image) as volume:
        volume.remove("/HOLE")
    poke(image, 512 + 492, struct.pack("<I", hint))
    card = SimulatedCard(image)
    with library.open(SimulatedSocket(card), verify=False) as disk:
        disk.volume().write_file("/NEW", DATA)
    assert card.sectors_read < 30
    fsck(image)


@every_kind
def test_holes_that_the_search_leapt_over_are_still_used(kind):
    with mounted(device := kind.device()) as volume:
        for number in range(3):
            volume.write_file(f"/F{number}", bytes(volume.usage().total // 5))
            volume.write_file(f"/HOLE{number}", DATA)
        volume.write_file("/LAST", b"")
        library.remove(volume, "/HOLE*")
        rest = payload("rest", volume.usage().free)
    with mounted(device) as volume:
        volume.write_file("/LAST", rest)
        assert (volume.read_file("/LAST"), volume.usage().free, volume.check()) == (rest, 0, [])


@pytest.mark.parametrize("kind", ["fat32", "exfat"])
def test_formatting_32_gb_moves_few_sectors_and_knows_the_free_room(kind):
    card = SimulatedCard(sectors=62_500_864)
    with library.open(SimulatedSocket(card)) as disk:
        usage = disk.format(kind).usage()
    assert card.sectors_written <= 1000
    assert card.sectors_read <= 300
    assert 0 < usage.used <= 1 << 20


@every_kind
def test_a_new_volume_has_the_free_room_that_a_count_finds(kind, tmp_path):
    with (image := tmp_path / "card.img").open("wb") as file:
        file.truncate(kind.size)
    with library.open(image) as disk:
        usage = disk.format(kind.name, label="NEW", **kind.options).usage()
    with opened(image) as volume:
        assert volume.usage() == usage


@every_kind
def test_put_and_rm_of_a_tree_share_their_writes(kind, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    for number in range(100):
        (tree / f"F{number}").write_bytes(b"x")
    volume = mounted(device := kind.device())
    library.put(volume, tree, "/")
    stored = sum(count for _, count in device.writes)
    library.remove(volume, "/tree", recursive=True)
    assert stored < 250  # one by one, each file takes three sectors or more
    assert sum(count for _, count in device.writes) - stored < 40


def cross(raw, victim):
    """Make an entry lead to the clusters of /A."""
    poke(raw.image, raw.entry(victim.ljust(11)) + 26, struct.pack("<H", raw.first(b"A".ljust(11))))


@pytest.fixture
def crossed(tmp_path):
    """/A shares its clusters with a file in another folder."""
    image = mkfs_fat(tmp_path, 16)
    mtools_fill(image, {"/A": DATA, "/B": DATA, "/D": None, "/D/C": DATA})
    cross(raw := RawFat(image), b"C")
    return raw


def open_broken_file(volume):
    with pytest.raises(library.DamagedVolumeError):
        volume.read_file("/B")


@pytest.mark.parametrize("sign", ["none", "dirty", "mark", "long chain", "broken chain", "check"])
def test_a_sign_of_damage_brings_the_walk_of_every_directory(sign, crossed):
    image, other = crossed.image, b"B".ljust(11)
    steps = {"broken chain": open_broken_file, "check": library.Volume.check}
    if sign == "dirty":
        poke(image, 37, b"\1")
    elif sign == "mark":
        poke(image, crossed.entry(other) + 13, b"\xd1")
    elif sign == "long chain":
        crossed[crossed.first(b"A".ljust(11)) + 3] = 900
        crossed[900] = 0xFFFF
    elif sign == "broken chain":
        crossed[crossed.first(other)] = 0
    with opened(image) as volume:
        steps.get(sign, lambda volume: None)(volume)
        volume.remove("/A")
    assert (crossed[crossed.first(b"C".ljust(11))] == 0) == (sign == "none")


@pytest.mark.parametrize("how", ["option", "configuration"])
def test_the_command_can_ask_for_the_walk(how, crossed, sdpi, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    if how == "configuration":
        (tmp_path / "sdpi").mkdir()
        (tmp_path / "sdpi/config.toml").write_text("thorough = true\n")
    options = ["--thorough"] if how == "option" else []
    assert "damaged" in sdpi("-d", crossed.image, *options, "rm", "/A").stderr
    with opened(crossed.image) as volume:
        assert volume.read_file("/D/C") == DATA


def test_a_crossed_file_far_down_the_same_directory_is_spared(tmp_path):
    image = mkfs_fat(tmp_path, 16)
    with opened(image) as volume, volume.batch():
        for name in ("A", *(f"F{number}" for number in range(200)), "LAST"):
            volume.write_file(name, DATA)
    cross(RawFat(image), b"LAST")
    with opened(image) as volume:
        volume.remove("/A")
    with opened(image) as volume:
        assert volume.read_file("/LAST") == DATA


@pytest.mark.parametrize("kept", [0, 1], ids=["all", "all but the first"])
def test_a_neighbour_whose_clusters_the_bitmap_missed_is_spared(kept, tmp_path):
    image = mkfs_exfat(tmp_path, "-c", "512")
    fattools_fill(image, {"/alpha": DATA})
    raw = RawExfat(image)
    bitmap = raw.contents(raw.table(0x81))
    bits = int.from_bytes(peek(image, bitmap, 512), "little")
    poke(image, bitmap, (bits & (1 << raw.first("alpha") - 2 + kept) - 1).to_bytes(512, "little"))
    with opened(image) as volume:
        volume.write_file("/new", bytes(9000))
        assert volume.read_file("/alpha") == DATA


@pytest.mark.parametrize("how", ["thorough", "dirty"])
def test_the_walk_finds_a_file_that_joins_another_part_way(how, tmp_path):
    image = mkfs_fat(tmp_path, 16)
    mtools_fill(image, {"/A": DATA, "/D": None, "/D/C": DATA})
    raw = RawFat(image)
    raw[raw.first(b"C".ljust(11))] = shared = raw.first(b"A".ljust(11)) + 1
    if how == "dirty":
        poke(image, 37, b"\1")
    with opened(image, thorough=how == "thorough") as volume:
        volume.remove("/A")
    assert raw[shared] != 0


def exfat_with_a_chained_log(folders):
    """The log's second piece lies where a deleted file has left its links in the FAT."""
    with mounted(device := used_card(KIND["exfat"], folders)) as volume:
        volume.write_file("/old", b"x")
        volume.write_file("/spacer", b"x")
        with volume.open("/old", "ab") as old:
            old.write(DATA)
        volume.remove("/old")
    with mounted(device) as volume:
        volume.write_file("/new 1", b"x")
        volume.write_file("/new 2", b"x")
        with volume.open("/logs/log.txt", "ab") as log:
            log.write(bytes(600))
    return device


def test_the_links_of_a_deleted_exfat_file_are_no_sign_of_damage():
    few, many = exfat_with_a_chained_log(15), exfat_with_a_chained_log(60)
    assert sectors_read(many, append) <= sectors_read(few, append) + 2


def test_an_exfat_file_that_joins_its_neighbour_part_way_is_not_freed(tmp_path):
    image = mkfs_exfat(tmp_path, "-c", "512")
    fattools_fill(image, {"/alpha": DATA, "/beta": DATA[::-1]})
    raw = RawExfat(image)
    alpha, beta = raw.first("alpha"), raw.first("beta")
    for name in ("alpha", "beta"):
        raw.patch(name, 33, b"\1")  # it has a chain
    raw[alpha] = raw[beta] = alpha + 1
    raw[alpha + 1], raw[alpha + 2], raw[alpha + 3] = alpha + 2, alpha + 3, 0xFFFFFFFF
    with opened(image) as volume:
        before = volume.usage()
        volume.remove("/beta")
        assert volume.usage() == before


def test_the_walk_spares_all_of_a_chain_that_the_bitmap_missed(tmp_path):
    image = mkfs_exfat(tmp_path, "-c", "512")
    fattools_fill(image, {"/alpha": DATA})
    raw = RawExfat(image)
    first, bitmap = raw.first("alpha"), raw.contents(raw.table(0x81))
    raw.patch("alpha", 33, b"\1")  # it has a chain
    for cluster in range(first, first + 4):
        raw[cluster] = cluster + 1 if cluster < first + 3 else 0xFFFFFFFF
    bits = int.from_bytes(peek(image, bitmap, 512), "little")
    poke(image, bitmap, (bits & (1 << first - 1) - 1).to_bytes(512, "little"))
    with opened(image, thorough=True) as volume:
        volume.write_file("/new", bytes(9000))
        assert volume.read_file("/alpha") == DATA
