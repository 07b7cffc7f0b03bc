"""The M/G/1 queue (Harrison and Knottenbelt, 2006, section 2).

B is the transform of service and S(s) = (1 - B(s)) / s. The busy period has the transform H(s) = B(u), where
u = s + lambda (1 - H(s)). Written with S and u, no formula subtracts nearly equal numbers as s nears 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hydra_passage.analytic.laws import METHOD, Borel, MatrixExponential, Mixed, inverted
from hydra_passage.analytic.sharing import SharedTime, shared_time_given
from hydra_passage.core.errors import InputError, RunError
from hydra_passage.core.spelling import command
from hydra_passage.distributions.combinations import Mixture, Sum, in_series
from hydra_passage.distributions.distribution import Distribution, LaplaceLaw
from hydra_passage.distributions.families import Deterministic, Gamma
from hydra_passage.distributions.tabulated import Pieces
from hydra_passage.laplace import series
from hydra_passage.laplace.detail import Structure, Transform
from hydra_passage.laplace.euler import FRUGAL, Inverter
from hydra_passage.laplace.inverted import InvertedPassageTime
from hydra_passage.queueing.queues import MG1
from hydra_passage.results.passage_time import Curves, PassageTime

# A table of more times than this has too many kinks to resolve, and is inverted only to this tolerance.
_FEW_PIECES, _TABLE_TOLERANCE = 16, 1e-6


def mg1_time(queue: MG1) -> PassageTime:
    arrivals, service = queue.arrival_rate, queue.service
    if _is_long_table(service) and (queue.discipline != "fcfs" or queue.measure == "busy-period"):
        cause = f"a service of more than {_FEW_PIECES} samples or quantiles has a formula only for the FCFS queue's "
        raise InputError(f"{cause}response and queueing times; {command('fit')} gives one that has all", queue.place)
    if queue.measure == "busy-period" or (queue.discipline, queue.measure) == ("lcfs-pr", "response"):
        return busy_period(arrivals, service)
    if queue.discipline == "ps":
        rate = 1 / service.mean()
        return SharedTime(arrivals, rate) if queue.demand is None else shared_time_given(arrivals, rate, queue.demand)
    if queue.discipline == "lcfs-pr":
        return _interruptions(arrivals, service)
    if queue.discipline == "fcfs":
        return fcfs_response(arrivals, service) if queue.measure == "response" else _fcfs(arrivals, service, [])
    wait = _Wait(arrivals, service, newest_first=True)
    return wait.then([service] if queue.measure == "response" else [])


def fcfs_response(arrivals: float, service: Distribution, earlier: Sequence[float] = ()) -> PassageTime:
    """The response time, after independent exponential times with the rates `earlier`."""
    return _fcfs(arrivals, service, [service, *(Gamma(1.0, rate) for rate in earlier)])


def _fcfs(arrivals: float, service: Distribution, stages: list[Distribution]) -> PassageTime:
    """The Pollaczek-Khinchine wait, then `stages`. With phase-type service it is phase-type itself."""
    if _is_long_table(service):
        return _Wait(arrivals, service, newest_first=False).by_table(stages)
    forms = [form for stage in (service, *stages) if (form := stage.phases())]
    if len(forms) <= len(stages):
        return _Wait(arrivals, service, newest_first=False).then(stages)
    begin, moves, finish = forms[0]
    initial, atom = arrivals * np.maximum(np.linalg.solve(-moves.T, begin), 0.0), 1 - arrivals * service.mean()
    phases = initial, moves + np.outer(finish, initial), atom * finish
    for form in forms[1:]:
        phases, atom = in_series(phases, form, atom), 0.0
    return MatrixExponential(*phases, atom)


def _is_long_table(service: Distribution) -> bool:
    if isinstance(service, Mixture):
        return any(map(_is_long_table, service.parts))
    return isinstance(service, Pieces) and len(service.low) > _FEW_PIECES


class _Table(PassageTime):
    """A time that is one service, from a table."""

    def __init__(self, law: Pieces) -> None:
        super().__init__(METHOD)
        self._law, self.error_bound = law, len(law.low) * 2.0**-53

    def _keeps_tails(self) -> bool:
        return True

    def _curves(self, t: np.ndarray) -> Curves:
        return Curves(self._law.density(t), 1 - (later := self._law.sf(t)), later)

    def _moment(self, order: int) -> float:
        return series.raw_moment(self._law.moment_series(order))

    def _lst(self, s: np.ndarray) -> np.ndarray:
        return self._law.transform(s)


class _Mixed(Mixed):
    """A mixture whose mean may be infinite."""

    def _quantile_guess(self, p: float) -> float:
        return guess if (guess := super()._quantile_guess(p)) < math.inf else 1.0


class _Wait:
    """The time before service begins, without pre-emption."""

    def __init__(self, arrivals: float, service: Distribution, newest_first: bool) -> None:
        self._arrivals, self._service, self._newest_first = arrivals, service, newest_first
        self._idle = 1 - arrivals * service.mean()

    def transform(self, s: np.ndarray) -> np.ndarray:
        if self._newest_first:
            u = _delay_root(self._arrivals, self._service, s)
            return self._idle + self._arrivals * self._service.survival_transform(u)
        return self._idle / (1 - self._arrivals * self._service.survival_transform(s))

    def envelope(self, s: np.ndarray, frequency: float) -> np.ndarray:
        """Each division by s weighs 1 / `frequency`. Where that is too much, the wait is its own envelope."""
        share = self._arrivals / frequency
        if share > 0.25:
            return self.transform(s)
        if self._newest_first:
            return self._idle + 2 * share * _busy_envelope(self._arrivals, self._service, s, frequency)
        return self._idle / (1 - share * _envelope(self._service, s, frequency))

    def moments(self, order: int) -> np.ndarray:
        residual = self._arrivals * self._service.moment_series(order + 1)[1:]
        if self._newest_first:
            return np.append(1.0, series.compose(residual, _delay_series(self._arrivals, self._service, order))[1:])
        return series.reciprocal(np.append(1.0, -residual[1:] / self._idle))

    def then(self, stages: list[Distribution]) -> PassageTime:
        """The wait and then `stages`. Fixed values of the first stage are delays, so that its atoms are exact."""
        if not stages:
            return self._inverted([])
        leaves = stages[0].components()
        fixed = [(weight, part.mean()) for weight, part in leaves if isinstance(part, Deterministic)]
        spread = [(weight, part) for weight, part in leaves if not isinstance(part, Deterministic)]
        if not fixed:
            return self._inverted(stages)
        rest = self._inverted(stages[1:])
        parts, delays = [(weight, rest) for weight, _ in fixed], [value for _, value in fixed]
        if spread:
            share = sum(weight for weight, _ in spread)
            law = Mixture(tuple(weight / share for weight, _ in spread), tuple(part for _, part in spread))
            parts.append((share, self._inverted([law, *stages[1:]])))
            delays.append(0.0)
        return _Mixed(parts, delays)

    def by_table(self, stages: list[Distribution]) -> PassageTime:
        """The FCFS wait and then `stages`. Those who do not wait have the table's own steps, which are kept exact."""
        after = Sum((Deterministic(0.0), *stages))
        alone = stages[0] if len(stages) == 1 and isinstance(stages[0], Pieces) else None
        apart = self._idle if alone else 0.0

        def whole(s: np.ndarray) -> np.ndarray:
            return (self.transform(s) - apart) * after.transform(s) / (1 - apart)

        def moment(order: int) -> float:
            terms = self.moments(order)
            terms[0] -= apart
            return series.raw_moment(series.product(terms, after.moment_series(order))) / (1 - apart)

        def enveloped(s: np.ndarray, frequency: float) -> np.ndarray:
            return (self.envelope(s, frequency) - apart) * _envelope(after, s, frequency) / (1 - apart)

        at_once, onset = after.onset().tolist()
        atom = (self._idle - apart) * at_once
        density = self._idle * self._arrivals * (1 - self._service.onset()[0]) * at_once + (self._idle - apart) * onset
        structure = Structure(lambda s: whole(s) / s, enveloped, longest=self._service.longest())
        inverter = Inverter(whole, _TABLE_TOLERANCE, 1e-14 / (1 - apart), FRUGAL, structure)
        waiting = InvertedPassageTime(inverter, moment, 1.0, atom, density / (1 - apart), METHOD)
        return _Mixed([(apart, _Table(alone)), (1 - apart, waiting)]) if alone else waiting

    def _inverted(self, stages: list[Distribution]) -> PassageTime:
        after = Sum((Deterministic(0.0), *stages))

        def whole(s: np.ndarray) -> np.ndarray:
            return self.transform(s) * after.transform(s)

        def moments(order: int) -> np.ndarray:
            return series.product(self.moments(order), after.moment_series(order))

        def enveloped(s: np.ndarray, frequency: float) -> np.ndarray:
            return self.envelope(s, frequency) * _envelope(after, s, frequency)

        atom, density = (self._idle * after.onset()).tolist()
        if not stages:
            density = self._arrivals * (1 - self._service.onset()[0]) * (1.0 if self._newest_first else self._idle)
        return inverted(whole, _or_infinite(moments), density, atom, _structure(whole, enveloped, self._service))


def _or_infinite(moments: Callable[[int], np.ndarray]) -> Callable[[int], np.ndarray]:
    """The last term of a series is infinite if it needs a moment that service lacks, whatever 0 times that gave."""

    def terms(order: int) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.nan_to_num(moments(order), nan=np.inf, posinf=np.inf)

    return terms


def _structure(whole: Transform, enveloped: Callable[..., np.ndarray], service: Distribution) -> Structure:
    """A queue has one cycle, that of its services, and so its own CDF is witness enough."""
    return Structure(lambda s: whole(s) / s, enveloped, longest=max(part.longest() for _, part in service.components()))


def _envelope(law: Distribution, s: np.ndarray, frequency: float) -> np.ndarray:
    logarithm, time = law.envelope(frequency)
    return np.exp(logarithm) * time.transform(s)


def _busy_envelope(arrivals: float, service: Distribution, s: np.ndarray, frequency: float) -> np.ndarray:
    """The busy period's equation, with the envelope of service in the place of service."""
    logarithm, time = service.envelope(frequency)
    if (weight := math.exp(logarithm)) < 1e-200:
        return np.zeros(s.shape, complex)
    return weight * time.transform(_delay_root(arrivals * weight, time, s + arrivals * max(1 - weight, 0.0)))


def _is_fixed(service: Distribution) -> bool:
    leaves = {part for _, part in service.components()}
    return len(leaves) == 1 and isinstance(leaves.pop(), Deterministic)


def busy_period(arrivals: float, service: Distribution) -> PassageTime:
    """Also the response time under preemptive LCFS."""
    if _is_fixed(service):
        return Borel(arrivals * service.mean(), service.mean())

    def whole(s: np.ndarray) -> np.ndarray:
        return service.transform(_delay_root(arrivals, service, s))

    def moments(order: int) -> np.ndarray:
        return series.compose(service.moment_series(order), _delay_series(arrivals, service, order))

    atom, density = service.onset().tolist()
    structure = _structure(whole, partial(_busy_envelope, arrivals, service), service)
    return inverted(whole, _or_infinite(moments), density, atom, structure)


def _interruptions(arrivals: float, service: Distribution) -> PassageTime:
    """The time spent pre-empted: one busy period for each arrival during the customer's own service."""
    if _is_fixed(service):
        return Borel(arrivals * service.mean(), service.mean(), own=False)

    def whole(s: np.ndarray) -> np.ndarray:
        u = _delay_root(arrivals, service, s)
        return service.transform(arrivals * service.complement(u))

    def moments(order: int) -> np.ndarray:
        others = _delay_series(arrivals, service, order)
        others[1] = arrivals * service.mean() * others[1]
        return series.compose(service.moment_series(order), others)

    def enveloped(s: np.ndarray, frequency: float) -> np.ndarray:
        return service.transform(arrivals * (1 - _busy_envelope(arrivals, service, s, frequency)))

    # The chances of no arrival and of exactly one are B(x) and -x B'(x), where x counts those that take time.
    at_once, onset = service.onset().tolist()
    near = service.transform(arrivals * (1 - at_once) * np.array([1, 1 + 1e-6j]))
    density = -1e6 * near[1].imag * onset / (1 - at_once)
    return inverted(whole, _or_infinite(moments), density, near[0].real, _structure(whole, enveloped, service))


def _delay_root(arrivals: float, service: LaplaceLaw, s: np.ndarray) -> np.ndarray:
    """The one root of u = s + lambda u S(u) with Re u >= Re s, by Newton's method.

    The right side is a contraction of that half plane, so a plain step replaces any Newton step that does not help.
    """

    def image(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return s + arrivals * service.complement(u)

    mean = service.mean()
    roots = np.where(abs(s) < arrivals * (1 - arrivals * mean) ** 2, s / (1 - arrivals * mean), s + arrivals)
    active = np.flatnonzero(s != 0)
    for _ in range(1000):
        u, points = roots[active], s[active]
        plain, step = image(u, points), 1e-5 * np.minimum(abs(u), 1 / mean)
        above, below = (service.complement(v) for v in (u + step, u - step))
        newton = u - (u - plain) / (1 - arrivals * (above - below) / (2 * step))
        newton = np.where(newton.real >= points.real, newton, plain)
        close = abs(u - plain) <= 2e-15 * abs(u)
        roots[active] = np.where(close | (abs(newton - image(newton, points)) < abs(u - plain)), newton, plain)
        if not len(active := active[~close]):
            return roots
    raise RunError(f"the busy-period equation did not converge at s = {s[active[0]]:.6g}")


def _delay_series(arrivals: float, service: Distribution, order: int) -> np.ndarray:
    """The series of -u(-s). Each pass through its equation makes one more term right."""
    higher = arrivals * service.moment_series(order)
    idle, higher[:2] = 1 - higher[1], 0.0
    root = np.zeros(order + 1)
    for _ in range(order):
        root = series.compose(higher, root) / idle
        root[1] = 1 / idle
    return root
