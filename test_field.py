"""Tests on the kinds of problem that users bring, each against a value found another way."""

import time

import numpy as np
import pytest
from scipy.linalg import cholesky, expm, solve_triangular
from scipy.optimize import lsq_linear

import examples
import swclqr
from swclqr import Problem, solve
from tests import problems, random_problems, thermostat
from tests.helpers import CART, INF, checked, failed, geared_cart
from tests.truth import audit

# ---- Fixed grids, where the problem is a convex QP


def condensed(problem, samples):
    """Return H and rows C with J = ½ vᵀHv and C v ≤ 0, for v = [1; u_0; u_1; ...], by scipy alone.

    The state bounds are imposed at so many samples of each phase.
    """
    (_, n, m), K = problem.B.shape, len(problem.modes)
    one, *inputs = np.split(np.eye(1 + K * m), np.arange(1, K * m + 1, m))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x, H, rows = problem.x0[:, None] * one, 0, []

    def bound(value, lo, hi):
        rows.extend((value - np.nan_to_num(hi)[:, None] * one)[np.isfinite(hi)])
        rows.extend((np.nan_to_num(lo)[:, None] * one - value)[np.isfinite(lo)])

    for i, u, h in zip(problem.modes, inputs, problem.delta_max, strict=True):
        Z = np.zeros((n + m, n + m))
        Z[:n] = np.c_[problem.A[i], problem.B[i]]
        z = np.vstack([x, u])
        for node, weight in zip(nodes, weights, strict=True):
            error = expm(Z * h * (node + 1) / 2)[:n] @ z - problem.x_ref[:, None] * one
            H = H + h * weight / 2 * (error.T @ problem.Q[i] @ error + u.T @ problem.R[i] @ u)
        bound(u, problem.u_min[i], problem.u_max[i])
        step = expm(Z * h / samples)
        for _ in range(samples):
            z = step @ z
            bound(z[:n], problem.x_min[i], problem.x_max[i])
        x = z[:n]
    bound(x, problem.xf_min, problem.xf_max)
    error = x - problem.x_ref[:, None] * one
    return H + error.T @ problem.E @ error, np.array(rows)


def least_cost(problem, samples=1):
    """Solve the QP as a least-distance problem (Lawson and Hanson, 1974, chapter 23)."""
    H, C = condensed(problem, samples)
    U = cholesky(H[1:, 1:])
    shift = solve_triangular(U, H[1:, 0], trans="T")
    rows = solve_triangular(U, C[:, 1:].T, trans="T").T  # in w = U u + shift
    room = rows @ shift - C[:, 0] + 1e-12  # so that the two rows of a target leave a gap
    scale = np.sqrt(H[0, 0])
    system = -np.vstack([rows.T, room / scale]) / np.linalg.norm(rows, axis=1)
    w, chosen = np.zeros(len(U)), []
    while (excess := -np.append(w / scale, -1) @ system).max() > 1e-11:
        assert excess.argmax() not in chosen
        chosen.append(excess.argmax())  # the rows join one by one, since most never matter
        part = system[:, chosen]
        fit = part @ lsq_linear(part, np.eye(len(part))[-1], (0, INF), "bvls", tol=1e-15).x
        w = scale * fit[:-1] / (1 - fit[-1])
    return (H[0, 0] - shift @ shift + w @ w) / 2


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


def test_the_work_on_a_fine_grid_does_not_grow_with_it(monkeypatch):
    # Bryson and Denham's problem costs 4 with a continuous input.
    real, sweeps = swclqr._best_step, []
    monkeypatch.setattr(swclqr, "_best_step", lambda *args: sweeps.append(1) or real(*args))
    counts = []
    for K in (500, 5000):
        sweeps.clear()
        solution = solve(problems.bryson_denham().replace(cycles=K, delta_max=1 / K))
        assert solution.success and solution.J == pytest.approx(4, abs=20 / K**2 + 1e-6)
        counts.append(len(sweeps))
    assert counts[1] < 2 * counts[0]


# ---- Stationary points, plateaus and far bounds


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


@pytest.mark.parametrize("far", [1e6, 1e10, 1e20])
def test_a_far_bound_stands_for_none(far):
    # With free impulses the speed is the input, and the scalar Riccati equation is a lower bound.
    least = 4.5 * (10 + np.tanh(4)) / (1 + 10 * np.tanh(4))
    solution = solve(geared_cart(E=10, R=0, u_min=-far, u_max=far))
    assert solution.success and least < solution.J < 1.001 * least


def test_a_converter_s_transient_is_found_on_a_long_horizon():
    # A buck-boost converter from julioalvesMS/SwitchedSystem. 50 audited starts reach 7.186208.
    leak = -1 / (470e-6 * 50)
    A = [[[-4000, 0], [0, leak]], [[-4000, -2000], [1 / 470e-6, leak]]]
    problem = Problem(A, c=[[2e5, 0], [0, 0]], x0=[0, 0], tf=0.1, Q=[0, 0.02], x_ref=[0, 100])
    assert checked(problem.replace(cycles=5)).J < 7.1863


# ---- Switching under state bounds and dwell times


@pytest.mark.parametrize("cycles", [10, 20, 30])
def test_an_infeasible_first_plan_does_not_collapse(cycles):
    # Never switching on is feasible, and costs ½ (5 V)² tf = 0.025.
    solution = checked(problems.buck().replace(cycles=cycles))
    assert solution.J < 0.01322 * 10 / cycles and len(solution.schedule()) >= 2 * cycles - 2


@pytest.mark.parametrize(("tf", "cycles"), [(24, 20), (86, 50)])
def test_a_thermostat_switches_as_often_as_it_may_within_its_band(tf, cycles):
    problem = thermostat.thermostat(tf, cycles).replace(x_min=65, x_max=75)
    assert checked(problem).J == pytest.approx(thermostat.cost([1] * tf, first=0), rel=1e-9)


@pytest.mark.parametrize("cycles", [2, 3, 6])
@pytest.mark.parametrize("tf", [2, 2.5, 4, 6.5])
def test_dwell_times_match_an_enumeration(tf, cycles):
    assert abs(thermostat.excess(tf, cycles)) < 1e-6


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
    assert checked(Problem(A, B, x0=x0, tf=1.08846, cycles=12, **weights, **bounds)).nfev < 1500


def test_a_fixed_grid_that_is_far_from_feasible_is_called_infeasible():
    problem = random_problems.random_problem(93)
    problem = problem.replace(cycles=2 * problem.cycles)
    step = problem.tf / len(problem.modes)
    solution = failed(problem.replace(delta_min=step, delta_max=step), "No feasible point")
    truth = audit(solution.problem, solution.u, solution.delta, solution.x)
    assert solution.violation > 0.1 and truth.violation > 0.01


def test_a_bound_that_is_never_met_costs_nothing():
    problem = examples.paper_3()
    assert checked(problem.replace(x_max=50)).J == pytest.approx(checked(problem).J, rel=1e-8)


@pytest.mark.parametrize(("tf", "cycles"), [(15, 20), (20, 18), (25, 20)])
def test_the_bounded_cartpole_with_few_long_phases(tf, cycles):
    solution = checked(examples.cartpole().replace(tf=tf, cycles=cycles))
    assert 20.7 < solution.J < 21.2
    assert tf < 25 or "unstable phases kept short" in solution.message


@pytest.mark.parametrize("tf", [0.03, 0.001])
def test_a_four_state_target_in_a_short_time(tf):
    # The least energy for a chain of four integrators is 100,800 / (2 tf⁷).
    unit = np.eye(4)
    problem = Problem(np.eye(4, k=1), unit[3], x0=np.zeros(4), tf=tf, Q=0, cycles=20)
    solution = solve(problem.replace(xf_min=unit[0], xf_max=unit[0]))
    assert solution.success and 1 < solution.J * tf**7 / 50_400 < 1.02


# ---- Saying when more phases would pay


@pytest.mark.parametrize(
    ("problem", "few", "many"),
    [
        (Problem(**CART, x0=[3, 0], tf=8), 1, 30),
        (examples.paper_3(), 1, 4),
        (geared_cart(u_min=-1, u_max=1, x_max=[INF, 1.2], E=10), 1, 20),
        (problems.buck(), 10, None),
        (thermostat.thermostat(8, 1), 1, 4),
    ],
)
def test_the_message_names_cycles_only_if_more_would_pay(problem, few, many):
    short = checked(problem.replace(cycles=few))
    assert short.message.startswith("Converged") and "cycles" in short.message
    assert "max_phases" not in short.message
    if many:
        long = checked(problem.replace(cycles=many))
        promised = int(short.message.split("about ")[1].split("%")[0])
        assert "cycles" not in long.message and 1 - long.J / short.J > 0.9 * promised / 100


def test_the_message_names_max_phases_if_that_is_in_use():
    problem = Problem(**CART, x0=[3, 0], tf=8)
    message = checked(problem, max_phases=2).message
    assert "max_phases" in message and "cycles" not in message
    assert checked(problem, max_phases=30).message == "Converged: feasible and locally optimal."


def test_a_plan_with_cycles_to_spare_gets_no_advice():
    # A stay that must last 3 keeps the cost up, and more cycles cannot help.
    problem = thermostat.thermostat(7, 20).replace(min_dwell=3)
    assert "cycles" not in checked(problem).message


def test_a_fixed_grid_gets_no_advice():
    assert "cycles" not in checked(Problem(**CART, x0=[3, 0], tf=8, cycles=2, delta_max=4)).message


def test_a_failure_names_the_argument_for_more_phases():
    problem = Problem(**CART, x0=[0, 0], tf=1, xf_min=[1, 0], xf_max=[1, 0])
    failed(problem, "No feasible point.*cycles")
    failed(problem, "No feasible point.*max_phases", max_phases=1)
    failed(Problem(1, 1, x0=1, tf=20), "Rounding error swamps.*cycles")


# ---- The time limit


def test_a_step_that_cannot_end_in_time_is_not_begun(monkeypatch):
    monkeypatch.setattr(swclqr, "_quadratic", lambda task, plan: pytest.fail("begun"))
    monkeypatch.setattr(time, "time", lambda: 0.0)
    solution = failed(geared_cart(cycles=2500, delta_min=1e-4), "time limit", time_limit=1)
    assert solution.J == pytest.approx(swclqr.simulate(solution.problem, solution.u, 8e-4).J)


def test_the_clock_is_read_within_an_evaluation(monkeypatch):
    real, clock = swclqr._best_step, [0.0]

    def slow(*args):
        clock[0] += 1
        return real(*args)

    monkeypatch.setattr(swclqr, "_best_step", slow)
    monkeypatch.setattr(time, "time", lambda: clock[0])
    problem = geared_cart(cycles=200, delta_max=0.01, u_min=-1, u_max=1, x_max=[INF, 0.5], E=10)
    assert solve(problem).success and clock[0] > 30
    clock[0] = 0.0
    failed(problem, "time limit", time_limit=1)
    assert clock[0] <= 4


# ---- Caps on unstable phases, and inputs on their bounds


def test_a_mode_that_no_input_steers_is_not_capped():
    # All in the slower mode, J = ½ ∫ exp(t) dt.
    problem = Problem([0.5, 1], x0=1, tf=20)
    for same in (problem.replace(x_min=-1, soft=1), problem.replace(B=[1, 1], u_min=0, u_max=0)):
        solution = solve(same)
        assert solution.success and solution.J == pytest.approx(np.expm1(20) / 2, rel=1e-9)


def test_a_cap_does_not_force_a_dear_mode_in():
    # The unstable state stays at 0, so nothing is lost to rounding.
    A = [np.diag([-1, 1]), np.diag([-0.01, 1])]
    solution = solve(Problem(A, [1, 0], x0=[1, 0], tf=20, cost_rate=[0, 1]))
    assert solution.success and solution.schedule() == [(0, 0, 20)] and solution.J < 0.25


def test_an_impulse_does_not_push_other_inputs_onto_their_bound():
    # An impulse takes x to its reference, and u = 1 holds it there.
    solution = solve(Problem(-1, 1, x0=0, x_ref=1, tf=3, cycles=3, R=0, u_min=0, u_max=1e10))
    assert solution.success and solution.input(2) == pytest.approx(1, abs=1e-5)


def test_an_input_that_never_leaves_its_bound_is_exactly_on_it():
    solution = checked(Problem(0, 1, x0=1, tf=1, cycles=3, u_min=0))
    assert not solution.u.any() and not solution.gains().any()
