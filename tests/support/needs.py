"""Skip a test whose outside judge is absent; in CI, where all are installed, fail it."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def tool(name):
    """Return the path of a system tool."""
    found = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    return found or missing(f"{name} is not installed")


def run_tool(name, *args, check=True, **options):
    """Run a system tool, and show its output if it fails."""
    command = [tool(name), *map(str, args)]
    done = subprocess.run(command, capture_output=True, timeout=120, **options)
    assert not check or done.returncode == 0, (command, done.stdout, done.stderr)
    return done


def shared(relative):
    """Return the path of third-party reference data, which is kept outside the project."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is absent")
    return path
