"""The states that matter in the long run. What the others would hold is estimated, unless the chain is absorbed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import Place, TooLarge, Unstable
from hydra_passage.core.progress import log
from hydra_passage.equations.balance import Equations
from hydra_passage.model.model import Model
from hydra_passage.problems.long_run import LongRun, long_run, product_form
from hydra_passage.problems.run import Run
from hydra_passage.projection.growth import Goal, Growth, Projection, shortfall_of
from hydra_passage.projection.leaks import Leak, for_ever
from hydra_passage.projection.runaway import Span, distant_runaway
from hydra_passage.sparse.graph import reached
from hydra_passage.sparse.rows import Rows
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain, SemiMarkovChain
from hydra_passage.statespace.packing import pack
from hydra_passage.statespace.rim import within

_MOST_MOVES_OF_HOME, _MOST_CLASSES = 3, 16
# Paths that make so many jumps outside the known classes may have settled in another.
_JUMPS_OF_A_CLASS = 1e5
# Beyond so many states, this share of the paths from the initial state need not be followed into the recurrent class.
_FEW_STATES, _UNFOLLOWED = 1 << 18, 1e-2
# Where the states in focus are transient, the long run is found as for a set with this probability.
_AS_IF = 1e-6
# A long run that may be off by more than this is no answer.
WORST_KEPT = 1e-2


class _Settling:
    """Measures the long run on the classes of some likely states, their homes.

    Of the mass beyond a class it takes that at its edge, once for each step across the range of each variable.
    The loss is relative to the probability of the states in `focus`, if there are any.
    """

    def __init__(self, allowed: float, focus: Callable[[Chain], np.ndarray] | None) -> None:
        self._allowed, self._focus = allowed, focus
        self._homes: list[np.ndarray] = []

    def __call__(self, run: Run, chain: Chain) -> Leak:
        team, rim = chain.team, chain.on_rim
        backward, focus = transposed(chain.rates), self._focus and self._focus(chain) & ~rim
        if chain.model.log_stationary is not None:
            leak = self._at_edge(run, chain, ~rim, product_form(chain, ~rim))
        elif chain.count(sealed := ~reached(backward, rim)):
            leak = self._absorbed(run, chain, backward, reached(backward, sealed), focus)
        else:
            leak = self._recurrent(run, chain, backward, focus)
        if focus is None:
            return leak
        share = float(team.sum(leak.stay[focus].sum())) or _AS_IF * bool(chain.count(focus))
        measured = leak.measured / share if share else float(leak.measured > 0)
        lost = Bound(leak.lost.size / share if share else measured, leak.lost.kind)
        jumps = 0.0 if share else 1 / max(leak.measured, 1e-300)
        return replace(leak, measured=measured, lost=lost, jumps=jumps, trim=lambda _: (leak.trim(0.0)[0], lost))

    def _absorbed(self, run: Run, chain: Chain, backward: Rows, passing: np.ndarray, focus: np.ndarray | None) -> Leak:
        """Some closed class is wholly kept. The states that are `passing` lead to one, and so are no home."""
        self._homes = [home for home in self._homes if not chain.count(passing & _where(chain, home))]
        if self._homes:
            return self._recurrent(run, chain, backward, focus, has_others=True)
        nowhere = np.zeros(len(chain.states), bool)
        leak = for_ever(run, chain, chain.initial(), nowhere, nowhere, self._allowed)
        self._look_for_a_home(chain, leak)
        if focus is None:
            return leak
        keep = leak.trim(0.0)[0]
        begins = bool(chain.team.sum(chain.initial()[keep].sum()))
        return replace(leak, stay=self._steady(run, chain, keep, focus).time if begins else 0 * leak.stay)

    @staticmethod
    def _steady(run: Run, chain: Chain, keep: np.ndarray, focus: np.ndarray | None) -> LongRun:
        masks = [mask[keep] for mask in (focus, chain.rates.times(~keep) > 0) if mask is not None]
        found = long_run(run, within(chain, keep), [mask for mask in masks if chain.count(mask)])
        time, flow = np.zeros((2, len(keep)))
        time[keep], flow[keep] = found.time, found.flow
        return LongRun(time, flow, found.solution)

    def _recurrent(
        self, run: Run, chain: Chain, backward: Rows, focus: np.ndarray | None, has_others: bool = False
    ) -> Leak:
        """The leaks of the classes that have a home, and that of the paths from the initial state into them."""
        team, cores, leaks, homes = chain.team, np.zeros(len(chain.states), bool), list[Leak](), list[np.ndarray]()
        for home in self._homes or [_likeliest(chain, chain.initial())]:
            home, core, leak = self._class_of(run, chain, backward, home, focus)
            if not chain.count(core & cores):
                cores, leaks, homes = cores | core, [*leaks, leak], [*homes, home]
        self._homes, lost = homes, sum((leak.lost for leak in leaks), Bound())
        flux, stay, keep = sum(leak.flux for leak in leaks), leaks[0].stay, cores
        if lost.size <= WORST_KEPT and team.any(chain.initial()[~cores].any()):
            lead = for_ever(run, chain, chain.initial(), cores, cores, self._allowed)
            self._look_for_a_home(chain, lead)
            weight = 1.0 if chain.count(~chain.on_rim) <= _FEW_STATES else min(self._allowed / _UNFOLLOWED, 1.0)
            lost, flux = lost + Bound(weight * lead.measured, "estimated"), flux + weight * lead.flux
            if has_others or len(leaks) > 1:
                keep = cores | lead.trim(0.0)[0]
                stay = self._steady(run, chain, keep, focus).time
        elif has_others or len(leaks) > 1:
            lost = Bound(1.0, "estimated")
        return Leak(lost.size, lost, np.asarray(flux), lambda _: (keep, lost), stay)

    def _look_for_a_home(self, chain: Chain, leak: Leak) -> None:
        if leak.jumps > _JUMPS_OF_A_CLASS and leak.measured > self._allowed and len(self._homes) < _MOST_CLASSES:
            self._homes.append(_likeliest(chain, leak.stay))

    def _class_of(
        self, run: Run, chain: Chain, backward: Rows, home: np.ndarray, focus: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Leak]:
        """A better home, the mask of its class and that class's leak. A home moves to where more time is spent."""
        for _ in range(_MOST_MOVES_OF_HOME):
            here = _where(chain, home)
            core = reached(chain.rates, here) & reached(backward, here)
            steady = self._steady(run, chain, core, focus)
            away = _passing(run, chain, core, chain.rates.left_times(steady.flow))
            away = away * chain.mean_sojourns() if isinstance(chain, SemiMarkovChain) else away
            elsewhere = float(chain.team.sum(away.sum()))
            home = _likeliest(chain, away if elsewhere > 1 else steady.time)
            if elsewhere <= 1:
                break
        return home, core, self._at_edge(run, chain, core, steady, elsewhere)

    @staticmethod
    def _at_edge(run: Run, chain: Chain, core: np.ndarray, steady: LongRun, elsewhere: float = 0.0) -> Leak:
        team, rates, depth = chain.team, chain.rates, max(int(Span.of(chain).lengths.sum()), 1)
        at_edge = float(team.sum(steady.time[rates.times(~core) > 0].sum()))
        lost = Bound(min(depth * at_edge + elsewhere, 1.0), "estimated" if chain.count(~core) else "proven")
        # However slow a move out of the class is, where it leads may hold any mass.
        flux = replace(rates, values=np.ones(len(rates.values))).left_times(steady.time)
        flux = (flux + rates.left_times(_passing(run, chain, core, flux)))[chain.on_rim]
        flux *= lost.size / (team.sum(flux.sum()) or 1.0)
        return Leak(lost.size, lost, flux, lambda _: (core, lost), steady.time)


def _passing(run: Run, chain: Chain, core: np.ndarray, supply: np.ndarray) -> np.ndarray:
    """The time that a supply spends in the states between the `core` and the rim."""
    between, x = reached(chain.rates, core) & ~core & ~chain.on_rim, np.zeros(len(core))
    if chain.count(between):
        equations = Equations.within(chain.rates, between, run.engine, chain.model.solver)
        x[between] = equations.occupancy(supply[between], "lost mass").x
    return x


def _where(chain: Chain, values: np.ndarray) -> np.ndarray:
    return (chain.states == pack(chain.layout, values)).all(axis=1)


def _likeliest(chain: Chain, weights: np.ndarray) -> np.ndarray:
    """The values of the state with the greatest weight, on every rank."""
    row = np.argsort(weights)[-1:] if len(weights) < 2 else np.array([np.argmax(weights)])
    offers = chain.team.allgather((float(weights[row].sum()) if len(row) else -1.0, chain.values(row)))
    return max(offers, key=lambda offer: offer[0])[1]


def settled(
    run: Run,
    model: Model,
    allowed: float,
    identity: Mapping[str, object],
    focus: Callable[[Chain], np.ndarray] | None = None,
) -> Projection:
    """Grows the kept states until the long run loses at most what is `allowed`, or no more can be kept."""
    goal = Goal(_Settling(allowed, focus), allowed, kind="long run")
    return Growth(run, model, "long-run", identity).until(goal)


def require_settled(found: Projection, way_out: str = "") -> str | None:
    """Refuses a long run that is no answer. Returns the shortfall of one that only misses the tolerance."""
    place, team = Place(found.rimmed.model.origin.name), found.rimmed.team
    if found.runaway:
        raise team.failing(Unstable(f"{found.runaway}, so it has no steady state{way_out}", place))
    if found.leak.lost.kind != "proven" and (distant := distant_runaway(found.rimmed, found.leak.stay)):
        name, is_sure = distant[0].name, distant[1]
        cause = f"{name} hardly ever passes {distant[0].reached}, but from far beyond that it does not drift back"
        if is_sure:
            raise team.failing(
                Unstable(f"the model seems to be unstable: {cause}, so it has no steady state{way_out}", place)
            )
        log.warning("the model may be unstable: %s", cause)
    if found.met:
        return None
    shortfall = shortfall_of(found, found.leak.lost.size)
    if found.leak.measured > WORST_KEPT:
        cause = f"{shortfall}. The model may be unstable, so no steady state is given"
        raise team.failing(TooLarge(cause + way_out, place))
    return shortfall
