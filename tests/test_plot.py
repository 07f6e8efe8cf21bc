"""Tests of Trajectory.plot."""

import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import examples
from swclqr import Problem, simulate, solve
from tests.helpers import failed, geared_cart


@pytest.fixture(autouse=True)
def without_a_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def panels(figure):
    """Return the names of the curves in each panel."""
    return [texts(ax.get_legend()) for ax in figure.axes if ax.get_legend()]


def styled(ax, linestyle):
    return [line for line in ax.lines if line.get_linestyle() == linestyle]


def test_plot_draws_states_bounds_inputs_and_modes():
    solution = solve(examples.paper_2())
    figure = solution.plot()
    height, speed, inputs = figure.axes
    assert texts(figure.legends[0]) == ["mode 0", "mode 1"]
    for j, ax in enumerate([height, speed]):
        assert_allclose(ax.lines[0].get_ydata(), solution.state(ax.lines[0].get_xdata())[:, j])
    assert len(height.patches) == 2 and 0.5 in styled(height, "--")[0].get_ydata()
    assert inputs.lines[0].get_drawstyle() == "steps-post"
    assert len(solve(examples.paper_3()).plot().axes) == 1


def test_curves_share_a_panel_unless_one_would_be_flat():
    problem = Problem(
        -np.eye(4), np.zeros((4, 2)), x0=[1, 1e-3, 2, 301], c=[0, 0, 0, 300], tf=3, Q=0, cycles=2
    )
    figure = simulate(problem, [[1, 1e-3], [-1, 0]], 1.5).plot()
    assert panels(figure) == [["x[0]", "x[2]"], ["x[1]"], ["x[3]"], ["u[0]"], ["u[1]"]]


def test_many_scales_still_fit_on_a_screen():
    problem = Problem(-np.eye(30), x0=10.0 ** np.arange(-30, 30, 2), tf=1)
    drawn = panels(simulate(problem, None, 1).plot())
    assert len(drawn) <= 6 and sum(map(len, drawn)) == 30


def test_the_reference_is_drawn_where_the_state_is_weighted():
    Q = [np.diag([1, 0, 0]), np.zeros((3, 3))]
    problem = Problem(-np.eye(3), x0=[1, 1, 1], t0=1, tf=9, Q=Q, E=[0, 1, 0], x_ref=[2, 3, 4])
    (ax,) = simulate(problem, None, [1, 2]).plot().axes
    (running,), (final,) = styled(ax, ":"), styled(ax, "None")
    assert_allclose(running.get_xydata(), [[1, 2], [2, 2], [2, np.nan], [4, np.nan]])
    assert final.get_xydata().tolist() == [[4, 3]]
    assert ax.get_xlim() == (1, 4) and 3 < ax.get_ylim()[1] < 4


def test_far_bounds_and_references_flatten_nothing():
    figure = simulate(geared_cart(x_max=1e308, x_ref=1e6), 1, 0.5).plot()
    figure.canvas.draw()
    assert max(ax.get_ylim()[1] for ax in figure.axes) < 10


def test_names():
    trajectory = simulate(geared_cart(), 1, 0.5)
    figure = trajectory.plot(
        state_names=iter(["place", "speed"]), input_names="force", mode_names=("low", "high")
    )
    assert sum(panels(figure), []) == ["place", "speed", "force"]
    assert texts(figure.legends[0]) == ["low", "high"]
    for name in ("state_names", "input_names", "mode_names"):
        with pytest.raises(ValueError, match=f"^{name}: expected a list of"):
            trajectory.plot(**{name: ["a", "b", "c"]})
    assert len(plt.get_fignums()) == 1


def test_many_stays_get_a_strip_of_their_own():
    *curves, strip = simulate(geared_cart(cycles=100), 1, 0.02).plot().axes
    assert not any(ax.patches or ax.collections for ax in curves)
    assert [len(row.get_paths()) for row in strip.collections] == [100, 100]


def test_an_empty_trajectory_is_drawn_as_its_first_state():
    figure = simulate(geared_cart(), 0, 0).plot()
    figure.canvas.draw()
    assert sum(panels(figure), []) == ["x[0]", "x[1]", "u[0]"]
    points = {tuple(xy) for ax in figure.axes for line in ax.lines for xy in line.get_xydata()}
    assert {(0, -3), (0, 0)} <= points and {t for t, _ in points} == {0}


def test_an_overflowed_trajectory_is_drawn_within_finite_limits():
    figure = failed(Problem(1000, x0=1, tf=1), "Overflow").plot()
    figure.canvas.draw()
    (ax,) = figure.axes
    assert panels(figure) == [["x[0]"]]
    assert ax.get_xlim() == (0, 1) and np.isfinite(ax.get_ylim()).all()


def test_an_old_or_missing_matplotlib_is_an_import_error(monkeypatch):
    trajectory = simulate(geared_cart(), 1, 0.5)
    monkeypatch.setattr(matplotlib, "__version__", "3.6.3")
    with pytest.raises(ImportError, match="3.7 or later, not 3.6.3"):
        trajectory.plot()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        trajectory.plot()
