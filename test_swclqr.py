"""Tests of the method, against closed forms, mpmath, scipy's integrators and published values.

They need swclqr.py beside them, and no other file.
"""

import ast
import inspect
import os
import subprocess
import symtable
import sys
import textwrap
from pathlib import Path

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint, OptimizeResult

import swclqr
from swclqr import Problem, Trajectory, cost_and_gradient, simulate, solve, solve_paper

SOURCE = Path(swclqr.__file__).read_text("utf-8")
PART_I = SOURCE[: SOURCE.index("\n# Part II") + 1]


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


# ---- The numpy in the docstrings, and Proposition 1


def run_docstring(kernel, names):
    """Run the block of numpy in a kernel's docstring, on these names."""
    exec(textwrap.dedent(inspect.getdoc(kernel).split("::\n\n")[1].split("\n\n")[0]), names)


@pytest.mark.parametrize(("n", "m"), [(1, 0), (3, 2), (9, 3)])
def test_the_numpy_in_the_gradient_s_docstring_is_what_its_loops_compute(n, m):
    rng, K, p, modes = np.random.default_rng(n), 4, n + 1 + m, np.array([1, 0, 0, 1])
    Z, W, F, G = (rng.normal(size=(count, p, p)) for count in (2, 2, K, K + 1))
    z, dJ_dz, dJ_dt = rng.normal(size=(K + 1, p)), np.empty((K, p)), np.empty(K)
    swept = swclqr._new_recursion(K, n, p)._replace(costate=rng.normal(size=(K + 1, n + 1)))
    shown = dict(K=K, n=n, modes=modes, Z=Z, W=W, F=F, G=G, z=z, costate=swept.costate)
    shown |= dict(dJ_dz=np.empty((K, p)), dJ_ddelta=np.empty(K))
    run_docstring(swclqr._gradient, shown)
    J = swclqr._gradient((Z, W, modes), F, G, z, tuple(swept), dJ_dz, dJ_dt)
    assert J == pytest.approx(shown["J"], rel=1e-12)
    assert_allclose(dJ_dz, shown["dJ_dz"], rtol=1e-10)
    assert_allclose(dJ_dt, shown["dJ_ddelta"], rtol=1e-10)


@pytest.mark.parametrize("degree", [2, 5, 9])
@pytest.mark.parametrize(("n", "m"), [(1, 0), (3, 2), (9, 3)])
def test_the_numpy_in_pade_s_docstring_is_what_its_loops_compute(n, m, degree):
    rng, p, h = np.random.default_rng(n), n + 1 + m, 0.7  # too long a step to be exact, but for 9
    Z, root = np.zeros((1, p, p)), rng.normal(size=(p, p))
    Z[0, :n] = rng.normal(size=(n, p))
    terms = swclqr._shared_terms(Z, (root @ root.T)[None], n, 1.0)[0][0, :degree]
    shown = dict(np=np, _PADE=swclqr._PADE, degree=degree, h=h, p=p, terms=terms)
    run_docstring(swclqr._pade, shown)
    change, G = np.empty((2, p, p))
    swclqr._pade(terms, h, n, True, change, G, np.empty((4, p, p)))
    assert_allclose(change + np.eye(p), shown["F"], atol=1e-12)
    assert_allclose(G, shown["G"], atol=1e-12 * np.abs(G).max())


@pytest.mark.parametrize(("n", "m"), [(1, 0), (3, 2), (9, 3)])
def test_the_numpy_in_the_sweep_s_docstring_is_what_its_loops_compute(n, m):
    rng, K, p = np.random.default_rng(n), 4, n + 1 + m
    F, root = np.tile(np.eye(p), (K, 1, 1)), rng.normal(size=(K + 1, p, p))
    F[:, :n], G, z = (
        rng.normal(size=(K, n, p)),
        root @ root.swapaxes(1, 2),
        rng.normal(size=(K + 1, p)),
    )
    z[0, n] = 1
    shown = dict(np=np, K=K, n=n, p=p, F=F, G=G, z=z.copy(), S=np.zeros((K + 1, n + 1, n + 1)))
    run_docstring(swclqr._sweep, shown)
    recursion = swclqr._new_recursion(K, n, p)
    swclqr._sweep(F, G, np.ones((K, p), bool), z, tuple(recursion))
    assert_allclose(recursion.S, shown["S"], rtol=1e-10)
    assert_allclose(z, shown["z"], rtol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_cost_to_go_is_the_cost_from_any_state_with_the_inputs_held(seed):
    p, u, delta = random_case(seed, m=seed)
    trajectory, rng = simulate(p, u, delta), np.random.default_rng(seed)
    S = trajectory.cost_to_go()
    assert S.shape == (7, 4, 4)
    assert_allclose(S, S.swapaxes(1, 2), atol=1e-12 * np.abs(S).max())
    for first in range(7):
        for start in trajectory.x[first], rng.normal(size=3):
            x, J = start, 0
            for k in first + np.flatnonzero(delta[first:]):
                _, states, cost = integrate(p, p.modes[k], u[k], (0, delta[k]), x)
                x, J = states[-1], J + cost
            J += (x - p.x_ref) @ p.E @ (x - p.x_ref) / 2
            assert np.r_[start, 1] @ S[first] @ np.r_[start, 1] / 2 == pytest.approx(J, rel=1e-9)


def test_cost_to_go_by_hand():
    # From x, with u = -1 for a time 1: J = ½ (x² - x + 1/3 + 1) + ½ · 2 (x - 1)².
    S = simulate(Problem(0, 1, x0=5, tf=1, E=2), [[-1]], [1]).cost_to_go()
    assert_allclose(S, [[[3, -2.5], [-2.5, 10 / 3]], [[2, 0], [0, 0]]], atol=1e-14)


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


# ---- solve_paper


def as_in_the_paper(p, clock=1):
    """Return the arguments of solve_paper for a problem, with its times multiplied by clock."""
    rates = {name: getattr(p, name) / clock for name in "ABQR"}
    limits = {"u_min": p.u_min, "u_max": p.u_max}
    return rates | limits | {"E": p.E, "x0": p.x0, "tf": p.tf * clock, "sequence": p.modes}


@pytest.mark.parametrize("clock", [1, 1e-6])
def test_solve_paper_on_example_1_in_seconds_and_microseconds(clock):
    p = paper_1()
    result = solve_paper(**as_in_the_paper(p, clock))
    assert isinstance(result, OptimizeResult) and result.success
    assert result.fun == pytest.approx(28.27934, abs=1e-5)
    assert result.u.shape == (50, 2) and np.abs(result.u).max() <= 1
    assert result.delta.shape == (50,) and result.delta.min() >= 0
    assert result.delta.sum() == pytest.approx(2 * clock, rel=1e-9)
    assert simulate(p, result.u, result.delta / clock).J == pytest.approx(result.fun, rel=1e-12)


def test_solve_paper_on_example_3_which_has_no_inputs():
    result = solve_paper(paper_3().A, None, 1, None, 0, [1, 1], 1, [0, 1] * 3)
    assert result.success and result.u.shape == (6, 0)
    assert_allclose(result.delta.cumsum(), [0.100, 0.297, 0.433, 0.642, 0.767, 1], atol=6e-4)
    assert 2 * result.fun == pytest.approx(4.504794, abs=1e-6)


def test_solve_paper_on_the_scalar_case_by_hand():
    scalar = [[[0]]], [[[1]]], 1, 1, 0, [1], 1, [0]
    result = solve_paper(*scalar)
    assert_allclose([result.u[0, 0], result.fun], [-3 / 8, 13 / 32], rtol=1e-6)
    assert solve_paper(*scalar, u_min=-0.25).u[0, 0] == pytest.approx(-0.25)
    assert solve_paper(*scalar, u_min=1, u_max=2).fun == pytest.approx(5 / 3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("A", np.eye(3)),
        ("A", np.zeros((10, 3, 2))),
        ("A", "text"),
        ("A", np.full((10, 3, 3), np.inf)),
    ]
    + [("B", np.zeros((9, 3, 2))), ("B", np.zeros((10, 2, 2))), ("Q", np.eye(2)), ("Q", np.nan)]
    + [("R", np.eye(3)), ("R", None), ("E", np.ones(3)), ("x0", [1, 2]), ("x0", [1, [2], 3])]
    + [("x0", [1, np.inf, 3]), ("tf", 0), ("tf", np.inf), ("tf", [1, 2]), ("sequence", [])]
    + [("sequence", [10]), ("sequence", [-1]), ("sequence", [0.5]), ("sequence", [[0, 1]])]
    + [("A", np.full((10, 3, 3), 1j)), ("x0", [1, 2, 1j]), ("x0", [1, 2, 10**400])]
    + [("u_min", np.zeros(3)), ("u_min", 2), ("u_max", np.ones((2, 10)))],
)
def test_solve_paper_names_a_bad_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        solve_paper(**as_in_the_paper(paper_1()) | {name: value})


def test_part_i_is_short_and_runs_alone(tmp_path):
    assert len(PART_I.splitlines()) <= 650
    call = f"solve_paper({paper_3().A.tolist()}, None, 1, None, 0, [1, 1], 1, [0, 1] * 3)"
    script = tmp_path / "part_i.py"
    example = "import doctest; print(*doctest.testmod())"  # its failures, and its lines
    script.write_text(f"{PART_I}print(round(2 * {call}.fun, 5))\n{example}\n", "utf-8")
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}  # the other tests run these compiled
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert run.stdout.split() == ["4.50479", "0", "3"], run.stderr


def test_part_i_begins_with_the_method_and_imports_only_what_it_uses():
    tree = ast.parse(PART_I)
    functions = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
    assert functions[0] == "solve_paper"
    imports = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
    imported = {alias.asname or alias.name for node in imports for alias in node.names}
    assert imported <= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


# ---- The check


def by_hand(**changes):
    """A cart speeds up for 1 s in mode 0, and brakes for 2 s in mode 1. It turns at t = 12."""
    A = [[[0, 1], [0, 0]]] * 2
    problem = Problem(A, [0, 1], **{"x0": [0, 0], "t0": 10, "tf": 13, "Q": [0, 1]} | changes)
    x = np.array([[0, 0], [0.5, 1], [0.5, -1]])
    return Trajectory(problem, np.nan, np.array([[1.0], [-1.0]]), np.array([1.0, 2.0]), x)


def test_check_passes_a_trajectory_that_touches_every_bound():
    limits = dict(u_min=-1, u_max=1, x_min=[0, -1], x_max=1, xf_min=[0.5, -1], xf_max=[0.5, -1])
    check = by_hand(**limits, delta_min=1, delta_max=2, min_dwell=[1, 2]).check()
    assert check._fields == ("feasible", "J", "violation", "constraint", "time")
    assert check.feasible is True and check.violation < 1e-14 and check.J == pytest.approx(2)


@pytest.mark.parametrize(
    ("changes", "constraint", "violation", "time"),
    [
        ({"x0": [0, 0.25]}, "x0", 0.25, 10),
        ({"c": [[0, 0], [0.1, 0]]}, "dynamics", 0.2, 13),
        ({"tf": 13.5}, "tf", 0.5, 13),
        ({"tf": 12.5}, "tf", 0.5, 13),
        ({"tf": 15, "tf_min": 13.25}, "tf", 0.25, 13),
        ({"delta_min": 1.25}, "delta_min", 0.25, 10),
        ({"delta_max": 1.75}, "delta_max", 0.25, 11),
        ({"min_dwell": [0, 2.5]}, "min_dwell", 0.5, 11),
        ({"min_dwell": [1.5, 0]}, "min_dwell", 0.5, 10),
        ({"min_dwell": [1.5, 0], "previous_mode": 0, "elapsed": 0.25}, "min_dwell", 0.25, 10),
        ({"min_dwell": [0, 1], "previous_mode": 1, "elapsed": 0.25}, "min_dwell", 0.75, 10),
        ({"u_min": -0.5}, "u_min[0]", 0.5, 11),
        ({"u_max": [[0.75], [-1]]}, "u_max[0]", 0.25, 10),
        ({"x_max": [0.9, None]}, "x_max[0]", 0.1, 12),
        ({"x_max": [[0.4, None], [1, None]]}, "x_max[0]", 0.1, 11),
        ({"x_min": [None, -0.5]}, "x_min[1]", 0.5, 13),
        ({"xf_min": [0.75, None]}, "xf_min[0]", 0.25, 13),
        ({"xf_max": [None, -1.5]}, "xf_max[1]", 0.5, 13),
        ({"path": LinearConstraint([[1, 0, -1]], ub=1.75)}, "path.ub[0]", 0.25, 12),
        ({"path": [None, LinearConstraint([[0, 1, 1]], lb=-1)]}, "path[1].lb[0]", 1, 13),
        ({"terminal": LinearConstraint([[1, 0], [1, 1]], lb=0)}, "terminal.lb[1]", 0.5, 13),
        ({"u_min": -0.9, "x_max": [0.6, None], "xf_min": [0.55, None]}, "x_max[0]", 0.4, 12),
    ],
)
def test_check_names_each_kind_of_violation(changes, constraint, violation, time):
    check = by_hand(**changes).check()
    assert check.feasible is False and check.constraint.startswith(constraint)
    assert check.violation == pytest.approx(violation, rel=1e-9)
    assert check.time == pytest.approx(time, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "more"),
    [
        ({"x_max": [0.9, None], "soft": 100}, 100 * 0.1**2 * 2 / 2),
        ({"E": [4, 0], "xf_ref": [1.5, 0]}, 2),
        ({"cost_rate": [1, 10]}, 21),
        ({"q": [0, 2], "r": [[1], [3]]}, 1 + 1 - 6),
        ({"x_ref": [[0, 1], [0, 0]], "u_ref": [[1], [-1]]}, -1.5),
        ({"switch_cost": [5, 7]}, 7),
        ({"switch_cost": [5, 7], "previous_mode": 0}, 7),
        ({"switch_cost": [5, 7], "previous_mode": 1}, 12),
        ({"min_dwell": [1.5, 0], "previous_mode": 0, "elapsed": 0.5}, 0),
        ({"tf": 15, "tf_min": 11}, 0),
    ],
)
def test_check_adds_up_each_term_of_the_cost(changes, more):
    check = by_hand(**changes).check()
    assert check.feasible and check.J == pytest.approx(2 + more, abs=1e-9)


@pytest.mark.parametrize("example", [paper_1, paper_2, paper_3])
def test_check_fails_after_a_small_shift(example):
    solution = solve(example())
    assert solution.check()[:3] == (True, solution.J, solution.violation)
    used = np.flatnonzero(solution.delta)
    for name, shift, rows in ("u", 1e-3, used), ("delta", 1e-4, used), ("x", 1e-4, [0, *used + 1]):
        array = getattr(solution, name)
        for index in np.ndindex(array.shape):
            if name == "u" and not solution.problem.B[solution.modes[index[0]], :, index[1]].any():
                continue  # in flight the force moves nothing
            for step in (shift, -shift, np.nan) * (index[0] in rows):
                kept, array[index] = array[index], array[index] + step
                assert not solution.check().feasible, (name, index, step)
                array[index] = kept
    assert solution.check().feasible


def test_check_reads_nothing_but_problem_u_delta_and_x():
    solution = solve(paper_2())
    bare = Trajectory.__new__(Trajectory)
    vars(bare).update({name: getattr(solution, name) for name in ("problem", "u", "delta", "x")})
    assert bare.check() == solution.check()


def test_check_keeps_the_digits_of_an_unstable_plant():
    # An input of -x/3 holds x at rest. In open loop, its rounding error would grow by exp(100).
    problem = Problem(1, 3, x0=0.7, tf=100, R=0, u_min=-1, u_max=1, cycles=100, x_max=0.7)
    u, x = np.full((100, 1), -0.7 / 3), np.full((101, 1), 0.7)
    check = Trajectory(problem, 0, u, np.ones(100), x).check()
    assert check.feasible and check.J == pytest.approx(100 * 0.49 / 2, rel=1e-12)


def test_check_finds_one_high_peak_among_many():
    # exp(t / 100) sin(50 t) is highest at its last crest.
    problem = Problem([[0.01, 50], [-50, 0.01]], x0=[0, 1], tf=10, x_max=[1.1, None])
    crest = (np.arctan(-5000) + 159 * np.pi) / 50
    check = simulate(problem, None, [10]).check()
    assert check.violation == pytest.approx(np.exp(crest / 100) * np.sin(50 * crest) - 1.1)
    assert not check.feasible and check.time == pytest.approx(crest, abs=1e-6)


def test_check_is_short_stands_together_and_calls_nothing_of_the_search():
    # Follow every name that it can reach in the source, since no tracer sees into a kernel.
    nodes = [node for node in ast.parse(SOURCE).body if node.lineno > len(PART_I.splitlines())]
    functions = {node.name: node for node in nodes if isinstance(node, ast.FunctionDef)}
    reached, waiting = set(), {Trajectory.check.__name__}
    while waiting:
        reached |= waiting
        names = (node for name in waiting for node in ast.walk(functions[name]))
        waiting = {node.id for node in names if isinstance(node, ast.Name)} & {*functions} - reached
    first = min(functions[name].lineno for name in reached)
    last = max(functions[name].end_lineno for name in reached)
    assert len(reached) > 3 and last - first < 400
    assert sum(functions[name].end_lineno - functions[name].lineno + 1 for name in reached) <= 300
    assert (
        len({name for name, node in functions.items() if first <= node.lineno <= last} - reached)
        == 0
    )

    trajectory, entered = by_hand(x_max=0.9, soft=[1, None], xf_min=0, min_dwell=1), set()

    def record(frame, event, arg):
        if event == "call" and frame.f_globals is vars(swclqr):
            entered.add(frame.f_code.co_firstlineno)

    sys.setprofile(record)
    try:
        trajectory.check()
    finally:
        sys.setprofile(None)
    beyond = {line for line in entered if line > len(PART_I.splitlines())}
    assert beyond and first - 1 <= min(beyond) and max(beyond) <= last


def test_the_solver_borrows_only_the_peak_finder_from_the_rest_of_the_file():
    solver = SOURCE[len(PART_I) : SOURCE.index("\n# The check, between")]
    scopes = [symtable.symtable(solver, "swclqr.py", "exec")]
    for scope in scopes:
        scopes += scope.get_children()
    used = {name.get_name() for scope in scopes for name in scope.get_symbols() if name.is_global()}
    rest = symtable.symtable(SOURCE[SOURCE.index("# ---- Trajectory.check") :], "swclqr.py", "exec")
    defined = {name.get_name() for name in rest.get_symbols() if name.is_assigned()}
    assert "_sweep" in used and {"Problem", "_audit"} <= defined
    assert not used & defined
