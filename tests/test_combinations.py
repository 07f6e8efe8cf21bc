"""Tests of soft bounds, a cost of time, a free end and a final reference in one problem."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

from swclqr import solve
from tests.helpers import INF, assert_same, confirmed, everything, on_grid, speeding_cart
from tests.oracles import riccati_gains


@pytest.mark.parametrize("options", [{}, {"max_phases": 6}, {"starts": 3}], ids=str)
@pytest.mark.parametrize(
    "changes",
    [{}, {"min_dwell": 0.4}, {"xf_min": 0, "xf_max": 0}, {"delta_min": 0.1, "delta_max": 2.5}],
    ids=str,
)
def test_all_together(changes, options):
    problem = everything(**changes)
    solution = confirmed(problem, **options)
    assert 1 < solution.t[-1] < 8 and solution.slack.max() == approx(0.3, abs=1e-6)
    even = on_grid(problem.replace(tf=solution.t[-1], tf_min=None))  # one of the plans on offer
    assert solution.J < confirmed(even).J
    if options:
        assert solution.J <= solve(problem).J * (1 + 1e-9)
    assert_allclose(solution.gains(), riccati_gains(solution), rtol=1e-6, atol=1e-9)
    for name in ("soft", "cost_rate", "tf_min", "xf_ref"):
        assert_array_equal(getattr(solution.problem, name), getattr(problem, name))


def test_replace_keeps_and_removes_each_feature():
    problem = everything(x0=[-3, 0])
    assert_same(solve(problem), solve(everything().replace(x0=[-3, 0])))
    stripped = problem.replace(soft=None, cost_rate=None, tf_min=None, xf_ref=None, tf=4)
    assert_same(solve(stripped), solve(speeding_cart(x0=[-3, 0], soft=INF, cycles=2)))


def test_a_callback_sees_the_slack_and_the_gains():
    seen = []
    solve(everything(), callback=lambda s: seen.append((s.slack.shape, s.gains().shape)))
    assert set(seen) == {((4, 2), (4, 1, 2))}
