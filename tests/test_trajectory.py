"""Tests of reading a Trajectory at any time."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat

from swclqr import Problem, Solution, simulate, solve
from tests.helpers import failed, geared_cart, priced_cart


def test_trajectory_is_right_continuous_and_refuses_to_extrapolate():
    problem = Problem([0, 0], 1, x0=0, t0=1, tf=4, sequence=[1, 0, 1, 0, 1, 0])
    trajectory = simulate(problem, [9, 1, 9, 2, 3, 9], [0, 1, 0, 1, 1, 0])
    assert trajectory.schedule() == [(0, 1, 3), (1, 3, 4)]
    assert trajectory.input([1, 2, 3, 4]).tolist() == [[1], [2], [3], [3]]
    assert trajectory.mode(3) == 1 and trajectory.mode([[1, 4]]).tolist() == [[0, 1]]
    assert trajectory.state(2.5).tolist() == [2] and trajectory.state([]).shape == (0, 1)
    assert trajectory.tau.tolist() == [1, 2, 2, 3, 4]
    for t in (0.999, [2, 4.001], np.nan):
        with pytest.raises(ValueError, match="t: expected"):
            trajectory.state(t)


def views(trajectory):
    times = np.linspace(0, 4, 9)
    sampled = [method(times) for method in (trajectory.state, trajectory.input, trajectory.mode)]
    whole = trajectory.gains(), trajectory.cost_to_go(), trajectory.schedule(), trajectory.stay(2)
    return [np.asarray(each).tolist() for each in (*sampled, *whole)] + [trajectory.check()]


@pytest.mark.parametrize("index", [10**9, -(10**9)])
def test_an_edit_to_the_modes_reaches_no_kernel(index):
    solution = solve(geared_cart())
    before = views(solution)
    solution.modes[:] = index
    for modes in solution.problem.modes, solution.problem.sequence:
        with pytest.raises(ValueError, match="read-only"):
            modes[:] = index
    assert views(solution) == before
    assert solve(geared_cart(), guess=solution).J <= solution.J
    solution.problem.modes.setflags(write=True)
    solution.problem.modes[:] = index
    assert views(solution) == before


@pytest.mark.parametrize("name", ["u", "x", "delta", "problem"])
def test_an_attribute_of_another_shape_is_a_value_error(name):
    solution = solve(geared_cart())
    other = geared_cart(cycles=500) if name == "problem" else getattr(solution, name)[:2]
    setattr(solution, name, other)
    for call in lambda: solution.state(2), solution.check, solution.gains, solution.cost_to_go:
        with pytest.raises(ValueError, match="shape"):
            call()


def test_the_inputs_may_be_edited():
    trajectory = simulate(Problem(0, 1, x0=0, tf=1), 1, 1)
    trajectory.u[0] = 3
    assert trajectory.input(0.5) == 3 and trajectory.state(0.5) == pytest.approx(1.5)


EXPORTED = {
    "trajectory": lambda: simulate(geared_cart(), 1, 0.5),
    "solution": lambda: solve(priced_cart()),
    "no inputs": lambda: solve(Problem(-1, x0=1, tf=1)),
    "any order": lambda: solve(geared_cart(), max_phases=3),
    "failure": lambda: failed(geared_cart(), "iteration limit", max_iter=0),
    "overflow": lambda: failed(Problem(1000, x0=1, tf=1), "Overflow"),
}


def is_plain(value):
    return (
        all(map(is_plain, value)) if type(value) is list else type(value) in (bool, int, float, str)
    )


@pytest.mark.parametrize("make", EXPORTED.values(), ids=EXPORTED)
def test_as_dict_goes_through_json_and_savemat(make, tmp_path):
    result = make()
    plain, names = result.as_dict(), {"J", "u", "delta", "modes", "x", "t", "tau"}
    if isinstance(result, Solution):
        names |= {"success", "message", "optimality", "violation", "slack", "nit", "nfev"}
    assert set(plain) == names and is_plain([*plain.values()])
    savemat(tmp_path / "result.mat", plain)
    from_json, from_mat = json.loads(json.dumps(plain)), loadmat(tmp_path / "result.mat")
    for name in names:
        assert_array_equal(from_json[name], getattr(result, name))
        assert_array_equal(from_mat[name].ravel(), np.ravel(getattr(result, name)))
    plain["delta"][0] = -1
    assert result.delta[0] >= 0
