"""swclqr by itself: the gradient, warm starts, workers, start-up, memory, threads and a profile."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
import scipy.linalg
import scipy.optimize
from peers import van_loan_blocks
from problems import REFERENCE, random_system
from timing import race, show, table

import examples
import swclqr

HERE = Path(__file__).resolve().parent
SOLVE = "import examples, swclqr; swclqr.solve(examples.paper_1())"


def ratio_row(work: str, ours: float, against: str, theirs: float) -> list[str]:
    """Return a table row that compares two times."""
    return [work, show(ours), f"{against}: {show(theirs)}", f"{theirs / ours:.3g}× faster"]


def gradient_rows() -> list[list[str]]:
    """Time cost_and_gradient against scipy's expm on the Van Loan blocks alone, and over K."""

    def gradient(problem: swclqr.Problem) -> Any:
        K = len(problem.modes)
        return partial(
            swclqr.cost_and_gradient, problem, np.zeros((K, problem.B.shape[2])), np.full(K, 0.04)
        )

    rows = []
    for name, problem in (
        ("Example 1", examples.paper_1()),
        ("50 states", random_system(states=50)),
    ):
        ours, theirs = race(
            gradient(problem),
            partial(scipy.linalg.expm, 0.04 * van_loan_blocks(problem)),
            seconds=3,
        )
        rows.append(
            ratio_row(f"`cost_and_gradient`, {name}", ours, "scipy's `expm` on the blocks", theirs)
        )
    small, large = race(
        *(gradient(examples.paper_1().replace(cycles=K // 10)) for K in (1000, 100_000)), seconds=3
    )
    return [
        *rows,
        [
            "The same, 100,000 phases",
            show(large),
            f"1,000 phases: {show(small)}",
            f"{large / small:.0f}× as long",
        ],
    ]


def warm_row(name: str, problem: swclqr.Problem, period: float, steps: int) -> list[str]:
    """Time the steps of a receding horizon, warm and cold. Include replace()."""
    solution, t, times = swclqr.solve(problem), 0.0, []
    for _ in range(steps):
        t = min(t + period, solution.schedule()[0][2] if problem.min_dwell.any() else np.inf)
        move = partial(problem.replace, x0=solution.state(t), t0=t, tf=t + problem.tf)
        clock = [time.perf_counter()]
        solution = swclqr.solve(move(), guess=solution)
        clock.append(time.perf_counter())
        swclqr.solve(move())
        times.append(np.diff([*clock, time.perf_counter()]))
    warm, cold = np.mean(times, axis=0)
    return ratio_row(f"Warm step, {name}, mean of {steps}", warm, "cold", cold)


def workers_row(phases: int) -> list[str]:
    """Time 16 starts of the bounded cart-pole on two workers and on one."""
    problem = examples.cartpole().replace(cycles=phases)
    one, two = race(
        *(partial(swclqr.solve, problem, starts=16, workers=w) for w in (1, 2)), seconds=30
    )
    return ratio_row(
        f"16 starts of cartpole_bounded, {phases} phases, two workers", two, "one", one
    )


def python(code: str, **environment: str) -> str:
    """Run code in a new interpreter, and return what it prints."""
    settings = {
        **os.environ,
        "PYTHONPATH": f"{HERE.parent}{os.pathsep}{HERE}",
        "PYTHONDONTWRITEBYTECODE": "",
        **environment,
    }
    return subprocess.run(
        [sys.executable, "-c", code], env=settings, check=True, capture_output=True, text=True
    ).stdout


def start_up_rows() -> list[list[str]]:
    """Time a script that solves Example 1, with an empty cache and with a full one."""
    imports = partial(python, "import numba, scipy.optimize")
    with tempfile.TemporaryDirectory() as folder:
        cold = race(
            lambda: python(SOLVE, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)), imports, seconds=60
        )
        python(SOLVE, NUMBA_CACHE_DIR=folder)
        cached = race(partial(python, SOLVE, NUMBA_CACHE_DIR=folder), imports, seconds=60)
    runs = {"first run ever": cold, "cache filled": cached}
    against = "`import numba, scipy.optimize`"
    return [
        [f"Script, {name}", show(a), f"{against}: {show(b)}", f"{a / b:.3g}× as long"]
        for name, (a, b) in runs.items()
    ]


def memory_row() -> list[str]:
    """Measure the peak memory of a process that solves paper_1_long, less that of the imports."""
    peak = "; print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    base, long = (
        int(python(code + peak)) / 1024
        for code in ("import swclqr", SOLVE.replace("()", "().replace(cycles=50)"))
    )
    return [
        "Peak memory, paper_1_long",
        f"{long:.0f} MB",
        f"the imports: {base:.0f} MB",
        f"{long - base:.0f} MB more",
    ]


def thread_row(name: str) -> list[str]:
    """Time a solve with BLAS's default threads and with one, in alternating processes."""
    code = f"import problems, swclqr, timing; p = problems.REFERENCE[{name!r}](); swclqr.solve(p)"
    code += "; print(timing.race(lambda: swclqr.solve(p), seconds=0.5)[0])"
    many, one = np.min(
        [[float(python(code)), float(python(code, OPENBLAS_NUM_THREADS="1"))] for _ in range(7)],
        axis=0,
    )
    return [
        f"Default BLAS threads, {name}",
        show(many),
        f"one thread: {show(one)}",
        f"{many / one:.2f}× as long",
    ]


def ratios_table() -> str:
    """Measure everything that needs no peer."""
    short, long = race(
        *(
            lambda name=name: swclqr.solve(REFERENCE[name]())
            for name in ("paper_1", "paper_1_long")
        ),
        seconds=3,
    )
    rows = [
        *gradient_rows(),
        ["paper_1_long", show(long), f"paper_1: {show(short)}", f"{long / short:.2g}× as long"],
        memory_row(),
        warm_row("converter", examples.converter(), 100e-6, 120),
        warm_row("cartpole, every 0.02 s", REFERENCE["cartpole"](), 0.02, 50),
        warm_row("Example 1, every 0.02 s", examples.paper_1(), 0.02, 50),
        *map(workers_row, (40, 60)),
        *start_up_rows(),
        *map(thread_row, ("paper_3", "paper_1", "cartpole")),
    ]
    return table(["Work", "Time", "Against", "Ratio"], rows)


def profile_row(name: str) -> list[str]:
    """Split the time of Problem plus solve among the kernels, scipy's minimize and the rest."""
    spent: Counter[str] = Counter()
    stack = ["Python and numpy"]

    def timed(label: str, function: Any, *args: Any, **keywords: Any) -> Any:
        stack.append(label)
        start = time.perf_counter_ns()
        try:
            return function(*args, **keywords)
        finally:
            elapsed = time.perf_counter_ns() - start
            spent[stack.pop()] += elapsed
            spent[stack[-1]] -= elapsed

    def minimize(cost: Any, *args: Any, **keywords: Any) -> Any:
        return timed(
            "SLSQP", scipy.optimize.minimize, partial(timed, stack[0], cost), *args, **keywords
        )

    problem = REFERENCE[name]()
    swclqr.solve(problem)
    kernels = {
        k: partial(timed, "kernels", f)
        for k, f in vars(swclqr).items()
        if numba.extending.is_jitted(f)
    }
    with patch.dict(vars(swclqr), kernels, minimize=minimize):
        start = time.perf_counter_ns()
        while (total := time.perf_counter_ns() - start) < 2e9:
            swclqr.solve(timed("Problem", problem.replace))
    spent[stack[0]] += total
    return [
        name,
        *(f"{spent[label] / total:.0%}" for label in ("Problem", "kernels", "SLSQP", stack[0])),
    ]


def profile_table() -> str:
    """Profile a few problems, and time scipy's minimize on a function that costs nothing."""
    limits = {"type": "ineq", "fun": lambda y: 1 + y, "jac": lambda y: np.eye(2)}
    floor = partial(
        scipy.optimize.minimize, lambda y: np.cosh(y - 0.5).sum(), np.zeros(2), (), "SLSQP"
    )
    floor = partial(floor, lambda y: np.sinh(y - 0.5), constraints=limits, options={"ftol": 1e-12})
    names = (
        "one_switch",
        "paper_3",
        "paper_1",
        "stiff",
        "paper_2",
        "cartpole_bounded",
        "paper_1_long",
    )
    return (
        table(
            ["Problem", "`Problem(...)`", "Kernels", "SLSQP", "Python and numpy"],
            [*map(profile_row, names)],
        )
        + f"\nOne call of scipy's `minimize`, with {floor().nit} iterations "
        + "on a trivial function of two variables, "
        + f"takes {show(race(floor)[0])}.\n"
    )
