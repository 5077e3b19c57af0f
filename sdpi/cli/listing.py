"""The ls command."""

from collections.abc import Callable, Iterator

import click

from sdpi.cli.output import counted, human_size, print_json, print_table, say
from sdpi.cli.params import json_option
from sdpi.cli.session import Session, pass_session
from sdpi.tasks.copy import matching
from sdpi.volume import Entry, Volume

_OPTIONAL_FIELDS = ("load", "exec", "slot", "short_name", "attributes")


@click.command()
@click.argument("paths", metavar="[PATH]...", nargs=-1)
@click.option("-r", "-R", "--recursive", is_flag=True, help="List what is in directories too.")
@click.option("-l", "--long", is_flag=True, help="Also show attributes, 8.3 names and free space.")
@json_option
@pass_session
def ls(
    session: Session, paths: tuple[str, ...], recursive: bool, long: bool, as_json: bool
) -> None:
    """List files.

    \b
    Examples:
      sdpi ls
      sdpi ls -l '/logs/*.csv'
    """
    with session.volume() as (_, volume):
        entries = [entry for path in paths or ["/"] for entry in _listed(volume, path, recursive)]
        free = volume.usage().free if long and not as_json else None
    if as_json:
        print_json([_as_json(entry) for entry in entries])
        return
    if entries:
        whole_paths = recursive or len(paths) > 1 or not volume.has_directories
        _print_entries(entries, long, whole_paths)
    files = [entry for entry in entries if not entry.is_dir]
    total = f"{counted(len(files), 'file')}, {human_size(sum(entry.size for entry in files))}"
    say(total if free is None else f"{total}; {human_size(free)} free")


def _listed(volume: Volume, path: str, recursive: bool) -> Iterator[Entry]:
    for entry in matching(volume, [path]):
        if not entry.is_dir:
            yield entry
        elif not volume.has_directories:  # SFS's drives are not worth a line of their own
            yield from (item for item in volume.walk(entry.locator) if not item.is_dir)
        elif volume.exists(path):
            yield from (volume.walk if recursive else volume.scandir)(entry.locator)
        else:
            yield entry
            yield from volume.walk(entry.locator) if recursive else ()


def _as_json(entry: Entry) -> dict[str, object]:
    fields: dict[str, object] = {"path": entry.path, "size": entry.size, "is_dir": entry.is_dir}
    if entry.modified:
        fields["modified"] = entry.modified.isoformat()
    optional = {name: getattr(entry, name) for name in _OPTIONAL_FIELDS}
    return fields | {name: value for name, value in optional.items() if value is not None}


def _print_entries(entries: list[Entry], long: bool, whole_paths: bool) -> None:
    def address(value: int | None) -> str | None:
        return None if value is None else f"0x{value:04X}"

    columns: dict[str, Callable[[Entry], object]] = {
        "Slot": lambda entry: entry.slot,
        "Size": lambda entry: "" if entry.is_dir else f"{entry.size:,}",
        "Load": lambda entry: address(entry.load),
        "Exec": lambda entry: address(entry.exec),
        "Modified": lambda entry: entry.modified and f"{entry.modified:%Y-%m-%d %H:%M}",
        "Attr": lambda entry: entry.attributes if long else None,
        "8.3 name": lambda entry: entry.short_name if long else None,
        "Name": lambda entry: (entry.path if whole_paths else entry.name) + "/" * entry.is_dir,
    }
    shown = {h: cell for h, cell in columns.items() if any(cell(e) is not None for e in entries)}
    rows = ([cell(entry) for cell in shown.values()] for entry in entries)
    print_table(list(shown), rows, right={"Slot", "Size"})
