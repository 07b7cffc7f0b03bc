"""The methods `polynomial` and `shift-invert`, the geometric tail of the hops, and how `auto` chooses among them."""

import logging
import math
import pickle
import shutil
import signal
from fractions import Fraction
from pathlib import Path

import hydra_passage as hp
import numpy as np
import pytest
from chains import birth_death, dense_passage, generator, independent, random_rates, spread_over
from hard_models import absorbed
from hydra_passage.core import progress
from hydra_passage.equations import balance
from hydra_passage.solvers.absorption import PassageEquations
from hydra_passage.solvers.polynomial.walk import Climb, hop_terms
from hydra_passage.solvers.shift_invert.compensated import net_inflow
from scipy import linalg, sparse, stats
from stopping import SignalAt
from support import CONFIGS

pytestmark = pytest.mark.collective
METHODS = pytest.mark.parametrize("method", ["polynomial", "shift-invert"])
TIMES = np.array([2.5, 0.0, 0.01, 40.0, 0.7])


@pytest.fixture
def no_elimination(monkeypatch):
    monkeypatch.setattr(balance, "_MOST_ENTRIES", 0)


def beside(own, *others):
    """The passage to the last state of `own`, while other chains run beside it: the model and its question."""
    rates = independent(sparse.csr_array(own), *others)
    width = rates.shape[0] // own.shape[0]
    return hp.from_generator(rates), {"source": [0], "target": np.arange(rates.shape[0]) >= rates.shape[0] - width}


def switches(*rates):
    return [birth_death([rate * 1e-4], [rate]) for rate in rates]


def failing(units, failure, repair):
    """The number of units that are down, until all are."""
    return birth_death(failure * np.arange(units, 0, -1), [repair] * (units - 1) + [0]).toarray()


def test_the_walk_turns_any_momenta_back_into_hops():
    random = np.random.default_rng(0)
    momenta, points = np.append(0, random.random(60)), np.array([0.9, -0.4, 0.3])
    rows = [points**0, points]
    for b in momenta[1:-1]:
        rows.append((1 + b) * points * rows[-1] - b * rows[-2])
    terms = hop_terms(momenta, np.column_stack([rows, np.eye(61)[60]]), 2000)
    np.testing.assert_allclose(terms[:61, :3], points ** np.arange(61)[:, None], atol=1e-15)
    climb = Climb()
    climb.add(momenta[:-1])
    assert 1e-8 < np.cumsum(terms[:, 3]) @ stats.poisson.pmf(np.arange(2000), climb.least_time(1e-6)) < 1e-6


@METHODS
@pytest.mark.parametrize("seed", range(4))
def test_a_passage_matches_the_matrix_exponential(engine, method, seed, monkeypatch):
    monkeypatch.setattr(balance, "_MOST_ENTRIES", 10**6 * (seed // 2))
    rates, excluded = random_rates(seed, 30, density=0.1) * np.geomspace(0.1, 10, 30)[:, None], [7] * (seed % 2)
    options = {"exclude": excluded, "prune": seed % 3 > 0, "engine": engine, "partitioner": "random", "times": TIMES}
    result = hp.passage(hp.from_generator(rates), source={0: 0.5, 9: 0.5}, target=[9], method=method, **options)
    pdf, cdf = dense_passage(rates, np.isin(np.arange(30), [0, 9]) / 2, [9], excluded, TIMES)
    assert abs(result.cdf(TIMES) - cdf).max() <= result.error_bound <= 1e-10
    np.testing.assert_allclose(result.curves(TIMES), [pdf, cdf, 1 - cdf], atol=1e-10)
    assert (result.method, result.error_kind) == (method, "proven")


@METHODS
def test_it_has_the_quantiles_moments_and_pickles_of_any_result(method):
    known, levels = stats.gamma(7, scale=0.5), [1e-12, 1e-3, 0.5, 0.99, 1 - 1e-9]
    line = hp.from_generator(birth_death([2.0] * 7, [0] * 7))
    result = hp.passage(line, source=[0], target=[7], method=method, quantiles=levels)
    np.testing.assert_allclose(result.ppf(levels), known.ppf(levels), rtol=1e-7)
    assert [result.var(), result.lst(1.0), result.cdf(1e300)] == pytest.approx([known.var(), (2 / 3) ** 7, 1])
    assert pickle.loads(pickle.dumps(result)).cdf(3.21) == pytest.approx(known.cdf(3.21), abs=1e-10)


@METHODS
def test_one_rank_may_ask_alone_and_for_the_passages_that_end(team, method):
    rates = np.array([[0, 1.0, 0, 0], [0, 0, 2.0, 1.0], [0] * 4, [0] * 4])
    result = hp.passage(hp.from_generator(rates), source=[0], target=[2], method=method)
    if team.rank == 0:
        survives = 1.5 * math.exp(-4) - 0.5 * math.exp(-12)
        assert [result.cdf(4.0), result.conditional().sf(4.0)] == pytest.approx([2 / 3 * (1 - survives), survives])
        assert result.conditional().cdf(result.conditional().ppf(0.999)) == pytest.approx(0.999)


@METHODS
@pytest.mark.parametrize("absorbing", [False, True])
def test_a_transient_has_its_means_integrals_and_distributions(engine, method, absorbing):
    rates = random_rates(3, 20) * np.append(np.ones(19), not absorbing)[:, None]
    times = np.append(TIMES, 1e9 if absorbing or method == "shift-invert" else 300.0)
    options = {"accumulated": True, "distribution": True, "engine": engine, "partitioner": "random"}
    found = hp.transient(hp.from_generator(rates), "state", times=times, method=method, **options)
    both = np.block([[generator(rates), np.eye(20)], [np.zeros((20, 40))]])
    p, spent = np.split(np.array([linalg.expm(both * min(t, 300.0))[0] for t in times]), 2, axis=1)
    spent += np.maximum(times - 300, 0)[:, None] * p
    assert abs(found["distribution"]["probability"] - p).sum(axis=1).max() <= found["error_bound"] < 1e-9
    np.testing.assert_allclose(found["measures"][0]["mean"], p @ np.arange(20), atol=1e-8)
    np.testing.assert_allclose(found["measures"][0]["accumulated"], spent @ np.arange(20), rtol=1e-9)
    assert found["method"] == method


@METHODS
def test_properties_agree_with_those_by_hops(method):
    model = hp.load(CONFIGS / "tree.sm", N=3)
    properties = ["P=? [ F<=9 n6=N ]", "P=? [ n5<2 U[1,4] n6=2 ]", "P=? [ G[2,3] n1>0 ]", "P=? [ F[2,2] n6=1 ]"]
    ours, theirs = (hp.check(model, properties, method=name)["results"] for name in (method, "uniformization"))
    assert [row["value"] for row in ours] == pytest.approx([row["value"] for row in theirs], abs=2e-10)
    assert {row["method"] for row in ours} == {method}


@METHODS
@pytest.mark.parametrize("question", ["passage", "distribution"])
def test_a_signal_saves_the_work_and_another_partition_resumes_it(team, shared_path, method, question):
    def solve(**options):
        model = hp.load(CONFIGS / "tree.mod", N=3)
        if question == "passage":
            result = hp.passage(model, times=[1.0, 12.0], method=method, **options)
            return result.cdf([1.0, 12.0]), result.report.resumed_from
        found = hp.transient(model, "n1", times=[0.01, 12.0], distribution=True, method=method, **options)
        return found["distribution"]["probability"], found["resumed_from"]

    step = "distributions" if (method, question) == ("polynomial", "distribution") else "iterate"
    display = SignalAt(step, 25 if team.rank == team.size - 1 else np.inf, signal.SIGUSR1)
    with progress.shown_on(display), pytest.raises(hp.Stopped):
        solve(checkpoint=shared_path, partitioner="random")
    values, resumed_from = solve(checkpoint=shared_path, partitioner="linear")
    assert resumed_from >= 25
    np.testing.assert_allclose(values, solve()[0], atol=1e-10)


@METHODS
def test_a_version_1_snapshot_still_resumes(team, shared_path, method):
    fixtures = Path(__file__).parents[1] / "store" / "fixtures"
    if team.rank == 0:
        shutil.copytree(fixtures / "checkpoint-courses-1", shared_path, dirs_exist_ok=True)
    result = hp.passage(fixtures / "chain-1.h5", times=[9.0], weighting="entry", method=method, checkpoint=shared_path)
    assert 0 < result.report.resumed_from < result.report.iterations
    assert result.cdf(9.0) == pytest.approx(hp.exact(hp.load(CONFIGS / "tree.toml", customers=2)).cdf(9.0), abs=1e-10)


@pytest.mark.usefixtures("no_elimination")
@pytest.mark.parametrize(("time", "method"), [(60.0, "polynomial"), (1e6, "shift-invert")])
def test_auto_takes_a_stiff_chain_in_few_products(time, method):
    own = failing(2, 1e-3, 0.1)
    model, question = beside(own, *switches(*np.geomspace(0.1, 1000, 11)))
    result = hp.passage(model, **question, times=[time / 100, time])
    assert abs(result.cdf(time) - absorbed(own, time)) <= result.error_bound < 1e-9
    assert (result.method, result.error_kind) == (method, "proven") and result.report.iterations < 10_000


def test_the_net_inflow_keeps_slow_rates_beside_fast_ones(team):
    fast, slow = birth_death([1e12, 3e12], [7e12, 1e12]), sparse.csr_array(random_rates(0, 5))
    rates, x = independent(slow, fast).toarray(), np.kron(np.arange(1.0, 6), [0.7, 0.1, 0.3])
    flows = np.vectorize(Fraction)(rates) * np.vectorize(Fraction)(x)[:, None]
    inflow = spread_over(team, rates.T)
    exact = (flows.sum(axis=0) - flows.sum(axis=1)).astype(float)
    np.testing.assert_allclose(net_inflow(inflow, inflow.own_part(x)), inflow.own_part(exact), rtol=1e-14)


@pytest.mark.parametrize("eliminates", [False, True])
def test_a_billion_fast_jumps_cost_no_accuracy(eliminates, monkeypatch):
    monkeypatch.setattr(balance, "_MOST_ENTRIES", 10**6 * eliminates)
    own = failing(3, 2e-3, 1e-3)
    model, question = beside(own, birth_death([1e6], [2e6]), birth_death([3.0], [1.0]))
    result = hp.passage(model, **question, times=[1000.0], method="shift-invert", moments=0)
    assert abs(result.cdf(1000.0) - absorbed(own, 1000.0)) <= result.error_bound < 3e-10


def test_a_tight_tolerance_stays_with_the_hops():
    own = failing(9, 1e-3, 1.0)
    model, question = beside(own, *switches(*np.geomspace(10, 300, 9)))
    result = hp.passage(model, **question, times=[20.0], tolerance=1e-35)
    assert result.method == "uniformization" and result.cdf(20.0) == pytest.approx(absorbed(own, 20.0), rel=1e-9, abs=0)


def test_a_cyclic_chain_goes_back_to_the_hops():
    laps = np.roll(np.eye(101), 1, axis=1)
    laps[99, [0, 100]], laps[100] = [0.99, 0.01], 0
    model, question = beside(laps, *switches(*[1e-3] * 7))
    ours, hops = (hp.passage(model, **question, times=[2e4], method=name) for name in ("auto", "uniformization"))
    assert (ours.method, ours.cdf(2e4)) == ("uniformization", hops.cdf(2e4))
    assert ours.report.iterations < 1.05 * hops.report.iterations


@pytest.mark.slow
@pytest.mark.usefixtures("no_elimination")
def test_a_rare_arrival_in_a_stiff_chain_keeps_its_digits_and_has_quantiles(caplog):
    own = failing(12, 1e-3, 0.5)
    waits = [1 / own[0, 1]]
    for k in range(1, 12):
        waits.append((1 + own[k, k - 1] * waits[-1]) / own[k, k + 1])
    model, question = beside(own, *switches(1000, 100, 10, 1))
    with caplog.at_level(logging.INFO, "hydra_passage"):
        result = hp.passage(model, **question, times=[1e6], quantiles=[0.5])
    assert result.cdf(1e6) == pytest.approx(absorbed(own, 1e6), rel=1e-8, abs=0) and "absolute" not in caplog.text
    assert result.ppf(0.5) == pytest.approx(sum(waits) * math.log(2), rel=1e-8)
    assert (result.method, result.error_kind) == ("shift-invert", "estimated") and result.error_bound < 1e-8


def test_two_regions_that_never_mix_get_no_single_tail():
    def region(leak):
        return np.array([[0, 1.0, 0], [2.0, 0, leak], [0, 0, 0]])

    model = hp.from_generator(linalg.block_diag(region(3e-20), region(3e-24)))
    with pytest.raises(hp.RunError, match="shift-invert has an error of"):
        hp.passage(model, source={0: 0.5, 3: 0.5}, target=[2, 5], times=[1e21], method="shift-invert")


def test_the_hops_stop_on_a_geometric_tail(monkeypatch):
    monkeypatch.setattr(PassageEquations, "moment", None)
    own = failing(3, 0.05, 1.0)
    model, question = beside(own, *[birth_death([1.0], [2.0])] * 10)
    result = hp.passage(model, **question, times=[3000.0], method="uniformization", moments=2)
    assert abs(result.cdf(3000.0) - absorbed(own, 3000.0)) <= result.error_bound < 3e-10
    assert result.report.iterations < 0.1 * 3000 * result.report.uniformization_rate
    waits = np.linalg.inv(-generator(own)[:3, :3])
    assert [result.moment(1), result.moment(2)] == pytest.approx([waits[0].sum(), 2 * (waits @ waits)[0].sum()], 1e-10)


@pytest.mark.usefixtures("no_elimination")
def test_choosing_a_method_iterates_for_no_mean(monkeypatch):
    monkeypatch.setattr(PassageEquations, "moment", lambda *_: pytest.fail("nobody asked for a moment"))
    model, question = beside(failing(30, 1e-3, 1.0), *switches(*np.geomspace(1, 100, 7)))
    result = hp.passage(model, **question, times=[1000.0], moments=0)
    assert result.cdf(1000.0) <= result.error_bound < 1e-9
