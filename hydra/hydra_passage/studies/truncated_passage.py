"""A passage on a truncated chain: at all times where that can be had, and otherwise up to the times that are asked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple
from functools import partial
from typing import Self

import numpy as np

from hydra_passage.core.errors import InputError, Place, RunError, TooLarge
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument, option
from hydra_passage.languages.source import Source
from hydra_passage.output.records import Record
from hydra_passage.problems.posing import to_solve
from hydra_passage.problems.problem import Setting
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run
from hydra_passage.problems.truncation import times_for
from hydra_passage.projection.growth import Projection, run_for, shortfall_of
from hydra_passage.projection.long_run import WORST_KEPT
from hydra_passage.projection.passage import Reach, warn_of_unsettled_mean
from hydra_passage.results.bracketed import Bracketed
from hydra_passage.results.passage_time import Curves, Divided, PassageTime, TooMuchWork
from hydra_passage.results.report import Report
from hydra_passage.solvers.solve import solve_passage
from hydra_passage.solvers.solved import Solved
from hydra_passage.studies.kept_passage import KeptRequest, stored_answer
from hydra_passage.studies.ways import Request

# Where only the curves at some times are wanted, and where nothing else is wanted yet: the states that may be kept
# for the sake of paths that last longer than those times.
_STATES_FOR_NO_USE, _STATES_FOR_LATER = 1 << 14, 1 << 20


def answer(request: Request) -> PassageTime:
    if (stored := stored_answer(request)) is not None:
        return Truncated.around(stored)
    if (kept := KeptRequest.of(request)) is None:
        return request.on_whole_chain()
    if kept.question.is_clocked:
        from hydra_passage.studies.clocked_passage import on_kept_states

        return on_kept_states(kept)
    result = Truncated(kept)
    result.begin()
    return result


def _law_alone(source: Source, keywords: Record, horizon: float) -> PassageTime:
    """The law on one truncated chain again, on this rank alone. Pickled results name this function."""
    result = Truncated(_kept_alone(source, keywords))
    passage = result._work.passage
    return result._solved(passage.for_ever() if horizon == math.inf else passage.until(horizon), horizon)


def _kept_alone(source: Source, keywords: Record) -> KeptRequest:
    asked = Question(**{key: value for key, value in keywords.items() if key not in ("tolerance", "method")})
    kept = KeptRequest.of(Request(Run.alone(), source, asked, keywords["tolerance"], keywords["method"]))
    assert kept is not None
    return kept


class Truncated(Bracketed):
    """The law on the chain of the kept states, whose bound holds up to the time `_horizon`.

    A question beyond that time keeps more states, and solves again.
    """

    _law: PassageTime
    _horizon = -1.0
    # Whether the last word on all times has been said, and whether the horizon can be moved no further.
    _decided = _stuck = False
    # Whether the paths that leave the kept states seem never to end.
    _escapes = False
    # The mean time between two jumps.
    _step = 1.0

    def __init__(self, kept: KeptRequest | None) -> None:
        super().__init__("auto")
        self._kept, self._recipe = kept, (kept.request.source, kept.keywords) if kept else None
        self._reach = Reach(0.0, 1.0)

    @classmethod
    def around(cls, law: PassageTime) -> Truncated:
        """The law of a stored passage, whose bound holds at all times."""
        result = cls(None)
        result.times, result._decided = law.times, True
        result._adopt(law, math.inf)
        return result

    @property
    def _work(self) -> KeptRequest:
        if self._kept is None:
            assert self._recipe is not None
            log.warning("this result was unpickled and lacks what is asked, so its model is solved again")
            self._kept = _kept_alone(*self._recipe)
        return self._kept

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": None}

    def begin(self) -> None:
        """Does what the request wants before the result is returned."""
        request = self._work.request
        with request.run.team.together():
            self.times = times_for(self._work.model, request.times)
        quantiles, moments = request.quantiles, request.moments
        if self.times is None or moments or (quantiles is not None and len(quantiles)):
            self._decide(eagerly=True)
        else:
            self._try_all_times(_STATES_FOR_NO_USE if quantiles is not None and moments == 0 else _STATES_FOR_LATER)
        if self._horizon < math.inf:
            self.curves(self.grid())
            self.ppf(np.array(() if quantiles is None else quantiles, float))
        self.report |= request.run.report()

    def _try_all_times(self, most: int) -> None:
        assert self.times is not None
        last = float(self.times.max())
        found = self._work.passage.for_ever(lambda leak, states: states > most and not leak.time <= last)
        if found.met and most == _STATES_FOR_NO_USE and found.leak.time > last:
            self._reach = self._work.passage.reach(found)
            self.reach_probability = 1.0 if self._reach.high == 1 else self._reach.low
        elif found.met or found.runaway or found.endless:
            self._conclude(found, eagerly=True)
        else:
            self._reach = self._work.passage.reach(found)
            self.reach_probability = self._reach.high

    def _decide(self, eagerly: bool = False) -> None:
        """Keeps as many states as it takes to bound the error at all times, or to learn that this cannot be done."""
        if not self._decided:
            self._conclude(self._work.passage.for_ever(), eagerly)

    def _conclude(self, found: Projection, eagerly: bool) -> None:
        passage, team = self._work.passage, found.rimmed.team
        self._decided, self._reach, self._quantiles = True, passage.reach(found), {}
        self._escapes = bool(found.runaway or found.endless)
        self._step = found.leak.time / (found.leak.jumps or 1.0) or 1.0
        if not passage.has_target(found):
            states, why = found.rimmed.count(~found.rimmed.on_rim), found.runaway or found.shortfall
            cause = f"none of the {states:,} likeliest states meets the target condition" + (
                f", and {why}" if why else ""
            )
            if self.times is None or not found.rimmed.count(found.rimmed.on_rim):
                refusal = (TooLarge if found.shortfall else InputError)(f"no target state: {cause}", argument("target"))
                raise team.failing(refusal)
            log.warning("%s", cause)
        elif self._escapes:
            why = found.runaway or "the kept states hold them for an endless time"
            log.warning(
                "a share of about %.2g of the passages is taken never to end, since %s", found.leak.measured, why
            )
        if found.met or (found.shortfall and (self.times is None or found.leak.measured <= WORST_KEPT)):
            self._has_moments = found.leak.measured <= max(WORST_KEPT, found.allowed)
            if found.met:
                warn_of_unsettled_mean(found)
            self._adopt(self._solved(found, math.inf, eagerly), math.inf)
            return
        self.reach_probability = min(self._reach.low + found.leak.lost.size - found.leak.measured, math.nextafter(1, 0))
        self._has_moments = self._escapes
        if found.shortfall:
            shortfall = shortfall_of(found, found.leak.lost.size).replace("missed:", "missed at late times:")
            log.warning("%s", shortfall)
            self.report |= Report(shortfall=shortfall)

    def _solved(self, found: Projection, horizon: float, eagerly: bool = False) -> Solved:
        work = self._work
        request, (passage, report) = work.request, work.passage.passage(found)
        found.release()
        problem, run = to_solve(request.run, passage, report, work.question), run_for(request.run, passage.chain)
        own = passage.chain.model.report()
        del passage
        times, levels, moments = np.array([horizon]) if horizon < math.inf else self.times, (), 0
        wanted: tuple[Sequence[float] | None, int | None] = levels, moments
        if eagerly and horizon == math.inf:
            levels_asked = () if request.quantiles is None and request.times is not None else request.quantiles
            wanted = levels_asked, request.moments if self._has_moments else 0
        elif times is None:
            times = np.zeros(1)
        with run.saving(request.source.origin, work.identity):
            setting = Setting(run, work.model.solver, work.method_tolerance, request.method)
            law = solve_passage(problem, request.choose(problem, setting), times, *wanted)
        settings = {"tolerance": float(request.tolerance), "method": request.method}
        law.report |= own | Report(settings=(law.report.settings or {}) | settings)
        law._solve_again = partial(_law_alone, request.source, work.keywords, horizon)
        return law

    def _adopt(self, law: PassageTime, horizon: float) -> None:
        self._law, self._horizon, is_whole = law, horizon, horizon == math.inf
        if law.report.shortfall:
            log.warning("%s", law.report.shortfall)
        estimated = [*(law.report.estimated or ()), "moments", *["reach_probability"] * (not is_whole)]
        self.report |= law.report | Report(estimated=estimated)
        self.__dict__.pop("facts", None)
        if is_whole:
            self.reach_probability = reach = law.reach_probability
            low, high = astuple(self._reach) if self._recipe else (reach - law.error_bound, reach + law.error_bound)
            self._reach = Reach(max(min(low, reach), 0.0), min(max(high, reach), 1.0))
        self._follow()

    def _follow(self) -> None:
        self.method = self._law.method
        self._cover(min(self._law.error_bound, 1.0), self._law.error_kind)

    def _extend_to(self, time: float) -> None:
        if time <= self._horizon:
            return
        if self._horizon >= 0 and not self._decided:
            self._decide()
        if time <= self._horizon:
            return
        if self._stuck:
            return self._cover(1.0)
        found = self._work.passage.until(time)
        self._stuck = not found.met
        self._adopt(self._solved(found, time), time)

    def _curves(self, t: np.ndarray) -> Curves:
        self._extend_to(float(t.max()))
        found = self._law.curves(t)
        self._follow()
        return found

    def _quantile(self, p: float) -> float:
        self._decide()
        if self._horizon < math.inf and p >= self.reach_probability:
            return math.inf if p else 0.0
        if self._horizon < 0:
            self._extend_to(self._step)
        while (horizon := self._horizon) < math.inf and not self._stuck and self._law.cdf(horizon) < p:
            # The states may grow as the exponential of the time.
            guess = 1.02 * self._law.ppf(p) if self._law.cdf(2 * horizon) > p else 2 * horizon
            self._extend_to(max(guess, 1.1 * horizon, self._step))
        found = self._law.ppf(p)
        self._follow()
        return found

    def _isf(self, q: float) -> float:
        self._decide()
        if q <= (self.report.lost_mass or 0.0):
            cause = f"a tail chance of {q:g} is within the mass that truncation loses; lower {option('tolerance')}"
            refusal = RunError(cause)
            refusal.on_all_ranks = True
            raise refusal
        return self._law.isf(q) if self._horizon == math.inf else self.ppf(1 - q)

    def moment(self, order: int) -> float:
        self._decide()
        if order and not self._has_moments:
            refusal = RunError(f"the moments are not known, since {self.report.shortfall}")
            refusal.on_all_ranks = True
            raise refusal
        return super().moment(order)

    def _moment(self, order: int) -> float:
        return self._law.moment(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        self._decide()
        if self._horizon < math.inf:
            # Beyond this time the transform's kernel is below 1e-16.
            if not (slowest := float(s.real.min(initial=1.0))):
                raise InputError("some paths leave every kept state, so the transform needs Re s > 0", Place("lst"))
            self._extend_to(37 / slowest)
        return self._law.lst(s)

    def conditional(self) -> Self:
        self._decide()
        return super().conditional()

    def _given_end(self, brief: bool) -> PassageTime:
        if self._horizon == math.inf:
            return self._law._given_end(brief)
        if brief:
            raise TooMuchWork
        law = Divided(self)
        law._has_moments = False
        law._cover(0.0, "estimated")
        return law

    def _margins(self) -> tuple[float, float]:
        return (1.0, 0.0) if self.error_bound >= 1 else self._law._margins()

    def _reach_interval(self) -> tuple[float, float]:
        return self._reach.low, self._reach.high

    def _bounded_until(self) -> float:
        return max(self._horizon, 0.0)
