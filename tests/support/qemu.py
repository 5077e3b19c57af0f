"""QEMU's SD card as a Socket, reached through the SPI controller of an emulated SiFive board."""

import subprocess

from sdpi.bus.interface import Bus, Socket, Switches
from tests.support.needs import tool

SPI = 0x10050000
CS_DEFAULT, CS_MODE, TX_DATA, RX_DATA = SPI + 0x14, SPI + 0x18, SPI + 0x48, SPI + 0x4C
CS_HIGH, CS_LOW = 0, 2
BATCH = 600  # more would fill the pipes


class QemuSocket(Socket, Bus):
    name = "qemu"

    def __init__(self, image, version=2, poll_bytes=1):
        self.poll_bytes = poll_bytes
        options = "-M sifive_u -bios none -S -nodefaults -display none -nic none"
        self._qemu = subprocess.Popen(
            [
                tool("qemu-system-riscv64"),
                *f"{options} -qtest stdio -qtest-log none".split(),
                *("-drive", f"if=sd,format=raw,file={image}"),
                *("-global", f"sd-card.spec_version={version}"),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._run([f"writel {CS_DEFAULT:#x} 1"])

    def _run(self, lines):
        self._qemu.stdin.write("\n".join(lines) + "\n")
        self._qemu.stdin.flush()
        replies = [self._qemu.stdout.readline() for _ in lines]
        assert all(reply.startswith("OK") for reply in replies), replies
        return replies

    def switches(self):
        return Switches(None, None)

    def bus(self):
        return self

    def close(self):
        with self._qemu:
            self._qemu.terminate()

    def set_clock(self, hz):
        self.hz = hz

    def select(self):
        self._run([f"writel {CS_MODE:#x} {CS_LOW}"])

    def deselect(self):
        self._run([f"writel {CS_MODE:#x} {CS_HIGH}"])

    def exchange(self, data):
        heard = bytearray()
        for at in range(0, len(data), BATCH):
            lines = []
            for byte in data[at : at + BATCH]:
                lines += [f"writel {TX_DATA:#x} {byte}", f"readl {RX_DATA:#x}"]
            heard += bytes(int(reply.split()[1], 16) & 0xFF for reply in self._run(lines)[1::2])
        return bytes(heard)
