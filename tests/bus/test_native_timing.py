"""When the native back end's edges and samples reach the pins, on cores and links that delay them.

The machine code runs in the emulator. The delays are models, set to be harsher than any Pi's.
"""

import random
from contextlib import closing
from itertools import pairwise

import pytest

from sdpi.bus import open_socket
from sdpi.sim import SimulatedCard
from tests.support.emulator import native_pi

ROUNDING = 0.999999


class OutOfOrderCore:
    """Accesses wait in a queue while the program runs on. Only a barrier waits for them."""

    GAP = 3.8e-9  # the closest that a Pi 4 issues two stores

    def __init__(self, clock):
        self.clock = clock
        self.edges, self.reads = [], []
        self.last_arrival = clock.now
        self.random = random.Random(1)

    def arrive(self):
        delay = self.random.choice((0, 0, 60e-9, 2e-6))
        self.last_arrival = max(self.clock.now + delay, self.last_arrival + self.GAP)
        return self.last_arrival

    def store(self, is_edge):
        arrival = self.arrive()
        if is_edge:
            self.edges.append(arrival)

    def load(self):
        self.reads.append(self.arrive())

    def barrier(self):
        self.wait_until(self.last_arrival)

    def wait_until(self, time):
        self.clock.advance(max(0, time - self.clock.now))


class SleepyLink(OutOfOrderCore):
    """A Pi 5's PCIe link. A barrier waits for reads, but writes are posted and it does not."""

    GAP, SLEEPS_AFTER, WAKES_IN = 25e-9, 32e-6, 50e-6
    interruptions = 0

    def arrive(self):
        if self.random.random() < self.interruptions:
            self.clock.advance(2 * self.SLEEPS_AFTER)  # Linux ran something else
        asleep = self.clock.now - self.last_arrival > self.SLEEPS_AFTER
        ready = self.clock.now + asleep * self.WAKES_IN
        self.last_arrival = max(ready, self.last_arrival + self.GAP)
        return self.last_arrival

    def barrier(self):
        self.wait_until(max(self.reads, default=0))


def observe(model, soc, processor, clocks, transfer, **settings):
    with (
        native_pi(SimulatedCard(), soc=soc, processor=processor, count_cycles=True) as pi,
        closing(open_socket("gpio:native")) as socket,
    ):
        bus = socket.bus()
        for hz in clocks:
            bus.set_clock(hz)
        seen = model(pi.card.clock)
        vars(seen).update(settings)
        pi.extension.observe(seen)
        for _ in range(2):
            bus.sleep(0.001)
            getattr(bus, transfer)(b"\x5a\xc3")
    assert len(seen.edges) == 64
    return seen


def shortest_half_period(seen):
    return min(later - earlier for earlier, later in pairwise(seen.edges))


@pytest.mark.parametrize(
    ("soc", "processor"),
    [("bcm2835", "armv6"), ("bcm2711", "armv6"), ("bcm2711", "armhf"), ("bcm2711", "aarch64")],
)
@pytest.mark.parametrize("hz", [1_000_000, 25_000_000, 50_000_000])
@pytest.mark.parametrize("transfer", ["write", "exchange"])
def test_each_half_period_holds_on_an_out_of_order_core(soc, processor, hz, transfer):
    seen = observe(OutOfOrderCore, soc, processor, [hz], transfer)
    assert shortest_half_period(seen) >= ROUNDING * 0.5 / hz


def test_the_model_shows_what_would_happen_without_barriers():
    seen = observe(OutOfOrderCore, "bcm2711", "aarch64", [10**6], "write", barrier=lambda: None)
    assert shortest_half_period(seen) < 10e-9


@pytest.mark.parametrize("processor", ["armv6", "armhf", "aarch64"])
@pytest.mark.parametrize(
    ("clocks", "before_edge"),
    [([10**6], 1), ([25_000_000], 1), ([50_000_000], 0), ([50_000_000, 10**6], 0)],
)
def test_do_is_sampled_at_the_end_of_a_half_period(processor, clocks, before_edge):
    """That is the high half, or in high-speed mode the low half."""
    seen = observe(OutOfOrderCore, "bcm2711", processor, clocks, "exchange")
    assert len(seen.reads) == 32
    for bit, sampled in enumerate(seen.reads):
        ends = 2 * bit + before_edge
        assert sampled < seen.edges[ends]
        assert not ends or sampled - seen.edges[ends - 1] >= ROUNDING * 0.5 / clocks[-1]


@pytest.mark.parametrize("processor", ["armv6", "aarch64"])
@pytest.mark.parametrize("hz", [400_000, 12_000_000])
@pytest.mark.parametrize("transfer", ["write", "exchange"])
def test_a_slow_clock_stays_slow_on_a_pi_5(processor, hz, transfer):
    seen = observe(SleepyLink, "bcm2712", processor, [hz], transfer, interruptions=0.1)
    assert shortest_half_period(seen) >= ROUNDING * 0.5 / hz


def test_a_fast_clock_on_a_pi_5_only_wakes_the_link():
    seen = observe(SleepyLink, "bcm2712", "aarch64", [25_000_000], "write")
    assert len(seen.reads) == 2
    assert seen.reads[0] < seen.edges[0] < seen.edges[31] < seen.reads[1] < seen.edges[32]
