"""How the time and the memory of a solve grow with the number of phases."""

import tracemalloc
from collections.abc import Callable
from functools import partial

from timing import race, show, table

import swclqr
from tests.problems import bryson_denham
from tests.truth import verdict

Build = Callable[[int], swclqr.Problem]


def free_phases(K: int) -> swclqr.Problem:
    """Bryson and Denham's problem, whose state bound is active for a third of the horizon."""
    return bryson_denham().replace(cycles=K)


def fixed_grid(K: int) -> swclqr.Problem:
    """The same on an even grid."""
    return bryson_denham().replace(cycles=K, delta_min=1 / K, delta_max=1 / K)


CASES: dict[str, tuple[Build, int, int]] = {
    "Fixed grid": (fixed_grid, 1000, 10_000),
    "Free durations": (free_phases, 50, 500),
}


def build_and_solve(problem: swclqr.Problem) -> swclqr.Solution:
    """Do what is measured: Problem plus solve."""
    return swclqr.solve(problem.replace())


def traced(problem: swclqr.Problem) -> tuple[swclqr.Solution, int]:
    """Return the solution, and the most bytes that Python and numpy held for it at once."""
    tracemalloc.start()
    try:
        return build_and_solve(problem), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def growth_row(name: str, build: Build, few: int, many: int) -> list[str]:
    """Return the time and the memory at the larger size, with their ratios to the smaller."""
    problems = build(few), build(many)
    solutions, (small, large) = zip(*map(traced, problems), strict=True)
    quick, slow = race(*(partial(build_and_solve, problem) for problem in problems), rounds=2)
    flaws = "".join(f" ({each})" for each in map(verdict, solutions) if each != "solved")
    cells = show(slow), f"{slow / quick:.3g}", f"{large / 1e6:.3g} MB", f"{large / small:.3g}"
    return [name + flaws, f"{many:,}", *cells]


def growth_table(shrink: int = 1) -> str:
    """Measure every case, with its phases divided by shrink."""
    rows = [
        growth_row(name, build, few // shrink, many // shrink)
        for name, (build, few, many) in CASES.items()
    ]
    return table(["Problem", "Phases", "Time", "Growth", "Memory", "Growth"], rows)
