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
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, nullcontext, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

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


# ---- Problem ---------------------------------------------------------------------------------------------------------

_MAX_PHASES = 1_000_000
_MAX_BYTES = 2**32  # for the matrices of all phases and modes, and again for SLSQP's workspace
_MODE_BYTES = 750  # times p²: the powers of Van Loan's block, while _shared_terms forms them
_MAX_RADIANS = 1e7  # of oscillation over the horizon, under state constraints
_MATLAB = ": the mode must come first, so pass np.moveaxis({}, -1, 0)"


def _require(holds: Any, name: str, expected: str, got: Any) -> None:
    """Refuse an argument, saying what was expected and what came."""
    if not holds:
        raise ValueError(f"{name}: expected {expected}, got {got}")


def _integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return value as an int."""
    whole = isinstance(value, int | np.integer) or isinstance(value, float) and value.is_integer()
    expected = f"an integer of at least {least}" + f" and at most {most:,}" * (most < math.inf)
    _require(
        whole and not isinstance(value, bool) and least <= value <= most,
        name,
        expected,
        repr(value),
    )
    return int(value)


def _converted(name: str, value: Any) -> _Array:
    """Return anything like an array, a sparse matrix or a list of them as a new C-ordered float array."""
    _require(value is not None, name, "real numbers", None)
    parts = value if isinstance(value, list | tuple) and len(value) else [value]
    size = (
        len(value)
        if isinstance(value, range)
        else len(parts) * math.prod(getattr(parts[0], "shape", ()))
    )
    _require(8 * size <= _MAX_BYTES, name, "an array of at most 4 GiB", f"{size} entries")
    if issparse(parts[0]) or issparse(parts[-1]):
        value = (
            [part.toarray() if issparse(part) else part for part in parts]
            if parts is value
            else value.toarray()
        )
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO":
            return np.array(array, float, order="C")
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{name}: expected real numbers in rows of equal length, got ragged data: {error}"
        ) from None
    hint = ": take .real, if the imaginary part is only rounding error" * (array.dtype.kind == "c")
    raise ValueError(f"{name}: expected real numbers, got {array.dtype.name}{hint}")


def _real(name: str, value: Any, infinite: float = 0.0) -> _Array:
    """Return a new C-ordered float array whose entries are finite, or equal to infinite."""
    clean = type(value) is np.ndarray and value.dtype == float and value.nbytes <= _MAX_BYTES
    array = (
        np.array(value, float, order="C")
        if clean or type(value) in (int, float)
        else _converted(name, value)
    )
    if array.ndim or not (math.isfinite(array) or float(array) == infinite):
        if (
            not (finite := np.isfinite(array)).all()
            and (bad := array[~finite & (array != infinite)]).size
        ):
            _require(False, name, "finite numbers" + f" or {infinite}" * bool(infinite), bad[0])
    return array


def _shaped(
    name: str, array: _Array, shape: tuple[int, ...], M: int = 0, fill: bool = True
) -> _Array:
    """Return array with the given shape, or with M > 0 as a stack of one for each mode.

    A vector may come as a row or a column. With fill, one number stands for every entry.
    """
    full, got = (M, *shape) if M else shape, array.shape
    if (
        got == full or len(full) == 2 == len(got) - 1 and M and got == (*full, 1)
    ):  # or a column for each mode
        return array.reshape(full)
    if (
        0 < len(got) < 3
        and (len(got) < 2 or len(shape) < 2)
        and array.squeeze().shape == tuple(k for k in shape if k != 1)
    ):
        array = array.reshape(shape)
    if array.shape != shape and (got or not (fill or array == 0 or shape in ((1,), (1, 1)))):
        expected = (
            "a number or " * fill + f"shape {shape}" if shape else "a number"
        ) + f", or {full}" * bool(M)
        _require(
            False, name, expected, f"shape {got}" + _MATLAB.format(name) * (got == (*shape, M))
        )
    out = np.empty(full)
    out[...] = array
    return out


def _number(name: str, value: Any, infinite: float = 0.0) -> float:
    """Return value as a float."""
    return float(_shaped(name, _real(name, value, infinite), ()))


def _lowest_eigenvalue(X: _Array) -> float:
    """Return the lowest eigenvalue of X (..., n, n) scaled to a unit diagonal, so that units do not count."""
    diagonal = X.diagonal(0, -1, -2)
    if np.count_nonzero(X) == np.count_nonzero(diagonal) and diagonal.min(initial=0) >= 0:
        return float(diagonal.all())
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1e-9 * np.abs(X).max()))
    return float(np.linalg.eigvalsh(X / root[..., None] / root[..., None, :]).min())


def _weight(name: str, X: _Array, size: int, M: int = 0) -> _Array:
    """Return a symmetric semidefinite weight, from a number, a diagonal, a matrix or a stack."""
    if X.shape in ((), (size,)):
        _require(X.min(initial=0) >= 0, name, "a positive semidefinite weight", X)
        return _shaped(name, np.eye(size) * X, (size, size), M)
    X = _shaped(name, X, (size, size), M)
    skew, top, root = (
        np.abs(X - X.swapaxes(-1, -2)),
        np.abs(X).max(initial=0),
        np.abs(X.diagonal(0, -1, -2)) ** 0.5,
    )
    if (skew > 1e-6 * root[..., None] * root[..., None, :] + 1e-14 * top).any():
        got = f"mirrored entries {skew.max():.3g} apart: pass ({name} + {name}.T) / 2, if that is what you mean"
        _require(False, name, "a symmetric matrix", got)
    X = (X + X.swapaxes(-1, -2)) / 2
    if _lowest_eigenvalue(X) < -1e-6 and (lowest := np.linalg.eigvalsh(X).min()) < -1e-15 * top:
        _require(False, name, "a positive semidefinite weight", f"an eigenvalue of {lowest:.3g}")
    return X


def _stays(modes: _Array) -> _Array:
    """Number the runs of equal modes: (K,)."""
    return np.append(0, (modes[1:] != modes[:-1]).cumsum())


def _ordered(low: str, lo: _Array, high: str, hi: _Array) -> None:
    """Refuse crossed bounds."""
    if np.count_nonzero(lo > hi):
        at = tuple(np.argwhere(lo > hi)[0].tolist())
        _require(
            False, low, f"values no greater than {high}", f"{lo[at]} > {hi[at]} at index {list(at)}"
        )


def _linear(name: str, given: Any, width: int, on: str) -> tuple[_Array, _Array, _Array]:
    """Return the matrix (r, width) and the bounds (r,) of a LinearConstraint."""
    _require(
        isinstance(given, LinearConstraint),
        name,
        "a scipy.optimize.LinearConstraint",
        type(given).__name__,
    )
    C = np.atleast_2d(_real(name, given.A))
    _require(
        C.shape[1:] == (width,), name, f"a matrix with {width} columns, on {on}", f"shape {C.shape}"
    )
    lo = _shaped(f"{name}.lb", _real(f"{name}.lb", given.lb, -np.inf), C.shape[:1])
    hi = _shaped(f"{name}.ub", _real(f"{name}.ub", given.ub, np.inf), C.shape[:1])
    _ordered(f"{name}.lb", lo, f"{name}.ub", hi)
    _require(
        (C.any(axis=1) | (lo <= 0) & (hi >= 0)).all(),
        name,
        "rows that can hold",
        "zeros, bounded away from 0",
    )
    return C, lo, hi


class Problem:
    """A switched linear system, a quadratic cost, constraints and a sequence of phases.

    With M modes, n states, m inputs and K phases, x̃ = x - x_ref and ũ = u - u_ref::

        minimise    ½ ∫ (x̃ᵀQx̃ + 2 x̃ᵀNũ + ũᵀRũ) dt + ½ x̃(tf)ᵀE x̃(tf)
        subject to  ẋ = A x + B u_k + c in phase k,  Σ δ_k = tf - t0,  and the bounds

    A problem is immutable. Each argument is also an attribute, in the fullest shape listed.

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
        t0: float = 0,
        Q: Any = 1,
        R: Any = 1,
        N: Any = 0,
        E: Any = 0,
        c: ArrayLike = 0,
        x_ref: ArrayLike = 0,
        u_ref: ArrayLike = 0,
        sequence: ArrayLike | None = None,
        cycles: int = 1,
        u_min: ArrayLike = -np.inf,
        u_max: ArrayLike = np.inf,
        delta_min: ArrayLike = 0,
        delta_max: ArrayLike = np.inf,
        x_min: ArrayLike = -np.inf,
        x_max: ArrayLike = np.inf,
        xf_min: ArrayLike = -np.inf,
        xf_max: ArrayLike = np.inf,
        path: Any = None,
        terminal: Any = None,
        min_dwell: ArrayLike = 0,
    ) -> None:
        self._given = given = {name: value for name, value in locals().items() if name != "self"}
        for name, value in given.items():
            if name not in ("cycles", "path", "terminal") and (
                value is not None or name not in ("B", "sequence")
            ):
                given[name] = _real(
                    name, value, {"_min": -np.inf, "_max": np.inf}.get(name[-4:], 0.0)
                )
        M, n, m = self._read_dynamics(given)
        self.x0 = _shaped("x0", given["x0"], (n,), fill=False)
        self.Q, self.R = _weight("Q", given["Q"], n, M), _weight("R", given["R"], m, M)
        self.N, self.E = (
            _shaped("N", given["N"], (n, m), M, fill=False),
            _weight("E", given["E"], n),
        )
        self.x_ref, self.u_ref = (
            _shaped("x_ref", given["x_ref"], (n,)),
            _shaped("u_ref", given["u_ref"], (m,)),
        )
        self.u_min, self.u_max = self._read_box("u", m, M)
        self.x_min, self.x_max = self._read_box("x", n, M)
        self.xf_min, self.xf_max = self._read_box("xf", n)
        self._read_phases(given, M, n + 1 + m)
        self._read_durations(given, M)
        self._model = self._build_model(M, n, m)
        self._rows = self._build_rows(self._read_constraints(M, n, m), M, n, m)
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self._frozen = True

    def _read_dynamics(self, given: dict[str, Any]) -> tuple[int, int, int]:
        """Set A, B and c. Return M, n and m, with M from the first argument that has an entry for each mode."""
        A, B = given["A"], given["B"]
        if (
            A.shape[-1:] in ((), (1,)) or A.ndim == 1 == given["x0"].size
        ):  # one state: a flat list is by mode
            A, B = (
                X
                if X is None or X.ndim > 1
                else X.reshape([-1] * (X.size > 1) + [1, min(1, X.size)])
                for X in (A, B)
            )
            for name, shape in (
                ("Q", (-1, 1, 1)),
                ("c", (-1, 1)),
                ("x_min", (-1, 1)),
                ("x_max", (-1, 1)),
            ):
                given[name] = (
                    given[name].reshape(shape)
                    if given[name].ndim == 1 < given[name].size
                    else given[name]
                )
        got = f"shape {A.shape}" + _MATLAB.format("A") * (A.ndim == 3 and A.shape[0] == A.shape[1])
        _require(
            A.ndim in (2, 3) and A.shape[-1] == A.shape[-2] and A.size,
            "A",
            "shape (n, n) or (M, n, n)",
            got,
        )
        n = A.shape[-1]
        B = np.zeros((n, 0)) if B is None else B
        mode_last = B.ndim == 3 and B.shape[::2] == (n, len(A)) and B.shape[:2] != (len(A), n)
        m = 1 if B.ndim < 2 else B.shape[1 if mode_last else -1]
        stacks = [X for X in (A, B, given["Q"], given["R"], given["N"]) if X.ndim == 3]
        stacks += [given[name] for name in ("c", "x_min", "x_max") if given[name].shape[1:] == (n,)]
        stacks += [given[name] for name in ("u_min", "u_max") if given[name].shape[1:] == (m,)]
        M = max(1, len(stacks[0])) if stacks else 1
        _require(
            _MODE_BYTES * M * (n + 1 + m) ** 2 <= _MAX_BYTES,
            "A",
            "(M, n, m) that fit in 4 GiB",
            (M, n, m),
        )
        self.A, self.B = _shaped("A", A, (n, n), M), _shaped("B", B, (n, m), M, fill=False)
        self.c = _shaped("c", given["c"], (n,), M)
        return M, n, m

    def _read_box(self, name: str, size: int, M: int = 0) -> tuple[_Array, _Array]:
        """Return the pair of bounds name_min and name_max."""
        low, high = f"{name}_min", f"{name}_max"
        lo, hi = (
            _shaped(low, self._given[low], (size,), M),
            _shaped(high, self._given[high], (size,), M),
        )
        _ordered(low, lo, high, hi)
        return lo, hi

    def _read_phases(self, given: dict[str, Any], M: int, p: int) -> None:
        """Set the sequence, the cycles and the mode of each phase."""
        order = (
            np.arange(M)
            if given["sequence"] is None
            else np.atleast_1d(given["sequence"].squeeze())
        )
        _require(
            order.ndim == 1 and order.size,
            "sequence",
            "a flat list of modes",
            f"shape {order.shape}",
        )
        self.cycles, most = (
            _integer("cycles", given["cycles"], 1),
            min(_MAX_PHASES, _MAX_BYTES // (32 * p * p)),
        )
        K = len(order) * self.cycles
        _require(
            K <= most,
            "cycles",
            f"at most {most:,} phases in all (len(sequence) * cycles)",
            f"{K:,}",
        )
        if unknown := set(order.tolist()) - set(range(M)):
            hint = ": modes count from 0, so subtract 1" * (unknown == {M} and 0 not in order)
            _require(False, "sequence", f"modes from 0 to {M - 1}", f"{unknown.pop():g}{hint}")
        self.sequence = order.astype(np.int64)
        self.modes = self.sequence[None].repeat(self.cycles, axis=0).ravel()

    def _read_durations(self, given: dict[str, Any], M: int) -> None:
        """Set the horizon, and the bounds on the durations and the stays that must fill it."""
        self.t0, self.tf = (
            float(_shaped("t0", given["t0"], ())),
            float(_shaped("tf", given["tf"], ())),
        )
        T = self.tf - self.t0
        _require(0 < T < math.inf, "tf", f"a time after t0 = {self.t0}", self.tf)
        lo, hi = self.delta_min, self.delta_max = self._read_box("delta", len(self.modes))
        rounding = self._rounding = 1e-12 * T + 4e-16 * abs(self.tf)
        _require((least := lo.min()) >= 0, "delta_min", "durations of at least 0", least)
        _require(
            (total := lo.sum()) <= T + rounding,
            "delta_min",
            f"a sum of at most tf - t0 = {T}",
            total,
        )
        _require(
            (total := hi.sum()) >= T - rounding,
            "delta_max",
            f"a sum of at least tf - t0 = {T}",
            total,
        )
        dwell = self.min_dwell = _shaped("min_dwell", given["min_dwell"], (M,))
        if dwell.any():
            _require(dwell.min() >= 0, "min_dwell", "times of at least 0", dwell.min())
            need, forced = dwell[self.sequence].min(), self.modes[lo > 0]
            if len(forced):
                firsts = np.flatnonzero(np.diff(forced, prepend=-1))
                need = np.maximum(np.add.reduceat(lo[lo > 0], firsts), dwell[forced[firsts]]).sum()
            _require(
                need <= T + rounding,
                "min_dwell",
                f"stays that fit in tf - t0 = {T}",
                f"a need for {need}",
            )

    def _build_model(self, M: int, n: int, m: int) -> _Model:
        """Stack the data as z = [x - x_ref; 1; u - u_ref] needs them, and check the cost as a whole."""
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

    def _read_constraints(self, M: int, n: int, m: int) -> list[Any]:
        """Set path and terminal. List each constraint: its mode (M at tf), two names, a matrix and two bounds."""
        path, blocks = self._given["path"], []
        if np.isfinite((self.x_min, self.x_max)).any():
            blocks += [
                (i, "x_min", "x_max", np.eye(n), self.x_min[i], self.x_max[i]) for i in range(M)
            ]
        if np.isfinite((self.xf_min, self.xf_max)).any():
            blocks.append((M, "xf_min", "xf_max", np.eye(n), self.xf_min, self.xf_max))
            if ((self.xf_min > self.x_max) | (self.xf_max < self.x_min)).any(axis=1).all():
                expected = "a target that x_min and x_max allow in some mode"
                _require(False, "xf_min and xf_max", expected, f"{self.xf_min} to {self.xf_max}")
        listed = isinstance(path, list | tuple)
        each = [*(path if listed else [path] * M), self._given["terminal"]]
        expected = f"a list of {M}, one for each mode (to impose several, stack their rows in one LinearConstraint)"
        _require(len(each) == M + 1, "path", expected, len(each) - 1)
        for i, constraint in enumerate(each):
            if constraint is not None:
                name = "terminal" if i == M else f"path[{i}]" if listed else "path"
                parts = _linear(name, constraint, *((n, "x(tf)") if i == M else (n + m, "[x; u]")))
                blocks.append((i, f"{name}.lb", f"{name}.ub", *parts))
                each[i] = LinearConstraint(*parts)
        self.path, self.terminal = tuple(each[:M]) if listed else each[0], each[M]
        self._given.update(path=self.path, terminal=self.terminal)
        return blocks

    def _build_rows(self, blocks: list[Any], M: int, n: int, m: int) -> _Rows | None:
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
        systems = list(systems) if isinstance(systems, list | tuple | Iterator) else [systems]
        _require(systems, "systems", "at least one system", "none")
        for i, system in enumerate(systems):
            name, dt = f"systems[{i}]", getattr(system, "dt", None)
            expected = (
                "a state-space object with A and B (see control.ss, or to_ss in scipy.signal)"
            )
            _require(
                hasattr(system, "A") and hasattr(system, "B"), name, expected, type(system).__name__
            )
            _require(not dt, name, "a continuous-time system", f"a discrete-time one with dt={dt}")
        A, B = [system.A for system in systems], [system.B for system in systems]
        return cls(A, B, **keywords) if len(systems) > 1 else cls(A[0], B[0], **keywords)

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
        return f"Problem(modes={M}, states={n}, inputs={m}, phases={len(self.modes)}, t0={self.t0:g}, tf={self.tf:g})"


# ---- Trajectory and Solution -----------------------------------------------------------------------------------------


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
        self.problem, self.J, self.u, self.delta, self.x = problem, float(J), u, delta, x
        self.modes = problem.modes.copy()
        self.t = problem.t0 + np.append(0, delta.cumsum())
        if abs(self.t[-1] - problem.tf) <= 1e-10 * (problem.tf - problem.t0):
            self.t[self.t >= min(self.t[-1], problem.tf)] = problem.tf
        self.tau = self.t[1:-1]

    def _locate(self, t: ArrayLike) -> tuple[_Array, _Array]:
        """Return the phase that runs at each time, and for how long it has run."""
        times = _real("t", t)
        first, last = self.t[0], self.t[-1]
        rounding = 4e-16 * max(abs(first), abs(last))
        outside = times[(times < first - rounding) | (times > last + rounding)]
        _require(not outside.size, "t", f"times within the horizon [{first}, {last}]", outside[:1])
        used = np.flatnonzero(self.delta) if self.delta.any() else np.zeros(1, int)
        k = used[np.searchsorted(self.t[used[1:]], times, side="right")]
        return k, np.maximum(times - self.t[k], 0)

    def state(self, t: ArrayLike) -> _Array:
        """Return the exact state, (n,) or (..., n), at a time or an array of times."""
        k, elapsed = self._locate(t)
        shape, k, elapsed = np.shape(k), np.ravel(k), np.ravel(elapsed)
        model, x = self.problem._model, np.empty((len(k), self.x.shape[1]))
        z = np.c_[
            self.x[:-1] - self.problem.x_ref, np.ones(len(self.u)), self.u - self.problem.u_ref
        ]
        for first in range(0, len(k), 1024):  # in batches, to bound the memory
            batch = slice(first, first + 1024)
            F, _ = _phases(model, self.modes[k[batch]], elapsed[batch])
            x[batch] = np.einsum("kij,kj->ki", F[:, : model.n], z[k[batch]])
        return x.reshape(*shape, model.n) + self.problem.x_ref

    def input(self, t: ArrayLike) -> _Array:
        """Return the input, (m,) or (..., m). At a switching instant the new phase counts."""
        return self.u.take(self._locate(t)[0], axis=0)

    def mode(self, t: ArrayLike) -> Any:
        """Return the mode, an int or an array. At a switching instant the new phase counts."""
        modes = self.modes[self._locate(t)[0]]
        return modes if modes.ndim else int(modes)

    def schedule(self) -> list[tuple[int, float, float]]:
        """Return the stays as (mode, start, end): skipped phases dropped, neighbours merged."""
        used = np.flatnonzero(self.delta)
        first = used[np.diff(self.modes[used], prepend=-1) != 0]
        edges = [*self.t[first].tolist(), float(self.t[-1])]
        return list(zip(self.modes[first].tolist(), edges[:-1], edges[1:], strict=True))

    def plot(self) -> Any:
        """Draw the states with their bounds and the inputs, over a band for each stay.

        Returns
        -------
        matplotlib.figure.Figure
        """
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("plot() needs matplotlib: pip install matplotlib") from error
        problem, M, driven = self.problem, len(self.problem.A), bool(self.u.size)
        figure = plt.figure(figsize=(8, 3.8 + 1.6 * driven), layout="constrained")
        axes = figure.subplots(1 + driven, sharex=True, squeeze=False)[:, 0]
        times, edges = (
            np.union1d(np.linspace(self.t[0], self.t[-1], 2001), self.t),
            np.unique(self.t),
        )
        axes[0].plot(times, self.state(times))
        self._dress(axes[0], "state", "x", problem.x_min, problem.x_max)
        if driven:
            axes[1].step(edges, self.input(edges), where="post")
            self._dress(axes[1], "input", "u", problem.u_min, problem.u_max)
        colours, bands = plt.get_cmap("Set3" if M <= 12 else "turbo", max(12, M)), {}
        for mode, start, end in sorted(self.schedule()):
            for ax in axes:
                bands[f"mode {mode}"] = ax.axvspan(
                    start, end, color=colours(mode), alpha=0.45, linewidth=0
                )
        figure.legend(
            bands.values(), list(bands), loc="outside upper center", ncol=6, frameon=False
        )
        axes[-1].set_xlabel("time")
        return figure

    def _dress(self, ax: Any, title: str, symbol: str, lo: _Array, hi: _Array) -> None:
        """Name the curves of a panel, and add their bounds lo and hi (M, size) as dashed steps."""
        edges, size = np.unique(self.t), lo.shape[1]
        names = [f"{symbol}[{j}]" for j in range(size)]
        ax.legend(
            ax.lines[:size],
            names,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            ncol=1 + size // 10,
        )
        ax.set(ylabel=title, xlim=edges[[0, -1]], ylim=ax.get_ylim())  # far bounds stay out of view
        for j, bound in enumerate(np.hstack([lo, hi])[self.mode(edges)].T):
            if np.isfinite(bound).any():
                ax.step(
                    edges,
                    bound,
                    "--",
                    color=ax.lines[j % size].get_color(),
                    where="post",
                    linewidth=1,
                )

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
        return f"Solution(success={self.success}, {self._summary()}, nit={self.nit}, message={self.message!r})"


def _finite(*results: _Array) -> None:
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
    Z = np.atleast_2d(_real("X", X))[None]
    n = Z.shape[1]
    _require(Z.shape == (1, n, n) and n, "X", "a square matrix", f"shape {Z.shape[1:]}")
    _require(
        _MODE_BYTES * n * n <= _MAX_BYTES,
        "X",
        "a matrix whose powers fit in 4 GiB",
        f"shape {Z.shape[1:]}",
    )
    F = np.empty((n, n))
    with np.errstate(all="ignore"):
        _phase(_shared_terms(Z, 0 * Z, n, 1e-9), 0, 1.0, F, F[:0], np.empty((4, n, n)))
    _finite(F)
    return F


def _durations(name: str, delta: Any, K: int) -> _Array:
    """Return K durations."""
    delta = _shaped(name, _real(name, delta), (K,))
    _require((least := delta.min()) >= 0, name, "durations of at least 0", least)
    return delta


def _open_loop(problem: Problem, u: Any, delta: Any) -> tuple[Any, ...]:
    """Check a schedule and sweep it. Return J, u, delta, z, ∂J/∂u and ∂J/∂δ."""
    _require(isinstance(problem, Problem), "problem", "a Problem", type(problem).__name__)
    model, modes = (
        problem._model,
        problem.modes.copy(),
    )  # a read-only array would be compiled for anew
    K, n, p = len(modes), model.n, len(model.E)
    u = _real("u", () if u is None and p == n + 1 else u)
    u = u.reshape(K, 0) if p == n + 1 and not u.size else u
    u, delta = _shaped("u", u, (K, p - n - 1)), _durations("delta", delta, K)
    z, dz, ddelta = np.ones((K + 1, p)), np.zeros((K + 2, p)), np.empty(K)
    z[0], z[:K, n + 1 :] = model.start, u - problem.u_ref
    J = _sweep(model.system, modes, *_phases(model, modes, delta), z, dz, ddelta)
    _finite(np.array(J), dz, ddelta)
    return float(J), u, delta, z, dz[:K, n + 1 :].copy(), ddelta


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
    J, _, _, _, dJ_du, dJ_ddelta = _open_loop(problem, u, delta)
    return J, dJ_du, dJ_ddelta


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
    J, inputs, durations, z, _, _ = _open_loop(problem, u, delta)
    return Trajectory(problem, J, inputs, durations, z[:, : len(problem.x0)] + problem.x_ref)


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


def _run_start(problem: Problem, options: _Options, seed: int | None) -> Any:
    """Return one start's rank and solution, or the error that ended it, so that it takes no other start with it."""
    if seed is not None and time.time() > options.deadline:
        return TimeoutError()
    try:
        with np.errstate(all="ignore"):
            return _Start(problem, options).run(seed)
    except Exception as error:
        return error


def _shifted(problem: Problem, old: Trajectory) -> list[_Array]:
    """Return ways to carry durations (K,) over to a horizon that has receded.

    The phase ends keep their times and the last phase grows. Or the durations stay as they are; dwell times would not
    let those adapt, so then the next phase opens instead.
    """
    if not old.t[0] <= problem.t0 < old.t[-1] or (old.t[0], old.t[-1]) == (problem.t0, problem.tf):
        return [old.delta]
    ends = old.t.clip(problem.t0, problem.tf)
    kept, last = (
        np.diff(np.where(old.t == old.t[-1], problem.tf, ends)),
        np.flatnonzero(old.delta)[-1],
    )
    ends[min(last + 2, len(old.delta)) :] = problem.tf
    return [kept, np.diff(ends) if problem.min_dwell.any() else old.delta]


def _read_guess(problem: Problem, guess: Any) -> list[_Guess]:
    """Check a guess, and return the phases that it uses, in each way of reading it."""
    modes = problem.modes
    if isinstance(guess, Trajectory):
        shapes = problem.B.shape, guess.problem.B.shape
        _require(
            shapes[0] == shapes[1], "guess", f"(modes, states, inputs) = {shapes[0]}", shapes[1]
        )
        modes, ways = (
            guess.modes,
            [guess.delta] if problem.delta_min.any() else _shifted(problem, guess),
        )
    else:
        if isinstance(guess, tuple | list) and len(guess) == 2 and not all(map(np.isscalar, guess)):
            if guess[0] is not None and problem.B.size:
                _shaped("guess's u", _real("guess's u", guess[0]), (len(modes), problem.B.shape[2]))
            guess = guess[1]
        ways = [_durations("guess", guess, len(modes))]
    _require(ways[0].any(), "guess", "durations with a positive sum", "only zeros")
    return [
        (used := np.flatnonzero(delta > 1e-12 * delta.max()), modes[used], delta[used])
        for delta in ways
    ]


def _read_limit(problem: Problem, max_phases: Any) -> int | None:
    """Return max_phases, and refuse a solve that is too large for SLSQP."""
    K, lo, hi = len(problem.modes), problem._given["delta_min"], problem._given["delta_max"]
    if K > _MAX_MOVING and ((lo < hi).any() or problem.min_dwell.any()):
        expected = f"at most {_MAX_MOVING:,} phases, so that SLSQP's workspace fits in 4 GiB, or a fixed grid"
        _require(False, "problem", expected, f"{K:,} (len(sequence) * cycles)")
    if max_phases is None:
        return None
    limit = _integer("max_phases", max_phases, 1, _MAX_MOVING)
    expected = "a problem whose delta_min and delta_max are two different numbers, so that phases can come and go"
    _require(
        not lo.ndim and not hi.ndim and lo < hi,
        "max_phases",
        expected,
        "per-phase or fixed durations",
    )
    _require(
        limit * hi >= problem.tf - problem.t0,
        "max_phases",
        "enough phases of delta_max to reach tf",
        limit,
    )
    return limit


class _Monitor:
    """Shows progress and runs the callback. Whatever the callback raises is kept, to end the whole solve."""

    def __init__(self, callback: Any, verbose: bool) -> None:
        _require(callback is None or callable(callback), "callback", "a function", repr(callback))
        self.callback, self.verbose, self.stopped = callback, verbose, False
        self.error: Exception | None = None
        self.best: tuple[_Rank, Solution] | None = None

    def __call__(self, rank: _Rank, s: Solution) -> bool:
        self.best = (rank, s) if not self.best or rank <= self.best[0] else self.best
        if self.verbose:
            figures = f"J {s.J:<16.10g}optimality {s.optimality:<9.1e}violation {s.violation:.1e}"
            print(f"  iteration {s.nit:5}  {figures}", flush=True)
        try:
            self.stopped = bool(self.callback and self.callback(self.best[1]))
        except Exception as error:
            self.stopped, self.error = True, None if isinstance(error, StopIteration) else error
        return self.stopped


def _run_starts(
    problem: Problem, options: _Options, seeds: list[Any], workers: Any, monitor: _Monitor
) -> list[Any]:
    """Run the starts here, in a pool of processes or through a map, and return their results in order."""
    results = []
    with ExitStack() as stack:
        if not callable(workers):
            _require(
                count := _integer("workers", workers, -1),
                "workers",
                "a count, -1 or a map-like callable",
                0,
            )
            count = min(len(seeds), (os.cpu_count() or 1) if count < 0 else count)
            ignore = (
                signal.SIGINT,
                signal.SIG_IGN,
            )  # Ctrl-C reaches this process, which then ends the pool
            workers = (
                stack.enter_context(multiprocessing.Pool(count, signal.signal, ignore)).imap
                if count > 1
                else map
            )
        if workers is map and (monitor.callback or monitor.verbose):
            options = options._replace(report=monitor)
        for result in workers(partial(_run_start, problem, options), seeds):
            results.append(result)
            failed = isinstance(result, Exception)
            if not failed and not options.report:
                monitor(*result)
            if monitor.verbose:
                print(
                    f"start {len(results)} of {len(seeds)}: {result if failed else result[1]!r}",
                    flush=True,
                )
            if monitor.stopped or isinstance(result, TimeoutError):
                break
    if monitor.error or all(isinstance(result, Exception) for result in results):
        raise monitor.error or results[0]
    return [result for result in results if not isinstance(result, Exception)]


def solve(
    problem: Problem,
    *,
    guess: Any = None,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    starts: int = 1,
    max_phases: int | None = None,
    seed: int | None = 0,
    workers: int | Callable[..., Iterable[Any]] = 1,
    callback: Callable[[Solution], Any] | None = None,
    verbose: bool = False,
) -> Solution:
    """Find the inputs, the switching times and the mode order of a local minimum.

    Parameters
    ----------
    problem : Problem
    guess : Trajectory, (u, delta) or delta, optional
        The modes and durations to start from; the best inputs follow from them. A trajectory that began earlier is
        shifted in time, as a receding horizon needs.
    tol : float
        The largest `Solution.optimality` that counts as a success.
    max_iter : int
        The most SLSQP iterations for each start.
    time_limit : float, optional
        The most seconds for all starts together.
    starts : int
        The number of starts. The first is the guess or the default, and the others are random.
    max_phases : int, optional
        Lets the solver edit the sequence, up to this many phases. `solution.problem` has the result.
    seed : int, optional
        Seeds the random starts.
    workers : int or callable
        The number of processes for the starts (-1 for all cores), or a map such as `executor.map`.
    callback : callable, optional
        Gets the best `Solution` so far after each run of SLSQP or, with workers, after each start.
        It stops the solve by returning True or raising StopIteration.
    verbose : bool
        Prints progress.

    Returns
    -------
    Solution
        The best point found. If it falls short, `success` is False and a RuntimeWarning is issued.

    Examples
    --------
    >>> problem = swclqr.Problem([[0, 1], [0, 0]], [0, 1], x0=[1, 0], tf=3, cycles=10, xf_min=0, xf_max=0)
    >>> solution = swclqr.solve(problem)
    >>> solution.success, bool(abs(solution.state(3)).max() < 1e-8)
    (True, True)
    """
    _require(isinstance(problem, Problem), "problem", "a Problem", type(problem).__name__)
    tol, seconds = (
        _number("tol", tol),
        math.inf if time_limit is None else _number("time_limit", time_limit, math.inf),
    )
    _require(tol > 0, "tol", "a positive number", tol)
    _require(seconds >= 0, "time_limit", "seconds, at least 0", seconds)
    max_iter, limit = _integer("max_iter", max_iter, 0), _read_limit(problem, max_phases)
    guess = [] if guess is None else _read_guess(problem, guess)
    seeds, seed = [None], seed if seed is None else _integer("seed", seed, 0)
    if more := _integer("starts", starts, 1, 1_000_000) - 1:
        seeds += np.random.default_rng(seed).integers(2**63, size=more, dtype=np.int64).tolist()
    options = _Options(guess, tol, max_iter, time.time() + seconds, limit, None)
    results = _run_starts(problem, options, seeds, workers, _Monitor(callback, verbose))
    contenders = [
        result for result in results if result[0] <= results[0][0]
    ]  # never worse than the first start
    best = min(contenders, key=lambda result: (not result[1].success, result[0]))[1]
    best.nit, best.nfev = sum(s.nit for _, s in results), sum(s.nfev for _, s in results)
    best.problem = best.problem if limit else problem  # not the copy that a worker sent back
    if not best.success:
        warnings.warn(best.message, RuntimeWarning, stacklevel=2)
    return best
