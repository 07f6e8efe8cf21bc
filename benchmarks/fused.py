"""The whole of cost_and_gradient against scipy's expm on the same Van Loan blocks."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from peers import van_loan_blocks
from scipy.linalg import expm
from timing import race, ratio, show, table

import swclqr
from tests.problems import REFERENCE, random_system

CASES: dict[str, Callable[[], swclqr.Problem]] = {
    **{name: REFERENCE[name] for name in ("paper_1", "paper_1_long")},
    **{f"{n} states": partial(random_system, states=n) for n in (10, 50)},
}


def cost_from(problem: swclqr.Problem, exponentials: Any, u: Any) -> float:
    """Return the cost that the exponentials give, for a problem without drift or reference."""
    p, x, J = exponentials.shape[1] // 2, problem.x0, 0.0
    for big, held in zip(exponentials, u, strict=True):
        z = np.r_[x, held]
        end = big[p:, p:] @ z
        x, J = end[: len(x)], J + end @ big[:p, p:] @ z / 2
    return float(J + x @ problem.E @ x / 2)


def fused_row(name: str, seconds: float) -> list[str]:
    """Race on random inputs, and on durations that all differ, so that none can be shared."""
    problem, rng = CASES[name](), np.random.default_rng(0)
    K, m = len(problem.modes), problem.B.shape[2]
    u, shares = rng.uniform(-1, 1, (K, m)), rng.uniform(0.5, 1.5, K)
    delta = (problem.tf - problem.t0) * shares / shares.sum()
    ours = partial(swclqr.cost_and_gradient, problem, u, delta)
    theirs = partial(expm, van_loan_blocks(problem) * delta[:, None, None])
    if not np.isclose(ours()[0], cost_from(problem, theirs(), u), rtol=1e-9, atol=0):
        raise RuntimeError(f"the blocks of {name} do not give swclqr's cost")
    our_time, their_time = race(ours, theirs, seconds=seconds)
    return [name, str(K), show(our_time), show(their_time), ratio(their_time / our_time)]


def fused_table(cases: Iterable[str] = CASES, seconds: float = 2) -> str:
    """Measure the named cases, each for about this long."""
    rows = [fused_row(name, seconds) for name in cases]
    return table(["Problem", "Phases", "swclqr", "`expm`", "Speed-up"], rows)
