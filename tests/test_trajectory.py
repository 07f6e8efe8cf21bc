"""Tests of reading a Trajectory at any time."""

import numpy as np
import pytest

from swclqr import Problem, simulate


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
