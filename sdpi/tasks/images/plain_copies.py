"""Warn when put, get or a mount, which copy only bytes, would lose a load address.

The readers of images are imported late, since a copy to FAT needs none of them.
"""

import logging
from collections.abc import Iterable, Sequence

from sdpi.volume import Entry, Volume

_NAMES_SHOWN = 3

log = logging.getLogger(__name__)


def address_of(volume: Volume, entry: Entry) -> int | None:
    """Return the address that the directory records, or that the file's name implies."""
    return volume.implied_address(entry) if entry.load is None else entry.load


def former_addresses(volume: Volume, path: str) -> tuple[int | None, int | None]:
    """Return the load and execution addresses that a file inherits by replacing `path`."""
    if not (volume.keeps_load and volume.exists(path)):
        return None, None
    entry = volume.stat(path)
    return entry.load, entry.exec


def warn_of_put(
    volume: Volume, copies: Iterable[tuple[str, str]], *, address: int | None, program: bool | None
) -> None:
    """Warn where `save` was probably meant. `copies` pairs host files with their targets."""
    if not (volume.keeps_load or volume.program_suffix):
        return
    from sdpi.tasks.images import headers
    from sdpi.tasks.images.reading import BINARY_SUFFIXES, head_of
    from sdpi.tasks.images.record_text import holds_records

    as_text, guessed, headed, at_zero = [], [], [], []
    for source, target in copies:
        if not volume.keeps_load and volume.implied_address(target) is None:
            continue
        content = head_of(source)
        has_header = volume.is_program(target) if program is None else program
        if program is not False and holds_records(content):
            as_text.append(source)
        elif has_header and address is None:
            if program is None and headers.suffix_of(source) in BINARY_SUFFIXES:
                guessed.append(source)
        elif program is None and headers.recognise(source, content):
            headed.append(source)
        elif address is None and _needs_address(volume, target):
            at_zero.append(target)
    _warn(
        as_text,
        "Intel HEX and S-records are copied as text, which the machine cannot run. "
        "To store the code at its address, use `sdpi save`.",
    )
    _warn(
        guessed,
        "the first two bytes are taken as the load address. If they are code, add --address.",
    )
    _warn(
        headed,
        "the load address at the start of the file is copied as if it were code. "
        "To store the code at that address, use `sdpi save`.",
    )
    _warn(at_zero, "stored with load address 0x0000. To choose one, add --address or use `save`.")


def warn_of_get(
    volume: Volume, copies: Iterable[tuple[Entry, str]], *, program: bool | None
) -> None:
    """Warn of load addresses that the copies lose. `copies` pairs entries with their host files."""
    if not (volume.keeps_load or volume.program_suffix):
        return
    from sdpi.tasks.images.writing import wants_records

    left_behind, misnamed = [], []
    for entry, target in copies:
        if entry.load and not (volume.is_program(entry.path) if program is None else program):
            left_behind.append(f"{entry.path} (0x{entry.load:04X})")
        renamed_to_records = wants_records(target) and not wants_records(entry.name)
        if renamed_to_records and address_of(volume, entry) is not None:
            misnamed.append(target)
    _warn(left_behind, "the copy does not keep the load address. `sdpi load` to a .hex file does.")
    _warn(misnamed, "this is binary, despite its name. To convert it, use `sdpi load`.")


def warn_of_mount(volume: Volume) -> None:
    if volume.keeps_load:
        log.warning(
            "A file that is copied into or out of this folder does not take its load address "
            "along. For programs, use `sdpi save` and `sdpi load`."
        )


def warn_of_new_file(volume: Volume, path: str) -> None:
    """Warn that a file is about to be made with no address to give it."""
    if _needs_address(volume, path):
        _warn([path], "stored with load address 0x0000. To choose one, use `sdpi save`.")


def _needs_address(volume: Volume, path: str) -> bool:
    """Tell whether a file is code that would get address 0 for want of a better one."""
    if not volume.keeps_load or former_addresses(volume, path)[0] is not None:
        return False
    from sdpi.tasks.images import headers
    from sdpi.tasks.images.reading import BINARY_SUFFIXES

    holds_only_images = not volume.program_suffix
    code_suffixes = (*BINARY_SUFFIXES, ".prg", volume.program_suffix.lower())
    return holds_only_images or headers.suffix_of(path) in code_suffixes


def _warn(names: Sequence[str], message: str) -> None:
    """Say it once for a whole batch."""
    if names:
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        log.warning("%s%s: %s", ", ".join(names[:_NAMES_SHOWN]), more, message)
