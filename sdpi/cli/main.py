"""The command group: global options, commands loaded on demand, and errors as exit statuses."""

import atexit
import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from sdpi import __version__
from sdpi.cli.output import console_log, fail, prepare_streams
from sdpi.cli.params import AREA, CODEPAGE, HERTZ, INDEX, PIN
from sdpi.cli.session import BadOption, Session
from sdpi.errors import NoCardError, WriteProtectedError, error_message
from sdpi.interrupts import terminations_as_interrupts

FAILED, NO_CARD, WRITE_PROTECTED, INTERRUPTED = 1, 3, 4, 130
_OBJECTS_PER_COLLECTION = 50_000

# Each command's module and function. Imports are slow on a Pi Zero, so only the command that runs
# is loaded.
COMMANDS = {
    "The card": {
        "status": "status:status",
        "info": "info:info",
        "doctor": "doctor:doctor",
        "bench": "bench:bench",
        "format": "formatting:format_card",
        "label": "label:label",
        "check": "check:check",
    },
    "Memory images": {"save": "memory:save", "load": "memory:load"},
    "Files": {
        "ls": "listing:ls",
        "put": "files:put",
        "get": "files:get",
        "cat": "files:cat",
        "rm": "files:rm",
        "mv": "files:mv",
        "mkdir": "files:mkdir",
        "attrib": "attributes:attrib",
        "mount": "mount:mount",
    },
    "Whole-card images": {
        "backup": "backup:backup",
        "restore": "backup:restore",
        "verify": "backup:verify",
    },
    "More": {
        "log": "log:log",
        "menu": "menu:menu",
        "os": "os_image:os_image",
        "sector": "sector:sector",
        "card": "card:card",
        "completion": "completion:completion",
    },
}
# These commands always act on the whole card, so they refuse an option that names a part.
_REFUSED_BY = {"inside": ("card", "bench"), "slice": ("card", "bench", "sector")}
_HOMES = {name: home for section in COMMANDS.values() for name, home in section.items()}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_HOMES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _HOMES:
            return None
        module, _, function = _HOMES[cmd_name].partition(":")
        command: click.Command = getattr(import_module(f"sdpi.cli.{module}"), function)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _HOMES and not ctx.resilient_parsing:
            from difflib import get_close_matches

            if close := get_close_matches(args[0], _HOMES, 1):
                ctx.fail(f"No such command {args[0]!r}. Did you mean {close[0]!r}?")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        widest = max(map(len, _HOMES))
        for title, names in COMMANDS.items():
            commands = [(name, self.get_command(ctx, name)) for name in names]
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(widest), c.get_short_help_str(64)) for name, c in commands if c]
                )

    def invoke(self, ctx: click.Context) -> Any:
        prepare_streams()
        try:
            with console_log(), terminations_as_interrupts(), _collecting_seldom():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly, as `| head` expects
        except OSError as error:
            fail(error_message(error))
            sys.exit(_exit_status(error))
        except click.NoSuchOption as error:
            if any(error.option_name in option.opts for option in self.params):
                example = f"sdpi {error.option_name} ... {ctx.invoked_subcommand}"
                raise BadOption(f"{error.option_name} goes before the command: {example}") from None
            raise
        except click.MissingParameter as error:
            raise _naming_both_arguments(error) from None
        except (KeyboardInterrupt, click.Abort):
            fail("Interrupted.")
            sys.exit(INTERRUPTED)


def _naming_both_arguments(error: click.MissingParameter) -> click.UsageError:
    """click takes the one word of `put FILE` for DEST, and would report SOURCE as missing."""
    if error.ctx is None or error.param is None or error.param.nargs != -1:
        return error
    last = [p for p in error.ctx.command.params if isinstance(p, click.Argument)][-1]
    if last is error.param:
        return error
    names = f"{error.param.human_readable_name} and {last.human_readable_name}"
    return click.UsageError(f"Give both {names}: what to take, and where it goes.", error.ctx)


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Python's garbage collector takes a tenth of a short command's time, and frees nothing."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # this skips the collections at exit
    try:
        yield
    finally:
        gc.freeze()  # with the next line, this makes the command's objects old without a collection
        gc.unfreeze()
        gc.set_threshold(*thresholds)


def _exit_status(error: OSError) -> int:
    if isinstance(error, NoCardError):
        return NO_CARD
    return WRITE_PROTECTED if isinstance(error, WriteProtectedError) else FAILED


@click.group("sdpi", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "-d",
    "--device",
    "target",
    envvar="SDPI_DEVICE",
    metavar="TARGET",
    type=click.Path(readable=False),
    help="gpio (the default), gpio:BACKEND, spi:0.0, sim:FILE, an image file or a card reader.",
)
@click.option("-V", "--volume", type=INDEX, help="The partition or Mem-SDS disk to use, from 0.")
@click.option("--slice", type=INDEX, help="CP/M: the slice (drive) to use, from 0.")
@click.option("--inside", metavar="PATH", help="Work on the disk image stored at PATH on the card.")
@click.option(
    "--geometry",
    metavar="NAME",
    help="CP/M: the disk's layout, as a machine's name or a name in --diskdefs.",
)
@click.option(
    "--diskdefs",
    type=click.Path(dir_okay=False),
    help="CP/M: a file of layouts, in cpmtools' format.",
)
@click.option("--board", metavar="BOARD", help="The pin map: hydra, spi0, or a TOML file.")
@click.option(
    "--pin", "pins", type=PIN, multiple=True, help="Change one pin: cs=25, wp=none, cd=23:inverted."
)
@click.option("--hz", type=HERTZ, help="The fastest clock to use, such as 4M.")
@click.option(
    "--area",
    "areas",
    type=AREA,
    multiple=True,
    help="MEMDISK: the file that holds another memory of the volume, such as E0A2=chip2.bin.",
)
@click.option(
    "--codepage", type=CODEPAGE, help="FAT: the code page of 8.3 names and labels, such as 932."
)
@click.option("--no-verify", is_flag=True, help="Do not read back what is written.")
@click.option(
    "--thorough",
    is_flag=True,
    help="FAT, exFAT: before a change, read every directory to find files that share clusters.",
)
@click.option(
    "--trace",
    type=click.Path(dir_okay=False),
    help="Record the SPI signals in a VCD file, for PulseView.",
)
@click.option("-v", "--verbose", is_flag=True, help="Log each SD command and its response.")
@click.version_option(__version__, message="sdpi %(version)s")
@click.pass_context
def main(ctx: click.Context, /, verbose: bool, **options: Any) -> None:
    """Drive an SD card from a Raspberry Pi's GPIO pins.

    \b
    Example, on a simulated card kept in card.img (format erases it):
      sdpi -d sim:card.img format memsds
      sdpi -d sim:card.img save monitor.hex "Monitor v2"
    """
    logging.getLogger("sdpi").setLevel(logging.DEBUG if verbose else logging.WARNING)
    for option, commands in _REFUSED_BY.items():
        if options[option] is not None and ctx.invoked_subcommand in commands:
            raise BadOption(f"{ctx.invoked_subcommand} works on the whole card. Drop --{option}.")
    ctx.obj = Session(**options)
