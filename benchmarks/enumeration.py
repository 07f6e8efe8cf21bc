"""Compare the search over mode orders with solving every order, on small seeded problems.

Usage: python benchmarks/enumeration.py [COUNT [FIRST_SEED]]
"""

import itertools
import sys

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


def main(count: int = 200, first: int = 0) -> bool:
    """Print how often the search comes within 0.1%. Return whether that is under 95%."""
    close = 0
    for seed in range(first, first + count):
        problem, phases = small_problem(seed)
        excess = swclqr.solve(problem, max_phases=phases).J / exhaustive(problem, phases) - 1
        close += excess <= 1e-3
        if excess > 1e-3:
            print(f"seed {seed}: {excess:.2%} above", flush=True)
    print(f"{close} of {count} within 0.1% of the enumeration")
    return close < 0.95 * count


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
