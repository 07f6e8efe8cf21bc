"""The reference problems, with their sources, and the random families that the sweeps use."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_are

import examples
from swclqr import Problem

CART: dict[str, Any] = {"A": [[0, 1], [0, 0]], "B": [0, 1], "tf": 1}


def regulator(A: Any, B: Any, x0: Any, R: float, limit: float) -> Problem:
    """One mode with the infinite-horizon terminal weight (data: the paper's authors' OCSLC)."""
    E = solve_continuous_are(A, np.transpose([B]), np.eye(3), R)
    return Problem(A, B, x0=x0, tf=10, R=R, E=E, cycles=40, u_min=-limit, u_max=limit)


def tracking() -> Problem:
    """Two unstable modes and a reference, from Xu and Antsaklis (2004)."""
    A, B = [[[0.6, 1.2], [-0.8, 3.4]], [[4, 3], [-1, 0]]], [[[1], [1]], [[2], [-1]]]
    return Problem(A, B, x0=[0, 2], tf=2, Q=[0, 1], E=1, x_ref=[4, 2], sequence=[0] * 10 + [1] * 30)


def three_modes() -> Problem:
    """Egerstedt's standard problem."""
    return Problem(
        [[[-1, 0], [1, 2]], [[1, 1], [1, -2]], [[1, -1], [1, 1]]], x0=[0.5, 0.5], tf=1, cycles=10
    )


def bryson_denham() -> Problem:
    """Bryson and Denham's bounded double integrator, which costs 4 with a continuous input."""
    return Problem(
        **CART, x0=[0, 1], Q=0, cycles=30, x_max=[1 / 9, np.inf], xf_min=[0, -1], xf_max=[0, -1]
    )


def buck() -> Problem:
    """A 12 V to 5 V buck converter that starts up under a current limit, in 100 cycles."""
    # The state is the inductor's current and the output voltage.
    L, C, load, supply = 100e-6, 220e-6, 5, 12
    A = [[0, -1 / L], [1 / C, -1 / (load * C)]]
    problem = Problem([A, A], c=[[supply / L, 0], [0, 0]], x0=[0, 0], tf=2e-3, cycles=100)
    return problem.replace(Q=[0, 1], x_ref=[1, 5], x_min=[0, -np.inf], x_max=[3, 5.25])


def afti() -> Problem:
    """The AFTI-16 aircraft on a fixed grid, from a state near its closed loop.

    The data are from the MPC demo toolbox/mpc/mpcdemos/afti16.m in HULCBio/MotionStation.
    """
    A = [
        [-0.0151, -60.5651, 0, -32.174],
        [-0.0001, -1.3411, 0.9929, 0],
        [0.00018, 43.2541, -0.86939, 0],
        [0, 0, 1, 0],
    ]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
    limit = np.array([np.inf, 0.5, np.inf, 100])
    return Problem(
        A,
        B,
        x0=[-34.444, 0.49, 6.796, 1.059],
        tf=0.5,
        Q=[0, 100, 0, 100],
        R=0,
        x_ref=[0, 0, 0, 10],
        u_min=-25,
        u_max=25,
        x_min=-limit,
        x_max=limit,
        cycles=10,
        delta_min=0.05,
        delta_max=0.05,
    )


def example_1(cost: float = 1, clock: float = 1) -> Problem:
    """Example 1 with its cost and its time multiplied by these factors."""
    p = examples.paper_1()
    return p.replace(
        A=p.A / clock, B=p.B / clock, Q=10 * cost / clock, R=10 * cost / clock, E=cost, tf=2 * clock
    )


REFERENCE: dict[str, Callable[[], Problem]] = {
    "paper_1": examples.paper_1,
    "paper_3": examples.paper_3,
    "one_switch": lambda: examples.paper_3().replace(
        cycles=1
    ),  # from the tests of SwitchTimeOpt.jl
    "tracking": tracking,
    "three_modes": three_modes,
    "oscillator": lambda: regulator(
        [[-0.1, 0, 0], [0, -2, -6.25], [0, 4, 0]], [0.25, 2, 0], [1.344, -4.585, 5.647], 0.1, 1
    ),
    "stiff": lambda: regulator(np.diag([-10, -0.1, -0.01]), [1, 1, 1], [-1, -1, -1], 0.01, 10),
    "cartpole": lambda: examples.cartpole().replace(x_min=-np.inf, x_max=np.inf),
    "paper_1_tiny_cost": lambda: example_1(cost=1e-10),
    "paper_1_microseconds": lambda: example_1(clock=1e-6),
    "paper_2": examples.paper_2,
    "cartpole_bounded": examples.cartpole,
    "bryson_denham": bryson_denham,
    "unreachable": lambda: Problem(
        **CART, x0=[0, 0], cycles=10, u_min=-1, u_max=1, xf_min=[1, 0], xf_max=[1, 0]
    ),
    "paper_1_grown": lambda: examples.paper_1().replace(cycles=1),
    "paper_2_grown": examples.paper_2,
    "paper_1_long": lambda: examples.paper_1().replace(cycles=50),
    "buck_100": buck,
    "afti": afti,
}
INFEASIBLE = {"unreachable"}
OPTIONS: dict[str, dict[str, Any]] = {
    "paper_1_grown": {"max_phases": 20},
    "paper_2_grown": {"max_phases": 60},
    "buck_100": {"time_limit": 15},
}

# The peers cannot skip a phase's constraints or edit a sequence, so here they are given a
# sequence that suits them.
FOR_PEERS: dict[str, dict[str, Any]] = {
    "paper_2": {"sequence": [0] * 30 + [1], "cycles": 1},
    "paper_2_grown": {"sequence": [0] * 59 + [1], "cycles": 1},
    "paper_1_grown": {"sequence": [9, 1], "cycles": 10},
}

# Solving these first compiles or loads the kernels, so that no timed call does.
WARM_UP = examples.paper_1, examples.paper_2, examples.paper_3, examples.converter, afti


def random_system(states: int = 4, inputs: int = 2, modes: int = 4) -> Problem:
    """A seeded stable system with bounded inputs and 32 phases."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(modes, states, states)) / np.sqrt(states) - np.eye(states)
    B, x0 = rng.normal(size=(modes, states, inputs)), rng.normal(size=states)
    return Problem(A, B, x0=x0, tf=2, E=1, cycles=32 // modes, u_min=-1, u_max=1)


SWEEPS: dict[str, tuple[Callable[[int], Problem], list[int]]] = {
    "phases": (lambda K: examples.paper_1().replace(cycles=K // 10), [10, 30, 100, 300, 1000]),
    "states": (lambda n: random_system(states=n), [2, 5, 10, 20, 50]),
    "inputs": (lambda m: random_system(inputs=m), [1, 2, 4, 8, 16]),
    "modes": (lambda M: random_system(modes=M), [2, 4, 8, 16, 32]),
}
