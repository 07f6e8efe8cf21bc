"""Warm steps of a receding horizon against cold solves of the same problems."""

from collections.abc import Callable
from typing import Any

import numpy as np
from timing import show, table, timed

import examples
import swclqr
from tests.problems import REFERENCE

# Each has a problem, the time between steps and the number of steps.
LOOPS: dict[str, tuple[Callable[[], swclqr.Problem], float, int]] = {
    "paper_1": (examples.paper_1, 0.02, 30),
    "cartpole": (REFERENCE["cartpole"], 0.02, 30),
    "cartpole_bounded": (examples.cartpole, 0.02, 20),
    "converter": (examples.converter, 100e-6, 40),
    "afti": (REFERENCE["afti"], 0.05, 30),
}


def next_start(solution: Any, period: float) -> tuple[float, np.ndarray]:
    """Return the time and the state at which a plan is replaced.

    With a dwell time, a step ends at the first switch, where the next plan's stay begins.
    """
    problem = solution.problem
    t = min(problem.t0 + period, solution.schedule()[0][2] if problem.min_dwell.any() else np.inf)
    return t, solution.state(t)


def step(problem: Any, t: float, x: np.ndarray, guess: Any, version: Any = swclqr) -> Any:
    """Move the horizon so that it starts at time t in state x, and solve."""
    moved = problem.replace(x0=x, t0=t, tf=t + problem.tf - problem.t0)
    return version.solve(moved, guess=guess)


def loop_row(name: str, problem: swclqr.Problem, period: float, steps: int) -> list[str]:
    """Follow the warm plans, and solve each step cold as well."""
    warm = swclqr.solve(problem)
    times, successes, excesses = [], [], []
    for _ in range(steps):
        t, x = next_start(warm, period)
        warm, warm_time = timed(step, problem, t, x, warm)
        cold, cold_time = timed(step, problem, t, x, None)
        times.append([warm_time, cold_time])
        successes.append([warm.success, cold.success])
        if warm.success and cold.success:
            excesses.append(warm.J / cold.J - 1)
    warm_time, cold_time = np.mean(times, axis=0)
    warm_count, cold_count = np.sum(successes, axis=0)
    return [
        name,
        f"{warm_count} ({cold_count}) of {steps}",
        show(warm_time),
        f"{cold_time / warm_time:.2g}",
        f"{max([0, *excesses]):.1%}",
    ]


def receding_table(steps: int | None = None) -> str:
    """Measure every loop, for its own number of steps unless one is given."""
    rows = [
        loop_row(name, build(), dt, steps or usual) for name, (build, dt, usual) in LOOPS.items()
    ]
    return table(["Problem", "Solved warm (cold)", "Warm step", "Speed-up", "Worst excess"], rows)
