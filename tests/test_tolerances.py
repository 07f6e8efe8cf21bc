"""What the check forgives and what it does not, wherever the references and the clock lie."""

import numpy as np
import pytest
from pytest import approx

from swclqr import Problem, simulate, solve
from tests.helpers import UNIT_INPUT, checked, failed

UNIX = 1.8e9


# ---- The scale of a breach


@pytest.mark.parametrize("idle_input", [0, -1e9, 1e300])
def test_a_skipped_phase_s_input_forgives_nothing(idle_input):
    problem = Problem(0, 1, x0=0, tf=2, cycles=2, **UNIT_INPUT)
    check = simulate(problem, [[idle_input], [1.001]], [0, 2]).check()
    assert (check.feasible, check.constraint) == (False, "u_max[0]")
    assert check.violation == approx(1e-3)


@pytest.mark.parametrize("tf", [2, 25, 60])
def test_growth_in_a_later_phase_forgives_nothing(tf):
    problem = Problem([0, 1], c=[1.001, -5], x0=0, tf=tf, x_max=1)
    check = simulate(problem, None, [1, tf - 1]).check()
    assert not check.feasible and (check.violation, check.time) == approx((1e-3, 1))


@pytest.mark.parametrize("A, tf", [([[0, 1], [0, 1]], 40), ([[0, 1], [0, 0]], 1e5)])
def test_growth_later_in_the_same_phase_forgives_nothing(A, tf):
    # The position rises to a crest of 0.5 or 0.386, and then falls below -1e9.
    problem = Problem(A, c=[0, -1 - A[1][1]], x0=[0, 1], tf=tf, x_max=[0.37, None])
    crest = 2 * np.log(2) - 1 if A[1][1] else 0.5
    trajectory = simulate(problem, None, [tf])
    assert trajectory.x[-1, 0] < -1e9 and not trajectory.check().feasible
    assert trajectory.check().violation == approx(crest - 0.37)


def test_a_breach_that_a_stay_forces_is_no_success():
    limits = {"x_max": 1, "min_dwell": 1, "previous_mode": 0, "elapsed": 0}
    problem = Problem([0, 1], c=[2, -5], x0=0, tf=25, Q=0, q=1, **limits)
    assert failed(problem, r"x_max\[0\] is violated").violation == approx(1)


@pytest.mark.parametrize("A", [0, -100])
@pytest.mark.parametrize("u_max", [1, 1e9, 1e300])
def test_a_plan_at_rest_is_forgiven_rounding_and_no_more(A, u_max):
    problem = Problem(A, 1, x0=0, tf=1, R=0, r=1, u_min=-1, u_max=u_max, x_min=0)
    assert simulate(problem, [[-1e-17]], [1]).check().feasible
    assert not simulate(problem, [[-1e-5]], [1]).check().feasible


@pytest.mark.parametrize("bounds", [{}, UNIT_INPUT])
def test_an_empty_store_stays_empty_while_the_price_falls(bounds):
    grid = {"tf": 2, "delta_min": 1, "delta_max": 1}
    solution = solve(Problem([0, 0], 1, x0=0, Q=0, r=[5, 1], x_min=0, **grid, **bounds))
    assert solution.success and solution.J == approx(0, abs=1e-9)


# ---- References far apart


@pytest.mark.parametrize("far", [0, 1])
def test_a_far_reference_of_an_unused_mode_costs_no_digits(far):
    references = np.where(np.arange(2) == far, 1e8, 0)[:, None]
    problem = Problem(-1, 1, x0=1, tf=1, R=1e12, x_ref=references, u_ref=references)
    assert checked(problem).J == approx((1 - np.exp(-2)) / 4, rel=1e-9)


def test_an_input_rests_on_the_reference_of_its_own_mode():
    solution = solve(Problem(-1, 1, x0=1, tf=1, Q=0, u_ref=[[0.3], [1e8]], sequence=[1]))
    assert solution.success and (solution.J, solution.u.item()) == (0, 1e8)


def test_the_check_s_cost_is_true_far_from_x0():
    # A free first phase carries the state to half a unit from the second's reference, and E's.
    far = {"x_ref": [[0], [1e8]], "xf_ref": 1e8, "E": 4}
    problem = Problem([0, 0], c=[1e8 + 0.5, 0], x0=0, tf=2, Q=[[[0]], [[1]]], **far)
    assert simulate(problem, None, [1, 1]).check().J == approx(0.125 + 0.5, rel=1e-12)


# ---- Unix times


def test_a_dwell_time_that_only_the_clock_s_rounding_leaves_open_is_over():
    def cost(t0):
        stay = {"previous_mode": 1, "elapsed": (t0 + 0.3) - t0, "min_dwell": 0.3}
        return solve(Problem([0, 0], c=[1, -1], x0=-0.3, t0=t0 + 0.3, tf=t0 + 2.3, **stay)).J

    assert cost(UNIX) == approx(cost(0), rel=1e-6)


def test_the_state_loses_no_digits_to_t0():
    problem = Problem(0, 1, x0=0, t0=UNIX, tf=UNIX + 1, cycles=2)
    state = simulate(problem, [[1], [-1]], [0.3, 0.7]).state(UNIX + 0.5)
    assert state == approx([0.1], abs=1e-15)


@pytest.mark.parametrize("t0", [0, UNIX])
@pytest.mark.parametrize("seed", range(4))
def test_the_rest_of_a_plan_toward_a_target_stays_feasible(t0, seed):
    rng = np.random.default_rng(seed)
    A, B = rng.uniform(-1, 0, 2), rng.uniform(0.5, 1, (2, 1, 1))
    target = {"xf_min": 1.1, "xf_max": 1.1, "x_ref": -3}  # so it rises late, at full input
    problem = Problem(A, B, x0=1, t0=t0, tf=t0 + 2, cycles=2, u_min=-2, u_max=2, **target)
    plan = solve(problem)
    for t in t0 + np.arange(1, 8) / 4:
        plan = solve(problem.replace(t0=t, x0=plan.state(t)), guess=plan)
        assert plan.success and plan.x[-1] == approx(1.1, abs=1e-8)


# ---- Finishing


def test_twin_inputs_without_weight_are_not_moved_to_their_bounds():
    problem = Problem(0, [[1, 1]], x0=1, tf=2, R=0, xf_min=0.5, xf_max=0.5, **UNIT_INPUT)
    assert checked(problem).J == approx(7 / 12)


@pytest.mark.parametrize("hours", [4, 6])
def test_a_clock_among_the_states_leaves_no_sliver_of_a_stay(hours):
    # Mode 2h + on runs within hour h only, by bounds on the clock.
    hour = np.arange(hours).repeat(2)
    on = np.tile([0, 1], hours)
    price = np.array([3, 1, 2, 3, 1, 2])[hour]
    bounds = {"x_min": np.c_[0 * hour + 1, hour], "x_max": np.c_[0 * hour + 3, hour + 1]}
    drift = np.c_[2 * on - 1, 0 * on + 1]
    problem = Problem(
        0 * np.eye(2), c=drift, x0=[2, 0], tf=hours, Q=0, cost_rate=on * price, **bounds
    )
    assert min(end - start for _, start, end in checked(problem).schedule()) > 1e-6


def test_an_empty_store_that_would_sell_first_and_is_free_later_rests():
    grid = {"tf": 3, "delta_min": 1, "delta_max": 1, "x_min": 0, "x_max": 10}
    solution = solve(Problem([-0.1] * 3, 1, x0=0, Q=0, R=0, r=[4, 0, 0], **grid, **UNIT_INPUT))
    assert solution.success and solution.J == approx(0, abs=1e-9)
