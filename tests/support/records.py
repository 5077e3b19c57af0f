"""Single Intel HEX records and S-records, spelled out from their specifications."""


def intel(kind, offset, data=b""):
    body = bytes([len(data), offset >> 8, offset & 0xFF, kind]) + bytes(data)
    return ":" + (body + bytes([-sum(body) & 0xFF])).hex().upper()


def motorola(kind, address, width, data=b""):
    body = bytes([width + len(data) + 1]) + address.to_bytes(width) + data
    return f"S{kind}" + (body + bytes([~sum(body) & 0xFF])).hex().upper()


def hex_file(*parts):
    """Intel HEX for (16-bit address, bytes) pairs, in the order given."""
    return "".join(f"{line}\n" for line in [*(intel(0, *part) for part in parts), intel(1, 0)])
