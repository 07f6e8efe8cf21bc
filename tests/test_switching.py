"""Tests of the stay under way, the cost of a switch, prices, and references for each mode."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import examples
from swclqr import Problem, cost_and_gradient, simulate, solve
from tests.enumeration import best_of_all_orders
from tests.helpers import (
    INF,
    UNIT_INPUT,
    assert_own,
    assert_same,
    assert_same_problem,
    checked,
    confirmed,
    geared_cart,
    on_grid,
    priced_cart,
    random_schedule,
    room,
)
from tests.oracles import differences, least_cost, least_price, replay, riccati_gains


def ramps(**changes):
    """x rises at 2 in mode 0 and falls at 1 in mode 1."""
    return Problem(
        [0, 0], **{"c": [2, -1], "x0": 0, "tf": 6, "cycles": 4, "min_dwell": 1} | changes
    )


def three_levels(**changes):
    """A spring, pushed by one of three forces."""
    forces = [[0, -4], [0, 0], [0, 4]]
    aim = {"Q": [1, 0.1], "x_ref": [0.3, 0]}
    return Problem([[0, 1], [-4, -0.4]], c=forces, x0=[1.5, 0], tf=4, **aim | changes)


def battery(prices, **changes):
    """A battery that trades at an hourly price, after emhass."""
    hours = len(prices)
    arguments = {"x0": 1, "tf": hours, "Q": 0, "R": 0, "x_min": 0, "x_max": 3, **UNIT_INPUT}
    return on_grid(Problem(np.zeros(hours), 1, r=np.c_[prices], **arguments | changes))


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


# ---- Against an enumeration of the orders

SMALL = {
    "stay under way": lambda: room(min_dwell=[1.2, 0.8], previous_mode=0, elapsed=0.5),
    "stay nearly done": lambda: room(x0=20.5, min_dwell=[1.2, 0.8], previous_mode=1, elapsed=0.7),
    "stay done": lambda: room(x0=22, min_dwell=[1.2, 0.8], previous_mode=1),
    "stay just begun": lambda: ramps(previous_mode=0, elapsed=0),
    "switch cost": lambda: room(switch_cost=1.2),
    "start cost": lambda: room(switch_cost=[0, 4], previous_mode=0),
    "unstable": lambda: examples.paper_3().replace(switch_cost=0.15),
    "references": lambda: examples.paper_3().replace(x_ref=[[0, 2], [1, 0]]),
    "prices": lambda: room(q=[[-1], [-0.9]], switch_cost=0.5, cycles=3),
}


@pytest.mark.parametrize("make", SMALL.values(), ids=SMALL)
def test_small_problems_match_an_enumeration(make):
    assert checked(make()).J == approx(best_of_all_orders(make()), rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_random_problems_match_an_enumeration(seed):
    rng = np.random.default_rng(seed)
    A, (c, x_ref, q) = rng.normal(size=(2, 2, 2)) - np.eye(2) / 2, rng.normal(size=(3, 2, 2))
    stay = {"previous_mode": seed % 2, "elapsed": rng.uniform(0, 0.5)} if seed % 3 else {}
    costs = {"x_ref": x_ref / 3, "q": q / 3, "switch_cost": rng.uniform(0, 0.05, 2)}
    dwell = rng.uniform(0, 0.5, 2)
    problem = Problem(A, c=c, x0=c[0] - c[1], tf=2, cycles=2, min_dwell=dwell, **costs, **stay)
    assert checked(problem).J == approx(best_of_all_orders(problem), rel=1e-3)


@pytest.mark.parametrize("changes", [{}, {"previous_mode": 2, "min_dwell": 0.3, "elapsed": 0.1}])
@pytest.mark.parametrize("switch_cost", [0.05, 0.5])
def test_any_order_matches_an_enumeration(switch_cost, changes):
    problem = three_levels(switch_cost=switch_cost, **changes)
    assert checked(problem, max_phases=3).J == approx(best_of_all_orders(problem, 3), rel=1e-5)


# ---- The cost of a switch


@pytest.mark.parametrize(
    ("delta", "previous_mode", "paid"),
    [
        ([1, 1, 1, 1, 1], None, 10 + 100 + 1),
        ([1, 1, 1, 1, 1], 0, 10 + 100 + 1),
        ([1, 1, 1, 1, 1], 2, 1 + 10 + 100 + 1),
        ([1, 0, 0, 0, 1], None, 0),
        ([0, 0, 1, 1, 0], None, 100),
        ([0, 0, 1, 1, 0], 0, 110),
        ([0, 1, 1, 0, 0], 1, 0),
        ([1, 1e-12, 0, 0, 1], 0, 11),
        ([0, 0, 0, 0, 0], 1, 0),
    ],
)
def test_each_stay_pays_once_and_the_gradient_is_the_smooth_part_s(delta, previous_mode, paid):
    free = Problem([-1, -2, -3], 1, x0=1, tf=5, sequence=[0, 1, 1, 2, 0])
    dear = free.replace(switch_cost=[1, 10, 100], previous_mode=previous_mode)
    (J, *gradient), (smooth, *slopes) = (cost_and_gradient(p, 1, delta) for p in (dear, free))
    assert J == approx(smooth + paid) and simulate(dear, 1, delta).J == J
    assert simulate(dear, 1, delta).check().J == approx(J)
    assert_array_equal(np.append(*gradient), np.append(*slopes))


@pytest.mark.parametrize(("cycles", "options"), [(12, {}), (1, {"max_phases": 24})])
def test_a_dearer_switch_gives_fewer_switches(cycles, options):
    problems = [room(cycles=cycles, switch_cost=cost) for cost in (0.1, 0.5, 3, 20, 1000)]
    counts = [len(checked(problem, **options).schedule()) for problem in problems]
    assert all(a > b for a, b in itertools.pairwise(counts)) and counts[-1] == 1


def test_max_phases_finds_how_many_switches_pay():
    problem = room(cycles=6, switch_cost=1.2)
    solution = checked(problem.replace(cycles=1), max_phases=40)
    assert solution.J == approx(best_of_all_orders(problem), rel=1e-6)


def test_a_fixed_grid_pays_for_the_switches_that_it_cannot_avoid():
    problem = on_grid(priced_cart(min_dwell=0))
    assert checked(problem).J == approx(least_cost(problem), rel=1e-8)


# ---- The stay under way


def test_stay_reports_what_was_running_just_before():
    problem = Problem([-1, -2], x0=1, t0=10, tf=16, sequence=[0, 1, 0, 1, 1])
    plan = simulate(problem, None, [1, 0, 2, 2, 1])
    expected = [(None, INF), (0, 0.5), (0, 1), (0, 2), (0, 3), (1, 0.5), (1, 2), (1, 3)]
    assert [plan.stay(t) for t in (10, 10.5, 11, 12, 13, 13.5, 15, 16)] == expected
    assert type(plan.stay(12)[0]) is int and type(plan.stay(12)[1]) is float
    for mode, elapsed, later in (0, 4, 6), (0, INF, INF), (1, 4, 2):
        plan = simulate(problem.replace(previous_mode=mode, elapsed=elapsed), None, plan.delta)
        assert [*map(plan.stay, (10, 12, 14))] == [(mode, elapsed), (0, later), (1, 1)]
    for t in 9.9, 16.1, np.nan, [11, 12], "noon":
        with pytest.raises(ValueError, match="^t: expected"):
            plan.stay(t)


def test_stay_at_the_start_can_be_passed_on():
    mode, elapsed = solve(ramps()).stay(0)
    assert_same(solve(ramps(previous_mode=mode, elapsed=elapsed)), solve(ramps()))


def test_a_new_plan_finishes_the_stay_under_way():
    old = checked(ramps())
    t = old.schedule()[1][1] + 0.5
    mode, elapsed = old.stay(t)
    later = ramps(x0=old.state(t), t0=t, tf=t + 6, previous_mode=mode, elapsed=elapsed)
    for options in {}, {"guess": old}, {"max_phases": 8}, {"starts": 3}:
        first, _, end = checked(later, **options).schedule()[0]
        assert first == mode and elapsed == approx(0.5) and end >= t + 0.5 - 1e-9


def test_going_on_in_the_same_mode_may_be_short():
    stays = checked(ramps(x0=3, previous_mode=0, elapsed=0.9)).schedule()
    assert stays[0] == (0, 0, approx(0.1))
    assert checked(ramps(x0=3, previous_mode=0, elapsed=1)).schedule()[0][0] == 1


@pytest.mark.parametrize("options", [{}, {"max_phases": 4}, {"starts": 3}], ids=str)
@pytest.mark.parametrize("mode", [0, 1])
def test_a_stay_that_outlasts_the_horizon_fills_it(mode, options):
    problem = ramps(min_dwell=20, previous_mode=mode, elapsed=2)
    assert checked(problem, **options).schedule() == [(mode, 0, 6)]


@pytest.mark.parametrize("options", [{}, {"max_phases": 6}], ids=str)
@pytest.mark.parametrize("switch_cost", [0, [0, 0.5]], ids=str)
def test_a_noisy_loop_never_applies_a_stay_that_is_too_short(switch_cost, options):
    problem = room(tf=4, cycles=3, min_dwell=[1, 1.25], switch_cost=switch_cost)
    rng, plan, applied = np.random.default_rng(0), solve(problem, **options), []
    for t in 0.2 * np.arange(1, 51):  # five solves in the shorter dwell time
        applied += [(i, min(end, t) - start) for i, start, end in plan.schedule() if start < t]
        mode, elapsed = plan.stay(t)
        now = {"x0": plan.state(t) + rng.normal(0, 0.5), "t0": t, "tf": t + 4}
        later = problem.replace(**now, previous_mode=mode, elapsed=elapsed)
        plan = solve(later, guess=plan, **options)
        assert plan.success
    runs = itertools.groupby(applied, key=lambda piece: piece[0])
    *finished, _ = [(mode, sum(length for _, length in run)) for mode, run in runs]
    assert len(finished) >= 4
    assert all(length >= problem.min_dwell[mode] - 1e-9 for mode, length in finished)


# ---- Prices and references


@pytest.mark.parametrize("seed", range(3))
def test_cost_gradient_and_cost_to_go_match_an_integrator(seed):
    problem, u, delta = random_schedule(seed)
    normal = np.random.default_rng(seed).standard_normal
    by_mode = {"q": normal((2, 3)), "r": normal((2, 2)), "x_ref": normal((2, 3))}
    problem = problem.replace(**by_mode, u_ref=normal((2, 2)), switch_cost=[1, 2], previous_mode=1)
    J, du, ddelta = cost_and_gradient(problem, u, delta)
    assert J == approx(replay(problem, u, delta)[0], rel=1e-9)
    assert_allclose(du, differences(lambda v: simulate(problem, v, delta).J, u), 1e-6, 1e-7)
    assert_allclose(ddelta, differences(lambda v: simulate(problem, u, v).J, delta), 1e-6, 1e-7)
    trajectory = simulate(problem, u, delta)
    for k, (x, S) in enumerate(zip(trajectory.x, trajectory.cost_to_go()[:-1], strict=False)):
        rest = problem.replace(x0=x, previous_mode=(k + 1) % 2)
        expected = replay(rest, u, delta * (np.arange(4) >= k))[0]
        assert np.r_[x, 1] @ S @ np.r_[x, 1] / 2 == approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_battery_matches_a_linear_programme(seed):
    problem = battery(np.random.default_rng(seed).normal(3, 3, 8 + 8 * (seed % 3)))
    solution = checked(problem)
    assert solution.J < 0 and solution.J == approx(least_price(problem), rel=1e-7)


def test_heat_at_an_hourly_price_matches_a_linear_programme():
    hours = {"c": [0.5, 0.25, 0.75, 1.5, 2.25, 2], "r": np.c_[[1, 1, 1, 5, 5, 1]]}
    limits = {"u_min": 0, "u_max": 8, "x_min": np.c_[[15, 15, 15, 20, 20, 15]]}
    problem = on_grid(Problem(-0.25, 1, x0=16, tf=6, Q=0, R=0, q=0.1, **hours, **limits))
    assert checked(problem).J == approx(least_price(problem), rel=1e-7)


def test_a_table_of_set_points_matches_a_quadratic_programme():
    levels = np.c_[[1, 1, -1, 0.5]]
    table = {"x_ref": levels * [1, 0], "u_ref": levels, "sequence": np.arange(4).repeat(4)}
    weights = {"Q": [10, 0], "R": 0.1, "u_min": -3, "u_max": 3}
    problem = on_grid(Problem([[0, 1], [-1, -0.5]], [0, 1], x0=[0, 0], tf=8, **table, **weights))
    assert checked(problem).J == approx(least_cost(problem), rel=1e-8)


def test_prices_are_on_x_and_u_themselves_whatever_the_references():
    # ½ (u - 1)² + 3u is least at u = -2, and x rests at 5.
    solution = checked(Problem(0, 0, x0=5, tf=2, Q=0, x_ref=100, u_ref=1, q=-1, r=3))
    assert solution.u[0, 0] == approx(-2) and solution.J == approx(2 * (4.5 - 6 - 5))


@pytest.mark.parametrize("wanted", [0, 1e-9, -1e-9, -1, -1e4])
@pytest.mark.parametrize("limits", [{}, {"x_max": [INF, 1.2], **UNIT_INPUT}, {"min_dwell": 0.5}])
def test_a_cost_of_zero_or_less_changes_no_plan(wanted, limits):
    # A price on a third state, which rests at 1, lowers every plan's cost by the same amount.
    cart = geared_cart(cycles=2, E=10, **limits)
    plain = checked(cart)
    A, B = np.pad(cart.A, [(0, 0), (0, 1), (0, 1)]), np.pad(cart.B, [(0, 0), (0, 1), (0, 0)])
    wider = {"A": A, "B": B, "x0": [-3, 0, 1], "Q": [1, 1, 0], "E": [10, 10, 0]}
    wider |= {"x_max": [*cart.x_max[0], INF], "q": [0, 0, (wanted - plain.J) / 4]}
    solution = solve(cart.replace(**wider))
    assert solution.success and solution.J == approx(wanted, abs=1e-5)


def test_a_free_end_comes_at_once_if_the_prices_cannot_pay_for_the_error():
    cost = {"x_ref": [-1.1, 0.8], "R": 0, "r": -1.4, "u_min": -1, "u_max": 1}
    problem = Problem([[1.2, -0.1], [0.6, -0.2]], [0.6, 0.5], x0=[-0.7, -1], tf=3, tf_min=0, **cost)
    assert checked(problem).J == approx(0, abs=1e-12)


def test_a_battery_with_nothing_to_earn_costs_zero():
    solution = solve(battery([2, 2, 2, 2], xf_min=1))
    assert solution.success and solution.J == approx(0, abs=1e-7)
    assert solve(battery([0, 0, 0, 0])).J == 0


@pytest.mark.parametrize("tf_min", [None, 0])
@pytest.mark.parametrize("cycles", [1, 3])
def test_a_purely_linear_cost_with_free_durations(cycles, tf_min):
    # At full input x = 0.2 + 0.4 t, whatever the durations.
    linear = {"q": -0.3, "Q": 0, "R": 0, **UNIT_INPUT}
    problem = Problem(0, 0.4, x0=0.2, tf=3, tf_min=tf_min, cycles=cycles, **linear)
    assert checked(problem).J == approx(-0.72, rel=1e-9)


def test_a_plan_that_earns_runs_for_as_long_as_it_pays():
    # x = exp(-t) earns x and costs 1/4 in each unit of time.
    solution = checked(Problem(-1, x0=1, tf=50, tf_min=0, Q=0, q=-1, cost_rate=0.25))
    assert solution.t[-1] == approx(np.log(4), abs=1e-4)
    assert solution.J == approx(np.log(4) / 4 - 0.75, rel=1e-9)


# ---- With everything else


@pytest.mark.parametrize("options", [{}, {"max_phases": 6}], ids=str)
@pytest.mark.parametrize(
    "changes",
    [{}, {"x_max": [INF, 1]}, {"x_max": [INF, 0.8], "soft": 50}, {"xf_min": 0, "xf_max": 0}]
    + [{"tf": 8, "tf_min": 1, "cost_rate": 1}, {"delta_max": 1.5}, {"t0": 1000, "tf": 1004}],
    ids=str,
)
def test_the_new_keywords_work_with_the_old(changes, options):
    solution = confirmed(priced_cart(**changes), **options)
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


def test_replace_keeps_and_removes_each_keyword():
    assert_same_problem(priced_cart(x0=[1, 1]), priced_cart().replace(x0=[1, 1]))
    new = "q", "r", "x_ref", "u_ref", "switch_cost", "previous_mode", "elapsed"
    plain = geared_cart(cycles=3, E=10, min_dwell=0.4, **UNIT_INPUT)
    assert_same(solve(priced_cart().replace(**dict.fromkeys(new))), solve(plain))


def test_from_systems_takes_the_new_keywords():
    problem = priced_cart()
    systems = [SimpleNamespace(A=A, B=B) for A, B in zip(problem.A, problem.B, strict=True)]
    names = "x0 tf cycles E q r x_ref u_ref xf_ref u_min u_max"
    names += " switch_cost min_dwell previous_mode elapsed"
    keywords = {name: getattr(problem, name) for name in names.split() if name != "cycles"}
    assert_same_problem(problem, Problem.from_systems(systems, cycles=3, **keywords))


def test_guesses_and_workers_take_the_new_keywords():
    problem = priced_cart()
    first = confirmed(problem)
    for guess in first, (first.u, first.delta), first.delta:
        assert confirmed(problem, guess=guess).J <= first.J * (1 + 1e-7)
    for guess in solve(geared_cart(cycles=3)), [4, 0, 0, 0, 0, 0]:  # they ignore the stay under way
        assert confirmed(problem, guess=guess).mode(0.29) == 1
    assert_same(solve(problem, starts=3, workers=2), solve(problem, starts=3))


def test_attributes_have_their_documented_shapes():
    problem = geared_cart(q=[1, 2], r=3, switch_cost=4, x_ref=[5, 6], u_ref=[7])
    assert problem.q.tolist() == [[1, 2], [1, 2]] and problem.r.tolist() == [[3], [3]]
    assert problem.switch_cost.tolist() == [4, 4]
    assert problem.x_ref.tolist() == problem.xf_ref.tolist() == [5, 6] and problem.u_ref.shape == (
        1,
    )
    assert (problem.previous_mode, problem.elapsed) == (None, INF)
    assert priced_cart().x_ref.shape == (2, 2) and priced_cart().u_ref.shape == (2, 1)


@pytest.mark.parametrize(
    ("changes", "name"),
    [({"switch_cost": bad}, "switch_cost") for bad in (-1, [1, -1], INF, np.nan, [1, 2, 3], "1")]
    + [({"previous_mode": bad}, "previous_mode") for bad in (2, -1, 0.5, True, "on", [0, 1])]
    + [({"previous_mode": 0, "elapsed": bad}, "elapsed") for bad in (-1, -INF, np.nan, [1, 2])]
    + [({"q": bad}, "q") for bad in ([1, 2, 3], np.ones((3, 2)), INF)]
    + [({"r": bad}, "r") for bad in (np.ones((2, 2)), np.nan)]
    + [({"x_ref": np.ones((3, 2))}, "x_ref"), ({"u_ref": np.ones((3, 1))}, "u_ref")]
    + [({"elapsed": 0}, "elapsed"), ({"x_ref": [[0, 0], [1, 0]], "E": 1}, "xf_ref")]
    + [({"R": 0, "r": 1}, "R")],
    ids=str,
)
def test_bad_input_is_refused_by_name(changes, name):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        geared_cart(**changes)


@pytest.mark.parametrize(
    "changes",
    [{"sequence": [0]}, {"delta_min": 0.1}, {"cycles": 1, "delta_max": [6, 0.25]}],
    ids=["not in the sequence", "after a phase that cannot be skipped", "too short a phase"],
)
def test_a_stay_that_the_sequence_cannot_go_on_with_is_refused(changes):
    with pytest.raises(ValueError, match="^previous_mode: expected a stay that the sequence"):
        ramps(previous_mode=1, elapsed=0.5, **changes)


def test_a_finished_stay_need_not_be_in_the_sequence():
    solution = checked(ramps(sequence=[0], previous_mode=1, elapsed=1, switch_cost=[5, 0]))
    assert solution.J == approx(4 * 6**3 / 6 + 5)
