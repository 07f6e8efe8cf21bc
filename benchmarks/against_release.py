"""swclqr's time against that of release 0.2.0, which is read from the git history."""

import importlib.util
import inspect
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import growth
import numpy as np
from outside import outside_case
from receding import LOOPS, next_start, step
from seeded import FAMILIES, case
from timing import HERE, geometric_mean, python, race, show, span, table, timed

import swclqr
from tests.problems import REFERENCE, WARM_UP, random_system
from tests.truth import generator, samples, verdict

COMMIT = "ac11532"
COPY = HERE / "__pycache__" / f"swclqr_{COMMIT}.py"  # kept, so that it compiles only once
FIRST_SOLVE = """
import pickle, sys
sys.path.insert(0, {folder!r})
import {module} as version
with open({data!r}, "rb") as file:
    assert version.solve(version.Problem(**pickle.load(file))).success
"""


class Settings(NamedTuple):
    """How long to measure."""

    seeds: range
    rounds: int
    skip_slow: bool


class Result(NamedTuple):
    """One row, with a figure for this version and then one for the release."""

    figures: Iterable[float]
    target: str
    remark: str = ""
    form: Callable[[float], str] = show


@cache
def release() -> ModuleType:
    """Import the release under another name."""
    source = subprocess.check_output(["git", "show", f"{COMMIT}:swclqr.py"], cwd=HERE)
    if not COPY.exists() or COPY.read_bytes() != source:
        COPY.parent.mkdir(exist_ok=True)
        COPY.write_bytes(source)
    spec = importlib.util.spec_from_file_location(COPY.stem, COPY)
    assert spec and spec.loader
    module = sys.modules[COPY.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def versions() -> tuple[ModuleType, ModuleType]:
    """Return this version and the release, with their kernels compiled."""
    for build in WARM_UP:
        release().solve(release().Problem(**arguments(build())))
    return swclqr, release()


def arguments(problem: swclqr.Problem) -> dict[str, Any]:
    """Return the arguments that state a problem to either version."""
    names = inspect.signature(release().Problem).parameters
    data = {name: getattr(problem, name) for name in names}
    for name in ("delta_min", "delta_max"):  # max_phases refuses bounds given phase by phase
        if (data[name] == data[name][0]).all():
            data[name] = data[name][0]
    return data


class Call:
    """Problem plus solve in one version. It keeps its last solution."""

    def __init__(self, version: ModuleType, problem: swclqr.Problem, **options: Any) -> None:
        self.version, self.data, self.options = version, arguments(problem), options

    def __call__(self) -> None:
        self.solution = self.version.solve(self.version.Problem(**self.data), **self.options)

    def outcome(self) -> str:
        """Audit the last solution. The audit reads this version's Problem, so restate that."""
        answer: Any = SimpleNamespace(problem=swclqr.Problem(**arguments(self.solution.problem)))
        for name in ("success", "J", "u", "delta", "x"):
            setattr(answer, name, getattr(self.solution, name))
        return verdict(answer)

    def describe(self) -> str:
        """Return the cost, and what an audit finds wrong with it."""
        outcome = self.outcome()
        return f"{self.solution.J:.7g}" + ("" if outcome == "solved" else f" ({outcome})")


def first_solve(settings: Settings) -> Result:
    """Race whole scripts that solve the bounded cart-pole, each with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "arguments.pickle")
        data.write_bytes(pickle.dumps(arguments(REFERENCE["cartpole_bounded"]())))

        def script(module: str) -> None:
            code = FIRST_SOLVE.format(folder=str(COPY.parent), module=module, data=str(data))
            python(code, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))

        scripts = (partial(script, module) for module in ("swclqr", COPY.stem))
        return Result(race(*scripts, seconds=0, rounds=settings.rounds), "0.75", "with the imports")


def warm_step(settings: Settings) -> Result:
    """Step the converter's closed loop in both versions by turns, each along its own plans."""
    build, period, steps = LOOPS["converter"]
    problems = [version.Problem(**arguments(build())) for version in versions()]
    times, solved = np.zeros(2), np.zeros(2, int)
    for _ in range(settings.rounds):
        plans = [version.solve(each) for version, each in zip(versions(), problems, strict=True)]
        for i, version in [*enumerate(versions())] * steps:
            t, x = next_start(plans[i], period)
            plans[i], seconds = timed(step, problems[i], t, x, plans[i], version)
            times[i] += seconds
            solved[i] += plans[i].success
    total = settings.rounds * steps
    return Result(times / total, "1.1", f"mean; solved {solved[0]} and {solved[1]} of {total}")


def single(build: Callable[[], swclqr.Problem], target: str, settings: Settings) -> Result:
    """Race on one problem."""
    new, old = (Call(version, build()) for version in versions())
    times = race(new, old, seconds=settings.rounds, rounds=settings.rounds)
    return Result(times, target, f"J = {new.describe()} and {old.describe()}")


def family_mean(family: str, settings: Settings) -> Result:
    """Race on each problem of a family, and take the geometric means, failures included."""
    times, solved = [], np.zeros(2, int)
    for seed in settings.seeds:
        problem, options = case(family, seed)
        calls = [Call(version, problem, **options) for version in versions()]
        times.append(race(*calls, seconds=0, rounds=settings.rounds))
        solved += [call.outcome() == "solved" for call in calls]
    return Result(
        [geometric_mean(side) for side in np.transpose(times)],
        "3" if family in ("relay", "dwell", "free_order") else "1",
        f"seeds {span(settings.seeds)}; solved {solved[0]} and {solved[1]}",
    )


def giving_up(settings: Settings) -> Result:
    """Time one call of each version on a problem without a feasible plan."""
    problem, _ = outside_case("voice_coil_no_sticking")
    calls = [Call(version, problem) for version in versions()[: 1 if settings.skip_slow else 2]]
    times = [timed(call)[1] for call in calls]
    remark = "FALSE SUCCESS" if any(call.solution.success for call in calls) else "no success"
    return Result([*times, np.nan][:2], "0.1", remark)


def boxed() -> swclqr.Problem:
    """40 states, 2 modes and 12 phases, in a box 5% outside what even phases without input need."""
    problem = random_system(states=40, modes=2).replace(cycles=6)
    (_, n, m), x, reach = problem.B.shape, problem.x0, np.abs(problem.x0)
    for i in problem.modes:
        Z = generator(problem.A[i], problem.B[i], problem.c[i])
        visited = samples(Z, np.r_[x, np.zeros(m), 1], problem.tf / len(problem.modes))[:, :n]
        x, reach = visited[1024], np.maximum(reach, np.abs(visited).max(axis=0))
    return problem.replace(x_min=-1.05 * reach, x_max=1.05 * reach)


def growth_ratio(name: str, target: str, settings: Settings) -> Result:
    """Race both sizes in both versions. The figures are the larger's time over the smaller's."""
    build, *sizes = growth.CASES[name]
    calls = [Call(version, build(size)) for version in versions() for size in sizes]
    few, many = np.reshape(race(*calls, rounds=settings.rounds), (2, 2)).T
    remark = f"{sizes[1]:,} phases over {sizes[0]:,}; {show(many[0])} and {show(many[1])}"
    remark += "" if all(call.solution.success for call in calls) else "; NOT ALL SOLVED"
    return Result(many / few, target, remark, "{:.3g}×".format)


ROWS: dict[str, Callable[[Settings], Result]] = {
    "first_solve": first_solve,
    "warm_step": warm_step,
    "paper_1": partial(single, REFERENCE["paper_1"], "0.75"),
    **{
        name: partial(single, REFERENCE[name], "1.1")
        for name in ("paper_2", "paper_3", "cartpole_bounded", "paper_1_long", "afti")
    },
    **{family: partial(family_mean, family) for family in FAMILIES},
    "giving_up": giving_up,
    "box_40": partial(single, boxed, "0.5"),
    "fixed_growth": partial(growth_ratio, "Fixed grid", "about 10×"),
    "free_growth": partial(growth_ratio, "Free durations", "30×"),
}


def release_table(
    rows: Iterable[str] = ROWS,
    count: int = 15,
    first_seed: int = 0,
    rounds: int = 2,
    skip_slow: bool = False,
) -> str:
    """Measure the named rows."""
    settings, lines = Settings(range(first_seed, first_seed + count), rounds, skip_slow), []
    for name in rows:
        (new, old), target, remark, form = ROWS[name](settings)
        against = ["skipped", "–"] if np.isnan(old) else [form(old), f"{new / old:.2f}"]
        lines.append([name, form(new), *against, target, remark])
        print(*lines[-1], sep=" | ", file=sys.stderr)
    return table(["Row", "Now", "0.2.0", "Ratio", "Target", "Remark"], lines)
