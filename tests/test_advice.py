"""Tests that the message says when more phases would pay."""

import pytest

import examples
from swclqr import Problem, solve
from tests import problems, thermostat
from tests.helpers import CART, INF, checked, failed, geared_cart


@pytest.mark.parametrize(
    ("problem", "few", "many"),
    [
        (Problem(**CART, x0=[3, 0], tf=8), 1, 30),
        (examples.paper_3(), 1, 4),
        (geared_cart(u_min=-1, u_max=1, x_max=[INF, 1.2], E=10), 1, 20),
        (problems.buck(), 10, None),
        (thermostat.thermostat(8, 1), 1, 4),
    ],
)
def test_the_message_names_cycles_only_if_more_would_pay(problem, few, many):
    short = checked(problem.replace(cycles=few))
    assert short.message.startswith("Converged") and "cycles" in short.message
    assert "max_phases" not in short.message
    if many:
        long = checked(problem.replace(cycles=many))
        promised = int(short.message.split("about ")[1].split("%")[0])
        assert "cycles" not in long.message and 1 - long.J / short.J > 0.9 * promised / 100


def test_the_message_names_max_phases_if_that_is_in_use():
    problem = Problem(**CART, x0=[3, 0], tf=8)
    message = checked(problem, max_phases=2).message
    assert "max_phases" in message and "cycles" not in message
    assert checked(problem, max_phases=30).message == "Converged: feasible and locally optimal."


def test_a_plan_with_cycles_to_spare_gets_no_advice():
    # A stay that must last 3 keeps the cost up, and more cycles cannot help.
    problem = thermostat.thermostat(7, 20).replace(min_dwell=3)
    assert "cycles" not in checked(problem).message


def test_a_fixed_grid_gets_no_advice():
    assert "cycles" not in checked(Problem(**CART, x0=[3, 0], tf=8, cycles=2, delta_max=4)).message


def test_a_failure_names_the_argument_for_more_phases():
    problem = Problem(**CART, x0=[0, 0], tf=1, xf_min=[1, 0], xf_max=[1, 0])
    failed(problem, "No feasible point.*cycles")
    failed(problem, "No feasible point.*max_phases", max_phases=1)
    failed(Problem(1, 1, x0=1, tf=20), "Rounding error swamps.*cycles")


@pytest.mark.parametrize("limits", [{"delta_min": [0.5, 0.5]}, {"delta_min": 1.5}])
def test_more_cycles_are_not_advised_where_they_would_be_refused(limits):
    problem = Problem([0, 0], c=[1, -1], x0=0, tf=4, **limits)
    with pytest.raises(ValueError):
        problem.replace(cycles=2)
    assert "cycles" not in solve(problem).message
    assert "cycles" not in failed(problem.replace(xf_min=9), "looser constraints").message


def test_a_fixed_grid_that_fails_is_not_told_to_search_harder():
    problem = Problem(0, 1, x0=0, tf=2, cycles=2, delta_max=1, u_max=1, xf_min=3)
    assert failed(problem, "violated").message.endswith("Try a finer grid or looser constraints.")
