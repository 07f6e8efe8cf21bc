"""Tests of previous_mode, elapsed and stay: the stay that is under way at t0."""

import itertools

import numpy as np
import pytest
from pytest import approx

from swclqr import Problem, simulate, solve
from tests.helpers import INF, assert_same, checked, ramps, room


def test_stay_reports_what_was_running_just_before():
    problem = Problem([-1, -2], x0=1, t0=10, tf=16, sequence=[0, 1, 0, 1, 1])
    plan = simulate(problem, None, [1, 0, 2, 2, 1])
    expected = [(None, INF), (0, 0.5), (0, 1), (0, 2), (0, 3), (1, 0.5), (1, 2), (1, 3)]
    assert [plan.stay(t) for t in (10, 10.5, 11, 12, 13, 13.5, 15, 16)] == expected
    assert type(plan.stay(12)[0]) is int and type(plan.stay(12)[1]) is float
    for mode, elapsed, later in (0, 4, 6), (0, INF, INF), (1, 4, 2):
        plan = simulate(problem.replace(previous_mode=mode, elapsed=elapsed), None, plan.delta)
        assert [*map(plan.stay, (10, 12, 14))] == [(mode, elapsed), (0, later), (1, 1)]
    for t in 9.9, 16.1, np.nan, [11, 12], "noon":
        with pytest.raises(ValueError, match="^t: expected"):
            plan.stay(t)


def test_stay_at_the_start_can_be_passed_on():
    mode, elapsed = solve(ramps()).stay(0)
    assert_same(solve(ramps(previous_mode=mode, elapsed=elapsed)), solve(ramps()))


def test_a_new_plan_finishes_the_stay_under_way():
    old = checked(ramps())
    t = old.schedule()[1][1] + 0.5
    mode, elapsed = old.stay(t)
    later = ramps(x0=old.state(t), t0=t, tf=t + 6, previous_mode=mode, elapsed=elapsed)
    for options in {}, {"guess": old}, {"max_phases": 8}, {"starts": 3}:
        first, _, end = checked(later, **options).schedule()[0]
        assert first == mode and elapsed == approx(0.5) and end >= t + 0.5 - 1e-9


def test_going_on_in_the_same_mode_may_be_short():
    stays = checked(ramps(x0=3, previous_mode=0, elapsed=0.9)).schedule()
    assert stays[0] == (0, 0, approx(0.1))
    assert checked(ramps(x0=3, previous_mode=0, elapsed=1)).schedule()[0][0] == 1


@pytest.mark.parametrize("options", [{}, {"max_phases": 4}, {"starts": 3}], ids=str)
@pytest.mark.parametrize("mode", [0, 1])
def test_a_stay_that_outlasts_the_horizon_fills_it(mode, options):
    problem = ramps(min_dwell=20, previous_mode=mode, elapsed=2)
    assert checked(problem, **options).schedule() == [(mode, 0, 6)]


@pytest.mark.parametrize("options", [{}, {"max_phases": 6}], ids=str)
@pytest.mark.parametrize("switch_cost", [0, [0, 0.5]], ids=str)
def test_a_noisy_loop_never_applies_a_stay_that_is_too_short(switch_cost, options):
    problem = room(tf=4, cycles=3, min_dwell=[1, 1.25], switch_cost=switch_cost)
    rng, plan, applied = np.random.default_rng(0), solve(problem, **options), []
    for t in 0.2 * np.arange(1, 51):  # five solves in the shorter dwell time
        applied += [(i, min(end, t) - start) for i, start, end in plan.schedule() if start < t]
        mode, elapsed = plan.stay(t)
        now = {"x0": plan.state(t) + rng.normal(0, 0.5), "t0": t, "tf": t + 4}
        later = problem.replace(**now, previous_mode=mode, elapsed=elapsed)
        plan = solve(later, guess=plan, **options)
        assert plan.success
    runs = itertools.groupby(applied, key=lambda piece: piece[0])
    *finished, _ = [(mode, sum(length for _, length in run)) for mode, run in runs]
    assert len(finished) >= 4
    assert all(length >= problem.min_dwell[mode] - 1e-9 for mode, length in finished)


@pytest.mark.parametrize(
    "changes",
    [{"sequence": [0]}, {"delta_min": 0.1}, {"cycles": 1, "delta_max": [6, 0.25]}],
    ids=["not in the sequence", "after a phase that cannot be skipped", "too short a phase"],
)
def test_a_stay_that_the_sequence_cannot_go_on_with_is_refused(changes):
    with pytest.raises(ValueError, match="^previous_mode: expected a stay that the sequence"):
        ramps(previous_mode=1, elapsed=0.5, **changes)


def test_a_finished_stay_need_not_be_in_the_sequence():
    solution = checked(ramps(sequence=[0], previous_mode=1, elapsed=1, switch_cost=[5, 0]))
    assert solution.J == approx(4 * 6**3 / 6 + 5)
