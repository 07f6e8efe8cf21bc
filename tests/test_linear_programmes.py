"""Tests against linprog. On a fixed grid the problem is convex, so every answer must be right."""

import numpy as np
import pytest
from pytest import approx

from swclqr import Problem
from tests.helpers import INF, attempt, failed, on_grid
from tests.linear_programmes import KINDS, feasible, infeasible, optimum, stake, verdict
from tests.oracles import least_price


def seeds(count):
    """Parametrise a test by so many seeds of each kind."""
    numbers = range(count * len(KINDS))
    names = [f"{KINDS[seed % len(KINDS)]} {seed}" for seed in numbers]
    return pytest.mark.parametrize("seed", numbers, ids=names)


def assert_solved(problem, **options):
    solution = attempt(problem, **options)
    assert verdict(solution) == "solved", f"{solution!r}, for an optimum of {optimum(problem)}"
    return solution


def store():
    """Buy 1 at a price of 1, and sell it at 3."""
    limits = {"u_min": -1, "u_max": 1, "x_min": 0, "x_max": 1}
    return on_grid(Problem([0, 0, 0], 1, x0=0, tf=3, Q=0, R=0, r=[[2], [1], [3]], **limits))


def test_the_oracle_agrees_with_a_known_answer_and_with_a_condensed_programme():
    assert optimum(store()) == approx(-2)
    for problem in map(feasible, range(2 * len(KINDS))):
        assert optimum(problem) == approx(least_price(problem), abs=1e-9 * stake(problem))


@pytest.mark.parametrize(
    "changes", [{"u_max": 0.5}, {"x_min": -1}, {"r": [[4], [2], [6]]}], ids=["dear", "breach", "J"]
)
def test_the_verdict_refuses_the_answer_to_another_programme(changes):
    solution = assert_solved(store().replace(**changes))
    solution.problem = store()
    assert verdict(solution) == "false success"


@seeds(15)
def test_a_feasible_programme_is_solved(seed):
    assert_solved(feasible(seed))


# Each has a store that must stay exactly empty or full, while flows in and out cancel.
NO_ROOM = {
    "rounding error peaks inside the first phase": [659, 2423, 10133],
    "rounding error keeps the multipliers from settling": [1331, 1623, 101127],
    "some multipliers must grow huge": [2087, 3413, 4020, 100569],
    "an input is almost on its bound": [771, 4412, 5112],
}


@pytest.mark.parametrize("trouble", NO_ROOM)
def test_a_programme_with_no_room_inside_its_constraints_is_solved(trouble):
    for seed in NO_ROOM[trouble]:
        assert_solved(feasible(seed))


@seeds(4)
def test_an_infeasible_programme_is_no_success(seed):
    problem = infeasible(seed)
    assert optimum(problem) == INF
    assert not failed(problem, "No feasible point").check().feasible


@seeds(3)
def test_a_guess_on_the_dearest_vertex_does_not_hold_the_solver_there(seed):
    problem = feasible(seed)
    assert_solved(problem, guess=attempt(problem.replace(r=-problem.r)))


@seeds(3)
def test_the_units_of_the_prices_and_the_stores_do_not_matter(seed):
    problem = feasible(seed)
    money, level = 10.0 ** np.random.default_rng(seed).choice([-6, -3, 3, 6], 2)
    levels = "B", "c", "x0", "x_min", "x_max", "xf_min"
    scaled = {name: level * getattr(problem, name) for name in levels}
    assert_solved(problem.replace(r=money * problem.r, **scaled))
