"""Judges a schedule with scipy alone, so that no solver marks its own work."""

from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from swclqr import Problem, Solution


class Audit(NamedTuple):
    """A schedule's true cost and its worst errors, relative to the largest state or input."""

    J: float
    violation: float  # of any bound or constraint, at densely sampled times
    defect: float  # the largest jump where the replay restarts from a reported state
    end: Any = np.nan  # the last state, in its own units
    beyond: Any = np.inf  # (K, n), how far each phase takes each state out of bounds, likewise


def generator(A: Any, B: Any, c: Any) -> Any:
    """Return the matrix Z of one mode, for z = [x; u; 1]."""
    top = np.c_[A, B, c]
    return np.r_[top, np.zeros((top.shape[1] - len(top), top.shape[1]))]


def gramian(Z: Any, W: Any, duration: float) -> Any:
    """Return the integral of exp(Zᵀt) W exp(Zt): Gauss quadrature on a short step, doubled."""
    doublings = max(0, np.frexp(np.abs(Z).sum() * duration)[1])
    h = duration / 2.0**doublings
    nodes, weights = np.polynomial.legendre.leggauss(8)
    flows = expm(Z * (h * (nodes[:, None, None] + 1) / 2))
    G = np.tensordot(weights * h / 2, flows.swapaxes(1, 2) @ W @ flows, 1)
    for level in range(doublings):
        F = expm(Z * h * 2.0**level)
        G = G + F.T @ G @ F
    return G


def samples(Z: Any, z: Any, duration: float) -> Any:
    """Return z at 1,025 even times in a phase, and as many in its first 3% and its first 0.1%."""
    blocks = []
    for span in (duration, duration / 32, duration / 1024):
        block = z[None]
        for F in expm(Z * (span / 2.0 ** np.arange(10, 0, -1))[:, None, None]):
            block = np.r_[block, block @ F.T]
        blocks += [block, [expm(Z * span) @ z]]
    return np.concatenate(blocks)


def excess(values: Any, lo: Any, hi: Any) -> float:
    """Return how far values lie outside their bounds."""
    return float(np.maximum(lo - values, values - hi).max(initial=0))


def straying(Z: Any, dense: Any, duration: float, lo: Any, hi: Any) -> Any:
    """Return how far each state leaves its bounds in a phase, given the phase's samples.

    A peak between the even samples is sampled again closely: a soft bound pays for its height.
    """
    n = len(lo)
    even = np.maximum(lo - dense[:1025, :n], dense[:1025, :n] - hi)
    for peak in set(even.argmax(axis=0)) - {0, 1024}:
        dense = np.r_[dense, samples(Z, dense[peak - 1], duration / 512)]
    return np.maximum(lo - dense[:, :n], dense[:, :n] - hi).max(axis=0, initial=0)


def in_force(problem: Problem, since_t0: float) -> Any:
    """Return the problem's public attributes as its timetable has left them by this time."""
    now = {name: value for name, value in vars(problem).items() if not name.startswith("_")}
    M, n, m = problem.B.shape
    shapes = {"x_ref": (M, n), "u_ref": (M, m)}
    for when, changes in sorted((problem.timetable or {}).items()):
        if when - problem.t0 > since_t0:
            break
        for name, value in changes.items():
            shape = shapes.get(name, now[name].shape)
            if name in ("Q", "R") and value.size in (1, shape[1]):  # a number or a diagonal
                value = np.eye(shape[1]) * value.ravel()
            if value.size > 1:  # one item, or one for each mode
                value = value.reshape(-1, *shape[1:])
            now[name] = np.broadcast_to(value, shape)
    return SimpleNamespace(**now)


def by_phase(problem: Problem, delta: Any) -> list[Any]:
    """Return the attributes in force in the middle of each phase."""
    if not problem.timetable:
        return [problem] * len(delta)
    return [in_force(problem, middle) for middle in np.cumsum(delta) - delta / 2]


def overhang(problem: Problem, delta: Any) -> float:
    """Return how far a change of the timetable lies inside a phase, at most."""
    changes = np.array(list(problem.timetable or {}))[:, None] - problem.t0
    ends = np.cumsum(delta)
    return float(np.minimum(changes - (ends - delta), ends - changes).max(initial=0))


def references(problem: Problem, mode: int) -> tuple[Any, Any]:
    """Return x_ref and u_ref in one mode."""
    x_ref, u_ref = (ref[mode] if ref.ndim == 2 else ref for ref in (problem.x_ref, problem.u_ref))
    return x_ref, u_ref


def weight(problem: Problem, i: int) -> Any:
    """Return W, for a running cost of ½ zᵀWz in mode i, with z = [x; u; 1]."""
    centre = np.concatenate(references(problem, i))
    offset = np.c_[np.eye(len(centre)), -centre]
    W = np.block([[problem.Q[i], problem.N[i]], [problem.N[i].T, problem.R[i]]])
    W, prices = offset.T @ W @ offset, np.r_[problem.q[i], problem.r[i], problem.cost_rate[i]]
    W[-1] += prices
    W[:, -1] += prices
    return W


def stays(problem: Problem, delta: Any) -> list[list[Any]]:
    """Return each stay as [mode, length]. The one under way before t0, if any, comes first."""
    found: list[list[Any]] = []
    if problem.previous_mode is not None:
        found.append([problem.previous_mode, problem.elapsed])
    for k in np.flatnonzero(delta):
        if not found or found[-1][0] != problem.modes[k]:
            found.append([problem.modes[k], 0.0])
        found[-1][1] += delta[k]
    return found


def cost_of_order(problem: Problem, order: Any) -> float:
    """Return what stays in these modes pay for following each other. The first pays nothing."""
    M = len(problem.A)
    table = np.broadcast_to(problem.switch_cost, (M, M))  # a vector is the same from every mode
    return float(sum(table[old, new] for old, new in pairwise(order) if old != new))


def cost_of_switches(problem: Problem, delta: Any) -> float:
    """Return what the stays pay for beginning."""
    return cost_of_order(problem, [mode for mode, _ in stays(problem, delta)])


def audit(problem: Problem, u: Any, delta: Any, x: Any) -> Audit:
    """Replay a schedule in open loop.

    An unstable plant would lose every digit that way, so each time errors have grown
    thirty-fold, the replay restarts from the reported state x and the jump counts as a defect.
    """
    (M, n, _), T = problem.B.shape, problem.tf - problem.t0
    if not all(np.isfinite(part).all() for part in (u, delta, x)) or not delta.sum() < 2 * T:
        return Audit(np.inf, np.inf, np.inf)
    is_soft = np.isfinite(problem.soft)
    paths = problem.path if isinstance(problem.path, tuple) else [problem.path] * M
    state, growth, J, worst, defect = problem.x0, np.eye(n), 0.0, 0.0, 0.0
    beyond, data = np.zeros((len(delta), n)), by_phase(problem, delta)
    for k in np.flatnonzero(delta):
        now, i, z = data[k], problem.modes[k], np.r_[state, u[k], 1]
        Z = generator(now.A[i], now.B[i], now.c[i])
        J += z @ gramian(Z, weight(now, i), delta[k]) @ z / 2
        worst = max(worst, excess(u[k], now.u_min[i], now.u_max[i]))
        if paths[i] or np.isfinite([now.x_min[i], now.x_max[i]]).any():
            dense = samples(Z, z, delta[k])
            beyond[k] = straying(Z, dense, delta[k], now.x_min[i], now.x_max[i])
            J += problem.soft[is_soft] @ beyond[k, is_soft] ** 2 * delta[k] / 2
            worst = beyond[k, ~is_soft].max(initial=worst)
            if paths[i]:
                worst = max(worst, excess(dense[:, :-1] @ paths[i].A.T, paths[i].lb, paths[i].ub))
        F = expm(Z * delta[k])
        state, growth = F[:n] @ z, F[:n, :n] @ growth
        if np.abs(growth).max() > 30:
            state, growth, defect = x[k + 1], np.eye(n), max(defect, np.abs(state - x[k + 1]).max())
    J += (state - problem.xf_ref) @ problem.E @ (state - problem.xf_ref) / 2
    J += cost_of_switches(problem, delta)
    worst = max(worst, excess(state, problem.xf_min, problem.xf_max))
    if problem.terminal:
        worst = max(
            worst, excess(problem.terminal.A @ state, problem.terminal.lb, problem.terminal.ub)
        )
    size = max(np.abs(x).max(), np.abs(u[delta > 0]).max(initial=0), 1e-15)  # even at rest
    shortest = T if problem.tf_min is None else problem.tf_min - problem.t0
    miss = max(excess(delta.sum(), shortest, T), overhang(problem, delta))
    timing = max(miss, excess(delta, problem.delta_min, problem.delta_max)) / T
    return Audit(float(J), max(worst / size, timing), defect / size, state, beyond)


def dwell_shortfall(problem: Problem, delta: Any) -> float:
    """Return the most by which a stay falls short of min_dwell, as a share of the horizon."""
    T, found = problem.tf - problem.t0, stays(problem, delta)
    short = [problem.min_dwell[mode] - length for mode, length in found]
    if problem.previous_mode is not None and len(found) == 1:  # it may outlast the horizon
        short = [min(short[0], T - delta.sum())]
    return max([0.0, *short]) / T


def verdict(solution: Solution) -> str:
    """Return "solved", "unsolved", or "false success" if a replay finds an error above 1e-7."""
    if not solution.success:
        return "unsolved"
    truth = audit(solution.problem, solution.u, solution.delta, solution.x)
    errors = truth.violation, truth.defect, dwell_shortfall(solution.problem, solution.delta)
    holds = np.max(errors) <= 1e-7 and abs(solution.J - truth.J) <= 1e-7 * abs(truth.J)
    holds = holds and np.isfinite(truth.J)  # a forbidden switch costs inf
    return "solved" if holds else "false success"
