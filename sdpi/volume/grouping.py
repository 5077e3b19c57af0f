"""Store many small files with less work for each, by giving the driver a group at a time."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import NamedTuple

from sdpi.arguments import Moment, as_bytes, as_datetime_or_now, as_path, wrong_type
from sdpi.block.device import Buffer
from sdpi.volume import paths
from sdpi.volume.changes import Changes
from sdpi.volume.driver import Driver
from sdpi.volume.paths import CardPath
from sdpi.volume.source import Incoming, Source

#: What `Volume.write_files` takes: paths, each with its contents and perhaps its time.
Files = (
    Mapping[str, Buffer]
    | Iterable[tuple[CardPath, Buffer] | tuple[CardPath, Buffer, Moment | None]]
)


class SmallFile(NamedTuple):
    path: str
    name: str
    data: bytes
    modified: datetime


def groups(driver: Driver, changes: Changes, files: Files) -> Iterator[list[SmallFile]]:
    """Gather the files that follow each other in one directory, up to the batch's next commit.

    If `files` raises, the files that it gave before that are yielded first.
    """
    if not isinstance(files, Iterable):
        raise wrong_type("files", "a mapping, or a list of (path, data)", files)
    group: list[SmallFile] = []
    size, directory = 0, None
    try:
        for item in files.items() if isinstance(files, Mapping) else files:
            path, data, modified = _checked(item)
            *parents, name = driver.split(path) or [""]
            if group and (parents != directory or changes.would_commit(size, len(group))):
                yield group
                group, size = [], 0
            group.append(SmallFile(path, name, data, modified))
            size, directory = size + len(data), parents
    except (Exception, KeyboardInterrupt):
        yield group
        raise
    yield group


def store_together(driver: Driver, changes: Changes, group: list[SmallFile]) -> bool:
    """Return False, with nothing written, if the files must be stored one by one."""
    size = sum(len(file.data) for file in group)
    if len(group) < 2 or size > driver.max_file_size or not all(file.name for file in group):
        return False
    with changes.step(can_wait=True) as interrupt:
        directory = paths.place(driver, group[0].path).directory
        incoming = [Incoming(file.name, Source.of(file.data), file.modified) for file in group]
        for file in incoming:
            file.source.before_read = interrupt.release
        if is_stored := driver.store_together(directory, incoming):
            changes.count_done(size, len(group))
    return is_stored


def _checked(item: object) -> tuple[str, bytes, datetime]:
    if not (isinstance(item, (tuple, list)) and len(item) in (2, 3)):
        raise wrong_type("Each of files", "(path, data) or (path, data, modified)", item)
    path, data, modified = item[0], item[1], item[2] if len(item) > 2 else None
    data = data if type(data) is bytes else bytes(as_bytes("data", data))
    moment = as_datetime_or_now("modified", modified)
    return as_path("path", path), data, moment
