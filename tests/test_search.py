"""Tests of the search for a good minimum: first plans, starts and the order of the modes."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import examples
from swclqr import Problem, simulate, solve
from tests import enumeration
from tests.helpers import CART, checked, failed, rest_to_rest, trap


def test_a_long_sequence_opens_the_phases_that_it_needs():
    assert checked(examples.paper_1().replace(cycles=50)).J < 28.256


def test_a_cost_of_zero_is_optimal():
    assert checked(examples.paper_1().replace(x0=[0, 0, 0])).J == 0
    assert (
        checked(Problem(**CART, x0=[0.1, 0], tf=2, Q=0, R=0, E=1, cycles=9, u_min=-1, u_max=1)).J
        < 1e-20
    )
    assert checked(Problem([0, 0], c=[[1], [-1]], x0=0.3, tf=1, Q=0, E=1)).tau[0] == pytest.approx(
        0.35
    )


def test_the_search_ends_at_a_cost_of_zero():
    A = [[[0, 1], [0, 0]], [[0, 1], [-1, 0]]]
    problem = Problem(A, [0, 1], x0=[0.1, 0], tf=2, Q=0, R=0, E=1, cycles=2, u_min=-1, u_max=1)
    seen = []
    assert checked(problem, max_phases=6, callback=lambda s: seen.append(s.J)).J < 1e-20
    assert sum(J < 1e-20 for J in seen) <= 3


def test_the_search_grows_the_paper_s_examples():
    solution = checked(examples.paper_1().replace(cycles=1), max_phases=20)
    assert solution.J < 28.261 and len(solution.delta) <= 20 and solution.delta.all()
    assert_array_equal(solution.problem.modes, solution.modes)
    assert checked(examples.paper_2(), max_phases=60).J < 25_050


def test_the_search_reverses_the_order():
    # Each mode damps one state, and the larger state should be damped first.
    problem = Problem([np.diag(-4 * e) for e in np.eye(3)], x0=[4, 6, 9], tf=1)
    solution = checked(problem, max_phases=3)
    assert solution.modes.tolist() == [2, 1, 0] and solution.J < 0.9 * checked(problem).J


def test_the_search_grows_from_a_single_phase():
    assert checked(examples.cartpole().replace(cycles=1), max_phases=40).J < 20.8
    assert len(checked(rest_to_rest().replace(cycles=1), max_phases=10).delta) > 4


def test_the_search_cuts_a_long_sequence_down():
    assert len(checked(examples.paper_1(), max_phases=4).delta) == 4
    assert len(failed(examples.paper_1(), "iteration limit", max_phases=4, max_iter=1).delta) <= 4


@pytest.mark.parametrize("seed", range(4))
def test_the_search_matches_enumeration(seed):
    problem, phases = enumeration.small_problem(seed)
    assert checked(problem, max_phases=phases).J <= 1.001 * enumeration.exhaustive(problem, phases)


@pytest.mark.parametrize(("x0", "level"), [(1, 0.3), (1.5, -0.4)])
def test_switching_against_a_drift_matches_enumeration(x0, level):
    # A three-level drive holds an oscillator at a level that no single mode rests on.
    drive = {"A": [[0, 1], [-4, -0.4]], "c": [[0, -4], [0, 0], [0, 4]], "cycles": 2}
    problem = Problem(**drive, x0=[x0, 0], tf=4, Q=[1, 0.1], x_ref=[level, 0])
    best = enumeration.best_of_all_orders(problem)
    assert checked(problem).J == pytest.approx(best, rel=1e-6)


def test_rounding_does_not_choose_the_order():
    # Without inputs, a stay costs the same in one phase as in two. The search must not mind which.
    problem = examples.paper_3().replace(switch_cost=0.15)
    best = enumeration.best_of_all_orders(problem)
    for nudge in 4e-16 * np.arange(12):
        assert checked(problem.replace(A=problem.A * (1 + nudge))).J == pytest.approx(best)


def test_bounds_by_mode_are_no_trap():
    # Each mode has its own region. Descent alone ends 24% above the best of 20 audited starts.
    A, B = [[[1, 1], [-2, -2]], [[-1, 2], [-2, 1]]], [[[-1], [0]], [[-1], [1]]]
    regions = {"x_min": [[None, None], [1, 0]], "x_max": [[2, 1.5], [None, None]]}
    problem = Problem(A, B, x0=[1, 1], tf=2, cycles=2, u_min=-1, u_max=1, **regions)
    assert checked(problem).J < 1.47273


def test_several_starts_escape_a_trap():
    scan = min(simulate(trap(), None, [t, 1 - t]).J for t in np.linspace(0, 1, 2001))
    early = [0.16, 0.84]  # near the minimum of the first turn
    assert checked(trap(), guess=early, starts=24).J <= scan < 0.5 * checked(trap(), guess=early).J
    assert checked(trap(), starts=24).J <= scan


@pytest.mark.parametrize("guess", [None, [2, 2]])
def test_a_start_on_a_maximum_reaches_the_minimum(guess):
    # Half a turn more one way than the other ends on the reference.
    turns = [[[0, 1], [-1, 0]], [[0, -1], [1, 0]]]
    solution = solve(Problem(turns, x0=[1, 0], tf=4, Q=0, E=1, x_ref=[-1, 0]), guess=guess)
    assert solution.success and abs(np.diff(solution.delta)) == pytest.approx(np.pi, abs=1e-5)


@pytest.mark.parametrize("tf", [10, 100, 1e4, 1e6])
def test_a_long_horizon_is_no_plateau(tf):
    # Lyapunov's equation for the second mode alone gives 19/120.
    problem = Problem([[[-1, 0], [1, -2]], [[-5, 3], [0, -4]]], x0=[1, 1], tf=tf)
    assert checked(problem).J == pytest.approx(19 / 120, rel=1e-8)


def test_a_converter_s_transient_is_found_on_a_long_horizon():
    # A buck-boost converter from julioalvesMS/SwitchedSystem. 50 audited starts reach 7.186208.
    leak = -1 / (470e-6 * 50)
    A = [[[-4000, 0], [0, leak]], [[-4000, -2000], [1 / 470e-6, leak]]]
    problem = Problem(A, c=[[2e5, 0], [0, 0]], x0=[0, 0], tf=0.1, Q=[0, 0.02], x_ref=[0, 100])
    assert checked(problem.replace(cycles=5)).J < 7.1863
