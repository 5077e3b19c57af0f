"""Run the native back end's C, cross-compiled for the Pi, in Unicorn on modelled registers."""

import re
import struct
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm64_const, arm_const

from sdpi.sim.hardware import HYDRA, SPI0, SimulatedPi
from sdpi.sim.hardware.header import GPIO_CALL_SECONDS, GPIOS
from tests.support.gpio_registers import MODELS
from tests.support.needs import ROOT, run_tool

CODE, PORT, SENT, RECEIVED, STACK_TOP = 0x10000, 0x100000, 0x110000, 0x120000, 0x140000
RETURN, REGISTERS = 0x8000, 0x4000_0000
CPU_HZ = 1_500_000_000
EXTENSION = "sdpi.bus._shift"


class Processor(NamedTuple):
    compiler: tuple[str, ...]
    architecture: int
    model: int
    port_struct: str
    arguments_stack_link: list[int]
    #: Matches each instruction that waits for all memory accesses: DSB SY, or the ARM11's MCR.
    barrier: bytes


_ARM = [getattr(arm_const, f"UC_ARM_REG_{r}") for r in ("R0", "R1", "R2", "R3", "SP", "LR")]
_ARM64 = [getattr(arm64_const, f"UC_ARM64_REG_{r}") for r in ("X0", "X1", "X2", "X3", "SP", "LR")]
PROCESSORS = {
    # 32-bit Raspberry Pi OS is built for the Zero's ARMv6; Debian's armhf is ARMv7 Thumb.
    "armv6": Processor(
        ("arm-linux-gnueabihf-gcc", "-march=armv6+fp", "-marm"),
        unicorn.UC_ARCH_ARM,
        arm_const.UC_CPU_ARM_CORTEX_A7,  # except on a BCM2835
        "<3I5I",
        _ARM,
        rb"\x4f\xf0\x7f\xf5|\x9a.\x07\xee",
    ),
    "armhf": Processor(
        ("arm-linux-gnueabihf-gcc",),
        unicorn.UC_ARCH_ARM,
        arm_const.UC_CPU_ARM_CORTEX_A7,
        "<3I5I",
        _ARM,
        rb"\xbf\xf3\x4f\x8f",
    ),
    "aarch64": Processor(
        ("aarch64-linux-gnu-gcc",),
        unicorn.UC_ARCH_ARM64,
        arm64_const.UC_CPU_ARM64_A72,
        "<3Q5I",
        _ARM64,
        rb"\x9f\x3f\x03\xd5",
    ),
}


@cache
def machine_code(processor):
    """Return shift.c's code, and the address of sdpi_shift in it."""
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "shift")
        run_tool(
            *PROCESSORS[processor].compiler,
            *("-O2", "-Wall", "-Wextra", "-Werror", "-ffreestanding", "-nostdlib", "-static"),
            f"-Wl,-e,sdpi_shift,-Ttext={CODE:#x},--build-id=none",
            *(ROOT / "sdpi/bus/c/shift.c", "-o", program),
        )
        with program.open("rb") as file:
            elf = ELFFile(file)
            return elf.get_section_by_name(".text").data(), elf["e_entry"]


class EmulatedExtension:
    """Takes the place of sdpi.bus._shift, doing module.c's part in Python.

    With `count_cycles`, time is one cycle for each taken branch, which no Pi beats. Without it,
    which is far quicker, each edge of the clock is taken to follow its spins.
    `observe` reports each access and barrier to a model of the way to the pins.
    """

    def __init__(self, processor, soc, registers, count_cycles):
        self.processor = PROCESSORS[processor]
        self.registers = registers
        self.count_cycles = count_cycles
        self.clock = registers.header.card.clock
        self.observer = None
        self.code, self.entry = machine_code(processor)
        self.cpu = unicorn.Uc(self.processor.architecture, unicorn.UC_MODE_ARM)
        arm11 = (processor, soc) == ("armv6", "bcm2835")
        self.cpu.ctl_set_cpu_model(arm_const.UC_CPU_ARM_1176 if arm11 else self.processor.model)
        self.cpu.mem_map(RETURN, STACK_TOP - RETURN)
        self.cpu.mem_write(CODE, self.code)
        self.cpu.mmio_map(REGISTERS, registers.size, self._load, None, self._store, None)
        if count_cycles:
            self.cpu.hook_add(unicorn.UC_HOOK_BLOCK, lambda *_: self.clock.advance(1 / CPU_HZ))

    def observe(self, observer):
        self.observer = observer
        for match in re.finditer(self.processor.barrier, self.code, re.DOTALL):
            at = CODE + match.start()
            self.cpu.hook_add(unicorn.UC_HOOK_CODE, lambda *_: observer.barrier(), None, at, at)

    def shift(self, window, offsets, pins, spins, data, listen, options):
        assert window is self.registers
        assert len(data) <= RECEIVED - SENT
        addresses, masks = (REGISTERS + at for at in offsets), [1 << pin for pin in pins]
        self.clk_mask, self.half_period = masks[0], spins / CPU_HZ
        cpu = self.cpu
        port = struct.pack(self.processor.port_struct, *addresses, *masks, spins, options)
        cpu.mem_write(PORT, port)
        cpu.mem_write(SENT, bytes(data))
        values = (PORT, SENT, RECEIVED if listen else 0, len(data), STACK_TOP, RETURN)
        for register, value in zip(self.processor.arguments_stack_link, values, strict=True):
            cpu.reg_write(register, value)
        self.registers.watched = pins[-1:]
        cpu.emu_start(self.entry, RETURN)
        self.registers.watched = GPIOS
        return bytes(cpu.mem_read(RECEIVED, len(data))) if listen and data else b""

    def _load(self, cpu, offset, size, _):
        assert size == 4
        if self.observer:
            self.observer.load()
        return self.registers[offset]

    def _store(self, cpu, offset, size, value, _):
        assert size == 4
        if self.observer:
            self.observer.store(is_edge=bool(value & self.clk_mask))
        if not self.count_cycles and value & self.clk_mask:
            self.clock.advance(self.half_period)
        self.registers[offset] = value


@contextmanager
def native_pi(card, wiring=HYDRA, soc="bcm2711", processor="aarch64", count_cycles=False):
    """A SimulatedPi on which gpio:native works too. Its `registers` is the chip's model."""
    machine_code(processor)  # now, or waiting for the compiler would pass in virtual time
    with SimulatedPi(card, wiring, soc) as pi:
        registers = pi.registers = MODELS[soc](pi.header)
        if wiring.clk == SPI0.clk:
            registers.give_to_peripheral(SPI0.do)
        top_speed = pi.root / "sys/devices/system/cpu/cpu0/cpufreq/cpuinfo_max_freq"
        top_speed.parent.mkdir(parents=True)
        top_speed.write_text(f"{CPU_HZ // 1000}\n")

        def map_window(node, size):
            assert (node, size) == (registers.node, registers.size)
            return _Window(registers)

        extension = pi.extension = EmulatedExtension(processor, soc, registers, count_cycles)
        with mock.patch("sdpi.bus.registers.Window", map_window), module(EXTENSION, extension):
            yield pi


class _Window:
    """The registers as Python reaches them."""

    def __init__(self, registers):
        self.memory = registers

    def __getitem__(self, offset):
        return self.memory[offset]

    def __setitem__(self, offset, value):
        self.memory.header.card.clock.advance(GPIO_CALL_SECONDS)
        self.memory[offset] = value

    def close(self):
        del self.memory


@contextmanager
def module(name, stand_in):
    """Replace one module; None makes importing it fail. patch.dict would undo other imports."""
    real = sys.modules.pop(name, None)
    sys.modules[name] = stand_in
    try:
        yield
    finally:
        del sys.modules[name]
        if real:
            sys.modules[name] = real
