"""Where each file of a FAT or exFAT image lies, worked out from the specifications alone."""

from typing import NamedTuple

# The bytes of an entry that hold its size, its first cluster, its times and its archive bit.
FAT_CONTENT_FIELDS = [11, *range(18, 32)]
EXFAT_CONTENT_FIELDS = [2, 3, 4, *range(12, 20), 21, 23, 24, 33, *range(40, 48), *range(52, 64)]


class Site(NamedTuple):
    slots: list[int]  # the offset of each slot of its entry
    chain: list[int]
    size: int


class Atlas:
    def __init__(self, data):
        self.data = data
        self.is_exfat = data[3:8] == b"EXFAT"
        #: By path. The root is "".
        self.sites = {}
        #: For each directory, the offsets of its unused slots, and of its "..".
        self.vacant, self.dot_dot = {}, {}
        (self._read_exfat if self.is_exfat else self._read_fat)()

    def number(self, offset, size):
        return int.from_bytes(self.data[offset : offset + size], "little")

    def cluster(self, cluster):
        start = self.heap + (cluster - 2) * self.cluster_size
        return range(start, start + self.cluster_size)

    def records_of(self, cluster):
        """Yield the bytes of the FATs and of the bitmap that describe a cluster."""
        for fat in self.fats:
            yield range(fat + cluster * self.bits // 8, fat + ((cluster + 1) * self.bits + 7) // 8)
        if self.is_exfat:
            yield range(at := self.bitmap + (cluster - 2) // 8, at + 1)

    def content_fields(self, site):
        if self.is_exfat:
            return [site.slots[n // 32] + n % 32 for n in EXFAT_CONTENT_FIELDS]
        return [site.slots[-1] + n for n in FAT_CONTENT_FIELDS]

    def _chain(self, cluster):
        chain, mask = [], (1 << min(self.bits, 28)) - 1
        while 2 <= cluster < mask - 8:
            chain.append(cluster)
            at, shift = divmod(cluster * self.bits, 8)
            cluster = self.number(self.fats[0] + at, 4) >> shift & mask
        return chain

    def _slots(self, path, offsets=None):
        """Yield the slots in use, and note the others."""
        offsets = offsets or [at for c in self.sites[path].chain for at in self.cluster(c)[::32]]
        self.vacant[path], ended = [], False
        for at in offsets:
            ended = ended or self.data[at] == 0
            if ended or (self.data[at] < 0x80 if self.is_exfat else self.data[at] == 0xE5):
                self.vacant[path].append(at)
            else:
                yield at

    def _read_fat(self):
        sector, length = self.number(11, 2), self.number(22, 2) or self.number(36, 4)
        starts = [(self.number(14, 2) + n * length) * sector for n in range(self.data[16] + 1)]
        *self.fats, root = starts
        self.heap = root + -(-self.number(17, 2) * 32 // sector) * sector
        self.cluster_size = self.data[13] * sector
        size = (self.number(19, 2) or self.number(32, 4)) * sector
        self.bits = 12 if (size - self.heap) // self.cluster_size < 4085 else 16
        #: The bytes that tell how full the volume is.
        self.counters = range(0)
        if not self.number(22, 2):
            self.bits, info = 32, self.number(48, 2) * sector
            self.counters = range(info + 488, info + 496)
        self.sites[""] = Site([], self._chain(self.number(44, 4)) if self.bits == 32 else [], 0)
        self._walk_fat("", range(root, root + 32 * self.number(17, 2), 32))

    def _walk_fat(self, path, offsets=None):
        slots, text = [], b""
        for at in self._slots(path, offsets):
            raw = self.data[at : at + 32]
            slots.append(at)
            if raw[11] == 0x0F:
                text = raw[1:11] + raw[14:26] + raw[28:] + text
                continue
            if raw.startswith(b".. "):
                self.dot_dot[path] = at
            elif not (raw.startswith(b". ") or raw[11] & 8):
                short = b".".join(filter(None, (raw[:8].rstrip(), raw[8:11].rstrip())))
                name = text.decode("utf-16-le").partition("\0")[0] or short.decode("cp850")
                first = self.number(at + 26, 2) | self.number(at + 20, 2) << 16
                inner = f"{path}/{name}".upper()
                self.sites[inner] = Site(slots, self._chain(first), self.number(at + 28, 4))
                if raw[11] & 0x10:
                    self._walk_fat(inner)
            slots, text = [], b""

    def _read_exfat(self):
        sector = 1 << self.data[108]
        self.fats, self.heap = [self.number(80, 4) * sector], self.number(88, 4) * sector
        self.bits, self.cluster_size, self.counters = 32, sector << self.data[109], range(112, 113)
        self.sites[""] = Site([], self._chain(self.number(96, 4)), 0)
        self._walk_exfat("")

    def _walk_exfat(self, path):
        offsets = self._slots(path)
        for at in offsets:
            if self.data[at] == 0x81:
                self.bitmap = self.cluster(self.number(at + 20, 4)).start
            if self.data[at] != 0x85:
                continue
            stream, *names = [next(offsets) for _ in range(self.data[at + 1])]
            text = b"".join(self.data[n + 2 : n + 32] for n in names)[: 2 * self.data[stream + 3]]
            first, size = self.number(stream + 20, 4), self.number(stream + 24, 8)
            run = list(range(first, first + -(-size // self.cluster_size)))
            chain = run if self.data[stream + 1] & 2 else self._chain(first)
            inner = f"{path}/{text.decode('utf-16-le')}".upper()
            self.sites[inner] = Site([at, stream, *names], chain, size)
            if self.data[at + 4] & 0x10:
                self._walk_exfat(inner)


def needless_changes(before, after, paths):
    """Return the offsets of the changed bytes that a change of these paths does not explain."""
    paths = [path.upper() for path in paths]
    parents = {path.rpartition("/")[0] for path in paths}
    allowed = [after.counters]
    allowed += [range(at, at + 32) for parent in parents for at in before.vacant[parent]]
    old_owned, new_owned = ({c for s in a.sites.values() for c in s.chain} for a in (before, after))
    for cluster in old_owned ^ new_owned:
        allowed += after.records_of(cluster)
    allowed += map(after.cluster, new_owned - old_owned)
    for path in {*paths, *parents}:
        old, new = before.sites.get(path), after.sites.get(path)
        is_move = len(paths) > 1 and path in paths
        if old and (is_move or not new):
            allowed += [range(at, at + 32 if is_move else at + 1) for at in old.slots]
        elif old and old.slots and (path in paths or old != new):
            allowed += [range(at, at + 1) for at in before.content_fields(old)]
        if new and not old and path in after.dot_dot:
            allowed += [range(at := after.dot_dot[path] + n, at + 2) for n in (20, 26)]
        if old and new and old != new and not is_move:
            kept = [cluster for cluster in old.chain if cluster in new.chain]
            for cluster in kept if after.is_exfat else kept[-1:]:  # exFAT may need a chain now
                allowed += after.records_of(cluster)
            if kept and path in paths and new.size > old.size:
                allowed.append(after.cluster(kept[-1])[(old.size - 1) % after.cluster_size + 1 :])
    explained = bytearray(before.data)
    for span in allowed:
        explained[span.start : span.stop] = after.data[span.start : span.stop]
    if explained == after.data:
        return []
    return [at for at, (a, b) in enumerate(zip(explained, after.data, strict=True)) if a != b]
