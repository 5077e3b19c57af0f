"""Run this checkout on a real Linux kernel and the real GPIO libraries, in QEMU."""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from scripts.kernel import overlay, pc
from scripts.kernel.cache import workspace
from scripts.kernel.guest.pi import TARGETS
from scripts.kernel.software import install_checkout

# Longest first, so that the guests finish at about the same time.
GROUPS = (
    *(
        f"{group}-{back_end}"
        for group in ("commands", "manners", "sharing")
        for back_end in TARGETS
    ),
    *(
        "doctor-rpigpio",
        "doctor-gpiozero",
        "volumes-mmc",
        "mmc",
        "reader",
        "volumes-loop",
        "overlay",
    ),
)


def groups_called(name: str) -> list[str]:
    groups = [group for group in GROUPS if name in (group, group.partition("-")[0])]
    if not groups:
        raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(sorted(GROUPS))}")
    return groups


def parse_arguments() -> tuple[list[str], int]:
    parser = argparse.ArgumentParser(prog="scripts/kernel-test", description=__doc__)
    parser.add_argument(
        "groups",
        nargs="*",
        type=groups_called,
        metavar="GROUP",
        help=f"{', '.join(sorted(GROUPS))}; or the part of a name before its dash. Default: all",
    )
    cores = len(os.sched_getaffinity(0))
    parser.add_argument("-j", "--jobs", type=int, default=cores, help="guests to run at a time")
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error("--jobs must be 1 or more")
    chosen = {group for named in options.groups for group in named} or GROUPS
    return [group for group in GROUPS if group in chosen], options.jobs


def main() -> bool:
    groups, jobs = parse_arguments()
    os.umask(0o022)  # an ordinary user in the guest must be able to read what is built
    with workspace() as work:
        if groups != ["overlay"]:
            installed = install_checkout(work)
            boot_files = pc.build(work, installed)

        def run(group: str) -> list[str]:
            began, logs = time.monotonic(), work / "logs" / group
            logs.mkdir(parents=True)
            if group == "overlay":
                output = overlay.run(logs)
            else:
                output = pc.run(group, boot_files, installed, logs)
            results = read_results(group, output)
            print(*results, f"# {group}: {time.monotonic() - began:.0f} s", sep="\n", flush=True)
            return results

        with ThreadPoolExecutor(jobs) as pool:
            results = [line for lines in pool.map(run, groups) for line in lines]
    failed = sum(line.startswith("FAIL") for line in results)
    print(f"{len(results) - failed} passed, {failed} failed. The logs are in {work / 'logs'}")
    return not failed


def read_results(group: str, output: str) -> list[str]:
    """Pick the checks out of a guest's output. A guest that stopped early has failed."""
    lines = output.splitlines()
    checks = [line[1:].split(" ", 1) for line in lines if line.startswith(("@ok ", "@FAIL "))]
    if not checks or "@end" not in lines:
        checks.append(["FAIL", "the guest did not finish: " + " | ".join(lines[-3:])])
    return [f"{verdict:4} {group}: {text}" for verdict, text in checks]


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
