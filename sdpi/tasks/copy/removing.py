"""Remove files and trees."""

import errno

from sdpi.errors import InputError, os_error
from sdpi.tasks.copy.report import Report, Step
from sdpi.tasks.copy.selecting import Paths, as_paths, matching, require_volume, top_slot_first
from sdpi.tasks.progress import Progress, Tally, as_progress
from sdpi.volume import Entry, Volume


def remove(
    volume: Volume,
    paths: Paths,
    *,
    recursive: bool = False,
    missing_ok: bool = False,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> Report:
    """Remove the files that `paths` name or match, and with `recursive` whole directories."""
    require_volume(volume)
    patterns, progress = as_paths("paths", paths), as_progress(progress)
    with volume.lock:
        present = [pattern for pattern in patterns if not missing_ok or volume.glob(pattern)]
        plan = _plan(volume, matching(volume, present), recursive)
        if not dry_run:
            _run(volume, plan, Tally(progress, sum(entry.size for entry in plan)))
    return Report([Step("remove", entry.path, size=entry.size) for entry in plan])


def _plan(volume: Volume, entries: list[Entry], recursive: bool) -> list[Entry]:
    """List everything that is to go, each directory after its contents."""
    doomed: dict[str, Entry] = {}
    for entry in entries:
        if entry.is_dir and not recursive:
            raise os_error(errno.EISDIR, entry.path, "Is a directory. Add -r to remove it")
        if entry.is_dir and not entry.name:
            raise InputError("The root cannot be removed. To empty it, say `sdpi rm -r '/*'`.")
        if entry.locator not in doomed:
            inside = list(volume.walk(entry.locator)) if entry.is_dir else []
            doomed.update((item.locator, item) for item in (*reversed(inside), entry))
    return top_slot_first(e for e in doomed.values() if volume.has_directories or not e.is_dir)


def _run(volume: Volume, plan: list[Entry], tally: Tally) -> None:
    with volume.batch():
        for entry in plan:
            (volume.rmdir if entry.is_dir else volume.remove)(entry.locator)
            tally.add(entry.size)
