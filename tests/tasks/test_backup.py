import bz2
import errno
import filecmp
import json
import os
import resource
import signal
import subprocess
from pathlib import Path

import pytest

from sdpi import DeviceError, NoCardError
from sdpi.block.image import ImageFile
from sdpi.tasks.backup.sinks import Sink
from tests.support.cards import blank_image
from tests.support.needs import run_tool
from tests.support.terminal import COMMAND
from tests.support.volumes import payload

MIB = 1 << 20
SUFFIXES = ["", ".gz", ".xz"]


@pytest.fixture(autouse=True)
def on_an_image(own_settings, monkeypatch):
    monkeypatch.setenv("SDPI_DEVICE", "card.img")


@pytest.fixture
def reads(mocker):
    """Count the sectors read from card.img; `trouble(lba, count)` may raise."""
    real = ImageFile._read

    class Reads:
        sectors = 0
        trouble = staticmethod(lambda lba, count: None)

    def read(self, lba, count):
        if self.path == "card.img":
            Reads.trouble(lba, count)
            Reads.sectors += count
        return real(self, lba, count)

    mocker.patch.object(ImageFile, "_read", read)
    return Reads


def unpacked(name):
    """Unpack with the system's own tools."""
    if tool := {".gz": "gzip", ".xz": "xz"}.get(Path(name).suffix):
        return run_tool(tool, "-dc", name).stdout
    return Path(name).read_bytes()


def poke(path, lba, data):
    with open(path, "r+b") as image:
        image.seek(lba * 512)
        image.write(data)


def unknown_card(size=3 * MIB):
    Path("card.img").write_bytes(data := payload("card", size))
    return data


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_image_is_the_card_byte_for_byte(suffix, sdpi):
    sdpi("format", "fat16", "--size", "48M")
    sdpi("put", "-", "/file", input=payload(1, 300_000))
    sdpi("backup", f"copy{suffix}")
    assert unpacked(f"copy{suffix}") == Path("card.img").read_bytes()
    assert sorted(os.listdir()) == ["card.img", f"copy{suffix}"]
    assert os.stat(f"copy{suffix}").st_blocks * 512 < MIB
    sdpi("verify", f"copy{suffix}")


def test_an_xz_image_is_one_stream_so_that_imagers_learn_its_size(sdpi):
    sdpi("format", "fat32", "--size", "4G")
    sdpi("backup", "copy.xz")
    totals = run_tool("xz", "--robot", "-l", "copy.xz").stdout.splitlines()[-1].split()
    assert (int(totals[1]), int(totals[4])) == (1, 4 << 30)


@pytest.mark.parametrize("format", ["memsds", "sfs", "memdisk", "fat32", "exfat", "mat"])
def test_a_nearly_empty_32_gb_card_is_copied_by_its_tables(format, sdpi, reads):
    sdpi("format", format, "--size", "32G")
    if format == "mat":
        sdpi("log", "append", "-", input="time,sensor,value\n1700000000,1,21\n")
        show = ["log", "export", "-"]
    else:
        sdpi("put", "-", "FILE.DAT", input=payload(1, 5000))
        show = ["cat", "FILE.DAT"]
    reads.sectors = 0
    sdpi("backup", "copy.img")
    assert reads.sectors * 512 < 40 * MIB
    blank_image(Path("other.img"), 32 << 30)
    sdpi("-d", "other.img", "restore", "copy.img", "--yes")
    assert sdpi("-d", "other.img", *show).stdout_bytes == sdpi(*show).stdout_bytes
    sdpi("-d", "other.img", "verify", "copy.img")
    sdpi("-d", "other.img", "check")


def test_only_what_a_sound_volume_calls_unused_is_skipped(sdpi):
    blank_image(Path("card.img"), 16 * MIB)
    run_tool("sfdisk", "card.img", input=b"2048,8192,1\n10240,8192,83\n")
    sdpi("-V", 0, "format", "fat12", "--yes")
    boot_area, free_cluster, unknown_partition, unallocated = places = 100, 9000, 12000, 30000
    for lba in places:
        poke("card.img", lba, b"MARK")

    def kept(*options):
        sdpi("backup", "copy.img", "--yes", *options)
        image = Path("copy.img").read_bytes()
        return {lba for lba in places if image[lba * 512 :].startswith(b"MARK")}

    assert kept() == {boot_area, unknown_partition, unallocated}
    assert kept("--all") == set(places)
    poke("card.img", 2048, Path("card.img").read_bytes()[2048 * 512 :][:13] + b"\x03")
    assert free_cluster in kept()


def test_a_memsds_disk_that_lost_its_header_is_kept(sdpi):
    for disk in (0, 2):
        sdpi("-V", disk, "format", "memsds", "--size", "80M", "--yes")
    sdpi("-V", 2, "put", "-", "orphan", input=b"worth keeping")
    poke("card.img", 2 * 65536, bytes(512))
    sdpi("backup", "copy.img")
    assert filecmp.cmp("card.img", "copy.img", shallow=False)


def test_an_existing_file_is_not_replaced_unasked(sdpi):
    unknown_card()
    Path("copy.img").write_text("earlier")
    assert "--yes" in sdpi("backup", "copy.img", status=1).stderr
    assert Path("copy.img").read_text() == "earlier"
    for command in ("backup", "restore"):
        assert "the card itself" in sdpi(command, "card.img", "--yes", status=1).stderr


def stop_at(reads, lba, error):
    def trouble(start, count):
        if start <= lba < start + count:
            raise error

    reads.trouble = trouble


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (NoCardError("Out."), 3)])
def test_an_interrupted_backup_resumes(suffix, error, status, sdpi, reads):
    data = unknown_card()
    stop_at(reads, 5000, error)
    sdpi("backup", f"copy{suffix}", status=status)
    assert not Path(f"copy{suffix}").exists()
    stop_at(reads, -1, None)
    reads.sectors = 0
    assert "Resuming" in sdpi("backup", f"copy{suffix}").stderr
    assert reads.sectors < 3000
    assert unpacked(f"copy{suffix}") == data


def test_a_card_that_changed_meanwhile_is_copied_anew(sdpi, sd_card):
    def backup(status=0):
        return sdpi("-d", "gpio", "backup", "copy.img", status=status)

    sdpi("-d", "gpio", "format", "memsds", "--yes")
    sdpi("-d", "gpio", "put", "-", "file", input=b"old" * 9000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sink, "finish", lambda _: signal.raise_signal(signal.SIGINT))
        backup(status=130)
    sdpi("-d", "gpio", "put", "-", "file", input=b"new" * 9001)
    assert "Starting anew" in backup().stderr
    assert sdpi("-d", "copy.img", "cat", "file").stdout == "new" * 9001


@pytest.mark.parametrize("command", [["backup", "out"], ["backup", "out.gz"], ["get", "/f", "out"]])
def test_a_full_host_disk_leaves_nothing_under_the_final_name(command, sdpi):
    sdpi("format", "fat16", "--size", "16M")
    sdpi("put", "-", "/f", input=payload(1, 2 * MIB))
    done = subprocess.run(
        [*COMMAND, *command],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB)),
    )
    [line] = done.stderr.splitlines()
    assert done.returncode == 1
    assert os.strerror(errno.EFBIG) in line
    assert not Path(command[-1]).exists()
    sdpi(*command)
    expected = Path("card.img").read_bytes() if command[0] == "backup" else payload(1, 2 * MIB)
    assert unpacked(command[-1]) == expected


def test_keep_going_rescues_the_rest_and_lists_what_it_could_not(sdpi, reads):
    data = bytearray(unknown_card())

    def trouble(lba, count):
        if {0, 700, 701, 4000} & set(range(lba, lba + count)):
            raise DeviceError("The card cannot read that.")

    reads.trouble = trouble
    assert "--keep-going" in sdpi("backup", "copy.img", status=1).stderr
    report = sdpi("backup", "copy.img", "--keep-going", status=1).stdout
    assert report.split()[-3:] == ["0", "700-701", "4000"]
    for lba in (0, 700, 701, 4000):
        data[lba * 512 : (lba + 1) * 512] = bytes(512)
    assert Path("copy.img").read_bytes() == data


@pytest.mark.parametrize("tool", [None, "gzip", "xz"])
def test_restore_takes_any_raw_image_and_writes_only_what_differs(tool, sdpi, mocker):
    data = unknown_card()
    image = data[:5000] + b"changed" + data[5007 : MIB + 100]
    Path("image").write_bytes(run_tool(tool, "-c", input=image).stdout if tool else image)
    found = json.loads(sdpi("verify", "image", "--json", status=1).stdout)
    assert found["differences"] == [{"start": 9, "sectors": 1}]
    writes = mocker.spy(ImageFile, "_write")
    sdpi("restore", "image", "--yes")
    assert [call.args[1] for call in writes.call_args_list] == [0, 9, 0]
    assert Path("card.img").read_bytes() == image + data[len(image) :]
    assert "wrote 0 bytes" in sdpi("restore", "image", "--yes").stdout


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: bytes(4 * MIB), "larger than the card"),
        (lambda: run_tool("xz", "-c", input=bytes(4 * MIB)).stdout, "larger than the card"),
        (lambda: run_tool("gzip", "-c", input=payload(2, MIB)).stdout[:-9], "incomplete"),
        (lambda: b"PK\x03\x04" + bytes(508), "zip archive"),
        (lambda: b"", "empty"),
    ],
)
def test_a_bad_image_is_refused_before_anything_is_written(make, complaint, sdpi):
    data = unknown_card()
    Path("image").write_bytes(make())
    assert complaint in sdpi("restore", "image", "--yes", status=1).stderr
    assert Path("card.img").read_bytes() == data


@pytest.mark.parametrize("format", ["fat16", "exfat", "memsds", "sfs"])
def test_an_image_that_ends_inside_a_file_is_refused(format, sdpi):
    sdpi("format", format)
    sdpi("put", "-", "FILE.DAT", input=(data := payload(1, 60_000)))
    sdpi("backup", "cut.img")
    with open("cut.img", "r+b") as image:
        image.truncate(image.read(40 * MIB).index(data[-5000:]))
    assert "cut short" in sdpi("restore", "cut.img", "--yes", status=1).stderr
    assert "damaged" in sdpi("restore", "cut.img", "--yes", "--all").stderr


def test_a_file_that_is_no_image_draws_a_warning_before_the_question(sdpi):
    sdpi("format", "memsds")
    Path("monitor.hex").write_text(":00000001FF\n")
    assert "no volume" in sdpi("restore", "monitor.hex", status=1).stderr


def test_a_name_that_promises_another_archive_is_refused(sdpi):
    unknown_card()
    assert ".xz" in sdpi("backup", "copy.zip", status=1).stderr
    assert os.listdir() == ["card.img"]


def test_restore_catches_a_card_that_wraps_its_addresses(sdpi, mocker):
    blank_image(Path("card.img"), 8 * MIB)
    Path("image").write_bytes(payload(1, 6 * MIB))
    for name in ("_read", "_write"):
        real = getattr(ImageFile, name)

        def wrapping(self, lba, argument, real=real):
            return real(self, lba % 8192 if self.path == "card.img" else lba, argument)

        mocker.patch.object(ImageFile, name, wrapping)
    assert "counterfeit" in sdpi("restore", "image", "--yes", status=1).stderr


def test_a_restore_cut_short_leaves_a_blank_card_and_not_a_mixed_one(sdpi, sd_card):
    sdpi("format", "fat16", "--size", "16M")
    sdpi("put", "-", "/new", input=payload(1, 50_000))
    sdpi("-d", "gpio", "format", "fat16", "--yes")
    sd_card.cut_power_after(30)
    assert "unfinished" in sdpi("-d", "gpio", "restore", "card.img", "--yes", status=3).stderr
    sd_card.insert()
    assert "blank" in sdpi("-d", "gpio", "ls", status=1).stderr
    sdpi("-d", "gpio", "restore", "card.img", "--yes")
    assert sdpi("-d", "gpio", "cat", "/new").stdout_bytes == payload(1, 50_000)


def test_records_logged_since_a_backup_show_in_verify_and_go_in_restore(sdpi):
    def log(first, count):
        rows = "".join(f"{1_700_000_000 + n},1,{n}\n" for n in range(first, first + count))
        sdpi("log", "append", "-", input="time,sensor,value\n" + rows)

    sdpi("format", "mat", "--size", "8M", "--segment", 4096)
    log(0, 56)
    sdpi("backup", "copy.img")
    before = sdpi("log", "export", "-").stdout
    log(56, 20_000)
    sdpi("verify", "copy.img", status=1)
    sdpi("restore", "copy.img", "--yes")
    assert sdpi("log", "export", "-").stdout == before
    assert filecmp.cmp("card.img", "copy.img", shallow=False)


@pytest.mark.parametrize("index", [0, 1])
def test_a_leftover_memsds_header_does_not_hide_an_unknown_filesystem(index, sdpi):
    sdpi("-V", index, "format", "memsds", "--size", "48M")
    if index == 0:  # sfdisk keeps the header, as it would boot code
        run_tool("sfdisk", "card.img", input=b"2048,,83\n")
    for lba in (2 if index else 2050, 12_000, 90_000):
        poke("card.img", lba, b"ext4 leaves its first two sectors blank")
    sdpi("backup", "copy.img")
    assert filecmp.cmp("card.img", "copy.img", shallow=False)


@pytest.mark.parametrize("level", [1, 9])
def test_bzip2_is_unpacked_whatever_its_level(level, sdpi):
    unknown_card(MIB)
    Path("image").write_bytes(bz2.compress(data := payload(1, MIB), level))
    sdpi("restore", "image", "--yes")
    assert Path("card.img").read_bytes() == data


@pytest.mark.parametrize("format", ["fat32", "exfat", "memsds"])
def test_a_nearly_empty_image_shows_a_card_that_wraps(format, sdpi, mocker):
    sdpi("-d", "image", "format", format, "--size", "4G")
    blank_image(Path("card.img"), 4 << 30)
    for name in ("_read", "_write"):
        real = getattr(ImageFile, name)

        def wrapping(self, lba, argument, real=real):
            return real(self, lba % (1 << 21) if self.path == "card.img" else lba, argument)

        mocker.patch.object(ImageFile, name, wrapping)
    for _ in range(2):
        assert "counterfeit" in sdpi("restore", "image", "--yes", status=1).stderr


def test_a_card_pulled_while_resuming_keeps_the_progress(sdpi, reads):
    unknown_card()
    for lba in (5000, 1008):  # the second is one of the sectors that are compared
        stop_at(reads, lba, NoCardError("Out."))
        sdpi("backup", "copy.img", status=3)
    stop_at(reads, -1, None)
    assert "Resuming" in sdpi("backup", "copy.img").stderr
