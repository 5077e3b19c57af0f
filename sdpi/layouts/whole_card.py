"""One volume from sector 0 on, with no table: a floppy's image, a chip's dump, a partition."""

import logging
from collections.abc import Sequence

from sdpi.formats.registry import FORMAT_NAMES, Format, format_named, recognise
from sdpi.layouts.layout import Layout, Region
from sdpi.layouts.mbr import single_partition_mbr
from sdpi.layouts.registry import home_layout
from sdpi.volume.values import FormatPlan


class WholeCard(Layout):
    is_fallback = True

    @property
    def _everything(self) -> Region:
        return Region(0, range(self.card.sectors), "the volume that fills the card")

    def regions(self) -> list[Region]:
        return [self._everything] if self.recognise(self._everything) else []

    def recognise(self, region: Region) -> Format | None:
        among = [name for name in FORMAT_NAMES if not home_layout(name)]
        return recognise(region.window(self.card), among)

    def region_to_format(self, number: int | None, format_name: str) -> Region:
        if self.card.partition_start and not format_named(format_name).driver.fits_partition:
            logging.getLogger(__name__).warning(
                "This device is a partition, but machines look for %s at the start of the card. "
                "Name the whole card instead.",
                format_name,
            )
        return self._everything

    def takes_card(self, region: Region, others: Sequence[Layout]) -> bool:
        return True

    def record(self, region: Region, plan: FormatPlan) -> None:
        """A format that is given the whole card may ask to lie in a partition."""
        if plan.new_partition and plan.partition_type is not None:
            self.card.barrier()
            self.card.write(0, single_partition_mbr(plan.new_partition, plan.partition_type))
