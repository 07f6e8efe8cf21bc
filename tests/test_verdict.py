"""Tests that success is claimed for a feasible local minimum, and for nothing else."""

import pytest

import examples
import swclqr
from swclqr import Problem, simulate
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
