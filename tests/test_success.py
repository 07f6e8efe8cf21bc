"""Tests that success is claimed for a feasible local minimum, and for nothing else."""

import warnings

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import examples
import swclqr
from swclqr import Problem, simulate, solve
from tests.helpers import CART, INF, checked, failed
from tests.truth import audit


def test_success_does_not_rest_on_slsqp(monkeypatch):
    real = swclqr.minimize

    def claiming(iterations):
        def fake(*args, options, **keywords):
            result = real(
                *args,
                options={**options, "maxiter": 2, "ftol": 1e-30 if iterations else 1e9},
                **keywords,
            )
            result.update(status=0, success=True)
            return result

        return fake

    monkeypatch.setattr(swclqr, "minimize", claiming(1))
    assert checked(examples.paper_3()).J < 2.252398
    monkeypatch.setattr(swclqr, "minimize", claiming(0))
    failed(examples.paper_3(), "Stalled")


def test_the_audit_sees_a_violation_between_the_nodes():
    problem = Problem(**CART, x0=[0, 1], tf=1, x_max=[0.2, INF])
    trajectory = simulate(problem, [[-2]], [1])
    assert audit(problem, trajectory.u, trajectory.delta, trajectory.x).violation == pytest.approx(
        0.05 / 2
    )


def passes(problem, delta):
    """Return whether these durations are a success as they stand."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        solution = solve(problem, guess=delta, max_iter=0)
    return solution.success and np.allclose(solution.delta, delta, rtol=0, atol=1e-9)


def test_a_violation_between_the_points_is_refused():
    # x[0] = sin(t) is 0 at the start, the middle and the end of the phase, and 1 in between.
    problem = Problem([[0, 1], [-1, 0]], x0=[0, 1], tf=2 * np.pi, x_max=[0.9, INF])
    assert failed(problem, r"No feasible point.*x_max\[0\]").violation == pytest.approx(0.1)
    checked(problem.replace(x_max=[1.001, INF]))


def test_durations_that_are_not_stationary_are_refused(monkeypatch):
    problem = examples.paper_3()
    best = solve(problem, tol=1e-13)
    nudged = best.delta + [1e-3, -1e-3, 0, 0, 0, 0]
    assert passes(problem, best.delta) and not passes(problem, nudged)

    # With an SLSQP that does nothing, no limit is reached: the verdict alone must refuse them.
    monkeypatch.setattr(swclqr, "minimize", lambda *args, **keywords: None)
    assert checked(problem, guess=best.delta).nit == 0
    stalled = failed(problem, "^Stalled", guess=nudged)
    assert stalled.delta == pytest.approx(nudged, abs=1e-9)
    assert 1 < stalled.optimality / (1 - best.J / stalled.J) < 3  # no plan can change all of J


def test_a_maximum_is_refused():
    # Turning one way and back for equal times ends as far from the reference as can be.
    turns = [[[0, 1], [-1, 0]], [[0, -1], [1, 0]]]
    assert not passes(Problem(turns, x0=[1, 0], tf=4, Q=0, E=1, x_ref=[-1, 0]), [2, 2])


def test_a_skipped_phase_that_would_pay_is_refused():
    shorter = solve(examples.paper_3().replace(cycles=1), tol=1e-13).delta
    assert passes(examples.paper_3().replace(cycles=1), shorter)
    assert not passes(examples.paper_3(), np.pad(shorter, (0, 4)))


def test_a_skipped_phase_opens_where_hard_constraints_fix_every_duration():
    # The guess leads to such a vertex at J = 0.82, where the last digits sway the multipliers. A
    # moment in mode 1 pays there, and more of it leads down to the cold solve's minimum.
    A = [
        [[-3.24, -0.944, 0.011], [3.576, -0.194, -0.698], [-0.034, 1.405, 0.502]],
        [[-0.09, 0.029, -0.145], [-1.123, -3.328, 0.377], [-0.654, 1.158, -3.239]],
    ]
    B = [[[0.007], [1.643], [0.249]], [[1.582], [-1.062], [-0.141]]]
    target = [0.159, None, None]
    least_time = {"tf": 2, "tf_min": 0, "Q": 0, "R": 0, "cost_rate": 1, "cycles": 2}
    limits = {"u_min": -1, "u_max": 1, "xf_min": target, "xf_max": target}
    for lowest in np.linspace(-3.52, -3.505, 8):
        path = LinearConstraint([-0.643, 1.151, -0.5, -0.149], lowest)
        problem = Problem(A, B, x0=[0.34, -2.579, 0.406], path=path, **least_time, **limits)
        assert checked(problem, guess=[0.1, 0, 0.42, 0]).J < 0.11


def test_a_cost_lost_to_rounding_is_refused():
    # The input must cancel a growth of exp(20) within the one phase.
    failed(Problem(1, 1, x0=1, tf=20), "Rounding error swamps")
