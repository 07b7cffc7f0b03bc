"""Grows the kept states, round by round, until a question loses little enough or no more can be kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hydra_passage.core import progress
from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import RunError
from hydra_passage.core.progress import log
from hydra_passage.core.resources import memory_limit
from hydra_passage.core.spelling import option
from hydra_passage.model.cut import Cut
from hydra_passage.model.expression import Expr, apply
from hydra_passage.model.model import Model, Sources
from hydra_passage.problems.run import Run
from hydra_passage.projection.leaks import Leak
from hydra_passage.projection.runaway import Runaway, front_of, runaway
from hydra_passage.sparse.halo import Halo
from hydra_passage.statespace import Chain
from hydra_passage.statespace.exploration import SavedSearch
from hydra_passage.statespace.guided import Guide, Kept, Search, extended, first_states
from hydra_passage.statespace.ordering import rising_indices
from hydra_passage.statespace.packing import pack
from hydra_passage.statespace.rim import within
from hydra_passage.store.search_file import SearchFile

# A round aims at this share of the goal, since one more would cost more than a few states too many.
_AIM = 0.15
_LEAST_ROOM, _DEEPEST_STEP = 128, 1e-30
# The new states of a round for each that is kept, and as many as there may be if they should meet the goal: while most
# of the mass is lost, later, and where a product form guides the search.
_EARLY_GROWTH, _GROWTH, _GROWTH_BY_PRODUCT_FORM = (1, 1), (2, 8), (30, 30)
# The search's damping at first. It is lowered before the search is made to aim beyond the goal.
_DAMPING, _LEAST_DAMPING = 0.05, 1e-4
# The memory that a round takes for a row of the chain, and for an entry.
_BYTES_A_ROW, _BYTES_AN_ENTRY = 170, 20
# Among so many kept states, paths that make so many jumps and still end no more often are taken never to end.
_ENDLESS = {0: 1e200, 1 << 15: 1e40, 1 << 20: 1e18}
# A loss that falls more slowly than this power of the way that a variable has come has a heavy tail, or none.
_SLOW_POWER = 1.3
_STATES_OF_A_SLOW_FALL = 1 << 17
# Odds that change by less than this share in a round have come to their limit.
_STILL = 1e-8


@dataclass(frozen=True)
class Goal:
    """A question that may lose a mass of `allowed`. `gauge` measures that, on a chain with its rim."""

    gauge: Callable[[Run, Chain], Leak]
    allowed: float
    guide: Guide = field(default_factory=Guide)
    conditions: Sequence[Expr] = ()
    # "passage", "horizon" or "long run": what a variable that drifts away means for it.
    kind: str = "passage"
    # Whether to stop with this leak and this number of states, though more could be kept.
    enough: Callable[[Leak, int], bool] = lambda leak, states: False


@dataclass(eq=False)
class Projection:
    """The chain with its rim, and its leak. Unless the goal is `met`, at most one of the last three says why not."""

    rimmed: Chain
    leak: Leak
    allowed: float
    # The mean time of the round before, with its loss.
    earlier: tuple[float, float] | None = None
    runaway: Runaway | None = None
    # Whether the paths that leave take so long to do so that they seem never to end.
    endless: bool = False
    shortfall: str | None = None

    @property
    def met(self) -> bool:
        return self.leak.measured <= self.allowed

    @property
    def escapes(self) -> str | None:
        """Why the paths that leave the kept states seem never to end, if they do."""
        if self.runaway:
            return str(self.runaway)
        return "they stay among the kept states for an endless time" if self.endless else None

    def doubt_of_the_rest(self) -> float:
        """About how much of the mass that leaves would end, if more states were kept."""
        return max(abs(self.earlier[1] - self.leak.measured) if self.earlier else self.leak.measured, self.allowed)

    def release(self) -> None:
        """Frees the chain, since a method needs the memory."""
        del self.rimmed, self.leak

    def trimmed(self) -> tuple[np.ndarray, Bound]:
        """The mask of the states that answer, and what they lose."""
        keep, lost = self.leak.trim(self.allowed)
        if not self.rimmed.count(keep):
            keep, lost = ~self.rimmed.on_rim, Bound(1.0)
        return keep, replace(lost, size=min(lost.size, 1.0))

    def chain(self, inherited: Bound | None = None) -> Chain:
        """The chain that answers. Its cut has what it loses, and what the question has `inherited` besides."""
        keep, lost = self.trimmed()
        return losing(within(self.rimmed, keep), lost + (inherited or Bound()), self.allowed)


def losing(chain: Chain, lost: Bound, tolerance: float) -> Chain:
    """The chain, with a model that says that it is truncated. Any other cut adds to the loss."""
    cut = chain.model.cut or Cut(0, Bound(), tolerance=tolerance)
    lost += cut.lost
    cut = replace(cut, lost=replace(lost, size=min(lost.size, 1.0)), guided=True)
    return replace(chain, model=replace(chain.model, cut=cut))


class _Round(NamedTuple):
    states: int
    measured: float
    odds: float
    time: float
    front: np.ndarray


class Growth:
    """The kept states of a model that starts in the `sources`, or else in its initial state. It is collective.

    The checkpoint keeps them under `name`. Any kept states of the same model are sound, so a later run goes on from
    those on any number of ranks.
    """

    def __init__(
        self, run: Run, model: Model, name: str, identity: Mapping[str, object], sources: Sources | None = None
    ) -> None:
        self._run, self._model, self._name, self._identity, self._sources = run, model, name, identity, sources
        self._kept: Kept | None = None
        self._rounds: list[_Round] = []
        # The share of the digits that the search has aimed at which it is expected to gain, and its latest aim.
        self._trust, self._damping = 1.0, _DAMPING
        self._aimed: float | None = None

    def until(self, goal: Goal) -> Projection:
        """Goes on from the states that earlier calls have kept."""
        run = self._run.below(f"kept-{self._name}")
        with self._run.timed("generate", whole=True), run.saving(self._model.origin, self._identity):
            saved = SearchFile(run.checkpoint, self._model) if run.checkpoint else SavedSearch()
            values = self._sources.values if self._sources else None
            kept = self._kept or first_states(self._model, run.team, values, saved.restore())
            with saved.offering(), progress.step("truncate", "states"):
                return self._grown(kept, goal, saved)

    def _started(self, chain: Chain) -> Chain:
        if (sources := self._sources) is None:
            return chain
        team, count = chain.team, len(chain.states) - chain.rim
        rising, place = rising_indices(team, chain.states[:count], pack(chain.layout, sources.values))
        halo = Halo(team, team.offsets(count), rising)
        weights = halo.push(np.bincount(place, sources.weights, len(rising)))
        return replace(chain, start_rows=halo.shared.astype(np.int64), start_weights=weights)

    def _grown(self, kept: Kept, goal: Goal, saved: SavedSearch) -> Projection:
        """If a round fails, as for want of memory, the one before it answers."""
        sound, self._rounds, self._trust, self._aimed = None, [], 1.0, None
        while True:
            try:
                found = self._round(kept, goal)
                sound = kept
                if ended := self._ending(found, goal):
                    saved.offer(kept.found, final=True)
                    return ended
                kept = self._extended(kept, found, goal)
                saved.offer(kept.found, final=False)
            except RunError as failure:
                if sound is None or not failure.on_all_ranks:
                    raise
                cause = failure.message
                break
        return replace(self._round(sound, goal), shortfall=cause)

    def _round(self, kept: Kept, goal: Goal) -> Projection:
        self._kept, chain = kept, self._started(kept.chain(self._model, self._run.team))
        with progress.silence():
            leak = goal.gauge(self._run.unsaved(), chain)
        rounds, states = self._rounds, chain.count(~chain.on_rim)
        earlier = (rounds[-1].time, rounds[-1].measured) if rounds else None
        rounds.append(_Round(states, leak.measured, leak.odds, leak.time, front_of(chain, leak.flux)))
        log.debug("%s states and a rim of %s lose %.2g", states, chain.rates.size - states, leak.measured)
        progress.report(states)
        return Projection(chain, leak, goal.allowed, earlier)

    def _extended(self, kept: Kept, found: Projection, goal: Goal) -> Kept:
        """Keeps more states, and frees the chain of those so far."""
        team, chain, leak, guide = self._run.team, found.rimmed, found.leak, goal.guide
        if self._aimed is not None and leak.odds > 0:
            # Only a search that has come to its aim tells how far its estimates hold.
            self._trust = min(max(math.log(leak.odds / self._rounds[-2].odds) / math.log(self._aimed), 0.1), 1.0)
            if self._trust < 0.6 and self._damping > _LEAST_DAMPING:
                self._trust, self._damping = 1.0, self._damping / 8
        flux, step = leak.flux, max(min(_AIM * goal.allowed / leak.odds, _AIM) ** (1 / self._trust), _DEEPEST_STEP)
        growth = _GROWTH if leak.measured < 0.5 else _EARLY_GROWTH
        if guide.log_time is not None and (known := _by_product_form(chain, leak, guide.log_time)):
            flux, total, log_time = known
            step, growth = min(1 / total, 0.5 / leak.measured) * goal.allowed, _GROWTH_BY_PRODUCT_FORM
            guide = guide._replace(log_time=log_time)
        else:
            guide = guide._replace(log_time=None, damping=self._damping)
        most = self._room(chain)[0]
        sure, hoped = (min(max(_LEAST_ROOM, each * self._rounds[-1].states), most) for each in growth)
        rim = chain.states[chain.on_rim], flux / team.sum(flux.sum())
        del chain, leak
        found.release()
        kept, left = extended(Search(self._model, team, guide), kept, rim, step, (sure, hoped))
        self._aimed = step if left <= step else None
        return kept

    def _room(self, chain: Chain) -> tuple[int, str]:
        """How many more states may be kept, and what allows no more."""
        team, rates, most = chain.team, chain.rates, self._run.max_states
        states, limit = chain.count(~chain.on_rim), memory_limit(team.ranks_on_this_node())
        usable = team.size * -int(team.max(-max(limit - (300 << 20), limit // 8)))
        fitting = states * usable // (_BYTES_A_ROW * rates.size + _BYTES_AN_ENTRY * rates.entries())
        if most is not None and most <= fitting:
            return most - states, f"{option('max_states', most)} allows no more"
        return (fitting - states) * (fitting > 1.02 * states), "there is no memory for more"

    def _ending(self, found: Projection, goal: Goal) -> Projection | None:
        """The outcome, if this round is the last."""
        leak, now = found.leak, self._rounds[-1]
        if found.met:
            return found
        if not found.rimmed.team.any(leak.flux.any()):
            return replace(found, endless=True)
        is_long = any(now.states > states and leak.jumps > jumps for states, jumps in _ENDLESS.items())
        if is_long and self._has_stalled(1e-6):
            return replace(found, endless=True)
        if drifting := self._drifting(found, goal):
            return replace(found, runaway=drifting)
        if goal.enough(leak, now.states):
            return found
        room, cause = self._room(found.rimmed)
        return None if room >= found.rimmed.team.size else replace(found, shortfall=cause)

    def _has_stalled(self, share: float) -> bool:
        *_, before, now = [self._rounds[0], *self._rounds]
        return (
            before is not now
            and abs(before.measured - now.measured) <= share * now.measured
            and now.odds > before.odds / 2
        )

    def _drifting(self, found: Projection, goal: Goal) -> Runaway | None:
        """A variable that takes mass away for good, where more states have ceased to help."""
        now = self._rounds[-1]
        old = next((past for past in reversed(self._rounds) if 4 * past.states <= now.states), None)
        if old is None or old.odds > 1e4 * now.odds:
            return None
        is_many = now.states > _STATES_OF_A_SLOW_FALL
        if goal.kind == "passage":
            # A slow way to end shows in the odds long before it does in the loss.
            is_still = abs(now.odds - self._rounds[-2].odds) <= _STILL * now.odds and (found.leak.ended > 0 or is_many)
            settled = is_still and self._has_stalled(goal.allowed / now.measured + 1e-12)
            if not (settled or (is_many and now.measured < 1e-3)):
                return None
        elif not self._has_stalled(0.1):
            return None
        drifting = runaway(found.rimmed, found.leak.stay, (old.front, now.front), goal.conditions)
        if drifting is None or old.odds > drifting.stretch**_SLOW_POWER * now.odds:
            return None
        return drifting if drifting.explosive or goal.kind != "horizon" else None


def _by_product_form(chain: Chain, leak: Leak, log_time: Expr) -> tuple[np.ndarray, float, Expr] | None:
    """The flux into the rim if no mass were lost, its sum, and `log_time` scaled so that this sum is 1.

    The constant comes from the state whose time the loss has shortened least.
    """
    team, stay = chain.team, leak.stay
    logs, likely = chain.evaluate(log_time, "the product form"), stay > 1e-3 * team.max(stay.max(initial=0))
    constant = float(team.max((np.log(stay[likely]) - logs[likely]).max(initial=-math.inf)))
    flux = chain.rates.left_times(np.exp(logs + constant, out=np.zeros(len(logs)), where=stay > 0))[chain.on_rim]
    if not 0 < (total := float(team.sum(flux.sum()))) < math.inf:
        return None
    return flux, total, apply("add", log_time, constant - math.log(total))


def run_for(run: Run, chain: Chain) -> Run:
    """The run with a checkpoint folder for just these states, since other ranks may keep slightly different ones."""
    if run.checkpoint_folder is None:
        return run
    mixed = (chain.states * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)
    digest = int(run.team.sum(int(mixed.sum() % np.uint64(1 << 40)))) % (1 << 40)
    return run.below(f"on-{chain.rates.size}-{digest:010x}")


def shortfall_of(found: Projection, lost: float) -> str:
    """Why a question has missed its tolerance, for a result that goes on with the bounds that it has."""
    states = found.rimmed.count(~found.rimmed.on_rim)
    cause = found.shortfall or found.runaway or "more states do not lessen that"
    return f"the tolerance is missed: {states:,} states lose a mass of {min(lost, 1.0):.2g}, and {cause}"
