"""Seeded linear programmes on a fixed grid, and their optima by scipy's linprog.

Each is a set of stores that inputs fill or drain at a price, against a demand. A store leaks only
in proportion to its own level, so it moves one way within a phase, and bounds at the ends of the
phases hold throughout.
"""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import linprog

from swclqr import Problem, Solution, solve
from tests.truth import audit, generator

KINDS = "plain", "ties", "redundant inputs", "empty stores", "zero costs", "all at once"


def feasible(seed: int) -> Problem:
    """Return a programme of the kind KINDS[seed % len(KINDS)], with a demand that can be met.

    All but the plain ones have round numbers, so that their vertices are exactly degenerate.
    """
    rng, kind = np.random.default_rng([3, seed]), KINDS[seed % len(KINDS)]
    n, m, K = rng.integers(1, 4), rng.integers(1, 4), rng.choice([2, 3, 5, 8, 12, 24])
    step = rng.choice([0.25, 1, 1])
    B = rng.choice([-1, 0, 0.5, 1, 1, 2], (n, m))
    B[rng.integers(n, size=m), np.arange(m)] = rng.choice([-1, 1, 1], m)  # each input acts
    capacity = rng.choice([1.0, 2, 5], n)
    x0 = capacity * rng.choice([0.25, 0.5, 1], n)
    prices = rng.uniform(-1, 3, (K, m))

    if kind == "plain":
        units = 10 ** rng.uniform(-2, 3, n)
        B = B * rng.uniform(0.5, 1.5, B.shape) * units[:, None]
        capacity, x0, prices = capacity * units, x0 * units, prices * 10 ** rng.uniform(-3, 3)
    if kind in ("ties", "all at once"):
        prices = rng.choice([-1.0, 1, 1, 2], (K, 1)) * rng.choice([1, 1, 2], m)
    if kind in ("redundant inputs", "all at once"):
        factor = rng.choice([1, 1, -1, 2])  # the first input's twin, opposite or double
        fee = rng.choice([0, 0, 0.5])
        B, prices = np.c_[B, factor * B[:, 0]], np.c_[prices, factor * prices[:, 0] + fee]
    if kind in ("empty stores", "all at once"):
        x0[: rng.integers(1, n + 1)] = 0.0
        if rng.random() < 0.5:  # then with no demand it is best to rest at 0
            prices = np.abs(prices)
    if kind in ("zero costs", "all at once"):
        prices = prices * (rng.random((K, 1)) < rng.choice([0, 0.5, 0.8]))

    # One plan supplies exactly the demand, and leaves each store to leak.
    supply = rng.choice([0, 0.25, 0.5, 1], prices.shape) * (rng.random() < 0.6)
    leak = rng.choice([0, 0, 0.1], n)
    left = x0 * np.exp(-leak * K * step)
    return Problem(
        [np.diag(-leak)] * K,
        [B] * K,
        c=-supply @ B.T,
        x0=x0,
        tf=K * step,
        delta_min=step,
        delta_max=step,
        Q=0,
        R=0,
        r=prices,
        u_min=rng.choice([0, 0, -1]),
        u_max=1,
        x_min=0,
        x_max=np.where(rng.random(n) < 0.8, capacity, np.inf),
        xf_min=left * rng.choice([0, 0.5, 1], n),
    )


def infeasible(seed: int) -> Problem:
    """Return feasible(seed), with a target or a demand that is 0.1% to 100% beyond any plan."""
    problem, rng = feasible(seed), np.random.default_rng([4, seed])
    step, margin = problem.delta_max[0], 10 ** rng.uniform(-3, 0)
    most_inflow = np.abs(problem.B[0, 0]).sum() + np.abs(problem.c[:, 0]).max()
    if rng.random() < 0.5:
        x_max, xf_min = problem.x_max[0].copy(), problem.xf_min.copy()
        x_max[0] = np.inf
        xf_min[0] = (1 + margin) * (problem.x0[0] + most_inflow * problem.tf) + margin
        return problem.replace(x_max=x_max, xf_min=xf_min)
    c, k = problem.c.copy(), rng.integers(len(problem.modes))
    most_held = min(problem.x_max[0, 0], problem.x0[0] + most_inflow * k * step)
    c[k, 0] = -(1 + margin) * (most_held / step + np.abs(problem.B[0, 0]).sum()) - margin
    return problem.replace(c=c)


def optimum(problem: Problem) -> float:
    """Return the least cost of such a programme, or inf if it has no plan.

    The variables are the input and the last state of each phase.
    """
    (_, n, m), modes, steps = problem.B.shape, problem.modes, problem.delta_max
    K = len(modes)
    dynamics, drift = np.zeros((K, n, K, m + n)), np.zeros((K, n))
    for k, i in enumerate(modes):
        F = expm(generator(problem.A[i], problem.B[i], problem.c[i]) * steps[k])[:n]
        dynamics[k, :, k], drift[k] = np.c_[-F[:, n:-1], np.eye(n)], F[:, -1]
        if k:
            dynamics[k, :, k - 1, m:] = -F[:, :n]
        else:
            drift[k] += F[:, :n] @ problem.x0
    lo = np.c_[problem.u_min[modes], problem.x_min[modes]]
    hi = np.c_[problem.u_max[modes], problem.x_max[modes]]
    lo[-1, m:] = np.maximum(lo[-1, m:], problem.xf_min)
    hi[-1, m:] = np.minimum(hi[-1, m:], problem.xf_max)
    prices = np.c_[problem.r[modes] * steps[:, None], np.zeros((K, n))]

    # linprog's tolerances are absolute, so it is given numbers near 1.
    money, levels = stake(problem) or 1.0, store_sizes(problem)
    units = np.r_[np.ones(m), levels]
    result = linprog(
        prices.ravel() / money,
        A_eq=(dynamics * units / levels[:, None, None]).reshape(K * n, -1),
        b_eq=(drift / levels).ravel(),
        bounds=np.c_[(lo / units).ravel(), (hi / units).ravel()],
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if result.status not in (0, 2):  # solved, or shown to be infeasible
        raise RuntimeError(result.message)
    return money * result.fun if result.success else np.inf


def stake(problem: Problem) -> float:
    """Return the most that a plan can pay or earn: a scale for a cost that may well be 0."""
    return float(problem.delta_max @ np.abs(problem.r[problem.modes]).sum(axis=1))


def store_sizes(problem: Problem) -> Any:
    """Return a scale for each store, which it has even if it stays empty."""
    capacity = np.nan_to_num(problem.x_max[0], posinf=0)
    sizes = np.max([capacity, problem.x0, np.abs(problem.B[0]).sum(axis=1)], axis=0)
    return np.where(sizes > 0, sizes, sizes.max())


def verdict(solution: Solution) -> str:
    """Return "solved", "unsolved", or "false success" unless the plan is feasible and optimal."""
    if not solution.success:
        return "unsolved"
    problem = solution.problem
    truth = audit(problem, solution.u, solution.delta, solution.x)
    size = np.maximum(store_sizes(problem), np.abs(solution.x).max(axis=0))
    inputs = solution.u.clip(problem.u_min[problem.modes], problem.u_max[problem.modes])
    holds = (
        np.array_equal(solution.u, inputs)
        and np.array_equal(solution.delta, problem.delta_max)
        and (np.maximum(truth.beyond, problem.xf_min - truth.end) <= 1e-7 * size).all()
        and abs(solution.J - truth.J) <= 1e-9 * stake(problem)
        and abs(truth.J - optimum(problem)) <= 1e-6 * stake(problem)
    )
    return "solved" if holds else "false success"


def outcome(seed: int) -> str:
    """Return the verdict on the solution of feasible(seed)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return verdict(solve(feasible(seed)))
