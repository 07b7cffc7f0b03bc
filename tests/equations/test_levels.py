"""Coarse levels, and the mean times to rare events that they find."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from chains import birth_death, independent, spread_over
from hydra_passage.core import progress
from hydra_passage.core.snapshots import Snapshots
from hydra_passage.engines.choice import engine_named
from hydra_passage.equations import balance, coarsening
from hydra_passage.equations.balance import Equations
from hydra_passage.equations.coarsening import Level
from hydra_passage.equations.elimination import plan_elimination
from hydra_passage.equations.multilevel import aggregate
from hydra_passage.equations.refinement import NoConvergence
from hydra_passage.model.model import SolverHints
from hydra_passage.sparse.transpose import transposed
from scipy import sparse

pytestmark = pytest.mark.collective(ranks=3)


@pytest.fixture(autouse=True)
def no_elimination(monkeypatch):
    monkeypatch.setattr(balance, "_MOST_ENTRIES", 0)


def line(length, up, down):
    return birth_death(np.full(length - 1, up), np.full(length - 1, down))


def shuffled_cycle(length):
    random = np.random.default_rng(0)
    order = random.permutation(length)
    return sparse.csr_array((random.uniform(0.5, 2, length), (order, np.roll(order, 1))))


def aggregated(team, rates, **options):
    rows = spread_over(team, rates)
    found = aggregate(Level(transposed(rows), rows.sums()), np.ones(rows.count), 1e-12, 300, **options)
    return found._replace(x=rows.whole_vector(found.x))


def eliminated(rates):
    p = plan_elimination(rates, 1e10).factor(np.zeros(rates.shape[0])).stationary()
    return p / p.sum()


SLOW = {
    "a level square": lambda: independent(line(50, 1, 1.01), line(50, 1, 0.99)),
    "a steep slope": lambda: independent(line(100, 1, 50), line(10, 1e3, 2e3)),
    "a cycle out of order": lambda: shuffled_cycle(1500),
    "three time scales": lambda: independent(line(12, 1e-9, 2e-9), line(12, 1, 1.5), line(12, 2e6, 1e6)),
}


@pytest.mark.parametrize("name", SLOW)
def test_every_probability_is_within_the_estimated_relative_error(team, name):
    rates = SLOW[name]()
    found = aggregated(team, rates)
    assert np.abs(found.x / eliminated(rates) - 1).max() <= found.error < 1e-9
    assert found.cycles < 70


def test_ranks_pool_their_rows_where_the_strong_flows_run_between_them(team, monkeypatch):
    monkeypatch.setattr(coarsening, "_GATHERED_ENTRIES", 2000)
    rates = independent(line(max(team.size, 2), 1e4, 2e4), line(30, 1, 1.1), line(30, 1, 2))
    np.testing.assert_allclose(aggregated(team, rates).x, eliminated(rates), rtol=1e-10)


@pytest.mark.parametrize("width, slope", [(100, 1e4), (50, 1e12), (20, 1e30), (750, 2.6)])
def test_wells_that_no_double_can_join_are_a_failure(team, width, slope):
    rates = birth_death([1] * width + [slope] * width, [slope] * width + [1.02] * width)
    with pytest.raises(NoConvergence, match="joined by flows below"):
        aggregated(team, independent(rates, line(3, 1, 1)))


def test_the_cycles_go_on_from_a_snapshot(team):
    class Kept(Snapshots):
        saved = None

        def restore(self, name, count):
            return self.saved

        def offer(self, name, snapshot, final=False):
            self.saved = snapshot()

    rates, kept = SLOW["a level square"](), Kept()
    first, second = (aggregated(team, rates, snapshots=kept) for _ in range(2))
    assert first.cycles < second.cycles <= first.cycles + 5
    np.testing.assert_allclose(second.x, first.x, rtol=1e-10)


def climb(height, up, down):
    """The mean and the second moment of the time that a queue takes to reach `height`, in exact arithmetic."""
    mean = square = total = variance = Fraction(0)
    for level in range(height):
        fall = Fraction(down if level else 0)
        below, mean = mean, (1 + fall * mean) / up
        square = (2 * mean + fall * (square + 2 * below * mean)) / up
        total, variance = total + mean, variance + square - mean**2
    return float(total), float(variance + total**2)


def until_full(team, engine, height):
    """The equations of a queue that runs beside two others, until it is full, and their start."""
    rates = spread_over(team, independent(line(height + 1, 1, 3), line(8, 50, 70), line(8, 1e-3, 1e-2)))
    live = rates.own_part(np.arange(rates.size) < 64 * height)
    start = rates.own_part(np.eye(1, rates.size)[0])[live]
    return Equations.within(rates, live, engine_named(engine), SolverHints()), start


@pytest.mark.parametrize("height", [20, 120])
def test_the_moments_of_a_rare_event_have_relative_accuracy(team, engine, height):
    equations, start = until_full(team, engine, height)
    first = equations.occupancy(start, "moments")
    second = equations.occupancy(first.x, "moments")
    mean, square = climb(height, 1, 3)
    assert abs(team.sum(first.x.sum()) / mean - 1) <= first.error < 1e-9
    assert abs(2 * team.sum(second.x.sum()) / square - 1) <= first.error + second.error < 1e-9


def test_a_solve_that_diverges_is_soon_given_up_and_never_silent(team, engine):
    class Counts(list):
        def start(self, title, unit): ...

        def update(self, done, total):
            self.append(done)

        def finish(self): ...

    equations, start = until_full(team, engine, 120)
    with progress.shown_on(counts := Counts()):
        assert equations.occupancy(start, "moments").method == "multilevel"
    assert max(counts) <= 200 and max(after - before for before, after in pairwise(counts)) <= 2
