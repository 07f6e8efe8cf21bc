"""Tests of pickles, those that earlier releases wrote included."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.optimize import LinearConstraint

import swclqr
from swclqr import simulate, solve
from tests.helpers import (
    ROOT,
    assert_same,
    assert_same_problem,
    confirmed,
    everything,
    priced_cart,
    rest_to_rest,
)
from tests.oracles import replay, riccati_gains


def test_problems_and_solutions_pickle():
    solution = solve(rest_to_rest().replace(path=[LinearConstraint([[0, 0, 1]], -9, 9)]))
    twin = pickle.loads(pickle.dumps(solution))
    assert_same(twin, solution)
    assert_same(solve(twin.problem), solution)
    assert_array_equal(twin.state(0.3), solution.state(0.3))


def test_a_pickle_in_format_1_still_opens():
    solution = pickle.loads((ROOT / "tests/release_0_1_0.pickle").read_bytes())
    assert (
        solution.success
        and solution.problem.path[0].ub.tolist() == [2]
        and solution.problem.tf == 3
    )
    assert swclqr.simulate(solution.problem, solution.u, solution.delta).J == pytest.approx(
        solution.J, rel=1e-12
    )
    assert np.abs(solution.state(3)).max() < 1e-7


def test_a_pickle_from_0_1_0_has_gains_and_the_new_defaults():
    solution = pickle.loads((ROOT / "tests/release_0_1_0.pickle").read_bytes())
    assert solution.gains().all()
    assert_allclose(solution.gains(), riccati_gains(solution), rtol=1e-8)
    assert_array_equal(solution.slack, np.zeros((4, 2)))
    problem = solution.problem
    assert problem.tf_min is None and np.isinf(problem.soft).all() and not problem.cost_rate.any()
    assert confirmed(problem.replace(tf_min=1, cost_rate=5), guess=solution).t[-1] < 3


def test_pickles_keep_every_feature():
    solution = solve(everything(min_dwell=0.4))
    copy = pickle.loads(pickle.dumps(solution))
    assert_array_equal(copy.slack, solution.slack)
    assert_array_equal(copy.gains(), solution.gains())
    assert_array_equal(copy.state(copy.t), solution.state(solution.t))
    assert_same(solve(copy.problem), solution)


@pytest.mark.parametrize("name", ["release_0_1_0.pickle", "release_0_2_0.pickle"])
def test_the_stored_pickles_name_no_module_that_the_oldest_numpy_lacks(name):
    # Write a new one under that numpy. Later ones still read its numpy.core.
    assert b"numpy._core" not in (ROOT / "tests" / name).read_bytes()


def test_a_pickle_from_0_2_0_opens_whole():
    solution = pickle.loads((ROOT / "tests/release_0_2_0.pickle").read_bytes())
    problem = solution.problem
    limits = {
        "path": LinearConstraint([[0, 1, 1]], -1.5, 2),
        "terminal": LinearConstraint([[1, 1]], 0.2, 1),
    }
    written = everything(min_dwell=0.4, **limits)
    assert_same_problem(written, problem)
    for name, limit in limits.items():
        for part in ("A", "lb", "ub"):
            assert_array_equal(getattr(getattr(problem, name), part), getattr(limit, part))

    assert type(solution) is swclqr.Solution and solution.message.startswith("Converged")
    assert solution.success and solution.optimality <= 1e-10 and solution.violation < 1e-7
    assert 0 < solution.nit <= solution.nfev and solution.J == approx(8.423325, abs=1e-6)
    assert solution.slack.shape == (4, 2) and solution.slack.max() == approx(0.3, abs=1e-6)
    assert_array_equal(solution.modes, problem.modes)
    assert_allclose(solution.t, np.cumsum([0, *solution.delta]))
    assert_array_equal(solution.tau, solution.t[1:-1])
    J, end, _ = replay(problem, solution.u, solution.delta)
    assert solution.J == approx(J + 100 * solution.delta @ solution.slack[:, 1] ** 2 / 2, rel=1e-7)
    assert_allclose(solution.state(solution.t), solution.x, atol=1e-9)
    assert_allclose(solution.state(solution.t[-1]), end, atol=1e-7)
    times = np.linspace(0, solution.t[-1], 9)
    assert_allclose(
        solution.state(times), simulate(written, solution.u, solution.delta).state(times), atol=1e-9
    )
    assert_allclose(solution.gains(), riccati_gains(solution), rtol=1e-6, atol=1e-9)

    assert solution.check().feasible and solution.check().J == approx(solution.J, rel=1e-7)
    assert confirmed(problem, guess=solution).J <= solution.J * (1 + 1e-7)
    assert confirmed(problem).J < 1.001 * solution.J  # a later solver may do better


@pytest.mark.parametrize("name", ["release_0_1_0.pickle", "release_0_2_0.pickle"])
def test_an_old_pickle_has_the_new_defaults_and_methods(name):
    solution = pickle.loads((ROOT / "tests" / name).read_bytes())
    problem, start = solution.problem, np.append(solution.x[0], 1)
    assert problem.previous_mode is None and problem.elapsed == np.inf
    assert not (problem.q.any() or problem.r.any() or problem.switch_cost.any())
    assert solution.check().feasible and solution.stay(problem.t0) == (None, np.inf)
    assert start @ solution.cost_to_go()[0] @ start / 2 == approx(solution.J, rel=1e-9)
    assert json.loads(json.dumps(solution.as_dict()))["J"] == solution.J


def test_pickles_keep_prices_switch_costs_and_the_stay_under_way():
    solution = solve(priced_cart())
    copy = pickle.loads(pickle.dumps(solution))
    assert_same_problem(priced_cart(), copy.problem)
    assert copy.check() == solution.check() and copy.stay(0.2) == solution.stay(0.2)
    assert_same(solve(copy.problem), solution)
