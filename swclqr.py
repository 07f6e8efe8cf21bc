# swclqr. Copyright (c) 2026 the swclqr developers. SPDX-License-Identifier: MIT
"""Continuous-time constrained LQR for switched linear systems.

The method is that of P. Gori, M. Pierallini, F. Angelini and M. Garabini, "Continuous-Time
Constrained Linear Quadratic Regulator for Switched Linear Systems", Nonlinear Analysis: Hybrid
Systems, 2025, doi:10.1016/j.nahs.2025.101625. Theorems and algorithms are numbered as there.

Phase k of K runs mode i = modes[k] for a time δ_k ≥ 0 under a constant input u_k. Measure the n
states and m inputs from their references, and stack them as z = [x; 1; u], of length p::

    ż = Z_i z,   Z = [A c B]     J = ½ ∫ zᵀ W_i z dt + ½ z(tf)ᵀ E z(tf),   W = [Q  0 N]
                     [0 0 0]                                                   [0  0 0]
                     [0 0 0]                                                   [Nᵀ 0 R]

One Padé approximant gives both things there are to know about a phase: its transition
F_k = exp(Z δ_k), and its cost ½ z_kᵀ G_k z_k, where G_k = ∫ exp(Zᵀt) W exp(Zt) dt over [0, δ_k].

The cost from phase k onward is a quadratic form S_k in x̄_k = [x_k; 1], and S_k follows from
S_k+1 (Proposition 1). Its gradient λ_k = 2 S_k x̄_k, the costate, gives ∇J (Theorem 2)::

    [λ_k; ∂J/∂u_k] = G_k z_k + F_kᵀ λ_k+1,   ∂J/∂δ_k = ½ yᵀ W y + λ_k+1ᵀ Z y,   y = F_k z_k

For fixed durations J is a convex quadratic in the inputs, so the same backward sweep can minimise
them out. That leaves SLSQP the durations alone, under Σ δ_k = tf - t0. State constraints join the
cost as an augmented Lagrangian. A phase that shrinks to δ_k = 0 is skipped, and it comes back
where its ∂J/∂δ_k is lower than that of the others: this is how the mode order is found.

Examples
--------
>>> import swclqr
>>> problem = swclqr.Problem([[[-1, 0], [1, 2]], [[1, 1], [1, -2]]], x0=[1, 1], tf=1, cycles=3)
>>> swclqr.solve(problem).tau.round(3).tolist()
[0.1, 0.297, 0.433, 0.642, 0.767]
"""

import heapq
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
from functools import cached_property, partial, reduce
from itertools import islice
from typing import Any, NamedTuple, SupportsIndex

import numba
import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import blas, lapack, svd
from scipy.optimize import LinearConstraint, minimize, nnls
from scipy.sparse import issparse

__all__ = ["Problem", "Solution", "Trajectory", "cost_and_gradient", "expm", "simulate", "solve"]
__version__ = "0.1.0"

_Array = NDArray[Any]
_Shared = tuple[_Array, _Array, int]  # terms, reach and n: see _shared_terms
_System = tuple[_Array, _Array, _Array, int]  # Z, W, E and n: see _Model


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function at its first call, and cache the result on disk where that is safe."""
    jit = partial(numba.njit, error_model="numpy", fastmath={"contract"})
    function.__qualname__ = f"{__name__}.{function.__name__}"  # one cache for each import name
    if getattr(sys.modules.get(__name__), "__file__", None) == function.__code__.co_filename:
        with suppress(RuntimeError):  # no source file, or no writable folder
            return jit(cache=True)(function)
    return jit()(function)


# ---- The Padé exponential --------------------------------------------------------------------------------------------

# _PADE[q, j] multiplies X^j in the numerator of the approximant of degree q, which gives F and G
# to rounding error while ‖X‖ ≤ _THETA[q - 2].
_PADE = np.array(
    [[math.comb(q, j) / math.perm(2 * q, min(j, q)) for j in range(10)] for q in range(10)]
)
_THETA = np.array([4e-8, 5e-4, 0.015, 0.087, 0.26, 0.55, 0.96, 1.3])


def _powers(X: _Array, count: int) -> _Array:
    """Return X, X², ... as (M, count, p, p), for a stack X (M, p, p)."""
    powers = [X]
    while len(powers) < count:
        powers.append(powers[-1] @ X)
    return np.array(powers).swapaxes(0, 1)


def _shared_terms(Z: _Array, W: _Array, n: int, horizon: float) -> _Shared:
    """Compute what depends on the mode alone, the paper's offline terms, from Z and W (M, p, p).

    reach (M, 8) is the longest step that each degree from 2 to 9 can take. It rests on the norms
    ‖|A|^j‖^(1/j), which the units of the states barely move, and which B, c and W do not enter.
    terms (M, 9, 2p, p) is the right half of each power of Van Loan's block [[-Zᵀ, W], [0, Z]],
    with the longest step as the unit of time.
    """
    M, p, _ = Z.shape
    A = np.abs(Z[:, :n, :n])
    size = A.max() or 1.0
    norms = size * _powers(A / size, 8).sum(axis=3).max(axis=2) ** (1 / np.arange(1, 9))
    reach = np.ascontiguousarray(_THETA / np.maximum(norms, 1e-9 / horizon))
    block = np.zeros((M, 2 * p, 2 * p))
    block[:, :p, :p], block[:, :p, p:], block[:, p:, p:] = -Z.swapaxes(1, 2), W, Z
    return np.ascontiguousarray(_powers(block * reach[:, -1:, None], 9)[..., p:]), reach, n


@_kernel
def _dot(a: _Array, b: _Array) -> float:
    """Return aᵀb, over the length of a."""
    total = 0.0
    for j in range(a.shape[0]):
        total += a[j] * b[j]
    return total


@_kernel
def _product(A: _Array, B: _Array, C: _Array) -> None:
    """Set C (i, j) to AᵀB, for A (k, i) and B (k, j)."""
    if A.size * B.shape[1] > 128:  # below this, calling BLAS costs more than the arithmetic
        np.dot(A.T, B, C)
        return
    for i in range(C.shape[0]):
        for j in range(C.shape[1]):
            total = 0.0
            for k in range(A.shape[0]):
                total += A[k, i] * B[k, j]
            C[i, j] = total


@_kernel
def _divide(D: _Array, n: int, X: _Array, Y: _Array) -> None:
    """Replace X and Y (p, p) by D⁻¹X and D⁻¹Y. D is near I, so there is no need to pivot.

    From row n on, X is zero, and D and Y are I.
    """
    p = D.shape[0]
    for i in range(n):
        for j in range(n, p):
            Y[i, j] -= D[i, j]
    for k in range(n):  # Gauss-Jordan
        scale = 1 / D[k, k]
        for j in range(p):
            D[k, j], X[k, j], Y[k, j] = D[k, j] * scale, X[k, j] * scale, Y[k, j] * scale
        for i in range(n):
            c = D[i, k]
            if i != k:
                for j in range(p):
                    D[i, j], X[i, j], Y[i, j] = (
                        D[i, j] - c * D[k, j],
                        X[i, j] - c * X[k, j],
                        Y[i, j] - c * Y[k, j],
                    )


@_kernel
def _pade(terms: _Array, q: int, h: float, n: int, F: _Array, G: _Array, work: _Array) -> None:
    """Set F - I and G (p, p) for a short step, by the approximant of degree q to Van Loan's block.

    h is the step as a fraction of the longest. Let [L; P] be the right half of the approximant's numerator, and D
    the same as P with -h for h. Then F = D⁻¹P and G = D⁻ᵀ(L + LᵀF): the block exp(-Zᵀh) cancels, and is never formed.
    """
    p = F.shape[0]
    L, D, inverse, X = work[0], work[1], work[2], work[3]
    for i in range(p):
        for j in range(p):
            L[i, j] = F[i, j] = 0.0
            D[i, j] = inverse[i, j] = 1.0 if i == j else 0.0
    power, sign = 1.0, 1.0
    for d in range(q):
        power, sign = power * h, -sign
        c = _PADE[q, d + 1] * power
        for i in range(p):
            for j in range(p):
                L[i, j] += c * terms[d, i, j]
        for i in range(n):  # the rows of P and D from n on are those of I
            for j in range(p):
                F[i, j] += (1 - sign) * c * terms[d, p + i, j]  # P - D
                D[i, j] += sign * c * terms[d, p + i, j]
    _divide(D, n, F, inverse)
    if G.shape[0]:
        _product(L[:n], F[:n], X)
        for i in range(p):
            for j in range(p):
                X[i, j] += L[i, j] + L[j, i]
        _product(inverse, X, G)


# ---- One phase -------------------------------------------------------------------------------------------------------


@_kernel
def _phase(shared: _Shared, mode: int, t: float, F: _Array, G: _Array, work: _Array) -> None:
    """Set the transition F and the cost Gramian G (p, p) of one mode held for a time t.

    This is the exponential of Algorithm 1, by scaling and squaring. Doubling F and G, rather than
    Van Loan's block, keeps stiff modes accurate. An empty G asks for F alone; work is (4, p, p).
    """
    terms, reach, n, p = shared[0][mode], shared[1][mode], shared[2], F.shape[0]
    q, squarings = 2, 0
    while q < 9 and t > reach[q - 2]:
        q += 1
    while reach[-1] < t < math.inf:
        t, squarings = t / 2, squarings + 1
    _pade(terms, np.int64(q), t / reach[-1], n, F, G, work)
    X, Y, excess = work[0], work[1], work[2, 0]
    for i in range(
        n
    ):  # beside a fast mode a slow one barely moves F from I, so carry the difference apart
        excess[i] = F[i, i]
    for i in range(p):
        F[i, i] += 1
    for _ in range(squarings):  # G ← G + FᵀGF and F ← F²
        if G.shape[0]:
            _product(G, F, X)
            _product(X, F, Y)
            for i in range(p):
                for j in range(p):
                    G[i, j] += Y[i, j]
        for i in range(p):
            for j in range(p):
                X[j, i] = Y[i, j] = F[i, j]
        _product(X, Y, F)
        for i in range(n):
            X[i, i] = 0.0
            excess[i] = excess[i] * (2 + excess[i]) + _dot(X[i], Y[i])
            if abs(excess[i]) < 0.5:
                F[i, i] = 1 + excess[i]
            else:
                excess[i] = F[i, i] - 1


@_kernel
def _fill_phases(
    shared: _Shared, modes: _Array, delta: _Array, F: _Array, G: _Array, work: _Array
) -> None:
    """Set F and G (K, p, p) for modes and delta (K,)."""
    for k in range(modes.shape[0]):
        _phase(shared, modes[k], delta[k], F[k], G[k], work)


class _Model(NamedTuple):
    """A problem in the coordinates z = [x - x_ref; 1; u - u_ref]."""

    n: int
    horizon: float  # tf - t0
    Z: _Array  # (M, p, p)
    W: _Array  # (M, p, p)
    E: _Array  # (p, p)
    weights: _Array  # (p,), the cost of holding each entry of z at 1
    ridge: (
        _Array | None
    )  # (p,), where R is singular: a trace of weight on the inputs, to keep them unique
    start: _Array  # (p,), x̄_0 with no input
    box: _Array  # (M, 2, p), the lower and upper bounds on the inputs in z
    shared: _Shared

    @property
    def system(self) -> _System:
        """What the sweeps need, as a plain tuple."""
        return self.Z, self.W, self.E, self.n


def _phases(model: _Model, modes: _Array, delta: _Array) -> tuple[_Array, _Array]:
    """Return F and G (K, p, p) for modes and delta (K,)."""
    p = len(model.E)
    F, G = np.empty((len(modes), p, p)), np.empty((len(modes), p, p))
    _fill_phases(model.shared, modes, delta, F, G, np.empty((4, p, p)))
    return F, G


# ---- The fused sweep: J and ∇J ---------------------------------------------------------------------------------------


@_kernel
def _add(y: _Array, c: float, x: _Array) -> None:
    """Add c x to y, over the length of x."""
    for j in range(x.shape[0]):
        y[j] += c * x[j]


@_kernel
def _hamiltonian(Z: _Array, W: _Array, y: _Array, costate: _Array, n: int) -> float:
    """Return ½ yᵀWy + λᵀZy. At the end y (p,) of phase k this is Theorem 2's ∂J/∂δ_k."""
    total = 0.0
    for i in range(y.shape[0]):
        total += y[i] * _dot(W[i], y) / 2
    for i in range(n):
        total += costate[i] * _dot(Z[i], y)
    return total


@_kernel
def _sweep(
    system: _System, modes: _Array, F: _Array, G: _Array, z: _Array, dz: _Array, ddelta: _Array
) -> float:
    """Algorithm 2: propagate forward, recur S_k backward, and return J.

    z (K + 1, p) brings x̄_0, the constants and the inputs, and receives the states. dz (K + 2, p) receives
    [λ_k; ∂J/∂u_k], with a last row for scratch, and ddelta (K,) receives ∂J/∂δ_k.

    The theorems only ever apply S_k to x̄_k, so the sweep carries λ_k = 2 S_k x̄_k. For an unstable plant S_k itself
    is so large that x̄_0ᵀ S_0 x̄_0 would keep no digit of J.
    """
    (Z, W, E, n), K, p = system, modes.shape[0], z.shape[1]
    for k in range(K):  # Algorithm 1: x_k+1 is the top of F_k z_k
        for i in range(n):
            z[k + 1, i] = _dot(F[k, i], z[k])
    for i in range(p):  # Proposition 1 starts from S_K = E/2
        dz[K, i] = _dot(E[i], z[K])
    J = _dot(z[K], dz[K]) / 2
    y = dz[K + 1]
    for k in range(
        K - 1, -1, -1
    ):  # the rows of x̄ in dz are Proposition 1, and those of u are Theorem 2's ∂J/∂u_k
        for i in range(p):
            y[i] = z[k + 1, i] if i < n else z[k, i]
            dz[k, i] = _dot(G[k, i], z[k])  # from the phase's own cost: the paper's S_k^Σ and D_kj
        J += _dot(z[k], dz[k]) / 2  # Theorem 1, one phase at a time
        for i in range(n):  # from the cost after it: the paper's Φᵀ S_k+1 Φ and N_kj
            _add(dz[k], dz[k + 1, i], F[k, i])
        ddelta[k] = _hamiltonian(Z[modes[k]], W[modes[k]], y, dz[k + 1], n)
    return J


# ---- The sweep with the inputs minimised out -------------------------------------------------------------------------

_INSTANT = 1e-30  # of the horizon. Over so short a phase, the best u minimises the Hamiltonian


@_kernel
def _backward(
    F: _Array, G: _Array, n: int, box: _Array, side: _Array, H: _Array, work: _Array
) -> None:
    """Run Proposition 1 with each input minimised out: a Riccati recursion.

    side (K, p) holds an input at its lower (-1) or upper (+1) bound in box (K, 2, p), or frees it (0).
    H (K + 1, p, p) brings E last. H[k] receives 2 S_k in its block for x̄, and in the row of input j the gradient in
    that input, as a linear form in z[:j + 1].
    """
    p, S, SF = F.shape[1], work[0], work[1]
    for k in range(F.shape[0] - 1, -1, -1):
        for i in range(n + 1):
            for j in range(p):
                S[i, j] = H[k + 1, max(i, j), min(i, j)] if j <= n else 0.0
        _product(S[: n + 1], F[k, : n + 1], SF)
        _product(SF[: n + 1], F[k, : n + 1], S)
        for i in range(p):
            for j in range(i + 1):
                H[k, i, j] = S[i, j] + G[k, i, j]
        for j in range(p - 1, n, -1):  # eliminate input j, in the lower triangle
            if side[k, j]:  # it is a multiple of the constant state
                bound = box[k, (side[k, j] + 1) // 2, j]
                for i in range(j):
                    H[k, max(i, n), min(i, n)] += bound * H[k, j, i]
            else:  # the floor is for an input that, with R singular, has no effect of its own
                H[k, j, j] = max(abs(H[k, j, j]), 1e-14 * (S[j, j] + G[k, j, j]), 1e-300)
                for i in range(j):
                    gain = H[k, j, i] / H[k, j, j]
                    for col in range(i + 1):
                        H[k, i, col] -= gain * H[k, j, col]


@_kernel
def _forward(
    F: _Array, H: _Array, n: int, box: _Array, side: _Array, clip: bool, z: _Array
) -> bool:
    """Fill z (K + 1, p) from x̄_0 in closed loop, so that an unstable plant keeps its digits.

    Correct side (K, p) where an input leaves its box or is pulled off its bound. Return whether it was right.
    """
    right = True
    for k in range(F.shape[0]):
        z[k + 1, n] = 1.0
        for j in range(n + 1, z.shape[1]):
            pull, lo, hi, held = -_dot(z[k, :j], H[k, j]), box[k, 0, j], box[k, 1, j], side[k, j]
            u = pull / H[k, j, j] if held == 0 else lo if held < 0 else hi
            if held == 0:
                side[k, j] = -1 if u < lo else 1 if u > hi else 0
            elif lo < hi and not clip and (H[k, j, j] * u - pull) * held > 1e-12 * abs(pull):
                side[k, j] = 0
            z[k, j], right = min(max(u, lo), hi) if clip else u, right and side[k, j] == held
        for i in range(n):
            z[k + 1, i] = _dot(F[k, i], z[k])
    return right


@_kernel
def _derivatives(
    system: _System, modes: _Array, FGH: Any, z: _Array, d: _Array, work: _Array
) -> tuple[float, float]:
    """Return J and the size of the terms summed for it, and fill d (K, 2p + 2), which comes as zeros.

    Keep the later inputs optimal, and differentiate the cost from phase k on by δ_k. d[k] holds the gradient of that
    slope in z_k (p entries), ż at the end of the phase (p), the slope's derivative in δ_k, and last the slope itself.
    """
    (Z, W, E, n), (F, G, H), K, p = system, FGH, modes.shape[0], z.shape[1]
    y, costate, Cy = work[0, 0], work[1, 0], work[2, 0]
    J = size = 0.0
    for k in range(K + 1):
        cost = G[k] if k < K else E
        for i in range(p):
            for j in range(p):
                term = z[k, i] * cost[i, j] * z[k, j] / 2
                J, size = J + term, size + abs(term)
    for k in range(K):
        Zk, Wk, velocity = Z[modes[k]], W[modes[k]], d[k, p : 2 * p]
        for i in range(p):
            y[i] = z[k + 1, i] if i < n else z[k, i]
        for i in range(p):
            velocity[i], costate[i], Cy[i] = _dot(Zk[i], y), 0.0, _dot(Wk[i], y)
        for i in range(n):  # C = W + ZᵀS + SZ is twice the paper's C_k
            for j in range(n + 1):
                S = H[k + 1, max(i, j), min(i, j)]
                costate[i] += S * y[j]
                Cy[i] += S * velocity[j]
            _add(Cy, costate[i], Zk[i])
        for i in range(p):
            _add(d[k], Cy[i], F[k, i])
        d[k, -2] = _dot(velocity, Cy)
        d[k, -1] = _hamiltonian(Zk, Wk, y, costate, n)
    return J, size


@_kernel
def _curvature(
    sweep: Any, n: int, phase: _Array, force: _Array, cross: _Array, relief: _Array, work: _Array
) -> None:
    """Carry L perturbations back through the sweep, for exact second derivatives.

    Perturbation l adds force[l, :p] to the gradient in z of phase[l]. cross (K, L) receives its effect on the slopes
    of the earlier phases, and relief (K, m, L) a square root of what the free inputs win back.
    """
    F, H, side, d = sweep
    K, p, L = F.shape[0], F.shape[1], phase.shape[0]
    for k in range(K - 1, -1, -1):
        later, r = work[k % 2], work[1 - k % 2]
        _product(F[k, :n], later[:n], r)
        for i in range(n):
            _add(cross[k], d[k, p + i], later[i])
        for col in range(L):
            if phase[col] == k:
                for i in range(p):
                    r[i, col] = force[col, i]
        for j in range(p - 1, n, -1):
            if not side[k, j]:
                _add(relief[k, j - n - 1], 1 / math.sqrt(H[k, j, j]), r[j])
                for i in range(j):
                    _add(r[i], -H[k, j, i] / H[k, j, j], r[j])


# ---- Constraints -----------------------------------------------------------------------------------------------------
#
# Every state, path and terminal constraint is a row a with aᵀz ≤ 0. A row is imposed at points,
# each at a fraction θ of a phase, and a point adds ½ φ (max(0, r)² - r0²) to the cost, where
# r = √w aᵀz + r0 and r0 = μ/√w, for a weight w and a multiplier μ: an augmented Lagrangian.
# For a row that binds only some modes, or an input, φ = δ_k/(tf - t0), so that a phase imposes
# nothing once it is skipped. For the others φ = 1.

_FEASIBLE = 1e-8  # the violation allowed, relative to a row's scale: see _Tightener.sizes
_WEIGHT = 1e3  # the least w, relative to the cost and to that scale


class _Rows(NamedTuple):
    """A problem's R constraint rows."""

    a: _Array  # (R, p)
    names: list[str]  # (R,)
    binds: _Array  # (M + 1, R), whether a row holds in each mode and, last, at tf
    fades: _Array  # (R,), whether φ is proportional to δ_k
    excused: _Array  # (R,), the rounding error by which x0 itself breaks a row
    jets: _Array  # (M, R, 3, p), each row with its first two derivatives in time, in each mode
    poles: _Array  # (M, n, 2), the decay rate and the modulus of each eigenvalue of A


class _Points(NamedTuple):
    """The P points at which rows are imposed, in order of time."""

    phase: _Array  # (P,)
    theta: _Array  # (P,)
    row: _Array  # (P,)
    mu: _Array  # (P,)


class _Penalty(NamedTuple):
    """The augmented Lagrangian on a set of points."""

    points: _Points
    weight: float  # in units of cost
    size: _Array  # (R,), each row's scale: w = weight / size²
    a: _Array  # (P, p), such that r = aᵀz at the point
    r0: _Array  # (P,)
    fade: _Array  # (P,), ∂φ/∂δ_k


def _penalty(model: _Model, rows: _Rows, points: _Points, weight: float, size: _Array) -> _Penalty:
    """Fold the weights and the multipliers into the rows."""
    root = math.sqrt(weight) / size[points.row]
    a, r0 = rows.a[points.row] * root[:, None], points.mu / root
    a[:, model.n] += r0
    return _Penalty(points, weight, size, a, r0, rows.fades[points.row] / model.horizon)


def _place_points(rows: _Rows, modes: _Array, delta: _Array, *extras: _Points) -> _Points:
    """Return the start, middle and end of each phase for each of its rows, joined with extras."""
    wanted = np.repeat(rows.binds[modes, None] & (rows.fades | (delta > 0)[:, None, None]), 3, 1)
    wanted[:, 0] &= rows.fades  # the end of the phase before covers the other rows
    wanted[-1, 2] |= rows.binds[-1]
    phase, halves, row = np.nonzero(wanted)
    grid = _Points(phase, halves / 2, row, np.zeros(len(row)))
    phase, theta, row, mu = map(np.concatenate, zip(grid, *extras, strict=True))
    order = np.lexsort((row, theta, phase))
    phase, theta, row = phase[order], theta[order], row[order]
    new = np.ones(len(row), bool)
    new[1:] = (phase[1:] != phase[:-1]) | (theta[1:] != theta[:-1]) | (row[1:] != row[:-1])
    return _Points(phase[new], theta[new], row[new], np.bincount(new.cumsum() - 1, mu[order]))


def _move_points(
    rows: _Rows, points: _Points, old: _Array, modes: _Array, delta: _Array
) -> _Points:
    """Carry the binding points, at their times, from durations old to other modes and delta."""
    keep = (points.mu > 0) & ((old[points.phase] > 0) | rows.binds[-1, points.row])
    phase, theta, row, mu = (column[keep] for column in points)
    begin, ends = (old.cumsum() - old)[phase], delta.cumsum()
    inside = begin + theta.clip(1e-6, 1 - 1e-6) * old[phase]  # an end point stays on its own side
    final = rows.binds[-1, row]
    k = np.where(final, len(ends) - 1, np.searchsorted(ends[:-1], inside))
    theta = 1 - (ends[k] - begin - theta * old[phase]) / np.maximum(delta[k], 1e-300)
    theta = np.where(final, 1.0, theta.clip(0, 1).round(8))
    keep = final | rows.binds[modes[k], row]
    return _place_points(rows, modes, delta, _Points(k[keep], theta[keep], row[keep], mu[keep]))


@_kernel
def _pull_back(
    shared: _Shared, phases: Any, phase: _Array, theta: _Array, a: _Array, C: _Array, work: _Array
) -> None:
    """Set C (P, p) to exp(Zᵀθδ) a: each point's row as seen from the start of its phase."""
    modes, delta, whole = phases
    for q in range(a.shape[0]):
        k = phase[q]
        F = whole[k] if theta[q] == 1 else work[4]
        if theta[q] < 1 and (q == 0 or theta[q] != theta[q - 1] or k != phase[q - 1]):
            _phase(shared, modes[k], theta[q] * delta[k], F, F[:0], work)
        for i in range(a.shape[1]):
            if a[q, i]:
                _add(C[q], a[q, i], F[i])


@_kernel
def _penalise(G: _Array, phase: _Array, C: _Array, phi: _Array, r: _Array) -> None:
    """Add the penalty of the active points, those with r > 0, to the Gramians G (K, p, p)."""
    for q in range(phase.shape[0]):
        if r[q] > 0:
            for i in range(C.shape[1]):
                _add(G[phase[q], i], phi[q] * C[q, i], C[q])


@_kernel
def _residuals(phase: _Array, C: _Array, z: _Array, r: _Array) -> float:
    """Renew r (P,) from z (K + 1, p). Return by how much the old r mistook which points are active."""
    error = 0.0
    for q in range(phase.shape[0]):
        sign, r[q] = -1 if r[q] > 0 else 1, _dot(C[q], z[phase[q]])
        error = max(error, sign * r[q])
    return error


@_kernel
def _penalty_derivatives(
    Z: _Array, modes: _Array, points: Any, z: _Array, d: _Array, work: _Array
) -> float:
    """Return the penalty, and add each point's share to the derivatives d (K, 2p + 2), using ∂C/∂δ = θ ZᵀC."""
    phase, theta, C, r, r0, phi, fade = points
    p, dC, dz, total = z.shape[1], work[0, 0], work[0, 1], 0.0
    for q in range(phase.shape[0]):
        k, cost = phase[q], (max(r[q], 0.0) ** 2 - r0[q] ** 2) / 2
        total += phi[q] * cost
        d[k, -1] += fade[q] * cost
        if r[q] > 0:
            Zk = Z[modes[k]]
            for j in range(p):
                dC[j], dz[j] = 0.0, theta[q] * _dot(Zk[j], z[k])
                for i in range(p):
                    dC[j] += theta[q] * Zk[i, j] * C[q, i]
            dr = _dot(C[q], dz)
            _add(d[k], fade[q] * r[q] + phi[q] * dr, C[q])
            _add(d[k], phi[q] * r[q], dC)
            d[k, -2] += 2 * fade[q] * r[q] * dr + phi[q] * (dr * dr + r[q] * _dot(dC, dz))
            d[k, -1] += phi[q] * r[q] * dr
    return total


@_kernel
def _crest(v0: float, v1: float, d0: float, d1: float) -> tuple[float, float]:
    """Return where in (0, 1) the cubic with these end values and slopes peaks, and how high."""
    b, c = 3 * (v1 - v0) - 2 * d0 - d1, d0 + d1 - 2 * (v1 - v0)
    if b * b > 3 * c * d0:
        root = math.sqrt(b * b - 3 * c * d0)
        s = d0 / (root - b) if b <= 0 else -(b + root) / (3 * c)
        if 0 < s < 1:
            return s, v0 + s * (d0 + s * (b + s * c))
    return 0.0, -math.inf


@_kernel
def _climb(
    shared: _Shared, mode: int, a: _Array, y: _Array, t: float, h: float, work: _Array
) -> tuple[float, float]:
    """Return the time in [0, h] and height of a row's peak near t, from y (p,), by Newton's method.

    a (3, p) holds the row and its first two derivatives in time.
    """
    F, when, height = work[4], t, -math.inf
    for _ in range(6):
        _phase(shared, mode, t, F, F[:0], work)
        value = slope = bend = 0.0
        for i in range(y.shape[0]):
            x = _dot(F[i], y)
            value, slope, bend = value + a[0, i] * x, slope + a[1, i] * x, bend + a[2, i] * x
        if value > height:
            when, height = t, value
        if not bend < 0 or abs(slope) < -1e-7 * h * bend:
            break
        t = min(max(t - slope / bend, 0.0), h)
    return when, height


@_kernel
def _scan(
    shared: _Shared, rows: Any, modes: _Array, delta: _Array, z: _Array, worst: _Array, work: _Array
) -> None:
    """Raise worst (K, R, 2) to each row's maximum over each phase, and the fraction of the phase at which it occurs.

    The steps resolve every pole that has not yet died out, so that a cubic through their ends shows each peak.
    """
    (jets, binds, poles), F, y0, y1 = rows, work[5], work[6, 0], work[6, 1]
    for k in range(modes.shape[0]):
        i, t, h, limit, steps = modes[k], 0.0, 0.0, 0.0, int(delta[k] > 0)
        for j in range(z.shape[1]):
            y1[j] = z[k, j]
        while steps:
            longest = delta[k] / (2 * shared[2] + 2)
            for j in range(shared[2]):
                if poles[i, j, 0] * t < 50 and poles[i, j, 1] * longest > 0.4:
                    longest = 0.4 / poles[i, j, 1]
            if longest != limit:
                limit, steps = longest, max(1, math.ceil((delta[k] - t) / longest))
                h = (delta[k] - t) / steps
                _phase(shared, i, h, F, F[:0], work)
            y0, y1 = y1, y0
            for j in range(z.shape[1]):
                y1[j] = _dot(F[j], y0)
            for row in range(binds.shape[1]):
                if binds[i, row]:
                    a = jets[i, row]
                    v0, v1, d0, d1 = (
                        _dot(a[0], y0),
                        _dot(a[0], y1),
                        h * _dot(a[1], y0),
                        h * _dot(a[1], y1),
                    )
                    s, height = _crest(v0, v1, d0, d1)
                    if height + 0.01 * (abs(d0) + abs(d1)) > worst[k, row, 0]:
                        s, height = _climb(shared, i, a, y0, s * h, h, work)
                    for offset, value in ((0.0, v0), (s, height), (h, v1)):
                        if value > worst[k, row, 0]:
                            worst[k, row, 0], worst[k, row, 1] = value, (t + offset) / delta[k]
            t, steps = t + h, steps - 1


def _violations(
    model: _Model, rows: _Rows, modes: _Array, delta: _Array, z: _Array
) -> tuple[_Array, _Array]:
    """Return by how much each row is broken in each phase, and at which fraction of the phase: (K, R) each."""
    worst, work, final = (
        np.zeros((len(modes), len(rows.a), 2)),
        np.empty((7, *model.E.shape)),
        rows.binds[-1],
    )
    _scan(model.shared, (rows.jets, rows.binds, rows.poles), modes, delta, z, worst, work)
    worst[-1, final, 0], worst[-1, final, 1] = np.maximum(rows.a[final] @ z[-1], 0), 1
    return worst[..., 0], worst[..., 1].round(12)


# ---- The best inputs for given durations -----------------------------------------------------------------------------


def _matmul(A: _Array, B: _Array) -> _Array:
    """Return A @ B. Large products go to scipy's BLAS, which SLSQP uses: numpy's threads would fight it for cores."""
    return blas.dgemm(1.0, A, B) if A.size > 64 * 64 else A @ B


@_kernel
def _line_minimum(G: _Array, E: _Array, phi: _Array, dz: _Array, r: _Array, dr: _Array) -> float:
    """Return the step in (0, 1] along dz (K + 1, p) and dr (P,) that minimises the piecewise quadratic cost.

    Until a point turns on or off, the slope is bend * (step - 1).
    """
    bend, low, high = 0.0, 0.0, 1.0
    for k in range(dz.shape[0]):
        for i in range(dz.shape[1]):
            bend += dz[k, i] * _dot(G[k, i] if k < G.shape[0] else E[i], dz[k])
    flips = []
    for q in range(r.shape[0]):
        bend += phi[q] * dr[q] ** 2 * (r[q] > 0)
        if (r[q] > 0) != (r[q] + dr[q] > 0):
            flips.append((-r[q] / dr[q], phi[q] * dr[q] * abs(dr[q])))
    for _ in range(60 if flips else 0):
        step = (low + high) / 2
        slope = bend * (step - 1)
        for kink, change in flips:
            slope += change * max(step - kink, 0.0)
        low, high = (low, step) if slope > 0 else (step, high)
    return high


@_kernel
def _advance(
    box: _Array, z: _Array, dz: _Array, side: _Array, better: _Array, step: float
) -> float:
    """Return step, cut short at the first bound, whose input side then holds. A whole step makes side better."""
    room = np.ones(side.shape)  # the step from which each entry of better applies
    for k in range(side.shape[0]):
        for j in range(side.shape[1]):
            if better[k, j] and not side[k, j]:
                room[k, j] = (box[k, (better[k, j] + 1) // 2, j] - z[k, j]) / dz[k, j]
                step = max(0.0, min(step, room[k, j]))
    for k in range(side.shape[0]):
        for j in range(side.shape[1]):
            if room[k, j] <= step:
                side[k, j] = better[k, j]
    return step


class _Plan:
    """The K phases in use, with the inputs that are best for their durations.

    Finding those is a convex problem. A Riccati pass solves it exactly for one guess at which inputs sit on a bound
    (side) and which points are penalised (r > 0). value is the minimum, exact says whether it was reached, and
    slope (K,) is its gradient in the durations. J is value without the penalty, and bulk is J with every term taken
    positive, so that J's rounding error is about 1e-16 bulk.

    kinds (K,) labels the phases: those of one kind have the same mode and the same bounds on their duration.
    """

    optimality = violation = math.inf  # both relative; until they are measured
    worst: tuple[Any, str, Any] = (
        0.0,
        "",
        0.0,
    )  # the amount, the name and the time of the violation
    steps: tuple[_Array, _Array, _Array] | None = None  # SLSQP's basis, and the limits in it
    hope = radius = 0.0  # the fraction of the cost that SLSQP can gain, and how far it is trusted
    r = phi = np.zeros(0)  # (P,) each

    def __init__(
        self, model: _Model, kinds: _Array, modes: _Array, delta: _Array, penalty: Any
    ) -> None:
        self.model, self.kinds, self.modes, self.delta, self.penalty = (
            model,
            kinds,
            modes,
            delta,
            penalty,
        )
        K, p, times = len(modes), len(model.E), np.maximum(delta, _INSTANT * model.horizon)
        self.F, self.G = _phases(model, modes, times)
        self.box, self.H, self.work = (
            model.box.take(modes, axis=0),
            np.empty((K + 1, p, p)),
            np.empty((5, p, p)),
        )
        self.z, self.d = np.zeros((K + 1, p)), np.zeros((K, 2 * p + 2))
        self.H[K], self.z[0], self.convex = model.E, model.start, self.G
        if model.ridge is not None:
            effect = self.G.diagonal(0, 1, 2) + model.weights[: model.n] @ self.F[:, : model.n] ** 2
            self.convex = self.G + np.eye(p) * (model.ridge * effect)[:, None]
        if penalty:
            phase, theta, self.C = (
                penalty.points.phase,
                penalty.points.theta,
                np.zeros(penalty.a.shape),
            )
            _pull_back(
                model.shared, (modes, times, self.F), phase, theta, penalty.a, self.C, self.work
            )
            self.phi = np.where(penalty.fade, penalty.fade * times[phase], 1.0)

    def minimise(self, side: _Array, like: "_Plan | None" = None, patient: bool = True) -> "_Plan":
        """Find the inputs and the derivatives, from a guess side (K, p) and from a similar plan if there is one."""
        model, penalty = self.model, self.penalty
        same = like and like.penalty and like.penalty.points is penalty.points
        r = like.r if like and same else penalty.r0 if penalty else self.r
        self.exact = self.leap(side, r) or patient and self.creep(side, r, like and like.H)
        self.J, self.bulk = _derivatives(
            model.system, self.modes, (self.F, self.G, self.H), self.z, self.d, self.work
        )
        self.value, self.slope = self.J, self.d[:, -1]
        if penalty:
            points = *penalty.points[:2], self.C, self.r, penalty.r0, self.phi, penalty.fade
            self.value += _penalty_derivatives(
                model.Z, self.modes, points, self.z, self.d, self.work
            )
        if not math.isfinite(self.value + self.d.sum()):
            self.value, self.exact = math.inf, False
        return self

    def sweep(self, side: _Array, r: _Array, clip: bool = False, H: Any = None) -> bool:
        """Set z (K + 1, p) for a guess, and self.side and self.r to a better one. Return whether it was right."""
        n, G, penalty = self.model.n, self.convex, self.penalty
        self.side, self.r = side.copy(), r.copy()
        if penalty:
            _penalise(G := G.copy(), penalty.points.phase, self.C, self.phi, self.r)
        if H is None:  # else another plan's feedback steers
            _backward(self.F, G, n, self.box, self.side, H := self.H, self.work)
        right = _forward(self.F, H, n, self.box, self.side, clip, self.z)
        if penalty:
            right &= _residuals(penalty.points.phase, self.C, self.z, self.r) <= 1e-12 * math.sqrt(
                penalty.weight
            )
        return right

    def leap(self, side: _Array, r: _Array) -> bool:
        """Correct the whole guess after each pass. That takes few passes, but it can cycle."""
        for _ in range(8):
            if self.sweep(side, r):
                return True
            side, r = self.side, self.r
        return False

    def creep(self, side: _Array, r: _Array, H: Any) -> bool:
        """Move within the bounds and only downhill, as the primal active-set method does. That cannot cycle."""
        self.sweep(side, r, clip=True, H=H)
        side, z, r = self.side, self.z.copy(), self.r
        for _ in range(100 + 2 * side.size):
            if (right := self.sweep(side, r)) or not math.isfinite(self.z.sum()):
                return right
            dz, dr = self.z - z, self.r - r
            step = (
                _line_minimum(self.convex, self.model.E, self.phi, dz, r, dr)
                if self.penalty
                else 1.0
            )
            step = _advance(self.box, z, dz, side, self.side, step)
            z, r = z + step * dz, r + step * dr
        self.sweep(side, r, clip=True)
        return False

    def respond(self, phase: _Array, force: _Array) -> tuple[_Array, _Array]:
        """Return cross (K, L) and relief (K m, L) for L perturbations, as _curvature defines them."""
        (K, p), n, L = self.side.shape, self.model.n, len(phase)
        side = self.side | (self.delta == 0)[:, None]  # an input held for no time wins nothing back
        cross, relief = np.zeros((K, L)), np.zeros((K, p - n - 1, L))
        _curvature(
            (self.F, self.H, side, self.d), n, phase, force, cross, relief, np.zeros((2, p, L))
        )
        return cross, relief.reshape(-1, L)

    def hessian(self) -> _Array:
        """Return the exact Hessian (K, K) of value in the durations."""
        cross, self.relief = self.respond(np.arange(len(self.d)), self.d)
        np.fill_diagonal(cross, self.d[:, -2] / 2)
        return cross + cross.T - _matmul(self.relief.T, self.relief)

    def jacobian(self, chosen: _Array) -> tuple[_Array, _Array]:
        """After hessian(), return how r moves at L points: with δ (K, L), and with the inputs at unit cost (K m, L)."""
        phase, theta, C = (
            self.penalty.points.phase[chosen],
            self.penalty.points.theta[chosen],
            self.C[chosen],
        )
        cross, relief = self.respond(phase, C)
        cross[phase, np.arange(len(C))] = theta * np.einsum(
            "qi,qij,qj->q", C, self.model.Z[self.modes[phase]], self.z[phase]
        )
        return cross - self.relief.T @ relief, relief

    def swamped(self) -> bool:
        """Return whether rounding error leaves J with fewer than eight digits."""
        return not self.bulk <= 1e8 * self.unit

    @cached_property
    def unit(self) -> float:
        """Return the scale of the cost: J with the penalty, and a floor for when they vanish into rounding error."""
        model, n, size = self.model, self.model.n, np.square(self.z).max(axis=0)
        nominal = model.weights @ size
        if not model.weights[
            :n
        ].any():  # then price the states by the cheapest input that moves one
            gain = np.square(model.horizon * model.Z[:, :n, n + 1 :]).max(axis=0)
            nominal += min((size[:n, None] * model.weights[n + 1 :] / gain)[gain > 0], default=0)
        floor = 1e-7 * min(self.bulk, nominal) + 1e-12 * nominal
        return float(max(self.J, self.value, 0) + floor) or float(model.weights.max()) or 1.0


def _nnls(A: _Array, b: _Array) -> _Array:
    """Return the x ≥ 0 that minimises ‖Ax - b‖. Every caller can go on from x = 0, should scipy give up."""
    with suppress(RuntimeError, ValueError):
        return nnls(A, b, maxiter=30 * max(A.shape))[0]
    return np.zeros(A.shape[1])


class _Tightener:
    """Updates the points, the multipliers and the weight of a penalty between the runs of SLSQP."""

    def __init__(self, model: _Model, rows: _Rows) -> None:
        self.model, self.rows, self.widest = model, rows, 0 * model.start
        self.last = self.least = self.mark = (
            math.inf
        )  # the error: latest, lowest, and when SLSQP last settled
        self.idle = self.stalls = (
            0  # updates since the error last halved: all of them, and the settled ones
        )
        self.size = np.ones(len(rows.a))  # of each row, at the last cut
        self.trust, self.J = (
            1.0,
            0.0,
        )  # in the linearised rows; the cost that the weight last followed

    def sizes(self, plan: _Plan) -> _Array:
        """Return the scale (R,) of each row: how far aᵀz ranges along a plan, with floors in case it stays at 0."""
        z, a, n = plan.z, np.abs(self.rows.a), self.model.n
        size, span = np.abs(z).max(axis=0), np.ptp(z, axis=0)
        terms = np.maximum(
            size, 0.01 * (np.abs(plan.F) @ np.abs(z[:-1, :, None])).max(axis=0)[:, 0]
        )
        self.widest = np.maximum(self.widest, span)
        floor = np.maximum(
            0.1 * span, 1e-4 * np.maximum(terms, np.minimum(self.widest, size[:n].max() or np.inf))
        )
        scale = np.maximum(np.abs(z @ self.rows.a.T).max(axis=0), a @ floor)
        return scale + (scale == 0)

    def excused(self, size: _Array) -> _Array:
        """Return the part (R,) of x0's own violation that counts as rounding error, relative to size (R,)."""
        return np.minimum(self.rows.excused / size, 1e-6)

    def first(self, plan: _Plan, weight: float, size: _Array | None = None) -> _Penalty:
        """Return a penalty with no multipliers yet."""
        points = (
            plan.penalty.points
            if plan.penalty
            else _place_points(self.rows, plan.modes, plan.delta)
        )
        return _penalty(
            self.model, self.rows, points, weight, self.sizes(plan) if size is None else size
        )

    def excess(self, plan: _Plan) -> _Array:
        """Return each point's aᵀz (P,), relative to its row's scale."""
        old = plan.penalty
        return (plan.r - old.r0) / math.sqrt(old.weight) - self.excused(old.size)[old.points.row]

    def gap(self, plan: _Plan) -> float:
        """Return the fraction of the cost that the next update of the multipliers will move."""
        return plan.phi @ (np.maximum(plan.r, 0) - plan.penalty.r0) ** 2 / (2 * plan.unit)

    def slackness(self, plan: _Plan) -> float:
        """Return the fraction of the cost that is due to points which push although they have room."""
        spare = plan.penalty.r0 - plan.r - _FEASIBLE * math.sqrt(plan.penalty.weight)
        return (plan.phi * np.maximum(plan.r, 0)) @ np.maximum(spare, 0) / plan.unit

    def cut(self, plan: _Plan) -> _Penalty | None:
        """Set the plan's violation over every instant. If its points miss a peak, return a penalty with more."""
        old, (phase, at, row, _) = plan.penalty, plan.penalty.points
        size = self.size = self.sizes(plan)
        worst, theta = _violations(self.model, self.rows, plan.modes, plan.delta, plan.z)
        relative = worst / size - self.excused(size)
        plan.violation = max(0.0, relative.max())
        k, j = np.unravel_index(
            (relative if plan.violation > _FEASIBLE else worst).argmax(), worst.shape
        )
        plan.worst = (
            worst[k, j],
            self.rows.names[j],
            plan.delta[:k].sum() + theta[k, j] * plan.delta[k],
        )
        excess, seen = self.excess(plan) * (old.size / size)[row], np.zeros(worst.shape)
        np.maximum.at(seen, (phase, row), excess)
        phases, rows = np.nonzero(relative > np.maximum(1.2 * seen, 0.3 * _FEASIBLE))
        if plan.violation <= _FEASIBLE or not len(rows):
            return None
        space = np.ones(
            worst.shape
        )  # from each peak to its nearest point. Halving it on both sides saves rounds
        np.minimum.at(space, (phase, row), np.abs(at - theta[phase, row]))
        spots = [(theta + shift * space)[phases, rows].clip(0, 1) for shift in (-0.5, 0, 0.5)]
        new = [_Points(phases, spot, rows, 0 * spot) for spot in spots]
        points = _place_points(self.rows, plan.modes, plan.delta, old.points, *new)
        return _penalty(self.model, self.rows, points, old.weight, old.size)

    def multipliers(self, plan: _Plan, error: float) -> _Array:
        """Return the next r0 (P,): the multipliers of the local quadratic program.

        The classical update, r0 = max(0, r), needs a high weight to tell near-duplicate points apart, but a high
        weight would give SLSQP kinks. So we solve for a step v in δ and u, scaled so that the Hessian is I::

            minimise ½ ‖v‖² + gradientᵀv   subject to   excess + Lᵀv ≤ (dual - old dual) / stiffness

        and the limits on δ, with a stiffness that grows as the error falls. The dual of that is a non-negative
        least-squares problem. shift adds back the push that the present penalty gains over the step.
        """
        old, push, excess = plan.penalty, np.maximum(plan.r, 0), self.excess(plan)
        order = np.argsort(np.where(push + old.r0 > 0, -np.inf, -excess))
        near = order[plan.phi[order] > 1e-20][
            : np.count_nonzero(push + old.r0) + 10 + len(plan.delta)
        ]
        if plan.steps is None or self.trust < 1e-4 or not len(near):
            return push
        (basis, C, slack), (by_delta, by_input), root = (
            plan.steps,
            plan.jacobian(near),
            math.sqrt(old.weight),
        )
        force = (
            plan.phi[near] * root / plan.unit
        )  # from r to a multiplier, in units of the cost and of the rows
        L = np.vstack([basis.T @ by_delta, by_input * math.sqrt(plan.unit)]) / root
        gradient = np.append(plan.slope @ basis / plan.unit, np.zeros(len(by_input))) - L @ (
            force * push[near]
        )
        normals = np.hstack([L, np.vstack([-C.T, np.zeros((len(by_input), len(C)))])])
        stiffness = plan.phi[near] * max(old.weight / plan.unit, self.trust / max(error, 1e-11))
        give = np.append(stiffness, np.full(len(C), 1e9)) ** -0.5
        target = np.append(excess[near], -slack) / give + give * np.append(
            force * old.r0[near], 0 * slack
        )
        dual = _nnls(np.vstack([normals, np.diag(give)]), np.append(-gradient, target))
        shift, push = (
            -(gradient + normals @ dual) @ L * root * (push[near] > 0),
            np.zeros(len(push)),
        )
        push[near] = np.maximum(dual[: len(near)] / force + shift, 0) * (dual[: len(near)] > 0)
        return push

    def update(
        self, plan: _Plan, violation: float, goal: float, gain: float, stalled: bool
    ) -> _Penalty | None:
        """Return the next penalty, or None if SLSQP should first do more on this one.

        goal is the hope that is small enough, and gain what SLSQP's last run gained.
        """
        settled, stuck = (
            stalled or plan.hope <= max(goal, self.gap(plan) / 10),
            gain < 1e-3 * plan.hope,
        )
        needed = stalled or violation or plan.penalty.r0.any() or (plan.r > 0).any()
        if not needed or not (settled or min(plan.hope, gain) < 1e-2 and (self.idle < 12 or stuck)):
            return None
        old, root = plan.penalty, math.sqrt(plan.penalty.weight)
        error = np.abs(np.maximum(self.excess(plan), -old.r0 / root) * (plan.phi > 1e-20)).max(
            initial=violation
        )
        self.trust, self.last = (
            self.trust / 10 if error > self.last else min(1.0, 1.5 * self.trust),
            error,
        )
        self.least, self.idle = (
            (error, 0) if error < self.least / 2 else (self.least, self.idle + 1)
        )
        points = old.points._replace(
            mu=self.multipliers(plan, error) * root / old.size[old.points.row]
        )
        return _penalty(
            self.model, self.rows, points, self.weight(plan, error, settled, stuck), self.size
        )

    def weight(self, plan: _Plan, error: float, settled: bool, stuck: bool) -> float:
        """Return the next weight: higher while the error will not fall, lower if SLSQP is stuck on a kink."""
        weight, J = plan.penalty.weight, max(plan.J, 0)
        if settled:
            self.stalls = self.stalls + 1 if error > max(self.mark / 2, _FEASIBLE) else 0
            self.mark = min(error, 1.5 * self.mark)
            weight *= 10.0 ** max(
                self.stalls - (error < 1e-2), plan.steps is None and weight < 1e7 * J
            )
            if error < 1e-4 and J:
                weight = min(
                    weight, 1e11 * plan.unit
                )  # beyond this the Riccati sweep loses its digits
        elif stuck and error < 1e-5:
            weight /= 10
        if J < self.J:
            weight *= max(J / self.J, 1e-3)
        self.J = J
        return max(weight, _WEIGHT * J)

    def exhausted(self) -> bool:
        """Return whether more weight and more updates have ceased to lower the error."""
        return self.stalls > 6 or self.idle > 100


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


def _stays(modes: _Array) -> _Array:
    """Number the runs of equal modes: (K,)."""
    return np.append(0, (modes[1:] != modes[:-1]).cumsum())


# ---- Problem -------------------------------------------------------------------------------------

_Arguments = dict[str, Any]  # those of Problem, by name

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
}

_AMBIGUOUS_B = (
    "B: a list of {n} flat arrays is read as the rows of one matrix with {n} inputs. Pass "
    "np.array(B) to say so, or [b[:, None] for b in B] if each is the single input of one mode."
)


class _Constraint(NamedTuple):
    """The rows lo ≤ C v ≤ hi, where v is x or [x; u]."""

    mode: int  # in which they hold, or M for the end of the horizon
    low: str  # the name of lo, for messages
    high: str
    C: _Array  # (r, n) or (r, n + m)
    lo: _Array  # (r,)
    hi: _Array  # (r,)


def _read_arrays(arguments: _Arguments) -> _Arguments:
    """Return the arguments of Problem with each array checked and copied, but not yet shaped."""
    given = dict(arguments)
    for name in ("A", "x0", "tf"):
        given[name] = _real(name, given[name])
    for name in ("B", "sequence"):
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

        minimise    ½ ∫ (x̃ᵀQx̃ + 2 x̃ᵀNũ + ũᵀRũ) dt + ½ x̃(tf)ᵀE x̃(tf)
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
        self._read_phases(M, n + 1 + m)
        self._read_horizon()
        self._read_durations()
        self._read_dwell(M)
        self._model = self._build_model(M, n, m)
        constraints = self._box_constraints(M, n) + self._read_path(M, n, m)
        constraints += self._read_terminal(M, n)
        self._rows = self._build_rows(constraints, M, n, m)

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
        """Set t0 and tf, and _rounding: the most by which durations that fill it may miss it."""
        self.t0 = float(_shaped("t0", self._given["t0"], ()))
        self.tf = float(_shaped("tf", self._given["tf"], ()))
        horizon = self.tf - self.t0
        if not 0 < horizon < math.inf:
            raise _refusal("tf", f"a time after t0 = {self.t0}", self.tf)
        self._rounding = _DOUBLE_ROUNDING * horizon + _LAST_DIGIT * abs(self.tf)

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
        elif most < horizon - self._rounding:
            if not self._nearly_fills(most, hi):
                raise _refusal("delta_max", f"a sum of at least tf - t0 = {horizon}", most)
            stretched = hi * (horizon / most)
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

    def _box_constraints(self, M: int, n: int) -> list[_Constraint]:
        """List the bounds on the state as constraints."""
        constraints = []
        if np.count_nonzero(np.isfinite((self.x_min, self.x_max))):
            for mode in range(M):
                lo, hi = self.x_min[mode], self.x_max[mode]
                constraints.append(_Constraint(mode, "x_min", "x_max", np.eye(n), lo, hi))
        if np.count_nonzero(np.isfinite((self.xf_min, self.xf_max))):
            self._fit_target()
            lo, hi = self.xf_min, self.xf_max
            constraints.append(_Constraint(M, "xf_min", "xf_max", np.eye(n), lo, hi))
        return constraints

    def _fit_target(self) -> None:
        """Move a target onto a bound that it misses by rounding. Refuse one that no mode allows."""
        lo, hi = self.xf_min, self.xf_max
        outside = (lo > self.x_max) | (hi < self.x_min)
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
        """Stack the data as z = [x - x_ref; 1; u - u_ref] needs them, and check the cost."""
        p, x, u, T = n + 1 + m, slice(n), slice(n + 1, None), self.tf - self.t0
        Z, W, E = np.zeros((M, p, p)), np.zeros((M, p, p)), np.zeros((p, p))
        box, start = np.zeros((M, 2, p)), np.zeros(p)
        Z[:, x, x], Z[:, x, n], Z[:, x, u] = (
            self.A,
            self.c + self.A @ self.x_ref + self.B @ self.u_ref,
            self.B,
        )
        W[:, x, x], W[:, x, u], W[:, u, x], W[:, u, u] = (
            self.Q,
            self.N,
            self.N.swapaxes(1, 2),
            self.R,
        )
        E[x, x], start[x], start[n] = self.E, self.x0 - self.x_ref, 1
        box[:, 0, u], box[:, 1, u] = self.u_min - self.u_ref, self.u_max - self.u_ref
        if self.N.any() and (lowest := _lowest_eigenvalue(W)) < -1e-6:
            _require(
                False,
                "N",
                "a positive semidefinite [[Q, N], [N.T, R]]",
                f"a scaled eigenvalue of {lowest:.3g}",
            )
        ridge = None
        if _lowest_eigenvalue(self.R) < 1e-13:
            free, ridge = np.isinf(self.u_min) | np.isinf(self.u_max), 1e-12 * (np.arange(p) > n)
            lowest = _lowest_eigenvalue(
                np.where(free[:, None] & free[:, :, None], self.R, np.eye(m))
            )
            _require(
                lowest >= 1e-13,
                "R",
                "a definite weight on inputs that lack u_min or u_max",
                "a singular one",
            )
        with np.errstate(all="ignore"):
            weights = (T * W.max(axis=0) + E).diagonal().copy()
            return _Model(n, T, Z, W, E, weights, ridge, start, box, _shared_terms(Z, W, n, T))

    def _build_rows(self, blocks: list[_Constraint], M: int, n: int, m: int) -> _Rows | None:
        """Turn the constraints into distinct rows aᵀz ≤ 0, and check x0 against them."""
        found: dict[tuple[Any, ...], tuple[str, list[int]]] = {}
        for i, low, high, C, lo, hi in blocks:
            a = np.zeros((len(C), n + 1 + m))
            a[:, :n], a[:, n + 1 : C.shape[1] + 1] = C[:, :n], C[:, n:]
            centre = a[:, :n] @ self.x_ref + a[:, n + 1 :] @ self.u_ref
            for name, sign, bound in ((low, -1, lo), (high, 1, hi)):
                a[:, n] = centre - bound
                for j in np.flatnonzero(np.isfinite(bound)):
                    found.setdefault((i == M, *(sign * a[j]).tolist()), (f"{name}[{j}]", []))[
                        1
                    ].append(i)
        if not found:
            return None
        a, names = np.array([key[1:] for key in found]), [name for name, _ in found.values()]
        binds = np.array([[i in modes for _, modes in found.values()] for i in range(M + 1)])
        on_input, Z, poles = a[:, n + 1 :].any(axis=1), self._model.Z, np.linalg.eigvals(self.A)
        excess = np.maximum(a @ self._model.start, 0) * ~(on_input | binds[M])
        bound, size = (
            np.abs(a[:, :n] @ self.x0 - excess),
            np.abs(a[:, :n]).sum(axis=1) * np.abs(self.x0).max(),
        )
        broken = (excess > 1e-7 * size) | (excess > 1e-3 * bound) & (
            bound > 1e-12 * size
        )  # not just by rounding
        if (binds[:M] & broken).any(axis=1).all():
            got = (
                f"{self.x0}, which breaks {names[broken.argmax()]} by {excess[broken.argmax()]:.3g}"
            )
            _require(False, "x0", "a state that some mode allows", got)
        radians = (
            np.abs(poles.imag) / np.maximum(-poles.real / 50, 1 / self._model.horizon)
        ).max() * binds[:M].any()
        _require(
            radians <= _MAX_RADIANS,
            "A",
            "at most 1e7 radians of oscillation under state constraints",
            radians,
        )
        fades = ~binds[M] & (on_input | ~binds[:M].all(axis=0))
        jets = np.stack(np.broadcast_arrays(a, a @ Z, a @ Z @ Z), axis=2).copy()
        return _Rows(
            a,
            names,
            binds,
            fades,
            excess * ~broken,
            jets,
            np.stack([-poles.real, np.abs(poles)], axis=2),
        )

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
    t = problem.t0 + np.append(0, delta.cumsum())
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
            x[batch] = np.einsum("kij,kj->ki", F[:, :n], z[phase[batch]])
        return x.reshape(*shape, n) + problem.x_ref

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
        Whether swclqr's own checks of feasibility and first-order optimality hold.
    message : str
        The outcome and, if it falls short, what to try.
    optimality : float
        The fraction of J that a Newton step along the projected gradient would still save.
    violation : float
        The most by which any constraint is broken at any instant, in that constraint's units.
    nit, nfev : int
        The number of SLSQP iterations and of cost evaluations, over all starts.
    """

    success: bool
    message: str
    optimality: float
    violation: float
    nit: int
    nfev: int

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
    final = np.where(problem.E.diagonal() > 0, problem.x_ref, np.nan)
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


class _OpenLoop(NamedTuple):
    """What one sweep tells of a schedule."""

    J: float
    x: _Array  # (K + 1, n), measured from x_ref
    dJ_du: _Array  # (K, m)
    dJ_ddelta: _Array  # (K,)


def _open_loop(problem: Problem, u: _Array, delta: _Array) -> _OpenLoop:
    """Sweep a schedule with its inputs held."""
    model = problem._model
    modes = problem.modes.copy()  # numba would compile anew for a read-only array
    K, n, p = len(modes), model.n, len(model.E)
    z = np.ones((K + 1, p))
    z[0] = model.start
    z[:K, n + 1 :] = u - problem.u_ref
    dJ_dz = np.zeros((K + 2, p))
    dJ_ddelta = np.empty(K)
    F, G = _phases(model, modes, delta)
    J = _sweep(model.system, modes, F, G, z, dJ_dz, dJ_ddelta)
    _check_finite(np.array(J), dJ_dz, dJ_ddelta)
    return _OpenLoop(float(J), z[:, :n], dJ_dz[:K, n + 1 :].copy(), dJ_ddelta)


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
    return swept.J, swept.dJ_du, swept.dJ_ddelta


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
    return Trajectory(problem, swept.J, inputs, durations, swept.x + problem.x_ref)


# ---- solve: the durations of a fixed list of phases ------------------------------------------------------------------

_ROUGH = 1e-4  # optimality and violation that are good enough to decide on an edit
_FIRST_PHASES = 64  # the most that a first plan opens, where it has the choice
_CANCELLING = 1e6  # the ratio of bulk to cost at which an unstable phase is taken to cost digits
_GROWTH = 7  # how far an unstable phase need grow, as a power of e
_MAX_MOVING = 5000  # phases whose durations SLSQP can move: its workspace is then within _MAX_BYTES
_FORTRAN = (
    np.lib.NumpyVersion(scipy.__version__) < "1.16.0"
)  # that SLSQP keeps its state in globals
_SLSQP_LOCK = threading.Lock() if _FORTRAN else nullcontext()

_Edit = tuple[
    _Array, _Array, _Array
]  # new kinds, new durations, and the old phase that each comes from: (K,) each
_Guess = tuple[
    _Array, _Array, _Array
]  # positions in a sequence, their modes, and durations: (K,) each
_Rank = tuple[bool, float, float]  # see _Ledger.rank


class _Stop(Exception):
    """The iterations or the time are used up, or the callback says so."""


class _Options(NamedTuple):
    """The arguments of `solve` that one start needs."""

    guess: list[_Guess]  # empty for none
    tol: float
    max_iter: int
    deadline: float
    max_phases: int | None
    report: Callable[[_Rank, Solution], bool] | None  # True stops


def _spread(delta: _Array, lo: _Array, hi: _Array, total: float) -> _Array:
    """Return durations (K,) near delta and within [lo, hi] that sum to total, as far as those allow."""
    delta = np.minimum(np.maximum(delta, lo), hi)
    for inner_only in (True, False):  # leave those on a bound alone if the others can do it
        lack = total - delta.sum()
        if abs(lack) <= 1e-14 * total:
            break
        room = (
            np.minimum(hi - delta, 1e6 * delta if inner_only else total) if lack > 0 else delta - lo
        )
        room = room * ((lo < delta) & (delta < hi) | (not inner_only))
        delta = np.minimum(
            np.maximum(delta + room * min(max(lack / (room.sum() or 1), -1), 1), lo), hi
        )
    return delta


def _narrowed(gradient: _Array, C: _Array, slack: _Array) -> _Array:
    """Return an orthonormal basis (K, 15) whose span holds the y that minimises ½ ‖y + gradient‖², slack + C y ≥ 0.

    Each column is that step's part in one band of curvatures. The step is Lawson and Hanson's least-distance solution.
    """
    size = math.sqrt(gradient @ gradient)
    step, lack = -gradient / size, (C @ gradient - slack) / size
    if lack.max(initial=0) > 0:
        system = np.vstack([C.T, lack]) / np.sqrt(np.square(C).sum(axis=1))
        residual = system @ _nnls(system, np.eye(len(system))[-1])
        step = step + residual[:-1] / (1 - residual[-1])
    bands = step[:, None] * (np.arange(len(step))[:, None] * 15 // len(step) == np.arange(15))
    return bands / (np.sqrt(np.square(bands).sum(axis=0)) + 1e-300)


def _embed(kinds: list[int], sequence: list[int]) -> list[int]:
    """Return the earliest positions in sequence of as many leading kinds as fit in it."""
    positions = [-1]
    with suppress(ValueError):
        for kind in kinds:
            positions.append(sequence.index(kind, positions[-1] + 1))
    return positions[1:]


def _runs(kinds: _Array, rows: _Array) -> _Array:
    """Return where each run of phases begins that agree in their kinds (K,) and in rows (K, ...)."""
    return np.flatnonzero(
        np.append(True, (kinds[1:] != kinds[:-1]) | (rows[1:] != rows[:-1]).any(axis=1))
    )


class _Ledger:
    """The books of one start: its kinds of phase, its budget, and the best plan so far."""

    best: _Plan | None = None
    best_rank: _Rank
    limit = 0  # on the number of phases. While it is 0, they must be a subsequence of the problem's instead

    def __init__(self, problem: Problem, options: _Options) -> None:
        self.problem, self.options, self.tol = problem, options, options.tol
        self.model, self.rows, self.T = problem._model, problem._rows, problem._model.horizon
        lo, hi, M = problem.delta_min, problem.delta_max, len(problem.A)
        self.interchangeable = (lo == lo[0]).all() and (hi == hi[0]).all()
        if self.interchangeable:
            self.sequence, self.mode, self.lo, self.hi = (
                problem.modes,
                np.arange(M),
                lo[:1].repeat(M),
                hi[:1].repeat(M),
            )
        else:  # every phase is a kind of its own
            self.sequence, self.mode, self.lo, self.hi = np.arange(len(lo)), problem.modes, lo, hi
        self.moves_freely, self.capped = self.lo < self.hi, bool(hi.min() < self.T)
        self.dwell = self.has_dwell = bool(
            problem.min_dwell.any()
        )  # dwell is off while a solve is relaxed
        self.rough = max(self.tol, _ROUGH)
        self.slots, self.nit, self.nfev = self.sequence.tolist(), 0, 0

    def fits(self, kinds: list[int]) -> bool:
        """Return whether this list of phases is allowed."""
        return 0 < len(kinds) <= (self.limit or len(_embed(kinds, self.slots)))

    def stays(self, kinds: _Array) -> tuple[_Array, _Array]:
        """Return which phases make up each of the S stays that have a dwell time, (S, K), and those times (S,)."""
        stay = _stays(self.mode[kinds])
        members = stay == np.arange(stay[-1] + 1)[:, None]
        dwell = self.problem.min_dwell[self.mode[kinds[members.argmax(axis=1)]]]
        return members[dwell > 0], dwell[dwell > 0]

    def shortfall(self, plan: _Plan) -> tuple[float, str, float]:
        """Return the most by which a stay is too short, with a name and a time, as in _Plan.worst."""
        if self.has_dwell and len((stays := self.stays(plan.kinds))[1]):
            lengths = stays[0] @ plan.delta
            lack = np.where(lengths > 0, stays[1] - lengths, 0)
            if lack.max() > 4 * self.problem._rounding:
                return lack.max(), "min_dwell", plan.delta[: stays[0][lack.argmax()].argmax()].sum()
        return 0.0, "", 0.0

    def rank(self, plan: _Plan) -> _Rank:
        """Sort allowed schedules before the others, then feasible before infeasible, then by cost."""
        barred = (
            len(plan.kinds) > (self.options.max_phases or math.inf) or self.shortfall(plan)[0] > 0
        )
        cost = (
            math.inf
            if plan.value == math.inf
            else max(plan.J, 1e-8 * plan.bulk * plan.swamped(), 0)
        )
        return barred, max(plan.violation, _FEASIBLE), cost

    def solution(self, plan: _Plan, message: str, success: bool = False) -> Solution:
        """Lay a plan out on the problem's sequence, with the other phases skipped."""
        problem, n, used = self.problem, self.model.n, plan.delta.nonzero()[0]
        if self.options.max_phases:
            problem, where = (
                problem.replace(sequence=plan.modes[used], cycles=1),
                np.arange(len(used)),
            )
        else:
            where = np.array(_embed(plan.kinds[used].tolist(), self.slots))
        lo, hi = problem.u_min[problem.modes], problem.u_max[problem.modes]
        u, side, delta = np.zeros(lo.shape), np.zeros(lo.shape), np.zeros(len(lo))
        u[where], side[where], delta[where] = (
            plan.z[used, n + 1 :],
            plan.side[used, n + 1 :],
            plan.delta[used],
        )
        u = np.where(
            side < 0, lo, np.where(side > 0, hi, np.minimum(np.maximum(u + problem.u_ref, lo), hi))
        )
        x = (
            plan.z[np.append(used, -1)[where.searchsorted(np.arange(len(lo) + 1))], :n]
            + problem.x_ref
        )
        x[: where[0] + 1] = problem.x0
        solution = Solution(
            problem, max(plan.J, 0) if plan.value < math.inf else math.inf, u, delta, x
        )
        solution.success, solution.message, solution.nit, solution.nfev = (
            success,
            message,
            self.nit,
            self.nfev,
        )
        solution.optimality = float(plan.optimality)
        solution.violation = float(max(self.shortfall(plan), plan.worst)[0])
        return solution

    def record(self, plan: _Plan) -> None:
        """Keep the best plan so far, report it, and stop if the callback or the clock says so."""
        rank = self.rank(plan)
        if not self.best or self.best is plan or rank < self.best_rank:
            self.best, self.best_rank = plan, rank
        if self.options.report and self.options.report(
            self.best_rank, self.solution(self.best, "In progress.")
        ):
            raise _Stop("Stopped by the callback.")
        if time.time() > self.options.deadline:
            raise _Stop("Reached the time limit: raise time_limit, or pass this solution as guess.")


class _Editor(_Ledger):
    """Makes plans from plans."""

    def evaluate(
        self, kinds: _Array, delta: _Array, side: _Array, penalty: _Penalty | None = None
    ) -> _Plan:
        """Return a new plan."""
        self.nfev += 1
        return _Plan(self.model, kinds, self.mode[kinds], delta, penalty).minimise(side)

    def vary(
        self, plan: _Plan, delta: _Array, penalty: _Penalty | None, patient: bool = True
    ) -> _Plan:
        """Return a plan with the same phases, but other durations or another penalty."""
        self.nfev += 1
        return _Plan(self.model, plan.kinds, plan.modes, delta, penalty).minimise(
            plan.side, plan, patient
        )

    def edit(self, plan: _Plan, kinds: _Array, delta: _Array, parents: _Array) -> _Plan:
        """Return a new plan that inherits what is known of the bounds and the multipliers."""
        modes, penalty = self.mode[kinds], plan.penalty
        if self.rows and penalty:
            points = _move_points(self.rows, penalty.points, plan.delta, modes, delta)
            penalty = _penalty(self.model, self.rows, points, penalty.weight, penalty.size)
        return self.evaluate(
            kinds, delta, plan.side[parents] * (plan.modes[parents] == modes)[:, None], penalty
        )

    def fit(self, kinds: _Array, delta: _Array) -> _Array | None:
        """Return durations near delta that meet their bounds, the dwell times and the horizon, if there are any."""
        lo, hi, rounding = self.lo[kinds], self.hi[kinds], 2 * self.problem._rounding
        if self.dwell:
            members, dwell = self.stays(kinds)
            if (members @ np.minimum(hi, self.T) < dwell - rounding).any():
                return None
            for stay, least in zip(members, dwell, strict=True):
                lo[stay] = _spread(delta[stay], lo[stay], hi[stay], least)
        delta = _spread(delta, lo, hi, self.T)
        return delta if abs(delta.sum() - self.T) <= rounding else None

    def tidy(self, plan: _Plan) -> _Plan:
        """Put durations exactly on their bounds, drop closed phases, and join neighbours that do the same thing."""
        lo, hi, near = self.lo[plan.kinds], self.hi[plan.kinds], 1e-9 * self.T / len(plan.kinds)
        delta = np.where(
            plan.delta < lo + near, lo, np.where(plan.delta > hi - near, hi, plan.delta)
        )
        used = delta.nonzero()[0]
        kinds, delta = plan.kinds[used], delta[used]
        first = _runs(kinds, plan.z[used, self.model.n + 1 :])
        if len(first) < len(used) and plan.exact and not lo.any() and not self.capped:
            used, kinds, delta = used[first], kinds[first], np.add.reduceat(delta, first)
        fitted = self.fit(kinds, delta)
        if fitted is not None and len(used) < len(lo):
            return self.edit(plan, kinds, fitted, used)
        if fitted is None or (fitted == plan.delta).all():
            return plan
        return self.vary(plan, fitted, plan.penalty)

    @cached_property
    def growth(self) -> _Array:
        """Return the rate at which the mode of each kind can grow, or a trace if it cannot."""
        return np.maximum(np.linalg.eigvals(self.problem.A).real.max(axis=1), 1e-9 / self.T)[
            self.mode
        ]

    def caps(self) -> _Array:
        """Return for each kind a duration over which its mode grows a thousand-fold, or what the horizon needs."""
        return np.maximum(_GROWTH / self.growth, 1.2 * self.T / (self.limit or len(self.sequence)))

    def stretched(self, plan: _Plan, factor: float = 1.001) -> bool:
        """Return whether an unstable phase is needlessly long. Its input must cancel its growth, which costs digits."""
        if not self.problem.B.size:
            return False
        A = self.problem.A  # Gershgorin's bound on its growth mostly spares finding the eigenvalues
        fastest = (np.abs(A).sum(axis=2) + 2 * np.minimum(A.diagonal(0, 1, 2), 0)).max()
        possible = plan.delta.max() * fastest > _GROWTH
        return bool(possible and (plan.delta > factor * self.caps()[plan.kinds]).any())

    def needs(self, plan: _Plan, most: int) -> _Array:
        """Return the cube root (K,) of the cost that each phase loses by holding its input still, which goes as δ_k³.

        Halving every phase shows that loss. A floor keeps an unstable phase short even where it loses nothing.
        """
        u, twice = slice(self.model.n + 1, None), np.arange(len(plan.kinds)).repeat(2)
        fine = self.edit(plan, plan.kinds[twice], plan.delta[twice] / 2, twice)
        jump = fine.z[:-1:2, u] - fine.z[1::2, u]
        need = np.cbrt(np.einsum("ki,kij,kj->k", jump, fine.G[::2, u, u], jump) / plan.unit)
        fewest = plan.delta * self.growth[plan.kinds] / _GROWTH
        return np.maximum(need, fewest * need.sum() / max(1, most - fewest.sum()))

    def allot(self, kinds: _Array, now: _Array, need: _Array, most: int) -> _Array:
        """Return how many phases (S,) to give S runs that have so many now, to minimise the loss Σ need³/count²."""
        counts = 1 + (need / need.sum() * (most - len(need))).astype(int)
        counts = counts if self.fits(kinds.repeat(counts).tolist()) else np.minimum(counts, now)
        while counts.sum() < most and need.any():
            more = counts.copy()
            more[(need**3 * (counts**-2.0 - (counts + 1) ** -2.0)).argmax()] += 1
            counts, need = (
                (more, need)
                if self.fits(kinds.repeat(more).tolist())
                else (counts, need * (more == counts))
            )
        return counts

    def regrid(self, plan: _Plan, most: int) -> _Plan | None:
        """Cut a plan's stays anew, into at most so many phases that all lose the same. Return it if it is better.

        Where an input meets or leaves a bound, the end of the phase stays put.
        """
        free = (
            self.problem.B.size
            and self.interchangeable
            and self.moves_freely.all()
            and not self.lo.any()
        )
        need = self.needs(plan, most) if free and plan.exact else np.zeros(1)
        if not self.tol < (loss := np.sum(need**3)) < math.inf:
            return None
        old = np.append(
            _runs(plan.kinds, plan.side), len(need)
        )  # (S + 1,), where the runs begin and end
        level, t = np.append(0, need).cumsum(), np.append(0, plan.delta).cumsum()
        kinds, need = plan.kinds[old[:-1]], np.add.reduceat(need, old[:-1])
        counts = self.allot(kinds, np.diff(old), need, most)
        if np.sum(need**3 / counts**2) > 0.8 * loss:
            return None
        new = np.append(0, counts).cumsum()
        ends = np.interp(
            np.interp(np.arange(new[-1] + 1), new, level[old]), level, t
        )  # even levels, as times
        kinds, parents = kinds.repeat(counts), t[1:-1].searchsorted((ends[:-1] + ends[1:]) / 2)
        if (delta := self.fit(kinds, np.diff(ends))) is None:
            return None
        return (
            other if (other := self.edit(plan, kinds, delta, parents)).value < plan.value else None
        )

    def regrid_fully(self, plan: _Plan, most: int) -> _Plan:
        """Regrid a plan whose stays have several phases, while that pays. It saves SLSQP most of its way."""
        gain = math.inf if self.nit < self.options.max_iter and plan.value < 10 * plan.J else 0.0
        while gain > _ROUGH / 100 and 2 * _stays(plan.kinds)[-1] + 2 <= len(plan.kinds):
            other = self.regrid(plan, most) or plan
            plan, gain = other, (plan.value - other.value) / plan.unit
        return plan


class _Descent(_Editor):
    """Finds a local minimum over the durations of a plan."""

    def limits(self, plan: _Plan) -> tuple[_Array, _Array]:
        """Return C (r, K) and slack (r,), such that a step in δ must keep slack + C step ≥ 0."""
        C, slack = np.eye(len(plan.delta)), plan.delta - self.lo[plan.kinds]
        if self.capped:
            C, slack = (
                np.vstack([C, -C]),
                np.append(slack, np.minimum(self.hi[plan.kinds] - plan.delta, self.T)),
            )
        if self.dwell:
            members, dwell = self.stays(plan.kinds)
            C, slack = np.vstack([C, members]), np.append(slack, members @ plan.delta - dwell)
        return C / self.T, np.maximum(slack / self.T, 0)

    def free_steps(self, plan: _Plan, scale: _Array, C: _Array, slack: _Array) -> _Array:
        """Return steps (K, K) in δ, of about this scale (K,), that keep Σδ and the limits that the slope presses on."""
        normal, tight = scale / math.sqrt(scale @ scale), slack <= 1e-10 / len(scale)
        free = np.eye(len(scale)) - normal[:, None] * normal
        if tight.any():
            walls = _matmul(free, (C[tight] * scale).T)
            force = _nnls(walls, free @ (plan.slope * scale / plan.unit))
            if force.any():
                U, singular, _ = svd(
                    walls[:, force > 0], full_matrices=False, lapack_driver="gesvd"
                )
                free -= U[:, singular > 1e-12] @ U[:, singular > 1e-12].T
        return scale[:, None] * free

    def precondition(self, plan: _Plan, radius: float) -> None:
        """Set a plan's hope, a basis (K, K) of steps in δ in which the Hessian is I, and the limits in it.

        SLSQP starts from an identity Hessian, so in this basis its first step is Newton's. Negative curvature is
        mirrored, and enough is added that no step goes far beyond radius times the length of a phase.
        """
        K, unit = len(plan.delta), plan.unit
        scale = (plan.delta + self.T / K) * self.moves_freely[plan.kinds]
        plan.hope, plan.radius = 0.0 if plan.exact else math.inf, radius
        if not plan.exact or np.count_nonzero(scale) < 2:
            return
        plan.slope = (
            plan.slope - plan.slope[scale.argmax()]
        )  # Σδ is fixed, so only differences count
        C, slack = self.limits(plan)
        steps = self.free_steps(plan, scale, C, slack)
        curvature, vectors, _ = lapack.dsyevd(
            _matmul(steps.T, _matmul(plan.hessian() / unit, steps))
        )
        steps = _matmul(steps, vectors)
        basis = steps / np.sqrt(
            np.abs(curvature) + (np.abs(plan.slope @ steps) / unit + 1e-8) / radius
        )
        gradient, movable = (
            plan.slope @ basis / unit,
            np.abs(_matmul(C, steps)).max(axis=1) > 1e-10 / K,
        )
        plan.hope = min(
            gradient @ gradient / (2 * radius), max(plan.J, plan.value, 0) / unit
        )  # since J ≥ 0
        plan.steps = basis, _matmul(C, basis)[movable], slack[movable]
        if not math.isfinite(plan.hope):
            plan.hope, plan.steps = math.inf, None

    def slsqp(self, start: _Plan, ftol: float, basis: _Array, C: _Array, slack: _Array) -> _Plan:
        """Run a few iterations of SLSQP. Whatever its status, return the best plan that it tried."""
        iterations = 9
        if (
            len(basis) > 16
        ):  # on more variables SLSQP wakes BLAS's threads, and waits for them longer than it computes
            bands, iterations = _narrowed(start.slope @ basis / start.unit, C, slack), 2
            basis, C = basis @ bands, C @ bands
        best = last = start
        lowest, unit, lo, hi = 0.0, start.unit, self.lo[start.kinds], self.hi[start.kinds]

        def cost(y: _Array) -> float:
            nonlocal best, last, lowest
            if last is start and not y.any():
                return 0.0
            if time.time() > self.options.deadline:
                raise _Stop
            delta = np.minimum(np.maximum(start.delta + basis @ y, lo), hi)
            patient = not (
                start.penalty and last.exact
            )  # a long step that scrambles the active set is rarely good
            last = self.vary(best, delta, start.penalty, patient)
            if not last.exact or last.bulk > max(1e7 * unit, start.bulk):
                return math.inf
            change = (last.value - start.value) / unit
            if (
                abs(change) < 1e-9
            ):  # rounding can hide so small a change in the cost, but not in its slopes
                trapezoid = (
                    (start.slope + last.slope - last.slope[0]) @ (delta - start.delta) / (2 * unit)
                )
                change = trapezoid if abs(trapezoid) < 1e-9 else change
            if change < lowest and abs(delta.sum() - self.T) < 1e-7 * self.T:
                best, lowest = last, change
            return change

        def gradient(y: _Array) -> _Array:
            return last.slope @ basis / unit  # SLSQP asks only where it has just asked for the cost

        limits = {"type": "ineq", "fun": lambda y: slack + C @ y, "jac": lambda y: C}
        options = {"maxiter": min(iterations, self.options.max_iter - self.nit), "ftol": ftol}
        with _SLSQP_LOCK, suppress(_Stop):
            result = minimize(
                cost,
                np.zeros(basis.shape[1]),
                (),
                "SLSQP",
                gradient,
                constraints=limits,
                options=options,
            )
            self.nit += int(min(max(1, result.nit), options["maxiter"]))
        return best

    def penalise(self, plan: _Plan, weight: float) -> _Plan:
        """Add a first penalty, of this weight relative to the cost of meeting the constraints.

        A plan that stays near rest tells neither that cost nor the scales of the rows. So if the inputs ignore the
        penalty, give the rows one scale, and raise the weight for as long as the inputs answer with more effort.
        """

        def attempt(plan: _Plan, cost: float, size: _Array | None = None) -> _Plan:
            assert self.rows
            return self.vary(
                plan, plan.delta, _Tightener(self.model, self.rows).first(plan, weight * cost, size)
            )

        best = first = attempt(plan, cost := plan.unit)
        size, noise = np.full_like(first.penalty.size, first.penalty.size.max()), 1e-9 * plan.J
        for _ in range(20):
            if not (self.problem.B.size and 10 * best.J < best.value < math.inf):
                break
            trial, effort = attempt(best, cost := 1e3 * cost, size), max(best.J - plan.J, noise)
            if trial.exact and trial.J - plan.J > 2 * effort:
                best = trial
            elif trial.side.any() and effort > noise:
                break
        for _ in range(
            20 if best.J > 10 * plan.J or best is not first else 0
        ):  # let both follow the new plan
            scale = min(
                best.unit, max(10 * best.J, plan.unit)
            )  # a violation that remains is no cost
            if not 0.1 < abs(scale / cost - 1) < math.inf:
                break
            best = attempt(best, cost := scale)
        return best

    def measure(self, plan: _Plan, tightener: _Tightener | None, radius: float) -> _Plan:
        """Set and record a plan's violation and optimality. Return it or, if it misses a peak, a twin that does not."""
        twin = plan
        if plan.value < math.inf and not tightener:
            plan.violation = 0.0
        elif plan.value < math.inf and tightener and (penalty := tightener.cut(plan)):
            twin = self.vary(plan, plan.delta, penalty)
        if twin.radius != radius:
            self.precondition(twin, radius)
        plan.optimality = twin.hope + (tightener.slackness(twin) if tightener and twin.exact else 0)
        self.record(plan)
        return twin

    def judge(self, measured: _Plan, plan: _Plan, tol: float, rival: float) -> tuple[float, bool]:
        """Return the optimality to aim at, and whether a measured plan meets it or its twin is not worth more work."""
        lead = (rival - plan.value) / plan.unit if rival < math.inf else 0.0
        goal = max(tol, min(lead / 100, _ROUGH))
        feasible = measured.violation <= (max(goal, _FEASIBLE) if goal > self.tol else _FEASIBLE)
        lost = (
            plan.value == math.inf or plan.bulk > _CANCELLING * plan.unit and self.stretched(plan)
        )
        beaten = lead < -(3 if self.options.guess else 100) * plan.hope
        return goal, feasible and measured.optimality <= goal or lost or beaten

    def refine(
        self, plan: _Plan, tol: float, rival: float = math.inf, weight: float = _WEIGHT
    ) -> _Plan:
        """Restart SLSQP, and tighten the penalty, until our own checks hold to tol or nothing moves.

        Against the cost of a rival, stop as soon as it is clear which of the two is better.
        """
        radius, gain, tightener = 1.0, math.inf, self.rows and _Tightener(self.model, self.rows)
        far = (
            plan.optimality > max(tol, _ROUGH) and not self.options.guess
        )  # from a minimum, so that regrids pay
        most = len(plan.kinds)
        if tightener and not plan.penalty and plan.value < math.inf:
            plan = self.penalise(plan, weight)
        for _ in range(1000):
            measured = self.regrid_fully(plan, most) if far and rival == math.inf else plan
            plan = self.measure(measured, tightener, radius)
            (goal, done), stalled = (
                self.judge(measured, plan, tol, rival),
                radius < 1e-5 or not plan.steps,
            )
            if done or stalled and not tightener:
                break
            if self.nit >= self.options.max_iter and plan.steps:
                raise _Stop(
                    "Reached the iteration limit: raise max_iter, or pass this solution as guess."
                )
            if tightener and (
                penalty := tightener.update(plan, measured.violation, goal, gain, stalled)
            ):
                if tightener.exhausted():
                    break
                plan, radius = self.vary(plan, plan.delta, penalty), 1.0 if stalled else radius
                self.precondition(plan, radius)
            moved, gain, far = plan, math.inf, plan.hope > _ROUGH
            if plan.steps and plan.hope > goal / 100:
                moved = self.slsqp(plan, min(self.tol, plan.hope) / 100 * radius**3, *plan.steps)
                gain = (plan.value - moved.value) / plan.unit
                radius = radius / 30 if moved is plan else min(1.0, 10 * radius)
            plan = self.tidy(moved)
        return measured


# ---- solve: which phases to use --------------------------------------------------------------------------------------


def _insert(plan: _Plan, pairs: list[tuple[int, int]], inside: bool) -> tuple[_Edit, _Array]:
    """For each pair (k, kind), add a phase of no length before phase k or inside it. Also return where they are."""
    K, (k, new) = len(plan.kinds), np.array(pairs).T
    split, delta = np.unique(k) if inside else k[:0], plan.delta.copy()
    delta[split] /= 2
    order = np.argsort(
        np.concatenate((3 * np.arange(K), 3 * k + (1 if inside else -1), 3 * split + 2)),
        kind="stable",
    )
    kinds = np.concatenate((plan.kinds, new, plan.kinds[split]))[order]
    delta = np.concatenate((delta, np.zeros(len(k)), delta[split]))[order]
    parents = np.concatenate((np.arange(K), np.minimum(k, K - 1), split))[order]
    return (kinds, delta, parents), np.argsort(order)[K : K + len(k)]


def _remove(kinds: _Array, delta: _Array, parents: _Array, gone: Any) -> _Edit:
    """Remove a run of phases, and give its time to the neighbours."""
    delta, beside = delta.copy(), [j for j in (gone[0] - 1, gone[-1] + 1) if 0 <= j < len(kinds)]
    delta[beside] += delta[gone].sum() / max(1, len(beside))
    return np.delete(kinds, gone), np.delete(delta, gone), np.delete(parents, gone)


def _extends(plan: _Plan, k: int, kind: int) -> bool:
    """Return whether a phase of this kind, at the start of phase k, would belong to a stay that is there."""
    return kind in plan.kinds[max(0, k - 1) : k + 1]


class _Search(_Descent):
    """Edits the list of phases in use for as long as that lowers the cost."""

    def vacancies(self, kinds: list[int], inside: bool, anywhere: bool) -> list[tuple[int, int]]:
        """List the pairs (k, kind) such that kind may go before phase k, or inside it."""
        places, slots = range(len(kinds) + 1 - inside), self.slots
        if self.limit:
            room = anywhere or len(kinds) + 1 + inside <= self.limit
            return [(k, kind) for k in places for kind in range(room * len(self.mode))]
        early = [-1, *_embed(kinds, slots)]
        late = [len(slots) - 1 - q for q in _embed(kinds[::-1], slots[::-1])][::-1] + [len(slots)]
        return [
            (k, kind)
            for k in places
            for kind in set(slots[early[k + inside] + 1 : late[k]])
            if self.hi[kind] > 0
        ]

    def promising(
        self, plan: _Plan, inside: bool, anywhere: bool = False
    ) -> dict[tuple[int, int], float]:
        """Return the insertions (k, kind) that lower the cost at first order, best first, with the fraction promised.

        One sweep prices them all, as phases of no length. The slope of such a phase is the Hamiltonian minimised over
        the input; its time must come from a phase in use.
        """
        kinds = plan.kinds.tolist()
        pairs = self.vacancies(kinds, inside, anywhere)
        if (
            inside or not self.problem.B.size
        ) and not self.capped:  # more of the same would change nothing
            pairs = [
                (k, kind) for k, kind in pairs if kind not in kinds[max(0, k - 1 + inside) : k + 1]
            ]
        if not pairs or not (above := plan.delta > self.lo[plan.kinds]).any():
            return {}
        between = above & (plan.delta < self.hi[plan.kinds])
        slope = plan.d[:, -1]  # precondition() may have shifted plan.slope
        level = slope[(plan.delta * between).argmax()] if between.any() else slope[above].max()
        edit, where = _insert(plan, pairs, inside)
        rate = (level - self.edit(plan, *edit).slope[where]) / plan.unit
        promise = (
            rate
            * (plan.delta if inside else np.convolve(plan.delta, [1, 1]))[[k for k, _ in pairs]]
        )
        worth = (rate * self.T > math.sqrt(self.tol)) & (anywhere | (promise >= promise.max() / 10))
        return {pairs[q]: promise[q] for q in np.argsort(-promise).tolist() if worth[q]}

    def grow(self, plan: _Plan, pairs: list[tuple[int, int]], inside: bool) -> _Edit:
        """Insert phases. A new stay takes its dwell time from its neighbours."""
        (kinds, delta, parents), where = _insert(plan, pairs, inside)
        for q in where.tolist() if self.dwell else ():
            beside, mode = [j for j in (q - 1, q + 1) if 0 <= j < len(kinds)], self.mode[kinds[q]]
            if mode not in self.mode[kinds[beside]]:
                taken = delta[beside] * min(
                    1, self.problem.min_dwell[mode] / (delta[beside].sum() or 1)
                )
                delta[beside], delta[q] = delta[beside] - taken, taken.sum()
        return kinds, delta, parents

    def insertions(self, plan: _Plan) -> Iterator[_Plan]:
        """Yield plans with more phases: a finer grid if no new stay is on offer, all offers that fit, the best one."""
        for inside in (False, True):
            offers, taken = list(self.promising(plan, inside)), {}
            if offers and all(_extends(plan, *pair) for pair in offers):
                yield from filter(None, [self.regrid(plan, 2 * len(plan.kinds))])
            groups = [[kind] for kind in plan.kinds.tolist()] + [[]]
            for k, kind in offers:
                if k not in taken:
                    before, groups[k] = groups[k], [*groups[k] * inside, kind, *groups[k]]
                    if self.fits([kind for group in groups for kind in group]):
                        taken[k] = kind
                    else:
                        groups[k] = before
            choices = (
                [list(taken.items()), offers[:1]]
                if len(taken) > 1
                else [[pair] for pair in taken.items()]
            )
            yield from self.plans(plan, (self.grow(plan, pairs, inside) for pairs in choices))

    def exchanges(self, plan: _Plan, count: int) -> Iterator[_Edit]:
        """Yield edits that remove a stay or a phase, change its mode, or trade phases for a promising one."""
        offers = [self.promising(plan, inside, anywhere=True) for inside in (False, True)]
        K, stay = len(plan.kinds), _stays(plan.modes)
        if K > 16 and not self.dwell:
            gains = [
                gain for each in offers for pair, gain in each.items() if not _extends(plan, *pair)
            ]
            if max(gains, default=0) < _ROUGH:
                return  # among so many phases only a new stay could gain much, and none promises to
        runs = {tuple(np.flatnonzero(stay == s).tolist()) for s in stay} | {
            (k,) for k in range(K) if self.limit
        }
        for run in map(list, sorted(runs)):
            if self.limit or not self.lo[plan.kinds[run]].any():
                yield _remove(plan.kinds, plan.delta, np.arange(K), run)
                for kind in range(len(self.problem.A)) if self.interchangeable else ():
                    kinds = plan.kinds.copy()
                    kinds[run] = kind
                    yield kinds, plan.delta, np.arange(K)
        for inside in (False, True):
            for pair in list(offers[inside])[: max(2, count // 8)]:
                yield (more := self.grow(plan, [pair], inside))
                for j in np.flatnonzero(more[1] * self.limit):
                    yield (less := _remove(*more, [j]))
                    if self.limit < len(less[0]) < 9:
                        yield from (_remove(*less, [i]) for i in np.flatnonzero(less[1]))

    def plans(self, plan: _Plan, edits: Iterable[_Edit]) -> Iterator[_Plan]:
        """Yield the edited plans that are allowed and whose durations can be made to fit."""
        for kinds, delta, parents in edits:
            if self.fits(kinds.tolist()) and not np.array_equal(kinds, plan.kinds):
                if time.time() > self.options.deadline:
                    self.record(plan)
                if (fitted := self.fit(kinds, delta)) is not None:
                    yield self.edit(plan, kinds, fitted, parents)

    def trials(self, plan: _Plan) -> Iterator[_Plan]:
        """Yield the plans worth refining. Dwell times alone call for exchanges only when there is no guess."""
        yield from self.insertions(plan)
        if (self.limit or self.dwell and not self.options.guess) and self.converged(plan):
            count = max(3, (50 if self.rows else 200) // len(plan.kinds))
            ranked = heapq.nsmallest(
                4 * count, self.plans(plan, self.exchanges(plan, count)), key=lambda p: p.value
            )
            distinct = {trial.kinds.tobytes(): trial for trial in reversed(ranked)}
            yield from sorted(distinct.values(), key=lambda p: p.value)[:count]

    def converged(self, plan: _Plan) -> bool:
        """Return whether a plan is feasible and first-order optimal, at a cost that rounding has not swamped."""
        return plan.violation <= _FEASIBLE and plan.optimality <= self.tol and not plan.swamped()

    def improve(self, plan: _Plan) -> _Plan:
        """Take edits that help, refining each only roughly, until none does. Then refine fully, and look again."""
        sure = plan if self.converged(plan) else None
        worth = max(
            self.tol, 100 * _FEASIBLE if self.rows else 0
        )  # a smaller gain may be a violation in disguise
        while plan.violation <= self.rough:
            rival = plan.value - worth * plan.unit
            for trial in self.trials(plan) if rival > 0 else ():  # no cost is below 0
                trial = self.refine(trial, self.tol, rival)
                if trial.value < rival and max(trial.violation, trial.optimality) <= self.rough:
                    plan, sure = trial, trial if self.converged(trial) else sure
                    break
            else:
                if plan is sure:
                    break
                plan = self.refine(plan, self.tol)
                if (
                    not self.converged(plan)
                    or sure
                    and plan.value >= sure.value - self.tol * sure.unit
                ):
                    break
                sure = plan
        return sure or plan

    def coarsen(self, plan: _Plan) -> _Plan | None:
        """Remove the shortest stays or phases until the dwell times and the limit can be met."""
        kinds, delta, parents = plan.kinds, plan.delta, np.arange(len(plan.kinds))
        while len(kinds):
            optional = (self.lo[kinds] == 0) | bool(self.limit)
            fitted = self.fit(kinds, delta) if self.fits(kinds.tolist()) else None
            gone = np.where(optional, delta, np.inf).argmin(axis=0, keepdims=True)
            if self.dwell:
                members, dwell = self.stays(kinds)
                share = np.where(
                    members @ ~optional | members.all(axis=1), np.inf, members @ delta / dwell
                )
                share[members @ np.minimum(self.hi[kinds], self.T) < dwell * (1 - 1e-12)] = -1
                if share.min(initial=1) < (1 if fitted is None else 0.6):
                    gone, fitted = np.flatnonzero(members[share.argmin()]), None
            if fitted is not None:
                return self.edit(plan, kinds, fitted, parents)
            if not optional[gone].all():
                break
            kinds, delta, parents = _remove(kinds, delta, parents, gone)
        return None


# ---- solve: starts and verdicts --------------------------------------------------------------------------------------


class _Start(_Search):
    """One start: its first plans, its fallbacks and its verdict."""

    shortened = False  # whether shorten() has put a bound of its own on the durations

    def first_plan(self, kinds: _Array, delta: _Array) -> _Plan:
        """Return a plan with durations in proportion to delta. If these phases cannot make one, use them all."""
        lo, hi = self.lo[kinds], self.hi[kinds]
        whole = (
            lo.sum() <= self.T
            if self.limit
            else np.count_nonzero(lo) == np.count_nonzero(self.problem.delta_min)
        )
        if not (whole and delta.any() and hi.sum() >= self.T):
            kinds, delta = self.sequence, np.ones(len(self.sequence))
        delta = _spread(delta * (self.T / delta.sum()), self.lo[kinds], self.hi[kinds], self.T)
        kinds, delta = kinds[delta > 0], delta[delta > 0]
        return self.evaluate(kinds, delta, np.zeros((len(kinds), len(self.model.E)), np.int64))

    def even_plan(self, count: int) -> _Plan:
        """Return equal durations on so many phases of the sequence, repeated if need be."""
        return self.first_plan(self.sequence.take(np.arange(count), mode="wrap"), np.ones(count))

    def default_plans(self) -> list[_Plan]:
        """Return equal durations over the first cycles. The later ones open as they are needed."""
        slots, K = self.slots, len(self.sequence)
        period = next(q for q in range(1, K + 1) if K % q == 0 and slots[q:] == slots[:-q])
        counts = [min(K, max(1, _FIRST_PHASES // period) * period)]
        if self.rows and period < counts[0] and (self.rows.binds[:-1] != self.rows.binds[0]).any():
            counts.append(period)  # modes with constraints of their own can rarely be cycled evenly
        return [self.even_plan(count) for count in counts]

    def random_plan(self, rng: np.random.Generator) -> _Plan:
        """Return random durations on a random part of the sequence, or under a limit on a random sequence."""
        for _ in range(
            200 if self.dwell and self.capped else 1
        ):  # then few parts can fill the horizon
            kinds = (
                rng.integers(len(self.mode), size=min(self.limit, _FIRST_PHASES))
                if self.limit
                else self.sequence
            )
            share = min(rng.uniform(0.5, 1.5), _FIRST_PHASES / len(kinds))
            kinds = kinds[(rng.random(len(kinds)) < share) | (self.lo[kinds] > 0)]
            if len(kinds) and self.fit(kinds, self.lo[kinds]) is not None:
                break
        return self.first_plan(kinds, rng.exponential(size=len(kinds)) ** rng.uniform(0.5, 2))

    def guessed_plan(self, guess: _Guess) -> _Plan:
        """Return as many phases of a guess as fit."""
        positions, modes, delta = guess
        if self.limit:
            return self.first_plan(modes, delta)
        in_place = (
            positions[-1] < len(self.sequence) and (self.problem.modes[positions] == modes).all()
        )
        if self.interchangeable or not in_place:
            positions = np.array(_embed(modes.tolist(), self.problem.modes.tolist()), np.int64)
        return self.first_plan(self.sequence[positions], delta[: len(positions)])

    def fallback_plans(self, overflowed: bool) -> Iterator[_Plan]:
        """Yield other first plans, for when a start has ended infeasible or has overflowed."""
        if self.options.guess:
            yield from self.default_plans()
        for mode in np.unique(self.problem.modes) if overflowed else ():
            kinds = self.sequence[self.problem.modes == mode]
            yield self.first_plan(kinds, np.ones(len(kinds)))
        rng, switched = np.random.default_rng(0), len(self.problem.A) > 1
        for _ in range(12 if self.moves_freely.any() else 0):
            if (
                switched or self.best and self.best.violation < 0.1
            ):  # else only the grid is left to vary
                yield self.random_plan(rng)

    def descend(self, plan: _Plan, relax: bool = False, weight: float = _WEIGHT) -> _Plan:
        """Refine a first plan roughly. With relax, find the stays by first solving without dwell times."""
        tol = (
            self.tol if self.options.guess else self.rough
        )  # few edits follow a guess, so go all the way at once
        if self.dwell and relax:
            if not self.best and (rounded := self.coarsen(plan)):
                self.refine(rounded, math.inf)  # something to return, should the budget run out
            self.dwell = False
            plan, self.dwell = self.refine(plan, tol), True
        if self.dwell or self.limit:
            if not (rounded := self.coarsen(plan)):
                plan.violation = math.inf
                self.record(plan)
                return plan
            plan = rounded
        return self.refine(plan, tol, weight=weight)

    def search(self, seed: int | None) -> _Plan:
        """Search from the guess or the default plans if seed is None, or else from a random plan."""
        guess, max_phases = self.options.guess, self.options.max_phases or 0
        self.limit = max_phases if guess or seed is not None else 0
        if seed is not None:
            return self.improve(
                self.descend(self.random_plan(np.random.default_rng(seed)), relax=True)
            )
        firsts = (
            [min(map(self.guessed_plan, guess), key=lambda plan: plan.value)]
            if guess
            else self.default_plans()
        )
        found = [self.descend(plan, relax=not guess) for plan in firsts]
        plan = self.rescue(
            self.improve(min(found, key=lambda plan: (max(plan.violation, _ROUGH), plan.value)))
        )
        if self.limit == max_phases:
            return plan
        self.limit = max_phases  # only now edit the sequence, so that the cost can only fall
        plan = self.improve(plan if len(plan.kinds) <= max_phases else self.descend(plan))
        count = min(max_phases, _FIRST_PHASES)
        if 2 * len(self.sequence) <= count:  # a few long phases can be too crude to grow from
            full = self.descend(self.even_plan(count), relax=True)
            if not self.converged(plan) or full.value < plan.value:
                plan = min(
                    plan,
                    self.improve(full),
                    key=lambda plan: (not self.converged(plan), self.rank(plan)),
                )
        return self.rescue(plan)

    def shorten(self, plan: _Plan) -> _Plan:
        """Start again with a bound of our own on the unstable phases. Keep plan if that fails."""
        before, count = (self.hi, self.capped), self.limit or len(self.sequence)
        self.hi, self.capped = self.caps().clip(self.lo, self.hi), True
        other = self.improve(self.descend(self.even_plan(count), relax=True))
        if self.converged(other):
            return other
        self.hi, self.capped = before
        return plan

    def rescue(self, plan: _Plan) -> _Plan:
        """If rounding error, constraints or an overflow have defeated a plan, try others."""
        sound = self.converged(plan) and plan.bulk <= _CANCELLING * plan.unit
        best = self.best or plan
        if (
            sound and best.J < (1 - _ROUGH) * plan.J and self.stretched(best)
        ):  # it was given up for its length
            plan, self.shortened = min(plan, self.shorten(plan), key=self.rank), True
        elif plan.value < math.inf and self.stretched(plan, 2 if sound else 1.001):
            other = self.shorten(plan)
            plan, self.shortened = (
                (plan, False) if sound and other.J > 1.1 * plan.J else (other, other is not plan)
            )
        if not self.converged(plan) and (self.rows or plan.violation > _FEASIBLE):
            for other in self.fallback_plans(plan.value == math.inf):
                if self.converged(other := self.improve(self.descend(other, weight=100 * _WEIGHT))):
                    return other
        return plan

    def salvage(self, plan: _Plan) -> _Plan:
        """After a stop, do what needs no SLSQP: cut a plan down to max_phases, and let its inputs make it feasible."""
        self.options = self.options._replace(deadline=math.inf, report=None)
        self.limit, self.dwell = self.options.max_phases or 0, self.has_dwell
        if self.rank(plan)[0] and self.limit:
            plan = self.refine(self.coarsen(plan) or plan, math.inf)
        if _FEASIBLE < plan.violation < math.inf and self.problem.B.size:
            self.moves_freely, self.best = self.moves_freely & False, None
            if (
                held := self.refine(self.vary(plan, plan.delta, plan.penalty), self.tol)
            ).violation <= _FEASIBLE:
                held.optimality, plan = plan.optimality, held
        return plan

    def run(self, seed: int | None) -> tuple[_Rank, Solution]:
        """Return the rank and the solution of this start."""
        try:
            plan = self.search(seed)
        except _Stop as stop:
            assert self.best
            plan = self.salvage(self.best)
            return self.rank(plan), self.solution(plan, f"{stop} {self.diagnosis(plan)}".strip())
        if self.converged(plan) and not self.rank(plan)[0]:
            note = ", with unstable phases kept short to limit rounding error" * self.shortened
            return self.rank(plan), self.solution(
                plan, f"Converged: feasible and locally optimal{note}.", True
            )
        plan = self.best or plan
        stalled = f"Stalled at optimality {plan.optimality:.1e}. Try more phases, more starts or a larger tol."
        return self.rank(plan), self.solution(plan, self.diagnosis(plan) or stalled)

    def diagnosis(self, plan: _Plan) -> str:
        """Say what is wrong with a plan, other than its optimality, and what to try."""
        amount, name, when = max(self.shortfall(plan), plan.worst)
        if plan.value == math.inf:
            return "Overflow: the state or the cost is beyond the floating-point range. Try a shorter horizon."
        if name == "min_dwell" or name and plan.violation > _FEASIBLE:
            return (
                f"No feasible point was found: {name} is violated by {amount:.3g} at t = {self.problem.t0 + when:.6g}. "
                "Try more phases, more starts, a guess or looser constraints."
            )
        if plan.swamped():
            return "Rounding error swamps the cost: the state can grow too much within one phase. Try more phases."
        return ""


# ---- solve: guesses and options ------------------------------------------------------------------

_NEGLIGIBLE = 1e-12  # of the longest phase of a guess: a shorter one counts as skipped
_MAX_STARTS = 1_000_000  # their seeds and their results are all kept in memory
_DEFAULT_TOL = 1e-10
_DEFAULT_MAX_ITER = 10_000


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
    _require(ways[0].any(), "guess", "durations with a positive sum", "only zeros")
    return [_phases_used(modes, delta) for delta in ways]


def _check_phase_count(problem: Problem) -> None:
    """Refuse a solve that is too large for SLSQP."""
    K = len(problem.modes)
    if K <= _MAX_MOVING:
        return
    if (problem.delta_min < problem.delta_max).any() or problem.min_dwell.any():
        reason = "so that SLSQP's workspace fits in 4 GiB"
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
    horizon = problem.tf - problem.t0
    reach = limit * float(hi)
    if reach >= horizon:
        return problem, limit
    if not problem._nearly_fills(reach, hi):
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
            return _Start(problem, options).run(seed)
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
