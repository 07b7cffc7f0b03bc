"""The periodic steady state: the distribution that one period of a schedule leaves as it is."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.errors import RunError
from hydra_passage.core.parallel import Team
from hydra_passage.core.resources import memory_limit
from hydra_passage.core.snapshots import Snapshot, Snapshots
from hydra_passage.equations.basis import Basis

_MOST_VECTORS, _MOST_PERIODS = 400, 6000
# The residual is driven down to the rounding, since a slow change would pass for none before that.
_FLOOR = 1e-15
_WORST_ERROR = 1e-4

# One period: from a vector to its image, and a bound on the 1-norm of that image's error.
Period = Callable[[np.ndarray], tuple[np.ndarray, float]]


class Periodic(NamedTuple):
    """This rank's part of the distribution. `error` estimates its 1-norm, and a disturbance lasts `memory` periods."""

    x: np.ndarray
    error: float
    memory: float


def periodic_state(team: Team, period: Period, start: np.ndarray, snapshots: Snapshots) -> Periodic:
    """The x = period(x) that the distribution `start` tends to, by GMRES (Saad and Schultz 1986) on the correction.

    The correction lies in the range of I - period, so each closed class keeps the share that `start` gives it. The
    error is the residual times the norm of the inverse of I - period, as far as the Krylov space shows that.
    """
    x, memory, periods, previous = start, 1.0, 0, math.inf
    if (saved := snapshots.restore("periodic", len(start))) is not None:
        x, memory = saved.vector, float(saved.common[0])
    room = memory_limit(team.ranks_on_this_node()) // (64 * max(len(start), 1))
    most = int(-team.max(-int(np.clip(room, 10, _MOST_VECTORS))))
    with progress.step("periodic steady state", "periods"), snapshots.offering():
        while True:
            image, rounding = period(x)
            residual = float(team.sum(np.abs(image - x).sum()))
            is_done = residual <= 4 * _FLOOR or (residual <= rounding and previous < math.inf)
            is_done |= residual > 0.99 * previous or periods >= _MOST_PERIODS
            snapshots.offer("periodic", _snapshot(x, memory), is_done)
            if is_done:
                break
            step, own, periods = _correction(team, period, x, image - x, most, periods + 1, memory, snapshots)
            x, memory, previous = x + step, max(memory, own), residual
    error = 2 * memory * (residual + rounding)
    if error > _WORST_ERROR or residual > max(100 * rounding, 1e-12):
        cause = f"the periodic steady state has not converged: after {periods:,} periods its error may be {error:.1e}"
        raise team.failing(RunError(f"{cause}, since the chain takes about {memory:.1e} periods to forget its state"))
    x = np.maximum(image, 0)
    return Periodic(x / team.sum(x.sum()), error, memory)


def _snapshot(x: np.ndarray, memory: float) -> Callable[[], Snapshot]:
    return lambda: Snapshot(x, np.array([memory]))


def _correction(
    team: Team,
    period: Period,
    x: np.ndarray,
    residual: np.ndarray,
    most: int,
    periods: int,
    memory: float,
    snapshots: Snapshots,
) -> tuple[np.ndarray, float, int]:
    """One cycle of GMRES: the step, the norm of the inverse in its space, and the count of periods afterwards."""
    basis, hessenberg = Basis(team, len(x)), np.zeros((most + 1, most))
    goal = _FLOOR * math.sqrt(team.sum(x @ x))
    # Rounding must not bring in the steady state itself, on which I - period is 0.
    first = basis.add(residual - team.sum(residual.sum()) * x)[0]
    if not len(first):
        return np.zeros(len(x)), 1.0, periods
    wanted, normal = np.append(first, np.zeros(most)), np.ones(1)
    for size in range(1, most + 1):
        vector = basis.vectors[size - 1]
        change = vector - period(vector)[0]
        column = basis.add(change + team.sum(vector.sum() - change.sum()) * x)[0]
        hessenberg[: len(column), size - 1] = column
        progress.report(periods + size)
        snapshots.offer("periodic", _snapshot(x, memory))
        if len(column) == size:
            break
        # The residual is the part of `wanted` along the one vector that is normal to all the columns.
        normal = np.append(normal, -(normal @ column[:-1]) / column[-1])
        if abs(first[0]) <= goal * np.linalg.norm(normal):
            break
    weights, _, _, singular = np.linalg.lstsq(hessenberg[: size + 1, :size], wanted[: size + 1], rcond=1e-15)
    weights, least = team.broadcast((weights, float(singular[-1])))
    return weights @ basis.vectors[:size], 1 / max(least, 1e-17), periods + size
