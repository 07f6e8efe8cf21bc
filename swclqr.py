# swclqr. Copyright (c) 2026 the swclqr developers. SPDX-License-Identifier: MIT
"""Continuous-time constrained LQR for switched linear systems.

The method is that of P. Gori, M. Pierallini, F. Angelini and M. Garabini, "Continuous-Time
Constrained Linear Quadratic Regulator for Switched Linear Systems", Nonlinear Analysis: Hybrid
Systems, 2025, doi:10.1016/j.nahs.2025.101625. Theorems and algorithms are numbered as there.

Phase k of K runs mode i = modes[k] for a time δ_k ≥ 0 under a constant input u_k. Stack the n
states, a constant and the m inputs as z = [x; 1; u], of length p::

    ż = Z_i z,   Z = [A 0 B]     J = ½ ∫ zᵀ W_i z dt + ½ z(tf)ᵀ E z(tf),   W = [Q 0 0]
                     [0 0 0]                                                   [0 0 0]
                     [0 0 0]                                                   [0 0 R]

The row and the column of the constant have room for a drift, references and prices. There are two
things to know about a phase: its transition F_k = exp(Z δ_k), and its cost ½ z_kᵀ G_k z_k, where
G_k = ∫ exp(Zᵀt) W exp(Zt) dt over [0, δ_k]. The cost from phase k onward is ½ x̄_kᵀ S_k x̄_k, with
x̄ = [x; 1]. A phase that shrinks to δ_k = 0 is skipped: this is how the mode order is found. The
paper uses F, G, H, C and N for other things, and docs/method.md sets its symbols beside ours.

Part I is the whole published method. Cut at the next banner, the file runs alone::

    solve_paper               SLSQP on the inputs and the durations together
    ├─ _blocks                Z and W
    └─ _cost_and_gradient     the fused routine
       ├─ _phases             F_k and G_k, by _pade                   Algorithm 1
       ├─ _sweep              S_k backward, then x_k forward          Proposition 1, Algorithm 2
       └─ _gradient           J, ∂J/∂u_k and ∂J/∂δ_k                  Theorems 1 and 2

The whole file goes on to `Problem` and `solve`, which add constraints, a search and a check.

Examples
--------
>>> A = [[[-1, 0], [1, 2]], [[1, 1], [1, -2]]]
>>> result = solve_paper(A, None, Q=1, R=None, E=0, x0=[1, 1], tf=1, sequence=[0, 1] * 3)
>>> result.delta.cumsum().round(2).tolist()
[0.1, 0.3, 0.43, 0.64, 0.77, 1.0]
"""

import math
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import accumulate
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, minimize

__all__ = ["solve_paper"]
__version__ = "0.4.0"

_Array = NDArray[Any]
_Arrays = tuple[_Array, ...]

# ==================================================================================================
# Part I: the paper
# ==================================================================================================


def solve_paper(
    A: ArrayLike,
    B: ArrayLike | None,
    Q: ArrayLike,
    R: ArrayLike | None,
    E: ArrayLike,
    x0: ArrayLike,
    tf: float,
    sequence: ArrayLike,
    u_min: ArrayLike = -inf,
    u_max: ArrayLike = inf,
) -> OptimizeResult:
    """Run the paper's method as it stands, from equal durations and no input.

    It minimises J = ½ ∫ (xᵀQx + uᵀRu) dt + ½ x(tf)ᵀE x(tf), subject to Σ δ_k = tf, δ_k ≥ 0 and the
    bounds on the inputs. Its `success` is only SLSQP's word: `solve` checks its own answer.

    Parameters
    ----------
    A, B : array_like, (M, n, n) and (M, n, m)
        The modes. Without inputs, B and R are None.
    Q, R, E : array_like, (n, n), (m, m) and (n, n)
        The weights. A number is that multiple of I. Q and R may also be given for each mode.
    x0, tf : array_like, (n,), and float
    sequence : array_like of int, (K,)
        The mode of each phase, counted from 0.
    u_min, u_max : array_like, a number, (m,) or (M, m)

    Returns
    -------
    scipy.optimize.OptimizeResult
        SLSQP's own, with the cost J as `fun`, the inputs `u` (K, m) and the durations `delta` (K,).
    """
    plant, modes, lowest, highest = _read_paper(A, B, Q, R, E, x0, tf, sequence, u_min, u_max)
    (K, m), n, tf = lowest.shape, len(plant[-1]), float(tf)

    # 1. Offline: the augmented blocks, and what their exponentials share.
    Z, W, final, start = _blocks(*plant)
    model = _Model(n, Z, W, final, start, _shared_terms(Z, W, n, tf))

    # 2. The unknowns v: all the inputs, then the durations as fractions of the horizon.
    def unpack(v: _Array) -> _Arrays:
        return v[: K * m].reshape(K, m), tf * v[K * m :].clip(0)

    is_duration = np.append(np.zeros(K * m), np.ones(K))
    bounds = Bounds(np.append(lowest, np.zeros(K)), np.append(highest, np.ones(K)))
    fills_horizon = LinearConstraint(is_duration, 1, 1)
    first = (is_duration / K).clip(bounds.lb, bounds.ub)

    # 3. The cost and its exact gradient, in some unit, since SLSQP's tolerance is absolute.
    def cost(v: _Array, unit: float) -> tuple[float, _Array]:
        _, J, dJ_du, dJ_ddelta = _cost_and_gradient(model, modes, *unpack(v))
        J = np.fmin(J, inf)  # SLSQP backs away from an overflow if it is inf, and not NaN
        return J / unit, np.append(dJ_du, tf * dJ_ddelta) / unit

    # 4. Descend. A duration that reaches its bound of 0 is a phase that has collapsed.
    unit = cost(first, 1.0)[0] or 1.0
    slsqp = partial(minimize, method="SLSQP", jac=True, options={"ftol": 1e-11, "maxiter": 5000})
    result = slsqp(cost, first, args=unit, bounds=bounds, constraints=fills_horizon)
    result.u, result.delta = unpack(result.x)
    result.fun = float(cost(result.x, 1.0)[0])
    return result


# ---- The augmented blocks ------------------------------------------------------------------------

_Shared = tuple[_Array, _Array, int]  # terms, longest steps and n: see _shared_terms


class _Model(NamedTuple):
    """The dynamics and the cost of M modes, in z = [x; 1; u]."""

    n: int  # so z[n] is the constant 1
    Z: _Array  # (M, p, p)
    W: _Array  # (M, p, p)
    E: _Array  # (p, p)
    start: _Array  # (p,), z at t0, with no input
    shared: _Shared


def _blocks(A: _Array, B: _Array, Q: _Array, R: _Array, E: _Array, x0: _Array) -> _Arrays:
    """Return Z, W, E and the start. With its input in z, each phase is an autonomous system."""
    M, n, m = B.shape
    x, u, p = slice(n), slice(n + 1, None), n + 1 + m
    Z, W, final, start = np.zeros((M, p, p)), np.zeros((M, p, p)), np.zeros((p, p)), np.zeros(p)
    Z[:, x, x] = A
    Z[:, x, u] = B
    W[:, x, x] = Q.dot(np.eye(n))
    W[:, u, u] = R.dot(np.eye(m))
    final[x, x] = E.dot(np.eye(n))
    start[x] = x0
    start[n] = 1.0
    return Z, W / 2 + W.swapaxes(1, 2) / 2, final / 2 + final.T / 2, start


# ---- The fused routine: S_k, J and ∇J ------------------------------------------------------------

_PIVOT_MARGIN = 2e-15  # on a diagonal: a little more than its rounding error
_TINY = 1e-300  # keeps a division or a logarithm finite


class _Recursion(NamedTuple):
    """What a sweep fills in."""

    S: _Array  # (K + 1, n + 1, n + 1), twice the paper's S_k, with the inputs' cost added
    costate: _Array  # (K + 1, n + 1), λ_k = S_k x̄_k
    gain: _Array  # (K, p, p): input z[j] of phase k is gain[k, j] @ z, over the entries before j
    pivot: _Array  # (K, p), the curvature of the cost in each input
    work: _Array  # (3, p, p)


def _new_recursion(K: int, n: int, p: int) -> _Recursion:
    """Return the arrays for a sweep over K phases."""
    S, costate = np.empty((K + 1, n + 1, n + 1)), np.empty((K + 1, n + 1))
    return _Recursion(S, costate, np.zeros((K, p, p)), np.zeros((K, p)), np.empty((3, p, p)))


def _cost_and_gradient(
    model: _Model, modes: _Array, u: _Array, delta: _Array
) -> tuple[_Array, float, _Array, _Array]:
    """Return z (K + 1, p), J, ∂J/∂u and ∂J/∂δ, for modes (K,), inputs (K, m) and durations (K,)."""
    K, n, p = len(modes), model.n, len(model.E)
    inputs = slice(n + 1, n + 1 + u.shape[1])
    z = np.zeros((K + 1, p))
    z[0] = model.start
    z[:K, inputs] = u
    F, G = _phases(model, modes, delta)
    recursion, held = _new_recursion(K, n, p), np.ones((K, p), bool)
    _sweep(F, G, held, z, tuple(recursion))  # numba cannot cache a named tuple safely
    dJ_dz, dJ_ddelta = np.empty((K, p)), np.empty(K)
    J = _gradient((model.Z, model.W, modes), F, G, z, tuple(recursion), dJ_dz, dJ_ddelta)
    return z, J, dJ_dz[:, inputs], dJ_ddelta


def _kernel(function: Callable[..., Any], **special: Any) -> Callable[..., Any]:
    """Compile a function at its first call. This is plumbing, which a student may skip.

    Kernels use loops and write into arrays that they are given. Array expressions would take many
    times as long to compile. Since they allocate nothing, numba need not count references.
    """
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    wanted = {"_nrt": False, "no_cfunc_wrapper": True} | special  # numba may drop these options
    options = {name: value for name, value in wanted.items() if hasattr(known, name)}
    jit = partial(numba.njit, function, error_model="numpy", fastmath={"contract"}, **options)
    try:  # one cache for each import name and each source, so that no code is ever stale
        source = Path(sys.modules[__name__].__file__ or "").read_bytes()
        stamp = zlib.crc32(source + numba.__version__.encode())
        function.__qualname__ = f"{__name__}.{function.__name__}.{stamp:x}"
        kernel: Any = jit(cache=function.__code__.co_filename == __file__)
        kernel._cache._guard_against_spurious_io_errors = partial(_healing, kernel._cache)
    except (AttributeError, KeyError, OSError, RuntimeError, ValueError):
        return jit()  # there is no source, or no folder to write
    return kernel


@contextmanager
def _healing(cache: Any) -> Iterator[None]:
    """Empty a kernel's cache if it cannot be read or written. numba would let the error through."""
    try:
        yield
    except Exception:
        with suppress(OSError):
            cache.flush()


_inlined = partial(_kernel, inline="always")  # which is not also compiled alone, so saves time


@_kernel
def _sweep(F: _Array, G: _Array, held: _Array, z: _Array, recursion: _Arrays) -> None:
    """Recur S_k backward (Proposition 1), then propagate the states forward (Algorithm 2).

    G[K] is the terminal cost. z (K + 1, p) brings x̄_0 and the inputs, and receives the states. In
    the paper every input is held at its value in z, and the loops compute this::

        S[K] = G[K, : n + 1, : n + 1]
        for k in reversed(range(K)):
            top = F[k, : n + 1]  # x̄_k+1 = top @ z_k
            H = G[k] + top.T @ S[k + 1] @ top  # the cost from phase k on is ½ z_kᵀ H z_k
            hold = np.eye(p, n + 1)  # z_k = hold @ x̄_k
            hold[n + 1 :, n] = z[k, n + 1 :]
            S[k] = hold.T @ H @ hold
        for k in range(K):
            z[k + 1, : n + 1] = F[k, : n + 1] @ z[k]

    The solver goes one step further. An input that is not held (K, p) takes the value that
    minimises the cost, which changes only `hold`, and makes this Riccati's recursion.
    """
    S, costate, gain, pivot, work = recursion
    K, p, n = len(F), z.shape[1], S.shape[1] - 1
    H = work[1]
    _copy_corner(G[K], S[K])
    for k in range(K - 1, -1, -1):
        _pull_back(S[k + 1], F[k], H, work[0])
        _add(H, 1.0, G[k])
        _eliminate(H, n, held[k], z[k], gain[k], pivot[k])
        _copy_corner(H, S[k])
    for k in range(K):
        for j in range(n + 1, p):
            z[k, j] = _dot(gain[k, j, :j], z[k])
        _apply(F[k, : n + 1], z[k], z[k + 1])
    for k in range(K + 1):
        _apply(S[k], z[k], costate[k])


@_kernel
def _eliminate(H: _Array, n: int, held: _Array, z: _Array, gain: _Array, pivot: _Array) -> None:
    """Substitute for each input in the cost ½ zᵀHz, last first. A cost in x̄ is left in H's corner.

    Input j is written as gain[j] @ z, over the entries before it. If inputs are redundant and
    have no weight, H is singular, and rounding could make it indefinite. That error would grow
    from phase to phase, so the diagonal is raised by a margin before each input is minimised out.
    """
    for j in range(len(H) - 1, n, -1):
        if not held[j]:
            for a in range(j + 1):
                H[a, a] *= 1 + _PIVOT_MARGIN
        pivot[j] = max(abs(H[j, j]), _TINY)  # only rounding can make it negative
        for a in range(j):
            if held[j]:  # the paper's case: its value, times the constant 1
                gain[j, a] = z[j] if a == n else 0.0
            else:  # Riccati's: the value at which the cost is least
                gain[j, a] = -H[j, a] / pivot[j]
        for a in range(j):
            left_over = H[j, a] + gain[j, a] * H[j, j]
            for b in range(a + 1):
                H[a, b] += gain[j, a] * H[j, b] + left_over * gain[j, b]
                H[b, a] = H[a, b]


@_kernel
def _gradient(
    dynamics: _Arrays,
    F: _Array,
    G: _Array,
    z: _Array,
    swept: _Arrays,
    dJ_dz: _Array,
    dJ_ddelta: _Array,
) -> float:
    """Return J (Theorem 1), and set its gradient (Theorem 2). The loops compute this::

        J = z[K] @ G[K] @ z[K] / 2
        for k, i in enumerate(modes):
            y = F[k] @ z[k]  # where the phase ends
            later = costate[k + 1, :n]  # the gradient of all later cost in the state there
            J += z[k] @ G[k] @ z[k] / 2
            dJ_dz[k] = G[k] @ z[k] + F[k, :n].T @ later
            dJ_ddelta[k] = y @ W[i] @ y / 2 + later @ Z[i, :n] @ y

    The last line is the Hamiltonian: a longer phase pays its rate, and carries the state on.
    """
    Z, W, modes = dynamics
    _, costate, _, _, work = swept
    K, n, y = len(F), costate.shape[1] - 1, work[0, 0]
    J = _form(G[K], z[K])
    for k, i in enumerate(modes):
        _apply(G[k], z[k], dJ_dz[k])
        J += _dot(z[k], dJ_dz[k]) / 2
        _add_transposed(dJ_dz[k], F[k, :n], costate[k + 1])
        _apply(F[k], z[k], y)
        dJ_ddelta[k] = _form(W[i], y)
        for j in range(n):
            dJ_ddelta[k] += costate[k + 1, j] * _dot(Z[i, j], y)
    return J


# ---- One phase: the Padé exponential -------------------------------------------------------------

# _PADE[q, j] multiplies X^j in the numerator of the approximant of degree q.
_PADE = np.zeros((10, 10))
for _q, _j in zip(*np.tril_indices(10), strict=True):
    _PADE[_q, _j] = math.comb(_q, _j) / math.perm(2 * _q, _j)
# For each degree from 2 to 9, the largest ‖X‖ at which it gives F and G to rounding error.
_PADE_NORMS = np.array([4e-8, 5e-4, 0.015, 0.087, 0.26, 0.55, 0.96, 1.3])
_LEAST_RATE = 1e-9  # for each horizon: stands in for ‖A‖ = 0, to keep the longest step finite


def _phases(model: _Model, modes: _Array, delta: _Array) -> _Arrays:
    """Return F (K, p, p) and G (K + 1, p, p), whose last entry is the terminal cost E."""
    K, p = len(modes), len(model.E)
    F, G = np.empty((K, p, p)), np.empty((K + 1, p, p))
    _scale_and_square(model.shared, modes, delta, True, F, G, np.empty((5, p, p)))
    G[K] = model.E
    return F, G


def _shared_terms(Z: _Array, W: _Array, n: int, horizon: float) -> _Shared:
    """Compute what depends on the mode alone, the offline terms of Algorithm 1.

    steps (M, 8) is the longest step that each degree can take. It rests on the norms
    ‖|A|^j‖^(1/j), which the units of the states barely move, and which B and W do not enter.

    terms (M, 9, 2p, p) is the right half of each power of the block [[-Zᵀ, W], [0, Z]], whose
    exponential holds F and G (Van Loan, 1978). Its unit of time is the longest step.
    """
    M, p, _ = Z.shape
    A = abs(Z[:, :n, :n])
    size = A.max() or 1.0
    row_sums = _powers(A / size, len(_PADE_NORMS)).sum(axis=3).max(axis=2)
    norms = size * row_sums ** (1 / np.arange(1, len(_PADE_NORMS) + 1))
    steps = _PADE_NORMS / np.maximum(norms, _LEAST_RATE / horizon)
    block = np.zeros((M, 2 * p, 2 * p))
    block[:, :p, :p] = -Z.swapaxes(1, 2)
    block[:, :p, p:] = W
    block[:, p:, p:] = Z
    terms = _powers(block * steps[:, -1:, None], len(_PADE) - 1)[..., p:]
    return terms.copy(), steps.copy(), n


def _powers(X: _Array, count: int) -> _Array:
    """Return X, X², ... as (M, count, p, p), for a stack X (M, p, p)."""
    return np.array(list(accumulate([X] * count, np.matmul))).swapaxes(0, 1)


@_kernel
def _scale_and_square(
    shared: _Shared, modes: _Array, delta: _Array, with_G: bool, F: _Array, G: _Array, work: _Array
) -> None:
    """Set F[k] for each phase (Algorithm 1), and G[k] too if with_G. work is (5, p, p).

    Halve the duration until Padé's approximant is exact, then double it back. Doubling F and G,
    rather than Van Loan's block, keeps stiff modes accurate.
    """
    terms, steps, n = shared
    change, excess = work[4], work[2, 0]  # F - I, and its diagonal
    for k, mode in enumerate(modes):
        t, longest, degree, squarings = delta[k], steps[mode, -1], 2, 0
        while degree < terms.shape[1] and t > steps[mode, degree - 2]:
            degree += 1
        while longest < t < inf:
            t /= 2
            squarings += 1
        _pade(terms[mode, :degree], t / longest, n, with_G, change, G[k], work)
        _copy_corner(change, F[k])
        for i in range(len(excess)):
            excess[i] = change[i, i]
            F[k, i, i] += 1
        for _ in range(squarings):  # twice the time: G ← G + FᵀGF and F ← F²
            if with_G:
                _pull_back(G[k], F[k], work[1], work[0])
                _add(G[k], 1.0, work[1])
            _square(F[k], excess, work)


@_inlined
def _pade(
    terms: _Array, h: float, n: int, with_G: bool, change: _Array, G: _Array, work: _Array
) -> None:
    """Set change = F - I and G for a short step, h times the longest. The loops compute this::

        c = _PADE[degree, 1 : degree + 1]
        powers = h ** np.arange(1, degree + 1)
        signs = (-1) ** np.arange(1, degree + 1)
        L = np.tensordot(c * powers, terms[:, :p], 1)  # the numerator's upper right block
        P = np.eye(p) + np.tensordot(c * powers, terms[:, p:], 1)  # and its lower right
        D = np.eye(p) + np.tensordot(c * powers * signs, terms[:, p:], 1)  # the denominator's
        F = np.linalg.solve(D, P)
        G = np.linalg.solve(D.T, L + L.T @ F)

    The block exp(-Zᵀh), which would ruin a stiff mode, cancels and is never formed.
    """
    p, degree = len(change), len(terms)
    L, D, inverse, X = work[0], work[1], work[2], work[3]
    for i in range(p):
        for j in range(p):
            L[i, j] = change[i, j] = 0.0
            D[i, j] = inverse[i, j] = 1.0 if i == j else 0.0
    power, sign = 1.0, 1.0
    for d in range(degree):
        power *= h
        sign = -sign
        c = _PADE[degree, d + 1] * power
        lower = terms[d, p : p + n]  # the rows of P and D from n on are those of I
        _add(D, sign * c, lower)
        if sign < 0:
            _add(change, 2 * c, lower)  # F - I is D⁻¹(P - D)
        if with_G:
            _add(L, c, terms[d, :p])
    _divide(D, n, change, inverse)
    if with_G:
        _product(L[:n], change[:n], X)
        for i in range(p):
            for j in range(p):
                X[i, j] += L[i, j] + L[j, i]
        _product(inverse, X, G)


@_inlined
def _divide(D: _Array, n: int, X: _Array, Y: _Array) -> None:
    """Replace X and Y (p, p) by D⁻¹X and D⁻¹Y, by Gauss-Jordan elimination.

    D is near I, so there is no need to pivot. From row n on, X is zero, and D and Y are I.
    """
    p = len(D)
    for i in range(n):
        for j in range(n, p):
            Y[i, j] -= D[i, j]
    for k in range(n):
        scale = 1 / D[k, k]
        for j in range(p):
            D[k, j] *= scale
            X[k, j] *= scale
            Y[k, j] *= scale
        for i in range(n):
            factor = -D[i, k]
            if i != k:
                _add(D[i], factor, D[k])
                _add(X[i], factor, X[k])
                _add(Y[i], factor, Y[k])


@_inlined
def _square(F: _Array, excess: _Array, work: _Array) -> None:
    """Replace F by F².

    Beside a fast mode, a slow one barely moves F from I, and 1 + x would round that away. So
    excess (p,) carries the diagonal of F - I apart.
    """
    transposed, old = work[0], work[1]
    for i in range(len(F)):
        for j in range(len(F)):
            transposed[j, i] = old[i, j] = F[i, j]
    _product(transposed, old, F)
    for i in range(len(excess)):
        transposed[i, i] = 0.0
        excess[i] = excess[i] * (2 + excess[i]) + _dot(transposed[i], old[i])
        if abs(excess[i]) < 0.5:
            F[i, i] = 1 + excess[i]
        else:
            excess[i] = F[i, i] - 1


# ---- Algebra on small arrays ---------------------------------------------------------------------

_SMALL_PRODUCT = 400  # multiplications. Below this, calling BLAS costs more than the arithmetic


@_inlined
def _pull_back(S: _Array, F: _Array, H: _Array, work: _Array) -> None:
    """Set H to FᵀSF: a cost S that follows the transition F, as seen from before it.

    S is symmetric, and may cover the first entries of z only. H may be S. work is (p, p).
    """
    top, SF = F[: len(S)], work[: len(S)]
    _product(S, top, SF)
    _product(top, SF, H)


@_kernel
def _product(A: _Array, B: _Array, C: _Array) -> None:
    """Set C to AᵀB."""
    if A.size * B.shape[1] > _SMALL_PRODUCT:
        _large_product(A, B, C)
        return
    for i in range(C.shape[0]):
        for j in range(C.shape[1]):
            total = 0.0
            for k in range(A.shape[0]):
                total += A[k, i] * B[k, j]
            C[i, j] = total


@partial(_kernel, _nrt=True)
def _large_product(A: _Array, B: _Array, C: _Array) -> None:
    """Set C to AᵀB, by BLAS."""
    np.dot(A.T, B, C)


@_kernel
def _form(H: _Array, z: _Array) -> float:
    """Return ½ zᵀHz, over the size of H."""
    total = 0.0
    for i in range(len(H)):
        total += z[i] * _dot(H[i], z)
    return total / 2


@_kernel
def _apply(A: _Array, x: _Array, y: _Array) -> None:
    """Set y to A x, over the rows of A."""
    for i in range(len(A)):
        total = 0.0
        for j in range(A.shape[1]):  # a call to _dot would take longer to compile
            total += A[i, j] * x[j]
        y[i] = total


@_kernel
def _add_transposed(y: _Array, A: _Array, x: _Array) -> None:
    """Add Aᵀx to y, over the rows of A."""
    for i in range(len(A)):
        _add(y, x[i], A[i])


@_kernel
def _add(Y: _Array, c: float, X: _Array) -> None:
    """Add c X to Y, over the rows of a matrix X or the entries of a vector."""
    for j in range(X.size):  # one long loop is faster than many short ones
        Y.flat[j] += c * X.flat[j]


@_kernel
def _copy_corner(X: _Array, Y: _Array) -> None:
    """Set Y to the top left corner of X."""
    for i in range(Y.shape[0]):
        for j in range(Y.shape[1]):
            Y[i, j] = X[i, j]


@_kernel
def _dot(a: _Array, b: _Array) -> float:
    """Return aᵀb, over the length of a."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


# ---- The arguments of solve_paper ----------------------------------------------------------------


def _read_paper(*arguments: Any) -> tuple[_Arrays, _Array, _Array, _Array]:
    """Return (A, B, Q, R, E, x0), the modes (K,), and the least and the greatest inputs (K, m)."""
    A, B, Q, R, E, x0, tf, sequence, u_min, u_max = arguments
    sizes: dict[str, int] = {}  # the length of each axis, as it is first met

    def read(name: str, value: Any, *forms: str, most: float = 1 / _TINY) -> _Array:
        array = np.array(math.nan)
        with suppress(TypeError, ValueError, OverflowError):
            if not np.iscomplexobj(value):
                array = np.array(value, float)
        _require((abs(array) <= most).all(), name, "real numbers", value)
        for axes in forms:
            if len(axes) == array.ndim:
                if array.shape == tuple(map(sizes.setdefault, axes, array.shape)):
                    return array
        raise _refusal(name, f"the axes {' or '.join(forms) or 'none'}, with {sizes}", array.shape)

    A = read("A", A, "Mnn")
    B = read("B", A[:, :, :0] if B is None else B, "Mnm")
    Q, R = read("Q", Q, "", "nn", "Mnn"), read("R", R if B.size else 0, "", "mm", "Mmm")
    plant = A, B, Q, R, read("E", E, "", "nn"), read("x0", x0, "n")
    modes, (M, _, m) = read("sequence", sequence, "K"), B.shape
    lowest = np.full((M, m), read("u_min", u_min, "", "m", "Mm", most=inf))
    highest = np.full((M, m), read("u_max", u_max, "", "m", "Mm", most=inf))
    _require(read("tf", tf, "") > 0, "tf", "a positive time", tf)
    _require(modes.size and set(modes) <= set(range(M)), "sequence", f"modes below {M}", sequence)
    _require((lowest <= highest).all(), "u_min", "no more than u_max", u_min)
    modes = modes.astype(np.int64)
    return plant, modes, lowest[modes], highest[modes]


def _require(holds: object, name: str, expected: str, got: object) -> None:
    """Refuse an argument unless a condition holds."""
    if not holds:
        raise _refusal(name, expected, got)


def _refusal(name: str, expected: str, got: object) -> ValueError:
    return ValueError(f"{name}: expected {expected}, got {got}")


# ==================================================================================================
# Part II: the solver
# ==================================================================================================
#
# This finds a good minimum under constraints. For given durations J is a convex quadratic in the
# inputs, so the sweep can minimise them out. That leaves SLSQP the durations alone.
#
#     _search                      tries first plans: _try_guess, _try_from_cold, _rescue_incumbent
#     └─ _attempt                  takes one to a result, and records it
#        └─ _sharpen               _refresh and _harden, then _judge, _escape and _polish
#           └─ _improve            changes the list of phases while that pays
#              ├─ _try_moves       _regrade, _replan, _open_phases, _replan_afar and _kick
#              └─ _descend         rounds of _measure and _slsqp, on the durations
#                 ├─ _measure      _close_phases, _add_cuts, and _with_quadratic by _hessian
#                 └─ _slsqp        with _line_search, where a step overshoots
#                    └─ _evaluate  durations → cost and slopes, by _best_inputs around _sweep
#
# The check comes next, and measures every answer afresh. To trust a cost and its feasibility, read
# Part I and that. Part III is the interface: Problem, Solution, solve and the reading of arguments.
#
# The solver's words:
#
#     row        a constraint aᵀz ≤ 0: on the state, the input or both
#     point      an instant at which a row is imposed. A cut is a point added where a row peaks
#     kind       a mode, with bounds on the duration of a phase
#     slot       a place in the user's sequence, which a phase fills or skips
#     stay       a run of phases in one mode
#     period     the time between two changes of a timetable. Each has modes and kinds of its own
#     piece      the part of a phase that lies in one period. Without a timetable, the whole phase
#     schedule   a list of phases, as kinds and durations. Its kinds are those of the first period
#     plan       a schedule cut into pieces, with the best inputs for them
#     penalty    what a plan pays for breaking rows. Its softness σ falls until they hold
#     value      a plan's cost J plus that penalty
#     unit       the scale of the cost, of which every tolerance is a fraction
#     incumbent  the best plan measured so far

import multiprocessing
import operator
import os
import random
import signal
import time
import warnings
from collections.abc import Generator, Iterable, Mapping
from contextlib import ExitStack, closing
from enum import Enum
from itertools import chain, islice, product
from multiprocessing import connection
from types import SimpleNamespace
from typing import TYPE_CHECKING, Literal, SupportsIndex

from scipy.linalg import blas, lapack
from scipy.optimize import nnls
from scipy.sparse import issparse

# ---- The task, and a plan for it -----------------------------------------------------------------

_ANY = -1  # a slot that takes a phase of any kind
_HOLDS = 5e-9  # a violation that counts as none: half of _FEASIBLE, to leave room for _finish
_MAX_CANCELLATION = 1e8  # of the cost's terms, over the cost: beyond it J has fewer than 8 digits
_ROUND_WORK = 500  # microseconds of Python in a round of a descent, or in a replanning
_GRACE = 0.1  # seconds after the deadline, for the evaluations that make a plan's inputs feasible
_TOO_LATE = "Reached the time limit."

_Schedule = tuple[_Array, _Array]  # kinds and durations, which need not keep their limits yet
_Rank = tuple[float, float]  # a violation, or 0 if feasible, and then J. The lower is the better

_FAILED = inf  # the value of a plan whose evaluation has failed
_UNMEASURED = inf  # the violation and the optimality of a plan before _measure
_NO_RIVAL = inf  # the value to beat, for a descent that is to go all the way
_LAST_RANK = inf, inf  # of a plan that has failed, or of none


class _Rows(NamedTuple):
    """Every constraint, as R rows aᵀz ≤ 0. The input bounds come last, after the state rows."""

    a: _Array  # (R, p)
    state_rows: int  # how many are state, path or terminal constraints
    binds: _Array  # (M + 1, R), whether a row holds in each mode and, last, at the end
    fades: _Array  # (R,), whether it binds an input or some modes only, and so ends with its phase
    instants: _Array  # (M + 1, 3, R), whether it has a point at a phase's start, middle and end
    slack_weight: _Array  # (R,), if it is a soft bound of the user's, or else 0
    box: _Array  # (2, M, p), the input bounds once more, as the least and the greatest z
    held: _Array  # (M, p), the inputs whose bounds are equal. They need no row
    idle: _Array  # (M, p), the z in the box that is nearest to [0; 1; 0]


class _Menu(NamedTuple):
    """The phases on offer. A kind of phase is a mode with bounds on its duration.

    A schedule may be any list of kinds that fits into the slots, in order, and fills the required
    ones. Each period repeats the kinds of the first, so kind k belongs to period k // width.
    """

    mode: _Array  # of each kind, in the model
    stay_mode: _Array  # and in the user's terms, by which the stays go
    lo: _Array  # its shortest duration
    hi: _Array  # its longest
    dwell: _Array  # (2, kinds), the shortest stay in its mode: as the first, and as a later one
    switch_cost: _Array  # from each of the user's modes to each other one
    first_cost: _Array  # and of beginning in each
    width: int  # how many kinds a period has
    changes: _Array  # the times at which the later periods begin
    slots: list[int]  # the kind that each slot takes, or _ANY
    required: list[bool]  # the slots that cannot be skipped
    cycle: list[int]  # the kinds of one cycle of the sequence
    T_min: float  # the shortest horizon
    T: float  # the longest
    rounding: float  # by how much durations may miss their limits
    fixed: bool  # whether the durations have no freedom at all

    @property
    def is_free(self) -> bool:
        """Whether the modes may come in any order."""
        return self.slots[0] == _ANY

    @property
    def is_combinatorial(self) -> bool:
        """Whether much is out of the slopes' sight: another order, or a stay more or less."""
        has_hurdles = self.dwell.any() or self.switch_cost.any()
        return bool(self.is_free or has_hurdles or self.changes.size)


class _Stage(NamedTuple):
    """How hard the state rows are."""

    softness: float  # σ
    barrier: float  # μ, which their points share between them


_COLD = _Stage(softness=1e-3, barrier=1e-3)  # for durations that have far to go
_WARM = _Stage(softness=1e-6, barrier=1e-7)  # for those that are close already
_HARD = _Stage(softness=1e-9, barrier=1e-13)  # for those that cannot move, or must not stray


class _Penalty(NamedTuple):
    """How the rows enter the value. It stays the same throughout a descent."""

    unit: float  # the scale of the cost. Tolerances are fractions of it
    length: float  # the scale of the horizon
    size: _Array  # (R,), the scale of each row
    stale: float  # a value so far below that at which these were set that it needs new ones
    softness: float  # as in a _Stage
    barrier: float

    @property
    def is_first_stage(self) -> bool:
        return self.barrier == _COLD.barrier

    @property
    def is_last_stage(self) -> bool:
        return self.barrier < 2 * _HARD.barrier


class _Layout(NamedTuple):
    """What a list of phases needs, whatever its durations."""

    kinds: _Array  # (K,)
    modes: _Array  # (K,)
    held: _Array  # (K, p)
    z: _Array  # (K + 1, p), with x̄_0, the constants and the held inputs
    points: _Array  # those that it begins with
    switches: float  # their cost


# A point, with what is known of it. Kernels write point.slack, and numpy points["slack"].
_POINT_NUMBERS = [
    "theta",  # the fraction of its phase
    "softness",  # σ
    "barrier",  # μ
    "share",  # that μ over the penalty's
    "compliance",  # about how far the inputs can move r for a unit of the multiplier
    "weight",  # on its penalty
    "dweight",  # the weight's first derivative in the duration of the phase
    "ddweight",  # and its second
    "r",  # the value of its row
    "rate",  # the derivative of that in the duration
    "psi",  # its penalty, before the weight
    "slack",
    "multiplier",
    "aim",  # for their product, in Newton's step
    "stiffness",  # ∂multiplier/∂r
    "new_slack",  # after Newton's step
    "new_multiplier",
]
_POINT_FIELDS = [
    ("phase", np.int64),  # or K, for the end of the horizon
    ("row", np.int64),
    *((name, float) for name in _POINT_NUMBERS),
    ("is_new_instant", bool),  # whether it is the first point at an instant inside a phase
]
_POINT = np.dtype((np.record, np.dtype(_POINT_FIELDS, align=True)))


class _Qp(NamedTuple):
    """The quadratic programme in the inputs of one schedule, with the arrays that its steps use."""

    F: _Array
    G: _Array
    points: _Array  # (P,)
    C: _Array  # (P, p), each point's row as seen from the start of its phase: r = C z_k
    held: _Array
    step: _Arrays  # F, G, the gradient and dz: see _step_problem
    swept: _Arrays  # the recursion, as the plain tuple that a kernel needs

    @property
    def recursion(self) -> _Recursion:
        """That of the last step, so its S is a form in [dx; 1]."""
        return _Recursion(*self.swept)


class _Limits(NamedTuple):
    """The limits on the durations of a plan: C δ ≥ least, and sums that must stay as they are."""

    C: _Array  # (L, K). The first K rows are those of δ ≥ lo
    least: _Array  # (L,)
    sums: _Array  # (periods, K), 1 for the pieces of each. With a free end there is no row


class _Quadratic(NamedTuple):
    """A plan's value near its durations, in units of the cost, along the Hessian's eigenvectors."""

    directions: _Array  # (K, d), steps in the durations, each about as long as a phase
    curvature: _Array  # (d,), ascending
    basis: _Array  # (K, d), the directions, scaled so that the Hessian, made positive, is I
    step: _Array  # (K,), Newton's
    limits: _Limits


class _Plan(NamedTuple):
    """Phases and durations, with the best inputs for them. _evaluate makes every plan."""

    layout: _Layout
    kinds: _Array  # the layout's
    delta: _Array  # (K,)
    points: _Array  # (P,), a _POINT for each
    penalty: _Penalty
    unit: float  # the penalty's
    z: _Array  # (K + 1, p)
    J: float
    value: float  # J plus the penalty
    slope: _Array  # (K,), ∂value/∂δ_k
    qp: _Qp
    violation: float = _UNMEASURED  # at any instant, over the row's range
    breach_terms: _Array | float = inf  # of each state row, up to where it is first broken
    optimality: float = _UNMEASURED  # the fraction of the unit that is left to gain
    quadratic: _Quadratic | None = None  # which shows that

    @property
    def has_failed(self) -> bool:
        return self.value == _FAILED

    @property
    def is_measured(self) -> bool:
        return self.optimality != _UNMEASURED


class _Status(Enum):
    """How the descent from a first plan has ended."""

    SOLVED = "a feasible local minimum"
    INFEASIBLE = "a row is still broken"
    ROUNDING = "the cost has overflowed, or is lost to rounding"
    STALLED = "feasible, but not shown to be a minimum"


class _Result(NamedTuple):
    """Where a first plan has led."""

    status: _Status
    plan: _Plan
    menu: _Menu  # within which it did so


class _Budget:
    """The work that a search has done, and how much it may do."""

    def __init__(self, max_iter: int, deadline: float) -> None:
        self.max_iter = max_iter
        self.deadline = deadline
        self.nit = 0
        self.nfev = 0
        self.work = 0  # in microseconds, roughly, but counted so as to be the same everywhere
        self.stopped_by = ""  # a message, once a limit has refused work

    def allows(self, seconds: float = 0.0) -> bool:
        """Return whether a step that takes so long may begin."""
        if not self.stopped_by:
            if self.nit >= self.max_iter:
                self.stopped_by = "Reached the iteration limit."
            elif time.time() + seconds >= self.deadline:
                self.stopped_by = _TOO_LATE
        return not self.stopped_by

    def is_overdue(self) -> bool:
        """Return whether there is no time left even to make the inputs feasible."""
        return time.time() > self.deadline + _GRACE and not self.allows()


class _Record:
    """The best that a search has found so far."""

    def __init__(self) -> None:
        self.guessed = _LAST_RANK  # the rank of the guess as it stands, if it is feasible
        self.best: _Result | None = None  # _attempt sets it
        self.incumbent: _Plan | None = None  # _measure sets it
        self.report: Callable[[_Plan], bool] | None = None  # gets the incumbent. True stops

    @property
    def minimum(self) -> _Plan | None:
        """The best plan that has been shown to be a local minimum, if there is one."""
        if self.best and self.best.status is _Status.SOLVED:
            return self.best.plan
        return None


class _Memory:
    """What the moves remember from one plan to the next."""

    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)
        self.has_kick_paid = False  # since the last round of kicks
        self.replanned: dict[_Outlook, list[float]] = {}  # the values of the plans, so far


class _Task(NamedTuple):
    """A problem, as the solver sees it, with the state of one search."""

    model: _Model
    poles: _Array  # (M, n), the eigenvalues of each A
    growth: float  # how many e-folds the most unstable pole makes over the horizon
    least_cost: float  # 0, or -inf if there are prices
    rows: _Rows
    scanner: "_Scanner"  # of the state rows
    reach: _Array  # (M, p), how far the cost could draw each input
    menu: _Menu
    tol: float
    budget: _Budget
    record: _Record
    memory: _Memory

    @property
    def has_inputs(self) -> bool:
        """Whether there is any input to choose."""
        return len(self.model.E) > self.model.n + 1


_Plans = Iterator[_Plan]
_Move = Callable[[_Task, _Plan], _Plans]  # yields plans with other phases


def _rank(plan: _Plan) -> _Rank:
    """Order plans: the feasible ones by their cost, then the others by their violation."""
    if plan.has_failed:
        return _LAST_RANK
    if plan.violation > _HOLDS:
        return plan.violation, plan.J
    return 0.0, plan.J


# ---- _search: from first plans to a result -------------------------------------------------------

_FIRST_PHASES = 64  # the most that a first plan opens, where it has the choice
_HORIZONS = 12  # the most to try for a free end
_SHORTEST_TRY = 0.15  # of the best plan's horizon: the last of those
_NEXT_TRY = 0.75  # of the best plan's horizon: the longest that is still worth a try
_RESCUES = 3  # further restarts from an incumbent that is still the better
_SPARES = 12  # random first plans, for want of a success
_SPARE_WORK = 3_000_000  # see _Budget.work. A search that has done so much tries no more of them
_EARLIEST_END = 30  # times shorter than the longest: the shortest horizon of a random plan
_EASING = (1.0, 0.5), (0.03, 0.1), (0.001, 0.01)  # a softness, and the least share of a phase
_SETTLED = 1e-4  # the least gain for which a first plan is rearranged before any descent
_GROWTH = 8  # e-folds of an unstable mode within one phase that still leave J its digits
_CAP_SPARE = 1.2  # times the mean duration: the least cap, so that the phases can fill the horizon


class _Finished(Exception):
    """A limit is reached, or the best result cannot be bettered."""


def _search(task: _Task, own_order: _Menu | None, guesses: list[_Schedule], first: bool) -> _Result:
    """Take first plans to local minima, and return the best.

    That is a success if there is one. But a feasible plan, once measured, is never given up for a
    dearer one. Each of solve's starts but the first is one random plan.
    """
    record = task.record
    with suppress(_Finished):
        if first:
            _try_guess(task, guesses)
            if not record.minimum or _is_beaten(task):
                _try_from_cold(task, own_order)
        else:
            _try_at_random(_cap(task), 1)
        _try_without_limits(task)
        _rescue_incumbent(task)
        _lift_caps(task)
    assert record.best and record.incumbent
    if _is_beaten(task):
        return _Result(_Status.STALLED, record.incumbent, task.menu)
    return record.best


def _attempt(task: _Task, plan: _Plan, moves: list[_Move]) -> None:
    """Take a first plan as far as it goes, and record the result if it is the best."""
    record, result = task.record, _sharpen(task, plan, moves)
    rivals = result, record.best or result
    record.best = min(rivals, key=lambda it: (it.status is not _Status.SOLVED, _rank(it.plan)))
    is_unbeatable = record.minimum and not _can_gain(task, record.minimum, _WORTH)
    if is_unbeatable or task.budget.stopped_by:
        raise _Finished


def _is_beaten(task: _Task) -> bool:
    """Return whether the incumbent or the guess is better than the best result.

    A gain does not count if it is noise, or what a violation within _HOLDS has bought.
    """
    record = task.record
    assert record.best and record.incumbent
    best, incumbent = record.best.plan, record.incumbent
    rival, (violation, J) = min(_rank(incumbent), record.guessed), _rank(best)
    if not rival < (violation, J):
        return False
    points = incumbent.points
    at_points = 2 * points["weight"] * points["multiplier"] @ points["r"].clip(0)
    bought = max(at_points, _bought(best, incumbent.violation))  # a peak may lie between them
    margin = (_resolution(task, best) + _CUT_NOISE) * best.unit + bought
    return rival < (violation, J - margin)


def _try_guess(task: _Task, guesses: list[_Schedule]) -> None:
    """Attempt the cheapest way to read a guess: under soft constraints, and if need be hard."""
    menu = task.menu
    fitted = [_coarsen(menu, *_lay_on_slots(menu, *way)) for way in guesses]
    schedules = [schedule for schedule in fitted if schedule]
    if not schedules:
        return
    stage = _WARM
    moves: list[_Move] = []
    if not menu.fixed and menu.is_combinatorial:
        stage, moves = _COLD, [_regrade, _replan, _open_phases]
    first = _scaled_plan(task, *schedules[0], stage)
    others = [_fresh(task, *schedule, first.penalty) for schedule in schedules[1:]]
    plan = min([first, *others], key=lambda each: each.value)
    _attempt(_cap(task, plan.delta.max()), plan, moves)
    found = task.record.minimum.J if task.record.minimum else _NO_RIVAL
    if not menu.fixed and plan.J - _BLUR * plan.penalty.barrier * plan.unit < found:
        _restart(task, plan, _HARD, to_beat=found)  # the soft constraints may have led it astray


def _lay_on_slots(menu: _Menu, modes: _Array, delta: _Array) -> _Schedule:
    """Lay a guess on the slots: as it stands if its modes are theirs, or else each in turn."""
    used, slots = _used_phases(delta), np.array(menu.slots)
    if menu.is_free:
        return modes[used][: len(slots)], delta[used][: len(slots)]
    offered, laid = menu.stay_mode[slots].tolist(), delta
    if offered != modes.tolist():
        laid, slot = np.zeros(len(slots)), -1
        for k in used:
            if modes[k] in offered[slot + 1 :]:  # or else this phase is left out
                slot = offered.index(modes[k], slot + 1)
                laid[slot] = delta[k]
    kept = _used_phases((laid > 0) & (menu.hi[slots] > 0) | menu.required)
    return slots[kept], laid[kept]


def _try_from_cold(task: _Task, own_order: _Menu | None) -> None:
    """Attempt equal durations, and random ones for want of a success.

    If the order is free, the user's own is searched first, so that freedom never costs more.
    """
    if own_order:
        _try_from_cold(task._replace(menu=own_order), None)
        if found := task.record.incumbent:
            _try_guess(task, [_schedule_of(task.menu.width, found.kinds, found.delta)])
    task.budget.work = 0
    task.memory.replanned = {}
    capped = _cap(task)
    _try_evenly(capped)
    _try_at_random(capped, _SPARES)


def _try_evenly(task: _Task) -> None:
    """Attempt equal durations. A free end gets ever shorter horizons, down to below the best's."""
    menu, kinds = task.menu, _on_offer(task.menu)
    fewer = kinds[: max(_FIRST_PHASES // len(menu.cycle), 1) * len(menu.cycle)]
    if _embedding(menu.slots, menu.required, fewer) and menu.hi[fewer].sum() > 2 * menu.T:
        kinds = fewer
    horizon = menu.T
    for _ in range(_HORIZONS):
        _try_schedule(task, kinds, np.full(len(kinds), horizon / len(kinds)))
        best = task.record.minimum.delta.sum() if task.record.minimum else 0.0
        if horizon <= max(menu.T_min, best * _SHORTEST_TRY):
            break
        horizon /= 2
        if best:
            horizon = min(horizon, best * _NEXT_TRY)


def _try_at_random(task: _Task, count: int) -> None:
    """Attempt random durations for a random half or more of the slots, until one succeeds."""
    menu = task.menu
    for _ in range(count):
        if menu.fixed or task.record.minimum or task.budget.work > _SPARE_WORK:
            break
        rng = np.random.default_rng(task.memory.rng.getrandbits(64))
        kinds = _on_offer(menu)
        if menu.is_free:
            kinds = rng.integers(menu.width, size=len(kinds))
        chance = rng.uniform(0.5, 1.0) * min(_FIRST_PHASES / len(kinds), 1.0)
        chosen = kinds[(rng.random(len(kinds)) < chance) | (menu.lo[kinds] > 0)]
        if menu.hi[chosen].sum() > menu.T:
            kinds = chosen
        horizon = menu.T / _EARLIEST_END ** rng.random()
        _try_schedule(task, kinds, horizon * rng.dirichlet(np.ones(len(kinds))))


def _on_offer(menu: _Menu) -> _Array:
    """Return the kinds of a plan that opens every slot that it can."""
    if menu.is_free:
        count = int(min(len(menu.slots), (menu.T + menu.rounding) / max(menu.lo[0], _TINY)))
        return np.arange(max(count, 1)) % menu.width
    slots = np.array(menu.slots)
    return slots[menu.hi[slots] > 0]


def _try_schedule(task: _Task, kinds: _Array, delta: _Array) -> None:
    """Attempt a rough schedule, if it can be fitted to its limits.

    Rearranging it before any descent, for as long as that alone gains, saves long descents.
    """
    schedule = _coarsen(task.menu, kinds, delta)
    if schedule is None:
        return
    plan = _scaled_plan(task, *schedule, _COLD)
    if task.menu.fixed:
        _attempt(task, plan, [])
    else:
        plan = _rearrange(task, _ease(task, plan))
        _attempt(task, plan, [_regrade, _replan, _open_phases, _replan_afar, _kick])


def _ease(task: _Task, plan: _Plan) -> _Plan:
    """Bring a first plan toward any hard state constraints, with its end held and each phase open.

    Otherwise a badly infeasible plan meets them by closing phases, and ends up doing nothing.
    """
    menu, rows, horizon = task.menu, task.rows, plan.delta.sum()
    if rows.slack_weight[: rows.state_rows].all():
        return plan
    for softness, share in _EASING:
        lo = menu.lo.clip(share * horizon / len(plan.delta), menu.hi)
        held = task._replace(menu=menu._replace(lo=lo, T_min=horizon, T=horizon))
        plan = _descend(held, _under(held, plan, softness=softness), softness / 10)
    return plan._replace(optimality=_UNMEASURED)


def _try_without_limits(task: _Task) -> None:
    """If no first plan has fitted, attempt one without the caps, and then without any rules."""
    menu = task.menu
    if not task.record.best:
        _try_evenly(task)
    if not task.record.best:
        free = np.broadcast_to(0.0, menu.switch_cost.shape)
        lawless = menu._replace(dwell=0 * menu.dwell, switch_cost=free, first_cost=free[0])
        _try_evenly(task._replace(menu=lawless))


def _rescue_incumbent(task: _Task) -> None:
    """Restart from the incumbent if it is better than the best result, or if that has stalled."""
    record = task.record
    for stage in _HARD, _WARM:  # a descent that has far to go crawls along hard constraints
        assert record.best and record.incumbent
        if _is_beaten(task) or record.best.status is _Status.STALLED:
            _restart(task, record.incumbent, stage)
    for _ in range(_RESCUES):  # a restart may itself pass a cheaper plan by
        if record.incumbent and _is_beaten(task):
            _restart(task, record.incumbent, _WARM)


def _restart(task: _Task, plan: _Plan, stage: _Stage, to_beat: float = _NO_RIVAL) -> None:
    """Attempt a plan under a later stage's penalty, unless its value is then too high."""
    again = _under(task, plan, softness=stage.softness, barrier=stage.barrier)
    if again.value + _CUT_NOISE / 2 * again.unit < to_beat:
        _attempt(_cap(task, plan.delta.max()), again, [_open_phases] if stage is _WARM else [])


def _cap(task: _Task, least: float = 0.0) -> _Task:
    """Keep the phases of unstable modes short, where inputs may cancel their growth.

    The cost of such a phase is a small difference of huge terms, and would be lost to rounding.
    """
    menu = task.menu
    if menu.fixed or task.growth <= _GROWTH or not _is_steered(task):
        return task
    rate = task.poles.real.max(axis=1)[menu.mode]
    cap = (_GROWTH / rate.clip(_TINY)).clip(max(_CAP_SPARE * menu.T / len(menu.slots), least))
    return task._replace(menu=menu._replace(hi=cap.clip(menu.dwell[1]).clip(menu.lo, menu.hi)))


def _is_steered(task: _Task) -> np.bool_:
    """Return whether some input is free to move the state."""
    return (task.model.Z.any(axis=1) & ~task.rows.held)[:, task.model.n + 1 :].any()


def _rests_on_cap(task: _Task, result: _Result) -> np.bool_:
    """Return whether a phase is as long as _cap allows, and the task would allow more."""
    kinds = result.plan.kinds
    caps = result.menu.hi[kinds]
    return ((result.plan.delta >= caps - _TIGHT * task.menu.T) & (caps < task.menu.hi[kinds])).any()


def _lift_caps(task: _Task) -> None:
    """Go on without the caps from a minimum that rests on one. If that fails, it has no say."""
    record = task.record
    if record.best and record.minimum and _rests_on_cap(task, record.best):
        _attempt(task, _under(task, record.minimum), [])
        record.incumbent = record.minimum


# ---- The scales of the penalty -------------------------------------------------------------------

_SCALING_ROUNDS = 16
_SCALED = 0.1  # scales that change by a smaller fraction have settled
_SCALED_ON_A_GRID = 1.5  # the same in e-folds, where no duration depends on them
_GRID_SOFTNESS = 1e-11  # a fixed grid has no descent to wait for, so it hardens as it is rescaled
_FIRMER = 1e4  # the factor on a first unit that is too small for the penalty to matter
_BROKEN = 0.1  # of a row's size: a violation that large shows it
_STALE = 0.2  # of its unit: a cost that has fallen so far needs a new one
_LEAST_SHARE = 1e-4  # of the whole cost: the least unit
_NOISE_COST = 1e-7  # of the cost's terms: the same
_REST_SIZE = 1e-3  # of what the inputs could do to a row: its least size, for a plan at rest
_LEAST_PRICE = 1e-3  # of what they could gain at the prices: the least unit, likewise
_NOISE_SIZE = 1e-6  # of a row's terms: its least size


def _scaled_plan(task: _Task, kinds: _Array, delta: _Array, stage: _Stage) -> _Plan:
    """Evaluate a first plan, and again until the scales of its penalty agree with it.

    They begin as those of x0 and of the prices.
    """
    model, rows, menu = task.model, task.rows, task.menu
    length = delta.sum() or menu.T
    W = model.W.max(axis=0)
    if menu.T_min == menu.T:
        W[model.n, model.n] = 0.0  # over a fixed horizon it is a constant
    unit = abs(_form(W * length + model.E, model.start))
    unit += _price_reach(task, menu.mode[kinds], delta)
    if not unit > _NOTHING**2:
        unit = 1.0
    size = abs(rows.a) @ abs(model.start)
    size[size < _NOTHING] = 1.0
    if menu.fixed or not rows.state_rows:
        stage = _HARD
    penalty = _Penalty(unit, length, size, _STALE * unit, stage.softness, stage.barrier)
    plan = _add_cuts(task, _fresh(task, kinds, delta, penalty))
    for _ in range(_SCALING_ROUNDS):
        old, new = plan.penalty, _rescale(task, plan)
        changes = np.log(np.append(new.size / old.size, new.unit / old.unit))
        if not abs(changes).max() > (_SCALED_ON_A_GRID if menu.fixed else _SCALED):
            break
        if menu.fixed:
            new = new._replace(softness=_GRID_SOFTNESS)
        scaled = _retry(task, plan, new)
        if scaled is None:
            break
        plan = scaled
    return plan


def _refresh(task: _Task, plan: _Plan) -> _Plan | None:
    """Return the plan under new scales, if its cost has fallen by most of its unit."""
    return _retry(task, plan, _rescale(task, plan)) if plan.value < plan.penalty.stale else None


def _retry(task: _Task, plan: _Plan, penalty: _Penalty) -> _Plan | None:
    """Return the plan under another penalty, or None if that evaluation fails or is too late."""
    if task.budget.is_overdue():
        return None
    again = _under(task, plan, **penalty._asdict())
    return None if again.has_failed else again


def _rescale(task: _Task, plan: _Plan) -> _Penalty:
    """Return the plan's penalty, with the scales that the plan itself shows.

    A row's size is its range along the plan, or less if it is broken before that has grown. One
    that hardly moves needs a floor, lest it grow too stiff: what the inputs could do to it. If a
    row is badly broken although no input is at its bound, the unit is too small for the penalty to
    matter: from near rest, reaching a target may cost any amount more.
    """
    rows, old, points, row = task.rows, plan.penalty, plan.points, plan.points["row"]
    r = points["r"] * old.size[row]
    terms = abs(rows.a) @ abs(plan.z).max(axis=0)
    size = np.maximum(abs(plan.z @ rows.a.T).max(axis=0), _NOISE_SIZE * terms)
    np.maximum.at(size, row, abs(r))
    size[: rows.state_rows] = np.minimum(size[: rows.state_rows], plan.breach_terms)
    could = abs(rows.a) @ _images(abs(plan.qp.F), task.reach[plan.layout.modes]).max(axis=0)
    size = np.maximum(size, _REST_SIZE * np.minimum(could, _MOST_AT_REST))
    size[rows.state_rows :] = np.maximum(terms, could)[rows.state_rows :]
    size = np.where(size > 0, size + _NOTHING, old.size)
    unit = cost = _cost_unit(task, plan)
    is_saturated = (points["multiplier"] > points["slack"])[row >= rows.state_rows].any()
    larger = np.maximum(size, old.size)
    is_badly_broken = (r > _BROKEN * larger[row]).any()
    if task.has_inputs and is_badly_broken and not is_saturated:
        unit, size = max(unit, _FIRMER * old.unit), larger
    stale = min(plan.J, plan.value) - cost + _STALE * unit
    return _Penalty(unit, plan.delta.sum() or old.length, size, stale, old.softness, old.barrier)


def _cost_unit(task: _Task, plan: _Plan) -> float:
    """Return the scale of the part of the cost that a plan can change.

    A rate that every mode would pay, even at the best of the plan's states, is no part of it.
    Prices can cancel, so each phase counts as positive. Rounding error sets a floor. A plan
    that shows no scale keeps its old one.
    """
    model, n = task.model, task.model.n
    x, length = plan.z[:, :n], plan.delta.sum()
    spent = _forms(plan.qp.G, plan.z)
    best = task.rows.idle.copy()
    best[:, :n] = x.min(axis=0).clip(0) + x.max(axis=0).clip(max=0)
    rate = _forms(model.W, best).min() * min(task.menu.T_min / (length + _TINY), 1)
    whole = abs(spent).sum()
    spent[:-1] -= rate * plan.delta
    unit = min(max(abs(spent).sum(), _LEAST_SHARE * whole), whole) + plan.layout.switches
    at_most = (model.W.max(axis=0) * length + model.E).diagonal()[:n] @ (x * x).max(axis=0)
    terms = _cancellation(plan) - abs(plan.qp.G[:, n, n]).sum() / 2  # but for a constant
    unit += _NOISE_COST * (min(terms, at_most) + _NOISE_SIZE * at_most)
    unit = max(unit, _LEAST_PRICE * _price_reach(task, plan.layout.modes, plan.delta))
    return unit + _NOTHING**2 if unit and length else plan.unit


def _price_reach(task: _Task, modes: _Array, delta: _Array) -> float:
    """Return about how much the inputs could gain or lose at the prices, over these phases."""
    model, reach = task.model, task.reach
    moved = reach + delta.sum() * _images(abs(model.Z), reach)
    return (abs(model.W[:, model.n]) * moved).sum(axis=1)[modes] @ delta


def _keeps_digits(task: _Task, plan: _Plan) -> bool:
    """Return whether the states and the cost are more than rounding error in their terms."""
    if task.growth > _GROWTH and _blows_up_rounding(plan, task.model.n):
        return False
    least = _cancellation(plan) / _MAX_CANCELLATION
    return abs(plan.J) >= least or _cost_unit(task, plan) >= least


def _blows_up_rounding(plan: _Plan, n: int) -> np.bool_:
    """Return whether some phase would make a visible error of the rounding in a state.

    A plan can bring the state to all but 0, and then rest in one very long unstable phase. Its
    cost keeps its digits, but nobody could replay it.
    """
    size_so_far = np.maximum.accumulate(abs(plan.z[:, :n]))
    growth = abs(plan.qp.F.diagonal(axis1=1, axis2=2)[:, :n])
    return (_LAST_DIGIT * size_so_far[:-1] * growth > _FEASIBLE * size_so_far[-1]).any()


def _cancellation(plan: _Plan) -> float:
    """Return the sum of the cost's terms, all taken as positive."""
    return _forms(abs(plan.qp.G), abs(plan.z)).sum()


# ---- _sharpen: from soft constraints to hard ones, and a status ----------------------------------

_SOFTNESS_FALL = 30  # in each stage, until the plan is feasible
_BARRIER_FALL = 100  # in each stage
_LEAST_SOFTNESS = 1e-17  # a plan at rest has a small unit and a small tolerance, so needs this
_AMPLY = 1e-10  # the aim for a terminal row, which the rest of a plan must keep on its own scale
_SLIVER = 1e-6  # of the horizon: a phase so short must show that it is needed
_STAGE_TOL = 1e-3  # of the barrier. What a stage leaves undone takes far longer in the next
_MAX_PENALTY = 10  # units. A descent that cannot get below this is crawling, far from feasible
_MAX_MULTIPLIER = 1e7  # a row that resists so large a one is taken to be infeasible
_POLISHING = 1e4  # the most stiffness with which multipliers keep their digits
_FAINT = 1e-6  # the stiffness that keeps a step finite where the cost is linear
_CUT_NOISE = 5e-7  # of the unit: smaller gains cannot be told from the effect of moving the cuts


def _sharpen(task: _Task, plan: _Plan, moves: list[_Move]) -> _Result:
    """Descend under ever harder constraints, until they hold and nothing nearby is cheaper.

    The moves are for the first two stages, where a descent is quick, and kicks for the first round.
    """
    for _ in range(_MAX_ROUNDS):
        penalty = plan.penalty
        if moves:
            plan = _improve(task, plan, moves, max(_WORTH, _BLUR * penalty.barrier))
        tol = max(_STAGE_TOL * penalty.barrier, _ROUGH * task.tol)
        plan = _descend(task, plan, tol, rival=plan.J + _MAX_PENALTY * plan.unit)
        if _is_outrun(task, plan):
            break
        moves = [move for move in moves if move is not _kick]
        if not penalty.is_first_stage:
            moves = []
        following = _refresh(task, plan) or _harden(task, plan)
        if following is None:
            status, plan = _judge(task, plan)
            if status is _Status.SOLVED:  # before polishing, whose harder rows blur the slopes
                following = _escape(task, plan)
        if following is None:
            result = _polish(task, _Result(status, plan, task.menu))
            if result.status is not status:  # polishing has mended a stall
                following = _escape(task, result.plan)
            if following is None:
                return result
        plan = following
    return _Result(_Status.STALLED, plan, task.menu)


def _is_outrun(task: _Task, plan: _Plan) -> bool:
    """Return whether a plan will not beat a minimum in hand, once its constraints are hard.

    The Lagrangian J + Σ y r bounds that cost from below, for the plans nearby.
    """
    minimum, points = task.record.minimum, plan.points
    if minimum is None or plan.penalty.is_last_stage or _is_beaten(task):
        return False
    least = plan.J + points["weight"] * points["multiplier"] @ points["r"]
    return least > minimum.J - _WORTH * plan.unit


def _escape(task: _Task, plan: _Plan) -> _Plan | None:
    """Return a cheaper plan beside a stationary one, if it is a saddle or a phase should open."""
    if task.menu.fixed:
        return None
    moves: list[_Move] = [_leave_saddle, _open_phases]
    return _try_moves(task, plan, moves, worth=_resolution(task, plan), tol=task.tol)


def _polish(task: _Task, result: _Result) -> _Result:
    """Return a tidier result, if one is a minimum and no dearer than this feasible one.

    Hard rows can keep a sliver of a phase open, since closing it breaks them until the others have
    moved. And a target should be met amply: the rest of the plan is judged on a smaller scale.
    """
    plan, softness = result.plan, result.plan.penalty.softness
    if result.status not in (_Status.SOLVED, _Status.STALLED):
        return result
    trials: list[_Plan] = []
    is_sliver = (plan.delta < _SLIVER * plan.delta.sum()) & (task.menu.lo[plan.kinds] == 0)
    if is_sliver.any():
        kept = np.flatnonzero(~is_sliver)
        trials += _offer_edit(task, plan, plan.kinds[kept], plan.delta[kept], kept)
    at_the_end = plan.points["r"][plan.points["phase"] == len(plan.delta)]
    if at_the_end.max(initial=0) > _AMPLY and softness > _LEAST_SOFTNESS:
        trials.append(_under(task, plan, softness=softness / _SOFTNESS_FALL))
    for trial in trials:
        rival = plan.value + _resolution(task, plan) * plan.unit / 2
        status, trial = _judge(task, _descend(task, trial, _ROUGH * task.tol, rival))
        if status is _Status.SOLVED and trial.value < rival:
            return _polish(task, _Result(status, trial, task.menu))
    return result


def _harden(task: _Task, plan: _Plan) -> _Plan | None:
    """Return the plan under the next stage's penalty, or None if this stage was the last.

    After the first stage no row's size may grow. That would soften a row as soon as it holds, and
    two rows could take turns to break until the softness is lost in rounding.
    """
    softness = plan.penalty.softness
    if plan.violation > _HOLDS:
        if plan.points["r"].max() > _MAX_MULTIPLIER * softness or softness < _LEAST_SOFTNESS:
            return None
        softness /= _SOFTNESS_FALL
    elif plan.penalty.is_last_stage:
        return None
    barrier = max(plan.penalty.barrier / _BARRIER_FALL, _HARD.barrier)
    harder = _rescale(task, plan)._replace(softness=softness, barrier=barrier)
    if not plan.penalty.is_first_stage:
        harder = harder._replace(size=np.minimum(harder.size, plan.penalty.size))
    return _retry(task, plan, harder)


def _judge(task: _Task, plan: _Plan) -> tuple[_Status, _Plan]:
    """Return the status of a plan that can be made no harder, with its optimality in full.

    That is what Newton's step in the durations would gain, plus the duality gap in the inputs.
    """
    if plan.has_failed or not _keeps_digits(task, plan):
        return _Status.ROUNDING, plan
    if plan.violation > _HOLDS:
        return _Status.INFEASIBLE, plan
    unit = _cost_unit(task, plan)
    optimality = float(plan.optimality * plan.unit + _duality_gap(task, plan, unit)) / unit
    is_minimum = optimality <= task.tol and plan.penalty.is_last_stage
    return _Status.SOLVED if is_minimum else _Status.STALLED, plan._replace(optimality=optimality)


def _duality_gap(task: _Task, plan: _Plan, unit: float) -> float:
    """Return the most that other inputs could save, for the same durations.

    For any multipliers y ≥ 0, the least of the Lagrangian L = J + Σ y r is a lower bound on the
    cost of every feasible plan. So the gap is what the rows leave unused, Σ y |r|, plus what a
    sweep can gain on L. A first sweep only polishes y. In the second the rows lend L next to no
    curvature, so that a vertex cannot hide a slope.
    """
    n, points = task.model.n, _copy_points(plan.points)
    qp = _new_qp(plan.qp.F, plan.qp.G, points, plan.qp.C, plan.qp.held, n)
    points["new_multiplier"] = points["multiplier"]
    for stiffness in points["stiffness"].clip(max=_POLISHING), _FAINT * unit / plan.unit:
        y = points["new_multiplier"].clip(0)
        points["new_multiplier"], points["stiffness"] = y, stiffness
        _solve_steps(tuple(qp), plan.z.copy(), 1)
    steps = qp.recursion.gain[:, :, n]
    from_sweep = (qp.recursion.pivot * steps**2).sum() / 2
    terms = qp.C * plan.z[points["phase"]]
    unused = -terms.sum(axis=1) - _LAST_DIGIT * abs(terms).sum(axis=1)
    return from_sweep + (points["weight"] * y) @ unused.clip(0)


def _bought(plan: _Plan, violation: float) -> float:
    """Return the most that so slight a violation can be worth. The multipliers are its prices."""
    return 2 * violation * plan.points["weight"] @ plan.points["multiplier"]


def _resolution(task: _Task, plan: _Plan) -> float:
    """Return the least gain, in units, that is more than tol, rounding or a slight violation."""
    noise = _LAST_DIGIT * _cancellation(plan) + abs(plan.value - plan.J)
    return max(task.tol, 2 * noise / plan.unit + _cut_noise(task))


def _cut_noise(task: _Task) -> float:
    """Return the gain, in units, that moving the cuts could explain."""
    return _CUT_NOISE if task.rows.state_rows else 0.0


# ---- _improve: which phases to use ---------------------------------------------------------------

_WORTH = 1e-5  # the least gain for which the search goes on with another list
_BLUR = 0.3  # of the barrier, which hides smaller gains: it changes with the number of points
_ROUGH = 0.1  # of a gain: optimality that is good enough to measure it
_KICKS = 10  # the most to try on a plan
_KICKS_AFTER_GAIN = 30  # and on one that a kick has found
_IDLE_KICK = 0.1  # of a kick is used up by one that is not new, or that the menu has no room for
_ROAMING_WORK = 1_000_000  # see _Budget.work. After so much, no more kicks and no replanning afar
_CONCAVE = -1e-6  # a curvature below this is negative
_FAR_STEP = 1000  # Newton steps: far enough to leave a hard row behind
_NUDGES = 0.1, -0.1, 0.003, -0.003  # of a phase: the steps to try along a concave direction
_JITTER = 0.3  # the most by which a kick stretches or shrinks each phase
_AT_AN_EDGE = 0.25  # the chance that a new phase begins its host, and again that it ends it


def _improve(task: _Task, plan: _Plan, moves: list[_Move], worth: float) -> _Plan:
    """Descend, then change the list of phases for as long as that gains worth, in units."""
    tol = _ROUGH * worth
    for _ in range(_MAX_ROUNDS):
        plan = _descend(task, plan, tol)
        better = _refresh(task, plan) or _try_moves(task, plan, moves, worth, tol)
        if better is None:
            break
        plan = better
    return plan


def _rearrange(task: _Task, plan: _Plan) -> _Plan:
    """Regrade and replan for as long as that gains, with no descent."""
    for _ in range(_MAX_ROUNDS):
        better = _refresh(task, plan) or _first_rearrangement(task, plan, _SETTLED)
        if better is None:
            break
        plan = better
    return plan


def _first_rearrangement(task: _Task, plan: _Plan, worth: float) -> _Plan | None:
    """Return the first regraded or replanned plan that gains worth as it stands, if any."""
    for _, trial in _trials(task, plan, [_regrade, _replan], worth):
        if trial.value < plan.value - worth * plan.unit:
            return trial
    return None


def _try_moves(
    task: _Task, plan: _Plan, moves: list[_Move], worth: float, tol: float
) -> _Plan | None:
    """Descend from each move's plans in turn, and return the first that gains worth, if any."""
    rival = plan.value - worth * plan.unit
    for move, trial in _trials(task, plan, moves, worth):
        trial = _descend(task, trial, tol, rival)
        if trial.value < rival:
            task.memory.has_kick_paid |= move is _kick
            return trial
    return None


def _trials(
    task: _Task, plan: _Plan, moves: list[_Move], worth: float
) -> Iterator[tuple[_Move, _Plan]]:
    """Yield each move's plans, if there is worth to gain, for as long as the budget allows."""
    if task.budget.stopped_by or not _can_gain(task, plan, worth):
        return
    for move in moves:
        for trial in move(task, plan):
            if not task.budget.allows():
                return
            yield move, trial


def _can_gain(task: _Task, plan: _Plan, worth: float) -> bool:
    """Return whether a plan has a value, and one from which there is so much to gain."""
    return not plan.has_failed and plan.value - worth * plan.unit > task.least_cost


def _offer(task: _Task, plan: _Plan, kinds: _Array, delta: _Array) -> _Plans:
    """Yield the plan for a new schedule, under this plan's penalty, if the menu has room for it."""
    if _is_allowed(task.menu, kinds) and (pieces := _fit_schedule(task.menu, kinds, delta)):
        yield _fresh(task, *pieces, plan.penalty)


def _offer_edit(task: _Task, plan: _Plan, kinds: _Array, delta: _Array, origin: _Array) -> _Plans:
    """Do the same for a small edit to a plan's pieces (see _edit), which keep their points."""
    if _is_allowed(task.menu, kinds):
        fitted = _fit_pieces(task.menu, kinds, delta)
        if fitted is not None:
            yield _edit(task, plan, kinds, fitted, origin)


def _leave_saddle(task: _Task, plan: _Plan) -> _Plans:
    """Yield cheaper plans a little way off, which show that a stationary plan is no minimum.

    One way is the most concave direction. The other is far beyond Newton's step. A hard row makes
    that step too short to promise any gain, even if it leads away from the row.
    """
    quadratic, steps = plan.quadratic, []
    assert quadratic
    if task.rows.state_rows:
        steps.append(_FAR_STEP * quadratic.step)
    if quadratic.curvature.min(initial=0) < _CONCAVE:
        steps += [nudge * quadratic.directions[:, 0] for nudge in _NUDGES]
    for step in steps:
        delta = (plan.delta + step).clip(0)
        for trial in _offer_edit(task, plan, plan.kinds, delta, np.arange(len(delta))):
            if trial.value < plan.value:
                yield trial


def _is_rugged(task: _Task) -> bool:
    """Return whether the cost is of a kind that has many local minima.

    It is where the choice is combinatorial, where a state row ends with its phase, so that the
    phases choose the constraints too, and where switching alone must keep the state within bounds
    or balance a drift.
    """
    rows_end = task.rows.fades[: task.rows.state_rows].any()
    must_steer = task.rows.state_rows or task.model.Z[:, :, task.model.n].any()
    is_hard = task.menu.is_combinatorial or rows_end or (must_steer and not task.has_inputs)
    return bool(is_hard and task.menu.width > 1)


def _kick(task: _Task, plan: _Plan) -> _Plans:
    """Yield random edits of a rugged problem's plan. This is iterated local search."""
    menu, memory = task.menu, task.memory
    left: float = _KICKS_AFTER_GAIN if memory.has_kick_paid else _KICKS
    memory.has_kick_paid = False
    if not _is_rugged(task):
        return
    tried = [plan.kinds.tolist()]
    while left > 0 and task.budget.work < _ROAMING_WORK:
        left -= _IDLE_KICK
        kinds, delta = _random_edit(task, plan)
        pieces = _fit_schedule(menu, kinds, delta) if _is_allowed(menu, kinds) else None
        if pieces and pieces[0].tolist() not in tried:
            tried.append(pieces[0].tolist())
            left -= 1
            yield _fresh(task, *pieces, plan.penalty)


def _random_edit(task: _Task, plan: _Plan) -> _Schedule:
    """Return the schedule with up to two phases dropped, and up to two put into others."""
    old_kinds, old_delta = _schedule_of(task.menu.width, plan.kinds, plan.delta)
    rng, kinds = task.memory.rng, old_kinds.tolist()
    delta = [rng.uniform(1 - _JITTER, 1 + _JITTER) * duration + _TINY for duration in old_delta]
    for _ in range(min(rng.randrange(3), len(kinds) - 1)):
        short = np.argmin([duration * rng.random() for duration in delta])  # as a rule
        del kinds[short], delta[short]
    for _ in range(rng.randrange(3)):
        (host,) = rng.choices(range(len(kinds)), delta)
        begin, end = sorted([rng.random(), rng.random()])
        first = 1 if rng.random() < _AT_AN_EDGE else 0  # of the host's head, the new phase
        last = 3 if rng.random() > _AT_AN_EDGE else 2  # and the host's tail
        three = [kinds[host], rng.choice(task.menu.cycle), kinds[host]]
        kinds[host : host + 1] = three[first:last]
        delta[host : host + 1] = delta[host] * np.diff([0, begin, end, 1])[first:last]
    firsts = np.arange(len(kinds))
    if not task.has_inputs or not _is_allowed(task.menu, kinds):  # then splits are merged
        firsts = _stay_starts(np.array(kinds))
    return np.take(kinds, firsts), np.add.reduceat(delta, firsts) * (plan.delta.sum() / sum(delta))


# ---- A move: opening skipped phases --------------------------------------------------------------

_AJAR = 3e-3  # of the mean duration, for a new phase. At 0, hard constraints bend its slope sharply
_LONE_OPENINGS = 4  # the most to try. Where multipliers are not unique, a promise can be false

_Vacancy = tuple[int, int]  # the phase before which a new one goes, and the new one's kind


def _open_phases(task: _Task, plan: _Plan) -> _Plans:
    """Yield plans with skipped phases opened: all that promise a gain and fit, then each alone."""
    promising = _price_vacancies(task, plan)
    taken: list[_Vacancy] = []
    for place, kind in promising:
        if place not in dict(taken):
            longer, _ = _insert(plan.kinds, [*taken, (place, kind)])
            if _is_allowed(task.menu, longer):
                taken.append((place, kind))
    choices = [[vacancy] for vacancy in promising[:_LONE_OPENINGS]]
    if len(taken) > 1:
        choices.insert(0, taken)
    for chosen in choices:
        kinds, origin = _insert(plan.kinds, chosen)
        ajar = _AJAR * plan.penalty.length / len(origin)
        yield from _offer_edit(task, plan, kinds, np.append(plan.delta, ajar)[origin], origin)


def _price_vacancies(task: _Task, plan: _Plan) -> list[_Vacancy]:
    """Return the vacancies that promise a gain, the most promising first.

    One evaluation prices them all. A phase of no length has the input that minimises the
    Hamiltonian, and it pays to open if its own limit δ ≥ 0 cannot explain its slope.
    """
    menu = task.menu
    vacancies = _vacancies(menu, plan.kinds, task.has_inputs or menu.hi.min() < menu.T)
    if not vacancies or plan.quadratic is None:
        return []
    kinds, origin = _insert(plan.kinds, vacancies)
    slope = _settled_slopes(task, plan, kinds, origin) / plan.unit
    # A new phase takes its time from an old one, or adds it at the end. So one that is dearer than
    # all of those cannot pay. Most are, and the work of the fit grows with the cube of the rest.
    is_old = origin >= 0
    may_pay = is_old | (slope < slope[is_old].max(initial=0))
    delta = np.append(plan.delta, 0)[origin[may_pay]]
    unexplained = np.zeros(len(kinds))
    _, _, unexplained[may_pay] = _pressed(_limits(menu, kinds[may_pay]), delta, slope[may_pay])
    promise = -unexplained[~is_old] * plan.penalty.length / len(plan.delta)
    worth = max(task.tol, _BLUR * plan.penalty.barrier, _cut_noise(task))
    return [vacancies[q] for q in np.argsort(-promise, kind="stable") if promise[q] > worth]


def _settled_slopes(task: _Task, plan: _Plan, kinds: _Array, origin: _Array) -> _Array:
    """Return the slopes with phases of no length put in (see _edit), at the minimum near a plan.

    Under hard constraints, the least error in the durations sways the multipliers. So take Newton's
    step first. If that overshoots, interpolate back to where the slope along it is 0.
    """
    assert plan.quadratic
    step = np.zeros(len(plan.delta))
    if plan.optimality < _WORTH:
        step = plan.quadratic.step
    delta, line = np.append(plan.delta, 0)[origin], np.append(step, 0)[origin]
    far = _edit(task, plan, kinds, delta + line, origin).slope
    up = far @ line
    if not up > abs(plan.slope @ step) / 2:
        return far
    near = _edit(task, plan, kinds, delta, origin).slope
    down = min(near @ line, 0.0)
    return near + (far - near) * down / (down - up)


def _vacancies(menu: _Menu, kinds: _Array, splits_pay: bool) -> list[_Vacancy]:
    """Return the places and the kinds of the skipped pieces that could open from no length."""
    count = len(menu.slots)
    phases, number = _phases_of(menu.width, kinds)
    earliest = np.take(_embedding(menu.slots, menu.required, phases), number)
    from_the_end = _embedding(menu.slots[::-1], menu.required[::-1], phases[::-1])
    latest = count - 1 - np.take(from_the_end[::-1], number)
    can_open = set(np.flatnonzero((menu.lo == 0) & (menu.hi > 0)).tolist())
    sides, found = [None, *kinds.tolist(), None], []
    for place, (after, before) in enumerate(zip([-1, *earliest], [*latest, count], strict=True)):
        between = menu.slots[after + 1 : before]
        offered = can_open.intersection(menu.cycle if menu.is_free and between else between)
        for kind in _openings(menu, sides[place], sides[place + 1], sorted(offered), splits_pay):
            found.append((place, kind))
    return found


def _openings(
    menu: _Menu, left: int | None, right: int | None, offered: list[int], splits_pay: bool
) -> list[int]:
    """Return the kinds that could open between two pieces, in an order that tears no stay apart.

    A stay with a dwell time or a cost cannot, but one that is there already can be split, which
    pays if it gives an input more freedom, or gets round a longest duration. And a switch that
    rests on a change can cross it either way, with no need for a slot.
    """
    old, new = (None if kind is None else menu.stay_mode[kind] for kind in (left, right))
    periods = sorted({kind // menu.width for kind in (left, right) if kind is not None})
    going_on, new_stays, beginning_early = [], [], []
    if left is not None and right is not None:
        if len(periods) > 1 and old != new:
            going_on.append(left + menu.width)
            beginning_early.append(right - menu.width)
    for period, base in product(periods, offered):
        kind, mode = base + period * menu.width, menu.stay_mode[base]
        if mode == old or mode == new:
            if splits_pay:
                (going_on if mode == old else beginning_early).append(kind)
        elif menu.dwell[0 if old is None else 1, kind] == 0:
            detour = _cost_of_switch(menu, old, mode)
            if new is not None:
                detour += _cost_of_switch(menu, mode, new) - _cost_of_switch(menu, old, new)
            if detour <= 0:
                new_stays.append(kind)
    return list(dict.fromkeys(going_on + new_stays + beginning_early))


def _insert(kinds: _Array, new: list[_Vacancy]) -> _Arrays:
    """Return the kinds and the origins (see _edit), with a phase in each vacancy."""
    places, new_kinds = zip(*new, strict=True)
    return np.insert(kinds, places, new_kinds), np.insert(np.arange(len(kinds)), places, -1)


def _embedding(slots: list[int], required: list[bool], kinds: ArrayLike) -> list[int]:
    """Return the earliest slot for each phase, or none at all if the phases do not fit."""
    waiting, places = np.asarray(kinds)[::-1].tolist(), []
    for slot, kind in enumerate(slots):
        if waiting and kind in (waiting[-1], _ANY):
            waiting.pop()
            places.append(slot)
        elif required[slot]:
            return []
    return [] if waiting else places


def _is_allowed(menu: _Menu, kinds: ArrayLike) -> bool:
    """Return whether a list of phases, or of pieces, is on offer and has no forbidden switch."""
    kinds = np.asarray(kinds)
    if kinds.size == 0:
        return False
    phases, _ = _phases_of(menu.width, kinds)
    fits = _embedding(menu.slots, menu.required, phases)
    return bool(fits) and _cost_of_switches(menu, kinds) != _FORBIDDEN


def _cost_of_switches(menu: _Menu, kinds: _Array) -> float:
    """Return what a list of phases pays for its switches."""
    modes = menu.stay_mode[kinds]
    stays = modes[_stay_starts(modes)]
    return menu.first_cost[stays[0]] + menu.switch_cost[stays[:-1], stays[1:]].sum()


def _cost_of_switch(menu: _Menu, old: int | None, new: int) -> float:
    """Return the cost of a phase in the user's mode new, after one in mode old or at the start."""
    if old is None:
        return menu.first_cost[new]
    return 0.0 if old == new else menu.switch_cost[old, new]


# ---- A move: regrading, the same mix of modes with the cycles where they do most -----------------

_EVEN_SHARE = 0.05  # of the cycles stay spread as they were, so that a quiet stretch keeps some


def _regrade(task: _Task, plan: _Plan) -> _Plans:
    """Yield all the cycles on offer, spread so that each has the same share of the losses.

    A new cycle gives each mode the time that it had in that stretch of the plan. The total of
    losses that grow as δ³ is least when their cube roots are equal. A plan that is still rough
    keeps to the phases of a first plan, since a descent on very many is slow.
    """
    menu = task.menu
    schedule, phase_of_piece = _phases_of(menu.width, plan.kinds)
    kinds = schedule.tolist()
    cycle = sorted(set(kinds)) if menu.is_free else menu.cycle
    phases = len(menu.slots)
    if not plan.is_measured or (task.has_inputs and plan.penalty.is_first_stage):
        phases = min(phases, _FIRST_PHASES)
    count = phases // len(cycle)
    slots = cycle * (len(kinds) if menu.is_free else count)
    places = _embedding(slots, [False] * len(slots), kinds)
    if len(places) < 2 or count < 2:
        return
    number, position = np.divmod(np.take(places, phase_of_piece), len(cycle))
    share = np.bincount(number, np.cbrt(_holding_losses(task, plan)))  # of each old cycle
    share = share + (_EVEN_SHARE * share.mean() or 1.0)
    spent = np.zeros((len(cycle), len(share) + 1))  # by each position, up to each old cycle
    np.add.at(spent, (position, number + 1), plan.delta)
    old_marks = _running_sum(share)
    new_marks = np.linspace(0, old_marks[-1], count + 1)
    respent = [np.interp(new_marks, old_marks, times) for times in spent.cumsum(axis=1)]
    delta = np.diff(respent).T.ravel()
    for trial in _offer(task, plan, np.array(cycle * count)[delta > 0], delta[delta > 0]):
        if trial.value < plan.value or len(trial.delta) > len(plan.delta):
            yield trial  # more phases deserve a descent, even if they start worse


def _holding_losses(task: _Task, plan: _Plan) -> _Array:
    """Return what each phase loses by holding its input, but for a common factor.

    That is about u̇ᵀRu̇ δ³/24, and the inputs of its neighbours tell u̇ δ.
    """
    first = task.model.n + 1
    R = task.model.W[plan.layout.modes, first:, first:]
    return plan.delta * abs(_forms(R, np.gradient(plan.z[:-1, first:], axis=0)))


# ---- A move: replanning, by dynamic programming over a grid of cells -----------------------------
#
# Slopes cannot see a better order of the modes far from the present one. So cut the plan into
# cells, and sweep those for S, an estimate of the cost to go from any state. Then build lists of
# phases forward, each phase a run of cells. Of all the lists that reach the same time with the
# same slots used, only one survives: that with the least cost so far plus cost to go. This is
# Viterbi's algorithm, and one step of policy iteration.
#
# Under prices and bounds, S misleads far from the plan. So a rugged problem is also replanned by
# the costate alone, on finer cells, and in lanes: lists that have spent different times in the
# modes reach different states, and do not compete.

_CELLS_PER_PHASE = 3
_FEWEST_CELLS = 16  # in all
_ENOUGH_CELLS = 48  # from here on, fewer to a phase will do
_CELL_GROWTH = 1.5  # the most by which the time, plus the fastest time constant, grows in a cell
_SPARED_SLOTS = 16  # up to here every list lives on. S is only an estimate, so variety pays
_LISTS_PER_ORDER = 4  # the most to look at, since some repeat an order or do not fit
_LANE_STRIDE = 13  # a prime, which spreads the bins of each state over the lanes
_ENOUGH_ON_GRID = 0.75  # of a shortest duration will do. _fit_schedule makes up the rest
_REPLAN_WORK = 70_000  # the most cells × kinds × slots. Later slots are left out
_NO_LIST = inf  # the estimate of a place that no list reaches
_SAME_VALUE = 1e-3  # of the unit: plans whose values are so close lead to the same list, as a rule


class _Outlook(NamedTuple):
    """How far from a plan the programme looks."""

    trust: float  # the factor on the curvature of S
    lanes: int  # a power of 2
    bins: int  # into which they part the range of each state
    cells: int  # the fewest, spread evenly over the horizon
    orders: int  # how many of the best lists to try


_NEARBY = _Outlook(trust=1.0, lanes=1, bins=0, cells=0, orders=1)
_AFAR = _Outlook(trust=0.0, lanes=64, bins=12, cells=100, orders=4)
_AFAR_WITH_INPUTS = _Outlook(trust=0.0, lanes=4, bins=4, cells=0, orders=3)

# The best list of phases to an edge of a cell, in one place. Its place is given by the slots that
# it has used, by whether its last stay is short of its dwell time, and by its lane.
_SURVIVOR_FIELDS = [
    ("estimate", float),  # its cost so far plus its cost to go, or _NO_LIST
    ("cost", float),  # so far
    ("since", float),  # when its last stay began
    ("used", np.int64),  # slots
    ("kind", np.int64),  # of its last phase
    ("edge", np.int64),  # at which that phase began
    ("parent", np.int64),  # the number of the list that it extends
    ("is_short", bool),
]
_SURVIVOR = np.dtype((np.record, np.dtype(_SURVIVOR_FIELDS, align=True)))


def _replan(task: _Task, plan: _Plan) -> _Plans:
    """Yield the best list of phases that the programme finds near a plan."""
    return _programme_plans(task, plan, _NEARBY)


def _replan_afar(task: _Task, plan: _Plan) -> _Plans:
    """Yield the best few lists that it finds anywhere, for a rugged problem.

    With inputs that is slow, so it is done in the first stage alone. Without state rows there
    is only one stage.
    """
    if not _is_rugged(task) or task.budget.work >= _ROAMING_WORK:
        return
    if _is_switched_only(task):
        yield from _programme_plans(task, plan, _AFAR)
    elif plan.penalty.is_first_stage or not task.rows.state_rows:
        yield from _programme_plans(task, plan, _AFAR_WITH_INPUTS)


def _is_switched_only(task: _Task) -> bool:
    """Return whether no input moves the state, and no duration has bounds."""
    return not _is_steered(task) and not task.menu.lo.any() and task.menu.hi.min() >= task.menu.T


def _programme_plans(task: _Task, plan: _Plan, outlook: _Outlook) -> _Plans:
    """Yield the programme's best lists that differ in their pieces, unless it has been here."""
    menu, tried = task.menu, task.memory.replanned.setdefault(outlook, [])
    if any(abs(plan.value - value) <= _SAME_VALUE * plan.unit for value in tried):
        return
    tried.append(plan.value)
    seen: list[list[int]] = []
    for schedule in islice(_best_schedules(task, plan, outlook), _LISTS_PER_ORDER * outlook.orders):
        pieces = _fit_schedule(menu, *schedule)
        if pieces and pieces[0].tolist() not in seen:
            seen.append(pieces[0].tolist())
            yield _fresh(task, *pieces, plan.penalty)
        if len(seen) == outlook.orders:
            break


def _best_schedules(task: _Task, plan: _Plan, outlook: _Outlook) -> Iterator[_Schedule]:
    """Yield the schedules of the lists that reach the end, the cheapest first."""
    menu = task.menu
    counts = _cell_counts(task, plan, outlook.cells)
    slots = min(_REPLAN_WORK // (counts.sum() * menu.width), len(menu.slots))
    phases, _ = _schedule_of(menu.width, plan.kinds, plan.delta)
    if not _embedding(menu.slots[:slots], menu.required, phases):
        return
    fine = _refine(task, plan, counts)
    if fine.has_failed:
        return
    required = np.flatnonzero(menu.required).max(initial=-1) + 1  # the slots that a list must use
    span = 2 * (counts.max() + _CELLS_PER_PHASE)
    survivors, finishers = _survivors(
        task, fine, outlook, slots, span, max(required, _SPARED_SLOTS)
    )
    last = survivors[finishers]
    is_whole = (last["estimate"] < _NO_LIST) & (last["used"] >= required) & ~last["is_short"]
    estimates = last["estimate"] + _HIDDEN * plan.unit * last["used"]  # lest rounding split a stay
    for survivor in last[is_whole][estimates[is_whole].argsort(kind="stable")]:
        kinds, edges = [survivor["kind"]], [survivor["edge"]]
        while edges[-1] > 0:
            survivor = survivors[survivor["parent"]]
            kinds.append(survivor["kind"])
            edges.append(survivor["edge"])
        yield np.array(kinds[::-1]), np.add.reduceat(fine.delta, edges[::-1])


def _lead(task: _Task, plan: _Plan) -> float:
    """Return the fastest time constant."""
    return 1 / max(abs(task.poles).max(), 1 / plan.penalty.length)


def _cell_counts(task: _Task, plan: _Plan, cells: int) -> _Array:
    """Return the number of cells for each piece.

    Early on, the cells grow geometrically, so that a switch is on offer at every time scale.
    """
    K = len(plan.delta)
    least = min(max(_CELLS_PER_PHASE * K, _FEWEST_CELLS), _ENOUGH_CELLS) / K
    marks = np.log1p(_running_sum(plan.delta) / _lead(task, plan))
    evenly = cells * plan.delta / (plan.delta.sum() + _TINY)
    counts = np.ceil(np.maximum(np.diff(marks) / math.log(_CELL_GROWTH), evenly).clip(least))
    most = plan.delta / (task.menu.lo[plan.kinds] + _TINY)
    return most.clip(1, counts).astype(int)


def _refine(task: _Task, plan: _Plan, counts: _Array) -> _Plan:
    """Return the plan with its pieces cut into cells."""
    lead = _lead(task, plan)
    marks = np.log1p(_running_sum(plan.delta) / lead)
    edges = np.interp(np.arange(counts.sum() + 1), _running_sum(counts), marks)
    return _fresh(task, plan.kinds.repeat(counts), lead * np.diff(np.expm1(edges)), plan.penalty)


def _survivors(
    task: _Task, fine: _Plan, outlook: _Outlook, slots: int, span: int, spared: int
) -> tuple[_Array, slice]:
    """Return the survivors over the N cells of a refined plan, and those that reach its end."""
    model, rows, menu, penalty = task.model, task.rows, task.menu, fine.penalty
    N, n, p, R = len(fine.delta), model.n, len(model.E), rows.state_rows
    periods = fine.kinds // menu.width
    used_modes, index = np.unique(menu.stay_mode[: menu.width], return_inverse=True)
    modes = used_modes[:, None] + periods * len(menu.first_cost)  # in the model, by cell
    F, G = _phases(model, modes.ravel(), np.tile(fine.delta, len(modes)))

    # No piece spans a seam, and a phase goes on across one with no new slot. That holds at the
    # changes and, if there is no input to hold, at every edge.
    is_seam = np.append(True, periods[1:] != periods[:-1]) | _is_switched_only(task)

    # The plan's own S is a form in a step. As a form in x̄ it has the same curvature, and the
    # costate for its slope. A constant at each edge makes no difference.
    S, costate = fine.qp.recursion.S.copy(), fine.qp.recursion.costate
    S[:-1] *= outlook.trust
    S[:, :n, n] = S[:, n, :n] = costate[:, :n] - _images(S[:, :n, :n], fine.z[:, :n])
    S[:, n, n] = 0.0

    springs = penalty.unit / (penalty.softness * penalty.size**2)
    springs = np.where(rows.slack_weight, rows.slack_weight * fine.delta[:, None], springs)
    binds = rows.binds[modes]
    if is_seam.all():  # the end need not guide an input, so it can be priced exactly
        S[-1] = model.E[: n + 1, : n + 1]
        binds[:, -1] |= rows.binds[-1]
    stiffness = (springs * binds)[:, :, :R].copy()

    successor = np.full((slots + 1, menu.width), -1)  # the slots used after one more phase
    for slot in reversed(range(slots)):
        if not menu.required[slot]:
            successor[slot] = successor[slot + 1]
        successor[slot, slice(None) if menu.is_free else menu.slots[slot]] = slot + 1

    places = np.zeros((outlook.lanes, len(successor), 2), np.int64)  # each holds a list's number
    survivors = np.empty(N * places.size + 1, _SURVIVOR)  # most of it is never touched
    survivors[0] = 0
    ends = np.empty((len(survivors), p))  # the z at which each list ends
    ends[0] = model.start
    firsts = np.zeros(N + 2, np.int64)  # the first list that ends at each edge
    firsts[1] = 1
    bins_per_unit = outlook.bins / (np.ptp(fine.z[:, :n], axis=0) + _NOTHING)
    shape = *modes.shape, p, p
    cells = _running_sum(fine.delta), is_seam, modes, F.reshape(shape), G[:-1].reshape(shape), S
    own = menu.stay_mode[: menu.width]
    switch_cost = np.array(
        [[_cost_of_switch(menu, old, new) for new in own] for old in [*own, None]]
    )
    kinds = index, own, menu.lo, menu.hi, menu.dwell, switch_cost, successor
    limits = rows.a[:R], stiffness, rows.box, rows.held
    lists = survivors, ends, firsts, places, bins_per_unit, np.empty(S[0].shape)
    _best_paths(cells, kinds, limits, span, spared, lists, np.zeros((6, p, p)))
    tries = int(firsts[-1]) * menu.width  # each takes about 1 µs, or an eighth of that for one cell
    task.budget.work += _ROUND_WORK + (tries // 8 if is_seam.all() else tries)
    return survivors, slice(firsts[-2], firsts[-1])


@_kernel
def _best_paths(
    cells: _Arrays,
    kinds: _Arrays,
    limits: _Arrays,
    span: int,
    spared: int,
    lists: _Arrays,
    work: _Array,
) -> None:
    """Fill in the survivors, edge by edge, by trying each piece that ends there on each list.

    Beyond the spared slots, a list also dies if one in its lane has used fewer and is no dearer.
    """
    t, is_seam, modes, F, G, S = cells
    index, stay_mode, lo, hi, dwell, switch_cost, successor = kinds
    a, stiffness, box, held = limits
    survivors, ends, firsts, places, bins_per_unit, without_inputs = lists
    p, n = F.shape[2], S.shape[1] - 1
    H, reduced, gain = work[2], work[3], work[4]
    z, moved = work[5, 0], work[5, 1]
    for end in range(1, len(t)):
        first, now, last_cell = firsts[end], t[end], end - 1
        count = first
        for kind, i in enumerate(index):
            mode = modes[i, last_cell]
            for start in range(last_cell, max(end - span, 0) - 1, -1):
                if start < last_cell and is_seam[start + 1]:
                    break
                # The cost of the piece from start to end, and of all after it, is ½ zᵀHz.
                _pull_back(S[end] if start == last_cell else H, F[i, start], H, work[0])
                _add(H, 1.0, G[i, start])
                then = t[start]
                length = now - then
                if length < _ENOUGH_ON_GRID * lo[kind] or _ENOUGH_ON_GRID * length > hi[kind]:
                    continue
                _copy_corner(H, reduced)
                _eliminate(reduced, n, held[mode], box[0, mode], gain, moved)
                _copy_corner(reduced, without_inputs)  # the least that any input could cost

                for parent in range(firsts[start], firsts[start + 1]):
                    old = survivors[parent]
                    before = old.kind if start > 0 else -1  # the last row is for the start
                    is_same_stay = start > 0 and stay_mode[before] == stay_mode[kind]
                    goes_on = is_same_stay and is_seam[start] and old.kind == kind
                    used = old.used if goes_on else successor[old.used, kind]
                    ends_too_soon = old.is_short and not is_same_stay
                    if old.estimate == _NO_LIST or used < 0 or ends_too_soon:
                        continue
                    since = old.since if is_same_stay else then
                    is_short = int(now - since < _ENOUGH_ON_GRID * dwell[int(since > 0), kind])

                    total = old.cost + switch_cost[before, kind]
                    bar = _NO_LIST  # the estimate to beat, where the place is known already
                    number = places[0, used, is_short]
                    if len(places) == 1 and number >= first:
                        bar = survivors[number].estimate
                        if total + _form(without_inputs, ends[parent]) >= bar:
                            continue
                    for j in range(p):
                        z[j] = ends[parent, j]
                    for j in range(n + 1, p):  # the best input, cut to its bounds
                        z[j] = min(max(_dot(gain[j, :j], z), box[0, mode, j]), box[1, mode, j])
                    total += _form(H, z)
                    if not total < bar:
                        continue

                    for cell in range(start, end):  # it goes on to its end, and pays for its rows
                        _apply(F[i, cell, :n], z, moved)
                        for j in range(n):
                            z[j] = moved[j]
                        for row, spring in enumerate(stiffness[i, cell]):
                            if spring > 0:
                                total += spring * max(_dot(a[row], z), 0.0) ** 2 / 2
                    lane = kind
                    for j in range(n):
                        lane = _LANE_STRIDE * lane + int(np.floor(z[j] * bins_per_unit[j]))
                    place = lane & (len(places) - 1), used, is_short
                    number = places[place] if places[place] >= first else count
                    if total < (survivors[number].estimate if number < count else _NO_LIST):
                        places[place], count = number, max(count, number + 1)
                        new = survivors[number]
                        new.estimate, new.since, new.is_short = total, since, is_short
                        new.used, new.kind = used, kind
                        new.edge = old.edge if goes_on else start
                        new.parent = old.parent if goes_on else parent
                        for j in range(p):
                            ends[number, j] = z[j]

        firsts[end + 1] = count
        for lane in range(len(places)):
            lowest = _NO_LIST
            for number in places[lane].flat:
                if number >= first:
                    new = survivors[number]
                    new.cost = new.estimate - _form(S[end], ends[number])
                    if new.estimate >= lowest:
                        new.estimate = _NO_LIST
                    elif new.used >= spared and not new.is_short:
                        lowest = new.estimate


# ---- _descend: SLSQP on the durations of one list of phases --------------------------------------

_MAX_ROUNDS = 300  # of any loop that goes on while it gains
_HARD_ROUNDS = 40  # at the last stage: a longer descent is crawling, and a warm restart is quicker
_BEYOND_PREDICTED = 3  # times the gain that Newton predicts: a rival further ahead is out of reach
_BEYOND_LAST = 30  # times the gain of the last two rounds: the same
_NEAR_LIMIT = 3  # Newton steps: a limit further off is left out of SLSQP's subproblem
_LINE_STEPS = 15
_MOST_BACK = 0.99  # of the bracket, which must shrink
_BLIND_BACK = 0.7  # of the bracket, where the slopes do not tell
_SLSQP_STEPS = 6  # in one round. After that, a fresh Hessian is worth more than SLSQP's updates
_SLSQP_FTOLS = 0.1, 1e-7  # of the predicted decrease. SLSQP may refuse to step at the first
_SHRINK = 1e-3  # in one round a phase can shrink to this fraction. If it does, it may close
_FLAT = 1e-8  # a slope or a curvature, in units of the cost, that counts as none
_THREADED = 4096  # entries of a matrix, from which BLAS may use several threads
_HIDDEN = 1e-9  # the most of the unit that rounding can hide, in a cost that keeps its digits
_VALUE_NOISE = 1e-13  # of its terms: what rounding does hide


def _descend(task: _Task, plan: _Plan, tol: float, rival: float = _NO_RIVAL) -> _Plan:
    """Move the durations to a local minimum, unless the value of a rival plan is out of reach.

    Each round is one exact Hessian and a short run of SLSQP.
    """
    if not plan.is_measured:
        plan = _measure(task, plan, before=0.0)
    gains = [inf]  # of each round
    most_rounds = _HARD_ROUNDS if plan.penalty.is_last_stage else _MAX_ROUNDS
    while plan.quadratic and plan.optimality > tol and len(gains) < most_rounds:
        predicted, last = plan.optimality * plan.unit, max(gains[-2:])
        pace = min(_BEYOND_PREDICTED * predicted, _BEYOND_LAST * last)
        if plan.value - rival > pace or not task.budget.allows():
            break
        moved = _slsqp(task, plan, plan.quadratic)
        if moved is plan:
            break
        gains.append(plan.value - moved.value)
        plan = _measure(task, moved, before=plan.delta)
    return plan


def _measure(task: _Task, plan: _Plan, before: _Array | float) -> _Plan:
    """Return a plan ready for a round: with phases closed, cuts added, and its quadratic.

    Keep it as the incumbent if it is the best so far, and report.
    """
    budget, record = task.budget, task.record
    plan = _add_cuts(task, _close_phases(task, plan, before))
    work = _ROUND_WORK + len(plan.delta) ** 3 // 1000  # the Hessian's factors take the rest
    seconds = work / 1e6
    if task.menu.fixed:
        plan = plan._replace(optimality=0.0)
    elif not plan.has_failed:
        if seconds < _GRACE or budget.allows(seconds):
            budget.work += work
            plan = _with_quadratic(task, plan)
    best = record.incumbent or plan
    if _rank(plan) <= _rank(best) and _keeps_digits(task, plan):
        best = plan
    record.incumbent = best
    if record.report and not budget.stopped_by and record.report(best):
        budget.stopped_by = "Stopped by the callback."
    return plan


def _close_phases(task: _Task, plan: _Plan, before: _Array | float) -> _Plan:
    """Drop the phases that have shrunk as far as they could since before, unless that costs more.

    It can cost more, since an input with no weight and a far bound does its work in no time.
    """
    is_open = plan.delta > 2 * _SHRINK * before + _TIGHT * plan.penalty.length
    is_open |= task.menu.lo[plan.kinds] > 0
    if is_open.all() or plan.has_failed:
        return plan
    origin = _used_phases(is_open)  # a horizon of no length still has one phase
    fewer = _offer_edit(task, plan, plan.kinds[origin], (plan.delta * is_open)[origin], origin)
    closed = next(fewer, plan)
    allowance = (_HIDDEN + plan.penalty.barrier) * plan.unit  # the barrier is spread anew
    return closed if closed.value <= plan.value + allowance else plan


def _with_quadratic(task: _Task, plan: _Plan) -> _Plan:
    """Return the plan with its second-order model, on the limits that its slopes press against."""
    limits = _limits(task.menu, plan.kinds)
    scale = plan.delta + (plan.delta.sum() or plan.penalty.length) / len(plan.delta)
    steps = np.diag(scale)
    pressed, touched, _ = _pressed(limits, plan.delta, plan.slope / plan.unit)
    if len(pressed):
        _, values, vectors, _ = lapack.dgesvd(pressed * scale)
        steps = scale[:, None] * vectors[np.count_nonzero(values > _TIGHT * values[0]) :].T
    hessian = _matmul(steps.T, _matmul(_hessian(task, plan), steps)) / plan.unit
    curvature, vectors = np.zeros(len(hessian)), np.eye(len(hessian))
    if hessian.size and math.isfinite(hessian.sum()):
        curvature, vectors, _ = lapack.dsyevd(hessian)
    directions = _matmul(steps, vectors)
    slope = plan.slope @ directions / plan.unit
    lengths = (abs(curvature) + abs(slope) + _FLAT) ** -0.5  # so no step outruns its phases
    gradient, basis = slope * lengths, directions * lengths
    if len(touched):  # a slight error along a stiff direction can hide that a limit is pressed
        walls = (touched @ basis).T
        walls = walls[:, abs(walls).max(axis=0, initial=0) > _TIGHT * abs(basis).max(initial=0)]
        gradient = gradient - walls @ _nonnegative_fit(walls, gradient)
    quadratic = _Quadratic(directions, curvature, basis, -basis @ gradient, limits)
    return plan._replace(optimality=float(gradient @ gradient) / 2, quadratic=quadratic)


class _Overshot(Exception):
    """A step of SLSQP has gained nothing, so a line search has ended the round."""


def _slsqp(task: _Task, start: _Plan, quadratic: _Quadratic) -> _Plan:
    """Run a few iterations of SLSQP on the durations, and return the best plan that it tried.

    It has a variable for each duration that is free to move. It takes the Hessian to be I at first,
    so in the quadratic's basis its first step is Newton's, within the limits.
    """
    budget, K = task.budget, len(start.delta)
    length, basis = start.penalty.length, quadratic.basis
    C, least = quadratic.limits.C, quadratic.limits.least
    room = (C @ start.delta - least).clip(0) / length
    room[:K] = np.minimum(room[:K], (1 - _SHRINK) * start.delta / length)
    rows = _matmul(C, basis) / length
    stride = np.linalg.norm(rows, axis=1) * math.sqrt(2 * start.optimality)  # of such a step
    is_near = (stride > _TIGHT * stride.max()) & (_NEAR_LIMIT * stride > room)
    near_rows, near_room = rows[is_near], room[is_near]
    tried = [start]  # each is better than the one before

    def cost(y: _Array) -> float:
        if not y.any():
            return 0.0
        keeps_limits = (room + rows @ y).min() > -_TIGHT
        if not keeps_limits or not budget.allows():
            return inf
        budget.nit += 1
        trial = _retimed(task, tried[-1], np.maximum(start.delta + basis @ y, 0))
        if not _change(tried[-1], trial) < 0:
            tried.append(_line_search(task, tried[-1], trial))
            raise _Overshot
        tried.append(trial)
        return _change(start, trial)

    def gradient(y: _Array) -> _Array:  # SLSQP asks for it only at the point that it tried last
        return tried[-1].slope @ basis / start.unit

    limits = {
        "type": "ineq",
        "fun": lambda y: near_room + near_rows @ y,
        "jac": lambda y: near_rows,
    }
    origin = np.zeros(basis.shape[1])
    for ftol in _SLSQP_FTOLS:
        options = {"maxiter": _SLSQP_STEPS, "ftol": ftol * start.optimality}
        try:
            minimize(
                cost, origin, method="SLSQP", jac=gradient, constraints=limits, options=options
            )
        except _Overshot:
            break
        if len(tried) > 1:
            break
    return tried[-1]


def _line_search(task: _Task, near: _Plan, far: _Plan) -> _Plan:
    """Return a plan between near and far, which has overshot, that meets Wolfe's strong condition.

    A point that takes hold bends the value sharply. SLSQP's own backtracking would stop short of
    the bend, again and again. This ends within it, so that the next Hessian shows it.
    """
    best, line = near, far.delta - near.delta
    flat_enough = -near.slope @ line / 2
    for _ in range(_LINE_STEPS):
        step = far.delta - near.delta
        down, up = near.slope @ step / near.unit, far.slope @ step / near.unit
        back = (_change(near, far) - down) / (up - down)  # from far to where the tangents meet
        if up > -down and 2 * back * up < up - down:
            back *= 2 * up / (up - down)  # to the bottom, if the line turns into a parabola
        is_bracketed = 0 < back < 1 and up > 0
        back = min(back, _MOST_BACK) if is_bracketed else _BLIND_BACK
        trial = _retimed(task, near, far.delta - back * step)
        if _change(best, trial) < 0:
            best = trial
            if abs(trial.slope @ line) < flat_enough:
                break
        is_short = trial.slope @ line < 0 and trial.value <= near.value
        if is_short:
            near = trial
        else:
            far = trial
    return best


def _change(old: _Plan, new: _Plan) -> float:
    """Return the change in value, in units. One that rounding can hide comes from the slopes."""
    change, unit = new.value - old.value, old.unit
    if abs(change) < _HIDDEN * unit:
        from_rows = _bought(old, _LAST_DIGIT)  # large multipliers magnify the rows' rounding
        if abs(change) < _VALUE_NOISE * (unit + _cancellation(old)) + from_rows:
            change = (old.slope + new.slope) @ (new.delta - old.delta) / 2  # the trapezoid rule
    return change / unit


def _matmul(A: _Array, B: _Array) -> _Array:
    """Return A @ B. A large one goes to scipy's BLAS, lest numpy's threads fight with its own."""
    return blas.dgemm(1.0, A, B) if A.size > _THREADED and B.size else A.dot(B)


# ---- The limits on the durations -----------------------------------------------------------------

_TIGHT = 1e-11  # of the horizon: so near to a limit is on it


def _limits(menu: _Menu, kinds: _Array) -> _Limits:
    """Return the limits on each piece, on each stay, and on the periods or the free end."""
    firsts, dwell = _dwell_times(menu, kinds)
    each, hi = np.eye(len(kinds)), menu.hi[kinds]
    sums = np.equal.outer(np.arange(len(menu.changes) + 1), kinds // menu.width).astype(float)
    is_capped, has_dwell = hi < menu.T, dwell > 0
    rows = [each, -each[is_capped], np.add.reduceat(each, firsts)[has_dwell]]
    least = [menu.lo[kinds], -hi[is_capped], dwell[has_dwell]]
    if menu.T_min < menu.T:
        rows += [sums, -sums]
        least.append(np.array([menu.T_min, -menu.T]))
        sums = sums[:0]
    return _Limits(np.concatenate(rows), np.concatenate(least), sums)


def _pressed(limits: _Limits, delta: _Array, slope: _Array) -> _Arrays:
    """Return the limits that the slopes press against, the other tight ones, and the slopes left.

    The multipliers of the sums and of the tight limits explain as much of the slopes as they can.
    What is left is 0 at a Karush-Kuhn-Tucker point.
    """
    tight = limits.C[limits.C @ delta - limits.least <= _TIGHT * delta.sum()]
    columns, slope = _centred(tight, limits.sums).T, _centred(slope, limits.sums)
    multipliers = _nonnegative_fit(columns, slope)
    pressed = np.concatenate([tight[multipliers > 0], limits.sums])
    return pressed, tight[multipliers == 0], slope - columns @ multipliers


def _centred(rows: _Array, sums: _Array) -> _Array:
    """Return rows over the pieces, less their mean in each period whose sum is held."""
    return rows - (rows @ sums.T / sums.sum(axis=1)) @ sums


def _nonnegative_fit(A: _Array, b: _Array) -> _Array:
    """Return the x ≥ 0 that brings A x nearest to b, or 0 if that fails.

    Some versions of nnls have an absolute tolerance, so b is scaled to 1. Their default of 3 steps
    for each column is too few for degenerate limits.
    """
    scale = abs(b).max(initial=_TINY)
    if A.size:
        with suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
            return scale * nnls(A, b / scale, maxiter=30 * A.shape[1])[0]
    return np.zeros(A.shape[1])


def _coarsen(menu: _Menu, kinds: _Array, delta: _Array) -> _Schedule | None:
    """Return pieces that keep every rule, after dropping forbidden and short stays if need be."""
    while legal := _legal_phases(menu, kinds):
        kinds, delta = kinds[legal], delta[legal] * (delta.sum() / (delta[legal].sum() + _TINY))
        if pieces := _fit_schedule(menu, kinds, delta):
            return pieces
        firsts, dwell = _dwell_times(menu, kinds)
        can_go = (dwell > 0) & (menu.is_free | (np.add.reduceat(menu.lo[kinds], firsts) == 0))
        if _FORBIDDEN in menu.first_cost and dwell[0] <= menu.T:
            can_go[0] = False  # the next stay might not be allowed to come first
        if len(firsts) == 1 or not can_go.any():
            break
        filled = np.where(can_go, np.add.reduceat(delta, firsts) / dwell, inf)
        shortest = np.flatnonzero(filled <= (1 + _TIGHT) * filled.min())[-1]
        stay = np.split(np.arange(len(kinds)), firsts[1:])[shortest]
        kinds, delta = np.delete(kinds, stay), np.delete(delta, stay)
    return None


def _legal_phases(menu: _Menu, kinds: _Array) -> list[int]:
    """Return the most phases that can be kept with no forbidden switch, the required among them."""
    if _cost_of_switches(menu, kinds) != _FORBIDDEN:
        return list(range(len(kinds)))
    longest: dict[int | None, list[int]] = {None: []}  # the best choice that ends in each mode
    for k, kind in enumerate(kinds):
        if menu.dwell[:, kind].min() > menu.T + menu.rounding:
            continue
        mode = menu.stay_mode[kind]
        choices = [longest[old] for old in longest if _cost_of_switch(menu, old, mode) < _FORBIDDEN]
        if menu.lo[kind] > 0 and not menu.is_free:
            longest = {}
        if choices:
            longest[mode] = [*max(choices, key=len), k]
    return max(longest.values(), key=len, default=[])


def _fit_schedule(menu: _Menu, kinds: _Array, delta: _Array) -> _Schedule | None:
    """Return the pieces of a schedule, in about its proportions and within the limits, or None."""
    fitted = _fit_phases(menu, kinds, delta)
    if fitted is None:
        return None
    phase, pieces = _split_at_changes(menu.changes, fitted, menu.rounding)
    return kinds[phase] + menu.width * _periods(menu.changes, pieces), pieces


def _fit_phases(menu: _Menu, kinds: _Array, delta: _Array) -> _Array | None:
    """Return durations in about the proportions of delta that keep their limits, or None."""
    lo, hi = menu.lo[kinds], menu.hi[kinds]
    if menu.fixed:
        return lo
    firsts, dwell = _dwell_times(menu, kinds)
    if dwell.sum() > menu.T + menu.rounding:
        return None
    shares = delta + _NO_TIME * menu.T
    horizon = min(max(delta.sum(), menu.T_min), menu.T)
    delta = shares * (horizon / shares.sum())
    if np.concatenate([lo - delta, delta - hi, dwell - np.add.reduceat(delta, firsts)]).max() <= 0:
        return delta
    for stay, shortest in zip(np.split(np.arange(len(kinds)), firsts[1:]), dwell, strict=True):
        if shortest:
            lo[stay] = _fill(shares[stay], lo[stay], hi[stay], shortest)
    delta = _fill(shares, lo, hi, horizon)
    short = np.append(dwell - np.add.reduceat(delta, firsts), menu.T_min - delta.sum())
    return delta if max(short.max(), delta.sum() - menu.T) <= menu.rounding else None


def _fit_pieces(menu: _Menu, kinds: _Array, delta: _Array) -> _Array | None:
    """Return durations for pieces that fill their periods and keep their limits, or None.

    If scaling each period breaks a limit, they take the shortest step that mends it. That is a
    problem of least distance, whose dual is a nonnegative fit (Lawson and Hanson, 1974).
    """
    if menu.changes.size == 0:
        return _fit_phases(menu, kinds, delta)
    C, least, sums = _limits(menu, kinds)
    if not sums.any(axis=1).all():
        return None
    shares = delta + _NO_TIME * menu.T
    delta = shares * (np.diff([0, *menu.changes, menu.T]) / (sums @ shares) @ sums)
    missing = least - C @ delta
    if missing.max() > menu.rounding:
        dual = np.vstack([_centred(C, sums).T, missing / missing.max()])
        last = np.eye(len(dual))[-1]
        residual = dual @ _nonnegative_fit(dual, last) - last
        delta -= residual[:-1] / residual[-1] * missing.max()
    return delta.clip(0) if (least - C @ delta).max() <= menu.rounding else None


def _fill(shares: _Array, lo: _Array, hi: _Array, total: float) -> _Array:
    """Return the multiple of shares that, cut to its bounds, comes nearest to having this sum."""
    hi = hi.clip(max=lo.clip(total))
    factors = np.sort(np.append(lo / shares, hi / shares))  # at which a bound takes hold
    sums = (factors[:, None] * shares).clip(lo, hi).sum(axis=1)
    return (np.interp(total, sums, factors) * shares).clip(lo, hi)


def _split_at_changes(changes: _Array, delta: _Array, rounding: float) -> _Arrays:
    """Return the phase and the duration of each piece, when phases are cut at the changes."""
    phases = np.arange(len(delta))
    if changes.size == 0:
        return phases, delta
    t = _running_sum(delta)
    cuts = changes[_straddled(changes, t) > rounding]
    after = np.searchsorted(t, cuts)
    return np.insert(phases, after, after - 1), np.diff(np.insert(t, after, cuts))


def _schedule_of(width: int, kinds: _Array, delta: _Array) -> _Schedule:
    """Return the schedule that these pieces make."""
    (firsts,) = _begins_phase(width, kinds).nonzero()
    return kinds[firsts] % width, np.add.reduceat(delta, firsts)


def _phases_of(width: int, kinds: _Array) -> _Arrays:
    """Return the kinds of the phases that these pieces make, and the number of each one's phase."""
    is_first = _begins_phase(width, kinds)
    return kinds[is_first] % width, is_first.cumsum() - 1


def _begins_phase(width: int, kinds: _Array) -> _Array:
    """Return whether each piece begins a phase, rather than going on with one after a change."""
    return np.concatenate([[True], kinds[1:] != kinds[:-1] + width])


def _dwell_times(menu: _Menu, kinds: _Array) -> _Arrays:
    """Return the first piece of each stay, and the shortest that the stay may be."""
    firsts = _stay_starts(menu.stay_mode[kinds])
    return firsts, menu.dwell[np.sign(firsts), kinds[firsts]]


def _stay_starts(modes: _Array) -> _Array:
    """Return the first phase of each stay."""
    return np.concatenate([[True], modes[1:] != modes[:-1]]).nonzero()[0]


def _used_phases(delta: _Array) -> _Array:
    """Return the phases that are not skipped or, if all are, the first."""
    return np.flatnonzero(delta) if delta.any() else np.zeros(1, int)


def _running_sum(x: _Array) -> _Array:
    """Return 0, x[0], x[0] + x[1] and so on."""
    return np.concatenate([[0], x]).cumsum()


# ---- The exact Hessian in the durations ----------------------------------------------------------


def _hessian(task: _Task, plan: _Plan) -> _Array:
    """Return the exact Hessian (K, K) of a plan's value, with the inputs kept optimal.

    That is a Schur complement: the Hessian with the inputs held, less what they win back.
    """
    model, qp = task.model, plan.qp
    K, p = qp.held.shape
    dynamics = model.Z, model.W, plan.layout.modes
    hessian, coupling = np.zeros((K, K)), np.zeros((K, p))
    second = hessian, coupling
    won_back = np.zeros((K * (p - model.n - 1), K))
    moves = ~qp.held & (plan.delta > 0)[:, None]
    _penalty_curvature(dynamics, plan.points, qp.C, plan.z, second, np.zeros((2, K + 1, p)))
    phases = qp.F, plan.z, moves
    _link_phases(dynamics, phases, qp.swept, second, won_back, np.zeros((2, p, K)))
    return hessian - _matmul(won_back.T, won_back)


@_kernel
def _penalty_curvature(
    dynamics: _Arrays, points: _Array, C: _Array, z: _Array, second: _Arrays, work: _Array
) -> None:
    """Add the derivatives of _add_penalty's slopes to the Hessian's diagonal and the coupling.

    work (2, K + 1, p) comes as zeros. It gathers each phase's Σ w y θ C and Σ w y θ² C.
    """
    Z, _, modes = dynamics
    hessian, coupling = second
    K = len(modes)
    for q, point in enumerate(points):
        k, w, dw, y, rate = point.phase, point.weight, point.dweight, point.multiplier, point.rate
        if k < K:
            row, pull = C[q], w * y * point.theta
            hessian[k, k] += (2 * dw * y + w * point.stiffness * rate) * rate
            hessian[k, k] += point.ddweight * point.psi
            _add(coupling[k], dw * y + w * point.stiffness * rate, row)
            _add(work[0, k], pull, row)
            _add(work[1, k], pull * point.theta, row)
    velocity, acceleration = work[0, K], work[1, K]
    for k in range(K):
        Z_k = Z[modes[k]]
        _add_transposed(coupling[k], Z_k, work[0, k])
        _apply(Z_k, z[k], velocity)
        _apply(Z_k, velocity, acceleration)
        hessian[k, k] += _dot(work[1, k], acceleration)  # from ∂²r/∂δ²


@_kernel
def _link_phases(
    dynamics: _Arrays,
    phases: _Arrays,
    recursion: _Arrays,
    second: _Arrays,
    won_back: _Array,
    columns: _Array,
) -> None:
    """Differentiate each slope ½ yᵀWy + λᵀZy, where y = F_k z_k and λ follows y through S_k+1.

    Its gradient in z_k is the coupling, which the sweep then carries back, all K at once, as
    columns. δ_k moves y at the velocity Z y, and so changes its own slope and every later one.
    won_back (K m, K) receives a square root of what the inputs that can move win back.
    """
    Z, W, modes = dynamics
    F, z, moves = phases
    S, costate, gain, pivot, work = recursion
    hessian, coupling = second
    K, p, n = len(F), z.shape[1], S.shape[1] - 1
    y, in_y, velocity = work[0, 0], work[1, 0], work[2, 0]
    later, now = columns[0], columns[1]  # (p, K): each slope's gradient in z_k+1, and in z_k
    for k in range(K - 1, -1, -1):
        Z_k = Z[modes[k]]
        _apply(F[k], z[k], y)
        _apply(Z_k, y, velocity)
        _apply(W[modes[k]], y, in_y)  # the slope's gradient in y is W y + Zᵀλ + S Z y
        _add_transposed(in_y, Z_k[:n], costate[k + 1])
        _add_transposed(in_y, S[k + 1, :n], velocity)
        _add_transposed(coupling[k], F[k], in_y)

        hessian[k, k] += _dot(velocity, in_y)
        _add_transposed(hessian[k], later[:n], velocity)
        for other in range(k + 1, K):
            hessian[other, k] = hessian[k, other]

        _product(F[k, :n], later[:n], now)
        for a in range(p):
            now[a, k] = coupling[k, a]
        for j in range(p - 1, n, -1):
            if moves[k, j]:
                _add(won_back[(j - n - 1) * K + k], 1 / math.sqrt(pivot[k, j]), now[j])
                for a in range(j):
                    _add(now[a], gain[k, j, a], now[j])
        later, now = now, later


# ---- Points and cuts -----------------------------------------------------------------------------

_CUT_ROUNDS = 20
_CUT_EXCESS = 1.5  # a peak gets a cut if it is this much higher than its points, and more
_CUT_DEPTH = 0.1  # that more, as a fraction of the softness


def _add_cuts(task: _Task, plan: _Plan) -> _Plan:
    """Return the plan with its violation measured, and with more points where rows peak unseen.

    A cut is three points: at the peak, and on each side, halfway to the distance of the nearest
    old point. The two sides keep the peak from slipping out next to it.
    """
    R, penalty = task.rows.state_rows, plan.penalty
    if R == 0 or plan.has_failed:
        return plan._replace(violation=0.0)
    if plan.violation != _UNMEASURED:  # it has its cuts already
        return plan
    for rounds_left in range(_CUT_ROUNDS, -1, -1):
        found = _breaches(
            task.scanner, task.reach, plan.layout.modes, plan.delta, plan.z, plan.qp.F
        )
        excess, where, violation, terms = found
        breach_terms = np.where(violation > _HOLDS, terms, inf).min(axis=0)
        plan = plan._replace(violation=violation.max(initial=0), breach_terms=breach_terms)
        points = plan.points.compress(plan.points["row"] < R)
        phase, row, theta = points["phase"], points["row"], points["theta"]
        seen, gap = np.zeros(excess.shape), where.copy()
        np.maximum.at(seen, (phase, row), points["r"])
        is_unseen = excess > (_CUT_EXCESS * seen + _CUT_DEPTH * penalty.softness) * penalty.size[:R]
        k, j = np.nonzero(is_unseen & (violation > _HOLDS / 2) & (where > 0))
        if k.size == 0 or rounds_left == 0 or task.budget.is_overdue():
            break
        np.minimum.at(gap, (phase, row), abs(theta - where[phase, row]))
        spots = where[k, j, None] + gap[k, j, None] * [-0.5, 0.0, 0.5]
        cuts = _new_points(k.repeat(3), spots.clip(0, 1).ravel(), j.repeat(3))
        cut = _evaluate(task, plan.layout, plan.delta, _copy_points(plan.points, cuts), penalty)
        if cut.has_failed:
            break
        plan = cut
    return plan


def _fresh(task: _Task, kinds: _Array, delta: _Array, penalty: _Penalty) -> _Plan:
    """Return the plan for a new list of phases."""
    layout = _lay_out(task, kinds)
    return _evaluate(task, layout, delta, layout.points, penalty)


def _under(task: _Task, plan: _Plan, **changes: Any) -> _Plan:
    """Return the same phases and durations, with changes to the penalty."""
    points = plan.layout.points if plan.has_failed else plan.points
    return _evaluate(task, plan.layout, plan.delta, points, plan.penalty._replace(**changes))


def _retimed(task: _Task, plan: _Plan, delta: _Array) -> _Plan:
    """Return the same phases with other durations."""
    return _evaluate(task, plan.layout, delta, plan.points, plan.penalty)


def _edit(task: _Task, plan: _Plan, kinds: _Array, delta: _Array, origin: _Array) -> _Plan:
    """Return a plan with phases dropped or added. The phases that stay keep their points.

    origin gives each phase's number in the old plan, or -1 for a new one.
    """
    number = np.full(len(plan.delta) + 1, -1)
    number[origin] = np.arange(len(origin))
    number[-1] = len(kinds)
    layout, phase = _lay_out(task, kinds), number[plan.points["phase"]]
    kept = plan.points.compress(phase >= 0)
    kept["phase"] = phase[phase >= 0]
    new = layout.points.compress(np.append(origin, 0)[layout.points["phase"]] < 0)
    return _evaluate(task, layout, delta, _copy_points(kept, new), plan.penalty)


def _copy_points(*parts: _Array) -> _Array:
    """Return a copy of some arrays of points, end to end. numpy would go field by field."""
    return np.frombuffer(bytearray().join(map(np.ndarray.tobytes, parts)), _POINT)


def _new_points(phase: _Array, theta: _Array, row: _Array) -> _Array:
    """Return points that are taken to be inactive."""
    points = np.zeros(len(row), _POINT)
    points["phase"], points["theta"], points["row"], points["slack"] = phase, theta, row, 1.0
    points["is_new_instant"] = theta % 1 > 0
    points["is_new_instant"][1:] &= (phase[1:] != phase[:-1]) | (theta[1:] != theta[:-1])
    return points


def _lay_out(task: _Task, kinds: _Array) -> _Layout:
    """Gather what each phase needs."""
    rows, menu, n = task.rows, task.menu, task.model.n
    modes = menu.mode[kinds]
    nodes = np.append(modes, -1)  # the last is the end of the horizon
    z = rows.idle[nodes]
    z[0, :n] = task.model.start[:n]
    z[-1, n + 1 :] = 0.0
    phase, halves, row = rows.instants[nodes].nonzero()
    points = _new_points(phase, halves / 2, row)
    return _Layout(kinds, modes, rows.held[modes], z, points, _cost_of_switches(menu, kinds))


# ---- _evaluate: the cost of the durations, and its slopes ----------------------------------------

_NO_TIME = 1e-30  # of the horizon. Over so short a phase, the best input minimises the Hamiltonian
_INPUT_SOFTNESS = 1e-19  # the input bounds can always be met, so they are hard from the start
_INPUT_COMPLIANCE = 2.0
_STATE_COMPLIANCE = 0.01  # less, since the points beside it hold the state too


def _evaluate(
    task: _Task, layout: _Layout, delta: _Array, hint: _Array, penalty: _Penalty
) -> _Plan:
    """Return the plan with the best inputs for these durations.

    hint holds the points. Their slacks and multipliers save time, but do not change the result.
    """
    model, rows, modes = task.model, task.rows, layout.modes
    K, p = layout.held.shape
    task.budget.nfev += 1
    task.budget.work += 60 + K * p * p // 40
    times = np.maximum(delta, _NO_TIME * task.menu.T)
    F, G = _phases(model, modes, times)
    points, C = _copy_points(hint), np.zeros((len(hint), p))
    if len(points):
        is_new = points["is_new_instant"]
        k = points["phase"][is_new]
        inside = _transitions(model.shared, modes[k], points["theta"][is_new] * times[k])
        compliance = _STATE_COMPLIANCE if task.has_inputs else 0.0
        scales = penalty.unit, penalty.length, penalty.softness, penalty.barrier, compliance
        scaled_rows = rows.a / penalty.size[:, None]
        _impose(points, C, scaled_rows, rows.state_rows, rows.fades, (times, F, inside), scales)
    qp = _new_qp(F, G, points, C, layout.held, model.n)
    z, is_solved = _best_inputs(task, qp, layout.z, hint)

    dynamics = model.Z, model.W, modes
    dJ_dz, slope = np.empty((K, p)), np.empty(K)
    J = _gradient(dynamics, F, G, z, qp.swept, dJ_dz, slope) + layout.switches
    value = J + _add_penalty(dynamics, points, C, z, slope, np.empty((K, p)))
    if not is_solved or not math.isfinite(value + _dot(slope, times)):
        value = _FAILED
    return _Plan(
        layout=layout,
        kinds=layout.kinds,
        delta=delta,
        points=points,
        penalty=penalty,
        unit=penalty.unit,
        z=z,
        J=J,
        value=value,
        slope=slope,
        qp=qp,
    )


def _new_qp(F: _Array, G: _Array, points: _Array, C: _Array, held: _Array, n: int) -> _Qp:
    """Return a quadratic programme, with fresh arrays for its steps."""
    K, p = held.shape
    step = F[:, : n + 1].copy(), np.empty(G.shape), np.empty((K + 1, p)), np.empty((K + 1, p))
    return _Qp(F, G, points, C, held, step, tuple(_new_recursion(K, n, p)))


@_kernel
def _impose(
    points: _Array,
    C: _Array,
    a: _Array,
    state_rows: int,
    fades: _Array,
    phases: _Arrays,
    scales: tuple[float, ...],
) -> None:
    """Set each point's σ, μ and weight, and add exp(Zᵀθδ) a to C, so that its row is C z_k.

    A skipped phase must impose nothing of its own. So in a phase of length t, the weight is t/T for
    an input bound, as for the input's cost, and t / (t + T √σ) for a state row that fades. The
    other rows weigh 1. inside has the transition to each new instant inside a phase.
    """
    delta, F, inside = phases
    unit, T, softness, barrier, compliance = scales
    on_path, instant = 0, -1
    for point in points:
        if point.row < state_rows and point.phase < len(delta):
            on_path += 1
    for q, point in enumerate(points):
        k, row = point.phase, point.row
        point.softness, point.compliance = softness, compliance
        point.share, point.weight = 1.0, unit
        if row >= state_rows:
            point.softness, point.compliance = _INPUT_SOFTNESS, _INPUT_COMPLIANCE
            point.weight, point.dweight = unit * delta[k] / T, unit / T
        elif k < len(delta):
            point.share = 1 / on_path
            if fades[row]:
                onset = T * math.sqrt(softness)
                span = delta[k] + onset
                point.weight = unit * delta[k] / span
                point.dweight = unit * onset / span / span
                point.ddweight = -2 * point.dweight / span
        point.barrier = barrier * point.share

        if point.is_new_instant:
            instant += 1
        for j, entry in enumerate(a[row]):
            if point.theta == 0:
                C[q, j] = entry
            elif entry:  # a bound has only two that are not 0
                _add(C[q], entry, F[k, j] if point.theta == 1 else inside[instant, j])


@_kernel
def _add_penalty(
    dynamics: _Arrays, points: _Array, C: _Array, z: _Array, slope: _Array, velocity: _Array
) -> float:
    """Return the penalty Σ weight ψ(r), and add its share to each slope. velocity is (K, p).

    A longer phase changes a point's weight, and carries the point on, at ∂r/∂δ = θ C Z z_k.
    """
    Z, _, modes = dynamics
    for k in range(len(modes)):
        _apply(Z[modes[k]], z[k], velocity[k])
    total = 0.0
    for q, point in enumerate(points):
        k, y, barrier = point.phase, point.multiplier, point.barrier
        # In this form, an error in y changes ψ to second order only.
        point.psi = y * (point.r - point.softness * y / 2) + barrier * (1 + math.log(y / barrier))
        total += point.weight * point.psi
        if k < len(modes):
            point.rate = point.theta * _dot(C[q], velocity[k])
            slope[k] += point.dweight * point.psi + point.weight * y * point.rate
    return total


# ---- The best inputs: one interior-point loop around the sweep -----------------------------------
#
# At a point, a row has the value r = aᵀz, a slack s > 0 and a multiplier y > 0, with
#
#     r + s = σ y,    s y = μ.
#
# With σ = μ = 0 these are the conditions of Karush, Kuhn and Tucker for r ≤ 0. The softness σ lets
# the row yield to its multiplier like a spring, so that every plan has a finite cost. The barrier μ
# rounds off the kink at r = 0. Together they make y the derivative of a smooth, convex penalty
#
#     ψ(r) = y r - ½ σ y² + μ (1 + log(y/μ)),
#
# which each point adds to J, times its weight. This softness and this slack belong to the solver.
# A soft bound of the user's is something else: an extra input, in an ordinary row.

_MULTIPLIER_RTOL = 1e-6  # their accuracy. The cost's error is of second order in it
_MULTIPLIER_ATOL = 1e-9
_MOST_TERMS = 1e4  # times a row's size: in a store that stays empty, flows so large can cancel
_LONG_STEP = 100  # times a row's size: such a step loses digits, which the next restores
_DIRECT_STEPS = 16  # the most full Newton steps to try from a hint
_FEW_CHANGES = 3  # points that change sides in one step: so few are no sign of cycling
_INTERIOR_STEPS = 100
_WORK_AT_ONCE = 20_000  # microseconds of those, between two looks at the clock
_FIRST_TARGET = 3e-2  # for s y, where the interior-point steps begin
_TO_BOUNDARY = 0.999  # of the way to s = 0 or y = 0: the longest interior-point step
_FREE_RISE = 1.5  # the factor by which a multiplier may always grow. More overshoots on long arcs
_FASTEST_FALL = 0.005  # the least factor on the target, in one step
_SLOWEST_FALL = 0.5  # and the greatest


def _best_inputs(task: _Task, qp: _Qp, start: _Array, hint: _Array) -> tuple[_Array, bool]:
    """Minimise the penalised cost over the inputs. Return z, and whether that worked.

    Full Newton steps from the hint are enough, unless many points change sides. Then
    interior-point steps take over: they are slower, but do not cycle.
    """
    z, points = start.copy(), qp.points
    _start_from(points, hint, 0.0)
    repeats = 1 if len(points) else 0  # a step loses digits, which the next restores
    if task.growth > _GROWTH / 2:
        repeats = 2
    changes = inf
    for count in range(_DIRECT_STEPS):
        has_settled = _newton_step(task, qp, z)
        changes_before, changes = changes, _jump(points)
        if has_settled and count >= repeats:
            return z, True
        is_cycling = changes > max(changes_before, _FEW_CHANGES)
        if is_cycling or (count > 0 and task.budget.is_overdue()):
            break

    z, target = start.copy(), _FIRST_TARGET
    _start_from(points, hint, target)
    work = _step_work(qp)
    at_once = min(1 + _WORK_AT_ONCE // work, _INTERIOR_STEPS)
    for _ in range(_INTERIOR_STEPS // at_once):
        _linearise(points, qp.C, z, target)
        has_settled, steps = _solve_steps(tuple(qp), z, at_once)
        task.budget.work += steps * work
        if has_settled:
            _jump(points)
            return z, True
        target = _advance(points)
        if not target < inf or task.budget.is_overdue():
            break
    return z, False


def _step_work(qp: _Qp) -> int:
    """Return about how many microseconds one Newton step takes."""
    K, p = qp.held.shape
    return 10 + (K + 1) * p * p // 100 + qp.C.size // 200


def _newton_step(task: _Task, qp: _Qp, z: _Array) -> bool:
    """Move z by a full Newton step toward s y = μ, and return whether every point has settled."""
    task.budget.work += _step_work(qp)
    _linearise(qp.points, qp.C, z, 0.0)
    has_settled, _ = _solve_steps(tuple(qp), z, 1)
    return has_settled


@_kernel
def _solve_steps(qp: Any, z: _Array, most: int) -> tuple[bool, int]:
    """Move z to the least cost under a _Qp's linearised points, and go on by interior-point steps.

    Return whether the points have settled, and the number of steps.
    """
    F, G, points, C, held, step, recursion = qp
    step_F, step_G, _, dz = step
    for count in range(1, most + 1):
        if count > 1:
            target = _advance(points)
            if not target < inf:
                break
            _linearise(points, C, z, target)
        _step_problem(F, G, points, C, z, step)
        _sweep(step_F, step_G, held, dz, recursion)
        if _take_step(points, C, z, dz, step_F.shape[1] - 1):
            return True, count
    return False, count


@_kernel
def _linearise(points: _Array, C: _Array, z: _Array, target: float) -> None:
    """Linearise each point's two equations. They leave y = new_multiplier + stiffness dr."""
    for q, point in enumerate(points):
        point.aim = aim = max(target * point.share, point.barrier)
        point.r = _dot(C[q], z[point.phase])
        point.stiffness = 1 / (point.softness + point.slack / point.multiplier)
        point.new_multiplier = point.stiffness * (point.r + point.slack + aim / point.multiplier)


@_inlined
def _step_problem(
    F: _Array, G: _Array, points: _Array, C: _Array, z: _Array, step: _Arrays
) -> None:
    """Write the problem of the best step dz from z, as an F, a G and a start for the sweep.

    A point adds weight (new_multiplier dr + ½ stiffness dr²) to the cost, with dr = C dz. The step
    is [dx; 1; du], so G's row and column n hold the gradient at z, and F's column n holds the
    amount by which z misses the dynamics. Solving for a step keeps digits that stiff points would
    cancel.
    """
    step_F, step_G, gradient, dz = step
    K, p, n = len(F), z.shape[1], step_F.shape[1] - 1
    for k in range(K + 1):
        _apply(G[k], z[k], gradient[k])
        _copy_corner(G[k], step_G[k])
    for q, point in enumerate(points):
        k = point.phase
        pull, spring = point.weight * point.new_multiplier, point.weight * point.stiffness
        for a in range(p):
            if C[q, a] != 0 and a != n:
                gradient[k, a] += pull * C[q, a]
                for b in range(a + 1):  # the lower triangle
                    step_G[k, a, b] += spring * C[q, a] * C[q, b]
    for k in range(K + 1):
        for a in range(p):
            step_G[k, a, n] = step_G[k, n, a] = gradient[k, a]
            dz[k, a] = 1.0 if a == n else 0.0
            for b in range(a):
                step_G[k, b, a] = step_G[k, a, b]
    for k in range(K):
        for a in range(n):
            step_F[k, a, n] = _dot(F[k, a], z[k]) - z[k + 1, a]


@_inlined
def _take_step(points: _Array, C: _Array, z: _Array, dz: _Array, n: int) -> bool:
    """Add dz to z, and set the new slacks and multipliers that follow.

    Return whether they have settled: none misses s y = μ by enough to change its multiplier, or by
    more than the rounding error in its r. That error counts if a bound is far from the references.
    """
    for k in range(len(z)):
        dz[k, n] = 0.0
    _add(z, 1.0, dz)
    has_settled = True
    for q, point in enumerate(points):
        dr = _dot(C[q], dz[point.phase])
        point.r += dr
        y = point.new_multiplier = point.new_multiplier + point.stiffness * dr
        s = point.new_slack = (point.aim - point.slack * (y - point.multiplier)) / point.multiplier
        allowed = _MULTIPLIER_ATOL + _MULTIPLIER_RTOL * abs(y)
        noise = _LAST_DIGIT * (_MOST_TERMS + abs(C[q, n]))
        has_settled &= abs(s * y - point.barrier) <= allowed * (s + point.softness * y) + noise * y
        has_settled &= abs(dr) < _LONG_STEP
    return has_settled


@_kernel
def _start_from(points: _Array, hint: _Array, target: float) -> None:
    """Put each point on s y = μ, or on its share of the target, with y - s as in the hint."""
    for q, point in enumerate(points):
        aim = max(target * point.share, point.barrier)
        _place(point, hint[q].multiplier - hint[q].slack, 1.0, aim)


@_kernel
def _jump(points: _Array) -> int:
    """Move each point onto s y = μ, with (σ + compliance) y - s as Newton's step has left it.

    So a row whose multiplier has turned negative is released, and one that is broken takes hold.
    Return how many points changed sides.
    """
    changes = 0
    for point in points:
        was_active = point.multiplier > point.slack
        c = point.softness + point.compliance
        _place(point, c * point.new_multiplier - point.new_slack, c, point.barrier)
        if was_active != (point.multiplier > point.slack):
            changes += 1
    return changes


@_inlined
def _place(point: Any, difference: float, c: float, product: float) -> None:
    """Give a point the s > 0 and the y > 0 with c y - s = difference and s y = product."""
    root = math.sqrt(difference * difference + 4 * c * product)
    if difference > 0:
        point.multiplier = (root + difference) / (2 * c)
        point.slack = product / point.multiplier
    else:
        point.slack = (root - difference) / 2
        point.multiplier = product / point.slack


@_kernel
def _advance(points: _Array) -> float:
    """Move the slacks and the multipliers toward their new values, as far as keeps them positive.

    A multiplier that rises may go further. Where the constraints leave no room inside, some must
    grow huge, and those that fall would hold them back.

    Return the next target: a fraction of the mean gap s y - μ, the smaller the longer this step.
    """
    primal_fall = dual_fall = _TO_BOUNDARY
    for point in points:
        primal_fall = max(primal_fall, 1 - point.new_slack / point.slack)
        dual_fall = max(dual_fall, 1 - point.new_multiplier / point.multiplier)
    primal_length, dual_length = _TO_BOUNDARY / primal_fall, _TO_BOUNDARY / dual_fall
    gap = 0.0
    for point in points:
        point.slack += primal_length * (point.new_slack - point.slack)
        with_the_rest = point.multiplier + dual_length * (point.new_multiplier - point.multiplier)
        alone = min(point.new_multiplier, _FREE_RISE * point.multiplier)
        point.multiplier = max(with_the_rest, alone)
        gap += (point.slack * point.multiplier - point.barrier) / point.share
    left = 1 - min(primal_length, dual_length)
    return gap / len(points) * min(max(left * left, _FASTEST_FALL), _SLOWEST_FALL)


# ---- After the search: finishing a plan, and whether more phases would pay -----------------------

_ON_BOUND = 1e-9  # of an input's mean size: so near to its bound is on it
_PROBE_STEPS = 6  # of SLSQP, on more phases
_PROBE_STEPS_WITHOUT_INPUTS = 200  # where the durations alone must make them feasible
_NOTABLE_GAIN = 0.01  # from more phases


def _finish(task: _Task, plan: _Plan, on_bound: float) -> _Arrays:
    """Return a plan's durations and z, exactly on the bounds that they rest on, and within all.

    That moves the states. An unstable plant would blow the difference up, so the inputs that are
    free follow the plan in closed loop.
    """
    model, rows, modes, delta = task.model, task.rows, plan.layout.modes, plan.delta
    for bound in (task.menu.lo[plan.kinds], task.menu.hi[plan.kinds]):
        is_on = abs(delta - bound) <= 2 * _TIGHT * delta.sum()
        delta = np.where(is_on & (bound > 0), bound, delta)

    # An input rests on a bound if it is very near.
    points = plan.points[plan.points["row"] >= rows.state_rows]
    k, a, size = points["phase"], rows.a[points["row"]], plan.penalty.size[points["row"]]
    a[:, model.n] = 0.0
    _, j = np.nonzero(a)
    mean = delta @ abs(plan.z[:-1]) / (delta.sum() + _TINY)
    at_rest = _REST_SIZE * np.minimum(task.reach[modes[k], j], _MOST_AT_REST)
    is_on = -points["r"] * size <= on_bound * (mean[j] + at_rest)
    box, k, j = rows.box.take(modes, axis=1), k[is_on], j[is_on]
    box[:, k, j] = np.where(a[is_on, j] > 0, box[1, k, j], box[0, k, j])

    z = plan.layout.z.copy()
    F = _transitions(model.shared, modes, delta)
    _follow(F, plan.qp.recursion.gain, box, plan.z, z, model.n)
    return delta, z


@_kernel
def _follow(F: _Array, gain: _Array, box: _Array, planned: _Array, z: _Array, n: int) -> None:
    """Propagate z, with the planned inputs corrected by the gains, and cut to their box."""
    for k in range(len(F)):
        for j in range(n + 1, z.shape[1]):
            wanted = planned[k, j]
            for a in range(j):
                wanted += gain[k, j, a] * (z[k, a] - planned[k, a])
            if not math.isfinite(wanted):
                wanted = 0.0
            z[k, j] = min(max(wanted, box[0, k, j]), box[1, k, j])
        _apply(F[k, : n + 1], z[k], z[k + 1])


def _keeps_cost(task: _Task, plan: _Plan, J: float, origins: _Array) -> bool:
    """Return whether a finished plan's cost J is the plan's own, but for tol and rounding.

    That includes the digits that z loses when it is moved back from its origins (M, p).
    """
    blurred = abs(plan.z) + _LAST_DIGIT * abs(origins[np.append(plan.layout.modes, 0)])
    rounding = (1 + _VALUE_NOISE) * _forms(abs(plan.qp.G), blurred).sum() - _cancellation(plan)
    rounding += _bought(plan, plan.violation)  # the check makes a soft bound pay for that too
    unexplained = abs(J - plan.J) - rounding
    return unexplained <= 0 or unexplained <= (task.tol + _HIDDEN) * _cost_unit(task, plan)


def _longer_plan(task: _Task, plan: _Plan, worth: float) -> _Plan | None:
    """Return a plan that gains worth from the slots of this task, which has more of them."""
    if not task.rows.state_rows:
        return _first_rearrangement(task, plan, worth)
    soft = _under(task, plan, softness=_COLD.softness, barrier=_COLD.barrier)
    longer = _try_moves(task, soft, [_regrade, _replan], worth, _ROUGH * worth)
    return _sharpen(task, longer, []).plan if longer else None


# ==================================================================================================
# The check, between Parts II and III
# ==================================================================================================
#
# This is all that Trajectory.check runs beyond Part I. The search borrows the peak finder, with its
# helpers and tolerances. Nothing goes the other way.

# ---- The peak finder -----------------------------------------------------------------------------

_FEASIBLE = 1e-8  # the violation allowed, as a fraction of a constraint's range along the plan
_CLEARLY_FEASIBLE = 2e-9  # a violation too small for its exact value to matter
_NOISE_RANGE = 1e-4  # of its terms: its least range, lest their rounding error count
_NOTHING = 1e-30  # and the least range of all, for a plant that rests at 0
_MOST_AT_REST = 1e3  # that the inputs' reach adds to the terms, lest a far bound forgive a breach
_EXCUSABLE = 1e-6  # of its terms: by so much x0 itself may break it, and then so may the plan
_LAST_DIGIT = 4e-16  # relative: two units in the last place of a float
_TIME_ROUNDING = 1e-10  # of the horizon: what a sum of many durations can lose
_FORBIDDEN = inf  # the cost of a switch that may not be made
_NO_BOUND = inf  # for a row in a mode where it does not hold, or in a skipped phase
_RUNGS = 64  # halvings of the horizon, each of which is a step that the scan can take
_SCAN_ANGLE = 0.4  # radians, or e-folds, of the fastest live pole in one step
_DEAD = 50  # e-folds, after which a pole has died out
_BISECTIONS = 26  # for a peak. The error in its height is of second order
_CUBIC_ERROR = 0.01  # of a row's change over one step: the most by which its cubic can be off


def _transitions(shared: _Shared, modes: _Array, times: _Array) -> _Array:
    """Return F (K, p, p) alone."""
    K, p = len(modes), shared[0].shape[-1]
    F = np.empty((K, p, p))
    _scale_and_square(shared, modes, times, False, F, np.empty(F.shape), np.empty((5, p, p)))
    return F


class _Scanner(NamedTuple):
    """What the peak finder needs to follow the rows C z ≤ bounds."""

    n: int
    C: _Array  # (R, p)
    bounds: _Array  # (M + 1, R), in each mode and, last, at the end
    with_rates: _Array  # (M, 2R, p), C and then C Z
    poles: _Array  # (M, n)
    T: float  # a power of 2, longer than the horizon
    ladder: _Array  # (M, rungs, p, p), the steps exp(Z T / 2^j). Empty if no row is on the state


class _Breaches(NamedTuple):
    """The worst breach of each row in each phase, and last at the end. Each array is (K + 1, R)."""

    excess: _Array  # in the row's own units
    where: _Array  # the fraction of the phase at which it comes
    violation: _Array  # the excess, less what x0 excuses, over the range
    terms: _Array  # the size of the numbers that the row is made of, so far


def _breaches(
    scanner: _Scanner, reach: _Array, modes: _Array, delta: _Array, z: _Array, F: _Array
) -> _Breaches:
    """Return the worst breaches along a plan. reach (M, p) is what the cost could draw it to."""
    n, C, (skipped,) = scanner.n, scanner.C, (delta == 0).nonzero()
    bound = scanner.bounds[np.concatenate([modes, [-1]])]
    bound[skipped] = _NO_BOUND
    z = z.copy()
    z[skipped, n + 1 :] = 0.0
    starts, ends = z @ C.T, np.concatenate([_images(F, z), z[-1:]]) @ C.T
    highest = np.maximum(np.maximum(starts, ends), bound)
    where = np.where(ends > starts, 1.0, 0.0)
    lowest = np.minimum.accumulate(starts)
    before_peak = lowest.copy()
    if scanner.ladder.size:
        by_mode = scanner.with_rates, scanner.poles, scanner.ladder
        found, work = (highest, where, lowest, before_peak), np.empty((6, 2 * max(C.shape)))
        _scan(by_mode, scanner.T, modes, np.minimum(delta, scanner.T), z, found, work)
    excess = np.where(bound == _NO_BOUND, 0.0, highest - bound)
    extent = np.maximum(bound - before_peak, _NOTHING)
    if (excess <= _CLEARLY_FEASIBLE * extent).all():  # the rest could only widen the range
        return _Breaches(excess, where, excess / extent, extent)

    # A range is that up to the breach. A plan may start on a bound, so it also takes in the rest
    # of that phase, but only as far as the rates at its start can account for.
    sizes = abs(z) + _NOTHING
    C_sizes, F_sizes = abs(C).T, abs(F)
    motion = _images(abs(scanner.with_rates[modes, len(C) :]), sizes) * delta[:, None]
    lowest = np.minimum.accumulate(np.minimum(lowest, ends))[:-1]
    extent = np.maximum(extent, np.maximum.accumulate(starts) - bound)
    extent[1:] = np.maximum(extent[1:], bound[1:] - lowest)
    extent[:-1] = np.maximum(extent[:-1], np.minimum(bound[:-1] - lowest, motion))

    # Rounding sets a floor. The terms that drive a phase count from its end on. In the phase itself
    # they count if the breach lasts until then, or else as far as its rates have carried them.
    at_rest = np.minimum(_images(F_sizes, reach[modes]) @ C_sizes, _MOST_AT_REST)
    drive = np.zeros(bound.shape)
    drive[1:] = np.maximum.accumulate(_images(F_sizes, sizes) @ C_sizes + at_rest)
    lasts = ends - bound >= excess / 2
    so_far = (motion * where[:-1]).clip(drive[:-1], drive[1:])
    drive[:-1] = np.where(lasts[:-1], drive[1:], so_far)
    own_terms = sizes @ C_sizes
    terms = np.maximum(own_terms, drive) + abs(bound)
    extent = np.maximum(np.maximum(extent, excess), _NOISE_RANGE * terms)

    at_x0 = np.maximum(starts[0] - bound, 0) * ~C[:, n + 1 :].any(axis=1)
    at_x0[-1] = 0.0
    excusable = _EXCUSABLE * (own_terms[0] + abs(bound) + _EXCUSABLE * sizes[0, :n].max())
    excused = np.where(at_x0 <= excusable, at_x0, 0.0)
    return _Breaches(excess, where, (excess - excused) / extent, terms)


def _periods(changes: _Array, delta: _Array) -> _Array:
    """Return the period in which each phase has its middle."""
    return np.searchsorted(changes, delta.cumsum() - delta / 2, "right")


def _straddled(changes: _Array, t: _Array) -> _Array:
    """Return how far each change lies inside a phase, for phases with the edges t (K + 1,)."""
    after = np.searchsorted(t, changes).clip(max=len(t) - 1)
    return np.minimum(t[after] - changes, changes - t[after - 1])


def _forms(H: _Array, z: _Array) -> _Array:
    """Return ½ z_kᵀ H_k z_k for each k."""
    return (z[:, None] @ H @ z[:, :, None]).ravel() / 2


def _images(F: _Array, z: _Array) -> _Array:
    """Return F_k z_k for each F_k."""
    return (F @ z[: len(F), :, None])[:, :, 0]


@_kernel
def _scan(
    by_mode: _Arrays,
    T: float,
    modes: _Array,
    delta: _Array,
    z: _Array,
    found: _Arrays,
    work: _Array,
) -> None:
    """Raise highest (K, R) to each row's maximum in each phase, and set where it is.

    Lower lowest to the row's minimum in that phase, and before_peak to its minimum until then.

    by_mode has [C; C Z], the poles, and a ladder (M, rungs, p, p) of the steps exp(Z T / 2^j). The
    steps taken are so short that a cubic through their ends shows each peak.
    """
    with_rates, poles, ladder = by_mode
    highest, where, lowest, before_peak = found
    R, y0, y1, v0, v1 = lowest.shape[1], work[2], work[3], work[4], work[5]
    for k in range(len(modes)):
        i, C, t = modes[k], with_rates[modes[k]], 0.0
        duration = delta[k]
        for j in range(z.shape[1]):
            y1[j] = z[k, j]
        _apply(C, y1, v1)
        while t < duration:
            longest = duration / (2 * poles.shape[1] + 2)  # poles at 0 make a polynomial
            for pole in poles[i]:
                if -pole.real * t < _DEAD:
                    longest = min(longest, _SCAN_ANGLE / abs(pole))
            rung, h = 0, T
            while h > longest and rung < _RUNGS - 1:
                rung, h = rung + 1, h / 2
            y0, y1, v0, v1 = y1, y0, v1, v0
            _apply(ladder[i, rung], y0, y1)
            _apply(C, y1, v1)
            for row in range(R):
                lowest[k, row] = min(lowest[k, row], v0[row])
                # The cubic is v0 + a s + b s² + c s³, for s from 0 to 1. It has a crest at s.
                a, rise = h * v0[R + row], v1[row] - v0[row]
                c = a + h * v1[R + row] - 2 * rise
                b = rise - a - c
                root = math.sqrt(max(b * b - 3 * a * c, 0.0))
                if b <= 0:
                    s = a / (root - b)
                else:
                    s = -(b + root) / (3 * c)
                if not 0 < s < 1:
                    s = 0.0
                top = v0[row] + s * (a + s * (b + s * c))
                doubt = _CUBIC_ERROR * (abs(a) + abs(rise))
                if s > 0 and top + doubt > highest[k, row]:
                    cubic = s, b, c, (duration - t) / h
                    s, y = _climb(ladder[i, rung + 1 :], C[R + row], y0, cubic, work)
                    top = _dot(C[row], y)
                if top > highest[k, row]:
                    highest[k, row], where[k, row] = top, (t + s * h) / duration
                if t <= where[k, row] * duration:
                    before_peak[k, row] = lowest[k, row]
            t += h


@_inlined
def _climb(
    ladder: _Array, rate: _Array, y: _Array, cubic: tuple[float, ...], work: _Array
) -> tuple[float, _Array]:
    """Return the fraction of a step from y at which a row peaks, and z there, by bisection.

    The row's true rate shows the way where the cubic is concave. Elsewhere its crest does.
    """
    crest, b, c, last = cubic
    ahead, spare, s, half = work[0], work[1], 0.0, 1.0
    for rung in range(min(len(ladder), _BISECTIONS)):
        half /= 2
        _apply(ladder[rung], y, ahead)
        is_concave = b + 3 * c * (s + half) < 0
        rises = _dot(rate, ahead) > 0 if is_concave else s + half < crest
        if rises and s + half <= last:
            y, ahead, spare, s = ahead, spare, ahead, s + half
    return s, y


# ---- Trajectory.check ----------------------------------------------------------------------------


class Check(NamedTuple):
    """What `Trajectory.check` finds."""

    feasible: bool
    J: float  # with the cost of the switches and of soft bounds
    violation: float  # the worst, in its own units
    constraint: str  # its name, or "" if there is none
    time: float  # when it comes


def _check(self: "Trajectory") -> Check:
    """Measure the cost and the feasibility afresh, from `problem`, `u`, `delta` and `x` alone."""
    with np.errstate(all="ignore"):
        return _audit(self)[0]


def _audit(trajectory: "Trajectory") -> tuple[Check, _Array]:
    """Return the check, and the least slack (K, n) that the soft bounds need."""
    problem = trajectory.problem
    n, T = len(problem.x0), problem.tf - problem.t0
    model, origin = problem._model, problem._origins[0]
    z, delta, running = _stack(trajectory)
    F, G = _phases(model, running, delta)
    since_t0 = np.append(0, delta).cumsum()
    t = problem.t0 + since_t0
    breaches = [(0.0, "", problem.t0)]

    def note(names: list[str], excess: _Array, holds: _Array, when: _Array) -> None:
        """Note the worst excess (names, times) that does not hold. NaN is the worst of all."""
        if not holds.all():
            amounts = np.where(holds, 0.0, np.fmin(excess, inf)).reshape(len(names), -1)
            j, k = divmod(amounts.argmax(), amounts.shape[1])
            breaches.append((amounts[j, k], names[j], (when + np.zeros(amounts.shape))[j, k]))

    # Each state must be where the phase before ends, but for rounding in the terms so far. That
    # phase starts from its own x[k], so that an unstable plant keeps its digits.
    gap = abs(z - np.vstack([model.start, _images(F, z)]))[:, :n].T
    terms = np.vstack([abs(model.start), _images(abs(F), abs(z))]) + abs(origin) + _NOTHING
    holds = gap < _FEASIBLE / 10 * np.maximum.accumulate(terms)[:, :n].T
    note(["x0"] * n, gap[:, :1], holds[:, :1], t[0])
    note(["dynamics"] * n, gap[:, 1:], holds[:, 1:], t[1:])

    modes, firsts, lengths = _stays(problem, delta)
    too_short = problem.min_dwell[modes] - lengths
    if problem.previous_mode is not None:  # the rest of that stay may outlast the horizon
        too_short[0] = min(too_short[0], T - delta[: np.append(firsts, len(delta))[1]].sum())
    switches = _switches(problem, delta)
    forbidden = np.where(switches == _FORBIDDEN, inf, 0.0)
    off_horizon = np.maximum(delta.sum() - T, problem._shortest - delta.sum())
    begins = t[:-1]
    for name, excess, when in (
        ("delta_min", problem.delta_min - delta, begins),
        ("delta_max", delta - problem.delta_max, begins),
        ("min_dwell", too_short, t[firsts]),
        ("tf", off_horizon, t[-1]),
        ("timetable", _straddled(problem._changes, since_t0), problem._change_times),
        ("switch_cost", forbidden, begins),
    ):
        note([name], excess, excess <= problem._instant, when)

    names, C = problem._names, problem._scanner.C
    feasible, slack = len(breaches) == 1, np.zeros((len(z), n))
    if names:
        excess, where, violation, _ = _breaches(
            problem._scanner, problem._reach, running, delta, z, F
        )
        slacks = z[:, problem._inputs.stop :]  # a view
        soft, column = np.nonzero(C[:, problem._inputs.stop :])  # these rows only cost a slack
        np.maximum.at(slacks.T, column, excess.T[soft])
        slack[:, _soft_states(problem)] = slacks
        excess[:, soft] = violation[:, soft] = 0.0
        feasible &= bool((violation <= _FEASIBLE).all())
        holds = excess <= 0 if feasible else violation <= _FEASIBLE  # so a slight one shows too
        note(names, excess.T, holds.T, t + where.T * np.append(delta, 0))

    if problem._timed.x_ref.ndim == 2:  # measure each mode's cost about its own reference
        own = problem._origins.copy()
        own[:, :n] = problem._timed.x_ref
        _, G = _phases(_translate(problem, own), running, delta)
        z[:-1, :n] = trajectory.x[:-1] - own[running, :n]
    miss = trajectory.x[-1] - problem.xf_ref
    J = _forms(G[:-1], z[:-1]).sum() + miss @ problem.E @ miss / 2
    J = np.fmin(J + switches.sum(), inf)
    amount, name, when = max(breaches)
    return Check(feasible, float(J), float(amount), name, float(when)), slack[:-1]


def _stack(trajectory: "Trajectory") -> _Arrays:
    """Return z (K + 1, p), with no slack, δ and the model's modes. Users may edit the shapes."""
    problem, origins = trajectory.problem, trajectory.problem._origins
    K, (_, n, m) = len(problem._modes), problem.B.shape
    for name, shape in ("u", (K, m)), ("delta", (K,)), ("x", (K + 1, n)):
        got = np.shape(getattr(trajectory, name))
        _require(got == shape, name, f"shape {shape}", f"shape {got}")
    z = np.zeros((K + 1, origins.shape[1]))
    z[:, :n] = trajectory.x
    z[:, n] = 1.0
    z[:K, problem._inputs] = trajectory.u
    delta = np.array(trajectory.delta, float)
    running = _running_modes(problem, delta)
    z[:K] -= origins[running]
    z[K, :n] -= origins[0, :n]
    return z, delta, running


def _running_modes(problem: "Problem", delta: _Array) -> _Array:
    """Return the model's mode for each phase. It has the user's modes anew for each period."""
    if problem._changes.size == 0:
        return problem._modes
    return problem._modes + len(problem.A) * _periods(problem._changes, delta)


def _switches(problem: "Problem", delta: _Array) -> _Array:
    """Return what each phase pays for the switch into it."""
    paid, (modes, firsts, _) = np.zeros(len(delta)), _stays(problem, delta)
    paid[firsts[1:]] = problem._switch_matrix[modes[:-1], modes[1:]]
    return paid


def _stays(problem: "Problem", delta: _Array) -> _Arrays:
    """Return the mode, the first phase and the length of each stay, the one under way first."""
    phases = np.flatnonzero(delta)
    modes, lengths = problem._modes[phases], delta[phases]
    if problem.previous_mode is not None:
        phases, lengths = np.append(0, phases), np.append(problem.elapsed, lengths)
        modes = np.append(problem.previous_mode, modes)
    firsts = np.flatnonzero(np.diff(modes, prepend=-1))
    return modes[firsts], phases[firsts], np.add.reduceat(lengths, firsts)


def _translate(problem: "Problem", origins: _Array) -> _Model:
    """Return the model, in which each mode measures z from its own origin."""
    timed = problem._timed
    (M, p), n = origins.shape, len(problem.x0)
    x, u = slice(n), problem._inputs
    offset, prices = np.zeros((2, M, p))
    offset[:, x] = origins[:, x] - timed.x_ref
    prices[:, x], prices[:, u] = timed.q, timed.r
    B, R = np.zeros((M, n, p - n - 1)), np.zeros((M, p - n - 1, p - n - 1))
    m = timed.B.shape[2]
    B[:, :, :m] = timed.B
    R[:, :m, :m] = timed.R
    R[:, m:, m:] = np.diag(problem.soft[_soft_states(problem)])
    Z, W, E, start = _blocks(timed.A, B, timed.Q, R, problem.E, problem.x0)
    Z[:, x, n] = timed.c + _images(Z[:, x], origins)
    W[:, x, u] = timed.N
    W[:, u, x] = timed.N.swapaxes(1, 2)

    # A mode pays ½ (z + offset)ᵀW (z + offset), and its prices on z + origin.
    pull = _images(W, offset)
    W[:, n] = W[:, :, n] = pull + prices
    at_origin = (pull * offset / 2 + prices * origins).sum(axis=1) + timed.cost_rate
    W[:, n, n] = 2 * at_origin
    error = np.eye(p)  # error @ z is x - xf_ref
    error[x, n] = origins[0, x] - problem.xf_ref
    start[x] -= origins[0, x]
    shared = _shared_terms(Z, W, n, problem._scale)
    return _Model(n, Z, W, error.T @ E @ error, start, shared)


def _soft_states(problem: "Problem") -> _Array:
    """Return the states that have a soft bound."""
    timed = problem._timed
    is_bounded = (np.isfinite(timed.x_min) | np.isfinite(timed.x_max)).any(axis=0)
    return np.flatnonzero(is_bounded & np.isfinite(problem.soft))


def _inequalities(problem: "Problem") -> tuple[list[str], _Array, _Array]:
    """Return the constraints as names, C and bounds (see _Scanner), those on the inputs last."""
    timed = problem._timed
    (M, n, _), origins = timed.B.shape, problem._origins
    identity = np.eye(origins.shape[1])
    identity[:n, n] = origins[0, :n]
    x, u = identity[:n], identity[problem._inputs]
    every, xu, slack = slice(M), np.vstack([x, u]), 0 * x
    slack[_soft_states(problem)] = identity[problem._inputs.stop :]
    groups = [("x_min", every, -x - slack, -timed.x_min), ("xf_min", M, -x, -problem.xf_min)]
    groups += [("x_max", every, x - slack, timed.x_max), ("xf_max", M, x, problem.xf_max)]
    linear = [("terminal", M, problem.terminal, x), ("path", every, problem.path, xu)]
    if isinstance(problem.path, tuple):
        linear[1:] = []
        for i, path in enumerate(problem.path):
            linear.append((f"path[{i}]", slice(i, M, len(problem.path)), path, xu))
    for name, modes, rows, on in linear:
        if rows is not None:
            groups.append((f"{name}.lb", modes, -rows.A @ on, -rows.lb))
            groups.append((f"{name}.ub", modes, rows.A @ on, rows.ub))
    groups += [("u_min", every, -u, -timed.u_min), ("u_max", every, u, timed.u_max)]
    C = np.vstack([group[2] for group in groups])
    names: list[str] = []
    bounds = np.full((M + 1, len(C)), _NO_BOUND)
    for name, modes, rows, bound in groups:
        bounds[modes, len(names) : len(names) + len(rows)] = bound
        names += [f"{name}[{j}]" for j in range(len(rows))]
    bounds[:M] -= origins[:, n:] @ C[:, n:].T  # each mode has its own origin for the inputs
    used = np.flatnonzero(np.isfinite(bounds).any(axis=0))
    return [names[j] for j in used], C[used], bounds.take(used, axis=1)


# ==================================================================================================
# Part III: the interface
# ==================================================================================================

__all__ += ["Check", "Problem", "Solution", "Trajectory"]
__all__ += ["cost_and_gradient", "expm", "simulate", "solve"]

# ---- Trajectory and Solution ---------------------------------------------------------------------

_BATCH = 1024  # times for which state() forms transitions at once, to bound its memory
_RUNNING_SUM = 100  # how many times more a time can lose when it is a sum of many steps


class Trajectory:
    """A schedule with its states and its cost, as `simulate` returns it.

    Attributes
    ----------
    problem : Problem
    J : float
        The cost.
    u, delta, modes : ndarray, (K, m), (K,) and (K,)
        The input, the duration and the mode of each phase. A skipped phase lasts exactly 0. The
        methods take the modes from `problem`, so an edit to `modes` has no effect.
    x, t : ndarray, (K + 1, n) and (K + 1,)
        The states and the times at the ends of the phases.
    tau : ndarray, (K - 1,)
        The switching instants, t[1:-1].
    """

    def __init__(self, problem: "Problem", J: float, u: _Array, delta: _Array, x: _Array) -> None:
        self.problem = problem
        self.J = float(J)
        self.u = u
        self.delta = delta
        self.x = x
        self.modes = problem._modes.copy()
        self.t = problem.t0 + _running_sum(delta)
        miss = abs(self.t[-1] - problem.tf) - _TIME_ROUNDING * problem._longest
        if problem._forgives(miss, delta):  # a horizon that is filled ends on tf
            self.t[self.t >= min(self.t[-1], problem.tf)] = problem.tf
        if problem._changes.size:  # and a phase that ends on a change does so exactly
            times = problem._change_times
            nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, self.t)]
            self.t = np.where(abs(self.t - nearest) <= problem._instant, nearest, self.t)
        self.tau = self.t[1:-1]

    check = _check

    def _read_times(self, t: ArrayLike) -> _Array:
        """Return times within the horizon. One that misses it by rounding moves to its end."""
        given = _real("t", t)
        first, last = self.t[0], self.t[-1]
        times = given.clip(first, last)
        allowed = _precision(given, first, last) * (last - first) + _LAST_DIGIT * abs(self.t).max()
        refused = given[abs(given - times) > _RUNNING_SUM * allowed]
        expected = f"times within the horizon [{first}, {last}]"
        _require(refused.size == 0, "t", expected, refused[:1].tolist())
        return times

    def _locate(
        self, times: _Array, edges: _Array, side: Literal["left", "right"] = "right"
    ) -> _Array:
        """Return the phase that runs at each time, among phases that have these edges (K + 1,)."""
        used = _used_phases(np.asarray(self.delta))
        return used[np.searchsorted(edges[used[1:]], times, side)]

    def state(self, t: ArrayLike) -> _Array:
        """Return the exact state, (n,) or (..., n), at a time or an array of times."""
        problem, n = self.problem, len(self.problem.x0)
        z, delta, running = _stack(self)
        times = self._read_times(t)
        since_t0 = times.ravel() - problem.t0  # self.t has lost digits, if t0 is large
        edges = _running_sum(delta)
        since_t0[times.ravel() == self.t[-1]] = edges[-1]
        phase = self._locate(since_t0, edges)
        elapsed = np.maximum(since_t0 - edges[phase], 0)
        x = np.empty((len(phase), n))
        for first in range(0, len(phase), _BATCH):
            batch = slice(first, first + _BATCH)
            F = _transitions(problem._model.shared, running[phase[batch]], elapsed[batch])
            x[batch] = _images(F[:, :n], z[phase[batch]])
        return x.reshape(*times.shape, n) + problem._origins[0, :n]

    def input(self, t: ArrayLike) -> _Array:
        """Return the input, (m,) or (..., m). At a switching instant the new phase counts."""
        return np.take(self.u, self._locate(self._read_times(t), self.t), axis=0)

    def mode(self, t: ArrayLike) -> Any:
        """Return the mode, an int or an array. At a switching instant the new phase counts."""
        modes = self.problem._modes[self._locate(self._read_times(t), self.t)]
        return modes if modes.ndim else int(modes)

    def stay(self, t: float) -> tuple[int | None, float]:
        """Return the mode of the stay that was running just before t, and for how long it had.

        Its time before t0 counts too. These are `previous_mode` and `elapsed` for a plan from t.
        """
        now = self._read_times(_number("t", t))
        phase = self._locate(now, self.t, "left")
        elapsed = max(now - self.problem.t0 - np.sum(self.delta[:phase]), 0.0)
        modes, _, lengths = _stays(self.problem, np.append(self.delta[:phase], elapsed))
        return (int(modes[-1]), float(lengths[-1])) if len(modes) else (None, inf)

    def schedule(self) -> list[tuple[int, float, float]]:
        """Return the stays as (mode, start, end): skipped phases dropped, neighbours merged."""
        modes, used = self.problem._modes, np.flatnonzero(self.delta)
        firsts = used[np.diff(modes[used], prepend=-1) != 0]
        edges = [*self.t[firsts].tolist(), float(self.t[-1])]
        return list(zip(modes[firsts].tolist(), edges[:-1], edges[1:], strict=True))

    def _recur(self, is_free: _Array | bool) -> _Recursion:
        """Return the recursion of a sweep that holds every input but these (K, m)."""
        problem = self.problem
        z, delta, running = _stack(self)
        if isinstance(self, Solution):
            z[:-1, problem._inputs.stop :] = self.slack[:, _soft_states(problem)]
        K, p = z[1:].shape
        held = np.ones((K, p), bool)
        held[:, problem._inputs] ^= is_free
        recursion = _new_recursion(K, len(problem.x0), p)
        _sweep(*_phases(problem._model, running, delta), held, z, tuple(recursion))
        return recursion

    def cost_to_go(self) -> _Array:
        """Return S (K + 1, n + 1, n + 1), the matrices of Proposition 1, with the inputs held.

        ½ [x[k]; 1]ᵀ S[k] [x[k]; 1] is the part of J from phase k on, a switch into it included.
        """
        problem, n = self.problem, len(self.problem.x0)
        S = self._recur(is_free=False).S
        _require_finite(S)
        centre = np.eye(n + 1)  # centre @ [x; 1] is the solver's x̄
        centre[:n, n] = -problem._origins[0, :n]
        S = centre.T @ S @ centre
        S[:-1, n, n] += 2 * _switches(problem, np.asarray(self.delta))[::-1].cumsum()[::-1]
        return S

    def gains(self) -> _Array:
        """Return the LQR gains (K, m, n), for u = u[k] - gains[k] @ (x - x[k]) as phase k starts.

        An input on its bound, or in a skipped phase, has a row of zeros. State bounds play no part.
        """
        problem, timed, (_, n, m) = self.problem, self.problem._timed, self.problem.B.shape
        _, _, running = _stack(self)
        is_inside = (timed.u_min[running] < self.u) & (self.u < timed.u_max[running])
        gain = self._recur(is_free=is_inside & (np.c_[self.delta] != 0)).gain
        rows = gain[:, problem._inputs]  # each input follows the state and the inputs before it
        _require_finite(rows)
        on_inputs, on_state = rows[:, :, problem._inputs], rows[:, :, :n]
        return np.linalg.solve(on_inputs - np.eye(m), on_state) + 0.0  # which turns -0 into 0

    def as_dict(self) -> dict[str, Any]:
        """Return every attribute but `problem` as plain lists, numbers and strings.

        `json.dumps` and `scipy.io.savemat` both take the result.
        """
        results = vars(self).items()
        return {name: np.asarray(value).tolist() for name, value in results if name != "problem"}

    def plot(
        self,
        state_names: Iterable[str | None] | None = None,
        input_names: Iterable[str | None] | None = None,
        mode_names: Iterable[str] | None = None,
        *,
        figure: Any = None,
    ) -> Any:
        """Draw the states and the inputs, with their bounds, references and targets, and the modes.

        Each state and each input has a panel. Beyond six of either, neighbours share one. A failed
        solution says so, and a red line marks its worst violation.

        Parameters
        ----------
        state_names, input_names, mode_names : iterable of str, optional
            A name for each state, input and mode. Modes with the same name share a colour. None
            hides a state or an input.
        figure : matplotlib.figure.Figure or SubFigure, optional
            To draw into. By default a new one.

        Returns
        -------
        matplotlib.figure.Figure or SubFigure

        Raises
        ------
        ImportError
            Without matplotlib 3.7 or later.
        """
        M, n, m = self.problem.B.shape
        states = _read_names("state_names", state_names, n, "x[{}]")
        inputs = _read_names("input_names", input_names, m, "u[{}]")
        modes = _read_names("mode_names", mode_names, M, "mode {}")
        return _draw(self, states + inputs, list(map(str, modes)), figure)

    def _summary(self) -> str:
        """Return the cost and the number of phases in use, for a repr."""
        return f"J={self.J:.8g}, {np.count_nonzero(self.delta)} of {len(self.delta)} phases used"

    def __repr__(self) -> str:
        return f"Trajectory({self._summary()})"


class Solution(Trajectory):
    """A `Trajectory` with the verdict of `solve`. Its x, J and violation are those of its own plan.

    Attributes
    ----------
    success : bool
        Whether the result passes `check`, and the search has shown it to be a local minimum.
    message : str
        The outcome and, if it falls short, what to try.
    optimality : float
        What other durations nearby and other inputs could still save, as a fraction of the cost
        that a plan can change.
    violation : float
        The most by which a hard constraint is broken at any instant, in that constraint's units.
    slack : ndarray, (K, n)
        By how much each phase widens the soft bounds of each state. J includes the cost of that.
    nit, nfev : int
        The number of SLSQP iterations and of cost evaluations, over all starts.
    """

    success: bool
    message: str
    optimality: float
    violation: float
    slack: _Array
    nit: int
    nfev: int

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.slack = np.zeros(state["x"][1:].shape)  # what a pickle without soft bounds may lack
        self.__dict__.update(state)

    def __repr__(self) -> str:
        verdict = f"nit={self.nit}, message={self.message!r}"
        return f"Solution(success={self.success}, {self._summary()}, {verdict})"


# ---- Reading arguments ---------------------------------------------------------------------------
#
# Every refusal is a ValueError that reads "name: expected ..., got ...". A reader returns a new
# array, so the caller's own is never changed or kept.

_MAX_ITEMS = 1_000_000  # phases, starts, or items taken from an iterator, which may be endless
_MAX_BYTES = 2**32  # for one argument, and again for the matrices of all phases and of all modes
_MODE_BYTES = 750  # times p²: the powers of Van Loan's block, while _shared_terms forms them

_DOUBLE_ROUNDING = 1e-12  # relative: what a short computation in float64 can lose
_SINGLE_ROUNDING = 3e-7  # the same in float32, where it is about three units in the last place
_WEIGHT_ROUNDING = 1e-6  # of a weight's diagonal: what float32, or seven printed digits, can leave

_Shape = tuple[int, ...]
_ByName = dict[str, Any]  # arguments or attributes, which can be anything


def _require_room(name: str, size: int) -> None:
    """Refuse an argument that would take too many bytes."""
    _require(size <= _MAX_BYTES, name, "a need for at most 4 GiB", f"{size:,} bytes or more")


def _warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that names the user's line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals is globals() and frame.f_code.co_name != "<module>":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def _precision(*arrays: ArrayLike) -> float:
    """Return the relative error to forgive in these numbers: more, if one came from a float32.

    The digits tell, since the type is lost in a list, a LinearConstraint or a pickle. Such a
    number fits in 24 bits. Whole numbers and short fractions such as 0.375 fit too, but are exact.
    """
    numbers = np.concatenate(arrays, axis=None)
    mantissa, _ = np.frexp(numbers[numbers != np.round(numbers)])
    is_single = (mantissa * 2**24 % 1 == 0) & (mantissa * 2**12 % 1 != 0)
    return _SINGLE_ROUNDING if is_single.any() else _DOUBLE_ROUNDING


def _nearly_equal(a: float, b: float) -> bool:
    """Return whether two numbers differ by rounding error at most."""
    return a == b or abs(a - b) <= _precision(a, b) * min(abs(a), abs(b))


def _integer(name: str, value: Any, least: int, most: float = inf) -> int:
    """Return value as an int from least to most. 0.3 / 0.1 will do for 3."""
    number = value
    if isinstance(value, np.ndarray | np.generic):
        if value.size == 1 and value.dtype.kind != "m":  # a timedelta is no count
            (number,) = value.ravel().tolist()  # which is None if it is masked
    with suppress(TypeError, ValueError, OverflowError):
        if not hasattr(number, "__index__"):
            if _nearly_equal(float(number), float(round(number))):
                number = round(number)
        if least <= operator.index(number) <= most and not isinstance(number, bool):
            return operator.index(number)
    raise _refusal(name, f"an integer from {least} to {most:,}", repr(value))


def _is_collection(value: object) -> bool:
    """Return whether value holds items, as a list, an array or a generator does."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _is_list(value: Any) -> bool:
    """Return whether value is a collection of objects, rather than an array of numbers."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim > 0
    return _is_collection(value) and not hasattr(value, "shape") and not hasattr(value, "__array__")


def _listed(name: str, items: Any) -> list[Any]:
    """Return the items of a collection, in order. Anything else is one item."""
    if not _is_collection(items):
        return [items]
    if isinstance(items, Mapping | set | frozenset):
        raise _refusal(name, "items in order, such as a dict's .values()", type(items).__name__)
    if isinstance(items, np.ndarray):
        items = np.asarray(items)  # the rows of an np.matrix would be matrices again
        if items.dtype == object and items.ndim == 2 and 1 in items.shape:
            is_plain = [item is None or np.isscalar(item) for item in items.flat]
            if not all(is_plain):
                items = items.ravel()  # a MATLAB cell array, as scipy.io.loadmat returns it
    listed = list(islice(items, _MAX_ITEMS + 1))
    _require(len(listed) <= _MAX_ITEMS, name, f"at most {_MAX_ITEMS:,} items", "more")
    return listed


def _count_entries(value: Any) -> int:
    """Return the size of a range, a sparse matrix or a list of views, before it is made dense."""
    if isinstance(value, list | tuple | range) and value:
        return len(value[:_MAX_BYTES]) * _count_entries(value[0])
    return math.prod(getattr(value, "shape", ()))


def _floats(name: str, value: Any, blank: float) -> _Array:
    """Return anything that holds real numbers as a new C-ordered float array.

    A list is read item by item, since numpy would turn a flag, a mask or a timedelta among numbers
    into one more. None and masked entries become blank, in the shape of the items beside them.
    """
    _require_room(name, 8 * _count_entries(value))
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmask(value), blank, _floats(name, value.data, blank))
    if _is_list(value):
        items = leaves = _listed(name, value)
        _require_room(name, 8 * _count_entries(items))
        for _ in range(2):
            if set(map(type, leaves)) == {list}:
                leaves = list(chain.from_iterable(leaves))
        if set(map(type, leaves)) <= {int, float, np.float64}:
            with suppress(ValueError, OverflowError):
                return np.array(items, float)
        parts = {k: _floats(name, item, blank) for k, item in enumerate(items) if item is not None}
        shapes = {part.shape for part in parts.values()} or {()}
        _require(len(shapes) == 1, name, "rows of equal length", "ragged data")
        filler = np.full(shapes.pop(), blank)
        return np.array([parts.get(k, filler) for k in range(len(items))])
    array = value.toarray() if issparse(value) else np.asarray(value)
    if _is_list(array):  # a table with gaps
        return _floats(name, array, blank)
    is_selection = array.ndim > 0 and math.isnan(blank)  # not a bound, nor a single number
    if array.dtype == bool and not is_selection:
        _warn(f"{name}: expected numbers, got True or False, which is read as 1 or 0")
    if array.dtype.kind in "biufO" and value is not None:
        with suppress(ValueError, TypeError, OverflowError):
            return np.array(array, float, order="C")
    hint = ": take .real, if that is all of it" if array.dtype.kind == "c" else ""
    raise _refusal(name, "real numbers", f"{type(value).__name__} of {array.dtype}{hint}")


def _real(name: str, value: Any, blank: float = math.nan) -> _Array:
    """Return a new C-ordered float array of finite numbers.

    For a bound, blank is the value that means no bound. It may be infinite, and None stands for it.
    """
    if type(value) in (int, float):  # as most arguments are
        if abs(value) < 1 / _TINY or value == blank:
            return np.array(value, float)
    try:
        is_plain = type(value) is np.ndarray and value.dtype == float and value.flags.c_contiguous
        array = value.copy() if is_plain else _floats(name, value, blank)
    except RecursionError:
        raise _refusal(name, "real numbers", "a list that holds itself") from None
    is_good = np.isfinite(array) | (array == blank)
    if not is_good.all():
        expected = f"finite numbers or {blank}" if math.isinf(blank) else "finite numbers"
        raise _refusal(name, expected, array[~is_good][0])
    return array


def _has_shape(got: _Shape, shape: _Shape) -> bool:
    """Return whether got is this shape. A vector may be flat, a row or a column."""
    lengths = [length for length in shape if length != 1]
    if len(lengths) > 1 or len(got) > 2:
        return got == shape
    return lengths == [length for length in got if length != 1]


def _has_shape_by_mode(got: _Shape, shape: _Shape, M: int) -> bool:
    """Return whether got holds an array of this shape for each of M modes."""
    if len(got) == 3 and len(shape) == 2:  # a stack of matrices is never transposed
        return got == (M, *shape)
    is_list = got[:1] == (M,) and _has_shape(got[1:], shape)
    return is_list or _has_shape(got, (M, *shape))


def _shaped(name: str, array: _Array, shape: _Shape, M: int = 0) -> _Array:
    """Return array with this shape, or with M > 0 one for each mode. A number fills it."""
    full = (M, *shape) if M else shape
    if array.shape == full:
        return array
    if array.ndim == 0:
        return np.full(full, array)
    if _has_shape(array.shape, shape):
        return np.full(full, array.reshape(shape))
    if M and _has_shape_by_mode(array.shape, shape, M):
        return array.reshape(full)
    expected = f"shape {shape}" if shape else "a number"
    if M:
        expected += f" or {full}"
    got = f"shape {array.shape}"
    if array.ndim == 3:
        got += f": if the mode comes last, pass np.moveaxis({name}, -1, 0)"
    raise _refusal(name, expected, got)


def _unfilled(name: str, array: _Array, shape: _Shape, M: int = 0) -> _Array:
    """Do as _shaped does, except that no number but 0 stands for several entries."""
    if array.ndim == 0 and array != 0:
        _require(_has_shape((), shape), name, f"shape {shape}", "a number")
    return _shaped(name, array, shape, M)


def _unstacked(name: str, array: _Array, shape: _Shape, M: int) -> _Array:
    """Do as _shaped does, except that one array for all the modes stays one."""
    is_one = array.ndim == 0 or _has_shape(array.shape, shape)
    return _shaped(name, array, shape, 0 if is_one else M)


def _number(name: str, value: Any, blank: float = math.nan) -> float:
    """Return value as a float."""
    return float(_shaped(name, _real(name, value, blank), ()))


def _nonnegative(name: str, times: _Array, horizon: float = 0.0) -> _Array:
    """Return lengths of time, with 0 for those that rounding has made negative."""
    least = times.min()
    if least >= 0:
        return times
    is_noise = least >= -_precision(times) * max(times.max(), horizon)
    _require(is_noise, name, "times of at least 0", least)
    return times.clip(0)


def _uncrossed(low: str, lo: _Array, high: str, hi: _Array) -> _Array:
    """Return the lower bounds, equal to the upper ones where only rounding has crossed them."""
    for a, b in set(zip(lo[lo > hi], hi[lo > hi], strict=True)):
        _require(_nearly_equal(a, b), low, f"no more than {high}", f"{a} > {b}")
    return np.minimum(lo, hi)


def _unitless(X: _Array, least: float = _FEASIBLE) -> _Array:
    """Return X (..., n, n) scaled to a diagonal of about 1, which cancels the units.

    A diagonal entry counts as at least that fraction of the largest, to forgive noise in a 0.
    """
    root = np.sqrt(abs(X.diagonal(0, -1, -2)) + least * abs(X).max(initial=0) + _TINY)
    return X / root[..., None] / root[..., None, :]


def _require_semidefinite(name: str, X: _Array, what: str) -> None:
    """Refuse a symmetric X (..., n, n) that is indefinite by more than rounding error."""
    if (np.linalg.eigvalsh(_unitless(X)) < -_WEIGHT_ROUNDING).any():
        got = f"an eigenvalue of {np.linalg.eigvalsh(X).min():.3g}"
        raise _refusal(name, f"a positive semidefinite {what}", got)


def _weight(name: str, X: _Array, shape: _Shape, M: int = 0) -> _Array:
    """Return a symmetric semidefinite weight, from a number, a diagonal, a matrix or a stack."""
    identity = np.eye(shape[0])
    if X.ndim == 0 or _has_shape(X.shape, shape[:1]):
        X = identity * X.ravel()
        if (X >= 0).all():
            return _shaped(name, X, shape, M)
    X = _shaped(name, X, shape, M)
    scaled = _unitless(X)
    got = f"one that is not: pass ({name} + {name}.T) / 2, if that is what you mean"
    is_symmetric = (scaled - scaled.swapaxes(-1, -2) <= _WEIGHT_ROUNDING).all()
    _require(is_symmetric, name, "a symmetric matrix", got)
    X = X / 2 + X.swapaxes(-1, -2) / 2
    _require_semidefinite(name, X, "weight")
    return X - identity * np.minimum(X, 0)  # rounding may have left the diagonal below 0


def _linear_bound(name: str, given: Any, blank: float, rows: int) -> _Array:
    """Return one side (rows,) of a LinearConstraint. scipy stores a None there as NaN."""
    bound = _floats(name, given, blank)
    return _shaped(name, _real(name, np.where(np.isnan(bound), blank, bound), blank), (rows,))


def _linear(name: str, given: Any, width: int, on: str) -> LinearConstraint | None:
    """Return a checked copy of a LinearConstraint, or of several with their rows stacked."""
    parts = []
    for item in _listed(name, given):
        if item is None:
            continue
        is_linear = isinstance(item, LinearConstraint)
        _require(is_linear, name, "a scipy.optimize.LinearConstraint", type(given).__name__)
        C = np.atleast_2d(_real(name, item.A))
        _require(C.shape[1:] == (width,), name, f"{width} columns, on {on}", f"shape {C.shape}")
        lo = _linear_bound(f"{name}.lb", item.lb, -inf, len(C))
        hi = _linear_bound(f"{name}.ub", item.ub, inf, len(C))
        lo = _uncrossed(f"{name}.lb", lo, f"{name}.ub", hi)
        can_hold = C.any(axis=1) | (lo <= 0) & (hi >= 0)
        _require(can_hold.all(), name, "rows that can hold", "zeros, bounded away from 0")
        parts.append((C, lo, hi))
    return LinearConstraint(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


# ---- Problem: its arguments ----------------------------------------------------------------------

# The axes of each array: M modes, n states, m inputs and K phases. * is an M that may be left out.
_AXES = {
    "A": "*nn",
    "B": "*nm",
    "c": "*n",
    "x0": "n",
    "Q": "*nn",
    "R": "*mm",
    "N": "*nm",
    "E": "nn",
    "q": "*n",
    "r": "*m",
    "x_ref": "*n",
    "u_ref": "*m",
    "xf_ref": "n",
    "cost_rate": "M",
    "x_min": "*n",
    "x_max": "*n",
    "u_min": "*m",
    "u_max": "*m",
    "xf_min": "n",
    "xf_max": "n",
    "soft": "n",
    "delta_min": "K",
    "delta_max": "K",
    "min_dwell": "M",
}
_SHAPERS: _ByName = {  # where _shaped will not do
    "A": _unfilled,
    "B": _unfilled,
    "N": _unfilled,
    "x0": _unfilled,
    "Q": _weight,
    "R": _weight,
    "E": _weight,
    "x_ref": _unstacked,
    "u_ref": _unstacked,
}
_BOUND_ENDINGS = "_min", "_max", "soft", "dwell"  # in these, an entry of None is the default
_SITUATION = set(
    "x0 t0 tf tf_min previous_mode elapsed sequence cycles delta_min delta_max".split()
)
_TIMED = "A B c Q R N q r x_ref u_ref cost_rate x_min x_max u_min u_max".split()  # may change


def _with_defaults(arguments: _ByName) -> _ByName:
    """Return arguments of Problem, with the default for each that is None."""
    defaults = Problem.__init__.__kwdefaults__ or {}
    return {name: defaults.get(name) if it is None else it for name, it in arguments.items()}


def _read_arguments(arguments: _ByName) -> _ByName:
    """Return the arguments of Problem with their defaults, and each array copied but not shaped."""
    given = _with_defaults(arguments)
    given["switch_cost"] = _real("switch_cost", given["switch_cost"], _FORBIDDEN)
    B = given.get("B")
    if _is_list(B):
        B = given["B"] = _listed("B", B)
    for name in _AXES:
        value = given.get(name)
        is_left_out = value is None and name in ("B", "xf_ref")
        given[name] = None if is_left_out else _read_array(name, name, value)
    if isinstance(B, list) and len(B) > 1:
        if all(isinstance(b, np.ndarray) for b in B):
            given["B"] = _from_flat_arrays(given)
    return given


def _read_array(label: str, name: str, value: Any) -> _Array:
    """Return a copy of the argument of this name, or of its default. Errors show the label."""
    default = (Problem.__init__.__kwdefaults__ or {}).get(name)
    blank: Any = default if name.endswith(_BOUND_ENDINGS) else math.nan
    return _real(label, default if value is None else value, blank)


def _shape_array(label: str, name: str, array: _Array, sizes: dict[str, int]) -> _Array:
    """Return the argument of this name in its fullest shape."""
    axes = _AXES[name]
    shape = tuple(map(sizes.get, axes.strip("*")))
    return _SHAPERS.get(name, _shaped)(label, array, shape, sizes["M"] if "*" in axes else 0)


def _from_flat_arrays(given: _ByName) -> _Array:
    """Return B from a list of arrays. Flat ones are its rows or, if they cannot be, its modes."""
    B, n = given["B"], _count_states(given)
    if B.shape[1:] != (n,):
        return B
    if len(B) != n:
        return B[:, :, None]
    if _count_modes(given, n, n) in (0, n) and given["R"].shape[-2:] != (n, n):
        _warn(
            f"B: a list of {n} flat arrays is read as the rows of one matrix. Pass np.array(B) to "
            "say so, or [b[:, None] for b in B] if each is the single input of one mode."
        )
    return B


def _count_states(given: _ByName) -> int:
    """Return n. With one state, A may be a number, or a list with one for each mode."""
    A = given["A"]
    _require(A.size, "A", "shape (n, n) or (M, n, n)", f"shape {A.shape}")
    is_by_mode = _has_shape(A.shape, (A.size,)) and given["x0"].size == 1
    return 1 if A.size == 1 or is_by_mode else A.shape[-1]


def _count_inputs(B: _Array | None, n: int) -> int:
    """Return m. With one input, B may be flat or a row."""
    if B is None or B.size == 0:
        return 0
    return 1 if B.ndim < 2 or B.shape == (1, n) else B.shape[-1]


def _count_modes(given: _ByName, n: int, m: int) -> int:
    """Return M from the first argument that has an entry for each mode, or 0 if none has."""
    for name, axes in _AXES.items():
        got = np.shape(given[name])
        if "*" in axes and got:
            shape = tuple({"n": n, "m": m}[axis] for axis in axes[1:])
            if _has_shape(got, shape):
                continue
            if len(got) > len(shape) and _has_shape(got[1:], shape):
                return got[0]
            if n == math.prod(shape) == 1:  # with one state, a flat list is by mode
                return math.prod(got)
    return 0


def _read_sequence(given: Any, M: int) -> _Array:
    """Return the modes of one cycle."""
    order = np.atleast_1d(_real("sequence", given).squeeze())
    _require(order.ndim == 1 and order.size, "sequence", "a flat list", f"shape {order.shape}")
    for value in set(order.tolist()) - set(range(M)):
        is_mode = 0 <= round(value) < M and _nearly_equal(value, round(value))
        _require(is_mode, "sequence", f"modes that count from 0 to {M - 1}", value)
    return order.round().astype(np.int64)


def _read_path(given: Any, M: int, width: int) -> Any:
    """Return None, one LinearConstraint, or a tuple with either for each mode."""
    if not _is_collection(given):
        return _linear("path", given, width, "[x; u]")
    items = _listed("path", given)
    expected = f"a list of {M}, one for each mode (to impose several, stack their rows)"
    _require(len(items) in (0, M), "path", expected, len(items))
    each = [_linear(f"path[{mode}]", item, width, "[x; u]") for mode, item in enumerate(items)]
    return tuple(each) or None


class _Timetable(NamedTuple):
    """A timetable that has been read. A closed loop reads it once, however long it is."""

    entries: dict[float, _ByName]  # in order, with the arrays in short form
    sizes: tuple[int, ...]  # M, n and m, for which the rest is shaped
    times: _Array  # of the entries
    columns: dict[str, tuple[_Array, _Array]]  # when each argument changes, and to what


def _read_timetable(given: Any, sizes: dict[str, int]) -> _Timetable:
    """Check every entry of a timetable, whether or not the horizon takes it in."""
    shape = sizes["M"], sizes["n"], sizes["m"]
    if isinstance(given, _Timetable):
        if given.sizes == shape:
            return given
        given = given.entries
    _require(isinstance(given, Mapping), "timetable", "a dict by time", type(given).__name__)
    keys = {_number(f"timetable[{key!r}]", key): key for key in given}
    entries: dict[float, _ByName] = {}
    columns: dict[str, dict[float, _Array]] = {}
    for when, key in sorted(keys.items()):
        changes, entries[when] = given[key], {}
        _require(isinstance(changes, Mapping), f"timetable[{key}]", "a dict", repr(changes))
        for name, value in changes.items():
            label = f"timetable[{key}][{name!r}]"
            _require(name in _TIMED, label, f"one of {', '.join(_TIMED)}", repr(name))
            entries[when][name] = array = _read_array(label, name, value)
            array.setflags(write=False)
            if name == "cost_rate":
                _require((array >= 0).all(), label, "costs of at least 0", array.tolist())
            shaped = _by_mode(name, _shape_array(label, name, array, sizes), sizes["M"])
            columns.setdefault(name, {})[when] = shaped
    stacked = {}
    for name, column in columns.items():
        stacked[name] = np.array(list(column)), np.array(list(column.values()))
    return _Timetable(entries, shape, np.array(list(entries)), stacked)


def _by_mode(name: str, array: _Array, M: int) -> _Array:
    """Return a shaped argument with an entry for each mode, which a reference may lack."""
    return np.broadcast_to(array, (M, array.shape[-1])) if name.endswith("_ref") else array


def _in_force(problem: "Problem", table: _Timetable, starts: _Array) -> _ByName:
    """Return each argument that may change, for every mode of the periods that start then."""
    timed = {}
    for name in _TIMED:
        first = _by_mode(name, getattr(problem, name), len(problem.A))
        times, values = table.columns.get(name, (starts[:0], starts[:0]))
        passed = np.searchsorted(times, starts, "right")
        timed[name] = np.concatenate([values[count - 1] if count else first for count in passed])
    for low, high in ("u_min", "u_max"), ("x_min", "x_max"):
        worst = (timed[low] - timed[high]).max(axis=1, initial=-inf).argmax()
        label = f"{low} at t = {starts[worst // len(problem.A)]:.10g}, by the timetable"
        timed[low] = _uncrossed(label, timed[low], high, timed[high])
    return timed


def _read_switch_cost(cost: _Array, M: int) -> _Arrays:
    """Return switch_cost in its fullest shape, and as a matrix from each mode to each other one."""
    _require(cost.min(initial=0) >= 0, "switch_cost", "costs of at least 0", cost.min(initial=0))
    if cost.shape == (M, M) and M > 1:
        _require(not cost.diagonal().any(), "switch_cost", "a diagonal of 0", cost.diagonal())
        return cost.copy(), cost
    is_vector = cost.ndim == 0 or _has_shape(cost.shape, (M,))
    _require(is_vector, "switch_cost", f"shape ({M},) or ({M}, {M})", f"shape {cost.shape}")
    _require(cost.max() < inf, "switch_cost", "finite numbers, unless it is a matrix", inf)
    cost = _shaped("switch_cost", cost, (M,))
    return cost, np.broadcast_to(cost, (M, M))  # a view, since M may be large


# ---- Problem -------------------------------------------------------------------------------------


_SCALE_MARGIN = 1.1  # on the horizon, lest rounding take one of 2 or 4 to another scale of time
_MAX_EXPONENT = 1023  # of a float


class Problem:
    """A switched linear system, a quadratic cost, constraints and a sequence of phases.

    With M modes, n states, m inputs and K phases, x̃ = x - x_ref and ũ = u - u_ref::

        minimise    ∫ (½ x̃ᵀQx̃ + x̃ᵀNũ + ½ ũᵀRũ + qᵀx + rᵀu + cost_rate) dt
                    + ½ eᵀE e + Σ switch_cost,  e = x(tf) - xf_ref
        subject to  ẋ = A x + B u_k + c in phase k,  Σ δ_k = tf - t0,  and the bounds

    A problem is immutable. Each argument is also an attribute, in the fullest shape listed.
    None stands for the default of any optional argument, and in a bound for no bound.

    Parameters
    ----------
    A, B : array_like, (M, n, n) and (M, n, m)
        The modes. A single matrix serves them all. Without B the system is autonomous.
    x0 : array_like, (n,)
        The state at t0.
    tf, t0 : float
        The end and the start of the horizon.
    Q, R, E : array_like
        Semidefinite weights: a number, a diagonal or a matrix; for Q and R also one matrix for
        each mode. R must be definite on the inputs that lack a bound.
    N : array_like, (n, m) or (M, n, m)
        The cross weight.
    c : array_like, (n,) or (M, n)
        The drift.
    x_ref, u_ref : array_like, (n,) and (m,), or (M, n) and (M, m)
        The references. One that serves all the modes stays one vector as an attribute.
    sequence : array_like of int, optional
        The mode of each phase in a cycle, counted from 0. By default every mode once.
    cycles : int
        How often the sequence is repeated.
    u_min, u_max : array_like, a number, (m,) or (M, m)
        Bounds on the inputs. Equal bounds fix an input.
    delta_min, delta_max : array_like, a number or (K,)
        Bounds on the durations. Equal bounds fix the grid.
    x_min, x_max : array_like, a number, (n,) or (M, n)
        Bounds that hold at every instant at which the mode is active.
    xf_min, xf_max : array_like, a number or (n,)
        Bounds on x(tf). Equal bounds make a target.
    path : scipy.optimize.LinearConstraint or list, optional
        A constraint on [x; u] at every instant, or one (or None) for each mode.
    terminal : scipy.optimize.LinearConstraint, optional
        A constraint on x(tf).
    min_dwell : array_like, a number or (M,)
        The shortest stay in a mode, the first and the last stay included.
    soft : array_like, a number or (n,)
        The weight ρ on breaking x_min and x_max, or inf to keep them hard. A soft state has a slack
        s ≥ 0 in each phase that widens both its bounds, at a cost of ½ ρ s² δ.
    cost_rate : array_like, a number or (M,)
        A cost for each unit of time in a mode.
    tf_min : float, optional
        Lets the horizon end at any time from tf_min to tf.
    xf_ref : array_like, (n,), optional
        The reference of the terminal cost. By default x_ref, unless that is by mode.
    q, r : array_like, (n,) and (m,), or (M, n) and (M, m)
        Prices on x and u themselves. With them, J may be zero or negative.
    switch_cost : array_like, a number, (M,) or (M, M)
        A cost each time that a stay in a mode begins. The first stay pays only if it ends the stay
        in previous_mode. Entry [i, j] of a matrix is for going from mode i to j: inf forbids it.
    previous_mode : int, optional
        The mode that was running just before t0.
    elapsed : float
        For how long it had been. If that is short of its min_dwell, the plan goes on in it for the
        rest, or for the whole horizon if that is shorter.
    timetable : dict, optional
        Maps clock times to dicts of new values for A, B, c, Q, R, N, q, r, x_ref, u_ref, cost_rate,
        x_min, x_max, u_min and u_max, which hold from then on. A change cuts the phase in which it
        falls into pieces, each with its own input, but it is no switch.

    Attributes
    ----------
    modes : ndarray, (K,)
        The mode of each phase: sequence, repeated cycles times.

    Raises
    ------
    ValueError
        If an argument is malformed, or plainly contradicts another.
    """

    _modes: _Array
    _changes: _Array  # the times since t0 at which a new period begins
    _timed: SimpleNamespace  # the arrays that may change, for each mode of each period
    _unfitted: _Arrays  # min_dwell and the target, before they are fitted to a horizon
    min_dwell: _Array
    xf_min: _Array
    xf_max: _Array

    def __init__(
        self,
        A: Any,
        B: Any = None,
        *,
        x0: ArrayLike,
        tf: float,
        t0: float | None = 0,
        Q: Any = 1,
        R: Any = 1,
        N: Any = 0,
        E: Any = 0,
        c: Any = 0,
        x_ref: ArrayLike | None = 0,
        u_ref: ArrayLike | None = 0,
        sequence: Any = None,
        cycles: SupportsIndex | None = 1,
        u_min: Any = -inf,
        u_max: Any = inf,
        delta_min: Any = 0,
        delta_max: Any = inf,
        x_min: Any = -inf,
        x_max: Any = inf,
        xf_min: Any = -inf,
        xf_max: Any = inf,
        path: Any = None,
        terminal: Any = None,
        min_dwell: Any = 0,
        soft: Any = inf,
        cost_rate: Any = 0,
        tf_min: float | None = None,
        xf_ref: ArrayLike | None = None,
        q: Any = 0,
        r: Any = 0,
        switch_cost: Any = 0,
        previous_mode: SupportsIndex | None = None,
        elapsed: float | None = inf,
        timetable: Mapping[Any, Mapping[str, Any]] | None = None,
    ) -> None:
        arguments = dict(locals())
        del arguments["self"]
        with np.errstate(all="ignore"):  # sums of huge bounds, such as 1e308, may overflow
            self._given = _read_arguments(arguments)  # in short form, for replace and pickle
            self._read_plant(self._given)
        self._translated: object = None  # what the model and the rows were made for
        self._read_situation(self._given)

    if TYPE_CHECKING:  # _read_plant sets the arrays by name

        def __getattr__(self, name: str) -> _Array: ...

    def _read_horizon(self, given: _ByName) -> None:
        """Set the times, and from them the longest and the shortest horizon."""
        self.t0 = given["t0"] = _number("t0", given["t0"])
        self.tf = given["tf"] = _number("tf", given.get("tf"))
        self._longest = self._shortest = self.tf - self.t0
        _require(0 < self._longest < inf, "tf", f"a time after t0 = {self.t0}", self.tf)
        self._rounding = _DOUBLE_ROUNDING * self._longest + _LAST_DIGIT * abs(self.tf)
        self._instant = _TIME_ROUNDING * self._longest + self._rounding  # too short to count
        self.tf_min: float | None = None
        if given["tf_min"] is not None:
            earliest = given["tf_min"] = _number("tf_min", given["tf_min"])
            self.tf_min = min(max(earliest, self.t0), self.tf)
            is_within = self._forgives(abs(earliest - self.tf_min), earliest)
            _require(is_within, "tf_min", f"a time from t0 = {self.t0} to tf = {self.tf}", earliest)
            self._shortest = self.tf_min - self.t0

    def _forgives(self, miss: float, times: ArrayLike) -> bool:
        """Return whether rounding error in these times explains a miss of the horizon."""
        miss -= self._rounding
        return miss <= 0 or miss <= _precision(self.t0, self.tf, times) * self._longest

    def _read_plant(self, given: _ByName) -> None:
        """Set what no step of a closed loop changes: most arrays, in their fullest shapes."""
        n = _count_states(given)
        m = _count_inputs(given["B"], n)
        M = _count_modes(given, n, m) or 1
        _require_room("A", _MODE_BYTES * M * (n + 1 + m) ** 2)
        sizes = {"M": M, "n": n, "m": m}
        for name in _AXES:
            array = given[name]
            if array is None:
                array = np.zeros((n, 0)) if name == "B" else self.x_ref.reshape(-1, n)[0]
            if name not in _SITUATION:
                setattr(self, name, _shape_array(name, name, array, sizes))
        self.switch_cost, self._switch_matrix = _read_switch_cost(given["switch_cost"], M)
        if given["timetable"] is not None:
            given["timetable"] = _read_timetable(given["timetable"], sizes)
        for low, high in ("u_min", "u_max"), ("x_min", "x_max"), ("xf_min", "xf_max"):
            setattr(self, low, _uncrossed(low, getattr(self, low), high, getattr(self, high)))
        self._unfitted = self.min_dwell, self.xf_min, self.xf_max
        self._inputs = slice(n + 1, n + 1 + m)  # in z. The slacks follow
        self.path = given["path"] = _read_path(given["path"], M, n + m)
        self.terminal = given["terminal"] = _linear("terminal", given["terminal"], n, "x(tf)")
        _require_no_detour(self)

    def _read_situation(self, given: _ByName) -> None:
        """Set the rest: the state, the horizon, the phases and the stay under way. Then freeze."""
        with np.errstate(all="ignore"):
            self.min_dwell, self.xf_min, self.xf_max = self._unfitted
            self.x0 = _unfilled("x0", given["x0"], self.xf_ref.shape)
            self._read_horizon(given)
            self._read_phases(given)
            self._read_periods(given)
            self._read_stay(given)
            self.min_dwell = _fitted_dwell(self)
            self.xf_min, self.xf_max = _fitted_target(self)
            self._origins = _origins(self)
            self._update_model()
        for name, value in vars(self).items():
            if name[0] != "_" and isinstance(value, np.ndarray):
                value.setflags(write=False)
        self._modes = self.modes.copy()  # kernels index with it, so no user may reach it
        self._frozen = True

    def _update_model(self) -> None:
        """Set the problem in the solver's terms. As a rule, replace leaves all but x0 as it was."""
        self._scale = 2.0 ** math.ceil(min(math.log2(_SCALE_MARGIN * self._longest), _MAX_EXPONENT))
        periods = self._entries_passed, self._change_times.tolist()
        translated = (
            self._scale,
            periods,
            self._origins.tolist(),
            self.xf_min.tolist(),
            self.xf_max.tolist(),
        )
        if translated != self._translated:
            _require_convex_cost(self)
            self._translated, self._model = translated, _translate(self, self._origins)
            self._poles = np.linalg.eigvals(self._timed.A) + 0j
            self._names, C, bounds = _inequalities(self)
            self._rows = _distinct_rows(self, C, bounds)
            self._scanner, self._row_scanner = _scanners(self, C, bounds)
        start = self._model.start.copy()
        start[: len(self.x0)] = self.x0 - self._origins[0, : len(self.x0)]
        self._model = self._model._replace(start=start)
        self._reach = _reach(self._model, self._rows.box, self._longest)
        _require_possible_start(self)

    def _read_phases(self, given: _ByName) -> None:
        """Set the phases and the bounds on their durations."""
        self.sequence = np.arange(len(self.A), dtype=np.int64)
        if given["sequence"] is not None:
            self.sequence = given["sequence"] = _read_sequence(given["sequence"], len(self.A))
        self.cycles = given["cycles"] = _integer("cycles", given["cycles"], 1)
        K = len(self.sequence) * self.cycles
        _require(K <= _MAX_ITEMS, "cycles", f"at most {_MAX_ITEMS:,} phases in all", f"{K:,}")
        self.modes = np.tile(self.sequence, self.cycles)
        lo = _shaped("delta_min", given["delta_min"], (K,))
        hi = _shaped("delta_max", given["delta_max"], (K,))
        lo = _uncrossed("delta_min", lo, "delta_max", hi)
        self.delta_min, self.delta_max = _fitted_durations(self, lo, hi)
        self._grid = _fixed_grid(self)

    def _read_periods(self, given: _ByName) -> None:
        """Set the changes within the horizon, and _timed: the arrays for each mode and period."""
        table, (M, _, _) = given["timetable"], self.B.shape
        self._change_times, self._entries_passed = np.zeros(0), 0
        timed = {name: getattr(self, name) for name in _TIMED}
        if table is not None and table.entries:
            _require(self.tf_min is None, "tf_min", "no free end with a timetable", self.tf_min)
            if self._grid is None:
                expected = "a fixed grid or no bound, with a timetable"
                _require(not self.delta_min.any(), "delta_min", expected, self.delta_min.max())
                _require(self.delta_max.min() == inf, "delta_max", expected, self.delta_max.min())
            first, last = self.t0 + self._instant, self.tf - self._instant
            self._entries_passed = int(np.searchsorted(table.times, first, "right"))
            times = table.times[self._entries_passed : np.searchsorted(table.times, last)]
            self._change_times = times[np.diff(times, append=inf) > self._instant]
            M *= len(self._change_times) + 1
            _require_room("timetable", _MODE_BYTES * M * self._inputs.stop**2)
            timed = _in_force(self, table, np.append(first, self._change_times))
        self._changes = self._change_times - self.t0
        self._timed = SimpleNamespace(**timed)
        p = self._inputs.stop + len(_soft_states(self))
        _require_room("A and soft", _MODE_BYTES * M * p * p)
        _require_room("cycles", 32 * len(self.modes) * p * p)  # four matrices for each phase

    @property
    def timetable(self) -> dict[float, _ByName] | None:
        """A copy of the timetable, in order of time."""
        table = self._given["timetable"]
        return table and {when: dict(changes) for when, changes in table.entries.items()}

    def _read_stay(self, given: _ByName) -> None:
        """Set the stay under way, and _rest: for how long the plan must go on with it."""
        mode, elapsed = given["previous_mode"], _number("elapsed", given["elapsed"], inf)
        elapsed = float(_nonnegative("elapsed", np.array(elapsed), self._longest))
        self.elapsed = given["elapsed"] = elapsed
        self.previous_mode: int | None = None
        self._rest = 0.0
        if mode is None:
            _require(elapsed == inf, "elapsed", "a previous_mode with it", elapsed)
            return
        mode = _integer("previous_mode", mode, 0, len(self.A) - 1)
        self.previous_mode = given["previous_mode"] = mode
        rest = min(self.min_dwell[mode] - self.elapsed, self._longest)
        if rest > self._instant:
            self._rest = rest
            is_too_late = np.cumsum((self.modes != mode) & (self.delta_min > 0)) > 0
            room = self.delta_max[(self.modes == mode) & ~is_too_late].sum()
            expected = f"a stay that the sequence can go on with for {rest}"
            _require(rest <= room + self._rounding, "previous_mode", expected, f"room for {room}")

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of `Problem`.
        """
        if not changes.keys() <= _SITUATION:
            return type(self)(**self._given | changes)
        given = self._given | _with_defaults(changes)
        copy = object.__new__(type(self))  # the plant is read already
        for name in changes.keys() & _AXES.keys():
            given[name] = _read_array(name, name, changes[name])
        vars(copy).update(vars(self), _given=given)
        del vars(copy)["_frozen"]
        copy._read_situation(given)
        return copy

    @classmethod
    def from_systems(cls, systems: Any, **keywords: Any) -> "Problem":
        """Build a problem from continuous-time state-space objects.

        Parameters
        ----------
        systems : object or iterable of objects
            One for each mode, with attributes A and B, as in python-control and scipy.signal.
        **keywords
            The other arguments of `Problem`.
        """
        is_one = hasattr(systems, "dt") or hasattr(systems, "B")  # a system may be iterable too
        systems = [systems] if is_one else _listed("systems", systems)
        _require(systems, "systems", "at least one system", "none")
        for mode, system in enumerate(systems):
            _require_state_space(f"systems[{mode}]", system)
        if len(systems) == 1:
            return cls(systems[0].A, systems[0].B, **keywords)
        return cls([system.A for system in systems], [system.B for system in systems], **keywords)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in self.__dict__:
            raise AttributeError(f"a Problem is immutable: use problem.replace({name}=...)")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a Problem is immutable")

    def __getstate__(self) -> _ByName:
        arguments = self._given | {"timetable": self.timetable}
        if arguments["timetable"] is None:  # so that releases without the keyword open it too
            del arguments["timetable"]
        return {"format": 1, "arguments": arguments}

    def __setstate__(self, state: _ByName) -> None:
        _require(state["format"] == 1, "pickle", "format 1", f"{state['format']}: upgrade swclqr")
        Problem.__init__(self, **state["arguments"])

    def __repr__(self) -> str:
        M, n, m = self.B.shape
        sizes = f"modes={M}, states={n}, inputs={m}, phases={len(self.modes)}"
        return f"Problem({sizes}, t0={self.t0}, tf={self.tf})"


def _require_state_space(name: str, system: Any) -> None:
    """Refuse anything but a continuous-time state-space object."""
    expected = "a state-space object with A and B (see control.ss, or to_ss in scipy.signal)"
    _require(hasattr(system, "A") and hasattr(system, "B"), name, expected, type(system).__name__)
    dt = getattr(system, "dt", None)
    _require(not dt, name, "a continuous-time system", f"a discrete-time one with dt={dt}")


def _require_problem(problem: object) -> None:
    """Refuse anything but a Problem of this copy of the module."""
    got = f"{type(problem).__module__}.{type(problem).__name__}"
    _require(isinstance(problem, Problem), "problem", f"a {__name__}.Problem", got)


# ---- Problem: arguments that must agree ----------------------------------------------------------

_GROSS_MISS = 1e-3  # of a bound: more than rounding can explain in x0
_MAX_RADIANS = 1e7  # that the peak finder can follow in some seconds
_SINGULAR = 1e-13  # an eigenvalue of R, once its diagonal is scaled to 1, that counts as 0


def _fitted_durations(problem: Problem, lo: _Array, hi: _Array) -> _Arrays:
    """Return delta_min and delta_max, scaled to fill the horizon if they miss it by rounding."""
    lo = _nonnegative("delta_min", lo, problem._longest)
    hi = np.maximum(hi, lo)
    for name, times, horizon, sign, expected in (
        ("delta_min", lo, problem._longest, 1, "at most tf - t0"),
        ("delta_max", hi, problem._shortest, -1, "at least the shortest horizon"),
    ):
        total = times.sum()
        miss = sign * (total - horizon)
        if miss > problem._rounding:
            is_rounding = total > 0 and problem._forgives(miss, times)
            _require(is_rounding, name, f"a sum of {expected} = {horizon}", total)
            scaled = times * (horizon / total)
            return np.where(lo == times, scaled, lo), np.where(hi == times, scaled, hi)
    return lo, hi


def _fixed_grid(problem: Problem) -> _Array | None:
    """Return the durations, if their bounds leave them no freedom, or else None."""
    lo, hi = problem.delta_min, problem.delta_max
    if hi.sum() <= problem._shortest + problem._rounding:
        return hi
    if lo.sum() >= problem._longest - problem._rounding or (lo == hi).all():
        return lo
    return None


def _require_no_detour(problem: Problem) -> None:
    """Refuse a rule for switches that an instant in a third mode would dodge."""
    cost = problem.switch_cost
    if cost.ndim == 1:
        return
    for mode in np.flatnonzero(problem.min_dwell == 0):
        detour = cost[:, mode, None] + cost[mode]
        is_dodged = detour * (1 + _precision(cost[cost < inf])) < cost
        if is_dodged.any():
            old, new = np.argwhere(is_dodged)[0]
            got = f"one from mode {old} to {new} through mode {mode}: give that a min_dwell"
            raise _refusal("switch_cost", "no detour that is cheaper than a switch", got)


def _fitted_dwell(problem: Problem) -> _Array:
    """Return min_dwell, which must leave room for the stays that cannot be skipped."""
    longest, previous = problem._longest, problem.previous_mode
    dwell = _nonnegative("min_dwell", problem.min_dwell, longest)
    if not dwell.any():
        return dwell
    forced = problem.delta_min > 0
    modes = np.append(-1 if previous is None else previous, problem.modes[forced])
    firsts = _stay_starts(modes)
    by_phases = np.add.reduceat(np.append(0, problem.delta_min[forced]), firsts)
    by_dwell = np.append(problem._rest, dwell[modes[firsts[1:]]])
    if not forced.any() and previous not in problem.sequence.tolist():  # one stay is enough
        by_dwell[0] = dwell[problem.sequence].min()
    need = np.maximum(by_phases, by_dwell).sum()
    binding = by_dwell[by_dwell > by_phases].sum()
    if need <= longest + problem._rounding or not binding:
        return dwell
    expected = f"stays that fit in tf - t0 = {longest}"
    _require(problem._forgives(need - longest, dwell), "min_dwell", expected, f"a need for {need}")
    return dwell * (1 - (need - longest) / binding)


def _fitted_target(problem: Problem) -> _Array:
    """Return xf_min and xf_max, moved onto any hard bound that they miss by rounding."""
    target = np.array([problem.xf_min, problem.xf_max])
    M = len(problem.A)
    x_min, x_max = problem._timed.x_min[-M:], problem._timed.x_max[-M:]  # in the last period
    outside = ((target[0] > x_max) | (target[1] < x_min)) & np.isinf(problem.soft)
    for mode, j in np.argwhere(outside):
        inside = target[:, j].clip(x_min[mode, j], x_max[mode, j])
        is_near = list(map(_nearly_equal, target[:, j], inside))
        target[is_near, j] = inside[is_near]
        outside[mode, j] = not any(is_near)
    expected = "a target that x_min and x_max allow in some mode"
    _require(not outside.any(axis=1).all(), "xf_min and xf_max", expected, target.tolist())
    return target


def _require_convex_cost(problem: Problem) -> None:
    """Refuse a cost that is not convex, or that leaves an unbounded input without weight."""
    timed, table = problem._timed, problem._given["timetable"]
    Q, R, N = timed.Q, timed.R, timed.N
    _require(timed.cost_rate.min() >= 0, "cost_rate", "costs of at least 0", timed.cost_rate.min())
    softest = problem.soft.min()
    _require(softest > 0, "soft", "positive weights, or inf for a hard bound", softest)
    if problem.E.any() and problem._given["xf_ref"] is None:
        _require(problem.x_ref.ndim == 1, "xf_ref", "a state, since x_ref is by mode", None)
        if table and "x_ref" in table.columns:
            when = table.columns["x_ref"][0][0]
            raise _refusal("xf_ref", f"a state, since timetable[{when}] changes x_ref", None)
    if N.any():
        _require_semidefinite("N", np.block([[Q, N], [N.swapaxes(1, 2), R]]), "[[Q, N], [N.T, R]]")
    free = np.isinf(timed.u_min) | np.isinf(timed.u_max)
    on_free = np.where(free[:, None] & free[:, :, None], R, np.eye(R.shape[1]))
    is_definite = (np.linalg.eigvalsh(_unitless(on_free, least=0)) >= _SINGULAR).all()
    _require(is_definite, "R", "a definite weight on inputs that lack a bound", "a singular one")


def _require_possible_start(problem: Problem) -> None:
    """Refuse an x0 that no mode allows, or modes too fast for the peak finder to follow.

    x0 may miss a bound by rounding in its largest entry, but not by 0.1% of a bound that is not 0.
    """
    x0, n, poles = problem.x0, len(problem.x0), problem._poles
    if problem._scanner.ladder.size == 0:
        return
    names, C = problem._names, problem._scanner.C
    bounds = problem._scanner.bounds[: len(problem.A)]  # in the first period
    excess = np.where(C[:, n + 1 :].any(axis=1), 0.0, C[:, :n] @ x0 - bounds)
    size = abs(C[:, :n]).sum(axis=1) * abs(x0).max()
    is_broken = excess > _SINGLE_ROUNDING * size
    is_broken |= (excess > _GROSS_MISS * abs(bounds)) & (abs(bounds) > _DOUBLE_ROUNDING * size)
    if is_broken.any(axis=1).all():
        row = is_broken[0].argmax()
        hint = "x_min and x_max let a measured state lie outside if they have a weight in soft"
        got = f"{x0}, which breaks {names[row]} by {excess[0, row]:.3g} ({hint})"
        raise _refusal("x0", "a state that some mode allows", got)
    radians = (abs(poles.imag) / np.maximum(-poles.real / _DEAD, 1 / problem._longest)).max()
    _require(
        radians <= _MAX_RADIANS,
        "A",
        "at most 1e7 radians of oscillation under state bounds",
        radians,
    )


def _origins(problem: Problem) -> _Array:
    """Return the point (M, p) from which each mode measures z = [x; 1; u; slack].

    A cost keeps its digits best about its own references, so that is where an input is measured
    from. The state runs on from mode to mode, so all share the reference that is nearest to x0.
    Each state with a soft bound has a slack, which is one more input.
    """
    timed = problem._timed
    M, n, _ = timed.B.shape
    origins = np.zeros((M, problem._inputs.stop + len(_soft_states(problem))))
    x_ref = timed.x_ref.reshape(-1, n)
    nearest = abs(x_ref - problem.x0).argmin(axis=0)
    origins[:, :n] = x_ref[nearest, np.arange(n)]
    origins[:, problem._inputs] = timed.u_ref
    return origins


def _input_box(problem: Problem) -> _Array:
    """Return the least and the greatest z (2, M, p) that the bounds on the inputs allow."""
    timed = problem._timed
    origins, n, u = problem._origins, len(problem.x0), problem._inputs
    box = np.full((2, *origins.shape), [[[-inf]], [[inf]]])
    box[:, :, n] = 1.0
    box[:, :, u] = [timed.u_min, timed.u_max] - origins[:, u]
    return box


def _reach(model: _Model, box: _Array, T: float) -> _Array:
    """Return how far the cost could draw each input (M, p): a scale that a plan at rest has too.

    That is the pull of the cost at x0 over the input's weight, or else the width of its box.
    """
    pull = (abs(model.W) + abs(model.E) / T) @ abs(model.start)
    through_states = T * pull.sum(axis=1, keepdims=True, where=np.arange(len(model.E)) < model.n)
    pull += through_states * abs(model.Z).max(axis=1)
    weight = model.W.diagonal(0, 1, 2)
    drawn = np.divide(pull, weight, out=np.full(pull.shape, inf), where=weight != 0)
    reach = np.fmin(box[1] - box[0], drawn)
    reach[:, : model.n + 1] = 0.0
    return reach


def _scanners(problem: Problem, C: _Array, bounds: _Array) -> tuple[_Scanner, _Scanner]:
    """Return a scanner of the constraints, for the check, and one of the solver's state rows."""
    model, rows, T = problem._model, problem._rows, problem._scale
    (M, p, _), n, R = model.Z.shape, model.n, rows.state_rows
    moves = np.isfinite(bounds[:-1]) & C[:, :n].any(axis=1)  # or else there is nothing to scan
    steps = T * 0.5 ** np.arange(_RUNGS if moves.any() else 0)
    ladder = _transitions(model.shared, np.arange(M).repeat(len(steps)), np.tile(steps, M))

    def scanner(C: _Array, bounds: _Array) -> _Scanner:
        with_rates = np.concatenate([C[None].repeat(M, axis=0), C @ model.Z], axis=1)
        return _Scanner(n, C, bounds, with_rates, problem._poles, T, ladder.reshape(M, -1, p, p))

    return scanner(C, bounds), scanner(rows.a[:R], np.where(rows.binds[:, :R], 0.0, _NO_BOUND))


def _distinct_rows(problem: Problem, C: _Array, bounds: _Array) -> _Rows:
    """Return every constraint in the solver's form, as distinct rows aᵀz ≤ 0."""
    (M, p), n, u = problem._origins.shape, len(problem.x0), problem._inputs
    lo, hi = box = _input_box(problem)

    table: dict[tuple[Any, ...], list[int]] = {}  # the modes of each row
    for j, mode in np.argwhere(np.isfinite(bounds.T)).tolist():
        row, is_input = C[j].tolist(), problem._names[j].startswith("u_")
        row[n] -= bounds[mode, j]
        if not is_input or C[j, u] @ (lo[mode, u] < hi[mode, u]):  # a held input needs no row
            table.setdefault((is_input, mode == M, *row), []).append(mode)
    a = np.array([key[2:] for key in table], float).reshape(-1, p)
    state_rows = sum(not key[0] for key in table)
    _require_room("x_min, x_max, u_min and u_max", 8 * M * len(a))
    binds = np.zeros((M + 1, len(a)), bool)
    for r, modes in enumerate(table.values()):
        binds[modes, r] = True
    fades = ~binds[M] & (a[:, n + 1 :].any(axis=1) | ~binds[:M].all(axis=0))

    instants = binds[:, None].repeat(3, axis=1)
    instants[:-1, 0] &= fades  # the end of the phase before covers the other rows
    instants[:, 1:, state_rows:] = False  # an input is constant
    instants[-1, 1:] = False  # the end of the horizon is one instant
    slack_weight = abs(a[:, u.stop :]) @ problem.soft[_soft_states(problem)]
    return _Rows(
        a=a,
        state_rows=state_rows,
        binds=binds,
        fades=fades,
        instants=instants,
        slack_weight=slack_weight,
        box=box,
        held=lo == hi,
        idle=np.clip(0, lo, hi),
    )


# ---- Plots ---------------------------------------------------------------------------------------

_SAMPLES = 2001  # times at which the states are drawn, besides the switchings: two to a pixel
_MAX_PANELS = 6  # for the states, and again for the inputs: more would not fit on a screen
_LEGEND_ROWS = 4  # that fit beside a panel
_MAX_BANDS = 30  # stays. More would be stripes across the curves, so they shrink to a strip


def _read_names(name: str, given: Any, count: int, pattern: str) -> list[str | None]:
    """Return count names: those given, or else the pattern with each index."""
    names = map(pattern.format, range(count)) if given is None else given
    listed = [None if each is None else str(each) for each in _listed(name, names)]
    _require(len(listed) == count, name, f"a list of {count}", f"{len(listed)}: {listed}")
    return listed


def _draw(trajectory: Trajectory, names: list[str | None], modes: list[str], figure: Any) -> Any:
    """Return the figure: panels of states, then panels of inputs, each tinted by the modes."""
    needs = "plot() needs matplotlib 3.7 or later"
    try:
        import matplotlib.pyplot as plt
        from matplotlib import __version__ as version
    except ImportError as error:
        raise ImportError(f"{needs}: pip install matplotlib") from error
    if list(map(int, version.split(".")[:2])) < [3, 7]:
        raise ImportError(f"{needs}, not {version}: pip install matplotlib --upgrade")
    n, shown = len(trajectory.problem.x0), np.flatnonzero([name is not None for name in names])
    _require(shown.size, "state_names", "a name for at least one state or input", names)
    groups = shown[shown < n], shown[shown >= n]
    parts = [part for group in groups for part in np.array_split(group, _MAX_PANELS)]
    panels = [part for part in parts if part.size]
    if figure is None:
        height = 1.4 + 1.4 * len(panels)
        figure = plt.figure(figsize=(8, height), layout="constrained")
    _require(hasattr(figure, "subfigures"), "figure", "a Figure or a SubFigure", repr(figure))
    axes = figure.subplots(len(panels), sharex=True, squeeze=False, subplot_kw={"xmargin": 0})[:, 0]

    times = np.union1d(np.linspace(trajectory.t[0], trajectory.t[-1], _SAMPLES), trajectory.t)
    with np.errstate(all="ignore"):  # a solution that overflowed is drawn as far as it goes
        values = np.hstack([trajectory.state(times), trajectory.input(times)])
    values[abs(values) > 1 / _TINY] = np.nan  # matplotlib would overflow as it places the ticks
    key: _ByName = {}  # a sample of each kind of guide that is in view
    for ax, signals in zip(axes, panels, strict=True):
        title, drawstyle = ("state", "default") if signals[0] < n else ("input", "steps-post")
        lines = ax.plot(times, values[:, signals], drawstyle=drawstyle)
        columns = math.ceil(len(signals) / _LEGEND_ROWS)
        labels = [str(names[j]) for j in signals]
        _legend(ax, lines, labels, loc="upper left", bbox_to_anchor=(1, 1), ncol=columns)
        ax.set_ylabel(title)
        key |= _draw_guides(ax, trajectory, signals)
    ax.set_xlabel("time")
    ax.ticklabel_format(axis="x", scilimits=(-2, 5), useMathText=True)

    tints = _draw_modes(axes, trajectory, modes) if len(modes) > 1 else {}
    if not getattr(trajectory, "success", True):
        check, title = trajectory.check(), "No success"
        if not check.feasible:
            title += f": {check.constraint} is violated by {check.violation:.3g}"
            for ax in axes:
                key["worst violation"] = ax.axvline(check.time, color="red", clip_on=False)
        axes[0].set_title(title, color="red")
    for entries, side in (tints, "upper"), (key, "lower"):
        if entries:
            _legend(figure, entries.values(), list(entries), loc=f"outside {side} center", ncol=6)
    figure.align_ylabels()
    return figure


def _draw_modes(axes: Any, trajectory: Trajectory, names: list[str]) -> _ByName:
    """Tint each stay, and return a sample of the tint for each name in use."""
    from matplotlib.pyplot import get_cmap

    stays, distinct = trajectory.schedule(), list(dict.fromkeys(names))
    height, alpha = (1, 0.18) if len(stays) <= _MAX_BANDS else (0.05, 0.8)
    many_colours = get_cmap("turbo", len(distinct))
    tints = {}
    for number, name in enumerate(distinct):
        colour = many_colours(number) if len(distinct) > 10 else f"C{number}"
        bars = [(start, end - start) for mode, start, end in stays if names[mode] == name]
        if not bars:
            continue
        for ax in axes:
            where = ax.get_xaxis_transform()
            tints[name] = ax.broken_barh(bars, (0, height), fc=colour, alpha=alpha, transform=where)
    return tints


def _draw_guides(ax: Any, trajectory: Trajectory, signals: _Array) -> _ByName:
    """Draw the bounds, references and targets of these signals, unless they would flatten them."""
    problem, edges = trajectory.problem, np.unique(trajectory.t)
    timed, (_, _, running) = problem._timed, _stack(trajectory)
    modes = running[trajectory._locate(edges[:-1], trajectory.t)].repeat(2)
    corners = edges.repeat(2)[1:-1]
    end = edges[-1:]
    is_target = problem.xf_min == problem.xf_max
    is_weighed = np.count_nonzero(timed.Q, axis=1) == 1  # on its own, not in a difference
    guides = [
        ("bound", "--", corners, np.hstack([timed.x_min, timed.u_min])[modes]),
        ("bound", "--", corners, np.hstack([timed.x_max, timed.u_max])[modes]),
        ("reference", ":", corners, np.where(is_weighed, timed.x_ref, inf)[modes]),
        ("final reference", "o", end, np.where([problem.E.diagonal()], problem.xf_ref, inf)),
        ("target", "X", end, np.where([is_target], problem.xf_min, inf)),
        ("final bound", "^", end, np.where([is_target], inf, problem.xf_min)),
        ("final bound", "v", end, np.where([is_target], inf, problem.xf_max)),
    ]
    (bottom, top), drawn = ax.get_ylim(), {}
    for (number, j), (name, style, times, table) in product(enumerate(signals), guides):
        levels = table[:, j : j + 1]  # which is empty for an input, but for its bounds
        reach = (top - bottom) * {"bound": 0.1, "target": 1e6}.get(name, 20)
        in_view = abs(levels - levels.clip(bottom, top)) <= reach
        if in_view.any():
            shown = np.where(in_view, levels, np.nan)
            look = {"color": f"C{number}", "mfc": "none", "lw": 1, "clip_on": False}
            (drawn[name],) = ax.plot(times, shown, style, **look)
    return drawn


def _legend(owner: Any, handles: Iterable[Any], names: list[str], **place: Any) -> None:
    """Add a legend. matplotlib would drop a name that begins with _, and raise on bad mathtext."""
    from matplotlib.mathtext import MathTextParser

    legend = owner.legend(list(handles), ["name"] * len(names), frameon=False, **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
        with suppress(ValueError):
            MathTextParser("path").parse(name)
            text.set_parse_math(True)


# ---- expm, cost_and_gradient and simulate --------------------------------------------------------


def _require_finite(*results: ArrayLike) -> None:
    """Refuse results that have overflowed."""
    if not np.isfinite(np.concatenate(results, axis=None)).all():
        raise OverflowError("overflow: the result is beyond the floating-point range")


def expm(X: ArrayLike) -> _Array:
    """Return the matrix exponential, by the Padé scaling and squaring that the method uses.

    Parameters
    ----------
    X : array_like, (n, n)
        A real matrix.

    Returns
    -------
    ndarray, (n, n)

    Raises
    ------
    OverflowError
        If the result is beyond the floating-point range.

    Examples
    --------
    >>> swclqr.expm([[0, 2], [0, 0]]).tolist()
    [[1.0, 2.0], [0.0, 1.0]]
    """
    matrix = np.atleast_2d(_real("X", X))
    n = len(matrix)
    _require(n and matrix.shape == (n, n), "X", "a square matrix", f"shape {matrix.shape}")
    _require_room("X", _MODE_BYTES * n * n)
    with np.errstate(all="ignore"):  # with this horizon, a nilpotent or tiny X takes one step
        shared = _shared_terms(matrix[None], np.zeros((1, n, n)), n, _LEAST_RATE)
    (F,) = _transitions(shared, np.zeros(1, np.int64), np.ones(1))
    _require_finite(F)
    return F


def _read_inputs(name: str, u: Any, K: int, m: int) -> _Array:
    """Return inputs (K, m). An autonomous system takes None, or anything empty."""
    inputs = np.zeros(0) if m == 0 and u is None else _real(name, u)
    return np.zeros((K, 0)) if m == inputs.size == 0 else _shaped(name, inputs, (K, m))


def _read_delta(name: str, delta: Any, K: int) -> _Array:
    """Return durations (K,)."""
    return _nonnegative(name, _shaped(name, _real(name, delta), (K,)))


def _read_schedule(problem: Problem, u: Any, delta: Any) -> _Arrays:
    """Return inputs (K, m) and durations (K,)."""
    _require_problem(problem)
    K, m = len(problem._modes), problem.B.shape[2]
    return _read_inputs("u", u, K, m), _read_delta("delta", delta, K)


def _open_loop(problem: Problem, u: _Array, delta: _Array) -> tuple[float, _Array, _Array, _Array]:
    """Return a schedule's J and x, with no slack, and then the gradients."""
    n, origins, running = len(problem.x0), problem._origins, _running_modes(problem, delta)
    inputs = u - origins[running, problem._inputs]
    z, J, dJ_du, dJ_ddelta = _cost_and_gradient(problem._model, running, inputs, delta)
    _require_finite(J, z)
    if problem.switch_cost.any():
        J += _switches(problem, delta).sum()
    return float(J), z[:, :n] + origins[0, :n], dJ_du.copy(), dJ_ddelta


def _in_pieces(problem: Problem, delta: _Array) -> tuple[Problem, _Array, _Array]:
    """Cut phases at the changes. Return the problem of the pieces, their phases and durations."""
    phase, pieces = _split_at_changes(problem._changes, delta, problem._instant)
    if len(pieces) == len(delta):
        return problem, phase, delta
    share = np.divide(pieces, delta[phase], out=np.ones(len(phase)), where=pieces > 0)
    lo, hi = problem.delta_min[phase] * share, problem.delta_max[phase] * share
    sequence = problem._modes[phase]
    return problem.replace(sequence=sequence, cycles=1, delta_min=lo, delta_max=hi), phase, pieces


def cost_and_gradient(
    problem: Problem, u: ArrayLike | None, delta: ArrayLike
) -> tuple[float, _Array, _Array]:
    """Return the cost and its exact gradient (Theorems 1 and 2), in time linear in K.

    Parameters
    ----------
    problem : Problem
        Its bounds and constraints play no part here. J includes the cost of the switches, which
        the gradient does not.
    u : array_like, (K, m)
        The inputs. None for an autonomous system.
    delta : array_like, (K,)
        Any durations of at least 0. They need not fill the horizon, and may not cross a change.

    Returns
    -------
    J : float
    dJ_du : ndarray, (K, m)
    dJ_ddelta : ndarray, (K,)

    Raises
    ------
    OverflowError
        If the result is beyond the floating-point range.

    Examples
    --------
    >>> problem = swclqr.Problem(0, 1, x0=1, tf=1)
    >>> J, dJ_du, dJ_ddelta = swclqr.cost_and_gradient(problem, [[-1]], [1])
    >>> round(J, 6)
    0.666667
    """
    u, delta = _read_schedule(problem, u, delta)
    if problem._changes.size and delta.sum() > problem._changes[0] + problem._instant:
        got = f"some that cross timetable[{problem._change_times[0]}]: simulate gives their cost"
        raise _refusal("delta", "durations that end before the next change", got)
    J, _, dJ_du, dJ_ddelta = _open_loop(problem, u, delta)
    _require_finite(dJ_du, dJ_ddelta)
    return J, dJ_du, dJ_ddelta


def simulate(problem: Problem, u: ArrayLike | None, delta: ArrayLike) -> Trajectory:
    """Run a schedule from x0, in open loop.

    Parameters
    ----------
    problem, u, delta
        As for `cost_and_gradient`. The trajectory ends at t0 + sum(delta). It lists the pieces
        into which a timetable cuts the phases.

    Returns
    -------
    Trajectory
    """
    u, delta = _read_schedule(problem, u, delta)
    problem, phase, delta = _in_pieces(problem, delta)
    J, x, _, _ = _open_loop(problem, u[phase], delta)
    return Trajectory(problem, J, u[phase], delta, x)


# ---- solve: guesses and options ------------------------------------------------------------------

_MAX_MOVING = 5000  # free durations: their dense Hessian and its factors then take about 3 GiB


class _Audited(NamedTuple):
    """A solution with its check."""

    rank: _Rank
    solution: Solution
    check: Check
    stopped_by: str = ""  # the limit that has cut its search short


class _Options(NamedTuple):
    """The arguments of `solve` that one start needs."""

    guesses: list[_Schedule]  # the ways to read the guess, as modes and durations
    as_it_stands: _Audited | None  # the guess itself, if it is a feasible plan
    tol: float
    max_iter: int
    max_phases: int | None
    report: Callable[[_Audited], bool] | None  # takes the best result so far. True stops


def _shifted(problem: Problem, old: Trajectory) -> list[_Array]:
    """Return ways to carry durations (K,) over to a horizon that has receded.

    In the first, the phases end when they did, and the last one grows unless the end is free. In
    the second, the durations stay as they are.
    """
    delta, t = _read_delta("guess", old.delta, len(old.problem._modes)), old.t
    is_same = t[0] == problem.t0 and t[-1] == problem.tf
    overlaps = t[0] <= problem.t0 < t[-1]
    if is_same or not overlaps or problem.delta_min.any():  # those phases stay
        return [delta]
    ends = _running_sum(delta) - (problem.t0 - t[0])  # t itself has lost digits, if t0 is large
    ends[t == t[-1]] = max(ends[-1], problem._shortest)
    return [np.diff(ends.clip(0, problem._longest)), delta]


def _is_pair(guess: Any, K: int) -> bool:
    """Return whether a guess is (u, delta), rather than two durations, flat or as a column."""
    if not isinstance(guess, tuple | list) or len(guess) != 2:
        return False
    if all(map(np.isscalar, guess)):
        return False
    is_column = list(map(_count_entries, guess)) == [1, 1] and guess[0] is not None
    return K != 2 or not is_column


def _read_guess(problem: Problem, guess: Any) -> tuple[list[_Schedule], Trajectory | None]:
    """Check a guess. Return its schedule in each way of reading it, and itself as a trajectory."""
    if guess is None:
        return [], None
    modes, (M, _, m) = problem._modes, problem.B.shape
    if isinstance(guess, Trajectory):
        ours, theirs = problem.B.shape, guess.problem.B.shape
        _require(theirs == ours, "guess", f"(modes, states, inputs) = {ours}", theirs)
        ways = _shifted(problem, guess)
        modes = _running_modes(guess.problem, np.asarray(guess.delta))
    else:
        u, delta = guess if _is_pair(guess, len(modes)) else (None, guess)
        if u is not None and m > 0:
            _read_inputs("guess's u", u, len(modes), m)  # the best inputs follow from delta
        ways = [_read_delta("guess", delta, len(modes))]
        try:
            guess = simulate(problem, u, *ways)
        except (ValueError, OverflowError):  # without its inputs it is no plan
            guess = None
    is_possible = ways[0].any() or problem._shortest == 0  # a plan may be on its target already
    _require(is_possible, "guess", "durations with a positive sum", "only zeros")
    schedules = []
    for way in ways:
        if way.any():
            schedules.append(_schedule_of(M, modes, way * (way > _DOUBLE_ROUNDING * way.max())))
    return schedules, guess


def _as_it_stands(problem: Problem, guess: Trajectory, max_phases: int | None) -> _Audited | None:
    """Return the guess itself, if it is a feasible plan: no result may be dearer."""
    if not np.array_equal(guess.problem.x0, problem.x0):
        return None
    menu = _new_menu(problem, max_phases)
    try:
        if _lists_pieces(menu):
            problem = _resequenced(problem, guess.problem._modes)
            delta = np.asarray(guess.delta)
            phases, _ = _schedule_of(menu.width, _running_modes(problem, delta), delta)
            _require(_embedding(menu.slots, menu.required, phases), "guess", "room", "none")
        with np.errstate(all="ignore"):
            audited = _audited_solution(problem, *map(np.array, (guess.u, guess.delta, guess.x)))
    except ValueError:  # its phases do not fit
        return None
    return audited if audited.check.feasible else None


def _require_solvable_size(problem: Problem) -> None:
    """Refuse a solve with too many free durations, or with too many points for its constraints."""
    K, p = len(problem._modes), len(problem._model.E)
    K += len(problem._changes)  # each cuts a phase in two
    if K > _MAX_MOVING and (problem.delta_min < problem.delta_max).any():
        expected = f"a fixed grid, or at most {_MAX_MOVING:,} phases for their dense Hessian"
        raise _refusal("problem", expected, f"{K:,} (len(sequence) * cycles)")
    points = int(problem._rows.instants.sum(axis=(1, 2))[problem._modes].sum())
    _require_room("cycles", 32 * K * p * p + 3 * points * (_POINT.itemsize + 8 * p))


def _for_any_order(problem: Problem, max_phases: int) -> Problem:
    """Return the problem with one delta_min and one delta_max, of which max_phases reach tf."""
    lo = np.unique(problem._given["delta_min"]).tolist()
    hi = np.unique(problem._given["delta_max"]).tolist()
    expected = "a delta_min and a delta_max that are two different numbers"
    _require(len(lo + hi) == 2 and lo < hi, "max_phases", expected, "per-phase or fixed durations")
    if problem._given["timetable"] and problem._given["timetable"].entries:
        _require(lo + hi == [0, inf], "max_phases", "free durations, with a timetable", lo + hi)
    enough = problem._shortest / max_phases
    expected = "enough phases of delta_max to reach tf"
    reaches_tf = problem._forgives(max_phases * (enough - hi[0]), hi)
    _require(reaches_tf, "max_phases", expected, max_phases)
    return problem.replace(delta_min=lo[0], delta_max=max(hi[0], enough))


def _read_seeds(starts: Any, seed: Any) -> list[int | None]:
    """Return a seed for each start. That of the first, the guess or the default, is None."""
    rng = random.Random(None if seed is None else _integer("seed", seed, 0))
    count = 1 if starts is None else _integer("starts", starts, 1, _MAX_ITEMS)
    return [None] + [rng.getrandbits(64) for _ in range(count - 1)]


def _read_workers(workers: Any, starts: int) -> Any:
    """Return a map, or a number of processes of at least 2."""
    if callable(workers):
        return workers
    count = 1 if workers is None else _integer("workers", workers, -1)
    _require(count != 0, "workers", "a count, -1 or a map-like callable", 0)
    if count == -1:
        count = os.cpu_count() or 1
        with suppress(AttributeError):  # only Linux tells which cores this process may use
            count = len(os.sched_getaffinity(0))
    count = min(count, starts)
    return map if count == 1 or multiprocessing.current_process().daemon else count  # as in a Pool


# ---- solve: one start, from a Problem to a Solution ----------------------------------------------


def _solve_once(problem: Problem, options: _Options, deadline: float, seed: int | None) -> _Audited:
    """Run one start. seed is None for the first, which is the guess or the default."""
    budget, is_first = _Budget(options.max_iter, deadline), seed is None
    task = _new_task(
        problem, _new_menu(problem, options.max_phases), options.tol, budget, seed or 0
    )
    rival = options.as_it_stands if is_first else None
    if rival:
        task.record.guessed = rival.rank
    if report := options.report:
        task.record.report = lambda plan: report(_better(_solution(problem, task, plan), rival))
    own_order = None
    if options.max_phases and len(problem._modes) <= options.max_phases:
        slots, required = problem._modes.tolist(), (problem.delta_min > 0).tolist()
        own_order = task.menu._replace(
            slots=slots, required=required, cycle=problem.sequence.tolist()
        )

    result = _search(task, own_order, options.guesses, is_first)
    finished = _solution(problem, task, result.plan)
    if result.status is _Status.SOLVED and not finished.check.feasible:
        # Moving the inputs onto their bounds has broken a constraint that had no room to spare.
        finished = _solution(problem, task, result.plan, on_bound=0.0)
    best = _better(finished, rival)
    solution, check = best.solution, best.check
    is_same_plan = _keeps_cost(task, result.plan, finished.check.J, problem._origins)
    is_minimum = result.status is _Status.SOLVED and is_same_plan
    solution.success = is_minimum and check.feasible and not budget.stopped_by
    more = _how_to_add_phases(problem, task.menu)
    if solution.success:
        message = "Converged: feasible and locally optimal"
        if _rests_on_cap(task, result):
            message += ", with unstable phases kept short to limit rounding error"
        if more and not options.guesses:
            if gain := _gain_from_more_phases(problem, task, result.plan):
                message += f". More phases would lower the cost by about {gain}% or more: {more}"
        solution.message = message + "."
    else:
        trouble = _trouble(task, result, check, more)
        solution.message = f"{budget.stopped_by} {trouble}".strip()
    return best._replace(stopped_by=budget.stopped_by)


def _new_menu(problem: Problem, max_phases: int | None) -> _Menu:
    """Return the phases that a problem offers: its sequence or, with max_phases, any modes.

    solve has cut a fixed grid into pieces already, so its menu knows of no change.
    """
    M, modes, changes = len(problem.A), problem._modes, problem._changes
    lo, hi = problem.delta_min, problem.delta_max
    grid = None if max_phases else problem._grid
    if grid is not None:
        lo = hi = grid
        modes, changes = _running_modes(problem, lo), changes[:0]
    if max_phases or changes.size:  # a kind for each mode, in each period
        width, slots, cycle = M, modes.tolist(), problem.sequence.tolist()
        mode = np.arange(M * (len(changes) + 1))
        lo, hi = np.full(len(mode), lo[0]), np.full(len(mode), hi[0])
        required = [False] * len(slots)
        if max_phases:
            slots, required, cycle = [_ANY] * max_phases, [False] * max_phases, list(range(M))
    else:
        numbers: dict[tuple[int, float, float], int] = {}
        phases = zip(modes.tolist(), lo.tolist(), hi.tolist(), strict=True)
        slots = [numbers.setdefault(phase, len(numbers)) for phase in phases]
        width, required, cycle = len(numbers), (lo > 0).tolist(), slots[: len(problem.sequence)]
        mode, lo, hi = map(np.array, zip(*numbers, strict=True))

    stay_mode = mode % M
    dwell = problem.min_dwell[[stay_mode, stay_mode]]  # for the first stay, and for the later ones
    first_cost, previous = np.zeros(M), problem.previous_mode
    if previous is not None:
        first_cost[:] = _FORBIDDEN if problem._rest else problem._switch_matrix[previous]
        first_cost[previous] = 0.0
        dwell[0, stay_mode == previous] = problem._rest
    return _Menu(
        mode=mode,
        stay_mode=stay_mode,
        lo=lo,
        hi=hi,
        dwell=dwell,
        switch_cost=problem._switch_matrix,
        first_cost=first_cost,
        width=width,
        changes=changes,
        slots=slots,
        required=required,
        cycle=cycle,
        T_min=problem._shortest,
        T=problem._longest,
        rounding=problem._rounding,
        fixed=grid is not None,
    )


def _lists_pieces(menu: _Menu) -> bool:
    """Return whether a solution has a sequence of its own, rather than that of the problem."""
    return menu.is_free or menu.changes.size > 0


def _resequenced(problem: Problem, modes: _Array) -> Problem:
    """Return a problem whose phases share their bounds, with these modes for its sequence."""
    lo, hi = problem.delta_min[0], problem.delta_max[0]
    return problem.replace(sequence=modes, cycles=1, delta_min=lo, delta_max=hi)


def _new_task(problem: Problem, menu: _Menu, tol: float, budget: _Budget, seed: int) -> _Task:
    """Return a problem as the solver sees it."""
    growth = problem._poles.real.max() * menu.T
    least_cost = -inf if problem._timed.q.any() or problem._timed.r.any() else 0.0
    return _Task(
        model=problem._model,
        poles=problem._poles,
        growth=growth,
        least_cost=least_cost,
        rows=problem._rows,
        scanner=problem._row_scanner,
        reach=problem._reach,
        menu=menu,
        tol=tol,
        budget=budget,
        record=_Record(),
        memory=_Memory(seed),
    )


def _solution(problem: Problem, task: _Task, plan: _Plan, on_bound: float = _ON_BOUND) -> _Audited:
    """Finish a plan, put it in the user's terms, and only then check it."""
    menu, n, origins, inputs = task.menu, task.model.n, problem._origins, problem._inputs
    times, z = _finish(task, plan, on_bound)
    if _lists_pieces(menu):
        problem = _resequenced(problem, menu.stay_mode[plan.kinds])
        places = list(range(len(times)))
    else:
        places = _embedding(menu.slots, menu.required, plan.kinds)
    delta = np.bincount(places, times, len(problem._modes))
    z = z[np.searchsorted(places, np.arange(len(delta) + 1))]  # a skipped phase takes the next node
    running = _running_modes(problem, delta)
    lo, hi = problem._timed.u_min[running], problem._timed.u_max[running]
    u, u_ref = z[:-1, inputs] * (delta[:, None] > 0), origins[running, inputs]
    u = np.where(u <= lo - u_ref, lo, np.where(u >= hi - u_ref, hi, u + u_ref))
    audited = _audited_solution(problem, u, delta, z[:, :n] + origins[0, :n])
    solution = audited.solution
    solution.nit, solution.nfev = task.budget.nit, task.budget.nfev
    solution.optimality = plan.optimality
    return audited


def _better(found: _Audited, guess: _Audited | None) -> _Audited:
    """Return what the search has found, or the guess as it stands if that is better."""
    if guess is None or not guess.rank < found.rank:
        return found
    for name in "nit", "nfev", "optimality":
        setattr(guess.solution, name, getattr(found.solution, name))
    return guess


def _audited_solution(problem: Problem, u: _Array, delta: _Array, x: _Array) -> _Audited:
    """Return a solution whose J, slack and violation are the check's."""
    solution = Solution(problem, math.nan, u, delta, x)
    check, solution.slack = _audit(solution)
    solution.J, solution.violation = check.J, check.violation
    solution.success, solution.message = False, "In progress."
    violation = 0.0 if check.feasible else check.violation
    return _Audited((violation, check.J), solution, check)


def _how_to_add_phases(problem: Problem, menu: _Menu) -> str:
    """Return the change that gives this problem more phases, or "" if no simple one does."""
    if menu.is_free:
        return "raise max_phases" if len(menu.slots) < _MAX_MOVING else ""
    is_by_phase = problem._given["delta_min"].size > 1 or problem._given["delta_max"].size > 1
    has_room = 2 * problem.delta_min.sum() <= problem._longest
    return "raise cycles" if has_room and not is_by_phase and not menu.fixed else ""


def _trouble(task: _Task, result: _Result, check: Check, more: str) -> str:
    """Return what is wrong with a failure, and the remedies that this problem allows."""
    if not math.isfinite(check.J) and check.constraint != "switch_cost":
        what = "Overflow: the state or the cost is beyond the floating-point range."
        return f"{what} Try a shorter horizon."
    remedies = []
    if more:
        remedies.append(f"more phases ({more})")
    elif task.menu.fixed and task.has_inputs:
        remedies.append("a finer grid")

    if not check.feasible:
        breach = f"{check.constraint} is violated by {check.violation:.3g} at t = {check.time:.6g}"
        what = f"No feasible point was found: {breach}."
        if not task.menu.fixed:
            remedies += ["more starts", "a guess"]
        remedies.append("looser constraints")
    elif task.budget.stopped_by:
        return ""
    elif result.status is _Status.ROUNDING:
        what = "Rounding error swamps the cost: the state can grow too much within one phase."
        remedies.append("a shorter horizon")
    else:
        optimality = result.plan.optimality
        what = f"Stalled at optimality {optimality:.1e}."
        if not task.menu.fixed:
            remedies.append("more starts")
        if task.tol < optimality < _UNMEASURED:
            remedies.append("a larger tol")
        else:  # no tolerance would help
            what = "Stalled: rounding error keeps the plan from being shown to be a minimum."
            remedies.append("looser constraints")
    *others, last = remedies
    return f"{what} Try {', '.join(others)} or {last}." if others else f"{what} Try {last}."


def _gain_from_more_phases(problem: Problem, task: _Task, plan: _Plan) -> int:
    """Return the percentage of J that a plan with twice the slots is shown to save, or 0.

    That plan has passed the check. The look is brief, so 0 proves nothing.
    """
    menu, scale = task.menu, max(abs(plan.J), plan.unit)
    phases, _ = _schedule_of(menu.width, plan.kinds, plan.delta)
    if menu.fixed or _embedding(menu.slots, menu.required, phases.tolist() + 2 * menu.cycle):
        return 0  # the slots hold nothing back
    doubled = menu._replace(slots=2 * menu.slots, required=2 * menu.required)
    steps = _PROBE_STEPS if task.has_inputs else _PROBE_STEPS_WITHOUT_INPUTS
    budget = _Budget(steps, task.budget.deadline)
    probe = task._replace(
        menu=doubled, tol=_NOTABLE_GAIN, budget=budget, record=_Record(), memory=_Memory(0)
    )
    longer = _longer_plan(probe, plan, _NOTABLE_GAIN * scale / plan.unit)
    if longer is None:
        return 0
    if not _lists_pieces(menu):
        lo, hi = menu.lo[doubled.slots], menu.hi[doubled.slots]
        problem = problem.replace(cycles=2 * problem.cycles, delta_min=lo, delta_max=hi)
    check = _solution(problem, probe, longer).check
    if not check.feasible:
        return 0
    return math.floor(np.clip(100 * (plan.J - check.J) / scale, 0, 99))


# ---- solve: starts and workers -------------------------------------------------------------------

_MAP_BATCH = 1000  # starts given to a map at once, since an executor queues all before it yields
_WORKER_DIED = (
    "A worker process died, with exit code {code}, when {done} of {count} starts had finished. It "
    "may have been killed or have run out of memory. Where Python starts its workers afresh, as on "
    "Windows, on macOS and everywhere from Python 3.14, guard the script with "
    '`if __name__ == "__main__":`, and import swclqr from a file.'
)

_Outcome = _Audited | Exception
_Run = Callable[[float, int | None], _Outcome]  # runs the start with this deadline and this seed


def _compile(verbose: bool = False) -> None:
    """Compile the kernels, or load them from the cache, by a solve that needs all but one."""
    if not all(getattr(kernel, "signatures", True) for kernel in (_scan, _best_paths, _advance)):
        if verbose:
            print("Compiling the kernels, which takes seconds unless they are cached.", flush=True)
        solve(Problem(0, 1, x0=1, tf=1, cycles=3, x_min=0.8))
        _advance(np.zeros(0, _POINT))


def _run_start(problem: Problem, options: _Options, deadline: float, seed: int | None) -> _Outcome:
    """Return one start's result, or the error that ended it, so that it takes no other with it.

    The deadline is by time.time(): the one clock that workers on other machines share.
    """
    if seed is not None and time.time() > deadline:
        return TimeoutError()
    try:
        with np.errstate(all="ignore"):
            return _solve_once(problem, options, deadline, seed)
    except Exception as error:
        return error


def _serve(pipe: connection.Connection, parents_ends: list[connection.Connection]) -> None:
    """Be a worker: get ready, then receive starts and answer them, while the parent lives."""
    for end in parents_ends:  # a fork has copies, which would keep a pipe open after the parent
        end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends its workers
    parent: Any = multiprocessing.parent_process()
    _compile()
    with suppress(EOFError, ConnectionError):
        pipe.send("ready")
        run = pipe.recv()
        while parent.sentinel not in connection.wait([pipe, parent.sentinel]):
            pipe.send(run(pipe.recv()))


def _in_processes(
    run: _Run, seconds: float, seeds: list[int | None], count: int
) -> Iterator[_Outcome]:
    """Yield the outcomes in order, from count workers. If one dies, yield those that have come.

    The standard pools will not do: multiprocessing.Pool waits for ever for a worker that has died,
    and concurrent.futures cannot end one that is busy.
    """
    processes: dict[Any, Any] = {}  # by their pipes
    waiting = enumerate(seeds)
    running: dict[Any, int] = {}  # the number of the start that each pipe's worker holds
    finished: dict[int, _Outcome] = {}

    def hand_out(pipe: Any) -> None:
        if start := next(waiting, None):
            running[pipe], seed = start
            pipe.send(seed)

    with ExitStack() as on_leaving:
        for _ in range(count):
            pipe, theirs = multiprocessing.Pipe()
            on_leaving.enter_context(pipe)
            process = multiprocessing.Process(
                target=_serve, args=[theirs, [*processes, pipe]], daemon=True
            )
            processes[pipe] = process
            # Their end closes here, so that the pipe breaks if the worker dies. A fork would keep
            # numba's lock for good, if another thread held it.
            with theirs, numba.core.compiler_lock.global_compiler_lock:
                process.start()
            on_leaving.callback(process.join)
            on_leaving.callback(process.kill)
        number = 0
        try:
            for pipe in processes:
                pipe.recv()
            timed = partial(run, time.time() + seconds)  # the clock starts when all are ready
            for pipe in processes:
                pipe.send(timed)
                hand_out(pipe)
            for number in range(len(seeds)):
                while number not in finished:
                    ready: list[Any] = connection.wait(list(running))
                    for pipe in ready:
                        finished[running.pop(pipe)] = pipe.recv()
                        hand_out(pipe)
                yield finished.pop(number)
            return
        except (EOFError, OSError):  # from the pipe of a worker that has died
            processes[pipe].join(timeout=1)  # its exit code follows within moments
    done = number + len(finished)
    message = _WORKER_DIED.format(code=processes[pipe].exitcode, done=done, count=len(seeds))
    if not done:
        raise RuntimeError(message)
    _warn(message, RuntimeWarning)
    yield from (finished[number] for number in sorted(finished))


def _outcomes(
    run: _Run, seconds: float, seeds: list[int | None], workers: Any
) -> Generator[_Outcome, None, None]:
    """Yield the outcome of each start, in order. Closing this drops the starts that remain."""
    if callable(workers):
        timed = partial(run, time.time() + seconds)
        for first in range(0, len(seeds), _MAP_BATCH):
            yield from workers(timed, seeds[first : first + _MAP_BATCH])
    else:
        yield from _in_processes(run, seconds, seeds, workers)


class _Monitor:
    """Shows progress and runs the callback. What the callback raises is kept, to end the solve."""

    def __init__(self, callback: Callable[[Solution], Any] | None, verbose: bool) -> None:
        _require(callback is None or callable(callback), "callback", "a function", callback)
        self.callback = callback
        self.verbose = verbose
        self.errstate = np.geterr()  # the user's own, which the solver sets aside
        self.stopped = False
        self.error: Exception | None = None
        self.best: _Audited | None = None  # the best report

    def __call__(self, ranked: _Audited) -> bool:
        """Take a report, and return whether to stop."""
        self.best = best = min(ranked, self.best or ranked, key=lambda each: each.rank)
        solution = ranked.solution
        if self.verbose:
            print(
                f"  iteration {solution.nit:5}  J {solution.J:<16.10g}"
                f"optimality {solution.optimality:<9.1e}violation {solution.violation:.1e}",
                flush=True,
            )
        try:
            with np.errstate(**self.errstate):
                answer = self.callback and self.callback(best.solution)
            if isinstance(answer, np.ndarray | np.bool_) and answer.size == 1:
                answer = answer.item()
            self.stopped = answer is True
        except Exception as error:
            self.stopped = True
            self.error = None if isinstance(error, StopIteration) else error
        return self.stopped


def _best_start(
    outcomes: Iterator[_Outcome], count: int, monitor: _Monitor, has_reported: bool
) -> Solution:
    """Return the best solution, a success if there is one that is no worse than the first start.

    It is no success if a limit has cut any start short. Raise an error only if none has a result.
    """
    results: list[_Audited] = []
    errors: list[Exception] = []
    stopped_by = ""
    for number, outcome in enumerate(outcomes, 1):
        shown: object = outcome
        if isinstance(outcome, Exception):
            errors.append(outcome)
        else:
            results.append(outcome)
            shown, stopped_by = outcome.solution, stopped_by or outcome.stopped_by
            if not has_reported:
                monitor(outcome)
        if monitor.verbose:
            print(f"start {number} of {count}: {shown!r}", flush=True)
        if isinstance(outcome, TimeoutError):
            stopped_by = _TOO_LATE
            break
        if monitor.stopped:
            break
    if monitor.error or not results:
        raise monitor.error or errors[0]
    first = results[0].rank
    best = min(results, key=lambda r: (r.rank > first, not r.solution.success, r.rank)).solution
    if best.success and stopped_by:
        best.success, best.message = False, stopped_by
    best.nit = sum(each.solution.nit for each in results)
    best.nfev = sum(each.solution.nfev for each in results)
    return best


def solve(
    problem: Problem,
    *,
    guess: Any = None,
    tol: float | None = 1e-10,
    max_iter: SupportsIndex | None = 10_000,
    time_limit: float | None = None,
    starts: SupportsIndex | None = 1,
    max_phases: SupportsIndex | None = None,
    seed: SupportsIndex | None = 0,
    workers: SupportsIndex | Callable[..., Iterable[Any]] | None = 1,
    callback: Callable[[Solution], Any] | None = None,
    verbose: bool | None = False,
) -> Solution:
    """Find the inputs, the switching times and the mode order of a local minimum.

    None stands for the default of any option but seed.

    Parameters
    ----------
    problem : Problem
    guess : Trajectory, (u, delta) or delta, optional
        The modes and durations to start from; the best inputs follow from them. A trajectory that
        began earlier is shifted in time, as a receding horizon needs. A guess that is feasible as
        it stands, with its inputs, never ends dearer.
    tol : float
        The largest `Solution.optimality` that counts as a success.
    max_iter : int
        The most SLSQP iterations for each start.
    time_limit : float, optional
        The most seconds for all starts together. Compiling and starting workers do not count.
    starts : int
        The number of starts. The first is the guess or the default, and the others are random.
    max_phases : int, optional
        Lets the solver edit the sequence, up to this many phases. `solution.problem` has the
        result.
    seed : int, optional
        Seeds the random starts. None draws fresh ones.
    workers : int or callable
        The number of processes for the starts (-1 for all usable cores), or a map such as
        `executor.map`.
    callback : callable, optional
        Gets the best `Solution` so far after each run of SLSQP or, with workers, after each start.
        It stops the solve by returning True or raising StopIteration.
    verbose : bool
        Prints progress.

    Returns
    -------
    Solution
        The best point found. If it falls short, `success` is False and a RuntimeWarning is issued.
        With a timetable it lists the pieces, and its `problem` has their sequence.

    Raises
    ------
    RuntimeError
        If a worker process dies before any start has finished.

    Examples
    --------
    >>> A, B = [[0, 1], [0, 0]], [0, 1]
    >>> problem = swclqr.Problem(A, B, x0=[1, 0], tf=3, cycles=10, xf_min=0, xf_max=0)
    >>> solution = swclqr.solve(problem)
    >>> solution.success, bool(abs(solution.state(3)).max() < 1e-8)
    (True, True)
    """
    _require_problem(problem)
    _require_solvable_size(problem)
    limit = None if max_phases is None else _integer("max_phases", max_phases, 1, _MAX_MOVING)
    if limit:
        problem = _for_any_order(problem, limit)
    tol = 1e-10 if tol is None else _number("tol", tol)
    _require(tol > 0, "tol", "a positive number", tol)
    steps = 10_000 if max_iter is None else _integer("max_iter", max_iter, 0)
    seconds = inf if time_limit is None else _number("time_limit", time_limit, inf)
    _require(seconds >= 0, "time_limit", "seconds, at least 0", seconds)
    seeds = _read_seeds(starts, seed)
    mapper = _read_workers(workers, len(seeds))
    monitor = _Monitor(callback, bool(verbose))
    reports = mapper is map and bool(callback or verbose)  # as they go, if starts run here
    guesses, trajectory = _read_guess(problem, guess)
    if problem._grid is not None:
        problem, _, _ = _in_pieces(problem, problem._grid)
    as_it_stands = _as_it_stands(problem, trajectory, limit) if trajectory else None
    options = _Options(guesses, as_it_stands, tol, steps, limit, monitor if reports else None)

    if verbose or seconds < inf or not callable(mapper):  # off the clock, and once for all forks
        _compile(monitor.verbose)
    run = partial(_run_start, problem, options)
    with closing(_outcomes(run, seconds, seeds, mapper)) as outcomes:
        best = _best_start(outcomes, len(seeds), monitor, reports)
    if limit is None and (problem._grid is not None or problem._changes.size == 0):
        best.problem = problem  # not the copy that a worker sent back
    if not best.success:
        _warn(best.message, RuntimeWarning)
    return best
