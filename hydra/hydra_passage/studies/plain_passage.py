"""The passage of a model that is its own chain, or of a queue that has none but has a formula."""

from __future__ import annotations

from hydra_passage.core.progress import log
from hydra_passage.problems.question import Question
from hydra_passage.queueing.truncation import NoChain
from hydra_passage.results.passage_time import PassageTime
from hydra_passage.studies.ways import Request


def answer(request: Request) -> PassageTime:
    try:
        return request.on_chain()
    except NoChain as reason:
        if request.method != "auto" or request.source.system is None or request.question != Question():
            raise
        log.info("%s, so its closed form answers", reason.message.split("; ")[0])
        return by_formula(request)


def by_formula(request: Request) -> PassageTime:
    from hydra_passage.studies.closed_form import closed_form  # It needs mpmath.

    return closed_form(request.source, request.times, request.quantiles, request.moments)
