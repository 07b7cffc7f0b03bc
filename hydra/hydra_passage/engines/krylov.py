"""BiCGStab and GMRES on distributed vectors, with the vector work of each half step fused into one pass."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hydra_passage.jit import reducing_kernel
from hydra_passage.parallel import Team

_GMRES_BASIS = 30
_GMRES_BYTES = 2 << 30


class System(NamedTuple):
    """`operator(v, t, out)` leaves A v in t + out. Norms are of weight * vector; an empty weight stands for ones."""

    team: Team
    operator: Callable[[np.ndarray, np.ndarray, np.ndarray], None]
    new_vector: Callable[[], np.ndarray]
    weight: np.ndarray

    def dots(self, a: np.ndarray, addend: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Adds `addend` to a, unless it is empty, and returns a.b and a.a."""
        return self.team.sum(np.array(_add_and_dot(a, addend, b, self.weight)))


@reducing_kernel
def _add_and_dot(a: np.ndarray, addend: np.ndarray, b: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    ab = aa = 0.0
    for i in range(len(a)):
        if len(addend):
            a[i] += addend[i]
        w = weight[i] if len(weight) else 1.0
        ab += (w * a[i]) * (w * b[i])
        aa += (w * a[i]) * (w * a[i])
    return ab, aa


@reducing_kernel
def _add_and_project(a: np.ndarray, addend: np.ndarray, shadow: np.ndarray, weight: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        if len(addend):
            a[i] += addend[i]
        total += (weight[i] if len(weight) else 1.0) * a[i] * shadow[i]
    return total


@reducing_kernel
def _add_multiple(y: np.ndarray, factor: float, x: np.ndarray, weight: np.ndarray) -> float:
    """Returns the squared norm of the new y."""
    norm = 0.0
    for i in range(len(y)):
        y[i] += factor * x[i]
        norm += ((weight[i] if len(weight) else 1.0) * y[i]) ** 2
    return norm


@reducing_kernel
def _finish_step(vectors: tuple, shadow: np.ndarray, weight: np.ndarray, alpha: float, omega: float) -> tuple:
    x, r, p, s = vectors
    rho = norm = 0.0
    for i in range(len(x)):
        x[i] += alpha * p[i] + omega * r[i]
        r[i] -= omega * s[i]
        weighted = (weight[i] if len(weight) else 1.0) * r[i]
        rho += weighted * shadow[i]
        norm += weighted * weighted
    return rho, norm


@reducing_kernel
def _new_direction(p: np.ndarray, r: np.ndarray, v: np.ndarray, beta: float, omega: float) -> None:
    for i in range(len(p)):
        p[i] = r[i] + beta * (p[i] - omega * v[i])


def bicgstab(system: System, r: np.ndarray, reduction: float, iterations: int) -> tuple[np.ndarray, int]:
    """Van der Vorst's method for A x = r, from x = 0. It stops early at a breakdown. Overwrites r.

    The shadow vector is random. The usual choice, r itself, takes four times the iterations on queueing networks, and
    often breaks down. Omega is kept away from 0, as Sleijpen and Van der Vorst propose.
    """
    team, weight, nothing = system.team, system.weight, r[:0]
    x, p, v, s, t = (system.new_vector() for _ in range(5))
    p[:] = r
    shadow = np.random.default_rng(team.rank).integers(-128, 128, len(r), np.int8) | 1
    rho, norm = team.sum(_add_and_project(r, nothing, shadow, weight)), system.dots(r, nothing, r)[1]
    goal = norm * reduction**2
    for taken in range(iterations):
        if not norm > goal:
            return x, taken
        system.operator(p, t, v)
        pivot = team.sum(_add_and_project(v, t, shadow, weight))
        if pivot == 0 or not math.isfinite(alpha := rho / pivot):
            return x, taken + 1
        norm = team.sum(_add_multiple(r, -alpha, v, weight))
        system.operator(r, t, s)
        along, length = map(float, system.dots(s, t, r))
        omega = math.copysign(max(abs(along) / length, 0.7 * math.sqrt(norm / length)), along) if length > 0 else 0.0
        previous = rho
        rho, norm = map(float, team.sum(np.array(_finish_step((x, r, p, s), shadow, weight, alpha, omega))))
        if omega == 0 or rho == 0 or previous == 0:
            return x, taken + 1
        _new_direction(p, r, v, (rho / previous) * (alpha / omega), omega)
    return x, iterations


def gmres(system: System, r: np.ndarray, reduction: float, iterations: int) -> tuple[np.ndarray, int]:
    """One cycle of Saad and Schultz's method for A x = r. Slower than BiCGStab, but its residual never grows."""
    size = min(iterations, _GMRES_BASIS, max(5, _GMRES_BYTES // int(system.team.max(r.nbytes) + 1)))
    x, t, nothing = system.new_vector(), system.new_vector(), r[:0]
    hessenberg, right = np.zeros((size + 1, size)), np.zeros(size + 1)
    right[0] = length = np.sqrt(system.dots(r, nothing, r)[1])
    basis: list[np.ndarray] = []
    factors = np.empty(0)
    for k in range(size):
        if not 0 < length < np.inf:
            break
        r /= length
        basis.append(r)
        r = system.new_vector()
        system.operator(basis[k], t, r)
        r += t
        for j, direction in enumerate(basis):
            hessenberg[j, k] = system.dots(r, nothing, direction)[0]
            _add_multiple(r, -hessenberg[j, k], direction, nothing)
        hessenberg[k + 1, k] = length = np.sqrt(system.dots(r, nothing, r)[1])
        if not np.isfinite(length):
            break
        factors = system.team.broadcast(np.linalg.lstsq(hessenberg[: k + 2, : k + 1], right[: k + 2])[0])
        if np.linalg.norm(hessenberg[:, : k + 1] @ factors - right) <= reduction * right[0]:
            break
    for factor, direction in zip(factors, basis, strict=False):
        _add_multiple(x, factor, direction, nothing)
    return x, max(1, len(basis))


METHODS = {"bicgstab": bicgstab, "gmres": gmres}
