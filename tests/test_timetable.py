"""Tests of what a timetable means, alone and with every other feature."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.optimize import LinearConstraint

from swclqr import Problem, Trajectory, cost_and_gradient, simulate, solve
from tests.helpers import INF, assert_same, checked, failed, geared_cart, on_grid, room, timed_cart
from tests.truth import audit

UNIX = 1_800_000_000


def tank(**changes):
    """A pump (mode 1) must raise a level by 2 within 6 hours. It is cheap from 2 to 3.5."""
    tariff = {2: {"cost_rate": [0, 1]}, 3.5: {"cost_rate": [0, 4]}}
    arguments = {"x0": 0, "tf": 6, "Q": 0, "xf_min": 2, "cost_rate": [0, 3], "timetable": tariff}
    return Problem([0, 0], **{"c": [0, 1], "cycles": 2} | arguments | changes)


def moved(problem, shift):
    timetable = {when + shift: changes for when, changes in problem.timetable.items()}
    return problem.replace(t0=problem.t0 + shift, tf=problem.tf + shift, timetable=timetable)


def test_a_change_holds_until_a_later_entry_changes_that_argument():
    timetable = {3: {"c": -1}, 1: {"c": 2, "cost_rate": 5}, 2: {"cost_rate": 7}}
    run = simulate(Problem(0, c=1, x0=0, tf=4, Q=0, timetable=timetable), None, 4)
    assert_allclose(run.x[:, 0], [0, 1, 3, 5, 4])
    assert run.J == approx(5 + 2 * 7) and run.t.tolist() == [0, 1, 2, 3, 4]
    assert_allclose(run.state([0.5, 2.5, 3.5])[:, 0], [0.5, 4, 4.5])


def test_entries_up_to_t0_hold_from_the_start_and_those_from_tf_on_are_ignored():
    early = {-5: {"R": 9, "u_max": 0.5}, 0: {"R": 2}}
    late = {4: {"x_max": -9, "Q": 50}, 7: {"c": [1, 1]}}
    timed, plain = checked(geared_cart(timetable=early | late)), solve(geared_cart(R=2, u_max=0.5))
    assert timed.J == approx(plain.J, rel=1e-9)
    assert_allclose(timed.t, plain.t, atol=1e-4)


def test_a_later_horizon_reads_later_entries():
    problem = tank(xf_min=1)
    costs = [checked(problem.replace(t0=t0, tf=t0 + 2)).J for t0 in (0, 0.5, 2, 3, 3.5)]
    assert costs == approx([3, 2, 1, 2.5, 4], rel=1e-7)


def test_each_piece_has_its_own_input_and_takes_no_place_in_the_sequence():
    """To move an integrator by 1 at the least cost, push in proportion to 1/R."""
    timetable = {1: {"R": 4}, 3: {"R": 0.5}}
    solution = checked(Problem(0, 1, x0=0, tf=4, Q=0, xf_min=1, xf_max=1, timetable=timetable))
    ease = 1 + 2 / 4 + 1 / 0.5
    assert_allclose(solution.u[:, 0], np.array([1, 1 / 4, 2]) / ease, rtol=1e-6)
    assert solution.J == approx(0.5 / ease, rel=1e-7) and solution.t.tolist() == [0, 1, 3, 4]
    assert solution.modes.tolist() == solution.problem.modes.tolist() == [0, 0, 0]
    assert solution.schedule() == [(0, 0, 4)]


def test_a_stay_goes_on_across_a_change():
    """The one run spans the cheap hours, and neither of its pieces is as long as min_dwell."""
    solution = checked(tank(min_dwell=[0, 2], switch_cost=[0, 0.7], previous_mode=0))
    assert solution.J == approx(0.5 * 3 + 1.5 * 1 + 0.7, rel=1e-7)
    assert_allclose(solution.schedule(), [(0, 0, 1.5), (1, 1.5, 3.5), (0, 3.5, 6)], atol=1e-6)
    assert solution.stay(3) == (1, approx(1.5, abs=1e-6))
    assert_array_equal(solution.modes, solution.problem.modes)


def test_the_stay_under_way_goes_on_across_a_change():
    solution = checked(tank(min_dwell=[0, 5], previous_mode=1, elapsed=1, switch_cost=[0, 9]))
    assert solution.J == approx(2 * 3 + 1.5 * 1 + 0.5 * 4, rel=1e-7)


def test_a_bound_holds_from_its_time_and_no_longer_than_its_period():
    timetable = {1.5: {"x_min": 1}, 2: {"x_min": None}}
    problem = Problem(0, 1, x0=0, tf=3, Q=0, xf_min=0, xf_max=0, timetable=timetable)
    solution = checked(problem)
    assert_allclose(solution.state([1.5, 2, 3])[:, 0], [1, 1, 0], atol=1e-6)
    assert solution.J == approx((1 / 1.5 + 1) / 2, rel=1e-6)


def test_a_bound_out_of_reach_is_named_with_its_time():
    problem = Problem(0, 1, x0=0, tf=3, u_min=-1, u_max=1, timetable={1: {"x_min": 2}})
    check = failed(problem, "No feasible point").check()
    assert (check.constraint, check.time) == ("x_min[0]", approx(1))


@pytest.mark.parametrize("entry", [{}, {"c": [4, 11]}], ids=["empty", "as before"])
def test_entries_that_change_nothing_leave_the_cost(entry):
    plain = room(min_dwell=1)
    timed = plain.replace(timetable=dict.fromkeys([1, 2, 2 + 1e-13, 5.5], entry))
    assert checked(timed).J == approx(solve(plain).J, rel=1e-6)


def test_an_empty_timetable_is_none():
    assert_same(solve(geared_cart(timetable={}, tf_min=1)), solve(geared_cart(tf_min=1)))


@pytest.mark.parametrize(
    "times", [[1e-15], [6 - 1e-15], [0.3, 0.1 + 0.2], [1, 1 + 1e-13], [1, 1 + 1e-7]]
)
def test_entries_a_rounding_error_from_an_end_or_from_each_other(times):
    timetable = {when: {"cost_rate": [0, 3 + 1e-9 * k]} for k, when in enumerate(times)}
    assert checked(tank(timetable=timetable)).J == approx(6, rel=1e-7)


@pytest.mark.parametrize("build", [tank, timed_cart, lambda: on_grid(timed_cart())])
def test_unix_times_give_the_same_plan(build):
    problem = build()
    near, far = solve(problem), solve(moved(problem, UNIX))
    assert far.success and far.J == approx(near.J, rel=1e-6)
    assert {when + UNIX for when in problem.timetable} <= set(far.t.tolist())
    truth = audit(far.problem, far.u, far.delta, far.x)
    assert far.J == approx(truth.J, rel=1e-8) and truth.violation < 1e-7


def test_simulate_cuts_phases_and_repeats_their_inputs():
    run = simulate(timed_cart(), [[0.1], [0.2], [0.3], [0.4]], [1, 0, 2, 1])
    assert run.t.tolist() == [0, 1, 1, 1.25, 2.5, 3, 4]
    assert run.u[:, 0].tolist() == [0.1, 0.2, 0.3, 0.3, 0.3, 0.4]
    assert run.modes.tolist() == run.problem.modes.tolist() == [0, 1, 0, 0, 0, 1]
    truth = audit(run.problem, run.u, run.delta, run.x)
    assert run.J == approx(truth.J, rel=1e-10) and run.check().feasible
    assert_allclose(run.x[-1], truth.end)


def test_simulate_cuts_no_phase_that_ends_on_a_change():
    problem = Problem(0, x0=0, tf=1, cycles=10, timetable={0.3: {"c": 1}, 0.8: {"c": 0}})
    run = simulate(problem, None, 0.1)
    assert len(run.delta) == 10 and run.x[-1] == approx(0.5)


def test_the_check_fails_a_phase_that_spans_a_change():
    problem = Problem(0, x0=1, tf=3, timetable={1: {"cost_rate": 1}})
    check = Trajectory(problem, 0, np.zeros((1, 0)), np.array([3.0]), np.ones((2, 1))).check()
    assert (check.feasible, check.constraint, check.time) == (False, "timetable", 1)


def test_the_check_measures_each_piece_by_its_own_bounds():
    check = simulate(timed_cart(), [[0.9], [0.5], [0], [0]], [1, 1, 1, 1]).check()
    assert (check.feasible, check.constraint) == (False, "u_max[0]")
    assert check.violation == approx(0.1) and 1.25 <= check.time <= 2


def test_cost_and_gradient_works_up_to_the_first_change_and_no_further():
    problem, delta = timed_cart(t0=1.5), [0.25] * 4
    plain = problem.replace(timetable=None, x_ref=[0.5, 0])
    for ours, theirs in zip(
        *(cost_and_gradient(p, 0.3, delta) for p in (problem, plain)), strict=True
    ):
        assert_allclose(ours, theirs)
    with pytest.raises(ValueError, match=r"^delta: .*timetable\[2.5\]"):
        cost_and_gradient(problem, 0.3, 0.26)


@pytest.mark.parametrize("spelling", ["solution", "pair", "durations", "simulated"])
def test_a_feasible_guess_never_ends_dearer(spelling):
    problem = timed_cart()
    u, delta = np.full((4, 1), 0.3), np.array([0.5, 1.5, 0, 2])
    run = solve(problem) if spelling == "solution" else simulate(problem, u, delta)
    guess = {"pair": (u, delta), "durations": delta}.get(spelling, run)
    assert checked(problem, guess=guess).J <= run.J * (1 + 1e-9)


def test_a_guess_may_come_from_a_problem_with_another_timetable_or_none():
    problem = tank()
    for other in (None, {1: {"cost_rate": [0, 1]}}):
        guess = solve(problem.replace(timetable=other))
        assert checked(problem, guess=guess, starts=3).J == approx(3, rel=1e-7)


def test_a_solution_s_problem_solves_again():
    solution = solve(timed_cart())
    assert checked(solution.problem, guess=solution).J <= solution.J * (1 + 1e-9)


@pytest.mark.parametrize("most, cost", [(1, 17.5), (2, 6), (3, 3)])
def test_max_phases_counts_phases_and_not_pieces(most, cost):
    """One phase pumps throughout, two pump from the start, and three in the cheap hours."""
    solution = checked(tank(sequence=[0], cycles=1), max_phases=most)
    assert solution.J == approx(cost, rel=1e-7) and len(solution.schedule()) <= most


@pytest.mark.parametrize("grid", [lambda problem: problem, on_grid], ids=["free", "fixed"])
def test_more_starts_are_no_worse_and_the_same_on_workers(grid):
    problem = grid(timed_cart(min_dwell=0.5))
    here = checked(problem, starts=3)
    assert here.J <= solve(problem).J
    assert_same(checked(problem, starts=3, workers=2), here)


def test_a_callback_gets_pieces():
    seen = []
    solve(timed_cart(), callback=seen.append)
    assert seen and all({1.25, 2.5} <= set(plan.t.tolist()) for plan in seen)
    assert all(plan.check().J == approx(plan.J) for plan in seen)


def test_a_soft_bound_that_jumps_is_paid_for_in_its_own_period():
    """Reaching x by time 1 costs x²/2, and falling short of 1 for 2 more costs 3 (1 - x)²."""
    timetable = {1: {"x_min": 1, "u_min": 0, "u_max": 0}}
    solution = checked(Problem(0, 1, x0=0, tf=3, Q=0, soft=3, timetable=timetable))
    assert solution.J == approx(3 / 7, rel=1e-7)
    assert_allclose(solution.slack[:, 0], [0, 1 / 7], atol=1e-5)


def test_path_holds_in_every_period():
    free, limit = solve(timed_cart()), LinearConstraint([0, 1, 0.5], -INF, 0.8)
    assert checked(timed_cart(path=limit)).J > 1.01 * free.J
    assert checked(timed_cart(path=[None, limit])).J > free.J


def test_a_fixed_grid_is_cut_at_changes_inside_its_phases():
    solution = checked(on_grid(timed_cart()))
    assert solution.t.tolist() == [0, 1, 1.25, 2, 2.5, 3, 4]
    assert solution.modes.tolist() == [0, 1, 1, 0, 0, 1]
    assert checked(on_grid(timed_cart()), guess=solution).J == approx(solution.J, rel=1e-9)


def test_gains_are_riccati_s_with_each_period_s_data():
    timetable = {1: {"B": 2, "R": 3}, 3: {"B": 1, "u_min": 0, "u_max": 0}}
    solution = checked(Problem(0, 1, x0=1, tf=4, Q=0, E=5, timetable=timetable))
    S, gains = 5.0, [0.0]
    for B, R in (2 * 2, 3 * 2), (1, 1):  # each times its duration, from the last free piece back
        gains.insert(0, B * S / (R + B * S * B))
        S -= S * B * gains[0]
    assert_allclose(solution.gains().ravel(), gains, rtol=1e-9)


def test_cost_to_go_is_the_cost_of_the_rest():
    solution = solve(timed_cart(switch_cost=0.01))
    S = solution.cost_to_go()
    for k in np.flatnonzero(solution.delta):
        start = {"t0": solution.t[k], "x0": solution.x[k], "sequence": solution.modes[k:]}
        rest = solution.problem.replace(**start, previous_mode=solution.stay(solution.t[k])[0])
        truth = audit(rest, solution.u[k:], solution.delta[k:], solution.x[k:])
        z = np.append(solution.x[k], 1)
        assert z @ S[k] @ z / 2 == approx(truth.J, rel=1e-8)


def test_as_dict_lists_the_pieces():
    solution = solve(timed_cart())
    plain = json.loads(json.dumps(solution.as_dict()))
    assert {1.25, 2.5} <= set(plain["t"]) and set(plain["modes"]) <= {0, 1}
    assert simulate(solution.problem, plain["u"], plain["delta"]).J == approx(plain["J"])
