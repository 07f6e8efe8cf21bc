"""Tests of pickles, those that earlier releases wrote included."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import swclqr
from swclqr import solve
from tests.helpers import ROOT, assert_same, confirmed, everything, rest_to_rest
from tests.oracles import riccati_gains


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
