"""Tests of what must hold between two solves, and of a solve that is cut short."""

import itertools
import time

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.optimize import LinearConstraint

import examples
from swclqr import Problem, simulate, solve
from tests import enumeration, random_problems, thermostat
from tests.helpers import (
    CART,
    INF,
    UNIT_INPUT,
    assert_own,
    assert_same,
    attempt,
    checked,
    everything,
    failed,
    geared_cart,
    priced_cart,
    quickest_stop,
    rest_to_rest,
    room,
)
from tests.truth import audit, generator

ASSORTED = {
    "plain": examples.paper_3,
    "bounded": lambda: geared_cart(**UNIT_INPUT, x_max=[INF, 1.2], E=10),
    "target": rest_to_rest,
    "dwell": lambda: room(min_dwell=[1.2, 0.8]),
    "soft": everything,
    "priced": priced_cart,
}
assorted = pytest.mark.parametrize("make", ASSORTED.values(), ids=ASSORTED)


def driven(rng, A, B, x0, K):
    """Return the states along a random schedule of K phases in 2 s, with inputs within ±1."""
    seen = [np.array(x0, float)]
    for k, delta in enumerate(2 * rng.dirichlet(np.full(K, 8))):
        i, (_, n, m) = k % len(A), B.shape
        step = expm(generator(A[i], B[i], np.zeros(n)) * delta / 100)[:n]
        u = rng.uniform(-1, 1, m)
        for _ in range(100):
            seen.append(step @ np.r_[seen[-1], u, 1])
    return np.array(seen)


def boxed(seed):
    """A brisk plant, often unstable, in a box that fits one schedule tightly."""
    rng = np.random.default_rng([1, seed])
    M, cycles, x0 = rng.integers(1, 3), rng.integers(3, 7), rng.integers(-2, 3, 3)
    A, B = rng.integers(-3, 4, (M, 3, 3)), rng.integers(-2, 3, (M, 3, 1))
    seen = 10 * driven(rng, A, B, x0, M * cycles)
    box = {"x_min": np.floor(seen.min(axis=0)) / 10, "x_max": np.ceil(seen.max(axis=0)) / 10}
    return Problem(A, B, x0=x0, tf=2, cycles=cycles, R=0.1, **UNIT_INPUT, **box)


def quickest(seed):
    """Least time to a state that one schedule reaches at t = 2."""
    rng = np.random.default_rng([2, seed])
    M, n, m = rng.integers(1, 3), rng.integers(2, 4), rng.integers(1, 3)
    A, B, x0 = 0.8 * rng.normal(size=(M, n, n)), rng.normal(size=(M, n, m)), rng.normal(size=n)
    end = driven(rng, A, B, x0, 6)[-1]
    least_time = {"Q": 0, "R": 0, "cost_rate": 1, "tf_min": 0, "xf_min": end, "xf_max": end}
    return Problem(A, B, x0=x0, tf=2, cycles=6 // M, **UNIT_INPUT, **least_time)


# ---- Every solution reports its own plan


def test_a_long_grid_with_no_time_reports_its_own_cost_and_violation():
    grid = {"cycles": 50_000, "delta_min": 8e-5, "delta_max": 8e-5}
    problem = Problem(**CART, x0=[-3, 0], tf=4, **grid, **UNIT_INPUT, x_max=[5, 0.5])
    solution = failed(problem, "time limit", time_limit=0)
    u, h = solution.u[:, 0], 8e-5
    speed = np.append(0, h * u.cumsum())
    place = np.append(0, h * (speed[:-1] + speed[1:]).cumsum() / 2) - 3
    squares = place**2 + speed**2
    assert np.abs(solution.x - np.c_[place, speed]).max() < 1e-8 and np.abs(u).max() <= 1
    assert solution.J == approx(h * ((squares[:-1] + squares[1:]) / 2 + u**2).sum() / 2, rel=1e-7)
    assert solution.violation == approx(max(speed.max() - 0.5, 0), abs=1e-9)


@assorted
@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_iter": 0}, {"max_iter": 2}], ids=str)
def test_a_solve_that_is_cut_short_reports_its_own_plan(make, limit):
    assert_own(attempt(make(), **limit))


@assorted
def test_a_callback_is_shown_plans_with_their_own_figures(make):
    seen = []
    solution = solve(make(), callback=seen.append)
    assert seen
    for each in [*seen[:: len(seen) // 5 + 1], solution]:
        assert_own(each)
    assert_same(solution, solve(make()))


def test_an_infeasible_problem_reports_its_own_plan():
    assert_own(failed(rest_to_rest().replace(**UNIT_INPUT), "No feasible point"))


# ---- Limits


@assorted
def test_a_success_under_a_limit_is_the_whole_search(make, monkeypatch):
    whole = solve(make())
    for max_iter in {0, 1, whole.nit // 2, max(whole.nit - 1, 0), whole.nit + 1}:
        solution = attempt(make(), max_iter=max_iter)
        assert solution.success != ("limit" in solution.message) and solution.nit <= max_iter
        assert not solution.success or solution.J == whole.J
    clock = itertools.count()  # it gains a second at each reading
    monkeypatch.setattr(time, "time", lambda: float(next(clock)))
    solve(make(), time_limit=1e9)
    for seconds in next(clock) * np.array([0.1, 0.5, 0.9]):
        solution = attempt(make(), time_limit=seconds)
        assert not solution.success or solution.J == whole.J


def test_no_success_when_the_time_limit_drops_some_starts(monkeypatch):
    now = [0.0]

    def slow_map(function, seeds):  # each start takes a second
        for seed in seeds:
            yield function(seed)
            now[0] += 1

    solve(examples.paper_3(), time_limit=1e9)  # so that the compiler does not read the clock
    monkeypatch.setattr(time, "time", lambda: now[0])
    failed(examples.paper_3(), "time limit", starts=50, workers=slow_map, time_limit=1.5)


def test_no_success_when_the_callback_stops_the_search():
    count = []
    solve(examples.paper_1(), callback=count.append)
    for last in {1, len(count) // 2, len(count) - 1} - {0}:
        calls = itertools.count(1)
        stop = lambda s, calls=calls, last=last: next(calls) == last  # noqa: E731
        failed(examples.paper_1(), "callback", callback=stop)


# ---- Guesses


def test_a_success_on_a_narrow_ridge_survives_as_a_guess():
    box = {"x_min": [1.8, 2, -298.3], "x_max": [421.8, 369.1, 2]}
    A, B = [[2, -1, -3], [3, -1, -1], [-3, 0, -1]], [-2, -2, 2]
    problem = Problem(A, B, x0=[2, 2, 2], tf=2, cycles=4, R=0.1, **UNIT_INPUT, **box)
    first = checked(problem)
    assert checked(problem, guess=first).J <= first.J < 1000


def test_a_gain_that_only_a_slight_violation_has_bought_spoils_no_success():
    # The multipliers are so large that a violation of 1e-9 is worth 2e-5 of the cost.
    box = {"x_min": [0, -1, -12155], "x_max": [6757.7, 17067.2, -1.6]}
    A, B = [[1, 1, -1], [3, 2, -3], [-2, -3, 0]], [2, 1, 1]
    first = checked(Problem(A, B, x0=[0, -1, -2], tf=2, cycles=6, R=0.1, **UNIT_INPUT, **box))
    assert checked(first.problem, guess=first).J <= first.J


@pytest.mark.parametrize("seed", range(8))
def test_a_success_given_as_the_guess_ends_no_dearer(seed):
    first = checked(boxed(seed))
    assert checked(first.problem, guess=first).J <= first.J
    assert checked(first.problem, guess=(first.u, first.delta)).J <= first.J * (1 + 1e-7)


@assorted
@pytest.mark.parametrize(
    "options", [{"time_limit": 0}, {"max_iter": 0}, {"starts": 2}, {"max_phases": 8}], ids=str
)
def test_a_feasible_guess_ends_no_dearer_under_any_option(make, options):
    first = solve(make())
    for guess in first, simulate(first.problem, first.u, first.delta), (first.u, first.delta):
        again = attempt(first.problem, guess=guess, **options)
        # A pair gets new inputs, which may use less of the tolerance on the constraints.
        margin = 1e-7 if isinstance(guess, tuple) else 1e-12
        assert again.check().feasible and again.J <= first.J * (1 + margin), type(guess)


@assorted
def test_a_plan_with_fewer_cycles_is_a_guess_that_ends_no_dearer(make):
    first = solve(make())
    again = solve(first.problem.replace(cycles=2 * first.problem.cycles), guess=first)
    assert again.success and again.J <= first.J + 1e-7 * abs(first.J)


# ---- A free end with a generous tf


@pytest.mark.parametrize("tf", [5, 50, 1e3, 1e5])
def test_a_generous_tf_changes_no_least_time(tf):
    assert checked(quickest_stop(tf=tf, cycles=4)).J == approx(4, rel=1e-6)
    least_time = {"tf": tf, "tf_min": 0, "Q": 0, "cost_rate": 1, "xf_min": 0, "xf_max": 0}
    pushes = {"c": [[0, -1], [0, 1]], "x0": [1, 0], **least_time}
    assert checked(Problem(CART["A"], **pushes)).J == approx(2, rel=1e-6)


@pytest.mark.parametrize("tf", [3, 10, 20, 100])
def test_a_spring_is_stopped_on_its_first_swing(tf):
    # It moves on a circle of radius 2 about -1, and then on one of radius 1 about 1.
    least_time = {"tf": tf, "tf_min": 0, "Q": 0, "cost_rate": 1, "xf_min": 0, "xf_max": 0}
    problem = Problem([[0, 1], [-1, 0]], c=[[0, -1], [0, 1]], x0=[1, 0], **least_time)
    assert checked(problem).J == approx(np.arccos(7 / 8) + np.arccos(1 / 4), rel=1e-6)


@pytest.mark.parametrize("tf", [4, 40, 400])
def test_an_s_curve_takes_its_least_time(tf):
    # A jerk of ±1 goes 1 from rest to rest in 32^(1/3).
    least_time = {"tf": tf, "tf_min": 0, "Q": 0, "R": 0, "cost_rate": 1, "xf_min": 0, "xf_max": 0}
    problem = Problem(
        np.eye(3, k=1), [0, 0, 1], x0=[-1, 0, 0], cycles=5, **UNIT_INPUT, **least_time
    )
    assert checked(problem).J == approx(32 ** (1 / 3), rel=1e-6)


DEARER_MINIMUM = pytest.mark.xfail(reason="mostly 7% dear, as the README says: rounding decides")


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=DEARER_MINIMUM), 3, 4, 5])
def test_a_later_tf_costs_under_one_percent(seed):
    problem = quickest(seed)
    assert checked(problem.replace(tf=(6, 20, 60)[seed % 3])).J <= 1.01 * checked(problem).J <= 2.02


def test_the_dearer_minimum_of_a_later_tf_is_no_worse_than_the_readme_says():
    assert checked(quickest(2).replace(tf=60)).J < 1.075 * checked(quickest(2)).J


# ---- Costs of very different sizes


def test_a_constant_in_the_cost_leads_to_no_other_minimum():
    A, B = [[[2, 0, -3], [-1, 1, -2], [0, 2, -1]]], [[[-1], [-2], [2]]]
    box = {"x_min": [-12.0, -2.1, -1.4], "x_max": [-1.0, 5.6, 3.0]}
    problem = Problem(A, B, x0=[-1, -2, 1], tf=2, cycles=4, R=0.1, **UNIT_INPUT, **box)
    J = checked(problem).J
    assert checked(problem.replace(cost_rate=500 * J)).J - 1000 * J == approx(J, rel=1e-4)


@pytest.mark.parametrize("name", ["plain", "bounded", "target", "dwell", "priced"])
@pytest.mark.parametrize("factor", [1e3, 1e6])
def test_a_constant_in_the_cost_leaves_the_rest_alone(name, factor):
    problem = ASSORTED[name]()
    J = checked(problem).J
    raised = checked(problem.replace(cost_rate=factor * J / problem.tf))
    assert raised.J - factor * J <= 1.01 * J


@pytest.mark.parametrize("E", [1e4, 1e7, 1e10])
def test_a_heavy_terminal_weight_is_no_dearer_than_the_target_it_stands_for(E):
    # The problem is after a report from a user of LinearMPC.jl.
    problem = Problem(**CART, x0=[-5, 0], tf=10, Q=[1, 0], cycles=10, x_max=[INF, 1], **UNIT_INPUT)
    heavy = solve(problem.replace(E=E))
    assert heavy.success and heavy.J <= 1.002 * checked(problem.replace(xf_min=0, xf_max=0)).J


@pytest.mark.parametrize("place", [0, 1e-300, 1e-12, 1e-6])
@pytest.mark.parametrize("target", [0, 3])
def test_a_plant_at_rest_on_its_target_stays_there(place, target):
    goal = {name: [target, 0] for name in ("x_ref", "xf_min", "xf_max")}
    limits = {"x_max": [INF, 1.2], **UNIT_INPUT, **goal}
    solution = solve(Problem(**CART, x0=[target + place, 0], tf=4, cycles=8, **limits))
    assert solution.success and 0 <= solution.J <= 1e-24 + 2 * place**2


def test_a_closed_loop_comes_to_rest_with_no_failure():
    problem = geared_cart(**UNIT_INPUT, x_max=[5, 1.2], xf_min=0, xf_max=0)
    plan = solve(problem)
    for t in range(2, 40, 2):
        plan = solve(problem.replace(x0=plan.state(t), t0=t, tf=t + 4), guess=plan)
        assert plan.success
    assert np.abs(plan.x).max() < 1e-6


# ---- Successes and advice are true


@pytest.mark.parametrize("seed", range(8))
def test_no_cheaper_schedule_lies_beside_a_success(seed):
    problem = enumeration.small_problem(100 + seed)[0].replace(cycles=2)
    solution, rng = checked(problem), np.random.default_rng(seed)
    for size in np.repeat([1e-2, 1e-3, 1e-4], 30):
        delta = solution.delta + size * rng.normal(size=len(solution.delta))
        delta = delta.clip(0) * (rng.random(len(delta)) < 0.3 + (solution.delta > 0))
        u = solution.u + size * rng.normal(size=solution.u.shape)
        u = u.clip(problem.u_min[problem.modes], problem.u_max[problem.modes])
        assert simulate(problem, u, delta * problem.tf / delta.sum()).J >= solution.J * (1 - 1e-9)


def assert_nothing_cheaper_beside(A, B, x0, tf, path, target, guess):
    """Find the least time from a guess, then force each phase open and search close by."""
    ends = dict.fromkeys(["xf_min", "xf_max"], [target] + [None] * (len(x0) - 1))
    least_time = {"tf_min": 0, "Q": 0, "R": 0, "cost_rate": 1}
    problem = Problem(A, B, x0=x0, tf=tf, cycles=2, path=path, **ends, **least_time, **UNIT_INPUT)
    solution = checked(problem, guess=guess)
    step = 1e-3 * solution.delta.sum()
    for ajar in step * np.eye(4):
        least = np.maximum(solution.delta - 3 * step, ajar)
        beside = problem.replace(delta_min=least, delta_max=solution.delta + 3 * step)
        assert checked(beside, guess=np.maximum(solution.delta, least)).J > (1 - 1e-6) * solution.J


def test_a_line_search_does_not_stop_short_of_a_cheaper_schedule():
    A = [
        [[-1.8671888095494997, -1.2029661276011079], [0.16987627805241415, -0.2536450892608585]],
        [[0.1535126842931504, -0.9896445243954679], [-0.05733632603151997, -0.374983002693825]],
    ]
    B = [[[0.741122366776197], [-2.060212388191317]], [[0.8449177036857637], [0.2414492625967012]]]
    path = LinearConstraint(
        [[0.08714220345521513, 0.7880204965852151, -0.1162795444247484]], -0.17364630032472556, INF
    )
    x0, guess = [-0.5074762275381626, 0.41535787790274775], [0.1, 0, 0, 0.7923611049465724]
    assert_nothing_cheaper_beside(A, B, x0, 2.1948114568639125, path, -0.06041471126497346, guess)


def test_a_plan_that_touches_a_hard_row_but_would_leave_it_is_no_minimum():
    A = [
        [
            [-1.9152464982215611, -0.2784866940995342, -0.46367190613014925],
            [-0.13328996200546123, -0.3614867744778363, 0.23780290439439597],
            [0.9118571251040709, 1.254071070634728, -1.4591884086872295],
        ],
        [
            [-1.2343164817157493, 0.10319713942303657, -0.025979978295389738],
            [-0.47161463993111724, -1.3659163039128872, 0.2869541884082137],
            [0.06636482934358483, -0.16369077435173948, -0.608980626847994],
        ],
    ]
    B = [
        [[0.8685177068317528], [1.0107608706457614], [1.2188120863617253]],
        [[-0.8992034972413385], [-2.7098256906570364], [1.947420999829059]],
    ]
    row = [-3.065076553318809, 1.6752768214658655, 0.2851221322354211, -0.2922919653311828]
    path = LinearConstraint([row], -0.2506970689605464, INF)
    x0 = [-1.2124339794996084, -1.883032060187127, -0.8035220644010386]
    guess = [0.1, 2.409835252257507, 0, 0.2169432588598885]
    assert_nothing_cheaper_beside(A, B, x0, 1.9895330429284406, path, -0.1468964036931309, guess)


def test_an_optimum_promises_no_gain_from_more_phases():
    # A car with two gears and a shift between them, which takes 0.15 s.
    gears = {"sequence": [0, 1, 2, 2, 2, 1, 0], "delta_min": [0, 0.15, 0, 0, 0, 0.15, 0]}
    limits = {"x_max": [[None, 1], [None, 3], [None, 3]], "xf_min": [10, 0], "xf_max": [10, 0]}
    least_time = {"tf_min": 0, "tf": 1e4, "Q": 0, "R": 0, "cost_rate": 1}
    B = [[[0], [b]] for b in (4, 0, 1.5)]
    solution = checked(
        Problem(CART["A"], B, x0=[0, 0], **gears, **limits, **least_time, **UNIT_INPUT)
    )
    assert solution.J == approx(4.838889, abs=1e-6) and "More phases" not in solution.message


@pytest.mark.parametrize("name", ["plain", "bounded", "dwell", "soft", "priced"])
def test_twice_the_cycles_bring_the_gain_that_is_advised(name):
    few = solve(ASSORTED[name]().replace(cycles=1))
    many = solve(few.problem.replace(cycles=2), starts=4)
    promised = int(few.message.split("about ")[1].split("%")[0]) if "%" in few.message else 0
    assert audit(many.problem, many.u, many.delta, many.x).J <= few.J * (1 - promised / 100 + 1e-7)


# ---- Freedom and repetition


@assorted
def test_max_phases_is_never_dearer_than_leaving_it_out(make):
    given = solve(make())
    for extra in (0, 3):
        free = solve(make(), max_phases=len(given.delta) + extra)
        assert free.success and free.J <= given.J + 1e-7 * abs(given.J)


@assorted
def test_a_solve_is_deterministic_whatever_came_before(make):
    first, state = solve(make()), np.random.get_state()[1].copy()
    solve(thermostat.thermostat(4, 2), starts=2, seed=None)
    attempt(random_problems.random_problem(1), max_iter=1)
    assert_same(solve(make()), first)
    assert (np.random.get_state()[1] == state).all()
