"""The commands that read, write, erase and protect the simulated card's memory."""

from collections.abc import Callable, Iterator
from itertools import islice

from sdpi.sim.codes import BLOCK, R1, Status, Token
from sdpi.sim.context import Context, Intake, Refusal, Reply
from sdpi.sim.faults import Fault
from sdpi.sim.quirks import Quirk
from sdpi.sim.registers import HIGH_CAPACITY_KINDS, MMC_ERASE_GROUP_BLOCKS

_SLOW_ERASE_SECONDS_PER_BLOCK = 8.0 / (16 << 20) * BLOCK  # 8 s for 16 MiB
_BLOCKS_BEFORE_STALL = 4
_END_BLOCKS = 8


class Transfers:
    """Each public method is the command of that name. A reset makes a new object."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._flash = context.flash
        self._by_block = context.kind in HIGH_CAPACITY_KINDS
        self._block_length = BLOCK
        self._written_well = 0
        self.status = 0
        self.erase_marks: list[int] = []

    def set_blocklen(self, length: int) -> Reply:
        if not 0 < length <= BLOCK:
            raise self._breach(R1.PARAMETER_ERROR, f"block length {length}")
        self._block_length = length
        return Reply()

    def read_single_block(self, address: int) -> Reply:
        block, length = self._block_at(address), self._data_length
        offset = 0 if self._by_block else address % BLOCK
        if offset + length > BLOCK:
            raise self._breach(R1.ADDRESS_ERROR, "read across a block boundary")
        return Reply(blocks=iter([self._read(block, slice(offset, offset + length))]))

    def read_multiple_block(self, address: int) -> Reply:
        first = self._whole_block_at(address)
        fragile = Quirk.HANGS_ON_LAST_BLOCK in self._context.quirks
        hangs_after = self._flash.blocks - first if fragile else None
        most = _BLOCKS_BEFORE_STALL if Quirk.STALLS_IN_STREAM in self._context.quirks else None
        blocks = islice(self._stream(first), most)
        return Reply(blocks=blocks, multiple=True, hangs_after=hangs_after)

    def write_block(self, address: int) -> Reply:
        return Reply(intake=Intake(BLOCK, self._writer(address, multiple=False)))

    def write_multiple_block(self, address: int) -> Reply:
        return Reply(intake=Intake(BLOCK, self._writer(address, multiple=True), multiple=True))

    def send_num_wr_blocks(self, _: int) -> Reply:
        return Reply(register=self._written_well.to_bytes(4))

    def gen_cmd(self, argument: int) -> Reply:
        """The maker defines this block. Ours reads as zeros and ignores what it is sent."""
        if argument & 1:
            return Reply(register=bytes(self._data_length))
        return Reply(intake=Intake(self._data_length, lambda _: Token.ACCEPTED))

    def program_csd(self, _: int) -> Reply:
        return self._take(len(self._flash.csd), self._flash.program_csd)

    def lock_unlock(self, _: int) -> Reply:
        takes_empty = Quirk.TAKES_EMPTY_PASSWORD in self._context.quirks
        return self._take(
            self._block_length, lambda block: self._flash.lock_unlock(block, takes_empty)
        )

    def set_write_prot(self, address: int) -> Reply:
        self._flash.protect_group(self._block_at(address), True)
        return Reply(busy=self._context.timing.programming)

    def clr_write_prot(self, address: int) -> Reply:
        self._flash.protect_group(self._block_at(address), False)
        return Reply(busy=self._context.timing.programming)

    def send_write_prot(self, address: int) -> Reply:
        return Reply(register=self._flash.group_bits(self._block_at(address)))

    def erase_start(self, address: int) -> Reply:
        self.erase_marks = [self._block_at(address)]
        return Reply()

    def erase_end(self, address: int) -> Reply:
        self.erase_marks = [*self._take_marks(1), self._block_at(address)]
        return Reply()

    def erase(self, _: int) -> Reply:
        first, last = self._take_marks(2)
        if self._context.kind == "mmc":  # it erases the whole of each group that is touched
            first -= first % MMC_ERASE_GROUP_BLOCKS
            last = min(last | MMC_ERASE_GROUP_BLOCKS - 1, self._flash.blocks - 1)
        quirks, busy = self._context.quirks, self._context.timing.programming
        parts = [(first, last)]
        if Quirk.ERASES_ONLY_ENDS in quirks and last - first >= _END_BLOCKS:
            parts = [(first, first + _END_BLOCKS - 1), (last - _END_BLOCKS + 1, last)]
        if Quirk.ERASES_NOTHING not in quirks:
            for part in parts:
                self.status |= self._flash.erase(*part)
        if Quirk.SLOW_ERASE in quirks:
            busy += _SLOW_ERASE_SECONDS_PER_BLOCK * (last - first + 1)
        return Reply(busy=busy)

    @property
    def _data_length(self) -> int:
        return BLOCK if self._by_block else self._block_length

    def _breach(self, errors: int, what: str) -> Refusal:
        self._context.violation(what)
        return Refusal(errors)

    def _block_at(self, address: int) -> int:
        block = address if self._by_block else address // BLOCK
        if block >= self._flash.blocks:
            raise self._breach(R1.PARAMETER_ERROR, "address past the end of the card")
        return block

    def _whole_block_at(self, address: int) -> int:
        if not self._by_block and address % BLOCK:
            raise self._breach(R1.ADDRESS_ERROR, "address inside a block")
        if self._data_length != BLOCK:
            raise self._breach(R1.PARAMETER_ERROR, "block length other than 512")
        return self._block_at(address)

    def _take_marks(self, expected: int) -> list[int]:
        marks, self.erase_marks = self.erase_marks, []
        if len(marks) != expected:
            raise self._breach(R1.ERASE_SEQUENCE_ERROR, "erase commands out of order")
        return marks

    def _take(self, length: int, apply: Callable[[bytes], int]) -> Reply:
        def store(data: bytes) -> int:
            self.status |= apply(data)
            return Token.ACCEPTED

        return Reply(intake=Intake(length, store))

    def _read(self, block: int, part: slice = slice(None)) -> bytes | int:
        if self._context.faults.strikes(Fault.ERROR_TOKEN):
            self.status |= Status.ECC_FAILED
            return Token.READ_ECC_FAILED
        return self._flash.storage.read(block)[part]

    def _stream(self, first: int) -> Iterator[bytes | int]:
        yield from map(self._read, range(first, self._flash.blocks))
        self.status |= Status.OUT_OF_RANGE_OR_CSD_OVERWRITE
        yield Token.READ_OUT_OF_RANGE

    def _writer(self, address: int, multiple: bool) -> Callable[[bytes], int]:
        first = self._whole_block_at(address)
        faults = self._context.faults
        unsupported = multiple and Quirk.NO_MULTIPLE_WRITE in self._context.quirks
        forgetful = multiple and Quirk.KEEPS_ONLY_FIRST_BLOCK in self._context.quirks
        self._written_well = 0
        failed = False

        def store(data: bytes) -> int:
            nonlocal failed
            if forgetful and self._written_well:
                return Token.ACCEPTED
            if failed or unsupported or faults.strikes(Fault.REJECTED_WRITE):
                errors, response = int(Status.ERROR), Token.WRITE_REJECTED
            elif faults.strikes(Fault.FAILED_WRITE):
                errors, response = Status.ECC_FAILED, Token.ACCEPTED
            elif faults.strikes(Fault.DROPPED_WRITE):
                errors, response = 0, Token.ACCEPTED
            else:
                errors = self._flash.write(first + self._written_well, data)
                response = Token.WRITE_REJECTED if errors else Token.ACCEPTED
            self.status |= errors
            failed = bool(errors)
            self._written_well += not failed
            return response

        return store
