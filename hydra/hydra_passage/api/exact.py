"""`exact`: the closed form."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from hydra_passage.api.loading import ModelLike, loaded
from hydra_passage.problems.measures import Texts, texts_of
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.studies.closed_form import closed_form


def exact(
    model: ModelLike,
    *,
    times: ArrayLike | None = None,
    quantiles: Sequence[float] | None = None,
    moments: int | None = None,
    sensitivity: Texts = None,
) -> PassageTime:
    """The passage time of a queue or network in a TOML file, from its formula and with no state space.

    `model` is a path, or what `load` returns. Where no formula applies, an InputError names the node at fault.
    `times`, `quantiles` and `moments` (a count) are computed before the result is returned; others, when asked.
    `sensitivity` is as in `passage`.
    """
    written, names = loaded(model), texts_of(sensitivity, "the name of a constant")
    law = closed_form(written, times, quantiles, moments)
    if not names:
        return law
    from hydra_passage.studies.sensitivity import of_a_formula

    return of_a_formula(law, written, names, quantiles, moments)
