"""Runnable examples. Each is a short function to copy.

The first three are those of Gori, Pierallini, Angelini and Garabini,
doi:10.1016/j.nahs.2025.101625, and `lesson` teaches their method. docs/examples.md has pictures.
"""

import argparse
import inspect
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_are
from scipy.optimize import LinearConstraint

import swclqr


def paper_1() -> swclqr.Problem:
    """Example 1: ten modes, three states and two bounded inputs."""
    A = [
        [[-2.5, 0.5, 0.3], [0.4, -2.0, 0.6], [0.2, 0.3, -1.8]],
        [[-1.9, 3.2, 0.4], [0.3, -2.1, 0.5], [0.0, 0.6, -2.3]],
        [[-2.2, 0.0, 0.5], [0.2, -1.7, 0.4], [0.3, 0.2, -2.0]],
        [[-1.8, 0.3, 0.2], [0.5, -2.4, 0.0], [0.4, 0.0, -2.2]],
        [[-2.0, 0.4, 0.0], [0.3, -2.2, 0.2], [0.5, 0.3, -1.9]],
        [[-2.3, 0.2, 0.3], [0.0, -2.0, 0.4], [0.2, 0.5, -2.1]],
        [[-1.7, 0.5, 0.4], [0.2, -2.5, 0.3], [1.1, 0.2, -2.4]],
        [[-2.1, 0.3, 0.2], [0.4, -1.9, 0.5], [0.3, 0.1, -2.0]],
        [[-2.4, 0.0, 0.5], [0.2, -2.3, 0.3], [0.4, 0.2, -1.8]],
        [[-1.8, 0.4, 0.3], [0.5, -2.1, 0.2], [0.2, 3.1, -2.2]],
    ]
    B = [
        [[1.5, 0.3], [0.4, 1.2], [0.2, 0.8]],
        [[1.2, 0.5], [0.3, 0.9], [0.4, 1.1]],
        [[1.0, 0.4], [0.5, 1.3], [0.3, 0.7]],
        [[1.4, 0.2], [0.6, 1.0], [0.1, 0.9]],
        [[1.3, 0.1], [0.2, 1.4], [0.5, 0.6]],
        [[1.1, 0.3], [0.4, 1.5], [0.2, 0.8]],
        [[1.6, 0.2], [0.3, 1.1], [0.4, 0.7]],
        [[1.0, 0.4], [0.5, 1.2], [0.3, 0.9]],
        [[1.2, 0.5], [0.1, 1.3], [0.6, 0.8]],
        [[1.4, 0.3], [0.2, 1.0], [0.5, 0.7]],
    ]
    return swclqr.Problem(A, B, x0=[2, -1, 5], tf=2, Q=10, R=10, E=1, cycles=5, u_min=-1, u_max=1)


def paper_2() -> swclqr.Problem:
    """Example 2: a mass on a spring hops to a height of 0.7 m, from rest."""
    mass, k, b, l0, g = 1.5, 100, 25, 0.5, 9.81
    stance = [[0, 1], [-k / mass, -b / mass]], [[0, 0, 0], [1 / mass, k / mass, -1]]
    flight = [[0, 1], [0, 0]], [[0, 0, 0], [0, 0, -1]]
    return swclqr.Problem(
        [stance[0], flight[0]],
        [stance[1], flight[1]],
        x0=[0.4, 0],
        tf=1,
        Q=10,
        R=100,
        sequence=[0] * 10 + [1] * 10,
        cycles=3,
        u_min=[-100, l0, g],  # the force is free; equal bounds fix the rest length and gravity
        u_max=[100, l0, g],
        x_min=[[-np.inf, -np.inf], [l0, -np.inf]],  # in flight, y ≥ l0
        x_max=[[l0, np.inf], [np.inf, np.inf]],  # in stance, y ≤ l0
        xf_min=[0.7, -np.inf],
        xf_max=[0.7, np.inf],
    )


def paper_3() -> swclqr.Problem:
    """Example 3: two unstable modes and no input, so that only the switching times are free."""
    return swclqr.Problem([[[-1, 0], [1, 2]], [[1, 1], [1, -2]]], x0=[1, 1], tf=1, cycles=3)


def two_gears() -> swclqr.Problem:
    """A cart has 2 m to go, with a strong gear that drags and a weak one that rolls freely."""
    A, B = [[[0, 1], [0, -2]], [[0, 1], [0, 0]]], [[[0], [3]], [[0], [1]]]
    return swclqr.Problem(A, B, x0=[-2, 0.5], tf=3, E=10, cycles=2, u_min=-1, u_max=1)


def require_the_paper_s(problem: swclqr.Problem) -> None:
    """Refuse a problem that uses more than modes, weights, input bounds and a fixed horizon."""
    known = "A B Q R E x0 t0 tf sequence cycles u_min u_max".split()
    plain = swclqr.Problem(**{name: getattr(problem, name) for name in known})
    names = inspect.signature(swclqr.Problem).parameters
    if others := [a for a in names if not np.array_equal(getattr(problem, a), getattr(plain, a))]:
        expected = "one that the paper covers (swclqr.solve takes the others)"
        raise ValueError(f"problem: expected {expected}, got one with {', '.join(others)}")


def lesson(problem: swclqr.Problem) -> swclqr.Trajectory:
    """The paper's method step by step: one phase, the cost, its gradient, and the minimum."""
    require_the_paper_s(problem)
    A, B, modes, horizon = problem.A, problem.B, problem.modes, problem.tf - problem.t0
    K, (_, n, m) = len(modes), B.shape

    # SLSQP's first point is equal durations and no input, or as little as the bounds allow.
    u = np.zeros((K, m)).clip(problem.u_min[modes], problem.u_max[modes])
    delta = np.full(K, horizon / K)

    print(f"\n1. Begin with {K} equal phases. The first takes z = [x; 1; u] to F_0 z.")
    Z = np.zeros((n + 1 + m, n + 1 + m))
    Z[:n, :n] = A[modes[0]]
    Z[:n, n + 1 :] = B[modes[0]]
    show("F_0 =", swclqr.expm(Z * delta[0]))  # Algorithm 1

    print("\n2. The cost from the first phase on is [x; 1]' S_0 [x; 1] / 2.")
    S = swclqr.simulate(problem, u, delta).cost_to_go()  # Proposition 1
    show("S_0 =", S[0])
    J, dJ_du, dJ_ddelta = swclqr.cost_and_gradient(problem, u, delta)  # Theorems 1 and 2
    start = np.append(problem.x0, 1)
    print(f"So J = {start @ S[0] @ start / 2:.6g}. Adding up the phases' costs gives {J:.6g}.")

    def cost(u: np.ndarray, delta: np.ndarray) -> float:
        return swclqr.cost_and_gradient(problem, u, delta)[0]

    print("\n3. Theorem 2 gives the gradient, and finite differences agree.")
    show("dJ/du     by Theorem 2  ", dJ_du.ravel())
    show("dJ/du     by differences", differences(lambda u: cost(u, delta), u, 1e-5))
    show("dJ/ddelta by Theorem 2  ", dJ_ddelta)
    show("dJ/ddelta by differences", differences(partial(cost, u), delta, 1e-5 * delta[0]))

    weights, bounds = (problem.Q, problem.R, problem.E), (problem.u_min, problem.u_max)
    result = swclqr.solve_paper(A, B, *weights, problem.x0, horizon, modes, *bounds)
    if not result.success:
        raise RuntimeError(result.message)
    print(f"\n4. SLSQP follows the gradient, and lowers J to {result.fun:.6g}.")
    u, delta = result.u, result.delta
    delta[delta < 1e-9 * horizon] = 0  # SLSQP may leave a collapsed phase a rounding error
    show_minimum(problem, u, delta)
    print("A free input has dJ/du = 0. One that would gain by crossing its bound does not.")
    print("Open phases share one dJ/ddelta, so moving time between them gains nothing.")
    print("A collapsed phase has a dJ/ddelta no lower than theirs, so it stays closed.\n")
    return swclqr.simulate(problem, u, delta)


def differences(f: Callable[[np.ndarray], float], at: np.ndarray, step: float) -> np.ndarray:
    """Return the central difference of f in each entry of an array."""
    nudges = [step * row.reshape(at.shape) for row in np.eye(at.size)]
    return np.array([f(at + nudge) - f(at - nudge) for nudge in nudges]) / (2 * step)


def show(label: str, array: np.ndarray) -> None:
    """Print an array after its label."""
    print(label, np.array2string(array, precision=4, suppress_small=True, prefix=label + " "))


def show_minimum(problem: swclqr.Problem, u: np.ndarray, delta: np.ndarray) -> None:
    """Print each phase's variables beside their derivatives, and say which rest on a bound."""
    _, dJ_du, dJ_ddelta = swclqr.cost_and_gradient(problem, u, delta)
    table = np.column_stack([delta, dJ_ddelta, u, dJ_du]).round(3) + 0.0  # 0.0 for -0.0
    m = u.shape[1]
    titles = ["delta", "dJ/ddelta"] + ["u"] * m + ["dJ/du"] * m
    print("phase mode" + "".join(f"{title:>11}" for title in titles))
    for k, mode in enumerate(problem.modes):
        row = f"{k:5}{mode:5}" + "".join(f"{value:11.3f}" for value in table[k])
        if delta[k] == 0:
            row += "  collapsed"
        elif np.isclose(u[k], [problem.u_min[mode], problem.u_max[mode]]).any():
            row += "  input on its bound"
        print(row)


def cartpole() -> swclqr.Problem:
    """A cart moves an upright pole 5 m, within a speed limit."""
    # The data are from the authors' OCSLC repository.
    A = np.array([[0, 1, 0, 0], [0, 0, -0.981, 0], [0, 0, 0, 1], [0, 0, 21.582, 0]])
    B, Q, R = np.array([[0], [1], [0], [-2]]), np.diag([1, 0.1, 100, 0.1]), 0.01
    E = solve_continuous_are(A, B, Q, R)
    problem = swclqr.Problem(
        A, B, x0=[-5, 0, 0, 0], tf=5, Q=Q, R=R, E=E, cycles=40, u_min=-10, u_max=10
    )
    return problem.replace(x_min=[-15, -2, -0.3, -2], x_max=[10, 2, 0.3, 2])


def converter() -> swclqr.Problem:
    """A boost converter from 12 V to 24 V, with a 4 A limit and 50 µs or more between switches."""
    # The state is the inductor's current and the output voltage.
    L, C, load, supply = 470e-6, 220e-6, 20, 12
    closed, opened = [[0, 0], [0, -1 / (load * C)]], [[0, -1 / L], [1 / C, -1 / (load * C)]]
    problem = swclqr.Problem([closed, opened], c=[supply / L, 0], x0=[0.6, 18], tf=500e-6, cycles=6)
    return problem.replace(
        x_ref=[2.4, 24], Q=[0.3, 1], E=[5e-4, 1e-3], x_max=[4, np.inf], min_dwell=50e-6
    )


def closed_loop(
    problem: swclqr.Problem,
    plant: swclqr.Problem,
    until: float,
    period: float,
    disturbance: Callable[[float], float] | None = None,
    observer: Callable[[swclqr.Problem, np.ndarray], swclqr.Problem] | None = None,
) -> swclqr.Trajectory:
    """Replan at a fixed period, apply the start of each plan, and return what the plant did.

    `plant` stands in for the real one, and may differ from the model in `problem`. If there is a
    `disturbance`, its value in the middle of each period is one more input of the plant, the last.
    An `observer` gets the next problem and how fast the plant drifted from the plan, and returns a
    corrected problem. A solve that falls short warns, and its best plan is applied all the same.
    """
    horizon = problem.tf - problem.t0
    # The plant obeys any schedule. A matrix of switch costs may need some dwell time to be valid.
    dwell = np.minimum(plant.min_dwell, period)
    plant = plant.replace(delta_min=None, delta_max=None, min_dwell=dwell)
    now, plan, pieces = problem, None, []
    for step in range(1, round((until - problem.t0) / period) + 1):
        plan = swclqr.solve(now, guess=plan)
        t = problem.t0 + step * period

        # Apply the plan until t, and measure the state. On hardware, replace this paragraph.
        u, delta = plan.u, np.diff(plan.t.clip(max=t))
        if disturbance is not None:
            u = np.column_stack([u, np.full(len(u), disturbance(t - period / 2))])
        start = {"x0": now.x0, "t0": now.t0, "tf": now.tf, "previous_mode": now.previous_mode}
        actual = plant.replace(**start, elapsed=None, sequence=plan.modes, cycles=1)
        x = swclqr.simulate(actual, u, delta).x[-1]
        is_used = delta > 0
        pieces.append((plan.modes[is_used], u[is_used], delta[is_used]))

        # The stay under way goes on, so it keeps its dwell time and is not charged again.
        mode, elapsed = plan.stay(t)
        now = now.replace(x0=x, t0=t, tf=t + horizon, previous_mode=mode, elapsed=elapsed)
        if observer is not None:
            now = observer(now, (x - plan.state(t)) / period)

    modes, u, delta = map(np.concatenate, zip(*pieces, strict=True))
    whole = plant.replace(x0=problem.x0, t0=problem.t0, tf=t, sequence=modes, cycles=1)
    return swclqr.simulate(whole, u, delta)


def real_converter(problem: swclqr.Problem, error: float = 0) -> swclqr.Problem:
    """Return the circuit, with L and C above the model's by a fraction, and a load as its input."""
    A, B, c = problem.A, np.array([0, -1 / 220e-6]), problem.c
    larger = 1 + error
    load = {"u_min": 0, "u_max": 4, "R": 0}  # up to 4 A more, which adds nothing to J
    return problem.replace(A=A / larger, B=B / larger, c=c / larger, **load)


def load_pulse(
    problem: swclqr.Problem, until: float = 10e-3, period: float = 100e-6
) -> swclqr.Trajectory:
    """The converter replans every 100 µs, and at 6 ms its load draws 4 A more for 100 µs."""
    plant = real_converter(problem)
    return closed_loop(problem, plant, until, period, lambda t: 4.0 if 6e-3 < t < 6.1e-3 else 0.0)


def two_days(colder: float = 0) -> dict[int, dict]:
    """Return the heat pump's timetable, hour by hour: a forecast, a tariff and a night set-back."""
    timetable = {}
    for hour in range(48):
        clock = hour % 24
        outside = 8 + 4 * np.sin((clock - 9) * np.pi / 12) - colder
        price = 0.6 if 17 <= clock < 20 else 0.3 if 6 <= clock < 22 else 0.15
        timetable[hour] = {
            "c": [[0.05 * outside, 0], [0.05 * outside, 12]],
            "cost_rate": [0, 3 * price],  # it draws 3 kW
            "x_min": [20 if 7 <= clock < 22 else 18, None],
        }
    return timetable


def heat_pump() -> swclqr.Problem:
    """A heat pump keeps a room warm at the least cost, with runs of 90 minutes or more."""
    # The state is the temperature of the room and of its radiators. Time is in hours from midnight.
    # Mode 0 is off, and mode 1 is on.
    return swclqr.Problem(
        [[-0.2, 0.15], [1, -1]],
        c=np.zeros((2, 2)),  # two modes, which the timetable fills in
        x0=[19, 20],
        tf=12,
        cycles=3,
        Q=0,
        timetable=two_days(),
        soft=[30, None],  # a cold room is dear, but a wrong forecast may cause one
        switch_cost=[0, 0.1],  # wear, at each start
        min_dwell=[0.5, 1.5],  # the shortest rest, and the shortest run
        previous_mode=0,  # it has been off for long
    )


def thermostat(
    problem: swclqr.Problem, until: float = 24, period: float = 0.25
) -> swclqr.Trajectory:
    """The heat pump replans every 15 minutes, on a day that is 2 °C colder than its forecast."""
    plant = problem.replace(timetable=two_days(colder=2))  # stands in for the real house
    return closed_loop(problem, plant, until, period)


def cruise() -> swclqr.Problem:
    """A cart has 18 m to go under a soft speed limit, and plans 2 s ahead in steps of 0.1 s."""
    A, B = [[0, 1], [0, 0]], [0, 1]
    problem = swclqr.Problem(A, B, x0=[-18, 0], tf=2, E=2, cycles=20, delta_min=0.1, delta_max=0.1)
    return problem.replace(u_min=-1, u_max=1, x_max=[None, 1.2], soft=1e4)


def noisy_loop(problem: swclqr.Problem, steps: int = 200, noise: float = 0.01) -> swclqr.Trajectory:
    """Receding-horizon control from noisy measurements, which often lie beyond the soft bound."""
    rng = np.random.default_rng(0)
    period = problem.delta_max[0]
    x, solution, inputs = problem.x0, None, []
    for _ in range(steps):
        measured = x + rng.normal(0, noise, len(x))
        solution = swclqr.solve(problem.replace(x0=measured), guess=solution)
        inputs.append(solution.u[0])
        plant = problem.replace(x0=x, tf=period, cycles=1)  # stands in for the real one
        x = swclqr.simulate(plant, inputs[-1], period).x[-1]
    return swclqr.simulate(problem.replace(tf=steps * period, cycles=steps), inputs, period)


def car() -> swclqr.Problem:
    """A car with three gears goes 500 m from rest to rest in the least time, at 30 m/s or less."""
    # The state is the distance and the speed, and the input is how far a pedal is pressed.
    # A lower gear pulls harder, but its pull fades sooner with speed. The last mode is the brake.
    pull, fade = [6, 4, 2.5, -6], [0.35, 0.13, 0.04, 0]
    return swclqr.Problem(
        [[[0, 1], [0, -rate]] for rate in fade],
        [[[0], [acceleration]] for acceleration in pull],
        x0=[0, 0],
        tf_min=0,  # the end is free, from 0 to tf
        tf=40,
        Q=0,
        R=0,
        cost_rate=1,  # so J is the time taken
        sequence=[0, 1, 2, 2, 3],  # top gear twice: to speed up, and to hold the limit
        u_min=0,
        u_max=1,
        x_max=[[None, 12], [None, 22], [None, 30], [None, 30]],  # the top speed of each mode
        xf_min=[500, 0],
        xf_max=[500, 0],
    )


def inverter() -> swclqr.Problem:
    """A bridge switches ±400 V or 0 into an LC filter, to follow a 50 Hz sine to within 10 V."""
    # The reference r = 325 sin ωt is a state too: with q = 325 cos ωt, ṙ = ω q and q̇ = -ω r.
    # So the state is the inductor's current, the output voltage v, r and q.
    L, C, load, supply, omega = 10e-3, 100e-6, 10, 400, 2 * np.pi * 50
    A = [[0, -1 / L, 0, 0], [1 / C, -1 / (load * C), 0, 0], [0, 0, 0, omega], [0, 0, -omega, 0]]
    error = np.array([0, 1, -1, 0])  # error @ x is v - r
    return swclqr.Problem(
        A,
        c=[[level * supply / L, 0, 0, 0] for level in (1, 0, -1)],
        x0=[10, 0, 0, 325],
        tf=20e-3,
        Q=np.outer(error, error),  # a moving reference
        path=LinearConstraint(error, -10, 10),  # and a moving bound
        sequence=[0, 1] * 7 + [2, 1] * 7,
    )


# ---- Recipes: jobs that need a trick, and no keyword of their own --------------------------------


def periodic() -> swclqr.Problem:
    """The periodic steady state of a boost converter that is nearest to 24 V."""
    L, resistance, C, load, supply, period = 100e-6, 0.05, 100e-6, 10, 12, 20e-6
    # The state is the current and the voltage, and then a copy of both that never moves.
    # Mode 0 comes before t = 0 and costs nothing. It loads its input into the state and the copy.
    A, B = np.zeros((3, 4, 4)), np.zeros((3, 4, 2))
    B[0] = np.vstack([np.eye(2), np.eye(2)]) / period
    A[1, :2, :2] = [[-resistance / L, 0], [0, -1 / (load * C)]]  # the switch is closed
    A[2, :2, :2] = [[-resistance / L, -1 / L], [1 / C, -1 / (load * C)]]  # it is open
    drive, voltage = [supply / L, 0, 0, 0], np.diag([0, 1, 0, 0])
    return swclqr.Problem(
        A,
        B,
        c=[np.zeros(4), drive, drive],
        x0=np.zeros(4),
        t0=-period,
        tf=period,
        x_ref=[0, 24, 0, 0],
        Q=[np.zeros((4, 4)), voltage, voltage],
        R=0,
        u_min=0,  # a box in which to look for the state at t = 0
        u_max=[20, 50],
        delta_min=[period, 0, 0],  # the loading has a fixed length
        delta_max=period,
        terminal=LinearConstraint([[1, 0, -1, 0], [0, 1, 0, -1]], 0, 0),  # the state meets its copy
    )


def impact(restitution: float = 0.8, contact: float = 1e-4) -> swclqr.Problem:
    """A ball with a thruster falls 1 m, bounces once, and comes to rest where it began."""
    # The floor is a stiff spring and a damper. Half a period of theirs lasts for `contact`, and
    # takes the speed v at height 0 to -restitution * v at height 0.
    decay = -np.log(restitution) / contact
    stiffness = (np.pi / contact) ** 2 + decay**2
    flight, floor = [[0, 1], [0, 0]], [[0, 1], [-stiffness, -2 * decay]]
    sequence = np.array([0, 0, 0, 0, 1, 0, 0, 0, 0])
    return swclqr.Problem(
        [flight, floor],
        [[[0], [1]], [[0], [0]]],
        c=[[0, -9.81], [0, 0]],
        x0=[1, 0],
        tf=1,
        Q=0,  # only the thrust costs
        sequence=sequence,
        delta_min=np.where(sequence == 1, contact, 0),
        delta_max=np.where(sequence == 1, contact, np.inf),
        x_min=[[0, None], [None, None]],  # flight is above the floor, and contact is below it,
        x_max=[[None, None], [0, None]],  # so the switch comes at height 0
        xf_min=[1, 0],
        xf_max=[1, 0],
    )


def outputs() -> swclqr.Problem:
    """Two pumps fill three tanks in a row, with weights and references on y = Cx."""
    A = [[-1.2, 1, 0], [1, -2.2, 1], [0, 1, -1.2]]  # each tank leaks, and feeds its neighbours
    B = [[1, 0], [0, 0], [0, 1]]
    C = np.array([[1 / 3, 1 / 3, 1 / 3], [1, 0, -1]])  # the mean level, and the tilt
    W, y_ref = np.diag([10, 1]), np.array([1, 0.2])
    # If C x_ref = y_ref, then (y - y_ref)ᵀW (y - y_ref) = (x - x_ref)ᵀCᵀWC (x - x_ref).
    x_ref = np.linalg.pinv(C) @ y_ref  # any such state will do
    return swclqr.Problem(
        A, B, x0=[0, 0, 0], tf=4, Q=C.T @ W @ C, x_ref=x_ref, R=0.1, u_min=0, u_max=1, cycles=10
    )


def offset_free(problem: swclqr.Problem, gain: float = 0.2) -> swclqr.Trajectory:
    """An observer holds the converter at 24 V, despite a wrong model and a step in the load."""

    def observer(now: swclqr.Problem, drift: np.ndarray) -> swclqr.Problem:
        c = now.c + gain * drift  # what the model fails to explain counts as a constant push
        # The current's reference must follow, or it pulls the voltage away from its own. At rest,
        # the mean of ẋ over the closed and the open switch is 0: two equations for two unknowns.
        opened, voltage = now.A[1], 24
        share_open = -c[1, 0] / (opened[0, 1] * voltage)
        current = -(opened[1, 1] * voltage + c[1, 1]) / (share_open * opened[1, 0])
        return now.replace(c=c, x_ref=[current, voltage])

    def load_step(t: float) -> float:
        return 0.5 if t > 4e-3 else 0.0

    # A wrong model can take the current past its limit, so that limit is soft. Without a dwell
    # time the ripple is small and regular, and adds next to no offset of its own.
    model = problem.replace(soft=1e3, min_dwell=0)
    return closed_loop(model, real_converter(model, error=0.2), 10e-3, 100e-6, load_step, observer)


# ---- The command line ----------------------------------------------------------------------------


class Example(NamedTuple):
    """A problem, what to do with it, and how to show the result."""

    build: Callable[[], swclqr.Problem]
    method: Callable[[swclqr.Problem], swclqr.Trajectory] = swclqr.solve
    published: str = ""
    states: list[str | None] | None = None
    inputs: list[str | None] | None = None
    modes: list[str] | None = None

    def describe(self) -> str:
        """Return the first line of the method's docstring or, for a plain solve, the problem's."""
        subject = self.build if self.method is swclqr.solve else self.method
        return (subject.__doc__ or "").partition("\n")[0]


EXAMPLES = {
    "paper_1": Example(paper_1, published="J = 28.71, in 3.54 s"),
    "paper_2": Example(
        paper_2,
        published="one change of mode, in 17.73 s",
        states=["height", "speed"],
        inputs=["force", None, None],
        modes=["stance", "flight"],
    ),
    "paper_3": Example(paper_3, published="switches at 0.100, 0.297, 0.433, 0.642, 0.767"),
    "lesson": Example(
        two_gears, lesson, states=["position", "speed"], inputs=["force"], modes=["strong", "weak"]
    ),
    "cartpole": Example(cartpole, states=["position", "speed", "angle", "spin"], inputs=["force"]),
    "converter": Example(
        converter,
        load_pulse,
        states=["current", "voltage"],
        inputs=["extra load"],
        modes=["closed", "open"],
    ),
    "heat_pump": Example(heat_pump, thermostat, states=["room", "radiators"], modes=["off", "on"]),
    "cruise": Example(cruise, noisy_loop, states=["position", "speed"], inputs=["force"]),
    "car": Example(
        car,
        states=["distance", "speed"],
        inputs=["pedal"],
        modes=["first", "second", "third", "brake"],
    ),
    "inverter": Example(
        inverter, states=["current", "voltage", None, None], modes=["+400 V", "0", "-400 V"]
    ),
    "periodic": Example(
        periodic,
        states=["current", "voltage", None, None],
        inputs=["first current", "first voltage"],
        modes=["loading", "closed", "open"],
    ),
    "impact": Example(
        impact, states=["height", "speed"], inputs=["thrust"], modes=["flight", "contact"]
    ),
    "outputs": Example(
        outputs, states=["left", "middle", "right"], inputs=["left pump", "right pump"]
    ),
    "offset_free": Example(
        converter,
        offset_free,
        states=["current", "voltage"],
        inputs=["extra load"],
        modes=["closed", "open"],
    ),
}
MOST_LISTED = 10  # stays. A longer schedule is only counted


def warm_up() -> None:
    """Compile or load every kernel, so that the examples' times leave that out."""
    print("Compiling the kernels: some seconds, unless they are cached.", flush=True)
    swclqr.solve(swclqr.Problem(0, 1, x0=1, tf=1, cycles=3, x_min=0.8))


def run(name: str) -> swclqr.Trajectory:
    """Run one example, and print its result beside the published one."""
    example = EXAMPLES[name]
    print(f"{name}: {example.describe()}", flush=True)
    start = time.perf_counter()
    result = example.method(example.build())
    print(f"  {result}, in {time.perf_counter() - start:.3f} s")
    stays = result.schedule()
    if len(stays) > MOST_LISTED:
        print(f"  {len(stays)} stays")
    elif len(stays) > 1:
        modes = [mode for mode, _, _ in stays]
        switches = [float(f"{end:.3g}") for _, _, end in stays[:-1]]
        print(f"  modes {modes}, switches at {switches}")
    final_state = (result.x[-1].round(3) + 0.0).tolist()  # adding 0 turns -0.0 into 0.0
    print(f"  ends at t = {result.t[-1]:.4g} with x = {final_state}")
    if example.published:
        print(f"  published: {example.published}")
    return result


def main() -> None:
    """List the examples, or run those that the command line names."""
    choices = f"{', '.join(EXAMPLES)}, or all"
    parser = argparse.ArgumentParser(description="Run examples by name. With no name, list them.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=choices)
    parser.add_argument("--show", action="store_true", help="show the figures")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="save each figure as NAME.png")
    args = parser.parse_args()
    if unknown := set(args.names) - {*EXAMPLES, "all"}:
        parser.error(f"no example named {', '.join(sorted(unknown))}: choose from {choices}")
    if not args.names:
        for name, example in EXAMPLES.items():
            print(f"{name:11} {example.describe()}")
        print("\nRun some with: python examples.py NAME [NAME ...] [--show] [--save FOLDER]")
        return
    warm_up()
    for name in EXAMPLES if "all" in args.names else args.names:
        result, example = run(name), EXAMPLES[name]
        if args.show or args.save:
            figure = result.plot(example.states, example.inputs, example.modes)
        if args.save:
            args.save.mkdir(parents=True, exist_ok=True)
            figure.savefig(args.save / f"{name}.png", dpi=110)
    if args.show:
        import matplotlib.pyplot as plt

        plt.show()


if __name__ == "__main__":
    main()
