"""swclqr against its peers, on the reference problems and on sweeps over each dimension."""

import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import peers
from problems import FOR_PEERS, OPTIONS, REFERENCE, SWEEPS
from timing import isolated, race, show, table
from truth import audit

import swclqr

PEERS = {"ipopt": "IPOPT", "fatrop": "Fatrop", "plain": "expm + SLSQP"}


class Run(NamedTuple):
    """One peer's result, with our time from the same moments."""

    steps: int
    build: float
    solve: float
    ours: float
    excess: float  # of its true cost over ours
    error: float  # its worst violation or defect

    def within(self, cost: float, error: float) -> bool:
        """Return whether the answer is this close to ours."""
        return self.excess <= cost and self.error <= error

    def describe(self) -> str:
        """Return a table cell."""
        steps = f", RK4 × {self.steps}" * bool(self.steps)
        miss = f"; J {self.excess:+.0e}" * (
            not self.excess <= 1e-5
        ) + f"; error {self.error:.0e}" * (self.error > 1e-5)
        return f"{show(self.solve)} (+ {show(self.build)}{steps}){miss}"


def build_and_solve(problem: swclqr.Problem, options: Any) -> None:
    """Do what swclqr is timed on: Problem plus solve."""
    swclqr.solve(problem.replace(), **options)


def run_peer(problem: swclqr.Problem, options: Any, changes: Any, peer: str, steps: int) -> Run:
    """Build and run a peer, race it against Problem plus solve, and audit both answers."""
    theirs, start = problem.replace(**changes), time.perf_counter()
    solver = (
        peers.plain(theirs) if peer == "plain" else peers.multiple_shooting(theirs, peer, steps)
    )
    build, answers = time.perf_counter() - start, []
    solution = swclqr.solve(problem, **options)
    their_time, our_time = race(
        lambda: answers.append(solver()), partial(build_and_solve, problem, options), seconds=0.5
    )
    truth, J = (
        audit(theirs, *answers[0]),
        audit(solution.problem, solution.u, solution.delta, solution.x).J,
    )
    return Run(
        steps,
        build,
        their_time,
        our_time,
        truth.J / J - 1,
        float(max(truth.violation, truth.defect)),
    )


def best_run(
    problem: swclqr.Problem, options: Any, changes: Any, peer: str, seconds: float
) -> Run | None:
    """Return the run with the fewest RK4 steps that reaches our cost.

    If none does, return the quickest near miss or the closest.
    """
    runs: list[Run] = []
    timeouts = 0
    for steps in (0,) if peer == "plain" else (1, 2, 3, 4, 6, 8, 12):
        run = isolated(run_peer, problem, options, changes, peer, steps, seconds=seconds)
        if run and run.within(1e-5, 1e-5):
            return run
        runs, timeouts = runs + [run] * bool(run), timeouts + (not run)
        if timeouts == 2 or sum(run.build + run.solve for run in runs) > seconds:
            break
    near = [run for run in runs if run.within(1e-3, 1e-3)]
    if near:
        return min(near, key=lambda run: run.solve)
    return min(
        runs, key=lambda run: np.nan_to_num(max(run.excess, run.error), nan=np.inf), default=None
    )


def reference_table() -> str:
    """Compare on every reference problem."""
    rows, ratios = [], {}
    for name, build in REFERENCE.items():
        problem, options = build(), OPTIONS.get(name, {})
        solution = swclqr.solve(problem, **options)
        runs = [best_run(problem, options, FOR_PEERS.get(name, {}), peer, 20) for peer in PEERS]
        done = [run for run in runs if run]
        exact, near = ([run for run in done if run.within(level, level)] for level in (1e-5, 1e-3))
        rival = min(
            exact or near or done * (not solution.success), key=lambda run: run.solve, default=None
        )
        if rival:
            ratios[name] = rival.solve / rival.ours
        ratio = f"{ratios[name]:.3g}×" + " *" * (not exact) if rival else "no peer solves it"
        cost = f"{solution.J:.7g}" if solution.success else "infeasible"
        cells = [run.describe() if run else "over 20 s" for run in runs]
        rows.append(
            [
                name,
                cost,
                show(rival.ours if rival else race(partial(build_and_solve, problem, options))[0]),
                *cells,
                ratio,
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    others = [ratio for name, ratio in ratios.items() if name != "paper_1"]
    four = isolated(run_peer, REFERENCE["paper_1"](), {}, {}, "ipopt", 4, seconds=60)
    return (
        table(["Problem", "J", "swclqr", *PEERS.values(), "Speed-up"], rows)
        + f"\nThe geometric mean of the {len(others)} speed-ups after paper_1 "
        + f"is {np.exp(np.log(others).mean()):.2g}×. "
        + f"On paper_1, IPOPT with four RK4 steps takes {four.solve / four.ours:.0f} "
        + "times as long as swclqr.\n"
    )


def sweep_table(picture: Path) -> str:
    """Sweep each dimension, with four RK4 steps for the peers, and draw the times."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, len(SWEEPS), figsize=(11, 3.2), sharey=True, layout="constrained"
    )
    rows = []
    for ax, (dimension, (build, sizes)) in zip(axes, SWEEPS.items(), strict=True):
        problems = [build(size) for size in sizes]
        ours = [race(partial(build_and_solve, p, {}))[0] for p in problems]
        ax.loglog(sizes, ours, "o-", label="swclqr")
        columns = []
        for peer, label in PEERS.items():
            runs: list[Run] = []
            while len(runs) < len(sizes):
                if not (
                    run := isolated(
                        run_peer,
                        problems[len(runs)],
                        {},
                        {},
                        peer,
                        4 * (peer != "plain"),
                        seconds=20,
                    )
                ):
                    break
                runs.append(run)
            ax.loglog(sizes[: len(runs)], [run.solve for run in runs], ".--", label=label)
            columns.append(
                [f"{show(run.solve)}; J {run.excess:+.0e}" for run in runs]
                + ["over 20 s"] * len(sizes)
            )
        rows += [
            [f"{size} {dimension}", show(t), *cells]
            for size, t, *cells in zip(sizes, ours, *columns, strict=False)
        ]
        ax.set_xticks(sizes, sizes)
        ax.set_xticks([], minor=True)
        ax.set_xlabel(dimension)
    axes[0].set_ylabel("seconds to solve")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncol=4, frameon=False
    )
    figure.savefig(picture, dpi=100)
    return table(["Size", "swclqr", *PEERS.values()], rows)
