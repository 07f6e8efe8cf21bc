"""Tests of a free final time."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import LinearConstraint, minimize_scalar

from swclqr import Problem, solve
from tests.helpers import INF, checked, failed, geared_cart, quickest_stop


@pytest.mark.parametrize("cycles", [2, 3, 10])
def test_the_double_integrator_in_the_least_time(cycles):
    solution = checked(quickest_stop(cycles=cycles))
    assert solution.J == approx(4, rel=1e-6) and solution.t[-1] == approx(4, rel=1e-6)
    assert_allclose(solution.input([0.1, 1.9, 2.1, 3.9])[:, 0], [1, 1, -1, -1], atol=1e-5)


@pytest.mark.parametrize("cycles", [3, 10])
def test_the_singular_double_integrator(cycles):
    """An example of PSOPT's: speed up to 1, coast, and brake."""
    target = {"xf_min": [5, 0], "xf_max": [5, 0]}
    solution = checked(quickest_stop(x0=[2, 0], Q=[0, 1], cost_rate=0.5, cycles=cycles, **target))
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
    solution = checked(problem)
    assert solution.J == approx(18 / T + 2 * T, rel=1e-7)
    assert solution.t[-1] - t0 == approx(T, abs=1e-12 if T != 3 else 1e-3)


def test_a_free_end_is_the_best_of_the_fixed_ones():
    problem = Problem(-0.5, 1, x0=3, tf=6, E=4, xf_ref=-1, cost_rate=0.8)
    best = minimize_scalar(lambda tf: solve(problem.replace(tf=tf)).J, bounds=(0.1, 6))
    solution = checked(problem.replace(tf_min=0.1))
    assert 0.2 < best.x < 5.9
    assert solution.J == approx(best.fun, rel=1e-8) and solution.t[-1] == approx(best.x, abs=1e-3)


def test_an_autonomous_system_stops_when_waiting_no_longer_pays():
    """J = T + 4 exp(-2T)."""
    solution = checked(Problem(-1, x0=1, tf=5, tf_min=0, Q=0, E=8, cost_rate=1))
    assert solution.t[-1] == approx(np.log(8) / 2, abs=1e-5)


def test_a_terminal_constraint_applies_at_the_free_end():
    """From rest at full input, x + v = T²/2 + T reaches 4 at T = 2."""
    line = LinearConstraint([[1, 1]], 4, INF)
    solution = checked(quickest_stop(x0=[0, 0], xf_min=None, xf_max=None, terminal=line))
    assert solution.t[-1] == approx(2, rel=1e-6)


def test_a_speed_limit_lengthens_the_least_time():
    assert checked(quickest_stop(cycles=3, x_max=[INF, 1])).J == approx(5, rel=1e-6)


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
    solution = checked(problem, **options)
    assert solution.J == approx(J, abs=1e-12) and not solution.delta.any()
    assert (solution.t == problem.t0).all() and solution.schedule() == []
    assert_allclose(solution.state(problem.t0), problem.x0)
    assert not solution.gains().any()
    assert checked(problem, guess=solution, **options).J == approx(J, abs=1e-12)


def test_with_a_dwell_time_the_horizon_holds_one_stay_at_least():
    assert checked(quickest_stop(x0=[0, 0], min_dwell=0.5)).J == approx(0.5)


def test_bounds_on_the_durations_limit_a_free_end():
    assert checked(quickest_stop(delta_min=2.5)).t[-1] == approx(5)
    assert checked(quickest_stop(delta_max=1, cycles=5)).t[-1] == approx(4, rel=1e-6)
    assert checked(quickest_stop(delta_min=3, delta_max=3)).t[-1] == 6
    assert checked(quickest_stop(min_dwell=7)).t[-1] == approx(7)
    with pytest.raises(ValueError, match="^delta_max: .*at least.*5.0, got 4.0"):
        quickest_stop(tf_min=5, delta_max=2)


def test_tf_min_may_miss_its_range_by_rounding():
    assert quickest_stop(tf=0.3, tf_min=0.1 + 0.2).tf_min == 0.3
    assert quickest_stop(t0=0.1 + 0.2, tf_min=0.3).tf_min == 0.1 + 0.2


def test_a_shrinking_horizon_keeps_its_end():
    problem = quickest_stop(cycles=4)
    solution = checked(problem)
    for t in (0.5, 1.5, 2.5, 3.5):
        rest = problem.replace(x0=solution.state(t), t0=t, tf_min=t)
        solution = checked(rest, guess=solution)
        assert solution.t[-1] == approx(4, abs=1e-3)
