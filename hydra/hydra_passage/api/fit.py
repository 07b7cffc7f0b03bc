"""`fit`: a phase-type distribution for measured times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from hydra_passage.analytic.laws import MatrixExponential
from hydra_passage.api.loading import File, is_path
from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.distributions.fitting import MOST_FITTED_PHASES, Coxian, fitted
from hydra_passage.distributions.sample_fit import simplest_fit
from hydra_passage.distributions.tabulated import Empirical
from hydra_passage.languages.samples import read_samples
from hydra_passage.output import fits
from hydra_passage.output.records import Record
from hydra_passage.results.comparison import checked_samples, empirical_curve, empirical_quantile

QUANTILES = (0.5, 0.9, 0.95, 0.99, 0.999)


class Fit(MatrixExponential):
    """A phase-type distribution that is fitted to measured times. It is a `PassageTime`, and a value for a model's key.

    It has `phases` phases, with the `initial` probabilities and the `generator`. `samples` counts the measured times,
    and `ks` is the Kolmogorov distance from them. `quantiles` are the fit's, and `sample_quantiles` are theirs.
    """

    def __init__(self, coxian: Coxian, data: Empirical, levels: Sequence[float]) -> None:
        self.initial, self.generator, finish = coxian.law().phases()
        super().__init__(self.initial, self.generator, finish)
        self.method, self.phases, self.samples, self.ks = "fit", len(finish), len(data.values), coxian.distance
        self.quantiles = {level: float(self.ppf(level)) for level in levels}
        self.sample_quantiles = {level: empirical_quantile(data.values, level) for level in levels}
        self._measured = empirical_curve(data.values)

    def __repr__(self) -> str:
        return f"<Fit: {self.phases} phases for {self.samples:,} times, ks {self.ks:.2g}>"

    def __str__(self) -> str:
        """What `hydra fit` prints: a table to paste into a model, below comments on its errors."""
        return fits.as_toml(self._record())

    def _repr_html_(self) -> str:
        return fits.as_html(self._record(), self._measured, self.sf)

    def _record(self) -> Record:
        return {
            "samples": self.samples,
            "phases": self.phases,
            "initial": self.initial.tolist(),
            "generator": self.generator.tolist(),
            "ks": self.ks,
            "mean": self.mean(),
            "quantiles": {repr(level): time for level, time in self.quantiles.items()},
            "sample_quantiles": {repr(level): time for level, time in self.sample_quantiles.items()},
        }


def fit(
    samples: ArrayLike | File,
    *,
    column: str | int | None = None,
    phases: int | None = None,
    scale: float = 1.0,
    quantiles: Sequence[float] = QUANTILES,
) -> Fit:
    """Fits a phase-type distribution, with the same mean, to an array of times or to a `column` of a CSV file.

    It has at most `phases` phases. By default it has the fewest that fit as well as so many times can tell.
    The times are multiplied by `scale` first. The fit and the times are compared at the `quantiles`.
    """
    if phases is not None and (isinstance(phases, bool) or phases not in range(1, MOST_FITTED_PHASES + 1)):
        raise InputError(f"{option('phases')} must be a whole number from 1 to {MOST_FITTED_PHASES}, not {phases!r}")
    if not (isinstance(scale, Real) and 0 < scale < math.inf):
        raise InputError(f"{option('scale')} must be a number above 0, not {scale!r}")
    if is_path(samples):
        path = Path(cast(File, samples))
        values, place = read_samples(path, None if column is None else str(column)), Place(str(path))
    elif column is not None:
        raise InputError("a column applies only to a file; give the column's own values")
    else:
        values, place = checked_samples(samples), None
    if len(values) < 2 or values.min() == values.max():
        cause = "there is only one time" if len(values) < 2 else "all the times are equal"
        raise InputError(f'{cause}, so there is nothing to fit; a fixed time is distribution = "deterministic"', place)
    if not 1e-90 <= float(values.max()) * scale <= 1e90:
        raise InputError(f"the times are too large or too small to compute with; give another {option('scale')}", place)
    data = Empirical(values * scale)
    if zeros := np.count_nonzero(values == 0):
        log.warning("%s of the times are 0, which a phase-type time never is", f"{zeros:,}")
    if phases is not None:
        coxian = fitted(data, int(phases))
        if len(coxian.rates) < phases:
            log.warning("%d phases fit as well as any %d that were found", len(coxian.rates), phases)
    else:
        coxian, close = simplest_fit(data)
        if not close:
            log.warning("no fit was found that is as close as so many times can tell; a model can use them as they are")
    return Fit(coxian, data, np.ravel(np.asarray(quantiles, float)).tolist())
