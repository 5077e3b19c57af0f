"""Run the command on a real pseudo-terminal."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

COMMAND = [sys.executable, "-m", "sdpi"]


def on_terminal(*args, typed=""):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "NO_COLOR": "1"}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen([*COMMAND, *map(str, args)], env=environment, **streams) as process:
        os.close(theirs)
        os.write(ours, typed.encode())
        screen = b""
        with suppress(OSError):  # Linux reports the other end's closing as an error
            while chunk := os.read(ours, 4096):
                screen += chunk
    os.close(ours)
    return SimpleNamespace(status=process.returncode, screen=screen.decode())
