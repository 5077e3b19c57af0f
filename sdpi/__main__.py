"""`python -m sdpi` is the sdpi command."""

from sdpi.cli import main

main(prog_name="sdpi")
