"""Any command by number, sent once and exactly as given."""

from sdpi.block.device import SECTOR
from sdpi.bus.trace import Secret
from sdpi.card.link import Link
from sdpi.card.listener import Received
from sdpi.card.protocol import (
    APP,
    BLOCK_LENGTH,
    COMMAND_COUNT,
    START_UP_HZ,
    Command,
    Response,
    Token,
    title,
)
from sdpi.card.registers import Csd
from sdpi.card.state import CardState
from sdpi.errors import InputError

_LARGEST_ARGUMENT = 0xFFFF_FFFF
_ERASE_SECONDS = 180.0
_TAKE_DATA = {
    Command.WRITE_BLOCK,
    Command.WRITE_MULTIPLE_BLOCK,
    Command.PROGRAM_CSD,
    Command.LOCK_UNLOCK,
}
_CHANGE_WITHOUT_DATA = {Command.SET_WRITE_PROT, Command.CLR_WRITE_PROT, Command.ERASE}
_STREAMS = {Command.READ_MULTIPLE_BLOCK, Command.WRITE_MULTIPLE_BLOCK}


def send(
    card: CardState, command: int, argument: int, data: bytes, length: int | None, permanent: bool
) -> Response:
    """Carry out `SDCard.command`."""
    if length is None:
        reads_general = command == Command.GEN_CMD and argument & 1
        length = SECTOR if reads_general else BLOCK_LENGTH.get(command, 0)
    _check(command, argument, data, length)
    if data or command in _CHANGE_WITHOUT_DATA:
        card.require_tab_open()
    if command == Command.PROGRAM_CSD and not permanent:
        _require_reversible(card, data)

    guard, link = card.guard, card.link
    guard.require_same_card()
    # Settling for any other reason would undo what the last command by number set up.
    if link.unsettled or not guard.clock.is_proved:
        guard.settle()
    guard.disturbed = True
    card.forget()
    if command == Command.GO_IDLE_STATE:
        link.bus.set_clock(min(link.bus.hz, START_UP_HZ))
    with link.transaction():
        response = link.send(command, argument)
        if response.r1.refused:
            return response
        if length:
            return response._replace(data=_read(link, command, length))
        if data:
            _write(link, command, data)
        elif command == Command.ERASE:
            link.wait_ready(_ERASE_SECONDS)
        return response


def _check(command: int, argument: int, data: bytes, length: int) -> None:
    if not 0 <= command < APP + COMMAND_COUNT or not 0 <= argument <= _LARGEST_ARGUMENT:
        raise InputError("A command's number is 0 to 63, and its argument fits in 32 bits.")
    if length < 0 or (length and data):
        raise InputError(f"{title(command)} can either send data or receive it.")
    writes_general = command == Command.GEN_CMD and not argument & 1
    if (command in _TAKE_DATA or writes_general) and not data:
        raise InputError(f"{title(command)} needs data to send.")
    if command in BLOCK_LENGTH and not length:
        raise InputError(f"{title(command)} needs a length to receive.")
    if command in _STREAMS and (length or len(data)) % SECTOR:
        raise InputError(f"{title(command)} moves whole {SECTOR}-byte sectors.")


def _require_reversible(card: CardState, data: bytes) -> None:
    card.require_crc("rewrite its CSD")
    if data != card.csd.with_temporary_protection(bool(Csd(data).tmp_write_protect)).raw:
        raise InputError(
            "This CSD differs from the card's in more than TMP_WRITE_PROTECT, and its other "
            "bits can never be changed back. Pass permanent=True if you mean it."
        )


def _read(link: Link, command: int, length: int) -> bytes:
    if command != Command.READ_MULTIPLE_BLOCK:
        return link.read_block(length)
    received = Received()
    link.read_stream(received, length // SECTOR)
    return b"".join(received.blocks)


def _write(link: Link, command: int, data: bytes) -> None:
    link.wait_ready()
    if command == Command.LOCK_UNLOCK:
        link.write_block(Token.START_BLOCK, Secret(data), _ERASE_SECONDS)
    elif command == Command.WRITE_MULTIPLE_BLOCK:
        for at in range(0, len(data), SECTOR):
            link.write_block(Token.START_STREAMED_BLOCK, data[at : at + SECTOR])
        link.stop_writing()
    else:
        link.write_block(Token.START_BLOCK, data)
