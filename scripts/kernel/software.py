"""Install the real GPIO libraries, this checkout and the checks, all compiled to bytecode."""

import shutil
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

from scripts.kernel.cache import CHECKOUT, HERE, cached, call

LIBRARIES = (
    "lgpio==0.2.2.0",
    "rpi-lgpio==0.6",
    "gpiozero==2.0.1.post3",
    "spidev==3.8",
    "gpiod==2.5.0",  # for the checks, to hold a pin under another program's name
)
_BUILT_FILES = shutil.ignore_patterns("__pycache__", "*.so")


class Installed(NamedTuple):
    """A Python that has the libraries, and the folder to put on its path for this checkout."""

    python: Path
    site: Path


def install_checkout(work: Path) -> Installed:
    """Install a copy, so that the checkout may change while the guests run."""
    python, source, site = _python_with_libraries(), work / "source", work / "site"
    shutil.copytree(CHECKOUT / "sdpi", source / "sdpi", ignore=_BUILT_FILES)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, source)
    _pip_install(python, "--no-deps", "--no-build-isolation", "--target", site, source)
    shutil.rmtree(source)
    shutil.copytree(HERE, site / "scripts/kernel", ignore=_BUILT_FILES)
    call(python, "-m", "compileall", "-q", site)
    call("chmod", "-R", "a+rX", site)
    return Installed(python, site)


def _python_with_libraries() -> Path:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    wanted = [*LIBRARIES, *project["project"]["dependencies"], *project["build-system"]["requires"]]

    def build(folder: Path) -> None:
        call(sys.executable, "-m", "venv", folder)
        _pip_install(folder / "bin/python", *wanted)

    return cached("libraries", (sys.version_info[:2], wanted), build) / "bin/python"


def _pip_install(python: Path, *arguments: object) -> None:
    # With -I, pip does not take a package on $PYTHONPATH for one that is installed.
    call(python, "-I", "-m", "pip", "install", "--disable-pip-version-check", *arguments)
