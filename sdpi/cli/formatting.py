"""The format command."""

import copy
import os
import re
from contextlib import ExitStack
from typing import Any

import click

from sdpi.cli.losses import contents
from sdpi.cli.output import (
    confirm,
    explain,
    human_size,
    note,
    transfer_progress,
)
from sdpi.cli.params import MEMORY, NUMBER, SIZE, no_verify_option, yes_option
from sdpi.cli.session import BadOption, Session, pass_session
from sdpi.disk import Disk
from sdpi.formats.registry import FORMAT_NAMES
from sdpi.layouts.formatting import image_size
from sdpi.tasks.hostfiles import drafting
from sdpi.volume.values import FormatRequest, Settings

_DRAFT_SUFFIX_LENGTH = 32
_MISTYPED_TARGET = re.compile(r"gpio[^./]*|spi(dev)?[\W\d]*|\w+:.*", re.IGNORECASE)


@click.command("format")
@click.argument("name", metavar="FORMAT", type=click.Choice(FORMAT_NAMES, case_sensitive=False))
@click.option("--label", help="The volume's name.")
@click.option("--size", type=SIZE, help="The size of a new image file, such as 64M.")
@click.option("--cluster-size", type=SIZE, help="FAT, exFAT: bytes in a cluster.")
@click.option("--no-partition-table", is_flag=True, help="FAT, exFAT: start at sector 0.")
@click.option("--segment", type=NUMBER, help="MAT: sectors in a segment.")
@click.option("--os", "os_image", type=click.File("rb"), help="SFS: an 8 KiB OS to install.")
@click.option("--base", type=MEMORY, help="MEMDISK: the number of the first memory, such as E0A0.")
@click.option(
    "--name", "physical", metavar="ABC", help="MEMDISK: the disk's three-character physical name."
)
@click.option(
    "--date",
    type=click.DateTime(),
    metavar="TIME",
    help="MEMDISK: the time of formatting to record.",
)
@click.option(
    "--machine",
    metavar="NAME",
    help="CP/M: the machine that the card is for, such as romwbw, rc2014, z80-retro or z80-mbc2.",
)
@click.option("--slices", type=NUMBER, help="CP/M: how many drives to make.")
@yes_option
@no_verify_option
@pass_session
def format_card(
    session: Session, /, name: str, label: str | None, size: int | None, yes: bool, **given: Any
) -> None:
    """Erase the card and make an empty volume.

    FORMAT is memsds, sfs, memdisk, mat, fat12, fat16, fat32, exfat or cpm. An image file that does
    not exist is created. With -V or --slice, only that part of the card is formatted. The command
    lists what it will destroy, and asks first.

    \b
    Examples, each of which erases the card:
      sdpi format memsds --label Workshop
      sdpi -d card.img format fat16 --size 64M
      sdpi format cpm --machine romwbw
    """
    given["name"] = given.pop("physical")
    given["os_image"] = given["os_image"] and given["os_image"].read(1 << 20)
    options = {
        key: value for key, value in given.items() if value is not None and value is not False
    }

    def run(on: Session, ask: bool) -> str:
        with on.open(write=True) as disk, ExitStack() as display:

            def begin(victims: list[int] | None) -> None:
                if ask:
                    lost = contents(disk, session.title, victims, session.slice)
                    chips = "".join(f", and everything on {f}" for f in session.areas.values())
                    confirm(f"Formatting destroys {lost}{chips}.", yes)
                display.enter_context(transfer_progress(disk, "Formatting", 0, writing=True))

            volume = disk.format(
                name, label=label, index=on.index, slice=on.slice, confirm=begin, **options
            )
            labelled = f' "{volume.label}"' if volume.label else ""
            room = f"{human_size(volume.usage().free)} free"
            return f"Formatted {volume.format}{labelled}: {_with_slices(disk, on, room)}."

    if session.inside is not None and size is not None:
        raise BadOption("--inside cannot change the size of the image file. Drop --size.")
    path = session.file if session.inside is None else None
    if path is None or not _needs_new_image(path, size):
        if size is not None and not (path and os.path.isfile(path)):
            raise BadOption(
                "--size is for image files: a card's size cannot be changed. Drop --size."
            )
        explain(run(session, ask=True))
        return
    if os.path.exists(path) and os.path.getsize(path):
        _confirm_replacement(session, yes)
    settings = Settings(geometry=session.geometry, diskdefs=session.diskdefs)
    size = size or image_size(FormatRequest(name, label, None, options, settings, session.slice))
    # The temporary file keeps the end of the image's name, which can decide a CP/M geometry.
    with drafting(path, size, suffix=f".{os.path.basename(path)[-_DRAFT_SUFFIX_LENGTH:]}") as draft:
        on_draft = copy.copy(session)
        on_draft.target = session.target.removesuffix(path) + draft
        report = run(on_draft, ask=bool(session.areas))
    note(f"Made the image file {path}, of {human_size(os.path.getsize(path))}.")
    explain(report)


def _with_slices(disk: Disk, session: Session, room: str) -> str:
    """Describe the free space, and say which slice was formatted or how many were."""
    if session.slice is not None:
        return f"{room} in slice {session.slice}"
    slices = disk.card_map().all_volumes(wanted=lambda region: region.slice is not None)
    count = sum(session.index in (None, found.number) for found in slices)
    return f"slices 0 to {count - 1}, with {room} in the first" if count > 1 else room


def _needs_new_image(path: str, size: int | None) -> bool:
    if not os.path.exists(path):
        if os.path.dirname(os.path.abspath(path)) == "/dev":
            raise BadOption(f"There is no device {path}. Is the reader plugged in?")
        if _MISTYPED_TARGET.fullmatch(path):
            raise BadOption(
                f"{path} is not gpio, spi:0.0 or sim:FILE. For a file of that name, say ./{path}."
            )
        return True
    present = os.path.getsize(path)
    return os.path.isfile(path) and (present == 0 or size not in (None, present))


def _confirm_replacement(session: Session, yes: bool) -> None:
    if part := session.part_option:
        raise BadOption(f"--size would replace the whole image, but {part} names a part. Drop one.")
    with session.open(write=True) as disk:
        disk.device.require_writable()
        confirm(f"A new size destroys {contents(disk, session.title)}.", yes)
