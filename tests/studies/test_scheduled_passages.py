"""Passages of models under a schedule, against an ODE solver and against matrix exponentials."""

import pickle

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.errors import InputError, RunError
from hydra_passage.languages.schedule import schedule_of
from hydra_passage.problems.question import Question
from hydra_passage.problems.run import Run, keeping
from hydra_passage.problems.scheduled_start import drawn_starts
from schedules import DAY, EMPTY, PERIOD, QUEUE, Dense, N, dense, generator_of, queue
from scipy.integrate import quad
from scipy.linalg import expm
from support import CONFIGS

TIMES = [0.0, 0.3, 1.0, 2.6, 7.0, 23.0, 60.0]


def weights(chain, time, sources, weighting, by_ode=False):
    p, q = chain.moved(chain.first(EMPTY), 0.0, time, by_ode), chain.matrices[chain.row(time)]
    every = {"stationary": p, "embedded": -p * q.diagonal(), "entry": (p * ~sources) @ q, "uniform": 1.0}
    return every[weighting] * sources


def close(result, found, expected):
    assert np.abs(np.asarray(found) - expected).max() <= min(result.error_bound + 2e-12, 1e-9)


@pytest.mark.parametrize("weighting", ["stationary", "embedded", "entry", "uniform"])
@pytest.mark.parametrize(("period", "at"), [(None, 1.7), (None, 4.5), (PERIOD, 2.25), (PERIOD, 9.4)])
def test_a_passage_from_a_moment_matches_an_ode_solver(period, at, weighting):
    asked = {"source": "n >= 2 & n <= 4", "target": "n = 7", "weighting": weighting}
    result = hp.passage(queue(), **asked, schedule=DAY, period=period, at=at, times=TIMES)
    chain, at = dense(period), at % (period or np.inf)
    start = weights(chain, at, (N >= 2) & (N <= 4), weighting, by_ode=True)
    ends = [chain.stopped(N == 7).moved(start / start.sum(), at, at + t, by_ode=True) for t in TIMES]
    close(result, result.cdf(TIMES), [x[7] for x in ends])
    densities = [x @ chain.stopped(N == 7).matrices[chain.row(at + t)][:, 7] for x, t in zip(ends, TIMES, strict=True)]
    assert result.pdf(TIMES) == pytest.approx(densities, abs=1e-10)
    assert result.error_bound < 1e-9 and result.error_kind == "estimated"
    # The last row turns arrivals away from 5 on.
    assert (result.reach_probability == 1) == bool(period)


@pytest.mark.collective
@pytest.mark.parametrize("timing", [{"period": 1, "at": 0.2}, {"at": 0.2}, {"period": 1}])
def test_the_engines_give_what_small_chains_get_without_them(timing, engine, monkeypatch):
    rows = {"time": [0, 0.4], "lam": [0.5, 0.1]}
    asked = {"source": "n < 2", "target": "n = 0 | n = 2", "schedule": rows, "times": TIMES[:4], **timing}
    small = hp.passage(model := hp.loads(QUEUE, language="prism", top=2), **asked)
    monkeypatch.setattr("hydra_passage.equations.pieces._FEW_STATES", 0)
    result = hp.passage(model, **asked, engine=engine)
    assert result.cdf(TIMES[:4]) == pytest.approx(small.cdf(TIMES[:4]), abs=1e-11)


@pytest.mark.collective
@pytest.mark.parametrize("weighting", ["stationary", "entry", "uniform"])
def test_all_the_starts_in_a_period_are_mixed_by_their_weights(weighting):
    asked = {"source": "n >= 2 & n <= 4", "target": "n = 7", "exclude": "n = 0", "weighting": weighting}
    result, chain = hp.passage(queue(), **asked, schedule=DAY, period=PERIOD), dense(PERIOD)
    stopped, sources = chain.stopped((N == 7) | (N == 0)), (N >= 2) & (N <= 4)
    for t in (0.3, 2.6, 17.5):
        ends = chain.over_the_starts(lambda s, t=t: stopped.moved(weights(chain, s, sources, weighting), s, s + t), t)
        close(result, result.cdf(t), ends[7] / ends.sum())
        assert result.pdf(t) == pytest.approx((result.cdf(t + 1e-5) - result.cdf(t - 1e-5)) / 2e-5, abs=1e-8)
    assert result.reach_probability == pytest.approx(result.cdf(1e4), abs=1e-10)
    assert result.mean() == np.inf and result.conditional().cdf(1e4) == pytest.approx(1)


@pytest.mark.parametrize("timing", [{"period": PERIOD}, {"period": PERIOD, "at": 3}, {"at": 1}])
def test_moments_quantiles_and_the_transform_agree_with_the_curve(timing):
    result = hp.passage(queue(), source="n = 1", target="n = 4", exclude="n = 0", schedule=DAY, **timing)
    law, edges = result.conditional(), np.arange(0, 80, 0.25)
    nodes, shares = np.polynomial.legendre.leggauss(12)
    t = (edges[:, None] + (nodes + 1) / 8).ravel()
    later, shares = law.sf(t), np.tile(shares / 8, len(edges))
    assert law.mean() == pytest.approx(shares @ later, rel=1e-8)
    assert law.moment(3) == pytest.approx(shares @ (3 * t**2 * later), rel=1e-6)
    assert law.lst(0.7 + 2j) == pytest.approx(1 - (0.7 + 2j) * shares @ (np.exp(-(0.7 + 2j) * t) * later), abs=1e-8)
    assert law.cdf(law.ppf([0.1, 0.99])) == pytest.approx([0.1, 0.99], abs=1e-10)


@pytest.mark.collective
@pytest.mark.parametrize("timing", [{"period": 3}, {"period": 3, "at": 0.5}, {"at": 200}])
def test_equal_rows_give_the_passage_with_no_schedule(timing):
    asked = {"source": "n <= 1", "target": "n = 5", "weighting": "stationary"}
    plain = hp.passage(hp.loads(QUEUE, language="prism", lam=0.7), **asked, times=TIMES)
    result = hp.passage(queue(), **asked, schedule={"time": [0, 1], "lam": [0.7, 0.7]}, **timing, times=TIMES)
    assert result.cdf(TIMES) == pytest.approx(plain.cdf(TIMES), abs=1e-7 if "period" not in timing else 1e-10)
    assert result.moment(2) == pytest.approx(plain.moment(2), rel=1e-7)


WEAR = """ctmc
const double wear = 1; const double fix = 1;
module unit
  n : [0..6] init 0;
  [] n < 6 -> wear : (n' = n + 1);
  [] n > 0 & n < 3 -> fix : (n' = n - 1);
endmodule
"""


@pytest.mark.collective
@pytest.mark.parametrize("at", [0.0, None])
def test_a_passage_of_many_thousand_periods_is_summed_up(at):
    rows = {"time": [0, 0.4], "wear": [1e-3, 0], "fix": [0, 1e-3]}
    result = hp.passage(hp.loads(WEAR, language="prism"), target="n = 6", schedule=rows, period=1, at=at)
    up, down = np.diag(np.full(6, 1e-3), 1), np.diag([1e-3, 1e-3, 0, 0, 0, 0], -1)
    chain = Dense([0, 0.4], map(generator_of, (up, down)), 1.0)

    def cdf(start, periods):
        return np.linalg.matrix_power(chain.moved(np.eye(7), start, start + 1), periods)[0, 6]

    for periods in (3000, 40_000, 200_000):
        expected = cdf(0.0, periods) if at == 0 else chain.over_the_starts(lambda s, n=periods: cdf(s, n), 0.0)
        assert abs(result.cdf(periods) - expected) <= result.error_bound < 1e-7
    assert result.mean() == pytest.approx(result.sf(np.arange(0, 1e6, 4000) + 2000).sum() * 4000, rel=1e-3)


def test_a_passage_of_too_many_periods_is_refused_unless_a_horizon_ends_it():
    rows = {"time": [0, 0.4], "wear": [1e-5, 0], "fix": [1, 2]}
    with pytest.raises(RunError, match=r"the passage lasts .* periods"):
        hp.passage(hp.loads(WEAR, language="prism"), target="n = 6", schedule=rows, period=1, at=0)
    asked = {"target": "n = 2", "schedule": rows, "period": 1, "at": 0, "horizon": 365}
    within = hp.passage(hp.loads(WEAR, language="prism"), **asked)
    rates = [[[0, wear, 0], [fix, 0, wear], [0, 0, 0]] for wear, fix in zip(rows["wear"], rows["fix"], strict=True)]
    expected = Dense(rows["time"], map(generator_of, np.array(rates)), 1.0).moved(np.eye(3)[0], 0, 364.5)[2]
    assert abs(within.cdf(364.5) - expected) <= within.error_bound < 1e-10


@pytest.mark.collective
def test_a_chain_that_takes_many_periods_to_mix_reaches_its_periodic_state():
    rows, scale = {"time": [0, 0.002], "lam": [0.2, 1.5]}, 0.005
    result = hp.passage(queue(), source="n < 8", target="n = 8", schedule=rows, period=scale, at=0.001, times=[0.01])
    rates = [np.diag(np.full(8, lam), 1) + np.diag(np.ones(8), -1) for lam in rows["lam"]]
    chain = Dense(rows["time"], map(generator_of, rates), scale)
    start = weights(chain, 0.001, N < 8, "stationary")
    expected = chain.stopped(N == 8).moved(start / start.sum(), 0.001, 0.011)[8]
    assert abs(result.cdf(0.01) - expected) <= result.error_bound < 1e-8


@pytest.mark.parametrize("at", [100.0, None])
def test_rows_that_are_long_against_the_rates_are_followed_to_their_ends(at):
    rows = {"time": [0, 100.01], "mu": [200, 50]}
    result = hp.passage(queue(), source="n = 1", target="n = 0", weighting="uniform", schedule=rows, period=300, at=at)
    fast, slow = (generator_of(np.diag(1.0 * (N[:-1] > 0), 1) + np.diag(np.full(8, mu), -1)) for mu in rows["mu"])

    def cdf(first, second, before, t=0.03):
        return (expm(first * min(before, t)) @ expm(second * max(t - before, 0)))[1, 0]

    expected = cdf(fast, slow, 0.01)
    if at is None:
        ends = (quad(lambda u, pair=pair: cdf(*pair, u), 0, 0.03)[0] for pair in ((fast, slow), (slow, fast)))
        expected = (sum(ends) + 99.98 * cdf(fast, slow, 1) + 199.96 * cdf(slow, fast, 1)) / 300
    close(result, result.cdf(0.03), expected)


@pytest.mark.collective
@pytest.mark.parametrize("seed", range(4))
def test_random_models_whose_rows_have_other_moves_match_an_ode_solver(seed):
    rng, size = np.random.default_rng(seed), 7
    rates = rng.exponential(1.0, (3, size, size)).round(3) * (rng.random((3, size, size)) < 0.25) * (1 - np.eye(size))
    rates[np.arange(size) % 3, np.arange(size), (np.arange(size) + 1) % size] += 0.5
    pairs = list(zip(*np.nonzero(rates.sum(axis=0)), strict=True))
    text = "ctmc\n" + "".join(f"const double r{i}{j} = 1;\n" for i, j in pairs) + "module m x : [0..6] init 0;\n"
    text += "".join(f"[] x = {i} -> r{i}{j} : (x' = {j});\n" for i, j in pairs) + "endmodule"
    rows = {"time": [0, 0.7, 1.1]} | {f"r{i}{j}": rates[:, i, j] for i, j in pairs}
    asked = {"source": "x < 4", "target": "x >= 3 & x < 6", "exclude": "x = 6"}
    result = hp.passage(hp.loads(text, language="prism"), **asked, schedule=rows, period=2, at=0.9)
    chain, x = Dense(rows["time"], map(generator_of, rates), 2.0), np.arange(size)
    start = chain.moved(chain.first(1.0 * (x == 0)), 0, 0.9, by_ode=True) * (x < 4)
    # The source 3 is a target too, so it starts in a copy that nothing enters.
    copies = [generator_of(np.pad(np.vstack([own * (x < 3)[:, None], own[3]]), ((0, 0), (0, 1)))) for own in rates]
    start, passage = np.append(start * (x != 3), start[3]) / start.sum(), Dense(rows["time"], copies, 2.0)
    close(result, result.cdf(TIMES[:6]), [passage.moved(start, 0.9, 0.9 + t, True)[3:6].sum() for t in TIMES[:6]])


@pytest.mark.collective
@pytest.mark.parametrize("at", [2.0, None])
def test_start_actions_are_weighted_by_their_flux(at):
    result, chain = hp.passage(queue(), start="arrive", stop="serve", schedule=DAY, period=PERIOD, at=at), dense(PERIOD)
    waiting = Dense(DAY["time"], [np.triu(q) for q in chain.matrices], PERIOD)

    def running(s, t):
        flux = chain.moved(chain.first(EMPTY), 0, s) @ np.triu(chain.matrices[chain.row(s)], 1)
        return np.array([waiting.moved(flux, s, s + t).sum(), flux.sum()])

    left, whole = running(at, 0.8) if at else chain.over_the_starts(lambda s: running(s, 0.8), 0.8)
    close(result, result.sf(0.8), left / whole)


@pytest.mark.parametrize("timing", [{"period": PERIOD, "at": 1.0}, {"at": 1.0}, {"period": PERIOD}])
def test_a_horizon_ends_the_passages_that_are_not_excluded(timing):
    asked = {"source": "n = 3", "weighting": "uniform", "target": "n = 7", "exclude": "n = 0", "horizon": 6.5}
    result, chain = hp.passage(queue(), **asked, schedule=DAY, **timing), dense(timing.get("period"))

    def ends(t):
        def moved(s):
            return chain.stopped((N == 7) | (N == 0)).moved(1.0 * (N == 3), s, s + t)

        return moved(1.0) if "at" in timing else chain.over_the_starts(moved, t) / PERIOD

    close(result, [result.cdf(2.0), result.reach_probability], [ends(2.0)[7], 1 - ends(6.5)[0]])
    (atom,) = result.report.atoms
    assert atom == {"at": 6.5, "probability": pytest.approx(ends(6.5)[1:7].sum(), abs=1e-10)}
    law, t = result.conditional(), (np.arange(2600) + 0.5) / 400
    assert law.ppf(0.9999) == 6.5 and law.mean() == pytest.approx(law.sf(t).sum() / 400, rel=1e-6)


CHOICE = r"""\model{ \statevector{ \type{short}{ x } } \initial{ x = 0; }
\constant{a}{1.0} \constant{w}{1.0} \constant{g}{1}
\transition{go}{ \condition{x == 0} \action{next->x = 1;} \rate{a} }
\transition{good}{ \condition{x == g} \action{next->x = 2;} \weight{w} }
\transition{bad}{ \condition{x == g} \action{next->x = 3;} \weight{1.0} } }"""


@pytest.mark.collective
def test_immediate_choices_follow_the_row_and_can_be_counted(caplog):
    model, rows = hp.loads(CHOICE, language="dnamaca"), {"time": [0, 1], "a": [1, 2], "w": [1, 3]}
    good = hp.passage(model, target="x == 2", schedule=rows)
    assert good.reach_probability == pytest.approx((1 - np.exp(-1)) / 2 + 0.75 * np.exp(-1), abs=1e-12)
    passing = hp.passage(model, target="x == 1", vanishing="count", schedule=rows, times=[1.5])
    assert passing.sf(1.5) == pytest.approx(np.exp(-2), abs=1e-10)
    assert hp.passage(model, target="x == 1 || x == 2", schedule=rows).report.vanishing_matters
    with pytest.raises(InputError, match="changes which states vanish"):
        hp.passage(model, target="x == 2", schedule={"time": [0, 1], "g": [1, 7]})


TIMER = r"""\model{ \statevector{ \type{short}{ x } } \initial{ x = 0; } \constant{a}{1.0} \constant{r}{3.0}
\transition{done}{ \condition{x == 0} \action{next->x = 1;} \delay{erlang(r, 2)} }
\transition{lost}{ \condition{x == 0} \action{next->x = 1;} \rate{a} } }"""


def test_a_timer_keeps_its_age_through_a_change_and_its_delay_cannot_change():
    model = hp.loads(TIMER, language="dnamaca")
    result = hp.passage(model, target="x == 1", schedule={"time": [0, 0.5], "a": [0, 2]})
    assert result.sf(1.0) == pytest.approx(4 * np.exp(-3 - 1), abs=1e-10)
    with pytest.raises(InputError, match="changes the delay of 'done'"):
        hp.passage(model, target="x == 1", schedule={"time": [0, 0.5], "r": [1, 2]})


def test_a_timer_that_a_row_disables_starts_anew_or_is_refused():
    model = hp.loads(TIMER.replace("x == 0", "x == 0 && r2", 1).replace("{1.0}", r"{0} \constant{r2}{1}"), "dnamaca")
    asked = {"schedule": {"time": [0, 1, 2], "r2": [1, 0, 1]}, "times": [3.0]}
    for function in (hp.passage, hp.transient):
        with pytest.raises(InputError, match="may disable 'done' while its timer runs"):
            function(model, target="x == 1", **asked)
    low, high = hp.simulate(model, target="x == 1", confidence=0.9999, **asked).cdf_interval(3.0)
    assert low < 1 - (4 * np.exp(-3)) ** 2 < high < 1 - 7 * np.exp(-6)


@pytest.mark.parametrize("at", [32.3, 56.3, 24008.3, 8.1 + 0.2])
def test_a_time_that_rounding_puts_just_before_a_change_is_at_it(at):
    desk = hp.network(nodes={"d": {"arrivals": 2.0, "rate": 1.0, "capacity": 6}}, passage={"measure": "queueing"})
    rota = {"schedule": {"time": [0, 8.3, 12], "nodes.d.servers": [4, 1, 4]}, "period": 24}
    assert hp.passage(desk, at=at, **rota).cdf(0.5) == pytest.approx(hp.passage(desk, at=8.3, **rota).cdf(0.5))
    model, rows = hp.loads(TIMER, language="dnamaca"), {"time": [0, 8.3], "a": [1, 2]}
    found = hp.transient(model, "a", times=[at, at - 1e-6], schedule=rows, period=24)
    assert found["measures"][0]["mean"] == pytest.approx([2, 1])


def test_a_start_that_rounding_puts_just_before_the_period_ends_is_at_0():
    assert schedule_of({"time": [0, 0.05], "a": [1, 2]}, 0.1, 0.3).at == 0


def test_the_constants_that_are_not_scheduled_have_derivatives_and_sizes():
    # The model is unstable with its own arrivals, and the schedule makes it M/M/1.
    desk = hp.network(nodes={"d": {"arrivals": 9.0, "rate": 3.0, "servers": 1}})
    rota = {"schedule": {"time": [0, 1], "nodes.d.arrivals": [1, 1]}, "period": 2, "at": 0}
    slopes = hp.passage(desk, sensitivity="all", times=[1], quantiles=[], **rota).sensitivities
    assert list(slopes) == ["nodes.d.rate"] and slopes["nodes.d.rate"]["mean"] == pytest.approx(-1 / 4, rel=1e-6)
    assert hp.size(desk, {"nodes.d.rate": (2.0, 6.0)}, "mean <= 0.25", **rota).value == pytest.approx(5, rel=1e-6)
    with pytest.raises(InputError, match="column of the schedule, and so has no one value"):
        hp.passage(desk, sensitivity="nodes.d.arrivals", **rota)
    with pytest.raises(InputError, match="column of the schedule, and so has no one value"):
        hp.size(desk, {"nodes.d.arrivals": (1.0, 2.0)}, "mean <= 1", **rota)
    with pytest.raises(InputError, match=r"the keyword at=\["):
        hp.sweep(desk, {"at": [0, 1]}, schedule=rota["schedule"], period=2)


def test_a_model_needs_no_value_of_its_own_for_a_scheduled_constant_to_have_derivatives(tmp_path):
    text = "ctmc const double a; const double b = 2; module m x : [0..1]; [] x = 0 -> a * b : (x'=1); endmodule"
    path = tmp_path / "step.sm"
    path.write_text(text)
    found = hp.passage(path, target="x = 1", schedule={"time": [0, 1], "a": [1, 3]}, times=[1.5], sensitivity="all")
    assert list(found.sensitivities) == ["b"]
    assert found.sensitivities["b"]["cdf"] == pytest.approx([2.5 * np.exp(-5)], rel=1e-6)


def test_a_column_of_durations_is_refused():
    with pytest.raises(InputError, match="column 'time'"):
        schedule_of({"time": np.array([0, 2], "timedelta64[h]"), "a": [1, 2]}, None, None)


def test_pepa_rates_can_be_scheduled_also_for_one_copy():
    model = hp.loads("r = 1.0; P = (a, r).Q; Q = (b, 2.0).P; P <> P", language="pepa")
    result = hp.passage(model, probe="P::b:start, a:stop", schedule={"time": [0, 1], "r": [1, 3]}, period=2, at=0.5)
    assert result.sf(1.0) == pytest.approx(np.exp(-2), abs=1e-10)


@pytest.mark.parametrize("timing", [{"period": PERIOD}, {"at": 1.0}])
def test_a_pickle_answers_new_questions(timing):
    result = hp.passage(queue(), target="n = 4", schedule=DAY, **timing)
    copy = pickle.loads(pickle.dumps(result))
    assert [copy.cdf(31.0), copy.moment(3), copy.ppf(0.99)] == pytest.approx(
        [result.cdf(31.0), result.moment(3), result.ppf(0.99)], rel=1e-9
    )


@pytest.mark.collective
def test_stored_chains_checkpoints_and_unpruned_chains_give_the_same(shared_path):
    asked = {"source": "n < 3", "target": "n = 6", "schedule": DAY, "period": PERIOD, "at": 1, "times": TIMES}
    plain = hp.passage(queue(), **asked)
    hp.generate(queue(), shared_path / "queue.h5")
    saved = [hp.passage(queue(), **asked, checkpoint=shared_path / "saved") for _ in range(2)]
    for result in (hp.passage(shared_path / "queue.h5", **asked), hp.passage(queue(), **asked, prune=False), *saved):
        assert result.cdf(TIMES) == pytest.approx(plain.cdf(TIMES), abs=1e-11)
    assert saved[1].report.iterations < saved[0].report.iterations


def test_the_cases_of_a_sweep_share_the_periodic_steady_state():
    asked = {"source": "n < 3", "target": "n = 3", "schedule": DAY, "period": PERIOD}
    alone = hp.passage(queue(), **asked, at=3)
    with keeping():
        later = [hp.passage(queue(), **asked, at=at) for at in (1, 3)][1]
    assert later.cdf(2.0) == alone.cdf(2.0) and later.report.iterations < alone.report.iterations


@pytest.mark.collective
def test_drawn_starts_have_the_law_of_the_weights():
    question = Question("n >= 2 & n <= 4", "n = 7", weighting="entry", schedule=schedule_of(DAY, PERIOD, None))
    drawn, chain = drawn_starts(Run(), queue(), question, 40_000, 1), dense(PERIOD)
    early = chain.over_the_starts(
        lambda s: np.outer([s < 1.8, 1], weights(chain, s, (N >= 2) & (N <= 4), "entry")), 3.2
    )
    found = [np.mean((drawn.states[:, 0] == n) & (drawn.moments < 1.8)) for n in (2, 3, 4)]
    assert found == pytest.approx(early[0, 2:5] / early[1].sum(), abs=0.008)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"target": "n = c"}, "the target condition depends on a scheduled constant"),
        ({"source": "n = c"}, "the source condition depends on a scheduled constant"),
        ({"source": "n > 0 & n < 3"}, "no stationary weight at that moment"),
        ({"target": "n = 9"}, "no target state"),
        ({"lump": True}, "lump=True does not go with schedule="),
        ({"method": "euler"}, 'method="euler" does not go with schedule='),
        ({"clock": "n"}, 'clock= does not go with schedule=; use method="simulation"'),
        ({"schedule": {"time": [0], "lamb": [1]}}, "unknown column 'lamb'; did you mean 'lam'"),
        ({"schedule": {"time": [0, 1], "c": [1, 2.5]}}, "row 2: at time 1, .*c"),
        ({"schedule": {"time": [0, 1], "lam": [1, -2]}}, "under the row for time 1 of schedule, row 2"),
    ],
)
def test_what_cannot_be_answered_is_refused_by_name(asked, message):
    with pytest.raises(InputError, match=message):
        hp.passage(queue(), **{"target": "n = 4", "schedule": DAY} | asked)


def counters():
    """One counter that is pushed up at the rate r, in each further language, with the name of that constant."""
    built = hp.Builder()
    n = built.variable("n", initial=0)
    built.transition("up", rate=built.parameter("r", 1.0), when=n < 2, update={n: n + 1})
    moves = '[{ action = "up", rate = "r", update = { n = "n + 1" } }]'
    text = 'kind = "automata"\ntruncate = 2\nconstants = { r = 1.0 }\n'
    text += f"[automata.a]\nstate = {{ n = 0 }}\ntransitions = {moves}"
    return built, hp.loads(text, language="toml")


@pytest.mark.parametrize("which", range(2))
def test_built_models_and_automata_take_a_schedule(which):
    result = hp.passage(counters()[which], target="n == 2", schedule={"time": [0, 1, 2], "r": [0, 3, 0.5]}, at=0.5)
    assert result.sf(2.5) == pytest.approx(4.5 * np.exp(-3.5), abs=1e-10)


def test_a_net_with_immediate_transitions_takes_a_schedule():
    asked = {"target": "Away == 2 && Checked == 0 && Busy == 2", "times": [0.5, 2.0]}
    plain = hp.passage(hp.load(CONFIGS / "shop.pnml", speed=3), **asked)
    result = hp.passage(CONFIGS / "shop.pnml", **asked, schedule={"time": [0, 5], "speed": [3, 0.5]})
    assert result.cdf(asked["times"]) == pytest.approx(plain.cdf(asked["times"]), abs=1e-10)


@pytest.mark.parametrize(
    ("file", "column", "message"),
    [
        ("tandem-automata.toml", "automata.first.state.n", "cannot be put on a chain that is cut"),
        ("g-queue.toml", "servers", "cannot be put on a chain that is cut"),
        ("g-queue.toml", "arival", "unknown column 'arival'"),
        ("shop.pnml", "jobs", "changes the model's variables or its initial state"),
    ],
)
def test_cut_chains_and_changing_initial_states_are_refused(file, column, message):
    with pytest.raises(InputError, match=message):
        hp.passage(CONFIGS / file, target="true", schedule={"time": [0, 1], column: [1, 2]})
