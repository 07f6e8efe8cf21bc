"""swclqr's time against that of version 0.1.0, which is read from the git history."""

import importlib.util
import inspect
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from seeded import FAMILIES, case
from timing import HERE, geometric_mean, race, show, table

import swclqr
from tests.problems import REFERENCE, WARM_UP
from tests.truth import verdict

COMMIT = "852e7ba"
TIME_LIMIT = 5  # seconds for one call
NAMED = {
    "Example 1": "paper_1",
    "Example 2": "paper_2",
    "The bounded cart-pole": "cartpole_bounded",
    "Example 1 with 500 phases": "paper_1_long",
}


class Result(NamedTuple):
    """One version's result on one problem."""

    seconds: float
    outcome: str
    J: float

    def describe(self) -> str:
        """Return the cost, and what is wrong with it."""
        return f"{self.J:.7g}" + ("" if self.outcome == "solved" else f" ({self.outcome})")


@contextmanager
def released() -> Iterator[ModuleType]:
    """Import the release from a temporary folder, under another name, and compile it."""
    source = subprocess.check_output(["git", "show", f"{COMMIT}:swclqr.py"], cwd=HERE)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "swclqr_release.py"
        path.write_bytes(source)
        spec = importlib.util.spec_from_file_location(path.stem, path)
        assert spec and spec.loader
        release = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(release)
            for build in WARM_UP:
                release.solve(release.Problem(**arguments(release, build())))
            yield release
        finally:
            del sys.modules[path.stem]


def arguments(release: ModuleType, problem: swclqr.Problem) -> dict[str, Any]:
    """Return the arguments that state a problem to either version."""
    data = {name: getattr(problem, name) for name in inspect.signature(release.Problem).parameters}
    for name in ("delta_min", "delta_max"):  # max_phases refuses bounds given phase by phase
        if (data[name] == data[name][0]).all():
            data[name] = data[name][0]
    return data


def contest(
    release: ModuleType, problem: swclqr.Problem, options: dict[str, Any], seconds: float
) -> list[Result]:
    """Race Problem plus solve in this version and in the release, and audit both answers."""
    data, versions, solutions = arguments(release, problem), (swclqr, release), {}

    def call(version: ModuleType) -> None:
        solutions[version] = version.solve(
            version.Problem(**data), time_limit=TIME_LIMIT, **options
        )

    times = race(*(partial(call, version) for version in versions), seconds=seconds)
    return [
        Result(t, verdict(solutions[version]), solutions[version].J)
        for t, version in zip(times, versions, strict=True)
    ]


def named_table(release: ModuleType, seconds: float) -> str:
    """Compare on single problems."""
    rows = []
    for label, name in NAMED.items():
        new, old = contest(release, REFERENCE[name](), {}, seconds)
        times = show(new.seconds), show(old.seconds), f"{new.seconds / old.seconds:.2f}"
        rows.append([label, *times, new.describe(), old.describe()])
    return table(["Problem", "Time", "0.1.0's time", "Ratio", "J", "0.1.0's J"], rows)


def summary(name: str, contests: list[list[Result]]) -> list[str]:
    """Return the row for some problems."""
    sides = list(zip(*contests, strict=True))
    new, old = (geometric_mean([result.seconds for result in side]) for side in sides)
    solved = (str(sum(result.outcome == "solved" for result in side)) for side in sides)
    return [name, str(len(contests)), show(new), show(old), f"{new / old:.2f}", *solved]


def families_table(release: ModuleType, seeds: range) -> str:
    """Compare on each family."""
    rows, everything = [], []
    for family in FAMILIES:
        contests = [contest(release, *case(family, seed), seconds=0) for seed in seeds]
        rows.append(summary(family, contests))
        everything += contests
    head = ["Family", "Problems", "Time", "0.1.0's time", "Ratio", "Solved", "Solved by 0.1.0"]
    return table(head, [*rows, summary("all", everything)]) + (
        f"\nSeeds {seeds[0]} to {seeds[-1]}. The times are geometric means, failures included, "
        f"with a limit of {TIME_LIMIT} s a call. A ratio above 1 means that 0.1.0 is faster.\n"
    )


def release_tables(seeds: range, seconds: float = 2) -> str:
    """Compare on the single problems and on the families."""
    with released() as release:
        return f"{named_table(release, seconds)}\n{families_table(release, seeds)}"
