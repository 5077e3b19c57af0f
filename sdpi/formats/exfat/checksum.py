"""exFAT's one checksum, which comes in two widths."""


def checksum(data: bytes, bits: int) -> int:
    """Rotate right and add, for each byte."""
    total, top, mask = 0, bits - 1, (1 << bits) - 1
    for byte in data:
        total = ((total >> 1 | (total & 1) << top) + byte) & mask
    return total
