"""Tests of Trajectory.gains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.linalg import solve_discrete_are

from swclqr import Problem, Trajectory, simulate, solve
from tests.helpers import INF, UNIT_INPUT, geared_cart, on_grid, quickest_stop, random_schedule
from tests.oracles import differences, riccati_gains, sampled


@pytest.mark.parametrize("seed", range(3))
def test_the_first_gain_on_a_long_grid_is_that_of_the_discrete_riccati_equation(seed):
    problem = on_grid(random_schedule(seed)[0].replace(sequence=[0], cycles=400, tf=80))
    F, G = sampled(problem, 0, 0.2)
    A, B = F[:, :3], F[:, 3:]
    S = solve_discrete_are(A, B, G[:3, :3], G[3:, 3:], s=G[:3, 3:])
    gain = np.linalg.solve(G[3:, 3:] + B.T @ S @ B, G[3:, :3] + B.T @ S @ A)
    gains = solve(problem).gains()
    assert gains.shape == (400, 2, 3)
    assert_allclose(gains[0], gain, rtol=1e-7)


def test_a_scalar_gain_by_hand():
    """J = ½ u² δ + ½ E (x + u δ)², so u = -E x / (1 + E δ)."""
    assert solve(Problem(0, 1, x0=1, tf=2, Q=0, E=3)).gains().tolist() == [[[approx(3 / 7)]]]


def test_inputs_on_a_bound_and_skipped_phases_have_rows_of_zeros():
    problem, _, delta = random_schedule(4)
    problem = problem.replace(u_min=[[-1, -1], [-2, -2]], u_max=[[1, 1], [2, 2]], cycles=3)
    u = [[1, 0], [1, -2], [0, 0], [2, -2], [0.5, 0.5], [0, 1]]
    trajectory = simulate(problem, u, [0.3, 0.2, 0, 0.1, 0.4, 0.2])
    gains = trajectory.gains()
    assert gains.any(axis=2).tolist() == [[0, 1], [1, 0], [0, 0], [0, 0], [1, 1], [1, 1]]
    assert_allclose(gains, riccati_gains(trajectory), atol=1e-9)


@pytest.mark.parametrize("limit", [INF, 0.8])
def test_gains_are_the_derivative_of_a_new_solve_on_a_fixed_grid(limit):
    problem = on_grid(random_schedule(5)[0].replace(u_min=-limit, u_max=limit, cycles=3))
    solution = solve(problem)
    gains = solution.gains()
    assert gains.any() and gains.all() == (limit == INF)
    for k in range(6):
        rest = problem.replace(sequence=problem.modes[k:], cycles=1, t0=solution.t[k])
        slopes = differences(lambda x, p=rest: solve(p.replace(x0=x)).u[0], solution.x[k], 1e-4)
        assert_allclose(gains[k], -slopes, atol=1e-5)


def test_a_solve_s_saturated_and_fixed_inputs_have_no_gain():
    solution = solve(geared_cart(E=10, **UNIT_INPUT))
    is_free = (np.abs(solution.u[:, 0]) < 1 - 1e-6) & (solution.delta > 0)
    assert 0 < is_free.sum() < 8
    assert_array_equal(solution.gains().any(axis=(1, 2)), is_free)
    fixed = solve(random_schedule(0)[0].replace(u_min=[0.3, None], u_max=[0.3, None]))
    assert not fixed.gains()[:, 0].any()
    assert_allclose(fixed.gains(), riccati_gains(fixed), atol=1e-7)


def test_state_constraints_references_and_rates_play_no_part_in_the_gains():
    plain = geared_cart(E=10)
    loaded = plain.replace(x_max=[1, 1.2], soft=[INF, 9], xf_min=0, xf_ref=[1, 1], cost_rate=[1, 2])
    assert_allclose(simulate(loaded, 0.5, 0.5).gains(), simulate(plain, 0.5, 0.5).gains())


def test_an_input_without_any_cost_has_no_gain():
    """Nothing that this input moves is weighted, so there is nothing to feed back."""
    assert not solve(quickest_stop(cycles=3, x_max=[INF, 1])).gains().any()


def test_gains_of_a_trajectory_made_of_lists():
    solution = solve(geared_cart(E=10, u_min=-1, u_max=1))
    plain = solution.as_dict()
    rebuilt = Trajectory(solution.problem, *(plain[name] for name in ("J", "u", "delta", "x")))
    assert_allclose(rebuilt.gains(), solution.gains())


def test_gains_of_an_autonomous_system_are_empty():
    problem = Problem(-np.eye(2), x0=[1, 1], tf=1, cycles=3)
    assert solve(problem).gains().shape == (3, 0, 2)


def test_feedback_holds_an_unstable_plant_that_open_loop_loses():
    problem = on_grid(Problem([[0, 1], [9, 0]], [0, 1], x0=[1, 0], tf=5, E=10, cycles=25))
    solution = solve(problem)
    F, _ = sampled(problem, 0, 0.2)
    x = pushed = problem.x0 + 0.01
    for u, gain, planned in zip(solution.u, solution.gains(), solution.x, strict=False):
        x = F @ np.append(x, u - gain @ (x - planned))
    assert np.abs(x - solution.x[-1]).max() < 1e-4
    assert np.abs(simulate(problem.replace(x0=pushed), solution.u, 0.2).x[-1]).min() > 1e3
