"""Arithmetic on sets of sectors, kept as sorted runs."""

from collections.abc import Iterable, Iterator


def neighbours(numbers: Iterable[int]) -> Iterator[range]:
    """Group ascending numbers into runs."""
    start = stop = 0
    for number in numbers:
        if number != stop:
            if stop > start:
                yield range(start, stop)
            start = number
        stop = number + 1
    if stop > start:
        yield range(start, stop)


def overlap(first: range, second: range) -> bool:
    """Tell whether two runs share a sector."""
    return max(first.start, second.start) < min(first.stop, second.stop)


def merge(spans: Iterable[range]) -> list[range]:
    """Sort runs, and join those that touch or overlap."""
    merged: list[range] = []
    for span in sorted(filter(None, spans), key=lambda span: span.start):
        if merged and span.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, span.stop))
        else:
            merged.append(span)
    return merged


def complement(spans: Iterable[range], whole: range) -> list[range]:
    """Return the parts of `whole` that no span covers."""
    gaps, start = [], whole.start
    for span in merge(spans):
        gaps.append(range(start, min(span.start, whole.stop)))
        start = max(start, span.stop)
    return [gap for gap in (*gaps, range(start, whole.stop)) if gap]


def without(spans: Iterable[range], removed: Iterable[range], whole: range) -> list[range]:
    """Return the parts of `spans`, within `whole`, that no run of `removed` covers."""
    return complement([*complement(spans, whole), *removed], whole)
