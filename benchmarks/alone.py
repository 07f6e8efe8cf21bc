"""The gradient, workers and BLAS threads, each against its plain alternative."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from peers import van_loan_blocks
from timing import python, race, show, table

import examples
import swclqr
from tests.problems import random_system

THREAD_SETTINGS = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"
THREAD_PROBLEMS = "paper_3", "paper_1", "cartpole"
THREAD_SCRIPT = f"""
import swclqr, timing
from tests import problems
for name in {THREAD_PROBLEMS}:
    problem = problems.REFERENCE[name]()
    swclqr.solve(problem)
    print(*timing.race(lambda: swclqr.solve(problem), seconds=0.2))
"""


def ratio_row(work: str, ours: float, against: str, theirs: float) -> list[str]:
    """Return a table row that compares two times."""
    ratio = f"{theirs / ours:.3g}× as fast" if ours < theirs else f"{ours / theirs:.3g}× as long"
    return [work, show(ours), f"{against}: {show(theirs)}", ratio]


def gradient(problem: swclqr.Problem) -> Callable[[], Any]:
    """Return a call of cost_and_gradient, with its kernels compiled."""
    K, m = len(problem.modes), problem.B.shape[2]
    call = partial(swclqr.cost_and_gradient, problem, np.zeros((K, m)), np.full(K, 0.04))
    call()
    return call


def gradient_rows() -> list[list[str]]:
    """Time cost_and_gradient against scipy's expm on the Van Loan blocks alone, and over K."""
    rows = []
    for name, problem in {"Example 1": examples.paper_1(), "50 states": random_system(50)}.items():
        blocks = partial(scipy.linalg.expm, 0.04 * van_loan_blocks(problem))
        ours, theirs = race(gradient(problem), blocks)
        rows.append(
            ratio_row(f"`cost_and_gradient`, {name}", ours, "scipy's `expm` on the blocks", theirs)
        )
    small, large = race(*(gradient(examples.paper_1().replace(cycles=c)) for c in (100, 10_000)))
    return [*rows, ratio_row("`cost_and_gradient`, 100,000 phases", large, "1,000 phases", small)]


def workers_row(starts: int = 16) -> list[str]:
    """Time many starts of the bounded cart-pole on two workers and on one."""
    solve = partial(swclqr.solve, examples.cartpole(), starts=starts)
    one, two = race(partial(solve, workers=1), partial(solve, workers=2), seconds=8)
    return ratio_row(f"{starts} starts of cartpole_bounded, two workers", two, "one", one)


def thread_rows(rounds: int = 3) -> list[list[str]]:
    """Time solves with BLAS's default threads and with one, in alternating processes."""

    def times(threads: str | None) -> list[float]:
        printed = python(THREAD_SCRIPT, **dict.fromkeys(THREAD_SETTINGS, threads))
        return [float(word) for word in printed.split()]

    default, single = np.min([[times(None), times("1")] for _ in range(rounds)], axis=0)
    return [
        ratio_row(f"Default BLAS threads, {name}", many, "one thread", one)
        for name, many, one in zip(THREAD_PROBLEMS, default, single, strict=True)
    ]


def ratios_table() -> str:
    """Measure all three."""
    rows = [*gradient_rows(), workers_row(), *thread_rows()]
    return table(["Work", "Time", "Against", "Ratio"], rows)
