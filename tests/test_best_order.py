"""Tests that the search finds the order of the modes that an enumeration shows to be best."""

import numpy as np
import pytest
from pytest import approx

import examples
from swclqr import Problem
from tests.enumeration import best_of_all_orders
from tests.helpers import checked, ramps, room


def three_levels(**changes):
    """A spring, pushed by one of three forces."""
    forces = [[0, -4], [0, 0], [0, 4]]
    aim = {"Q": [1, 0.1], "x_ref": [0.3, 0]}
    return Problem([[0, 1], [-4, -0.4]], c=forces, x0=[1.5, 0], tf=4, **aim | changes)


SMALL = {
    "stay under way": lambda: room(min_dwell=[1.2, 0.8], previous_mode=0, elapsed=0.5),
    "stay nearly done": lambda: room(x0=20.5, min_dwell=[1.2, 0.8], previous_mode=1, elapsed=0.7),
    "stay done": lambda: room(x0=22, min_dwell=[1.2, 0.8], previous_mode=1),
    "stay just begun": lambda: ramps(previous_mode=0, elapsed=0),
    "switch cost": lambda: room(switch_cost=1.2),
    "start cost": lambda: room(switch_cost=[0, 4], previous_mode=0),
    "unstable": lambda: examples.paper_3().replace(switch_cost=0.15),
    "references": lambda: examples.paper_3().replace(x_ref=[[0, 2], [1, 0]]),
    "prices": lambda: room(q=[[-1], [-0.9]], switch_cost=0.5, cycles=3),
}


@pytest.mark.parametrize("make", SMALL.values(), ids=SMALL)
def test_small_problems_match_an_enumeration(make):
    assert checked(make()).J == approx(best_of_all_orders(make()), rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_random_problems_match_an_enumeration(seed):
    rng = np.random.default_rng(seed)
    A, (c, x_ref, q) = rng.normal(size=(2, 2, 2)) - np.eye(2) / 2, rng.normal(size=(3, 2, 2))
    stay = {"previous_mode": seed % 2, "elapsed": rng.uniform(0, 0.5)} if seed % 3 else {}
    costs = {"x_ref": x_ref / 3, "q": q / 3, "switch_cost": rng.uniform(0, 0.05, 2)}
    dwell = rng.uniform(0, 0.5, 2)
    problem = Problem(A, c=c, x0=c[0] - c[1], tf=2, cycles=2, min_dwell=dwell, **costs, **stay)
    assert checked(problem).J == approx(best_of_all_orders(problem), rel=1e-3)


@pytest.mark.parametrize("changes", [{}, {"previous_mode": 2, "min_dwell": 0.3, "elapsed": 0.1}])
@pytest.mark.parametrize("switch_cost", [0.05, 0.5])
def test_any_order_matches_an_enumeration(switch_cost, changes):
    problem = three_levels(switch_cost=switch_cost, **changes)
    assert checked(problem, max_phases=3).J == approx(best_of_all_orders(problem, 3), rel=1e-5)


@pytest.mark.parametrize("rest", [0.1, 0.25, 1 / 3, 0.45])
def test_a_required_first_phase_costs_as_much_as_a_stay_under_way(rest):
    """The room is that of emhass's thermal model. Mode 2 is mode 1 without its dwell time."""
    common = {"x0": 21, "tf": 6, "Q": 2, "x_ref": 21}
    under_way = {"min_dwell": [1, 0.5], "previous_mode": 1, "elapsed": 0.5 - rest}
    best = best_of_all_orders(
        Problem([-0.1] * 2, c=[1, 6], sequence=[1, 0, 1, 0, 1, 0, 1], **common, **under_way)
    )
    required = {"min_dwell": [1, 0.5, 0], "delta_min": [rest, 0, 0, 0, 0, 0, 0]}
    problem = Problem([-0.1] * 3, c=[1, 6, 6], sequence=[2, 0, 1, 0, 1, 0, 1], **common, **required)
    assert checked(problem).J == approx(best, rel=1e-6)
