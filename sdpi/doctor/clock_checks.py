"""Find the fastest clock that the wires carry, and measure the speed at it."""

from collections.abc import Iterator

from sdpi.block.device import SECTOR
from sdpi.bus import Bus, Socket
from sdpi.card import SDCard
from sdpi.card.clock import megahertz
from sdpi.card.protocol import START_UP_HZ
from sdpi.doctor.finding import Finding, Verdict

_CLOCKS = [mhz * 1_000_000 for mhz in (25, 20, 16, 12, 8, 4, 2, 1)] + [START_UP_HZ]
_TRIAL_READS = 64
_TRIAL_SECONDS = 2.0  # a slow back end manages about one sector a second
_SPEED_SECTORS, _SPEED_SECONDS = 256, 1.0  # the timed read is no longer than either
_SPI0_SHARE_OF_CLOCK = 0.92  # the benchmark's model of a read through spidev
_WORTH_REWIRING = 1.5
_BETTER_WIRES = "the wires, run ground beside CLK, and put 100 nF across the socket's supply."


def check_clock(socket: Socket, card: SDCard) -> Iterator[Finding]:
    """Report the clock with the speed at it, and any way to go faster."""
    bus, top_hz = socket.bus(), card.top_hz
    clocks = [top_hz, *(hz for hz in _CLOCKS if hz < top_hz)]
    fastest = next(
        (hz for hz in clocks if card.reads_cleanly(hz, _TRIAL_READS, _TRIAL_SECONDS)), None
    )
    if fastest is None:
        detail = f"Reads fail even at {megahertz(clocks[-1])}."
        yield Finding("clock", Verdict.FAULT, detail, f"Shorten {_BETTER_WIRES}")
        return
    speed = _read_speed(bus, SDCard(socket, hz=fastest))
    measured = f"measured {_kilobytes(speed)}" if speed else "speed unknown"
    if fastest == top_hz:
        detail = f"no read errors with a limit of {megahertz(top_hz)}; {measured}"
        yield Finding("clock", Verdict.OK, detail)
    else:
        yield Finding(
            "clock",
            Verdict.WARNING,
            f"Reads fail at {megahertz(top_hz)}. "
            f"The fastest without errors is {megahertz(fastest)}; {measured}.",
            f"Use --hz {fastest}, or shorten {_BETTER_WIRES}",
        )
    if speed and (ways := list(_faster_ways(socket.name, fastest, speed))):
        yield Finding("speed", Verdict.OK, " ".join(ways))


def _read_speed(bus: Bus, card: SDCard) -> float | None:
    """Return bytes per second, or None if a test has frozen the bus's clock."""

    def seconds_for(sectors: int) -> float:
        began = bus.now()
        card.read(0, sectors)
        return bus.now() - began

    sectors, seconds = 1, seconds_for(1)
    if seconds and (more := min(int(_SPEED_SECONDS / seconds), _SPEED_SECTORS, card.sectors)) > 1:
        sectors, seconds = more, seconds_for(more)
    return sectors * SECTOR / seconds if seconds else None


def _faster_ways(back_end: str, hz: int, speed: float) -> Iterator[str]:
    on_spi0 = _SPI0_SHARE_OF_CLOCK * hz / 8
    if back_end.startswith(("sim:", "spi:0.")) or on_spi0 < _WORTH_REWIRING * speed:
        return
    yield (
        f"Wired to the Pi's SPI0 pins (-d spi:0.0, see wiring.md), the card would read "
        f"an estimated {_kilobytes(on_spi0)}."
    )
    if back_end in ("gpio:rpigpio", "gpio:gpiozero"):
        yield "On these same wires, -d gpio:native is faster than this back end."


def _kilobytes(speed: float) -> str:
    kilobytes = speed / 1000
    return f"{kilobytes:,.0f} KB/s" if kilobytes >= 10 else f"{kilobytes:.2g} KB/s"
