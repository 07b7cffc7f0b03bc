"""Means over the state of a semi-Markov chain at given times, by inverting their transforms.

The chance of being in state i has the transform y[i] (1 - H_i(s)) / s, where y(s) is the transform of the entries into
each state and H_i that of the sojourn in i (Pyke, Markov Renewal Processes with Finitely Many States, 1961).
"""

from __future__ import annotations

import numpy as np

from hydra_passage.laplace.euler import Inverter
from hydra_passage.semimarkov.series import read, visits_in_no_time
from hydra_passage.semimarkov.workers import Workers


def slowest_point(times: np.ndarray) -> float:
    """A real point about as near to 0 as any that these times need."""
    return 8.0 / float(Inverter.window(np.array(times.max() or 1.0)))


def transient_means(workers: Workers, times: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means and their integrals from 0, one row a time and one column a gauge, and each time's estimated error."""
    solver, later = workers.solver, times > 0
    at_zero = read(solver, np.append(1 - solver.system.laws.onset()[0], 1.0), visits_in_no_time(solver))
    means, totals, errors = (
        np.tile(at_zero, (len(times), 1)),
        np.zeros((len(times), len(at_zero))),
        np.zeros(len(times)),
    )
    if not later.any():
        return means, totals, errors
    inverter = Inverter(workers.pool, tolerance, workers.accuracy, workers.effort)
    finest = workers.effort.most_terms / workers.effort.stretch

    def related(s: np.ndarray, values: np.ndarray, window: float) -> np.ndarray:
        # On a jump the series of a mean settles halfway up, and only that of its slope shows the jump.
        slopes = (values - at_zero) * window / finest
        return np.hstack([values / s[:, None], values / (s**2 * window)[:, None], slopes])

    inverse = inverter.invert(times[later], related)
    means[later], totals[later], _ = np.split(inverse.values, 3, axis=1)
    totals[later] *= inverter.window(times[later])[:, None]
    of_means, _, of_slopes = (part.max(axis=1) for part in np.split(inverse.errors, 3, axis=1))
    errors[later] = np.maximum(of_means, 4 * of_slopes * ~inverse.settled)
    inverter.warn(times[later], inverse._replace(errors=errors[later, None]))
    return means, totals, errors
