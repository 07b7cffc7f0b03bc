"""Unbounded models need no flag, and match their formulas. Those that drift away are named."""

import math

import hydra_passage as hp
import numpy as np
import pytest
import scipy.stats
from populations import birth_and_death, busy_period_cdf, model, tandem, written

pytestmark = pytest.mark.collective
TIMES = np.array([0.2, 1.0, 4.0, 15.0])


@pytest.fixture(params=[("dnamaca", "int"), ("dnamaca", "short"), ("prism", "int")], ids="-".join)
def write(request):
    language, kind = request.param
    return lambda variables, moves: model(language, variables, moves, kind)


def prism(variables, moves):
    return model("prism", variables, moves)


def test_the_busy_period_of_mm1(team, write):
    result = hp.passage(write(*birth_and_death(1.5, 2.0, start=1)), target="n < 1", comm=team)
    assert result.error_kind == "proven" and result.report.lost_mass <= result.error_bound <= 1e-10
    assert np.abs(result.cdf(TIMES) - busy_period_cdf(1.5, 2.0, TIMES)).max() <= result.error_bound
    assert (result.mean(), result.moment(2)) == pytest.approx((2.0, 2 * 2.0 / 0.5**3), rel=1e-6)
    assert result.reach_probability == 1 and result.report.states < 100
    assert result.report.truncated and result.report.estimated == ["moments"]


def test_the_steady_state_of_mm1(team, write):
    found = hp.steady(write(*birth_and_death(1.5, 2.0)), ["n", "n > 5"], comm=team)
    for measure, truth in zip(found["measures"], (3.0, 0.75**6), strict=True):
        assert abs(measure["mean"] - truth) <= measure["error_bound"] < 1e-7
    assert found["error_kind"] == "estimated" and found["estimated"] == ["measures"]


def test_mm_infinity_is_poisson_at_every_time(team, write):
    queue, means = write(*birth_and_death(300.0, "0.5 * n")), 600 * -np.expm1(-0.5 * TIMES)
    count, below = hp.transient(queue, ["n", "n <= 520"], times=TIMES, comm=team)["measures"]
    truth = scipy.stats.poisson.cdf(520, means)
    assert count["mean"] == pytest.approx(means, rel=1e-9)
    assert np.all((below["low"] <= truth) & (truth <= below["high"])) and below["error_bound"] < 1e-10
    (settled,) = hp.steady(queue, "n", estimators="variance", comm=team)["measures"]
    assert (settled["mean"], settled["variance"]) == pytest.approx((600, 600), rel=1e-8)


def test_a_tandem_has_its_product_form_and_poisson_departures(team, write):
    queues = write(*tandem())
    found = hp.steady(queues, ["a", "b", "a + b < 1"], comm=team)["measures"]
    assert [measure["mean"] for measure in found] == pytest.approx([1.0, 1 / 0.6, 0.5 * 0.375], abs=1e-9)
    # By Burke's theorem.
    result = hp.passage(queues, start="leave", stop="leave", comm=team)
    assert np.abs(result.sf(TIMES) - np.exp(-TIMES)).max() <= result.error_bound <= 1e-10
    assert result.error_kind == "estimated" and "weights" in result.report.estimated


def test_the_sojourn_in_a_tandem_is_two_exponential_times(team, write):
    """The customers who are there at a random moment, and one more, are gone after that one's sojourn."""
    variables, moves = tandem()
    steady = hp.steady(write(variables, moves), distribution=True, comm=team)["distribution"]
    (a, b), chances = steady["states"].T, steady["probability"]
    assert chances == pytest.approx(0.5 ** (a + 1) * 0.375 * 0.625**b, abs=1e-10)
    # The slow move `begin` adds the last customer, and ends the arrivals.
    moves = [
        ("arrive", "s < 1", 1.0, {"a": 1}),
        *moves[1:],
        ("begin", "s < 1", 1e-9, {"a": 1, "s": 1}),
        ("end", "s > 0 && a + b < 1", 1e3, {"s": -1}),
    ]
    result = hp.passage(write(variables | {"s": 0}, moves), start="begin", stop="end", tolerance=1e-8, comm=team)
    rates = np.array([1.0, 0.6, 1e3])
    truth = sum(np.exp(-r * TIMES) * np.prod([q / (q - r) for q in rates if q != r]) for r in rates)
    assert result.sf(TIMES) == pytest.approx(truth, abs=5e-8)


@pytest.mark.parametrize(
    ("birth", "death", "named"), [(3.0, 2.0, "unstable"), (2.0, 2.0, "unstable"), ("1 + n * n", "n", "explosive")]
)
def test_a_model_that_drifts_away_gets_no_steady_state(team, write, birth, death, named):
    queue = write(*birth_and_death(birth, death))
    for ask in (
        lambda: hp.steady(queue, "n", tolerance=1e-3, comm=team),
        lambda: hp.check(queue, "S=? [ n < 1 ]", comm=team),
        lambda: hp.passage(queue, source="n > 2", target="n < 1", comm=team),
    ):
        with pytest.raises(hp.InputError, match=f"seems to be {named}: n has reached .* no steady state"):
            ask()


def test_a_model_that_is_unstable_only_far_out_is_named_too(team, caplog):
    """Its arrivals outgrow its service only above a million."""
    variables, moves = birth_and_death("1 + n * n / 1000000", "n")
    with pytest.raises(hp.InputError, match="seems to be unstable: n hardly ever passes"):
        hp.steady(prism(variables, moves), comm=team)
    storm = [("storm", "n >= 50 && d < 1", 1.0, {"d": 1}), ("calm", "n < 1 && d > 0", 1.0, {"d": -1})]
    with pytest.raises(hp.InputError, match="seems to be unstable: n hardly ever passes"):
        hp.steady(prism({"n": 0, "d": 0}, birth_and_death("1 + 2 * d", 2.0)[1] + storm), comm=team)
    other = [("join", "m >= 0", 1.0, {"m": 1}), ("go", "m > 0", 3.0, {"m": -1})]
    hp.steady(prism(variables | {"m": 0}, moves + other), comm=team)
    assert "may be unstable: n hardly ever passes" in caplog.text
    # A reserve that is called in at great values holds it back.
    reserve = [("call", "n > 5000 && r < 1", 1.0, {"r": 1}), ("help", "n > 0 && r > 0", "n * n", {"n": -1})]
    reserve.append(("release", "n < 1 && r > 0", 1.0, {"r": -1}))
    (found,) = hp.steady(prism(variables | {"r": 0}, moves + reserve), "n", comm=team)["measures"]
    assert found["mean"] == pytest.approx(1.0, abs=1e-5)


@pytest.mark.parametrize("trigger", [">=", "="])
def test_a_server_that_starts_at_a_threshold_makes_a_stable_queue(team, trigger, caplog):
    """The N-policy, at a load of a half."""
    moves = [
        ("come", f"!(on < 1 && n + 1 {trigger} 500)", 1.0, {"n": 1}),
        ("start", f"on < 1 && n + 1 {trigger} 500", 1.0, {"n": 1, "on": 1}),
    ]
    moves += [("serve", "on > 0 && n > 1", 2.0, {"n": -1}), ("stop", "on > 0 && n = 1", 2.0, {"n": -1, "on": -1})]
    queue = prism({"n": 1, "on": 0}, moves)
    assert hp.steady(queue, "n", comm=team)["measures"][0]["mean"] == pytest.approx(250.5)
    assert hp.passage(queue, target="n = 0", comm=team).mean() == pytest.approx(499 + 500)
    assert hp.check(queue, "P=? [ F n=0 ]", comm=team)["results"][0]["value"] == 1 and "unstable" not in caplog.text


def test_each_class_has_the_weight_of_the_paths_that_settle_in_it(team):
    moves = [("low", "m < 1", 3.0, {"m": 1}), ("high", "m < 1", 1.0, {"m": 2}), ("end", "m < 1", 4.0, {"m": 3})]
    moves += [("come", "m > 0 && m < 3", "5 * m", {"n": 1}), ("go", "n > 0", "n", {"n": -1})]
    for rules, shares in ((moves, (3 / 8, 1 / 8)), (moves[:2] + moves[3:], (3 / 4, 1 / 4))):
        found = hp.steady(prism({"m": 0, "n": 0}, rules), ["m = 2", "n"], comm=team)["measures"]
        assert [each["mean"] for each in found] == pytest.approx([shares[1], 5 * shares[0] + 10 * shares[1]], abs=1e-8)


def test_a_retrial_queue_is_unstable_just_above_a_load_of_1(team):
    def retrials(arrivals):
        moves = [
            ("take", "b < 1", arrivals, {"b": 1}),
            ("orbit", "b > 0", arrivals, {"o": 1}),
            ("leave", "b > 0", 1.0, {"b": -1}),
        ]
        return prism({"o": 0, "b": 0}, [*moves, ("retry", "b < 1 && o > 0", "0.5 * o", {"b": 1, "o": -1})])

    with pytest.raises(hp.InputError, match="seems to be unstable: o has reached"):
        hp.steady(retrials(1.02), comm=team)
    assert hp.steady(retrials(0.98), "o", comm=team)["measures"][0]["mean"] == pytest.approx(0.98**2 * 3 / 0.02)


def test_a_reward_that_lies_beyond_the_kept_states_is_not_passed_over(team, caplog):
    queue, penalty = prism(*birth_and_death(1.0, 2.0)), "n >= 50 ? 1e15 : 0"
    with pytest.raises(hp.InputError, match="depends on the states that are left out"):
        hp.steady(queue, penalty, comm=team)
    for text, truth, tolerance in [(penalty, 1e15 / 2**50, 1e-25), ("max(n - 45, 0) * 1e6", 1e6 / 2**45, 1e-10)]:
        (found,) = hp.steady(queue, text, tolerance=tolerance, comm=team)["measures"]
        assert abs(found["mean"] - truth) <= found["error_bound"] < 1e-2
    hp.passage(queue, target="n = 10", comm=team)
    hp.transient(queue, "n", times=[100.0], comm=team)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    (found,) = hp.transient(queue, "pow(2.0, n)", times=[100.0], comm=team)["measures"]
    assert "depends on the states that are left out" in caplog.text and found["error_bound"] > 1
    hp.passage(queue, source="n = 1", target="n = 0", exclude="n = 60", comm=team)
    assert "the true moments are infinite" in caplog.text


def test_a_slow_end_is_not_taken_for_none(team):
    variables, moves = birth_and_death(3.0, 2.0, start=1)
    queue = prism(variables | {"f": 0}, [*moves, ("fail", "f < 1", 1e-4, {"f": 1})])
    result = hp.passage(queue, target="n < 1 | f > 0", tolerance=1e-2, times=[1.0], moments=1, comm=team)
    assert result.reach_probability == 1 and result.mean() == pytest.approx(1e4 / 3, rel=0.05)
    text = (
        written("prism", variables | {"f": 0}, [*moves, ("fail", "f < 1", 1e-2, {"f": 1})])
        + "rewards true : 1; endrewards"
    )
    (found,) = hp.check(hp.loads(text, language="prism"), "R=? [ F n<1 | f>0 ]", tolerance=1e-6, comm=team)["results"]
    # The time is that of the failure, unless the busy period ends first.
    assert found["value"] == pytest.approx(100 * (1 - (5.01 - math.sqrt(5.01**2 - 24)) / 6), rel=1e-5)


def test_only_the_overloaded_queue_of_a_tandem_is_named(team):
    with pytest.raises(hp.InputError, match="unstable: b has reached"):
        hp.steady(prism(*tandem(1.7)), comm=team)


@pytest.mark.parametrize(
    ("birth", "death", "mean"), [(1.998, 2.0, 999), (5000.0, "n", 5000), ("1 + 2 * n", "n * n / 2000", None)]
)
def test_a_long_way_to_the_steady_state_is_not_taken_for_instability(team, birth, death, mean):
    if mean is None:
        n = np.arange(1, 6000)
        logs = np.cumsum(np.log((2 * n - 1) / (n * n / 2000)))
        mean = np.average(n, weights=np.exp(logs - logs.max()))
    (found,) = hp.steady(prism(*birth_and_death(birth, death)), "n", comm=team)["measures"]
    assert found["mean"] == pytest.approx(mean, rel=1e-8)


def test_a_reward_whose_mean_is_infinite_is_refused(team):
    queue = prism(*birth_and_death(1.2, 2.0))
    assert hp.steady(queue, "pow(1.25, n)", comm=team)["measures"][0]["mean"] == pytest.approx(1.6, rel=1e-5)
    with pytest.raises(hp.InputError, match="depends on the states that are left out, and may be infinite"):
        hp.steady(queue, "pow(2.0, n)", comm=team)


def test_an_unstable_queue_has_proven_curves_and_may_never_empty(team, caplog):
    result = hp.passage(prism(*birth_and_death(3.0, 2.0, start=1)), target="n < 1", times=TIMES, moments=1, comm=team)
    assert np.abs(result.cdf(TIMES) - busy_period_cdf(3.0, 2.0, TIMES)).max() <= result.error_bound <= 1e-10
    assert result.error_kind == "proven" and "reach_probability" in result.report.estimated
    assert result.reach_probability == pytest.approx(2 / 3, abs=1e-10) and "seems to be unstable" in caplog.text
    assert result.cdf_interval(math.inf) == pytest.approx((2 / 3, 1.0))
    assert result.mean() == result.ppf(0.7) == math.inf and result.ppf_interval(0.7) == (pytest.approx(15), math.inf)
    early, late = result.ppf_interval(0.666)
    assert late > 15 and np.prod(busy_period_cdf(3.0, 2.0, [early, late]) - 0.666) <= 0
    # Those that end are the busy periods of the queue with its rates exchanged.
    assert result.conditional().mean() == pytest.approx(1.0)


def test_a_critical_queue_has_no_mean_busy_period(team, caplog):
    queue = prism(*birth_and_death(2.0, 2.0, start=1))
    result = hp.passage(queue, target="n < 1", times=TIMES, moments=1, comm=team)
    assert np.abs(result.cdf(TIMES) - busy_period_cdf(2.0, 2.0, TIMES)).max() <= result.error_bound <= 1e-10
    assert result.mean() == math.inf
    hp.passage(queue, target="n < 1", times=TIMES, moments=1, tolerance=1e-3, comm=team)
    assert "may be far greater, or infinite" in caplog.text


def test_a_growing_population_dies_out_as_kendall_says(team):
    result = hp.passage(prism(*birth_and_death("2 * n", "n", start=1)), target="n < 1", quantiles=[0.4], comm=team)
    t = result.grid()
    assert np.abs(result.cdf(t) - np.expm1(t) / (2 * np.exp(t) - 1)).max() <= result.error_bound <= 1e-9
    assert result.reach_probability == pytest.approx(0.5, abs=1e-10) and result.ppf(0.4) == pytest.approx(math.log(3))
    found = hp.check(prism(*birth_and_death("3 * n", "n", start=1)), ["P=? [ F n=0 ]", "P=? [ G n>0 ]"], comm=team)
    assert [each["value"] for each in found["results"]] == pytest.approx([1 / 3, 2 / 3], abs=1e-10)
    assert found["error_kind"] == "estimated" and found["results"][0]["interval"] == pytest.approx((1 / 3, 1))


def test_an_explosion_is_named_and_its_bounds_hold(team):
    exploding = prism({"n": 1}, [("birth", "n > 0", "n * n", {"n": 1})])
    found = hp.transient(exploding, "n < 3", times=[1.0], comm=team)
    (measure,), truth = found["measures"], (4 * math.exp(-1) - math.exp(-4)) / 3
    assert "seems to be explosive" in found["shortfall"] and measure["low"] <= truth <= measure["high"]
    # A passage that ends first does not mind.
    assert hp.passage(exploding, target="n >= 50", comm=team).mean() == pytest.approx(sum(np.arange(1.0, 50) ** -2))


def test_a_counter_that_grows_for_ever_does_not_hide_a_distant_target(team):
    moves = [("tick", "c >= 0", 5.0, {"c": 1}), ("step", "m >= 0", 1.0, {"m": 1}), ("fail", "m < 1", 1.0, {"m": 1000})]
    result = hp.passage(prism({"c": 0, "m": 0}, moves), target="m >= 150", tolerance=1e-6, comm=team)
    assert result.reach_probability == 1 and result.mean() == pytest.approx(0.5 + 149 / 2, rel=1e-5)


def test_a_target_that_no_state_meets(team, caplog):
    queue = prism(*birth_and_death(1.0, 2.0))
    with pytest.raises(hp.InputError, match=r"no target state: none of the \S+ likeliest states"):
        hp.passage(queue, target="n < 0", comm=team)
    result = hp.passage(queue, target="n < 0", times=[5.0], comm=team)
    assert result.cdf_interval(5.0) == pytest.approx((0, 0), abs=1e-10) and "likeliest states" in caplog.text


def test_a_smaller_tolerance_finds_a_rare_target_and_little_else(team):
    """Three independent counts, of which only one must go far."""
    moves = [
        (f"{way}_{v}", *rule, {v: step})
        for v in "xyz"
        for way, rule, step in [("up", (f"{v} >= 0", 1.0), 1), ("down", (f"{v} > 0", f"2.0 * {v}"), -1)]
    ]
    counts = prism(dict.fromkeys("xyz", 0), moves)
    bounded = hp.loads(
        "ctmc module m x : [0..20]; [] x<20 -> 1:(x'=x+1); [] x>0 -> 2*x:(x'=x-1); endmodule", language="prism"
    )
    truth = hp.passage(bounded, target="x = 20", times=[3.0], tolerance=1e-40, comm=team).cdf(3.0)
    asked = {"target": "x >= 20", "times": [3.0], "quantiles": [], "moments": 0, "comm": team}
    assert hp.passage(counts, **asked).cdf_interval(3.0)[0] == 0
    result = hp.passage(counts, tolerance=1e-4 * truth, **asked)
    low, high = result.cdf_interval(3.0)
    assert truth < 1e-22 and low <= truth <= high <= low * 1.001
    # The box that holds the kept states is 20 by 23 by 23 or more.
    assert result.report.states < 20 * 23 * 23 / 2


def test_a_threshold_between_the_bounds_keeps_more_states(team, caplog):
    queue = prism(*birth_and_death(1.0, 2.0))
    value = hp.check(queue, "P=? [ F<=20 n>=12 ]", comm=team)["results"][0]["value"]
    texts = [
        f"P>={value * (1 - 1e-5)!r} [ F<=20 n>=12 ]",
        f"P>={value * (1 + 1e-5)!r} [ F<=20 n>=12 ]",
        "P>0 [ F<=1 n>=30 ]",
    ]
    found = hp.check(queue, texts, tolerance=1e-2, comm=team)["results"]
    assert [each["value"] for each in found] == [True, False, True] and found[2]["interval"][0] > 0
    assert "within its error bound" not in caplog.text


def test_rewards_and_the_next_step(team):
    text = "ctmc module m n : int; [] true -> 3:(n'=n+1); [] n>0 -> n:(n'=n-1); endmodule rewards true : n; endrewards"
    texts = ["R=? [ I=2 ]", "R=? [ C<=2 ]", "R=? [ S ]", "R=? [ F n=2 ]", "P=? [ X n=1 ]", "S=? [ n=0 ]"]
    truths = 3 * -math.expm1(-2), 3 * (2 + math.expm1(-2)), 3.0, 1 / 3, 1.0, math.exp(-3)
    found = hp.check(hp.loads(text, language="prism"), texts, comm=team)["results"]
    for each, truth in zip(found, truths, strict=True):
        assert abs(each["value"] - truth) <= each["error_bound"] + 1e-15 and each["error_bound"] < 1e-7
    assert [each["error_kind"] for each in found[:3]] == ["estimated"] * 3


def test_counts_may_fall_below_zero_and_outgrow_a_word(team):
    moves = [(f"step_{v}", f"{v} > -1000000000", 1.0, {v: -(3**k) * 1000}) for k, v in enumerate("uvwx")]
    walk = prism(dict.fromkeys("uvwx", 0), moves)
    found = hp.transient(walk, ["u", "x"], times=[1.0], truncate=True, tolerance=1e-8, comm=team)["measures"]
    assert [each["mean"][0] for each in found] == pytest.approx([-1000, -27000], rel=1e-6)


def test_a_likely_state_beyond_the_type_is_still_a_fault(team):
    queue = model("dnamaca", *birth_and_death(1.0, 2.0, start=32760), kind="short")
    with pytest.raises(hp.InputError, match="sets n to 32768"):
        hp.passage(queue, target="n < 1", comm=team)
