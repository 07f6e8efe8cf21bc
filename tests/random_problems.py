"""Seeded random problems with tight constraints, which are feasible by construction."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

import swclqr
from tests.truth import generator, samples, verdict


def random_modes(rng: np.random.Generator, M: int, n: int, kind: str) -> Any:
    """Return M matrices that are stable, unstable, or stiff with a pole at 100 to 10,000."""
    A = rng.normal(size=(M, n, n)) * rng.choice([1, 3]) / np.sqrt(n)
    for X in A:
        abscissa = rng.uniform(0.3, 2.5) if kind == "unstable" else -rng.uniform(0.1, 1.5)
        X += (abscissa - np.linalg.eigvals(X).real.max()) * np.eye(n)
        if kind == "stiff":
            v = rng.normal(size=n)
            X -= 10 ** rng.uniform(2, 4) * np.outer(v, v) / (v @ v)
    return A


def around(rng: np.random.Generator, values: Any, chance: float) -> tuple[Any, Any]:
    """Return bounds 0.2% to 20% of their size outside the columns of values, or none."""
    margin = np.abs(values).max(axis=0) * 10 ** rng.uniform(-2.7, -0.7, (2, values.shape[1]))
    margin[rng.random(margin.shape) > chance] = np.inf
    return values.min(axis=0) - margin[0], values.max(axis=0) + margin[1]


def random_problem(seed: int) -> swclqr.Problem:
    """Simulate a random schedule, then draw constraints closely around it."""
    rng = np.random.default_rng(seed)
    M, n, m = (int(rng.integers(*span)) for span in ((1, 5), (1, 7), (0, 4)))
    cycles = int(rng.integers(2, 5) if M > 1 else rng.integers(4, 13))
    A, B = (
        random_modes(rng, M, n, ("stable", "unstable", "stiff")[seed % 3]),
        rng.normal(size=(M, n, m)),
    )
    modes, x0, tf = np.tile(np.arange(M), cycles), rng.normal(size=n), rng.uniform(0.5, 2.5)
    u, delta = rng.uniform(-1, 1, (len(modes), m)), tf * rng.dirichlet(np.full(len(modes), 2))
    visited, x = [], x0
    for k, i in enumerate(modes):
        dense = samples(generator(A[i], B[i], np.zeros(n)), np.r_[x, u[k], 1], delta[k])
        visited.append(dense[:, :-1])
        x = dense[1024, :n]
    everywhere = np.concatenate(visited)
    by_mode = [np.concatenate(visited[i::M]) for i in range(M)]
    data: dict[str, Any] = {
        "Q": rng.uniform(0.1, 3, n),
        "R": 10 ** rng.uniform(-2, 0.5),
        "E": rng.choice([0, 1]),
    }
    if rng.random() < 0.7:
        data.update(u_min=-1.2, u_max=1.2)
    boxes = [
        around(rng, values[:, :n], 0.6)
        for values in (by_mode if rng.random() < 0.35 else [everywhere])
    ]
    data["x_min"], data["x_max"] = np.broadcast_to(boxes, (M, 2, n)).swapaxes(0, 1)
    if rng.random() < 0.5:
        C = rng.normal(size=(rng.integers(1, 3), n + m))
        data["path"] = LinearConstraint(C, *around(rng, everywhere @ C.T, 0.8))
    if rng.random() < 0.4:
        C = rng.normal(size=(rng.integers(1, 3), n))
        data["terminal"] = LinearConstraint(C, *around(rng, (C @ x)[None], 0.8))
    if rng.random() < 0.4:
        target = rng.random(n) < 0.5
        data.update(xf_min=np.where(target, x, -np.inf), xf_max=np.where(target, x, np.inf))
    return swclqr.Problem(A, B, x0=x0, tf=tf, cycles=cycles, **data)


def outcome(seed: int) -> str:
    """Return "solved", "unsolved" or "false success"."""
    problem = random_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        solution = swclqr.solve(problem)
    return verdict(solution)
