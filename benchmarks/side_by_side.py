"""swclqr against its peers on the reference problems."""

import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import peers
from timing import capped, geometric_mean, isolated, race, show, table, timed

import swclqr
from tests.problems import FOR_PEERS, INFEASIBLE, OPTIONS, REFERENCE
from tests.truth import audit, verdict

PEERS = {"ipopt": "IPOPT", "fatrop": "Fatrop", "plain": "expm + SLSQP"}
RK4_STEPS = 1, 2, 3, 4, 6, 8, 12
CAP = 15  # seconds for a peer to build and solve once
PATIENCE = 5  # seconds after which a peer is not tried with more RK4 steps
MARKS = {1e-5: "", 1e-3: " *"}  # for how near a rival comes to our answer


class Run(NamedTuple):
    """One peer's result."""

    peer: str
    steps: int
    build: float
    solve: float
    excess: float  # of its true cost over ours
    error: float  # its worst violation or defect

    def miss(self) -> float:
        """Return how far the answer falls short of ours."""
        return float(np.nan_to_num(np.maximum(self.excess, self.error), nan=np.inf))

    def describe(self) -> str:
        """Return a table cell."""
        steps = f", RK4 × {self.steps}" if self.steps else ""
        cost = "" if abs(self.excess) <= 1e-5 else f"; J {self.excess:+.0e}"
        error = "" if self.error <= 1e-5 else f"; error {self.error:.0e}"
        return f"{show(self.solve)} (+ {show(self.build)}{steps}){cost}{error}"


def build_peer(problem: swclqr.Problem, peer: str, steps: int) -> peers.Solver:
    """Return the peer's solver for a problem."""
    return (
        peers.plain(problem) if peer == "plain" else peers.multiple_shooting(problem, peer, steps)
    )


def run_peer(problem: swclqr.Problem, peer: str, steps: int, J: float, cap: float) -> Run:
    """Build and run a peer within the cap, and audit its answer against our cost J."""
    with capped(cap):
        solver, build = timed(build_peer, problem, peer, steps)
        answer, seconds = timed(solver)
    if seconds < 0.05:
        (seconds,) = race(solver, seconds=0)
    truth = audit(problem, *answer)
    error = float(np.maximum(truth.violation, truth.defect))
    return Run(peer, steps, build, seconds, truth.J / J - 1, error)


def closest(runs: list[Run]) -> tuple[Run | None, str]:
    """Return the fastest of the runs that come nearest to our answer, and the mark for how near."""
    for level, mark in MARKS.items():
        if near := [run for run in runs if run.miss() <= level]:
            return min(near, key=lambda run: run.solve), mark
    return None, ""


def best_run(problem: swclqr.Problem, peer: str, J: float) -> Run | None:
    """Return the run with the fewest RK4 steps that reaches our cost.

    If none does, return the quickest near miss or the closest. Return None if none ends in time.
    """
    runs: list[Run] = []
    timeouts = 0
    for steps in (0,) if peer == "plain" else RK4_STEPS:
        run = isolated(run_peer, problem, peer, steps, J, CAP)
        if run and run.miss() <= min(MARKS):
            return run
        if run:
            runs.append(run)
        else:
            timeouts += 1  # one is forgiven, since a coarse step can make a peer diverge
        if timeouts == 2 or sum(run.build + run.solve for run in runs) > PATIENCE:
            break
    return closest(runs)[0] or min(runs, key=Run.miss, default=None)


def duel(name: str, peer: str, steps: int, seconds: float = 1) -> list[float]:
    """Return the times of Problem plus solve and of a peer's solve, from alternating calls."""
    problem, options = REFERENCE[name](), OPTIONS.get(name, {})
    solver = build_peer(problem.replace(**FOR_PEERS.get(name, {})), peer, steps)
    return race(lambda: swclqr.solve(problem.replace(), **options), solver, seconds=seconds)


def headline(fatrop: Run | None) -> str:
    """Race for longer on Example 1: against Fatrop at its best, and IPOPT with four RK4 steps."""
    text = ""
    for peer, steps in ([("fatrop", fatrop.steps)] if fatrop else []) + [("ipopt", 4)]:
        ours, theirs = isolated(duel, "paper_1", peer, steps, 3)
        text += (
            f"On paper_1, the solve alone of {PEERS[peer]} with RK4 × {steps} "
            f"takes {theirs / ours:.3g} times as long as swclqr.\n"
        )
    return text


def compare(name: str) -> tuple[list[str], float | None, dict[str, Run | None]]:
    """Return a problem's row, its speed-up if both we and a peer settle it, and the peers' runs."""
    problem = REFERENCE[name]()
    solution, ours = timed(lambda: swclqr.solve(problem.replace(), **OPTIONS.get(name, {})))
    J = audit(solution.problem, solution.u, solution.delta, solution.x).J
    runs = {peer: best_run(problem.replace(**FOR_PEERS.get(name, {})), peer, J) for peer in PEERS}
    done = [run for run in runs.values() if run]
    rival, mark = closest(done)
    cost, outcome, ratio = f"{J:.7g}", verdict(solution), None
    summary = "no peer solves it"
    if name in INFEASIBLE and not solution.success:
        cost, rival, mark = "infeasible", min(done, key=lambda run: run.solve, default=None), " *"
    elif outcome != "solved":
        cost, rival, summary = f"{cost} ({outcome})", None, "swclqr fails"
    if rival:
        ours, theirs = isolated(duel, name, rival.peer, rival.steps)
        runs[rival.peer], ratio = rival._replace(solve=theirs), theirs / ours
        summary = f"{ratio:.3g}×{mark}"
    cells = [run.describe() if run else f"over {CAP} s" for run in runs.values()]
    return [name, cost, show(ours), *cells, summary], ratio, runs


def reference_table(names: Iterable[str] = REFERENCE) -> str:
    """Compare on the reference problems."""
    rows, others, notes = [], [], ""
    for name in names:
        row, ratio, runs = compare(name)
        print(*row, sep=" | ", file=sys.stderr)
        rows.append(row)
        if name == "paper_1":
            notes = "\n" + headline(runs["fatrop"])
        elif ratio:
            others.append(ratio)
    text = table(["Problem", "J", "swclqr", *PEERS.values(), "Speed-up"], rows)
    text += (
        "\nThe speed-up is against the fastest peer that comes within 1e-5 of our answer. "
        "A star means within 1e-3 (or giving up, on an infeasible problem). "
        f"A peer has {CAP} s to build and solve, and gets no more RK4 steps after {PATIENCE} s.\n"
    )
    if others:
        text += (
            f"\nThe geometric mean of the {len(others)} speed-ups other than paper_1's "
            f"is {geometric_mean(others):.2g}×.\n"
        )
    return text + notes
