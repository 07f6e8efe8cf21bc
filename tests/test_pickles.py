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
    INF,
    ROOT,
    assert_same,
    assert_same_problem,
    checked,
    everything,
    priced_cart,
    rest_to_rest,
    timed_cart,
)
from tests.oracles import replay, riccati_gains
from tests.truth import audit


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
    assert checked(problem.replace(tf_min=1, cost_rate=5), guess=solution).t[-1] < 3


def test_pickles_keep_every_feature():
    solution = solve(everything(min_dwell=0.4))
    copy = pickle.loads(pickle.dumps(solution))
    assert_array_equal(copy.slack, solution.slack)
    assert_array_equal(copy.gains(), solution.gains())
    assert_array_equal(copy.state(copy.t), solution.state(solution.t))
    assert_same(solve(copy.problem), solution)


@pytest.mark.parametrize("name", [f"release_0_{minor}_0.pickle" for minor in (1, 2, 3, 4)])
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
    assert checked(problem, guess=solution).J <= solution.J * (1 + 1e-7)
    assert checked(problem).J < 1.001 * solution.J  # a later solver may do better


@pytest.mark.parametrize("name", ["release_0_1_0.pickle", "release_0_2_0.pickle"])
def test_an_old_pickle_has_the_new_defaults_and_methods(name):
    solution = pickle.loads((ROOT / "tests" / name).read_bytes())
    problem, start = solution.problem, np.append(solution.x[0], 1)
    assert problem.previous_mode is None and problem.elapsed == np.inf and problem.timetable is None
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


def test_pickles_keep_a_timetable_and_a_matrix_of_switch_costs():
    problem = timed_cart(switch_cost=[[0, 0.1], [INF, 0]], t0=1.5, tf=2.25)
    twin = pickle.loads(pickle.dumps(problem))
    assert_same_problem(problem, twin)
    # The entries outside the horizon are kept too.
    solution = checked(problem.replace(t0=0, tf=4))
    assert_same(solve(twin.replace(t0=0, tf=4)), solution)
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.check() == solution.check() and copy.schedule() == solution.schedule()
    assert_array_equal(copy.gains(), solution.gains())


def test_a_pickle_names_the_timetable_only_if_there_is_one():
    """Releases without the keyword can then open the others."""
    assert b"timetable" in pickle.dumps(timed_cart())
    assert b"timetable" not in pickle.dumps(timed_cart(timetable=None))


def every_keyword():
    """The problem in release_0_3_0.pickle. None of its arguments is the default."""
    weights = {"Q": [[[1, 0.1], [0.1, 0.5]], np.eye(2)], "R": [[[1]], [[0.8]]], "N": [[0.1], [0]]}
    horizon = {"t0": 2, "tf": 10, "tf_min": 3, "cost_rate": [0.6, 0.3]}
    phases = {"sequence": [1, 0], "cycles": 2, "delta_min": [0.1, 0, 0, 0], "delta_max": 3}
    states = {"x0": [-3, 1.5], "x_min": [-4, -2], "x_max": [INF, 1.2], "soft": [INF, 100]}
    end = {"xf_min": [-1, -0.5], "xf_max": [1, 0.5], "xf_ref": [0.2, 0]}
    rows = {
        "path": [LinearConstraint([[0, 1, 1]], -1.5, 2), None],
        "terminal": LinearConstraint([[1, 1]], 0.2, 1),
    }
    drift = [[0, 0.1], [0, -0.05]]
    return priced_cart(c=drift, **weights, **horizon, **phases, **states, **end, **rows)


def test_a_pickle_from_0_3_0_keeps_every_keyword():
    written = every_keyword()
    for plan in pickle.loads((ROOT / "tests/release_0_3_0.pickle").read_bytes()):
        problem = plan.problem
        assert_same_problem(written, problem)
        assert len(problem.path) == 2 and problem.path[1] is None
        for ours, theirs in (
            (written.path[0], problem.path[0]),
            (written.terminal, problem.terminal),
        ):
            for part in ("A", "lb", "ub"):
                assert_array_equal(getattr(theirs, part), getattr(ours, part))
        # A vector is the cost of beginning a stay in each mode, whichever mode came before.
        free = problem.replace(switch_cost=0)
        for delta, paid in ([1, 1, 0, 0], 0.05), ([1, 1, 1, 0], 0.07), ([0, 1, 1, 1], 0.12):
            assert simulate(problem, 0, delta).J - simulate(free, 0, delta).J == approx(paid)


def test_a_solution_from_0_3_0_opens_whole():
    solution, _ = pickle.loads((ROOT / "tests/release_0_3_0.pickle").read_bytes())
    assert type(solution) is swclqr.Solution and solution.message.startswith("Converged")
    assert solution.success and 0 < solution.optimality <= 1e-10 and 0 < solution.violation < 1e-7
    assert (solution.nit, solution.nfev) == (71, 214) and solution.J == approx(7.302634, abs=1e-6)
    assert_allclose(solution.slack, np.c_[np.zeros(4), [0.3, 0.014007, 0.005614, 0]], atol=1e-6)
    assert_array_equal(solution.modes, [1, 0, 1, 0])
    assert_allclose(solution.t, np.cumsum([2, *solution.delta]))
    assert_array_equal(solution.tau, solution.t[1:-1])
    J, end, _ = replay(every_keyword(), solution.u, solution.delta)
    assert solution.J == approx(J + 100 * solution.delta @ solution.slack[:, 1] ** 2 / 2, rel=1e-7)
    assert_allclose(solution.state(solution.t), solution.x, atol=1e-9)
    assert_allclose(solution.x[-1], end, atol=1e-7)
    assert_allclose(solution.gains(), riccati_gains(solution), rtol=1e-6, atol=1e-9)
    start = np.append(solution.x[0], 1)
    assert start @ solution.cost_to_go()[0] @ start / 2 == approx(solution.J, rel=1e-9)
    assert solution.stay(2.2) == (1, approx(0.3))
    assert json.loads(json.dumps(solution.as_dict()))["J"] == solution.J

    assert solution.check().feasible and solution.check().J == approx(solution.J, rel=1e-7)
    assert checked(solution.problem, guess=solution).J <= solution.J * (1 + 1e-7)
    assert checked(solution.problem).J < 1.001 * solution.J  # a later solver may do better


def test_a_trajectory_from_0_3_0_opens_whole():
    _, trajectory = pickle.loads((ROOT / "tests/release_0_3_0.pickle").read_bytes())
    written = simulate(every_keyword(), [[0.5], [-0.25], [0], [-1]], [1, 0.5, 0, 1.5])
    assert type(trajectory) is swclqr.Trajectory and trajectory.J == approx(40.359956, abs=1e-6)
    for name in "J", "u", "delta", "modes", "x", "t", "tau":
        assert_allclose(getattr(trajectory, name), getattr(written, name), 1e-12, err_msg=name)
    times = np.linspace(2, 5, 9)
    assert_allclose(trajectory.state(times), written.state(times), atol=1e-9)
    assert_array_equal(trajectory.input(times), written.input(times))
    assert trajectory.schedule() == [(1, 2, 3), (0, 3, 5)]
    check = trajectory.check()
    assert not check.feasible and check.constraint == "terminal.lb[0]"
    assert check.violation == approx(0.2 - trajectory.x[-1].sum())


def test_a_solution_from_0_4_0_keeps_its_timetable_and_its_rules_for_switches():
    solution = pickle.loads((ROOT / "tests/release_0_4_0.pickle").read_bytes())
    written = timed_cart(switch_cost=[[0, 0.1], [INF, 0]], sequence=solution.modes, cycles=1)
    assert_same_problem(written, solution.problem)
    assert solution.success and solution.check().feasible
    truth = audit(written, solution.u, solution.delta, solution.x)
    assert solution.J == approx(truth.J, rel=1e-7) and truth.violation < 1e-7
    assert_allclose(solution.state(solution.t), solution.x, atol=1e-9)
