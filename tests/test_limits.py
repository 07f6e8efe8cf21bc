"""Tests of max_iter, time_limit and a stop by the callback."""

import itertools
import time

import pytest
from numpy.testing import assert_allclose

import examples
import swclqr
from swclqr import Problem, simulate, solve
from tests.helpers import INF, checked, failed, geared_cart


def test_no_iterations_leave_the_default_durations():
    assert_allclose(
        failed(Problem(0, 1, x0=1, tf=9, cycles=30), "iteration limit", max_iter=0).delta, 0.3
    )


@pytest.mark.parametrize(
    "options", [{"max_iter": 0}, {"max_iter": 1}, {"time_limit": 0}, {"callback": lambda s: True}]
)
def test_a_spent_budget_returns_the_best_point_so_far(options):
    problem = examples.paper_1()
    solution = failed(problem, "iteration limit|time limit|callback", **options)
    assert solution.nit <= options.get("max_iter", 0) and solution.delta.sum() == pytest.approx(2)
    assert solution.J == pytest.approx(simulate(problem, solution.u, solution.delta).J, rel=1e-12)
    assert solution.J < simulate(problem, 0, 0.04).J and solution.optimality > 1e-10
    assert checked(problem, guess=solution).J <= 28.2795


def test_a_spent_budget_keeps_a_feasible_guess_feasible():
    solution = solve(examples.paper_2(), tol=1e-3)  # which leaves work for the default tol
    early = failed(solution.problem, "iteration limit", guess=solution, max_iter=0)
    assert early.violation < 1e-8 and early.J == pytest.approx(solution.J, rel=1e-7)


def test_a_step_that_cannot_end_in_time_is_not_begun(monkeypatch):
    monkeypatch.setattr(swclqr, "minimize", lambda *args, **keywords: pytest.fail("begun"))
    monkeypatch.setattr(time, "time", lambda: 0.0)
    solution = failed(geared_cart(cycles=2500, delta_min=1e-4), "time limit", time_limit=1)
    assert solution.J == pytest.approx(swclqr.simulate(solution.problem, solution.u, 8e-4).J)


def test_the_clock_is_read_within_an_evaluation(monkeypatch):
    # A fixed grid has no durations to search, and this clock gains a second at each reading.
    # The grid is long, since steps that take only microseconds go by between two readings.
    grid = {"cycles": 50_000, "delta_min": 4e-5, "delta_max": 4e-5}
    problem = geared_cart(**grid, u_min=-1, u_max=1, x_max=[INF, 0.5], E=10)
    solve(geared_cart(), time_limit=1e6)  # so that compiling does not read the clock
    clock = itertools.count()
    monkeypatch.setattr(time, "time", lambda: float(next(clock)))
    assert solve(problem, time_limit=1e6).success
    whole, clock = next(clock), itertools.count()
    failed(problem, "time limit", time_limit=whole / 4)
    assert whole > 30 and next(clock) < whole / 2
