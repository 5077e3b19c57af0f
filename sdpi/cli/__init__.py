"""The sdpi command: it parses arguments, calls the library, and prints."""

from sdpi.cli.main import main

__all__ = ["main"]
