"""The bench command."""

import click

from sdpi.cli.output import human_size, print_fields, print_json, progress
from sdpi.cli.params import SIZE, json_option
from sdpi.cli.session import SIM_PREFIX, Session, pass_session
from sdpi.tasks import bench as task


@click.command()
@click.option("--write", is_flag=True, help="Also time writing. The data stays as it is.")
@click.option(
    "--size", type=SIZE, help="How much to transfer. By default, about what takes two seconds."
)
@json_option
@pass_session
def bench(session: Session, write: bool, size: int | None, as_json: bool) -> None:
    """Measure the card's speed on this wiring.

    \b
    Example:
      sdpi --hz 10M bench --write
    """
    with session.open(write=write) as disk, progress("Measuring", size) as update:
        report = task.bench(disk, size=size, write=write, progress=lambda done, _: update(done))
        back_end = disk.socket and disk.socket.name
    modelled = session.target.startswith(SIM_PREFIX)
    if as_json:
        print_json(
            {
                "back_end": back_end,
                "clock_hz": report.hz,
                "bytes": report.read.size,
                "read_bytes_per_second": round(report.read.bytes_per_second),
                "write_bytes_per_second": report.write and round(report.write.bytes_per_second),
                "modelled": modelled,
            }
        )
        return
    print_fields(
        {
            "back_end": f"{back_end} (modelled timing)" if modelled else back_end,
            "clock": f"{report.hz / 1e6:.3g} MHz at most",
            "moved": human_size(report.read.size),
            "read": _spell(report.read, report.hz),
            "write": _spell(report.write, report.hz) if report.write else "not timed; add --write",
        }
    )


def _spell(speed: task.Speed, hz: int) -> str:
    rate = speed.bytes_per_second
    return f"{human_size(rate)}/s, {8 * rate / hz:.0%} of that clock"
