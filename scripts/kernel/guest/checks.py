"""Run commands, as an ordinary user in the group gpio, and report checks on them."""

import random
import re
import shlex
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from scripts.kernel.guest import pi

_LONGEST_COMMAND_SECONDS = 1800


def log(text: str) -> None:
    with (pi.LOGS / "transcript.log").open("a") as transcript:
        print(text, file=transcript)


def check(name: str, holds: object, seen: object = "") -> bool:
    """Report one result. `seen` is shown if it is a failure."""
    line = f"ok {name}" if holds else f"FAIL {name}: {_on_one_line(seen)[-300:]}"
    print(f"@{line}")
    log(line)
    return bool(holds)


def wait_for(condition: Callable[[], object], seconds: float = 300) -> bool:
    deadline = time.monotonic() + seconds
    while not (held := condition()) and time.monotonic() < deadline:
        time.sleep(0.3)
    return bool(held)


def noise(size: int) -> bytes:
    return random.Random(size).randbytes(size)


class Command:
    """A process, started at once."""

    def __init__(self, line: str, *, root=False, groups=(pi.GPIO_GROUP,), cwd=pi.HOME) -> None:
        self._line, self._began, self._clocks = line, time.monotonic(), pi.clocks()
        self._output = Path(f"/run/output-{time.monotonic_ns()}")
        who = {} if root else {"user": pi.USER, "group": pi.USER, "extra_groups": groups}
        with self._output.open("w") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self._process = subprocess.Popen(shlex.split(line), cwd=cwd, **streams, **who)

    def __str__(self) -> str:
        return self._output.read_text()

    @property
    def status(self) -> int | None:
        """The exit status, or None while it runs."""
        return self._process.poll()

    @property
    def succeeded(self) -> bool:
        """Whether it ended with 0, and with no traceback or warning."""
        return self.status == 0 and not re.search("Traceback|Warning|Exception", str(self))

    def says(self, pattern: str) -> bool:
        return "Traceback" not in str(self) and bool(re.search(pattern, _on_one_line(self)))

    def comes_to_say(self, pattern: str, seconds: float = 300) -> bool:
        """Wait until it says this, or ends."""
        wait_for(lambda: self.says(pattern) or self.status is not None, seconds)
        return self.says(pattern)

    def end(self, with_signal: signal.Signals | None = None) -> "Command":
        if with_signal:
            self._process.send_signal(with_signal)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_LONGEST_COMMAND_SECONDS)
        self._process.kill()
        self._process.wait()
        cost = f"{time.monotonic() - self._began:.0f} s, {pi.clocks() - self._clocks} clocks"
        log(f"$ {self._line}\n{self}[exit {self.status}, {cost}]")
        return self


def run(line: str, **options) -> Command:
    return Command(line, **options).end()


def works(name: str, line: str, pattern: str = "", **options) -> bool:
    command = run(line, **options)
    return check(name, command.succeeded and command.says(pattern), command)


def refuses(name: str, line: str, pattern: str, **options) -> bool:
    command = run(line, **options)
    return check(name, command.status > 0 and command.says(pattern), command)


def python(program: str, *arguments: str) -> str:
    """Spell the command line that runs a program."""
    return shlex.join(["python", "-uc", program, *arguments])


def on_host(name: str, line: str) -> bool:
    """Check that sdpi does this outside the guest, on files in /logs."""
    status, output = pi.cards("sdpi", arguments=shlex.split(line))
    log(f"host$ sdpi {line}\n{output}[exit {status}]")
    return check(name, status == 0, output)


def _on_one_line(text: object) -> str:
    return " ".join(str(text).split())
