"""swclqr and its peers as the phases and the states of a problem grow."""

import sys
from pathlib import Path

from side_by_side import PEERS, run_peer
from timing import isolated, race, show

import swclqr
from tests.problems import SWEEPS
from tests.truth import verdict

CAP = 5  # seconds for a peer to build and solve. To exceed them ends its sweep.
RK4_STEPS = 4
DIMENSIONS = "phases", "states"

Times = dict[str, list[float]]  # each solver's seconds, for the sizes that it finished


def our_time(problem: swclqr.Problem) -> float:
    """Return the seconds for Problem plus solve."""
    return race(lambda: swclqr.solve(problem.replace()), seconds=0.2)[0]


def sweep(dimension: str, points: int | None) -> Times:
    """Return the times for one dimension, at its first few sizes or at all."""
    build, sizes = SWEEPS[dimension]
    times: Times = {label: [] for label in ("swclqr", *PEERS.values())}
    for index, size in enumerate(sizes[:points]):
        problem = build(size)
        solution = swclqr.solve(problem)
        if (outcome := verdict(solution)) != "solved":
            raise RuntimeError(f"swclqr's time for {size} {dimension} does not count: {outcome}")
        times["swclqr"].append(our_time(problem))
        for peer, label in PEERS.items():
            if len(times[label]) == index:
                if run := isolated(run_peer, problem, peer, RK4_STEPS, solution.J, CAP):
                    times[label].append(run.solve)
                    print(size, dimension, run, file=sys.stderr)
    return times


def draw(results: dict[str, Times], picture: Path) -> None:
    """Save a plot of the times, with a panel for each dimension."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    (axes,) = figure.subplots(1, len(results), sharey=True, squeeze=False)
    for ax, (dimension, times) in zip(axes, results.items(), strict=True):
        sizes = SWEEPS[dimension][1][: len(times["swclqr"])]
        for label, seconds in times.items():
            style = "o-" if label == "swclqr" else ".--"
            ax.loglog(sizes[: len(seconds)], seconds, style, label=label)
        ax.set_xticks(sizes, sizes)
        ax.set_xticks([], minor=True)
        ax.set_xlabel(dimension)
    axes[0].set_ylabel("seconds to solve")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncol=4, frameon=False
    )
    figure.savefig(picture, dpi=100)


def summary(dimension: str, times: Times) -> str:
    """Return a sentence on the largest size, and on how far the peers get."""
    ours, *theirs = times.values()
    sizes = SWEEPS[dimension][1][: len(ours)]
    reach = max(map(len, theirs))
    losses = sum(any(t[i] < ours[i] for t in theirs if i < len(t)) for i in range(reach))
    return (
        f"- With {sizes[-1]:,} {dimension} swclqr takes {show(ours[-1])}. "
        f"The peers get as far as {sizes[reach - 1] if reach else 0:,}, "
        f"and beat it at {losses or 'none'} of the {len(sizes)} sizes.\n"
    )


def sweep_summary(plot: Path | None = None, points: int | None = None) -> str:
    """Sweep each dimension, and draw the times if a file is named."""
    results = {dimension: sweep(dimension, points) for dimension in DIMENSIONS}
    if plot:
        draw(results, plot)
    return "".join(summary(*each) for each in results.items())
