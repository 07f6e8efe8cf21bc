"""Tests of hard constraints on states, inputs, durations and the end."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize_scalar

import examples
from swclqr import Problem, simulate, solve
from tests import problems, random_problems
from tests.helpers import CART, INF, checked, failed
from tests.oracles import least_cost


def test_bounds_on_the_durations():
    problem = examples.paper_3().replace(cycles=1)
    best = minimize_scalar(
        lambda t: simulate(problem, None, [t, 1 - t]).J, bounds=(0, 1), method="bounded"
    )
    assert checked(problem).tau[0] == pytest.approx(best.x, abs=1e-4)
    assert checked(problem.replace(delta_min=0.4)).delta[0] == 0.4
    assert checked(problem.replace(delta_max=[0.1, INF])).delta[0] == 0.1
    assert checked(problem.replace(delta_max=[0, INF])).schedule() == [(1, 0, 1)]
    fine = Problem(**CART, x0=[1, 0], tf=1, cycles=20_000, delta_min=5e-5, delta_max=5e-5)
    grid = solve(fine, max_iter=0)
    assert grid.success and (grid.delta == 5e-5).all()


def test_bounded_cartpole_holds_between_the_nodes():
    solution = checked(examples.cartpole())
    assert (
        solution.J < 20.755
        and 1.999 < solution.state(np.linspace(0, 5, 20_001))[:, 1].max() < 2 + 1e-7
    )


def test_bryson_denham_approaches_its_closed_form():
    problem = Problem(
        **CART, x0=[0, 1], tf=1, Q=0, cycles=30, x_max=[1 / 9, INF], xf_min=[0, -1], xf_max=[0, -1]
    )
    assert 4 < checked(problem).J < 4.0101


@pytest.mark.parametrize("omega", [3, 400, 1e5])
def test_the_worst_peak_of_a_fast_oscillation_is_found(omega):
    # x[0] = exp(t / 2) sin(ω t) is highest at its last crest.
    problem = Problem([[0.5, omega], [-omega, 0.5]], x0=[0, 1], tf=1, x_max=[1, INF])
    first = np.arctan2(omega, -0.5) / omega
    crest = 1 - (1 - first) % (2 * np.pi / omega)
    solution = failed(problem, r"x_max\[0\]")
    assert solution.violation == pytest.approx(
        np.exp(crest / 2) * np.sin(omega * crest) - 1, rel=1e-8
    )
    assert f"t = {crest:.6g}" in solution.message


def test_the_peak_of_a_stiff_transient_is_found_and_held():
    # Without input, x[1] = λ t exp(-λ t) peaks at 1/e when t = 1/λ.
    problem = Problem([[-1e6, 0], [1e6, -1e6]], x0=[1, 0], tf=1, x_max=[INF, 0.3])
    assert failed(problem, "t = 1e-06").violation == pytest.approx(np.exp(-1) - 0.3, rel=1e-9)
    solution = checked(problem.replace(B=[0, 1e6], cycles=3))
    assert 0.2 < solution.state(np.geomspace(1e-9, 1, 20_001))[:, 1].max() < 0.3 + 1e-7


def test_a_skipped_phase_imposes_nothing():
    problem = Problem([-1, -5], x0=1, tf=1, cycles=2, x_min=[[-INF], [10]])
    assert checked(problem).schedule() == [(0, 0, 1)]


def test_bounds_that_meet_fix_the_switch():
    problem = Problem([-1, -5], x0=1, tf=1, x_min=[[0.5], [-INF]], x_max=[[INF], [0.5]])
    assert checked(problem).tau[0] == pytest.approx(np.log(2), abs=1e-7)


def test_redundant_rows_and_more_equalities_than_variables():
    rows = LinearConstraint(np.arange(1, 9)[:, None] * [1, 1], np.arange(1, 9), np.arange(1, 9))
    problem = Problem(
        0 * np.eye(2), c=[[1, 0], [0, 1]], x0=[0, 0], tf=1, terminal=rows, xf_min=[0.3, 0.7]
    )
    assert checked(problem.replace(xf_max=[0.3, 0.7])).tau[0] == pytest.approx(0.3, abs=1e-7)


def test_a_path_row_on_the_input_matches_the_same_box():
    problem = Problem(**CART, x0=[3, 0], tf=3, R=0.1, cycles=10, delta_max=0.3)
    boxed = checked(problem.replace(u_min=-1, u_max=1))
    assert checked(problem.replace(path=LinearConstraint([[0, 0, 2]], -2, 2))).J == pytest.approx(
        boxed.J, rel=1e-7
    )


def test_an_infeasible_problem_says_where():
    problem = Problem(
        **CART, x0=[0, 0], tf=1, cycles=10, u_min=-1, u_max=1, xf_min=[1, 0], xf_max=[1, 0]
    )
    solution = failed(
        problem, r"No feasible point was found: xf_m..\[.\] is violated by 0\.\d+ at t = 1\."
    )
    assert (
        solution.violation == pytest.approx(np.abs(solution.x[-1] - [1, 0]).max())
        and "limit" not in solution.message  # it gives up by itself
    )


@pytest.mark.parametrize("margin", [1e-2, 1e-4])
def test_a_target_on_the_edge_of_reach(margin):
    # Bang-bang moves the cart from rest to rest by tf² / 4 at most.
    problem = Problem(**CART, x0=[0, 0], tf=1, cycles=7, u_min=-1, u_max=1)
    checked(problem.replace(xf_min=[0.25 - margin, 0], xf_max=[0.25 - margin, 0]))
    failed(
        problem.replace(xf_min=[0.25 + margin, 0], xf_max=[0.25 + margin, 0]), "No feasible point"
    )


@pytest.mark.parametrize("seed", range(24))
def test_random_feasible_problems(seed):
    assert random_problems.outcome(seed) == "solved"


def test_what_a_slight_violation_buys_does_not_unseat_a_minimum():
    """The plan ends on a bound near 0, and its state begins a thousand times larger."""
    assert random_problems.outcome(10208) == "solved"


def test_the_tolerance_follows_the_row_itself():
    assert (
        checked(
            Problem(**CART, x0=[0, 0], tf=3, cycles=10, x_ref=[1e6, 0], x_max=[1, INF])
        ).violation
        < 1e-5
    )
    with pytest.raises(ValueError, match="^x0: "):
        Problem(-np.eye(2), x0=[1.5e-3, 1e5], tf=1, x_max=[1e-3, INF])
    failed(Problem(-np.eye(2), x0=[5e-4, 1e5], tf=1, x_max=[0, INF]), "at t = 0")
    assert solve(Problem(**CART, x0=[1 + 1e-8, -1], tf=1, x_max=[1, INF])).success


@pytest.mark.parametrize("cycles", [10, 20, 30])
def test_an_infeasible_first_plan_does_not_collapse(cycles):
    # Never switching on is feasible, and costs ½ (5 V)² tf = 0.025.
    solution = checked(problems.buck().replace(cycles=cycles))
    assert solution.J < 0.01322 * 10 / cycles and len(solution.schedule()) >= 2 * cycles - 2


def test_an_arc_along_a_state_bound():
    # A Cessna Citation from the muAO-MPC tutorial, with the elevator as a state.
    A = [
        [-1.2822, 0, 0.98, 0, -0.3],
        [0, 0, 1, 0, 0],
        [-5.4293, 0, -1.8366, 0, -17],
        [-128.2, 128.2, 0, 0, 0],
        [0, 0, 0, 0, 0],
    ]
    limit, Q = np.array([INF, 0.349, INF, INF, 0.262]), [1014.7, 3.2407, 5674.8, 0.3695, 471.75]
    problem = Problem(A, np.eye(5)[4], x0=[0, 0, 0, -400, 0], tf=5, Q=Q, u_min=-0.524, u_max=0.524)
    problem = problem.replace(x_min=-limit, x_max=limit, cycles=10)
    fine = least_cost(problem.replace(cycles=50, delta_max=0.1), samples=4)
    assert checked(problem).J == pytest.approx(fine, rel=1e-3)


def test_a_phase_that_opens_late_does_not_crawl_along_a_hard_bound():
    A = [
        [-0.20488, 0.06089, -0.32408, 0.04287],
        [0.23135, -0.14746, 0.1745, -0.29671],
        [-1.42286, 0.16659, 0.12139, -0.02115],
        [0.49166, -0.34639, 0.77833, -0.03725],
    ]
    B = [[0.71018, 0.68588], [-0.91285, 0.46928], [-0.47898, -0.80415], [-0.28389, -1.23625]]
    weights = dict(Q=[1.26863, 0.98746, 1.38709, 1.7055], R=0.04343, E=1)
    bounds = dict(u_min=-1, u_max=1, x_max=[-2.12165, -0.38848, 6.18153, 2.82659])
    bounds["x_min"] = [-2.94391, -INF, 1.12158, -INF]
    x0 = [-2.13985, -0.5595, 2.02906, 0.96042]
    problem = Problem(A, B, x0=x0, tf=1.08846, cycles=12, **weights, **bounds)
    assert checked(problem).nfev < 1500


def test_a_long_descent_under_hard_bounds_is_restarted_under_softer_ones():
    A = [
        [
            [0.85, -0.87, 0.41, -0.78],
            [1.24, 0.01, 0.85, 0.34],
            [-1.42, 1.73, -0.4, -0.82],
            [-1.74, 0.11, 0.5, 0.19],
        ],
        [
            [-0.29, -1.23, 0.31, 0.85],
            [0.49, -2.55, 0.38, -2.46],
            [-0.64, 0.93, -0.9, -0.19],
            [-0.35, -1.56, -1.08, -0.3],
        ],
    ]
    B = [
        [[1.13, -1.58], [-1.06, 0.17], [0.0, -0.47], [0.36, 0.37]],
        [[0.24, 0.43], [-0.45, 1.3], [0.02, 0.87], [-0.54, -1.71]],
    ]
    x0, target = [-0.03, 0.79, -1.11, -1.24], [-1.66, None, 2.47, None]
    weights = dict(Q=[1.21, 0.38, 1.99, 0.79], R=0.02, E=0)
    bounds = dict(u_min=-1, u_max=1, xf_min=target, xf_max=target)
    bounds["x_min"] = [[-1.18, -INF, -1.21, -1.55], [-1.69, 0.56, -1.01, -1.93]]
    bounds["x_max"] = [[0.11, INF, 2.9, -0.95], [0.23, INF, INF, -0.98]]
    problem = Problem(A, B, x0=x0, tf=2.1, cycles=12, **weights, **bounds)
    assert checked(problem).nfev < 6000


def test_a_bound_that_is_never_met_costs_nothing():
    problem = examples.paper_3()
    assert checked(problem.replace(x_max=50)).J == pytest.approx(checked(problem).J, rel=1e-8)


def test_an_impulse_does_not_push_other_inputs_onto_their_bound():
    # An impulse takes x to its reference, and u = 1 holds it there.
    solution = solve(Problem(-1, 1, x0=0, x_ref=1, tf=3, cycles=3, R=0, u_min=0, u_max=1e10))
    assert solution.success and solution.input(2) == pytest.approx(1, abs=1e-5)


def test_an_input_that_never_leaves_its_bound_is_exactly_on_it():
    solution = checked(Problem(0, 1, x0=1, tf=1, cycles=3, u_min=0))
    assert not solution.u.any() and not solution.gains().any()
