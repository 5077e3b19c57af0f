"""The driver against a card that no one here wrote. The image file is the judge."""

import os
import random

import pytest

import sdpi
from sdpi.card import SDCard
from sdpi.errors import WriteProtectedError
from tests.support.qemu import QemuSocket
from tests.support.sdcards import noise

MIB = 1 << 20


@pytest.fixture
def qemu(tmp_path):
    sockets = []

    def start(size, **options):
        image = tmp_path / "card.img"
        with image.open("wb") as file:
            file.truncate(size)
        sockets.append(QemuSocket(image, **options))
        return sockets[-1], image

    yield start
    for socket in sockets:
        socket.close()


def stored(image, lba, count):
    with image.open("rb") as file:
        return os.pread(file.fileno(), 512 * count, 512 * lba)


@pytest.mark.parametrize(
    ("kind", "size", "version", "poll_bytes"),
    [
        ("sdsc-v1", 64 * MIB, 1, 1),
        ("sdsc-v2", 64 * MIB, 2, 78),
        ("sdsc-v2", 2048 * MIB, 2, 1),
        ("sdhc", 4096 * MIB, 2, 78),
        ("sdxc", 65536 * MIB, 2, 1),
    ],
)
def test_random_reads_and_writes(qemu, caplog, kind, size, version, poll_bytes):
    socket, image = qemu(size, version=version, poll_bytes=poll_bytes)
    caplog.set_level("DEBUG")
    card = SDCard(socket)
    assert (card.kind, card.size) == (kind, size)
    dice = random.Random(size)
    places = [(0, 1), (card.sectors - 3, 3)]
    places += [(dice.randrange(card.sectors - 10), dice.randint(1, 10)) for _ in range(5)]
    for lba, count in places:
        data = noise(count, lba)
        card.write(lba, data)
        assert stored(image, lba, count) == data
    for lba, count in places:
        assert card.read(lba, count) == stored(image, lba, count)
    assert card.describe()["product"] == "QEMU!"
    assert "Ending any transfer" not in caplog.text, "nothing should have needed a second try"
    assert SDCard(socket).read(0) == noise(1, 0)


def test_temporary_protection_and_erase(qemu):
    socket, image = qemu(64 * MIB)
    card = SDCard(socket)
    card.protection.set_temporary(True)
    with pytest.raises(WriteProtectedError):
        card.write(10, bytes(512))
    card.protection.set_temporary(False)
    card.write(10, noise(4))
    card.erase(11, 2)
    assert stored(image, 10, 4) == noise(4)[:512] + b"\xff" * 1024 + noise(4)[-512:]


def test_a_memory_image_saved_on_memsds_loads_again(qemu):
    socket, image = qemu(512 * MIB)
    program = sdpi.MemoryImage(0x1800, noise(5)[:2345])
    disk = sdpi.open(socket, verify=False)
    sdpi.save(disk.format("memsds"), program, "Monitor")
    disk.flush()
    with sdpi.open(image) as copy:
        assert copy.volume().read_file("Monitor") == program.data
    assert sdpi.load(sdpi.open(socket).volume(), "Monitor") == program


def test_recovery_leaves_the_card_usable(qemu):
    socket, _ = qemu(64 * MIB)
    card = SDCard(socket)
    card.write(0, noise(2))
    assert card.command(16, 8).r1 == 0
    assert card.read(0, 2) == noise(2)
