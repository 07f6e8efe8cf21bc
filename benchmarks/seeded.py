"""Eight seeded families of random problems. Every problem is feasible by construction."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from swclqr import Problem
from tests.truth import generator, samples

Case = tuple[Problem, dict[str, Any]]  # a problem and the options for solve
Span = tuple[int, int]  # both ends included
HELD_OUT = 30_000  # seeds from here on are for reporting: never tune the solver on them


def count(rng: Generator, span: Span) -> int:
    """Draw a whole number."""
    return int(rng.integers(*span, endpoint=True))


def log_uniform(rng: Generator, low: float, high: float, size: Any = None) -> Any:
    """Draw evenly on a logarithmic scale."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def system(
    rng: Generator,
    abscissa: tuple[float, float],
    modes: Span = (2, 4),
    states: Span = (2, 5),
    inputs: Span = (0, 2),
) -> Problem:
    """Draw modes whose rightmost poles have real parts in the given range, and a cost."""
    M, n, m = (count(rng, span) for span in (modes, states, inputs))
    A = rng.normal(scale=rng.uniform(1, 2.5) / np.sqrt(n), size=(M, n, n))
    shifts = rng.uniform(*abscissa, M) - np.linalg.eigvals(A).real.max(axis=1)
    return Problem(
        A + shifts[:, None, None] * np.eye(n),
        rng.normal(size=(M, n, m)),
        x0=rng.normal(size=n),
        tf=rng.uniform(1, 3),
        Q=rng.uniform(0.1, 3, n),
        R=log_uniform(rng, 0.01, 3),
        E=rng.choice([0, 1]),
    )


def with_phases(rng: Generator, problem: Problem, phases: Span) -> Problem:
    """Offer about this many phases, in whole cycles."""
    return problem.replace(cycles=max(1, count(rng, phases) // len(problem.A)))


def perhaps_saturated(rng: Generator, problem: Problem) -> Problem:
    """Bound the inputs by 1, two times in three."""
    return problem.replace(u_min=-1, u_max=1) if rng.random() < 2 / 3 else problem


def hemmed_in(rng: Generator, problem: Problem) -> Problem:
    """Add state bounds 0.5% to 20% outside a random schedule, and perhaps its end as a target."""
    (M, n, m), modes = problem.B.shape, problem.modes
    shares = rng.gamma(2, size=len(modes))
    x, lows, highs = problem.x0, np.full((M, n), np.inf), np.full((M, n), -np.inf)
    for i, duration in zip(modes, problem.tf * shares / shares.sum(), strict=True):
        Z = generator(problem.A[i], problem.B[i], problem.c[i])
        visited = samples(Z, np.r_[x, rng.uniform(-0.9, 0.9, m), 1], duration)[:, :n]
        lows[i] = np.minimum(lows[i], visited.min(axis=0))
        highs[i] = np.maximum(highs[i], visited.max(axis=0))
        x = visited[1024]
    size = np.abs([lows, highs]).max(axis=(0, 1))
    if rng.random() < 0.7:  # one box for all modes
        lows, highs = lows.min(axis=0), highs.max(axis=0)
    shape = (2, *lows.shape)
    gaps = np.where(rng.random(shape) < 0.6, size * log_uniform(rng, 0.005, 0.2, shape), np.inf)
    leeway = np.where((rng.random() < 0.4) & (rng.random(n) < 0.5), 0, np.inf)
    return problem.replace(
        x_min=lows - gaps[0], x_max=highs + gaps[1], xf_min=x - leeway, xf_max=x + leeway
    )


def plain(rng: Generator) -> Case:
    """Stable and unstable modes, for a few time constants."""
    return perhaps_saturated(rng, system(rng, (-1.5, 1))).replace(cycles=count(rng, (1, 5))), {}


def long(rng: Generator) -> Case:
    """Stable modes, for so long that a short transient decides the cost."""
    problem = system(rng, (-3, -0.3))
    return problem.replace(tf=log_uniform(rng, 30, 1000), cycles=count(rng, (1, 4))), {}


def unstable(rng: Generator) -> Case:
    """Unstable modes, which the inputs must hold for a long time."""
    problem = system(rng, (0.3, 2), modes=(1, 2), states=(2, 4), inputs=(1, 2))
    return with_phases(rng, problem.replace(tf=rng.uniform(5, 25)), (12, 40)), {}


def bang(rng: Generator) -> Case:
    """Bounded inputs without a cost, so that the best ones jump between their bounds."""
    problem = system(rng, (-1, 0.3), modes=(1, 2), states=(2, 4), inputs=(1, 2))
    problem = problem.replace(R=0, u_min=-0.5, u_max=0.5)
    return problem.replace(tf=rng.uniform(1, 5), cycles=count(rng, (3, 10))), {}


def bounded(rng: Generator) -> Case:
    """Inputs and tight state bounds."""
    problem = perhaps_saturated(rng, system(rng, (-1.5, 1.5), modes=(1, 3), inputs=(1, 2)))
    return hemmed_in(rng, with_phases(rng, problem, (6, 24))), {}


def relay(rng: Generator) -> Case:
    """Drifts in place of inputs, a reference and tight state bounds, as in a power converter."""
    problem = system(rng, (-1.5, 0), modes=(2, 3), states=(1, 3), inputs=(0, 0))
    M, n, _ = problem.B.shape
    problem = problem.replace(c=rng.normal(scale=2, size=(M, n)), x_ref=rng.normal(size=n))
    return hemmed_in(rng, problem.replace(tf=rng.uniform(1, 5), cycles=count(rng, (2, 8)))), {}


def dwell(rng: Generator) -> Case:
    """Stays of at least 4% to 25% of the horizon."""
    problem, _ = plain(rng)
    shortest = rng.uniform(0.04, 0.25) * problem.tf
    return problem.replace(cycles=count(rng, (2, 6)), min_dwell=shortest), {}


def free_order(rng: Generator) -> Case:
    """Modes in any order, with a limit on the phases."""
    problem, _ = plain(rng)
    return problem.replace(cycles=1), {"max_phases": count(rng, (4, 12))}


FAMILIES: dict[str, Callable[[Generator], Case]] = {
    draw.__name__: draw for draw in (plain, long, unstable, bang, bounded, relay, dwell, free_order)
}


def case(family: str, seed: int) -> Case:
    """Return one problem of a family, and its options."""
    return FAMILIES[family](np.random.default_rng([seed, *family.encode()]))
