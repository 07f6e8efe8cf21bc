"""Tests of unstable plants, whose long phases lose digits."""

import numpy as np
import pytest

import examples
from swclqr import Problem, solve
from tests.helpers import INF, checked, failed


def test_an_unstable_plant_keeps_its_digits():
    assert 20.4 < checked(examples.cartpole().replace(x_min=-INF, x_max=INF)).J < 20.53


@pytest.mark.parametrize(("tf", "cycles"), [(5, 10), (20, 10), (25, 40), (40, 10), (40, 20)])
def test_an_unstable_plant_over_a_long_horizon(tf, cycles):
    # With a continuous input and no end to the horizon, the Riccati equation gives
    # J = (1 + √2) / 2.
    assert 1 < checked(Problem(1, 1, x0=1, tf=tf, cycles=cycles)).J / ((1 + np.sqrt(2)) / 2) < 1.1


def test_a_better_plan_is_not_dropped_for_a_long_unstable_phase():
    # An inserted phase leads from J = 11.8 to a far lower cost, by way of a phase that is too
    # long to trust.
    A = [
        [
            [-0.5, -0.5, 0.1, -0.3],
            [1.6, 0.9, 0.2, -0.1],
            [1.2, -1, -0.4, -0.2],
            [-1.3, 1.6, -0.7, -0.8],
        ],
        [
            [0.1, -0.2, -0.8, 0.6],
            [-1.3, 0.3, 0.6, -1.5],
            [0.2, -0.1, -0.7, -1.8],
            [1.2, 1, 0.2, 0.7],
        ],
    ]
    B = [[[-0.1], [-1.2], [-2.3], [-1.8]], [[-0.8], [-1.1], [-0.1], [1.4]]]
    assert checked(Problem(A, B, x0=[-0.95, -0.85, 2.05, 0.05], tf=25, cycles=10)).J < 3


@pytest.mark.parametrize(("tf", "cycles"), [(17, 30), (20, 40)])
def test_grading_does_not_stretch_the_quiet_end_of_an_unstable_plant(tf, cycles):
    assert 20.7 < checked(examples.cartpole().replace(tf=tf, cycles=cycles)).J < 20.9


@pytest.mark.parametrize(("tf", "cycles"), [(15, 20), (20, 18), (25, 20), (30, 20)])
def test_the_bounded_cartpole_with_few_long_phases(tf, cycles):
    solution = checked(examples.cartpole().replace(tf=tf, cycles=cycles))
    assert 20.7 < solution.J < 21.2
    growth = np.linalg.eigvals(solution.problem.A[0]).real.max()
    rests_on_cap = solution.delta.max() == pytest.approx(max(8 / growth, 1.2 * tf / cycles))
    assert ("unstable phases kept short" in solution.message) == rests_on_cap
    assert rests_on_cap or tf != 25  # at 30, rounding decides whether the cap can be lifted


@pytest.mark.parametrize(("tf", "cycles", "R"), [(25, 8, 0.01), (30, 6, 1), (30, 12, 0.01)])
def test_a_plan_does_not_come_to_rest_in_a_phase_that_blows_up_rounding(tf, cycles, R):
    # It is cheaper to steer to 0 and let one phase take the rest, but no replay could follow that.
    solution = checked(Problem(1, 1, x0=1, tf=tf, cycles=cycles, R=R))
    assert "unstable phases kept short" in solution.message


def test_a_free_mode_does_not_get_a_phase_that_blows_up_rounding():
    # One phase of 25 e-folds in the free mode would cost nothing, and miss the target in a replay.
    problem = Problem(
        [1, -1], [1, 1], x0=0.3, tf=25, Q=0, R=0, u_min=-3, u_max=3, cost_rate=[0, 1]
    ).replace(xf_min=0, xf_max=0)
    assert "unstable phases kept short" in checked(problem).message


def to_zero_in_one_phase(tf):
    return Problem(1, 1, x0=0.7, tf=tf, delta_min=tf, delta_max=tf, Q=0, xf_min=0, xf_max=0)


@pytest.mark.parametrize("tf", [8, 12, 16])
def test_a_long_unstable_phase_of_a_fixed_grid_reaches_its_target(tf):
    held = -0.7 / (1 - np.exp(-tf))
    assert checked(to_zero_in_one_phase(tf)).J == pytest.approx(held**2 * tf / 2, rel=1e-9)


@pytest.mark.parametrize("tf", [25, 30])
def test_a_fixed_grid_whose_phase_blows_up_rounding_is_no_success(tf):
    failed(to_zero_in_one_phase(tf), "Rounding error swamps the cost.*finer grid")


def test_a_mode_that_no_input_steers_is_not_capped():
    # All in the slower mode, J = ½ ∫ exp(t) dt.
    problem = Problem([0.5, 1], x0=1, tf=20)
    for same in (problem.replace(x_min=-1, soft=1), problem.replace(B=[1, 1], u_min=0, u_max=0)):
        solution = solve(same)
        assert solution.success and solution.J == pytest.approx(np.expm1(20) / 2, rel=1e-9)


def test_a_cap_does_not_force_a_dear_mode_in():
    # The unstable state stays at 0, so nothing is lost to rounding.
    A = [np.diag([-1, 1]), np.diag([-0.01, 1])]
    solution = solve(Problem(A, [1, 0], x0=[1, 0], tf=20, cost_rate=[0, 1]))
    assert solution.success and solution.schedule() == [(0, 0, 20)] and solution.J < 0.25
