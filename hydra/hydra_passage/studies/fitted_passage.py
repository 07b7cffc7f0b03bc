"""A passage time from a chain with fitted phases: the choice of the level, and a result with the fit's error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.distributions.distribution import Distribution
from hydra_passage.distributions.lifetimes import Pareto
from hydra_passage.problems.posing import PassageProblem
from hydra_passage.problems.problem import Setting
from hydra_passage.results.passage_time import Curves, PassageTime
from hydra_passage.results.report import Report
from hydra_passage.solvers.absorption import PassageEquations
from hydra_passage.solvers.rewards.results import Clocked
from hydra_passage.solvers.solved import Solved
from hydra_passage.solvers.table import METHODS
from hydra_passage.solvers.task import Task, solver
from hydra_passage.studies.phases import SAFETY, WORST_KEPT, Unmet, climb, distance_of

# The modelled seconds to generate and pose one transition, and for one entry and one hop of uniformization.
_A_TRANSITION, _AN_ENTRY, _A_HOP = 1.5e-6, 6e-10, 5e-8
# The points of an inversion, and the seconds that elimination takes for each entry at each, beside its fill.
_POINTS, _AN_ENTRY_A_POINT = 1000, 8e-8
# A chain is stiff if it needs more hops than these, to each row and in all, to reach so many times its mean.
_STIFF, _FEW_HOPS, _MEANS, _MOST_ROWS_TO_ELIMINATE = 100, 1e6, 14, 200_000
_MOST_TIMES, _NEGLIGIBLE = 2000, 1e-6


class Tails:
    """Warns, once for each order, of a moment that a Pareto law lacks. Phases and samples always have it."""

    def __init__(self, laws: Sequence[Distribution]) -> None:
        shapes = (float(part.shape) for law in laws for _, part in law.components() if isinstance(part, Pareto))
        self.shape, self._warned = min(shapes, default=math.inf), set[int]()

    def check(self, order: int) -> None:
        if order >= self.shape and order not in self._warned:
            self._warned.add(order)
            cause = "a Pareto time of shape %g has no moment of order %d, so that of the passage may be infinite"
            log.warning(f"{cause}, though a number is given", self.shape, order)


class Fitted(PassageTime):
    """The `law` of a chain with phases, whose bound also has the `fit_error` of those."""

    def __init__(self, law: PassageTime, fit_error: float, laws: Sequence[Distribution] = ()) -> None:
        super().__init__(law.method)
        self._law, self._fit_error, self._laws, self._tails = law, fit_error, tuple(laws), Tails(laws)
        self.reach_probability, self.times = law.reach_probability, law.times
        self.report = law.report | Report(fit_error=fit_error)
        self._take_bound()

    def _take_bound(self) -> None:
        self.method = self._law.method
        self._cover(min(self._law.error_bound + self._fit_error, 1.0), self._law.error_kind)
        self._cover(0.0, "estimated")

    def _curves(self, t: np.ndarray) -> Curves:
        found = self._law.curves(t)
        self._take_bound()
        return found

    def _quantile(self, p: float) -> float:
        found = self._law.ppf(p)
        self._take_bound()
        return found

    def _isf(self, q: float) -> float:
        found = self._law.isf(q)
        self._take_bound()
        return found

    def _moment(self, order: int) -> float:
        self._tails.check(order)
        return self._law.moment(order)

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self._law.lst(s)

    def _given_end(self, brief: bool) -> PassageTime:
        """Both the CDF and the probability that it is divided by have the error."""
        error = min(2 * self._fit_error / self.reach_probability, 1.0)
        if error > WORST_KEPT and not brief:
            cause = "among the passages that end, the phases leave an error of about %.2g; simulation would do better"
            log.warning(cause, error)
        return Fitted(self._law._given_end(brief), error, self._laws)


def chain_tolerance(tolerance: float | None) -> float:
    """The tolerance for the chain of one level, which leaves nearly all of the user's to the fit."""
    return 1e-8 if tolerance is None else min(tolerance / 100, 1e-8)


def refined(
    solve: Callable[[int], PassageTime],
    laws: Sequence[Distribution],
    tolerance: float | None,
    simulate: Callable[[], PassageTime] | None = None,
    doubt: Callable[[PassageTime, int], float] = lambda law, level: 0.0,
) -> PassageTime:
    """The passage at the level that `climb` chooses. `solve(level)` may raise TooLarge, and `laws` are those it fits.

    With no tolerance, `simulate` answers where the error is above WORST_KEPT or cannot be estimated. Without it, such
    an error gets a warning. `doubt` adds any error that two levels would not show. It is collective.
    """
    if not laws:
        return solve(0)

    def error(fine: PassageTime, coarse: PassageTime, level: int) -> float:
        own = distance_of(laws, level) + doubt(fine, level)
        return min(SAFETY * greatest_difference(fine, coarse, 2.0 ** -(level + 1), own) + own, 1.0)

    sampling = f"use {option('method', 'simulation')}, which takes the true distributions"
    try:
        best = climb(solve, laws, tolerance, _cost, error, sampling)
    except Unmet as unmet:
        if tolerance is not None or simulate is None:
            raise
        log.warning("%s; so the passage is simulated", unmet.message.split("; ")[0])
        return simulate()
    if tolerance is None and best.error > WORST_KEPT:
        cause = f"{best.phases:,} phases and {best.states:,.0f} states leave an error of about {best.error:.2g}"
        log.warning("%s; %s", cause, "so the passage is simulated" if simulate else sampling)
        if simulate is not None:
            return simulate()
    result = Fitted(best.answer, best.error, laws)
    result.report |= Report(phases=best.phases)
    if 0 < 1 - result.reach_probability <= best.error:
        cause = "the chance of never arriving, %.1e, is within the error of the phases, and may be due to them alone"
        log.warning(f"{cause}; if it is, the moments are finite", 1 - result.reach_probability)
    return result


def horizon_of(law: PassageTime) -> float:
    """The time by which nearly all the passages that end have ended. If that is 0, it is of those that take time."""
    if (time := law.ppf(0.999 * law.reach_probability)) > 0:
        return time
    rest = law.reach_probability - law.cdf(0.0)
    return law.ppf(law.reach_probability - rest / 100) if rest > _NEGLIGIBLE else 0.0


def for_phases(problem: PassageProblem, setting: Setting) -> Setting:
    """The setting, with elimination in place of `auto` for a stiff chain that it solves sooner. It is collective.

    `auto` would first spend a few seconds on a proven bound at every level, which the fit's error makes worthless.
    """
    rows, task = problem.report.rows or 0, Task(problem, setting)
    if not task.automatic or not 0 < rows <= _MOST_ROWS_TO_ELIMINATE:
        return setting
    if (equations := task.shared(PassageEquations)).reach_probability < 1:
        return setting
    hops = _MEANS * (problem.report.uniformization_rate or 0.0) * equations.moment(1)
    seconds = hops * (_A_HOP + _AN_ENTRY * ((problem.report.nonzeros or 0) + rows))
    if hops > max(_STIFF * rows, _FEW_HOPS) and solver("elimination").cost(task, 4 * seconds) < 2 * seconds:
        return replace(setting, method="elimination")
    return setting


def _cost(law: PassageTime, level: int) -> tuple[float, float]:
    report = law.report
    states = report.states or 1
    entries, rows = report.nonzeros or report.transitions or states, report.rows or states
    hops = 2 * (report.uniformization_rate or 0.0) * horizon_of(law)
    seconds = hops * (_A_HOP + _AN_ENTRY * (entries + rows))
    solved = law._law if isinstance(law, Clocked) else law
    task = solved._task if isinstance(solved, Solved) else None
    if task is not None and not isinstance(task.problem, PassageProblem):
        seconds = solver(task.first_method()).cost(task, math.inf)
    elif task is not None and not METHODS[law.method].proven and task.setting.method in ("auto", "elimination"):
        # The sharper the phases make a jump, the more points its inversion needs.
        points = _POINTS * 2 ** max(level - 3, 0)
        eliminating = solver("elimination").cost(task, math.inf) + points * _AN_ENTRY_A_POINT * (entries + rows)
        seconds = eliminating if eliminating < math.inf else seconds
    return states, seconds + _A_TRANSITION * (report.transitions or states)


def greatest_difference(first: PassageTime, second: PassageTime, width: float, covered: float = 0.0) -> float:
    """The greatest gap between two CDFs, where a jump at t may be smeared over as little as `width` times t.

    The times reach as far each way as the mass beyond them exceeds the gap and what is `covered` anyway. Both CDFs
    rise, so the steps are also halved wherever a greater gap could lie between two times.
    """
    gap = abs(first.reach_probability - second.reach_probability)
    low = high = max(horizon_of(first), horizon_of(second))

    def at(t: np.ndarray) -> np.ndarray:
        return np.array([first.cdf(t), second.cdf(t)])

    def between(start: float, end: float) -> np.ndarray:
        return np.geomspace(start, end, 2 + int(min(math.log(end / start) / width, _MOST_TIMES / 8)))

    t = np.append(0.0, between(low := low / 16, high)) if high else np.zeros(1)
    values, limits = at(t), np.array([first.reach_probability, second.reach_probability])
    while high and len(t) < _MOST_TIMES:
        gap = max(gap, float(abs(values[0] - values[1]).max()))
        could = np.maximum(values[0, 1:] - values[1, :-1], values[1, 1:] - values[0, :-1])
        wide = (
            (could > 1.1 * gap) & (np.diff(values).min(axis=0) > 1 / 256) & (np.diff(t) > 1e-9 * t[1:]) & (t[:-1] > 0)
        )
        new = [(t[:-1] + t[1:])[wide] / 2]
        if could[0] > max(gap + covered, _NEGLIGIBLE) and low > 1e-12 * high:
            new.append(between(low / 8, low)[:-1])
            low /= 8
        if (limits - values[:, -1]).max() > max(gap + covered, _NEGLIGIBLE):
            new.append(between(high, 1.25 * high)[1:])
            high *= 1.25
        if not len(more := np.concatenate(new)):
            break
        order = np.argsort(t := np.append(t, more))
        t, values = t[order], np.hstack([values, at(more)])[:, order]
    peak = int(abs(values[0] - values[1]).argmax())
    near = np.linspace(t[max(peak - 1, min(peak, 1))], t[min(peak + 1, len(t) - 1)], 17)
    values = np.hstack([values, at(near)])
    return max(gap, float(abs(values[0] - values[1]).max()))
