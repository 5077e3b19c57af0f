"""The sector commands: raw access, whatever the format."""

from collections.abc import Iterator

import click

from sdpi.block.device import SECTOR, BlockDevice, pad, runs, sectors_for
from sdpi.cli.dump import dump_options, print_dump
from sdpi.cli.output import confirm, counted, note, say, transfer_progress
from sdpi.cli.params import HOST_FILE, NUMBER, no_verify_option, yes_option
from sdpi.cli.session import Session, pass_session
from sdpi.errors import InputError
from sdpi.tasks.hostfiles import reading, replacing
from sdpi.volume.source import measured


@click.group()
def sector() -> None:
    """Dump, read, write or erase raw sectors.

    Sectors are 512 bytes, counted from the start of the card.

    \b
    Example:
      sdpi sector dump 0
    """


@sector.command()
@click.argument("lba", type=NUMBER)
@click.argument("count", type=NUMBER, default=1)
@dump_options
@pass_session
def dump(session: Session, lba: int, count: int, style: str | None, span: range | None) -> None:
    """Print sectors in hex, decimal or ASCII.

    Offsets count from the start of sector LBA, and --range may run past its end.

    \b
    Example:
      sdpi sector dump 0 --range 446-511 --decimal
    """
    span = span or range(count * SECTOR)
    with session.open() as disk:
        print_dump(_bytes(disk.device, lba, span), span.start, style or "hex")


@sector.command()
@click.argument("lba", type=NUMBER)
@click.argument("count", type=NUMBER)
@click.argument("file", type=HOST_FILE)
@pass_session
def read(session: Session, lba: int, count: int, file: str) -> None:
    """Copy sectors to a file.

    \b
    Example:
      sdpi sector read 0 1 mbr.bin
    """
    with (
        session.open() as disk,
        transfer_progress(disk, "Reading", count * SECTOR, writing=False),
        replacing(file) as out,
    ):
        out.writelines(_bytes(disk.device, lba, range(count * SECTOR)))


@sector.command()
@click.argument("lba", type=NUMBER)
@click.argument("file", type=HOST_FILE)
@yes_option
@no_verify_option
@pass_session
def write(session: Session, lba: int, file: str, yes: bool) -> None:
    """Copy a file to sectors, filling the last with zeros.

    \b
    Example, which overwrites the partition table after asking:
      sdpi sector write 0 mbr.bin
    """
    with (
        session.open(write=True) as disk,
        reading(file) as stream,
        measured(stream, lambda: disk.device.size) as source,
    ):
        count = sectors_for(source.size)
        _confirm_loss(disk.device, lba, count, session.title, yes)
        if lba * SECTOR + source.size > disk.device.size:
            raise InputError(f"{file} runs past the end of {session.title}.")
        with transfer_progress(disk, "Writing", source.size, writing=True):
            for start, length in runs(lba, count):
                disk.device.write(start, pad(source.read(length * SECTOR)))
            disk.flush()
    if spare := -source.size % SECTOR:
        note(f"Filled the last {counted(spare, 'byte')} of the last sector with zeros.")
    say(f"Wrote {counted(count, 'sector')}.")


@sector.command()
@click.argument("lba", type=NUMBER)
@click.argument("count", type=NUMBER)
@yes_option
@no_verify_option
@pass_session
def erase(session: Session, lba: int, count: int, yes: bool) -> None:
    """Erase sectors. They then read as all 00 or all FF, depending on the card.

    \b
    Example, which erases sectors 2048 to 2063 after asking:
      sdpi sector erase 2048 16
    """
    with session.open(write=True) as disk:
        _confirm_loss(disk.device, lba, count, session.title, yes)
        disk.device.erase(lba, count)
        disk.flush()
    say(f"Erased {counted(count, 'sector')}.")


def _bytes(device: BlockDevice, lba: int, span: range) -> Iterator[bytes]:
    """Yield the bytes at these offsets from the start of a sector."""
    first = span.start // SECTOR
    count = sectors_for(span.stop) - first
    device.require_range(lba + first, count)
    for start, length in runs(first, count):
        offset = start * SECTOR
        yield device.read(lba + start, length)[max(0, span.start - offset) : span.stop - offset]


def _confirm_loss(device: BlockDevice, lba: int, count: int, title: str, yes: bool) -> None:
    if not count:
        raise InputError("That comes to no sectors, so nothing was changed. Check COUNT or FILE.")
    device.require_range(lba, count)
    device.require_writable()
    sectors = f"sector {lba}" if count == 1 else f"sectors {lba}-{lba + count - 1}"
    confirm(f"This destroys what is in {sectors} of {title}.", yes)
