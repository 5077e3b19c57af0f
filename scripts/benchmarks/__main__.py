"""Run the benchmarks, print each figure beside its target, and fail if one is missed."""

import logging
import sys
from importlib import import_module

from scripts.benchmarks.figure import Figure

PARTS = ("bus", "native", "startup", "jobs", "fat", "scale", "mat", "backup", "images")


def spell(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"


def report(figure: Figure) -> None:
    bounds = {"at most": figure.at_most, "at least": figure.at_least}
    targets = [f"{words} {spell(bound)}" for words, bound in bounds.items() if bound is not None]
    verdict = "" if not targets else "ok" if figure.met else "MISSED"
    print(f"  {verdict:6} {figure.name}: {spell(figure.value)} {figure.unit}".rstrip())
    if details := "; ".join(filter(None, [*(f"target {t}" for t in targets), figure.beside])):
        print(f"         {details}", flush=True)


def main(parts: list[str]) -> int:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(PARTS)}.")
    logging.disable(logging.WARNING)  # such as that MEMDISK takes only part of a large card
    missed = 0
    for part in parts or PARTS:
        print(part, flush=True)
        for figure in import_module(f"scripts.benchmarks.{part}").run():
            report(figure)
            missed += not figure.met
    print(f"{missed} missed." if missed else "Every target is met.")
    return 1 if missed else 0


sys.exit(main(sys.argv[1:]))
