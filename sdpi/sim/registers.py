"""The simulated card's registers, built from its kind and size."""

from sdpi.sim.codes import BLOCK, crc7_byte

KINDS = ("mmc", "sdsc-v1", "sdsc-v2", "sdhc", "sdxc", "sdio")
HIGH_CAPACITY_KINDS = ("sdhc", "sdxc")

# The one byte of the CSD that a host may program.
CSD_FLAGS_BYTE = 14
TEMPORARY_PROTECTION = 0x10
PERMANENT_PROTECTION = 0x20

OCR_READY = 1 << 31
OCR_HIGH_CAPACITY = 1 << 30
OCR_VOLTAGES = 0x00FF8000

PROTECTION_GROUP_BLOCKS = 128
MMC_ERASE_GROUP_BLOCKS = 32

_V2_UNIT_BLOCKS = 1024
_V2_UNITS = 1 << 22
_SDHC_UNITS = 0xFF60
_V1_UNITS = 1 << 12
_V1_SHIFTS = range(2, 12)  # 2**(C_SIZE_MULT + 2) blocks a unit, doubled by longer READ_BL_LEN
_V1_LARGEST_MULT_SHIFT = 9

Field = tuple[int, int]  # width in bits, value


def _pack(*fields: Field) -> bytes:
    bits = "".join(f"{value:0{width}b}" for width, value in fields)
    return int(bits, 2).to_bytes(len(bits) // 8)


def _text(text: str) -> Field:
    return 8 * len(text), int.from_bytes(text.encode())


def _sealed(register: bytes) -> bytes:
    return register + bytes([crc7_byte(register)])


def _v1_shift(blocks: int) -> int:
    return next((s for s in _V1_SHIFTS if blocks >> s <= _V1_UNITS), _V1_SHIFTS[-1])


def expressible_blocks(kind: str, blocks: int) -> int:
    """The largest size up to `blocks` that the CSD of this kind of card can state."""
    if kind in HIGH_CAPACITY_KINDS:
        return min(blocks // _V2_UNIT_BLOCKS, _V2_UNITS) * _V2_UNIT_BLOCKS
    shift = _v1_shift(blocks)
    return min(blocks >> shift, _V1_UNITS) << shift


def natural_kind(blocks: int) -> str:
    """SDHC or SDXC, unless SDSC's finer steps come closer to this size."""
    if expressible_blocks("sdsc-v2", blocks) > expressible_blocks("sdhc", blocks):
        return "sdsc-v2"
    return "sdhc" if blocks <= _SDHC_UNITS * _V2_UNIT_BLOCKS else "sdxc"


class Registers:
    """CID, CSD, SCR and SD status. A test may replace any with a real card's dump."""

    def __init__(self, kind: str, blocks: int, serial: int) -> None:
        self.cid = _mmc_cid(serial) if kind == "mmc" else _sd_cid(serial)
        self.csd = _csd_v2(blocks) if kind in HIGH_CAPACITY_KINDS else _csd_v1(kind, blocks)
        self.scr = _scr(kind)
        self.sd_status = _sd_status(kind)

    def csd_with(self, flags: int) -> bytes:
        """The CSD once a host has programmed `flags` into it."""
        return _sealed(self.csd[:CSD_FLAGS_BYTE] + bytes([self.csd[CSD_FLAGS_BYTE] | flags]))


def _sd_cid(serial: int) -> bytes:
    maker, revision, year, month = (8, 0), (8, 0x10), (12, 2024 - 2000), (4, 6)
    return _sealed(_pack(maker, _text("PI"), _text("SIMSD"), revision, (32, serial), year, month))


def _mmc_cid(serial: int) -> bytes:
    maker, revision, month, year = (8, 0), (8, 0x10), (4, 6), (4, 2004 - 1997)
    return _sealed(_pack(maker, _text("PI"), _text("SIMMMC"), revision, (32, serial), month, year))


def _csd_v1(kind: str, blocks: int) -> bytes:
    shift = _v1_shift(blocks)
    mult_shift = min(shift, _V1_LARGEST_MULT_SHIFT)
    block_length = (BLOCK << shift - mult_shift).bit_length() - 1
    if kind == "mmc":
        version = (2, 2), (6, 3 << 2)  # CSD 1.2, MMC 3.1
        classes = 0x0F5
        groups = (
            (5, MMC_ERASE_GROUP_BLOCKS - 1),  # ERASE_GRP_SIZE
            (5, 0),  # ERASE_GRP_MULT
            (5, PROTECTION_GROUP_BLOCKS // MMC_ERASE_GROUP_BLOCKS - 1),  # WP_GRP_SIZE
        )
    else:
        version = (2, 0), (6, 0)
        classes = 0x1F5 if kind == "sdsc-v1" else 0x5F5
        groups = (
            (1, 1),  # ERASE_BLK_EN
            (7, (PROTECTION_GROUP_BLOCKS * BLOCK >> block_length) - 1),  # SECTOR_SIZE
            (7, 0),  # WP_GRP_SIZE
        )
    return _sealed(
        _pack(
            *version,
            (8, 0x26),  # TAAC: 1.5 ms
            (8, 0),  # NSAC
            (8, 0x32),  # TRAN_SPEED: 25 MHz
            (12, classes),
            (4, block_length),
            (6, 0b100000),  # READ_BL_PARTIAL, and no misaligned blocks
            (12, (blocks >> shift) - 1),  # C_SIZE
            (12, 0o5555),  # the four supply currents
            (3, mult_shift - _V1_SHIFTS[0]),  # C_SIZE_MULT
            *groups,
            (3, 0b100),  # WP_GRP_ENABLE
            (3, 2),  # R2W_FACTOR
            (4, block_length),
            (14, 0),
        )
    )


def _csd_v2(blocks: int) -> bytes:
    """Version 2 fixes every field but the size."""
    c_size = (blocks // _V2_UNIT_BLOCKS - 1).to_bytes(3)
    return _sealed(bytes.fromhex("400e00325b5900") + c_size + bytes.fromhex("7f800a4000"))


def _scr(kind: str) -> bytes:
    return _pack(
        (4, 0),  # SCR_STRUCTURE
        (4, 0 if kind == "sdsc-v1" else 2),  # SD_SPEC
        (1, 0),  # DATA_STAT_AFTER_ERASE
        (3, 0),  # SD_SECURITY
        (4, 0b0101),  # SD_BUS_WIDTHS
        (1, int(kind in HIGH_CAPACITY_KINDS)),  # SD_SPEC3
        (11, 0),
        (4, 0b0010 if kind in HIGH_CAPACITY_KINDS else 0),  # offers CMD23, which SPI mode refuses
        (32, 0),
    )


def _sd_status(kind: str) -> bytes:
    if kind == "sdsc-v1":
        return bytes(64)
    return _pack(
        (64, 0),
        (8, 4 if kind in HIGH_CAPACITY_KINDS else 2),  # SPEED_CLASS: 10 or 4
        (8, 0),  # PERFORMANCE_MOVE
        (4, 9 if kind in HIGH_CAPACITY_KINDS else 3),  # AU_SIZE: 4 MiB or 64 KiB
        (4, 0),
        (16, 16),  # ERASE_SIZE
        (6, 1),  # ERASE_TIMEOUT
        (2, 1),  # ERASE_OFFSET
        (400, 0),
    )
