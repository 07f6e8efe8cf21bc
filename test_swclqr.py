"""Tests of the method, against closed forms, mpmath, scipy's integrators and published values.

They need swclqr.py beside them, and no other file.
"""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import swclqr
from swclqr import Problem, cost_and_gradient, simulate, solve


def integrate(p, mode, u, span, x):
    """Follow one phase with scipy. Return the times of its steps, the states, and the cost."""

    def rate(t, y):
        e, v = y[:-1] - p.x_ref, u - p.u_ref
        running = e @ p.Q[mode] @ e / 2 + e @ p.N[mode] @ v + v @ p.R[mode] @ v / 2
        return np.append(p.A[mode] @ y[:-1] + p.B[mode] @ u + p.c[mode], running)

    accuracy = {"rtol": 1e-12, "atol": 1e-13, "max_step": (span[1] - span[0]) / 16}
    run = solve_ivp(rate, span, np.append(x, 0), "DOP853", **accuracy)
    return run.t, run.y[:-1].T, run.y[-1, -1]


def assert_within(values, lo, hi):
    assert np.maximum(lo - values, values - hi).max(initial=0) < 1e-7


def checked(problem, **options):
    """Solve, and have scipy's integrator confirm the states, the bounds and the cost."""
    solution = solve(problem, **options)
    p, x, J = solution.problem, problem.x0, 0
    assert solution.success and solution.optimality <= 1e-10
    assert solution.delta.min() >= 0 and solution.delta.sum() == pytest.approx(
        p.tf - p.t0, rel=1e-7
    )
    for k in np.flatnonzero(solution.delta):
        mode, u = p.modes[k], solution.u[k]
        _, states, cost = integrate(p, mode, u, (0, solution.delta[k]), x)
        x, J = states[-1], J + cost
        assert_allclose(solution.x[k + 1], x, atol=1e-7)
        assert_within(u, p.u_min[mode], p.u_max[mode])
        assert_within(states, p.x_min[mode], p.x_max[mode])
    assert_within(x, p.xf_min, p.xf_max)
    assert solution.J == pytest.approx(J + (x - p.x_ref) @ p.E @ (x - p.x_ref) / 2, rel=1e-8)
    return solution


def random_case(seed, m=2):
    """Return a problem that uses every term of the cost, and a schedule with a skipped phase."""
    rng = np.random.default_rng(seed)
    M, n = 3, 3
    root = rng.normal(size=(M, n + m, n + m))
    W = root @ root.swapaxes(1, 2)
    cost = {"Q": W[:, :n, :n], "N": W[:, :n, n:], "R": W[:, n:, n:], "E": W[0, :n, :n]}
    offsets = {
        "c": rng.normal(size=(M, n)),
        "x_ref": rng.normal(size=n),
        "u_ref": rng.normal(size=m),
    }
    A, B = rng.normal(size=(M, n, n)), rng.normal(size=(M, n, m))
    problem = Problem(A, B, x0=rng.normal(size=n), t0=1, tf=3, cycles=2, **cost, **offsets)
    delta = rng.random(6) * (np.arange(6) != seed % 6)
    return problem, rng.normal(size=(6, m)), 2 * delta / delta.sum()


# ---- The exponential and the Gramian


def exact_phase(Z, W, t):
    """Return F and G to 60 digits, by Taylor's series on a tiny step and doubling."""
    with mpmath.workdps(80):
        p, doublings = len(Z), 40
        block = mpmath.matrix(np.block([[-Z.T, W], [0 * Z, Z]]).tolist()) * (
            mpmath.mpf(t) / 2**doublings
        )
        big = mpmath.expm(block)
        F = big[p:, p:]
        G = F.T * big[:p, p:]
        for _ in range(doublings):
            G, F = G + F.T * G * F, F * F
        return np.array(F.tolist(), float), np.array(G.tolist(), float)


def simulated_phase(problem, t):
    """Return the rows of F for x, and G, from phases that start at chosen z = [x; 1; u]."""
    _, n, m = problem.B.shape

    def run(v):
        return simulate(problem.replace(x0=v[:n]), [v[n:]], [t])

    unit, rest = np.eye(n + m), run(np.zeros(n + m))
    ahead, behind = [run(e) for e in unit], [run(-e) for e in unit]
    F = np.transpose([(a.x[1] - b.x[1]) / 2 for a, b in zip(ahead, behind, strict=True)])
    # J = ½ zᵀGz is quadratic in v = [x; u], so differences of any size are exact.
    up, down = np.array([a.J for a in ahead]), np.array([b.J for b in behind])
    G = np.array([[run(d + e).J for d in unit] for e in unit]) - up - up[:, None] + rest.J
    linear = (up - down) / 2
    G = np.insert(np.insert(G, n, linear, axis=0), n, np.insert(linear, n, 2 * rest.J), axis=1)
    return np.insert(F, n, rest.x[1], axis=1), G


def phase_errors(A, B, t, **weights):
    """Return the larger relative error of F and G, for one phase of length t."""
    p = Problem(A, B, x0=np.ones(len(A)), tf=t or 1, **weights)
    _, n, m = p.B.shape
    Z = np.r_[np.c_[p.A[0], p.c[0], p.B[0]], np.zeros((1 + m, n + 1 + m))]
    F, G = exact_phase(Z, block_diag(p.Q[0], 0, p.R[0]), t)
    simulated_F, simulated_G = simulated_phase(p, t)
    return max(
        np.abs(simulated_F - F[:n]).max() / np.abs(F).max(),
        np.abs(simulated_G - G).max() / (np.abs(G).max() or 1),
    )


@pytest.mark.parametrize("t", [0, 1e-9, 1e-4, 0.003, 0.02, 0.07, 0.15, 0.3, 0.45, 1, 4])
def test_each_pade_degree_agrees_with_mpmath(t):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    assert phase_errors(A, B, t, c=[1, 2, 3]) < 1e-13
    assert phase_errors(A, None, t, Q=1e12) < 1e-13
    exact = exact_phase(A, 0 * A, t)[0]
    assert np.abs(swclqr.expm(A * t) - exact).max() < 1e-13 * np.abs(exact).max()


@pytest.mark.parametrize(
    "A",
    [
        np.zeros((2, 2)),
        np.eye(5, k=1),
        30 * np.eye(10, k=1),
        np.eye(3, k=1) - np.eye(3),
        [[3, 1], [0, 2]],
    ]
    + [
        [[0, 20], [-20, 0]],
        [[-1, 1e9], [-1e-9, -1]],
        np.random.default_rng(1).normal(size=(10, 10)) / 2,
    ],
)
def test_singular_defective_unstable_and_badly_scaled_modes(A):
    assert phase_errors(np.array(A, float), np.eye(len(A))[-1], 1.5) < 1e-13


@pytest.mark.parametrize(
    "A",
    [0.5 * np.array([[-494.08845191, 0], [12566.3706, -12566.3706]])]
    + [np.array([[-rate, rate], [0, -1.0]]) for rate in (30, 50, 1e3, 5e4)]
    + [np.diag([-1e5, -1e-2]), np.array([[-5e4, 5e4 - 1], [5e4 - 1, -5e4]])],
)
def test_stiff_modes_agree_with_mpmath(A):
    assert phase_errors(A, [1, 2], 1) < 1e-10
    exact = exact_phase(A, 0 * A, 1)[0]
    assert np.abs(swclqr.expm(A) - exact).max() < 1e-10 * np.abs(exact).max()


def test_a_slow_mode_survives_beside_a_very_fast_one():
    assert_allclose(swclqr.expm([[-1, 0], [1e17, -1e17]])[:, 0], np.exp(-1), rtol=1e-13)


# ---- J and its gradient


@pytest.mark.parametrize("seed", range(6))
def test_cost_and_states_match_an_ode_integrator(seed):
    p, u, delta = random_case(seed, m=seed % 3)
    trajectory, x, J = simulate(p, u, delta), p.x0, 0
    for k in np.flatnonzero(delta):
        times, states, cost = integrate(p, p.modes[k], u[k], trajectory.t[k : k + 2], x)
        assert_allclose(trajectory.state(times), states, rtol=1e-9, atol=1e-10)
        x, J = states[-1], J + cost
    J += (x - p.x_ref) @ p.E @ (x - p.x_ref) / 2
    assert trajectory.J == cost_and_gradient(p, u, delta)[0] == pytest.approx(J, rel=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_gradient_matches_differences(seed):
    problem, u, delta = random_case(seed, m=seed % 3)
    J, du, ddelta = cost_and_gradient(problem, u, delta)
    point, h = np.append(u, delta), 1e-6

    def cost(v):
        return cost_and_gradient(problem, v[: u.size].reshape(u.shape), v[u.size :])[0]

    forward = [
        (4 * cost(point + e) - cost(point + 2 * e) - 3 * J) / (2 * h)
        for e in h * np.eye(len(point))
    ]
    assert_allclose(np.append(du, ddelta), forward, rtol=1e-6, atol=1e-7 * J)


@pytest.mark.parametrize("seed", range(3))
def test_splitting_a_phase_leaves_the_cost_unchanged(seed):
    problem, u, delta = random_case(seed)
    split = problem.replace(sequence=problem.modes.repeat(2), cycles=1)
    J = simulate(split, u.repeat(2, axis=0), np.outer(delta, [0.3, 0.7]).ravel()).J
    assert J == pytest.approx(simulate(problem, u, delta).J, rel=1e-13)


# ---- Minima in closed form


def test_scalar_case_by_hand():
    # x = 1 + u t gives J = (1 + u + u²/3 + u²) / 2, which is least at u = -3/8.
    solution = checked(Problem(0, 1, x0=1, tf=1))
    assert_allclose([solution.u[0, 0], solution.J], [-3 / 8, 13 / 32], rtol=1e-14)
    assert checked(Problem(0, 1, x0=1, tf=1, u_min=-0.25)).u[0, 0] == -0.25


def test_many_phases_approach_the_riccati_solution_from_above():
    A, B = np.array([[0, 1], [2, -1]]), np.array([[0], [1]])

    def rate(t, P):
        P = P.reshape(2, 2)
        return (A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(2)).ravel()

    optimum = solve_ivp(rate, (0, 3), np.eye(2).ravel(), rtol=1e-12, atol=1e-12).y[0, -1] / 2
    gaps = np.array(
        [
            checked(Problem(A, B, x0=[1, 0], tf=3, E=1, cycles=K)).J / optimum - 1
            for K in (10, 20, 80)
        ]
    )
    assert 0 < gaps[2] < gaps[1] / 12 < gaps[0] / 36 and gaps[2] < 1e-4


@pytest.mark.parametrize(("cycles", "options"), [(60, {"max_iter": 10}), (1, {"max_phases": 60})])
def test_the_grid_is_graded_as_quantisation_theory_says(cycles, options):
    # The best continuous input is -exp(-t), at a cost of 1/2.
    # K steps lose at least (∫ |u̇|^(2/3) dt)³ / (24 K²) of it.
    solution = checked(Problem(0, 1, x0=1, tf=9, E=1, cycles=cycles), **options)
    assert solution.J - 0.5 == pytest.approx((1.5 * (1 - np.exp(-6))) ** 3 / (24 * 60**2), rel=0.01)


def test_a_saturated_arc_takes_one_phase():
    # The input stays at -1 until x = 1, which is at t = 2.
    # From there the problem is the one without bounds.
    solution = checked(Problem(0, 1, x0=3, tf=8, E=1, cycles=30, u_min=-1, u_max=1))
    assert solution.delta.all() and solution.u[0, 0] == -1 < solution.u[1:].min()
    assert (
        solution.tau[0] == pytest.approx(2, abs=0.05) and 0 < solution.J - (26 / 6 + 1 + 0.5) < 2e-4
    )


# ---- The paper's examples


def paper_1():
    """Example 1: ten modes, three states and two bounded inputs."""
    A = [
        [[-2.5, 0.5, 0.3], [0.4, -2.0, 0.6], [0.2, 0.3, -1.8]],
        [[-1.9, 3.2, 0.4], [0.3, -2.1, 0.5], [0.0, 0.6, -2.3]],
        [[-2.2, 0.0, 0.5], [0.2, -1.7, 0.4], [0.3, 0.2, -2.0]],
        [[-1.8, 0.3, 0.2], [0.5, -2.4, 0.0], [0.4, 0.0, -2.2]],
        [[-2.0, 0.4, 0.0], [0.3, -2.2, 0.2], [0.5, 0.3, -1.9]],
        [[-2.3, 0.2, 0.3], [0.0, -2.0, 0.4], [0.2, 0.5, -2.1]],
        [[-1.7, 0.5, 0.4], [0.2, -2.5, 0.3], [1.1, 0.2, -2.4]],
        [[-2.1, 0.3, 0.2], [0.4, -1.9, 0.5], [0.3, 0.1, -2.0]],
        [[-2.4, 0.0, 0.5], [0.2, -2.3, 0.3], [0.4, 0.2, -1.8]],
        [[-1.8, 0.4, 0.3], [0.5, -2.1, 0.2], [0.2, 3.1, -2.2]],
    ]
    B = [
        [[1.5, 0.3], [0.4, 1.2], [0.2, 0.8]],
        [[1.2, 0.5], [0.3, 0.9], [0.4, 1.1]],
        [[1.0, 0.4], [0.5, 1.3], [0.3, 0.7]],
        [[1.4, 0.2], [0.6, 1.0], [0.1, 0.9]],
        [[1.3, 0.1], [0.2, 1.4], [0.5, 0.6]],
        [[1.1, 0.3], [0.4, 1.5], [0.2, 0.8]],
        [[1.6, 0.2], [0.3, 1.1], [0.4, 0.7]],
        [[1.0, 0.4], [0.5, 1.2], [0.3, 0.9]],
        [[1.2, 0.5], [0.1, 1.3], [0.6, 0.8]],
        [[1.4, 0.3], [0.2, 1.0], [0.5, 0.7]],
    ]
    return Problem(A, B, x0=[2, -1, 5], tf=2, Q=10, R=10, E=1, cycles=5, u_min=-1, u_max=1)


def paper_2():
    """Example 2: a mass on a spring hops to a height of 0.7 m, from rest."""
    mass, k, b, l0, g = 1.5, 100, 25, 0.5, 9.81
    stance = [[0, 1], [-k / mass, -b / mass]], [[0, 0, 0], [1 / mass, k / mass, -1]]
    flight = [[0, 1], [0, 0]], [[0, 0, 0], [0, 0, -1]]
    return Problem(
        [stance[0], flight[0]],
        [stance[1], flight[1]],
        x0=[0.4, 0],
        tf=1,
        Q=10,
        R=100,
        sequence=[0] * 10 + [1] * 10,
        cycles=3,
        u_min=[-100, l0, g],  # the force is free; equal bounds fix the rest length and gravity
        u_max=[100, l0, g],
        x_min=[[-np.inf, -np.inf], [l0, -np.inf]],  # in flight, y ≥ l0
        x_max=[[l0, np.inf], [np.inf, np.inf]],  # in stance, y ≤ l0
        xf_min=[0.7, -np.inf],
        xf_max=[0.7, np.inf],
    )


def paper_3():
    """Example 3: two unstable modes and no input, so that only the switching times are free."""
    return Problem([[[-1, 0], [1, 2]], [[1, 1], [1, -2]]], x0=[1, 1], tf=1, cycles=3)


def test_example_1_is_below_the_paper_and_first_order_optimal():
    solution = checked(paper_1())
    assert 28.25 < solution.J <= 28.2795
    _, du, ddelta = cost_and_gradient(solution.problem, solution.u, solution.delta)
    used = solution.delta > 0
    assert solution.delta[used].min() > 1e-3 and used.sum() < 15
    assert np.ptp(ddelta[used]) < 1e-4 and ddelta[~used].min() > ddelta[used].max() - 1e-4
    assert_allclose(np.clip(solution.u - du, -1, 1), solution.u, atol=1e-10)


def test_example_3_gives_the_published_switching_times():
    solution = checked(paper_3())
    assert_allclose(solution.tau, [0.100, 0.297, 0.433, 0.642, 0.767], atol=6e-4)
    assert 2 * solution.J == pytest.approx(4.504794, abs=1e-6)


def test_example_2_hops_once():
    solution = checked(paper_2())
    (stance, _, lift_off), (flight, _, _) = solution.schedule()
    assert (stance, flight) == (0, 1) and solution.J <= 25_210
    assert_allclose(solution.state([lift_off, 1])[:, 0], [0.5, 0.7], atol=1e-7)
    assert (solution.u[:, 1:] == [0.5, 9.81]).all()
