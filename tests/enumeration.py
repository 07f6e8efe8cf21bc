"""Small seeded problems, and their lowest cost over every order of the modes."""

import itertools

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

import swclqr
from tests import truth


def small_problem(seed: int) -> tuple[swclqr.Problem, int]:
    """Return a problem with 2 or 3 modes, 2 to 4 states and 0 to 2 inputs, and a phase limit."""
    rng = np.random.default_rng(seed)
    M, n, m = (int(rng.integers(*span)) for span in ((2, 4), (2, 5), (0, 3)))
    A, B = rng.normal(size=(M, n, n)) - rng.uniform(0, 1) * np.eye(n), rng.normal(size=(M, n, m))
    limit = rng.choice([1, np.inf])
    problem = swclqr.Problem(
        A,
        B,
        x0=rng.normal(size=n),
        tf=rng.uniform(0.5, 2.5),
        E=rng.choice([0, 1]),
        R=10 ** rng.uniform(-1, 0.5),
        u_min=-limit,
        u_max=limit,
    )
    return problem, int(rng.integers(3, 6 if M == 2 else 5))


def exhaustive(problem: swclqr.Problem, phases: int) -> float:
    """Return the lowest cost over every sequence of that many phases, from two starts each."""
    orders = itertools.product(range(len(problem.A)), repeat=phases)
    return min(swclqr.solve(problem.replace(sequence=order), starts=2).J for order in orders)


def best_of_order(problem: swclqr.Problem, order: tuple[int, ...]) -> float:
    """Return the lowest cost of these stays, by SLSQP on scipy's exponential, or inf if none fit.

    The problem has no inputs and no constraint but its dwell times.
    """
    T, previous, least = problem.tf - problem.t0, problem.previous_mode, problem.min_dwell[[*order]]
    if previous is not None:
        rest = np.clip(problem.min_dwell[previous] - problem.elapsed, 0, T)
        if order[0] == previous:
            least[0] = rest
        elif rest:
            return np.inf
    spare, p = T - least.sum(), len(problem.x0) + 1
    switches = truth.cost_of_order(problem, order if previous is None else (previous, *order))
    if spare < 0 or switches == np.inf:
        return np.inf
    blocks = []
    for i in order:
        Z = truth.generator(problem.A[i], problem.B[i], problem.c[i])
        blocks.append(np.block([[-Z.T, truth.weight(problem, i)], [0 * Z, Z]]))

    def cost(shares: np.ndarray) -> float:
        z, J = np.append(problem.x0, 1), 0.0
        for big in expm(np.array(blocks) * (least + spare * shares)[:, None, None]):  # Van Loan's
            J += (big[p:, p:] @ z) @ big[:p, p:] @ z / 2
            z = big[p:, p:] @ z
        return J + (z[:-1] - problem.xf_ref) @ problem.E @ (z[:-1] - problem.xf_ref) / 2

    whole = {"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like}
    settings = {"bounds": [(0, 1)] * len(order), "constraints": whole, "options": {"ftol": 1e-10}}
    guesses = [np.full(len(order), 1 / len(order))]
    guesses += [*np.random.default_rng(0).dirichlet(np.ones(len(order)), 2)]
    ends = [minimize(cost, guess, method="SLSQP", **settings).x.clip(0) for guess in guesses]
    return switches + min(cost(shares / shares.sum()) for shares in guesses + ends if shares.any())


def best_of_all_orders(problem: swclqr.Problem, max_phases: int | None = None) -> float:
    """Return the lowest cost over the orders within the sequence, or over any so many stays."""
    if max_phases:
        lists = itertools.product(range(len(problem.A)), repeat=max_phases)
    else:
        masks = itertools.product([False, True], repeat=len(problem.modes))
        lists = (itertools.compress(problem.modes.tolist(), mask) for mask in masks)
    orders = {tuple(mode for mode, _ in itertools.groupby(modes)) for modes in lists}
    return min(best_of_order(problem, order) for order in orders if order)
