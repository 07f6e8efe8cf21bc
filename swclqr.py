# swclqr. Copyright (c) 2026 the swclqr developers. SPDX-License-Identifier: MIT
"""Continuous-time constrained LQR for switched linear systems.

The method is that of P. Gori, M. Pierallini, F. Angelini and M. Garabini, "Continuous-Time
Constrained Linear Quadratic Regulator for Switched Linear Systems", Nonlinear Analysis: Hybrid
Systems, 2025, doi:10.1016/j.nahs.2025.101625. Theorems and algorithms are numbered as there.

Phase k of K runs mode i = modes[k] for a time δ_k ≥ 0 under a constant input u_k. Measure the n
states and m inputs from their references, and stack them as z = [x; 1; u], of length p::

    ż = Z_i z,   Z = [A c B]     J = ½ ∫ zᵀ W_i z dt + ½ z(tf)ᵀ E z(tf),   W = [Q  0 N]
                     [0 0 0]                                                   [0  w 0]
                     [0 0 0]                                                   [Nᵀ 0 R]

where w is twice the cost of a unit of time. The paper uses F, G, H, C and N for other things, and
docs/method.md sets its symbols beside ours. The file has three parts, each under a banner.

Part I: the paper. A Padé approximant gives both things there are to know about a phase: its
transition F_k = exp(Z δ_k), and its cost ½ z_kᵀ G_k z_k, where G_k = ∫ exp(Zᵀt) W exp(Zt) dt over
[0, δ_k]. The cost from phase k onward is ½ x̄_kᵀ S_k x̄_k, with x̄ = [x; 1]. One sweep recurs S_k
backward and propagates the state forward, and ∇J follows from the costates λ_k = S_k x̄_k::

    _cost_and_gradient
    ├─ _phases     F_k and G_k                                  Algorithm 1
    ├─ _sweep      S_k backward, x_k and λ_k forward            Proposition 1, Algorithm 2
    └─ _gradient   J, ∂J/∂u_k and ∂J/∂δ_k                       Theorems 1 and 2

Part II: the solver. For given durations J is a convex quadratic in the inputs, so the same sweep
can minimise them out. That leaves SLSQP the durations alone. Constraints join the cost as a smooth
penalty. A phase that shrinks to δ_k = 0 is skipped: this is how the mode order is found::

    _search                     tries first plans until one succeeds
    ├─ _sharpen                 makes the constraints harder until they hold
    │  └─ _improve              changes the list of phases while that pays
    │     └─ _descend           runs SLSQP on the durations, in the basis of their exact Hessian
    │        ├─ _with_cuts      imposes a constraint wherever it peaks between its points
    │        └─ _evaluate       durations → cost and slopes
    │           └─ _best_inputs an interior-point loop around _sweep
    └─ _verdict                 checks the final plan: success is decided here

Part III: the interface. Problem, Trajectory, Solution and solve check and translate what users give
and get. They hold no numerical method. _solve_once is their way into Part II.

Examples
--------
>>> import swclqr
>>> problem = swclqr.Problem([[[-1, 0], [1, 2]], [[1, 1], [1, -2]]], x0=[1, 1], tf=1, cycles=3)
>>> swclqr.solve(problem).tau.round(3).tolist()
[0.1, 0.297, 0.433, 0.642, 0.767]
"""

import math
import operator
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import partial, reduce
from itertools import groupby, islice
from typing import Any, NamedTuple, SupportsIndex

import numba
import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import blas, lapack
from scipy.optimize import LinearConstraint, minimize, nnls
from scipy.sparse import issparse

__all__ = ["Problem", "Solution", "Trajectory", "cost_and_gradient", "expm", "simulate", "solve"]
__version__ = "0.2.0"

_Array = NDArray[Any]
_Floats = tuple[float, ...]
_Arrays = tuple[_Array, ...]  # how a kernel takes a record: numba cannot cache named tuples safely


def _kernel(
    function: Callable[..., Any], counts_references: bool = False, inline: str = "never"
) -> Callable[..., Any]:
    """Compile a function at its first call, and cache the result on disk where that is safe.

    Kernels use loops and write into arrays that they are given. Array expressions would take many
    times as long to compile. Since they allocate nothing, numba need not count references to each
    row that they pass on, which would take as long as the arithmetic on a small matrix.
    A large kernel with one caller is inlined there, so that it is not compiled twice.
    """
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "inline": inline}
    options["no_cfunc_wrapper"] = True
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    if hasattr(known, "_nrt"):  # numba does not promise to keep this option
        options["_nrt"] = counts_references
    function.__qualname__ = f"{__name__}.{function.__name__}"  # one cache for each import name
    if getattr(sys.modules.get(__name__), "__file__", None) == function.__code__.co_filename:
        with suppress(RuntimeError):  # no source file, or no writable folder
            return numba.njit(cache=True, **options)(function)
    return numba.njit(**options)(function)


# ==================================================================================================
# Part I: the paper
# ==================================================================================================

# ---- Algebra on small arrays ---------------------------------------------------------------------

_SMALL_PRODUCT = 400  # multiplications. Below this, calling BLAS costs more than the arithmetic


@_kernel
def _dot(a: _Array, b: _Array) -> float:
    """Return aᵀb, over the length of a."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@_kernel
def _add(y: _Array, c: float, x: _Array) -> None:
    """Add c x to y, over the length of x."""
    for j in range(len(x)):
        y[j] += c * x[j]


@_kernel
def _add_matrix(Y: _Array, c: float, X: _Array) -> None:
    """Add c X to Y, over the rows of X."""
    y, x = Y.flat, X.flat  # one long loop is faster than many short ones
    for j in range(X.size):
        y[j] += c * x[j]


@_kernel
def _form(H: _Array, z: _Array) -> float:
    """Return ½ zᵀHz, over the size of H, which is symmetric."""
    total = 0.0
    for i in range(len(H)):
        row = H[i, i] * z[i] / 2
        for j in range(i):
            row += H[i, j] * z[j]
        total += z[i] * row
    return total


@_kernel
def _apply(A: _Array, x: _Array, y: _Array) -> None:
    """Set y to A x, over the rows of A."""
    for i in range(A.shape[0]):
        total = 0.0
        for j in range(A.shape[1]):
            total += A[i, j] * x[j]
        y[i] = total


@_kernel
def _add_transposed(y: _Array, A: _Array, x: _Array) -> None:
    """Add Aᵀx to y, over the rows of A."""
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            y[j] += A[i, j] * x[i]


@partial(_kernel, counts_references=True)
def _large_product(A: _Array, B: _Array, C: _Array) -> None:
    """Set C to AᵀB, by BLAS."""
    np.dot(A.T, B, C)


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


@_kernel
def _step_back(G: _Array, F: _Array, S: _Array, H: _Array, work: _Array) -> None:
    """Set H to G + FᵀSF: the cost G of a phase, and a cost S that follows its transition F.

    S is symmetric, and may cover the first entries of z only. H may be G or S. work is (2, p, p).
    """
    top, SF, later = F[: len(S)], work[0, : len(S)], work[1]
    _product(S, top, SF)
    _product(top, SF, later)
    for i in range(len(H)):
        for j in range(len(H)):
            H[i, j] = G[i, j] + later[i, j]


# ---- One phase: the Padé exponential -------------------------------------------------------------

_LOW_DEGREE = 2
_HIGH_DEGREE = 9
# _PADE[q, j] multiplies X^j in the numerator of the approximant of degree q.
_PADE = np.array(
    [[math.comb(q, j) / math.perm(2 * q, min(j, q)) for j in range(10)] for q in range(10)]
)
# For each degree from low to high, the largest ‖X‖ at which it gives F and G to rounding error.
_PADE_REACH = np.array([4e-8, 5e-4, 0.015, 0.087, 0.26, 0.55, 0.96, 1.3])
_LEAST_RATE = 1e-9  # for each horizon: stands in for ‖A‖ = 0, to keep the longest step finite

_Shared = tuple[_Array, _Array, int]  # terms, reach and n: see _shared_terms


def _powers(X: _Array, count: int) -> _Array:
    """Return X, X², ... as (M, count, p, p), for a stack X (M, p, p)."""
    powers = [X]
    while len(powers) < count:
        powers.append(powers[-1] @ X)
    return np.array(powers).swapaxes(0, 1)


def _shared_terms(Z: _Array, W: _Array, n: int, horizon: float) -> _Shared:
    """Compute what depends on the mode alone, the paper's offline terms, from Z and W (M, p, p).

    reach (M, 8) is the longest step that each degree can take. It rests on the norms
    ‖|A|^j‖^(1/j), which the units of the states barely move, and which B, c and W do not enter.

    terms (M, 9, 2p, p) is the right half of each power of the block [[-Zᵀ, W], [0, Z]], whose
    exponential holds F and G (Van Loan, 1978). Its unit of time is the longest step.
    """
    M, p, _ = Z.shape
    A = np.abs(Z[:, :n, :n])
    size = A.max() or 1.0
    row_sums = _powers(A / size, len(_PADE_REACH)).sum(axis=3).max(axis=2)
    norms = size * row_sums ** (1 / np.arange(1, len(_PADE_REACH) + 1))
    reach = _PADE_REACH / np.maximum(norms, _LEAST_RATE / horizon)
    block = np.zeros((M, 2 * p, 2 * p))
    block[:, :p, :p] = -Z.swapaxes(1, 2)
    block[:, :p, p:] = W
    block[:, p:, p:] = Z
    terms = _powers(block * reach[:, -1:, None], _HIGH_DEGREE)[..., p:]
    return np.ascontiguousarray(terms), np.ascontiguousarray(reach), n


@_kernel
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
            factor = D[i, k]
            if i != k:
                for j in range(p):
                    D[i, j] -= factor * D[k, j]
                    X[i, j] -= factor * X[k, j]
                    Y[i, j] -= factor * Y[k, j]


@partial(_kernel, inline="always")
def _pade(terms: _Array, q: int, h: float, n: int, F: _Array, G: _Array, work: _Array) -> None:
    """Set F - I and G (p, p) for a short step, by the approximant of degree q to Van Loan's block.

    h is the step as a fraction of the longest. Let [L; P] be the right half of the approximant's
    numerator, and D the same as P with -h for h. Then F = D⁻¹P and G = D⁻ᵀ(L + LᵀF). The block
    exp(-Zᵀh), which would ruin a stiff mode, cancels and is never formed.
    """
    p = len(F)
    L, D, inverse, X = work[0], work[1], work[2], work[3]
    for i in range(p):
        for j in range(p):
            L[i, j] = F[i, j] = 0.0
            D[i, j] = inverse[i, j] = 1.0 if i == j else 0.0
    power, sign = 1.0, 1.0
    for d in range(q):
        power *= h
        sign = -sign
        c = _PADE[q, d + 1] * power
        lower = terms[d, p : p + n]  # the rows of P and D from n on are those of I
        _add_matrix(L, c, terms[d, : len(G)])
        _add_matrix(D, sign * c, lower)
        if sign < 0:
            _add_matrix(F, 2 * c, lower)  # P - D
    _divide(D, n, F, inverse)
    if len(G):
        _product(L[:n], F[:n], X)
        for i in range(p):
            for j in range(p):
                X[i, j] += L[i, j] + L[j, i]
        _product(inverse, X, G)


@_kernel
def _square(F: _Array, excess: _Array, work: _Array) -> None:
    """Replace F by F².

    Beside a fast mode, a slow one barely moves F from I, and 1 + x would round that away. So
    excess (n,) carries the diagonal of F - I apart.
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


@_kernel
def _phase(shared: _Shared, mode: int, t: float, F: _Array, G: _Array, work: _Array) -> None:
    """Set the transition F and the cost G (p, p) of one mode held for a time t.

    This is the exponential of Algorithm 1, by scaling and squaring. Doubling F and G, rather than
    Van Loan's block, keeps stiff modes accurate. An empty G asks for F alone. work is (4, p, p).
    """
    terms, reach, n = shared
    degree = _LOW_DEGREE
    while degree < _HIGH_DEGREE and t > reach[mode, degree - _LOW_DEGREE]:
        degree += 1
    longest = reach[mode, -1]
    squarings = 0
    while longest < t < math.inf:
        t /= 2
        squarings += 1
    _pade(terms[mode], degree, t / longest, n, F, G, work)
    excess = work[2, 0, :n]
    for i in range(n):
        excess[i] = F[i, i]
    for i in range(len(F)):
        F[i, i] += 1
    for _ in range(squarings):  # twice the time: G ← G + FᵀGF and F ← F²
        if len(G):
            _step_back(G, F, G, G, work)
        _square(F, excess, work)


@_kernel
def _fill_phases(
    shared: _Shared, modes: _Array, delta: _Array, F: _Array, G: _Array, work: _Array
) -> None:
    """Set F[k] and G[k] for each phase."""
    for k in range(len(modes)):
        _phase(shared, modes[k], delta[k], F[k], G[k], work)


class _Model(NamedTuple):
    """The dynamics and the cost of M modes, in z = [x; 1; u]."""

    n: int  # so z[n] is the constant 1
    Z: _Array  # (M, p, p)
    W: _Array  # (M, p, p)
    E: _Array  # (p, p)
    start: _Array  # (p,), z at t0, with no input
    shared: _Shared


def _phases(model: _Model, modes: _Array, delta: _Array) -> tuple[_Array, _Array]:
    """Return F (K, p, p) and G (K + 1, p, p), whose last entry is the terminal cost E."""
    K, p = len(modes), len(model.E)
    F = np.empty((K, p, p))
    G = np.empty((K + 1, p, p))
    _fill_phases(model.shared, modes, delta, F, G, np.empty((4, p, p)))
    G[K] = model.E
    return F, G


# ---- The fused sweep: S_k, J and ∇J --------------------------------------------------------------

_TINY = 1e-300  # keeps a division or a logarithm finite


class _Recursion(NamedTuple):
    """What a sweep leaves behind."""

    S: _Array  # (K + 1, n + 1, n + 1). Twice the paper's S_k, with the inputs' cost added
    costate: _Array  # (K + 1, n + 1), λ_k = S_k x̄_k
    gain: _Array  # (K, p, p): input z[j] of phase k is gain[k, j] @ z, over the entries before j
    pivot: _Array  # (K, p), the curvature of the cost in each input


def _new_recursion(K: int, n: int, p: int) -> _Recursion:
    """Return the arrays for a sweep to fill."""
    S = np.empty((K + 1, n + 1, n + 1))
    return _Recursion(S, np.empty((K + 1, n + 1)), np.zeros((K, p, p)), np.zeros((K, p)))


@_kernel
def _eliminate(H: _Array, n: int, held: _Array, z: _Array, gain: _Array, pivot: _Array) -> None:
    """Remove the inputs from the cost ½ zᵀHz, last first, and leave a cost in x̄ in H's corner.

    Each input is written as gain[j] @ z, over the entries before it. One that is held is its value
    in z, times the constant 1. A free one is the value that minimises the cost.
    """
    for j in range(len(H) - 1, n, -1):
        pivot[j] = max(abs(H[j, j]), _TINY)  # only rounding can make it negative
        for a in range(j):
            gain[j, a] = 0.0 if held[j] else -H[j, a] / pivot[j]
        if held[j]:
            gain[j, n] = z[j]
        for a in range(j):
            left_over = H[j, a] + gain[j, a] * H[j, j]  # zero for a free input
            for b in range(a + 1):
                H[a, b] += gain[j, a] * H[j, b] + left_over * gain[j, b]
                H[b, a] = H[a, b]


@_kernel
def _sweep(F: _Array, G: _Array, held: _Array, z: _Array, recursion: _Arrays, work: _Array) -> None:
    """Recur S_k backward, then propagate the states forward.

    z (K + 1, p) brings x̄_0 and the inputs that are held (K, p), and receives the rest. With every
    input held, this is Proposition 1 and Algorithm 2. With none, it is Riccati's recursion.
    """
    S, costate, gain, pivot = recursion
    K, p, n = len(F), z.shape[1], S.shape[1] - 1
    H = work[2]
    for k in range(K, -1, -1):
        if k < K:
            _step_back(G[k], F[k], S[k + 1], H, work)  # the cost from phase k on is ½ z_kᵀ H z_k
            _eliminate(H, n, held[k], z[k], gain[k], pivot[k])
        for a in range(n + 1):
            for b in range(n + 1):
                S[k, a, b] = H[a, b] if k < K else G[K, a, b]
    for k in range(K):
        for j in range(n + 1, p):
            z[k, j] = _dot(gain[k, j, :j], z[k])
        _apply(F[k, : n + 1], z[k], z[k + 1])  # x̄_k+1 is the top of F_k z_k
    for k in range(K + 1):
        _apply(S[k], z[k], costate[k])


@_kernel
def _gradient(
    dynamics: _Arrays, F: _Array, G: _Array, z: _Array, costate: _Array, gradient: _Arrays
) -> float:
    """Return J (Theorem 1), and set its gradient (Theorem 2). With y = F_k z_k, the phase's end:

    J = ½ Σ z_kᵀ G_k z_k,    ∂J/∂z_k = G_k z_k + F_kᵀ λ_k+1,    ∂J/∂δ_k = ½ yᵀWy + λ_k+1ᵀ Z y
    """
    Z, W, modes = dynamics
    dJ_dz, dJ_ddelta, y = gradient
    K, n = len(F), costate.shape[1] - 1
    J = _form(G[K], z[K])
    for k in range(K):
        _apply(G[k], z[k], dJ_dz[k])
        J += _dot(z[k], dJ_dz[k]) / 2
        _add_transposed(dJ_dz[k], F[k, :n], costate[k + 1])
        _apply(F[k], z[k], y)
        dJ_ddelta[k] = _form(W[modes[k]], y)
        for i in range(n):
            dJ_ddelta[k] += costate[k + 1, i] * _dot(Z[modes[k], i], y)
    return J


class _OpenLoop(NamedTuple):
    """A schedule's states, cost and gradient."""

    z: _Array  # (K + 1, p)
    J: float
    dJ_du: _Array  # (K, m)
    dJ_ddelta: _Array  # (K,)


def _cost_and_gradient(model: _Model, modes: _Array, u: _Array, delta: _Array) -> _OpenLoop:
    """Run the paper's method on modes (K,), inputs (K, m) and durations (K,)."""
    K, n, p = len(modes), model.n, len(model.E)
    z = np.zeros((K + 1, p))
    z[0] = model.start
    z[:K, n + 1 :] = u
    F, G = _phases(model, modes, delta)
    recursion = _new_recursion(K, n, p)
    _sweep(F, G, np.ones((K, p), bool), z, tuple(recursion), np.empty((3, p, p)))
    dJ_dz = np.empty((K, p))
    dJ_ddelta = np.empty(K)
    gradient = (dJ_dz, dJ_ddelta, np.empty(p))
    J = _gradient((model.Z, model.W, modes), F, G, z, recursion.costate, gradient)
    return _OpenLoop(z, J, dJ_dz[:, n + 1 :], dJ_ddelta)


def _feedback(model: _Model, modes: _Array, delta: _Array, held: _Array) -> _Array:
    """Return the LQR gains (K, m, n), for du = -gains dx. An input that is held has zeros."""
    K, n, p = len(modes), model.n, len(model.E)
    F, G = _phases(model, modes, delta)
    recursion = _new_recursion(K, n, p)
    _sweep(F, G, held, np.zeros((K + 1, p)), tuple(recursion), np.empty((3, p, p)))
    on_inputs = recursion.gain[:, n + 1 :, n + 1 :]  # each input follows the state and those before
    on_state = recursion.gain[:, n + 1 :, :n]
    return np.linalg.solve(on_inputs - np.eye(p - n - 1), on_state) + 0.0  # which turns -0 into 0


# ==================================================================================================
# Part II: the solver
# ==================================================================================================
#
# It builds up from _evaluate to _search, in the order of the map at the top. Its words:
#
#     row      a constraint aᵀz ≤ 0: on the state, the input or both
#     point    an instant at which a row is imposed. A cut is a point added where a row peaks
#     force    a point's Lagrange multiplier
#     kind     a mode, with bounds on the duration of a phase
#     slot     a place in the user's sequence, which a phase fills or skips
#     stay     a run of phases in one mode
#     plan     a list of phases with durations, and the best inputs for those
#     value    a plan's cost J plus the penalty on its rows

# ---- The task, and a plan for it -----------------------------------------------------------------

_FEASIBLE = 1e-8  # the violation allowed, as a fraction of a row's gauge: see _row_scales
_ANY = -1  # a slot that takes a phase of any kind


class _Rows(NamedTuple):
    """Every constraint, as R rows aᵀz ≤ 0. The input bounds come last, after the state rows."""

    a: _Array  # (R, p)
    names: list[str]  # (R,)
    state_rows: int  # how many are state, path or terminal constraints
    binds: _Array  # (M + 1, R), whether a row holds in each mode and, last, at the end
    fades: _Array  # (R,), whether it binds an input or some modes only, and so ends with its phase
    excused: _Array  # (R,), the rounding error by which x0 itself breaks it
    slack_weight: _Array  # (R,), if it is a soft bound of the user's, or else inf
    box: _Array  # (M, 2, p), the input bounds once more, as the least and the greatest z
    held: _Array  # (M, p), the inputs whose bounds are equal. They need no row
    held_at: _Array  # (M, p), their values, and 0 elsewhere
    instants: _Array  # (M + 1, 3, R): see _instants


class _Menu(NamedTuple):
    """The phases on offer. A kind of phase is a mode with bounds on its duration.

    A plan may be any list of kinds that fits into the slots, in order, and fills the required ones.
    """

    mode: _Array  # of each kind
    lo: _Array  # its shortest duration
    hi: _Array  # its longest
    dwell: _Array  # the shortest stay in its mode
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
    def has_dwell(self) -> bool:
        """Whether any mode has a dwell time."""
        return any(self.dwell.tolist())

    @property
    def needs_replanning(self) -> bool:
        """Whether much is out of the slopes' sight: another order, or a stay with a dwell time."""
        return self.is_free or self.has_dwell


class _Penalty(NamedTuple):
    """How the rows enter the value. It stays the same throughout a descent."""

    unit: float  # the scale of the cost. Tolerances are fractions of it
    size: _Array  # (R,), the scale of each row in the penalty
    gauge: _Array  # (R,), the scale against which its violation is measured
    softness: float  # σ of the state rows
    barrier: float  # μ, which the points of the state rows share between them
    hold_open: float = 0.0  # the weight of a barrier -Σ log δ_k / K, which keeps every phase open


class _Points(NamedTuple):
    """The P points at which rows are imposed."""

    phase: _Array  # (P,), or K for the end of the horizon
    theta: _Array  # (P,), the fraction of that phase
    row: _Array  # (P,)


class _Layout(NamedTuple):
    """All that defines the smooth cost of the durations which SLSQP sees."""

    kinds: _Array  # (K,)
    modes: _Array  # (K,)
    points: _Points
    penalty: _Penalty
    held: _Array  # (K, p)
    z: _Array  # (K + 1, p), with x̄_0, the constants and the held inputs


# What an evaluation knows of one point. Kernels write point.force, and numpy imposed["force"].
_POINT_FIELDS = [
    ("phase", np.int64),
    ("theta", float),
    ("softness", float),  # σ
    ("barrier", float),  # μ
    ("share", float),  # that μ over the penalty's
    ("give", float),  # about how far the inputs can move r for a unit of force
    ("weight", float),  # on its penalty
    ("dweight", float),  # the weight's first derivative in the duration of the phase
    ("ddweight", float),  # and its second
    ("r", float),  # the value of its row
    ("slack", float),
    ("force", float),  # the multiplier
    ("stiffness", float),  # ∂force/∂r
    ("new_slack", float),  # after Newton's step
    ("new_force", float),
]
_POINT = np.dtype((np.record, _POINT_FIELDS))


class _Plan(NamedTuple):
    """Phases and durations, with the best inputs for them. _evaluate makes every plan."""

    layout: _Layout
    delta: _Array  # (K,)
    z: _Array  # (K + 1, p)
    J: float
    value: float  # J plus the penalty, or inf if the evaluation failed
    slope: _Array  # (K,), ∂value/∂δ_k
    F: _Array
    G: _Array
    recursion: _Recursion  # of the last step in the inputs, so its S is a form in [dx; 1]
    imposed: _Array  # (P,), a _POINT for each point
    C: _Array  # (P, p), each point's row as seen from the start of its phase: r = C z_k
    violation: float = math.inf  # at any instant, over the gauge. _with_cuts measures it
    optimality: float = math.inf  # the fraction of the cost left to gain. _descend measures it
    quadratic: "_Quadratic | None" = None  # from which it did so, for the next descent to reuse


_NOTHING = 1e-10  # of its unit


def _costs_nothing(plan: _Plan) -> bool:
    """Return whether a plan's value is zero but for rounding, so that no other can be better."""
    return abs(plan.value) <= _NOTHING * plan.layout.penalty.unit


_Rank = tuple[bool, float, float]  # the lower is the better: see _rank


def _rank(plan: _Plan) -> _Rank:
    """Order plans: the feasible ones by their cost, then the others by their violation."""
    if not plan.value < math.inf:
        return True, math.inf, math.inf
    if plan.violation <= _FEASIBLE:
        return False, 0.0, plan.J
    return True, plan.violation, plan.J


_GRACE = 0.1  # seconds after the deadline, for the evaluations that make a plan's inputs feasible


class _Budget:
    """The work done and allowed, and the best plan so far: the only state that a search shares."""

    def __init__(self, max_iter: int, deadline: float) -> None:
        self.max_iter = max_iter
        self.deadline = deadline
        self.nit = 0
        self.nfev = 0
        self.replanned: list[float] = []  # the values of the plans that have been replanned
        self.best: _Plan | None = None
        self.report: Callable[[_Plan], bool] | None = None  # gets the best plan. True stops
        self.stopped_by = ""  # "iterations", "time" or "callback", once work has been refused

    def allows(self, seconds: float = 0.0) -> bool:
        """Return whether a step that takes so long may begin."""
        if not self.stopped_by and self.nit >= self.max_iter:
            self.stopped_by = "iterations"
        if not self.stopped_by and time.time() + seconds >= self.deadline:
            self.stopped_by = "time"
        return not self.stopped_by

    def is_overdue(self) -> bool:
        """Return whether there is no time left even to tidy up."""
        if time.time() < self.deadline + _GRACE:
            return False
        self.stopped_by = self.stopped_by or "time"
        return True

    def note(self, plan: _Plan) -> None:
        """Keep a plan if it is the best so far, and report."""
        if self.best is None or _rank(plan) <= _rank(self.best):
            self.best = plan
        if self.report and not self.stopped_by and self.report(self.best):
            self.stopped_by = "callback"


class _Task(NamedTuple):
    """A problem, as the solver sees it."""

    model: _Model
    poles: _Array  # (M, n), the eigenvalues of each A
    growth: float  # how many e-folds the most unstable pole makes over the horizon
    time_scale: float  # the time constant of the fastest pole, or the horizon if that is shorter
    rows: _Rows
    scanned: _Arrays  # see _scanned_rows
    menu: _Menu
    tol: float
    budget: _Budget


# ---- The best inputs: one interior-point loop around the sweep -----------------------------------
#
# At a point, a row has the value r = aᵀz, a slack s > 0 and a force y > 0, with
#
#     r + s = σ y,    s y = μ.
#
# With σ = μ = 0 these are the conditions of Karush, Kuhn and Tucker for r ≤ 0. The softness σ lets
# the row yield to its force like a spring, so that every plan has a finite cost. The barrier μ
# rounds off the kink at r = 0. Together they make y the derivative of a smooth, convex penalty
#
#     ψ(r) = y r - ½ σ y² + μ (1 + log(y/μ)),
#
# which each point adds to J, times its weight. This softness and this slack belong to the solver.
# A soft bound of the user's is something else: an extra input, in an ordinary row.

_FORCE_RTOL = 1e-6  # the accuracy of the forces. The cost's error is of second order in it
_FORCE_ATOL = 1e-9
_DIRECT_STEPS = 16  # the most full Newton steps to try from a hint
_FEW_CHANGES = 3  # points that change sides in one step: so few are no sign of cycling
_MILD_GROWTH = 4  # e-folds over the horizon, at which one sweep still keeps its digits
_INTERIOR_STEPS = 100
_FIRST_TARGET = 3e-2  # for s y, where the interior-point steps begin
_TO_BOUNDARY = 0.999  # of the way to s = 0 or y = 0: the longest interior-point step
_FASTEST_FALL = 0.005  # of the target, in one step
_SLOWEST_FALL = 0.5


@_kernel
def _split(difference: float, c: float, product: float) -> tuple[float, float]:
    """Return the slack s > 0 and the force y > 0 with c y - s = difference and s y = product."""
    root = math.sqrt(difference * difference + 4 * c * product)
    if difference > 0:
        force = (root + difference) / (2 * c)
        return product / force, force
    slack = (root - difference) / 2
    return slack, product / slack


@_kernel
def _step_problem(
    F: _Array, G: _Array, imposed: _Array, C: _Array, z: _Array, step: _Arrays
) -> None:
    """Write the problem of the best step dz from z, as an F, a G and a start for the sweep.

    A point adds weight (new_force dr + ½ stiffness dr²) to the cost, with dr = C dz. The step is
    [dx; 1; du], so G's row and column n hold the gradient at z, and F's column n holds the amount
    by which z misses the dynamics. Solving for a step keeps digits that stiff points would cancel.
    """
    step_F, step_G, gradient, dz = step
    K, p, n = len(F), z.shape[1], step_F.shape[1] - 1
    for k in range(K + 1):
        _apply(G[k], z[k], gradient[k])
        for a in range(p):
            dz[k, a] = 1.0 if a == n else 0.0
            for b in range(p):
                step_G[k, a, b] = G[k, a, b]
    for q, point in enumerate(imposed):
        k = point.phase
        pull, spring = point.weight * point.new_force, point.weight * point.stiffness
        for a in range(p):
            if C[q, a] != 0 and a != n:
                gradient[k, a] += pull * C[q, a]
                _add(step_G[k, a], spring * C[q, a], C[q])
    for k in range(K + 1):
        gradient[k, n] = 0.0
        for a in range(p):
            step_G[k, a, n] = step_G[k, n, a] = gradient[k, a]
    for k in range(K):
        for a in range(n):
            step_F[k, a, n] = _dot(F[k, a], z[k]) - z[k + 1, a]


class _Stepper(NamedTuple):
    """A schedule's F, G and C, with the arrays that every step in its inputs reuses."""

    F: _Array
    G: _Array
    C: _Array
    held: _Array
    step: _Arrays  # for _step_problem
    recursion: _Arrays  # a _Recursion
    work: _Array


def _new_stepper(n: int, F: _Array, G: _Array, C: _Array, held: _Array) -> _Stepper:
    """Make ready to take steps. A step's F differs from F in column n only."""
    K, p = held.shape
    step = (F[:, : n + 1].copy(), np.empty(G.shape), np.empty((K + 1, p)), np.empty((K + 1, p)))
    return _Stepper(F, G, C, held, step, tuple(_new_recursion(K, n, p)), np.empty((3, p, p)))


def _best_step(stepper: _Stepper, imposed: _Array, z: _Array) -> _Array:
    """Return the step [dx; 1; du] that minimises J plus a quadratic for each point, by a sweep."""
    F, G, C, held, step, recursion, work = stepper
    step_F, step_G, _, dz = step
    _step_problem(F, G, imposed, C, z, step)
    _sweep(step_F, step_G, held, dz, recursion, work)
    return dz


@_kernel
def _linearise(imposed: _Array, C: _Array, z: _Array, target: float) -> None:
    """Linearise each point's two equations, with s y aimed at its share of the target, or at μ.

    That leaves a force which is linear in r. Set its value at z, as new_force, and its stiffness.
    """
    for q, point in enumerate(imposed):
        aim = max(target * point.share, point.barrier)
        point.r = _dot(C[q], z[point.phase])
        point.stiffness = 1 / (point.softness + point.slack / point.force)
        point.new_force = point.stiffness * (point.r + point.slack + aim / point.force)


@_kernel
def _take_step(imposed: _Array, C: _Array, z: _Array, dz: _Array, n: int, target: float) -> bool:
    """Add dz to z, and set the new slacks and forces that follow.

    Return whether they have settled: none misses s y = μ by enough to change its force.
    """
    for k in range(len(z)):
        dz[k, n] = 0.0
    _add_matrix(z, 1.0, dz)
    has_settled = True
    for q, point in enumerate(imposed):
        aim = max(target * point.share, point.barrier)
        dr = _dot(C[q], dz[point.phase])
        point.r += dr
        y = point.new_force = point.new_force + point.stiffness * dr
        s = point.new_slack = (aim - point.slack * (y - point.force)) / point.force
        allowed = _FORCE_ATOL + _FORCE_RTOL * abs(y)
        has_settled &= abs(s * y - point.barrier) <= allowed * (s + point.softness * y)
    return has_settled


@_kernel
def _start_from(imposed: _Array, hint: _Array, target: float) -> None:
    """Put each point on s y = μ, or on its share of the target, with y - s as in the hint."""
    for q, point in enumerate(imposed):
        point.slack, point.force = _split(hint[q], 1.0, max(target * point.share, point.barrier))


@_kernel
def _jump(imposed: _Array) -> int:
    """Move each point onto s y = μ, with (σ + give) y - s as Newton's step has left it.

    So a row whose force has turned negative is released, and one that is broken takes hold. Return
    how many points changed sides.
    """
    changes = 0
    for point in imposed:
        was_active = point.force > point.slack
        c = point.softness + point.give
        point.slack, point.force = _split(c * point.new_force - point.new_slack, c, point.barrier)
        changes += was_active != (point.force > point.slack)
    return changes


@_kernel
def _advance(imposed: _Array) -> float:
    """Move the slacks and the forces toward their new values, as far as keeps them positive.

    Return the next target: a fraction of the mean gap s y - μ, the smaller the longer this step.
    """
    slack_fall = force_fall = _TO_BOUNDARY
    for point in imposed:
        slack_fall = max(slack_fall, 1 - point.new_slack / point.slack)
        force_fall = max(force_fall, 1 - point.new_force / point.force)
    slack_length, force_length = _TO_BOUNDARY / slack_fall, _TO_BOUNDARY / force_fall
    gap = 0.0
    for point in imposed:
        point.slack += slack_length * (point.new_slack - point.slack)
        point.force += force_length * (point.new_force - point.force)
        gap += (point.slack * point.force - point.barrier) / point.share
    left = 1 - min(slack_length, force_length)
    return gap / len(imposed) * min(max(left * left, _FASTEST_FALL), _SLOWEST_FALL)


def _best_inputs(
    task: _Task, layout: _Layout, stepper: _Stepper, imposed: _Array, hint: _Array
) -> tuple[_Array, bool]:
    """Minimise the penalised cost over the inputs. Return z and whether that worked; set imposed.

    Full Newton steps from the hint are enough, unless many points change sides. Then
    interior-point steps take over: they are slower, but do not cycle.
    """
    C, n = stepper.C, task.model.n

    def newton(z: _Array, target: float) -> bool:
        """Move z by Newton's step, and return whether every point has settled."""
        _linearise(imposed, C, z, target)
        return _take_step(imposed, C, z, _best_step(stepper, imposed, z), n, target)

    z = layout.z.copy()
    _start_from(imposed, hint, 0.0)
    loses_digits = len(imposed) > 0 or task.growth > _MILD_GROWTH  # which a second step restores
    changes = math.inf
    for count in range(_DIRECT_STEPS):
        has_settled = newton(z, 0.0)
        changes_before, changes = changes, _jump(imposed)
        if has_settled and (count > 0 or not loses_digits):
            return z, True
        if changes > max(changes_before, _FEW_CHANGES) or (count > 0 and task.budget.is_overdue()):
            break

    z = layout.z.copy()
    target = _FIRST_TARGET
    _start_from(imposed, hint, target)
    for _ in range(_INTERIOR_STEPS):
        if newton(z, target):
            _jump(imposed)
            return z, True
        target = _advance(imposed)
        if not target < math.inf or task.budget.is_overdue():
            break
    return z, False


def _has_free_inputs(task: _Task) -> bool:
    """Return whether there is any input to choose."""
    return len(task.model.E) > task.model.n + 1


# ---- _evaluate: the cost of the durations, and its slopes ----------------------------------------

_INSTANT = 1e-30  # of the horizon. Over so short a phase, the best input minimises the Hamiltonian
_ON_BOUND = 1e-9  # of an input's mean size: so near to its bound is on it
_BOUND_ALONE = 1e-10  # the share of an input's curvature that all but its bound may have
_INPUT_SOFTNESS = 1e-19  # the input bounds can always be met, so they are hard from the start
_INPUT_GIVE = 2.0
_STATE_GIVE = 0.01  # less, since the points beside it hold the state too


def _instants(binds: _Array, fades: _Array, state_rows: int) -> _Array:
    """Return whether each row needs a point at the start, the middle and the end of each mode."""
    wanted = binds[:, None].repeat(3, axis=1)
    wanted[:-1, 0] &= fades  # the end of the phase before covers the other rows
    wanted[:, 1:, state_rows:] = False  # an input is constant
    wanted[-1, 1:] = False  # the end of the horizon is one instant
    return wanted


def _first_points(rows: _Rows, modes: _Array) -> _Points:
    """Return the points that a new list of phases begins with."""
    wanted = np.concatenate([rows.instants[modes], rows.instants[-1:]])
    instant, row = np.divmod(wanted.ravel().nonzero()[0], len(rows.a))
    phase, halves = np.divmod(instant, 3)
    return _Points(phase, halves / 2, row)


def _layout(task: _Task, kinds: _Array, points: _Points, penalty: _Penalty) -> _Layout:
    """Gather what each phase needs."""
    rows, modes = task.rows, task.menu.mode[kinds]
    z = np.zeros((len(modes) + 1, len(task.model.E)))
    z[:-1] = rows.held_at.take(modes, axis=0)
    z[0] += task.model.start
    z[:, task.model.n] = 1.0
    return _Layout(kinds, modes, points, penalty, rows.held.take(modes, axis=0), z)


@_kernel
def _weigh(
    imposed: _Array, points: _Arrays, rows: tuple[int, _Array], delta: _Array, scales: _Floats
) -> None:
    """Set where each point is, its σ and μ, and its weight in a phase of length t.

    A skipped phase must impose nothing of its own. So the weight is t/T for an input bound, as for
    the input's cost, and t / (t + T √σ) for a state row that fades. The other rows weigh 1.
    """
    phase, theta, row = points
    state_rows, fades = rows
    unit, softness, barrier, give, T = scales
    on_path = 0
    for q in range(len(row)):
        on_path += row[q] < state_rows and phase[q] < len(delta)
    for q, point in enumerate(imposed):
        point.phase, point.theta = phase[q], theta[q]
        point.softness, point.give = softness, give
        point.share, point.weight = 1.0, unit
        if row[q] >= state_rows:
            point.softness, point.give = _INPUT_SOFTNESS, _INPUT_GIVE
            point.weight, point.dweight = unit * delta[phase[q]] / T, unit / T
        elif phase[q] < len(delta):
            point.share = 1 / on_path
            if fades[row[q]]:
                t, onset = delta[phase[q]], T * math.sqrt(softness)
                point.weight = unit * t / (t + onset)
                point.dweight = unit * onset / (t + onset) / (t + onset)
                point.ddweight = -2 * point.dweight / (t + onset)
        point.barrier = barrier * point.share


@_kernel
def _pull_back(
    shared: _Shared, phases: _Arrays, points: _Arrays, a: _Array, C: _Array, work: _Array
) -> None:
    """Set C to exp(Zᵀθδ) a for each point, so that its row is C z_k. C comes as zeros."""
    modes, delta, F = phases
    phase, theta, row = points
    partial_F = work[4]
    for q in range(len(phase)):
        k = phase[q]
        if theta[q] == 0:
            _add(C[q], 1.0, a[row[q]])
        elif theta[q] == 1:
            _add_transposed(C[q], F[k], a[row[q]])
        else:
            if q == 0 or theta[q] != theta[q - 1] or k != phase[q - 1]:
                _phase(shared, modes[k], theta[q] * delta[k], partial_F, partial_F[:0], work)
            _add_transposed(C[q], partial_F, a[row[q]])


def _impose(task: _Task, layout: _Layout, delta: _Array, F: _Array) -> tuple[_Array, _Array]:
    """Return a plan's imposed and C, ready for _best_inputs."""
    rows, penalty, points = task.rows, layout.penalty, tuple(layout.points)
    P, p = len(layout.points.row), F.shape[1]
    imposed, C = np.zeros(P, _POINT), np.zeros((P, p))
    if P:
        give = _STATE_GIVE if _has_free_inputs(task) else 0.0
        scales = (penalty.unit, penalty.softness, penalty.barrier, give, task.menu.T)
        _weigh(imposed, points, (rows.state_rows, rows.fades), delta, scales)
        a = rows.a / penalty.size[:, None]
        _pull_back(task.model.shared, (layout.modes, delta, F), points, a, C, np.empty((5, p, p)))
    return imposed, C


@_kernel
def _psi(point: Any) -> float:
    """Return the penalty ψ(r). In this form, an error in the force changes it to second order."""
    y, barrier = point.force, point.barrier
    return y * (point.r - point.softness * y / 2) + barrier * (1 + math.log(y / barrier))


@_kernel
def _add_penalty(
    dynamics: _Arrays, imposed: _Array, C: _Array, z: _Array, slope: _Array, velocity: _Array
) -> float:
    """Return the penalty Σ weight ψ(r), and add its share to each slope. velocity is (K, p).

    A longer phase changes a point's weight, and carries the point on, at ∂r/∂δ = θ C Z z_k.
    """
    Z, _, modes = dynamics
    for k in range(len(modes)):
        _apply(Z[modes[k]], z[k], velocity[k])
    total = 0.0
    for q, point in enumerate(imposed):
        k, psi = point.phase, _psi(point)
        total += point.weight * psi
        if k < len(modes):
            rate = point.theta * _dot(C[q], velocity[k])
            slope[k] += point.dweight * psi + point.weight * point.force * rate
    return total


def _evaluate(task: _Task, layout: _Layout, delta: _Array, hint: _Array | None = None) -> _Plan:
    """Return the plan with the best inputs for these durations.

    hint is force - slack for each point. It can save time, but does not change the result.
    """
    model, modes, T = task.model, layout.modes, task.menu.T
    K, p = layout.held.shape
    task.budget.nfev += 1
    times = np.maximum(delta, _INSTANT * T)
    F, G = _phases(model, modes, times)
    imposed, C = _impose(task, layout, times, F)
    stepper = _new_stepper(model.n, F, G, C, layout.held)
    hint = _no_hint(len(C)) if hint is None else hint
    z, solved = _best_inputs(task, layout, stepper, imposed, hint)
    recursion = _Recursion(*stepper.recursion)

    dynamics, slope, work = (model.Z, model.W, modes), np.empty(K), np.empty((K, p))
    J = _gradient(dynamics, F, G, z, recursion.costate, (work, slope, np.empty(p)))
    value = J + _add_penalty(dynamics, imposed, C, z, slope, work)
    if layout.penalty.hold_open:
        pressure = layout.penalty.hold_open * layout.penalty.unit / K
        value -= pressure * np.log(times / T).sum()
        slope -= pressure / times
    if not solved or not math.isfinite(value + _dot(slope, times)):
        value = math.inf
    return _Plan(layout, delta, z, J, value, slope, F, G, recursion, imposed, C)


def _no_hint(P: int) -> _Array:
    """Return the hint that no point is active."""
    return np.full(P, -1.0)


def _hint(plan: _Plan) -> _Array:
    """Return the hint that each point is as in this plan."""
    return plan.imposed["force"] - plan.imposed["slack"]


def _under(task: _Task, plan: _Plan, penalty: _Penalty) -> _Plan:
    """Return the same phases and durations under another penalty."""
    layout = _layout(task, plan.layout.kinds, plan.layout.points, penalty)
    return _evaluate(task, layout, plan.delta, _hint(plan) if plan.value < math.inf else None)


def _fresh(task: _Task, kinds: _Array, delta: _Array, penalty: _Penalty) -> _Plan:
    """Return the plan for a new list of phases."""
    points = _first_points(task.rows, task.menu.mode[kinds])
    return _evaluate(task, _layout(task, kinds, points, penalty), delta)


def _edited(task: _Task, plan: _Plan, kinds: _Array, delta: _Array, origin: _Array) -> _Plan:
    """Return a plan with phases dropped or added. The phases that stay keep their points.

    origin gives each phase's number in the old plan, or -1 for a new one.
    """
    is_new = np.append(origin < 0, False)
    number = np.full(len(plan.delta) + 1, -1)
    number[origin[origin >= 0]] = np.flatnonzero(origin >= 0)
    number[-1] = len(kinds)
    old = plan.layout.points._replace(phase=number[plan.layout.points.phase])
    new = _first_points(task.rows, task.menu.mode[kinds])
    keep = np.append(old.phase >= 0, is_new[new.phase])
    points = _Points(*(np.concatenate(pair)[keep] for pair in zip(old, new, strict=True)))
    hint = np.concatenate([_hint(plan), _no_hint(len(new.row))])[keep]
    return _evaluate(task, _layout(task, kinds, points, plan.layout.penalty), delta, hint)


def _on_bounds(task: _Task, plan: _Plan) -> _Array:
    """Return which entries of z (K + 1, p) are inputs that only the barrier keeps off a bound.

    Such an input is very near its bound or, if it has no scale to tell by, held by nothing else.
    """
    points, imposed, K = plan.layout.points, plan.imposed, len(plan.delta)
    q = np.flatnonzero(points.row >= task.rows.state_rows)
    k, row = points.phase[q], points.row[q]
    found = np.zeros(plan.z.shape, bool)
    if len(q):
        first = task.model.n + 1
        j = first + np.abs(task.rows.a[row, first:]).argmax(axis=1)
        size = plan.layout.penalty.size[row]
        mean = plan.delta @ np.abs(plan.z[:K]) / (plan.delta.sum() + _TINY)
        is_near = -imposed["r"][q] * size <= _ON_BOUND * mean[j]
        curvature = imposed["weight"][q] * imposed["stiffness"][q] / size**2
        is_on = is_near | (curvature >= (1 - _BOUND_ALONE) * plan.recursion.pivot[k, j])
        found[k[is_on], j[is_on]] = True
    return found


# ---- The exact Hessian in the durations ----------------------------------------------------------


@_kernel
def _second_derivatives(
    dynamics: _Arrays, F: _Array, recursion: _Arrays, z: _Array, second: _Arrays, work: _Array
) -> None:
    """Differentiate each slope ½ yᵀWy + λᵀZy, where y = F_k z_k and λ follows y through S_k+1.

    Set its derivative in δ_k, the curvature (K,); its gradient in z_k, the coupling (K, p), which
    comes as zeros; and the velocity Z y (K, p), at which δ_k moves the next phase's start.
    """
    Z, W, modes = dynamics
    S, costate, _, _ = recursion
    curvature, coupling, velocity = second
    y, in_y = work[0], work[1]
    n = S.shape[1] - 1
    for k in range(len(modes)):
        _apply(F[k], z[k], y)
        _apply(Z[modes[k]], y, velocity[k])
        _apply(W[modes[k]], y, in_y)  # the slope's gradient in y is W y + Zᵀλ + S Z y
        _add_transposed(in_y, Z[modes[k], :n], costate[k + 1])
        _add_transposed(in_y, S[k + 1, :n], velocity[k])
        curvature[k] = _dot(velocity[k], in_y)
        _add_transposed(coupling[k], F[k], in_y)


@_kernel
def _add_penalty_curvature(
    dynamics: _Arrays, imposed: _Array, C: _Array, z: _Array, second: _Arrays, work: _Array
) -> None:
    """Add the derivatives of _add_penalty's slopes to the curvature and the coupling."""
    Z, _, modes = dynamics
    curvature, coupling, _ = second
    CZ = work[0]
    for q, point in enumerate(imposed):
        k, w, dw, y = point.phase, point.weight, point.dweight, point.force
        if k == len(modes):
            continue
        rate = 0.0  # ∂r/∂δ
        if point.theta > 0:
            for i in range(len(CZ)):
                CZ[i] = 0.0
            _add_transposed(CZ, Z[modes[k]], C[q])
            rate = point.theta * _dot(CZ, z[k])
            _add(coupling[k], w * y * point.theta, CZ)
            _apply(Z[modes[k]], z[k], work[1])
            curvature[k] += w * y * point.theta * point.theta * _dot(CZ, work[1])  # from ∂²r/∂δ²
        curvature[k] += (2 * dw * y + w * point.stiffness * rate) * rate
        if point.ddweight:
            curvature[k] += point.ddweight * _psi(point)
        _add(coupling[k], dw * y + w * point.stiffness * rate, C[q])


@_kernel
def _link_phases(
    phases: _Arrays, recursion: _Arrays, second: _Arrays, links: _Arrays, work: _Array
) -> None:
    """Carry each phase's coupling back through the sweep, all K at once, as columns.

    hessian[k, l] receives the effect of δ_k on the slope of a later phase l, through the states.
    relief (K, m, K) receives a square root of what the inputs that can move win back.
    """
    F, delta, held = phases
    S, _, gain, pivot = recursion
    curvature, coupling, velocity = second
    hessian, relief = links
    K, p, n = len(F), F.shape[1], S.shape[1] - 1
    later, now = work[0], work[1]  # (p, K): each slope's gradient in z_k+1, and in z_k
    for k in range(K - 1, -1, -1):
        _add_transposed(hessian[k], later[:n], velocity[k])
        hessian[k, k] = curvature[k]
        for other in range(k + 1, K):
            hessian[other, k] = hessian[k, other]
        _product(F[k, :n], later[:n], now)
        for a in range(p):
            now[a, k] = coupling[k, a]
        for j in range(p - 1, n, -1):
            if delta[k] > 0 and not held[k, j]:
                _add(relief[k, j - n - 1], 1 / math.sqrt(pivot[k, j]), now[j])
                for a in range(j):
                    _add(now[a], gain[k, j, a], now[j])
        later, now = now, later


_LARGE_MATRIX = 64 * 64  # entries, from which a product wakes BLAS's threads


def _matmul(A: _Array, B: _Array) -> _Array:
    """Return A @ B. A large one goes to scipy's BLAS, lest numpy's threads fight with its own."""
    return blas.dgemm(1.0, A, B) if A.size > _LARGE_MATRIX and B.size else A.dot(B)


class _Response(NamedTuple):
    """How a plan responds to its durations, with the inputs kept optimal."""

    hessian: _Array  # (K, K), of its value
    velocity: _Array  # (K, p): see _second_derivatives
    relief: _Array  # (K, m, K): see _link_phases


def _response(task: _Task, plan: _Plan) -> _Response:
    """Return the exact Hessian of a plan's value, with the parts that _row_slopes needs."""
    model, layout = task.model, plan.layout
    K, p = layout.held.shape
    dynamics, recursion = (model.Z, model.W, layout.modes), tuple(plan.recursion)
    curvature, velocity = np.empty(K), np.empty((K, p))
    second = (curvature, np.zeros((K, p)), velocity)
    work = np.empty((2, p))
    _second_derivatives(dynamics, plan.F, recursion, plan.z, second, work)
    _add_penalty_curvature(dynamics, plan.imposed, plan.C, plan.z, second, work)
    if layout.penalty.hold_open:
        times = np.maximum(plan.delta, _INSTANT * task.menu.T)
        curvature += layout.penalty.hold_open * layout.penalty.unit / K / times**2

    hessian = np.zeros((K, K))
    relief = np.zeros((K, p - model.n - 1, K))
    phases = (plan.F, plan.delta, layout.held)
    _link_phases(phases, recursion, second, (hessian, relief), np.zeros((2, p, K)))
    if relief.size:
        won_back = relief.reshape(-1, K)
        hessian -= _matmul(won_back.T, won_back)
    return _Response(hessian, velocity, relief)


def _row_slopes(task: _Task, plan: _Plan, response: _Response, chosen: _Array) -> _Array:
    """Return ∂r/∂δ (len(chosen), K) at the chosen points, by carrying ∂z_k/∂δ forward."""
    n, (K, p) = task.model.n, plan.layout.held.shape
    phase, theta = plan.layout.points.phase[chosen], plan.layout.points.theta[chosen]
    C, gain = plan.C[chosen], plan.recursion.gain
    feedforward = response.relief / np.sqrt(plan.recursion.pivot[:, n + 1 :, None])
    slopes = np.empty((len(chosen), K))
    dz = np.zeros((p, K))
    for k in range(K):
        for j in range(n + 1, p):
            dz[j] = gain[k, j] @ dz - feedforward[k, j - n - 1]
        here = phase == k
        slopes[here] = C[here] @ dz
        dz = plan.F[k] @ dz
        dz[:, k] += response.velocity[k]
    slopes[phase == K] = C[phase == K] @ dz
    k = np.minimum(phase, K - 1)  # a point also moves along with its own phase
    rates = np.einsum("qi,qij,qj->q", C, task.model.Z[plan.layout.modes[k]], plan.z[k])
    slopes[np.arange(len(chosen)), k] += theta * rates
    return slopes


# ---- Between the points: the peak finder, and cuts -----------------------------------------------

_SCAN_ANGLE = 0.4  # radians, or e-folds, of the fastest live pole in one step of the scan
_DEAD = 50  # e-folds, after which a pole has died out
_CUBIC_ERROR = 0.01  # of a row's change over one step: the most by which its cubic can be off
_CLIMB_STEPS = 6
_CLIMB_TOL = 1e-7  # of a step. The height's error is of second order in it
_EXCUSABLE = 1e-6  # of a row's terms
_CUT_ROUNDS = 20
_CUT_EXCESS = 1.5  # a peak gets a cut if it is this much higher than its points, and more
_CUT_DEPTH = 0.1  # that more, as a fraction of the softness


@_kernel
def _crest(v0: float, v1: float, d0: float, d1: float) -> tuple[float, float]:
    """Return where in (0, 1) the cubic with these end values and slopes peaks, and how high."""
    b = 3 * (v1 - v0) - 2 * d0 - d1
    c = d0 + d1 - 2 * (v1 - v0)
    if b * b > 3 * c * d0:
        root = math.sqrt(b * b - 3 * c * d0)
        s = d0 / (root - b) if b <= 0 else -(b + root) / (3 * c)
        if 0 < s < 1:
            return s, v0 + s * (d0 + s * (b + s * c))
    return 0.0, -math.inf


@partial(_kernel, inline="always")
def _climb(
    shared: _Shared, mode: int, a: _Array, y: _Array, t: float, h: float, work: _Array
) -> tuple[float, float]:
    """Return the time in [0, h] and the height of a row's peak near t, by Newton's method.

    y is the state at time 0, and a (3, p) holds the row and its first two derivatives in time.
    """
    F, now = work[4], work[0, 0]
    when, height = t, -math.inf
    for _ in range(_CLIMB_STEPS):
        _phase(shared, mode, t, F, F[:0], work)
        _apply(F, y, now)
        value, slope, curvature = _dot(a[0], now), _dot(a[1], now), _dot(a[2], now)
        if value > height:
            when, height = t, value
        if not curvature < 0 or abs(slope) < -_CLIMB_TOL * h * curvature:
            break
        t = min(max(t - slope / curvature, 0.0), h)
    return when, height


@_kernel
def _scan_step(decay: _Array, speed: _Array, t: float, delta: float) -> float:
    """Return the longest step that resolves every pole still alive at time t of a phase."""
    longest = delta / (2 * len(decay) + 2)  # poles at 0 make a polynomial, of degree n at most
    for j in range(len(decay)):
        if decay[j] * t < _DEAD and speed[j] * longest > _SCAN_ANGLE:
            longest = _SCAN_ANGLE / speed[j]
    return longest


@_kernel
def _scan(shared: _Shared, rows: _Arrays, phases: _Arrays, peaks: _Arrays, work: _Array) -> None:
    """Raise height (K, R) to each row's maximum over each phase, and set where in the phase it is.

    The steps are so short that a cubic through their ends shows each peak.
    """
    derivatives, binds, decay, speed = rows
    modes, delta, z = phases
    height, where = peaks
    F, y0, y1 = work[5], work[6, 0], work[6, 1]
    for k in range(len(modes)):
        mode = modes[k]
        for j in range(len(y1)):
            y1[j] = z[k, j]
        t = h = limit = 0.0
        steps_left = 1 if delta[k] > 0 else 0
        while steps_left:
            longest = _scan_step(decay[mode], speed[mode], t, delta[k])
            if longest != limit:
                limit = longest
                steps_left = max(1, math.ceil((delta[k] - t) / longest))
                h = (delta[k] - t) / steps_left
                _phase(shared, mode, h, F, F[:0], work)
            y0, y1 = y1, y0
            _apply(F, y0, y1)
            for row in range(derivatives.shape[1]):
                if not binds[mode, row]:
                    continue
                a = derivatives[mode, row]
                v0, v1 = _dot(a[0], y0), _dot(a[0], y1)
                d0, d1 = h * _dot(a[1], y0), h * _dot(a[1], y1)
                s, top = _crest(v0, v1, d0, d1)
                when = s * h
                if top + _CUBIC_ERROR * (abs(d0) + abs(d1)) > height[k, row]:
                    when, top = _climb(shared, mode, a, y0, when, h, work)
                for offset, value in ((0.0, v0), (when, top), (h, v1)):
                    if value > height[k, row]:
                        height[k, row] = value
                        where[k, row] = min((t + offset) / delta[k], 1.0)
            t += h
            steps_left -= 1


def _scanned_rows(model: _Model, poles: _Array, rows: _Rows) -> _Arrays:
    """Return what _scan needs of each mode: its state rows with two derivatives, and its poles."""
    count = rows.state_rows
    derivatives = np.empty((len(model.Z), count, 3, len(model.E)))
    derivatives[:, :, 0] = rows.a[:count]
    derivatives[:, :, 1] = rows.a[:count] @ model.Z
    derivatives[:, :, 2] = derivatives[:, :, 1] @ model.Z
    return derivatives, rows.binds, -poles.real, np.abs(poles)


def _peaks(task: _Task, plan: _Plan) -> tuple[_Array, _Array]:
    """Return by how much each row is broken in each phase, and at which fraction of the phase.

    Both are (K + 1, R), with the end of the horizon last. The amounts are in the rows' own units.
    """
    model, rows, modes = task.model, task.rows, plan.layout.modes
    broken = np.concatenate([rows.binds[modes], rows.binds[-1:]])
    broken[:-1] &= (plan.delta > 0)[:, None]
    height = np.where(broken, np.maximum(plan.z @ rows.a.T, 0), 0.0)
    where = np.zeros(height.shape)
    if rows.state_rows and np.isfinite(plan.z).all():
        work = np.empty((7, *model.E.shape))
        _scan(model.shared, task.scanned, (modes, plan.delta, plan.z), (height, where), work)
    return height, where


def _excused(task: _Task, plan: _Plan) -> _Array:
    """Return the rounding error (R,) by which x0 breaks each row, as far as it is excused."""
    excused = task.rows.excused
    if not excused.any():
        return excused
    return np.minimum(excused, _EXCUSABLE * np.abs(task.rows.a) @ np.abs(plan.z).max(axis=0))


def _with_cuts(task: _Task, plan: _Plan) -> _Plan:
    """Return the plan with its violation measured, and with more points where rows peak unseen.

    A cut is three points: at the peak, and on each side, halfway to the distance of the nearest
    old point. The two sides keep the peak from slipping out next to it.
    """
    rows, penalty = task.rows, plan.layout.penalty
    if not rows.state_rows:
        return plan._replace(violation=0.0)
    depth = np.maximum(_CUT_DEPTH * penalty.softness * penalty.size, _FEASIBLE / 3 * penalty.gauge)
    for rounds_left in range(_CUT_ROUNDS, -1, -1):
        if plan.value == math.inf:
            break
        height, where = _peaks(task, plan)
        height -= _excused(task, plan)
        plan = plan._replace(violation=max(float((height / penalty.gauge).max()), 0.0))
        if (height <= depth).all():
            break
        phase, theta, row = plan.layout.points
        seen = np.zeros(height.shape)
        np.maximum.at(seen, (phase, row), plan.imposed["r"] * penalty.size[row])
        k, j = np.nonzero((height > _CUT_EXCESS * seen + depth) & (where > 0))
        if not len(k) or not rounds_left or task.budget.is_overdue():
            break
        gap = np.where(where > 0, where, 1.0)
        np.minimum.at(gap, (phase, row), np.abs(theta - where[phase, row]))
        spots = where[k, j, None] + gap[k, j, None] * [-0.5, 0.0, 0.5]
        cuts = (k.repeat(3), spots.clip(0, 1).ravel(), j.repeat(3))
        points = _Points(*map(np.append, plan.layout.points, cuts))
        hint = np.append(_hint(plan), _no_hint(3 * len(k)))
        cut = _evaluate(task, _layout(task, plan.layout.kinds, points, penalty), plan.delta, hint)
        if cut.value == math.inf:
            break
        plan = cut
    return plan


# ---- The limits on the durations -----------------------------------------------------------------

_TIGHT = 1e-11  # of the horizon: so near to a limit is on it
_LEAST_GIVE = 0.01  # of the mean duration: in _fitted, even a closed phase can move
_NNLS_STEPS = 30  # for each column. scipy's default of 3 is too few for degenerate limits
_INCOMPATIBLE = 1e-12  # a residual of Lawson and Hanson's problem that stands for 0


class _Limits(NamedTuple):
    """The linear limits on the durations of one list of phases, as C δ ≥ least."""

    capped: _Array  # the phases whose upper bound is within the horizon
    firsts: _Array  # the first phase of each stay, a run of one mode, or none without dwell times
    has_free_end: bool  # if not, the sum of the durations stays as it is
    least: _Array

    def apply(self, X: _Array) -> _Array:
        """Return C X, for durations X (K,) or for columns of steps (K, d)."""
        parts = [X]
        if len(self.capped):
            parts.append(-X[self.capped])
        if len(self.firsts):
            parts.append(np.add.reduceat(X, self.firsts))
        if self.has_free_end:
            total = X.sum(axis=0, keepdims=True)
            parts += [total, -total]
        return np.concatenate(parts)


def _running_sum(x: _Array) -> _Array:
    """Return 0, x[0], x[0] + x[1] and so on."""
    return np.concatenate([[0], x]).cumsum()


def _stay_starts(modes: _Array) -> _Array:
    """Return the first phase of each stay."""
    return np.concatenate([[True], modes[1:] != modes[:-1]]).nonzero()[0]


def _duration_limits(menu: _Menu, kinds: _Array) -> _Limits:
    """Return the limits for a list of phases."""
    least = [menu.lo[kinds]]
    capped = firsts = kinds[:0]
    if min(menu.hi.tolist()) < menu.T:
        capped = (menu.hi[kinds] < menu.T).nonzero()[0]
        least.append(-menu.hi[kinds[capped]])
    if menu.has_dwell:
        firsts = _stay_starts(menu.mode[kinds])
        least.append(menu.dwell[kinds[firsts]])
    has_free_end = menu.T_min < menu.T
    if has_free_end:
        least.append(np.array([menu.T_min, -menu.T]))
    return _Limits(capped, firsts, has_free_end, np.concatenate(least))


def _steps(scale: _Array, limits: _Limits) -> _Array:
    """Return steps in the durations, as columns that are orthonormal in units of scale (K,).

    Unless the end is free they keep the sum: they are the columns, after the first, of the
    Householder reflection that takes scale to the first axis.
    """
    if limits.has_free_end:
        return np.diag(scale)
    v = scale / math.sqrt(scale @ scale)
    v[0] += 1
    return scale[:, None] * (np.eye(len(v), len(v) - 1, -1) - v[:, None] * (v[1:] / v[0]))


def _nonnegative_fit(A: _Array, b: _Array) -> _Array:
    """Return the x ≥ 0 that brings A x nearest to b, or zeros if scipy finds none."""
    try:
        return nnls(A, b, maxiter=_NNLS_STEPS * A.shape[1])[0]
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return np.zeros(A.shape[1])


def _least_distance(C: _Array, least: _Array) -> _Array | None:
    """Return the shortest y with C y ≥ least, or None (Lawson and Hanson, 1974, chapter 23)."""
    if least.max(initial=0) <= 0:
        return np.zeros(C.shape[1])
    norms = np.sqrt((C * C).sum(axis=1)) + _TINY
    scale = (least / norms).max()
    system = np.vstack([C.T, least / scale]) / np.maximum(norms, -least / scale)
    last = np.zeros(len(system))
    last[-1] = 1.0
    fit = system @ _nonnegative_fit(system, last)
    if not 1 - fit[-1] > _INCOMPATIBLE:
        return None
    return scale * fit[:-1] / (1 - fit[-1])


def _fitted(menu: _Menu, kinds: _Array, delta: _Array) -> _Array | None:
    """Return durations near delta that keep their limits and fill the horizon, or None."""
    lo, hi = menu.lo[kinds], menu.hi[kinds]
    if menu.fixed:
        return lo
    total = delta.sum()
    horizon = min(max(total, menu.T_min), menu.T)
    delta = delta * (horizon / total) if total else np.full(len(kinds), horizon / len(kinds))
    limits = _duration_limits(menu, kinds)
    shortfall = limits.least - limits.apply(delta)
    if shortfall.max() <= 0:
        return delta
    scale = np.sqrt(delta / menu.T + _LEAST_GIVE / len(delta))  # long phases give most
    steps = _steps(scale, limits)
    for allowance in (0.0, menu.rounding / 2):
        y = _least_distance(limits.apply(steps), shortfall - allowance)
        if y is not None:
            fitted = delta + steps @ y
            if (limits.least - limits.apply(fitted)).max() <= menu.rounding:
                return fitted.clip(lo, hi)
    return None


# ---- The model of the cost that guides SLSQP -----------------------------------------------------

_FLAT = 1e-8  # a slope or a curvature, in units of the cost, that counts as none
_SHRINK = 1e-3  # in one round a phase can shrink to this fraction. If it does, it may close
_WALLS_PER_PHASE = 3  # the most points that a step looks out for
_MAX_VARIABLES = 8  # for SLSQP. More would not shorten a descent, and would wake BLAS's threads


class _Quadratic(NamedTuple):
    """A plan's value near its durations, in units of the cost, along the Hessian's eigenvectors."""

    directions: _Array  # (K, d), steps in the durations, each about as long as a phase
    slope: _Array  # (d,)
    curvature: _Array  # (d,), ascending
    rows: _Array  # (L, d): a step y along the directions must keep room + rows @ y ≥ 0
    room: _Array  # (L,)
    response: _Response | None = None


def _null_space(A: _Array) -> _Array:
    """Return an orthonormal basis, as columns, of the vectors that A takes to zero."""
    _, values, vectors, _ = lapack.dgesvd(A)
    rank = np.count_nonzero(values > _TIGHT * values.max(initial=0))
    return vectors[rank:].T


def _eigenpairs(H: _Array) -> tuple[_Array, _Array]:
    """Return the eigenvalues and eigenvectors of a Hessian, or of 0 if it has overflowed."""
    if H.size and math.isfinite(H.sum()):
        values, vectors, failure = lapack.dsyevd(H)
        if not failure:
            return values, vectors
    return np.zeros(len(H)), np.eye(len(H))


def _quadratic(task: _Task, plan: _Plan) -> _Quadratic:
    """Return the second-order model of a plan, on the limits that its slopes press against."""
    menu, unit, K = task.menu, plan.layout.penalty.unit, len(plan.delta)
    if menu.fixed:
        return _Quadratic(np.zeros((K, 0)), np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros(0))
    limits = _duration_limits(menu, plan.layout.kinds)
    limits.least[:K] = np.maximum(limits.least[:K], _SHRINK * plan.delta)
    room = np.maximum(limits.apply(plan.delta) - limits.least, 0) / menu.T
    gradient = plan.slope / unit
    steps = _steps(plan.delta + (plan.delta.sum() or menu.T) / K, limits)
    if room.min() <= _TIGHT and steps.size:
        tight = limits.apply(steps)[room <= _TIGHT] / menu.T
        pressed = _nonnegative_fit(tight.T, gradient @ steps) > 0  # their multipliers
        if pressed.any():
            steps = _matmul(steps, _null_space(tight[pressed]))
    response = _response(task, plan)
    curvature, vectors = _eigenpairs(_matmul(steps.T, _matmul(response.hessian, steps)) / unit)
    directions = _matmul(steps, vectors)
    rows = limits.apply(directions) / menu.T
    reach = np.abs(rows).sum(axis=1)
    moving = reach > _TIGHT * reach.max()
    slope = gradient @ directions
    return _Quadratic(directions, slope, curvature, rows[moving], room[moving], response)


def _with_walls(task: _Task, plan: _Plan, quadratic: _Quadratic) -> _Quadratic:
    """Add a limit for each nearby point that is not yet active.

    The Hessian shows nothing of such a point, so a step can run into it as into a wall. With this
    limit the step ends where the point takes hold, and the next Hessian shows it.
    """
    layout, r = plan.layout, plan.imposed["r"]
    assert quadratic.response is not None
    width = np.sqrt(plan.imposed["softness"] * plan.imposed["barrier"])  # of the bend in ψ
    is_open = np.append(plan.delta > 0, True)[layout.points.phase]
    inactive = np.flatnonzero((r < -width) & is_open)
    chosen = inactive[np.argsort(-r[inactive])[: _WALLS_PER_PHASE * len(plan.delta)]]
    rows = -_matmul(_row_slopes(task, plan, quadratic.response, chosen), quadratic.directions)
    room = (width - r)[chosen]
    near = np.abs(rows).sum(axis=1) > room
    rows, room = np.vstack([quadratic.rows, rows[near]]), np.append(quadratic.room, room[near])
    return quadratic._replace(rows=rows, room=room)


class _Step(NamedTuple):
    """Newton's step for a _Quadratic, within its limits."""

    lengths: _Array  # (d,), along the directions: in these units the Hessian is I
    step: _Array  # (d,), in those units
    decrease: float  # that it predicts. At radius 1, this is the optimality of the durations


def _newton_step(quadratic: _Quadratic, radius: float = 1.0) -> _Step:
    """Return Newton's step, with each curvature made positive, and raised to keep to the radius.

    In units where the Hessian is I, the step within the limits is the nearest point to -gradient.
    """
    slope = quadratic.slope
    lengths = (np.abs(quadratic.curvature) + (np.abs(slope) + _FLAT) / radius) ** -0.5
    gradient = slope * lengths
    rows = quadratic.rows * lengths
    detour = _least_distance(rows, rows @ gradient - quadratic.room)
    step = -gradient if detour is None else detour - gradient
    return _Step(lengths, step, abs(float(step @ (gradient + step / 2))))


def _variables(newton: _Step) -> _Array:
    """Return SLSQP's variables, as columns over the directions.

    SLSQP takes the Hessian to be I at first, so in these variables its first step is Newton's. Many
    directions are bundled by their curvature, each bundle being its part of Newton's step.
    """
    count = len(newton.step)
    if count <= _MAX_VARIABLES:
        return np.diag(newton.lengths)
    bundle = np.arange(count) * _MAX_VARIABLES // count
    parts = np.where(bundle[:, None] == np.arange(_MAX_VARIABLES), newton.step[:, None], 0.0)
    return newton.lengths[:, None] * parts / (np.linalg.norm(parts, axis=0) + _TINY)


# ---- _descend: SLSQP on the durations of one list of phases --------------------------------------

_MAX_ROUNDS = 300  # each with a Hessian and a run of SLSQP
_SLSQP_STEPS = 6  # in one round. After that, a fresh Hessian is worth more than SLSQP's updates
_SLSQP_FTOL = 0.1  # of the predicted decrease
_HIDDEN = 1e-9  # a change in the cost that rounding can hide, although the slopes still show it
_CLOSING_TRIES = 4  # single phases to try closing, when all cannot close together
_POOR = 0.25  # of the predicted decrease: a round that gains less has run into something
_HOPELESS = 20  # rounds at the present pace: a rival that is further ahead is out of reach
_WIDEN = 10  # the factor on the trust radius after a round that helps
_NARROW = 30  # and after one that does not
_LEAST_RADIUS = 1e-6
_SECONDS_PER_CUBE = 5e-10  # times K³: about how long a round of very many phases takes

_HAS_FORTRAN_SLSQP = np.lib.NumpyVersion(scipy.__version__) < "1.16.0"  # its state is global
_SLSQP_LOCK = threading.Lock() if _HAS_FORTRAN_SLSQP else nullcontext()


def _slsqp(task: _Task, start: _Plan, quadratic: _Quadratic, newton: _Step, tol: float) -> _Plan:
    """Run a few iterations of SLSQP, and return the best plan that it tried."""
    budget, layout, unit = task.budget, start.layout, start.layout.penalty.unit
    variables = _variables(newton)
    basis = _matmul(quadratic.directions, variables)
    rows = _matmul(quadratic.rows, variables)
    best = last = start
    lowest = 0.0

    def room(y: _Array) -> _Array:
        return quadratic.room + rows @ y

    def cost(y: _Array) -> float:
        nonlocal best, last, lowest
        if last is start and not y.any():
            return 0.0
        if not room(y).min(initial=0) > -_TIGHT or time.time() > budget.deadline:
            return math.inf
        last = _evaluate(task, layout, np.maximum(start.delta + basis @ y, 0), _hint(best))
        change = (last.value - start.value) / unit
        if abs(change) < _HIDDEN:
            change = (start.slope + last.slope) @ basis @ y / (2 * unit)  # the trapezoid rule
        if change < lowest:
            best, lowest = last, change
        return change

    def gradient(y: _Array) -> _Array:  # SLSQP asks for it only at the point that it tried last
        return last.slope @ basis / unit

    limits = [{"type": "ineq", "fun": room, "jac": lambda y: rows}] if len(rows) else []
    steps = min(_SLSQP_STEPS, budget.max_iter - budget.nit)
    ftol = max(_SLSQP_FTOL * newton.decrease, min(tol, newton.decrease) / 10)
    options = {"maxiter": steps, "ftol": ftol}
    origin = np.zeros(basis.shape[1])
    with _SLSQP_LOCK:
        result = minimize(cost, origin, (), "SLSQP", gradient, constraints=limits, options=options)
    budget.nit += min(result.nit, steps)
    return best


def _tidied(task: _Task, plan: _Plan, before: _Array | float) -> _Plan:
    """Drop the phases that have shrunk as far as they could since before, unless that costs more.

    It can cost more, since an input with no weight and a far bound does its work in no time.
    """
    menu, kinds, K = task.menu, plan.layout.kinds, len(plan.delta)
    if plan.value == math.inf or (K == 1 and not plan.delta.any()):
        return plan
    has_shrunk = plan.delta <= 2 * _SHRINK * before + _TIGHT * plan.delta.sum()
    closing = (has_shrunk & (menu.lo[kinds] == 0)).nonzero()[0].tolist()
    groups = [closing] if closing else []
    if len(closing) > 1:
        groups += [[k] for k in closing[:_CLOSING_TRIES]]
    penalty = plan.layout.penalty  # its barrier is spread anew, which moves the value a little
    for group in groups:
        origin = np.delete(np.arange(K), group)
        delta = plan.delta[origin]
        if not len(origin):  # a horizon of no length still has one phase
            origin, delta = np.zeros(1, np.int64), np.zeros(1)
        fitted = _fitted(menu, kinds[origin], delta)
        if fitted is not None:
            tidy = _edited(task, plan, kinds[origin], fitted, origin)
            if tidy.value <= plan.value + (_HIDDEN + penalty.barrier) * penalty.unit:
                return tidy
    return plan


def _descend(
    task: _Task, plan: _Plan, tol: float, rival: float = math.inf, goal: float = -math.inf
) -> _Plan:
    """Move the durations to a local minimum, and drop phases as they close.

    Stop early if the value of a rival plan is out of reach, or once the value is below the goal.
    """
    if plan.quadratic and plan.optimality <= tol:
        return plan
    budget, unit = task.budget, plan.layout.penalty.unit
    radius = 1.0
    gains = [math.inf]  # of each round
    is_walled = False
    while True:
        quadratic = plan.quadratic
        if quadratic is None:
            plan = _with_cuts(task, plan)
            seconds = 0.0 if task.menu.fixed else _SECONDS_PER_CUBE * len(plan.delta) ** 3
            if plan.value == math.inf or (seconds > _GRACE and not budget.allows(seconds)):
                budget.note(plan)
                return plan
            quadratic = _quadratic(task, plan)
        newton = _newton_step(quadratic)
        plan = plan._replace(optimality=newton.decrease, quadratic=quadratic)
        budget.note(plan)
        pace = min(plan.optimality * unit, max(gains[-2:]))
        is_hopeless = plan.value - rival > _HOPELESS * pace
        is_stuck = radius < _LEAST_RADIUS or len(gains) > _MAX_ROUNDS
        is_done = not plan.optimality > tol or plan.value < goal
        if is_done or is_hopeless or is_stuck or not budget.allows():
            return plan
        if is_walled:
            quadratic = _with_walls(task, plan, quadratic)
        if is_walled or radius < 1:
            newton = _newton_step(quadratic, radius)
        moved = _slsqp(task, plan, quadratic, newton, tol)
        gains.append(plan.value - moved.value)
        is_walled |= task.rows.state_rows > 0 and gains[-1] < _POOR * plan.optimality * unit
        radius = radius / _NARROW if moved is plan else min(radius * _WIDEN, 1.0)
        plan = _tidied(task, moved, plan.delta)


# ---- Opening skipped phases ----------------------------------------------------------------------

_Vacancy = tuple[int, int]  # the phase before which a new one goes, and the new one's kind


def _embedding(slots: list[int], required: list[bool], kinds: list[int]) -> list[int] | None:
    """Return the earliest slot for each phase, or None if the phases do not fit the slots."""
    places: list[int] = []
    for slot, kind in enumerate(slots):
        if len(places) < len(kinds) and kind in (kinds[len(places)], _ANY):
            places.append(slot)
        elif required[slot]:
            return None
    return places if len(places) == len(kinds) else None


def _is_allowed(menu: _Menu, kinds: list[int]) -> bool:
    """Return whether a list of phases is on offer."""
    return bool(_embedding(menu.slots, menu.required, kinds))


def _vacancies(menu: _Menu, kinds: list[int]) -> list[_Vacancy]:
    """Return the places and the kinds of the skipped phases that could open from no length."""
    count = len(menu.slots)
    if menu.fixed or len(kinds) == count:
        return []
    earliest = _embedding(menu.slots, menu.required, kinds) or []
    from_the_end = _embedding(menu.slots[::-1], menu.required[::-1], kinds[::-1]) or []
    latest = [count - 1 - slot for slot in reversed(from_the_end)]
    mode, dwell = menu.mode.tolist(), menu.dwell.tolist()
    can_open = set(((menu.lo == 0) & (menu.hi > 0)).nonzero()[0].tolist())
    found = []
    for place, (after, before) in enumerate(zip([-1, *earliest], [*latest, count], strict=True)):
        between = can_open if menu.is_free else can_open & set(menu.slots[after + 1 : before])
        beside = {mode[kind] for kind in kinds[max(place - 1, 0) : place + 1]}
        found += [(place, new) for new in sorted(between) if not dwell[new] or mode[new] in beside]
    return found


def _inserted(plan: _Plan, new: list[_Vacancy]) -> tuple[_Array, _Array, _Array]:
    """Return kinds, durations and origins, with a phase of no length in each vacancy."""
    places, kinds = zip(*new, strict=True)
    order = np.argsort(np.concatenate([places, np.arange(len(plan.delta))]), kind="stable")
    origin = np.maximum(order - len(new), -1)
    delta = np.where(origin < 0, 0.0, plan.delta[origin])
    return np.concatenate([kinds, plan.layout.kinds])[order], delta, origin


def _price_of_time(menu: _Menu, plan: _Plan) -> tuple[float, float]:
    """Return the slope that the phases share where no limit is tight, and how far they disagree.

    This is the multiplier of Σ δ_k = T. If no phase is free, return the most that it can be.
    """
    kinds, delta = plan.layout.kinds, plan.delta
    firsts = _stay_starts(plan.layout.modes)
    stay = np.searchsorted(firsts, np.arange(len(delta)), side="right") - 1
    over_dwell = np.add.reduceat(delta, firsts)[stay] - menu.dwell[kinds]
    room = np.min([delta - menu.lo[kinds], menu.hi[kinds] - delta, over_dwell], axis=0)
    slopes = plan.slope[room > _TIGHT * menu.T]
    if len(slopes):
        return float(slopes.min()), float(slopes.max() - slopes.min())
    if delta.sum() < (1 - _TIGHT) * menu.T:  # a later end gives time for nothing
        return float(plan.slope.max(initial=0)), 0.0
    return float(plan.slope.max()), 0.0


def _offers(task: _Task, plan: _Plan, worth: float) -> list[_Vacancy]:
    """Return the vacancies that promise to gain more than worth, the most promising first.

    One evaluation prices them all. A phase of no length has the input that minimises the
    Hamiltonian, and it pays to open if its slope is below that of the phases which give it time.
    """
    vacancies = _vacancies(task.menu, plan.layout.kinds.tolist())
    if not vacancies:
        return []
    kinds, delta, origin = _inserted(plan, vacancies)
    slopes = _edited(task, plan, kinds, delta, origin).slope[origin < 0]
    modes = task.menu.mode[kinds[origin < 0]]
    places = np.array([place for place, _ in vacancies])
    neighbours = np.array([places - 1, places]).clip(0, len(plan.delta) - 1)
    price, doubt = _price_of_time(task.menu, plan)
    # Time comes from any free phase or, even under min_dwell, from a neighbour in the same stay.
    is_same_stay = plan.layout.modes[neighbours] == modes
    from_neighbours = np.where(is_same_stay, plan.slope[neighbours] - doubt, price)
    prices = np.maximum(from_neighbours.max(axis=0), price)
    room = plan.delta[neighbours].sum(axis=0) + (task.menu.T - plan.delta.sum())
    promise = (prices - doubt - slopes) * room / plan.layout.penalty.unit
    return [vacancies[q] for q in np.argsort(-promise).tolist() if promise[q] > worth]


def _openings(task: _Task, plan: _Plan, worth: float) -> Iterator[_Plan]:
    """Yield plans with skipped phases opened: all the offers that fit, then the best one alone."""
    taken: list[_Vacancy] = []
    kinds = plan.layout.kinds.tolist()
    for place, kind in _offers(task, plan, worth):
        at = place + sum(other < place for other, _ in taken)
        longer = [*kinds[:at], kind, *kinds[at:]]
        if place not in dict(taken) and _is_allowed(task.menu, longer):
            taken.append((place, kind))
            kinds = longer
    choices = [taken] if taken else []
    if len(taken) > 1:
        choices.append(taken[:1])
    for chosen in choices:
        new_kinds, delta, origin = _inserted(plan, chosen)
        fitted = _fitted(task.menu, new_kinds, delta)
        if fitted is not None:
            yield _edited(task, plan, new_kinds, fitted, origin)


# ---- Regrading: the same mix of modes, with the cycles where they do most ------------------------

_EVEN_SHARE = 0.05  # of the cycles stay spread as they were, so that a quiet stretch keeps some
_LONG_HORIZON = 4  # time constants, beyond which equal durations may miss the transient

_Schedule = tuple[_Array, _Array]  # kinds and durations, which need not keep their limits yet


def _stretched(task: _Task, plan: _Plan) -> _Schedule | None:
    """For equal durations on a long horizon, return ones that grow geometrically instead."""
    lead, T, K = task.time_scale, task.menu.T, len(plan.delta)
    if T < _LONG_HORIZON * lead or K == 1 or np.ptp(plan.delta) > _TIGHT * T:
        return None
    ratio = (1 + T / lead) ** (1 / K)
    return plan.layout.kinds, lead * (ratio - 1) * ratio ** np.arange(K)


def _holding_losses(task: _Task, plan: _Plan) -> _Array:
    """Return what each phase loses by holding its input, but for a common factor.

    That is about u̇ᵀRu̇ δ³/24, and the jumps to the neighbours in the same mode tell u̇ δ.
    """
    modes, first = plan.layout.modes, task.model.n + 1
    u, R = plan.z[:-1, first:], task.model.W[modes[1:], first:, first:]
    jump = (u[1:] - u[:-1]) * (modes[1:] == modes[:-1])[:, None]
    squares = (jump[:, None] @ R @ jump[:, :, None]).ravel()
    sizes = np.sqrt(np.abs(np.concatenate([squares[:1], squares, squares[-1:]])))
    return plan.delta * (sizes[1:] + sizes[:-1]) ** 2


def _cycles_that_fit(menu: _Menu, cycle: list[int]) -> int:
    """Return the most cycles whose stays can keep their dwell times."""
    stays = [next(kinds) for _, kinds in groupby(cycle, menu.mode.item)]
    shortest = sum(map(menu.dwell.item, stays)) if len(stays) > 1 else 0.0
    return max(int((menu.T + menu.rounding) / shortest), 1) if shortest else sys.maxsize


def _regraded(task: _Task, plan: _Plan, factor: int = 0) -> _Schedule | None:
    """Return all the cycles on offer, spread so that each has the same share of the losses.

    A new cycle gives each mode the time that it had in that stretch of the plan. The total of
    losses that grow as δ³ is least when their cube roots are equal. A factor asks instead for that
    many times the cycles in use.
    """
    menu, kinds = task.menu, plan.layout.kinds.tolist()
    cycle = sorted(set(kinds)) if menu.is_free else menu.cycle
    count = len(menu.slots) // len(cycle)
    slots = cycle * (len(kinds) if menu.is_free else count)
    places = _embedding(slots, [False] * len(slots), kinds)
    if places is None or max(count, factor) < 2 or len(kinds) < 2:
        return None
    number, position = np.divmod(places, len(cycle))
    share = np.bincount(number, np.cbrt(_holding_losses(task, plan)))  # of each old cycle
    count = factor * len(share) or count
    count = min(count, _cycles_that_fit(menu, cycle))
    if not share.any() and len(share) == count:
        return None
    share = share + (_EVEN_SHARE * share.mean() if share.any() else 1.0)
    spent = np.zeros((len(cycle), len(share) + 1))  # by each position, up to each old cycle
    spent[position, number + 1] = plan.delta
    old_marks = _running_sum(share)
    new_marks = np.arange(count + 1) / count * old_marks[-1]
    respent = [np.interp(new_marks, old_marks, times) for times in spent.cumsum(axis=1)]
    delta = np.diff(respent).T.ravel()
    return np.array(cycle * count)[delta > 0], delta[delta > 0]


# ---- Replanning: dynamic programming over a grid of cells ----------------------------------------
#
# Slopes cannot see a better order of the modes far from the present one. So cut the plan into
# cells, and sweep those for S, an estimate of the cost to go from any state. Then build lists of
# phases forward, each phase a run of cells. Of all the lists that reach the same time with the
# same slots used, only one survives: that with the least cost so far plus cost to go. This is
# Viterbi's algorithm, and one step of policy iteration.

_CELLS_PER_PHASE = 3
_LEAST_CELLS = 16
_ENOUGH_CELLS = 48  # from here on, fewer cells to a phase will do
_CELL_GROWTH = 1.5  # the most by which the time, plus the fastest time constant, grows in a cell
_NEARLY = 0.75  # of a shortest duration is enough on the grid. _fitted makes up the rest
_LARGE_WORK = 5000  # cells × slots × kinds, from which fewer lists survive
_REPLAN_WORK = 70_000  # the most of that. Later slots are left out
_SAME_VALUE = 1e-3  # plans whose values are so close lead to the same list, as a rule


class _Survivors(NamedTuple):
    """The best list of phases to each edge of a cell, in each place: (N + 1, places) each.

    A list that has used s slots has place 2s, or 2s + 1 while its last stay is short of min_dwell.
    """

    estimate: _Array  # its cost so far plus its cost to go, or inf if there is none
    cost: _Array  # so far
    z: _Array  # (..., p), where it ends
    since: _Array  # when its last stay began
    kind: _Array  # of its last phase
    edge: _Array  # at which that phase began
    parent: _Array  # the place of the list that it extends


def _least_cells(K: int) -> int:
    """Return into how many cells, at least, to cut each of K phases."""
    return math.ceil(min(max(_CELLS_PER_PHASE * K, _LEAST_CELLS), _ENOUGH_CELLS) / K)


def _refined(task: _Task, plan: _Plan, least: int = 1) -> tuple[_Plan, int]:
    """Return the plan with its phases cut into cells, and how many cells a new phase may span.

    Early on, the cells grow geometrically, so that a switch is on offer at every time scale.
    """
    lead, kinds = task.time_scale, plan.layout.kinds
    least = max(_least_cells(len(kinds)), least)
    counts, cells, begin = [], [], lead
    for duration, lo in zip(plan.delta.tolist(), task.menu.lo[kinds].tolist(), strict=True):
        e_folds = math.log1p(duration / begin)
        count = max(math.ceil(e_folds / math.log(_CELL_GROWTH)), least)
        count = int(min(count, max(duration / max(lo, _TINY), 1)))
        growth = math.expm1(e_folds / count)
        cells += [begin * growth * (1 + growth) ** cell for cell in range(count)]
        counts.append(count)
        begin += duration
    fine = _fresh(task, kinds.repeat(counts), np.array(cells), plan.layout.penalty)
    return fine, 2 * (max(counts) + _CELLS_PER_PHASE)


def _cost_to_go(task: _Task, plan: _Plan) -> _Array:
    """Return S (K + 1, n + 1, n + 1) as a form in x̄, but for a constant at each k.

    The plan's own S is a form in a step. The curvature is the same, and the costate is the slope.
    """
    n = task.model.n
    S, costate = plan.recursion.S.copy(), plan.recursion.costate
    Sx = S[:, :n, :n] @ plan.z[:, :n, None]
    S[:, :n, n] = S[:, n, :n] = costate[:, :n] - Sx[:, :, 0]
    S[:, n, n] = 0.0
    return S


def _successors(menu: _Menu, count: int) -> _Array:
    """Return how many of count slots are used after a phase of each kind, or -1 if it cannot come.

    Row s is for a list that has used s slots before.
    """
    table = np.full((count + 1, len(menu.mode)), -1)
    for slot in range(count - 1, -1, -1):
        if not menu.required[slot]:
            table[slot] = table[slot + 1]
        table[slot, slice(None) if menu.is_free else menu.slots[slot]] = slot + 1
    return table


@_kernel
def _run_cells(
    F: _Array, a: _Array, stiffness: _Array, most: float, z: _Array, work: _Array
) -> float:
    """Return a penalty on the rows a along cells with transitions F, or stop once it exceeds most.

    Each cell counts the worse of its two ends. work is (3, at least p and R).
    """
    now, after, before = work[0], work[1], work[2]
    for j in range(len(z)):
        now[j] = z[j]
    _apply(a, now, before)
    penalty = 0.0
    for cell in range(len(F)):
        _apply(F[cell], now, after)
        for j in range(len(z)):
            now[j] = after[j]
        for row in range(len(a)):
            r = _dot(a[row], now)
            worst = max(before[row], r, 0.0)
            penalty += stiffness[cell, row] * worst * worst / 2
            before[row] = r
        if penalty > most:
            break
    return penalty


@_kernel
def _best_paths(
    cells: _Arrays, kinds: _Arrays, span: int, pruned_from: int, survivors: _Arrays, works: _Arrays
) -> None:
    """Fill in the survivors, edge by edge, by trying each phase that ends there on each list.

    From place pruned_from on, a list also dies if one that has used fewer slots is no dearer.
    """
    t, F, G, S, a, stiffness = cells
    mode, lo, hi, dwell, box, held, successor = kinds
    estimate, cost, ends, since, last, edge, parent = survivors
    work, run = works
    p, n = F.shape[2], S.shape[1] - 1
    H, reduced, gain, z, pivot = work[2], work[3], work[4], work[5, 0], work[5, 1]
    for end in range(1, len(t)):
        for kind in range(len(mode)):
            i = mode[kind]
            for start in range(end - 1, max(end - span, 0) - 1, -1):
                # The cost of the phase from start to end, and of all after it, is ½ zᵀHz.
                _step_back(G[i, start], F[i, start], S[end] if start == end - 1 else H, H, work)
                length = t[end] - t[start]
                if length < _NEARLY * lo[kind] or _NEARLY * length > hi[kind]:
                    continue
                for j in range(p):
                    for b in range(p):
                        reduced[j, b] = H[j, b]
                _eliminate(reduced, n, held[i], box[i, 0], gain, pivot)

                for old in range(estimate.shape[1]):
                    used, is_short = old // 2, old % 2  # slots, and whether its stay must go on
                    if estimate[start, old] == math.inf or successor[used, kind] < 0:
                        continue
                    is_same_stay = start > 0 and mode[last[start, old]] == i
                    if is_short and not is_same_stay:
                        continue
                    began = since[start, old] if is_same_stay else t[start]
                    new = 2 * successor[used, kind] + (t[end] - began < _NEARLY * dwell[kind])
                    for j in range(n + 1):
                        z[j] = ends[start, old, j]
                    for j in range(n + 1, p):  # the best input, cut to its bounds
                        z[j] = min(max(_dot(gain[j, :j], z), box[i, 0, j]), box[i, 1, j])
                    total = cost[start, old] + _form(H, z)
                    lead = estimate[end, new] - total
                    if lead > 0 and len(a):
                        total += _run_cells(
                            F[i, start:end], a, stiffness[i, start:end], lead, z, run
                        )
                    if total < estimate[end, new]:
                        estimate[end, new] = total
                        for j in range(p):
                            ends[end, new, j] = z[j]  # where it begins: see below
                        since[end, new] = began
                        last[end, new] = kind
                        edge[end, new] = start
                        parent[end, new] = old

        lowest = math.inf
        for place in range(estimate.shape[1]):
            if not estimate[end, place] < lowest:
                estimate[end, place] = math.inf
                continue
            if place >= pruned_from and place % 2 == 0:
                lowest = estimate[end, place]
            for cell in range(edge[end, place], end):  # only a winner is carried to its end
                _apply(F[mode[last[end, place]], cell], ends[end, place], z)
                for j in range(n):
                    ends[end, place, j] = z[j]
            cost[end, place] = estimate[end, place] - _form(S[end], ends[end, place])


def _survivors(task: _Task, fine: _Plan, successor: _Array, span: int) -> _Survivors:
    """Run the dynamic programme over the cells of a refined plan."""
    model, rows, menu, penalty = task.model, task.rows, task.menu, fine.layout.penalty
    M, N, p, R = len(model.Z), len(fine.delta), len(model.E), rows.state_rows
    F, G = _phases(model, np.arange(M).repeat(N), np.concatenate([fine.delta] * M))
    springs = penalty.unit / (penalty.softness * penalty.size[:R] ** 2)
    soft_springs = rows.slack_weight[:R] * fine.delta[:, None]
    stiffness = np.fmin(springs, soft_springs) * rows.binds[:M, None, :R]
    t, S = _running_sum(fine.delta), _cost_to_go(task, fine)
    cells = (t, F.reshape(M, N, p, p), G[:-1].reshape(M, N, p, p), S, rows.a[:R], stiffness)
    kinds = (menu.mode, menu.lo, menu.hi, menu.dwell, rows.box, rows.held, successor)

    shape = (N + 1, 2 * len(successor))
    reals = (np.full(shape, math.inf), np.zeros(shape), np.zeros((*shape, p)), np.zeros(shape))
    survivors = _Survivors(*reals, *np.zeros((3, *shape), np.int64))
    survivors.estimate[0, 0] = 0.0
    survivors.z[0, 0] = model.start
    is_large = N * successor.size > _LARGE_WORK and not any(menu.required)
    pruned_from = 0 if is_large else shape[1]  # S is only an estimate, so variety pays
    works = (np.zeros((6, p, p)), np.empty((3, max(p, R))))
    _best_paths(cells, kinds, span, pruned_from, tuple(survivors), works)
    return survivors


def _best_survivor(survivors: _Survivors, cells: _Array, least_used: int) -> _Schedule | None:
    """Trace back the best list that reaches the end, with at least so many slots used."""
    estimates = survivors.estimate[-1, 2 * least_used :: 2]
    if not estimates.min(initial=math.inf) < math.inf:
        return None
    place = 2 * (least_used + int(estimates.argmin()))
    kinds, edges = [], [len(cells)]
    while edges[-1] > 0:
        at = edges[-1], place
        kinds.append(survivors.kind[at])
        edges.append(survivors.edge[at])
        place = survivors.parent[at]
    return np.array(kinds[::-1]), np.add.reduceat(cells, edges[:0:-1])


def _replanned(task: _Task, plan: _Plan) -> _Schedule | None:
    """Return the best list of phases that the dynamic programme finds, if it is worth its time."""
    menu, tried = task.menu, task.budget.replanned
    if any(math.isclose(plan.value, value, rel_tol=_SAME_VALUE) for value in tried):
        return None
    tried.append(plan.value)
    cells = len(plan.delta) * _least_cells(len(plan.delta))
    count = min(_REPLAN_WORK // (cells * len(menu.mode)), len(menu.slots))
    if _embedding(menu.slots[:count], menu.required, plan.layout.kinds.tolist()) is None:
        return None
    fine, span = _refined(task, plan)
    if fine.value == math.inf:
        return None
    least_used = len(np.trim_zeros(menu.required, "b")) if any(menu.required) else 0
    survivors = _survivors(task, fine, _successors(menu, count), span)
    return _best_survivor(survivors, fine.delta, least_used)


# ---- _improve: which phases to use ---------------------------------------------------------------

_WORTH = 1e-5  # the least gain for which the search goes on with another list
_BLUR = 0.3  # of the barrier, which hides smaller gains: it changes with the number of points
_ROUGH = 0.1  # of that gain: optimality that is good enough to compare two lists of phases
_MANY_MORE = 2.5  # times as many phases: such a list deserves a descent, even if it starts worse
_STALE = 0.2  # of its unit: a cost that has fallen so far needs a new one


def _fitted_plan(task: _Task, plan: _Plan, schedule: _Schedule | None) -> _Plan | None:
    """Return the plan for a schedule, under this plan's penalty, if its durations can be fitted."""
    if schedule is None or (delta := _fitted(task.menu, *schedule)) is None:
        return None
    return _fresh(task, schedule[0], delta, plan.layout.penalty)


def _trial(task: _Task, plan: _Plan, schedule: _Schedule | None) -> _Plan | None:
    """Return the same, if its phases are also on offer."""
    if schedule is None or not _is_allowed(task.menu, schedule[0].tolist()):
        return None
    return _fitted_plan(task, plan, schedule)


def _has_same_phases(plan: _Plan, other: _Plan) -> bool:
    """Return whether two plans differ in their durations only."""
    return plan.layout.kinds.tolist() == other.layout.kinds.tolist()


def _moves(task: _Task, plan: _Plan, worth: float) -> Iterator[_Plan]:
    """Yield other lists of phases that deserve a descent."""
    trial = _trial(task, plan, _regraded(task, plan))
    if trial and (trial.value < plan.value or len(trial.delta) > _MANY_MORE * len(plan.delta)):
        yield trial
    trial = _trial(task, plan, _replanned(task, plan))
    lower = plan.value - _HIDDEN * plan.layout.penalty.unit
    if trial and (trial.value < lower or not _has_same_phases(trial, plan)):
        yield trial
    yield from _openings(task, plan, worth)


def _better(task: _Task, plan: _Plan, trials: Iterable[_Plan], tol: float, worth: float) -> _Plan:
    """Descend from each trial until one beats the plan by worth. Return the lowest plan seen."""
    rival = plan.value - worth * plan.layout.penalty.unit
    for trial in trials:
        if not task.budget.allows():
            break
        trial = _descend(task, trial, tol, rival, goal=rival)
        if trial.value < plan.value:
            plan = trial
        if plan.value < rival:
            break
    return plan


def _improve(task: _Task, plan: _Plan) -> _Plan:
    """Descend, then change the list of phases for as long as that lowers the cost."""
    worth = max(_WORTH, _BLUR * plan.layout.penalty.barrier)
    tol = _ROUGH * worth
    plan = _descend(task, plan, tol)
    while _STALE * plan.layout.penalty.unit < plan.value < math.inf and task.budget.allows():
        enough = plan.value - worth * plan.layout.penalty.unit
        plan = _descend(task, _better(task, plan, _moves(task, plan, worth), tol, worth), tol)
        if not plan.value < enough:
            break
    return plan


# ---- _sharpen: from soft constraints to hard ones ------------------------------------------------

_FIRST_SOFTNESS = 1e-3
_FIRST_BARRIER = 1e-3
_SOFTNESS_FALL = 30  # in each stage, until the plan is feasible
_BARRIER_FALL = 100  # in each stage
_LEAST_SOFTNESS = 1e-14
_LAST_BARRIER = 1e-13
_SEARCH_BARRIER = 1e-6  # below it, descents from other lists of phases are too slow to be worth it
_STAGE_TOL = 1e-3  # of the barrier. What a stage leaves undone takes far longer in the next
_LAST_TOL = 0.1  # of tol: a margin, since the verdict measures with a fresh unit
_MAX_FORCE = 1e7  # a row that resists so large a force is taken to be infeasible
_MAX_STAGES = 100

_NOISE_COST = 1e-7  # of the cost of holding each state at its largest: the least unit
_LEAST_MOTION = 0.1  # of how far a row's terms move: its least size
_NOISE_SIZE = 1e-6  # of a row's terms: its least size, if they do not move
_NOISE_GAUGE = 1e-4  # of a row's terms: its least gauge


def _row_scales(task: _Task, plan: _Plan) -> tuple[_Array, _Array]:
    """Return the size and the gauge (R,) of each row. Both are its range along the plan, as a rule.

    A row that hardly moves needs a floor. For its size, that is how far its terms move, lest it
    grow too stiff. For its gauge, it is where the rounding error of its terms would show.
    """
    rows, layout = task.rows, plan.layout
    extent = np.abs(plan.z @ rows.a.T).max(axis=0)
    row = layout.points.row
    np.maximum.at(extent, row, np.abs(plan.imposed["r"]) * layout.penalty.size[row])
    high, low = plan.z.max(axis=0), plan.z.min(axis=0)
    terms = np.abs(rows.a) @ np.maximum(high, -low)
    motion = np.abs(rows.a) @ (high - low)
    size = np.maximum(extent, np.maximum(_LEAST_MOTION * motion, _NOISE_SIZE * terms))
    gauge = np.maximum(extent, _NOISE_GAUGE * terms)
    size[rows.state_rows :] = gauge[rows.state_rows :] = terms[rows.state_rows :]
    fallback = size.max(initial=0) or 1.0
    return np.where(size > 0, size, fallback), np.where(gauge > 0, gauge, fallback)


def _cost_unit(task: _Task, plan: _Plan) -> float:
    """Return the scale of a plan's cost: J, unless that is zero but for rounding."""
    model = task.model
    weights = model.W.max(axis=0).diagonal() * task.menu.T + model.E.diagonal()
    reach = np.abs(plan.z[:, : model.n]).max(axis=0)
    unit = max(plan.J, 0.0) + _NOISE_COST * float(weights[: model.n] @ reach**2)
    return unit if unit > 0 else 1.0


def _rescaled(task: _Task, plan: _Plan) -> _Penalty:
    """Return the plan's penalty, with the scales that the plan itself shows."""
    penalty = plan.layout.penalty
    size, gauge = _row_scales(task, plan) if len(task.rows.a) else (penalty.size, penalty.gauge)
    return _Penalty(_cost_unit(task, plan), size, gauge, penalty.softness, penalty.barrier)


def _next_penalty(task: _Task, plan: _Plan) -> _Penalty | None:
    """Return the penalty for the next stage, or None if this stage was the last."""
    old, new = plan.layout.penalty, _rescaled(task, plan)
    if new.unit < _STALE * old.unit:
        return new
    is_feasible = plan.violation * (old.gauge / new.gauge).max(initial=1) <= _FEASIBLE
    if is_feasible and old.barrier == _LAST_BARRIER:
        return None
    if plan.violation > _MAX_FORCE * old.softness or old.softness < _LEAST_SOFTNESS:
        return None
    softness = old.softness if is_feasible else old.softness / _SOFTNESS_FALL
    barrier = old.barrier / _BARRIER_FALL
    if barrier < 2 * _LAST_BARRIER:
        barrier = _LAST_BARRIER
    return new._replace(softness=softness, barrier=barrier)


def _sharpen(task: _Task, plan: _Plan, explore: bool) -> _Plan:
    """Descend under ever harder constraints, until they hold at every instant.

    With explore, also improve the list of phases while the constraints are soft.
    """
    for _ in range(_MAX_STAGES):
        barrier = plan.layout.penalty.barrier
        plan = _tidied(task, plan, before=0.0)
        if explore and (barrier > _SEARCH_BARRIER or not task.rows.state_rows):
            plan = _improve(task, plan)
        plan = _descend(task, plan, max(_STAGE_TOL * barrier, _LAST_TOL * task.tol))
        if plan.value == math.inf or task.budget.is_overdue():
            break
        penalty = _next_penalty(task, plan)
        if penalty is None:
            break
        harder = _under(task, plan, penalty)
        if harder.value == math.inf:
            break
        plan = harder
    return plan


# ---- The verdict ---------------------------------------------------------------------------------

_MAX_CANCELLATION = 1e8  # of the cost's terms, over the cost: beyond it J has fewer than 8 digits
_MILD_STIFFNESS = 1e3  # keeps _gain_from_inputs finite where an input has no weight
_CONCAVE = -1e-6  # a curvature below this, and below the Hessian's rounding error, is negative
_HESSIAN_NOISE = 1e-14  # of its largest eigenvalue
_NUDGES = (0.1, -0.1, 0.003, -0.003)  # steps along a concave direction, in phases
_COST_NOISE = 1e-15  # of the cost's terms: a smaller gain may be rounding error
_WORTH_WITH_ROWS = 1e-6  # smaller gains cannot be told from the effect of moving the cuts


class _Verdict(NamedTuple):
    """What _verdict finds."""

    flaw: str  # the first check that fails, or "" for success
    violation: float
    optimality: float
    better: _Plan | None = None  # a cheaper plan nearby, if that is the flaw


def _violation(task: _Task, plan: _Plan) -> float:
    """Return the most by which a row is broken at any instant, over its gauge.

    Durations that miss their limits count too, over the horizon, and so does a gap in the states.
    """
    menu, n, total = task.menu, task.model.n, plan.delta.sum()
    limits = _duration_limits(menu, plan.layout.kinds)
    shortfall = (limits.least - limits.apply(plan.delta)).max()
    shortfall = max(shortfall, menu.T_min - total, total - menu.T) - menu.rounding
    gap = np.abs(np.einsum("kij,kj->ki", plan.F[:, :n], plan.z[:-1]) - plan.z[1:, :n])
    terms = np.einsum("kij,kj->ki", np.abs(plan.F[:, :n]), np.abs(plan.z[:-1]))
    worst = max(shortfall / menu.T, gap.max() / (terms.max() + _TINY), 0.0)
    if len(task.rows.a):
        height, _ = _peaks(task, plan)
        _, gauge = _row_scales(task, plan)
        worst = max(worst, ((height - _excused(task, plan)) / gauge).max())
    return float(worst)


def _cancellation(plan: _Plan) -> float:
    """Return the sum of the cost's terms, all taken as positive."""
    z = np.abs(plan.z)
    return float(np.einsum("ki,kij,kj->", z, np.abs(plan.G), z)) / 2


def _complementarity(plan: _Plan) -> float:
    """Return the cost of the forces that act on rows which are not at their bounds."""
    imposed = plan.imposed
    r = np.einsum("qi,qi->q", plan.C, plan.z[plan.layout.points.phase])
    if (imposed["force"] < 0).any():
        return math.inf
    return float((imposed["weight"] * imposed["force"]) @ np.maximum(-r - _FEASIBLE, 0))


def _gain_from_inputs(task: _Task, plan: _Plan) -> float:
    """Return what Newton's step in the inputs would save of J + Σ weight force r."""
    imposed, n = plan.imposed.copy(), task.model.n
    imposed["new_force"] = force = imposed["force"]
    imposed["stiffness"] = np.minimum(imposed["stiffness"], _MILD_STIFFNESS * (1 + force**2))
    stepper = _new_stepper(n, plan.F, plan.G, plan.C, plan.layout.held)
    _best_step(stepper, imposed, plan.z)
    _, _, gain, pivot = stepper.recursion
    return float((pivot * gain[:, :, n] ** 2).sum()) / 2  # each input wins ½ pivot × its step²


def _escapes(task: _Task, plan: _Plan, quadratic: _Quadratic) -> Iterator[_Plan]:
    """Yield plans a little way along the most concave direction, if there is one."""
    curvature = quadratic.curvature
    if len(curvature) and curvature[0] < _CONCAVE - _HESSIAN_NOISE * abs(curvature[-1]):
        for nudge in _NUDGES:
            moved = np.maximum(plan.delta + nudge * quadratic.directions[:, 0], 0)
            delta = _fitted(task.menu, plan.layout.kinds, moved)
            if delta is not None:
                yield _evaluate(task, plan.layout, delta, _hint(plan))


def _verdict(task: _Task, plan: _Plan) -> _Verdict:
    """Decide whether a plan is a feasible local minimum. Only a verdict with no flaw is a success.

    It measures the plan afresh, and then tries to beat it nearby. A search that was stopped has
    not shown that none can.
    """
    if not plan.value < math.inf:
        return _Verdict("overflow", plan.violation, math.inf)
    unit = _cost_unit(task, plan)
    violation = _violation(task, plan)
    if not violation <= _FEASIBLE:
        return _Verdict("feasibility", violation, plan.optimality)
    cancellation = _cancellation(plan) / unit
    if not cancellation <= _MAX_CANCELLATION:
        return _Verdict("rounding", violation, plan.optimality)
    if task.budget.stopped_by:
        return _Verdict("unfinished", violation, plan.optimality)
    gap = _complementarity(plan) / unit
    if not gap <= max(task.tol, _FEASIBLE):
        return _Verdict("complementarity", violation, gap)

    quadratic = _quadratic(task, plan)
    from_durations = _newton_step(quadratic).decrease * plan.layout.penalty.unit
    optimality = (from_durations + _gain_from_inputs(task, plan)) / unit
    if not optimality <= task.tol:
        return _Verdict("stationarity", violation, optimality)

    worth = max(task.tol, _COST_NOISE * cancellation)
    if task.rows.state_rows:
        worth = max(worth, _WORTH_WITH_ROWS)
    if not _costs_nothing(plan):
        escapes, openings = _escapes(task, plan, quadratic), _openings(task, plan, worth)
        for flaw, trials in (("curvature", escapes), ("skipped phase", openings)):
            best = _better(task, plan, trials, task.tol, worth)
            if best.value < plan.value - worth * plan.layout.penalty.unit:
                return _Verdict(flaw, violation, optimality, best)
    return _Verdict("unfinished" if task.budget.stopped_by else "", violation, optimality)


# ---- _search: from first plans to a verdict ------------------------------------------------------
#
#     _search               goes through first plans, until one ends in success
#     └─ _search_from       fits one to its limits, and finds the scales of its penalty
#        ├─ _prepared       rearranges it, or eases it toward its state constraints
#        └─ _judged         runs _sharpen and _verdict

_FIRMER = [10.0**power for power in range(4, 64, 4)]  # factors to try on the first unit of cost
_BROKEN = 0.1  # of a row's size: a violation so large that the penalty may be too weak to matter
_SCALING_ROUNDS = 12
_SCALED = 1.1  # scales that change by less than this factor have settled
_SETTLING_ROUNDS = 3
_SETTLED = 0.01  # a rearrangement that gains less is not repeated
_EASING = (1.0, 0.03, 0.001)  # the weights of the barrier that keeps phases open
_LONE_MODES = 4  # the most modes, cheapest first, from which to replan on their own
_FIRST_TOL = 1e-4  # optimality that is good enough to choose between first plans
_WARM_SOFTNESS = 1e-6  # for durations that are close already
_WARM_BARRIER = 1e-7
_FIXED_SOFTNESS = 1e-9  # for those that cannot move
_FIRST_PHASES = 64  # the most that a first plan opens, where it has the choice
_SHORT_STAY = 0.5  # of its dwell time: a first plan drops a shorter stay rather than stretch it
_RETRIES = 12  # random first plans, if all others have ended infeasible
_MAX_APPEALS = 200  # times that a search may go on from a verdict's better plan
_SOFT_APPEALS = 4  # of those under softer constraints, which might undo what an appeal has won
_STALLS = 3  # first plans that may end feasible but not optimal


class _Start(NamedTuple):
    """A first plan, as data. One of solve's starts= may try several."""

    kinds: _Array
    delta: _Array
    is_guess: bool = False  # then it is taken to be near a minimum


def _on_offer(menu: _Menu) -> list[int]:
    """Return the kinds of a plan that opens every slot that it can."""
    if menu.is_free:
        count = int(min(len(menu.slots), (menu.T + menu.rounding) / max(menu.lo[0], _TINY)))
        return [k % len(menu.mode) for k in range(max(count, 1))]
    can_open = (menu.hi > 0).tolist()
    return [kind for kind in menu.slots if can_open[kind]]


def _equal(menu: _Menu, kinds: list[int]) -> _Start:
    """Return these phases with equal durations."""
    return _Start(np.array(kinds, np.int64), np.full(len(kinds), menu.T / len(kinds)))


def _random_start(menu: _Menu, rng: np.random.Generator) -> _Start:
    """Return random durations for a random half or more of the slots, or of the first few."""
    kinds = np.array(_on_offer(menu))
    if menu.is_free:
        kinds = rng.integers(len(menu.mode), size=len(kinds))
    chance = rng.uniform(0.5, 1.0) * min(_FIRST_PHASES / len(kinds), 1.0)
    chosen = kinds[(rng.random(len(kinds)) < chance) | (menu.lo[kinds] > 0)]
    if menu.hi[chosen].sum() > menu.T:
        kinds = chosen
    spread = rng.choice([1, 1, 10, 100])  # from the first duration to the last, on average
    delta = rng.exponential(np.geomspace(1, spread, len(kinds)))
    return _Start(kinds, delta * (menu.T / delta.sum()))


def _each_mode_alone(menu: _Menu) -> list[_Start]:
    """Return a plan for each mode that skips the others where it may, if there are others."""
    kinds = np.array(_on_offer(menu))
    modes = menu.mode[kinds]
    is_required = (menu.lo[kinds] > 0) & (not menu.is_free)
    if is_required.all() or (modes == modes[0]).all():
        return []
    lists = [kinds[(modes == mode) | is_required] for mode in sorted(set(modes.tolist()))]
    return [_equal(menu, kept.tolist()) for kept in lists]


def _default_starts(menu: _Menu) -> Iterator[_Start]:
    """Yield equal durations, then what to fall back on: each mode alone, and random plans."""
    kinds = _on_offer(menu)
    first = kinds[: max(_FIRST_PHASES // len(menu.cycle), 1) * len(menu.cycle)]
    can_be_few = _is_allowed(menu, first) and menu.hi[first].sum() > 2 * menu.T
    yield _equal(menu, first if can_be_few else kinds)
    if menu.fixed:
        return
    yield from _each_mode_alone(menu)
    rng = np.random.default_rng(0)
    for _ in range(_RETRIES if len(menu.mode) > 1 else 0):
        yield _random_start(menu, rng)


def _coarsened(menu: _Menu, kinds: _Array, delta: _Array) -> _Schedule | None:
    """Return phases that keep their limits, after dropping the shortest stays if need be."""
    while True:
        firsts = _stay_starts(menu.mode[kinds])
        dwell = menu.dwell[kinds[firsts]]
        lengths = np.add.reduceat(delta, firsts) * max(menu.T_min / (delta.sum() + _TINY), 1)
        is_optional = menu.is_free | (np.add.reduceat(menu.lo[kinds], firsts) == 0)
        can_go = is_optional & (dwell > 0) & (len(firsts) > 1)
        filled = np.where(can_go, lengths / (dwell + _TINY), math.inf)
        may_fit = filled.min() >= _SHORT_STAY and dwell.sum() <= menu.T + menu.rounding
        if may_fit or menu.fixed:
            fitted = _fitted(menu, kinds, delta)
            if fitted is not None:
                return kinds, fitted
        if not can_go.any():
            return None
        shortest = np.flatnonzero(filled <= (1 + _TIGHT) * filled.min())[-1]
        stay = np.arange(firsts[shortest], np.append(firsts, len(kinds))[shortest + 1])
        kinds, delta = np.delete(kinds, stay), np.delete(delta, stay)


def _is_too_weak(task: _Task, plan: _Plan) -> bool:
    """Return whether a row is badly broken, although no input is at its bound."""
    count, row, imposed = task.rows.state_rows, plan.layout.points.row, plan.imposed
    if not count or not _has_free_inputs(task) or plan.value == math.inf:
        return False
    broken = imposed["r"] * (plan.layout.penalty.size / _row_scales(task, plan)[0])[row]
    is_saturated = (imposed["force"] > imposed["slack"])[row >= count].any()
    return broken.max(initial=0) > _BROKEN and not is_saturated


def _first_plan(
    task: _Task, kinds: _Array, delta: _Array, softness: float, barrier: float
) -> _Plan:
    """Evaluate a first plan, and again until the scales of its penalty agree with it.

    They begin as those of x0. But from near rest, reaching a target may cost any amount more.
    """
    model, rows = task.model, task.rows
    unit = abs(_form(model.W.max(axis=0) * task.menu.T + model.E, model.start)) or 1.0
    size = np.abs(rows.a) @ np.abs(model.start)
    size[size == 0] = 1.0
    penalty = _Penalty(unit, size, size, softness, barrier if rows.state_rows else _LAST_BARRIER)
    plan = firm = _fresh(task, kinds, delta, penalty)
    for factor in _FIRMER:
        if not _is_too_weak(task, firm):
            plan = firm if firm.value < math.inf else plan
            break
        size = np.maximum(firm.layout.penalty.size, _row_scales(task, firm)[0])
        firm = _under(task, firm, penalty._replace(unit=factor * unit, size=size))
    for _ in range(_SCALING_ROUNDS):
        if not math.isfinite(plan.J) or task.budget.is_overdue():
            break
        old, new = plan.layout.penalty, _rescaled(task, plan)
        changes = np.append(new.size / old.size, new.unit / old.unit)
        if 1 / _SCALED < changes.min() and changes.max() < _SCALED:
            break
        scaled = _under(task, plan, new)
        if scaled.value == math.inf and plan.value < math.inf:
            break
        plan = scaled
    return plan


def _settled(task: _Task, plan: _Plan) -> _Plan:
    """Rearrange a first plan for as long as that alone lowers its cost. It saves long descents."""
    for rearranged in (_stretched, _regraded, _replanned):
        for _ in range(_SETTLING_ROUNDS):
            if plan.value == math.inf or _costs_nothing(plan) or not task.budget.allows():
                return plan
            if rearranged is _regraded and len(task.menu.slots) > _FIRST_PHASES:
                break  # it would open them all, which is cheaper after the first descent
            trial = _trial(task, plan, rearranged(task, plan))
            if not trial or not trial.value < (1 - _WORTH) * plan.value:
                break
            plan, gain = trial, 1 - trial.value / plan.value
            if gain < _SETTLED:
                break
    return plan


def _prepared(task: _Task, plan: _Plan) -> Iterator[_Plan]:
    """Yield the ways to make a first plan ready for a descent."""
    if task.rows.state_rows:
        yield _eased(task, plan)
    yield _settled(task, plan)
    if task.menu.needs_replanning:  # then a single estimate of the cost to go misleads too often
        starts = _each_mode_alone(task.menu) if task.budget.allows() else []
        trials = filter(None, (_trial(task, plan, (start.kinds, start.delta)) for start in starts))
        for alone in sorted(trials, key=lambda trial: trial.value)[:_LONE_MODES]:
            yield _settled(task, alone)


def _best_descent(task: _Task, plans: Iterator[_Plan]) -> _Plan:
    """Descend roughly from each plan, and return the lowest."""
    best = _descend(task, next(plans), _FIRST_TOL)
    for plan in plans:
        best = min(best, _descend(task, plan, _FIRST_TOL, best.value), key=lambda each: each.value)
    return best


def _eased(task: _Task, plan: _Plan) -> _Plan:
    """Bring a first plan toward its state constraints gently, with every phase kept open.

    Otherwise a badly infeasible plan meets them by closing phases, and ends up doing nothing.
    """
    penalty = plan.layout.penalty
    for weight in _EASING:
        gentle = penalty._replace(hold_open=weight, softness=max(weight, penalty.softness))
        plan = _descend(task, _under(task, plan, gentle), weight / 10)
        if task.budget.stopped_by:
            break
    return _under(task, plan, penalty)


def _judged(task: _Task, plan: _Plan, explore: bool) -> tuple[_Plan, _Verdict]:
    """Sharpen a plan, and judge it. If the verdict shows a better plan, go on from that.

    A descent that has far to go crawls or stalls along hard constraints. So they yield once more.
    """
    plan = _sharpen(task, plan, explore)
    verdict = _verdict(task, plan)
    for appeal in range(_MAX_APPEALS):
        may_yield = task.rows.state_rows > 0 and appeal < _SOFT_APPEALS
        if verdict.better is None and not (may_yield and verdict.flaw == "stationarity"):
            break
        plan = verdict.better or plan
        if may_yield:
            soft = plan.layout.penalty._replace(softness=_WARM_SOFTNESS, barrier=_WARM_BARRIER)
            plan = _under(task, plan, soft)
        plan = _sharpen(task, plan, explore=False)
        verdict = _verdict(task, plan)
    return plan._replace(violation=verdict.violation), verdict


def _search_from(task: _Task, start: _Start) -> tuple[_Plan, _Verdict] | None:
    """Take one first plan to a verdict, or return None if its durations cannot be fitted.

    The less its durations have to move, the harder its constraints can begin. If that leaves
    forces too large for _best_inputs, they begin softer after all.
    """
    menu = task.menu
    schedule = _coarsened(menu, start.kinds, start.delta)
    if schedule is None:
        return None
    explore = not menu.fixed and (menu.needs_replanning or not start.is_guess)
    stages = [(_FIRST_SOFTNESS, _FIRST_BARRIER)]
    if not explore:
        stages.insert(0, (_WARM_SOFTNESS, _WARM_BARRIER))
    if menu.fixed:
        stages.insert(0, (_FIXED_SOFTNESS, _LAST_BARRIER))
    for softness, barrier in stages:
        plan = _first_plan(task, *schedule, softness, barrier)
        if plan.value < math.inf or task.budget.is_overdue():
            break
    if explore and not start.is_guess:
        plan = _best_descent(task, _prepared(task, plan))
    return _judged(task, plan, explore)


def _search(task: _Task, starts: Iterable[_Start]) -> tuple[_Plan, _Verdict] | None:
    """Return the first success from these starts, or else the best failure, if any start fits."""
    failures = []
    for start in starts:
        result = _search_from(task, start)
        if result is None:
            continue
        if not result[1].flaw:
            return result
        failures.append(result)
        stalls = sum(plan.violation <= _FEASIBLE for plan, _ in failures)
        if task.budget.stopped_by or stalls == _STALLS:
            break
    return min(failures, key=lambda failure: _rank(failure[0]), default=None)


# ---- One start: guesses, unstable modes and a free order -----------------------------------------
#
# Each of solve's starts= is one call of _searched or, with max_phases, of _grown:
#
#     _grown          searches the given order of the modes, then any order
#     └─ _searched    caps unstable phases, and hands _search the first plans from _starts

_GROWTH = 8  # e-folds of an unstable mode within one phase that still leave J its digits
_SAFE_CANCELLATION = 1e6  # a plan that does without the caps must have less
_UNCAPPED_STEPS = 30  # of SLSQP, in which it must be found
_CAP_SPARE = 1.2  # times the mean duration: the least cap, so that the phases can fill the horizon

_Guess = tuple[_Array, _Array, _Array]  # positions in a sequence, their modes, and durations
_Found = tuple[_Task, _Plan, _Verdict]  # the task is the one searched, with its caps


def _capped(task: _Task) -> _Task:
    """Keep the phases of unstable modes short, where inputs may cancel their growth.

    The cost of such a phase is a small difference of huge terms, and would be lost to rounding.
    """
    menu, n = task.menu, task.model.n
    if menu.fixed or task.growth <= _GROWTH:
        return task
    steers = (task.model.Z.any(axis=1) & ~task.rows.held)[:, n + 1 :].any()
    if not steers:
        return task
    rate = task.poles.real.max(axis=1)[menu.mode]
    cap = np.maximum(_GROWTH / np.maximum(rate, _TINY), _CAP_SPARE * menu.T / len(menu.slots))
    cap = np.maximum(cap, np.maximum(menu.lo, menu.dwell))
    return task._replace(menu=menu._replace(hi=np.minimum(menu.hi, cap)))


def _rests_on_cap(task: _Task, capped: _Task, plan: _Plan) -> bool:
    """Return whether a phase is as long as _capped allows, and the task would allow more."""
    kinds = plan.layout.kinds
    caps = capped.menu.hi[kinds]
    return bool(((plan.delta >= caps - _TIGHT * task.menu.T) & (caps < task.menu.hi[kinds])).any())


def _without_caps(task: _Task, capped: _Task, plan: _Plan, verdict: _Verdict) -> _Found:
    """Go on without the caps from a success that rests on them, if the cost keeps its digits."""
    if not verdict.flaw and capped is not task and _rests_on_cap(task, capped, plan):
        budget = task.budget
        apart = _Budget(min(_UNCAPPED_STEPS, budget.max_iter - budget.nit), budget.deadline)
        unproven = plan._replace(quadratic=None)  # which holds the caps
        freed, second = _judged(task._replace(budget=apart), unproven, explore=False)
        budget.nit += apart.nit
        budget.nfev += apart.nfev
        if not second.flaw and _cancellation(freed) <= _SAFE_CANCELLATION * freed.J:
            return task, freed, second
    return capped, plan, verdict


def _guessed_start(menu: _Menu, guess: _Guess) -> _Start:
    """Lay a guess on the slots: at its own positions if its modes are there, or else in order."""
    positions, modes, delta = guess
    if menu.is_free:
        kept = np.sort(np.argsort(-delta, kind="stable")[: len(menu.slots)])
        return _Start(modes[kept], delta[kept], is_guess=True)
    slots = np.array(menu.slots)
    offered = menu.mode[slots]
    laid = np.zeros(len(slots))
    if positions[-1] < len(slots) and np.array_equal(offered[positions], modes):
        laid[positions] = delta
    else:
        slot = 0
        for mode, duration in zip(modes.tolist(), delta.tolist(), strict=True):
            later = np.flatnonzero(offered[slot:] == mode)
            if len(later):  # or else this phase is left out
                slot += int(later[0]) + 1
                laid[slot - 1] = duration
    used = ((laid > 0) & (menu.hi[slots] > 0)) | menu.required
    return _Start(slots[used], laid[used], is_guess=True)


def _cheapest(task: _Task, ways: list[_Start]) -> list[_Start]:
    """Return the cheapest way to read a guess, in a list, which is empty if none can be fitted."""
    if len(ways) < 2 or task.menu.fixed:
        return ways[:1]
    plans: list[_Plan] = []
    for way in ways:
        if schedule := _coarsened(task.menu, way.kinds, way.delta):
            if plans:
                plans.append(_fresh(task, *schedule, plans[0].layout.penalty))
            else:
                plans.append(_first_plan(task, *schedule, _FIRST_SOFTNESS, _WARM_BARRIER))
    plans.sort(key=lambda plan: plan.value)
    return [_Start(plan.layout.kinds, plan.delta, is_guess=True) for plan in plans[:1]]


def _starts(task: _Task, guesses: list[_Guess], seed: int | None) -> Iterator[_Start]:
    """Yield the first plans of one start: a random one, or the guess and then the defaults."""
    if seed is not None:
        yield _random_start(task.menu, np.random.default_rng(seed))
        return
    ways = [_guessed_start(task.menu, guess) for guess in guesses]
    yield from _cheapest(task, [way for way in ways if len(way.kinds)])
    yield from _default_starts(task.menu)


def _searched(task: _Task, guesses: list[_Guess], seed: int | None) -> _Found:
    """Search with the caps on unstable phases, or if no first plan fits those, without them."""
    for limited in (_capped(task), task):
        if result := _search(limited, _starts(limited, guesses, seed)):
            return _without_caps(task, limited, *result)
    menu = task.menu  # no first plan keeps the dwell times, so show by how much they are missed
    relaxed = task._replace(menu=menu._replace(dwell=np.zeros(len(menu.dwell))))
    result = _search(relaxed, islice(_default_starts(relaxed.menu), 1))
    assert result is not None
    plan = result[0]._replace(violation=_violation(task, result[0]))
    return task, plan, _verdict(task, plan)


def _grown(free: _Task, given: _Menu, guesses: list[_Guess], seed: int | None) -> _Found:
    """Search the given order of the modes, then any order: from that result, and afresh."""
    task, plan, verdict = _searched(free._replace(menu=given), guesses, seed)
    results = [(free._replace(menu=free.menu._replace(hi=task.menu.hi)), plan, verdict)]
    free.budget.replanned.clear()  # in any order, the same plans lead to other lists
    if verdict.flaw or not _costs_nothing(plan):
        result = (np.arange(len(plan.delta)), plan.layout.modes, plan.delta)
        if not free.budget.stopped_by:
            results.append(_searched(free, [result], None))
        if not free.budget.stopped_by and not guesses:
            results.append(_searched(free, [], seed))
    task, plan, verdict = min(results, key=lambda found: (bool(found[2].flaw), _rank(found[1])))
    if free.budget.stopped_by:
        verdict = verdict._replace(flaw=verdict.flaw or "unfinished")
    return task, plan, verdict


# ---- Would more phases pay? ----------------------------------------------------------------------

_NOTABLE_GAIN = 0.01  # from more phases: less is not worth a word
_SOME_GAIN = 0.003  # a descent seldom makes a notable gain of less, unless state rows hide it
_MORE_CYCLES = 2  # times as many
_PROBE_PHASES = 100  # the most for which a short descent is cheap enough
_PROBE_STEPS = 6


def _longer_plans(task: _Task, plan: _Plan) -> Iterator[_Plan | None]:
    """Yield plans with more phases than the slots allow: refined, replanned, or more cycles."""
    menu = task.menu
    forced = menu.lo[menu.slots] @ menu.required
    if len(menu.mode) == 1 or forced < _NOTABLE_GAIN * menu.T:  # these two skip slots at will
        fine, span = _refined(task, plan, _CELLS_PER_PHASE)
        yield fine
        if len(menu.mode) > 1 and fine.value < math.inf:
            endless = np.zeros((1, len(menu.mode)), np.int64)  # no phase uses up a slot
            survivors = _survivors(task, fine, endless, span if menu.has_dwell else 1)
            yield _fitted_plan(task, plan, _best_survivor(survivors, fine.delta, 0))
    if len(menu.mode) > 1:
        yield _fitted_plan(task, plan, _regraded(task, plan, _MORE_CYCLES))


def _gain_from_more_phases(task: _Task, plan: _Plan) -> float:
    """Return a notable fraction of the cost that more phases would save, or 0 if none shows.

    A plan that has them is the evidence, so this errs on the low side. State constraints are
    softened for it, as at the start of a search.
    """
    menu = task.menu
    if menu.fixed or _costs_nothing(plan) or not plan.delta.any():
        return 0.0
    spare = menu.cycle * _MORE_CYCLES
    if _is_allowed(menu, plan.layout.kinds.tolist() + spare):  # then the slots hold nothing back
        return 0.0
    task = task._replace(budget=_Budget(_PROBE_STEPS, task.budget.deadline))  # not the search's
    if task.rows.state_rows:
        plan = _under(task, plan, plan.layout.penalty._replace(softness=_FIRST_SOFTNESS))
    unit = plan.layout.penalty.unit
    enough = plan.value - _NOTABLE_GAIN * unit
    most = min(_PROBE_PHASES, _MANY_MORE * (len(plan.delta) + 1))
    lowest = plan.value
    for trial in filter(None, _longer_plans(task, plan)):
        lowest = min(lowest, trial.value)
        may_pay = task.rows.state_rows or lowest < plan.value - _SOME_GAIN * unit
        if may_pay and lowest >= enough and len(trial.delta) <= most:
            lowest = min(lowest, _descend(task, trial, _NOTABLE_GAIN / 10, enough).value)
    return (plan.value - lowest) / unit if lowest < enough else 0.0


# ==================================================================================================
# Part III: the interface
# ==================================================================================================

# ---- Reading arguments ---------------------------------------------------------------------------
#
# Every refusal is a ValueError that reads "name: expected ..., got ...". A reader returns a new
# array, so the caller's own is never changed or kept.

_MAX_PHASES = 1_000_000  # also the most items taken from an iterator, which may be endless
_MAX_BYTES = 2**32  # for one argument, and again for the matrices of all phases and of all modes
_MODE_BYTES = 750  # times p²: the powers of Van Loan's block, while _shared_terms forms them
_PHASE_BYTES = 32  # times p²: four matrices of floats
_MAX_RADIANS = 1e7  # of oscillation over the horizon, under state constraints

_LAST_DIGIT = 4e-16  # relative: two units in the last place of a float
_DOUBLE_ROUNDING = 1e-12  # relative: what a short computation in float64 can lose
_SINGLE_ROUNDING = 3e-7  # the same in float32, where it is about three units in the last place
_RUNNING_SUM = 100  # how many times more a time can lose when it is a sum of many steps

_ASYMMETRY = 1e-6  # of a weight's diagonal: what float32, or seven printed digits, can leave
_INDEFINITE = -1e-6  # the same allowance for an eigenvalue, once the diagonal is scaled to 1
_ENTRY_NOISE = 1e-14  # of a weight's largest entry: what a matrix product leaves in place of 0
_EIGENVALUE_NOISE = 1e-15  # of a weight's largest entry: the error of a computed eigenvalue


def _refusal(name: str, expected: str, got: object) -> ValueError:
    """Return the error for a bad argument."""
    return ValueError(f"{name}: expected {expected}, got {got}")


def _require(holds: object, name: str, expected: str, got: object) -> None:
    """Refuse an argument unless a condition holds."""
    if not holds:
        raise _refusal(name, expected, got)


def _mode_first_hint(name: str) -> str:
    """Return the advice for a stack in MATLAB's order."""
    return f": the mode must come first, so pass np.moveaxis({name}, -1, 0)"


def _precision(*arrays: ArrayLike) -> float:
    """Return the relative error to forgive in these numbers: more, if one came from a float32.

    The digits tell, since the type is lost in a list, a LinearConstraint or a pickle. Such a
    number fits in 24 bits. Whole numbers and short fractions such as 0.375 fit too, but are exact.
    """
    numbers = np.concatenate([np.ravel(array) for array in arrays])
    mantissa, _ = np.frexp(numbers[numbers != np.round(numbers)])
    fits_single = mantissa * 2**24 % 1 == 0
    is_short = mantissa * 2**12 % 1 == 0
    if (fits_single & ~is_short).any():
        return _SINGLE_ROUNDING
    return _DOUBLE_ROUNDING


def _nearly_equal(a: float, b: float) -> bool:
    """Return whether two finite numbers differ by rounding error at most."""
    return abs(a - b) <= _precision(a, b) * max(abs(a), abs(b))


def _whole_number(value: Any) -> int | None:
    """Return the integer that value stands for, or None if there is none."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool | np.bool_ | str | bytes | complex | np.complexfloating):
        return None
    with suppress(TypeError):
        return operator.index(value)
    with suppress(TypeError, ValueError, OverflowError):
        nearest = round(float(value))
        if _nearly_equal(float(value), float(nearest)):  # as 0.3 / 0.1 is to 3
            return nearest
    return None


def _integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return value as an int from least to most."""
    number = value if type(value) is int else _whole_number(value)
    if number is not None and least <= number <= most:
        return number
    expected = f"an integer of at least {least}"
    if most < math.inf:
        expected += f" and at most {most:,}"
    raise _refusal(name, expected, repr(value))


def _is_collection(value: object) -> bool:
    """Return whether value holds items, as a list, an array or a generator does."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _listed(name: str, items: Any) -> list[Any]:
    """Return the items of a collection, in order."""
    if isinstance(items, Mapping):
        raise _refusal(name, "items in order", f"a {type(items).__name__}: pass its .values()")
    if isinstance(items, set | frozenset):
        raise _refusal(name, "items in order", "a set")
    if isinstance(items, np.ndarray):
        items = np.asarray(items)  # the rows of an np.matrix would be matrices again
        if items.dtype == object and items.ndim == 2 and 1 in items.shape:
            if not all(item is None or np.isscalar(item) for item in items.flat):
                items = items.ravel()  # a MATLAB cell array, as scipy.io.loadmat returns it
    listed = list(islice(items, _MAX_PHASES + 1))
    if len(listed) > _MAX_PHASES:
        raise _refusal(name, f"at most {_MAX_PHASES:,} items", "more")
    return listed


def _check_size(name: str, value: Any) -> None:
    """Refuse a range, a sparse matrix or a list of views that would be huge as a dense array."""
    if isinstance(value, range):
        entries = len(value)
    elif isinstance(value, (list, tuple)) and value:
        entries = len(value) * math.prod(getattr(value[0], "shape", ()))
    else:
        entries = math.prod(getattr(value, "shape", ()))
    if 8 * entries > _MAX_BYTES:
        raise _refusal(name, "an array of at most 4 GiB", f"{entries} entries")


class _Ragged(Exception):
    """Data that no array can hold."""


def _stacked(parts: Any) -> _Array:
    """Return parts as one array, of whatever type numpy finds."""
    try:
        return np.asarray(parts)
    except (ValueError, TypeError) as error:
        raise _Ragged(error) from None


def _unpacked(name: str, value: Any, blank: float) -> _Array:
    """Return an array, even from what numpy cannot read: iterators, sparse matrices and None.

    None becomes blank, in the shape of the items beside it.
    """
    _check_size(name, value)
    if not isinstance(value, list) and issparse(value):
        return value.toarray()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        pass  # it may only look ragged, as [None, [1, 2]] does
    else:
        if array.dtype.kind != "O":
            return array
        if hasattr(value, "__array__"):  # iterating over a table would give its column names
            value = array
    if not _is_collection(value):
        return _stacked(value)
    items = _listed(name, value)
    _check_size(name, items)
    parts = {k: _unpacked(name, item, blank) for k, item in enumerate(items) if item is not None}
    shape = next((part.shape for part in parts.values()), ())
    filler = np.full(shape, blank)
    return _stacked([parts.get(k, filler) for k in range(len(items))])


def _converted(name: str, value: Any, blank: float) -> _Array:
    """Return anything that holds real numbers as a new C-ordered float array."""
    _require(value is not None, name, "real numbers", None)
    expected = "real numbers in rows of equal length"
    try:
        array = _unpacked(name, value, blank)
    except (_Ragged, RecursionError) as error:
        raise _refusal(name, expected, f"ragged data: {error}") from None
    if array.dtype.kind == "c":
        hint = "take .real, if the imaginary part is only rounding error"
        raise _refusal(name, "real numbers", f"{array.dtype.name}: {hint}")
    if array.dtype.kind not in "biufO":
        raise _refusal(name, "real numbers", array.dtype.name)
    try:
        return np.array(array, float, order="C")
    except (ValueError, TypeError, OverflowError) as error:
        raise _refusal(name, "real numbers", f"something else: {error}") from None


def _real(name: str, value: Any, blank: float = math.nan) -> _Array:
    """Return a new C-ordered float array of finite numbers.

    For a bound, blank is the value that means no bound. It may be infinite, and None stands for it.
    """
    if type(value) is float or type(value) is int and value.bit_length() < sys.float_info.max_exp:
        array = np.array(value, float)
    elif type(value) is np.ndarray and value.dtype == float and value.nbytes <= _MAX_BYTES:
        array = value.copy()
    else:
        array = _converted(name, value, blank)
    if array.ndim == 0:  # most arguments are single numbers, which math checks faster than numpy
        number = float(array)
        if math.isfinite(number) or number == blank:
            return array
    finite = np.isfinite(array)
    if np.count_nonzero(finite) == array.size:
        return array
    bad = array[~finite & (array != blank)]
    if bad.size == 0:
        return array
    if math.isinf(blank):
        raise _refusal(name, f"finite numbers or {blank}", bad[0])
    raise _refusal(name, "finite numbers", bad[0])


def _same_vector(got: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Return whether two shapes hold the same vector, each flat or as a row or a column."""
    lengths = [length for length in shape if length != 1]
    if len(lengths) > 1 or len(got) > 2:
        return False
    return lengths == [length for length in got if length != 1]


def _vector_by_mode(got: tuple[int, ...], shape: tuple[int, ...], M: int) -> bool:
    """Return whether got holds a vector of this shape, or its only entry, for each of M modes."""
    if math.prod(shape) == 1 and _same_vector(got, (M,)):
        return True
    if len(got) == 3 and len(shape) == 2:  # a stack of matrices is never transposed
        return False
    return len(got) > 1 and got[0] == M and _same_vector(got[1:], shape)


def _shaped(
    name: str, array: _Array, shape: tuple[int, ...], M: int = 0, fill: bool = True
) -> _Array:
    """Return array with the given shape, or with M > 0 as a stack of one for each mode.

    A vector may come as a row or a column. With fill, one number stands for every entry; without
    it, only 0 does.
    """
    got = array.shape
    full = (M, *shape) if M else shape
    if got == full:
        return array
    if got == shape or got == () and (fill or array == 0):
        single = array
    elif _same_vector(got, shape):
        single = array.reshape(shape)
    elif M and _vector_by_mode(got, shape, M):
        return array.reshape(full)
    else:
        raise _shape_refusal(name, got, shape, M, fill)
    result = np.empty(full)
    result[...] = single
    return result


def _shape_refusal(
    name: str, got: tuple[int, ...], shape: tuple[int, ...], M: int, fill: bool
) -> ValueError:
    """Return the error for an array that _shaped cannot read."""
    if not shape:
        expected = "a number"
    elif fill:
        expected = f"a number or shape {shape}"
    else:
        expected = f"shape {shape}"
    if M:
        expected += f", or {(M, *shape)}"
    if got == (*shape, M):
        return _refusal(name, expected, f"shape {got}{_mode_first_hint(name)}")
    return _refusal(name, expected, f"shape {got}")


def _number(name: str, value: Any, blank: float = math.nan) -> float:
    """Return value as a float."""
    return float(_shaped(name, _real(name, value, blank), ()))


def _nonnegative(name: str, times: _Array, what: str, horizon: float = 0.0) -> _Array:
    """Return lengths of time, with 0 for those that rounding has made negative."""
    least = times.min()
    if least >= 0:
        return times
    if least < -_precision(times) * max(times.max(), horizon):
        raise _refusal(name, f"{what} of at least 0", least)
    return np.maximum(times, 0)


def _uncrossed(low: str, lo: _Array, high: str, hi: _Array) -> _Array:
    """Return the lower bounds, equal to the upper ones where only rounding has crossed them."""
    crossed = lo > hi
    if not np.count_nonzero(crossed):
        return lo
    for index in np.argwhere(crossed).tolist():
        at = tuple(index)
        if not _nearly_equal(lo[at], hi[at]):
            got = f"{lo[at]} > {hi[at]} at index {index}"
            raise _refusal(low, f"values no greater than {high}", got)
    return np.minimum(lo, hi)


def _lowest_eigenvalue(X: _Array) -> float:
    """Return the lowest eigenvalue of X (..., n, n), scaled to a unit diagonal to cancel units."""
    diagonal = X.diagonal(0, -1, -2)
    is_diagonal = np.count_nonzero(X) == np.count_nonzero(diagonal)
    if is_diagonal and diagonal.min(initial=0) >= 0:
        return 1.0 if diagonal.all() else 0.0
    floor = _EIGENVALUE_NOISE / -_INDEFINITE * np.abs(X).max()  # so that noise stays forgiven
    root = np.sqrt(np.where(diagonal > 0, diagonal, floor))
    return float(np.linalg.eigvalsh(X / root[..., None] / root[..., None, :]).min())


def _diagonal_weight(name: str, diagonal: _Array, size: int) -> _Array:
    """Return the weight (size, size) that a number or a diagonal stands for."""
    least = diagonal.min(initial=0)
    if least < 0:
        if least < -_EIGENVALUE_NOISE * diagonal.max():
            raise _refusal(name, "a positive semidefinite weight", diagonal)
        diagonal = np.maximum(diagonal, 0)
    return np.eye(size) * diagonal


def _symmetrised(name: str, X: _Array) -> _Array:
    """Return X (..., n, n), which must be symmetric but for rounding, as exactly symmetric."""
    mirrored = X.swapaxes(-1, -2)
    if not np.count_nonzero(X != mirrored):
        return X
    gap = np.abs(X - mirrored)
    root = np.sqrt(np.abs(X.diagonal(0, -1, -2)))
    allowed = _ASYMMETRY * root[..., None] * root[..., None, :] + _ENTRY_NOISE * np.abs(X).max()
    if (gap > allowed).any():
        hint = f"pass ({name} + {name}.T) / 2, if that is what you mean"
        got = f"mirrored entries {gap.max():.3g} apart: {hint}"
        raise _refusal(name, "a symmetric matrix", got)
    return X / 2 + mirrored / 2


def _weight(name: str, X: _Array, size: int, M: int = 0) -> _Array:
    """Return a symmetric semidefinite weight, from a number, a diagonal, a matrix or a stack."""
    shape = (size, size)
    if X.ndim == 0:
        return _shaped(name, _diagonal_weight(name, X, size), shape, M)
    if X.shape != shape and _same_vector(X.shape, (size,)):
        return _shaped(name, _diagonal_weight(name, X.ravel(), size), shape, M)
    X = _symmetrised(name, _shaped(name, X, shape, M))
    if _lowest_eigenvalue(X) < _INDEFINITE:
        lowest = np.linalg.eigvalsh(X).min()
        if lowest < -_EIGENVALUE_NOISE * np.abs(X).max():
            raise _refusal(name, "a positive semidefinite weight", f"an eigenvalue of {lowest:.3g}")
    return X


def _linear_bound(name: str, given: Any, blank: float, rows: int) -> _Array:
    """Return one side (rows,) of a LinearConstraint. scipy stores a None there as NaN."""
    bound = _converted(name, given, blank)
    bound[np.isnan(bound)] = blank
    return _shaped(name, _real(name, bound, blank), (rows,))


def _linear_parts(
    name: str, given: LinearConstraint, width: int, on: str
) -> tuple[_Array, _Array, _Array]:
    """Return the matrix (r, width) and the bounds (r,) of a LinearConstraint."""
    C = np.atleast_2d(_real(name, given.A))
    if C.shape[1:] != (width,):
        raise _refusal(name, f"a matrix with {width} columns, on {on}", f"shape {C.shape}")
    lo = _linear_bound(f"{name}.lb", given.lb, -np.inf, len(C))
    hi = _linear_bound(f"{name}.ub", given.ub, np.inf, len(C))
    lo = _uncrossed(f"{name}.lb", lo, f"{name}.ub", hi)
    can_hold = C.any(axis=1) | (lo <= 0) & (hi >= 0)
    _require(can_hold.all(), name, "rows that can hold", "zeros, bounded away from 0")
    return C, lo, hi


def _linear(name: str, given: Any, width: int, on: str) -> LinearConstraint | None:
    """Return a checked copy of a LinearConstraint, or of several with their rows stacked."""
    if given is None:
        return None
    items = _listed(name, given) if _is_collection(given) else [given]
    items = [item for item in items if item is not None]
    if not all(isinstance(item, LinearConstraint) for item in items):
        raise _refusal(name, "a scipy.optimize.LinearConstraint", type(given).__name__)
    if not items:
        return None
    parts = [_linear_parts(name, item, width, on) for item in items]
    C, lo, hi = map(np.concatenate, zip(*parts, strict=True))
    return LinearConstraint(C, lo, hi)


# ---- Problem -------------------------------------------------------------------------------------

_Arguments = dict[str, Any]  # those of Problem, by name
_RowTable = dict[tuple[Any, ...], tuple[str, list[int]]]  # (is final, *a): its name and its modes

# What None stands for in each optional array of Problem. In a bound, so does an entry of None.
_NO_BOUND = {
    "u_min": -math.inf,
    "u_max": math.inf,
    "x_min": -math.inf,
    "x_max": math.inf,
    "xf_min": -math.inf,
    "xf_max": math.inf,
    "delta_min": 0.0,
    "delta_max": math.inf,
    "min_dwell": 0.0,
    "soft": math.inf,
}
_DEFAULTS = {
    "t0": 0.0,
    "Q": 1.0,
    "R": 1.0,
    "N": 0.0,
    "E": 0.0,
    "c": 0.0,
    "x_ref": 0.0,
    "u_ref": 0.0,
    "cost_rate": 0.0,
}

_SINGULAR = 1e-13  # an eigenvalue of R, once its diagonal is scaled to 1, that counts as 0
_X0_ROUNDING = 1e-7  # of x0's largest entry: how far outside a bound rounding error can leave it
_X0_BOUND_SHARE = 1e-3  # but no more than this fraction of the bound, unless that is nearly 0

_AMBIGUOUS_B = (
    "B: a list of {n} flat arrays is read as the rows of one matrix with {n} inputs. Pass "
    "np.array(B) to say so, or [b[:, None] for b in B] if each is the single input of one mode."
)


class _Constraint(NamedTuple):
    """The rows lo ≤ C v ≤ hi, where v is x, [x; u] or [x; u; slack]."""

    mode: int  # in which they hold, or M for the end of the horizon
    low: str  # the name of lo, for messages
    high: str
    C: _Array  # (r, n), (r, n + m) or, with slacks, (r, p - 1)
    lo: _Array  # (r,)
    hi: _Array  # (r,)


def _read_arrays(arguments: _Arguments) -> _Arguments:
    """Return the arguments of Problem with each array checked and copied, but not yet shaped."""
    given = dict(arguments)
    for name in ("A", "x0", "tf"):
        given[name] = _real(name, given[name])
    for name in ("B", "sequence", "xf_ref", "tf_min"):
        if given[name] is not None:
            given[name] = _real(name, given[name])
    for name, default in _DEFAULTS.items():
        value = given[name]
        given[name] = _real(name, default if value is None else value)
    for name, blank in _NO_BOUND.items():
        value = given[name]
        given[name] = _real(name, blank if value is None else value, blank)
    return given


def _is_vector(X: _Array) -> bool:
    """Return whether X holds several numbers, flat or as a row or a column."""
    return X.size > 1 and _same_vector(X.shape, (X.size,))


def _has_one_state(A: _Array, x0: _Array) -> bool:
    """Return whether A is a number, a stack of them, or a list of them that x0 bears out."""
    if _is_vector(A):
        return x0.size == 1
    return A.size == 1 or A.shape[1:] == (1, 1)


def _scalar_matrices(X: _Array) -> _Array:
    """Return A or B of a system with one state, from a number or from one for each mode."""
    if X.size > 1:
        return X.reshape(-1, 1, 1)
    return X.reshape(1, X.size)


def _stack_scalar_modes(given: _Arguments) -> None:
    """With one state, reshape each list that has a number for each mode into a stack."""
    if given["A"].ndim < 2 or _is_vector(given["A"]):
        given["A"] = _scalar_matrices(given["A"])
    B = given["B"]
    if B is not None and (B.ndim < 2 or B.shape[1:] == (1,)):  # a row is several inputs
        B = given["B"] = _scalar_matrices(B)
    matrices = ["Q"]
    vectors = ["c", "x_min", "x_max"]
    if B is not None and B.shape[-1] == 1:
        matrices += ["R", "N"]
        vectors += ["u_min", "u_max"]
    for name in matrices:
        if _is_vector(given[name]):
            given[name] = given[name].reshape(-1, 1, 1)
    for name in vectors:
        if _is_vector(given[name]):
            given[name] = given[name].reshape(-1, 1)


def _count_states(A: _Array) -> int:
    """Return n."""
    if A.ndim in (2, 3) and A.shape[-1] == A.shape[-2] and A.size:
        return A.shape[-1]
    got = f"shape {A.shape}"
    if A.ndim == 3 and A.shape[0] == A.shape[1]:
        got += _mode_first_hint("A")
    raise _refusal("A", "shape (n, n) or (M, n, n)", got)


def _count_inputs(A: _Array, B: _Array | None, n: int) -> int:
    """Return m. For a stack in MATLAB's order, return the m that was meant, for the message."""
    if B is None:
        return 0
    if B.ndim < 2 or B.shape == (1, n):
        return 1
    if B.ndim == 3 and B.shape[::2] == (n, len(A)) and B.shape[:2] != (len(A), n):
        return B.shape[1]
    return B.shape[-1]


def _count_modes(given: _Arguments, n: int, m: int) -> int | None:
    """Return M from the first argument that has an entry for each mode, or None if none has."""
    for name in ("A", "B", "Q", "R", "N"):
        X = given[name]
        if X is not None and X.ndim == 3:
            return max(1, len(X))
    for name, size in (("c", n), ("x_min", n), ("x_max", n), ("u_min", m), ("u_max", m)):
        X = given[name]
        if X.ndim > 1 and len(X) > 1 and _same_vector(X.shape[1:], (size,)):
            return len(X)
    return None


def _holds_objects(value: object) -> bool:
    """Return whether value is a collection like a list, rather than an array of numbers."""
    if value is None:
        return False
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1
    is_array = hasattr(value, "__array__") or issparse(value) or isinstance(value, memoryview)
    return _is_collection(value) and not is_array


def _is_flat_arrays(B: object) -> bool:
    """Return whether B is a list of several flat arrays, which may be rows or may be modes."""
    if not isinstance(B, list) or len(B) < 2:
        return False
    return all(isinstance(item, np.ndarray) and item.ndim == 1 for item in B)


def _settle_flat_arrays(given: _Arguments) -> None:
    """Read B's flat arrays as the rows of a matrix, or if they cannot be, as one for each mode."""
    n = _count_states(given["A"])
    B = given["B"]
    if B.shape[1:] != (n,):
        return
    modes = _count_modes(given, n, n)
    if len(B) != n:
        if modes in (None, len(B)):
            given["B"] = B[:, :, None]
    elif modes in (None, n) and given["R"].shape[-2:] != (n, n):
        warnings.warn(_AMBIGUOUS_B.format(n=n), UserWarning, stacklevel=_caller_level())


def _caller_level() -> int:
    """Return the stacklevel at which a warning names the line that built the Problem."""
    level = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals is globals() and frame.f_code.co_name != "<module>":
        frame = frame.f_back
        level += 1
    return level


def _read_sequence(given: _Array | None, M: int) -> _Array:
    """Return the modes of one cycle."""
    if given is None:
        return np.arange(M, dtype=np.int64)
    order = np.atleast_1d(given.squeeze())
    if order.ndim != 1 or not order.size:
        raise _refusal("sequence", "a flat list of modes", f"shape {order.shape}")
    for value in sorted(set(order.tolist()) - set(range(M))):
        mode = _whole_number(value)
        if mode is not None and 0 <= mode < M:
            continue
        got = str(value if mode is None else mode)
        if mode == M == order.max() and 0 not in order:
            got += ": modes count from 0, so subtract 1"
        raise _refusal("sequence", f"modes from 0 to {M - 1}", got)
    return order.round().astype(np.int64)


class Problem:
    """A switched linear system, a quadratic cost, constraints and a sequence of phases.

    With M modes, n states, m inputs and K phases, x̃ = x - x_ref and ũ = u - u_ref::

        minimise    ∫ (½ x̃ᵀQx̃ + x̃ᵀNũ + ½ ũᵀRũ + cost_rate) dt + ½ eᵀE e,  e = x(tf) - xf_ref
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
    x_ref, u_ref : array_like, (n,) and (m,)
        The references.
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
        The reference of the terminal cost. By default x_ref.

    Attributes
    ----------
    modes : ndarray, (K,)
        The mode of each phase: sequence, repeated cycles times.

    Raises
    ------
    ValueError
        If an argument is malformed, or plainly contradicts another.
    """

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
        u_min: Any = -np.inf,
        u_max: Any = np.inf,
        delta_min: Any = 0,
        delta_max: Any = np.inf,
        x_min: Any = -np.inf,
        x_max: Any = np.inf,
        xf_min: Any = -np.inf,
        xf_max: Any = np.inf,
        path: Any = None,
        terminal: Any = None,
        min_dwell: Any = 0,
        soft: Any = np.inf,
        cost_rate: Any = 0,
        tf_min: float | None = None,
        xf_ref: ArrayLike | None = None,
    ) -> None:
        arguments = dict(locals())
        del arguments["self"]
        with np.errstate(all="ignore"):  # sums of huge bounds, such as 1e308, may overflow
            self._read(arguments)
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self._frozen = True

    def _read(self, arguments: _Arguments) -> None:
        """Set every attribute. _given keeps the arguments in short form, for replace and pickle."""
        if _holds_objects(arguments["B"]):
            arguments["B"] = _listed("B", arguments["B"])
        given = self._given = _read_arrays(arguments)
        if _has_one_state(given["A"], given["x0"]):
            _stack_scalar_modes(given)
        elif _is_flat_arrays(arguments["B"]):
            _settle_flat_arrays(given)
        M, n, m = self._read_dynamics()
        self._read_cost(M, n, m)
        self.u_min, self.u_max = self._read_box("u_min", "u_max", m, M)
        self.x_min, self.x_max = self._read_box("x_min", "x_max", n, M)
        self.xf_min, self.xf_max = self._read_box("xf_min", "xf_max", n)
        self._read_softness(n)
        self._read_phases(M, n + 1 + m + len(self._soft_states))
        self._read_horizon()
        self._read_durations()
        self._read_dwell(M)
        self._model = self._build_model(M, n, m)
        self._check_cost(m)
        self._poles = np.linalg.eigvals(self.A).astype(complex)
        constraints = self._box_constraints(M, n, m) + self._read_path(M, n, m)
        constraints += self._read_terminal(M, n)
        self._rows = self._build_rows(constraints, M, n, m)
        if self._rows.state_rows:
            self._check_oscillation()
            self._rows = self._rows._replace(excused=self._excuse_x0(M, n))

    def _read_dynamics(self) -> tuple[int, int, int]:
        """Set A, B, c and x0. Return M, n and m."""
        given = self._given
        A, B = given["A"], given["B"]
        n = _count_states(A)
        m = _count_inputs(A, B, n)
        M = _count_modes(given, n, m) or 1
        fits = _MODE_BYTES * M * (n + 1 + m) ** 2 <= _MAX_BYTES
        _require(fits, "A", "(M, n, m) that fit in 4 GiB", (M, n, m))
        if B is None:
            B = np.zeros((n, 0))
        self.A = _shaped("A", A, (n, n), M)
        self.B = _shaped("B", B, (n, m), M, fill=False)
        self.c = _shaped("c", given["c"], (n,), M)
        self.x0 = _shaped("x0", given["x0"], (n,), fill=False)
        return M, n, m

    def _read_cost(self, M: int, n: int, m: int) -> None:
        """Set the weights and the references."""
        given = self._given
        self.Q = _weight("Q", given["Q"], n, M)
        self.R = _weight("R", given["R"], m, M)
        self.N = _shaped("N", given["N"], (n, m), M, fill=False)
        self.E = _weight("E", given["E"], n)
        self.x_ref = _shaped("x_ref", given["x_ref"], (n,))
        self.u_ref = _shaped("u_ref", given["u_ref"], (m,))
        final = given["xf_ref"]
        self.xf_ref = self.x_ref if final is None else _shaped("xf_ref", final, (n,))
        self.cost_rate = _shaped("cost_rate", given["cost_rate"], (M,))
        least = min(self.cost_rate.tolist())
        _require(least >= 0, "cost_rate", "rates of at least 0", least)

    def _read_softness(self, n: int) -> None:
        """Set soft, and _soft_states: those that have a soft bound, and so a slack."""
        self.soft = _shaped("soft", self._given["soft"], (n,))
        least = min(self.soft.tolist())
        _require(least > 0, "soft", "positive weights, or inf for a hard bound", least)
        self._soft_states = np.zeros(0, int)
        if least < math.inf:
            is_bounded = np.isfinite((self.x_min, self.x_max)).any(axis=(0, 1))
            self._soft_states = np.flatnonzero(is_bounded & np.isfinite(self.soft))

    def _read_box(self, low: str, high: str, size: int, M: int = 0) -> tuple[_Array, _Array]:
        """Return the pair of bounds with these names."""
        lo = _shaped(low, self._given[low], (size,), M)
        hi = _shaped(high, self._given[high], (size,), M)
        return _uncrossed(low, lo, high, hi), hi

    def _read_phases(self, M: int, p: int) -> None:
        """Set the sequence, the cycles and the mode of each phase."""
        cycles = self._given["cycles"]
        self.cycles = self._given["cycles"] = 1 if cycles is None else _integer("cycles", cycles, 1)
        self.sequence = _read_sequence(self._given["sequence"], M)
        K = len(self.sequence) * self.cycles
        most = min(_MAX_PHASES, _MAX_BYTES // (_PHASE_BYTES * p * p))
        if K > most:
            expected = f"at most {most:,} phases in all (len(sequence) * cycles)"
            raise _refusal("cycles", expected, f"{K:,}")
        self.modes = self.sequence[None].repeat(self.cycles, axis=0).ravel()

    def _read_horizon(self) -> None:
        """Set t0, tf and tf_min, and _rounding: how far durations may miss the horizon."""
        self.t0 = float(_shaped("t0", self._given["t0"], ()))
        self.tf = float(_shaped("tf", self._given["tf"], ()))
        horizon = self.tf - self.t0
        if not 0 < horizon < math.inf:
            raise _refusal("tf", f"a time after t0 = {self.t0}", self.tf)
        self._rounding = _DOUBLE_ROUNDING * horizon + _LAST_DIGIT * abs(self.tf)
        self.tf_min: float | None = None
        if self._given["tf_min"] is not None:
            earliest = float(_shaped("tf_min", self._given["tf_min"], ()))
            self.tf_min = min(max(earliest, self.t0), self.tf)
            if abs(earliest - self.tf_min) > _precision(earliest, self.t0, self.tf) * horizon:
                raise _refusal("tf_min", f"a time from t0 = {self.t0} to tf = {self.tf}", earliest)

    @property
    def _shortest(self) -> float:
        """The length of the shortest horizon allowed."""
        return (self.tf if self.tf_min is None else self.tf_min) - self.t0

    def _nearly_reaches(self, total: float, *terms: ArrayLike) -> bool:
        """Return whether a total of these times is the shortest horizon, but for rounding."""
        return total > 0 and self._nearly_fills(
            total + (self.tf - self.t0 - self._shortest), *terms
        )

    def _nearly_fills(self, total: float, *terms: ArrayLike) -> bool:
        """Return whether a total of these lengths of time is the horizon, but for rounding."""
        horizon = self.tf - self.t0
        miss = abs(total - horizon) - self._rounding
        if miss > _SINGLE_ROUNDING * horizon:
            return False
        return miss <= 0 or miss <= _precision(self.t0, self.tf, *terms) * horizon

    def _read_durations(self) -> None:
        """Set the bounds on the durations, scaled to fill the horizon if they miss by rounding."""
        lo, hi = self._read_box("delta_min", "delta_max", len(self.modes))
        horizon = self.tf - self.t0
        lo = _nonnegative("delta_min", lo, "durations", horizon)
        hi = np.maximum(hi, lo)
        least, most = lo.sum(), hi.sum()
        if least > horizon + self._rounding:
            if not self._nearly_fills(least, lo):
                raise _refusal("delta_min", f"a sum of at most tf - t0 = {horizon}", least)
            shrunk = lo * (horizon / least)
            lo, hi = shrunk, np.where(lo == hi, shrunk, hi)
        elif most < self._shortest - self._rounding:
            if not self._nearly_reaches(most, hi):
                end = "tf" if self.tf_min is None else "tf_min"
                raise _refusal(
                    "delta_max", f"a sum of at least {end} - t0 = {self._shortest}", most
                )
            stretched = hi * (self._shortest / most)
            lo, hi = np.where(lo == hi, stretched, lo), stretched
        self.delta_min, self.delta_max = lo, hi

    def _read_dwell(self, M: int) -> None:
        """Set min_dwell, which must leave room for the stays that cannot be skipped."""
        dwell = self.min_dwell = _shaped("min_dwell", self._given["min_dwell"], (M,))
        if not np.count_nonzero(dwell):
            return
        horizon = self.tf - self.t0
        dwell = self.min_dwell = _nonnegative("min_dwell", dwell, "times", horizon)
        forced = self.delta_min > 0
        if forced.any():
            modes = self.modes[forced]
            firsts = np.flatnonzero(np.diff(modes, prepend=-1))
            by_phases = np.add.reduceat(self.delta_min[forced], firsts)
            by_dwell = dwell[modes[firsts]]
        else:  # one stay is enough
            by_phases = np.zeros(1)
            by_dwell = dwell[self.sequence].min(keepdims=True)
        need = np.maximum(by_phases, by_dwell).sum()
        if need <= horizon + self._rounding:
            return
        if not self._nearly_fills(need, dwell):
            expected = f"stays that fit in tf - t0 = {horizon}"
            raise _refusal("min_dwell", expected, f"a need for {need}")
        binding = by_dwell[by_dwell > by_phases].sum()
        self.min_dwell = dwell * (1 - (need - horizon) / binding)

    def _box_constraints(self, M: int, n: int, m: int) -> list[_Constraint]:
        """List the bounds on the state as constraints. A soft one bounds x + s or x - s."""
        constraints = []
        if np.count_nonzero(np.isfinite((self.x_min, self.x_max))):
            states = np.eye(n, len(self._model.E) - 1)
            slacks = np.zeros(states.shape)
            slacks[self._soft_states, n + m + np.arange(len(self._soft_states))] = 1
            none = np.full(n, math.inf)
            for mode in range(M):
                lo, hi = self.x_min[mode], self.x_max[mode]
                constraints.append(_Constraint(mode, "x_min", "x_max", states + slacks, lo, none))
                constraints.append(_Constraint(mode, "x_min", "x_max", states - slacks, -none, hi))
        if np.count_nonzero(np.isfinite((self.xf_min, self.xf_max))):
            self._fit_target()
            lo, hi = self.xf_min, self.xf_max
            constraints.append(_Constraint(M, "xf_min", "xf_max", np.eye(n), lo, hi))
        return constraints

    def _fit_target(self) -> None:
        """Move a target onto a bound that it misses by rounding. Refuse one that no mode allows."""
        lo, hi = self.xf_min, self.xf_max
        outside = ((lo > self.x_max) | (hi < self.x_min)) & np.isinf(self.soft)
        if not np.count_nonzero(outside):
            return
        lo, hi = lo.copy(), hi.copy()
        for mode, j in np.argwhere(outside).tolist():
            if lo[j] > self.x_max[mode, j]:
                edge, bound = lo[j], self.x_max[mode, j]
            else:
                edge, bound = hi[j], self.x_min[mode, j]
            if math.isfinite(edge + bound) and _nearly_equal(edge, bound):
                outside[mode, j] = False
                if lo[j] == edge:
                    lo[j] = bound
                if hi[j] == edge:
                    hi[j] = bound
        if outside.any(axis=1).all():
            expected = "a target that x_min and x_max allow in some mode"
            raise _refusal("xf_min and xf_max", expected, f"{lo.tolist()} to {hi.tolist()}")
        self.xf_min, self.xf_max = lo, hi

    def _read_path(self, M: int, n: int, m: int) -> list[_Constraint]:
        """Set path, and list its constraints."""
        given = self._given["path"]
        self.path: Any
        if given is not None and _is_collection(given):
            items = _listed("path", given)
            if len(items) not in (0, M):
                hint = "to impose several, stack their rows in one LinearConstraint"
                raise _refusal("path", f"a list of {M}, one for each mode ({hint})", len(items))
            names = [f"path[{mode}]" for mode in range(len(items))]
            each = [_linear(names[mode], item, n + m, "[x; u]") for mode, item in enumerate(items)]
            self.path = tuple(each) or None
        else:
            self.path = _linear("path", given, n + m, "[x; u]")
            names, each = ["path"] * M, [self.path] * M
        self._given["path"] = self.path
        return [
            _Constraint(mode, f"{names[mode]}.lb", f"{names[mode]}.ub", rows.A, rows.lb, rows.ub)
            for mode, rows in enumerate(each)
            if rows is not None
        ]

    def _read_terminal(self, M: int, n: int) -> list[_Constraint]:
        """Set terminal, and list its constraint."""
        rows = _linear("terminal", self._given["terminal"], n, "x(tf)")
        self.terminal = self._given["terminal"] = rows
        if rows is None:
            return []
        return [_Constraint(M, "terminal.lb", "terminal.ub", rows.A, rows.lb, rows.ub)]

    def _build_model(self, M: int, n: int, m: int) -> _Model:
        """Stack the data for z = [x - x_ref; 1; u - u_ref; slack]. A slack is one more input."""
        p = n + 1 + m + len(self._soft_states)
        x, u = slice(n), slice(n + 1, n + 1 + m)
        Z = np.zeros((M, p, p))
        Z[:, x, x] = self.A
        Z[:, x, n] = self.c + self.A @ self.x_ref + self.B @ self.u_ref
        Z[:, x, u] = self.B
        W = np.zeros((M, p, p))
        W[:, x, x] = self.Q
        W[:, x, u] = self.N
        W[:, u, x] = self.N.swapaxes(1, 2)
        W[:, u, u] = self.R
        W[:, n, n] = 2 * self.cost_rate
        for j, state in enumerate(self._soft_states.tolist(), n + 1 + m):
            W[:, j, j] = self.soft[state]
        error = np.eye(n, p)  # error @ z is x - xf_ref
        error[:, n] = self.x_ref - self.xf_ref
        start = np.zeros(p)
        start[x] = self.x0 - self.x_ref
        start[n] = 1
        E = error.T @ self.E @ error
        return _Model(n, Z, W, E, start, _shared_terms(Z, W, n, self.tf - self.t0))

    def _check_cost(self, m: int) -> None:
        """Refuse a cost that is not convex, or that leaves an unbounded input without weight."""
        if np.count_nonzero(self.N):
            lowest = _lowest_eigenvalue(self._model.W)
            if lowest < _INDEFINITE:
                expected = "a positive semidefinite [[Q, N], [N.T, R]]"
                raise _refusal("N", expected, f"a scaled eigenvalue of {lowest:.3g}")
        if _lowest_eigenvalue(self.R) < _SINGULAR:
            free = np.isinf(self.u_min) | np.isinf(self.u_max)
            on_free = np.where(free[:, None] & free[:, :, None], self.R, np.eye(m))
            if _lowest_eigenvalue(on_free) < _SINGULAR:
                expected = "a definite weight on inputs that lack u_min or u_max"
                raise _refusal("R", expected, "a singular one")

    def _state_rows(self, constraints: list[_Constraint], M: int, n: int, m: int) -> _RowTable:
        """Turn constraints into distinct rows aᵀz ≤ 0."""
        table: _RowTable = {}
        reference = np.concatenate([self.x_ref, self.u_ref, np.zeros(len(self._soft_states))])
        for mode, low, high, C, lo, hi in constraints:
            centres = (C @ reference[: C.shape[1]]).tolist()
            padding = [0.0] * (len(reference) - C.shape[1])
            for name, sign, bounds in ((low, -1, lo), (high, 1, hi)):
                for j in np.isfinite(bounds).nonzero()[0].tolist():
                    row = (sign * C[j]).tolist() + padding
                    row.insert(n, sign * (centres[j] - bounds[j]))
                    _, modes = table.setdefault((mode == M, *row), (f"{name}[{j}]", []))
                    modes.append(mode)
        return table

    def _input_rows(self, box: _Array, n: int, m: int) -> _RowTable:
        """Turn the bounds on the inputs into distinct rows. Equal bounds need none."""
        table: _RowTable = {}
        for mode, (lo, hi) in enumerate(box.tolist()):
            for j in range(n + 1, n + 1 + m):
                for name, sign, bound in (("u_min", -1, lo[j]), ("u_max", 1, hi[j])):
                    if math.isfinite(bound) and lo[j] < hi[j]:
                        row = [0.0] * len(lo)
                        row[j], row[n] = sign, -sign * bound
                        _, modes = table.setdefault((False, *row), (f"{name}[{j - n - 1}]", []))
                        modes.append(mode)
        return table

    def _build_rows(self, constraints: list[_Constraint], M: int, n: int, m: int) -> _Rows:
        """Gather every constraint in the solver's form."""
        p = len(self._model.E)
        box = np.empty((M, 2, p))
        box[:] = [[-math.inf], [math.inf]]
        box[:, 0, n + 1 : n + 1 + m] = self.u_min - self.u_ref
        box[:, 1, n + 1 : n + 1 + m] = self.u_max - self.u_ref
        on_states = self._state_rows(constraints, M, n, m) if constraints else {}
        entries = [*on_states.items(), *self._input_rows(box, n, m).items()]
        a = np.array([key[1:] for key, _ in entries], float).reshape(-1, p)
        names = [name for _, (name, _) in entries]
        binds = np.zeros((M + 1, len(a)), bool)
        for row, (_, (_, modes)) in enumerate(entries):
            binds[modes, row] = True
        fades = ~binds[M] & (a[:, n + 1 :].any(axis=1) | ~binds[:M].all(axis=0))
        rho = np.abs(a[:, n + 1 + m :]) @ self.soft[self._soft_states]
        rho[rho == 0] = math.inf
        held = box[:, 0] == box[:, 1]
        inputs = (box, held, np.where(held, box[:, 0], 0.0))
        count, excused = len(on_states), np.zeros(len(a))
        instants = _instants(binds, fades, count)
        return _Rows(a, names, count, binds, fades, excused, rho, *inputs, instants)

    def _excuse_x0(self, M: int, n: int) -> _Array:
        """Return the rounding error by which x0 breaks each row, or refuse a greater breach."""
        a, binds = self._rows.a, self._rows.binds
        applies = ~(a[:, n + 1 :].any(axis=1) | binds[M])
        excess = np.maximum(a @ self._model.start, 0) * applies
        if not np.count_nonzero(excess):
            return excess
        bound = np.abs(a[:, :n] @ self.x0 - excess)
        size = np.abs(a[:, :n]).sum(axis=1) * np.abs(self.x0).max()
        is_broken = excess > _X0_ROUNDING * size
        is_broken |= (excess > _X0_BOUND_SHARE * bound) & (bound > _DOUBLE_ROUNDING * size)
        if (binds[:M] & is_broken).any(axis=1).all():
            row = is_broken.argmax()
            name = self._rows.names[row]
            got = f"{self.x0}, which breaks {name} by {excess[row]:.3g}"
            if name.startswith("x_"):
                got += (
                    ": to let a measured state lie outside its bounds, give them a weight in soft"
                )
            raise _refusal("x0", "a state that some mode allows", got)
        return excess * ~is_broken

    def _check_oscillation(self) -> None:
        """Refuse a mode that turns too often for the peak finder to follow it."""
        if self._rows.binds[:-1, : self._rows.state_rows].any():
            fading = np.maximum(-self._poles.real / _DEAD, 1 / (self.tf - self.t0))
            radians = (np.abs(self._poles.imag) / fading).max()
            expected = "at most 1e7 radians of oscillation under state constraints"
            _require(radians <= _MAX_RADIANS, "A", expected, radians)

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of `Problem`.
        """
        return type(self)(**{**self._given, **changes})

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
        if _is_collection(systems) and not hasattr(systems, "dt") and not hasattr(systems, "B"):
            systems = _listed("systems", systems)
        else:
            systems = [systems]
        _require(systems, "systems", "at least one system", "none")
        for mode, system in enumerate(systems):
            _check_system(f"systems[{mode}]", system)
        if len(systems) == 1:
            return cls(systems[0].A, systems[0].B, **keywords)
        return cls([system.A for system in systems], [system.B for system in systems], **keywords)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in self.__dict__:
            raise AttributeError(f"a Problem is immutable: use problem.replace({name}=...)")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a Problem is immutable")

    def __getstate__(self) -> dict[str, Any]:
        return {"format": 1, "arguments": self._given}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _require(state["format"] == 1, "pickle", "format 1", f"{state['format']}: upgrade swclqr")
        Problem.__init__(self, **state["arguments"])

    def __repr__(self) -> str:
        M, n, m = self.B.shape
        sizes = f"modes={M}, states={n}, inputs={m}, phases={len(self.modes)}"
        if f"{self.t0:g}" == f"{self.tf:g}":  # a short horizon, late on the clock
            return f"Problem({sizes}, t0={self.t0}, tf={self.tf})"
        return f"Problem({sizes}, t0={self.t0:g}, tf={self.tf:g})"


def _check_system(name: str, system: Any) -> None:
    """Refuse anything but a continuous-time state-space object."""
    if not hasattr(system, "A") or not hasattr(system, "B"):
        expected = "a state-space object with A and B (see control.ss, or to_ss in scipy.signal)"
        raise _refusal(name, expected, type(system).__name__)
    dt = getattr(system, "dt", None)
    if dt:
        raise _refusal(name, "a continuous-time system", f"a discrete-time one with dt={dt}")


def _check_problem(problem: object) -> None:
    """Refuse anything but a Problem."""
    _require(isinstance(problem, Problem), "problem", "a Problem", type(problem).__name__)


# ---- Trajectory and Solution ---------------------------------------------------------------------

_BATCH = 1024  # times for which state() forms transitions at once, to bound its memory


def _phase_ends(problem: Problem, delta: _Array) -> _Array:
    """Return the times (K + 1,) at which phases meet. A horizon that is filled ends on tf."""
    t = problem.t0 + _running_sum(delta)
    allowed = _RUNNING_SUM * _DOUBLE_ROUNDING * (problem.tf - problem.t0)
    if abs(t[-1] - problem.tf) <= allowed or problem._nearly_fills(t[-1] - problem.t0, delta):
        t[t >= min(t[-1], problem.tf)] = problem.tf
    return t


class Trajectory:
    """A schedule with its states and its cost, as `simulate` returns it.

    Attributes
    ----------
    problem : Problem
    J : float
        The cost.
    u, delta, modes : ndarray, (K, m), (K,) and (K,)
        The input, the duration and the mode of each phase. A skipped phase lasts exactly 0.
    x, t : ndarray, (K + 1, n) and (K + 1,)
        The states and the times at the ends of the phases.
    tau : ndarray, (K - 1,)
        The switching instants, t[1:-1].
    """

    def __init__(self, problem: Problem, J: float, u: _Array, delta: _Array, x: _Array) -> None:
        self.problem = problem
        self.J = float(J)
        self.u = u
        self.delta = delta
        self.x = x
        self.modes = problem.modes.copy()
        self.t = _phase_ends(problem, delta)
        self.tau = self.t[1:-1]

    def _read_times(self, t: ArrayLike) -> _Array:
        """Return times within the horizon. One that misses it by rounding moves to its end."""
        times = _real("t", t)
        first, last = self.t[0], self.t[-1]
        outside = times[(times < first) | (times > last)]
        if not outside.size:
            return times
        allowed = _RUNNING_SUM * _precision(outside, first, last) * (last - first)
        allowed += _RUNNING_SUM * _LAST_DIGIT * max(abs(first), abs(last))
        refused = outside[(outside < first - allowed) | (outside > last + allowed)]
        if refused.size:
            raise _refusal("t", f"times within the horizon [{first}, {last}]", refused[:1].tolist())
        return times.clip(first, last)

    def _locate(self, t: ArrayLike) -> tuple[_Array, _Array]:
        """Return the phase that runs at each time, and for how long it has run."""
        times = self._read_times(t)
        used = np.flatnonzero(self.delta)
        if not used.size:
            used = np.zeros(1, int)
        phase = used[np.searchsorted(self.t[used[1:]], times, side="right")]
        return phase, np.maximum(times - self.t[phase], 0)

    def state(self, t: ArrayLike) -> _Array:
        """Return the exact state, (n,) or (..., n), at a time or an array of times."""
        phase, elapsed = self._locate(t)
        shape = np.shape(phase)
        phase, elapsed = np.ravel(phase), np.ravel(elapsed)
        problem = self.problem
        n = len(problem.x0)
        ones = np.ones((len(self.u), 1))
        z = np.hstack([self.x[:-1] - problem.x_ref, ones, self.u - problem.u_ref])
        x = np.empty((len(phase), n))
        for first in range(0, len(phase), _BATCH):
            batch = slice(first, first + _BATCH)
            F, _ = _phases(problem._model, self.modes[phase[batch]], elapsed[batch])
            x[batch] = np.einsum("kij,kj->ki", F[:, :n, : z.shape[1]], z[phase[batch]])
        return x.reshape(*shape, n) + problem.x_ref

    def gains(self) -> _Array:
        """Return the LQR gains (K, m, n), for u = u[k] - gains[k] @ (x - x[k]) as phase k starts.

        An input on its bound, or in a skipped phase, has a row of zeros. State bounds play no part.
        """
        problem, model = self.problem, self.problem._model
        _, n, m = problem.B.shape
        is_inside = (problem.u_min[self.modes] < self.u) & (self.u < problem.u_max[self.modes])
        held = np.ones((len(self.modes), len(model.E)), bool)
        held[:, n + 1 : n + 1 + m] = ~is_inside | (self.delta == 0)[:, None]
        with np.errstate(all="ignore"):
            gains = _feedback(model, self.modes.copy(), np.array(self.delta, float), held)[:, :m]
        _check_finite(gains)
        return gains

    def input(self, t: ArrayLike) -> _Array:
        """Return the input, (m,) or (..., m). At a switching instant the new phase counts."""
        phase, _ = self._locate(t)
        return self.u.take(phase, axis=0)

    def mode(self, t: ArrayLike) -> Any:
        """Return the mode, an int or an array. At a switching instant the new phase counts."""
        phase, _ = self._locate(t)
        modes = self.modes[phase]
        return modes if modes.ndim else int(modes)

    def schedule(self) -> list[tuple[int, float, float]]:
        """Return the stays as (mode, start, end): skipped phases dropped, neighbours merged."""
        used = np.flatnonzero(self.delta)
        firsts = used[np.diff(self.modes[used], prepend=-1) != 0]
        edges = [*self.t[firsts].tolist(), float(self.t[-1])]
        return list(zip(self.modes[firsts].tolist(), edges[:-1], edges[1:], strict=True))

    def plot(
        self,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        mode_names: Iterable[str] | None = None,
    ) -> Any:
        """Draw the states and the inputs, with their bounds, the references and the modes.

        Curves share a panel unless that would draw one of them flat.

        Parameters
        ----------
        state_names, input_names, mode_names : iterable of str, optional
            A name for each state, input and mode, for the legends.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        ImportError
            Without matplotlib 3.7 or later.
        """
        M, n, m = self.problem.B.shape
        states = _state_curves(self, _read_names("state_names", state_names, n, "x[{}]"))
        inputs = _input_curves(self, _read_names("input_names", input_names, m, "u[{}]"))
        return _draw(self, states, inputs, _read_names("mode_names", mode_names, M, "mode {}"))

    def _summary(self) -> str:
        """Return the cost and the number of phases in use, for a repr."""
        return f"J={self.J:.8g}, {np.count_nonzero(self.delta)} of {len(self.delta)} phases used"

    def __repr__(self) -> str:
        return f"Trajectory({self._summary()})"


class Solution(Trajectory):
    """A `Trajectory` with the verdict of `solve`.

    Attributes
    ----------
    success : bool
        Whether swclqr's own checks find the result feasible and a local minimum.
    message : str
        The outcome and, if it falls short, what to try.
    optimality : float
        The fraction of J that a Newton step along the projected gradient would still save.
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


# ---- Plots ---------------------------------------------------------------------------------------

_MATPLOTLIB = (3, 7)  # the first release that can put a figure's legend outside its panels
_SAMPLES = 2001  # times at which the states are drawn, besides the switchings: two to a pixel
_LEAST_SHARE = 0.2  # of a panel's height, below which a curve looks flat beside the others
_REFERENCE_SHARE = 0.05  # the share that a curve may shrink to, to bring its reference into view
_CONSTANT = 1e-9  # a curve that varies by less than this fraction of its value is flat anyway
_LARGEST_DRAWN = 1e300  # beyond this, matplotlib overflows as it places the ticks
_MAX_PANELS = 6  # for the states, and again for the inputs: more would not fit on a screen
_MAX_BANDS = 30  # stays. More bands would be stripes across the curves
_MARGIN = 0.08  # of a panel's range, left free above and below
_PANEL_INCHES = 1.6
_LEGEND_ROWS = 6  # the most that fit beside a panel
_BOUND_STYLE = {"linestyle": "--", "linewidth": 1}
_REFERENCE_STYLE = {"linestyle": ":", "linewidth": 1.5}
_END_STYLE = {"linestyle": "", "marker": "o", "markerfacecolor": "none", "clip_on": False}


class _Curve(NamedTuple):
    """One state or input, ready to draw."""

    name: str
    colour: str
    times: _Array
    values: _Array
    drawstyle: str
    bounds: _Array  # (M, 2), lower and upper, in each mode
    reference: _Array  # (M,), or NaN in a mode that does not weigh it
    end_reference: float  # of the terminal cost, or NaN


def _read_names(name: str, given: Any, count: int, pattern: str) -> list[str]:
    """Return count names: those given, or else the pattern with each index."""
    if given is None:
        return [pattern.format(j) for j in range(count)]
    names = _listed(name, given) if _is_collection(given) else [given]
    _require(len(names) == count, name, f"a list of {count}", f"{len(names)}: {names}")
    return [str(item) for item in names]


def _state_curves(trajectory: Trajectory, names: list[str]) -> list[_Curve]:
    """Return a curve for each state."""
    problem, t = trajectory.problem, trajectory.t
    times = np.union1d(np.linspace(t[0], t[-1], _SAMPLES), t)
    with np.errstate(all="ignore"):  # a solution that overflowed is drawn as far as it goes
        x = trajectory.state(times)
    x[np.abs(x) > _LARGEST_DRAWN] = np.nan
    bounds = np.stack([problem.x_min, problem.x_max], axis=2)
    running = np.where(problem.Q.diagonal(0, 1, 2) > 0, problem.x_ref, np.nan)
    final = np.where(problem.E.diagonal() > 0, problem.xf_ref, np.nan)
    return [
        _Curve(name, f"C{j}", times, x[:, j], "default", bounds[:, j], running[:, j], final[j])
        for j, name in enumerate(names)
    ]


def _input_curves(trajectory: Trajectory, names: list[str]) -> list[_Curve]:
    """Return a curve for each input."""
    problem = trajectory.problem
    edges = np.unique(trajectory.t)
    u = trajectory.input(edges)
    bounds = np.stack([problem.u_min, problem.u_max], axis=2)
    no_reference = np.full(len(bounds), np.nan)
    return [
        _Curve(name, f"C{j}", edges, u[:, j], "steps-post", bounds[:, j], no_reference, np.nan)
        for j, name in enumerate(names)
    ]


class _Extent(NamedTuple):
    """The room that a curve, or a panel of curves, needs on its axis."""

    low: float
    high: float
    span: float  # the range of the curve that varies least, or inf if all are constant

    def joined(self, other: "_Extent") -> "_Extent":
        """Return the extent of both on one axis."""
        low, high = min(self.low, other.low), max(self.high, other.high)
        return _Extent(low, high, min(self.span, other.span))

    def shows(self, share: float) -> bool:
        """Return whether every curve that varies fills this share of the height."""
        return self.span >= share * (self.high - self.low)


def _extent(curve: _Curve) -> _Extent:
    """Return the range of a curve, and of its references unless they would flatten it."""
    values = curve.values[np.isfinite(curve.values)]
    if not values.size:
        return _Extent(0.0, 0.0, math.inf)
    low, high = float(values.min()), float(values.max())
    varies = high - low > _CONSTANT * max(abs(low), abs(high))
    extent = _Extent(low, high, high - low if varies else math.inf)
    references = np.append(curve.reference, curve.end_reference)
    for reference in references[np.isfinite(references)].tolist():
        wider = extent.joined(_Extent(reference, reference, math.inf))
        if wider.shows(_REFERENCE_SHARE):
            extent = wider
    return extent


def _panels(curves: list[_Curve], share: float = _LEAST_SHARE) -> list[list[_Curve]]:
    """Put each curve into the first panel where it neither looks flat nor flattens another."""
    panels: list[list[_Curve]] = []
    extents: list[_Extent] = []
    for curve in curves:
        own = _extent(curve)
        for k, extent in enumerate(extents):
            if extent.joined(own).shows(share) or share == 0:
                panels[k].append(curve)
                extents[k] = extent.joined(own)
                break
        else:
            panels.append([curve])
            extents.append(own)
    if len(panels) > _MAX_PANELS:
        return _panels(curves, share / 2 if share > _CONSTANT else 0)
    return panels


def _limits(curves: list[_Curve]) -> tuple[float, float]:
    """Return the bottom and the top of a panel."""
    low, high, span = reduce(_Extent.joined, map(_extent, curves))
    height = high - low
    if span == math.inf:
        height = max(height, abs(low), abs(high)) or 1.0
    return low - _MARGIN * height, high + _MARGIN * height


def _draw_panel(ax: Any, trajectory: Trajectory, curves: list[_Curve]) -> set[str]:
    """Draw curves with the bounds and references that are in view. Return which kinds those are."""
    bottom, top = _limits(curves)
    ax.set_ylim(bottom, top)
    lines = []
    for curve in curves:
        style = {"color": curve.colour, "drawstyle": curve.drawstyle, "label": curve.name}
        lines += ax.plot(curve.times, curve.values, **style)
    names = [curve.name for curve in curves]
    columns = math.ceil(len(curves) / _LEGEND_ROWS)
    ax.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncol=columns)

    edges = np.unique(trajectory.t)
    modes = trajectory.mode(edges)
    drawn = set()
    for curve in curves:
        lower, upper = curve.bounds[modes].T
        guides = [
            ("bound", lower, _BOUND_STYLE),
            ("bound", upper, _BOUND_STYLE),
            ("reference", curve.reference[modes], _REFERENCE_STYLE),
        ]
        for kind, levels, guide_style in guides:
            in_view = (bottom <= levels) & (levels <= top)
            if in_view.any():
                times, steps = _level_steps(edges, np.where(in_view, levels, np.nan))
                ax.plot(times, steps, color=curve.colour, **guide_style)
                drawn.add(kind)
        if bottom <= curve.end_reference <= top:
            ax.plot(edges[-1], curve.end_reference, color=curve.colour, **_END_STYLE)
            drawn.add("final reference")
    return drawn


def _level_steps(edges: _Array, levels: _Array) -> tuple[_Array, _Array]:
    """Return the corners of a line that holds each level from its edge to the next."""
    return edges.repeat(2)[1:-1], levels[:-1].repeat(2)


def _draw_bands(axes: Any, stays: list[tuple[int, float, float]], colours: Any) -> dict[int, Any]:
    """Shade each stay behind the curves. Return a patch for each mode."""
    patches = {}
    for mode, start, end in stays:
        for ax in axes:
            patches[mode] = ax.axvspan(start, end, color=colours(mode), alpha=0.4, linewidth=0)
    return patches


def _draw_strip(ax: Any, stays: list[tuple[int, float, float]], colours: Any) -> dict[int, Any]:
    """Draw the stays in a panel of their own, one row to a mode. Return a patch for each mode."""
    patches = {}
    for row, mode in enumerate(sorted({mode for mode, _, _ in stays})):
        bars = [(start, end - start) for other, start, end in stays if other == mode]
        patches[mode] = ax.broken_barh(bars, (row, 1), facecolor=colours(mode), linewidth=0)
    ax.set(ylabel="mode", yticks=[], ylim=(len(patches), 0))
    return patches


def _draw_key(figure: Any, drawn: set[str]) -> None:
    """Say below the panels what the dashes, the dots and the rings stand for."""
    from matplotlib.lines import Line2D

    styles: dict[str, dict[str, Any]] = {
        "bound": _BOUND_STYLE,
        "reference": _REFERENCE_STYLE,
        "final reference": _END_STYLE,
    }
    kinds = [kind for kind in styles if kind in drawn]
    samples = [Line2D([], [], color="grey", **styles[kind]) for kind in kinds]
    if kinds:
        figure.legend(samples, kinds, loc="outside lower center", ncol=len(kinds), frameon=False)


def _pyplot() -> Any:
    """Import matplotlib, which nothing but a plot needs."""
    needs = "plot() needs matplotlib 3.7 or later"
    try:
        import matplotlib
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(f"{needs}: pip install matplotlib") from error
    version = matplotlib.__version__
    if tuple(int(part) for part in version.split(".")[:2]) < _MATPLOTLIB:
        raise ImportError(f"{needs}, not {version}: pip install matplotlib --upgrade")
    return plt


def _draw(
    trajectory: Trajectory, states: list[_Curve], inputs: list[_Curve], mode_names: list[str]
) -> Any:
    """Return the figure: panels of states, panels of inputs, and a strip if the stays are many."""
    plt = _pyplot()
    panels = [("state", curves) for curves in _panels(states)]
    panels += [("input", curves) for curves in _panels(inputs)]
    stays = trajectory.schedule()
    has_strip = len(stays) > _MAX_BANDS
    heights = [_PANEL_INCHES] * len(panels)
    if has_strip:
        heights.append(_PANEL_INCHES / 3)
    figure = plt.figure(figsize=(8, 2.2 + sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]

    drawn: set[str] = set()
    for ax, (title, curves) in zip(axes, panels, strict=False):
        drawn |= _draw_panel(ax, trajectory, curves)
        ax.set_ylabel(title)
    colours = plt.get_cmap("Set3")
    if len(mode_names) > colours.N:
        colours = plt.get_cmap("turbo", len(mode_names))
    elif has_strip and len(mode_names) <= plt.get_cmap("Dark2").N:
        colours = plt.get_cmap("Dark2")  # thin bars need stronger colours than bands do
    if has_strip:
        patches = _draw_strip(axes[-1], stays, colours)
    else:
        patches = _draw_bands(axes, stays, colours)
    if stays:
        modes = sorted(patches)
        names = [mode_names[mode] for mode in modes]
        handles = [patches[mode] for mode in modes]
        figure.legend(handles, names, loc="outside upper center", ncol=6, frameon=False)
    _draw_key(figure, drawn)
    if trajectory.t[0] < trajectory.t[-1]:
        axes[-1].set_xlim(trajectory.t[0], trajectory.t[-1])
    axes[-1].set_xlabel("time")
    figure.align_ylabels()
    return figure


# ---- expm, cost_and_gradient and simulate --------------------------------------------------------

_EXPM_HORIZON = 1e-9  # lets _shared_terms take a step of 1 at once where X is nilpotent or tiny


def _check_finite(*results: _Array) -> None:
    """Refuse results that have overflowed."""
    for result in results:
        if np.count_nonzero(np.isfinite(result)) < result.size:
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
    if matrix.shape != (n, n) or n == 0:
        raise _refusal("X", "a square matrix", f"shape {matrix.shape}")
    if _MODE_BYTES * n * n > _MAX_BYTES:
        raise _refusal("X", "a matrix whose powers fit in 4 GiB", f"shape {matrix.shape}")
    Z = matrix[None]
    F = np.empty((n, n))
    no_gramian = F[:0]
    with np.errstate(all="ignore"):
        shared = _shared_terms(Z, np.zeros_like(Z), n, _EXPM_HORIZON)
        _phase(shared, 0, 1.0, F, no_gramian, np.empty((4, n, n)))
    _check_finite(F)
    return F


def _read_inputs(name: str, u: Any, K: int, m: int) -> _Array:
    """Return inputs (K, m). An autonomous system takes None, or anything empty."""
    if m == 0 and u is None:
        return np.zeros((K, 0))
    inputs = _real(name, u)
    if m == 0 and inputs.size == 0:
        return np.zeros((K, 0))
    return _shaped(name, inputs, (K, m))


def _read_delta(name: str, delta: Any, K: int) -> _Array:
    """Return durations (K,)."""
    return _nonnegative(name, _shaped(name, _real(name, delta), (K,)), "durations")


def _read_schedule(problem: Problem, u: Any, delta: Any) -> tuple[_Array, _Array]:
    """Return the inputs (K, m) and the durations (K,) of a problem's phases."""
    _check_problem(problem)
    K, m = len(problem.modes), len(problem.u_ref)
    return _read_inputs("u", u, K, m), _read_delta("delta", delta, K)


def _open_loop(problem: Problem, u: _Array, delta: _Array) -> _OpenLoop:
    """Sweep a schedule, with no slack."""
    model = problem._model
    inputs = np.zeros((len(u), len(model.E) - model.n - 1))
    inputs[:, : u.shape[1]] = u - problem.u_ref
    modes = problem.modes.copy()  # numba would compile anew for a read-only array
    with np.errstate(all="ignore"):
        swept = _cost_and_gradient(model, modes, inputs, delta)
    _check_finite(np.array(swept.J), swept.z)
    return swept


def cost_and_gradient(
    problem: Problem, u: ArrayLike | None, delta: ArrayLike
) -> tuple[float, _Array, _Array]:
    """Return the cost and its exact gradient (Theorems 1 and 2), in time linear in K.

    Parameters
    ----------
    problem : Problem
        Its bounds and constraints play no part here.
    u : array_like, (K, m)
        The inputs. None for an autonomous system.
    delta : array_like, (K,)
        Any durations of at least 0. They need not fill the horizon.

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
    inputs, durations = _read_schedule(problem, u, delta)
    swept = _open_loop(problem, inputs, durations)
    _check_finite(swept.dJ_du, swept.dJ_ddelta)
    return float(swept.J), swept.dJ_du[:, : inputs.shape[1]].copy(), swept.dJ_ddelta


def simulate(problem: Problem, u: ArrayLike | None, delta: ArrayLike) -> Trajectory:
    """Run a schedule from x0, in open loop.

    Parameters
    ----------
    problem, u, delta
        As for `cost_and_gradient`. The trajectory ends at t0 + sum(delta).

    Returns
    -------
    Trajectory
    """
    inputs, durations = _read_schedule(problem, u, delta)
    swept = _open_loop(problem, inputs, durations)
    x = swept.z[:, : len(problem.x0)] + problem.x_ref
    return Trajectory(problem, swept.J, inputs, durations, x)


# ---- solve: guesses and options ------------------------------------------------------------------

_NEGLIGIBLE = 1e-12  # of the longest phase of a guess: a shorter one counts as skipped
_MAX_STARTS = 1_000_000  # their seeds and their results are all kept in memory
_DEFAULT_TOL = 1e-10
_DEFAULT_MAX_ITER = 10_000
_MAX_MOVING = 5000  # free durations: their dense Hessian and its factors then take about 3 GiB


_Report = Callable[[_Rank, Solution], bool]  # takes the best result so far. True stops


class _Options(NamedTuple):
    """The arguments of `solve` that one start needs."""

    guess: list[_Guess]  # empty for none
    tol: float
    max_iter: int
    deadline: float
    max_phases: int | None
    report: _Report | None


def _shifted(problem: Problem, old: Trajectory) -> list[_Array]:
    """Return ways to carry durations (K,) over to a horizon that has receded.

    In the first, the phases end when they did, and the last one grows. In the second, the durations
    stay as they are. Dwell times would not let those adapt, so then the next phase opens instead.
    """
    overlaps = old.t[0] <= problem.t0 < old.t[-1]
    same_horizon = old.t[0] == problem.t0 and old.t[-1] == problem.tf
    if same_horizon or not overlaps:
        return [old.delta]
    ends = old.t.clip(problem.t0, problem.tf)
    if problem.tf_min is not None and old.t[-1] >= problem.tf_min:  # the end may stay where it was
        return [np.diff(ends), old.delta]
    last_grown = np.diff(np.where(old.t == old.t[-1], problem.tf, ends))
    if not problem.min_dwell.any():
        return [last_grown, old.delta]
    last_used = np.flatnonzero(old.delta)[-1]
    ends[min(last_used + 2, len(old.delta)) :] = problem.tf
    return [last_grown, np.diff(ends)]


def _is_pair(guess: Any, K: int) -> bool:
    """Return whether a guess is (u, delta), rather than two durations."""
    if not isinstance(guess, tuple | list) or len(guess) != 2:
        return False
    if all(np.isscalar(part) for part in guess):
        return False
    with suppress(_Ragged):  # as most pairs are
        array = _stacked(guess)
        if K == 2 and array.size == 2 and array.dtype != object:
            return False  # a column of two durations
    return True


def _guessed_durations(problem: Problem, guess: Any) -> _Array:
    """Return the durations (K,) of a guess that is (u, delta) or delta."""
    K, m = len(problem.modes), len(problem.u_ref)
    if not _is_pair(guess, K):
        return _read_delta("guess", guess, K)
    u, delta = guess
    if u is not None and m > 0:
        _read_inputs("guess's u", u, K, m)  # only checked: the best inputs follow from delta
    return _read_delta("guess", delta, K)


def _phases_used(modes: _Array, delta: _Array) -> _Guess:
    """Return the positions, the modes and the durations of the phases that are not skipped."""
    used = np.flatnonzero(delta > _NEGLIGIBLE * delta.max())
    return used, modes[used], delta[used]


def _read_guess(problem: Problem, guess: Any) -> list[_Guess]:
    """Check a guess, and return the phases that it uses, in each way of reading it."""
    if guess is None:
        return []
    if isinstance(guess, Trajectory):
        if guess.problem.B.shape != problem.B.shape:
            expected = f"(modes, states, inputs) = {problem.B.shape}"
            raise _refusal("guess", expected, guess.problem.B.shape)
        modes = guess.modes
        if problem.delta_min.any():  # a shift would skip phases that must stay
            ways = [guess.delta]
        else:
            ways = _shifted(problem, guess)
    else:
        modes = problem.modes
        ways = [_guessed_durations(problem, guess)]
    if problem._shortest == 0 and not ways[0].any():  # as a solution that is there already
        return []
    _require(ways[0].any(), "guess", "durations with a positive sum", "only zeros")
    return [_phases_used(modes, delta) for delta in ways]


def _check_phase_count(problem: Problem) -> None:
    """Refuse a solve with too many free durations."""
    K = len(problem.modes)
    if K <= _MAX_MOVING:
        return
    if (problem.delta_min < problem.delta_max).any():
        reason = "so that the dense Hessian in their durations and its factors fit in 4 GiB"
        expected = f"at most {_MAX_MOVING:,} phases, {reason}, or a fixed grid"
        raise _refusal("problem", expected, f"{K:,} (len(sequence) * cycles)")


def _read_max_phases(problem: Problem, max_phases: Any) -> tuple[Problem, int | None]:
    """Return the problem to solve, and max_phases.

    The problem is the one given, unless so many phases of delta_max miss tf by rounding.
    """
    if max_phases is None:
        return problem, None
    limit = _integer("max_phases", max_phases, 1, _MAX_MOVING)
    lo, hi = problem._given["delta_min"], problem._given["delta_max"]
    if lo.ndim or hi.ndim or lo >= hi:
        expected = (
            "a problem whose delta_min and delta_max are two different numbers, "
            "so that phases can come and go"
        )
        raise _refusal("max_phases", expected, "per-phase or fixed durations")
    horizon = problem._shortest
    reach = limit * float(hi)
    if reach >= horizon:
        return problem, limit
    if not problem._nearly_reaches(reach, hi):
        raise _refusal("max_phases", "enough phases of delta_max to reach tf", limit)
    return problem.replace(delta_max=np.nextafter(horizon / limit, np.inf)), limit


def _read_tol(tol: Any) -> float:
    """Return tol."""
    if tol is None:
        return _DEFAULT_TOL
    number = _number("tol", tol)
    _require(number > 0, "tol", "a positive number", number)
    return number


def _read_deadline(time_limit: Any) -> float:
    """Return when to stop, by time.time(): the one clock that workers on other machines share."""
    if time_limit is None:
        return math.inf
    seconds = _number("time_limit", time_limit, math.inf)
    _require(seconds >= 0, "time_limit", "seconds, at least 0", seconds)
    return time.time() + seconds


def _read_seeds(starts: Any, seed: Any) -> list[int | None]:
    """Return a seed for each start. That of the first, the guess or the default, is None."""
    if seed is not None:
        seed = _integer("seed", seed, 0)
    count = 1 if starts is None else _integer("starts", starts, 1, _MAX_STARTS)
    if count == 1:
        return [None]
    others = np.random.default_rng(seed).integers(2**63, size=count - 1, dtype=np.int64)
    return [None, *others.tolist()]


def _read_workers(workers: Any, starts: int) -> Any:
    """Return a map, or a number of processes of at least 2."""
    if callable(workers):
        return workers
    count = 1 if workers is None else _integer("workers", workers, -1)
    _require(count != 0, "workers", "a count, -1 or a map-like callable", 0)
    if count == -1:
        count = os.cpu_count() or 1
    if min(count, starts) == 1:
        return map
    return min(count, starts)


# ---- solve: one start, from a Problem to a Solution ----------------------------------------------

_STOPS = {
    "iterations": "Reached the iteration limit.",
    "time": "Reached the time limit.",
    "callback": "Stopped by the callback.",
}


def _menu(problem: Problem, max_phases: int | None) -> _Menu:
    """Return the phases that a problem offers: its sequence or, with max_phases, any modes."""
    T, least, rounding = problem.tf - problem.t0, problem._shortest, problem._rounding
    lo, hi = problem.delta_min, problem.delta_max
    if max_phases is None:
        if hi.sum() <= least + rounding:
            lo = hi
        elif lo.sum() >= T - rounding:
            hi = lo
        numbers: dict[tuple[int, float, float], int] = {}
        phases = zip(problem.modes.tolist(), lo.tolist(), hi.tolist(), strict=True)
        slots = [numbers.setdefault(phase, len(numbers)) for phase in phases]
        kinds = list(numbers)
        required = (lo > 0).tolist()
        cycle = slots[: len(problem.sequence)]
        fixed = bool((lo == hi).all())
    else:
        kinds = [(mode, lo[0], hi[0]) for mode in range(len(problem.A))]
        slots = [_ANY] * max_phases
        required = [False] * max_phases
        cycle = list(range(len(kinds)))
        fixed = False
    mode, lo, hi = map(np.array, zip(*kinds, strict=True))
    dwell = problem.min_dwell[mode]
    return _Menu(mode, lo, hi, dwell, slots, required, cycle, least, T, rounding, fixed)


def _task(problem: Problem, max_phases: int | None, tol: float, budget: _Budget) -> _Task:
    """Return a problem as the solver sees it."""
    model, poles, rows = problem._model, problem._poles, problem._rows
    menu = _menu(problem, max_phases)
    growth = float(poles.real.max()) * menu.T
    time_scale = 1 / max(float(np.abs(poles).max()), 1 / menu.T)
    scanned = _scanned_rows(model, poles, rows) if rows.state_rows else ()
    return _Task(model, poles, growth, time_scale, rows, scanned, menu, tol, budget)


def _trajectory_parts(problem: Problem, task: _Task, plan: _Plan) -> tuple[Problem, _Array, _Array]:
    """Return the problem that a plan solves, its durations (K,), and the plan's node for each.

    A skipped phase takes the node at which it would have begun.
    """
    menu, kinds = task.menu, plan.layout.kinds
    delta = plan.delta
    for bound in (menu.lo[kinds], menu.hi[kinds]):  # SLSQP lands on them only to rounding error
        delta = np.where((np.abs(delta - bound) <= 2 * _TIGHT * menu.T) & (bound > 0), bound, delta)
    if menu.is_free:
        used = np.flatnonzero(delta) if delta.any() else np.zeros(1, int)
        problem = problem.replace(sequence=plan.layout.modes[used], cycles=1)
        return problem, delta[used], np.append(used, len(delta))
    places = _embedding(menu.slots, menu.required, kinds.tolist())
    laid = np.zeros(len(menu.slots))
    laid[places] = delta
    return problem, laid, np.searchsorted(np.array(places), np.arange(len(laid) + 1))


def _dwell_shortfall(menu: _Menu, plan: _Plan) -> tuple[float, float]:
    """Return the most by which a stay falls short of its dwell time, and when that stay begins."""
    used = np.flatnonzero(plan.delta)
    if not menu.has_dwell or not len(used):
        return 0.0, 0.0
    firsts = used[_stay_starts(plan.layout.modes[used])]
    shortfall = menu.dwell[plan.layout.kinds[firsts]] - np.add.reduceat(plan.delta, firsts)
    worst = shortfall.argmax()
    return float(shortfall[worst]), float(plan.delta[: firsts[worst]].sum())


def _worst_breach(task: _Task, plan: _Plan) -> tuple[float, str, float]:
    """Return the most by which a hard constraint is broken, in its own units, its name and when."""
    shortfall, when = _dwell_shortfall(task.menu, plan)
    worst = (0.0, "", 0.0)
    if shortfall > _TIGHT * task.menu.T + task.menu.rounding:
        worst = (shortfall, "min_dwell", when)
    rows = task.rows
    if rows.state_rows and plan.value < math.inf:
        height, where = _peaks(task, plan)
        height = height[:, : rows.state_rows] * np.isinf(rows.slack_weight[: rows.state_rows])
        k, row = np.unravel_index(height.argmax(), height.shape)
        when = plan.delta[:k].sum() + where[k, row] * plan.delta[k : k + 1].sum()
        worst = max(worst, (float(height[k, row]), rows.names[row], float(when)))
    return worst


def _solution(problem: Problem, task: _Task, plan: _Plan, message: str) -> Solution:
    """Return a plan in the user's terms. success is for the caller to set."""
    problem, delta, nodes = _trajectory_parts(problem, task, plan)
    _, n, m = problem.B.shape
    z = plan.z[nodes]
    u = np.where(delta[:, None] > 0, z[:-1, n + 1 : n + 1 + m], 0.0) + problem.u_ref
    lo, hi = problem.u_min[problem.modes], problem.u_max[problem.modes]
    is_on_bound = _on_bounds(task, plan)[nodes[:-1], n + 1 : n + 1 + m] & (delta[:, None] > 0)
    u = np.where(is_on_bound, np.where(u - lo < hi - u, lo, hi), u).clip(lo, hi)
    J = plan.J if math.isfinite(plan.J) else math.inf
    solution = Solution(problem, J, u, delta, z[:, :n] + problem.x_ref)
    solution.slack = np.zeros((len(delta), n))
    solution.slack[:, problem._soft_states] = z[:-1, n + 1 + m :].clip(0) * (delta[:, None] > 0)
    solution.success = False
    solution.message = message
    solution.optimality = float(plan.optimality)
    solution.violation = _worst_breach(task, plan)[0]
    solution.nit = task.budget.nit
    solution.nfev = task.budget.nfev
    return solution


def _success_message(problem: Problem, task: _Task, plan: _Plan, argument: str) -> str:
    """Return the message for a success, with what holds the cost back."""
    message = "Converged: feasible and locally optimal"
    caps = task.menu.hi[plan.layout.kinds]
    reached = caps[plan.delta >= caps - _TIGHT * task.menu.T]
    if set(reached.tolist()) - set(problem.delta_max.tolist()):
        message += ", with unstable phases kept short to limit rounding error"
    gain = _gain_from_more_phases(task, plan)
    if gain > 0:
        saving = math.floor(100 * min(gain, 0.99))
        message += f". More phases would lower the cost by about {saving}% or more"
        message += f": raise {argument}"
    return message + "."


def _failure_message(problem: Problem, task: _Task, plan: _Plan, flaw: str, argument: str) -> str:
    """Return the message for a failure, with what to try."""
    more = f"more phases (raise {argument})"
    amount, name, when = _worst_breach(task, plan)
    if not math.isfinite(plan.J):
        trouble = "Overflow: the state or the cost is beyond the floating-point range. "
        trouble += "Try a shorter horizon."
    elif plan.violation > _FEASIBLE and amount > 0:
        trouble = f"No feasible point was found: {name} is violated by {amount:.3g} at "
        trouble += f"t = {problem.t0 + when:.6g}. "
        trouble += f"Try {more}, more starts, a guess or looser constraints."
    elif task.budget.stopped_by:
        trouble = ""
    elif flaw in ("rounding", "overflow"):
        trouble = "Rounding error swamps the cost: the state can grow too much within one phase. "
        trouble += f"Try {more}."
    else:
        trouble = f"Stalled at optimality {plan.optimality:.1e}. "
        trouble += f"Try {more}, more starts or a larger tol."
    return f"{_STOPS.get(task.budget.stopped_by, '')} {trouble}".strip()


def _report(report: _Report, problem: Problem, task: _Task, plan: _Plan) -> bool:
    """Pass a plan on as a Solution, and return whether to stop."""
    return report(_rank(plan), _solution(problem, task, plan, "In progress."))


def _solve_once(problem: Problem, options: _Options, seed: int | None) -> tuple[_Rank, Solution]:
    """Run one start. seed is None for the first, which is the guess or the default."""
    budget = _Budget(options.max_iter, options.deadline)
    task = _task(problem, options.max_phases, options.tol, budget)
    if options.report:
        budget.report = partial(_report, options.report, problem, task)
    if options.max_phases is None or len(problem.modes) > options.max_phases:
        task, plan, verdict = _searched(task, options.guess, seed)
    else:
        slots, required = problem.modes.tolist(), (problem.delta_min > 0).tolist()
        given = task.menu._replace(slots=slots, required=required, cycle=problem.sequence.tolist())
        task, plan, verdict = _grown(task, given, options.guess, seed)
    argument = "cycles" if options.max_phases is None else "max_phases"
    plan = plan._replace(optimality=verdict.optimality)
    if verdict.flaw:
        if budget.stopped_by and budget.best and _rank(budget.best) < _rank(plan):
            plan = budget.best
        message = _failure_message(problem, task, plan, verdict.flaw, argument)
    else:
        message = _success_message(problem, task, plan, argument)
    solution = _solution(problem, task, plan, message)
    solution.success = not verdict.flaw
    return _rank(plan), solution


# ---- solve: starts and workers -------------------------------------------------------------------

_MAP_BATCH = 1000  # starts given to a map at once, since an executor queues all before it yields

_Result = tuple[_Rank, Solution]  # the lower rank is the better
_Outcome = _Result | Exception
_Run = Callable[[int | None], _Outcome]  # runs the start with this seed


class _WorkerDied(RuntimeError):
    """A worker process ended while it had a start to run."""


def _run_start(problem: Problem, options: _Options, seed: int | None) -> _Outcome:
    """Return one start's result, or the error that ended it, so that it takes no other with it."""
    if seed is not None and time.time() > options.deadline:
        return TimeoutError()
    try:
        with np.errstate(all="ignore"):
            return _solve_once(problem, options, seed)
    except Exception as error:
        return error


def _serve(pipe: Any) -> None:
    """Be a worker: receive a function, then answer each seed, for as long as the parent lives."""
    from multiprocessing import connection, parent_process

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends its workers
    parent = parent_process()
    assert parent is not None
    with suppress(EOFError, ConnectionError):
        run = pipe.recv()
        while parent.sentinel not in connection.wait([pipe, parent.sentinel]):
            pipe.send(run(pipe.recv()))


@contextmanager
def _worker_processes(count: int) -> Iterator[dict[Any, Any]]:
    """Start workers, and give each one's process by its pipe. On leaving, kill them at once.

    The standard pools will not do: multiprocessing.Pool waits for ever for a worker that has died,
    and concurrent.futures cannot end one that is busy.
    """
    import multiprocessing

    processes = {}
    try:
        for _ in range(count):
            ours, theirs = multiprocessing.Pipe()
            with theirs:  # closed here, so that the pipe breaks when the worker dies
                processes[ours] = multiprocessing.Process(target=_serve, args=[theirs], daemon=True)
                processes[ours].start()
        yield processes
    finally:
        started = [process for process in processes.values() if process.pid is not None]
        for process in started:
            process.kill()
        for process in started:
            process.join()
        for pipe in processes:
            pipe.close()


def _death(process: Any) -> _WorkerDied:
    """Return the error for a worker whose pipe has broken."""
    process.join(timeout=1)  # its exit code follows within moments
    return _WorkerDied(
        f"A worker process died, with exit code {process.exitcode}. It may have been killed or "
        "have run out of memory. Where Python spawns its workers, guard the script with "
        '`if __name__ == "__main__":`, and import swclqr from a file.'
    )


def _in_processes(
    run: _Run, seeds: list[int | None], count: int
) -> Generator[_Outcome, None, None]:
    """Yield the outcomes in order, from count processes that each hold one start at a time.

    If a worker dies, yield the outcomes that have come, and last a _WorkerDied.
    """
    from multiprocessing.connection import wait

    waiting = enumerate(seeds)
    running: dict[Any, int] = {}  # the number of the start that each pipe's worker holds
    finished: dict[int, _Outcome] = {}

    def hand_out(pipe: Any) -> None:
        for number, seed in islice(waiting, 1):
            running[pipe] = number
            pipe.send(seed)

    with _worker_processes(count) as processes:
        try:
            for pipe in processes:
                pipe.send(run)
                hand_out(pipe)
            for number in range(len(seeds)):
                while number not in finished:
                    ready: list[Any] = wait(list(running))
                    for pipe in ready:
                        finished[running.pop(pipe)] = pipe.recv()
                        hand_out(pipe)
                yield finished.pop(number)
            return
        except (EOFError, OSError):
            death = _death(processes[pipe])
    for number in sorted(finished):
        yield finished[number]
    yield death


def _outcomes(run: _Run, seeds: list[int | None], workers: Any) -> Generator[_Outcome, None, None]:
    """Yield the outcome of each start, in order. Closing this drops the starts that remain."""
    if callable(workers):
        for first in range(0, len(seeds), _MAP_BATCH):
            yield from workers(run, seeds[first : first + _MAP_BATCH])
    else:
        yield from _in_processes(run, seeds, workers)


def _is_true(answer: object) -> bool:
    """Return whether a callback's answer is True itself, Python's or numpy's."""
    if isinstance(answer, np.ndarray) and answer.size == 1:
        answer = answer.item()
    return answer is True or answer is np.True_


class _Monitor:
    """Shows progress and runs the callback. What the callback raises is kept, to end the solve."""

    def __init__(self, callback: Callable[[Solution], Any] | None, verbose: bool | None) -> None:
        if callback is not None and not callable(callback):
            raise _refusal("callback", "a function", repr(callback))
        self.callback = callback
        self.verbose = bool(verbose)
        self.stopped = False
        self.error: Exception | None = None
        self.best: _Result | None = None

    def __call__(self, rank: _Rank, solution: Solution) -> bool:
        """Take a report, and return whether to stop."""
        if self.best is None or rank <= self.best[0]:
            self.best = rank, solution
        if self.verbose:
            print(
                f"  iteration {solution.nit:5}  J {solution.J:<16.10g}"
                f"optimality {solution.optimality:<9.1e}violation {solution.violation:.1e}",
                flush=True,
            )
        if self.callback is None:
            return False
        try:
            self.stopped = _is_true(self.callback(self.best[1]))
        except StopIteration:
            self.stopped = True
        except Exception as error:
            self.stopped = True
            self.error = error
        return self.stopped

    def announce(self, number: int, count: int, outcome: _Outcome) -> None:
        """Show how a start ended."""
        if self.verbose:
            shown = outcome if isinstance(outcome, Exception) else outcome[1]
            print(f"start {number} of {count}: {shown!r}", flush=True)


def _run_starts(
    problem: Problem, options: _Options, seeds: list[int | None], workers: Any, monitor: _Monitor
) -> list[_Result]:
    """Return the results of the starts, in order. Raise an error only if none has a result."""
    if workers is map and (monitor.callback is not None or monitor.verbose):
        options = options._replace(report=monitor)  # in this process, a start reports as it goes
    results: list[_Result] = []
    errors: list[Exception] = []
    with closing(_outcomes(partial(_run_start, problem, options), seeds, workers)) as outcomes:
        for number, outcome in enumerate(outcomes, 1):
            if isinstance(outcome, Exception):
                errors.append(outcome)
            else:
                results.append(outcome)
                if options.report is None:
                    monitor(*outcome)
            monitor.announce(number, len(seeds), outcome)
            if monitor.stopped or isinstance(outcome, TimeoutError):
                break
    if monitor.error is not None:
        raise monitor.error
    if errors and isinstance(errors[-1], _WorkerDied):
        if not results:
            raise RuntimeError(str(errors[-1]))
        kept = f"The result is the best of the {len(results)} of {len(seeds)} starts that finished."
        warnings.warn(f"{errors[-1]} {kept}", RuntimeWarning, stacklevel=3)
    if not results:
        raise errors[0]
    return results


def _best_solution(results: list[_Result]) -> Solution:
    """Return the best solution, a success if there is one that is no worse than the first start."""
    first_rank, _ = results[0]
    contenders = [(rank, solution) for rank, solution in results if rank <= first_rank]
    successes = [(rank, solution) for rank, solution in contenders if solution.success]
    _, best = min(successes or contenders, key=lambda result: result[0])
    best.nit = sum(solution.nit for _, solution in results)
    best.nfev = sum(solution.nfev for _, solution in results)
    return best


def solve(
    problem: Problem,
    *,
    guess: Any = None,
    tol: float | None = _DEFAULT_TOL,
    max_iter: SupportsIndex | None = _DEFAULT_MAX_ITER,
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
        began earlier is shifted in time, as a receding horizon needs.
    tol : float
        The largest `Solution.optimality` that counts as a success.
    max_iter : int
        The most SLSQP iterations for each start.
    time_limit : float, optional
        The most seconds for all starts together.
    starts : int
        The number of starts. The first is the guess or the default, and the others are random.
    max_phases : int, optional
        Lets the solver edit the sequence, up to this many phases. `solution.problem` has the
        result.
    seed : int, optional
        Seeds the random starts. None draws fresh ones.
    workers : int or callable
        The number of processes for the starts (-1 for all cores), or a map like `executor.map`.
    callback : callable, optional
        Gets the best `Solution` so far after each run of SLSQP or, with workers, after each start.
        It stops the solve by returning True or raising StopIteration.
    verbose : bool
        Prints progress.

    Returns
    -------
    Solution
        The best point found. If it falls short, `success` is False and a RuntimeWarning is issued.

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
    _check_problem(problem)
    _check_phase_count(problem)
    problem, limit = _read_max_phases(problem, max_phases)
    if max_iter is None:
        max_iter = _DEFAULT_MAX_ITER
    options = _Options(
        guess=_read_guess(problem, guess),
        tol=_read_tol(tol),
        max_iter=_integer("max_iter", max_iter, 0),
        deadline=_read_deadline(time_limit),
        max_phases=limit,
        report=None,
    )
    seeds = _read_seeds(starts, seed)
    mapper = _read_workers(workers, len(seeds))
    results = _run_starts(problem, options, seeds, mapper, _Monitor(callback, verbose))
    best = _best_solution(results)
    if limit is None:
        best.problem = problem  # not the copy that a worker sent back
    if not best.success:
        warnings.warn(best.message, RuntimeWarning, stacklevel=2)
    return best
