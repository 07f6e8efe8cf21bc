"""A problem that `replace` has moved on is the one that its arguments would make afresh."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from swclqr import Problem, solve

PLANT = {
    "A": [-1, -0.5],
    "B": [1, 2],
    "x_ref": [[0], [4]],
    "u_max": 1,
    "x_max": 5,
    "min_dwell": 0.5,
}
START = {"x0": 1, "tf": 2, "cycles": 2}
TIMETABLE = {1: {"c": 1}, 2.5: {"x_max": 3}, 3: {"c": -1}}


@pytest.mark.parametrize("timetable", [None, TIMETABLE])
@pytest.mark.parametrize(
    "changes",
    [
        {"x0": 1.5},
        {"x0": 2.9},  # nearer to the other reference
        {"t0": 1, "tf": 3},
        {"t0": 3, "tf": 5},
        {"tf": 40},
        {"previous_mode": 1, "elapsed": 0.2},
        {"sequence": [1, 0, 0], "cycles": None},
        {"delta_min": 0.5, "delta_max": 0.5},
    ],
)
def test_a_step_solves_as_a_new_problem_does_and_leaves_the_old_alone(changes, timetable):
    old = Problem(**PLANT, **START, timetable=timetable)
    before = solve(old)
    moved = solve(old.replace(**changes))
    afresh = solve(Problem(**PLANT, **START | changes, timetable=timetable))
    assert moved.success and moved.J == afresh.J
    assert_array_equal(moved.delta, afresh.delta)
    assert solve(old).J == before.J


@pytest.mark.parametrize(
    ("name", "value"), [("x0", 6), ("x0", [1, 2]), ("x0", None), ("x0", np.nan), ("tf", -1)]
)
def test_a_bad_step_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        Problem(**PLANT, **START).replace(**{name: value})


def test_a_grid_with_a_timetable_is_refused_any_order_before_the_search():
    grid = Problem(**PLANT, **START, delta_max=0.5, timetable=TIMETABLE)
    with pytest.raises(ValueError, match="^max_phases: expected free durations"):
        solve(grid, max_phases=6)
