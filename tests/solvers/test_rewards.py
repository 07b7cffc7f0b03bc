"""The distribution of what a passage earns, by each method, against formulas and dense linear algebra."""

import math
import pickle

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.problems import earning, time_change
from hydra_passage.solvers.rewards import dense, occupation
from reward_models import Case, atoms_of, machine, takacs
from scipy import sparse, stats

BOTH = pytest.mark.parametrize("method", ["uniformization", "euler"])
ENDS = pytest.mark.parametrize(("target", "exclude"), [(False, False), (True, False), (False, True), (True, True)])


@pytest.mark.collective
@pytest.mark.parametrize("method", ["auto", "uniformization", "euler"])
@pytest.mark.parametrize(
    ("fail", "mend", "period"), [(0.7, 2.0, 3.0), (1e-3, 0.25, 8760), (2e-3, 120.0, 8760), (0.05, 12.0, 8760)]
)
def test_the_downtime_of_one_machine_is_that_of_takacs(fail, mend, period, method):
    found = hp.passage(machine(fail, mend), clock="state == 1", horizon=period, method=method)
    x = np.append(0, found.ppf([0.2, 0.5, 0.9, 0.999, 0.999999]))
    error = abs(found.cdf(x) - [takacs(fail, mend, period, value) for value in x]).max()
    assert error <= found.error_bound < 1e-8
    assert found.error_kind == ("estimated" if found.method == "euler" else "proven")
    assert atoms_of(found).get(0, 0) == pytest.approx(math.exp(-fail * period), rel=1e-9, abs=1e-150)
    total = fail + mend
    assert found.mean() == pytest.approx(fail / total * (period + math.expm1(-total * period) / total), rel=1e-11)


@BOTH
def test_uptime_mirrors_downtime_and_keeps_its_variance(method):
    up, down = (hp.passage(machine(1e-4, 6), clock=f"state == {k}", horizon=8760, method=method) for k in (0, 1))
    x = np.array([1e-3, 0.1, 1.0])
    assert up.cdf(8760 - x) == pytest.approx(down.sf(x), abs=1e-9)
    assert up.pdf(8760 - x) == pytest.approx(down.pdf(x), rel=1e-6)
    assert [up.var(), 8760 - up.mean(), 8760 - up.ppf(0.01)] == pytest.approx([down.var(), down.mean(), down.ppf(0.99)])
    assert atoms_of(up) == pytest.approx({8760: math.exp(-0.876)})
    assert (up.ppf(0.6), up.ppf(1), up.cdf(8760), up.sf(8760)) == (8760, 8760, 1, 0)
    assert 8750 < up.grid()[0] < up.ppf(0.001) and up.grid()[-1] == 8760


@pytest.mark.collective
@ENDS
@pytest.mark.parametrize(
    ("seed", "levels"),
    [(1, (0, 1)), (2, (0, 1, 2.5)), (3, (1, 2, 3, 4.5, 7)), (4, (0, 3, 3, 3, 3, 2)), (5, (0, 0, 0, 1, 9))],
)
def test_any_levels_have_the_transform_moments_and_atoms_of_dense_exponentials(seed, levels, target, exclude):
    case, horizon = Case(seed, levels=levels, target=target, exclude=exclude), 2.0
    found = case.solved(horizon=horizon, method="uniformization")
    # The transform is an integral of the CDF.
    points = np.array([0, 0.3, 2 + 5j, 11j])
    assert found.lst(points) == pytest.approx([case.lst(s, horizon) for s in points], abs=1e-10)
    assert found.reach_probability == (pytest.approx(case.lst(0, horizon), abs=1e-13) if exclude else 1)
    ending = found.conditional()
    assert [ending.moment(k) for k in (1, 2, 4)] == pytest.approx(
        [case.moment(k, horizon) for k in (1, 2, 4)], rel=1e-9
    )
    atoms = {level * horizon: case.atom(level, horizon) for level in set(levels)}
    assert atoms_of(found) == pytest.approx({at: chance for at, chance in atoms.items() if chance}, abs=1e-13)
    for at, chance in atoms_of(found).items():
        assert found.cdf(at) - found.cdf(at - 1e-11) == pytest.approx(chance, abs=1e-9)
        assert found.ppf(found.cdf(at) - chance / 2) == at == ending.ppf(ending.cdf(at) - chance / 2)
        assert atoms_of(ending)[at] == pytest.approx(chance / found.reach_probability)
    y = np.array([0.37, 0.81]) * max(levels) * horizon
    assert found.pdf(y) == pytest.approx((found.cdf(y + 1e-5) - found.cdf(y - 1e-5)) / 2e-5, abs=1e-8)
    assert found.cdf(y) + found.sf(y) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(("seed", "exclude"), [(6, False), (7, True)])
def test_inversion_agrees_with_uniformization_within_its_bound(seed, exclude):
    case = Case(seed, levels=(0, 1, 2.5), exclude=exclude)
    inverted, summed = (case.solved(horizon=6, method=method) for method in ("euler", "uniformization"))
    y = np.array([0, 0.5, 3, 6, 7.7, 14, 15, 16])
    assert abs(inverted.cdf(y) - summed.cdf(y)).max() <= inverted.error_bound < 1e-5
    assert inverted.pdf([0, 3]) == pytest.approx(summed.pdf([0, 3]), rel=1e-5)


@pytest.mark.collective
@pytest.mark.parametrize("exclude", [False, True])
def test_a_strip_of_small_rewards_grows_to_what_is_asked_on_any_ranks(exclude, monkeypatch):
    case = Case(8, size=9, levels=(0, 0, 1, 3), exclude=exclude)
    case.rates[:, case.reward > 0] *= 0.01
    case.rates[:, -2] *= 0.01
    whole = case.solved(horizon=60, method="euler")
    monkeypatch.setattr(occupation, "_QUICK_SECONDS", 0.0)
    monkeypatch.setattr(earning, "_FEWEST_TO_SPREAD", 0)
    monkeypatch.setattr(dense, "MOST_ROWS", 0)
    found = case.solved(horizon=60, method="uniformization", times=[0.5])
    copy, y = pickle.loads(pickle.dumps(found)), np.array([0, 0.5, 5, 30, 70, 179])
    assert found._law._law._covered < 70
    assert found.cdf(y) == pytest.approx(whole.cdf(y), abs=1e-8)
    assert copy.cdf(y) == pytest.approx(found.cdf(y), abs=1e-10)
    assert atoms_of(found) == pytest.approx(atoms_of(whole))
    assert found.conditional().var() == pytest.approx(whole.conditional().var(), rel=1e-9)


def test_a_chain_too_stiff_to_uniformize_is_inverted():
    rates = [[0, 1e5, 0], [1e5, 0, 2e-3], [0, 0.5, 0]]
    found = hp.passage(hp.from_generator(rates, initial=[0.5, 0.5, 0]), clock="state == 2", horizon=8760)
    # The two fast states act as one, to within their share of the time.
    assert found.cdf([5, 20, 60]) == pytest.approx([takacs(1e-3, 0.5, 8760, x) for x in (5, 20, 60)], abs=3e-8)
    assert (found.method, found.error_kind) == ("euler", "estimated")


def test_work_that_would_take_hours_is_refused_with_a_way_out():
    size = 5000
    ring = hp.from_generator(sparse.diags_array([[1e6] * (size - 1)] * 2, offsets=[1, -1]))
    with pytest.raises(hp.RunError, match=r"would take \d+ (hours|days).*method=\"simulation\""):
        hp.passage(ring, source=[0], clock="state > 9", horizon=8760)


@pytest.fixture(params=["eliminated", "uniformization", "euler"])
def way(request, monkeypatch):
    """The options of each way to deal with states that earn nothing."""
    if request.param == "eliminated":
        return {}
    monkeypatch.setattr(time_change, "_MOST_ENTRIES", 0)
    return {"method": request.param}


@pytest.mark.collective
@pytest.mark.parametrize(("seed", "exclude"), [(11, False), (12, True)])
def test_states_that_earn_nothing_are_passed_in_no_time(seed, exclude, way):
    case = Case(seed, size=14, levels=(0, 0, 0, 1, 2.5), target=True, exclude=exclude)
    found, y = case.solved(**way), np.array([0, 0.1, 1, 5, 20, 1e4])
    assert abs(found.cdf(y) - case.unbounded_cdf(y)).max() <= found.error_bound + 1e-13 < 1e-8
    assert atoms_of(found) == pytest.approx({0: case.unbounded_cdf([0])[0]})
    assert found.pdf(0) == pytest.approx(np.diff(case.unbounded_cdf([0, 1e-7]))[0] / 1e-7, rel=1e-5)
    assert found.lst(0.4 + 1j) == pytest.approx(case.lst(0.4 + 1j), abs=1e-9)
    ending = found.conditional()
    assert [ending.mean(), ending.moment(2)] == pytest.approx([case.moment(1), case.moment(2)], rel=1e-9)
    assert case.unbounded_cdf([ending.ppf(0.9)]) == pytest.approx(0.9 * case.lst(0), abs=1e-8)
    assert pickle.loads(pickle.dumps(found)).cdf(3.3) == pytest.approx(case.unbounded_cdf([3.3])[0], abs=1e-8)


def test_a_cycle_that_earns_nothing_and_never_ends_never_arrives(way):
    rates = [[0, 1, 3, 0, 4], [0, 0, 0, 0, 2], [0, 0, 0, 1, 0], [0, 0, 1, 0, 0], [0] * 5]
    found = hp.passage(hp.from_generator(rates), source=[0], target=[4], clock="state == 1 ? 4 : 0", **way)
    assert found.reach_probability == pytest.approx(5 / 8) and found.mean() == math.inf
    assert found.cdf([0, 3]) == pytest.approx(0.5 + stats.expon(scale=2).cdf([0, 3]) / 8)


@pytest.mark.parametrize("horizon", [None, 4.0])
def test_a_clock_that_never_runs_gives_all_its_mass_to_zero(horizon):
    found = hp.passage(machine(1, 2), target=[1], clock="0", horizon=horizon)
    assert atoms_of(found) == {0: 1} and list(found.ppf([0.5, 1])) == [0, 0] and (found.mean(), found.var()) == (0, 0)
    assert found.cdf(found.grid()).min() == 1 and found.pdf(found.grid()).max() == 0


def test_elimination_gives_up_before_it_fills_the_matrix(monkeypatch):
    # Each of the earning states leads to every other by way of one hub.
    size = 60
    rates = np.zeros((size + 2, size + 2))
    rates[0, 1:], rates[1:-1, 0] = 1.0, 2.0
    monkeypatch.setattr(time_change, "MOST_FILL", 100)
    question = {"source": [0], "target": [size + 1], "clock": "state > 0"}
    found = hp.passage(hp.from_generator(rates), **question)
    assert found.sf([0, 20]) == pytest.approx(size / (size + 1) * np.exp(-2 / (size + 1) * np.array([0, 20])))
    with pytest.raises(hp.InputError, match="polynomial cannot solve a clock that stands still"):
        hp.passage(hp.from_generator(rates), method="polynomial", **question)


@pytest.mark.collective
@pytest.mark.parametrize("exclude", [False, True])
def test_a_rare_end_behind_states_that_earn_nothing_needs_few_hops(exclude, monkeypatch):
    case = Case(13, size=14, levels=(0, 0, 1, 2.5), target=True, exclude=exclude)
    case.rates[:, -2:] *= 1e-9
    eliminated = case.solved()
    monkeypatch.setattr(time_change, "_MOST_ENTRIES", 0)
    found, y = case.solved(method="uniformization", quantiles=[0.5]), np.array([0, 3, 1e3, 1e8, 1e9, 1e10, 1e13])
    assert found.report.iterations < 2000 and found.error_kind == "estimated"
    assert abs(found.cdf(y) - eliminated.cdf(y)).max() <= found.error_bound + eliminated.error_bound < 1e-8
    assert found.pdf(y[:5]) == pytest.approx(eliminated.pdf(y[:5]), rel=1e-5)


@pytest.mark.slow
def test_inversion_sees_the_ripple_of_nearly_fixed_repairs():
    stages = 60
    rates = stages * np.roll(np.eye(stages + 1), 1, axis=1)
    rates[0, 1] = 0.035
    chain, y = hp.from_generator(rates), np.linspace(24.2, 31.9, 9)
    found = hp.passage(chain, source=[0], clock="state > 0", horizon=1000, method="euler")
    failures = np.arange(1, 150)[:, None]
    mended = stats.poisson.pmf(failures, 0.035 * (1000 - y)) * stats.gamma.cdf(stages * y, stages * failures)
    assert abs(found.cdf(y) - mended.sum(axis=0)).max() <= found.error_bound < 1e-8
