"""Tests of cost_rate and xf_ref."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from swclqr import Problem, cost_and_gradient, simulate
from tests.helpers import checked, geared_cart, random_schedule
from tests.oracles import differences, replay


@pytest.mark.parametrize("seed", range(3))
def test_the_cost_and_its_gradient_hold_every_term(seed):
    problem, u, delta = random_schedule(seed)
    J, dJ_du, dJ_ddelta = cost_and_gradient(problem, u, delta)
    assert J == approx(replay(problem, u, delta)[0], rel=1e-10)
    assert simulate(problem, u, delta).J == J
    assert_allclose(dJ_du, differences(lambda v: replay(problem, v, delta)[0], u), atol=1e-6 * J)
    slopes = differences(lambda d: replay(problem, u, d)[0], delta)
    assert_allclose(dJ_ddelta, slopes, atol=1e-6 * J)


def test_cost_rate_adds_rate_times_duration():
    problem, u, delta = random_schedule(3)
    delta[1] = 0
    J, dJ_du, dJ_ddelta = cost_and_gradient(problem, u, delta)
    free = cost_and_gradient(problem.replace(cost_rate=0), u, delta)
    rates = np.array([0.7, 3, 0.7, 3])
    assert J - free[0] == approx(rates @ delta)
    assert_allclose(dJ_du, free[1], atol=1e-12)
    assert_allclose(dJ_ddelta - free[2], rates)


def test_one_rate_on_a_fixed_horizon_only_shifts_the_cost():
    plain = checked(geared_cart(cycles=1))
    charged = checked(geared_cart(cycles=1, cost_rate=2))
    assert charged.J == approx(plain.J + 8, rel=1e-9)
    assert_allclose(charged.delta, plain.delta, atol=1e-4)


@pytest.mark.parametrize("price, time_on", [(0.5, 1.5), (1.9, 0.1), (3, 0)])
def test_a_heater_runs_until_its_price_outweighs_the_error(price, time_on):
    """J = price t + ½ (t - 2)², for a time t with the heater on."""
    problem = Problem([0, 0], c=[1, 0], x0=0, tf=3, Q=0, E=1, xf_ref=2, cost_rate=[price, 0])
    solution = checked(problem)
    assert solution.delta[0] == approx(time_on, abs=1e-5)
    assert solution.J == approx(price * time_on + (time_on - 2) ** 2 / 2)


def test_xf_ref_moves_the_terminal_cost_alone():
    """With x = u t, J = ½ ∫ (u t - 1)² + u² dt + ½ 3 (u - 5)², which is least at u = 93/26."""
    solution = checked(Problem(0, 1, x0=0, tf=1, E=3, x_ref=1, xf_ref=5))
    u = 93 / 26
    assert solution.u[0, 0] == approx(u)
    assert solution.J == approx((u**2 / 3 - u + 1 + u**2 + 3 * (u - 5) ** 2) / 2)


def test_xf_ref_follows_x_ref_until_it_is_given():
    assert geared_cart(x_ref=[1, 0]).replace(x_ref=[2, 0]).xf_ref.tolist() == [2, 0]
    given = geared_cart(xf_ref=[1, 0]).replace(x_ref=[2, 0])
    assert given.xf_ref.tolist() == [1, 0] and given.replace(xf_ref=None).xf_ref.tolist() == [2, 0]


def test_a_target_is_not_measured_from_xf_ref():
    problem = geared_cart(xf_min=[1, 0], xf_max=[1, 0], E=2, cycles=2)
    moved = checked(problem.replace(xf_ref=[4, 0]))
    assert moved.J == approx(checked(problem).J + 9 - 1, rel=1e-6)
