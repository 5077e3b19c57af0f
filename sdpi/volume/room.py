"""Check that a batch of files will fit, before any of it is written."""

import errno
from collections.abc import Mapping

from sdpi.errors import os_error
from sdpi.volume import paths
from sdpi.volume.driver import Driver, too_large


def require_room(driver: Driver, sizes: Mapping[str, int]) -> None:
    """Raise for a bad name, or for a sure lack of room."""
    pools: dict[tuple[str, ...], dict[str, int]] = {}
    for path, size in sizes.items():
        *parents, name = driver.split(path) or [""]
        if name:
            driver.require_name(name)
        if size > driver.max_file_size:
            raise too_large(path, size, driver.max_file_size)
        # A user's directories draw on one pool, but each fixed one may have room of its own.
        pools.setdefault(() if driver.has_directories else tuple(parents), {})[path] = size
    for names, batch in pools.items():
        directory = paths.follow(driver, list(names), "/".join(names))
        if not driver.has_room(directory, list(batch.values())):
            new = [size for path, size in batch.items() if not paths.find(driver, path)]
            if not driver.has_room(directory, new):
                raise os_error(errno.ENOSPC, message="No space left on the card for all these")
    driver.expect(sizes)
