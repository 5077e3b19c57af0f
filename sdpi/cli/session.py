"""The global options, and the card that they name."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from sdpi import bus
from sdpi.bus import Socket, is_socket_target
from sdpi.cli.config import read_config
from sdpi.errors import InputError, os_error

if TYPE_CHECKING:
    from sdpi.disk import Disk
    from sdpi.volume import Volume

DEFAULT_TARGET = "gpio"
SIM_PREFIX = "sim:"


class Session:
    """The global options.

    The command line overrides $SDPI_DEVICE, which overrides the configuration file.
    """

    def __init__(
        self,
        target: str | None,
        volume: int | None,
        board: str | None,
        pins: tuple[tuple[str, str], ...],
        hz: int | None,
        areas: tuple[tuple[int, str], ...],
        no_verify: bool,
        trace: str | None,
        codepage: str | None = None,
        slice: int | None = None,
        geometry: str | None = None,
        diskdefs: str | None = None,
        inside: str | None = None,
        thorough: bool = False,
    ) -> None:
        config = read_config()
        self.target: str = target or config.get("device", DEFAULT_TARGET)
        if self.target.startswith(SIM_PREFIX + "~"):  # a shell does not expand ~ after the colon
            self.target = SIM_PREFIX + os.path.expanduser(self.target.removeprefix(SIM_PREFIX))
        self.codepage: str | None = codepage or config.get("codepage")
        self.thorough: bool = thorough or config.get("thorough", False)
        if _family(self.target) != _family(config.get("device", self.target)):
            config = {}  # the file describes another socket's wiring
        self.board: str | None = board or config.get("board")
        self.pins: dict[str, int | str | None] = config.get("pins", {}) | dict(pins)
        self.hz: int | None = hz or config.get("hz")
        self.index, self.slice = volume, slice
        self.geometry, self.diskdefs, self.inside = geometry, diskdefs, inside
        self.areas = dict(areas)
        self.no_verify = no_verify
        self.trace = trace

    @property
    def is_socket(self) -> bool:
        return is_socket_target(self.target)

    @property
    def file(self) -> str | None:
        """The path of the image or card reader, or None for a card wired to the pins."""
        if self.is_socket and not self.target.startswith(SIM_PREFIX):
            return None
        return self.target.removeprefix(SIM_PREFIX)

    @property
    def title(self) -> str:
        """What to call the card in a message."""
        card = self.file or "the card"
        return card if self.inside is None else f"{self.inside} inside {card}"

    @property
    def part_option(self) -> str | None:
        """The option with which the user named a part of the card, if any."""
        if self.slice is not None:
            return "--slice"
        return None if self.index is None else "-V"

    def open_socket(self) -> Socket:
        try:
            return bus.open_socket(self.target, self.board, self.pins)
        except InputError as error:
            raise BadOption(str(error)) from None

    def open(self, *, write: bool = False) -> "Disk":
        """Open the target. Without `write`, nothing can change it."""
        from sdpi import disk

        return disk.open(
            self.open_socket() if self.is_socket else self.target,
            hz=self.hz,
            read_only=not write,
            verify=not self.no_verify,
            trace=self.trace,
            areas=self.areas,
            codepage=self.codepage,
            geometry=self.geometry,
            diskdefs=self.diskdefs,
            inside=self.inside,
            thorough=self.thorough,
        )

    @contextmanager
    def volume(self, *, write: bool = False) -> Iterator[tuple["Disk", "Volume"]]:
        """Open the target, and the volume that -V and --slice name."""
        if self.is_socket and self.file and not os.path.exists(self.file):
            raise os_error(errno.ENOENT, self.file, "No such file. `sdpi format` makes it")
        with self.open(write=write) as disk:
            if write:
                disk.device.require_writable()
            yield disk, disk.volume(self.index, slice=self.slice)


class BadOption(click.ClickException):
    """A usage error that needs no usage text."""

    exit_code = 2


def _family(target: str) -> str:
    return target.partition(":")[0]


pass_session = click.make_pass_decorator(Session)
