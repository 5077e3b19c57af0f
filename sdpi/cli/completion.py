"""The completion command."""

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

_SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command()
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print a tab-completion script for bash, zsh or fish.

    \b
    Example, for ~/.bashrc:
      eval "$(sdpi completion bash)"
    """
    click.echo(_SHELLS[shell](ctx.find_root().command, {}, "sdpi", "_SDPI_COMPLETE").source())
