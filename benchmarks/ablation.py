"""What each mechanism of the search buys: the solver with one of them switched off at a time."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from outside import FEASIBLE, outside_case
from seeded import FAMILIES, Case, case
from timing import geometric_mean, span, table, timed

import swclqr

TIME_LIMIT = 3  # seconds for one call
HALVINGS = 30  # the most in one line search
ZERO = 1e-12  # costs that differ by less are equal, since a minimum of 0 has no relative error
FULL = "nothing"


def no_plans(task: Any, plan: Any) -> Iterator[Any]:
    """Stand in for a move."""
    yield from ()


def halve(task: Any, near: Any, far: Any) -> Any:
    """Stand in for the line search: halve the step until the value falls."""
    for _ in range(HALVINGS):
        far = swclqr._retimed(task, near, (near.delta + far.delta) / 2)
        if swclqr._change(near, far) < 0:
            return far
    return near


# Each has the attribute of swclqr to replace, and what to put there.
MECHANISMS: dict[str, tuple[str, Any]] = {
    "replanning": ("_replan", no_plans),
    "replanning afar": ("_replan_afar", no_plans),
    "regrading": ("_regrade", no_plans),
    "holding losses": ("_holding_losses", lambda task, plan: np.zeros(len(plan.delta))),
    "kicks": ("_kick", no_plans),
    "opening phases": ("_open_phases", no_plans),
    "leaving saddles": ("_leave_saddle", no_plans),
    "giving up": ("_is_outrun", lambda task, plan: False),
    "polishing": ("_polish", lambda task, result: result),
    "easing": ("_ease", lambda task, plan: plan),
    "caps": ("_cap", lambda task, least=0.0: task),
    "line search": ("_line_search", halve),
    "trial horizons": ("_HORIZONS", 1),
    "spare plans": ("_SPARES", 0),
    "restarts": ("_restart", lambda *arguments, **keywords: None),
    "early rearranging": ("_SETTLED", math.inf),
}
NEEDED = {"_retimed", "_change", *(name for name, _ in MECHANISMS.values())}
if missing := NEEDED - set(vars(swclqr)):
    raise AttributeError(f"the ablation needs names that swclqr lacks: {sorted(missing)}")


@contextmanager
def without(mechanism: str) -> Iterator[None]:
    """Switch a mechanism off for the duration."""
    original = {}
    if mechanism != FULL:
        name, stand_in = MECHANISMS[mechanism]
        original[name] = getattr(swclqr, name)
        setattr(swclqr, name, stand_in)
    try:
        yield
    finally:
        vars(swclqr).update(original)


def attempt(mechanism: str, problem: swclqr.Problem, options: dict[str, Any]) -> list[float]:
    """Return the cost without a mechanism, which is infinite for a failure, and the seconds."""
    with without(mechanism):
        solution, seconds = timed(swclqr.solve, problem, time_limit=TIME_LIMIT, **options)
    return [solution.J if solution.success else math.inf, seconds]


def measure(variants: list[str], cases: dict[str, Case]) -> np.ndarray:
    """Return the costs and the times, each with a row for a variant and a column for a problem."""
    results = []
    for problem, options in cases.values():
        swclqr.solve(problem, time_limit=0.05, **options)  # the first call is not to be the slowest
        results.append([attempt(variant, problem, options) for variant in variants])
    return np.transpose(results)


def ablation_table(count: int = 20, first_seed: int = 0, others: int = len(FEASIBLE)) -> str:
    """Compare the variants, and name on the error stream the problems where they differ."""
    seeds, variants = range(first_seed, first_seed + count), [FULL, *MECHANISMS]
    cases = {f"{family} {seed}": case(family, seed) for family in FAMILIES for seed in seeds}
    cases |= {name: outside_case(name) for name in FEASIBLE[:others]}
    costs, times = measure(variants, cases)
    solved, best = np.isfinite(costs), np.nan_to_num(costs.min(axis=0), posinf=0)
    near = costs <= best + 0.001 * np.abs(best) + ZERO
    far = solved & (costs > best + 0.05 * np.abs(best) + ZERO)
    rows, names = [], np.array(list(cases))
    for i, variant in enumerate(variants):
        label = variant if variant == FULL else f"{variant}, `{MECHANISMS[variant][0]}`"
        counts = (str(flags[i].sum()) for flags in (solved, near, far))
        rows.append([label, *counts, f"{geometric_mean(times[i] / times[0]):.2f}"])
        lost, won = (", ".join(names[a & ~b]) for a, b in ((near[0], near[i]), (near[i], near[0])))
        if lost or won:
            print(f"without {variant}: loses [{lost}], wins [{won}]", file=sys.stderr)
    return table(["Without", "Solved", "Within 0.1%", "Over 5%", "Time"], rows) + (
        f"\nThere are {len(cases)} problems: seeds {span(seeds)} of each family, and "
        f"{others} others. Calls that reached the limit of {TIME_LIMIT} s, and so count as "
        f"unsolved: {(~solved & (times >= TIME_LIMIT)).sum()}.\n"
    )
