"""The `sd_card` fixture, which pytest finds wherever sdpi is installed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from sdpi.sim import SimulatedCard


@pytest.fixture
def sd_card(monkeypatch: pytest.MonkeyPatch) -> Iterator["SimulatedCard"]:
    """A blank, simulated 4 GiB SDHC card, in the socket that `sdpi.open("gpio")` opens.

    It is in every other socket too, so a program under test never reaches real pins.
    """
    from sdpi.bus.simulated import SimulatedSocket
    from sdpi.sim import SimulatedCard

    card = SimulatedCard(sectors=(4 << 30) // 512)
    monkeypatch.setattr("sdpi.bus.open_socket", lambda *_, **__: SimulatedSocket(card))
    yield card
    if card.violations:
        pytest.fail(f"The SD protocol was broken: {card.violations}")
