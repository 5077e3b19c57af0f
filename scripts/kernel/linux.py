"""Debian's stock kernels, unpacked in the cache. Nothing is installed or loaded on this machine."""

import lzma
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from scripts.kernel.cache import HERE, cached, call

SERIES = "6.12"

# Debian's x86 kernel lacks spi-gpio and mmc_spi, so they are built from its source, unchanged.
_DRIVER_SOURCES = (
    "spi/spi-gpio.c",
    "spi/spi-bitbang-txrx.h",
    "mmc/host/mmc_spi.c",
    "mmc/host/of_mmc_spi.c",
)
_BUILT_MODULES = ("header", "spi-gpio", "of_mmc_spi", "mmc_spi")  # in the order that they load
_START_OF_INIT = """\
#!/busybox/busybox sh
/busybox/busybox --install -s /busybox
export PATH=/busybox
chmod 755 / /root
mkdir -p /proc /sys /dev
mount -t proc - /proc
mount -t sysfs - /sys
mount -t devtmpfs - /dev
mount -t debugfs - /sys/kernel/debug
for module in /modules/*; do insmod $module; done
"""


class Kernel:
    """The kernel for one of Debian's architectures, with busybox."""

    def __init__(self, arch: str) -> None:
        inputs = (SERIES, _DRIVER_SOURCES)
        self.root = cached(f"linux-{arch}", inputs, lambda folder: _download(arch, folder))
        [self.image] = self.root.glob("boot/vmlinuz-*")
        self.release = self.image.name.removeprefix("vmlinuz-")

    def build_modules(self) -> list[Path]:
        """Build header.c and the drivers that the x86 kernel lacks."""

        def build(folder: Path) -> None:
            for source in [HERE / "header.c", *(self.root / "drivers").iterdir()]:
                shutil.copy(source, folder)
            (folder / "Kbuild").write_text("".join(f"obj-m += {n}.o\n" for n in _BUILT_MODULES))
            # The headers' own Makefile includes this one by the path that it has once installed.
            [makefile] = self.root.glob("usr/src/linux-headers-*-common/Makefile")
            headers = self.root / f"usr/src/linux-headers-{self.release}"
            settings = (f"M={folder}", "CONFIG_DEBUG_INFO_BTF_MODULES=")
            call("make", "-C", headers, "-f", makefile, *settings, "modules")

        folder = cached("modules", (self.release, (HERE / "header.c").read_text()), build)
        return [folder / f"{name}.ko" for name in _BUILT_MODULES]

    def stock_modules(self, *names: str) -> list[Path]:
        """Find these modules and all that they need, in the order that they load."""
        where = ("-d", self.root, "-S", self.release, "-C", "/dev/null")
        steps = call("modprobe", *where, "--all", "--show-depends", *names)
        return [Path(path) for path in dict.fromkeys(re.findall(r"^insmod (.*?) *$", steps, re.M))]

    def initramfs(self, folder: Path, modules: Sequence[Path], script: str) -> Path:
        """Pack a root that loads `modules`, runs the shell `script`, and ends the guest."""
        root = folder / "initramfs"
        (root / "modules").mkdir(parents=True)
        (root / "busybox").mkdir()
        shutil.copy(self.root / "bin/busybox", root / "busybox")
        for number, module in enumerate(modules):
            code = module.read_bytes()
            code = lzma.decompress(code) if module.suffix == ".xz" else code
            (root / f"modules/{number:02}-{module.name.removesuffix('.xz')}").write_bytes(code)
        (root / "init").write_text(f"{_START_OF_INIT}{script}reboot -f\n")
        (root / "init").chmod(0o755)
        archive = folder / "initramfs.cpio"
        names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
        call("cpio", "-o", "-H", "newc", "-R", "0:0", "-O", archive, input=names, cwd=root)
        shutil.rmtree(root)
        return archive


def _download(arch: str, folder: Path) -> None:
    # With package lists of its own, apt fetches for any architecture and leaves the system's alone.
    state = folder / "apt"
    (state / "lists/partial").mkdir(parents=True)
    settings = {
        "APT::Architecture": arch,
        "APT::Architectures": arch,
        "Dir::Cache": state,
        "Dir::State::Lists": state / "lists",
        "Dir::State::status": "/dev/null",
    }
    apt = [f"-o{name}={value}" for name, value in settings.items()]
    call("apt-get", *apt, "update")
    depends = call("apt-cache", *apt, "depends", f"linux-image-{SERIES}-{arch}")
    [release] = re.findall(r"Depends: linux-image-(\S+)", depends)
    version = release.removesuffix(f"-{arch}")
    packages = [f"linux-image-{release}", "busybox-static"]
    if arch == "amd64":
        packages += [f"linux-headers-{release}", f"linux-headers-{version}-common"]
        packages += [f"linux-kbuild-{version}", f"linux-source-{SERIES}"]
    call("apt-get", *apt, "download", *packages, cwd=state)
    for package in state.glob("*.deb"):
        call("dpkg", "-x", package, folder)
    shutil.rmtree(state)
    call("depmod", "-b", folder, release)
    if arch == "amd64":
        _extract_drivers(folder / f"usr/src/linux-source-{SERIES}.tar.xz", folder / "drivers")


def _extract_drivers(archive: Path, folder: Path) -> None:
    folder.mkdir()
    members = [f"linux-source-{SERIES}/drivers/{source}" for source in _DRIVER_SOURCES]
    call("tar", "-xf", archive, "-C", folder, "--transform=s,.*/,,", "--occurrence=1", *members)
    archive.unlink()
