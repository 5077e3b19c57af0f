"""The interface of a layout: one way of dividing a card among volumes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

from sdpi.block.device import BlockDevice
from sdpi.block.layers import Window
from sdpi.block.spans import overlap
from sdpi.formats.registry import Format, default_size, format_named, recognise
from sdpi.volume.values import FormatPlan, FormatRequest, Problem, Settings


class Region(NamedTuple):
    """The sectors that a layout gives to one volume, whatever is in them."""

    number: int  # what -V calls it
    span: range
    title: str  # for messages, such as "partition 1"
    is_system: bool = False  # for firmware or recovery, and hidden from the user on a computer
    slice: int | None = None  # what --slice calls it, where a row of volumes shares a number
    within: range | None = None  # the partition that the row divides
    shape: object = None  # for the driver: see Settings.shape

    def window(self, card: BlockDevice) -> Window:
        return Window(card, self.span.start, len(self.span))

    def collides(self, other: "Region") -> bool:
        """Tell whether the two share sectors, other than as a slice and its own partition."""
        return overlap(self.span, other.span) and other.span != self.within


class Layout(ABC):
    """A card can have several layouts at once. `CardMap` weighs them against each other."""

    #: Whether the layout counts only on a card where no earlier one is proven.
    is_fallback: ClassVar[bool] = False

    def __init__(self, card: BlockDevice) -> None:
        self.card = card

    @classmethod
    def read(cls, card: BlockDevice) -> Self | None:
        """Return the card's layout of this kind, or None if it cannot have one."""
        return cls(card)

    @classmethod
    def find(cls, card: BlockDevice, settings: Settings) -> Self | None:
        """Like `read`, but with the user's settings, for a layout that depends on them."""
        return cls.read(card)

    # Where the volumes are.

    @abstractmethod
    def regions(self) -> Iterable[Region]:
        """Yield the regions that are in use, the best default first."""

    def recognise(self, region: Region) -> Format | None:
        return recognise(region.window(self.card))

    def signatures(self, region: Region) -> Sequence[int]:
        """Name the sectors by which a region's volume is recognised, the main one first."""
        window = region.window(self.card)
        old = recognise(window)
        copies = old.driver.signature_copies(window) if old else ()
        return [window.start + lba for lba in (0, *copies)]

    def refusal(self, region: Region) -> str | None:
        """Say why writing to a region is unsafe, or return None if it is safe."""
        return None

    def why_no_slice(self, slice: int) -> str | None:
        """Say why a slice cannot be opened, and what to do, in a layout that has slices."""
        return None

    # What overlaps.

    def is_proven(self) -> bool:
        """Tell whether the layout is surely in use, so that a boot record in sector 0 is stale."""
        return any(map(self.recognise, self.regions()))

    def rivals(self, region: Region) -> Iterable[Region]:
        """Name the other regions of this layout that could overlap one."""
        return ()

    def own_sectors(self) -> Sequence[int]:
        """Name the sectors that record the layout itself."""
        return ()

    def claims(self) -> list[range]:
        """Name the sectors that no other layout may write."""
        own = [range(lba, lba + 1) for lba in self.own_sectors()]
        return own + [region.span for region in self.regions()]

    def damage(self) -> Sequence[str]:
        """Describe any damage that may have hidden some of the regions."""
        return ()

    def allows_short_image(self) -> bool:
        """Tell whether the layout's images, by custom, end before their partitions do."""
        return False

    def problems(self, *, may_end_early: bool = False) -> Iterable[Problem]:
        """Find the faults of the layout itself, for `check`."""
        return ()

    # What a copy of the card must hold.

    def possible_starts(self) -> Iterable[int]:
        """Name the sectors in which a stale signature would be taken for a volume."""
        return ()

    def evidence(self) -> Iterable[range]:
        """Name the sectors, used or not, in which old data would change how the card is read."""
        return ()

    def idle_sectors(self) -> Iterable[range]:
        """Name the sectors that are unused when this layout has the card to itself."""
        return ()

    # Moving to a smaller card.

    def usable_sectors(self, sectors: int) -> int:
        """Count the sectors within which every volume must end, on a card of `sectors`."""
        return sectors

    def shrink(self, sectors: int) -> None:  # noqa: B027
        """Rewrite the layout's own sectors for a card of `sectors`, which its volumes fit."""

    # Formatting.

    @classmethod
    def for_format(cls, card: BlockDevice, request: FormatRequest) -> Self:
        """Make the layout in which a new volume will be formatted."""
        return cls(card)

    @classmethod
    def image_size(cls, request: FormatRequest) -> int:
        """Choose the size of a new image file, in bytes."""
        return default_size(request.name)

    @abstractmethod
    def region_to_format(self, number: int | None, format_name: str) -> Region:
        """Choose the sectors for a new volume, or raise InputError."""

    @abstractmethod
    def takes_card(self, region: Region, others: "Sequence[Layout]") -> bool:
        """Tell whether formatting the region destroys the card's other layouts and volumes."""

    def plan(self, region: Region, request: FormatRequest) -> FormatPlan:
        request = replace(request, settings=request.settings._replace(shape=region.shape))
        return format_named(request.name).driver.plan_format(region.window(self.card), request)

    def record(self, region: Region, plan: FormatPlan) -> None:  # noqa: B027
        """Enter a volume that has just been written into the layout's own sectors."""
