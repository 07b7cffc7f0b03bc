"""The state of a chain at given times, seen through a few vectors of rewards or whole.

With x_n the distribution of the uniformized chain after n hops and N Poisson with mean q t,

    p(t) = E[x_N]        the integral of p over [0, t] = E[x_0 + ... + x_(N-1)] / q

The series is cut at L hops, and one vector, the tail, stands for all later x_n. If none of them is further than d from
it in the 1-norm, p(t) is off by at most P(N >= L) d, and the integral by t times that. For the tail x_L, d is twice the
mass outside the absorbing states. For the steady state it is the distance from x_L, which no hop increases.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.core.progress import log
from hydra_passage.equations.balance import Solution
from hydra_passage.equations.steady import steady_state
from hydra_passage.problems.transient import MarkovTransient, least_memory
from hydra_passage.results.transient import Transient
from hydra_passage.solvers.markov import system_of
from hydra_passage.solvers.task import Handover, Task, transient_at
from hydra_passage.solvers.uniformization.poisson import poisson_mix, terms_for
from hydra_passage.solvers.uniformization.review import USUAL_HOPS, first_stretch, other_ways, rival, work_of
from hydra_passage.solvers.uniformization.rounding import rounding_of_sums
from hydra_passage.solvers.uniformization.series import MOST_HOPS, HopSeries
from hydra_passage.solvers.uniformization.vectors import VectorSums, Window
from hydra_passage.sparse.transpose import transposed

# A rate above every exit rate leaves the uniformized chain aperiodic, so that it converges.
_HEADROOM = 1.02
# No series is refused before this many hops.
_FIRST_HOPS = 4096
_LONG = 1e6
# A steady state is sought once a doubling of the hops moves the distribution this little: while slowing, or at all.
_SETTLING, _STILL = 1e-5, 1e-12
# The estimate of a convergence that has hardly begun is too high, so no run is refused before this much work.
_SECONDS_BEFORE_REFUSING = 2.0
# The distance to a computed steady state stalls at that state's own error. Below this, a stall is taken for that.
_STALL = 1e-8
# Inversion does no better than this, so it leaves alone a time that the hops have answered as well.
_INVERTED = 1e-10
# The Poisson tail falls so steeply that a few more hops take it this far below the tolerance, for rare events' sake.
_MARGIN = 1e-6
_LEAST_TOLERANCE = 1e-270


def transient(task: Task[MarkovTransient]) -> Transient:
    """Hops until the tolerance is met, and leaves the later times to another method if one proves the better way."""
    solver = _Solver(task)
    better = solver.hop()
    report = solver.series.finish()
    task.endings.append(lambda: report)
    found = solver.mixed()
    if better and (late := found.errors > max(solver.tolerance, _INVERTED)).any():
        found.fill(late, transient_at(task, late, better))
    return found


def steady_state_of(task: Task[MarkovTransient]) -> Solution | None:
    """The limit of the transient, or None if it cannot be found. Call it through `Task.shared`."""
    hints = replace(task.setting.hints, accuracy=max(task.setting.tolerance, _LEAST_TOLERANCE) / 10)
    try:
        return steady_state(transposed(task.problem.inflow), task.problem.start, task.run.engine, hints)
    except RunError as failure:
        log.info("going on without a steady state to stop at (%s)", failure)
        return None


class _Solver:
    def __init__(self, task: Task[MarkovTransient]) -> None:
        self.task, self.problem, self.team = task, task.problem, task.run.team
        problem, self.tolerance = task.problem, max(task.setting.tolerance, _LEAST_TOLERANCE)
        system = task.shared(system_of)
        system = replace(system, rate=_HEADROOM * system.rate)
        self.rate, start, watched = system.rate, system.start, system.watched
        with np.errstate(over="ignore"):
            self.mean_hops = np.minimum(self.rate * problem.times, 1e300)
        self.most_hops = min(MOST_HOPS, least_memory(self.team) // (48 * (1 + len(watched))))
        # What the windows leave out is too little to show in the error bound.
        windows = [Window(mean, 1e-17 * self.tolerance) for mean in self.mean_hops] if problem.whole else []
        self.vectors = VectorSums(task.run.engine, task.setting.snapshots, start, windows, system.relocation)
        self.series = HopSeries(system, self.vectors, self.vectors)
        self.limit: np.ndarray | None = None
        self.limit_error = 0.0

    def _tail(self) -> tuple[np.ndarray, float]:
        """The vector that stands for all hops to come, and the bound on its distance from them."""
        x = self.vectors.vector()
        mass, alive = self.team.sum(np.array([x.sum(), np.sum(x, where=self.problem.exit_rates > 0)]))
        x = x / mass
        if self.limit is not None and (distance := self.team.sum(np.abs(x - self.limit).sum())) < 2 * alive:
            return self.limit, float(distance)
        return x, float(2 * alive / mass)

    def hop(self) -> str | None:
        """Extends the series until it meets the tolerance, or until another method, which it returns, proves better."""
        series, latest = self.series, float(self.mean_hops.max())
        most = terms_for(latest, _MARGIN * self.tolerance)
        # A long series may end early at its steady state, so it gets its first stretch.
        if not len(series) and most <= _LONG and (better := rival(self.task, series, min(most, USUAL_HOPS))):
            raise Handover(better)
        series.extend(1)

        def enough() -> bool:
            return len(series) >= most or self._tail()[1] <= self.tolerance

        series.extend(int(min(most, first_stretch(series), self.most_hops)), enough, most)
        expected, earlier, sought = most, None, False
        while not enough():
            hops, x = len(series), self.vectors.vector()
            series.extend(int(min(most, 2 * hops, self.most_hops)), enough, expected)
            if enough():
                break
            hops = max(len(series) - hops, 1)
            moved = max(float(self.team.sum(np.abs(self.vectors.vector() - x).sum())), 1e-300)
            # The speed of the distribution decays as its distance from the steady state does, and costs no solve.
            gauge = moved / hops if self.limit is None else self._tail()[1]
            settling = moved <= _STILL or (moved <= _SETTLING and earlier is not None and gauge < earlier / 2)
            if settling and not sought and most > 2 * len(series):
                if (steady := self.task.shared(steady_state_of)) is not None:
                    self.limit, self.limit_error = steady.x, steady.error
                sought = True
                earlier = None if self.limit is None else self._tail()[1]
                continue
            if earlier is not None:
                distance, decay = self._tail()[1], max(math.log(earlier / gauge) / hops, 1e-200)
                expected = min(most, len(series) + math.log(distance / self.tolerance) / decay)
                if better := rival(self.task, series, expected):
                    return better
                if expected > self.most_hops and len(series) >= self._patience:
                    return None if distance <= _STALL else self._given_up(expected)
            earlier = gauge
        return None

    @property
    def _patience(self) -> float:
        """The hops to make before a series that seems too long is given up."""
        return min(max(_FIRST_HOPS, _SECONDS_BEFORE_REFUSING / self.series.seconds_a_hop), self.most_hops / 100)

    def _given_up(self, expected: float) -> str:
        """Any other method that `auto` can use in place of a series that cannot meet the tolerance, or a refusal."""
        if other := rival(self.task, self.series, math.inf):
            return other
        cause = (
            f"time {self.problem.times.max():g} needs {work_of(self.series, expected)} of uniformization at rate "
            f"{self.rate:.3g}, and the limit is {self.most_hops:.0e}; after {len(self.series):,} hops the chain is not "
            f"near its steady state, and {other_ways(self.task)}. Ask for earlier times, or make the model's fastest "
            "steps immediate"
        )
        raise self.team.failing(RunError(cause))

    def mixed(self) -> Transient:
        """The Poisson-weighted sums of the series so far."""
        from scipy.special import pdtrc

        series, means, (tail, distance) = self.series, self.mean_hops, self._tail()
        length = len(series)
        # Dividing by the total mass takes out the drift that rounding adds to it over many hops.
        terms = series.terms[:, 1:] / series.terms[:, :1]
        beyond = self.team.sum(np.array([(tail * vector).sum() for vector in self.problem.watched] + [tail.sum()]))
        beyond = beyond[:-1] / beyond[-1]
        sums = np.concatenate([np.zeros((1, len(beyond))), np.cumsum(terms, axis=0)])
        past, further = pdtrc(length - 1, means), pdtrc(length, means)
        time_past = np.maximum(self.problem.times * past - length / self.rate * further, 0)
        totals = poisson_mix(sums, sums[-1], means) / self.rate + np.outer(time_past, beyond)
        vectors = self.vectors.sums
        for vector, window in zip(vectors, self.vectors.windows, strict=True):
            vector += window.beyond(length) * tail
        vectors /= self.team.sum(vectors.sum(axis=1))[:, None]
        mixed = poisson_mix(terms, beyond, means)
        # Dividing by the total mass can double an error.
        hops = np.minimum(means + 1, length)
        rounding = 2 * (series.rounding_a_hop * hops + rounding_of_sums(series.states, hops))
        result = Transient(mixed, totals, vectors, past * distance, "uniformization", rounding=rounding)
        if tail is self.limit and self.limit_error:
            result.errors, result.kind = past * (distance + 2 * self.limit_error), "estimated"
        return result
