"""The clocks of the passages. They are numbered in the order of their start, so that long ones are not missed."""

from __future__ import annotations

import numpy as np

from hydra_passage.core.jit import merged_kernel
from hydra_passage.distributions.streams import exponential
from hydra_passage.simulation.events.world import ENDED, LEFT, NONE, STRAYED, World


@merged_kernel
def end_all(w: World, j: int, outcome: int) -> None:
    """Stops all of a customer's clocks."""
    job = w.jobs[j]
    while job.passage != NONE:
        passage = w.passages[job.passage]
        passage.time, passage.state, job.passage = w.counters[0].now - passage.time, outcome, passage.earlier


@merged_kernel
def _follow_path(w: World, j: int, node: int) -> None:
    """Each clock takes the next step of the path, ends after its last, or has strayed from it."""
    number, kept = w.jobs[j].passage, NONE
    while number != NONE:
        passage = w.passages[number]
        passage.state, earlier = passage.state + 1, passage.earlier
        if passage.state == len(w.path):
            passage.time, passage.state = w.counters[0].now - passage.time, ENDED
        elif node != w.path[passage.state]:
            passage.state = STRAYED
        else:
            passage.earlier, kept = kept, number
        number = earlier
    w.jobs[j].passage = kept


@merged_kernel
def note_arrival(w: World, j: int, from_outside: bool, admitted: bool) -> None:
    """A customer arrives at the node `at`. One that is not admitted starts a clock there, but stops none."""
    job, counters = w.jobs[j], w.counters[0]
    kind = w.classes[job.kind]
    if len(w.path):
        _follow_path(w, j, job.at)
    elif job.at == kind.end and admitted:
        end_all(w, j, ENDED)
    if (kind.from_outside and not from_outside) or job.at != kind.start:
        return
    counters.seen += 1
    if counters.seen > counters.skipped:
        passage = w.passages[counters.begun]
        passage.time, passage.earlier, passage.state = counters.now, job.passage, 0
        job.passage, counters.begun = counters.begun, counters.begun + 1
        if counters.thinning:
            counters.skipped = counters.seen + np.floor(counters.thinning * exponential(w.random, 0))
        if counters.begun + counters.margin > len(w.passages):
            counters.paused = 1


@merged_kernel
def note_exit(w: World, j: int) -> None:
    if len(w.path):
        _follow_path(w, j, NONE)
    end_all(w, j, ENDED if w.classes[w.jobs[j].kind].end == NONE and not w.counters[0].queueing else LEFT)


@merged_kernel
def note_service(w: World, j: int) -> None:
    """A customer, or one of its tasks, starts service, which ends its wait."""
    while w.jobs[j].parent != NONE:
        j = w.jobs[j].parent
    if w.jobs[j].at == w.classes[w.jobs[j].kind].start:
        end_all(w, j, ENDED)
