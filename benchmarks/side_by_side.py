"""swclqr against its peers on the reference problems."""

import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import peers
from timing import capped, figure, geometric_mean, isolated, listing, race, ratio, table, timed

import swclqr
from tests.problems import FOR_PEERS, INFEASIBLE, OPTIONS, REFERENCE
from tests.truth import audit, verdict

PEERS = {"ipopt": "IPOPT", "fatrop": "Fatrop", "plain": "SLSQP"}
RK4_STEPS = 1, 2, 3, 4, 6, 8, 12
CAP = 15  # seconds for a peer to build and solve once
PATIENCE = 4  # seconds after which a peer is not tried with more RK4 steps
MARKS = {1e-5: "", 1e-3: "†"}  # for how near a rival comes to our answer
RESCALED = "paper_1_tiny_cost", "paper_1_microseconds"  # a peer's user would undo the scaling
PROBLEMS = [name for name in REFERENCE if name not in RESCALED]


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
        miss = "" if self.miss() <= min(MARKS) else f" ({self.miss():.0e})"
        return figure(1e3 * self.solve) + miss


class Comparison(NamedTuple):
    """The result on one problem."""

    row: list[str]
    solved: bool  # by swclqr, or rightly given up
    speed_up: float | None  # if a peer has settled the problem too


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


def duel(name: str, peer: str, steps: int) -> list[float]:
    """Return the times of Problem plus solve and of a peer's solve, from alternating calls."""
    problem, options = REFERENCE[name](), OPTIONS.get(name, {})
    solver = build_peer(problem.replace(**FOR_PEERS.get(name, {})), peer, steps)
    return race(lambda: swclqr.solve(problem.replace(), **options), solver, seconds=1)


def compare(name: str) -> Comparison:
    """Run every solver on a problem, and then race swclqr against its closest rival."""
    problem = REFERENCE[name]()
    solution, ours = timed(lambda: swclqr.solve(problem.replace(), **OPTIONS.get(name, {})))
    J = audit(solution.problem, solution.u, solution.delta, solution.x).J
    runs = {peer: best_run(problem.replace(**FOR_PEERS.get(name, {})), peer, J) for peer in PEERS}
    done = [run for run in runs.values() if run]
    rival, mark = closest(done)
    solved = verdict(solution) == ("unsolved" if name in INFEASIBLE else "solved")
    if name in INFEASIBLE:
        rival, mark = min(done, key=lambda run: run.solve, default=None), ""
    speed_up, summary = None, "–" if solved else "**failed**"
    if solved and rival:
        ours, theirs = isolated(duel, name, rival.peer, rival.steps)
        runs[rival.peer], speed_up = rival._replace(solve=theirs), theirs / ours
        summary = ratio(speed_up) + mark
    elif ours < 1:
        (ours,) = race(
            lambda: swclqr.solve(problem.replace(), **OPTIONS.get(name, {})), seconds=0.3
        )
    cells = [run.describe() if run else "timeout" for run in runs.values()]
    print(name, f"J = {J:.7g}", *done, sep="\n  ", file=sys.stderr)
    return Comparison([name, figure(1e3 * ours), *cells, summary], solved, speed_up)


def reference_table(problems: Iterable[str] = PROBLEMS) -> str:
    """Compare on the reference problems."""
    results = {name: compare(name) for name in problems}
    speed_ups = [each.speed_up for each in results.values() if each.speed_up]
    alone = sum(each.solved and not each.speed_up for each in results.values())
    head = ["Problem", "swclqr", *PEERS.values(), "Speed-up"]
    text = table(head, [each.row for each in results.values()]) + "\n"
    if speed_ups:
        text += (
            f"Over the {len(speed_ups)} problems that both swclqr and a peer settle, the geometric "
            f"mean of the speed-up is {geometric_mean(speed_ups):.2g}. "
            f"swclqr is the slower on {sum(each < 1 for each in speed_ups)} of them. "
        )
    failed = [name for name, each in results.items() if not each.solved]
    return text + (
        f"Of all {len(results)} problems, swclqr alone solves {alone or 'none'}, "
        f"and it fails on {len(failed) or 'none'}{listing(failed)}.\n"
    )
