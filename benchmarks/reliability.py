"""Seeded random problems that are known to be feasible, with an audit of every claimed success."""

import sys
from collections import Counter
from collections.abc import Callable

import numpy as np
from seeded import HELD_OUT
from timing import show, span, table, timed

import swclqr
from tests import linear_programmes, truth
from tests.random_problems import random_problem

# Each has a generator and a judge. They stay apart so that only the solve is timed.
FAMILIES: dict[str, tuple[Callable[[int], swclqr.Problem], Callable[[swclqr.Solution], str]]] = {
    "constrained": (random_problem, truth.verdict),
    "linear": (linear_programmes.feasible, linear_programmes.verdict),
}


def reliability_row(family: str, seeds: range) -> list[str]:
    """Tally the default call's outcomes, and name the misses on the error stream."""
    build, verdict = FAMILIES[family]
    tally: Counter[str] = Counter()
    times = []
    for seed in seeds:
        solution, seconds = timed(swclqr.solve, build(seed))
        times.append(seconds)
        tally[outcome := verdict(solution)] += 1
        if outcome != "solved":
            print(f"{family}, seed {seed}: {outcome}", file=sys.stderr)
    counts = (str(tally[outcome]) for outcome in ("solved", "unsolved", "false success"))
    return [family, span(seeds), *counts, show(float(np.median(times))), show(max(times))]


def reliability_table(count: int = 500, first_seed: int = HELD_OUT) -> str:
    """Measure every family."""
    rows = [reliability_row(name, range(first_seed, first_seed + count)) for name in FAMILIES]
    return table(["Family", "Seeds", "Solved", "Unsolved", "False", "Median time", "Longest"], rows)
