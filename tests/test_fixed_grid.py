"""Tests on fixed grids, where the problem is a convex QP."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import swclqr
from swclqr import Problem, cost_and_gradient, solve
from tests import problems, random_problems
from tests.helpers import INF, checked, failed
from tests.oracles import least_cost
from tests.truth import audit


@pytest.mark.parametrize("seed", range(8))
def test_bounded_inputs_on_a_fixed_grid_match_least_squares(seed):
    rng, K = np.random.default_rng(seed), 8
    A, B = rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3, 2))
    problem = Problem(
        A, B, x0=[1, -1, 2], tf=2, R=seed % 2, cycles=4, u_min=-1, u_max=0.5, delta_max=0.25
    )
    J, g, _ = cost_and_gradient(problem, np.zeros((K, 2)), 0.25)
    H = [(cost_and_gradient(problem, e.reshape(K, 2), 0.25)[1] - g).ravel() for e in np.eye(2 * K)]
    L = np.linalg.cholesky(H)
    u = lsq_linear(L.T, -np.linalg.solve(L, g.ravel()), (-1, 0.5), "bvls", tol=1e-14).x
    assert checked(problem).J == pytest.approx(J + g.ravel() @ u + u @ H @ u / 2, rel=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_a_fixed_grid_costs_what_an_independent_qp_does(seed):
    rng = np.random.default_rng(seed)
    M, n, m, cycles = rng.integers([1, 2, 1, 4], [3, 5, 3, 7])
    A, B, h = rng.normal(size=(M, n, n)), rng.normal(size=(M, n, m)), 1.5 / (M * cycles)
    problem = Problem(A, B, x0=rng.normal(size=n), tf=1.5, E=seed % 3, cycles=cycles)
    problem = problem.replace(R=seed % 2, u_min=-1, u_max=1, delta_min=h, delta_max=h)
    witness = swclqr.simulate(problem, rng.uniform(-0.8, 0.8, (M * cycles, m)), h)
    is_target = np.arange(n) < seed % 3
    end = witness.x[-1]
    problem = problem.replace(
        xf_min=np.where(is_target, end, -INF), xf_max=np.where(is_target, end, INF)
    )
    assert checked(problem).J == pytest.approx(least_cost(problem), rel=1e-6)

    visited = witness.state(np.linspace(0, 1.5, 500))
    problem = problem.replace(x_min=visited.min(axis=0) - 0.01, x_max=visited.max(axis=0) + 0.01)
    assert checked(problem).J == pytest.approx(least_cost(problem, samples=200), rel=1e-5)


def test_an_unstable_aircraft_with_free_inputs_reaches_the_optimum_of_its_qp():
    problem = problems.afti()
    assert checked(problem).J == pytest.approx(least_cost(problem, samples=400), rel=1e-6)


@pytest.mark.parametrize("R", [0, 0.01])
def test_no_step_of_the_aircraft_s_closed_loop_fails(R):
    problem, x = problems.afti().replace(R=R), np.zeros(4)
    for step in range(40):
        solution = solve(problem.replace(x0=x, t0=0.05 * step, tf=0.05 * step + 0.5))
        replay = audit(solution.problem, solution.u, solution.delta, solution.x)
        assert solution.success and max(replay.violation, replay.defect) < 1e-7
        x = solution.x[1]
    assert x[3] == pytest.approx(10, abs=0.05)


def test_a_finer_grid_approaches_the_continuous_optimum():
    # Bryson and Denham's problem costs 4 with a continuous input.
    for K in (500, 5000):
        solution = solve(problems.bryson_denham().replace(cycles=K, delta_max=1 / K))
        assert solution.success and solution.J == pytest.approx(4, abs=20 / K**2 + 1e-6)


def test_an_arc_of_ten_thousand_phases_along_a_bound_is_solved():
    K = 30_000
    solution = solve(problems.bryson_denham().replace(cycles=K, delta_min=1 / K, delta_max=1 / K))
    assert solution.success and solution.J == pytest.approx(4, abs=1e-7)


def test_a_fixed_grid_that_is_far_from_feasible_is_called_infeasible():
    problem = random_problems.random_problem(93)
    problem = problem.replace(cycles=2 * problem.cycles)
    step = problem.tf / len(problem.modes)
    solution = failed(problem.replace(delta_min=step, delta_max=step), "No feasible point")
    truth = audit(solution.problem, solution.u, solution.delta, solution.x)
    assert solution.violation > 0.1 and truth.violation > 0.01
