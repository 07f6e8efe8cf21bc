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
    return swclqr.Problem(A, B, x0=[-2, 0], tf=3, E=10, cycles=2, u_min=-1, u_max=1)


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
    show_minimum(problem, result.u, result.delta)
    print("A free input has dJ/du = 0. One that would gain by crossing its bound does not.")
    print("Open phases share one dJ/ddelta, so moving time between them gains nothing.")
    print("A collapsed phase has a dJ/ddelta no lower than theirs, so it stays closed.\n")
    return swclqr.simulate(problem, result.u, result.delta)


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
        if delta[k] < 1e-9 * delta.sum():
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
    problem: swclqr.Problem, until: float = 10e-3, sag_at: float = 6e-3, period: float = 100e-6
) -> swclqr.Trajectory:
    """The converter replans at a fixed period, with a load that draws 4 A more for one of them."""
    horizon = problem.tf - problem.t0
    # The plant has each mode twice: as modelled, and under a load unknown to the controller.
    loaded = problem.c - [0, 4 / 220e-6]
    plant = problem.replace(A=[*problem.A, *problem.A], c=[*problem.c, *loaded], min_dwell=0)
    now, plan, modes, delta = problem.replace(t0=0, tf=horizon), None, [], []
    for step in range(round(until / period)):
        plan, t = swclqr.solve(now, guess=plan), (step + 1) * period
        applied = np.diff(plan.t.clip(max=t))  # the durations of the plan, up to the next solve
        actual = plan.modes + 2 * (step == round(sag_at / period))
        x = swclqr.simulate(plant.replace(x0=now.x0, sequence=actual, cycles=1), None, applied).x
        mode, elapsed = plan.stay(t)  # so that the dwell time holds from one plan to the next
        now = problem.replace(x0=x[-1], t0=t, tf=t + horizon, previous_mode=mode, elapsed=elapsed)
        modes += actual[applied > 0].tolist()
        delta += applied[applied > 0].tolist()
    return swclqr.simulate(plant.replace(sequence=modes, cycles=1, t0=0, tf=t), None, delta)


def heat_pump() -> swclqr.Problem:
    """A heat pump keeps a room near 21 °C, with runs of 90 minutes or more and a cost to start."""
    # The state is the temperature of the room, of its radiators and of the air outside. Time is in
    # hours. Mode 0 is off, and mode 1 is on.
    A = [[-0.2, 0.15, 0.05], [1, -1, 0], [0, 0, 0]]
    return swclqr.Problem(
        A,
        c=[[0, 0, 0], [0, 12, 0]],
        x0=[21, 22, 12],
        tf=8,
        cycles=4,
        x_ref=[21, 0, 0],
        Q=[1, 0, 0],  # discomfort
        cost_rate=[0, 0.1],  # electricity
        switch_cost=[0, 0.1],  # wear, at each start
        min_dwell=[0.5, 1.5],  # the shortest rest, and the shortest run
        previous_mode=0,  # it has been off for long
    )


def thermostat(
    problem: swclqr.Problem, until: float = 24, period: float = 0.25
) -> swclqr.Trajectory:
    """The heat pump replans every 15 minutes, on a day that grows colder than it expects."""
    horizon = problem.tf - problem.t0
    plant = problem.replace(c=problem.c - [0, 0, 0.75])  # stands in for the real house
    now, plan, modes, delta = problem.replace(t0=0, tf=horizon), None, [], []
    for step in range(round(until / period)):
        plan, t = swclqr.solve(now, guess=plan), (step + 1) * period
        applied = np.diff(plan.t.clip(max=t))  # the durations of the plan, up to the next solve
        x = swclqr.simulate(plant.replace(x0=now.x0), None, applied).x
        mode, elapsed = plan.stay(t)  # a run under way goes on, and is not charged again
        now = problem.replace(x0=x[-1], t0=t, tf=t + horizon, previous_mode=mode, elapsed=elapsed)
        modes += plan.modes[applied > 0].tolist()
        delta += applied[applied > 0].tolist()
    return swclqr.simulate(plant.replace(sequence=modes, cycles=1, t0=0, tf=t), None, delta)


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


class Example(NamedTuple):
    """A problem, what to do with it, and how to show the result."""

    build: Callable[[], swclqr.Problem]
    method: Callable[[swclqr.Problem], swclqr.Trajectory] = swclqr.solve
    published: str = ""
    states: list[str] | None = None
    inputs: list[str] | None = None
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
        inputs=["force", "rest length", "gravity"],
        modes=["stance", "flight"],
    ),
    "paper_3": Example(paper_3, published="switches at 0.100, 0.297, 0.433, 0.642, 0.767"),
    "lesson": Example(
        two_gears, lesson, states=["position", "speed"], inputs=["force"], modes=["strong", "weak"]
    ),
    "cartpole": Example(cartpole, states=["position", "speed", "angle", "spin"], inputs=["force"]),
    "converter": Example(
        converter,
        closed_loop,
        states=["current", "voltage"],
        modes=["closed", "open", "closed, loaded", "open, loaded"],
    ),
    "heat_pump": Example(
        heat_pump, thermostat, states=["room", "radiators", "outside"], modes=["off", "on"]
    ),
    "cruise": Example(cruise, noisy_loop, states=["position", "speed"], inputs=["force"]),
    "car": Example(
        car,
        states=["distance", "speed"],
        inputs=["pedal"],
        modes=["first", "second", "third", "brake"],
    ),
    "inverter": Example(
        inverter, states=["current", "voltage", "sine", "cosine"], modes=["+400 V", "0", "-400 V"]
    ),
}
MOST_LISTED = 10  # stays. A longer schedule is only counted


def warm_up() -> None:
    """Compile or load every kernel, so that the examples' times leave that out."""
    print("Compiling the kernels: about 8 seconds, unless they are cached.", flush=True)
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
        switches = [round(end, 3) for _, _, end in stays[:-1]]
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
            print(f"{name:10} {example.describe()}")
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
