import pytest

from sdpi.sim import CardPins, SimulatedCard

RESET = "ff400000000095ffff"


def clock(pins, bits, period=2.5e-6):
    heard = ""
    for bit in bits:
        pins.set_di(int(bit))
        before = pins.do
        pins.card.clock.advance(period)
        pins.set_clk(1)
        assert pins.do == before, "DO changes only as the clock falls"
        heard += str(pins.do)
        pins.set_clk(0)
    return heard


def reset(period, warm_up=74):
    pins = CardPins(SimulatedCard())
    clock(pins, "1" * warm_up, period)
    pins.set_cs(0)
    return pins, clock(pins, f"{int(RESET, 16):b}", period)


def test_a_reset_by_edges():
    pins, heard = reset(2.5e-6)
    assert (heard[-16:], pins.card.violations) == ("1111111100000001", [])


def test_do_floats_unless_a_live_card_is_selected():
    pins = CardPins(SimulatedCard())
    assert pins.do is None
    pins.set_cs(0)
    assert pins.do == 1
    pins.card.remove()
    assert pins.do is None


@pytest.mark.parametrize("period", [2.4e-6, 0])
def test_too_fast_a_start_up_clock(period):
    assert reset(period)[0].card.violations == ["clock above 400000 Hz during start-up"]


def test_too_few_power_up_clocks():
    assert reset(1e-5, 73)[0].card.violations == ["fewer than 74 clocks before the first CMD0"]


def test_chip_select_out_of_step_with_the_clock():
    pins, _ = reset(1e-5)
    clock(pins, "111")
    pins.set_cs(1)
    pins.card.clock.advance(1)
    pins.set_clk(1)
    pins.set_cs(0)
    assert pins.card.violations == [
        "CS raised in the middle of a byte",
        "CS lowered with CLK high, which is not SPI mode 0",
    ]
