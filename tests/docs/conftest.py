from types import SimpleNamespace

import pytest

from sdpi.bus.simulated import SimulatedSocket
from sdpi.sim import SimulatedCard


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def socket(monkeypatch):
    """What the pins lead to: a blank card of 256 MiB, until a test assigns another `card`."""
    wired = SimpleNamespace(card=SimulatedCard())
    monkeypatch.setattr("sdpi.bus.open_socket", lambda *_: SimulatedSocket(wired.card))
    yield wired
    assert not wired.card.violations
