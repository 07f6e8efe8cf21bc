"""Compare the search over mode orders with solving every order, on small seeded problems.

Usage: python benchmarks/enumeration.py [COUNT [FIRST_SEED]]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import swclqr
from tests.enumeration import exhaustive, small_problem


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
