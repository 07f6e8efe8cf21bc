"""Tests of switch_cost as a matrix, whose infinite entries forbid a switch."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pytest import approx

import examples
from swclqr import Problem, cost_and_gradient, simulate, solve
from tests.enumeration import best_of_all_orders
from tests.helpers import INF, assert_same, attempt, checked, failed, on_grid, room
from tests.truth import cost_of_order, verdict

NEIGHBOURS = [[0, 0, INF], [0, 0, 0], [INF, 0, 0]]
PRICES = [[0, 1, 2], [1.25, 0, 1.5], [1.75, 2.25, 0]]


def gears(**changes):
    """Mode i moves at speed i. From mode 0, go as far as possible in a time of 4."""
    arguments = {"c": [0, 1, 2], "x0": 0, "tf": 4, "Q": 0, "q": -1, "previous_mode": 0}
    rules = {"switch_cost": NEIGHBOURS, "min_dwell": [0, 1, 0]}
    return Problem([0, 0, 0], **arguments | rules | changes)


def order_of(solution):
    return [mode for mode, _, _ in solution.schedule()]


@pytest.mark.parametrize("previous, first", [(None, 0), (0, 0), (1, 1.25), (2, 1.75)])
def test_entry_i_j_is_paid_for_going_from_i_to_j(previous, first):
    problem = gears(q=0, switch_cost=PRICES, previous_mode=previous, sequence=[0, 1, 2, 2, 1])
    delta = [1, 0, 1, 1, 1]  # from 0 to 2, with 1 skipped, and then to 1
    run = simulate(problem, None, delta)
    assert run.J == run.check().J == cost_and_gradient(problem, None, delta)[0] == first + 2 + 2.25
    assert run.cost_to_go()[:, 1, 1].tolist() == [2 * J for J in (run.J, 4.25, 4.25, 2.25, 2.25, 0)]


def test_a_number_or_a_vector_is_a_matrix_with_equal_rows_and_keeps_its_shape():
    for cost, matrix in (0.5, [[0, 0.5], [0.5, 0]]), ([0.2, 0.7], [[0, 0.7], [0.2, 0]]):
        old, new = (room(switch_cost=value, previous_mode=0) for value in (cost, matrix))
        assert old.switch_cost.shape == (2,) and new.switch_cost.tolist() == matrix
        assert_same(checked(new), checked(old))


def test_the_caller_s_matrix_is_neither_changed_nor_kept():
    matrix = np.array(NEIGHBOURS)
    problem = gears(switch_cost=matrix)
    solve(problem)
    assert_array_equal(matrix, NEIGHBOURS)
    matrix[0, 2] = 0
    assert order_of(solve(problem.replace(tf=5))) == [1, 2]


@pytest.mark.parametrize(
    "matrix",
    [np.ones((3, 3)), -np.array(PRICES), np.zeros((2, 2)), np.zeros((3, 2)), [0, INF, 0], INF],
    ids=["a diagonal", "negative", "too small", "not square", "inf in a vector", "inf"],
)
def test_a_malformed_cost_is_refused(matrix):
    with pytest.raises(ValueError, match="^switch_cost: expected"):
        gears(switch_cost=matrix)


@pytest.mark.parametrize("direct", [INF, 2.001])
def test_a_cheaper_detour_through_a_mode_with_no_dwell_time_is_refused(direct):
    matrix = [[0, 1, direct], [1, 0, 1], [1, 1, 0]]
    with pytest.raises(ValueError, match="^switch_cost: .*through mode 1"):
        gears(switch_cost=matrix, min_dwell=[1, 0, 1])
    checked(gears(switch_cost=matrix, min_dwell=[0, 0.1, 0]))


def test_a_detour_through_two_modes_is_refused():
    ring = np.where(np.roll(np.eye(4), 1, axis=1) + np.eye(4), 0, INF)
    with pytest.raises(ValueError, match="^switch_cost: .*through mode [12]"):
        Problem([0, 0, 0, 0], x0=0, tf=4, switch_cost=ring, min_dwell=[1, 0, 0, 1])


def test_a_detour_that_ties_but_for_rounding_is_accepted():
    matrix = [[0, 0.1, 0.8], [0.1, 0, 0.7], [0.8, 0.7, 0]]  # 0.1 + 0.7 < 0.8 in floating point
    assert checked(gears(switch_cost=matrix, min_dwell=0)).J == approx(0.8 - 16)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_phases": 3},
        {"guess": [0, 0, 4]},
        {"guess": [2, 0, 2]},
        {"starts": 3, "workers": 2},
    ],
    ids=["cold", "any order", "an illegal start", "an illegal switch", "workers"],
)
def test_a_forbidden_switch_takes_the_detour(options):
    solution = checked(gears(), **options)
    assert order_of(solution) == [1, 2] and solution.J == approx(-(0.5 + 3 + 9))


@pytest.mark.parametrize("previous, order", [(None, [2]), (0, [1, 2]), (1, [2]), (2, [2])])
def test_previous_mode_picks_the_first_row(previous, order):
    assert order_of(checked(gears(previous_mode=previous))) == order


def test_a_change_in_the_timetable_is_no_way_round_a_rule():
    tariff = {0.5: {"cost_rate": [0, 0, 0]}, 2: {"cost_rate": [0, 50, 90]}}
    solution = checked(gears(timetable=tariff, cycles=3, min_dwell=[0, 0.5, 0]))
    assert order_of(solution) == [1, 2, 1, 0]
    assert solution.J == approx(-(0.125 + 1.5 + 1.375 + 2 * 3))


@pytest.mark.parametrize("delta, time", [([1, 0, 3], 1), ([0, 0, 4], 0)])
def test_the_check_fails_a_forbidden_switch(delta, time):
    check = simulate(gears(), None, delta).check()
    assert (check.feasible, check.constraint, check.time) == (False, "switch_cost", time)
    assert simulate(gears(), None, [1, 1, 2]).check().feasible


@pytest.mark.parametrize("grid", [lambda problem: problem, on_grid], ids=["free", "fixed"])
def test_a_sequence_with_no_legal_order_fails_and_says_why(grid):
    failed(grid(gears(sequence=[2, 2])), "switch_cost")


def test_a_mode_whose_dwell_time_cannot_fit_hides_no_legal_order():
    rules = {"min_dwell": [5, 1], "switch_cost": [[0, INF], [INF, 0]]}
    assert order_of(checked(Problem([-2, -1], x0=1, tf=4, **rules))) == [1]


def test_a_closed_loop_keeps_the_rules():
    problem = gears(q=0, Q=1, x_ref=5, cycles=3, min_dwell=[0, 0.5, 0])
    run = examples.closed_loop(problem, problem, until=4, period=0.25)
    assert order_of(run) == [1, 2, 1, 0] and np.isfinite(run.J)


def random_rules(rng, M, forbidden):
    """Return a matrix with ties and zeros, in which about this share of switches is forbidden."""
    matrix = np.where(rng.random((M, M)) < forbidden, INF, rng.choice([0, 0, 0.1, 0.3], (M, M)))
    np.fill_diagonal(matrix, 0)
    return matrix


@pytest.mark.parametrize("seed", range(12))
def test_the_cost_is_the_least_over_every_legal_order(seed):
    rng = np.random.default_rng(seed)
    rules = {"switch_cost": random_rules(rng, 3, 0.3), "min_dwell": rng.choice([0.2, 0.5], 3)}
    plant = {"A": rng.normal(size=(3, 2, 2)) - np.eye(2) / 2, "x0": 2 * rng.normal(size=2), "tf": 2}
    problem = Problem(
        **plant, **rules, sequence=[0, 1, 2, 0, 1], previous_mode=[0, 1, None][seed % 3]
    )
    most = 3 if seed % 2 else None
    if most:
        problem = problem.replace(sequence=[0, 1, 2])
    least = best_of_all_orders(problem, most)
    assert checked(problem, max_phases=most).J == approx(least, rel=1e-6)


def has_legal_order(problem):
    """Return whether some choice of phases keeps the rules, the dwell times and the horizon."""
    K, T = len(problem.modes), problem.tf - problem.t0
    for mask in itertools.product([False, True], repeat=K):
        mask = np.array(mask)
        modes = problem.modes[mask].tolist()
        if not modes or problem.delta_min[~mask].any():
            continue
        if cost_of_order(problem, [problem.previous_mode, *modes]) == INF:
            continue
        phases = zip(modes, problem.delta_min[mask], problem.delta_max[mask], strict=True)
        spans = []
        for mode, stay in itertools.groupby(phases, lambda phase: phase[0]):
            _, least, most = np.sum(list(stay), axis=0)
            goes_on = not spans and mode == problem.previous_mode
            spans.append((max(least, 0 if goes_on else problem.min_dwell[mode]), most))
        least, most = np.array(spans).T
        if (least <= most).all() and least.sum() <= T <= most.sum():
            return True
    return False


@pytest.mark.parametrize("limits", ["dwell times", "required phases", "short phases"])
def test_the_search_finds_a_legal_order_wherever_the_sequence_holds_one(limits):
    outcomes = {}
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rules = {"switch_cost": random_rules(rng, 4, 0.55), "previous_mode": 3}
        arguments = {
            "c": rng.normal(size=4),
            "x0": 1,
            "tf": 4,
            "min_dwell": rng.choice([0.3, 0.7], 4),
        }
        arguments["sequence"] = rng.integers(0, 4 if limits == "short phases" else 3, 7)
        if limits == "dwell times":
            arguments["min_dwell"] = rng.choice([0.5, 2, 3.5, 5], 4)
        elif limits == "required phases":
            arguments["delta_min"] = 0.2 * (rng.permutation(7) < 2)
        else:
            arguments["delta_max"] = 1.5
        try:
            problem = Problem([-1, -1, -1, -1], **arguments, **rules)
        except ValueError:  # the dwell times alone cannot fit
            continue
        outcomes[seed] = has_legal_order(problem), verdict(attempt(problem))
    right = {(True, "solved"), (False, "unsolved")}
    assert {seed: outcome for seed, outcome in outcomes.items() if outcome not in right} == {}
    assert set(outcomes.values()) == right
