"""What the parts of one simulated card share, and what they say to each other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from sdpi.sim.clock import Clock, Timing
from sdpi.sim.faults import Faults
from sdpi.sim.flash import Flash
from sdpi.sim.quirks import Quirks

_MOST_VIOLATIONS = 1000


@dataclass
class Context:
    """Everything that outlives a loss of power."""

    kind: str
    flash: Flash
    clock: Clock
    timing: Timing
    quirks: Quirks
    faults: Faults
    violations: list[str] = field(default_factory=list)
    #: Set from a power-up, which the host may not know of, until the host's next reset. No
    #: violations are recorded meanwhile.
    host_excused: bool = False

    def violation(self, what: str) -> None:
        """Record a breach of the protocol by the host. A run of the same one counts once."""
        repeated = self.violations[-1:] == [what]
        if not (self.host_excused or repeated) and len(self.violations) < _MOST_VIOLATIONS:
            self.violations.append(what)


@dataclass
class Intake:
    """The blocks that a command expects. `store` takes one and returns the data response."""

    length: int
    store: Callable[[bytes], int]
    multiple: bool = False


@dataclass
class Reply:
    """The answer to a command: R1's error bits, the rest of the response, then any data."""

    errors: int = 0
    tail: bytes = b""
    register: bytes = b""
    wrong_crc: bool = False
    #: Blocks from the flash. An int is an error token.
    blocks: Iterator[bytes | int] | None = None
    multiple: bool = False
    #: The card hangs once it has sent this many of them.
    hangs_after: int | None = None
    intake: Intake | None = None
    busy: float = 0.0
    #: The card acts as if it had not heard the command.
    ignored: bool = False


class Refusal(Exception):
    """The command is answered with these R1 bits and not carried out."""

    def __init__(self, errors: int) -> None:
        self.errors = errors
