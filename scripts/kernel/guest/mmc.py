"""Linux's own mmc_spi driver, on each kind of simulated card."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from scripts.kernel.guest import pi
from scripts.kernel.guest.checks import check, log, noise, run, wait_for

# Quirks of real cards that mmc_spi handles. If it copes with the simulated ones too, they are
# modelled correctly.
_QUIRKS = (
    "shifted_response",
    "shifted_block",
    "shifted_data_response",
    "high_bits_in_data_response",
    "floats_after_command",
)
_CARDS = {kind: {"kind": kind} for kind in ("sdhc", "sdxc", "sdsc-v2", "sdsc-v1", "mmc")}
_CARDS["sdhc with quirks"] = {"kind": "sdhc", "quirks": _QUIRKS}


def run_checks() -> None:
    for name, options in _CARDS.items():
        sectors = 1 << (27 if name == "sdxc" else 19)
        with kernel_card(sectors=sectors, **options) as found:
            if check(f"{name}: mmc_spi accepts the card", found, "see transcript.log"):
                _use_card(name, sectors)
        # This is no check, since Linux itself raises CS between the blocks of a read.
        log(f"Breaches of the protocol: {pi.cards('violations')}")


@contextmanager
def kernel_card(**options) -> Iterator[bool]:
    """Insert a card, hand the wires to mmc_spi, and tell whether /dev/mmcblk0 appears."""
    # mmc_spi waits only 100 ms for a block, and a busy host moves few bytes in that time.
    pi.cards("insert", instant=True, **options)
    run("dmesg --clear", root=True)
    pi.give_wires_to("mmc")
    try:
        found = wait_for(Path("/sys/block/mmcblk0/queue").exists, 120)
        if found:  # this also waits for the partition scan
            run("blockdev --setra 0 /dev/mmcblk0", root=True)
        yield found
    finally:
        run("dmesg --notime", root=True)
        pi.give_wires_to("none")


def _use_card(name: str, sectors: int) -> None:
    size = int(Path("/sys/block/mmcblk0/size").read_text())
    check(f"{name}: the size is right", size == sectors, size)
    for count, which in {1: "the last sector", 3: "the last three sectors"}.items():
        lba, data = sectors - count, noise(512 * count)
        Path("in").write_bytes(data)
        dd = f"dd bs={len(data)} count=1 status=none"
        run(f"{dd} if=in of=/dev/mmcblk0 oflag=direct seek={lba * 512}B", root=True)
        run(f"{dd} of=out if=/dev/mmcblk0 iflag=direct skip={lba * 512}B", root=True)
        stored = pi.cards("peek", lba=lba, count=count) == data.hex()
        check(f"{name}: it writes and reads {which}", stored and Path("out").read_bytes() == data)
    messages = run("dmesg --notime", root=True)
    check(f"{name}: the kernel logs no error", not messages.says("error|fail|unable"), messages)
