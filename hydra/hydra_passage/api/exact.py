"""`exact`: the closed form."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from hydra_passage import analytic
from hydra_passage.api.loading import File, loaded
from hydra_passage.core.errors import Place
from hydra_passage.core.spelling import command
from hydra_passage.core.times import checked_times
from hydra_passage.languages import restore
from hydra_passage.languages.source import Source
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.results.report import Report


def exact(
    model: Source | File,
    *,
    times: ArrayLike | None = None,
    quantiles: Sequence[float] | None = None,
    moments: int | None = None,
) -> PassageTime:
    """The passage time of a queue or network in a TOML file, from its formula and with no state space.

    `model` is a path, or what `load` returns. Where no formula applies, an InputError names the node at fault.
    `times`, `quantiles` and `moments` (a count) are computed before the result is returned; others, when asked.
    """
    began, written = time.perf_counter(), loaded(model)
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
    result._again = partial(exact, restore(written.origin))
    return result
