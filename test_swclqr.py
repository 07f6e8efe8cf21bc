"""Tests of the method, against closed forms, mpmath, scipy's integrators and published values.

They need swclqr.py beside them, and no other file.
"""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import examples
import swclqr
from swclqr import Problem, cost_and_gradient, simulate
from tests.helpers import checked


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


def phase_errors(A, B, t, **weights):
    model = Problem(A, B, x0=np.ones(len(A)), tf=t or 1, **weights)._model
    F, G = swclqr._phases(model, np.zeros(1, np.int64), np.array([float(t)]))
    exact = exact_phase(model.Z[0], model.W[0], t)
    return max(
        np.abs(X[0] - Y).max() / (np.abs(Y).max() or 1) for X, Y in zip((F, G), exact, strict=True)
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


@pytest.mark.parametrize("seed", range(6))
def test_cost_and_states_match_an_ode_integrator(seed):
    p, u, delta = random_case(seed, m=seed % 3)
    trajectory, y = simulate(p, u, delta), np.append(p.x0, 0)
    for k in np.flatnonzero(delta):

        def rate(t, y, i=p.modes[k], u=u[k]):
            x, v = y[:-1] - p.x_ref, u - p.u_ref
            running = x @ p.Q[i] @ x / 2 + x @ p.N[i] @ v + v @ p.R[i] @ v / 2
            return np.append(p.A[i] @ y[:-1] + p.B[i] @ u + p.c[i], running)

        run = solve_ivp(rate, trajectory.t[k : k + 2], y, "DOP853", rtol=1e-12, atol=1e-13)
        assert_allclose(trajectory.state(run.t), run.y[:-1].T, rtol=1e-9, atol=1e-10)
        y = run.y[:, -1]
    J = y[-1] + (y[:-1] - p.x_ref) @ p.E @ (y[:-1] - p.x_ref) / 2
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


def test_example_1_is_below_the_paper_and_first_order_optimal():
    solution = checked(examples.paper_1())
    assert 28.25 < solution.J <= 28.2795
    _, du, ddelta = cost_and_gradient(solution.problem, solution.u, solution.delta)
    used = solution.delta > 0
    assert solution.delta[used].min() > 1e-3 and used.sum() < 15
    assert np.ptp(ddelta[used]) < 1e-4 and ddelta[~used].min() > ddelta[used].max() - 1e-4
    assert_allclose(np.clip(solution.u - du, -1, 1), solution.u, atol=1e-10)


def test_example_3_gives_the_published_switching_times():
    solution = checked(examples.paper_3())
    assert_allclose(solution.tau, [0.100, 0.297, 0.433, 0.642, 0.767], atol=6e-4)
    assert 2 * solution.J == pytest.approx(4.504794, abs=1e-6)


def test_example_2_hops_once():
    solution = checked(examples.paper_2())
    (stance, _, lift_off), (flight, _, _) = solution.schedule()
    assert (stance, flight) == (0, 1) and solution.J <= 25_210
    assert_allclose(solution.state([lift_off, 1])[:, 0], [0.5, 0.7], atol=1e-7)
    assert (solution.u[:, 1:] == [0.5, 9.81]).all()
