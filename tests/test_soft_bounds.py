"""Tests of soft state bounds."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import LinearConstraint, minimize

from swclqr import Problem, cost_and_gradient, simulate, solve
from tests.helpers import INF, UNIT_INPUT, checked, failed, on_grid, speeding_cart
from tests.oracles import replay

TWO_TO_BRAKE = [0.02, 0, 0.03, 1.65, 0.6, 0.9, 0.8, 0]


def test_the_cart_that_starts_above_its_soft_limit():
    # Two phases to brake in lead to a local minimum of 6.76928. Three lead to a lower one.
    assert checked(speeding_cart(), guess=TWO_TO_BRAKE).J == approx(6.76928, abs=1e-5)
    solution = checked(speeding_cart())
    assert solution.J < 6.76929
    assert solution.slack[np.flatnonzero(solution.delta)[0], 1] == approx(0.3, abs=1e-6)


def test_soft_is_the_slack_written_out_by_hand():
    problem = speeding_cart()
    by_hand = problem.replace(
        B=np.concatenate([problem.B, np.zeros((2, 2, 1))], axis=2),
        R=[1, 1e3],
        u_min=[-1, 0],
        u_max=[1, INF],
        x_max=INF,
        soft=INF,
        path=LinearConstraint([[0, 1, 0, -1]], -INF, 1.2),
    )
    assert solve(by_hand, guess=TWO_TO_BRAKE).J == approx(6.76928, abs=1e-5)
    assert solve(by_hand).J == approx(solve(problem).J, rel=1e-7)
    solution, written = checked(on_grid(problem)), solve(on_grid(by_hand))
    assert solution.J == approx(written.J, rel=1e-7)
    assert_allclose(np.c_[solution.u, solution.slack[:, 1]], written.u, atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("rho", [1e-2, 1, 1e2, 1e6])
def test_one_soft_phase_in_closed_form(rho, sign):
    """x = u t passes 1 by s = 2u - 1, so J = u² + ½ (2u - 5)² + ρ (2u - 1)²."""
    problem = Problem(0, 1, x0=0, tf=2, Q=0, E=1, xf_ref=5 * sign, x_min=-1, x_max=1, soft=rho)
    solution = checked(problem)
    u = (10 + 4 * rho) / (6 + 8 * rho)
    assert solution.u[0, 0] == approx(sign * u, abs=1e-6)
    assert solution.slack[0, 0] == approx(2 * u - 1, abs=1e-6)
    assert solution.J == approx(u**2 + (2 * u - 5) ** 2 / 2 + rho * (2 * u - 1) ** 2, rel=1e-7)


def test_one_slack_covers_the_higher_peak_of_either_sign_inside_a_phase():
    """x[0] = sin t passes 0.7 by 0.3, and -0.4 by 0.6. There is no input to help it."""
    bounds = {"x_min": [-0.4, None], "x_max": [0.7, None]}
    solution = checked(Problem([[0, 1], [-1, 0]], x0=[0, 1], tf=6, Q=0, soft=10, **bounds))
    assert solution.u.shape == (1, 0)
    assert_allclose(solution.slack, [[0.6, 0]], atol=1e-7)
    assert solution.J == approx(10 * 0.6**2 * 6 / 2)


def test_each_state_has_its_own_weight_and_each_mode_its_own_bound():
    bounds = {"x_max": [[1, 0], [2.5, INF]], "soft": [2, 7]}
    problem = Problem(np.zeros((2, 2, 2)), x0=[3, 1], tf=2, Q=0, x_ref=[9, -9], **bounds)
    solution = checked(on_grid(problem))
    assert_allclose(solution.slack, [[2, 1], [0.5, 0]], atol=1e-4)
    assert solution.J == approx((2 * 2**2 + 7 * 1**2 + 2 * 0.5**2) / 2)
    assert checked(problem).schedule() == [(1, 0, 2)]


def test_a_soft_bound_on_a_grid_agrees_with_a_general_solver():
    """The speed is linear in each phase, so it needs bounding at the ends alone."""
    problem = on_grid(speeding_cart(sequence=[1], cycles=6, soft=20))
    delta = problem.delta_max

    def cost(v):
        return simulate(problem, v[:6], delta).J + 20 * delta @ v[6:] ** 2 / 2

    def room(v):
        speed = simulate(problem, v[:6], delta).x[:, 1]
        return np.append(1.2 + v[6:] - speed[:-1], 1.2 + v[6:] - speed[1:])

    limits = {"bounds": [(-1, 1)] * 6 + [(0, 9)] * 6, "constraints": {"type": "ineq", "fun": room}}
    best = minimize(cost, np.zeros(12), method="SLSQP", tol=1e-12, **limits)
    solution = checked(problem)
    assert solution.J == approx(best.fun, rel=1e-7)
    assert_allclose(np.append(solution.u, solution.slack[:, 1]), best.x, atol=1e-4)


def test_the_cost_rises_with_the_weight_from_no_bound_to_a_hard_one():
    problem = on_grid(speeding_cart(x0=[-4, 0]))
    costs = [checked(problem.replace(soft=rho)).J for rho in (1e-8, 1, 1e2, 1e4, 1e9)]
    assert costs == sorted(costs) and costs[-1] > 1.01 * costs[0]
    assert costs[0] == approx(solve(problem.replace(x_max=INF)).J, rel=1e-7)
    assert costs[-1] == approx(solve(problem.replace(soft=INF)).J, rel=1e-7)


def test_a_soft_bound_that_is_never_reached_costs_nothing():
    solution = checked(speeding_cart(x_max=[INF, 50], cycles=1))
    assert solution.J == approx(solve(speeding_cart(x_max=INF, cycles=1)).J, rel=1e-8)
    assert solution.slack.max() < 1e-6


def test_the_slack_is_no_public_input():
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    problem = speeding_cart()
    solution = solve(problem)
    assert problem.B.shape == (2, 2, 1) and problem.R.shape == (2, 1, 1)
    assert problem.u_min.shape == (2, 1) and "inputs=1" in repr(problem)
    assert solution.u.shape == (8, 1) and solution.input([0, 1, 2]).shape == (3, 1)
    assert solution.gains().shape == (8, 1, 2)
    assert cost_and_gradient(problem, solution.u, solution.delta)[1].shape == (8, 1)
    assert_allclose(solution.state(solution.t), solution.x, atol=1e-9)
    figure = solution.plot(input_names=["force"])
    legends = [ax.get_legend() for ax in figure.axes if ax.get_ylabel() == "input"]
    assert [text.get_text() for legend in legends for text in legend.get_texts()] == ["force"]
    plt.close(figure)


def test_simulate_and_the_gradient_leave_the_slack_out():
    problem = speeding_cart()
    solution = solve(problem)
    J = replay(problem, solution.u, solution.delta)[0]
    assert J < solution.J - 0.1
    assert simulate(problem, solution.u, solution.delta).J == approx(J)
    assert cost_and_gradient(problem, solution.u, solution.delta)[0] == approx(J)


@pytest.mark.parametrize("soft", [INF, [1e3, INF]])
def test_x0_outside_a_hard_bound_is_refused_with_a_pointer_to_soft(soft):
    with pytest.raises(ValueError, match=r"^x0: .*x_max\[1\].* soft"):
        speeding_cart(soft=soft, x_max=[5, 1.2])


def test_soft_leaves_a_path_constraint_hard():
    limit = LinearConstraint([[0, 1, 0]], -INF, 1.2)
    with pytest.raises(ValueError, match="^x0: .*path"):
        speeding_cart(path=limit)
    solution = checked(speeding_cart(x0=[-4, 0], x_max=[INF, 0.5], soft=1, path=limit))
    assert solution.state(np.linspace(0, 4, 2001))[:, 1].max() == approx(1.2, abs=1e-6)


def test_a_target_may_lie_outside_a_soft_bound_and_stays_hard():
    target = {"x0": [-3, 0], "xf_min": [0, 1.4], "xf_max": [0, 1.4], "cycles": 2}
    with pytest.raises(ValueError, match="^xf_min and xf_max: "):
        speeding_cart(**target, soft=INF)
    solution = checked(speeding_cart(**target, soft=10))
    assert solution.slack[np.flatnonzero(solution.delta)[-1], 1] >= 0.2 - 1e-6


def test_violation_concerns_the_hard_constraints_alone():
    """The soft bound is broken by 6 or more, and the target is missed by 1."""
    problem = Problem(0, 1, x0=7, tf=1, x_max=1, soft=1, **UNIT_INPUT)
    solution = checked(problem)
    assert solution.slack[0, 0] == approx(6) and solution.violation == 0
    missed = failed(problem.replace(xf_max=5), r"xf_max\[0\] is violated by 1 ")
    assert missed.violation == approx(1, abs=1e-6)


def test_a_hard_and_a_soft_bound_side_by_side():
    solution = checked(speeding_cart(x_max=[-0.5, 1.2], soft=[INF, 1e3]))
    assert solution.state(np.linspace(0, 4, 2001))[:, 0].max() == approx(-0.5, abs=1e-6)


def test_200_noisy_steps_ride_a_soft_bound_with_free_switching_times():
    problem = speeding_cart(tf=2, cycles=2, x0=[-30, 1.2], Q=[0.1, 1], E=1)
    rng = np.random.default_rng(0)
    x, solution, outside = problem.x0, None, 0
    for t in 0.1 * np.arange(200):
        measured = x + rng.normal(0, 0.01, 2)
        solution = solve(problem.replace(x0=measured, t0=t, tf=t + 2), guess=solution)
        assert solution.success
        outside += measured[1] > 1.2
        x = solution.state(t + 0.1)
    assert outside > 50 and x[0] > -8
