"""The same problems for other solvers, written as a practised user of each would write them.

Each builder takes a swclqr.Problem for its data alone, and returns a function that solves it from
equal durations and gives (u, delta, x).
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from swclqr import Problem

Solver = Callable[[], tuple[Any, Any, Any]]


def has_fixed_grid(problem: Problem) -> bool:
    """Return whether every duration is given."""
    return bool((problem.delta_min == problem.delta_max).all())


def rk4_phase(problem: Problem, i: int, steps: int) -> Any:
    """Return a function of (x, u, delta): the state after each RK4 step in mode i, and the cost."""
    _, n, m = problem.B.shape
    x, u, delta = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("delta")
    A, B, Q, R = (ca.sparsify(ca.DM(X[i])) for X in (problem.A, problem.B, problem.Q, problem.R))
    forcing = problem.c[i] + (B @ u if m else 0)
    cost, h, states = ca.bilin(R, u, u) * delta / 2 if m else 0, delta / steps, [x]
    for _ in range(steps):
        y, slope, move = states[-1], 0, 0
        for lead, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            stage = y + lead * h * slope
            slope, error = A @ stage + forcing, stage - problem.x_ref
            move, cost = move + weight * slope, cost + weight * h * ca.bilin(Q, error, error) / 2
        states.append(y + h * move)
    return ca.Function("phase", [x, u, delta], [ca.horzcat(*states[1:]), cost])


def multiple_shooting(problem: Problem, solver: str, steps: int) -> Solver:
    """Build a CasADi transcription for "ipopt" or "fatrop", with the given RK4 steps a phase.

    The elapsed time is an extra state, which keeps the stage structure that Fatrop needs.
    A fixed grid needs neither that state nor the durations, so it becomes a quadratic program.
    State bounds are imposed after every RK4 step.
    """
    (M, n, m), K, T = problem.B.shape, len(problem.modes), problem.tf - problem.t0
    phases = [rk4_phase(problem, i, steps) for i in range(M)]
    fixed = has_fixed_grid(problem)
    nx, nu = (n, m) if fixed else (n + 1, m + 1)
    X = [ca.SX.sym(f"x{k}", nx) for k in range(K + 1)]
    U = [ca.SX.sym(f"u{k}", nu) for k in range(K)]
    rows: list[Any] = []
    variables, free = [], np.full(nx, np.inf)

    def bound(expression: Any, lo: Any, hi: Any) -> None:
        rows.extend(
            (expression[j], lo[j], hi[j])
            for j in range(len(lo))
            if np.isfinite([lo[j], hi[j]]).any()
        )

    error = X[K][:n] - problem.x_ref
    cost = ca.bilin(ca.DM(problem.E), error, error) / 2
    for k, i in enumerate(problem.modes):
        u0 = np.clip(0, problem.u_min[i], problem.u_max[i])
        lo, hi = np.r_[problem.u_min[i], 0], np.r_[problem.u_max[i], T]
        variables.append((X[k], -free, free, np.r_[problem.x0, T * k / K][:nx]))
        variables.append((U[k], lo[:nu], hi[:nu], np.r_[u0, T / K][:nu]))
        delta = problem.delta_max[k] if fixed else U[k][m]
        states, phase_cost = phases[i](X[k][:n], U[k][:m] if m else ca.SX(0, 1), delta)
        cost += phase_cost
        end = states[:, -1] if fixed else ca.vertcat(states[:, -1], X[k][n] + delta)
        bound(X[k + 1] - end, np.zeros(nx), np.zeros(nx))
        if k == 0:
            bound(X[0], np.r_[problem.x0, 0][:nx], np.r_[problem.x0, 0][:nx])
        elif i != problem.modes[k - 1]:
            bound(X[k], problem.x_min[i], problem.x_max[i])
        for step in range(steps):
            bound(states[:, step], problem.x_min[i], problem.x_max[i])
    variables.append((X[K], -free, free, np.r_[problem.x0, T][:nx]))
    bound(X[K], np.r_[problem.xf_min, T][:nx], np.r_[problem.xf_max, T][:nx])

    w, lbx, ubx, start = (ca.vertcat(*column) for column in zip(*variables, strict=True))
    g, lbg, ubg = zip(*rows, strict=True)
    options: dict[str, Any] = {"print_time": False, "show_eval_warnings": False}
    if solver == "ipopt":
        options["ipopt"] = {"print_level": 0, "sb": "yes", "max_iter": 1000}
    else:
        equality = [bool(lo == hi) for lo, hi in zip(lbg, ubg, strict=True)]
        options |= {
            "structure_detection": "auto",
            "equality": equality,
            "fatrop": {"print_level": 0, "max_iter": 1000},
        }
    nlp = ca.nlpsol("nlp", solver, {"x": w, "f": cost, "g": ca.vertcat(*g)}, options)
    data: dict[str, Any] = {
        "x0": start,
        "lbx": lbx,
        "ubx": ubx,
        "lbg": ca.DM(lbg),
        "ubg": ca.DM(ubg),
    }

    def run() -> tuple[Any, Any, Any]:
        stages = np.append(nlp(**data)["x"].full(), np.zeros(nu)).reshape(K + 1, -1)
        delta = problem.delta_max if fixed else stages[:K, -1].clip(0)
        return stages[:K, nx : nx + m], delta, stages[:, :n]

    return run


def van_loan_blocks(problem: Problem) -> Any:
    """Return [[-Zᵀ, W], [0, Z]] for each phase, with z = [x; u], and a constant if needed."""
    M, n, m = problem.B.shape
    p = n + m + bool(problem.x_ref.any() or problem.c.any())
    Z, W = np.zeros((2, M, p, p))
    Z[:, :n] = np.concatenate([problem.A, problem.B, problem.c[:, :, None]], axis=2)[:, :, :p]
    error = np.c_[np.eye(n, n + m), -problem.x_ref][:, :p]
    W += error.T @ problem.Q @ error
    W[:, n : n + m, n : n + m] += problem.R
    return np.block([[-Z.swapaxes(1, 2), W], [0 * Z, Z]])[problem.modes]


def plain(problem: Problem) -> Solver:
    """Build the paper's method as it stands: scipy's expm, and SLSQP on inputs and durations.

    The cost has its exact gradient. State bounds hold at the nodes, with an exact Jacobian.
    """
    (_, n, m), modes, T = problem.B.shape, problem.modes, problem.tf - problem.t0
    blocks, K = van_loan_blocks(problem), len(modes)
    p = blocks.shape[1] // 2
    Z, W = blocks[:, p:, p:], blocks[:, :p, p:]
    lo = np.r_[problem.x_min[modes[1:]], problem.x_min[modes], [problem.xf_min]].ravel()
    hi = np.r_[problem.x_max[modes[1:]], problem.x_max[modes], [problem.xf_max]].ravel()
    nodes = np.r_[1:K, 1 : K + 1, K]
    memo: dict[bytes, Any] = {}

    def forward(v: Any) -> tuple[Any, Any, Any]:
        if v.tobytes() not in memo:
            big = expm(blocks * v[-K:, None, None])
            F, z = big[:, p:, p:], np.ones((K + 1, p))
            z[0, :n], z[:K, n : n + m] = problem.x0, v[:-K].reshape(K, m)
            for k in range(K):
                z[k + 1, :n] = F[k, :n] @ z[k]
            memo.clear()
            memo[v.tobytes()] = F, F.swapaxes(1, 2) @ big[:, :p, p:], z
        return memo[v.tobytes()]

    def cost(v: Any) -> tuple[float, Any]:
        F, G, z = forward(v)
        error, Gz = z[K, :n] - problem.x_ref, np.einsum("kij,kj->ki", G, z[:K])
        costate, du, ddelta = problem.E @ error, np.empty((K, m)), np.empty(K)
        J = (error @ costate + np.vdot(Gz, z[:K])) / 2
        for k in reversed(range(K)):
            y = F[k] @ z[k]
            ddelta[k] = y @ W[k] @ y / 2 + costate @ Z[k, :n] @ y
            dz = Gz[k] + costate @ F[k, :n]
            costate, du[k] = dz[:n], dz[n : n + m]
        return J, np.r_[du.ravel(), ddelta]

    def state_jacobian(v: Any) -> Any:
        F, _, z = forward(v)
        D = np.zeros((K + 1, n, len(v)))
        for k in range(K):
            D[k + 1] = F[k, :n, :n] @ D[k]
            D[k + 1, :, k * m : (k + 1) * m] = F[k, :n, n : n + m]
            D[k + 1, :, K * m + k] = Z[k, :n] @ F[k] @ z[k]
        return D[nodes].reshape(len(lo), -1)

    def state_rows(kind: str, sign: int, bound: Any, mask: Any) -> list[dict[str, Any]]:
        def fun(v: Any) -> Any:
            return sign * (forward(v)[2][nodes, :n].ravel() - bound)[mask]

        return [{"type": kind, "fun": fun, "jac": lambda v: sign * state_jacobian(v)[mask]}] * bool(
            mask.any()
        )

    total = np.r_[np.zeros(K * m), np.ones(K)]
    repeated = np.repeat(np.r_[modes[1:] == modes[:-1], np.zeros(K + 1, bool)], n)
    horizon = {"type": "eq", "fun": lambda v: total @ v - T, "jac": lambda v: total}
    constraints = [
        *([] if has_fixed_grid(problem) else [horizon]),
        *state_rows("eq", 1, lo, lo == hi),
        *state_rows("ineq", 1, lo, (lo < hi) & np.isfinite(lo) & ~repeated),
        *state_rows("ineq", -1, hi, (lo < hi) & np.isfinite(hi) & ~repeated),
    ]
    bounds = np.c_[
        np.r_[problem.u_min[modes].ravel(), problem.delta_min],
        np.r_[problem.u_max[modes].ravel(), np.minimum(problem.delta_max, T)],
    ]
    start = np.clip(total * T / K, *bounds.T)

    def run() -> tuple[Any, Any, Any]:
        with np.errstate(all="ignore"):
            v = minimize(
                cost,
                start,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=constraints,
                options={"ftol": 1e-9, "maxiter": 500},
            ).x
            return v[:-K].reshape(K, m), v[-K:].clip(0), forward(v)[2][:, :n]

    return run
