"""Draw collapse.png, the picture in method.md. Run it as `python -m docs.collapse`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint, minimize

import examples
import swclqr

COLOURS = ["#e69f5c", "#7fb2d8"]


def iterates(problem: swclqr.Problem) -> tuple[np.ndarray, np.ndarray]:
    """Run the paper's method, and return J and the durations at each of SLSQP's iterates.

    SLSQP asks for a gradient only at the points that it accepts, so that is where we record them.
    """
    K, tf = len(problem.modes), problem.tf
    costs, durations = [], []

    def evaluate(v: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return swclqr.cost_and_gradient(problem, v[:K, None], tf * v[K:].clip(0))

    def gradient(v: np.ndarray) -> np.ndarray:
        J, dJ_du, dJ_ddelta = evaluate(v)
        costs.append(J)
        durations.append(tf * v[K:].clip(0))
        return np.append(dJ_du, tf * dJ_ddelta) / unit

    is_duration = np.repeat([0.0, 1.0], K)  # v holds the inputs, then shares of the horizon
    unit = evaluate(is_duration / K)[0]
    minimize(
        lambda v: evaluate(v)[0] / unit,
        is_duration / K,
        method="SLSQP",
        jac=gradient,
        bounds=[(problem.u_min[0, 0], problem.u_max[0, 0])] * K + [(0, 1)] * K,
        constraints=LinearConstraint(is_duration, 1, 1),
        options={"ftol": 1e-8, "maxiter": 500},
    )
    return np.array(costs), np.array(durations)


def draw() -> Figure:
    """Draw the phases of the lesson's cart, with one row for each iteration."""
    problem = examples.two_gears().replace(cycles=4)
    costs, durations = iterates(problem)
    rows, starts = np.arange(len(costs)), durations.cumsum(axis=1) - durations
    figure, (phases, cost) = plt.subplots(
        1, 2, sharey=True, width_ratios=[4, 1], figsize=(8, 4.5), layout="constrained"
    )
    for k, mode in enumerate(problem.modes):
        bars = {"height": 1, "color": COLOURS[mode], "edgecolor": "white", "linewidth": 0.5}
        phases.barh(rows, durations[:, k], left=starts[:, k], **bars)
        for row in 0, rows[-1]:
            if durations[row, k] > 0.01:
                middle = starts[row, k] + durations[row, k] / 2
                phases.text(middle, row + (2 if row else -1.5), str(k), ha="center", va="center")
    phases.set(xlabel="time", ylabel="iteration of SLSQP", xlim=(0, problem.tf))
    phases.set_ylim(len(rows) + 2.5, -3.5)
    figure.legend(
        phases.containers[:2], ["strong gear", "weak gear"], loc="outside upper left", ncols=2
    )
    cost.semilogx(costs[:-1] - costs[-1], rows[:-1], color="black")
    cost.set(xlabel="J above its last value")
    return figure


if __name__ == "__main__":
    draw().savefig(Path(__file__).with_suffix(".png"), dpi=110)
