"""Seeded days under hourly prices: a hot-water tank, a house and a pair of pumps.

Time is in hours. The modes of a plant differ only in their drift and their price. Every dwell time
is a multiple of 15 minutes, so that a grid can keep it exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from swclqr import Problem

HOURS = 24
CYCLES = 8  # the most runs that swclqr may plan
CLOCK = np.arange(HOURS) + 0.5


class Day(NamedTuple):
    """A plant dx/dt = Ax + c[hour, mode], which has long been in mode 0."""

    A: Any  # (n, n)
    c: Any  # (HOURS, M, n)
    cost_rate: Any  # (HOURS, M)
    x_min: Any  # (HOURS, n)
    x_max: Any  # (n,)
    x0: Any  # (n,)
    xf_min: Any  # (n,)
    min_dwell: Any  # (M,)
    switch_cost: Any  # (M, M)

    def problem(self) -> Problem:
        """State the day to swclqr."""
        hourly = zip(self.c, self.cost_rate, self.x_min, strict=True)
        return Problem(
            [self.A] * len(self.min_dwell),
            x0=self.x0,
            tf=HOURS,
            cycles=CYCLES,
            Q=0,
            x_max=self.x_max,
            xf_min=self.xf_min,
            min_dwell=self.min_dwell,
            switch_cost=self.switch_cost,
            previous_mode=0,
            timetable={
                hour: {"c": c, "cost_rate": rate, "x_min": lo}
                for hour, (c, rate, lo) in enumerate(hourly)
            },
        )


def profile(rng: Generator, knots: dict[int, float], noise: float) -> Any:
    """Draw hourly values about a daily curve through the knots."""
    curve = np.interp(CLOCK, list(knots), list(knots.values()), period=HOURS)
    return curve * rng.lognormal(0, noise, HOURS)


def bills(rng: Generator, kilowatts: list[float]) -> Any:
    """Draw a spot price with a morning and an evening peak, and return each mode's cost an hour."""
    knots = {3: 0.16, 8: 0.31, 13: rng.uniform(0.1, 0.26), 19: rng.uniform(0.3, 0.45), 23: 0.2}
    return np.outer(profile(rng, knots, 0.07), kilowatts)


def start_costs(each: float, modes: int) -> Any:
    """Return the costs of the switches, where mode i has i machines running."""
    running = np.arange(modes)
    return each * (running - running[:, None]).clip(0)


def tank(rng: Generator) -> Day:
    """A 3 kW element keeps 250 litres between 48 and 65 °C, in a room at 18 °C."""
    capacity, leak = 0.29, rng.uniform(0.008, 0.02)  # in kWh/K and 1/h
    drawn = profile(rng, {4: 0.05, 7: 1.5, 10: 0.2, 17: 0.3, 20: 1.4, 23: 0.1}, 0.2)  # kW
    return Day(
        A=np.array([[-leak]]),
        c=(18 * leak + ([0, 3] - drawn[:, None]) / capacity)[:, :, None],
        cost_rate=bills(rng, [0, 3]),
        x_min=np.full((HOURS, 1), 48.0),
        x_max=np.array([65.0]),
        x0=np.array([55.0]),
        xf_min=np.array([55.0]),
        min_dwell=np.array([0.25, 0.5]),
        switch_cost=start_costs(rng.uniform(0.02, 0.08), 2),
    )


def house(rng: Generator) -> Day:
    """A heat pump warms a floor, and the floor a room, which may be cooler at night."""
    room, floor, coupling, loss = 5.0, 2.5, 1.0, rng.uniform(0.16, 0.24)  # in kWh/K and kW/K
    outside = rng.uniform(-3, 5) + profile(rng, {5: 1, 15: 8}, 0.05)
    c = np.zeros((HOURS, 2, 2))
    c[:, :, 0], c[:, 1, 1] = loss * outside[:, None] / room, 9 / floor
    comfort = np.where((6 < CLOCK) & (CLOCK < 22), 20, 18)
    return Day(
        A=np.array([[-coupling - loss, coupling], [coupling, -coupling]]) / [[room], [floor]],
        c=c,
        cost_rate=bills(rng, [0, 2.8]),
        x_min=np.c_[comfort, np.full(HOURS, -np.inf)],
        x_max=np.array([23, np.inf]),
        x0=np.array([20.0, 23.0]),
        xf_min=np.array([19.5, -np.inf]),
        min_dwell=np.array([0.5, 1]),
        switch_cost=start_costs(rng.uniform(0.05, 0.2), 2),
    )


def pumps(rng: Generator) -> Day:
    """No pump, one or two fill a reservoir. On a shared main, two deliver less than twice one."""
    demand = rng.uniform(0.2, 0.35) * profile(rng, {3: 0.4, 8: 1.5, 14: 1, 19: 1.4}, 0.1)  # m/h
    return Day(
        A=np.zeros((1, 1)),
        c=([0, 0.4, 0.7] - demand[:, None])[:, :, None],
        cost_rate=bills(rng, [0, 15, 30]),
        x_min=np.full((HOURS, 1), 1.0),
        x_max=np.array([rng.uniform(2.5, 3.5)]),
        x0=np.array([1.8]),
        xf_min=np.array([1.8]),
        min_dwell=np.array([0.5, 1, 1]),
        switch_cost=start_costs(rng.uniform(0.2, 0.6), 3),
    )


KINDS: dict[str, Callable[[Generator], Day]] = {f.__name__: f for f in (tank, house, pumps)}


def draw(kind: str, seed: int) -> Day:
    """Return one day of a kind."""
    return KINDS[kind](np.random.default_rng([seed, *kind.encode()]))
