"""What the test files share: checked ways to solve, and a few small problems."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from pytest import approx

from swclqr import Problem, simulate, solve
from tests.truth import audit, by_phase, dwell_shortfall

ROOT = Path(__file__).parent.parent
INF = np.inf
CART = {"A": [[0, 1], [0, 0]], "B": [[0], [1]]}
UNIT_INPUT = {"u_min": -1, "u_max": 1}


def checked(problem, **options):
    """Solve, and have an independent replay confirm the cost, the slack and every constraint."""
    solution = solve(problem, **options)
    problem, u, delta, slack = solution.problem, solution.u, solution.delta, solution.slack
    truth = audit(problem, u, delta, solution.x)
    assert solution.success and solution.optimality <= 1e-10
    assert solution.J == approx(truth.J, rel=1e-8, abs=1e-20)

    # The audit's errors are relative to the plan's size. The others are so only beyond 100.
    unit = max(1, np.abs(solution.x).max() / 100, np.abs(u).max(initial=0) / 100)
    assert max(truth.violation, truth.defect) < 1e-7 and solution.violation < 1e-6 * unit
    assert_allclose(solution.x[-1], truth.end, atol=1e-7 * unit)
    assert np.maximum(problem.xf_min - truth.end, truth.end - problem.xf_max).max() <= 1e-6 * unit
    for now, mode, held, length in zip(
        by_phase(problem, delta), problem.modes, u, delta, strict=True
    ):
        if length > 0 or not problem.timetable:  # a skipped phase on a change is in two periods
            assert (now.u_min[mode] <= held).all() and (held <= now.u_max[mode]).all()

    is_soft = np.isfinite(problem.soft)
    assert slack.shape == truth.beyond.shape and not slack[:, ~is_soft].any()
    assert (slack >= 0).all() and not slack[delta == 0].any()
    assert (truth.beyond <= slack + 1e-6 * unit).all()
    paid, needed = (
        delta @ widths[:, is_soft] ** 2 @ problem.soft[is_soft] / 2
        for widths in (slack, truth.beyond)
    )
    assert solution.J == approx(truth.J - needed + paid, rel=1e-7, abs=1e-12)
    assert paid == approx(needed, abs=1e-6 * abs(solution.J) + 1e-12)

    assert (problem.delta_min - 1e-9 <= delta).all() and (delta <= problem.delta_max + 1e-9).all()
    earliest = problem.tf if problem.tf_min is None else problem.tf_min
    assert earliest - 1e-9 <= solution.t[-1] <= problem.tf
    assert solution.t[-1] == approx(problem.t0 + delta.sum())
    assert dwell_shortfall(problem, delta) <= 1e-10
    return solution


def failed(problem, match, **options):
    """Solve, and expect a failure with a warning."""
    with pytest.warns(RuntimeWarning, match=match) as caught:
        solution = solve(problem, **options)
    assert not solution.success and [str(w.message) for w in caught] == [solution.message]
    return solution


def assert_own(solution):
    """Assert that x, J and violation are those of the solution's own u and delta."""
    truth = audit(solution.problem, solution.u, solution.delta, solution.x)
    size = max(np.abs(solution.x).max(), np.abs(solution.u).max(initial=0))
    replayed, check = simulate(solution.problem, solution.u, solution.delta), solution.check()
    assert_allclose(solution.x, replayed.x, atol=1e-7 * size)
    assert solution.J == approx(truth.J, rel=1e-6, abs=1e-12)
    assert solution.violation == approx(truth.violation * size, rel=1e-3, abs=1e-6 * size)
    assert (solution.J, solution.violation) == (check.J, check.violation)


def attempt(problem, **options):
    """Solve, whether or not that succeeds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return solve(problem, **options)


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


def everything(**changes):
    arguments = {"tf": 8, "tf_min": 1, "cost_rate": [0.6, 0.3], "xf_ref": [0.2, 0], "soft": 100}
    return speeding_cart(**arguments | {"cycles": 2} | changes)


def room(**changes):
    """A room that settles at 10 degrees with its heater off (mode 0), and at 27.5 with it on."""
    arguments = {"c": [4, 11], "x0": 17, "tf": 8, "x_ref": 20, "cycles": 4}
    return Problem([-0.4, -0.4], **arguments | changes)


def ramps(**changes):
    """x rises at 2 in mode 0 and falls at 1 in mode 1."""
    return Problem(
        [0, 0], **{"c": [2, -1], "x0": 0, "tf": 6, "cycles": 4, "min_dwell": 1} | changes
    )


def priced_cart(**changes):
    """The README's cart, with prices, references by mode, switch costs and a stay under way."""
    prices = {"q": [[0.3, 0], [0, -0.2]], "r": [[0.1], [-0.1]], "switch_cost": [0.05, 0.02]}
    references = {"x_ref": [[0, 0], [0.2, 0]], "u_ref": [[0.1], [0]], "xf_ref": [0, 0], "E": 10}
    stay = {"min_dwell": 0.4, "previous_mode": 1, "elapsed": 0.1}
    return geared_cart(**prices | references | stay | UNIT_INPUT | {"cycles": 3} | changes)


def timed_cart(**changes):
    """The README's cart, whose reference, price and strongest push change on the way."""
    timetable = {
        1.25: {"x_ref": [0.5, 0], "u_max": 0.4},
        2.5: {"cost_rate": [0.1, 0.3], "c": [0, -0.2], "R": 2},
    }
    arguments = {"E": 10, "xf_ref": [0, 0], "cycles": 2, "timetable": timetable, **UNIT_INPUT}
    return geared_cart(**arguments | changes)


def assert_same_problem(a, b):
    assert_equal(a.timetable, b.timetable)
    for name, value in vars(a).items():
        if not name.startswith("_") and name not in ("path", "terminal"):
            assert_array_equal(value, getattr(b, name), err_msg=name)
