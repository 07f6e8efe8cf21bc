"""Tests of guesses and warm starts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import examples
from swclqr import Problem, simulate, solve
from tests.helpers import attempt, checked, everything, failed, geared_cart


def test_each_form_of_guess():
    first = checked(examples.paper_1())
    for guess in (first, (first.u, first.delta), (None, 3 * first.delta), first.delta.tolist()):
        again = checked(first.problem, guess=guess)
        assert again.J == pytest.approx(first.J, rel=1e-10)
        assert_allclose(again.delta, first.delta, atol=1e-4)


def test_a_shifted_guess_saves_iterations():
    problem = examples.paper_1()
    previous = solve(problem)
    later = problem.replace(x0=1.01 * previous.state(0.02), t0=0.02, tf=2.02)
    warm, cold = checked(later, guess=previous), checked(later)
    assert warm.nit < cold.nit and warm.J == pytest.approx(cold.J, rel=1e-4)


def test_a_guess_is_also_tried_unshifted():
    # The state is the same again, so the old durations are the answer, whatever the clock says.
    previous = solve(examples.paper_3())
    warm = checked(examples.paper_3().replace(t0=0.2, tf=1.2), guess=previous, max_iter=0)
    assert_allclose(warm.delta, previous.delta)


@pytest.mark.parametrize("min_dwell", [0, 0.4])
def test_every_form_of_guess_keeps_a_solution(min_dwell):
    problem = everything(min_dwell=min_dwell)
    first = checked(problem)
    replayed = simulate(problem, first.u, first.delta)
    for guess in (first, replayed, (first.u, first.delta), first.delta):
        again = checked(problem, guess=guess)
        assert again.J <= first.J * (1 + 1e-7) and again.t[-1] == approx(first.t[-1], abs=1e-2)


def test_a_guess_may_come_from_a_problem_without_the_features_or_miss_the_range():
    plain = solve(geared_cart(cycles=2))
    for guess in (plain, np.full(4, 1e-3), np.full(4, 100.0)):
        assert 1 < checked(everything(), guess=guess).t[-1] < 8
    checked(geared_cart(cycles=2), guess=solve(everything()))


def test_two_phases_without_inputs_take_their_own_pair():
    problem = Problem([0, 0], c=[2, -1], x0=0, tf=6)
    first = solve(problem)
    assert checked(problem, guess=(first.u, first.delta)).J == approx(first.J, rel=1e-9)


@pytest.mark.parametrize("as_pair", [False, True])
def test_a_feasible_guess_is_kept_with_no_time_and_in_every_report(as_pair):
    problem, seen = everything(), []
    first = solve(problem)
    guess = (first.u, first.delta) if as_pair else first
    spent = attempt(problem, guess=guess, time_limit=0)
    solve(problem, guess=guess, callback=seen.append)
    assert seen
    for solution in (spent, *seen):
        assert solution.check().feasible and solution.J <= first.J * (1 + 1e-12)


@pytest.mark.parametrize("as_pair", [False, True])
def test_a_feasible_guess_is_kept_when_the_time_limit_cuts_the_search(as_pair):
    first = solve(everything(), tol=1e-3)  # which leaves work for the default tol
    guess = (first.u, first.delta) if as_pair else first
    spent = failed(first.problem, "time limit", guess=guess, time_limit=0)
    assert spent.nit == 0 and spent.check().feasible and spent.J <= first.J * (1 + 1e-12)


def test_a_guess_of_no_length_is_kept():
    problem = Problem(0, 1, x0=0, tf=5, tf_min=0, cost_rate=1, cycles=4)
    assert failed(problem, "iteration limit", guess=(0, np.zeros(4)), max_iter=0).J == 0
