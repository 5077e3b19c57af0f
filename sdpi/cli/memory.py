"""The save and load commands."""

import os
from pathlib import Path

import click

from sdpi.cli.output import counted, explain, note, transfer_progress
from sdpi.cli.params import ADDRESS, HOST_FILE, NUMBER, SPAN, in_place_option, no_verify_option
from sdpi.cli.session import Session, pass_session
from sdpi.tasks.copy import matching
from sdpi.tasks.hostfiles import STANDARD_STREAM
from sdpi.tasks.images import batches, loading, saving
from sdpi.tasks.images.reading import ImageFile, Options

range_option = click.option(
    "--range", "span", type=SPAN, help="Keep only addresses FIRST to LAST, inclusive."
)
patches_option = click.option(
    "--patches", is_flag=True, help="Where HEX or S-records overlap, let the later one win."
)


@click.command()
@click.argument("words", metavar="IMAGE... [NAME]", nargs=-1, required=True, type=HOST_FILE)
@click.option(
    "--name", help="The name on the card. Use it if NAME could be taken for another IMAGE."
)
@click.option("--slot", type=NUMBER, help="Mem-SDS: the slot to use, 0-127.")
@click.option("--address", type=ADDRESS, help="The load address. A new binary image needs one.")
@range_option
@patches_option
@click.option(
    "--program/--raw",
    default=None,
    help="Whether a binary IMAGE begins with its load address. By default, only a .prg file does.",
)
@in_place_option
@no_verify_option
@pass_session
def save(
    session: Session,
    words: tuple[str, ...],
    name: str | None,
    slot: int | None,
    address: int | None,
    span: range | None,
    patches: bool,
    program: bool | None,
    in_place: bool,
) -> None:
    """Store memory images with their load addresses.

    IMAGE is Intel HEX, S-records, a binary file, or a folder of them. NAME is a name or a
    directory on the card; without it, images are named after their files. Images from a folder that
    `sdpi load` wrote get their old names and slots.

    \b
    Examples:
      sdpi save monitor.hex "Monitor v2"
      sdpi save ram.bin Game --address 1800h --range 1800h-1FFFh
      sdpi save *.hex
      sdpi save slots/
    """
    options = Options(address, span, patches, program)
    sources, name = _sources_and_name(words, slot) if name is None else (list(words), name)
    is_restored = name is None and slot is None and batches.is_indexed(sources[0])
    is_batch = len(sources) > 1 or os.path.isdir(sources[0]) or is_restored
    if is_batch and slot is not None:
        raise click.UsageError("--slot is for one image. Save them one at a time to use it.")
    # Before the card is opened, since a pipe may come from another sdpi on the same card.
    file = None if is_batch else ImageFile.read(sources[0])
    with session.volume(write=True) as (disk, volume):
        if file is None:
            plan = batches.plan_all(volume, sources, name, options)
        else:
            plan = [saving.plan(volume, file, name, options, slot)]
        for step in plan:
            image = step.image
            with transfer_progress(disk, "Saving", image.size, writing=True):
                entry = step.store(volume, in_place)
            size = counted(image.size if entry.load is None else entry.size, "byte")
            where = "" if entry.slot is None else f" in slot {entry.slot}"
            extent = f"0x{image.address:04X}-0x{max(image.last, image.address):04X}"
            explain(f'Saved "{entry.path}"{where}: {size} at {extent}.')


def _sources_and_name(words: tuple[str, ...], slot: int | None) -> tuple[list[str], str | None]:
    """Tell `save a.hex NAME` from `save a.hex b.hex`, which the shell makes of `save *.hex`."""
    *sources, last = words
    if not sources:
        return [last], None
    first = sources[0]
    if os.path.isfile(last) and (len(sources) > 1 or all(map(batches.is_indexed, words))):
        return list(words), None
    if os.path.isfile(last) and not (os.path.exists(first) and os.path.samefile(first, last)):
        one, other = Path(first), Path(last)
        alike = one.suffix == other.suffix != "" or all(map(batches.looks_like_image, words))
        if alike and one.stem != other.stem and slot is None:
            note(f"Saving both files. To save {first} under the name {last}, use --name.")
            return list(words), None
        note(f"Warning: {last} is taken as the name on the card. The file {last} is not saved.")
    return sources, last


@click.command()
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@click.argument("out", type=HOST_FILE)
@click.option("--address", type=ADDRESS, help="Give OUT this load address, not the stored one.")
@range_option
@patches_option
@click.option(
    "--program/--raw", default=None, help="Whether a binary OUT begins with its load address."
)
@pass_session
def load(
    session: Session,
    names: tuple[str, ...],
    out: str,
    address: int | None,
    span: range | None,
    patches: bool,
    program: bool | None,
) -> None:
    """Copy memory images from the card to files.

    OUT's extension picks the form: .hex or .ihx for Intel HEX; .s19, .s28, .s37, .srec or
    .mot for S-records; anything else for binary.

    With several names, a wildcard or / for all, OUT is a folder. It gets a .hex file for each
    image and an index of their names and slots, from which `save` puts them all back.

    \b
    Examples:
      sdpi load "Monitor v2" back.hex
      sdpi load @12 slot12.bin
      sdpi load / slots/
    """
    options = Options(address, span, patches, program)
    with session.volume() as (disk, volume):  # open while writing, so that it cannot be OUT
        found = matching(volume, names)
        several = len(found) > 1 or found[0].is_dir
        is_wildcard = not volume.exists(names[0])
        if _is_folder(out, by_default=several or is_wildcard):
            if options != Options(patches=patches):
                raise click.UsageError("--address, --range and --program need OUT to be a file.")
            with transfer_progress(disk, "Loading", 0, writing=False):
                written = batches.load_all(volume, out, names, patches=patches)
            explain(f"Loaded {counted(len(written), 'image')} into {out}.")
            return
        if several:
            raise click.UsageError("Several images need OUT to be a folder, such as slots/.")
        with transfer_progress(disk, "Loading", found[0].size, writing=False):
            loading.load_to_file(volume, found[0], out, options)
    if out != STANDARD_STREAM:
        explain(f'Loaded "{names[0]}" into {out}.')


def _is_folder(out: str, *, by_default: bool) -> bool:
    if out == STANDARD_STREAM:
        return False
    if os.path.isdir(out) or out.endswith("/"):
        return True
    return by_default and not batches.looks_like_image(out)
