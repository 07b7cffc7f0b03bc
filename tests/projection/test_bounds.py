"""On seeded random finite models, the answer of a dense matrix exponential lies between the truncated bounds."""

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.projection import horizon
from hydra_passage.statespace import guided
from populations import RandomModel

pytestmark = pytest.mark.collective
TOLERANCES = 1e-2, 1e-4, 1e-6, 1e-9, 1e-12
TIMES = [0.3, 2.0, 9.0]
# The error of the dense exponential itself.
DENSE = 2e-14
SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 16))]


@pytest.fixture(autouse=True)
def shared_search(monkeypatch):
    """These models are so small that rank 0 would search alone."""
    monkeypatch.setattr(guided, "_FEW_STATES", 0)
    monkeypatch.setattr(guided, "_MOST_STATES_ALONE", 0)


def between(low, truth, high):
    return np.all((np.array(low) - DENSE <= truth) & (truth <= np.array(high) + DENSE))


def question_for(seed):
    target = ["x + y == 0", "x >= 4", "x + y <= 1", "y == 3"][seed % 4]
    return target, "x - y == 3" if seed % 3 == 1 else None


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("only_curves", [False, True])
def test_the_cdf_and_the_quantiles_lie_between_their_bounds(team, seed, only_curves):
    model, (target, exclude) = RandomModel.of(seed), question_for(seed)
    excluded = model.where(exclude or "x < 0")
    cdf = model.passage(model.initial, model.where(target), excluded)
    truth, sizes = np.array([cdf(t) for t in TIMES]), []
    for tolerance in TOLERANCES:
        wanted = {"quantiles": [], "moments": 0} if only_curves else {"quantiles": [0.05], "moments": 1}
        asked = {"target": target, "exclude": exclude, "times": TIMES, "tolerance": tolerance, **wanted}
        result = hp.passage(model.source, truncate=True, comm=team, **asked)
        low, high = result.cdf_interval(TIMES)
        assert between(low, truth, high)
        assert np.abs(result.cdf(TIMES) - truth).max() <= result.error_bound + DENSE
        assert result.report.lost_mass <= min(tolerance / 2, result.error_bound)
        sizes.append(result.report.states)
        if not only_curves and result.ppf(0.05) < 1e3:
            early, late = result.ppf_interval(0.05)
            assert cdf(early) - 10 * DENSE <= 0.05 <= cdf(late) + 10 * DENSE
    assert sizes[0] < len(model.states)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_transient_lies_between_its_bounds(team, seed):
    model, (target, exclude) = RandomModel.of(seed), question_for(seed)
    moving = ~model.where(exclude or "x < 0")
    chances = np.array([model.at(t, moving) for t in TIMES]) * moving
    for tolerance in TOLERANCES:
        asked = {"times": TIMES, "exclude": exclude, "tolerance": tolerance}
        found = hp.transient(model.source, [target, "x"], truncate=True, comm=team, **asked)
        condition, count = found["measures"]
        assert between(condition["low"], chances @ model.where(target), condition["high"])
        assert condition["error_kind"] == "proven" and condition["error_bound"] <= max(tolerance, 3e-12)
        assert np.abs(count["mean"] - chances @ model.where("x")).max() <= count["error_bound"] + 10 * DENSE
        assert count["error_kind"] == ("estimated" if found["lost_mass"] else "proven") and "low" not in count


@pytest.mark.parametrize("seed", SEEDS)
def test_chernoffs_bound_holds_in_the_place_of_a_transient(team, seed, monkeypatch):
    monkeypatch.setattr(horizon, "_LEAST_HOPS", 0)
    monkeypatch.setattr(horizon, "_LEAST_WORK", 0)
    model = RandomModel.of(seed)
    truth = np.array([model.at(t) for t in (2.0, 40.0)]) @ model.where("x + y <= 1")
    for tolerance in TOLERANCES[:-1]:
        found = hp.transient(model.source, "x + y <= 1", times=[2, 40], truncate=True, tolerance=tolerance, comm=team)
        (measure,) = found["measures"]
        assert between(measure["low"], truth, measure["high"]) and measure["error_bound"] <= tolerance


@pytest.mark.parametrize("seed", SEEDS)
def test_properties_lie_between_their_bounds(team, seed):
    model = RandomModel.of(seed)
    hold, goal = model.where("y < 4"), model.where("x >= 3")
    open_ = hold & ~goal
    winning = 1.0 * goal
    winning[open_] = np.linalg.solve(-model.generator()[np.ix_(open_, open_)], model.rates[open_] @ goal)
    later = model.at(1.0, hold) * hold
    truths = {
        "P=? [ y<4 U<=2 x>=3 ]": model.at(2.0, open_) @ goal,
        "P=? [ y<4 U<=7 x>=3 ]": model.at(7.0, open_) @ goal,
        "P=? [ y<4 U[1,3] x>=3 ]": model.at(2.0, open_, later) @ goal,
        "P=? [ F=2 x>=3 ]": model.at(2.0) @ goal,
        "P=? [ G<=3 y<4 ]": model.at(3.0, hold) @ hold,
        "P=? [ y<4 U x>=3 ]": model.initial @ winning,
        "P=? [ y<4 U>=1 x>=3 ]": later @ winning,
    }
    for tolerance in TOLERANCES:
        found = hp.check(model.source, list(truths), truncate=True, tolerance=tolerance, comm=team)
        for result, truth in zip(found["results"], truths.values(), strict=True):
            low, high = result["interval"]
            slack = 0.0 if "<=" in result["property"] else 1e-12
            assert between(low - slack, truth, high + slack) and high - low <= max(2 * tolerance, 1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_long_run_and_its_source_weights_are_within_their_estimates(team, seed):
    model = RandomModel.of(seed)
    steady, sources = model.steady(), model.where("x == 1")
    cdf = model.passage(steady * sources / (steady @ sources), model.where("x + y == 0"), model.where("x < 0"))
    truth = [cdf(t) for t in TIMES]
    for tolerance in (1e-2, 1e-5, 1e-9):
        found = hp.steady(model.source, ["x == 1", "y"], truncate=True, tolerance=tolerance, comm=team)
        for measure in found["measures"]:
            assert abs(measure["mean"] - steady @ model.where(measure["name"])) <= measure["error_bound"] + 1e-12
        assert found["error_kind"] == "estimated"
        asked = {"source": "x == 1", "target": "x + y == 0", "weighting": "stationary", "tolerance": tolerance}
        result = hp.passage(model.source, truncate=True, times=TIMES, comm=team, **asked)
        assert np.abs(result.cdf(TIMES) - truth).max() <= result.error_bound + 1e-12
        assert result.error_bound <= tolerance
