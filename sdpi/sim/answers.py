"""The bytes of each answer, as this card's quirks shape them."""

import random

from sdpi.sim.codes import BLOCK, BUSY, CRC16_BYTES, FILL, Token, crc16
from sdpi.sim.quirks import Quirk, Quirks

# What the quirks put on the wire, as reported of real cards.
_LATE_RESPONSE_FILL = FILL * 5 + b"\xc1" + FILL * 6
_HIGH_RESPONSE_BITS = 0xE0
_FIXED_CRC16 = b"\xa5\xc3"  # any value would do


def delayed(data: bytes, bits: int, before: bytes = FILL) -> bytes:
    """Return `data` as it arrives `bits` late, after the byte `before`. Its last bits are lost."""
    return (int.from_bytes(before + data) >> bits).to_bytes(1 + len(data))[1:]


class Answers:
    """Frames responses, blocks and data responses."""

    def __init__(self, quirks: Quirks) -> None:
        self._quirks = quirks
        self._random = random.Random(0)

    def response(self, response: bytes, busy: bool) -> bytes:
        fill = _LATE_RESPONSE_FILL if Quirk.LATE_RESPONSE in self._quirks else FILL
        return fill + self._shifted(Quirk.SHIFTED_RESPONSE, response, busy)

    def checksum(self, data: bytes, wrong: bool = False) -> bytes:
        if Quirk.ZERO_CRC16 in self._quirks:
            return bytes(CRC16_BYTES)
        if Quirk.ONES_CRC16 in self._quirks:
            return FILL * CRC16_BYTES
        if Quirk.FIXED_CRC16 in self._quirks:
            return _FIXED_CRC16
        if wrong or (len(data) < BLOCK and Quirk.BAD_REGISTER_CRC16 in self._quirks):
            return crc16(data + FILL)
        return crc16(data)

    def block(self, data_and_crc: bytes) -> bytes:
        return self._shifted(Quirk.SHIFTED_BLOCK, bytes([Token.START]) + data_and_crc)

    def error_token(self, token: int) -> bytes:
        return self._shifted(Quirk.SHIFTED_BLOCK, bytes([token]))

    def data_response(self, verdict: int, busy: bool) -> bytes:
        if Quirk.HIGH_BITS_IN_DATA_RESPONSE in self._quirks:
            verdict |= _HIGH_RESPONSE_BITS
        return self._shifted(Quirk.SHIFTED_DATA_RESPONSE, bytes([verdict]), busy)

    def floating_byte(self) -> bytes:
        """What a host reads from a line that nothing drives: low, or any pattern."""
        return self._random.choice([BUSY, self._random.randbytes(1)])

    def _shifted(self, quirk: Quirk, answer: bytes, busy: bool = False) -> bytes:
        bits = self._quirks.late_bits(quirk)
        return delayed(answer + (BUSY if busy else FILL), bits) if bits else answer
