"""Many memory images at once: from a volume to a folder, and from files or folders to a volume."""

import errno
import logging
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from sdpi.arguments import as_path
from sdpi.errors import InputError, os_error
from sdpi.tasks.copy.selecting import Paths, as_paths, is_directory, matching, require_volume
from sdpi.tasks.hostfiles import HostPath, as_host_path, host_names, replacing
from sdpi.tasks.images.headers import suffix_of
from sdpi.tasks.images.image import MemoryImage
from sdpi.tasks.images.index import INDEX_NAME, Origin, read_index, write_index
from sdpi.tasks.images.loading import Stored
from sdpi.tasks.images.plain_copies import address_of
from sdpi.tasks.images.reading import BINARY_SUFFIXES, LARGEST_FILE, ImageFile, Options, head_of
from sdpi.tasks.images.record_text import holds_records
from sdpi.tasks.images.saving import Saving, default_path, plan
from sdpi.tasks.images.slots import assign_slots, slot_count
from sdpi.tasks.images.writing import TOP_16_BIT, wants_records, write_records
from sdpi.tasks.progress import Progress, Tally, as_progress
from sdpi.volume import Entry, Volume
from sdpi.volume.paths import CardPath

_IMAGE_SUFFIXES = (*BINARY_SUFFIXES, ".prg", ".p00", ".xex", ".com")

log = logging.getLogger(__name__)


def load_all(
    volume: Volume,
    folder: HostPath,
    names: Paths = "/",
    *,
    patches: bool = False,
    progress: Progress | None = None,
) -> dict[str, Entry]:
    """Write images to a folder as Intel HEX, with an index of their names, slots and times.

    `names` are files, directories or wildcards. Returns the entry that each new file came from.
    """
    require_volume(volume)
    folder, progress = as_host_path("folder", folder), as_progress(progress)
    with volume.lock:
        entries = _files_among(volume, as_paths("names", names))
        origins, written = read_index(folder), {}
        os.makedirs(folder, exist_ok=True)
        tally = Tally(progress, sum(entry.size for entry in entries))
        try:
            for name, entry in _file_names(entries).items():
                if (image := _image_in(volume, entry, patches)) is not None:
                    path = os.path.join(folder, name)
                    with replacing(path, follow_links=False) as file:
                        write_records(image, name, file)
                    origins[name], written[path] = _origin_of(volume, entry, image), entry
                tally.add(entry.size)
        finally:
            if written:
                write_index(folder, origins)
    return written


def save_all(
    volume: Volume,
    sources: Paths,
    directory: CardPath | None = None,
    *,
    address: int | None = None,
    patches: bool = False,
    in_place: bool = False,
    progress: Progress | None = None,
) -> list[Entry]:
    """Store image files, and the image files in folders, and return their entries.

    Files that `load_all` wrote get their names, slots and times back. Every file is read and
    checked before the first is stored.
    """
    require_volume(volume)
    options, progress = Options(address, patches=patches), as_progress(progress)
    directory = None if directory is None else as_path("directory", directory)
    with volume.lock:
        savings = plan_all(volume, as_paths("sources", sources), directory, options)
        entries, tally = [], Tally(progress, sum(saving.image.size for saving in savings))
        with volume.batch():
            for saving in savings:
                entries.append(saving.store(volume, in_place))
                tally.add(saving.image.size)
        return entries


def plan_all(
    volume: Volume, sources: list[str], directory: str | None, options: Options
) -> list[Saving]:
    """Read every image and find each a place, without writing."""
    if directory is not None and not is_directory(volume, directory):
        advice = "Neither an image file here nor a directory on the card. Check the name"
        raise os_error(errno.ENOTDIR, directory, advice)
    index_of = cache(read_index)
    savings: dict[str, Saving] = {}
    for path in _image_files(sources):
        folder, name = os.path.split(path)
        savings[path] = _plan_one(volume, path, index_of(folder).get(name), directory, options)
    if not savings:
        raise InputError("There are no image files to save. To copy other files, use `put -r`.")
    _require_distinct(volume, savings)
    if slot_count(volume):
        assign_slots(volume, list(savings.values()))
    else:
        volume.require_room({saving.path: saving.image.size for saving in savings.values()})
    return list(savings.values())


def is_indexed(path: str) -> bool:
    """Tell whether a file is an index, or is listed in the index beside it."""
    folder, name = os.path.split(path)
    return name == INDEX_NAME or name in read_index(folder)


def looks_like_image(name: str) -> bool:
    return wants_records(name) or suffix_of(name) in _IMAGE_SUFFIXES


def _plan_one(
    volume: Volume, path: str, origin: Origin | None, directory: str | None, options: Options
) -> Saving:
    if origin is None:
        return plan(volume, ImageFile.read(path), directory, options)
    if origin.empty_at is None:
        image = ImageFile.read(path).decode(options)
    else:
        image = MemoryImage(origin.empty_at, b"")
    if origin.format != volume.format:
        saving = Saving(image, default_path(volume, directory, path, image.address))
        saving.require_addresses_fit(volume)
        return replace(saving, modified=origin.modified)
    target = origin.path
    if directory is not None and not slot_count(volume):
        target = volume.join(directory, re.split("[/:]", target)[-1])
    saving = Saving(image, target, origin.slot, origin.modified, makes_directories=True)
    holds_long_files = volume.keeps_load and volume.max_file_size > TOP_16_BIT + 1
    if image.gap_size or not holds_long_files:  # such a file may rightly run past 0xFFFF
        saving.require_addresses_fit(volume)
    return saving


def _require_distinct(volume: Volume, savings: dict[str, Saving]) -> None:
    """Names may repeat only where the index puts them in different slots."""
    sources: dict[tuple[str, int | None], str] = {}
    for source, saving in savings.items():
        first = sources.setdefault((volume.fold(saving.path), saving.slot), source)
        if first != source:
            raise InputError(f"{first} and {source} would both be {saving.path}. Rename one.")


def _image_files(sources: list[str]) -> Iterator[str]:
    for source in sources:
        if not os.path.isdir(source):
            if os.path.basename(source) != INDEX_NAME:  # as the shell's `folder/*` includes it
                yield source
            continue
        for name in sorted(os.listdir(source)):
            path = os.path.join(source, name)
            if os.path.isfile(path) and (looks_like_image(name) or holds_records(head_of(path))):
                yield path
            elif name != INDEX_NAME:
                log.warning("Skipped %s, which does not look like a memory image.", path)


def _files_among(volume: Volume, patterns: list[str]) -> list[Entry]:
    found = matching(volume, patterns)
    below = (e for top in found for e in (volume.walk(top) if top.is_dir else [top]))
    return list({entry.locator: entry for entry in below if not entry.is_dir}.values())


def _file_names(entries: list[Entry]) -> dict[str, Entry]:
    """Name each file after its image, unlike every other even on a host that ignores case."""
    names: dict[str, Entry] = {}
    taken: set[str] = set()
    for harmless, entry in host_names(entries).items():
        stem = os.path.splitext(harmless)[0] if looks_like_image(harmless) else harmless
        stem = re.sub(r'^[.-]|[:*?"<>|]', "_", stem)  # so that `*.hex` finds it, on any host
        name, number = f"{stem}.hex", 1
        while name.casefold() in taken:
            number += 1
            name = f"{stem}~{number}.hex"
        names[name] = entry
        taken.add(name.casefold())
    return names


def _image_in(volume: Volume, entry: Entry, patches: bool) -> MemoryImage | None:
    if (address := address_of(volume, entry)) is not None:
        return MemoryImage(address, volume.read_file(entry), entry.exec)
    if entry.size <= LARGEST_FILE:
        stored = Stored(volume, entry)
        if stored.has_address or stored.header:
            return stored.image(Options(patches=patches))
    log.warning("Skipped %s, which has no address. `sdpi get` copies such files.", entry.path)
    return None


def _origin_of(volume: Volume, entry: Entry, image: MemoryImage) -> Origin:
    path = entry.path
    if address_of(volume, entry) is None and suffix_of(path) in _IMAGE_SUFFIXES:
        path = os.path.splitext(path)[0] + ".hex"  # it goes back as records, not as it was
    slot = entry.slot if slot_count(volume) else None
    return Origin(volume.format, path, slot, entry.modified, None if image.size else image.address)
