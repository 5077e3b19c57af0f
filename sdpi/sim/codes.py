"""The card's own copy of the protocol's numbers and checksums."""

from binascii import crc_hqx
from enum import IntEnum
from functools import lru_cache

BLOCK = 512
FRAME_BYTES = 6
CRC16_BYTES = 2
FILL = b"\xff"
BUSY = b"\x00"

POWER_UP_CLOCKS = 74
START_UP_HZ = 400_000
DEFAULT_SPEED_HZ = 25_000_000
HIGH_SPEED_HZ = 50_000_000

START_BITS_MASK, START_BITS = 0xC0, 0x40
INDEX_MASK = 0x3F
APP = 0x40  # added to an index that follows CMD55

_CRC7_POLYNOMIAL = 0x89


class Cmd(IntEnum):
    GO_IDLE_STATE = 0
    SEND_OP_COND = 1
    IO_SEND_OP_COND = 5
    SWITCH_FUNC = 6
    SEND_IF_COND = 8
    SEND_CSD = 9
    SEND_CID = 10
    STOP_TRANSMISSION = 12
    SEND_STATUS = 13
    SET_BLOCKLEN = 16
    READ_SINGLE_BLOCK = 17
    READ_MULTIPLE_BLOCK = 18
    WRITE_BLOCK = 24
    WRITE_MULTIPLE_BLOCK = 25
    PROGRAM_CSD = 27
    SET_WRITE_PROT = 28
    CLR_WRITE_PROT = 29
    SEND_WRITE_PROT = 30
    ERASE_WR_BLK_START = 32
    ERASE_WR_BLK_END = 33
    ERASE_GROUP_START = 35
    ERASE_GROUP_END = 36
    ERASE = 38
    LOCK_UNLOCK = 42
    IO_RW_DIRECT = 52
    APP_CMD = 55
    GEN_CMD = 56
    READ_OCR = 58
    CRC_ON_OFF = 59
    SD_STATUS = APP + 13
    SEND_NUM_WR_BLOCKS = APP + 22
    SET_WR_BLK_ERASE_COUNT = APP + 23
    SD_SEND_OP_COND = APP + 41
    SET_CLR_CARD_DETECT = APP + 42
    SEND_SCR = APP + 51


class R1(IntEnum):
    IDLE = 0x01
    ERASE_RESET = 0x02
    ILLEGAL_COMMAND = 0x04
    CRC_ERROR = 0x08
    ERASE_SEQUENCE_ERROR = 0x10
    ADDRESS_ERROR = 0x20
    PARAMETER_ERROR = 0x40


class Status(IntEnum):
    """The second byte of R2."""

    LOCKED = 0x01
    SKIPPED_OR_LOCK_FAILED = 0x02
    ERROR = 0x04
    ECC_FAILED = 0x10
    WP_VIOLATION = 0x20
    ERASE_PARAMETER = 0x40
    OUT_OF_RANGE_OR_CSD_OVERWRITE = 0x80


class Token(IntEnum):
    START = 0xFE
    START_MULTIPLE = 0xFC
    STOP = 0xFD
    ACCEPTED = 0x05
    CRC_REJECTED = 0x0B
    WRITE_REJECTED = 0x0D
    READ_ECC_FAILED = 0x04
    READ_OUT_OF_RANGE = 0x08


@lru_cache(maxsize=256)
def crc7_byte(data: bytes) -> int:
    """The byte that ends a command, a CID or a CSD: the CRC7 by long division, then a 1."""
    remainder = int.from_bytes(data) << 7
    while (excess := remainder.bit_length() - _CRC7_POLYNOMIAL.bit_length()) >= 0:
        remainder ^= _CRC7_POLYNOMIAL << excess
    return remainder << 1 | 1


def crc16(data: bytes) -> bytes:
    """The two bytes that end a data block."""
    return crc_hqx(data, 0).to_bytes(CRC16_BYTES)
