"""Tests that plans by a timetable are as cheap as those that scipy finds in other ways."""

from itertools import combinations_with_replacement, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import LinearConstraint, linprog, milp

from swclqr import Problem, solve
from tests.helpers import INF, checked

FLOW, START, FULL, WEAR = 2, 1, 3, 0.25


def tariff(seed, periods):
    """Return a price and a demand for each period, with ties and zeros."""
    rng = np.random.default_rng(seed)
    return rng.choice([0, 1, 1, 2, 4], periods), rng.choice([0, 0.5, 1, 1, 1.5], periods)


def tank(prices, demands, length, **changes):
    """A pump (mode 1) keeps a level from 0 to FULL, and leaves it no lower than it found it."""
    timetable = {
        k * length: {"c": [-demand, FLOW - demand], "cost_rate": [0, price]}
        for k, (price, demand) in enumerate(zip(prices, demands, strict=True))
    }
    levels = {"x0": START, "x_min": 0, "x_max": FULL, "xf_min": START}
    rules = {"switch_cost": [0, WEAR], "min_dwell": 1, "previous_mode": 0}
    return Problem(
        [0, 0], tf=len(prices) * length, Q=0, timetable=timetable, **levels | rules | changes
    )


def best_in_periods(prices, demands, length, order, periods):
    """Return the least cost of these stays, if each switch falls in the given period.

    That is a linear programme in the durations of the pieces.
    """
    pieces, stay = [], 0
    for period in range(len(prices)):
        pieces.append((stay, period))
        for _ in range(periods.count(period)):
            stay += 1
            pieces.append((stay, period))
    stays, within = np.array(pieces).T
    is_on = np.array(order)[stays]
    levels = np.tril(np.ones((len(pieces), len(pieces)))) * (FLOW * is_on - demands[within])
    in_stay = 1.0 * (stays == np.arange(len(order))[:, None])
    dwell = np.r_[order[0], np.ones(len(order) - 1)]  # the first rest began long ago
    result = linprog(
        prices[within] * is_on,
        np.vstack([levels, -levels, -levels[-1], -in_stay]),
        np.r_[[FULL - START] * len(pieces), [START] * len(pieces), 0, -dwell],
        1.0 * (within == np.arange(len(prices))[:, None]),
        np.full(len(prices), length),
    )
    return result.fun + WEAR * sum(order) if result.success else INF


@pytest.mark.parametrize("seed", range(10))
def test_a_tank_costs_the_least_over_every_order_and_every_period_for_each_switch(seed):
    prices, demands = tariff(seed, 3)
    orders = [(0,), (1,), (0, 1), (1, 0), (0, 1, 0), (1, 0, 1), (0, 1, 0, 1)]
    least = min(
        best_in_periods(prices, demands, 2, order, periods)
        for order in orders
        for periods in combinations_with_replacement(range(3), len(order) - 1)
    )
    solution = solve(tank(prices, demands, 2, cycles=2))
    assert solution.success and solution.J == approx(least, rel=1e-6, abs=1e-7)


def best_on_grid(prices, demands, steps, is_whole):
    """Return the least cost with so many steps to the hour. Split steps give a lower bound."""
    price, demand, h = prices.repeat(steps), demands.repeat(steps), 1 / steps
    K = len(price)
    eye, total = np.eye(K), np.tri(K)
    drained = START - h * demand.cumsum()
    lowest = np.r_[np.zeros(K - 1), START]
    rows = [
        LinearConstraint(
            np.c_[FLOW * h * total, 0 * eye, 0 * eye], lowest - drained, FULL - drained
        )
    ]
    if is_whole:  # the variables are: is on, starts, stops
        last_hour = total - np.tri(K, k=-steps)
        rows += [
            LinearConstraint(np.c_[eye - np.eye(K, k=-1), -eye, eye], 0, 0),
            LinearConstraint(np.c_[-eye, last_hour, 0 * eye], -INF, 0),
            LinearConstraint(np.c_[eye, 0 * eye, last_hour], -INF, 1),
            LinearConstraint(np.r_[np.zeros(K), np.tile(np.arange(K) > K - steps, 2)], 0, 0),
        ]
    cost = np.r_[h * price, np.full(K, WEAR), np.zeros(K)]
    return milp(
        cost, constraints=rows, integrality=np.full(3 * K, int(is_whole)), bounds=(0, 1)
    ).fun


@pytest.mark.parametrize("seed", range(10))
def test_a_tank_costs_no_more_than_on_a_grid_of_quarter_hours(seed):
    prices, demands = tariff(seed, 8)
    J = checked(tank(prices, demands, 1, cycles=5)).J
    assert best_on_grid(prices, demands, 4, is_whole=False) - 1e-6 <= J
    assert J <= 1.005 * best_on_grid(prices, demands, 4, is_whole=True) + 1e-6


@pytest.mark.parametrize("seed, per_hour", list(product(range(3), [1, 2])))
def test_a_grid_costs_what_it_does_with_a_mode_for_each_hour(seed, per_hour):
    normal = np.random.default_rng(seed).standard_normal
    roots = normal((4, 2, 2))
    hourly = {
        "A": normal((4, 2, 2)) - np.eye(2),
        "B": normal((4, 2, 1)),
        "Q": roots @ roots.swapaxes(1, 2) + np.eye(2),
        "R": 1 + normal((4, 1, 1)) ** 2,
        "N": 0.1 * normal((4, 2, 1)),
        **{name: normal((4, 2)) for name in ("c", "q", "x_ref")},
        **{name: normal((4, 1)) for name in ("r", "u_ref")},
        "cost_rate": normal(4) ** 2,
        "x_min": -0.2 - abs(normal((4, 2))),
        "x_max": 0.2 + abs(normal((4, 2))),
        "u_min": -abs(normal((4, 1))),
        "u_max": abs(normal((4, 1))),
    }
    step = 1 / per_hour
    shared = {"x0": [0, 0], "tf": 4, "soft": 5, "delta_min": step, "delta_max": step}
    by_mode = checked(Problem(**hourly, **shared, sequence=np.arange(4).repeat(per_hour)))
    timetable = {hour: {name: rows[hour] for name, rows in hourly.items()} for hour in range(4)}
    timed = checked(Problem(np.eye(2), [0, 1], **shared, cycles=4 * per_hour, timetable=timetable))
    assert timed.J == approx(by_mode.J, rel=1e-7)
    assert_allclose(timed.u, by_mode.u, atol=1e-4)
    assert_allclose(timed.cost_to_go(), by_mode.cost_to_go(), rtol=1e-3, atol=1e-3)
