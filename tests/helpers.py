"""What the test files share: checked ways to solve, and a few small problems."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import swclqr
from swclqr import Problem, solve
from tests.truth import audit

INF = np.inf
CART = {"A": [[0, 1], [0, 0]], "B": [[0], [1]]}


def checked(problem, **options):
    """Solve, and have an independent replay confirm the success."""
    solution = solve(problem, **options)
    truth = audit(solution.problem, solution.u, solution.delta, solution.x)
    assert solution.success and solution.optimality <= 1e-10
    assert max(truth.violation, truth.defect) < 1e-7
    assert solution.J == pytest.approx(truth.J, rel=1e-8, abs=1e-20)
    assert all(
        end - start >= problem.min_dwell[mode] * (1 - 1e-9)
        for mode, start, end in solution.schedule()
    )
    return solution


def failed(problem, match, **options):
    """Solve, and expect a failure with a warning."""
    with pytest.warns(RuntimeWarning, match=match) as caught:
        solution = solve(problem, **options)
    assert not solution.success and [str(w.message) for w in caught] == [solution.message]
    return solution


def task_of(problem):
    """Return a problem as the solver sees it."""
    return swclqr._task(problem, None, 1e-10, swclqr._Budget(10_000, INF))


def exact_plan(task, delta, kinds=None):
    """Return the plan for these durations, with no search and no cuts."""
    kinds = np.array(task.menu.slots if kinds is None else kinds)
    return swclqr._first_plan(task, kinds, np.array(delta, float), 1e-9, swclqr._LAST_BARRIER)


def assert_same(a, b):
    assert (a.J, a.nit, a.message) == (b.J, b.nit, b.message)
    assert_array_equal(np.c_[a.u, a.delta, a.modes], np.c_[b.u, b.delta, b.modes])


def rest_to_rest():
    return Problem(
        **CART, x0=[0, 0], tf=1, Q=0, cycles=8, x_max=[INF, 1.3], xf_min=[1, 0], xf_max=[1, 0]
    )


def trap():
    """Turn for a time t, then rest: each turn has its own local minimum, and a late one is best."""
    return Problem(
        [[[-1, 40], [-40, -1]], np.zeros((2, 2))], x0=[1, 0], tf=1, Q=0, E=1, x_ref=[0.5, 0]
    )


def geared_cart(**changes):
    """The README's cart, with a strong gear that drags and a weak one that rolls freely."""
    A, B = [[[0, 1], [0, -2]], [[0, 1], [0, 0]]], [[[0], [3]], [[0], [1]]]
    return Problem(**{"A": A, "B": B, "x0": [-3, 0], "tf": 4, "cycles": 4, **changes})
