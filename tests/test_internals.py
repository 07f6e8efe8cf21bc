"""Tests that reach into private names, since no public call shows what they check."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import examples
import swclqr
from swclqr import Problem, solve
from test_swclqr import random_case
from tests.helpers import CART, INF


def task_of(problem):
    """Return a problem as the solver sees it."""
    return swclqr._task(problem, None, 1e-10, swclqr._Budget(10_000, INF))


def exact_plan(task, delta):
    """Return the plan for these durations, with no search and no cuts."""
    kinds = np.array(task.menu.slots)
    return swclqr._first_plan(task, kinds, np.array(delta, float), 1e-9, swclqr._LAST_BARRIER)


def flaw(problem, delta):
    task = task_of(problem)
    return swclqr._verdict(task, exact_plan(task, delta)).flaw


def on_a_grid(**changes):
    return Problem(**CART, x0=[-2, 0], tf=2, E=5, cycles=8, delta_max=0.25, **changes)


def test_a_minimum_passes():
    assert flaw(examples.paper_3(), solve(examples.paper_3(), tol=1e-13).delta) == ""
    assert flaw(on_a_grid(u_max=1), np.full(8, 0.25)) == ""


def test_a_short_stay_is_refused():
    delta = solve(examples.paper_3(), tol=1e-13).delta
    assert flaw(examples.paper_3().replace(min_dwell=delta.min() + 1e-4), delta) == "feasibility"


def test_an_input_beyond_its_bound_is_refused():
    unbounded = exact_plan(task_of(on_a_grid(u_max=50)), np.full(8, 0.25))
    assert swclqr._verdict(task_of(on_a_grid(u_max=1)), unbounded).flaw == "feasibility"


def test_a_force_on_a_row_that_is_off_its_bound_is_refused():
    # A heavy barrier holds the inputs back. They are feasible, and stationary with their forces.
    task = task_of(on_a_grid(u_max=1))
    plan = exact_plan(task, np.full(8, 0.25))
    held_back = swclqr._under(task, plan, plan.layout.penalty._replace(barrier=1e-4))
    assert held_back.J > (1 + 1e-6) * plan.J
    assert swclqr._verdict(task, held_back).flaw == "complementarity"


def test_inputs_that_are_not_stationary_are_refused():
    task = task_of(on_a_grid())
    plan = exact_plan(task, np.full(8, 0.25))
    other = exact_plan(task_of(on_a_grid(R=1.01)), np.full(8, 0.25))  # feasible, but for another R
    verdict = swclqr._verdict(task, plan._replace(z=other.z))
    excess = swclqr.simulate(on_a_grid(), other.z[:-1, 3:], 0.25).J / plan.J - 1
    assert verdict.flaw == "stationarity" and verdict.optimality == pytest.approx(excess, rel=1e-4)


def test_success_comes_from_the_verdict_alone(monkeypatch):
    refusal = swclqr._Verdict("stationarity", 0.0, 1.0)
    monkeypatch.setattr(swclqr, "_verdict", lambda task, plan: refusal)
    with pytest.warns(RuntimeWarning, match="Stalled"):
        assert not solve(examples.paper_3()).success


def test_durations_beyond_their_limits_are_refused():
    delta = solve(examples.paper_3(), tol=1e-13).delta
    assert flaw(examples.paper_3().replace(tf=1.001), delta) == "feasibility"
    assert flaw(examples.paper_3().replace(delta_max=0.99 * delta.max()), delta) == "feasibility"


def test_states_that_do_not_follow_the_dynamics_are_refused():
    task = task_of(on_a_grid())
    plan = exact_plan(task, np.full(8, 0.25))
    z = plan.z.copy()
    z[4, 0] += 1e-6
    assert swclqr._verdict(task, plan._replace(z=z)).flaw == "feasibility"


@pytest.mark.parametrize("constrained", [False, True])
def test_slope_and_hessian_with_the_inputs_minimised_out(constrained):
    problem, _, delta = random_case(7)
    problem, delta = problem.replace(u_min=-1, u_max=1), (delta + 0.1) / 1.3
    if constrained:
        problem = problem.replace(
            path=LinearConstraint([[1, 0, 1, 0.5, 0]], -0.2, 0.2), xf_min=[0, -INF, 1]
        )
    task = task_of(problem)
    plan = exact_plan(task, delta)
    smooth = plan.layout.penalty._replace(softness=0.1, barrier=0.01, hold_open=0.1 * constrained)
    plan = swclqr._under(task, plan, smooth)
    assert (plan.imposed["force"] > plan.imposed["slack"]).sum() > 3 * constrained
    pairs = [
        [swclqr._evaluate(task, plan.layout, delta + e) for e in (step, -step)]
        for step in 1e-5 * np.eye(6)
    ]
    response = swclqr._response(task, plan)
    rows = swclqr._row_slopes(task, plan, response, np.arange(len(plan.imposed["r"])))
    for exact, differences in (
        (plan.slope, [a.value - b.value for a, b in pairs]),
        (response.hessian, [a.slope - b.slope for a, b in pairs]),
        (rows.T, [a.imposed["r"] - b.imposed["r"] for a, b in pairs]),
    ):
        assert_allclose(exact, np.array(differences) / 2e-5, 1e-5, 1e-6 * np.abs(exact).max())
