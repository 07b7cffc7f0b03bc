"""The coefficients of a reward's distribution, after Sericola (Occupation times in Markov processes, 2000).

Between the levels a < b, write the horizon as u + v and the reward as a u + b v. A state that earns r has
rho = (r - a) / (b - a), and the chance G of earning more solves (1 - rho) dG/du + rho dG/dv = Q G. Expand it as

    G = sum over i and j of Poisson(i; A u) Poisson(j; B v) c(i, j),

with a uniformization rate A and B for each of the two levels. Then, state by state,

    (1 - rho) A (c(i + 1, j) - c(i, j)) + rho B (c(i, j + 1) - c(i, j)) = Q c(i, j).

The diagonal i + j = n follows from the one before: by rising j where rho >= 1, and by falling j where rho <= 0. Either
way a coefficient is a weighted mean of others, so rounding does not grow. Sericola has one rate for all levels.

Between the two lowest levels, no coefficient needs one of greater j. So small rewards need only a strip of small j,
and the higher levels only for as many diagonals as that strip is wide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from hydra_passage.core import progress
from hydra_passage.core.jit import bare_kernel, inner_kernel, merged_kernel
from hydra_passage.core.snapshots import Snapshot, Snapshots
from hydra_passage.engines import NEGLIGIBLE
from hydra_passage.problems.earning import HorizonReward
from hydra_passage.solvers.uniformization.poisson import terms_for
from hydra_passage.solvers.uniformization.rounding import UNIT, rounding_of_sums

# The modelled seconds for one coefficient and one entry of the matrix, for starting on a row or an entry, and for an
# exchange between ranks.
_A_CELL, _A_START, _AN_EXCHANGE = 4e-10, 8e-9, 1e-4
_SECONDS_A_BATCH = 0.2


class Shape(NamedTuple):
    """The cells that are computed: j < width, i <= most_i and i + j <= last. Diagonals from `first` on are kept."""

    width: int
    most_i: int
    first: int
    last: int


@merged_kernel
def _mix(rates: tuple, row: int, own: float, old: np.ndarray, at: int, out: np.ndarray) -> None:
    """`own` times the row's coefficients from the cell `at` on, and each rate times those of its successor."""
    indptr, columns, codes, values = rates
    first, count = uint64(at), uint64(len(out))
    for j in range(count):
        out[j] = own * old[row, first + j]
    k, end = indptr[row], indptr[row + 1]
    # Four rows at a time keep more reads from memory under way.
    while k + 4 <= end:
        a, b, c, d = uint32(columns[k]), uint32(columns[k + 1]), uint32(columns[k + 2]), uint32(columns[k + 3])
        ra, rb, rc, rd = values[codes[k]], values[codes[k + 1]], values[codes[k + 2]], values[codes[k + 3]]
        for j in range(count):
            cell = first + j
            out[j] += (ra * old[a, cell] + rb * old[b, cell]) + (rc * old[c, cell] + rd * old[d, cell])
        k += 4
    for last in range(k, end):
        rate, column = values[codes[last]], uint32(columns[last])
        for j in range(count):
            out[j] += rate * old[column, first + j]


@merged_kernel
def _rise(mixed: np.ndarray, a: float, b: float, cells: np.ndarray) -> None:
    """Solves a cells[j] + b cells[j + 1] = mixed[j] from cells[0] upwards, where a <= 0 < b."""
    scale, carried = 1 / b, -a / b
    if a == 0:
        for j in range(uint64(len(cells) - 1)):
            cells[j + uint64(1)] = mixed[j] * scale
    else:
        value = cells[0]
        for j in range(uint64(len(cells) - 1)):
            value = mixed[j] * scale + carried * value
            cells[j + uint64(1)] = value


@merged_kernel
def _fall(mixed: np.ndarray, a: float, b: float, cells: np.ndarray) -> None:
    """Solves the same from cells[len(mixed)] downwards, where b <= 0 < a. With b = 0 it reads no cell."""
    scale, carried = 1 / a, -b / a
    if b == 0:
        for j in range(uint64(len(mixed))):
            cells[j] = mixed[j] * scale
    else:
        value = cells[len(mixed)]
        for j in range(len(mixed) - 1, -1, -1):
            value = mixed[j] * scale + carried * value
            cells[j] = value


@inner_kernel
def _diagonal(
    rates: tuple, states: tuple, shape: Shape, n: int, old: np.ndarray, new: np.ndarray, work: np.ndarray
) -> None:
    """Each state's coefficients on the diagonal n. Its last two cells hold the values below and above all levels."""
    exit_rates, level, levels, speeds = states
    width, spans = shape.width, len(levels) - 1 if n < shape.width else 1
    low, end = max(n - 1 - shape.most_i, 0), min(n, width)
    mixed, top = work[: end - low], old.shape[1] - 1
    for row in range(len(level)):
        own, cells = level[row], new[row]
        if n < width:
            _mix(rates, row, speeds[-1] - exit_rates[row], old, top, cells[top:])
            cells[top] /= speeds[-1]
        rising = min(own, spans)
        for turn in range(spans):
            span = turn if turn < rising else spans - 1 - turn + rising
            at, gap = span * width, levels[span + 1] - levels[span]
            a = speeds[span] * (levels[span + 1] - levels[own]) / gap
            b = speeds[span + 1] * (levels[own] - levels[span]) / gap
            _mix(rates, row, max(a + b - exit_rates[row], 0.0), old, at + low, mixed)
            part = cells[at + low : at + min(n + 1, width)]
            if turn < rising:
                if low == 0:
                    part[0] = cells[at - width + n] if span else cells[top - 1]
                _rise(mixed, a, b, part)
            else:
                if n < width:
                    cells[at + n] = cells[at + width] if span < spans - 1 else cells[top]
                _fall(mixed, a, b, part)
            for j in range(uint64(len(part))):
                part[j] = part[j] if part[j] > NEGLIGIBLE else 0.0


@bare_kernel
def _advance(
    rates: tuple, states: tuple, start: np.ndarray, shape: Shape, steps: tuple, blocks: np.ndarray, out: tuple
) -> None:
    """Makes the diagonals steps[0] to steps[1] - 1, and adds their means over `start` to the table."""
    table, work = out
    for n in range(steps[0], steps[1]):
        new = blocks[n & 1]
        if n:
            _diagonal(rates, states, shape, n, blocks[1 - (n & 1)], new, work)
        if n >= shape.first:
            low = max(n - shape.most_i, 0)
            for row in range(len(start)):
                if start[row] > 0:
                    for span in range(table.shape[0]):
                        at, sums = uint64(span * shape.width + low), table[span, n - shape.first]
                        for j in range(uint64(min(n + 1, shape.width) - low)):
                            sums[j] += start[row] * new[row, at + j]


@dataclass(frozen=True, eq=False)
class Plan:
    """The work that gives the distribution up to the reward `covered`. Each Poisson tail leaves out at most `tail`.

    Where no path is lost, the coefficients are of the chance of earning more. Otherwise they are of the chance of
    earning at most so much and not being lost. Every property is collective.
    """

    problem: HorizonReward
    covered: float
    tail: float

    @cached_property
    def speeds(self) -> np.ndarray:
        """The uniformization rate of each level. Their line between two levels must pass above every exit rate."""
        problem = self.problem
        fastest = np.maximum(problem.fastest, 1e-3 / problem.horizon)
        if len(fastest) > 2 or problem.can_fail:
            fastest[1:] = fastest.max()
        return fastest

    @cached_property
    def shape(self) -> Shape:
        speeds, levels, horizon = self.speeds, self.problem.levels, self.problem.horizon
        v = min(self.covered / levels[1], horizon)
        means = speeds[0] * horizon, speeds[0] * (horizon - v) + speeds[1] * v
        last, most_j, most_i = (int(terms_for(mean, self.tail)) for mean in (max(means), speeds[1] * v, means[0]))
        first = max(int(min(means) - math.sqrt(-2 * math.log(self.tail) * min(means))) - 1, 0)
        if len(levels) > 2:
            most_i, most_j = last, last if v == horizon else most_j
        return Shape(min(most_j, last) + 1, most_i, first, min(last, most_i + most_j))

    @property
    def table_shape(self) -> tuple[int, int, int]:
        """Spans between levels, diagonals, and the cells of a diagonal from its first."""
        spans = len(self.problem.levels) - 1 if self.covered >= self.problem.places[1] else 1
        return spans, self.shape.last + 1 - self.shape.first, min(self.shape.width, self.shape.most_i + 1)

    @property
    def _cells_a_row(self) -> int:
        return (len(self.problem.levels) - 1) * self.shape.width + 2

    @cached_property
    def _is_spread(self) -> bool:
        return self.problem.rates.team.any(len(self.problem.rates.ghosts))

    @property
    def bytes_needed(self) -> float:
        """On this rank."""
        rates = self.problem.rates
        return 16.0 * (rates.count + len(rates.ghosts)) * self._cells_a_row + 16.0 * math.prod(self.table_shape)

    @cached_property
    def products(self) -> float:
        """The products of the matrix with a vector."""
        width, most_i, _, last = map(float, self.shape)
        cells = (last + 1 - width / 2) * width - max(last - most_i, 0) ** 2 / 2
        return max(cells, last) + (len(self.problem.levels) - 2) * width**2 / 2

    @cached_property
    def seconds(self) -> float:
        rates, shape, more = self.problem.rates, self.shape, len(self.problem.levels) - 2
        passes = float(rates.team.max(len(rates.columns) + (7 if more else 3) * rates.count))
        starts = 2.0 * shape.last + more * shape.width
        # Each kept coefficient is also read for some of the values that are asked for.
        reading = 5e-8 * math.prod(self.table_shape)
        exchanges = _AN_EXCHANGE * shape.last * self._is_spread
        return passes * (_A_CELL * self.products + _A_START * starts) + exchanges + reading

    def error(self) -> float:
        """Bounds what the Poisson tails leave out, and the rounding.

        Within a diagonal, the rounding of a cell fades by 1 - 1 / rho with each cell that it is carried to.
        """
        rates, levels, shape = self.problem.rates, self.problem.levels, self.shape
        successors = float(rates.team.max(np.diff(rates.indptr).max(initial=0)))
        carried = np.minimum(np.maximum(levels[-1] - levels[:-1], levels[1:]) / np.diff(levels), shape.width)
        a_diagonal = 2 * successors + 8 + 8 * float(carried.sum())
        return 4 * self.tail + UNIT * (a_diagonal * shape.last + rates.size) + float(rounding_of_sums(1, shape.last))

    def table(self, snapshots: Snapshots) -> tuple[np.ndarray, int]:
        """The coefficients from the start distribution, and the number of diagonals that a snapshot has saved."""
        problem, rates, shape, team = self.problem, self.problem.rates, self.shape, self.problem.rates.team
        team.require_memory(self.bytes_needed, "the coefficients of the clock's distribution")
        blocks = np.zeros((2, rates.count + len(rates.ghosts), self._cells_a_row))
        own, table, done = blocks[:, : rates.count], np.zeros(self.table_shape), 0
        is_above = problem.level[:, None] > np.arange(len(problem.levels) - 1)
        own[0, :, : -2 : shape.width] = is_above != problem.can_fail
        own[:, :, -1 if problem.can_fail else -2] = 1
        name = f"occupation-{len(table)}-{'-'.join(map(str, shape))}"
        if saved := snapshots.restore(name, own[0].size):
            done = int(saved.common[0])
            own[(done - 1) & 1] = saved.vector.reshape(own[0].shape)
            table += saved.common[1:].reshape(table.shape) * (team.rank == 0)
        matrix = rates.indptr, rates.columns, rates.codes, rates.values
        states = problem.exit_rates, problem.level, problem.levels, self.speeds
        batch = 1 if self._is_spread else 1 + int(shape.last * _SECONDS_A_BATCH / self.seconds)
        resumed, work = done, np.empty(shape.width)

        def snapshot() -> Snapshot:
            return Snapshot(own[(done - 1) & 1].ravel(), np.append(done, team.sum(table)))

        with progress.step("occupation", "hops"), snapshots.offering():
            while done <= shape.last:
                steps = done, min(done + batch, shape.last + 1)
                if self._is_spread:
                    blocks[(done - 1) & 1, rates.count :] = rates.halo.pull(own[(done - 1) & 1])
                _advance(matrix, states, problem.start, shape, steps, blocks, (table, work))
                done = steps[1]
                progress.report(done, shape.last + 1)
                snapshots.offer(name, snapshot, final=done > shape.last)
        return team.sum(table), resumed
