"""Transients by inverting their Laplace transform, p(0) (sI - Q)^-1, at a cost that does not grow with the time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, hstack, identity, vstack

from hydra_passage.errors import RunError
from hydra_passage.laplace.euler import FRUGAL, Effort, Inverter
from hydra_passage.markov.elimination import Elimination
from hydra_passage.markov.equations import MOST_WORK, Equations
from hydra_passage.markov.setting import Setting
from hydra_passage.sparse.rows import Rows

# A greater estimated error is a failure.
_WORST_ERROR = 1e-6
# What may be spent, in multiplications and in stored values, on looking for oscillations.
_SEARCH_WORK, _SEARCH_VALUES, _SEARCH_TERMS = 3e8, 4e6, 4096


class Resolvent:
    """Each point of the transform is one elimination, and the ranks share the points out."""

    def __init__(self, inflow: Rows, exit_rates: np.ndarray, start: np.ndarray, setting: Setting) -> None:
        self._equations = Equations(inflow, exit_rates, None, setting.engine, setting.hints)
        self._team, self._start, self._tolerance = inflow.team, start, setting.tolerance

    def plan(self, most_work: float) -> Elimination | None:
        return self._equations.plan(most_work)

    def invert(self, watched: Sequence[np.ndarray], times: np.ndarray, whole: bool) -> tuple[np.ndarray, ...]:
        """The means, totals, vectors and errors of a `Transient`, at times above 0."""
        team, size, count = self._team, self._equations.size, len(watched)
        if (plan := self.plan(MOST_WORK)) is None:
            raise team.failing(RunError(f"the transform needs an elimination, and {size:,} states are too many"))
        start = self._equations.whole(self._start)
        scales = team.max(np.array([np.abs(vector, dtype=float).max(initial=1e-300) for vector in watched]))
        own = [csr_array(vector[None, :] / scale) for vector, scale in zip(watched, scales, strict=True)]
        seen = hstack(team.allgather(vstack([csr_array((0, len(self._start))), *own])))
        seen = vstack([seen, identity(size)] if whole else [seen], format="csr")

        def transform(points: np.ndarray) -> np.ndarray:
            share = np.array_split(points, team.size)[team.rank]
            rows = [seen @ plan.factor(np.full(size, s)).occupancy(start) for s in share]
            return np.concatenate(team.allgather(np.array(rows, complex).reshape(len(share), seen.shape[0])))

        def with_integrals(s: np.ndarray, values: np.ndarray, window: float) -> np.ndarray:
            return np.column_stack([values[:, :count] / (s * window)[:, None], values])

        windows = Inverter.window(times)
        distinct = np.unique(windows)
        values, errors = np.empty((len(times), count + seen.shape[0])), np.empty(len(times))
        effort = _effort(size, (plan.work + 3e4) * len(distinct), seen.shape[0])
        for window in distinct:
            here = windows == window
            inverse = Inverter(transform, self._tolerance, effort=effort).invert(times[here], with_integrals)
            values[here], errors[here] = inverse.values, 2 * inverse.errors.max(axis=1)
        if not errors.max() <= max(_WORST_ERROR, self._tolerance):
            cause = f"at time {times[errors.argmax()]:g} the transform's inverse has an error of {errors.max():.1e}"
            raise team.failing(RunError(f"{cause}; try --method uniformization, or earlier times"))
        totals, means, vectors = np.split(values, [count, 2 * count], axis=1)
        vectors = np.maximum(self._equations.own(vectors.T).T, 0)
        return means * scales, totals * scales * windows[:, None], vectors, errors


def _effort(states: int, work_a_term: float, columns: int) -> Effort:
    """Enough terms, where they are affordable, to pass every oscillation that has not died out.

    A series that stops short of one looks settled and is wrong. An eigenvalue of a generator on n states has
    |Im| <= |Re| cot(pi / n) (Dmitriev and Dynkin), so those still above 1e-10 lie within the first 5 n terms.
    """
    affordable = min(_SEARCH_WORK / work_a_term, _SEARCH_VALUES / columns, _SEARCH_TERMS)
    terms = max(FRUGAL.first_terms, math.floor(min(10 * states, affordable)))
    return Effort(FRUGAL.stretch, terms, max(FRUGAL.most_terms, 2 * terms))
