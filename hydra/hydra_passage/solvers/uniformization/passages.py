"""Passage times by uniformization (Harrison and Knottenbelt, Quantiles of Sojourn Times, 2006, section 5.2).

The paper's Erlang-weighted sums, regrouped by the number N of hops made by time t, which is Poisson with mean q t:

    pdf(t) = E[rate of arrival after N hops]    cdf(t) = E[mass arrived within N hops]    sf(t) = E[all other mass]

Every term is positive, so small values keep their relative accuracy. With the series cut to n terms, the CDF and the
survival function are off by at most P(N >= n) times the mass still alive. Rounding adds a little of that mass at
each hop.

For the passages that end, the mass that has arrived and that which is still to arrive take the place of the last two.
"""

from __future__ import annotations

import bisect
import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.equations.balance import CHEAP_WORK
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.results.passage_time import Curves, PassageTime, TooMuchWork
from hydra_passage.solvers.absorption import PassageEquations
from hydra_passage.solvers.horizon import stretch
from hydra_passage.solvers.markov import system_of
from hydra_passage.solvers.task import LEAST_DIVISOR, THIN_TAIL, Handover, Task
from hydra_passage.solvers.uniformization.decay import MOST_TERMS, DecayGauge
from hydra_passage.solvers.uniformization.poisson import at_least, poisson_mix, terms_for
from hydra_passage.solvers.uniformization.review import USUAL_HOPS, first_stretch, other_ways, rival, work_of
from hydra_passage.solvers.uniformization.rounding import rounding_of_sums
from hydra_passage.solvers.uniformization.series import MOST_HOPS, HopSeries
from hydra_passage.statespace.absorbing import AbsorbingChain

_LEAST_TOLERANCE = 1e-270
# `isf` takes a completed law as it is down to this chance.
_READY_TAIL = 1e-6
# A geometric tail must keep this relative error, and leaves out mass that a tolerance below this could see.
_RELATIVE_ERROR_OF_A_TAIL, _LEAST_TOLERANCE_OF_A_TAIL = 1e-9, 1e-150
# Hops that should take less than this are not worth even a quick elimination, to tell their number better.
_SECONDS_WORTH_A_MEAN = 1.0
# A tail below this is not left to a difference that misses the tolerance.
_THIN_TAIL = 1e-4
# Where nobody asked for the passages that end: their tolerance at the least, the seconds and the hops that they may
# add to a short run, and the seconds within which another method is asked to take over.
_BRIEF_TOLERANCE, _BRIEF_SECONDS, _BRIEF_HOPS, _BRIEF_RIVAL_SECONDS = 1e-7, 1.0, 2**18, 3.5


def _series_of(task: Task[PassageProblem]) -> HopSeries:
    series = HopSeries(task.shared(system_of), task.run.snapshots)
    task.endings.append(series.finish)
    return series


class Uniformized(PassageTime):
    """Extends the series as far as each question needs. An answer does not depend on what was asked before.

    `_copied_terms` stand in for the series' own: with a geometric tail, or in a copy for a pickle, which has no more.
    """

    _reach_error = math.inf
    # The two parts of the error of the values so far: the end of the series, and rounding as a share of a value.
    _unsummed = _relative = 0.0

    def __init__(self, task: Task[PassageProblem]) -> None:
        super().__init__("uniformization")
        series, run = task.shared(_series_of), task.run
        with run.timed("moments"):
            self.reach_probability = task.shared(PassageEquations).reach_probability
            self._reach_error = task.shared(PassageEquations).reach_error
        chain = task.problem.system
        assert isinstance(chain, AbsorbingChain)
        self._gauge: DecayGauge | None = DecayGauge(series, chain.live)
        task.outlook.relative |= 0 < self.reach_probability < THIN_TAIL
        self._work: tuple[Task[PassageProblem], HopSeries] | None = task, series
        self._rate, self._lost_at_start, self._states = chain.rate, chain.lost_at_start, chain.inflow.size
        self._alive_column, self._rounding_a_hop = 0 if chain.live is None else 3, series.rounding_a_hop
        self._tolerance, self._completed = max(task.setting.tolerance, _LEAST_TOLERANCE), False
        # The density's error is at most the CDF's times the greatest rate of arrival.
        self._steepest = min(max(1.0, float(run.team.max(chain.arrive.max(initial=0)))), 1e6)
        self._copied_terms, self._table, self._alive_sums = np.empty((0, 3)), np.empty((0, 3)), np.empty(0)

    def _portable(self) -> PassageTime:
        copied = copy.copy(self)
        copied._copied_terms, copied._table = self._terms, np.empty((0, 3))
        copied._work = copied._gauge = None
        return copied

    def _working(self) -> tuple[Task[PassageProblem], HopSeries]:
        if self._work is None:
            raise Handover
        return self._work

    @property
    def _terms(self) -> np.ndarray:
        return self._copied_terms if self._work is None or len(self._copied_terms) else self._work[1].terms

    @property
    def _alive(self) -> np.ndarray:
        return self._terms[:, self._alive_column]

    def _bound(self, length: int, mean: float) -> float:
        return at_least(length, mean) * self._alive[length - 1]

    def _extend(self, most: float, negligible: float, enough: Callable[[], bool]) -> None:
        """Hops until `enough()`, which is sure to hold at `most` terms. The review has its say at each doubling."""
        expected = most if most < math.inf else None

        def done() -> bool:
            return len(self._terms) >= most or (len(self._terms) > 0 and enough())

        def done_with_a_tail() -> bool:
            if self._gauge is not None:
                self._gauge.look()
            return done() or self._continue(most, negligible, done)

        while not (self._completed or done()):
            task, series = self._working()
            if self._continue(most, negligible, done):
                return
            if not len(series) and (better := rival(task, series, min(most, USUAL_HOPS))):
                raise Handover(better)
            series.extend(int(min(most, max(2 * len(series), first_stretch(series)))), done_with_a_tail, expected)
            if not done():
                expected = self._review(most, negligible)

    def _continue(self, most: float, negligible: float, done: Callable[[], bool]) -> bool:
        """Puts a geometric tail in place of the hops to come, if it is as good as they would be and is enough."""
        series, decay = self._working()[1], self._gauge.latest if self._gauge else None
        if len(self._copied_terms):
            self._copied_terms = self._table = np.empty((0, 3))
        if decay is None or self._tolerance < _LEAST_TOLERANCE_OF_A_TAIL:
            return False
        alive, doubt = self._alive, decay.doubt_a_hop
        length = min(most, decay.hops_to_fall(1e-7 * negligible / alive[decay.first], decay.ratio))
        mean_hops = min(length, alive.sum() + alive[-1] * (decay.hops_to_fall(1 / math.e, decay.ratio) - decay.first))
        close = doubt * mean_hops <= self._tolerance / 4 and doubt * length <= _RELATIVE_ERROR_OF_A_TAIL
        if not (close or doubt <= series.rounding_a_hop / 4) or not 1.25 * len(series) <= length <= MOST_TERMS:
            return False
        self._copied_terms, self._table = decay.continued(series.terms, length, decay.ratio), np.empty((0, 3))
        if not done():
            self._copied_terms = self._table = np.empty((0, 3))
            return False
        self._rounding_a_hop = max(self._rounding_a_hop, series.rounding_a_hop + doubt)
        return True

    def _review(self, most: float, negligible: float) -> float:
        """Estimates the hops needed from the way in which the mass has left so far, and acts on that."""
        (task, series), alive = self._working(), self._alive
        halfway, left = len(alive) // 2, self._terms[:, 1:3].sum(axis=1) / self._rate
        gone, still = np.array([left[:halfway].sum(), left[:-1].sum()]) / alive[0], alive[[halfway, -1]] / alive[0]
        hops = min(most, len(series) * max(stretch(gone, still, min(negligible / alive[0], 0.5)), 1.25))
        # That estimate errs early, and a method that has been left can be taken up again.
        ahead = min(most, max(hops, 8 * len(series)))
        is_long = ahead * series.seconds_a_hop > _SECONDS_WORTH_A_MEAN and alive[-1] > 1e-8
        if is_long and task.shared(PassageEquations).plan(CHEAP_WORK):
            hops = ahead = min(most, len(series) + max(self._hops_by_the_mean(negligible), len(series) / 4))
        if better := rival(task, series, ahead):
            raise Handover(better)
        if hops > MOST_HOPS and (self._hops_by_the_mean(negligible) > MOST_HOPS or len(series) > MOST_HOPS):
            cause = (
                f"uniformization at rate {self._rate:.3g} needs {work_of(series, hops)}, and the limit is "
                f"{MOST_HOPS:.0e}; {other_ways(task)}. Earlier times with no quantiles need fewer hops, and so does a "
                "model whose fastest steps are immediate"
            )
            raise series.team.failing(RunError(cause))
        return hops

    def _hops_by_the_mean(self, negligible: float) -> float:
        """The hops to come, from the mean time that is left. It serves where a solve is cheap, and before a refusal."""
        try:
            mean = self._working()[0].shared(PassageEquations).moment(1)
        except RunError:
            return math.inf
        alive = self._alive
        return (self._rate * mean - alive.sum()) / alive[-1] * max(math.log(alive[-1] / negligible), 1.0)

    @contextmanager
    def _tighter(self, factor: float) -> Iterator[None]:
        usual, self._tolerance = self._tolerance, max(self._tolerance * factor, _LEAST_TOLERANCE)
        try:
            yield
        finally:
            self._tolerance = usual

    def _complete(self) -> None:
        """Does all the hops that any later time needs, so that the curves and quantiles need no other rank."""
        with self._tighter(0.01 * (self.reach_probability or 1.0)):
            self._curves(np.array([1e300]))
        self._completed = True

    def _quantile(self, p: float) -> float:
        # An error in the CDF moves a quantile by that error over the density, which shrinks with the tail.
        tail = min(p, abs(self.reach_probability - p))
        if self._work is not None:
            self._work[0].outlook.relative |= 0 < tail < THIN_TAIL and p < self.reach_probability
        with self._tighter(tail):
            return super()._quantile(p)

    def _keeps_tails(self) -> bool:
        return True

    def _isf(self, q: float) -> float:
        if self._work is not None:
            self._work[0].outlook.relative |= q < THIN_TAIL
        with self._down_to(q), self._tighter(q):
            return super()._isf(q)

    @contextmanager
    def _down_to(self, tail: float) -> Iterator[None]:
        """Lets a completed law hop on, for a tail that is thinner than it was made ready for. That needs all ranks."""
        reopens = self._completed and tail < _READY_TAIL
        self._completed &= not reopens
        yield
        if reopens:
            self._complete()

    def _given_end(self, brief: bool) -> PassageTime:
        return _Ending(self, brief)

    def _moment(self, order: int) -> float:
        (task, series), decay = self._working(), self._gauge.latest if self._gauge else None
        alive = series.terms[:, self._alive_column]
        from_hops = decay and decay.moment(alive, self._rate, order, series.rounding_a_hop)
        return from_hops or task.shared(PassageEquations).moment(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        equations = self._working()[0].shared(PassageEquations)
        return equations.transform(s) if self.reach_probability else np.zeros(len(s), complex)

    def _curves(self, t: np.ndarray) -> Curves:
        """Truncation takes half the tolerance, which leaves room for rounding."""
        with np.errstate(over="ignore"):
            means = np.minimum(self._rate * t, 1e300)
        mean, goal = float(means.max()), self._tolerance / 2 / self._steepest
        self._extend(terms_for(mean, goal), goal, lambda: self._bound(len(self._terms), mean) <= goal)
        lengths = range(1, len(self._terms))
        length = 1 + bisect.bisect_left(lengths, True, key=lambda length: self._bound(length, mean) <= goal)
        table = self._columns()[:length]
        arrived, lost = table[-1, 1], table[-1, 2] - self._alive[length - 1]
        beyond = np.array([0.0, arrived, lost] if lost > 0 else [0.0, 1.0, 0.0])
        rounding = self._rounding_a_hop * self._alive_sums[length - 1]
        rounding += rounding_of_sums(self._states, length)
        self._cover(self._bound(length, mean) + rounding)
        self._unsummed = max(self._unsummed, self._bound(length, mean))
        relative = self._rounding_a_hop * length + float(rounding_of_sums(self._states, length))
        self._relative = max(self._relative, 2 * relative)
        return Curves(*poisson_mix(table, beyond, means).T)

    def _margins(self) -> tuple[float, float]:
        return self._unsummed + _LEAST_TOLERANCE, self._relative

    def _columns(self) -> np.ndarray:
        """For each number of hops: the rate of arrival, the mass arrived, and all other mass."""
        if len(self._table) != len(self._terms):
            terms = self._terms
            arrived, lost = np.concatenate([[[0.0, 0.0]], np.cumsum(terms[:-1, 1:3], axis=0)]).T / self._rate
            self._table = np.column_stack([terms[:, 1], arrived, self._alive + (lost + self._lost_at_start)])
            self._alive_sums = np.cumsum(self._alive)
        return self._table

    def _quantile_guess(self, p: float) -> float:
        """The mean time of the hop at which the arrived mass passes p."""
        left = max(self.reach_probability - p, 1e-280)

        def passed(row: np.ndarray) -> np.ndarray:
            return row[..., 1] >= p if p <= 0.5 else row[..., 2] <= 1 - p

        def enough() -> bool:
            return bool(self._alive[-1] <= 1e-6 * left or passed(self._columns()[-1]))

        self._extend(math.inf, left, enough)
        hits = passed(self._columns())
        return (int(np.argmax(hits)) + 1 if hits.any() else len(hits)) / self._rate


class _Ending(PassageTime):
    """The passages that end, from the same series. Every error is relative to the mass that arrives.

    The mass still to arrive after a hop is the sum of the later arrivals and of a rest beyond the series. That rest is
    at most the mass alive, and is what the arrivals lack of the reach probability. The series goes on until one of the
    two tells it well enough.
    """

    def __init__(self, law: Uniformized, brief: bool) -> None:
        super().__init__(law.method)
        self._law, self._reach, self._tightness = law, law.reach_probability, 1.0
        # The relative error of the reach probability, and how much of that is as good as none.
        self._doubt = law._reach_error / self._reach
        self._harmless = max(law._tolerance / 2, _BRIEF_TOLERANCE if brief else 1e-12)
        self._most_hops = math.inf
        if brief and law._work is not None:
            hops, few = len(law._work[1]), min(int(_BRIEF_SECONDS / law._work[1].seconds_a_hop), _BRIEF_HOPS)
            self._most_hops = hops + max(hops // 2, few)
        elif law._work is not None:
            law._work[0].outlook.relative |= self._reach < LEAST_DIVISOR
        self._tables: dict[int, tuple[np.ndarray, float]] = {}

    def _extend(self, most: float, negligible: float, enough: Callable[[], bool]) -> None:
        law = self._law
        if self._most_hops == math.inf or law._completed:
            return law._extend(most, negligible, enough)
        task, series = law._working()

        def done() -> bool:
            return len(law._terms) >= most or (len(law._terms) > 0 and enough())

        if done() or law._continue(most, negligible, done):
            return
        series.extend(int(min(most, self._most_hops)), enough)
        if not done():
            # Only a method whose cost is the same for any time is asked.
            task.outlook.hops = None
            better = task.automatic and task.cheapest(_BRIEF_RIVAL_SECONDS, instead_of=law.method)
            raise Handover(better) if better else TooMuchWork()

    def _length(self, most: float, negligible: float, enough: Callable[[int], bool]) -> int:
        """The least number of terms that is `enough`."""
        law = self._law
        self._extend(most, negligible, lambda: enough(len(law._terms)))
        return 1 + bisect.bisect_left(range(1, len(law._terms)), True, key=enough)

    def _table(self, length: int) -> tuple[np.ndarray, float]:
        """The rate of arrival, the share arrived and the share to arrive at each hop; and the error of the shares."""
        if length not in self._tables:
            law = self._law
            (rates, arrived), alive = law._columns()[:length, :2].T, law._alive[length - 1]
            rest = min(max(self._reach - arrived[-1], 0.0), alive)
            later = np.cumsum(np.append(rest, rates[-2::-1] / law._rate))[::-1]
            total = arrived[-1] + rest or self._reach
            # What a hop rounds matters only as far as it is still to arrive.
            rounding = law._rounding_a_hop * later.sum() / total + float(rounding_of_sums(law._states, length))
            error = 2 * rounding + min(alive / total, self._doubt)
            self._tables = {length: (np.column_stack([rates, arrived, later]) / total, error)}
        return self._tables[length]

    def _curves(self, t: np.ndarray) -> Curves:
        law = self._law
        with np.errstate(over="ignore"):
            means = np.minimum(law._rate * t, 1e300)
        mean, share = float(means.max()), law._tolerance * self._tightness / 2 / law._steepest
        goal = max(share * self._reach, _LEAST_TOLERANCE)
        length = self._length(terms_for(mean, goal), goal, lambda length: law._bound(length, mean) <= goal)
        table, error = self._table(length)
        thin = poisson_mix(table, table[-1], np.array([mean]))[0, 2] < _THIN_TAIL
        if self._doubt > self._harmless or (thin and error > share and self._most_hops == math.inf):
            length = max(length, self._length(math.inf, goal, lambda length: law._alive[length - 1] <= goal))
            table, error = self._table(length)
        self._cover(min(law._bound(length, mean) / self._reach + error, 1.0))
        return Curves(*poisson_mix(table, np.array([0.0, 1.0, 0.0]), means).T)

    def _quantile(self, p: float) -> float:
        with self._tighter(min(p, 1 - p) or 1.0):
            return super()._quantile(p)

    @contextmanager
    def _tighter(self, factor: float) -> Iterator[None]:
        usual, self._tightness = self._tightness, factor
        try:
            yield
        finally:
            self._tightness = usual

    def _keeps_tails(self) -> bool:
        return True

    def _isf(self, q: float) -> float:
        with self._law._down_to(q), self._tighter(q):
            return super()._isf(q)

    def _quantile_guess(self, p: float) -> float:
        """The mean time of the hop at which the share arrived passes p."""
        law, left = self._law, max((1 - p) * self._reach, 1e-280)

        def passed(length: int) -> bool:
            return bool(law._alive[length - 1] <= left or law._columns()[length - 1, 1] >= p * self._reach)

        return self._length(math.inf, left, passed) / law._rate

    def _moment(self, order: int) -> float:
        return self._law._working()[0].shared(PassageEquations).moment_given_end(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        values = self._law._lst(s)
        return values / self._law._working()[0].shared(PassageEquations).reach_by_elimination()
