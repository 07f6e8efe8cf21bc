"""Costs, gains and derivatives found by scipy alone, to compare with swclqr's."""

import numpy as np
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import cholesky, expm, solve_triangular
from scipy.optimize import linprog, lsq_linear

from tests.truth import cost_of_switches, generator, gramian, references, weight


def condensed(problem, samples):
    """Return H and rows C with J = ½ vᵀHv and C v ≤ 0, for v = [1; u_0; u_1; ...], by scipy alone.

    The state bounds are imposed at so many samples of each phase.
    """
    (_, n, m), K = problem.B.shape, len(problem.modes)
    one, *inputs = np.split(np.eye(1 + K * m), np.arange(1, K * m + 1, m))
    x, H, rows = problem.x0[:, None] * one, 0, []

    def bound(value, lo, hi):
        rows.extend((value - np.nan_to_num(hi)[:, None] * one)[np.isfinite(hi)])
        rows.extend((np.nan_to_num(lo)[:, None] * one - value)[np.isfinite(lo)])

    for i, u, h in zip(problem.modes, inputs, problem.delta_max, strict=True):
        Z, z = generator(problem.A[i], problem.B[i], problem.c[i]), np.vstack([x, u, one])
        H = H + z.T @ gramian(Z, weight(problem, i), h) @ z
        bound(u, problem.u_min[i], problem.u_max[i])
        step = expm(Z * h / samples)
        if (problem.x_min != problem.x_min[0]).any() or (problem.x_max != problem.x_max[0]).any():
            bound(x, problem.x_min[i], problem.x_max[i])  # the phase before had other bounds
        for _ in range(samples):
            z = step @ z
            bound(z[:n], problem.x_min[i], problem.x_max[i])
        x = z[:n]
    bound(x, problem.xf_min, problem.xf_max)
    error = x - problem.xf_ref[:, None] * one
    H = H + 2 * cost_of_switches(problem, problem.delta_max) * one.T @ one
    return H + error.T @ problem.E @ error, np.array(rows)


def least_cost(problem, samples=1):
    """Solve the QP as a least-distance problem (Lawson and Hanson, 1974, chapter 23)."""
    H, C = condensed(problem, samples)
    U = cholesky(H[1:, 1:])
    shift = solve_triangular(U, H[1:, 0], trans="T")
    rows = solve_triangular(U, C[:, 1:].T, trans="T").T  # in w = U u + shift
    room = rows @ shift - C[:, 0] + 1e-12  # so that the two rows of a target leave a gap
    scale = np.sqrt(abs(H[0, 0]))
    system = -np.vstack([rows.T, room / scale]) / np.linalg.norm(rows, axis=1)
    w, chosen = np.zeros(len(U)), []
    while (excess := -np.append(w / scale, -1) @ system).max() > 1e-11:
        assert excess.argmax() not in chosen
        chosen.append(excess.argmax())  # the rows join one by one, since most never matter
        part = system[:, chosen]
        fit = part @ lsq_linear(part, np.eye(len(part))[-1], (0, np.inf), "bvls", tol=1e-15).x
        w = scale * fit[:-1] / (1 - fit[-1])
    return (H[0, 0] - shift @ shift + w @ w) / 2


def least_price(problem):
    """Solve a fixed grid with no quadratic cost as a linear programme, bounded at its nodes."""
    H, C = condensed(problem, 1)
    result = linprog(H[0, 1:], C[:, 1:], -C[:, 0], bounds=(None, None))
    assert result.success and np.abs(H[1:, 1:]).max() < 1e-12
    return H[0, 0] / 2 + result.fun


def replay(problem, u, delta):
    """Integrate a schedule with scipy. Return J without slack, the last state, and the excess.

    The excess (K, n) is how far each state strays beyond its bounds in each phase.
    """
    x, J, excess = problem.x0, 0.0, np.zeros((len(delta), len(problem.x0)))
    for k in np.flatnonzero(delta):
        i = problem.modes[k]

        def rates(t, y, i=i, k=k):
            x_ref, u_ref = references(problem, i)
            e, v = y[:-1] - x_ref, u[k] - u_ref
            cost = e @ problem.Q[i] @ e / 2 + e @ problem.N[i] @ v + v @ problem.R[i] @ v / 2
            price = problem.q[i] @ y[:-1] + problem.r[i] @ u[k]
            velocity = problem.A[i] @ y[:-1] + problem.B[i] @ u[k] + problem.c[i]
            return np.append(velocity, cost + price + problem.cost_rate[i])

        times = np.linspace(0, delta[k], 4001)
        accuracy = {"rtol": 1e-12, "atol": 1e-13}
        y = solve_ivp(rates, times[[0, -1]], np.append(x, J), "DOP853", times, **accuracy).y.T
        beyond = np.maximum(problem.x_min[i] - y[:, :-1], y[:, :-1] - problem.x_max[i])
        x, J, excess[k] = y[-1, :-1], y[-1, -1], beyond.max(axis=0).clip(0)
    J += cost_of_switches(problem, delta)
    return J + (x - problem.xf_ref) @ problem.E @ (x - problem.xf_ref) / 2, x, excess


def differences(function, point, step=1e-5):
    """Return central differences, with the axes of the point last."""
    steps = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + h) - function(point - h)) / (2 * step) for h in steps]
    return np.moveaxis(slopes, 0, -1).reshape(*np.shape(slopes[0]), *point.shape)


def sampled(problem, mode, h):
    """Return the transition (n, n + m) and the weight on [x; u] of a phase, by quadrature."""
    _, n, m = problem.B.shape
    Z = np.block([[problem.A[mode], problem.B[mode]], [np.zeros((m, n + m))]])
    W = np.block([[problem.Q[mode], problem.N[mode]], [problem.N[mode].T, problem.R[mode]]])
    G, _ = quad_vec(lambda t: expm(Z.T * t) @ W @ expm(Z * t), 0, h, epsrel=1e-12)
    return expm(Z * h)[:n], G


def riccati_gains(trajectory):
    """Run the textbook recursion on the inputs that are free."""
    problem, u = trajectory.problem, trajectory.u
    S, n = problem.E, len(problem.x0)
    gains = np.zeros((*u.shape, n))
    for k in np.flatnonzero(trajectory.delta)[::-1]:
        mode = problem.modes[k]
        F, G = sampled(problem, mode, trajectory.delta[k])
        H = G + F.T @ S @ F
        free = n + np.flatnonzero((problem.u_min[mode] < u[k]) & (u[k] < problem.u_max[mode]))
        gains[k, free - n] = np.linalg.solve(H[np.ix_(free, free)], H[free, :n])
        S = H[:n, :n] - H[:n, n:] @ gains[k]
    return gains
