"""Tests of the method, against closed forms, mpmath, scipy's integrators and published values."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, lsq_linear, minimize_scalar

import examples
import swclqr
from swclqr import Problem, cost_and_gradient, simulate, solve
from tests import enumeration, random_problems
from tests.helpers import CART, INF, checked, exact_plan, failed, rest_to_rest, task_of, trap
from tests.truth import audit


def random_case(seed, m=2):
    """Return a problem that uses every term of the cost, and a schedule with a skipped phase."""
    rng = np.random.default_rng(seed)
    M, n = 3, 3
    root = rng.normal(size=(M, n + m, n + m))
    W = root @ root.swapaxes(1, 2)
    cost = {"Q": W[:, :n, :n], "N": W[:, :n, n:], "R": W[:, n:, n:], "E": W[0, :n, :n]}
    offsets = {
        "c": rng.normal(size=(M, n)),
        "x_ref": rng.normal(size=n),
        "u_ref": rng.normal(size=m),
    }
    A, B = rng.normal(size=(M, n, n)), rng.normal(size=(M, n, m))
    problem = Problem(A, B, x0=rng.normal(size=n), t0=1, tf=3, cycles=2, **cost, **offsets)
    delta = rng.random(6) * (np.arange(6) != seed % 6)
    return problem, rng.normal(size=(6, m)), 2 * delta / delta.sum()


# ---- The exponential and the Gramian


def exact_phase(Z, W, t):
    """Return F and G to 60 digits, by Taylor's series on a tiny step and doubling."""
    with mpmath.workdps(80):
        p, doublings = len(Z), 40
        block = mpmath.matrix(np.block([[-Z.T, W], [0 * Z, Z]]).tolist()) * (
            mpmath.mpf(t) / 2**doublings
        )
        big = mpmath.expm(block)
        F = big[p:, p:]
        G = F.T * big[:p, p:]
        for _ in range(doublings):
            G, F = G + F.T * G * F, F * F
        return np.array(F.tolist(), float), np.array(G.tolist(), float)


def phase_errors(A, B, t, **weights):
    model = Problem(A, B, x0=np.ones(len(A)), tf=t or 1, **weights)._model
    F, G = swclqr._phases(model, np.zeros(1, np.int64), np.array([float(t)]))
    exact = exact_phase(model.Z[0], model.W[0], t)
    return max(
        np.abs(X[0] - Y).max() / (np.abs(Y).max() or 1) for X, Y in zip((F, G), exact, strict=True)
    )


@pytest.mark.parametrize("t", [0, 1e-9, 1e-4, 0.003, 0.02, 0.07, 0.15, 0.3, 0.45, 1, 4])
def test_each_pade_degree_agrees_with_mpmath(t):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    assert phase_errors(A, B, t, c=[1, 2, 3]) < 1e-13
    assert phase_errors(A, None, t, Q=1e12) < 1e-13
    exact = exact_phase(A, 0 * A, t)[0]
    assert np.abs(swclqr.expm(A * t) - exact).max() < 1e-13 * np.abs(exact).max()


@pytest.mark.parametrize(
    "A",
    [
        np.zeros((2, 2)),
        np.eye(5, k=1),
        30 * np.eye(10, k=1),
        np.eye(3, k=1) - np.eye(3),
        [[3, 1], [0, 2]],
    ]
    + [
        [[0, 20], [-20, 0]],
        [[-1, 1e9], [-1e-9, -1]],
        np.random.default_rng(1).normal(size=(10, 10)) / 2,
    ],
)
def test_singular_defective_unstable_and_badly_scaled_modes(A):
    assert phase_errors(np.array(A, float), np.eye(len(A))[-1], 1.5) < 1e-13


@pytest.mark.parametrize(
    "A",
    [0.5 * np.array([[-494.08845191, 0], [12566.3706, -12566.3706]])]
    + [np.array([[-rate, rate], [0, -1.0]]) for rate in (30, 50, 1e3, 5e4)]
    + [np.diag([-1e5, -1e-2]), np.array([[-5e4, 5e4 - 1], [5e4 - 1, -5e4]])],
)
def test_stiff_modes_agree_with_mpmath(A):
    assert phase_errors(A, [1, 2], 1) < 1e-10
    exact = exact_phase(A, 0 * A, 1)[0]
    assert np.abs(swclqr.expm(A) - exact).max() < 1e-10 * np.abs(exact).max()


def test_a_slow_mode_survives_beside_a_very_fast_one():
    assert_allclose(swclqr.expm([[-1, 0], [1e17, -1e17]])[:, 0], np.exp(-1), rtol=1e-13)


def test_overflow_is_reported():
    problem = Problem(1000, x0=1, tf=1)
    for call in (lambda: swclqr.expm([[1000]]), lambda: simulate(problem, None, [1])):
        with pytest.raises(OverflowError, match="overflow"):
            call()
    assert failed(problem, "Overflow").J == INF
    assert failed(problem.replace(x_max=5, cycles=3), "Overflow").J == INF
    assert checked(Problem([1000, -1], x0=1, tf=2)).schedule() == [(1, 0, 2)]


# ---- J and its gradient


@pytest.mark.parametrize("seed", range(6))
def test_cost_and_states_match_an_ode_integrator(seed):
    p, u, delta = random_case(seed, m=seed % 3)
    trajectory, y = simulate(p, u, delta), np.append(p.x0, 0)
    for k in np.flatnonzero(delta):

        def rate(t, y, i=p.modes[k], u=u[k]):
            x, v = y[:-1] - p.x_ref, u - p.u_ref
            running = x @ p.Q[i] @ x / 2 + x @ p.N[i] @ v + v @ p.R[i] @ v / 2
            return np.append(p.A[i] @ y[:-1] + p.B[i] @ u + p.c[i], running)

        run = solve_ivp(rate, trajectory.t[k : k + 2], y, "DOP853", rtol=1e-12, atol=1e-13)
        assert_allclose(trajectory.state(run.t), run.y[:-1].T, rtol=1e-9, atol=1e-10)
        y = run.y[:, -1]
    J = y[-1] + (y[:-1] - p.x_ref) @ p.E @ (y[:-1] - p.x_ref) / 2
    assert trajectory.J == cost_and_gradient(p, u, delta)[0] == pytest.approx(J, rel=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_gradient_matches_differences(seed):
    problem, u, delta = random_case(seed, m=seed % 3)
    J, du, ddelta = cost_and_gradient(problem, u, delta)
    point, h = np.append(u, delta), 1e-6

    def cost(v):
        return cost_and_gradient(problem, v[: u.size].reshape(u.shape), v[u.size :])[0]

    forward = [
        (4 * cost(point + e) - cost(point + 2 * e) - 3 * J) / (2 * h)
        for e in h * np.eye(len(point))
    ]
    assert_allclose(np.append(du, ddelta), forward, rtol=1e-6, atol=1e-7 * J)


@pytest.mark.parametrize("seed", range(3))
def test_splitting_a_phase_leaves_the_cost_unchanged(seed):
    problem, u, delta = random_case(seed)
    split = problem.replace(sequence=problem.modes.repeat(2), cycles=1)
    J = simulate(split, u.repeat(2, axis=0), np.outer(delta, [0.3, 0.7]).ravel()).J
    assert J == pytest.approx(simulate(problem, u, delta).J, rel=1e-13)


@pytest.mark.parametrize("constrained", [False, True])
def test_slope_and_hessian_with_the_inputs_minimised_out(constrained):
    problem, _, delta = random_case(7)
    problem, delta = problem.replace(u_min=-1, u_max=1), (delta + 0.1) / 1.3
    if constrained:
        problem = problem.replace(
            path=LinearConstraint([[1, 0, 1, 0.5, 0]], -0.2, 0.2), xf_min=[0, -INF, 1]
        )
    task = task_of(problem)
    plan = exact_plan(task, delta)
    smooth = plan.layout.penalty._replace(softness=0.1, barrier=0.01, hold_open=0.1 * constrained)
    plan = swclqr._under(task, plan, smooth)
    assert (plan.imposed["force"] > plan.imposed["slack"]).sum() > 3 * constrained
    pairs = [
        [swclqr._evaluate(task, plan.layout, delta + e) for e in (step, -step)]
        for step in 1e-5 * np.eye(6)
    ]
    response = swclqr._response(task, plan)
    rows = swclqr._row_slopes(task, plan, response, np.arange(len(plan.imposed["r"])))
    for exact, differences in (
        (plan.slope, [a.value - b.value for a, b in pairs]),
        (response.hessian, [a.slope - b.slope for a, b in pairs]),
        (rows.T, [a.imposed["r"] - b.imposed["r"] for a, b in pairs]),
    ):
        assert_allclose(exact, np.array(differences) / 2e-5, 1e-5, 1e-6 * np.abs(exact).max())


def test_scalar_case_by_hand():
    # x = 1 + u t gives J = (1 + u + u²/3 + u²) / 2, which is least at u = -3/8.
    solution = checked(Problem(0, 1, x0=1, tf=1))
    assert_allclose([solution.u[0, 0], solution.J], [-3 / 8, 13 / 32], rtol=1e-14)
    assert checked(Problem(0, 1, x0=1, tf=1, u_min=-0.25)).u[0, 0] == -0.25


def test_many_phases_approach_the_riccati_solution_from_above():
    A, B = np.array([[0, 1], [2, -1]]), np.array([[0], [1]])

    def rate(t, P):
        P = P.reshape(2, 2)
        return (A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(2)).ravel()

    optimum = solve_ivp(rate, (0, 3), np.eye(2).ravel(), rtol=1e-12, atol=1e-12).y[0, -1] / 2
    gaps = np.array(
        [
            checked(Problem(A, B, x0=[1, 0], tf=3, E=1, cycles=K)).J / optimum - 1
            for K in (10, 20, 80)
        ]
    )
    assert 0 < gaps[2] < gaps[1] / 12 < gaps[0] / 36 and gaps[2] < 1e-4


@pytest.mark.parametrize(("cycles", "options"), [(60, {"max_iter": 10}), (1, {"max_phases": 60})])
def test_the_grid_is_graded_as_quantisation_theory_says(cycles, options):
    # The best continuous input is -exp(-t), at a cost of 1/2.
    # K steps lose at least (∫ |u̇|^(2/3) dt)³ / (24 K²) of it.
    solution = checked(Problem(0, 1, x0=1, tf=9, E=1, cycles=cycles), **options)
    assert solution.J - 0.5 == pytest.approx((1.5 * (1 - np.exp(-6))) ** 3 / (24 * 60**2), rel=0.01)


def test_a_saturated_arc_takes_one_phase():
    # The input stays at -1 until x = 1, which is at t = 2.
    # From there the problem is the one without bounds.
    solution = checked(Problem(0, 1, x0=3, tf=8, E=1, cycles=30, u_min=-1, u_max=1))
    assert solution.delta.all() and solution.u[0, 0] == -1 < solution.u[1:].min()
    assert (
        solution.tau[0] == pytest.approx(2, abs=0.05) and 0 < solution.J - (26 / 6 + 1 + 0.5) < 2e-4
    )


def test_no_iterations_leave_the_default_durations():
    assert_allclose(
        failed(Problem(0, 1, x0=1, tf=9, cycles=30), "iteration limit", max_iter=0).delta, 0.3
    )


# ---- solve


def test_example_1_is_below_the_paper_and_first_order_optimal():
    solution = checked(examples.paper_1())
    assert 28.25 < solution.J <= 28.2795
    _, du, ddelta = cost_and_gradient(solution.problem, solution.u, solution.delta)
    used = solution.delta > 0
    assert solution.delta[used].min() > 1e-3 and used.sum() < 15
    assert np.ptp(ddelta[used]) < 1e-4 and ddelta[~used].min() > ddelta[used].max() - 1e-4
    assert_allclose(np.clip(solution.u - du, -1, 1), solution.u, atol=1e-10)


def test_example_3_gives_the_published_switching_times():
    solution = checked(examples.paper_3())
    assert_allclose(solution.tau, [0.100, 0.297, 0.433, 0.642, 0.767], atol=6e-4)
    assert 2 * solution.J == pytest.approx(4.504794, abs=1e-6)


def test_a_long_sequence_opens_the_phases_that_it_needs():
    assert checked(examples.paper_1().replace(cycles=50)).J < 28.256


def test_an_unstable_plant_keeps_its_digits():
    assert 20.4 < checked(examples.cartpole().replace(x_min=-INF, x_max=INF)).J < 20.53


@pytest.mark.parametrize(("tf", "cycles"), [(5, 10), (20, 10), (25, 40), (40, 10), (40, 20)])
def test_an_unstable_plant_over_a_long_horizon(tf, cycles):
    # With a continuous input and no end to the horizon, the Riccati equation gives
    # J = (1 + √2) / 2.
    assert 1 < checked(Problem(1, 1, x0=1, tf=tf, cycles=cycles)).J / ((1 + np.sqrt(2)) / 2) < 1.1


def test_a_better_plan_is_not_dropped_for_a_long_unstable_phase():
    # An inserted phase leads from J = 11.8 to a far lower cost, by way of a phase that is too
    # long to trust.
    A = [
        [
            [-0.5, -0.5, 0.1, -0.3],
            [1.6, 0.9, 0.2, -0.1],
            [1.2, -1, -0.4, -0.2],
            [-1.3, 1.6, -0.7, -0.8],
        ],
        [
            [0.1, -0.2, -0.8, 0.6],
            [-1.3, 0.3, 0.6, -1.5],
            [0.2, -0.1, -0.7, -1.8],
            [1.2, 1, 0.2, 0.7],
        ],
    ]
    B = [[[-0.1], [-1.2], [-2.3], [-1.8]], [[-0.8], [-1.1], [-0.1], [1.4]]]
    assert checked(Problem(A, B, x0=[-0.95, -0.85, 2.05, 0.05], tf=25, cycles=10)).J < 3


def in_units(p, cost=1.0, clock=1.0, state=1.0, drive=1.0):
    """Return the same problem with J, t, x and u multiplied by these factors."""
    _, n, m = p.B.shape
    s, d = np.broadcast_to(state, n), np.broadcast_to(drive, m)
    weights = {
        "Q": p.Q / np.outer(s, s) / clock,
        "R": p.R / np.outer(d, d) / clock,
        "E": p.E / np.outer(s, s),
    }
    bounds = {k: getattr(p, k) * s for k in ("x0", "x_min", "x_max", "xf_min", "xf_max")}
    bounds |= {"u_min": p.u_min * d, "u_max": p.u_max * d, "tf": p.tf * clock}
    A, B = s[:, None] * p.A / s / clock, s[:, None] * p.B / d / clock
    return p.replace(A=A, B=B, **{k: cost * X for k, X in weights.items()}, **bounds)


def short_hop():
    """Example 2 with so few phases that rounding cannot select another local minimum nearby."""
    return examples.paper_2().replace(sequence=[0, 0, 0, 1], cycles=1)


@pytest.mark.parametrize("build", [examples.paper_1, short_hop, rest_to_rest, examples.paper_2])
@pytest.mark.parametrize("kind", ["cost", "clock", "state", "drive"])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(build, kind, factor):
    problem = build()
    size = {"state": problem.B.shape[1], "drive": problem.B.shape[2]}.get(kind)
    solution = solve(
        in_units(problem, **{kind: factor ** np.linspace(1, -0.3, size) if size else factor})
    )
    assert solution.success
    J = solution.J / (factor if kind == "cost" else 1)
    assert J == pytest.approx(solve(problem).J, rel=1e-5 if build is examples.paper_2 else 1e-7)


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


def test_bounds_on_the_durations():
    problem = examples.paper_3().replace(cycles=1)
    best = minimize_scalar(
        lambda t: simulate(problem, None, [t, 1 - t]).J, bounds=(0, 1), method="bounded"
    )
    assert checked(problem).tau[0] == pytest.approx(best.x, abs=1e-4)
    assert checked(problem.replace(delta_min=0.4)).delta[0] == 0.4
    assert checked(problem.replace(delta_max=[0.1, INF])).delta[0] == 0.1
    assert checked(problem.replace(delta_max=[0, INF])).schedule() == [(1, 0, 1)]
    grid = solve(Problem(**CART, x0=[1, 0], tf=1, cycles=20_000, delta_min=5e-5, delta_max=5e-5))
    assert grid.success and grid.nit == 0 and (grid.delta == 5e-5).all()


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
    solution = checked(
        Problem(A, [0, 1], x0=[0.1, 0], tf=2, Q=0, R=0, E=1, cycles=2, u_min=-1, u_max=1),
        max_phases=6,
    )
    assert solution.J < 1e-20 and solution.nfev < 10


@pytest.mark.parametrize(
    "options", [{"max_iter": 0}, {"max_iter": 3}, {"time_limit": 0}, {"callback": lambda s: True}]
)
def test_a_spent_budget_returns_the_best_point_so_far(options):
    problem = examples.paper_1()
    solution = failed(problem, "iteration limit|time limit|callback", **options)
    assert solution.nit <= options.get("max_iter", 0) and solution.delta.sum() == pytest.approx(2)
    assert solution.J == pytest.approx(simulate(problem, solution.u, solution.delta).J, rel=1e-12)
    assert solution.J < simulate(problem, 0, 0.04).J and solution.optimality > 1e-10
    assert checked(problem, guess=solution).J <= 28.2795


def test_success_does_not_rest_on_slsqp(monkeypatch):
    real = swclqr.minimize

    def claiming(iterations):
        def fake(*args, options, **keywords):
            result = real(
                *args,
                options={**options, "maxiter": 2, "ftol": 1e-30 if iterations else 1e9},
                **keywords,
            )
            result.update(status=0, success=True)
            return result

        return fake

    monkeypatch.setattr(swclqr, "minimize", claiming(1))
    assert checked(examples.paper_3()).J < 2.252398
    monkeypatch.setattr(swclqr, "minimize", claiming(0))
    failed(examples.paper_3(), "Stalled")


# ---- State constraints


def test_example_2_hops_once():
    solution = checked(examples.paper_2())
    (stance, _, lift_off), (flight, _, _) = solution.schedule()
    assert (stance, flight) == (0, 1) and solution.J <= 25_210
    assert_allclose(solution.state([lift_off, 1])[:, 0], [0.5, 0.7], atol=1e-7)
    assert (solution.u[:, 1:] == [0.5, 9.81]).all()


def test_bounded_cartpole_holds_between_the_nodes():
    solution = checked(examples.cartpole())
    assert (
        solution.J < 20.755
        and 1.999 < solution.state(np.linspace(0, 5, 20_001))[:, 1].max() < 2 + 1e-7
    )


@pytest.mark.parametrize(("tf", "cycles"), [(17, 30), (20, 40)])
def test_grading_does_not_stretch_the_quiet_end_of_an_unstable_plant(tf, cycles):
    assert 20.7 < checked(examples.cartpole().replace(tf=tf, cycles=cycles)).J < 20.9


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
        and solution.nit < 200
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


def test_the_audit_sees_a_violation_between_the_nodes():
    problem = Problem(**CART, x0=[0, 1], tf=1, x_max=[0.2, INF])
    trajectory = simulate(problem, [[-2]], [1])
    assert audit(problem, trajectory.u, trajectory.delta, trajectory.x).violation == pytest.approx(
        0.05 / 2
    )


@pytest.mark.parametrize("offset", [0, 300, 1e6])
def test_a_move_costs_the_same_anywhere(offset):
    # Ten phases come within 2% of the continuous optimum, 6 / tf³.
    target = [offset + 1, 0]
    problem = Problem(**CART, x0=[offset, 0], tf=3, Q=0, cycles=10, xf_min=target, xf_max=target)
    assert 1 < checked(problem).J * 27 / 6 < 1.02


@pytest.mark.parametrize(("gain", "x0"), [(1, 0), (1, 1e-7), (1, 1e-12), (1e-3, 1e-3), (1e3, 1e-9)])
@pytest.mark.parametrize("n", [1, 2, 4])
def test_a_move_from_nearly_at_rest_costs_the_least_energy(n, gain, x0):
    # Over a fixed grid the end state is linear in the inputs, so least squares gives the answer.
    A, unit, h = np.eye(n, k=1), np.eye(n), 0.1 / 8
    problem = Problem(
        A, gain * unit[-1], x0=x0 * unit[0], tf=0.1, Q=1, cycles=8, delta_min=h, delta_max=h
    )
    effects = np.transpose([simulate(problem.replace(x0=0), u, h).x[-1] for u in np.eye(8)])
    scale = np.abs(effects).max(axis=1)
    u = np.linalg.lstsq(effects / scale[:, None], (1 - x0) * unit[0] / scale, rcond=None)[0]
    solution = checked(problem.replace(xf_min=unit[0], xf_max=unit[0]))
    assert solution.J <= simulate(problem, u, h).J * (1 + 1e-6) and solution.J >= h * u @ u / 2 * (
        1 - 1e-6
    )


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


def test_a_spent_budget_keeps_a_feasible_guess_feasible():
    solution = solve(examples.paper_2(), tol=1e-3)  # which leaves work for the default tol
    early = failed(solution.problem, "iteration limit", guess=solution, max_iter=0)
    assert early.violation < 1e-8 and early.J == pytest.approx(solution.J, rel=1e-7)


# ---- Mode order, dwell times, starts and receding horizons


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


def test_dwell_times():
    assert checked(examples.paper_1().replace(min_dwell=0.25)).J <= 28.30
    assert len(checked(examples.paper_3().replace(min_dwell=0.6)).schedule()) == 1
    assert len(checked(examples.paper_3().replace(min_dwell=[0.3, 0]), max_phases=8).schedule()) > 2
    early = failed(examples.paper_1().replace(min_dwell=0.25), "iteration limit", max_iter=2)
    assert min(end - start for _, start, end in early.schedule()) > 0.25 - 1e-12
    failed(examples.paper_3().replace(min_dwell=0.5, delta_max=0.2), "min_dwell is violated")


def test_several_starts_escape_a_trap():
    scan = min(simulate(trap(), None, [t, 1 - t]).J for t in np.linspace(0, 1, 2001))
    assert checked(trap(), starts=24).J <= scan < 0.5 * checked(trap()).J


def test_a_shifted_guess_converges_in_a_few_iterations():
    problem = examples.paper_1()
    previous = solve(problem)
    later = problem.replace(x0=1.01 * previous.state(0.02), t0=0.02, tf=2.02)
    warm, cold = checked(later, guess=previous), checked(later)
    assert warm.nit <= 5 < cold.nit and warm.J == pytest.approx(cold.J, rel=1e-4)


def test_a_guess_is_also_tried_unshifted():
    # The state is the same again, so the old durations are the answer, whatever the clock says.
    previous = solve(examples.paper_3())
    warm = checked(examples.paper_3().replace(t0=0.2, tf=1.2), guess=previous)
    assert warm.nit == 0
    assert_allclose(warm.delta, previous.delta)


def test_the_converter_keeps_its_limit_and_its_dwell_time_in_closed_loop():
    run = examples.closed_loop(examples.converter())
    times = np.linspace(0, run.t[-1], 5001)
    current, voltage = run.state(times).T
    switchings = run.t[np.flatnonzero(np.diff(run.modes % 2, prepend=-1))]
    assert current.max() < 4 + 1e-6 and np.diff(switchings).min() > 50e-6 * (1 - 1e-9)
    assert voltage[times > 6e-3].min() < 23 and np.abs(voltage[times > 9e-3] - 24).max() < 0.4
