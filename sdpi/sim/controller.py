"""Which commands the simulated card takes in which state, and those that start it up."""

from collections import Counter
from collections.abc import Callable

from sdpi.sim.codes import (
    APP,
    DEFAULT_SPEED_HZ,
    HIGH_SPEED_HZ,
    R1,
    START_UP_HZ,
    Cmd,
    Status,
)
from sdpi.sim.context import Context, Refusal, Reply
from sdpi.sim.quirks import Quirk
from sdpi.sim.registers import HIGH_CAPACITY_KINDS, OCR_HIGH_CAPACITY, OCR_READY, OCR_VOLTAGES
from sdpi.sim.transfers import Transfers

_APP_COMMANDS = {command for command in Cmd if command >= APP}
_IO = {Cmd.IO_SEND_OP_COND, Cmd.IO_RW_DIRECT}
_SD_ERASE = {Cmd.ERASE_WR_BLK_START, Cmd.ERASE_WR_BLK_END}
_MMC_ERASE = {Cmd.ERASE_GROUP_START, Cmd.ERASE_GROUP_END}
_GROUPS = {Cmd.SET_WRITE_PROT, Cmd.CLR_WRITE_PROT, Cmd.SEND_WRITE_PROT}
_VERSION_2 = {Cmd.SEND_IF_COND, Cmd.SWITCH_FUNC}
_SD = set(Cmd) - _IO - _MMC_ERASE
_KNOWN = {
    "mmc": _SD - _VERSION_2 - _APP_COMMANDS - _SD_ERASE - {Cmd.APP_CMD, Cmd.GEN_CMD} | _MMC_ERASE,
    "sdsc-v1": _SD - _VERSION_2,
    "sdsc-v2": _SD,
    "sdhc": _SD - _GROUPS,
    "sdxc": _SD - _GROUPS,
    "sdio": _IO | {Cmd.GO_IDLE_STATE, Cmd.SEND_IF_COND, Cmd.CRC_ON_OFF},
}
_WHILE_IDLE = _IO | {
    Cmd.GO_IDLE_STATE,
    Cmd.SEND_OP_COND,
    Cmd.SEND_IF_COND,
    Cmd.APP_CMD,
    Cmd.SD_SEND_OP_COND,
    Cmd.READ_OCR,
    Cmd.CRC_ON_OFF,
}
_WHILE_LOCKED = _WHILE_IDLE | {
    Cmd.SEND_CSD,
    Cmd.SEND_CID,
    Cmd.SEND_STATUS,
    Cmd.SET_BLOCKLEN,
    Cmd.LOCK_UNLOCK,
}
_WHILE_ERASING = _SD_ERASE | _MMC_ERASE | {Cmd.ERASE, Cmd.SEND_STATUS}

# The quirks that leave a command unanswered, make it illegal, leave out its data, or spoil that
# data's CRC16.
_IGNORED: dict[int, Quirk] = {
    Cmd.SEND_IF_COND: Quirk.IGNORES_CMD8,
    Cmd.APP_CMD: Quirk.IGNORES_CMD55,
    Cmd.READ_OCR: Quirk.IGNORES_CMD58,
}
_LACKED: dict[int, Quirk] = {
    Cmd.READ_MULTIPLE_BLOCK: Quirk.NO_MULTIPLE_READ,
    Cmd.ERASE: Quirk.NO_ERASE,
}
_EMPTY: dict[int, Quirk] = {
    Cmd.READ_MULTIPLE_BLOCK: Quirk.EMPTY_MULTIPLE_READ,
    Cmd.SD_STATUS: Quirk.EMPTY_SD_STATUS,
    Cmd.SEND_NUM_WR_BLOCKS: Quirk.EMPTY_WRITE_COUNT,
    Cmd.SWITCH_FUNC: Quirk.EMPTY_SWITCH_STATUS,
}
_BAD_CRC16: dict[int, Quirk] = {
    Cmd.SD_STATUS: Quirk.BAD_SD_STATUS_CRC16,
    Cmd.SEND_NUM_WR_BLOCKS: Quirk.BAD_WRITE_COUNT_CRC16,
}

_SUPPLY_MASK, _SUPPLY_3V3, _PATTERN_MASK = 0xF00, 0x100, 0xFF
_ONE_IO_FUNCTION = 1 << 28
_SWITCH, _KEEP, _UNSUPPORTED, _HIGH_SPEED = 1 << 31, 0xF, 0xF, 1
_FUNCTION_GROUPS = 6
_SLOW_START_SECONDS = 0.9
_APP_CMD_BUSY_SECONDS = 200e-6


class Controller:
    """The card's state from one power-up to the next."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._seen: Counter[int] = Counter()
        self._app_next = False
        self._reset()

    @property
    def fastest_hz(self) -> int:
        if self.idle:
            return START_UP_HZ
        return HIGH_SPEED_HZ if self._high_speed else DEFAULT_SPEED_HZ

    def checks_crc7(self, index: int) -> bool:
        always = Quirk.ALWAYS_CHECKS_CRC7 in self._context.quirks
        return self.crc_on or always or (index == Cmd.SEND_IF_COND and index in self._known)

    def execute(self, index: int, argument: int) -> Reply:
        """Carry out one command that arrived intact."""
        if self._app_next and APP + index in _APP_COMMANDS:
            index += APP
        self._app_next = False
        self._seen[index] += 1
        if self._ignores(index):
            return Reply(ignored=True)
        try:
            self._admit(index)
            interrupts_erase = self.transfers.erase_marks and index not in _WHILE_ERASING
            reply = self._handlers[index](argument)
        except Refusal as refusal:
            return Reply(refusal.errors)
        if interrupts_erase and self.transfers.erase_marks:
            self.transfers.erase_marks = []
            reply.errors |= R1.ERASE_RESET
        quirks = self._context.quirks
        if index in _EMPTY and _EMPTY[index] in quirks:
            reply.register, reply.blocks = b"", None
        reply.wrong_crc = index in _BAD_CRC16 and _BAD_CRC16[index] in quirks
        return reply

    def skip_start_up(self) -> None:
        """Be as another program left the card: started."""
        self.idle = False

    @property
    def _known(self) -> set[Cmd]:
        return _KNOWN[self._context.kind]

    def _ignores(self, index: int) -> bool:
        """Only cards from before version 2 do."""
        is_old = Cmd.SEND_IF_COND not in self._known
        return is_old and index in _IGNORED and _IGNORED[index] in self._context.quirks

    def _admit(self, index: int) -> None:
        quirks = self._context.quirks
        lost = Quirk.FIRST_COMMANDS_LOST in quirks and self._seen[index] == 1
        if lost and index in (Cmd.GO_IDLE_STATE, Cmd.SEND_IF_COND):
            raise Refusal(R1.CRC_ERROR)
        if index == Cmd.SEND_IF_COND and index not in self._known:
            raise Refusal(
                R1.ILLEGAL_COMMAND | (Quirk.CRC_ERROR_FOR_CMD8 in quirks and R1.CRC_ERROR)
            )
        if index in _LACKED and _LACKED[index] in quirks:
            raise Refusal(R1.ILLEGAL_COMMAND)
        # The port answers CMD12 itself whenever there is a transfer to stop.
        if index not in self._known or index == Cmd.STOP_TRANSMISSION:
            raise Refusal(R1.ILLEGAL_COMMAND)
        if self.idle and index not in _WHILE_IDLE:
            self._context.violation(f"{Cmd(index).name} before start-up had finished")
            raise Refusal(R1.ILLEGAL_COMMAND)
        if self._context.flash.settings.locked and index not in _WHILE_LOCKED:
            raise Refusal(R1.ILLEGAL_COMMAND)

    def _reset(self, _: int = 0) -> Reply:
        self.idle = True
        self.crc_on = False
        self.transfers = transfers = Transfers(self._context)
        self._high_speed = False
        self._host_is_version_2 = False
        self._ready_at: float | None = None
        self._can_start = False
        flash = self._context.flash
        self._handlers: dict[int, Callable[[int], Reply]] = {
            Cmd.GO_IDLE_STATE: self._reset,
            Cmd.SEND_OP_COND: self._send_op_cond,
            Cmd.IO_SEND_OP_COND: self._io_send_op_cond,
            Cmd.SWITCH_FUNC: self._switch_func,
            Cmd.SEND_IF_COND: self._send_if_cond,
            Cmd.SEND_CSD: lambda _: self._sealed(flash.csd),
            Cmd.SEND_CID: lambda _: self._sealed(flash.registers.cid),
            Cmd.SEND_STATUS: lambda _: Reply(tail=self._take_status()),
            Cmd.SET_BLOCKLEN: transfers.set_blocklen,
            Cmd.READ_SINGLE_BLOCK: transfers.read_single_block,
            Cmd.READ_MULTIPLE_BLOCK: transfers.read_multiple_block,
            Cmd.WRITE_BLOCK: transfers.write_block,
            Cmd.WRITE_MULTIPLE_BLOCK: transfers.write_multiple_block,
            Cmd.PROGRAM_CSD: transfers.program_csd,
            Cmd.SET_WRITE_PROT: transfers.set_write_prot,
            Cmd.CLR_WRITE_PROT: transfers.clr_write_prot,
            Cmd.SEND_WRITE_PROT: transfers.send_write_prot,
            Cmd.ERASE_WR_BLK_START: transfers.erase_start,
            Cmd.ERASE_WR_BLK_END: transfers.erase_end,
            Cmd.ERASE_GROUP_START: transfers.erase_start,
            Cmd.ERASE_GROUP_END: transfers.erase_end,
            Cmd.ERASE: transfers.erase,
            Cmd.LOCK_UNLOCK: transfers.lock_unlock,
            Cmd.IO_RW_DIRECT: lambda _: Reply(tail=bytes(1)),
            Cmd.APP_CMD: self._app_cmd,
            Cmd.GEN_CMD: transfers.gen_cmd,
            Cmd.READ_OCR: self._read_ocr,
            Cmd.CRC_ON_OFF: self._crc_on_off,
            Cmd.SD_STATUS: lambda _: Reply(
                tail=self._take_status(), register=flash.registers.sd_status
            ),
            Cmd.SEND_NUM_WR_BLOCKS: transfers.send_num_wr_blocks,
            Cmd.SET_WR_BLK_ERASE_COUNT: lambda _: Reply(),
            Cmd.SD_SEND_OP_COND: self._send_op_cond,
            Cmd.SET_CLR_CARD_DETECT: lambda _: Reply(),
            Cmd.SEND_SCR: lambda _: Reply(register=flash.registers.scr),
        }
        return Reply()

    def _sealed(self, register: bytes) -> Reply:
        """Send the CSD or the CID, whose last byte is its CRC7."""
        blank = Quirk.ZERO_CRC7 in self._context.quirks
        return Reply(register=register[:-1] + bytes(1) if blank else register)

    def _send_if_cond(self, argument: int) -> Reply:
        if not self.idle:
            raise Refusal(R1.ILLEGAL_COMMAND)
        self._host_is_version_2 = argument & _SUPPLY_MASK == _SUPPLY_3V3
        echo = argument & _PATTERN_MASK | (_SUPPLY_3V3 if self._host_is_version_2 else 0)
        return Reply(tail=echo.to_bytes(4))

    def _send_op_cond(self, argument: int) -> Reply:
        """The first call starts the card, and only its argument counts. Later ones poll."""
        context = self._context
        reserved_bits = argument & ~OCR_HIGH_CAPACITY
        if reserved_bits:
            context.violation("reserved bits set in SEND_OP_COND")
        if self._ready_at is None:
            slow = Quirk.SLOW_START in context.quirks
            delay = _SLOW_START_SECONDS if slow else context.timing.start_up
            self._ready_at = context.clock.now + delay
            host_takes_blocks = self._host_is_version_2 and argument & OCR_HIGH_CAPACITY
            self._can_start = bool(host_takes_blocks) or context.kind not in HIGH_CAPACITY_KINDS
            if reserved_bits and Quirk.REFUSES_VOLTAGE_BITS in context.quirks:
                self._can_start = False
        elif self._can_start and context.clock.now >= self._ready_at:
            self.idle = False
        return Reply()

    def _io_send_op_cond(self, voltages: int) -> Reply:
        self.idle = self.idle and not voltages & OCR_VOLTAGES
        ready = 0 if self.idle else OCR_READY
        return Reply(tail=(ready | _ONE_IO_FUNCTION | OCR_VOLTAGES).to_bytes(4))

    def _read_ocr(self, _: int) -> Reply:
        ocr = OCR_VOLTAGES
        if not self.idle:
            ocr |= OCR_READY | (self._context.kind in HIGH_CAPACITY_KINDS and OCR_HIGH_CAPACITY)
        return Reply(tail=ocr.to_bytes(4))

    def _crc_on_off(self, argument: int) -> Reply:
        quirks = self._context.quirks
        if Quirk.NO_CRC in quirks or (self.idle and Quirk.CRC_ONLY_AFTER_START in quirks):
            raise Refusal(R1.ILLEGAL_COMMAND)
        self.crc_on = bool(argument & 1)
        return Reply()

    def _app_cmd(self, _: int) -> Reply:
        self._app_next = True
        slow = Quirk.BUSY_AFTER_APP_CMD in self._context.quirks
        return Reply(busy=_APP_CMD_BUSY_SECONDS if slow else 0.0)

    def _take_status(self) -> bytes:
        status, self.transfers.status = self.transfers.status, 0
        return bytes([status | (self._context.flash.settings.locked and Status.LOCKED)])

    def _switch_func(self, argument: int) -> Reply:
        """Every group offers its default function, and the first also offers high speed."""
        offered = [0b11] + [0b01] * (_FUNCTION_GROUPS - 1)
        current = [int(self._high_speed)] + [0] * (_FUNCTION_GROUPS - 1)
        chosen = []
        for group in range(_FUNCTION_GROUPS):
            asked = argument >> 4 * group & 0xF
            available = asked if offered[group] >> asked & 1 else _UNSUPPORTED
            chosen.append(current[group] if asked == _KEEP else available)
        valid = _UNSUPPORTED not in chosen
        if valid and argument & _SWITCH:
            self._high_speed = chosen[0] == _HIGH_SPEED
        milliamps = (100 if valid else 0).to_bytes(2)
        support = b"".join(bits.to_bytes(2) for bits in reversed(offered))
        selection = bytes.fromhex("".join(f"{function:x}" for function in reversed(chosen)))
        return Reply(register=(milliamps + support + selection).ljust(64, b"\0"))
