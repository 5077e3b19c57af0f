"""The boot record, and the geometry that follows from it."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from sdpi.block.device import SECTOR, units_for
from sdpi.block.record import U8, U16, U32, Record
from sdpi.formats.clusters.chain import FIRST_CLUSTER
from sdpi.formats.clusters.entries import SLOT

NO_LABEL = b"NO NAME    "
HAS_SERIAL, HAS_LABEL = 0x28, 0x29  # values of Identity.signature
DIRTY = 0x01  # in Identity.flags
_SECTOR_SIZES = [SECTOR << shift for shift in range(7)]
_LOWEST_MEDIA = 0xF0
_MOST_USUAL_FATS = 4
_NOT_MIRRORED, _ACTIVE_FAT = 0x80, 0x0F  # in Fat32Parameters.flags


class Kind(NamedTuple):
    bits: int
    value_bits: int
    counts: range  # of clusters
    clean_bit: int  # in the FAT's second entry

    @property
    def name(self) -> str:
        return f"fat{self.bits}"


FAT12 = Kind(12, 12, range(1, 4085), 0)
FAT16 = Kind(16, 16, range(4085, 65525), 0x8000)
FAT32 = Kind(32, 28, range(65525, 0x0FFFFFF6), 0x08000000)
KINDS = {kind.name: kind for kind in (FAT12, FAT16, FAT32)}


class Parameters(Record):
    jump: Annotated[bytes, "3s"] = b""
    oem_name: Annotated[bytes, "8s"] = b"MSWIN4.1"  # some drivers accept no other
    sector_size: U16 = SECTOR
    cluster_sectors: U8 = 0
    reserved_sectors: U16 = 0
    fats: U8 = 2
    root_entries: U16 = 0
    few_sectors: U16 = 0
    media: U8 = 0xF8
    fat_sectors: U16 = 0
    track_sectors: U16 = 63
    heads: U16 = 255
    hidden_sectors: U32 = 0
    many_sectors: U32 = 0


class Fat32Parameters(Record):
    fat_sectors: U32 = 0
    flags: U16 = 0
    version: U16 = 0
    root_cluster: U32 = FIRST_CLUSTER
    info_sector: U16 = 1
    backup_sector: U16 = 6
    reserved: Annotated[bytes, "12s"] = b""


class Identity(Record):
    drive: U8 = 0x80
    flags: U8 = 0
    signature: U8 = HAS_LABEL
    serial: U32 = 0
    label: Annotated[bytes, "11s"] = NO_LABEL
    type_name: Annotated[bytes, "8s"] = b""


class FsInfo(Record):
    first_signature: Annotated[bytes, "4s"] = b"RRaA"
    reserved: Annotated[bytes, "480s"] = b""
    second_signature: Annotated[bytes, "4s"] = b"rrAa"
    free_clusters: U32 = 0xFFFFFFFF
    last_allocated: U32 = 0xFFFFFFFF
    more_reserved: Annotated[bytes, "12s"] = b""
    last_signature: Annotated[bytes, "4s"] = b"\0\0\x55\xaa"


@dataclass
class BootRecord:
    """Its properties count in sectors of 512 bytes, whatever size the volume's own are."""

    parameters: Parameters
    fat32: Fat32Parameters | None
    identity: Identity
    #: The type, where the FAT itself shows that it is not the one that the figures give.
    actual_kind: Kind | None = None
    #: Whether the clusters begin at `disputed_sector`, and not where the specification says.
    starts_early: bool = False

    @classmethod
    def unpack(cls, sector: bytes) -> "BootRecord":
        parameters = Parameters.unpack(sector)
        if parameters.fat_sectors:
            return cls(parameters, None, Identity.unpack(sector, Parameters.SIZE))
        fat32 = Fat32Parameters.unpack(sector, Parameters.SIZE)
        return cls(parameters, fat32, Identity.unpack(sector, Parameters.SIZE + fat32.SIZE))

    def pack(self) -> bytes:
        """Return the start of the sector, up to the boot code."""
        parts = (self.parameters, self.fat32, self.identity)
        return b"".join(part.pack() for part in parts if part)

    @property
    def scale(self) -> int:
        return self.parameters.sector_size // SECTOR

    @property
    def sectors(self) -> int:
        return (self.parameters.few_sectors or self.parameters.many_sectors) * self.scale

    @property
    def cluster_sectors(self) -> int:
        return self.parameters.cluster_sectors * self.scale

    @property
    def fat_sectors(self) -> int:
        return (self.fat32 or self.parameters).fat_sectors * self.scale

    @property
    def fats(self) -> range:
        """The first sector of each FAT."""
        first = self.parameters.reserved_sectors * self.scale
        return range(first, first + self.parameters.fats * self.fat_sectors, self.fat_sectors)

    @property
    def live_fats(self) -> range:
        """Those that are kept up to date: FAT32 can name one alone."""
        if self.fat32 and self.fat32.flags & _NOT_MIRRORED:
            return self.fats[self.fat32.flags & _ACTIVE_FAT :][:1] or self.fats
        return self.fats

    @property
    def root(self) -> range:
        """The sectors of the fixed root directory. The clusters follow them."""
        count = units_for(self.parameters.root_entries * SLOT, self.parameters.sector_size)
        early = self.disputed_sector if self.starts_early else None
        return range(self.fats.stop, early or self.fats.stop + count * self.scale)

    @property
    def disputed_sector(self) -> int | None:
        """The first sector of the fixed root that mtools takes for a cluster, if there is one.

        It rounds the root's size down to whole sectors, and gives FAT32 no such root.
        """
        whole, rest = divmod(self.parameters.root_entries * SLOT, self.parameters.sector_size)
        if self.fat32:
            return self.fats.stop if whole or rest else None
        return self.fats.stop + whole * self.scale if whole and rest else None

    @property
    def stated_clusters(self) -> int:
        return (self.sectors - self.root.stop) // self.cluster_sectors

    @property
    def clusters(self) -> int:
        """Those that the FAT can describe. Some formatters state more, which stay unused."""
        return self._clusters_as(self.kind)

    @property
    def kind(self) -> Kind:
        if self.fat32:
            return FAT32
        return self.actual_kind or (FAT12 if self.stated_clusters < FAT16.counts.start else FAT16)

    @property
    def other_likely_kind(self) -> Kind | None:
        """Formatters disagree on where FAT12 ends. The FAT's size can hint at the other type."""
        holds_fat16 = self._clusters_as(FAT16) == self.stated_clusters
        if self.kind is FAT12:
            return FAT16 if holds_fat16 and self.identity.type_name.startswith(b"FAT16") else None
        return FAT12 if self.kind is FAT16 and not holds_fat16 else None

    @property
    def oddity(self) -> str | None:
        """Describe a value that Linux accepts but that may be damage, if there is one."""
        if self.clusters < self.stated_clusters:
            return "more clusters than its FAT can hold"
        return f"{len(self.fats)} FATs" if len(self.fats) > _MOST_USUAL_FATS else None

    def reserved_sector(self, number: int) -> int | None:
        """Locate a sector that the FAT32 parameters name, if there can be one there."""
        return number * self.scale if 0 < number < self.parameters.reserved_sectors else None

    @property
    def backup(self) -> int | None:
        """The sector that holds FAT32's copy of this one."""
        if not self.fat32 or self.fat32.backup_sector == self.fat32.info_sector:
            return None
        return self.reserved_sector(self.fat32.backup_sector)

    @property
    def first_entries(self) -> list[int]:
        """How a FAT begins: the media byte's entry, and that of the flags."""
        end = (1 << self.kind.value_bits) - 1
        return [end & ~0xFF | self.parameters.media | _LOWEST_MEDIA, end]

    def disputes(self, other: "BootRecord") -> bool:
        """Tell whether another record makes sense, and puts the files elsewhere."""
        if other.absurdity or other.oddity:
            return False
        ours, theirs = (
            (b.fats, b.root, b.cluster_sectors, b.fat32 and b.fat32.root_cluster)
            for b in (self, other)
        )
        return ours != theirs

    def claims_fat(self) -> bool:
        """FAT has no sure signature, so go by its type name or by fields that make sense."""
        plausible = self._absurd_field() is None and self.parameters.media >= _LOWEST_MEDIA
        return plausible or self.identity.type_name.startswith(b"FAT")

    @property
    def absurdity(self) -> str | None:
        """Describe a value that makes the volume unreadable, if there is one."""
        return self._absurd_field() or self._absurd_geometry()

    def _clusters_as(self, kind: Kind) -> int:
        entries = self.fat_sectors * SECTOR * 8 // kind.bits
        # FatFs allows each type one cluster more than the specification does.
        return min(self.stated_clusters, entries - FIRST_CLUSTER, kind.counts.stop)

    def _absurd_field(self) -> str | None:
        parameters = self.parameters
        if parameters.sector_size not in _SECTOR_SIZES:
            return f"{parameters.sector_size} bytes per sector"
        if parameters.cluster_sectors.bit_count() != 1:
            return f"{parameters.cluster_sectors} sectors per cluster"
        if not parameters.fats:
            return "no FAT"
        return None if parameters.reserved_sectors else "no reserved sectors"

    def _absurd_geometry(self) -> str | None:
        if not self.fat_sectors:
            return "no FAT"
        if not 0 < self.stated_clusters < FAT32.counts.stop:
            return f"{self.stated_clusters} clusters"
        if self.fat32 and not 0 <= self.fat32.root_cluster - FIRST_CLUSTER < self.clusters:
            return "a root directory outside the volume"
        return None if self.fat32 or self.parameters.root_entries else "no root directory"
