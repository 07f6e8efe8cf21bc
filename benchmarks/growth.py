"""How the time and the memory of a solve grow with the number of phases."""

import tracemalloc
from collections.abc import Callable
from functools import partial

from timing import race, show, table

import examples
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


def example_1(K: int) -> swclqr.Problem:
    """Example 1, which bounds only its inputs."""
    return examples.paper_1().replace(cycles=K // 10)


CASES: dict[str, tuple[Build, int, int]] = {
    "Fixed grid, active state bound": (fixed_grid, 1000, 10_000),
    "Free phases, active state bound": (free_phases, 50, 500),
    "Example 1": (example_1, 50, 500),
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


def growth_rows(name: str, build: Build, few: int, many: int) -> list[list[str]]:
    """Return a row for each size, with its ratios to the smaller."""
    problems = build(few), build(many)
    solutions, peaks = zip(*map(traced, problems), strict=True)
    times = race(*(partial(build_and_solve, problem) for problem in problems), seconds=1, rounds=3)
    return [
        [
            name,
            f"{len(solution.delta):,} ({(solution.delta > 0).sum():,})",
            f"{solution.J:.7g}, {verdict(solution)}",
            show(seconds),
            f"{seconds / times[0]:.3g}",
            f"{peak / 1e6:.3g} MB",
            f"{peak / peaks[0]:.3g}",
        ]
        for solution, seconds, peak in zip(solutions, times, peaks, strict=True)
    ]


def growth_table() -> str:
    """Measure every case."""
    rows = [row for name, sizes in CASES.items() for row in growth_rows(name, *sizes)]
    head = ["Problem", "Phases (in use)", "J", "Time", "Ratio", "Peak memory", "Ratio"]
    return table(head, rows) + (
        "\nThe state bound is that of Bryson and Denham's problem. "
        "Memory is what `tracemalloc` sees in a separate call, numpy's arrays included.\n"
    )
