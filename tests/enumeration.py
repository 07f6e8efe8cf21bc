"""Small seeded problems, and their lowest cost over every order of the modes."""

import itertools

import numpy as np

import swclqr


def small_problem(seed: int) -> tuple[swclqr.Problem, int]:
    """Return a problem with 2 or 3 modes, 2 to 4 states and 0 to 2 inputs, and a phase limit."""
    rng = np.random.default_rng(seed)
    M, n, m = (int(rng.integers(*span)) for span in ((2, 4), (2, 5), (0, 3)))
    A, B = rng.normal(size=(M, n, n)) - rng.uniform(0, 1) * np.eye(n), rng.normal(size=(M, n, m))
    limit = rng.choice([1, np.inf])
    problem = swclqr.Problem(
        A,
        B,
        x0=rng.normal(size=n),
        tf=rng.uniform(0.5, 2.5),
        E=rng.choice([0, 1]),
        R=10 ** rng.uniform(-1, 0.5),
        u_min=-limit,
        u_max=limit,
    )
    return problem, int(rng.integers(3, 6 if M == 2 else 5))


def exhaustive(problem: swclqr.Problem, phases: int) -> float:
    """Return the lowest cost over every sequence of that many phases, from two starts each."""
    orders = itertools.product(range(len(problem.A)), repeat=phases)
    return min(swclqr.solve(problem.replace(sequence=order), starts=2).J for order in orders)
