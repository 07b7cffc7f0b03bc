"""The derivatives of a Markov passage's figures by the adjoint, with a check of their error."""

from __future__ import annotations

import numpy as np

from hydra_passage.problems.run import Run
from hydra_passage.solvers.adjoint.posed import Moved, Posed, Unsuited
from hydra_passage.solvers.adjoint.series import Adjoint
from hydra_passage.solvers.adjoint.start import StartSlopes
from hydra_passage.studies.sensitivity.figures import Figures, Slopes

# The hops that the adjoint may always take. It may take as many as a run for each constant would, if that is more.
_FEW_HOPS = 20_000
# The error that a check may show, and the least that is reported.
_MOST_ERROR, _LEAST_ERROR = 1e-7, 1e-8
# The CDF changes no more once this share of the passages is still to end.
_OVER = 1e-13


class AdjointFigures:
    """Raises `Unsuited` or `NoConvergence` where the adjoint does not serve. Every method is collective."""

    def __init__(self, run: Run, posed: Posed, figures: Figures, constants: int) -> None:
        self._figures, count = figures, len(figures.times)
        self._quantiles = np.where(np.isfinite(figures.quantiles), figures.quantiles, 0.0)
        times = np.append(np.minimum(figures.times, self._last_time()), self._quantiles)
        most_hops = max(_FEW_HOPS, constants * (figures.law.report.iterations or 0))
        self._adjoint = Adjoint(posed, times, figures.with_mean, run, most_hops)

        # What an error in each of the adjoint's figures is measured against. A quantile's is that in the CDF there.
        growth, (reach, mean) = times * self._adjoint.density, figures.units[-2:]
        units = np.concatenate([figures.units[:count], growth[count:], [reach, reach * mean]])
        self._units = np.where(units > 0, units, 1.0)
        # Speeding up every rate alike changes the CDF by t f(t). How far the adjoint misses that is its error.
        missed = abs(self._adjoint.by_rates([(1.0, posed.rates)])[:-2] - growth) / self._units[:-2]
        if not (error := float(missed.max())) <= _MOST_ERROR:
            raise Unsuited(f"its check shows an error of {error:.0e}")

        # The figures that rank the constants get a digit more than the curve, whose many values cost most solves.
        self._units[count:] /= 10
        vectors, shares = self._adjoint.from_states(posed.weights > 0)
        self._start = StartSlopes(run, posed, (vectors, shares / self._units), constants)
        self._error = max(10 * error, _LEAST_ERROR) + posed.error + self._start.error

    def _last_time(self) -> float:
        """The last of the times, or an earlier one by which all is over."""
        law, last, least = self._figures.law, float(self._figures.times.max()), self._quantiles.max(initial=1e-300)
        while last > least and law.sf(last / 2) - (1 - law.reach_probability) < _OVER * law.reach_probability:
            last /= 2
        return last

    def slopes(self, moved: Moved) -> Slopes:
        """A quantile moves by the CDF's change over the density. A conditional one's level moves with the reach."""
        figures, count = self._figures, len(self._figures.times)
        found = self._adjoint.by_rates(moved.rates) + self._start(moved) * self._units
        reach = found[-2] = found[-2] * figures.is_partial
        levels = np.append(0 * np.array(figures.levels), figures.levels if figures.is_partial else ())
        density = np.where(self._quantiles * self._adjoint.density[count:] > 0, self._adjoint.density[count:], np.inf)
        found[count:-2] = (levels * reach - found[count:-2]) / density
        found[-1] = (found[-1] - figures.units[-1] * reach) / figures.law.reach_probability
        return Slopes(found, self._error, "adjoint")
