import os
import stat
import subprocess
import sys

import pytest

from sdpi.bus.lock import exclusive
from sdpi.errors import SetupError
from tests.support.back_ends import pi_for
from tests.support.needs import ROOT

HOLDER = """
from sdpi.bus.lock import exclusive
with exclusive("gpio19"):
    print(flush=True)
    input()
"""


@pytest.fixture
def locks():
    with pi_for("gpio") as pi:
        yield pi.root / "run/lock"


def test_lock_is_held_across_processes_and_dies_with_its_holder(locks):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], cwd=ROOT, **pipes) as holder:
        assert holder.stdout.readline()
        with pytest.raises(SetupError, match="in use by another"), exclusive("gpio19"):
            pass
        with exclusive("gpio25"):
            holder.kill()
    with exclusive("gpio19"):
        pass


def test_another_user_can_take_the_lock_afterwards(locks):
    umask = os.umask(0o077)
    try:
        with exclusive("gpio19"):
            assert (locks / "sdpi-gpio19.lock").stat().st_mode & stat.S_IROTH
    finally:
        os.umask(umask)
    if os.geteuid() != 0:
        pytest.skip("only root can act as a second user")
    for folder in (locks.parent.parent, locks.parent, locks):
        folder.chmod(0o1777)
    os.seteuid(65534)
    try:
        with exclusive("gpio19"), exclusive("gpio17"):
            pass
    finally:
        os.seteuid(0)


def test_missing_folder(locks):
    locks.rmdir()
    with pytest.raises(SetupError, match="Cannot open the lock"), exclusive("gpio19"):
        pass


@pytest.mark.parametrize("node", ["gpiomem", "gpiochip0", "spidev0.0"])
def test_a_container_that_hides_the_device_tree_still_locks(tmp_path, monkeypatch, node):
    monkeypatch.setenv("SDPI_SYSROOT", str(tmp_path))
    for folder in ("dev", "run/lock"):
        (tmp_path / folder).mkdir(parents=True)
    with exclusive("gpio19"), exclusive("gpio19"):
        pass  # with no device, the pins can only be mocks
    (tmp_path / "dev" / node).touch()
    with exclusive("gpio19"), pytest.raises(SetupError, match="in use"), exclusive("gpio19"):
        pass


def test_root_and_a_user_meet_where_only_root_may_write_to_run_lock(locks):
    if os.geteuid() != 0:
        pytest.skip("only root can act as a second user")
    root = locks.parent.parent
    (root / "dev/shm").mkdir()
    for folder, mode in ((root, 0o755), (locks, 0o700), (root / "dev/shm", 0o1777)):
        folder.chmod(mode)
    try:
        with exclusive("gpio19"):
            os.seteuid(65534)
            with pytest.raises(SetupError, match="in use"), exclusive("gpio19"):
                pass
        with exclusive("gpio17"):
            os.seteuid(0)
            with pytest.raises(SetupError, match="in use"), exclusive("gpio17"):
                pass
    finally:
        os.seteuid(0)


def test_a_second_open_in_one_program_is_told_so(locks):
    with (
        exclusive("gpio19"),
        pytest.raises(SetupError, match=r"in this program\. Close"),
        exclusive("gpio19"),
    ):
        pass
