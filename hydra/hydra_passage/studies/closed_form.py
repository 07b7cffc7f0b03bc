"""The passage of a queue or a network, from its formula."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from hydra_passage import analytic
from hydra_passage.core.errors import Place
from hydra_passage.core.spelling import command
from hydra_passage.core.times import checked_times
from hydra_passage.languages import restore
from hydra_passage.languages.source import Source
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report


def closed_form(
    written: Source,
    times: ArrayLike | None = None,
    quantiles: Sequence[float] | None = None,
    moments: int | None = None,
) -> PassageTime:
    """Raises NoClosedForm where no formula applies. Pickled results name this function."""
    began = time.perf_counter()
    if written.network and (beyond := written.network.beyond_formulas()):
        raise analytic.NoClosedForm(f"no closed form: {beyond[0]}; {command('passage')} computes this time", beyond[1])
    if written.system is None:
        cause = "closed forms exist only for the queues and networks of TOML files"
        raise analytic.NoClosedForm(f"{cause}; {command('passage')} solves any model", Place(written.origin.name))
    result = analytic.exact(written.system)
    if times is not None:
        result.times = checked_times(times)
        result.curves(result.times)
    result.ppf(np.array(() if quantiles is None else quantiles, float))
    result.moment(moments or 0)
    result.report |= written.origin.report() | Report(seconds={"total": round(time.perf_counter() - began, 4)})
    result._again = partial(closed_form, restore(written.origin))
    return result
