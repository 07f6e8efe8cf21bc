"""Tests of many features in one problem."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

from swclqr import Problem, solve
from tests.helpers import (
    INF,
    UNIT_INPUT,
    assert_own,
    assert_same,
    checked,
    everything,
    geared_cart,
    on_grid,
    priced_cart,
    speeding_cart,
)
from tests.oracles import riccati_gains


@pytest.mark.parametrize("options", [{}, {"max_phases": 6}, {"starts": 3}], ids=str)
@pytest.mark.parametrize(
    "changes",
    [{}, {"min_dwell": 0.4}, {"xf_min": 0, "xf_max": 0}, {"delta_min": 0.1, "delta_max": 2.5}],
    ids=str,
)
def test_all_together(changes, options):
    problem = everything(**changes)
    solution = checked(problem, **options)
    assert 1 < solution.t[-1] < 8 and solution.slack.max() == approx(0.3, abs=1e-6)
    even = on_grid(problem.replace(tf=solution.t[-1], tf_min=None))  # one of the plans on offer
    assert solution.J < checked(even).J
    if options:
        assert solution.J <= solve(problem).J * (1 + 1e-9)
    assert_allclose(solution.gains(), riccati_gains(solution), rtol=1e-6, atol=1e-9)
    for name in ("soft", "cost_rate", "tf_min", "xf_ref"):
        assert_array_equal(getattr(solution.problem, name), getattr(problem, name))


def test_replace_keeps_and_removes_each_feature():
    problem = everything(x0=[-3, 0])
    assert_same(solve(problem), solve(everything().replace(x0=[-3, 0])))
    stripped = problem.replace(soft=None, cost_rate=None, tf_min=None, xf_ref=None, tf=4)
    assert_same(solve(stripped), solve(speeding_cart(x0=[-3, 0], soft=INF, cycles=2)))


def test_a_callback_sees_the_slack_and_the_gains():
    seen = []
    solve(everything(), callback=lambda s: seen.append((s.slack.shape, s.gains().shape)))
    assert set(seen) == {((4, 2), (4, 1, 2))}


def mixture(seed):
    """Return the arguments of a feasible problem with a random choice of keywords, and options."""
    rng = np.random.default_rng(seed)
    normal, M, n = rng.normal, int(rng.integers(1, 4)), int(rng.integers(1, 4))
    given = dict(x0=normal(size=n), tf=3, cycles=rng.integers(1, 4), c=normal(size=(M, n)) / 2)
    optional = dict(
        q=normal(size=(M, n)),
        r=normal(size=(M, 1)),
        switch_cost=rng.exponential(0.1, M),
        min_dwell=rng.uniform(0, 1.5, M),
        x_ref=normal(size=(M, n)),
        tf_min=rng.choice([0, 1]),
        cost_rate=rng.random(M),
        Q=0,
        R=0,
        delta_max=2.9,
        previous_mode=rng.integers(M),
    )
    given |= {name: value for name, value in optional.items() if rng.random() < 0.4}
    if "previous_mode" in given:
        given["elapsed"] = rng.choice([0, rng.random(), INF])
    if rng.random() < 0.3:
        given |= {"x_max": given["x0"] + 0.3, "soft": 30}
    options = {"max_phases": 5} if rng.random() < 0.3 else {}
    given["A"] = 0.7 * normal(size=(M, n, n)) - 0.3 * np.eye(n)
    return given | {"B": normal(size=(M, n, 1)), **UNIT_INPUT}, options


@pytest.mark.parametrize("options", [{}, {"max_phases": 6}], ids=str)
@pytest.mark.parametrize(
    "changes",
    [{}, {"x_max": [INF, 1]}, {"x_max": [INF, 0.8], "soft": 50}, {"xf_min": 0, "xf_max": 0}]
    + [{"tf": 8, "tf_min": 1, "cost_rate": 1}, {"delta_max": 1.5}, {"t0": 1000, "tf": 1004}],
    ids=str,
)
def test_the_new_keywords_work_with_the_old(changes, options):
    solution = checked(priced_cart(**changes), **options)
    mode, start, end = solution.schedule()[0]
    assert mode == 1 and end - start >= 0.3 - 1e-9
    assert solution.check().J == solution.J
    first = np.append(solution.x[0], 1)
    assert first @ solution.cost_to_go()[0] @ first / 2 == approx(solution.J, rel=1e-9)
    assert_allclose(solution.gains(), riccati_gains(solution), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", [36, 58, 59, 77, 129, 133, 143, 180, 192, 297, 308, 324])
def test_random_mixtures_of_the_keywords_are_solved(seed):
    arguments, options = mixture(seed)
    first = solve(Problem(**arguments), **options)
    again = solve(Problem(**arguments), guess=first, **options)
    assert first.success and again.success and again.J <= first.J
    assert_own(again)


def test_guesses_and_workers_take_the_new_keywords():
    problem = priced_cart()
    first = checked(problem)
    for guess in first, (first.u, first.delta), first.delta:
        assert checked(problem, guess=guess).J <= first.J * (1 + 1e-7)
    for guess in solve(geared_cart(cycles=3)), [4, 0, 0, 0, 0, 0]:  # they ignore the stay under way
        assert checked(problem, guess=guess).mode(0.29) == 1
    assert_same(solve(problem, starts=3, workers=2), solve(problem, starts=3))
