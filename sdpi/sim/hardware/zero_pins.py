"""gpiozero's mock pins, joined to the header and given the habits of its lgpio factory."""

from typing import Any

from gpiozero import PinSetInput
from gpiozero.pins.mock import MockFactory, MockPin

from sdpi.sim.hardware.header import GPIO_CALL_SECONDS, Header, Pull


class WiredFactory(MockFactory):  # type: ignore[misc]
    """A pin factory. `calls` counts the reads and writes of its pins' states."""

    def __init__(self, header: Header) -> None:
        super().__init__(pin_class=_WiredPin)
        self.header = header
        self.calls = 0

    def charge(self) -> None:
        self.calls += 1
        self.header.card.clock.advance(GPIO_CALL_SECONDS)


class _WiredPin(MockPin):  # type: ignore[misc]
    def __init__(self, factory: WiredFactory, info: Any) -> None:
        self._header = factory.header
        self._gpio = int(info.name.removeprefix("GPIO"))
        if self._gpio in self._header.busy:
            raise RuntimeError("GPIO busy")
        super().__init__(factory, info)
        self.function = "input"
        self._set_pull(self.info.pull or "floating")

    def close(self) -> None:
        """An input keeps its pull."""
        was_output = self.function == "output"
        super().close()
        if was_output:
            self._set_pull(self.info.pull or "floating")

    def _set_function(self, value: str) -> None:
        super()._set_function(value)
        if value == "output":
            self._header.drive(self._gpio, 0)  # whatever level is about to be asked for
        else:
            self._header.let_go(self._gpio)

    def _set_pull(self, value: Pull) -> None:
        super()._set_pull(value)
        self._header.set_pull(self._gpio, value)

    def _get_state(self) -> bool:
        self.factory.charge()
        return bool(self._header.level(self._gpio))

    def _set_state(self, value: int) -> None:
        self.factory.charge()
        if self.function == "input":
            raise PinSetInput(f"cannot set state of pin {self!r}")
        self._header.drive(self._gpio, 1 if value else 0)
