"""Rename a file, or move several into a directory."""

from sdpi.tasks.copy.selecting import (
    is_directory,
    no_such_directory,
    require_distinct,
    top_slot_first,
)
from sdpi.volume import Entry, Volume


def move(volume: Volume, entries: list[Entry], dest: str) -> None:
    into = is_directory(volume, dest)
    if into and [entry.locator for entry in entries] == [volume.stat(dest).locator]:
        into = False  # a directory respelled in another case
    elif not into and (len(entries) > 1 or (dest.endswith("/") and not entries[0].is_dir)):
        raise no_such_directory(dest)
    moves = [
        (entry.locator, volume.join(dest, entry.name) if into else dest)
        for entry in top_slot_first(entries)
    ]
    require_distinct(volume, moves)
    for source, target in moves:
        volume.rename(source, target)
