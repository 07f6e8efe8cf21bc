"""A closed loop on a fixed grid, by swclqr and by DAQP on the condensed quadratic program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from peers import van_loan_blocks
from scipy.linalg import expm
from timing import race, ratio, show, table

import swclqr
from tests.truth import audit, verdict

PHASES, PERIOD = 20, 0.1


def cart() -> swclqr.Problem:
    """A cart with bounds on its force and its speed.

    The speed is linear within a phase, so bounds at the sample times pose the very same problem.
    """
    return swclqr.Problem(
        [[0, 1], [0, 0]],
        [[0], [1]],
        x0=[2, 0],
        tf=PHASES * PERIOD,
        cycles=PHASES,
        delta_min=PERIOD,
        delta_max=PERIOD,
        Q=[10, 1],
        R=0.1,
        E=10,
        u_min=-1,
        u_max=1,
        x_min=[None, -0.8],
        x_max=[None, 0.8],
    )


def daqp_controller(problem: swclqr.Problem) -> Callable[[Any], Any]:
    """Return a function from x0 to the inputs, for one mode without drift or reference.

    The states are eliminated here, once, so that a step is a single call into CasADi.
    """
    (_, n, m), K = problem.B.shape, len(problem.modes)
    big, p = expm(van_loan_blocks(problem)[0] * problem.delta_max[0]), n + m
    F, G = big[p : p + n, p:], big[p:, p:].T @ big[:p, p:]
    bounded = np.isfinite(problem.x_min[0]) | np.isfinite(problem.x_max[0])

    # The state, the cost and the bounded states, in terms of [x0; u_0; ...; u_{K-1}].
    x, H, limited = np.eye(n, n + K * m), np.zeros((n + K * m, n + K * m)), []
    for k in range(K):
        z = np.r_[x, np.eye(m, n + K * m, n + k * m)]
        x, H = F @ z, H + z.T @ G @ z
        limited.append(x[bounded])
    H, rows = H + x.T @ problem.E @ x, np.concatenate(limited)
    h, a, x0 = ca.DM((H + H.T)[n:, n:] / 2), ca.DM(rows[:, n:]), ca.MX.sym("x0", n)
    coasting = ca.DM(rows[:, :n]) @ x0
    answer = ca.conic("qp", "daqp", {"h": h.sparsity(), "a": a.sparsity()})(
        h=h,
        g=ca.DM(H[n:, :n]) @ x0,
        a=a,
        lba=ca.DM(np.tile(problem.x_min[0, bounded], K)) - coasting,
        uba=ca.DM(np.tile(problem.x_max[0, bounded], K)) - coasting,
        lbx=np.tile(problem.u_min[0], K),
        ubx=np.tile(problem.u_max[0], K),
    )
    controller = ca.Function("controller", [x0], [answer["x"]])
    return lambda state: controller(state).full().reshape(K, m)


def daqp_table(steps: int = 40) -> str:
    """Follow swclqr's plans, and race the two solvers from each state on the way."""
    problem = cart()
    theirs, plan = daqp_controller(problem), swclqr.solve(problem)

    def ours(x: Any, guess: swclqr.Solution) -> swclqr.Solution:
        return swclqr.solve(problem.replace(x0=x), guess=guess)

    times, solved, differences = [], 0, []
    for _ in range(steps):
        x = plan.x[1]
        times.append(race(partial(ours, x, plan), partial(theirs, x), seconds=0))
        plan = ours(x, plan)
        solved += verdict(plan) == "solved"
        truth = audit(plan.problem, theirs(x), plan.delta, plan.x)
        differences.append(max(abs(truth.J / plan.J - 1), truth.violation))
    our_time, their_time = np.mean(times, axis=0)
    row = [f"{solved} of {steps}", show(our_time), show(their_time), ratio(their_time / our_time)]
    return table(
        ["Solved", "swclqr", "DAQP", "Speed-up", "Difference"], [[*row, f"{max(differences):.0e}"]]
    )
