from contextlib import ExitStack
from itertools import count

import pytest

import sdpi


@pytest.fixture
def volume_of(tmp_path):
    """Make a fresh volume of a format, on an image of its own."""
    numbers = count()
    with ExitStack() as disks:

        def make(format, **options):
            path = tmp_path / f"card{next(numbers)}.img"
            with path.open("wb") as file:
                file.truncate(300 << 20)
            return disks.enter_context(sdpi.open(path)).format(format, **options)

        yield make
