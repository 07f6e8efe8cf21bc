"""swclqr's timetable against HiGHS, for which a day on a grid is a mixed-integer programme."""

import sys
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np
from day_ahead import HOURS, KINDS, Day, draw
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import Bounds, LinearConstraint, milp
from seeded import HELD_OUT
from timing import show, span, table, timed

import swclqr
from tests.truth import excess, generator, samples

GRIDS = 15, 5  # minutes
HOLDS = 1e-7  # the largest relative error in a plan of swclqr's
TIE = 1e-4  # HiGHS's default relative gap, within which two costs count as equal


class Replay(NamedTuple):
    """A plan's true cost, and its relative errors."""

    J: float
    error: float  # in the durations, or in the state where a phase begins or ends
    straying: float  # of the state, at any time


class Duel(NamedTuple):
    """The result for one day on one grid. A cost is infinite for want of a plan."""

    ours: float
    theirs: float
    bound: float
    our_time: float
    their_time: float
    is_capped: bool
    straying: float  # of HiGHS's plan

    def is_dearer(self) -> bool:
        """Return whether swclqr loses on cost."""
        return self.ours == np.inf or self.ours > self.theirs * (1 + TIE)

    def cells(self) -> list[str]:
        """Return the figures, with swclqr's losses in bold."""
        costs = self.ours, self.theirs, self.bound
        over = f"{self.ours / self.theirs - 1:+.2%}" if np.isfinite(costs[:2]).all() else "–"
        speed_up = f"{self.their_time / self.our_time:.3g}"
        return [
            *(f"{cost:#.5g}" if np.isfinite(cost) else "none" for cost in costs),
            f"**{over}**" if self.is_dearer() else over,
            show(self.our_time),
            show(self.their_time) + "†" * self.is_capped,
            f"**{speed_up}**" if self.their_time < self.our_time else speed_up,
        ]


def replay(day: Day, modes: Any, delta: Any) -> Replay:
    """Follow a plan whose phases each lie within an hour, with scipy alone."""
    phases = [(mode, length) for mode, length in zip(modes, delta, strict=True) if length > 0]
    n, x, t, last = len(day.x0), day.x0, 0.0, 0
    J = at_ends = anywhere = timing = 0.0
    for mode, length in phases:
        hour = min(int(t + length / 2), HOURS - 1)
        Z = generator(day.A, np.zeros((n, 0)), day.c[hour, mode])
        visited = samples(Z, np.r_[x, 1], length)[:1025, :n]
        at_ends = max(at_ends, excess(visited[[0, -1]], day.x_min[hour], day.x_max))
        anywhere = max(anywhere, excess(visited, day.x_min[hour], day.x_max))
        timing = max(timing, hour - t, t + length - hour - 1)
        J += day.cost_rate[hour, mode] * length + day.switch_cost[last, mode]
        x, t, last = visited[-1], t + length, mode
    for k, (mode, stay) in enumerate(groupby(phases, key=lambda phase: phase[0])):
        if k or mode:  # a first stay in mode 0 began long ago
            timing = max(timing, day.min_dwell[mode] - sum(length for _, length in stay))
    size, at_ends = np.abs(day.x0).max(), max(at_ends, excess(x, day.xf_min, np.inf))
    return Replay(J, max(at_ends / size, timing / HOURS, abs(t / HOURS - 1)), anywhere / size)


def programme(day: Day, minutes: int) -> dict[str, Any]:
    """Return the arguments of milp, for an exact discretisation.

    The variables are a binary for each step and mode, then an indicator for each step and switch,
    then the state after each step. Switches are flows between the modes, and dwell times are Rajan
    and Takriti's turn-on inequalities, which for two modes give the convex hull of the schedules.
    """
    (_, M, n), h, K = day.c.shape, minutes / 60, HOURS * 60 // minutes
    hour = np.arange(K) * minutes // 60
    source, target = np.nonzero(1 - np.eye(M))
    leaves, enters = np.eye(M)[:, source], np.eye(M)[:, target]
    now, before, kron = sparse.eye(K), sparse.eye(K, k=-1), sparse.kron
    flow = expm(np.block([[day.A, np.eye(n)], [np.zeros((n, 2 * n))]]) * h)
    F, pushes = flow[:n, :n], sparse.block_diag([flow[:n, n:] @ c.T for c in day.c[hour]])
    dwell = np.rint(day.min_dwell / h).astype(int).clip(1)
    recent_starts = sum(
        kron(np.tri(K) - np.tri(K, k=-steps), enters * (np.arange(M) == i)[:, None])
        for i, steps in enumerate(dwell)
    )
    rows = sparse.bmat(
        [
            [kron(now, np.ones((1, M))), None, None],  # one mode at a time
            [kron(now - before, np.eye(M)), kron(now, leaves - enters), None],
            [-pushes, None, sparse.eye(K * n) - kron(before, F)],
            [-sparse.eye(K * M), recent_starts, None],  # a mode that began lately is still on
        ],
        format="csc",
    )
    rows.eliminate_zeros()
    equal = np.r_[np.ones(K), 1, np.zeros(K * M - 1), F @ day.x0, np.zeros((K - 1) * n)]
    has_room = np.arange(K)[:, None] + dwell[target] <= K  # the last stay has its dwell time too
    x_min = np.maximum(day.x_min[hour], np.r_[day.x_min[hour[1:]], [day.xf_min]])
    prices = (h * day.cost_rate[hour]).ravel(), np.tile(day.switch_cost[source, target], K)
    c = np.concatenate([*prices, np.zeros(K * n)])
    return {
        "c": c,
        "integrality": np.arange(len(c)) < K * M,
        "bounds": Bounds(
            np.r_[np.zeros(len(c) - K * n), x_min.ravel()],
            np.r_[np.ones(K * M), has_room.ravel(), np.tile(day.x_max, K)],
        ),
        "constraints": LinearConstraint(
            rows, np.r_[equal, np.full(K * M, -np.inf)], np.r_[equal, np.zeros(K * M)]
        ),
    }


def our_cost(day: Day, solution: swclqr.Solution) -> float:
    """Return the cost of a success, which a replay must confirm, and inf for a failure."""
    if not solution.success:
        return np.inf
    truth = replay(day, solution.modes, solution.delta)
    if not max(truth.error, truth.straying, abs(solution.J / truth.J - 1)) <= HOLDS:
        raise RuntimeError(f"a false success: J = {solution.J}, but {truth}")
    return truth.J


def duel(day: Day, minutes: int, cap: float) -> Duel:
    """Run swclqr, HiGHS, and swclqr again, and replay both plans."""

    def ours() -> swclqr.Solution:
        return swclqr.solve(day.problem(), time_limit=60)

    arguments = programme(day, minutes)
    solution, first = timed(ours)
    result, seconds = timed(milp, **arguments, options={"time_limit": cap})
    _, second = timed(ours)
    truth, K, M = Replay(np.inf, 0, 0), HOURS * 60 // minutes, len(day.min_dwell)
    if result.x is not None:
        modes = result.x[: K * M].reshape(K, M).argmax(axis=1)
        truth = replay(day, modes, np.full(K, minutes / 60))
        if truth.error > 1e-5 or truth.J > result.fun * (1 + 1e-5):  # HiGHS works to 1e-6
            raise RuntimeError(f"the programme is not the day: J = {result.fun}, but {truth}")
    bound = -np.inf if result.mip_dual_bound is None else result.mip_dual_bound
    times = (first + second) / 2, seconds
    return Duel(our_cost(day, solution), truth.J, bound, *times, result.status == 1, truth.straying)


def highs_table(count: int = 1, first_seed: int = HELD_OUT, cap: float = 60) -> str:
    """Compare on this many days of each kind, on each grid."""
    seeds, rows, duels = range(first_seed, first_seed + count), [], []
    swclqr.solve(draw("tank", 0).problem())  # so that no timed call compiles
    for kind, seed, minutes in product(KINDS, seeds, GRIDS):
        duels.append(duel(draw(kind, seed), minutes, cap))
        rows.append([f"{kind} {seed}" if count > 1 else kind, str(minutes), *duels[-1].cells()])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    head = ["Day", "Grid", "Our J", "HiGHS's J", "Bound", "Excess", "Our time", "HiGHS's"]
    dearer = sum(each.is_dearer() for each in duels)
    wins = sum(not each.is_dearer() and 10 * each.our_time <= each.their_time for each in duels)
    return table([*head, "Speed-up"], rows) + (
        f"\nEach kind has {f'seeds {span(seeds)}' if count > 1 else f'seed {first_seed:,}'}, "
        f"and † marks the cap of {cap:g} s. Of {len(duels)} rows, swclqr loses on cost in "
        f"{dearer or 'none'}, and is no dearer in a tenth of the time in {wins or 'none'}. "
        "HiGHS's worst relative violation between grid points is "
        f"{max(each.straying for each in duels):.0e}.\n"
    )
