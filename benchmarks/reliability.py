"""Solve seeded random problems that are known to be feasible, and audit every claimed success.

Usage: python benchmarks/reliability.py [COUNT [FIRST_SEED]]
"""

import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from tests.random_problems import outcome


def main(count: int = 500, first: int = 0) -> bool:
    """Print the tally. Return whether it misses: any false success, or under 98% solved."""
    tally: Counter[str] = Counter()
    seconds = []
    for seed in range(first, first + count):
        start = time.perf_counter()
        result = outcome(seed)
        seconds.append(time.perf_counter() - start)
        tally[result] += 1
        if result != "solved":
            print(f"seed {seed}: {result}", flush=True)
    print(f"{tally['solved']} of {count} solved, {tally['false success']} false successes")
    print(f"with the audit, median {np.median(seconds):.2f} s and longest {max(seconds):.1f} s")
    return tally["false success"] > 0 or tally["solved"] < 0.98 * count


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
