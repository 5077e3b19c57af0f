"""Every state in which a power cut can leave a MemoryDevice."""

from tests.support.volumes import MemoryDevice


def cut_states(start, end):
    """`end` is a copy of `start` that was then changed. Writes between barriers go both ways."""
    settled = dict(start.stored)
    for epoch in end.epochs:
        writes = list(epoch.items())
        for count in range(1, len(writes) + 1):
            yield MemoryDevice(start.sectors, settled | dict(writes[:count]))
            if count < len(writes):
                yield MemoryDevice(start.sectors, settled | dict(writes[count:]))
        settled |= epoch
