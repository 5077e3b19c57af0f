"""Close the files that a program forgets, at a moment when that is safe."""

import atexit
import logging
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import IO, Any

from sdpi.locks import Lock

log = logging.getLogger(__name__)


class Droppable:
    """An io class that lets its Handle decide what happens when it is garbage-collected."""

    on_drop: Callable[[Any], None] | None = None
    lock: Lock = nullcontext()  # the card's, once the layer is built

    def __del__(self) -> None:
        if self.on_drop:
            self.on_drop(self)


class Handle:
    """One open file: its io layers from the raw one up, of which the program holds the last.

    Python's cycle collector closes layers in any order, and can run in the middle of another
    transfer. So a file that it finds is kept open, until its volume is flushed or closed.
    """

    def __init__(self, layers: list[Any]) -> None:
        *self._kept, top = layers
        self._name = layers[0].name
        # The collector clears a reference that has a callback before it finalises anything.
        self._top = weakref.ref(top, lambda _: None)
        top.on_drop = self._dropped
        _unclosed().add(self)

    def flush(self) -> None:
        if top := self._top():
            top.flush()
        else:
            self.close()

    def close(self) -> None:
        (self._top() or self._kept[-1]).close()

    def forget(self) -> None:
        """Note that the file has been closed."""
        _unclosed().discard(self)

    def close_or_warn(self) -> None:
        try:
            self.close()
        except OSError as error:
            log.warning("%s was left open, and could not be saved: %s", self._name, error)
        except ValueError:  # its buffer was detached, and lives on
            pass

    def _dropped(self, top: IO[Any]) -> None:
        if self._top() is None:
            self._kept.append(top)
        else:
            self.close_or_warn()


@cache
def _unclosed() -> set[Handle]:
    """Made on first use, so that at exit the files close before the GPIO libraries do."""
    handles: set[Handle] = set()

    @atexit.register
    def close_all() -> None:
        for handle in list(handles):
            handle.close_or_warn()

    return handles
