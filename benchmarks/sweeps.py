"""swclqr and its peers as each dimension of a problem grows."""

from pathlib import Path

from side_by_side import PEERS, Run, run_peer
from timing import isolated, race, show, table

import swclqr
from tests.problems import SWEEPS
from tests.truth import verdict

CAP = 5  # seconds for a peer to build and solve. To exceed them ends its sweep.
RK4_STEPS = 4

Times = dict[str, list[float]]  # each solver's seconds, for the sizes that it finished


def our_time(problem: swclqr.Problem) -> float:
    """Return the seconds for Problem plus solve."""
    return race(lambda: swclqr.solve(problem.replace()), seconds=0.2)[0]


def sweep(dimension: str) -> tuple[list[list[str]], Times]:
    """Return the rows and the times for one dimension."""
    build, sizes = SWEEPS[dimension]
    times: Times = {label: [] for label in ("swclqr", *PEERS.values())}
    rows = []
    for index, size in enumerate(sizes):
        problem = build(size)
        solution = swclqr.solve(problem)
        times["swclqr"].append(seconds := our_time(problem))
        flaw = "" if (outcome := verdict(solution)) == "solved" else f"; {outcome}"
        row = [f"{size} {dimension}", show(seconds) + flaw]
        for peer, label in PEERS.items():
            run: Run | None = None
            if len(times[label]) == index:
                run = isolated(run_peer, problem, peer, RK4_STEPS, solution.J, CAP)
                row.append(f"{show(run.solve)}; J {run.excess:+.0e}" if run else f"over {CAP} s")
            else:
                row.append("not run")
            if run:
                times[label].append(run.solve)
        rows.append(row)
    return rows, times


def draw(results: dict[str, Times], picture: Path) -> None:
    """Save a plot of the times, with a panel for each dimension."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    (axes,) = figure.subplots(1, len(results), sharey=True, squeeze=False)
    for ax, (dimension, times) in zip(axes, results.items(), strict=True):
        sizes = SWEEPS[dimension][1]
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


def sweep_table(picture: Path | None = None) -> str:
    """Sweep each dimension, and draw the times if a file is named."""
    rows, results = [], {}
    for dimension in SWEEPS:
        new_rows, results[dimension] = sweep(dimension)
        rows += new_rows
    if picture:
        draw(results, picture)
    return table(["Size", "swclqr", *PEERS.values()], rows)
