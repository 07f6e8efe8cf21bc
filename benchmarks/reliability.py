"""Seeded random problems that are known to be feasible, with an audit of every claimed success."""

import sys
from collections import Counter

import numpy as np
from seeded import HELD_OUT
from timing import show, span, table, timed

import swclqr
from tests.random_problems import random_problem
from tests.truth import verdict


def reliability_table(count: int = 500, first_seed: int = HELD_OUT) -> str:
    """Tally the default call's outcomes, and name the misses on the error stream."""
    tally: Counter[str] = Counter()
    seeds, times = range(first_seed, first_seed + count), []
    for seed in seeds:
        solution, seconds = timed(swclqr.solve, random_problem(seed))
        times.append(seconds)
        tally[outcome := verdict(solution)] += 1
        if outcome != "solved":
            print(f"seed {seed}: {outcome}", file=sys.stderr)
    counts = (str(tally[outcome]) for outcome in ("solved", "unsolved", "false success"))
    row = [span(seeds), *counts, show(float(np.median(times))), show(max(times))]
    return table(["Seeds", "Solved", "Unsolved", "False", "Median time", "Longest"], [row])
