"""`isf`, `median`, `interval`, `rvs` and `to_frame`."""

import pickle
import sys

import hydra_passage as hp
import numpy as np
import pytest
import scipy.stats

ERLANG = scipy.stats.gamma(2, scale=1 / 3)
CHANCES = np.array([1, 0.9, 0.01, 1e-5, 1e-10, 1e-18, 1e-60, 0])


def erlang(lost=0.0, **options):
    """Two stages of rate 3. The last is left for good with the chance `lost`."""
    rates = np.zeros((4, 4))
    rates[0, 1], rates[1, 2:] = 3, (3 - 3 * lost, 3 * lost)
    return hp.passage(hp.from_generator(rates), target=[2], **options)


def tandem():
    return hp.network(nodes={"a": {"arrivals": 1, "rate": 4, "routing": {"b": 1}}, "b": {"rate": 4}})


def tosses():
    """Tosses a coin, which takes 0.1 each time, until it shows heads."""
    step = r"\transition{%s}{\condition{x == 0} \action{next->x = %d;} \weight{1} \sojourntimeLT{detLT(0.1, s)}}"
    text = r"\model{\statevector{\type{int}{x}} \initial{x = 0;}" + step % ("tails", 0) + step % ("heads", 1) + "}"
    return hp.passage(hp.loads(text, "dnamaca"), target="x == 1")


@pytest.mark.collective
@pytest.mark.parametrize(
    "law",
    [
        erlang,
        lambda: erlang(times=[1.0]),
        lambda: erlang(method="uniformization"),
        lambda: erlang(method="shift-invert", times=[1.0]),
        lambda: erlang(0.25).conditional(),
        lambda: hp.exact(tandem()),
    ],
)
def test_thin_tails_keep_their_digits(law):
    found = law()
    assert found.isf(CHANCES) == pytest.approx(ERLANG.isf(CHANCES), rel=1e-7)
    assert found.median() == pytest.approx(ERLANG.median()) and found.sf(30.0) < 1e-10
    assert np.array(found.interval([0.5, 0.999999])) == pytest.approx(np.array(ERLANG.interval([0.5, 0.999999])))


def test_the_tail_of_a_pickle_a_lattice_a_sample_and_a_passage_that_may_not_end():
    assert pickle.loads(pickle.dumps(erlang(times=[1.0]))).isf(1e-18) == pytest.approx(ERLANG.isf(1e-18), rel=1e-9)
    assert tosses().isf([0.5, 0.3, 2.0**-60, 1e-18]).tolist() == [0.1, 0.2, 6.0, 6.0]
    sampled = hp.simulate(hp.from_generator([[0, 1], [0, 0]]), target=[1], samples=10_000)
    assert sampled.isf([1e-4, 1e-18]).tolist() == np.sort(sampled.samples)[-2:].tolist()
    assert erlang(0.25).isf([0.625, 0.25, 1e-18]) == pytest.approx([ERLANG.median(), np.inf, np.inf])


def test_a_method_with_only_an_absolute_bound_refuses_a_thin_tail():
    law = erlang(method="euler")
    assert law.isf(1e-5) == pytest.approx(ERLANG.isf(1e-5), rel=1e-5)
    with pytest.raises(hp.RunError, match="1e-18 is beyond the accuracy"):
        law.isf(1e-18)


@pytest.mark.collective
@pytest.mark.parametrize("law", [erlang, lambda: erlang(method="euler"), lambda: hp.exact(tandem())])
def test_each_draw_is_the_quantile_of_a_uniform_number(law):
    levels = 1 - np.random.default_rng(3).random((400, 250))
    assert ERLANG.cdf(law().rvs((400, 250), np.random.default_rng(3))) == pytest.approx(levels, abs=1e-7)


def test_draws_are_infinite_where_the_passage_never_ends():
    levels, drawn = 1 - np.random.RandomState(1).random(10_000), erlang(0.25).rvs(10_000, 1)
    assert 0.75 * ERLANG.cdf(drawn) == pytest.approx(np.minimum(levels, 0.75), abs=1e-7)
    assert (np.isinf(drawn) == (levels > 0.75)).all() and np.isfinite(erlang(0.25).conditional().rvs(1000, 1)).all()


def test_draws_land_exactly_on_atoms():
    levels = 1 - np.random.RandomState(2).random(10_000)
    assert tosses().rvs(10_000, 2).tolist() == (np.ceil(-np.log2(1 - levels)) / 10).tolist()
    waits = hp.network(nodes={"a": {"arrivals": 1, "rate": 4}}, passage={"measure": "queueing"})
    for law in (hp.passage(waits), hp.passage(waits, method="euler")):
        drawn = law.rvs(10_000, 2)
        assert ((drawn == 0) == (levels <= 0.75)).all()
        assert 1 - np.exp(-3 * drawn) / 4 == pytest.approx(np.maximum(levels, 0.75), abs=1e-7)
    # A customer of M/D/1 who finds nobody takes just its service.
    law = hp.exact(hp.network(kind="mg1", arrival_rate=0.6, service={"distribution": "deterministic", "value": 2 / 3}))
    drawn = law.rvs(10_000, 2)
    assert ((drawn == 2 / 3) == (levels <= 0.6)).all()
    assert law.cdf(drawn) == pytest.approx(np.maximum(levels, 0.6), abs=1e-7 + law.error_bound)


def test_a_simulated_result_draws_from_its_samples():
    law = hp.simulate(hp.from_generator([[0, 1, 1], [0, 0, 0], [0, 0, 0]]), target=[1], samples=50)
    assert set(law.rvs(5000, 0)) == set(law.samples) and np.isinf(law.samples).any()


def test_sizes_and_seeds_are_those_of_scipy():
    law = erlang()
    assert isinstance(law.rvs(), float) and law.rvs(0).shape == (0,) and law.rvs(size=(2, 3)).shape == (2, 3)
    assert law.rvs(3, 7).tolist() == law.rvs(3, np.random.RandomState(7)).tolist() != law.rvs(3).tolist()
    slips = (law.rvs, -1), (law.rvs, 2.5), (law.rvs, 3, "seed"), (law.isf, 2), (law.isf, np.nan), (law.interval, 95)
    for method, *arguments in slips:
        with pytest.raises(hp.InputError):
            method(*arguments)


def test_a_passage_time_is_a_frame(monkeypatch):
    law = erlang(times=[0.5, 1.0])
    table = law.to_frame()
    assert list(table) == ["t", "pdf", "cdf", "sf"] and table["t"].tolist() == [0.5, 1.0]
    assert law.to_frame(2).to_numpy()[0] == pytest.approx([2, ERLANG.pdf(2), ERLANG.cdf(2), ERLANG.sf(2)])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(hp.InputError, match="pip install pandas"):
        law.to_frame()


def test_measures_and_properties_are_frames():
    m = hp.Builder()
    t = m.variable("t")
    m.transition("flip", rate=1 + 2 * t, update={t: 1 - t})
    found = hp.steady(m, [t, 2 * t], estimators=["variance", "distribution"])
    table = pickle.loads(pickle.dumps(found)).to_frame()
    assert isinstance(found, dict) and list(table) == ["name", "mean", "variance"]
    assert table["name"].tolist() == ["t", "2 * t"] and table["variance"].tolist() == pytest.approx([3 / 16, 3 / 4])
    table = hp.check(m, "P=? [ F<=T t=1 ]", constants={"T": [1, 2]}).to_frame()
    assert table["T"].tolist() == [1, 2] and table["value"].tolist() == pytest.approx(1 - np.exp([-1, -2]))
    table = hp.transient(m, t, times=[0.0, 1.0], estimators="variance").to_frame()
    assert list(table)[:3] == ["t", "t_", "t variance"]
    assert table["t_"].tolist() == pytest.approx([0, (1 - np.exp(-4)) / 4])
    table = hp.steady(tandem(), "length(a)", method="simulation", samples=20_000).to_frame()
    assert table["low"][0] < table["mean"][0] < table["high"][0]
