"""`Adjoint`: the change in a passage's CDF, reach probability and mean, for a change of its rates or of its start."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.fft
import scipy.linalg

from hydra_passage.engines import Engine
from hydra_passage.engines.threads import Threads
from hydra_passage.equations.balance import BackwardEquations, Equations
from hydra_passage.model.model import SolverHints
from hydra_passage.problems.run import Run
from hydra_passage.solvers.adjoint.basis import Basis
from hydra_passage.solvers.adjoint.posed import Change, Posed, Unsuited
from hydra_passage.solvers.adjoint.products import ARRIVED, LOST, Vectors, products
from hydra_passage.solvers.uniformization.poisson import poisson_mix, terms_for
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace.absorbing import AbsorbingChain, absorbing

# The chance of more hops than the series has.
_CUT = 1e-13


class Adjoint:
    """Its figures are the CDF at each of the `times`, the reach probability, and E[T; T finite] if `with_mean`.

    With m = start (-T)^-1 the time in each state and h = (-T)^-1 a its chance of arriving, the last two are start h
    and m h. Every method is collective.
    """

    def __init__(self, passage: Posed, times: np.ndarray, with_mean: bool, run: Run, most_hops: int) -> None:
        rates, self._instant, engine = passage.rates, passage.instant, run.engine
        start = passage.weights * ~passage.instant / rates.team.sum(passage.weights.sum())
        system, live = absorbing(rates, start, passage.targets, passage.excluded)
        team, rate, exits = rates.team, system.rate, system.exit_rates
        length = max(terms_for(rate * float(times.max()), _CUT), 2)
        if not system.inflow.size or length > most_hops:
            raise Unsuited(f"it would need {length:,.0f} hops" if system.inflow.size else "none arrive")
        self._means, self._rate, self._length = rate * times, rate, int(length)
        steppers = (
            partial(engine.stepper, system.inflow, exits, rate, system.start, [system.arrive]),
            partial(engine.stepper, transposed(system.inflow), exits, rate, system.arrive, []),
        )
        self._forward, self._backward = (Basis.of(new(), system.inflow, self._length) for new in steppers)
        self.density = poisson_mix(self._forward.seen[:, 1:], np.zeros(1), self._means)[:, 0]

        solved = _solved(system, engine, with_mean)
        self._with_mean, self._can_fail = with_mean, system.can_fail
        widths = [len(basis.hops) + 2 for basis in (self._forward, self._backward)]
        team.require_memory(8 * sum(widths) * len(exits), f"the {sum(widths)} vectors that the derivatives need")
        self._threads = Threads(run.threads, sum(widths) * len(exits))
        tables = [np.empty((len(exits), width)) for width in widths]
        for basis, new, table, more in zip((self._forward, self._backward), steppers, tables, solved, strict=True):
            basis.collect(new(), table, self._threads)
            table[:, -2], table[:, -1] = more

        leaving = np.where(live, np.cumsum(live) - 1, LOST)
        entering = np.where(passage.excluded, LOST, np.where(passage.targets, ARRIVED, leaving))
        self._vectors = Vectors(tables[0], tables[1], leaving, entering)
        size = scipy.fft.next_fast_len(2 * self._length, real=True)
        self._spectra = [scipy.fft.rfft(basis.shares, size, axis=0) for basis in (self._forward, self._backward)]
        self._size = size

    def _at_the_times(self, arrivals: np.ndarray) -> np.ndarray:
        """The CDF that each column gives, as a series of rates of arrival."""
        arrived = np.cumsum(np.vstack([0 * arrivals[:1], arrivals]), axis=0) / self._rate
        return poisson_mix(arrived, arrived[-1], self._means)

    def by_rates(self, change: Change) -> np.ndarray:
        """The change in each figure, with the start as it is."""
        parts = (sign * products(rates, self._vectors, self._threads) for sign, rates in change)
        found = sum(parts, np.zeros(self._shape))
        forward, backward = self._spectra
        pairs = scipy.fft.irfft(np.sum(forward @ found[:-2, :-3] * backward, axis=1), self._size)
        arrivals = self._forward.shares @ found[:-2, -1] + np.append(0.0, pairs[: self._length - 1]) / self._rate
        # The rows end in m and m (-T)^-1, and the columns in h, (-T)^-1 h and a.
        reach, later = (found[-2:, -3] + found[-2:, -1]) * self._can_fail
        return np.append(self._at_the_times(arrivals[:, None]), [reach, (later + found[-2, -2]) * self._with_mean])

    @property
    def _shape(self) -> tuple[int, int]:
        return self._vectors.forward.shape[1], self._vectors.backward.shape[1] + 1

    def from_states(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two matrices whose product has the figures of the passage from each state in a mask, one row a state."""
        rows = self._vectors.leaving[states]
        vectors = np.zeros((len(rows), self._shape[1]))
        vectors[rows >= 0, :-1], vectors[:, -1] = self._vectors.backward[rows[rows >= 0]], self._instant[states]
        timed = scipy.linalg.block_diag(self._at_the_times(self._backward.shares).T, np.eye(2))
        return vectors, np.vstack([timed, np.append(np.ones(timed.shape[1] - 1), 0.0)])


def _solved(system: AbsorbingChain, engine: Engine, with_mean: bool) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The vectors m and m (-T)^-1, and h and (-T)^-1 h. Those that no figure needs are 0."""
    arguments = system.inflow, system.exit_rates, system.arrive + system.lose, engine, SolverHints()
    forward, backward, nothing = Equations(*arguments), BackwardEquations(*arguments), 0 * system.start
    can_fail, focus = system.can_fail, [system.arrive > 0] * system.can_fail
    stay = forward.occupancy(system.start, "derivatives", focus).x if with_mean or can_fail else nothing
    chance = backward.occupancy(system.arrive, "derivatives", [system.start > 0]).x if can_fail else nothing + 1
    later = forward.occupancy(stay, "derivatives", focus).x if with_mean and can_fail else nothing
    wait = backward.occupancy(chance, "derivatives", [system.start > 0] * can_fail).x if with_mean else nothing
    return [stay, later], [chance, wait]
