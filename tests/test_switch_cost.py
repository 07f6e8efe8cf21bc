"""Tests of the cost of a switch."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pytest import approx

from swclqr import Problem, cost_and_gradient, simulate
from tests.enumeration import best_of_all_orders
from tests.helpers import checked, on_grid, priced_cart, room
from tests.oracles import least_cost


@pytest.mark.parametrize(
    ("delta", "previous_mode", "paid"),
    [
        ([1, 1, 1, 1, 1], None, 10 + 100 + 1),
        ([1, 1, 1, 1, 1], 0, 10 + 100 + 1),
        ([1, 1, 1, 1, 1], 2, 1 + 10 + 100 + 1),
        ([1, 0, 0, 0, 1], None, 0),
        ([0, 0, 1, 1, 0], None, 100),
        ([0, 0, 1, 1, 0], 0, 110),
        ([0, 1, 1, 0, 0], 1, 0),
        ([1, 1e-12, 0, 0, 1], 0, 11),
        ([0, 0, 0, 0, 0], 1, 0),
    ],
)
def test_each_stay_pays_once_and_the_gradient_is_the_smooth_part_s(delta, previous_mode, paid):
    free = Problem([-1, -2, -3], 1, x0=1, tf=5, sequence=[0, 1, 1, 2, 0])
    dear = free.replace(switch_cost=[1, 10, 100], previous_mode=previous_mode)
    (J, *gradient), (smooth, *slopes) = (cost_and_gradient(p, 1, delta) for p in (dear, free))
    assert J == approx(smooth + paid) and simulate(dear, 1, delta).J == J
    assert simulate(dear, 1, delta).check().J == approx(J)
    assert_array_equal(np.append(*gradient), np.append(*slopes))


@pytest.mark.parametrize(("cycles", "options"), [(12, {}), (1, {"max_phases": 24})])
def test_a_dearer_switch_gives_fewer_switches(cycles, options):
    problems = [room(cycles=cycles, switch_cost=cost) for cost in (0.1, 0.5, 3, 20, 1000)]
    counts = [len(checked(problem, **options).schedule()) for problem in problems]
    assert all(a > b for a, b in itertools.pairwise(counts)) and counts[-1] == 1


def test_max_phases_finds_how_many_switches_pay():
    problem = room(cycles=6, switch_cost=1.2)
    solution = checked(problem.replace(cycles=1), max_phases=40)
    assert solution.J == approx(best_of_all_orders(problem), rel=1e-6)


def test_a_fixed_grid_pays_for_the_switches_that_it_cannot_avoid():
    problem = on_grid(priced_cart(min_dwell=0))
    assert checked(problem).J == approx(least_cost(problem), rel=1e-8)
