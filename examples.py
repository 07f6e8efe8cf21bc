"""Runnable examples. Each is a short function to copy.

The first three are those of Gori, Pierallini, Angelini and Garabini,
doi:10.1016/j.nahs.2025.101625, and `lesson` is their method. docs/examples.md has the pictures.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_are
from scipy.optimize import Bounds, LinearConstraint, minimize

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


def lesson(problem: swclqr.Problem) -> swclqr.Trajectory:
    """The paper's method as it stands: SLSQP on the inputs and the durations together.

    It keeps the bounds on the inputs and the horizon, and knows no other constraint.
    """
    K, m = len(problem.modes), len(problem.u_ref)
    horizon = problem.tf - problem.t0

    def unpack(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split SLSQP's vector into u (K, m) and δ (K,). Rounding can leave a δ just below 0."""
        return v[: K * m].reshape(K, m), v[K * m :].clip(0)

    def cost(v: np.ndarray) -> tuple[float, np.ndarray]:
        J, dJ_du, dJ_ddelta = swclqr.cost_and_gradient(problem, *unpack(v))  # Theorems 1 and 2
        return J, np.append(dJ_du, dJ_ddelta)

    # A phase that shrinks to δ = 0 is skipped. That is how the order of the modes is found.
    lower = np.append(problem.u_min[problem.modes], np.zeros(K))
    upper = np.append(problem.u_max[problem.modes], np.full(K, horizon))
    is_duration = np.append(np.zeros(K * m), np.ones(K))
    result = minimize(
        cost,
        x0=(is_duration * horizon / K).clip(lower, upper),  # no input, and equal durations
        jac=True,
        method="SLSQP",
        bounds=Bounds(lower, upper),
        constraints=LinearConstraint(is_duration, horizon, horizon),  # Σ δ = tf - t0
        options={"ftol": 1e-9, "maxiter": 1000},
    )
    if not result.success:
        raise RuntimeError(result.message)
    return swclqr.simulate(problem, *unpack(result.x))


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
    problem: swclqr.Problem, until: float = 10e-3, sag_at: float = 6e-3
) -> swclqr.Trajectory:
    """The converter under receding-horizon control, with a load that briefly draws 4 A more."""
    horizon, dwell = problem.tf - problem.t0, problem.min_dwell.max()
    # The plant has each mode twice: as modelled, and under a load unknown to the controller.
    loaded = problem.c - [0, 4 / 220e-6]
    plant = problem.replace(A=[*problem.A, *problem.A], c=[*problem.c, *loaded], min_dwell=0)
    t, x, solution, modes, delta = 0.0, problem.x0, None, [], []
    while t < until:
        solution = swclqr.solve(problem.replace(x0=x, t0=t, tf=t + horizon), guess=solution)
        # Apply the first stay, or enough of it. Each plan's first stay lasts at least the dwell
        # time, so the switch keeps to it from one solve to the next as well.
        mode, start, end = solution.schedule()[0]
        if sag_at <= t < sag_at + 100e-6:
            mode += 2
        duration = min(end - start, 2 * dwell)
        stay = plant.replace(x0=x, sequence=[mode], cycles=1)
        x = swclqr.simulate(stay, None, duration).x[-1]
        t += duration
        modes.append(mode)
        delta.append(duration)
    return swclqr.simulate(plant.replace(sequence=modes, cycles=1, tf=t), None, delta)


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


SWITCHES_3 = "switches at 0.100, 0.297, 0.433, 0.642, 0.767"
EXAMPLES = {
    "paper_1": Example(paper_1, published="J = 28.71, in 3.54 s"),
    "paper_2": Example(
        paper_2,
        published="one change of mode, in 17.73 s",
        states=["height", "speed"],
        inputs=["force", "rest length", "gravity"],
        modes=["stance", "flight"],
    ),
    "paper_3": Example(paper_3, published=SWITCHES_3),
    "lesson": Example(paper_3, lesson, published=SWITCHES_3),
    "cartpole": Example(cartpole, states=["position", "speed", "angle", "spin"], inputs=["force"]),
    "converter": Example(
        converter,
        closed_loop,
        states=["current", "voltage"],
        modes=["closed", "open", "closed, loaded", "open, loaded"],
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


def run(name: str) -> swclqr.Trajectory:
    """Run one example, and print its result beside the published one."""
    example = EXAMPLES[name]
    print(f"{name}: {example.describe()}", flush=True)
    swclqr.solve(example.build())  # compiles or loads the kernels, before the clock starts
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
    for name in EXAMPLES if "all" in args.names else args.names:
        result, example = run(name), EXAMPLES[name]
        if args.show or args.save:
            figure = result.plot(example.states, example.inputs, example.modes)
        if args.save:
            args.save.mkdir(parents=True, exist_ok=True)
            figure.savefig(args.save / f"{name}.png", dpi=110)
    if args.show and args.names:
        import matplotlib.pyplot as plt

        plt.show()


if __name__ == "__main__":
    main()
