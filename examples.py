"""Runnable examples. Each is a short function to copy.

The first three are those of Gori, Pierallini, Angelini and Garabini,
doi:10.1016/j.nahs.2025.101625.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.linalg import solve_continuous_are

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
    plant = problem.replace(
        A=np.tile(problem.A, (2, 1, 1)),
        c=np.r_[problem.c, problem.c - [0, 4 / 220e-6]],
        min_dwell=0,
    )
    t, x, solution, modes, delta = 0.0, problem.x0, None, [], []
    while t < until:
        solution = swclqr.solve(problem.replace(x0=x, t0=t, tf=t + horizon), guess=solution)
        # Apply the first stay, or enough of it. Each plan's first stay lasts at least the dwell
        # time, so the switch keeps to it from one solve to the next as well.
        mode, start, end = solution.schedule()[0]
        # The controller knows nothing of the load.
        modes.append(mode + 2 * (sag_at <= t < sag_at + 100e-6))
        delta.append(min(end - start, 2 * dwell))
        x = swclqr.simulate(plant.replace(x0=x, sequence=modes[-1:], cycles=1), None, delta[-1:]).x[
            -1
        ]
        t += delta[-1]
    return swclqr.simulate(plant.replace(sequence=modes, cycles=1, tf=t), None, delta)


EXAMPLES: dict[str, tuple[Callable[[], swclqr.Problem], str]] = {
    "paper_1": (paper_1, "J = 28.71, in 3.54 s"),
    "paper_2": (paper_2, "one change of mode, in 17.73 s"),
    "paper_3": (paper_3, "switches at 0.100, 0.297, 0.433, 0.642, 0.767"),
    "cartpole": (cartpole, ""),
    "converter": (converter, ""),
}


def run(name: str) -> swclqr.Trajectory:
    """Solve one example, and print its result beside the published one."""
    build, published = EXAMPLES[name]
    print(f"{name}: {build.__doc__}", flush=True)
    # The first call compiles or loads the kernels.
    result: swclqr.Trajectory = swclqr.solve(build())
    start = time.perf_counter()
    result = closed_loop(build()) if name == "converter" else swclqr.solve(build())
    print(f"  {result}, in {time.perf_counter() - start:.3f} s")
    stays = result.schedule()
    if name == "converter":
        print(
            f"  {len(result.delta)} solves end at {result.x[-1, 1]:.2f} V; "
            f"the peak is {result.x[:, 0].max():.3f} A"
        )
    else:
        print(
            f"  modes {[mode for mode, _, _ in stays]}, "
            f"switches at {[round(end, 3) for _, _, end in stays[:-1]]}"
        )
    if published:
        print(f"  published: {published}")
    return result


def main() -> None:
    """List the examples, or run those that the command line names."""
    parser = argparse.ArgumentParser(description="Run examples by name. With no name, list them.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(EXAMPLES)}, or all")
    parser.add_argument("--show", action="store_true", help="show the figures")
    parser.add_argument(
        "--save", type=Path, metavar="FOLDER", help="save the figures there, as NAME.png"
    )
    args = parser.parse_args()
    if unknown := set(args.names) - {*EXAMPLES, "all"}:
        parser.error(
            f"no example named {', '.join(sorted(unknown))}: "
            f"choose from {', '.join(EXAMPLES)}, or all"
        )
    if not args.names:
        print(*(f"{name:10} {build.__doc__}" for name, (build, _) in EXAMPLES.items()), sep="\n")
        print("\nRun some with: python examples.py NAME [NAME ...] [--show] [--save FOLDER]")
    for name in EXAMPLES if "all" in args.names else args.names:
        result = run(name)
        figure = result.plot() if args.show or args.save else None
        if figure and args.save:
            args.save.mkdir(parents=True, exist_ok=True)
            figure.savefig(args.save / f"{name}.png", dpi=110)
    if args.show and args.names:
        import matplotlib.pyplot as plt

        plt.show()


if __name__ == "__main__":
    main()
