"""How a file on the host differs from its copy on the card: an address in front, or line ends."""

from collections.abc import Iterable, Iterator
from typing import IO

from sdpi.errors import InputError
from sdpi.volume import Volume
from sdpi.volume.source import CHUNK


class Conversion:
    """`program` overrides the format's rule on which files begin with their load address."""

    def __init__(self, volume: Volume, program: bool | None = None, text: bool = False) -> None:
        if program and not volume.keeps_load:
            raise InputError(
                f"--program needs load addresses, which {volume.format} does not keep."
            )
        if text and not volume.text_end_mark:
            raise InputError(f"The {volume.format} format stores text as it is. Drop --text.")
        self._volume, self._program = volume, program
        self.text = text
        self._by_name = program is None and volume.keeps_load
        self.end_mark = volume.text_end_mark if text else b""

    def has_header(self, path: str) -> bool:
        return self._volume.is_program(path) if self._by_name else bool(self._program)

    def for_card(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """End each line of a text with CR LF. The caller adds `end_mark`."""
        if not self.text:
            yield from chunks
            return
        after_return = ended = False
        for chunk in chunks:
            text, mark, rest = (b"", b"", chunk) if ended else chunk.partition(self.end_mark)
            lines = text.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n")
            yield lines[1:] if after_return and text.startswith(b"\n") else lines
            after_return = text.endswith(b"\r") if text else after_return
            ended |= bool(mark)
            if rest.strip(self.end_mark + b"\0"):
                raise InputError("The text goes on after an end mark (Ctrl-Z). Drop --text.")

    def for_host(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Stop a text at its end mark, and end each line with LF."""
        if self.text:
            yield b"".join(chunks).partition(self.end_mark)[0].replace(b"\r\n", b"\n")
        else:
            yield from chunks


def chunks_of(file: IO[bytes]) -> Iterator[bytes]:
    while chunk := file.read(CHUNK):
        yield chunk


def read_header(file: IO[bytes], name: str) -> int:
    from sdpi.tasks.images import headers

    return headers.program(name, file.read(headers.ADDRESS_BYTES)).address
