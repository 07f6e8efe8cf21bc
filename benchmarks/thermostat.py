"""The default call on a thermostat, against an enumeration that uses nothing of swclqr's."""

import sys

import numpy as np
from timing import table

from tests.thermostat import excess

HORIZONS = tuple(2 + k / 2 for k in range(23))
CYCLES = 2, 3, 4, 6


def summary(name: str, excesses: list[float]) -> list[str]:
    """Return the row for some cases."""
    values = np.array(excesses)
    solved = values[np.isfinite(values)]
    counts = len(values), len(solved), sum(solved <= 1e-3), sum(solved > 0.1), sum(solved < -1e-6)
    return [name, *map(str, counts), f"{solved.max(initial=0):.2%}"]


def thermostat_table(horizons: tuple[float, ...] = HORIZONS) -> str:
    """Sweep the horizon and the cycles, and name the misses on the error stream."""
    rows, everything = [], []
    for cycles in CYCLES:
        excesses = [excess(tf, cycles) for tf in horizons]
        for tf, value in zip(horizons, excesses, strict=True):
            if value > 1e-3:
                print(f"tf = {tf}, {cycles} cycles: {value:.2%} above", file=sys.stderr)
        rows.append(summary(str(cycles), excesses))
        everything += excesses
    head = ["Cycles", "Cases", "Solved", "Within 0.1%", "Over 10%", "Cheaper", "Worst excess"]
    return table(head, [*rows, summary("all", everything)]) + (
        f"\n`tf` runs from {horizons[0]:g} to {horizons[-1]:g}. "
        "A cheaper case would be a miss of the enumeration's.\n"
    )
