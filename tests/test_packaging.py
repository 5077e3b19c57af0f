"""The sdist, and the wheel built from it, must work far from this checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.needs import ROOT, tool

LIBRARY_JOBS = """
import sys

import pandas

import sdpi

image = sdpi.read_image(sys.argv[1])
with sdpi.open("sim:card.img") as disk:
    sdpi.save(disk.volume(), image, "Monitor v2")
    sdpi.backup(disk, "card.img.xz")
    disk.volume().remove("Monitor v2")
    sdpi.restore(disk, "card.img.xz")
    back = sdpi.load(disk.volume(), "Monitor v2")
    assert (back.address, back.data) == (image.address, image.data)
    disk.format("fat16").write_file("/log.csv", b"a,b\\n1,2\\n")

card = {"target": "sim:card.img"}
table = pandas.read_csv("sdpi://log.csv", storage_options=card)
(table * 2).to_csv("sdpi://twice.csv", index=False, storage_options=card)
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "sdpi", source / "sdpi", ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--sdist", "--no-isolation", source)
    return next(source.glob("dist/*.tar.gz"))


@pytest.mark.parametrize("compiler", ["gcc", "false"])
def test_an_install_runs_the_main_job_with_or_without_a_compiler(compiler, sdist, tmp_path):
    pip, site = [sys.executable, "-m", "pip"], tmp_path / "site"
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    run(*pip, "wheel", *offline, "-w", tmp_path, sdist, env=os.environ | {"CC": tool(compiler)})
    run(*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl"))
    assert (site / "sdpi/py.typed").exists()
    assert bool(list(site.glob("sdpi/bus/_shift*.so"))) == (compiler == "gcc")

    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    home = run(sys.executable, "-c", "import sdpi; print(sdpi.__file__)", **elsewhere)
    assert Path(home.strip()).is_relative_to(site)
    monitor = ROOT / "docs/examples/monitor.hex"
    for words in (["format", "memsds"], ["save", monitor], ["load", "monitor", "back.hex"]):
        run(site / "bin/sdpi", "-d", "sim:card.img", *words, **elsewhere)
    assert (tmp_path / "back.hex").read_text() == monitor.read_text()
    if compiler == "gcc":  # the library's jobs do not depend on it, so once is enough
        run(sys.executable, "-c", LIBRARY_JOBS, monitor, **elsewhere)
        twice = run(site / "bin/sdpi", "-d", "card.img", "cat", "/twice.csv", **elsewhere)
        assert twice == "a,b\n2,4\n"


def test_the_demo():
    assert "back.hex matches monitor.hex" in run(sys.executable, ROOT / "scripts/demo.py")
