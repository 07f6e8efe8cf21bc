"""Tests of soft bounds, a cost of time, a free final time, a final reference and feedback gains."""

import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import LinearConstraint, minimize, minimize_scalar

from swclqr import Problem, cost_and_gradient, simulate, solve
from tests.helpers import CART, INF, assert_same, failed, geared_cart

UNIT_INPUT = {"u_min": -1, "u_max": 1}


def replay(problem, u, delta):
    """Integrate a schedule with scipy. Return J without slack, the last state, and the excess.

    The excess (K, n) is how far each state strays beyond its bounds in each phase.
    """
    x, J, excess = problem.x0, 0.0, np.zeros((len(delta), len(problem.x0)))
    for k in np.flatnonzero(delta):
        i = problem.modes[k]

        def rates(t, y, i=i, k=k):
            e, v = y[:-1] - problem.x_ref, u[k] - problem.u_ref
            cost = e @ problem.Q[i] @ e / 2 + e @ problem.N[i] @ v + v @ problem.R[i] @ v / 2
            velocity = problem.A[i] @ y[:-1] + problem.B[i] @ u[k] + problem.c[i]
            return np.append(velocity, cost + problem.cost_rate[i])

        times = np.linspace(0, delta[k], 4001)
        accuracy = {"rtol": 1e-12, "atol": 1e-13}
        y = solve_ivp(rates, times[[0, -1]], np.append(x, J), "DOP853", times, **accuracy).y.T
        beyond = np.maximum(problem.x_min[i] - y[:, :-1], y[:, :-1] - problem.x_max[i])
        x, J, excess[k] = y[-1, :-1], y[-1, -1], beyond.max(axis=0).clip(0)
    return J + (x - problem.xf_ref) @ problem.E @ (x - problem.xf_ref) / 2, x, excess


def confirmed(problem, **options):
    """Solve, and have the replay confirm the cost, the slack and every constraint."""
    solution = solve(problem, **options)
    problem, u, delta = solution.problem, solution.u, solution.delta
    assert solution.success and solution.violation < 1e-6
    J, end, excess = replay(problem, u, delta)
    is_soft = np.isfinite(problem.soft)
    penalty = delta @ solution.slack[:, is_soft] ** 2 @ problem.soft[is_soft] / 2
    assert solution.J == approx(J + penalty, rel=1e-7, abs=1e-12)
    assert_allclose(solution.x[-1], end, atol=1e-7)
    assert solution.slack.shape == excess.shape and not solution.slack[:, ~is_soft].any()
    assert (solution.slack >= 0).all() and not solution.slack[delta == 0].any()
    assert (excess <= solution.slack + 1e-6).all()
    needed = delta @ excess[:, is_soft] ** 2 @ problem.soft[is_soft] / 2
    assert penalty == approx(needed, abs=1e-6 * solution.J + 1e-12)
    assert (problem.xf_min - 1e-6 <= end).all() and (end <= problem.xf_max + 1e-6).all()
    assert (problem.u_min[problem.modes] <= u).all() and (u <= problem.u_max[problem.modes]).all()
    assert (problem.delta_min - 1e-9 <= delta).all() and (delta <= problem.delta_max + 1e-9).all()
    earliest = problem.tf if problem.tf_min is None else problem.tf_min
    assert earliest - 1e-9 <= solution.t[-1] <= problem.tf
    assert solution.t[-1] == approx(problem.t0 + delta.sum())
    for mode, start, stop in solution.schedule():
        assert stop - start >= problem.min_dwell[mode] * (1 - 1e-9)
    return solution


def random_schedule(seed):
    """Return a problem with every term of the cost, and inputs and durations for it."""
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal
    root = normal((2, 5, 5))
    W = root @ root.swapaxes(1, 2)
    weights = {"Q": W[:, :3, :3], "N": W[:, :3, 3:], "R": W[:, 3:, 3:], "E": W[0, 2:, 2:]}
    references = {"x_ref": normal(3), "u_ref": normal(2), "xf_ref": normal(3)}
    dynamics = {"A": normal((2, 3, 3)), "B": normal((2, 3, 2)), "c": normal((2, 3))}
    problem = Problem(
        **dynamics, **weights, **references, x0=normal(3), tf=1, cycles=2, cost_rate=[0.7, 3]
    )
    return problem, normal((4, 2)), rng.uniform(0.1, 0.4, 4)


def differences(function, point, step=1e-5):
    """Return central differences, with the axes of the point last."""
    steps = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + h) - function(point - h)) / (2 * step) for h in steps]
    return np.moveaxis(slopes, 0, -1).reshape(*np.shape(slopes[0]), *point.shape)


def on_grid(problem):
    step = (problem.tf - problem.t0) / len(problem.modes)
    return problem.replace(delta_min=step, delta_max=step)


def speeding_cart(**changes):
    """The README's cart, which starts above its soft speed limit."""
    arguments = {"x0": [-3, 1.5], "E": 10, "x_max": [INF, 1.2], "soft": 1e3, **UNIT_INPUT}
    return geared_cart(**arguments | changes)


def quickest_stop(**changes):
    """From -4 to rest at 0 in the least time, which is 4."""
    arguments = {"x0": [-4, 0], "tf": 10, "tf_min": 0, "Q": 0, "R": 0, "cost_rate": 1, "cycles": 2}
    return Problem(**CART, **UNIT_INPUT, **{"xf_min": 0, "xf_max": 0} | arguments | changes)


# ---- Defaults, attributes and errors -------------------------------------------------------------


def test_the_defaults_change_nothing():
    problem = geared_cart(x_max=[INF, 1.2], E=3, x_ref=[0.5, 0], **UNIT_INPUT)
    plain = confirmed(problem)
    assert_array_equal(plain.slack, np.zeros((8, 2)))
    assert_same(plain, solve(problem.replace(soft=INF, cost_rate=0, tf_min=4, xf_ref=[0.5, 0])))
    assert_same(plain, solve(problem.replace(soft=None, cost_rate=None, tf_min=None, xf_ref=None)))
    assert_same(plain, solve(problem.replace(soft=[5, INF])))  # x[0] has no bound to soften


def test_attributes_have_their_fullest_shape_and_are_read_only():
    plain = geared_cart(x_ref=[1, 2])
    assert plain.soft.tolist() == [INF, INF] and plain.cost_rate.tolist() == [0, 0]
    assert plain.tf_min is None and plain.xf_ref.tolist() == [1, 2]
    problem = plain.replace(soft=5, cost_rate=2, tf_min=1, xf_ref=[[3], [4]])
    assert problem.soft.tolist() == [5, 5] and problem.cost_rate.tolist() == [2, 2]
    assert problem.tf_min == 1 and problem.xf_ref.tolist() == [3, 4]
    assert not any(a.flags.writeable for a in (problem.soft, problem.cost_rate, problem.xf_ref))


def test_none_in_soft_keeps_that_bound_hard():
    assert geared_cart(soft=[None, 5]).soft.tolist() == [INF, 5]


@pytest.mark.parametrize(
    "name, value",
    [
        *[("soft", v) for v in (0, -1, -INF, np.nan, [1, 0], [1, 2, 3], np.ones((2, 2)), 1j, "a")],
        *[("cost_rate", v) for v in (-1, [1, -1], INF, np.nan, [1, 2, 3], 1j, "a")],
        *[("tf_min", v) for v in (-0.001, 4.001, INF, -INF, np.nan, [1, 2], 1j, "a")],
        *[("xf_ref", v) for v in ([1, 2, 3], [INF, 0], [np.nan, 0], np.ones((2, 2)), 1j, "a")],
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name}: expected .*, got "):
        geared_cart(**{name: value})


# ---- cost_rate and xf_ref ------------------------------------------------------------------------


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
    plain = confirmed(geared_cart(cycles=1))
    charged = confirmed(geared_cart(cycles=1, cost_rate=2))
    assert charged.J == approx(plain.J + 8, rel=1e-9)
    assert_allclose(charged.delta, plain.delta, atol=1e-4)


@pytest.mark.parametrize("price, time_on", [(0.5, 1.5), (1.9, 0.1), (3, 0)])
def test_a_heater_runs_until_its_price_outweighs_the_error(price, time_on):
    """J = price t + ½ (t - 2)², for a time t with the heater on."""
    problem = Problem([0, 0], c=[1, 0], x0=0, tf=3, Q=0, E=1, xf_ref=2, cost_rate=[price, 0])
    solution = confirmed(problem)
    assert solution.delta[0] == approx(time_on, abs=1e-5)
    assert solution.J == approx(price * time_on + (time_on - 2) ** 2 / 2)


def test_xf_ref_moves_the_terminal_cost_alone():
    """With x = u t, J = ½ ∫ (u t - 1)² + u² dt + ½ 3 (u - 5)², which is least at u = 93/26."""
    solution = confirmed(Problem(0, 1, x0=0, tf=1, E=3, x_ref=1, xf_ref=5))
    u = 93 / 26
    assert solution.u[0, 0] == approx(u)
    assert solution.J == approx((u**2 / 3 - u + 1 + u**2 + 3 * (u - 5) ** 2) / 2)


def test_xf_ref_follows_x_ref_until_it_is_given():
    assert geared_cart(x_ref=[1, 0]).replace(x_ref=[2, 0]).xf_ref.tolist() == [2, 0]
    given = geared_cart(xf_ref=[1, 0]).replace(x_ref=[2, 0])
    assert given.xf_ref.tolist() == [1, 0] and given.replace(xf_ref=None).xf_ref.tolist() == [2, 0]


def test_a_target_is_not_measured_from_xf_ref():
    problem = geared_cart(xf_min=[1, 0], xf_max=[1, 0], E=2, cycles=2)
    moved = confirmed(problem.replace(xf_ref=[4, 0]))
    assert moved.J == approx(confirmed(problem).J + 9 - 1, rel=1e-6)


# ---- soft ----------------------------------------------------------------------------------------

TWO_TO_BRAKE = [0.02, 0, 0.03, 1.65, 0.6, 0.9, 0.8, 0]


def test_the_cart_that_starts_above_its_soft_limit():
    # Two phases to brake in lead to a local minimum of 6.76928. Three lead to a lower one.
    assert confirmed(speeding_cart(), guess=TWO_TO_BRAKE).J == approx(6.76928, abs=1e-5)
    solution = confirmed(speeding_cart())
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
    solution, written = confirmed(on_grid(problem)), solve(on_grid(by_hand))
    assert solution.J == approx(written.J, rel=1e-7)
    assert_allclose(np.c_[solution.u, solution.slack[:, 1]], written.u, atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("rho", [1e-2, 1, 1e2, 1e6])
def test_one_soft_phase_in_closed_form(rho, sign):
    """x = u t passes 1 by s = 2u - 1, so J = u² + ½ (2u - 5)² + ρ (2u - 1)²."""
    problem = Problem(0, 1, x0=0, tf=2, Q=0, E=1, xf_ref=5 * sign, x_min=-1, x_max=1, soft=rho)
    solution = confirmed(problem)
    u = (10 + 4 * rho) / (6 + 8 * rho)
    assert solution.u[0, 0] == approx(sign * u, abs=1e-6)
    assert solution.slack[0, 0] == approx(2 * u - 1, abs=1e-6)
    assert solution.J == approx(u**2 + (2 * u - 5) ** 2 / 2 + rho * (2 * u - 1) ** 2, rel=1e-7)


def test_one_slack_covers_the_higher_peak_of_either_sign_inside_a_phase():
    """x[0] = sin t passes 0.7 by 0.3, and -0.4 by 0.6. There is no input to help it."""
    bounds = {"x_min": [-0.4, None], "x_max": [0.7, None]}
    solution = confirmed(Problem([[0, 1], [-1, 0]], x0=[0, 1], tf=6, Q=0, soft=10, **bounds))
    assert solution.u.shape == (1, 0)
    assert_allclose(solution.slack, [[0.6, 0]], atol=1e-7)
    assert solution.J == approx(10 * 0.6**2 * 6 / 2)


def test_each_state_has_its_own_weight_and_each_mode_its_own_bound():
    bounds = {"x_max": [[1, 0], [2.5, INF]], "soft": [2, 7]}
    problem = Problem(np.zeros((2, 2, 2)), x0=[3, 1], tf=2, Q=0, x_ref=[9, -9], **bounds)
    solution = confirmed(on_grid(problem))
    assert_allclose(solution.slack, [[2, 1], [0.5, 0]], atol=1e-4)
    assert solution.J == approx((2 * 2**2 + 7 * 1**2 + 2 * 0.5**2) / 2)
    assert confirmed(problem).schedule() == [(1, 0, 2)]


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
    solution = confirmed(problem)
    assert solution.J == approx(best.fun, rel=1e-7)
    assert_allclose(np.append(solution.u, solution.slack[:, 1]), best.x, atol=1e-4)


def test_the_cost_rises_with_the_weight_from_no_bound_to_a_hard_one():
    problem = on_grid(speeding_cart(x0=[-4, 0]))
    costs = [confirmed(problem.replace(soft=rho)).J for rho in (1e-8, 1, 1e2, 1e4, 1e9)]
    assert costs == sorted(costs) and costs[-1] > 1.01 * costs[0]
    assert costs[0] == approx(solve(problem.replace(x_max=INF)).J, rel=1e-7)
    assert costs[-1] == approx(solve(problem.replace(soft=INF)).J, rel=1e-7)


def test_a_soft_bound_that_is_never_reached_costs_nothing():
    solution = confirmed(speeding_cart(x_max=[INF, 50], cycles=1))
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
    solution = confirmed(speeding_cart(x0=[-4, 0], x_max=[INF, 0.5], soft=1, path=limit))
    assert solution.state(np.linspace(0, 4, 2001))[:, 1].max() == approx(1.2, abs=1e-6)


def test_a_target_may_lie_outside_a_soft_bound_and_stays_hard():
    target = {"x0": [-3, 0], "xf_min": [0, 1.4], "xf_max": [0, 1.4], "cycles": 2}
    with pytest.raises(ValueError, match="^xf_min and xf_max: "):
        speeding_cart(**target, soft=INF)
    solution = confirmed(speeding_cart(**target, soft=10))
    assert solution.slack[np.flatnonzero(solution.delta)[-1], 1] >= 0.2 - 1e-6


def test_violation_concerns_the_hard_constraints_alone():
    """The soft bound is broken by 6 or more, and the target is missed by 1."""
    problem = Problem(0, 1, x0=7, tf=1, x_max=1, soft=1, **UNIT_INPUT)
    solution = confirmed(problem)
    assert solution.slack[0, 0] == approx(6) and solution.violation == 0
    missed = failed(problem.replace(xf_max=5), r"xf_max\[0\] is violated by 1 ")
    assert missed.violation == approx(1, abs=1e-6)


def test_a_hard_and_a_soft_bound_side_by_side():
    solution = confirmed(speeding_cart(x_max=[-0.5, 1.2], soft=[INF, 1e3]))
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


# ---- tf_min --------------------------------------------------------------------------------------


@pytest.mark.parametrize("cycles", [2, 3, 10])
def test_the_double_integrator_in_the_least_time(cycles):
    solution = confirmed(quickest_stop(cycles=cycles))
    assert solution.J == approx(4, rel=1e-6) and solution.t[-1] == approx(4, rel=1e-6)
    assert_allclose(solution.input([0.1, 1.9, 2.1, 3.9])[:, 0], [1, 1, -1, -1], atol=1e-5)


@pytest.mark.parametrize("cycles", [3, 10])
def test_the_singular_double_integrator(cycles):
    """An example of PSOPT's: speed up to 1, coast, and brake."""
    target = {"xf_min": [5, 0], "xf_max": [5, 0]}
    solution = confirmed(quickest_stop(x0=[2, 0], Q=[0, 1], cost_rate=0.5, cycles=cycles, **target))
    assert solution.J == approx(10 / 3, rel=1e-7) and solution.t[-1] == approx(4, abs=1e-3)
    assert_allclose(solution.input([0.5, 2, 3.5])[:, 0], [1, 0, -1], atol=1e-3)


@pytest.mark.parametrize("t0", [0, -7, 1000])
@pytest.mark.parametrize(
    "shortest, longest, T", [(0, 9, 3), (2, 4, 3), (0, 2, 2), (5, 9, 5), (3, 9, 3), (0, 3, 3)]
)
def test_the_end_lies_inside_its_range_or_on_either_limit(shortest, longest, T, t0):
    """Going 6 in a time T costs 18/T + 2T, which is least at T = 3."""
    horizon = {"t0": t0, "tf_min": t0 + shortest, "tf": t0 + longest}
    problem = Problem(0, 1, x0=0, Q=0, cost_rate=2, xf_min=6, xf_max=6, cycles=2, **horizon)
    solution = confirmed(problem)
    assert solution.J == approx(18 / T + 2 * T, rel=1e-7)
    assert solution.t[-1] - t0 == approx(T, abs=1e-12 if T != 3 else 1e-3)


def test_a_free_end_is_the_best_of_the_fixed_ones():
    problem = Problem(-0.5, 1, x0=3, tf=6, E=4, xf_ref=-1, cost_rate=0.8)
    best = minimize_scalar(lambda tf: solve(problem.replace(tf=tf)).J, bounds=(0.1, 6))
    solution = confirmed(problem.replace(tf_min=0.1))
    assert 0.2 < best.x < 5.9
    assert solution.J == approx(best.fun, rel=1e-8) and solution.t[-1] == approx(best.x, abs=1e-3)


def test_an_autonomous_system_stops_when_waiting_no_longer_pays():
    """J = T + 4 exp(-2T)."""
    solution = confirmed(Problem(-1, x0=1, tf=5, tf_min=0, Q=0, E=8, cost_rate=1))
    assert solution.t[-1] == approx(np.log(8) / 2, abs=1e-5)


def test_a_terminal_constraint_applies_at_the_free_end():
    """From rest at full input, x + v = T²/2 + T reaches 4 at T = 2."""
    line = LinearConstraint([[1, 1]], 4, INF)
    solution = confirmed(quickest_stop(x0=[0, 0], xf_min=None, xf_max=None, terminal=line))
    assert solution.t[-1] == approx(2, rel=1e-6)


def test_a_speed_limit_lengthens_the_least_time():
    assert confirmed(quickest_stop(cycles=3, x_max=[INF, 1])).J == approx(5, rel=1e-6)


def test_a_free_end_does_not_pass_tf():
    solution = failed(quickest_stop(tf=3), "No feasible point")
    assert solution.t[-1] <= 3


def test_a_trajectory_stops_at_its_own_end():
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    solution = solve(quickest_stop())
    end = solution.t[-1]
    assert solution.schedule() == [(0, 0, end)]
    assert_allclose(solution.state(end), 0, atol=1e-7)
    with pytest.raises(ValueError, match="^t: "):
        solution.state(5)
    figure = solution.plot()
    assert figure.axes[0].get_xlim() == (0, end)
    plt.close(figure)


@pytest.mark.parametrize("options", [{}, {"max_phases": 3}, {"starts": 3}])
@pytest.mark.parametrize(
    "problem, J",
    [
        (quickest_stop(x0=[0, 0]), 0),
        (geared_cart(tf_min=0, E=0.01, cost_rate=1), 0.045),
        (Problem(1, x0=2, t0=3, tf=4, tf_min=3, E=1), 2),
    ],
    ids=["on target", "not worth moving", "autonomous"],
)
def test_a_horizon_of_zero(problem, J, options):
    solution = confirmed(problem, **options)
    assert solution.J == approx(J, abs=1e-12) and not solution.delta.any()
    assert (solution.t == problem.t0).all() and solution.schedule() == []
    assert_allclose(solution.state(problem.t0), problem.x0)
    assert not solution.gains().any()
    assert confirmed(problem, guess=solution, **options).J == approx(J, abs=1e-12)


def test_with_a_dwell_time_the_horizon_holds_one_stay_at_least():
    assert confirmed(quickest_stop(x0=[0, 0], min_dwell=0.5)).J == approx(0.5)


def test_bounds_on_the_durations_limit_a_free_end():
    assert confirmed(quickest_stop(delta_min=2.5)).t[-1] == approx(5)
    assert confirmed(quickest_stop(delta_max=1, cycles=5)).t[-1] == approx(4, rel=1e-6)
    assert confirmed(quickest_stop(delta_min=3, delta_max=3)).t[-1] == 6
    assert confirmed(quickest_stop(min_dwell=7)).t[-1] == approx(7)
    with pytest.raises(ValueError, match="^delta_max: .*tf_min"):
        quickest_stop(tf_min=5, delta_max=2)


def test_tf_min_may_miss_its_range_by_rounding():
    assert quickest_stop(tf=0.3, tf_min=0.1 + 0.2).tf_min == 0.3
    assert quickest_stop(t0=0.1 + 0.2, tf_min=0.3).tf_min == 0.1 + 0.2


def test_a_shrinking_horizon_keeps_its_end():
    problem = quickest_stop(cycles=4)
    solution = confirmed(problem)
    for t in (0.5, 1.5, 2.5, 3.5):
        rest = problem.replace(x0=solution.state(t), t0=t, tf_min=t)
        solution = confirmed(rest, guess=solution)
        assert solution.t[-1] == approx(4, abs=1e-3)


# ---- gains ---------------------------------------------------------------------------------------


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


def test_a_pickle_from_0_1_0_has_gains_and_the_new_defaults():
    solution = pickle.loads(Path(__file__).with_name("test_format_1.pickle").read_bytes())
    assert solution.gains().all()
    assert_allclose(solution.gains(), riccati_gains(solution), rtol=1e-8)
    assert_array_equal(solution.slack, np.zeros((4, 2)))
    problem = solution.problem
    assert problem.tf_min is None and np.isinf(problem.soft).all() and not problem.cost_rate.any()
    assert confirmed(problem.replace(tf_min=1, cost_rate=5), guess=solution).t[-1] < 3


# ---- All together --------------------------------------------------------------------------------


def everything(**changes):
    arguments = {"tf": 8, "tf_min": 1, "cost_rate": [0.6, 0.3], "xf_ref": [0.2, 0], "soft": 100}
    return speeding_cart(**arguments | {"cycles": 2} | changes)


@pytest.mark.parametrize("options", [{}, {"max_phases": 6}, {"starts": 3}], ids=str)
@pytest.mark.parametrize(
    "changes",
    [{}, {"min_dwell": 0.4}, {"xf_min": 0, "xf_max": 0}, {"delta_min": 0.1, "delta_max": 2.5}],
    ids=str,
)
def test_all_together(changes, options):
    problem = everything(**changes)
    solution = confirmed(problem, **options)
    assert 1 < solution.t[-1] < 8 and solution.slack.max() == approx(0.3, abs=1e-6)
    assert solution.J <= solve(problem).J * (1 + 1e-9)
    assert_allclose(solution.gains(), riccati_gains(solution), rtol=1e-6, atol=1e-9)
    for name in ("soft", "cost_rate", "tf_min", "xf_ref"):
        assert_array_equal(getattr(solution.problem, name), getattr(problem, name))


@pytest.mark.parametrize("min_dwell", [0, 0.4])
def test_every_form_of_guess_keeps_a_solution(min_dwell):
    problem = everything(min_dwell=min_dwell)
    first = confirmed(problem)
    replayed = simulate(problem, first.u, first.delta)
    for guess in (first, replayed, (first.u, first.delta), first.delta):
        again = confirmed(problem, guess=guess)
        assert again.J <= first.J * (1 + 1e-7) and again.t[-1] == approx(first.t[-1], abs=1e-2)


def test_a_guess_may_come_from_a_problem_without_the_features_or_miss_the_range():
    plain = solve(geared_cart(cycles=2))
    for guess in (plain, np.full(4, 1e-3), np.full(4, 100.0)):
        assert 1 < confirmed(everything(), guess=guess).t[-1] < 8
    confirmed(geared_cart(cycles=2), guess=solve(everything()))


def test_replace_keeps_and_removes_each_feature():
    problem = everything(x0=[-3, 0])
    assert_same(solve(problem), solve(everything().replace(x0=[-3, 0])))
    stripped = problem.replace(soft=None, cost_rate=None, tf_min=None, xf_ref=None, tf=4)
    assert_same(solve(stripped), solve(speeding_cart(x0=[-3, 0], soft=INF, cycles=2)))


def test_pickles_keep_every_feature():
    solution = solve(everything(min_dwell=0.4))
    copy = pickle.loads(pickle.dumps(solution))
    assert_array_equal(copy.slack, solution.slack)
    assert_array_equal(copy.gains(), solution.gains())
    assert_array_equal(copy.state(copy.t), solution.state(solution.t))
    assert_same(solve(copy.problem), solution)


def test_a_callback_sees_the_slack_and_the_gains():
    seen = []
    solve(everything(), callback=lambda s: seen.append((s.slack.shape, s.gains().shape)))
    assert set(seen) == {((4, 2), (4, 1, 2))}
