"""Tests of the prices q and r, and of references for each mode."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from swclqr import Problem, cost_and_gradient, simulate, solve
from tests.helpers import INF, UNIT_INPUT, checked, geared_cart, on_grid, random_schedule
from tests.oracles import differences, least_cost, least_price, replay


def battery(prices, **changes):
    """A battery that trades at an hourly price, after emhass."""
    hours = len(prices)
    arguments = {"x0": 1, "tf": hours, "Q": 0, "R": 0, "x_min": 0, "x_max": 3, **UNIT_INPUT}
    return on_grid(Problem(np.zeros(hours), 1, r=np.c_[prices], **arguments | changes))


@pytest.mark.parametrize("seed", range(3))
def test_cost_gradient_and_cost_to_go_match_an_integrator(seed):
    problem, u, delta = random_schedule(seed)
    normal = np.random.default_rng(seed).standard_normal
    by_mode = {"q": normal((2, 3)), "r": normal((2, 2)), "x_ref": normal((2, 3))}
    problem = problem.replace(**by_mode, u_ref=normal((2, 2)), switch_cost=[1, 2], previous_mode=1)
    J, du, ddelta = cost_and_gradient(problem, u, delta)
    assert J == approx(replay(problem, u, delta)[0], rel=1e-9)
    assert_allclose(du, differences(lambda v: simulate(problem, v, delta).J, u), 1e-6, 1e-7)
    assert_allclose(ddelta, differences(lambda v: simulate(problem, u, v).J, delta), 1e-6, 1e-7)
    trajectory = simulate(problem, u, delta)
    for k, (x, S) in enumerate(zip(trajectory.x, trajectory.cost_to_go()[:-1], strict=False)):
        rest = problem.replace(x0=x, previous_mode=(k + 1) % 2)
        expected = replay(rest, u, delta * (np.arange(4) >= k))[0]
        assert np.r_[x, 1] @ S @ np.r_[x, 1] / 2 == approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_battery_matches_a_linear_programme(seed):
    problem = battery(np.random.default_rng(seed).normal(3, 3, 8 + 8 * (seed % 3)))
    solution = checked(problem)
    assert solution.J < 0 and solution.J == approx(least_price(problem), rel=1e-7)


def test_heat_at_an_hourly_price_matches_a_linear_programme():
    hours = {"c": [0.5, 0.25, 0.75, 1.5, 2.25, 2], "r": np.c_[[1, 1, 1, 5, 5, 1]]}
    limits = {"u_min": 0, "u_max": 8, "x_min": np.c_[[15, 15, 15, 20, 20, 15]]}
    problem = on_grid(Problem(-0.25, 1, x0=16, tf=6, Q=0, R=0, q=0.1, **hours, **limits))
    assert checked(problem).J == approx(least_price(problem), rel=1e-7)


def test_a_table_of_set_points_matches_a_quadratic_programme():
    levels = np.c_[[1, 1, -1, 0.5]]
    table = {"x_ref": levels * [1, 0], "u_ref": levels, "sequence": np.arange(4).repeat(4)}
    weights = {"Q": [10, 0], "R": 0.1, "u_min": -3, "u_max": 3}
    problem = on_grid(Problem([[0, 1], [-1, -0.5]], [0, 1], x0=[0, 0], tf=8, **table, **weights))
    assert checked(problem).J == approx(least_cost(problem), rel=1e-8)


def test_prices_are_on_x_and_u_themselves_whatever_the_references():
    # ½ (u - 1)² + 3u is least at u = -2, and x rests at 5.
    solution = checked(Problem(0, 0, x0=5, tf=2, Q=0, x_ref=100, u_ref=1, q=-1, r=3))
    assert solution.u[0, 0] == approx(-2) and solution.J == approx(2 * (4.5 - 6 - 5))


@pytest.mark.parametrize("wanted", [0, 1e-9, -1e-9, -1, -1e4])
@pytest.mark.parametrize("limits", [{}, {"x_max": [INF, 1.2], **UNIT_INPUT}, {"min_dwell": 0.5}])
def test_a_cost_of_zero_or_less_changes_no_plan(wanted, limits):
    # A price on a third state, which rests at 1, lowers every plan's cost by the same amount.
    cart = geared_cart(cycles=2, E=10, **limits)
    plain = checked(cart)
    A, B = np.pad(cart.A, [(0, 0), (0, 1), (0, 1)]), np.pad(cart.B, [(0, 0), (0, 1), (0, 0)])
    wider = {"A": A, "B": B, "x0": [-3, 0, 1], "Q": [1, 1, 0], "E": [10, 10, 0]}
    wider |= {"x_max": [*cart.x_max[0], INF], "q": [0, 0, (wanted - plain.J) / 4]}
    solution = solve(cart.replace(**wider))
    assert solution.success and solution.J == approx(wanted, abs=1e-5)


def test_a_free_end_comes_at_once_if_the_prices_cannot_pay_for_the_error():
    cost = {"x_ref": [-1.1, 0.8], "R": 0, "r": -1.4, "u_min": -1, "u_max": 1}
    problem = Problem([[1.2, -0.1], [0.6, -0.2]], [0.6, 0.5], x0=[-0.7, -1], tf=3, tf_min=0, **cost)
    assert checked(problem).J == approx(0, abs=1e-12)


def test_a_battery_with_nothing_to_earn_costs_zero():
    solution = solve(battery([2, 2, 2, 2], xf_min=1))
    assert solution.success and solution.J == approx(0, abs=1e-7)
    assert solve(battery([0, 0, 0, 0])).J == 0


@pytest.mark.parametrize("tf_min", [None, 0])
@pytest.mark.parametrize("cycles", [1, 3])
def test_a_purely_linear_cost_with_free_durations(cycles, tf_min):
    # At full input x = 0.2 + 0.4 t, whatever the durations.
    linear = {"q": -0.3, "Q": 0, "R": 0, **UNIT_INPUT}
    problem = Problem(0, 0.4, x0=0.2, tf=3, tf_min=tf_min, cycles=cycles, **linear)
    assert checked(problem).J == approx(-0.72, rel=1e-9)


def test_a_plan_that_earns_runs_for_as_long_as_it_pays():
    # x = exp(-t) earns x and costs 1/4 in each unit of time.
    solution = checked(Problem(-1, x0=1, tf=50, tf_min=0, Q=0, q=-1, cost_rate=0.25))
    assert solution.t[-1] == approx(np.log(4), abs=1e-4)
    assert solution.J == approx(np.log(4) / 4 - 0.75, rel=1e-9)
