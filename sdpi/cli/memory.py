"""The save and load commands."""

import os

import click

from sdpi.cli.output import counted, note, say, transfer_progress
from sdpi.cli.params import ADDRESS, HOST_FILE, NUMBER, SPAN, in_place_option, no_verify_option
from sdpi.cli.session import Session, pass_session
from sdpi.tasks import memory
from sdpi.tasks.hostfiles import STANDARD_STREAM, replacing

_GAPS_SHOWN = 8


@click.command()
@click.argument("source", metavar="IMAGE", type=HOST_FILE)
@click.argument("name", required=False)
@click.option("--slot", type=NUMBER, help="Mem-SDS: the slot to use, 0-127.")
@click.option("--address", type=ADDRESS, help="The load address. A binary image needs one.")
@click.option("--range", "span", type=SPAN, help="Keep only these addresses, ends included.")
@in_place_option
@no_verify_option
@pass_session
def save(
    session: Session,
    source: str,
    name: str | None,
    slot: int | None,
    address: int | None,
    span: range | None,
    in_place: bool,
) -> None:
    """Store a memory image with its load address.

    IMAGE is binary, Intel HEX or S-records. Gaps are filled with FF.

    \b
    Examples:
      sdpi save monitor.hex "Monitor v2"
      sdpi save ram.bin Game --address 1800h --range 1800h-1FFFh
    """
    image = memory.read_image(source, address, span)
    with session.volume(write=True) as (disk, volume):
        path = name if name and slot is not None else memory.destination(volume, source, name)
        with transfer_progress(disk, "Saving", len(image.data), writing=True):
            entry = memory.save(volume, path, image, slot, in_place)
    for gap in image.gaps[:_GAPS_SHOWN]:
        note(
            f"Filled the gap 0x{gap[0]:04X}-0x{gap[-1]:04X} with FF ({counted(len(gap), 'byte')})."
        )
    if rest := image.gaps[_GAPS_SHOWN:]:
        note(f"Filled {counted(len(rest), 'more gap')} with FF.")
    where = "" if entry.slot is None else f" in slot {entry.slot}"
    extent = f"0x{image.address:04X}-0x{image.last:04X}"
    say(f'Saved "{entry.path}"{where}: {counted(len(image.data), "byte")} at {extent}.')


@click.command()
@click.argument("name")
@click.argument("out", type=HOST_FILE)
@click.option("--address", type=ADDRESS, help="Give the copy this address instead.")
@pass_session
def load(session: Session, name: str, out: str, address: int | None) -> None:
    """Fetch a memory image.

    OUT's extension picks the form: .hex or .ihx for Intel HEX; .s19, .s28, .s37, .srec or
    .mot for S-records; anything else for binary.

    \b
    Examples:
      sdpi load "Monitor v2" back.hex
      sdpi load @12 slot12.bin
    """
    with session.volume() as (disk, volume):
        with transfer_progress(disk, "Loading", volume.stat(name).size, writing=False):
            content = memory.load(volume, name, out, address)
        with replacing(out) as file:  # while the card is open, so that it cannot be OUT
            file.write(content)
        if volume.is_program(os.path.basename(out)):
            note(f"{out} has no load address in front, which `put` expects. `sdpi get` adds it.")
    if out != STANDARD_STREAM:
        say(f'Loaded "{name}" into {out}.')
