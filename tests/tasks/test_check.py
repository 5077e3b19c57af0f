"""Checking and repairing a whole card from Python."""

import sdpi
from tests.support.cards import blank_image
from tests.support.needs import run_tool


def test_repair_mends_what_check_finds(tmp_path):
    image = blank_image(tmp_path / "card.img", 4 << 20)
    run_tool("mkfs.fat", "-F", 12, "-R", 1, image)
    with sdpi.open(image) as disk:
        fat = bytearray(disk.device.read(1))
        fat[15:18] = b"\xff\xff\xff"  # two clusters that no file owns
        disk.device.write(1, fat)
        assert (0, "lost-clusters") in [(f.volume, f.problem.kind) for f in sdpi.check(disk)]
        assert sdpi.repair(disk) == []
    run_tool("fsck.fat", "-n", image)
