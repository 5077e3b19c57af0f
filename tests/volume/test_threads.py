"""A disk, its volumes, its open files and its loggers can be shared between threads."""

import sys
import threading

import pytest

import sdpi
from tests.support.cards import blank_image
from tests.support.volumes import KINDS, mounted, payload, snapshot


@pytest.fixture(autouse=True)
def frequent_switches():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def together(*jobs):
    """Run the jobs at once. A deadlock fails the test rather than hanging it."""
    errors = []

    def run(job):
        try:
            job()
        except BaseException as error:
            errors.append(error)

    threads = [threading.Thread(target=run, args=[job], daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive(), "deadlock"
    assert not errors


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_files_written_at_once_are_all_kept(kind, tmp_path):
    device = kind.device()
    volume = mounted(device)
    files = {kind.path(f"F{n}.DAT"): payload(n, 3000) for n in range(24)}

    def write(share):
        for path in list(files)[share::4]:
            volume.write_file(path, b"draft")
            with volume.open(path, "wb") as file:
                file.write(files[path])
            assert volume.read_file(path) == files[path]
            assert path in [entry.path for entry in volume.walk()]

    together(*(lambda share=share: write(share) for share in range(4)))
    volume.close()
    assert (snapshot(mounted(device)), mounted(device).check()) == (files, [])
    kind.judge(device, tmp_path)


def test_one_text_file_takes_whole_lines_while_the_disk_is_flushed(tmp_path):
    with sdpi.open(blank_image(tmp_path / "card.img", 4 << 20)) as disk:
        volume = disk.format("fat12")
        lines = [[f"{name} {n} {'é' * 90}\n" for n in range(300)] for name in "abc"]
        with volume.open("/log.txt", "a") as file:
            writers = [lambda mine=mine: file.writelines(mine) for mine in lines]
            together(*writers, lambda: [disk.flush() for _ in range(20)])
        stored = volume.read_file("/log.txt").decode().splitlines(keepends=True)
    assert sorted(stored, key=lambda line: line[0]) == [line for mine in lines for line in mine]


def test_one_logger_on_a_wired_card_while_others_read_and_ask(sd_card):
    with sdpi.open() as disk:
        volume = disk.format("mat")

        def append(sensor):
            for n in range(400):
                log.append(1_700_000_000 + n, sensor, n)
                if n % 50 == 0:
                    log.flush()

        def look():
            for _ in range(5):
                values = [record.value for record in disk.volume().records(sensors=1)]
                assert values == list(range(len(values)))
                assert disk.describe()["card"]["type"] == disk.card.describe()["type"] == "sdhc"
                assert disk.device.read(0).endswith(b"\x55\xaa")

        with volume.logger() as log:
            together(lambda: append(1), lambda: append(2), look, look)
        for sensor in (1, 2):
            assert [record.value for record in volume.records(sensors=sensor)] == list(range(400))


def test_two_cards_copy_to_each_other():
    first, second = (mounted(KINDS[3].device()) for _ in range(2))

    def copy(source, target):
        for _ in range(40):
            with source.open("/own", "rb") as file:
                target.write_file("/other", file)

    for volume, data in ((first, b"1" * 9000), (second, b"2" * 9000)):
        volume.write_file("/own", data)
    together(lambda: copy(first, second), lambda: copy(second, first))
    assert (first.read_file("/other"), second.read_file("/other")) == (b"2" * 9000, b"1" * 9000)
