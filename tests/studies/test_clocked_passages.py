"""A clock and a horizon, together with everything else that a passage can be asked with."""

import math
import pickle
import signal

import hydra_passage as hp
import numpy as np
import pytest
from commands import run  # noqa: F401
from hydra_passage.core import progress
from hydra_passage.problems import time_change
from hydra_passage.solvers.rewards import coefficients
from reward_models import Case, atoms_of, machine, takacs
from scipy import integrate, stats
from stopping import SignalAt
from support import CONFIGS

WORKSHOP, PUMP = CONFIGS / "workshop.sm", CONFIGS / "pump.mod"
QUESTIONS = {
    "clock": {"clock": "at > 0 ? 40 : 0", "target": '"stopped"'},
    "horizon": {"horizon": 30, "target": "up_a = 0", "exclude": "up_b = 0"},
    "both": {"clock": "min(6 - up_a - up_b, 2)", "horizon": 20, "target": "up_a = 0", "exclude": "up_b = 0"},
}
EACH_KIND = pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)


def figures(result):
    ending = result.conditional()
    return [result.reach_probability, *result.cdf([0, 1, 7, 25, 400]), ending.mean(), ending.std(), ending.ppf(0.6)]


def written(folder, text, name="model.mod"):
    (folder / name).write_text(text)
    return folder / name


def unit(failing, mending):
    """A DNAmaca machine that goes down and comes up with these timings."""
    return rf"""\model{{ \statevector{{\type{{int}}{{down}}}} \initial{{down = 0;}}
      \transition{{fail}}{{\condition{{down == 0}} \action{{next->down = 1;}} {failing}}}
      \transition{{mend}}{{\condition{{down == 1}} \action{{next->down = 0;}} {mending}}} }}"""


@pytest.mark.collective
@pytest.mark.parametrize("method", ["auto", "uniformization", "polynomial", "shift-invert", "euler", "laguerre"])
def test_every_method_takes_a_clock_alone_or_a_horizon_alone(method):
    case, y = Case(21, levels=(0, 1, 2.5), target=True, exclude=True), np.array([0, 1, 4])
    assert case.solved(method=method).cdf(y) == pytest.approx(case.unbounded_cdf(y), abs=1e-9)
    case.reward[:] = 1
    capped = case.solved(clock=None, horizon=5, method=method)
    reach = case.lst(0, 5)
    assert capped.cdf([*y, 5, 9]) == pytest.approx([*case.unbounded_cdf(y), reach, reach], abs=1e-9)
    assert atoms_of(capped) == pytest.approx({5: case.atom(1, 5)}, abs=1e-9)
    ending = capped.conditional()
    assert [ending.mean(), ending.moment(3)] == pytest.approx([case.moment(1, 5), case.moment(3, 5)], rel=1e-8)
    assert capped.lst(1 + 2j) == pytest.approx(case.lst(1 + 2j, 5), abs=1e-9)


@pytest.mark.parametrize("horizon", [1e-6, 0.7, 40.0, 1e9])
@pytest.mark.parametrize(("clock", "speed"), [(None, 1), ("3", 3)])
def test_a_horizon_truncates_an_exponential_time(horizon, clock, speed):
    found = hp.passage(machine(2, 1), target=[1], horizon=horizon, clock=clock)
    left = math.exp(-2 * horizon)
    assert found.mean() == pytest.approx(-speed * math.expm1(-2 * horizon) / 2, rel=1e-9)
    assert found.moment(2) == pytest.approx(speed**2 * stats.gamma(2).cdf(2 * horizon) / 2, rel=1e-8)
    assert atoms_of(found).get(speed * horizon, 0) == pytest.approx(left, abs=1e-10)
    assert found.ppf([0.5, 1]) == pytest.approx([speed * min(math.log(2) / 2, horizon), speed * horizon])
    assert found.isf(1e-5) == pytest.approx(speed * min(math.log(1e5) / 2, horizon))
    assert found.grid()[-1] <= speed * min(horizon, 4) * 1.01


def test_a_path_that_can_reach_no_target_earns_until_the_horizon():
    chain = hp.from_generator([[0, 1, 3], [0, 0, 0], [0, 0, 0]])
    timed = hp.passage(chain, source=[0], target=[1], horizon=2)
    assert timed.reach_probability == 1 and atoms_of(timed) == pytest.approx({2: 0.75 + math.exp(-8) / 4})
    earned = hp.passage(chain, source=[0], target=[1], horizon=2, clock="state == 2")
    assert earned.sf([0, 1.5]) == pytest.approx(-0.75 * np.expm1([-8, -2]))


def test_a_source_that_is_a_target_is_left_first():
    found = hp.passage(machine(1, 2), source=[0], target=[0], clock="state == 1", horizon=50)
    assert found.cdf([0.1, 1]) == pytest.approx(stats.expon(scale=0.5).cdf([0.1, 1]))


def test_the_files_target_holds_unless_it_is_false():
    assert list(atoms_of(hp.passage(PUMP, horizon=5))) == [5] and hp.passage(PUMP, horizon=5).mean() < 5
    endless = hp.passage(PUMP, target="false", horizon=5)
    assert atoms_of(endless) == {5: 1} and endless.ppf(0.01) == 5 and endless.mean() == pytest.approx(5, rel=1e-14)
    assert hp.passage(PUMP, target="false", horizon=5, clock="100").grid()[-1] == 500
    level = hp.transient(PUMP, measures=["level"], times=[5], accumulated=True)["measures"][0]["accumulated"][0]
    assert hp.passage(PUMP, target="false", horizon=5, clock="level").mean() == pytest.approx(level)
    with pytest.raises(hp.InputError, match="no target state"):
        hp.passage(PUMP, target="false", clock="level")


def test_the_grid_shows_the_density_beside_an_atom_that_holds_nearly_all():
    for question in ({"horizon": 1e-3}, {"target": [2]}):
        chain = hp.from_generator([[0, 1e-2, 1e3 * ("target" in question)], [0, 0, 1e5], [0, 0, 0]], initial=[1, 0, 0])
        found = hp.passage(chain, clock="state == 1", **question)
        assert found.ppf(0.9999) == 0 and 4e-5 < found.grid()[-1] < 1e-4


def test_an_atom_is_included_at_a_value_that_differs_from_it_by_rounding():
    found = hp.passage(machine(1, 2), clock="state == 0 ? 0.1 : 1", horizon=3)
    assert 0.1 * 3 > 0.3 and found.cdf([0.299999, 0.3]) == pytest.approx([0, math.exp(-3)])


@pytest.mark.collective
@EACH_KIND
@pytest.mark.parametrize(
    "option", [{"lump": True}, {"prune": False}, pytest.param({"engine": "petsc"}, marks=pytest.mark.petsc)], ids=str
)
def test_options_that_change_no_answer(question, option):
    model = hp.load(WORKSHOP, wear_b=0.05)
    usual, found = (hp.passage(model, source="at = 1", **question, **own) for own in ({}, option))
    assert figures(found) == pytest.approx(figures(usual), rel=1e-8, abs=1e-9)


def test_lumping_keeps_apart_what_the_clock_tells_apart():
    model = hp.load(WORKSHOP, wear_b=0.05)
    sizes = []
    for clock in ("up_a + up_b", "up_a"):
        plain, lumped = (hp.passage(model, source="at > 0", clock=clock, horizon=3, lump=x) for x in (False, True))
        assert figures(lumped) == pytest.approx(figures(plain))
        sizes.append(lumped.report.lumped_states)
    assert sizes[0] < 0.7 * sizes[1]


@EACH_KIND
def test_a_pickle_answers_new_questions(question):
    found = hp.passage(WORKSHOP, **question)
    copy = pickle.loads(pickle.dumps(found))
    assert [*figures(copy), copy.conditional().moment(5)] == pytest.approx(
        [*figures(found), found.conditional().moment(5)]
    )
    ending = pickle.loads(pickle.dumps(found.conditional()))
    assert ending.ppf(0.77) == pytest.approx(found.conditional().ppf(0.77)) and copy.report.atoms == found.report.atoms


@EACH_KIND
def test_a_stored_chain_gives_its_states_and_defaults_but_not_its_passage(question, tmp_path):
    sets = {key: value for key, value in question.items() if key in ("target", "exclude")}
    timing = {key: value for key, value in question.items() if key not in sets}
    hp.generate(WORKSHOP, tmp_path / "chain.h5", source="at = 1", **sets)
    stored, fresh = hp.passage(tmp_path / "chain.h5", **timing), hp.passage(WORKSHOP, source="at = 1", **question)
    assert figures(stored) == pytest.approx(figures(fresh))


@pytest.mark.parametrize(("step", "kind"), [("occupation", "both"), ("censoring", "clock")])
def test_a_stopped_run_resumes_from_its_checkpoint(step, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(coefficients, "_SECONDS_A_BATCH", 0.0)
    monkeypatch.setattr(time_change, "_MOST_ENTRIES", 0)
    question = QUESTIONS[kind] | {"method": "uniformization", "quantiles": [0.5]}
    with progress.shown_on(SignalAt(step, 40, signal.SIGTERM)), pytest.raises(hp.Stopped):
        hp.passage(WORKSHOP, checkpoint=tmp_path, **question)
    resumed = hp.passage(WORKSHOP, checkpoint=tmp_path, **question)
    assert 39 <= resumed.report.resumed_from < resumed.report.iterations
    assert figures(resumed) == pytest.approx(figures(hp.passage(WORKSHOP, **question)), rel=1e-12)
    with pytest.raises(hp.InputError, match="clock"):
        hp.passage(WORKSHOP, checkpoint=tmp_path, **question | {"clock": "at"})


def test_the_two_solves_of_an_excluding_horizon_share_no_checkpoint(tmp_path):
    usual = figures(hp.passage(WORKSHOP, **QUESTIONS["horizon"]))
    for _ in range(2):
        found = hp.passage(WORKSHOP, checkpoint=tmp_path, method="euler", **QUESTIONS["horizon"])
        assert figures(found) == pytest.approx(usual, rel=1e-7, abs=1e-8)


@pytest.mark.collective
@pytest.mark.parametrize("horizon", [None, 30])
def test_a_clock_between_actions(horizon, tmp_path_factory):
    model = hp.load(written(tmp_path_factory.mktemp("unit"), unit(r"\rate{1}", r"\rate{2}")))
    found = hp.passage(model, start="mend", stop="mend", clock="3 * down", horizon=horizon)
    assert found.cdf([0.5, 4]) == pytest.approx(stats.expon(scale=1.5).cdf([0.5, 4]), abs=1e-10)


@pytest.mark.parametrize("horizon", [None, 4])
def test_a_vanishing_state_can_end_a_clocked_passage(horizon):
    # The pump trips at rate 0.1, whatever the level.
    question = {"target": "pump == 1", "vanishing": "count", "horizon": horizon}
    found = hp.passage(PUMP, clock="pump == 0 ? 2 : 0", **question)
    assert found.cdf([1, 7]) == pytest.approx(stats.expon(scale=20).cdf([1, 7]))
    mean = hp.passage(PUMP, clock="level", **question).mean() + hp.passage(PUMP, clock="8 - level", **question).mean()
    assert mean == pytest.approx(4 * found.mean())


def test_an_open_queue_is_cut_for_the_whole_horizon(tmp_path):
    text = """kind = "automata"
    [automata.queue]
    state = { n = 0 }
    transitions = [
      { action = "arrive", rate = 1.0, update = { n = "n + 1" } },
      { action = "leave", rate = 2.0, when = "n > 0", update = { n = "n - 1" } },
    ]"""
    model = written(tmp_path, text, "queue.toml")
    short, long = (hp.passage(model, clock="n > 3", horizon=horizon, tolerance=1e-6) for horizon in (1, 500))
    assert short.report.truncation < long.report.truncation and 0 < long.report.lost_mass <= long.error_bound < 1e-6
    finite = hp.from_generator(np.eye(80, k=1) + 2 * np.eye(80, k=-1), initial=np.eye(80)[0])
    y = [10, 30, 60]
    assert long.cdf(y) == pytest.approx(hp.passage(finite, clock="state > 3", horizon=500).cdf(y), abs=long.error_bound)


def test_a_horizon_on_a_customer_that_may_be_lost(tmp_path):
    text = 'kind = "network"\n[nodes.desk]\narrivals = 1.0\nrate = 1.0\ncapacity = 2\n[passage]\nmeasure = "queueing"'
    model = written(tmp_path, text, "desk.toml")
    # An arrival finds 0, 1 or 2 customers alike.
    found = hp.passage(model, horizon=2)
    assert atoms_of(found) == pytest.approx({0: 1 / 3, 2: math.exp(-2) / 3})
    assert found.reach_probability == pytest.approx(2 / 3)
    assert found.conditional().mean() == pytest.approx(-math.expm1(-2) / 2)
    with pytest.raises(hp.InputError, match="only numbers, which a clock cannot read"):
        hp.passage(model, clock="1")


def test_a_semi_markov_model_takes_a_horizon_and_no_clock(tmp_path):
    timings = (rf"\weight{{1}} \sojourntimeLT{{return {law};}}" for law in ("gammaLT(2.0, 2.5, s)", "expLT(1.0, s)"))
    model, life = written(tmp_path, unit(*timings)), stats.gamma(2.5, scale=0.5)
    found = hp.passage(model, target="down == 1", horizon=1.5)
    assert atoms_of(found) == pytest.approx({1.5: life.sf(1.5)})
    assert found.mean() == pytest.approx(integrate.quad(life.sf, 0, 1.5, epsabs=1e-12)[0], rel=1e-8)
    with pytest.raises(hp.InputError, match=r"clock needs a Markov chain.*simulation"):
        hp.passage(model, clock="down", horizon=1)
    with pytest.raises(hp.InputError, match=r"fixed delays.*simulation"):
        hp.passage(CONFIGS / "repair.mod", horizon=1)


@pytest.mark.parametrize("fail", [0.05, 1e-5])
def test_the_error_of_fitted_phases_covers_a_downtime(fail, tmp_path):
    model = written(tmp_path, unit(rf"\rate{{{fail}}}", r"\delay{gamma(2.0, 2.5)}"))
    found, x = hp.passage(model, clock="down", horizon=20), np.array([0.3, 1, 2.5, 5])
    # The downtime is at most x if the repairs of the failures in an uptime of 20 - x take at most x.
    counts = np.arange(1, 30)[:, None]
    exact = np.exp(-fail * (20 - x)) + (
        stats.poisson.pmf(counts, fail * (20 - x)) * stats.gamma.cdf(2 * x, 2.5 * counts)
    ).sum(0)
    assert abs(found.cdf(x) - exact).max() <= found.error_bound < 0.01
    assert found.report.phases and atoms_of(found) == pytest.approx({0: math.exp(-20 * fail)})


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"clock": "up_a - 2"}, r"clock: the clock 'up_a - 2' is -\d in state \(up_a=\d"),
        ({"clock": "1 / at"}, r"the clock '1 / at'.*at=0"),
        ({"clock": "cost"}, "'cost' is earned by firings"),
        ({"clock": "throughput(fix_a)"}, "impulse rewards"),
        ({"clock": "workin"}, "clock.*did you mean 'working'"),
        ({"clock": "at", "method": "laguerre"}, "laguerre cannot solve a clock with a horizon"),
    ],
)
def test_bad_clocks_are_refused_by_name(question, message):
    with pytest.raises(hp.InputError, match=message):
        hp.passage(WORKSHOP, horizon=1, **question)


def test_a_clock_need_have_no_value_where_the_passage_has_ended():
    found = hp.passage(machine(2, 1), target=[1], clock="1 / (1 - state) - 5 * state")
    assert found.mean() == pytest.approx(0.5) and found.report.atoms == []


def test_the_command_prints_the_clock_the_horizon_and_the_atoms(run, tmp_path):  # noqa: F811
    words = "passage", written(tmp_path, unit(r"\rate{0.1}", r"\rate{2}")), "--clock", "down", "--horizon", 10
    rows = [" ".join(line.split()) for line in run(*words).out.splitlines()]
    assert {"clock down", "horizon 10", "atom at 0 0.3678794412"} <= set(rows)
    record = run(*words, "--times", 1, "--json").json
    assert record["atoms"] == [{"at": 0, "probability": pytest.approx(math.exp(-1))}]
    assert record["cdf"] == pytest.approx([takacs(0.1, 2, 10, 1)], abs=1e-12)


def test_the_conditional_command_has_the_atoms_of_the_passages_that_end(run):  # noqa: F811
    words = "--clock", "at > 0", "--horizon", 9, "--exclude", "up_a = 0", "--times", "0,9", "--json"
    record = run("passage", WORKSHOP, *words, "--conditional").json
    assert record["cdf"] == pytest.approx([record["atoms"][0]["probability"], 1]) and record["reach_probability"] < 1
