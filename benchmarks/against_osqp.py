"""swclqr against OSQP on a fixed grid, where the exactly sampled problem is a quadratic program."""

from typing import Any, NamedTuple

import numpy as np
import osqp
from peers import van_loan_blocks
from scipy import sparse
from scipy.linalg import expm
from timing import ratio, table, timed

import swclqr
from tests.problems import afti
from tests.truth import audit, verdict

# The instants in each phase at which OSQP holds the state bounds, and its tolerance. The first is
# the usual MPC problem with OSQP's default. The others approach the continuous-time problem.
SETTINGS = (1, 1e-3), (4, 1e-3), (16, 1e-3), (4, 1e-5)
MAX_ITER = 20_000


class Program(NamedTuple):
    """Minimise ½ vᵀPv + qᵀv with lo ≤ Av ≤ hi, for v = [x_0; u_0; x_1; ...; u_{K-1}; x_K]."""

    P: Any
    q: Any
    A: Any
    lo: Any
    hi: Any


def sampled(problem: swclqr.Problem, checks: int) -> Program:
    """Sample the dynamics and the cost exactly, for one mode without drift on an even grid."""
    (_, n, m), K, h = problem.B.shape, len(problem.modes), problem.delta_max[0]
    block = van_loan_blocks(problem)[0]
    p, width = len(block) // 2, n + m
    big = expm(block * h)
    G = big[p:, p:].T @ big[:p, p:]
    linear = G[:width, width:].sum(axis=1)  # the column of the constant, if there is one
    P = sparse.block_diag([G[:width, :width]] * K + [problem.E])
    q = np.r_[np.tile(linear, K), -problem.E @ problem.x_ref]

    # Each phase has rows for its dynamics, its inputs, and its bounded states at each check.
    bounded = np.isfinite(problem.x_min[0]) | np.isfinite(problem.x_max[0])
    flows = expm(block[p:, p:] * np.linspace(0, h, checks + 1)[1:, None, None])[:, :n, :width]
    stage = np.r_[flows[-1], np.eye(m, width, n), flows[:, bounded].reshape(-1, width)]
    rows = np.zeros((n + K * len(stage), K * width + n))
    rows[:n, :n] = np.eye(n)
    for k in range(K):
        top, left = n + k * len(stage), k * width
        rows[top : top + len(stage), left : left + width] = stage
        rows[top : top + n, left + width : left + width + n] = -np.eye(n)
    lo, hi = (
        np.r_[problem.x0, np.tile(np.r_[np.zeros(n), u[0], np.tile(x[0, bounded], checks)], K)]
        for u, x in ((problem.u_min, problem.x_min), (problem.u_max, problem.x_max))
    )
    return Program(sparse.triu(P, format="csc"), q, sparse.csc_matrix(rows), lo, hi)


def set_up(program: Program, tolerance: float) -> Any:
    """Return a fresh solver. A used one would remember its step size and its answer."""
    solver = osqp.OSQP()
    accuracy = {"eps_abs": tolerance, "eps_rel": tolerance, "polishing": True}
    solver.setup(*program, max_iter=MAX_ITER, verbose=False, **accuracy)
    return solver


def osqp_row(problem: swclqr.Problem, J: float, checks: int, tol: float, rounds: int) -> list[str]:
    """Time both solvers in turn, and audit OSQP's answer against our cost J."""
    times = []
    for _ in range(rounds):
        program, sampling = timed(sampled, problem, checks)
        solver, setting_up = timed(set_up, program, tol)
        result, solving = timed(solver.solve, raise_error=False)
        _, ours = timed(lambda: swclqr.solve(problem.replace()))
        times.append([sampling, setting_up, solving, ours])
    sampling, setting_up, solving, ours = np.median(times, axis=0)
    _, n, m = problem.B.shape
    stages = np.append(result.x, np.zeros(m)).reshape(-1, n + m)
    truth = audit(problem, stages[:-1, n:], problem.delta_max, stages[:, :n])
    return [
        str(checks),
        f"{tol:.0e}" + ("" if result.info.status == "solved" else f" ({result.info.status})"),
        f"{truth.J / J - 1:+.0e}",
        f"{max(truth.violation, truth.defect):.0e}",
        ratio(solving / ours),
        ratio((sampling + setting_up + solving) / ours),
    ]


def osqp_table(rounds: int = 25) -> str:
    """Compare on afti."""
    problem = afti()
    solution = swclqr.solve(problem)
    if (outcome := verdict(solution)) != "solved":
        raise RuntimeError(f"swclqr's answer for afti is no yardstick: {outcome}")
    head = ["Checks", "Tolerance", "Excess J", "Error", "Speed-up", "With set-up"]
    return table(head, [osqp_row(problem, solution.J, *setting, rounds) for setting in SETTINGS])
