"""Tests that results survive other units, offsets, far bounds and overflow."""

import numpy as np
import pytest

import examples
import swclqr
from swclqr import Problem, simulate, solve
from tests.helpers import CART, INF, checked, failed, geared_cart, rest_to_rest


def test_overflow_is_reported():
    problem = Problem(1000, x0=1, tf=1)
    for call in (lambda: swclqr.expm([[1000]]), lambda: simulate(problem, None, [1])):
        with pytest.raises(OverflowError, match="overflow"):
            call()
    assert failed(problem, "Overflow").J == INF
    assert failed(problem.replace(x_max=5, cycles=3), "Overflow").J == INF
    assert checked(Problem([1000, -1], x0=1, tf=2)).schedule() == [(1, 0, 2)]


def in_units(p, cost=1.0, clock=1.0, state=1.0, drive=1.0):
    """Return the same problem with J, t, x and u multiplied by these factors."""
    _, n, m = p.B.shape
    s, d = np.broadcast_to(state, n), np.broadcast_to(drive, m)
    weights = {
        "Q": p.Q / np.outer(s, s) / clock,
        "R": p.R / np.outer(d, d) / clock,
        "E": p.E / np.outer(s, s),
    }
    bounds = {k: getattr(p, k) * s for k in ("x0", "x_min", "x_max", "xf_min", "xf_max")}
    bounds |= {"u_min": p.u_min * d, "u_max": p.u_max * d, "tf": p.tf * clock}
    A, B = s[:, None] * p.A / s / clock, s[:, None] * p.B / d / clock
    return p.replace(A=A, B=B, **{k: cost * X for k, X in weights.items()}, **bounds)


def short_hop():
    """Example 2 with so few phases that rounding cannot select another local minimum nearby."""
    return examples.paper_2().replace(sequence=[0, 0, 0, 1], cycles=1)


@pytest.mark.parametrize("build", [examples.paper_1, short_hop, rest_to_rest, examples.paper_2])
@pytest.mark.parametrize("kind", ["cost", "clock", "state", "drive"])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(build, kind, factor):
    problem = build()
    size = {"state": problem.B.shape[1], "drive": problem.B.shape[2]}.get(kind)
    solution = solve(
        in_units(problem, **{kind: factor ** np.linspace(1, -0.3, size) if size else factor})
    )
    assert solution.success
    J = solution.J / (factor if kind == "cost" else 1)
    assert J == pytest.approx(solve(problem).J, rel=1e-5 if build is examples.paper_2 else 1e-7)


@pytest.mark.parametrize("offset", [0, 300, 1e6])
def test_a_move_costs_the_same_anywhere(offset):
    # Ten phases come within 2% of the continuous optimum, 6 / tf³.
    target = [offset + 1, 0]
    problem = Problem(**CART, x0=[offset, 0], tf=3, Q=0, cycles=10, xf_min=target, xf_max=target)
    assert 1 < checked(problem).J * 27 / 6 < 1.02


@pytest.mark.parametrize(("gain", "x0"), [(1, 0), (1, 1e-7), (1, 1e-12), (1e-3, 1e-3), (1e3, 1e-9)])
@pytest.mark.parametrize("n", [1, 2, 4])
def test_a_move_from_nearly_at_rest_costs_the_least_energy(n, gain, x0):
    # Over a fixed grid the end state is linear in the inputs, so least squares gives the answer.
    A, unit, h = np.eye(n, k=1), np.eye(n), 0.1 / 8
    problem = Problem(
        A, gain * unit[-1], x0=x0 * unit[0], tf=0.1, Q=1, cycles=8, delta_min=h, delta_max=h
    )
    effects = np.transpose([simulate(problem.replace(x0=0), u, h).x[-1] for u in np.eye(8)])
    scale = np.abs(effects).max(axis=1)
    u = np.linalg.lstsq(effects / scale[:, None], (1 - x0) * unit[0] / scale, rcond=None)[0]
    solution = checked(problem.replace(xf_min=unit[0], xf_max=unit[0]))
    assert solution.J <= simulate(problem, u, h).J * (1 + 1e-6) and solution.J >= h * u @ u / 2 * (
        1 - 1e-6
    )


@pytest.mark.parametrize("far", [1e6, 1e10, 1e20])
def test_a_far_bound_stands_for_none(far):
    # With free impulses the speed is the input, and the scalar Riccati equation is a lower bound.
    least = 4.5 * (10 + np.tanh(4)) / (1 + 10 * np.tanh(4))
    solution = solve(geared_cart(E=10, R=0, u_min=-far, u_max=far))
    assert solution.success and least < solution.J < 1.001 * least


def test_a_bound_far_from_the_reference_settles():
    # Robbins's problem, after CTDirect.jl. The far reference acts as a price of 3 on x[0], plus a
    # constant, and leaves the floor's row with rounding error far above the usual tolerance.
    far = 3e4
    ends = {"x0": [1, -2, 0], "xf_min": 0, "xf_max": 0, "x_min": [0, None, None]}
    plant = Problem(np.eye(3, k=1), [0, 0, 1], **ends, tf=10, cycles=20, Q=0, q=[3, 0, 0])
    priced = checked(plant).J
    for nudge in (7e-14, 8e-14, 36e-14, 37e-14):  # each rounds in its own way
        problem = plant.replace(q=0, Q=[3 / far, 0, 0], x_ref=[-far, 0, 0], tf=10 * (1 + nudge))
        assert checked(problem).J - 15 * far == pytest.approx(priced, rel=0.01)


@pytest.mark.parametrize("tf", [0.03, 0.001])
def test_a_four_state_target_in_a_short_time(tf):
    # The least energy for a chain of four integrators is 100,800 / (2 tf⁷).
    unit = np.eye(4)
    problem = Problem(np.eye(4, k=1), unit[3], x0=np.zeros(4), tf=tf, Q=0, cycles=20)
    solution = solve(problem.replace(xf_min=unit[0], xf_max=unit[0]))
    assert solution.success and 1 < solution.J * tf**7 / 50_400 < 1.02


@pytest.mark.parametrize("clock", [1e-3, 1e-6, 1e3])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_on_the_durations_give_the_same_answer_in_any_unit_of_time(seed, clock):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2, 1))

    def cost(unit):
        times = {"tf": 2 * unit, "delta_min": 0.1 * unit, "delta_max": 0.4 * unit}
        weights = {"Q": 1 / unit, "R": 1 / unit}
        solution = solve(Problem(A / unit, B / unit, x0=[1, -1], cycles=4, **times, **weights))
        assert solution.success
        return solution.J

    assert cost(clock) == pytest.approx(cost(1), rel=1e-8)
