"""Tests of how a timetable is read: its spellings, its refusals, and the work that it takes."""

import copy
import sys
import traceback

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from pytest import approx
from scipy import sparse

from swclqr import Problem, simulate, solve
from tests.helpers import INF, checked, geared_cart, room, timed_cart

SPELLINGS = {
    "A": [[[0, 1], [-1, 0]], [np.eye(2), -np.eye(2)], sparse.csr_matrix([[0, 1], [-2, -1]])],
    "B": [[1, 2], [[1], [2]], [[[0], [1]], [[1], [0]]]],
    "c": [[1, 2], [[1], [2]], [[1, 0], [0, 2]], np.float32([1, 2])],
    "Q": [3, [1, 2], [[2, 1], [1, 2]], [np.eye(2), np.zeros((2, 2))], 0],
    "R": [3, [[3]], [2, 5], [[[2]], [[5]]]],
    "N": [[0.1, 0.2], [[0.1], [0.2]], [[[0.1], [0]], [[0], [0.2]]]],
    "q": [[1, 2], [[1, 0], [0, 2]]],
    "r": [2, [2], [[1], [2]]],
    "x_ref": [[1, 2], [[1, 0], [0, 2]]],
    "u_ref": [2, [[1], [2]]],
    "cost_rate": [2, [0, 2], range(2)],
    "x_min": [5, [None, 5], [[5, -INF], [-INF, 6]], np.ma.array([9, 5], mask=[True, False])],
    "x_max": [-5, [-5, None], [[None, None], [-6, None]]],
    "u_min": [2, [2, 3], [[None], [3]]],
    "u_max": [-2, [-2, -3], [[-2], [None]]],
}


@pytest.mark.parametrize(
    "name, value", [(name, value) for name, values in SPELLINGS.items() for value in values]
)
def test_an_entry_means_what_the_argument_does(name, value):
    """Go on from the change in a problem that has the new value as its argument."""
    soft = {"soft": 2, "cycles": 1}  # so that x0 may break a bound, and J shows by how much
    whole = simulate(geared_cart(**soft, timetable={1: {name: value}}), 0.5, [2, 2])
    before = simulate(geared_cart(**soft, tf=1), 0.5, [1, 0])
    after = simulate(geared_cart(**soft, t0=1, x0=before.x[-1], **{name: value}), 0.5, [1, 2])
    assert_allclose(whole.x[-1], after.x[-1])
    assert whole.check().J == approx(before.check().J + after.check().J)
    assert whole.check().violation == approx(after.check().violation)
    unchanged = simulate(geared_cart(**soft), 0.5, [2, 2]).check()
    assert whole.check()[1:3] != approx(unchanged[1:3])


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_solve_obeys_each_argument_that_may_change(name):
    value = {"x_min": [None, 0.7], "x_max": [None, 0.2], "u_min": 0.2, "u_max": -0.2}
    problem = geared_cart(cycles=2)
    timed = problem.replace(timetable={1.5: {name: value.get(name, SPELLINGS[name][0])}})
    assert checked(timed).J != approx(solve(problem.replace(timetable={1.5: {}})).J, rel=1e-4)


@pytest.mark.parametrize("name", ["A", "c", "Q", "x_min", "x_max"])
def test_with_one_state_a_flat_list_is_by_mode(name):
    flat, full = (
        simulate(room(soft=1, timetable={3: {name: value}}), None, 1).check().J
        for value in ([0.5, 30], np.reshape([0.5, 30], getattr(room(), name).shape))
    )
    assert flat == full != simulate(room(soft=1), None, 1).check().J


def test_none_in_an_entry_is_the_default():
    problem = Problem(0, c=1, x0=0, tf=2, Q=0, cost_rate=3, x_max=1.5)
    run = simulate(problem.replace(timetable={1: dict.fromkeys(["c", "Q", "cost_rate"])}), None, 2)
    assert run.x[-1] == approx(1) and run.J == approx(3 + 0.5)


def test_times_may_be_any_real_numbers_and_come_back_in_order():
    entries = {np.int64(3): {"R": 2}, np.float32(0.5): {"R": 3}, -1: {"R": 4}}
    assert list(geared_cart(timetable=entries).timetable) == [-1, 0.5, 3]


@pytest.mark.parametrize(
    "name, value",
    [
        *[(name, 1) for name in ("colour", "E", "x0", "tf", "min_dwell", "switch_cost", "soft")],
        *[(name, np.ones(5)) for name in SPELLINGS],
        ("path", None),
        ("B", np.ones((2, 3))),
        ("c", [np.nan, 0]),
        ("c", "warm"),
        ("A", np.full((2, 2), INF)),
        ("Q", -1),
        ("Q", [[1, 2], [0, 1]]),
    ],
)
def test_a_bad_entry_is_refused_by_its_time_and_name(name, value):
    for when in (2.5, 99):  # within the horizon, and beyond it
        with pytest.raises(ValueError, match=rf"^timetable\[{when}\]\['{name}'\]: expected"):
            geared_cart(timetable={1: {"R": 2}, when: {name: value}})


@pytest.mark.parametrize(
    "entry", [{"cost_rate": -1}, {"u_min": 2}, {"x_min": 1, "x_max": 0}, {"N": [5, 5]}]
)
def test_an_entry_that_contradicts_is_refused_by_name(entry):
    with pytest.raises(ValueError, match=next(iter(entry))):
        geared_cart(u_max=1, timetable={2.5: entry})


def test_an_entry_may_not_leave_an_input_with_neither_weight_nor_bound():
    with pytest.raises(ValueError, match="R: expected a definite"):
        geared_cart(R=0, u_min=-1, u_max=1, timetable={2: {"u_max": None}})


@pytest.mark.parametrize("when", [np.nan, INF, -INF, "noon", None, (1, 2), 1j])
def test_a_time_that_is_no_finite_number_is_refused(when):
    with pytest.raises(ValueError, match=r"^timetable\[.*\]: expected") as caught:
        geared_cart(timetable={when: {"R": 2}})
    assert repr(when) in str(caught.value)


@pytest.mark.parametrize("timetable", [[(1, {"R": 2})], 3, {1: [("R", 2)]}, {1: None}])
def test_a_timetable_is_a_dict_of_dicts(timetable):
    with pytest.raises(ValueError, match="^timetable.*: expected a dict"):
        geared_cart(timetable=timetable)


@pytest.mark.parametrize("name, value", [("tf_min", 1), ("delta_min", 0.1), ("delta_max", 3)])
def test_a_free_end_and_bounds_on_durations_are_refused(name, value):
    with pytest.raises(ValueError, match=f"^{name}: .*timetable"):
        timed_cart(**{name: value})


@pytest.mark.parametrize("name", ["delta_min", "delta_max"])
def test_one_bound_that_fixes_the_grid_is_accepted(name):
    assert checked(timed_cart(**{name: 1})).t.tolist() == [0, 1, 1.25, 2, 2.5, 3, 4]


def test_a_reference_that_changes_needs_xf_ref_if_the_end_is_weighed():
    with pytest.raises(ValueError, match=r"^xf_ref: .*timetable\[1.25\].*x_ref"):
        timed_cart(xf_ref=None)
    checked(timed_cart(xf_ref=None, E=0))


def test_x0_is_judged_by_the_bounds_in_force_at_t0():
    checked(room(x_min=18, timetable={0: {"x_min": 16}}))
    with pytest.raises(ValueError, match="^x0"):
        room(timetable={0: {"x_min": 18}})


def test_the_caller_s_dicts_and_arrays_are_neither_changed_nor_kept():
    drift = np.array([0.0, 0.3])
    timetable = {3: {"c": drift, "x_max": [None, 2]}, 1: {"R": 2}}
    original = copy.deepcopy(timetable)
    problem = geared_cart(cycles=2, timetable=timetable)
    J = solve(problem).J
    assert_equal(timetable, original)
    assert list(timetable) == [3, 1] and drift.flags.writeable
    drift[1], timetable[1]["R"], timetable[2] = 9, 9, {"Q": 9}
    problem.timetable[1]["R"] = 9
    with pytest.raises(ValueError, match="read-only"):
        problem.timetable[3]["c"][1] = 9
    assert solve(problem.replace(tf=4)).J == J


def test_replace_reads_the_entries_anew_for_another_number_of_modes():
    one = Problem(0, x0=0, tf=2, Q=0, timetable={1: {"cost_rate": 3}})
    assert simulate(one.replace(A=[0, 0]), None, [0.5, 1.5]).J == approx(3)
    with pytest.raises(ValueError, match=r"^timetable\[2.5\]\['cost_rate'\]"):
        timed_cart().replace(A=np.zeros((3, 2, 2)), B=[0, 1])


def is_inside_numba(frame):
    modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    return any(module.startswith("numba.") for module in modules)


def lines_run(action):
    """Return how many lines of Python an action runs, apart from numba's.

    Before 0.61, numba looks up the type of a long tuple by bytes that it has not initialised, so
    whether it must work out the type again in Python is left to chance.
    """
    count, before = 0, sys.gettrace()

    def tracer(frame, event, argument):
        nonlocal count
        if event == "call" and is_inside_numba(frame):
            return None
        count += 1
        return tracer

    sys.settrace(tracer)
    try:
        action()
    finally:
        sys.settrace(before)
    return count


def test_a_step_of_a_loop_takes_no_more_work_with_a_year_of_entries_than_with_two_days():
    def work(days):
        timetable = {hour: {"cost_rate": [0, hour % 5]} for hour in range(24 * days)}
        problem = room(cycles=2, timetable=timetable)
        plan = solve(problem.replace(t0=20, tf=24))

        def step():
            solve(problem.replace(t0=20.25, tf=24.25), guess=plan)

        step()  # whatever is loaded once is not counted
        return lines_run(lambda: problem.replace(t0=20.25, tf=24.25)), lines_run(step)

    assert work(365) == approx(work(2), rel=0.02)
