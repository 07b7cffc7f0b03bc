"""Passages with \\delay timers, by phases and by simulation, against closed forms."""

import math
import pickle

import hydra_passage as hp
import numpy as np
import pytest
from scipy import integrate, stats
from support import CONFIGS, hydra_json
from timer_models import delay, queue, race, rate, repair, timed

T = np.linspace(0, 8, 1601)
BOTH = pytest.mark.parametrize("method", ["auto", "simulation"])


def covers(result, truth, most=0.05):
    error = abs(result.cdf(T) - truth).max()
    assert error <= result.error_bound <= most, (error, result.error_bound)


def solved(model, method, **asked):
    return hp.passage(model, method=method, confidence=0.9999, **asked)


def hedged(t):
    return 1 - np.where(t < 2, np.exp(-t), np.exp(2 - 2 * t))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_hedge_has_its_quantile(ranks):
    result = hydra_json("passage", CONFIGS / "hedge.mod", ranks=ranks)
    assert result["quantiles"]["0.99"] == pytest.approx(1 + math.log(10), abs=1e-3)
    assert abs(result["cdf"] - hedged(np.array(result["t"]))).max() <= result["fit_error"] <= result["error_bound"]
    assert (result["method"], result["error_kind"]) == ("uniformization", "estimated")


def test_the_error_of_the_fit_outlasts_questions_and_pickles():
    result = hp.passage(CONFIGS / "hedge.mod", tolerance=0.03)
    copy = pickle.loads(pickle.dumps(result))
    for law in (result, copy):
        covers(law, hedged(T), 0.03)
        assert law.mean() == pytest.approx(1 - math.exp(-2) / 2, abs=2e-3)
        assert law.error_bound >= law.report.fit_error > 0 and law.error_kind == "estimated"


def test_the_hedge_is_simulated_with_its_true_delay():
    result = solved(CONFIGS / "hedge.mod", "simulation")
    covers(result, hedged(T), 0.008)
    assert result.report.fit_error is None


@pytest.mark.slow
def test_an_atom_is_simulated_unless_a_method_is_named(tmp_path, caplog):
    model, truth = race(tmp_path, rate(1.0), delay("det(1)")), np.where(T < 1, 1 - np.exp(-T), 1)
    result = hp.passage(model, target="x", confidence=0.9999)
    assert result.method == "simulation" and "so the passage is simulated" in caplog.text
    covers(result, truth)
    covers(hp.passage(model, target="x", method="uniformization", max_states=2000), truth, 0.25)


def test_a_tolerance_that_cannot_be_met_says_what_it_would_take(tmp_path):
    with pytest.raises(hp.RunError, match=r"1e-08 cannot be met.*limit is 100.*tolerance=0\.\d.*simulation"):
        hp.passage(CONFIGS / "hedge.mod", tolerance=1e-8, max_states=100)


@pytest.mark.slow
def test_a_tolerance_out_of_reach_is_refused_before_the_work():
    with pytest.raises(hp.RunError, match=r"would take about .* states and .* (years|days|hours)"):
        hp.passage(CONFIGS / "hedge.mod", tolerance=1e-8)


def test_a_chain_that_does_not_fit_gives_way_to_simulation(caplog):
    assert hp.passage(CONFIGS / "hedge.mod", max_states=10, samples=1000).method == "simulation"
    assert "no two levels" in caplog.text


def test_a_timeout_loses_its_share(tmp_path):
    result = hp.passage(race(tmp_path, rate(1.0), delay("det(1)")), target="x == 1", tolerance=0.03)
    covers(result, 1 - np.exp(-np.minimum(T, 1)))
    covers(result.conditional(), np.expm1(-np.minimum(T, 1)) / math.expm1(-1), 0.1)


@BOTH
@pytest.mark.parametrize(
    ("laws", "oracles"),
    [
        (["weibull(1.5, 2)", "weibull(0.8, 3)"], [stats.weibull_min(1.5, scale=2), stats.weibull_min(0.8, scale=3)]),
        (["weibull(3, 2)", "exp(0.5)"], [stats.weibull_min(3, scale=2), stats.expon(scale=2)]),
        (
            ["lognormal(2, 1)", "gamma(2, 2.5)"],
            [stats.lognorm(math.log(2) ** 0.5, scale=2**0.5), stats.gamma(2.5, scale=0.5)],
        ),
    ],
)
def test_a_race_has_the_product_of_the_survival_functions(tmp_path, laws, oracles, method):
    result = solved(race(tmp_path, *map(delay, laws)), method, target="x", tolerance=0.008)
    covers(result, 1 - np.prod([oracle.sf(T) for oracle in oracles], axis=0), 0.008)


def test_a_missing_moment_gets_a_warning(tmp_path, caplog):
    model = race(tmp_path, delay("pareto(1.5, 1)"))
    result = hp.simulate(model, target="x", samples=100)
    assert result.mean() > 1 and "Pareto" not in caplog.text
    assert result.moment(2) and "no moment of order 2" in caplog.text


@BOTH
def test_stages_are_exact_and_keep_their_age(tmp_path, method):
    model = timed(tmp_path, "x, y", ("go", "!x", "x = 1", delay("erlang(2, 3)")), ("flip", "", "y = !y", rate(5.0)))
    result = solved(model, method, target="x")
    covers(result, stats.gamma(3, scale=0.5).cdf(T), 1e-9 if method == "auto" else 0.01)
    assert result.report.fit_error is None and result.error_kind != "estimated"


def mean_is(result, truth):
    low, high = result.moment_interval(1) if result.method == "simulation" else result.mean() + np.array([-1e-8, 1e-8])
    assert low <= truth <= high


@BOTH
@pytest.mark.parametrize("pause", ["condition", "vanishing", "priority"])
def test_a_disabled_timer_starts_anew_and_a_preempted_one_resumes(tmp_path, method, pause):
    back = {"condition": rate(2.0), "vanishing": "\\weight{1}", "priority": rate(2.0) + "\\priority{1}"}[pause]
    model = timed(
        tmp_path,
        "x, y",
        ("go", "!x" if pause == "priority" else "!x && !y", "x = 1", delay("erlang(2, 2)")),
        ("pause", "!x && !y", "y = 1", rate(1.0)),
        ("back", "y", "y = 0", back),
    )
    # With restarts at rate 1, the time at work is 1 / L(1) - 1. Each unit of it brings one pause.
    truth = {"condition": 1.25 * 1.5, "vanishing": 1.25, "priority": 1.5}[pause]
    mean_is(solved(model, method, target="x"), truth)


@BOTH
@pytest.mark.parametrize(
    ("asked", "truth"),
    [
        ({"source": "x", "target": "!x"}, 1.0),
        ({"source": "x", "target": "!x", "weighting": "entry"}, 1.5),
        ({"source": "x", "target": "!x", "weighting": "embedded"}, 1.5),
        ({"source": "x", "target": "!x", "weighting": "uniform"}, 1.5),
        ({"source": "x", "target": "x"}, 1.0 + 1),
        ({"source": "x", "target": "x", "weighting": "entry"}, 1.5 + 1),
        ({"source": "true", "target": "true", "weighting": "embedded"}, (1 + 1.5) / 2),
        ({"source": "true", "target": "true", "weighting": "uniform"}, (1 + 1.5) / 2),
        ({"source": "true", "target": "true"}, 1.0),
        ({"start": "fail", "stop": "mend"}, 1.5),
        ({"start": "mend", "stop": "mend"}, 2.5),
        ({"source": "x", "stop": "mend"}, 1.0),
    ],
    ids=str,
)
def test_a_step_of_a_phase_is_no_change_of_state(tmp_path, method, asked, truth):
    # Three stages of 0.5 each. An observer at a random time finds two of them left, on average.
    mean_is(solved(repair(tmp_path, "erlang(2, 3)"), method, **asked), truth)


@BOTH
@pytest.mark.parametrize("through", ["", "v = 1"])
def test_a_firing_that_leads_back_is_no_return(tmp_path, method, through):
    model = timed(
        tmp_path,
        "x, v",
        ("tick", "!x", through, delay("erlang(4, 2)")),
        ("back", "v", "v = 0", "\\weight{1}"),
        ("leave", "", "x = !x", rate(1.0)),
    )
    mean_is(solved(model, method, source="init", target="!x"), 2.0)


@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_an_observer_finds_a_fixed_delay_at_any_age(tmp_path, method):
    tolerance = {"tolerance": 0.04} if method == "auto" else {}
    result = solved(repair(tmp_path, "det(2)"), method, source="x", target="!x", **tolerance)
    covers(result, np.minimum(T / 2, 1))
    assert result.report.fit_error > 0
    if method == "simulation":
        low, high = result.cdf_interval(1.0)
        assert high - low > 2 * result.report.fit_error


def test_a_timer_that_starts_with_the_passage_needs_no_fit_in_simulation(tmp_path):
    result = hp.simulate(repair(tmp_path, "det(2)"), start="fail", stop="mend", samples=100)
    assert set(result.samples) == {2.0} and result.report.fit_error is None


def test_a_transient_source_warns_of_a_timer_that_it_restarts(tmp_path, caplog):
    model = timed(tmp_path, "x, y", ("go", "!x", "x = 1", delay("erlang(2, 3)")), ("on", "!y", "y = 1", rate(1.0)))
    mean_is(hp.passage(model, source="y && !x", target="x"), 1.5)
    assert "'go' starts anew" in caplog.text


def test_fixed_delays_that_are_due_at_once_have_equal_chances(tmp_path):
    model = timed(
        tmp_path,
        "x, y",
        ("first", "!y", "y = 1", delay("det(0.1)")),
        ("second", "y && !x", "x = 1", delay("det(0.2)")),
        ("other", "!x", "x = 2", delay("det(0.3)")),
    )
    low, high = hp.simulate(model, target="x == 1", confidence=0.9999).cdf_interval(math.inf)
    assert low < 0.5 < high


def test_a_path_that_ticks_for_ever_never_arrives(tmp_path):
    model = timed(tmp_path, "x", ("win", "!x", "x = 1", rate(1.0)), ("tick", "x != 1", "x = 2", delay("det(1)")))
    low, high = hp.simulate(model, target="x == 1", samples=2000, confidence=0.9999).cdf_interval(math.inf)
    assert low < 1 - math.exp(-1) < high


def test_the_busy_period_of_a_fixed_service_is_borel(tmp_path):
    result = hp.simulate(queue(tmp_path, "det(1)", 60), source="n == 1", target="n == 0", weighting="uniform")
    n = np.arange(1, 9)
    assert abs(result.cdf(n) - np.cumsum(stats.poisson.pmf(n - 1, n / 2) / n)).max() < 2 * result.error_bound


def test_states_have_no_numbers(tmp_path):
    with pytest.raises(hp.InputError, match="have no numbers"):
        hp.passage(repair(tmp_path, "det(1)"), source=[0], target="x")


def test_lumping_and_checkpoints_change_nothing(tmp_path):
    model, asked = queue(tmp_path, "weibull(2, 1)", 3), {"target": "n == 3", "tolerance": 1e-3, "times": [5.0]}
    plain = hp.passage(model, **asked)
    for more in ({"lump": True}, {"checkpoint": tmp_path / "saved"}, {"checkpoint": tmp_path / "saved"}):
        result = hp.passage(model, **asked, **more)
        assert result.cdf(5.0) == pytest.approx(plain.cdf(5.0), abs=1e-7)
        assert result.report.fit_error == pytest.approx(plain.report.fit_error, rel=1e-2)


def test_a_stored_chain_keeps_the_error_of_its_fit(tmp_path):
    path = tmp_path / "hedge.h5"
    written = hp.generate(CONFIGS / "hedge.mod", path, tolerance=0.03)
    result = hp.passage(path)
    assert (result.report.fit_error, result.report.phases) == (written["fit_error"], written["phases"])
    covers(pickle.loads(pickle.dumps(result)), hedged(T), 0.03)
    covers(hp.passage(path, tolerance=0.015), hedged(T), 0.015)
    covers(hp.passage(path, target="done || sent == 2", tolerance=0.1), np.where(T < 2, hedged(T), 1), 0.1)
    covers(solved(path, "simulation"), hedged(T))
    assert hp.info(path)["states"] == written["states"]
    with pytest.raises(hp.InputError, match=r"only an \.h5 file"):
        hp.generate(CONFIGS / "hedge.mod", tmp_path / "hedge.tra")


def test_validation_compares_the_chain_with_simulation():
    found = hp.validate(CONFIGS / "hedge.mod", tolerance=0.03, samples=50_000)
    assert found["methods"] == ["uniformization", "simulation"] and found["agree"] and found["fit_error"] > 0


def test_any_model_can_be_simulated_by_name():
    result = hp.passage(CONFIGS / "tree.mod", method="simulation", samples=500, seed=3)
    assert np.array_equal(result.samples, hp.simulate(CONFIGS / "tree.mod", samples=500, seed=3).samples)
    with pytest.raises(hp.RunError, match=r"needs 1\.8e\+12 samples"):
        hp.passage(CONFIGS / "tree.mod", method="simulation", tolerance=1e-6)


@pytest.mark.slow
def test_the_disk_array_loses_data_at_the_rate_that_renewal_theory_gives():
    result, life = hp.passage(CONFIGS / "disks.mod"), stats.weibull_min(1.2, scale=5e4)
    # A disk fails once a mean life, and each of the two others has a stationary age.
    second = integrate.quad(life.sf, 0, 48)[0] / life.mean()
    assert result.mean() == pytest.approx(life.mean() / 3 / (2 * second), rel=0.01)
    assert result.method != "simulation" and result.error_bound < 0.01


def random_model(folder, random):
    """Two counters, with timers, rates, priorities, self-loops and an immediate transition."""
    conditions = ["", "a < 2", "b > 0", "a != b", "a + b < 3", "a > 0"]
    actions = ["", "a = (a + 1) \\% 3", "b = (b + 1) \\% 3", "a = 0", "b = a", "v = 1; a = b", "v = 1"]
    times = [delay("erlang(3, 2)"), delay("erlang(5, 3)"), rate(1.0), delay("erlang(4, 2)")]
    return timed(
        folder,
        "a, b, v",
        ("up", "", actions[1], rate(0.7)),
        ("over", "!v", actions[2], delay("erlang(2, 2)")),
        ("urgent", "a == 2 && b == 2", "a = 0", random.choice(times) + "\\priority{1}"),
        *((f"t{k}", *map(random.choice, (conditions, actions, times))) for k in range(3)),
        ("on", "v", "v = 0", "\\weight{1}"),
        ("off", "v", "v = 0; b = 0", "\\weight{2}"),
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "asked",
    [
        {"target": "a == 0"},
        {"source": "b == 1", "target": "a == 1", "exclude": "a == 2 && b == 0", "lump": True},
        {"source": "b == 1", "target": "a == 1 || v", "weighting": "embedded", "vanishing": "count"},
        {"source": "a == 1", "target": "b == 2", "weighting": "uniform"},
        {"start": "over", "stop": "up, on"},
    ],
    ids=str,
)
def test_exact_phases_agree_with_simulation_on_random_models(tmp_path, seed, asked):
    model = random_model(tmp_path, np.random.default_rng(seed))
    covers(solved(model, "simulation", samples=50_000, **asked), hp.passage(model, **asked).cdf(T), 0.011)


@pytest.mark.collective
def test_all_ranks_choose_alike():
    covers(hp.passage(CONFIGS / "hedge.mod", tolerance=0.03), hedged(T))
    covers(solved(CONFIGS / "hedge.mod", "simulation", samples=20_000), hedged(T))
    row = hp.transient(CONFIGS / "hedge.mod", "done", times=[3.0], tolerance=0.01)["measures"][0]
    assert abs(row["mean"][0] - hedged(3.0)) <= row["error_bound"]


@pytest.mark.slow
@pytest.mark.timeout(120)
def test_the_bound_covers_an_atom_that_is_small_or_early(tmp_path):
    late = hp.passage(race(tmp_path, rate(1.0), delay("det(5)")), target="x")
    assert 1 - late.cdf(5.0) <= late.error_bound < 0.005
    model = timed(
        tmp_path,
        "x, y",
        ("hit", "!y", "y = 1", "\\weight{1}"),
        ("miss", "!y", "y = 2", "\\weight{199}"),
        ("quick", "y == 1 && !x", "x = 1", delay("det(0.01)")),
        ("slow", "y == 2 && !x", "x = 1", rate(1.0)),
    )
    covers(hp.passage(model, target="x"), 0.995 * (1 - np.exp(-T)) + 0.005 * (T >= 0.01), 0.004)


def test_a_long_passage_under_two_clocks_is_simulated(tmp_path):
    model = timed(
        tmp_path,
        "a, b, x",
        ("one", "!x", "a = !a", delay("det(1)")),
        ("two", "!x", "b = !b", delay("det(1)")),
        ("end", "!x", "x = 1", rate("a == b ? 0.02 : 0")),
    )
    result = hp.passage(model, target="x", max_states=2000, samples=5000, confidence=0.9999)
    assert result.method == "simulation"
    mean_is(result, 50)
