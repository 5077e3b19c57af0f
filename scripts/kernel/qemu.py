"""Boot a guest, with no network, and wait for it to end."""

import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

_CPU_INFO = Path("/proc/cpuinfo")
_LONGEST_RUN_SECONDS = 3600
# Debian's hardening and self-tests cost an emulated processor dearly. With addresses that do not
# change, QEMU can also reuse its translation of Python from one process to the next.
_LIGHT_KERNEL = (
    "mitigations=off norandmaps nokaslr init_on_alloc=0 randomize_kstack_offset=off "
    "audit=0 lsm=capability cryptomgr.notests nowatchdog"
)


def accelerators() -> list[str]:
    """Choose KVM for an x86 guest where the processor supports it, and emulation elsewhere."""
    # A virtual machine may have a /dev/kvm with no such support, which cannot boot a stock kernel.
    supported = re.search(r"\b(vmx|svm)\b", _CPU_INFO.read_text())
    kvm = ["-accel", "kvm"] if supported and os.access("/dev/kvm", os.R_OK | os.W_OK) else []
    return [*kvm, "-accel", "tcg"]


def clock_parameters() -> str:
    """Give an x86 guest the rate of the time-stamp counter, which it shares with this machine.

    On a busy machine it would measure the rate wrongly, or change to a much slower clock.
    """
    bogomips = re.findall(r"^bogomips\s*: (\S+)", _CPU_INFO.read_text(), re.M)[0]
    return f"tsc=reliable tsc_early_khz={float(bogomips) * 500:.0f}"  # two BogoMIPS are 1 MHz


def path_option(path: Path) -> str:
    """Spell a path for use inside an option, where a comma would end it."""
    return str(path).replace(",", ",,")


def boot(
    machine: Sequence[object],
    kernel: Path,
    initramfs: Path,
    parameters: str,
    logs: Path,
    pass_fds: Sequence[int] = (),
) -> str:
    """Return what the guest wrote to its console, followed by any complaint from QEMU."""
    program, *devices = machine
    console = logs / "console.log"
    console.touch()
    command = [
        *("timeout", "--foreground", _LONGEST_RUN_SECONDS, program),
        *("-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"),
        *("-serial", f"file:{console}", *devices),
        *("-kernel", kernel, "-initrd", initramfs),
        *("-append", f"panic=-1 loglevel=5 {_LIGHT_KERNEL} {parameters}"),
    ]
    done = subprocess.run(
        [str(word) for word in command],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        pass_fds=pass_fds,
    )
    return console.read_text(errors="replace") + done.stderr
