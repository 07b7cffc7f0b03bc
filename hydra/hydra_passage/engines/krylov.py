"""BiCGStab and GMRES on distributed vectors, with the vector work of each half step fused into one pass."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hydra_passage.core.jit import inline_kernel, reducing_kernel
from hydra_passage.core.parallel import Team
from hydra_passage.engines import Proceed
from hydra_passage.engines.threads import Threads

_GMRES_BASIS = 30
_GMRES_BYTES = 2 << 30


class System(NamedTuple):
    """A distributed matrix A, given by its product, and the weights of the norm.

    `operator(v, t, out, shadow)` leaves A v in t + out, and returns this rank's sums of `add_products`. Given an empty
    shadow it sums nothing. Norms are of weight * vector; an empty weight stands for ones.
    """

    team: Team
    operator: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    new_vector: Callable[[], np.ndarray]
    weight: np.ndarray
    proceed: Proceed
    threads: Threads

    def in_parts(self, step: Callable[..., object], vectors: tuple, *others: np.ndarray | float) -> np.ndarray:
        """Runs a step's kernel on a stretch of the arrays in each thread, and adds up this rank's sums."""

        def on(rows: slice) -> object:
            rest = (other[rows] if isinstance(other, np.ndarray) else other for other in others)
            return step(tuple(vector[rows] for vector in vectors), *rest)

        return np.array(self.threads.map(on, self.threads.stretches(len(vectors[0])))).sum(axis=0)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return self.team.sum(_dot(a, b, self.weight))


@inline_kernel
def _weighted(value: float, weight: np.ndarray, i: int) -> float:
    return weight[i] * value if len(weight) else value


@reducing_kernel
def _dot(a: np.ndarray, b: np.ndarray, weight: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += _weighted(a[i], weight, i) * _weighted(b[i], weight, i)
    return total


@reducing_kernel
def add_products(
    v: np.ndarray, t: np.ndarray, out: np.ndarray, shadow: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> None:
    """Adds to `sums` the inner products of A v = t + out with the shadow, with v and with itself."""
    seen = along = length = 0.0
    for i in range(len(v)):
        image = _weighted(t[i] + out[i], weight, i)
        seen += image * shadow[i]
        along += image * _weighted(v[i], weight, i)
        length += image * image
    sums[0], sums[1], sums[2] = sums[0] + seen, sums[1] + along, sums[2] + length


@reducing_kernel
def _add_multiple(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    for i in range(len(y)):
        y[i] += factor * x[i]


@reducing_kernel
def _half_step(vectors: tuple, shadow: np.ndarray, weight: np.ndarray, alpha: float) -> tuple[float, float]:
    """Completes v = A p, and moves r. Returns the inner products of the new r with the shadow and with itself."""
    r, v, t = vectors
    seen = norm = 0.0
    for i in range(len(r)):
        v[i] += t[i]
        r[i] -= alpha * v[i]
        weighted = _weighted(r[i], weight, i)
        seen += weighted * shadow[i]
        norm += weighted * weighted
    return seen, norm


@reducing_kernel
def _full_step(vectors: tuple, weight: np.ndarray, alpha: float, omega: float, beta: float) -> float:
    """Moves x and r, and turns p to the next direction. Returns the squared norm of the new r."""
    x, r, p, v, s, t = vectors
    norm = 0.0
    for i in range(len(x)):
        moved = r[i] - omega * (s[i] + t[i])
        x[i] += alpha * p[i] + omega * r[i]
        r[i], p[i] = moved, moved + beta * (p[i] - omega * v[i])
        norm += _weighted(moved, weight, i) ** 2
    return norm


def bicgstab(system: System, r: np.ndarray, reduction: float, iterations: int) -> tuple[np.ndarray, int]:
    """Solves A x = r from x = 0 by Van der Vorst's BiCGStab, which stops early at a breakdown. Overwrites r.

    The shadow vector is random. The usual choice, r itself, takes four times the iterations on queueing networks, and
    often breaks down. Omega is kept away from 0, as Sleijpen and Van der Vorst propose.
    """
    team, weight = system.team, system.weight
    x, p, v, s, t = (system.new_vector() for _ in range(5))
    p[:] = r
    shadow = np.random.default_rng(team.rank).integers(-128, 128, len(r), np.int8) | 1
    rho, norm = map(float, team.sum(system.in_parts(_half_step, (r, v, t), shadow, weight, 0.0)))
    first, goal = norm, norm * reduction**2
    for taken in range(iterations):
        if not norm > goal or not system.proceed(taken, math.sqrt(norm / first)):
            return x, taken
        pivot = float(team.sum(system.operator(p, t, v, shadow))[0])
        if pivot == 0 or not math.isfinite(alpha := rho / pivot):
            return x, taken + 1
        half = system.in_parts(_half_step, (r, v, t), shadow, weight, alpha)
        seen_r, norm, seen, along, length = map(float, team.sum(np.append(half, system.operator(r, t, s, shadow))))
        omega = math.copysign(max(abs(along) / length, 0.7 * math.sqrt(norm / length)), along) if length > 0 else 0.0
        previous, rho = rho, seen_r - omega * seen
        broken = omega == 0 or rho == 0 or previous == 0
        beta = 0.0 if broken else (rho / previous) * (alpha / omega)
        norm = float(team.sum(system.in_parts(_full_step, (x, r, p, v, s, t), weight, alpha, omega, beta)))
        if broken:
            return x, taken + 1
    return x, iterations


def gmres(system: System, r: np.ndarray, reduction: float, iterations: int) -> tuple[np.ndarray, int]:
    """Solves A x = r by one cycle of Saad and Schultz's GMRES. Slower than BiCGStab, but its residual never grows."""
    size = min(iterations, _GMRES_BASIS, max(5, _GMRES_BYTES // int(system.team.max(r.nbytes) + 1)))
    x, t = system.new_vector(), system.new_vector()
    hessenberg, right = np.zeros((size + 1, size)), np.zeros(size + 1)
    right[0] = length = np.sqrt(system.dot(r, r))
    basis: list[np.ndarray] = []
    factors: np.ndarray = np.empty(0)
    for k in range(size):
        if not 0 < length < np.inf:
            break
        r /= length
        basis.append(r)
        r = system.new_vector()
        system.operator(basis[k], t, r, np.empty(0, np.int8))
        r += t
        for j, direction in enumerate(basis):
            hessenberg[j, k] = system.dot(r, direction)
            _add_multiple(r, -hessenberg[j, k], direction)
        hessenberg[k + 1, k] = length = np.sqrt(system.dot(r, r))
        if not np.isfinite(length):
            break
        factors = system.team.broadcast(np.linalg.lstsq(hessenberg[: k + 2, : k + 1], right[: k + 2])[0])
        share = float(np.linalg.norm(hessenberg[:, : k + 1] @ factors - right) / right[0])
        if share <= reduction or not system.proceed(k + 1, share):
            break
    for factor, direction in zip(factors, basis, strict=False):
        _add_multiple(x, factor, direction)
    return x, max(1, len(basis))


METHODS = {"bicgstab": bicgstab, "gmres": gmres}
