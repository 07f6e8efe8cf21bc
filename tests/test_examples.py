"""Tests that the lesson agrees with solve, and that each example does what it says."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint

import examples
import swclqr
import test_swclqr
from tests.helpers import assert_same_problem, checked, geared_cart
from tests.truth import verdict


def test_the_lesson_solves_example_3():
    problem = examples.paper_3()
    taught = examples.lesson(problem)
    assert type(taught) is swclqr.Trajectory
    assert taught.tau.round(3).tolist() == [0.1, 0.297, 0.433, 0.642, 0.767]
    assert taught.J == approx(swclqr.solve(problem).J, rel=1e-9)


@pytest.mark.parametrize(
    "problem",
    [
        geared_cart(cycles=1, E=10, u_min=-1, u_max=1),
        geared_cart(cycles=1, t0=1, tf=3, u_min=[[0.2], [-1]]),
        swclqr.Problem([[0, 1], [-1, 0]], np.eye(2), x0=[1, 2], tf=2, cycles=3, u_min=[-9, -0.5]),
    ],
    ids=["the cart", "bounds by mode", "two inputs"],
)
def test_the_lesson_agrees_with_solve_on_inputs_too(problem):
    taught, solution = examples.lesson(problem), swclqr.solve(problem)
    assert taught.J == approx(solution.J, rel=1e-8)
    assert_allclose(taught.t, solution.t, atol=1e-3)
    used = solution.delta > 0
    assert_allclose(taught.u[used], solution.u[used], atol=1e-3)


def test_the_lesson_skips_a_useless_mode():
    assert_allclose(examples.lesson(swclqr.Problem([1, -1], x0=1, tf=1)).delta, [0, 1], atol=1e-9)


def test_the_lesson_prints_one_phase_and_a_gradient_that_differences_confirm(capsys):
    problem = geared_cart(cycles=1, E=10, u_min=0.2)
    examples.lesson(problem)
    printed = capsys.readouterr().out

    def numbers(label):
        (text,) = re.findall(rf"(?s)\n{label} +(\[.*?\])\n(?! )", printed)
        return np.array(re.sub(r"[][]", " ", text).split(), float)

    first = swclqr.simulate(problem, 0.2, problem.tf / 2)
    F, S = numbers(r"F_\d =").reshape(4, 4), numbers(r"S_\d =").reshape(3, 3)
    assert_allclose(F @ [*first.x[0], 1, 0.2], [*first.x[1], 1, 0.2], atol=1e-3)
    assert_allclose(S, first.cost_to_go()[0], atol=1e-4)
    _, dJ_du, dJ_ddelta = swclqr.cost_and_gradient(problem, first.u, first.delta)
    for way in "by Theorem 2", "by differences":
        assert_allclose(numbers(f"dJ/du +{way}"), dJ_du.ravel(), atol=1e-4)
        assert_allclose(numbers(f"dJ/ddelta +{way}"), dJ_ddelta, atol=1e-4)


def test_the_lesson_shows_a_bound_that_binds_and_a_phase_that_collapses(capsys):
    examples.lesson(examples.two_gears())
    rows = [row.split(maxsplit=6) for row in re.findall(r"(?m)^ +\d .*", capsys.readouterr().out)]
    assert [row[6:] for row in rows] == [["input on its bound"], [], [], ["collapsed"]]
    delta, dJ_ddelta, u, dJ_du = np.array([row[2:6] for row in rows], float).T
    assert u[0] == 1 and dJ_du[0] < -0.01 and not dJ_du[1:].any()
    assert delta[3] == 0 and dJ_ddelta[3] > dJ_ddelta[0] + 0.01
    assert_allclose(dJ_ddelta[:3], dJ_ddelta[0], atol=2e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"c": [0, 1]},
        {"N": [0.1, 0]},
        {"x_ref": [1, 0]},
        {"r": 1},
        {"x_max": 9},
        {"xf_min": 0},
        {"path": LinearConstraint([1, 0, 1], -9, 9)},
        {"delta_max": 3},
        {"min_dwell": 0.1},
        {"tf_min": 1},
        {"cost_rate": 1},
        {"switch_cost": 1},
        {"timetable": {1: {"R": 2}}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_lesson_refuses_what_the_paper_lacks_by_name(change, capsys):
    with pytest.raises(ValueError, match=f"problem: .* got one with {next(iter(change))}"):
        examples.lesson(geared_cart(**change))
    assert not capsys.readouterr().out


def test_the_lesson_refuses_the_car():
    with pytest.raises(ValueError, match="the paper covers"):
        examples.lesson(examples.car())


@pytest.fixture
def plans(monkeypatch):
    """The result of every solve."""
    plans, solve = [], swclqr.solve

    def recorded(problem, **options):
        plans.append(solve(problem, **options))
        return plans[-1]

    monkeypatch.setattr(swclqr, "solve", recorded)
    return plans


def test_the_noisy_loop_rides_its_bound_and_every_step_succeeds(plans):
    run = examples.noisy_loop(examples.cruise())
    assert len(plans) == 200 and all(plan.success for plan in plans)
    measured = np.array([plan.problem.x0 for plan in plans])
    assert (measured - run.x[:-1]).std() == approx(0.01, rel=0.2)
    assert (measured[:, 1] > 1.2).sum() > 50  # a hard bound would refuse each of these
    assert_allclose(run.state(np.linspace(2, 13, 111))[:, 1], 1.2, atol=0.04)
    assert np.abs(run.u).max() <= 1
    assert_allclose(run.x[-1], 0, atol=0.05)


def test_the_car_shifts_where_the_next_gear_pulls_harder_and_takes_the_least_time():
    solution = swclqr.solve(examples.car())
    assert solution.success and [mode for mode, _, _ in solution.schedule()] == [0, 1, 2, 3]
    pull, fade = np.array([6, 4, 2.5]), np.array([0.35, 0.13, 0.04])
    speeds = np.r_[0, np.diff(pull) / np.diff(fade), 30]
    times = np.log((pull - fade * speeds[:-1]) / (pull - fade * speeds[1:])) / fade
    speeding_up = ((pull * times - np.diff(speeds)) / fade).sum()
    braking = 30**2 / (2 * 6)
    least = times.sum() + (500 - speeding_up - braking) / 30 + 30 / 6
    assert solution.J == approx(least, rel=1e-7) and solution.t[-1] == approx(solution.J)
    assert_allclose(solution.x[:4, 1], speeds, atol=1e-2)
    assert_allclose(solution.x[-1], [500, 0], atol=1e-5)


def test_the_inverter_follows_the_sine():
    """Replay the switching on the circuit alone, and compare with the sine itself."""
    solution = checked(examples.inverter())
    x, errors = [10, 0], []
    for mode, start, end in solution.schedule():

        def circuit(t, x, bridge=(400, 0, -400)[mode]):
            return [(bridge - x[1]) / 10e-3, (x[0] - x[1] / 10) / 100e-6]

        times = np.linspace(start, end, 200)
        y = solve_ivp(circuit, (start, end), x, t_eval=times, rtol=1e-10, atol=1e-10).y
        x = y[:, -1]
        errors.extend(y[1] - 325 * np.sin(2 * np.pi * 50 * times))
    assert 9.9 < np.abs(errors).max() < 10 + 1e-4
    assert np.sqrt(2 * solution.J / 20e-3) < 6.5  # the RMS error, in volts


@pytest.mark.parametrize("name", examples.EXAMPLES)
def test_each_example_has_a_description_and_names_that_fit(name):
    example = examples.EXAMPLES[name]
    assert example.describe().endswith(".")
    result = example.method(example.build())
    M, n, m = result.problem.B.shape
    states = example.states or [f"x[{j}]" for j in range(n)]
    inputs = example.inputs or [f"u[{j}]" for j in range(m)]
    modes = example.modes or [f"mode {i}" for i in range(M)]
    assert (len(states), len(inputs), len(modes)) == (n, m, M)
    plt.switch_backend("agg")
    figure = result.plot(example.states, example.inputs, example.modes)
    shown = {text.get_text() for text in figure.findobj(Text)}
    plt.close(figure)
    assert {*states, *inputs} - {None} <= shown and "None" not in shown
    assert M == 1 or {modes[mode] for mode, _, _ in result.schedule()} <= shown


@pytest.mark.parametrize("name", ["lesson", "car"])
def test_an_example_runs_from_the_command_line(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr("sys.argv", ["examples.py", name, "--save", str(tmp_path)])
    examples.main()
    assert {"lesson": "J=2.5160", "car": "J=24.616"}[name] in capsys.readouterr().out
    assert (tmp_path / f"{name}.png").exists()


def test_the_command_line_announces_compilation_before_the_first_solve(monkeypatch, capsys):
    printed = []
    monkeypatch.setattr(swclqr, "solve", lambda _: printed.append(capsys.readouterr().out))
    monkeypatch.setattr("sys.argv", ["examples.py", "paper_3"])
    examples.main()
    assert printed[0].startswith("Compiling")


@pytest.mark.parametrize(
    "changes", [{}, {"switch_cost": 0, "min_dwell": [0.5, 2.5]}], ids=["as it is", "long runs"]
)
def test_the_heat_pump_keeps_its_run_time_and_its_room_in_closed_loop(plans, changes):
    problem = examples.heat_pump().replace(**changes)
    run, shortest = examples.thermostat(problem), problem.min_dwell[1]
    assert all(plan.success for plan in plans)
    assert_allclose([plan.t[0] for plan in plans], 0.25 * np.arange(96))
    assert_allclose([plan.x[0] for plan in plans], run.state(0.25 * np.arange(96)), atol=1e-9)
    finished = run.schedule()[1:-1]  # the first began before t0, and the last goes on
    rests, runs = ([end - start for mode, start, end in finished if mode == i] for i in (0, 1))
    assert len(runs) >= 2 and min(runs) > shortest - 1e-8 and min(rests) > 0.5 - 1e-8
    assert not changes or min(runs) == approx(shortest, rel=1e-8)  # only the run time holds it on
    assert all(verdict(plan) == "solved" for plan in plans[::12])
    by_day, by_night = (run.state(np.linspace(*hours, 200))[:, 0] for hours in [(7, 22), (0, 24)])
    assert by_day.min() > 19.5 and 17.5 < by_night.min() < 19
    assert plans[0].state(0.25)[0] > run.state(0.25)[0] + 0.02  # the house is colder than expected
    assert not run.mode(np.linspace(17.5, 20, 50)).any()  # the dearest hours


def test_a_dearer_start_makes_the_heat_pump_start_less_often():
    problem = examples.heat_pump()
    cheap, dear = (checked(problem.replace(tf=24, cycles=5, switch_cost=[0, c])) for c in (0, 3))
    assert len(dear.schedule()) < len(cheap.schedule())


@pytest.mark.parametrize("period, until", [(100e-6, 7e-3), (20e-6, 1e-3)])
def test_the_converter_replans_at_its_period_and_keeps_its_dwell_time(period, until, plans):
    run = examples.load_pulse(examples.converter(), until, period=period)
    assert all(plan.success for plan in plans) and run.t[-1] == approx(until)
    assert_allclose(np.diff([plan.t[0] for plan in plans]), period)
    switchings = run.t[np.flatnonzero(np.diff(run.modes, prepend=-1))]
    assert np.diff(switchings).min() > 50e-6 * (1 - 1e-8)


def test_the_converter_keeps_its_limit_and_recovers_from_the_load():
    run = examples.load_pulse(examples.converter())
    times = np.linspace(0, run.t[-1], 5001)
    current, voltage = run.state(times).T
    assert current.max() < 4 + 1e-6
    assert voltage[times > 6e-3].min() < 23 and np.abs(voltage[times > 9e-3] - 24).max() < 0.4


@pytest.mark.parametrize(
    "problem",
    [geared_cart(t0=1, tf=5, E=10, u_min=-1, u_max=1, min_dwell=0.3), examples.cruise()],
    ids=["a late start", "a fixed grid"],
)
def test_the_closed_loop_applies_each_plan_s_inputs_beside_the_disturbance(problem, plans):
    push = np.broadcast_to([[0], [1]], problem.B.shape)
    plant = problem.replace(B=np.dstack([problem.B, push]))
    times = problem.t0 + 0.2 * np.arange(10)
    run = examples.closed_loop(problem, plant, problem.t0 + 2, 0.2, lambda t: -0.1 * t)
    assert_allclose([plan.t[0] for plan in plans], times)
    assert_allclose([plan.x[0] for plan in plans], run.state(times), atol=1e-9)
    for plan, t in zip(plans, times + 0.13, strict=True):
        assert run.mode(t) == plan.mode(t)
        assert_allclose(run.input(t), [*plan.input(t), -0.1 * (t - 0.03)])


@pytest.mark.parametrize("name", ["paper_1", "paper_2", "paper_3"])
def test_the_paper_s_examples_pass_the_audit_and_are_those_of_the_method_s_tests(name):
    problem = getattr(examples, name)()
    assert_same_problem(problem, getattr(test_swclqr, name)())
    checked(problem)
