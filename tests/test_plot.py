"""Tests of Trajectory.plot."""

import sys
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import examples
from swclqr import Problem, simulate, solve
from tests.helpers import CART, INF, failed, geared_cart, priced_cart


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


def tints(ax):
    """Return the corners of each band, as a list for each name of a mode."""
    return [[path.vertices for path in bands.get_paths()] for bands in ax.collections]


def marked(ax, marker):
    return [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == marker]


def test_plot_draws_states_bounds_inputs_and_modes():
    solution = solve(examples.paper_2())
    figure = solution.plot()
    height, speed, *inputs = figure.axes
    assert texts(figure.legends[0]) == ["mode 0", "mode 1"]
    for j, ax in enumerate([height, speed]):
        assert_allclose(ax.lines[0].get_ydata(), solution.state(ax.lines[0].get_xdata())[:, j])
    assert 0.5 in styled(height, "--")[0].get_ydata()
    assert [ax.lines[0].get_drawstyle() for ax in inputs] == 3 * ["steps-post"]
    for ax in figure.axes:
        spans = [(band[:, 0].min(), band[:, 0].max()) for (band,) in tints(ax)]
        assert_allclose(spans, [stay[1:] for stay in solution.schedule()])
    assert len(solve(examples.paper_3()).plot().axes) == 2


def test_each_signal_has_a_panel_so_that_none_is_flat():
    problem = Problem(
        -np.eye(4), np.zeros((4, 2)), x0=[1, 1e-3, 2, 301], c=[0, 0, 0, 300], tf=3, Q=0, cycles=2
    )
    figure = simulate(problem, [[1, 1e-3], [-1, 0]], 1.5).plot()
    assert panels(figure) == [["x[0]"], ["x[1]"], ["x[2]"], ["x[3]"], ["u[0]"], ["u[1]"]]


def test_many_scales_still_fit_on_a_screen():
    problem = Problem(-np.eye(30), x0=10.0 ** np.arange(-30, 30, 2), tf=1)
    drawn = panels(simulate(problem, None, 1).plot())
    assert len(drawn) <= 6 and sum(map(len, drawn)) == 30


def test_the_reference_is_drawn_where_the_state_is_weighted():
    Q = [np.diag([1, 0, 0]), np.zeros((3, 3))]
    problem = Problem(-np.eye(3), x0=[1, 1, 1], t0=1, tf=9, Q=Q, E=[0, 1, 0], x_ref=[2, 3, 4])
    first, second, third = simulate(problem, None, [1, 2]).plot().axes
    (running,) = styled(first, ":")
    assert_allclose(running.get_xydata(), [[1, 2], [2, 2], [2, np.nan], [4, np.nan]])
    assert marked(second, "o") == [[[4, 3]]]
    assert [len(ax.lines) for ax in (first, second, third)] == [2, 2, 1]
    assert second.get_xlim() == (1, 4) and 3 < second.get_ylim()[1] < 4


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


@pytest.mark.parametrize(("cycles", "is_strip"), [(15, False), (16, True), (100, True)])
def test_many_stays_shrink_to_a_low_strip(cycles, is_strip):
    for ax in simulate(geared_cart(cycles=cycles), 1, 2 / cycles).plot().axes:
        assert [len(bands) for bands in tints(ax)] == [cycles, cycles]
        height = np.array(tints(ax))[..., 1].max()  # as a fraction of the panel
        assert 0 < height < 0.15 if is_strip else height == 1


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


def test_a_failure_says_so_and_marks_its_worst_violation():
    # x[0] = sin(t) peaks at π/2.
    problem = Problem([[0, 1], [-1, 0]], x0=[0, 1], tf=3, x_max=[0.9, INF])
    figure = failed(problem, "No feasible point").plot()
    assert figure.axes[0].get_title() == "No success: x_max[0] is violated by 0.1"
    assert "worst violation" in texts(figure.legends[-1])
    for ax in figure.axes:
        assert_allclose(ax.lines[-1].get_xdata(), np.pi / 2, atol=1e-5)
    assert not solve(problem.replace(x_max=2)).plot().axes[0].get_title()


def test_a_feasible_failure_says_so_and_marks_nothing():
    figure = failed(examples.paper_3(), "iteration limit", max_iter=0).plot()
    assert figure.axes[0].get_title() == "No success"
    assert "worst violation" not in sum(map(texts, figure.legends), [])


def test_terminal_targets_and_bounds_are_drawn_at_the_end():
    problem = Problem(**CART, x0=[0, 0], tf=2, cycles=4, xf_min=[1, -0.5], xf_max=[1, INF])
    place, speed, force = solve(problem).plot().axes
    assert marked(place, "X") == [[[2, 1]]]
    assert marked(speed, "^") == [[[2, -0.5]]] and not marked(speed, "v")
    assert len(force.lines) == 1


@pytest.mark.parametrize("most", [1, 0.01])
def test_a_target_that_a_failure_misses_by_far_is_drawn(most):
    problem = Problem(0, 1, x0=0, tf=1, u_min=-most, u_max=most, xf_min=5, xf_max=5)
    ax = failed(problem, "No feasible point").plot().axes[0]
    assert marked(ax, "X") == [[[1, 5]]] and ax.get_ylim()[1] >= 5


def test_modes_with_one_name_share_a_colour_and_an_entry():
    trajectory = simulate(Problem([-1, -2, -3], x0=1, tf=3), None, 1)
    figure = trajectory.plot(mode_names=["cheap", "dear", "cheap"])
    (ax,) = figure.axes
    assert texts(figure.legends[0]) == ["cheap", "dear"] and [*map(len, tints(ax))] == [2, 1]
    cheap, dear = (bands.get_facecolor().tolist() for bands in ax.collections)
    assert len(cheap) == 1 and cheap != dear


def test_many_modes_have_distinct_colours():
    (ax,) = simulate(Problem(-np.arange(24), x0=1, tf=24), None, 1).plot().axes
    assert len({tuple(bands.get_facecolor()[0]) for bands in ax.collections}) == 24


def test_one_mode_gets_no_tint_and_no_legend_of_modes():
    figure = simulate(Problem(**CART, x0=[1, 0], tf=2, Q=0, cycles=4), 1, 0.5).plot()
    assert not figure.legends and not any(ax.collections or ax.patches for ax in figure.axes)


def test_names_stay_text_unless_they_are_valid_mathtext():
    names = {"state_names": ["$a_b_c$", "_speed"], "input_names": ["$x_1$"]}
    figure = simulate(geared_cart(), 1, 0.5).plot(**names, mode_names=["_low", r"$\nothing$"])
    figure.canvas.draw()
    assert panels(figure) == [["$a_b_c$"], ["_speed"], ["$x_1$"]]
    assert texts(figure.legends[0]) == ["_low", r"$\nothing$"]
    broken, _, valid = (ax.get_legend().get_texts()[0] for ax in figure.axes)
    assert valid.get_parse_math() and not broken.get_parse_math()


def test_a_horizon_of_microseconds_gets_ticks_that_are_short_and_apart():
    figure = simulate(Problem(-1e4, x0=1, tf=200e-6), None, 200e-6).plot()
    figure.canvas.draw()
    labels = figure.axes[-1].get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert all(a.x1 < b.x0 for a, b in zip(boxes, boxes[1:], strict=False))
    assert not any("0.000" in label.get_text() for label in labels)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_plot_draws_into_a_given_figure_or_subfigure(layout):
    trajectory, whole = simulate(geared_cart(), 1, 0.5), plt.figure(layout=layout)
    assert trajectory.plot(figure=whole) is whole and len(whole.axes) == 3
    halved = plt.figure(layout=layout)
    left, right = halved.subfigures(1, 2)
    assert trajectory.plot(figure=right) is right and (len(left.axes), len(right.axes)) == (0, 3)
    whole.canvas.draw()
    halved.canvas.draw()
    with pytest.raises(ValueError, match="^figure: expected"):
        trajectory.plot(figure=whole.axes[0])
    assert len(plt.get_fignums()) == 2


def test_a_reference_for_each_mode_is_drawn_in_its_own_stays():
    figure = simulate(priced_cart(cycles=1), 0.5, [1, 3]).plot()
    figure.canvas.draw()
    (reference,) = styled(figure.axes[0], ":")
    assert reference.get_xydata().tolist() == [[0, 0], [1, 0], [1, 0.2], [4, 0.2]]


def test_bounds_and_references_are_drawn_as_the_timetable_changes_them():
    timetable = {1: {"x_ref": 1, "u_max": 0.9}, 2: {"x_min": 0.5}}
    problem = Problem(0, 1, x0=0, tf=3, cycles=2, u_max=1, timetable=timetable)
    state, push = simulate(problem, [[1], [0]], 1.5).plot().axes
    times = [0, 1, 1, 1.5, 1.5, 2, 2, 3]
    for ax, style, levels in (
        (state, ":", [0, 1, 1, 1]),
        (state, "--", [np.nan, np.nan, np.nan, 0.5]),
        (push, "--", [1, 0.9, 0.9, 0.9]),
    ):
        (line,) = styled(ax, style)
        assert_allclose(line.get_xydata(), np.c_[times, np.repeat(levels, 2)])


def test_61_states_share_six_panels_and_leave_them_room():
    run = simulate(Problem(-np.eye(61), x0=np.arange(61), tf=1), None, 1)
    figure = run.plot()
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # matplotlib warns if the legends crush the panels
        figure.canvas.draw()
    starts = [line.get_ydata()[0] for ax in figure.axes for line in styled(ax, "-")]
    assert len(figure.axes) == 6 and starts == list(range(61))
    assert all(min(ax.get_position().size * [1, 6]) > 0.3 for ax in figure.axes)


def test_none_for_a_name_hides_that_signal():
    run = simulate(geared_cart(x_max=[9, 0.5]), 1, 0.5)
    figure = run.plot([None, "speed"], [None])
    (ax,) = figure.axes
    assert panels(figure) == [["speed"]] and 0.5 in styled(ax, "--")[0].get_ydata()
    assert_allclose(ax.lines[0].get_ydata(), run.state(ax.lines[0].get_xdata())[:, 1])
    assert panels(run.plot([None, None], ["force"])) == [["force"]]


def test_hidden_states_take_no_share_of_the_panels():
    run = simulate(Problem(-np.eye(61), x0=np.arange(61), tf=1), None, 1)
    figure = run.plot(["first", *[None] * 59, "last"])
    assert panels(figure) == [["first"], ["last"]]
    assert [ax.lines[0].get_ydata()[0] for ax in figure.axes] == [0, 60]
