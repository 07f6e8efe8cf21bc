"""Tests that reach into private names, since no public call shows what they check."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import examples
import swclqr
from swclqr import Problem, simulate, solve
from test_swclqr import SOURCE, random_case
from tests import problems
from tests.helpers import CART, INF, attempt, failed
from tests.oracles import least_cost


def on_a_grid(**changes):
    return Problem(**CART, x0=[-2, 0], tf=2, E=5, cycles=8, delta_max=0.25, **changes)


def assert_no_false_success(problem):
    solution = attempt(problem)
    assert not solution.success or solution.J == pytest.approx(least_cost(problem), rel=1e-8)


def pass_off_as_the_best(monkeypatch, trajectory):
    """Have the loop on the inputs return this trajectory's, and claim that it has converged."""
    real, n = swclqr._best_inputs, trajectory.x.shape[1]

    def wrong(*args):
        z, *rest = real(*args)
        z[:, :n], z[:-1, n + 1 :] = trajectory.x, trajectory.u
        return z, *rest

    monkeypatch.setattr(swclqr, "_best_inputs", wrong)


def never_harden(monkeypatch):
    """Have each descent end under the penalty that it began with."""
    monkeypatch.setattr(swclqr, "_harden", lambda *args: None)


def record_newton_steps(monkeypatch):
    """Return a list that gains an item at each Newton step in the inputs."""
    real, steps = swclqr._solve_steps, []

    def recording(*args):
        has_settled, count = real(*args)
        steps.extend([1] * count)
        return has_settled, count

    monkeypatch.setattr(swclqr, "_solve_steps", recording)
    return steps


def test_a_minimum_passes():
    solution = solve(on_a_grid(u_max=1))
    assert solution.success and solution.J == pytest.approx(least_cost(solution.problem), rel=1e-9)


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_inputs_that_are_not_stationary_are_no_success(monkeypatch, steps):
    # The loop on the inputs makes no more headway after so many steps.
    real_loop, real_steps, taken = swclqr._best_inputs, swclqr._solve_steps, []

    def step(qp, z, most):
        taken.append(1)
        return real_steps(qp, z, 1) if len(taken) <= steps else (False, 1)

    def loop(*args):
        taken.clear()
        with monkeypatch.context() as patch:
            patch.setattr(swclqr, "_solve_steps", step)
            return real_loop(*args)

    monkeypatch.setattr(swclqr, "_best_inputs", loop)
    assert_no_false_success(on_a_grid(u_max=1))
    assert taken


def test_inputs_that_are_wrongly_reported_as_the_best_are_no_success(monkeypatch):
    problem, other = on_a_grid(), solve(on_a_grid(R=1.01))  # feasible, but best for another R
    excess = 1 - solve(problem).J / simulate(problem, other.u, other.delta).J
    pass_off_as_the_best(monkeypatch, other)
    # The scale of optimality is the part of J that a plan can change, which here is nearly all.
    assert failed(problem, "Stalled").optimality == pytest.approx(excess, rel=0.1)


def test_inputs_that_the_barrier_holds_back_are_no_success(monkeypatch):
    # The best input is -3/8, and ends just short of the bound. Under the first barrier a smaller
    # one is feasible, and stationary too.
    never_harden(monkeypatch)
    seen = []
    solution = attempt(Problem(0, 1, x0=1, tf=1, x_min=0.6), callback=seen.append)
    assert seen[0].check().feasible and seen[0].J > (1 + 1e-6) * 13 / 32
    assert not solution.success or solution.J == pytest.approx(13 / 32, rel=1e-9)


def test_a_finer_grid_takes_hardly_more_newton_steps(monkeypatch):
    # Each step is one sweep over the phases, so the work then grows only as their number does.
    steps, counts = record_newton_steps(monkeypatch), []
    for K in (500, 5000):
        steps.clear()
        assert solve(problems.bryson_denham().replace(cycles=K, delta_max=1 / K)).success
        counts.append(len(steps))
    assert counts[1] < 2 * counts[0]


def test_a_plan_that_fails_the_check_is_no_success(monkeypatch):
    real = swclqr._finish

    def spoilt(*args):
        delta, z = real(*args)
        z[4, 0] += 1e-6
        return delta, z

    monkeypatch.setattr(swclqr, "_finish", spoilt)
    assert failed(on_a_grid(), "dynamics.* is violated").violation == pytest.approx(1e-6)


@pytest.mark.parametrize("constrained", [False, True])
def test_slope_and_hessian_with_the_inputs_minimised_out(constrained):
    problem, _, delta = random_case(7)
    problem, delta = problem.replace(u_min=-1, u_max=1, q=[1, 0, -1], r=0.3), (delta + 0.1) / 1.3
    if constrained:
        path = LinearConstraint([[1, 0, 1, 0.5, 0]], -0.2, 0.2)
        problem = problem.replace(path=path, xf_min=[0, -INF, 1])
    task = swclqr._new_task(
        problem, swclqr._new_menu(problem, None), 1e-10, swclqr._Budget(10_000, INF), 0
    )
    with np.errstate(all="ignore"):
        plan = swclqr._scaled_plan(task, np.array(task.menu.slots), delta, swclqr._COLD)
    plan = swclqr._under(task, plan, softness=0.1, barrier=0.01)
    plan = swclqr._retimed(task, plan, delta)  # the Hessian rests on the point before the last step
    assert (plan.points["multiplier"] > plan.points["slack"]).sum() > 3 * constrained
    pairs = [[swclqr._retimed(task, plan, delta + e) for e in (h, -h)] for h in 1e-5 * np.eye(6)]
    for exact, differences in (
        (plan.slope, [a.value - b.value for a, b in pairs]),
        (swclqr._hessian(task, plan), [a.slope - b.slope for a, b in pairs]),
    ):
        assert_allclose(exact, np.array(differences) / 2e-5, 1e-5, 1e-6 * np.abs(exact).max())


def test_slsqp_has_a_variable_for_each_free_duration(monkeypatch):
    real, sizes = swclqr.minimize, []

    def recording(function, start, *args, **keywords):
        assert "SLSQP" in (keywords.get("method"), *args)
        sizes.append(len(start))
        return real(function, start, *args, **keywords)

    monkeypatch.setattr(swclqr, "minimize", recording)
    assert solve(Problem(0, 1, x0=1, tf=9, E=1, cycles=30)).delta.all()
    assert 29 <= max(sizes) <= 30


def test_every_name_in_the_map_exists():
    solver_map = SOURCE[SOURCE.index("# Part II") : SOURCE.index("# The solver's words")]
    names = set(re.findall(r"(?<=\s)_[a-z]\w+", swclqr.__doc__ + solver_map))
    assert len(names) > 20 and not names - set(vars(swclqr))


def test_a_plan_that_finishing_has_made_dearer_is_no_success(monkeypatch):
    def idle(task, plan, on_bound):  # feasible, but not the plan that was judged
        z = plan.layout.z.copy()
        z[:, :2] = z[0, :2]
        return plan.delta, z

    monkeypatch.setattr(swclqr, "_finish", idle)
    assert failed(on_a_grid(), "Stalled").check().feasible


def test_vacancies_that_cannot_pay_stay_out_of_the_fit(monkeypatch):
    # The fit's work is cubic in its columns, and Example 1 skips seven phases in eight.
    nnls, columns = swclqr.nnls, [0]

    def counted(A, b, **options):
        columns.append(A.shape[1])
        return nnls(A, b, **options)

    monkeypatch.setattr(swclqr, "nnls", counted)
    solution = solve(examples.paper_1().replace(cycles=50))
    assert solution.success and 0 < max(columns) < np.count_nonzero(solution.delta == 0) / 2


def test_a_stalled_plan_that_polishing_mends_must_still_open_its_phases(monkeypatch):
    judge = swclqr._judge

    def stall(task, plan):
        return swclqr._Status.STALLED, plan

    def mend(task, result):
        return swclqr._Result(*judge(task, result.plan), task.menu)

    shorter = solve(examples.paper_3().replace(cycles=1))
    monkeypatch.setattr(swclqr, "_judge", stall)
    monkeypatch.setattr(swclqr, "_polish", mend)
    solution = solve(examples.paper_3(), guess=np.pad(shorter.delta, (0, 4)))
    assert solution.success and solution.J < 0.99 * shorter.J


def test_no_late_stage_softens_a_row(monkeypatch):
    # Two states start on their bounds and then grow a hundredfold, so their rows' sizes could too.
    harden, changes = swclqr._harden, []

    def watched(task, plan):
        harder = harden(task, plan)
        if harder and not plan.penalty.is_first_stage:
            old, new = (it.penalty.softness * it.penalty.size**2 for it in (plan, harder))
            changes.append((new / old).max())
        return harder

    monkeypatch.setattr(swclqr, "_harden", watched)
    A = [[-2, 1, -2], [2, 0, 0], [1, -3, 2]]
    box = {"x_min": [None, None, 0], "x_max": [-0.9, -1, None]}
    attempt(Problem(A, [1, 2, 1], x0=[-1, -1, 0], tf=2, cycles=6, R=0.1, u_min=-1, u_max=1, **box))
    assert changes and max(changes) <= 1
