"""Tests of min_dwell."""

import pytest

import examples
from tests import thermostat
from tests.helpers import checked, failed


def test_dwell_times():
    assert checked(examples.paper_1().replace(min_dwell=0.25)).J <= 28.30
    assert len(checked(examples.paper_3().replace(min_dwell=0.6)).schedule()) == 1
    assert len(checked(examples.paper_3().replace(min_dwell=[0.3, 0]), max_phases=8).schedule()) > 2
    early = failed(examples.paper_1().replace(min_dwell=0.25), "iteration limit", max_iter=2)
    assert min(end - start for _, start, end in early.schedule()) > 0.25 - 1e-12
    failed(examples.paper_3().replace(min_dwell=0.5, delta_max=0.2), "min_dwell is violated")


@pytest.mark.parametrize(("tf", "cycles"), [(24, 20), (86, 50)])
def test_a_thermostat_switches_as_often_as_it_may_within_its_band(tf, cycles):
    problem = thermostat.thermostat(tf, cycles).replace(x_min=65, x_max=75)
    assert checked(problem).J == pytest.approx(thermostat.cost([1] * tf, first=0), rel=1e-9)


@pytest.mark.parametrize("cycles", [2, 3, 6])
@pytest.mark.parametrize("tf", [2, 2.5, 4, 6.5])
def test_dwell_times_match_an_enumeration(tf, cycles):
    assert abs(thermostat.excess(tf, cycles)) < 1e-6
