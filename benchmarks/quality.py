"""How good a minimum the default call finds, against many starts on the seeded families."""

import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from seeded import FAMILIES, HELD_OUT, case
from timing import geometric_mean, span, table, timed

import swclqr
from tests.truth import verdict

STARTS = 8
TIME_LIMIT = 10  # seconds for one call


class Attempt(NamedTuple):
    """The result of one call."""

    outcome: str
    J: float  # infinite unless the audit confirms it
    seconds: float


def attempt(family: str, seed: int, starts: int) -> Attempt:
    """Solve one problem, and audit the answer."""
    problem, options = case(family, seed)
    solution, seconds = timed(
        swclqr.solve, problem, starts=starts, time_limit=TIME_LIMIT, **options
    )
    outcome = verdict(solution)
    return Attempt(outcome, solution.J if outcome == "solved" else np.inf, seconds)


def tally(attempts: Iterable[Attempt], cheapest: list[float]) -> list[int]:
    """Count the solved, the false, and the solved within 0.1% and over 10% of the cheapest."""
    outcomes, costs, _ = map(np.array, zip(*attempts, strict=True))
    solved = outcomes == "solved"
    near, far = costs <= 1.001 * np.array(cheapest), costs > 1.1 * np.array(cheapest)
    flags = solved, outcomes == "false success", solved & near, solved & far
    return [int(flag.sum()) for flag in flags]


def summary(name: str, pairs: list[tuple[Attempt, Attempt]]) -> list[str]:
    """Return the row for some problems, each tried by default and with many starts."""
    cheapest = [min(one.J, many.J) for one, many in pairs]
    return [name, *map(str, tally((one for one, _ in pairs), cheapest))]


def quality_table(count: int = 15, first_seed: int = HELD_OUT) -> str:
    """Compare on each family, and name the misses on the error stream."""
    rows, everything, seeds = [], [], range(first_seed, first_seed + count)
    for family in FAMILIES:
        pairs = [(attempt(family, seed, 1), attempt(family, seed, STARTS)) for seed in seeds]
        for seed, (one, many) in zip(seeds, pairs, strict=True):
            if one.outcome != "solved" or one.J > 1.001 * many.J:
                miss = f"{one.outcome}, J = {one.J:.7g} against {many.J:.7g}"
                print(f"{family}, seed {seed}: {miss}", file=sys.stderr)
        rows.append(summary(family, pairs))
        everything += pairs
    head = ["Family", "Solved", "False", "Within 0.1%", "Over 10%"]
    worst = max([0, *(one.J / many.J - 1 for one, many in everything if one.J < np.inf)])
    ratio = geometric_mean([many.seconds / one.seconds for one, many in everything])
    cut_short = sum(each.seconds >= TIME_LIMIT for pair in everything for each in pair)
    return table(head, [*rows, summary(f"all {len(everything)}", everything)]) + (
        f"\nEach family has seeds {span(seeds)}. The worst miss is {worst:.1%} dearer than "
        f"`starts={STARTS}`, which takes {ratio:.2g} times as long. "
        f"Calls that reached the limit of {TIME_LIMIT} s: {cut_short}.\n"
    )
