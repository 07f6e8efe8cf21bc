"""A thermostat with a dwell time, and an enumeration that uses nothing of swclqr's.

The plant is the clocked thermostat of JuliaReach/ReachabilityModels.jl. The initial temperature,
the cost and the shortest stay are ours.
"""

import math
from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy.optimize import minimize

import swclqr
from tests.truth import verdict

RATE = 0.5
LEVELS = 80, 60  # where the temperature settles with the heater on (mode 0) and off (mode 1)
START, WANTED, DWELL = 68, 70, 1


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
