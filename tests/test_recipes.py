"""Tests of the recipes in examples.py, each against scipy on the problem as it is really meant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import fsolve, minimize_scalar
from scipy.signal import StateSpace

import examples
import swclqr
from tests.helpers import assert_same_problem

TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}


def boost_period(x, duty):
    """Return the boost's state after one period, and its mean squared error in the voltage."""

    def circuit(t, y, is_open):  # t counts periods
        current, voltage, _ = y
        rates = [12 - 0.05 * current - is_open * voltage, is_open * current - voltage / 10]
        return [*(np.array(rates) * 20e-6 / 100e-6), (voltage - 24) ** 2]

    y = solve_ivp(circuit, (0, duty), [*x, 0], args=(0,), **TIGHT).y[:, -1]
    y = solve_ivp(circuit, (duty, 1), y, args=(1,), **TIGHT).y[:, -1]
    return y[:2], y[2]


def boost_orbit(duty):
    """Return the state that one period brings back, by shooting."""
    return fsolve(lambda x: boost_period(x, duty)[0] - x, [4, 24], xtol=1e-10)


def test_the_periodic_steady_state_is_the_one_that_shooting_finds():
    best = minimize_scalar(
        lambda duty: boost_period(boost_orbit(duty), duty)[1],
        bounds=(0.3, 0.7),
        method="bounded",
        options={"xatol": 1e-9},
    )
    solution = swclqr.solve(examples.periodic())
    assert solution.success and best.x == approx(0.510307, abs=1e-6)
    assert solution.delta[1] / 20e-6 == approx(best.x, abs=1e-6)
    assert_allclose(solution.state([0, 20e-6])[:, :2], [boost_orbit(best.x)] * 2, rtol=1e-5)
    assert solution.J == approx(best.fun * 20e-6 / 2, rel=1e-4)


def bounce(solution, restitution):
    """Replay the thrust on a ball whose impacts take no time. Return their times, and the end."""

    def floor(t, x, thrust):
        return x[0]

    def ball(t, x, thrust):
        return [x[1], thrust - 9.81]

    floor.terminal, floor.direction = True, -1
    x, t, impacts = np.array([1.0, 0]), 0, []
    for thrust, end in zip(solution.u[:, 0], solution.t[1:], strict=True):
        while t < end:
            flight = solve_ivp(ball, (t, end), x, args=(thrust,), events=floor, **TIGHT)
            x, t = flight.y[:, -1], flight.t[-1]
            if flight.status == 1:
                x = np.array([0, -restitution * x[1]])
                impacts.append(t)
    return impacts, x


@pytest.mark.parametrize("restitution", [0.8, 0.5])
@pytest.mark.parametrize("contact", [1e-3, 1e-4, 1e-5])
def test_the_short_phase_is_an_impact_to_within_its_length(restitution, contact):
    solution = swclqr.solve(examples.impact(restitution, contact))
    assert solution.success
    assert solution.x[5, 1] == approx(-restitution * solution.x[4, 1], rel=1e-3)
    impacts, end = bounce(solution, restitution)
    assert impacts == approx([solution.t[4]], abs=1e-6)
    assert_allclose(end, [1, 0], atol=15 * contact)  # gravity is missing during the contact


def tanks(solution, integrand):
    """Replay the pumps on the three tanks, and integrate a function of x and u by quadrature."""
    A, B = solution.problem.A[0], solution.problem.B[0]
    x, total = np.zeros(3), 0
    for u, delta in zip(solution.u, solution.delta, strict=True):
        if delta > 0:
            levels = solve_ivp(
                lambda t, x, u=u: A @ x + B @ u, (0, delta), x, dense_output=True, **TIGHT
            )
            total += quad(lambda t, u=u, x=levels.sol: integrand(x(t), u), 0, delta)[0]
            x = levels.y[:, -1]
    return total


def test_the_cost_on_outputs_is_their_integral():
    def integrand(x, u):
        return (10 * (x.mean() - 1) ** 2 + (x[0] - x[2] - 0.2) ** 2 + 0.1 * u @ u) / 2

    solution = swclqr.solve(examples.outputs())
    assert solution.success and solution.J == approx(tanks(solution, integrand), rel=1e-8)
    x = solution.state(3)
    assert_allclose([x.mean(), x[0] - x[2]], [1, 0.2], atol=0.05)


def test_a_direct_term_in_the_outputs_goes_into_n_and_r():
    C, W = np.array([[1 / 3, 1 / 3, 1 / 3], [1, 0, -1]]), np.diag([10, 1])
    D = np.array([[0.2, 0], [0.1, -0.3]])

    def integrand(x, u):
        error = C @ x + D @ u - [1, 0.2]
        return (error @ W @ error + 0.1 * u @ u) / 2

    problem = examples.outputs()
    solution = swclqr.solve(problem.replace(N=C.T @ W @ D, R=problem.R + D.T @ W @ D))
    assert solution.success and solution.J == approx(tanks(solution, integrand), rel=1e-8)


def test_from_systems_ignores_c_and_d():
    posed = swclqr.Problem.from_systems(StateSpace(-1, 2, 3, 4), x0=1, tf=1)
    assert_same_problem(posed, swclqr.Problem(-1, 2, x0=1, tf=1))


@pytest.mark.parametrize("options, settled", [({"gain": 0}, 23.2), ({}, 24)], ids=["off", "on"])
def test_the_observer_removes_the_offset(options, settled):
    """Replay the switching on the real circuit, and take the mean voltage of the last 2 ms."""
    run = examples.offset_free(examples.converter(), **options)
    L, C = 1.2 * 470e-6, 1.2 * 220e-6

    def circuit(t, y, is_open, extra):
        current, voltage, _ = y
        drawn = voltage / 20 + extra
        return [(12 - is_open * voltage) / L, (is_open * current - drawn) / C, voltage]

    y, area, time = np.array([0.6, 18]), 0, 0
    for is_open, start, delta in zip(run.modes, run.t[:-1], run.delta, strict=True):
        middle = start + delta / 2
        arguments = is_open, 0.5 if middle > 4e-3 else 0
        *y, integral = solve_ivp(circuit, (0, delta), [*y, 0], args=arguments, **TIGHT).y[:, -1]
        if middle > 8e-3:
            area += integral
            time += delta
    assert_allclose(run.x[-1], y, rtol=1e-8)
    assert area / time == approx(settled, abs=0.05)
