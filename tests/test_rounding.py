"""Tests of arguments that miss their limits by rounding error."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from swclqr import simulate
from tests.helpers import checked, geared_cart


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_times_may_miss_the_horizon_by_rounding(dtype):
    trajectory = simulate(geared_cart(), 1, 0.5)
    for steps in (200, 300, 400):
        times = np.cumsum(np.full(steps, 4 / steps, dtype))
        assert_allclose(trajectory.state(times)[-1], trajectory.x[-1], rtol=1e-4)
    assert trajectory.mode([0.3 - 0.1 * 3, 4 + 1e-14]).tolist() == [0, 1]


@pytest.mark.parametrize("step", [0.1, 0.7])  # float32 rounds the first up and the second down
@pytest.mark.parametrize(
    "names", ["delta_min", "delta_max", "delta_min delta_max", "delta_min min_dwell"]
)
def test_a_grid_in_float32_fills_the_horizon(step, names):
    bounds = dict.fromkeys(names.split(), np.float32(step))
    problem = geared_cart(tf=10 * step, cycles=5, **bounds)
    solution = checked(pickle.loads(pickle.dumps(problem)))
    assert solution.t[-1] == problem.tf
    assert_allclose(solution.delta, step, rtol=1e-6)
    assert simulate(problem, 0, np.float32(step)).t[-1] == problem.tf


def test_other_lengths_of_time_may_miss_by_rounding():
    assert checked(geared_cart(tf=np.float32(0.8), delta_min=0.1, delta_max=0.1)).success
    assert len(checked(geared_cart(tf=0.1, min_dwell=np.float32(0.1))).schedule()) == 1
    for step in (0.7, np.float32(0.7)):  # even 3 * 0.7 < 2.1
        assert checked(geared_cart(tf=2.1, delta_max=step), max_phases=3).t[-1] == 2.1
    below = 0.3 - 0.1 * 3
    assert simulate(geared_cart(cycles=1), 0, [below, 4]).delta.tolist() == [0, 4]
    assert not geared_cart(delta_min=below, min_dwell=below).delta_min.any()


@pytest.mark.parametrize("above", [0.1 * 12, np.float32(1.2)])
def test_bounds_may_cross_by_rounding(above):
    for sign, bound in ((1, {"x_max": [None, 1.2]}), (-1, {"x_min": [None, -1.2]})):
        target = [None, sign * above]
        solution = checked(geared_cart(xf_min=target, xf_max=target, **bound))
        assert solution.x[-1, 1] == pytest.approx(sign * 1.2)
    assert (checked(geared_cart(u_min=above, u_max=1.2)).u == 1.2).all()
    assert geared_cart(terminal=LinearConstraint([[0, 1]], above, 1.2)).terminal.lb == 1.2
    assert checked(geared_cart(x0=[-3, above], x_max=[None, 1.2])).success


def test_modes_and_weights_may_miss_by_rounding():
    assert geared_cart(sequence=[0.3 / 0.1 - 2, 0]).sequence.tolist() == [1, 0]
    assert geared_cart(E=[1, 0.3 - 0.1 * 3]).E.tolist() == [[1, 0], [0, 0]]


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({"x_max": 1.2, "xf_min": 1.200000001}, "1.200000001"),
        ({"u_min": 1.000000001, "u_max": 1}, "1.000000001 > 1.0"),
        ({"delta_min": 0.500000001}, "4.000000008"),
        ({"delta_max": 0.499999999}, "3.999999992"),
        ({"min_dwell": 4.000000001}, "4.000000001"),
        ({"sequence": [1.000000001]}, "1.000000001"),
        ({"cycles": 1.000000001}, "1.000000001"),
    ],
)
def test_a_real_difference_is_refused_with_enough_digits(changes, shown):
    with pytest.raises(ValueError, match=shown):
        geared_cart(**changes)


def test_times_are_shown_with_enough_digits():
    with pytest.raises(ValueError, match="4.000000001"):
        simulate(geared_cart(), 0, 0.5).state(4.000000001)
    assert "t0=1000000.0, tf=1000001.0" in repr(geared_cart(t0=1e6, tf=1e6 + 1))
