"""A tagged customer who arrives at a given moment, and leaves no trace.

The network is saved at that moment, the customer is put in and followed to its end, and the network is put back. The
random numbers are not put back, so what follows has none in common with the customer's passage. With a period the
run goes on to the same moment of the next one. With none, what is saved is the empty network, and each run is new.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import int64

from hydra_passage.core.jit import bare_kernel, merged_kernel
from hydra_passage.distributions.streams import uniform
from hydra_passage.simulation.events.calendar import set_timer
from hydra_passage.simulation.events.changes import Rota, go_on
from hydra_passage.simulation.events.loop import start
from hydra_passage.simulation.events.world import ARRIVAL, ENDED, World, record

# A run takes no excursions, approaches the moment, or follows the customer. That is stuck if nothing will ever happen.
PLAIN, APPROACHING, FOLLOWING, STUCK = range(4)
# The moment is that of the period `cycle`. The customer came after so many `events`, and has the passage `number`.
PROGRESS = record("stage number wanted", "cycle events")
# Later than any event that will happen.
NEVER = 1e300


class Excursions(NamedTuple):
    """The customer comes `at` a time into the period, as arrival indices[k] with the `cumulative` chances.

    It is followed no further than the `horizon`. `live` has the words of each array that events change, and `saved`
    those of its copy. The `counters` are copied too.
    """

    progress: np.ndarray
    at: float
    horizon: float
    indices: np.ndarray
    cumulative: np.ndarray
    live: tuple[np.ndarray, ...]
    saved: tuple[np.ndarray, ...]
    counters: np.ndarray


@merged_kernel
def _copy(origin: tuple, destination: tuple, counters: np.void, into: np.void) -> None:
    for k in range(len(origin)):
        words, copies = origin[k], destination[k]
        for at in range(len(words)):
            copies[at] = words[at]
    into["timers"], into["vacant"], into["height"] = counters["timers"], counters["vacant"], counters["height"]
    into["free"], into["spare"], into["now"] = counters["free"], counters["spare"], counters["now"]
    into["touched"] = counters["touched"]


@merged_kernel
def _arrive(w: World, rota: Rota, trips: Excursions) -> None:
    counters, progress = w.counters[0], trips.progress[0]
    if rota.period < np.inf:
        _copy(trips.live, trips.saved, counters, trips.counters[0])
    k, chance = 0, uniform(w.random, 0)
    while k + 1 < len(trips.indices) and chance > trips.cumulative[k]:
        k += 1
    set_timer(w, ARRIVAL, trips.indices[k], 0.0)
    counters.skipped, counters.thinning = counters.seen, np.inf
    progress.stage, progress.number, progress.events = FOLLOWING, counters.begun, counters.events


@merged_kernel
def _go_back(w: World, rota: Rota, trips: Excursions) -> None:
    counters, progress = w.counters[0], trips.progress[0]
    _copy(trips.saved, trips.live, trips.counters[0], counters)
    for law in range(len(w.laws)):
        w.laws[law].mean = rota.means[rota.position[0].row, law]
    progress.stage, counters.oldest = APPROACHING, counters.begun
    if rota.period < np.inf:
        progress.cycle += 1
    else:
        start(w)


@bare_kernel
def proceed(w: World, rota: Rota, trips: Excursions, until: float, events: int) -> bool:
    """Runs about so many `events`. Returns whether the time `until` has come, or the excursions are over."""
    counters, progress = w.counters[0], trips.progress[0]
    if progress.stage == PLAIN:
        return go_on(w, rota, until, events)
    last = counters.events + events
    while counters.events < last and not counters.paused:
        moment = (progress.cycle * rota.period if progress.cycle else 0.0) + trips.at
        if progress.stage == APPROACHING:
            if counters.oldest >= progress.wanted:
                return True
            if go_on(w, rota, moment, int64(last - counters.events)):
                _arrive(w, rota, trips)
            continue
        batch = 2 + int64(counters.events - progress.events) // 2
        is_late, passage = go_on(w, rota, min(moment + trips.horizon, NEVER), batch), w.passages[progress.number]
        if is_late and passage.state >= 0:
            if trips.horizon == np.inf:
                progress.stage = STUCK
                return True
            passage.state, passage.time = ENDED, trips.horizon
        if counters.begun > progress.number and passage.state < 0 and not counters.paused:
            _go_back(w, rota, trips)
    return False
