"""Where the time of a solve goes, by cProfile."""

import cProfile
from collections import Counter
from types import CodeType

import numba
import numpy as np
from scipy.optimize import minimize
from timing import race, show, table

import swclqr
from tests.problems import REFERENCE

NAMES = "one_switch", "paper_1", "stiff", "paper_2", "cartpole_bounded", "paper_1_long", "afti"
PARTS = "Kernels", "swclqr's Python", "scipy", "numpy and built-ins"
KERNELS = {f.py_func.__name__ for f in vars(swclqr).values() if numba.extending.is_jitted(f)}


def part_of(code: CodeType | str) -> str:
    """Return the part that a profiled function belongs to. Built-in ones come as strings."""
    if isinstance(code, CodeType) and code.co_filename == swclqr.__file__:
        return PARTS[0] if code.co_name in KERNELS else PARTS[1]
    origin = code if isinstance(code, str) else code.co_filename
    return PARTS[2] if "scipy" in origin else PARTS[3]


def shares_row(name: str, seconds: float) -> list[str]:
    """Time Problem plus solve, and then split it under the profiler."""
    problem = REFERENCE[name]()

    def work() -> swclqr.Solution:
        return swclqr.solve(problem.replace())

    (time,) = race(work, seconds=seconds / 2)
    with cProfile.Profile() as profile:
        race(work, seconds=seconds)
    spent: Counter[str] = Counter()
    for entry in profile.getstats():
        spent[part_of(entry.code)] += round(entry.inlinetime * 1e9)
    shares = (f"{spent[part] / spent.total():.0%}" for part in PARTS)
    return [name, show(time), str(work().nfev), *shares]


def trivial_minimize() -> int:
    """Run SLSQP on a function of two variables that costs nothing. Return its iterations."""
    return minimize(
        lambda y: np.cosh(y - 0.5).sum(),
        np.zeros(2),
        method="SLSQP",
        jac=lambda y: np.sinh(y - 0.5),
        constraints={"type": "ineq", "fun": lambda y: 1 + y, "jac": lambda y: np.eye(2)},
        options={"ftol": 1e-12},
    ).nit


def shares_table(seconds: float = 0.5) -> str:
    """Profile a few problems, and time the least that a call of minimize costs."""
    rows = [shares_row(name, seconds) for name in NAMES]
    (floor,) = race(trivial_minimize, seconds=seconds)
    return table(["Problem", "Time", "Evaluations", *PARTS], rows) + (
        "\nThe shares are cProfile's, which overstates short Python calls. Where numba hides its "
        "calls from the profiler, the kernels count as their callers.\n"
        f"\nOne call of scipy's `minimize`, with {trivial_minimize()} iterations on a trivial "
        f"function of two variables, takes {show(floor)}.\n"
    )
