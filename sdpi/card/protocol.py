"""The numbers of SPI mode: commands, responses, tokens and checksums."""

from binascii import crc_hqx
from enum import IntEnum, IntFlag
from typing import NamedTuple

from sdpi.block.device import SECTOR, Buffer

START_UP_HZ = 400_000
DEFAULT_SPEED_HZ = 25_000_000
HIGH_SPEED_HZ = 50_000_000

FILL = b"\xff"
CRC16_BYTES = 2
DUMMY_CRCS = (b"\0\0", b"\xff\xff")  # sent by cards that do not compute the CRC16
SHORTEST_STREAM = 2  # sectors
COMMAND_COUNT = 64
APP = COMMAND_COUNT  # ACMDn is numbered APP + n, and goes out as CMD55 and then CMDn

_START_BITS = 0x40
_CRC7_POLYNOMIAL = 0x12  # x^7 + x^3 + 1, aligned to the top of a byte


class Command(IntEnum):
    """The commands by their names in the specification."""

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
    IO_RW_EXTENDED = 53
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


#: The bytes that follow R1 in the longer responses, R2 to R7.
RESPONSE_TAIL: dict[int, int] = {
    Command.IO_SEND_OP_COND: 4,
    Command.SEND_IF_COND: 4,
    Command.SEND_STATUS: 1,
    Command.IO_RW_DIRECT: 1,
    Command.IO_RW_EXTENDED: 1,
    Command.READ_OCR: 4,
    Command.SD_STATUS: 1,
}

#: The length of the data block that the card sends after its response.
BLOCK_LENGTH: dict[int, int] = {
    Command.SWITCH_FUNC: 64,
    Command.SEND_CSD: 16,
    Command.SEND_CID: 16,
    Command.READ_SINGLE_BLOCK: SECTOR,
    Command.READ_MULTIPLE_BLOCK: SECTOR,
    Command.SEND_WRITE_PROT: 4,
    Command.SD_STATUS: 64,
    Command.SEND_NUM_WR_BLOCKS: 4,
    Command.SEND_SCR: 8,
}


class Flags(IntFlag):
    """Bits that can be told in words."""

    @property
    def words(self) -> str:
        return ", ".join(str(flag.name).lower().replace("_", " ") for flag in self) or "ok"


class R1(Flags):
    IDLE = 0x01
    ERASE_RESET = 0x02
    ILLEGAL_COMMAND = 0x04
    COMMAND_CRC_ERROR = 0x08
    ERASE_SEQUENCE_ERROR = 0x10
    ADDRESS_ERROR = 0x20
    PARAMETER_ERROR = 0x40

    @property
    def refused(self) -> bool:
        """Whether the command was not carried out."""
        return bool(self & ~(R1.IDLE | R1.ERASE_RESET))


class Status(Flags):
    """The second byte of R2. Reading an error clears it."""

    LOCKED = 0x01
    ERASE_SKIPPED_OR_LOCK_FAILED = 0x02
    GENERAL_ERROR = 0x04
    CONTROLLER_ERROR = 0x08
    ECC_FAILED = 0x10
    WRITE_PROTECTED = 0x20
    BAD_ERASE_RANGE = 0x40
    OUT_OF_RANGE_OR_CSD_OVERWRITE = 0x80


class ErrorToken(Flags):
    """What the card sends in place of a block that it cannot read."""

    GENERAL_ERROR = 0x01
    CONTROLLER_ERROR = 0x02
    ECC_FAILED = 0x04
    OUT_OF_RANGE = 0x08
    LOCKED = 0x10


class Token(IntEnum):
    START_BLOCK = 0xFE
    START_STREAMED_BLOCK = 0xFC
    STOP_TRAN = 0xFD


class DataResponse(IntEnum):
    """The card's verdict on a block, in the bits of DATA_RESPONSE_MASK."""

    ACCEPTED = 0x05
    CRC_ERROR = 0x0B
    WRITE_ERROR = 0x0D


DATA_RESPONSE_MASK = 0x1F


class Response(NamedTuple):
    """The answer to a command: R1, the rest of a longer response, and any data."""

    r1: R1
    tail: bytes = b""
    data: bytes = b""


def title(command: int) -> str:
    """Name a command as in "ACMD51 SEND_SCR"."""
    number = f"ACMD{command - APP}" if command >= APP else f"CMD{command:d}"
    return next((f"{number} {known.name}" for known in Command if known == command), number)


def frame(command: int, argument: int) -> bytes:
    """The six bytes of a command."""
    return with_crc7(bytes([_START_BITS | command % COMMAND_COUNT]) + argument.to_bytes(4))


def with_crc7(data: bytes) -> bytes:
    """Append the CRC7 and end bit that close a command, a CID or a CSD."""
    crc = 0
    for byte in data:
        crc = _CRC7_TABLE[crc ^ byte]
    return data + bytes([crc | 1])


def crc16(data: Buffer) -> bytes:
    """The checksum that follows a data block."""
    return crc_hqx(data, 0).to_bytes(CRC16_BYTES)


def is_idle(block: bytes) -> bool:
    """Tell whether a block is all ones, as after a damaged bit that passed for a token."""
    return not block.strip(FILL)


def _crc7_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = (crc << 1 ^ (_CRC7_POLYNOMIAL if crc & 0x80 else 0)) & 0xFF
    return crc


_CRC7_TABLE = bytes(map(_crc7_of_byte, range(256)))
