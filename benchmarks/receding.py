"""Warm steps of a receding horizon against cold solves of the same problems."""

from collections.abc import Callable

import numpy as np
from timing import show, table, timed

import examples
import swclqr
from tests.problems import REFERENCE

# Each has a problem, the time between steps and the number of steps.
LOOPS: dict[str, tuple[Callable[[], swclqr.Problem], float, int]] = {
    "Example 1": (examples.paper_1, 0.02, 30),
    "cartpole": (REFERENCE["cartpole"], 0.02, 30),
    "cartpole_bounded": (examples.cartpole, 0.02, 20),
    "converter": (examples.converter, 100e-6, 40),
    "afti (fixed grid)": (REFERENCE["afti"], 0.05, 30),
}


def step(
    problem: swclqr.Problem, t: float, x: np.ndarray, guess: swclqr.Solution | None
) -> swclqr.Solution:
    """Move the horizon so that it starts at time t in state x, and solve."""
    moved = problem.replace(x0=x, t0=t, tf=t + problem.tf - problem.t0)
    return swclqr.solve(moved, guess=guess)


def loop_row(name: str, problem: swclqr.Problem, period: float, steps: int) -> list[str]:
    """Follow the warm plans, and solve each step cold as well."""
    warm, t = swclqr.solve(problem), problem.t0
    times, successes, excesses = [], [], []
    for _ in range(steps):
        # With a dwell time, a step ends at the first switch, where the next plan's stay begins.
        t = min(t + period, warm.schedule()[0][2] if problem.min_dwell.any() else np.inf)
        x = warm.state(t)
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
        "yes" if np.isfinite([problem.x_min, problem.x_max]).any() else "no",
        f"{steps} of {show(period)}",
        show(warm_time),
        show(cold_time),
        f"{cold_time / warm_time:.3g}×",
        f"{warm_count} ({cold_count})",
        f"{max(excesses, default=np.nan):+.0e}",
    ]


def receding_table() -> str:
    """Measure every loop."""
    head = ["Problem", "State bounds", "Steps", "Warm", "Cold", "Speed-up"]
    head += ["Successes (cold)", "Worst J over cold"]
    rows = [loop_row(name, build(), dt, steps) for name, (build, dt, steps) in LOOPS.items()]
    return table(head, rows) + "\nThe times are means over the steps, and include `replace`.\n"
