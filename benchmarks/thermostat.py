"""The default call on a thermostat, against an enumeration that uses nothing of swclqr's.

The plant is the clocked thermostat of JuliaReach/ReachabilityModels.jl. The initial temperature,
the cost and the shortest stay are ours.
"""

import math
import sys
from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy.optimize import minimize
from timing import table
from truth import verdict

import swclqr

RATE = 0.5
LEVELS = 80, 60  # where the temperature settles with the heater on (mode 0) and off (mode 1)
START, WANTED, DWELL = 68, 70, 1
HORIZONS = tuple(2 + k / 2 for k in range(23))
CYCLES = 2, 3, 4, 6


def thermostat(tf: float, cycles: int) -> swclqr.Problem:
    """Return the problem for one horizon and one number of cycles."""
    A, c = [[[-RATE]]] * 2, [[RATE * level] for level in LEVELS]
    return swclqr.Problem(A, c=c, x0=[START], tf=tf, x_ref=[WANTED], cycles=cycles, min_dwell=DWELL)


def cost(durations: Iterable[float], first: int) -> float:
    """Return the cost of alternating stays that begin in the given mode, in closed form."""
    x, J = float(START), 0.0
    for k, t in enumerate(durations):
        level = LEVELS[(first + k) % 2]
        a, b, decay = level - WANTED, x - level, math.exp(-RATE * t)  # the error is a + b decay
        J += a * a * t / 2 + a * b * (1 - decay) / RATE + b * b * (1 - decay**2) / (4 * RATE)
        x = level + b * decay
    return J


@cache
def best_cost(tf: float, first: int, stays: int, starts: int = 8) -> float:
    """Return the lowest cost of one sequence, by SLSQP from even and from random durations."""
    spare = tf - stays * DWELL

    def objective(shares: np.ndarray) -> float:
        return cost((DWELL + spare * shares).tolist(), first)

    rng = np.random.default_rng(0)
    whole = {"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like}
    settings = {"bounds": [(0, 1)] * stays, "constraints": whole, "options": {"ftol": 1e-10}}
    guesses = [np.full(stays, 1 / stays), *rng.dirichlet(np.ones(stays), starts - 1)]
    ends = [minimize(objective, guess, method="SLSQP", **settings).x.clip(0) for guess in guesses]
    return min(objective(shares / shares.sum()) for shares in guesses + ends if shares.any())


def enumerated(tf: float, cycles: int) -> float:
    """Return the lowest cost over every sequence that fits the horizon and the cycles.

    To begin with the heater off skips the first phase on offer, and so leaves one stay fewer.
    """
    return min(
        best_cost(tf, first, stays)
        for first in (0, 1)
        for stays in range(1, min(2 * cycles - first, int(tf / DWELL)) + 1)
    )


def excess(tf: float, cycles: int) -> float:
    """Return the default call's relative excess over the enumeration, or inf if it fails."""
    solution = swclqr.solve(thermostat(tf, cycles))
    return solution.J / enumerated(tf, cycles) - 1 if verdict(solution) == "solved" else math.inf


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
