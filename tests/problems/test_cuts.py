"""Unbounded queues: every question gets a cut and a bound of its own, from a model and from a stored chain."""

import shutil
from pathlib import Path

import hydra_passage as hp
import numpy as np
import pytest
from automata import move, system
from hydra_passage.core.parallel import Team
from hydra_passage.statespace import generate
from queueing import describe, law, network, node, read
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve
from support import CONFIGS, hydra_json

FIXTURES = Path(__file__).parents[1] / "store" / "fixtures"
MM1 = 'kind = "network"\n[nodes]\nq = { rate = 2.0, arrivals = 1.0 }\n'
QUEUE = system(queue=[{"n": 0}, move("come", 1.0, n="n + 1"), move("go", 2.0, "n > 0", n="n - 1")])
DRAINING = {"source": "q == 38", "target": "q == 1"}
STYLES = [{}, {"servers": 2}, {"discipline": "ps"}]
EXPONENTIAL = law("exponential", rate=2.0)
OWN_PASSAGE_ONLY = {
    "waiting": describe("mg1", arrival_rate=1.0, service=law("erlang", shape=2, rate=4.0), measure="queueing"),
    "busy": describe("mg1", arrival_rate=1.0, service=EXPONENTIAL, measure="busy-period"),
    **{name: hp.load(CONFIGS / f"{name}.toml") for name in ("g-queue", "erlang-tandem", "g-tandem")},
}


def birth_and_death(size, up=1.0, down=2.0):
    return sparse.diags_array([np.full(size - 1, up), np.full(size - 1, down)], offsets=[1, -1]).tocsr()


def generator(rates):
    return sparse.csc_array(rates - sparse.diags_array(rates.sum(axis=1)))


def absorbed(rates, start, targets, excluded, times):
    """The CDF at `times` and at infinity. A source that is a target is left first, from a copy of its own."""
    onward, arrive = ~targets & ~excluded, rates @ (targets & ~excluded)
    begun = (start > 0) & targets & ~excluded
    rows = np.concatenate([np.flatnonzero(onward), np.flatnonzero(begun)])
    moves = sparse.hstack([rates[rows][:, onward], sparse.csr_array((len(rows), begun.sum()))])
    inner = sparse.csc_array(moves - sparse.diags_array(rates.sum(axis=1)[rows]))
    reach = spsolve(-inner, arrive[rows])
    return np.array([*(start[rows] @ (reach - expm_multiply(inner * t, reach)) for t in times), start[rows] @ reach])


def by_matrices(description, level, question, times):
    """The passage on the chain that is cut at `level`, by direct solves alone."""
    chain = generate(description.truncated(1e-3, level), Team())
    rates, model = chain.rates.whole(), chain.model
    sources, targets, excluded = (
        chain.where(model.parse(question.get(role, "0"), None), role) for role in ("source", "target", "exclude")
    )
    balance = sparse.csc_array(-generator(rates).T)
    p = np.append(1.0, spsolve(balance[1:, 1:], rates[[0]].toarray()[0, 1:]))
    weights = {"stationary": p, "embedded": p * rates.sum(axis=1), "entry": (p * ~sources) @ rates}
    start = weights[question["weighting"]] * sources
    return absorbed(rates, start / start.sum(), targets, excluded, times)


def random_case(seed):
    """Two queues as a network or as automata, with or without a product form, and a question about their lengths."""
    random = np.random.default_rng(seed)
    arrivals, first, second = random.uniform(0.5, 1), *random.uniform(2.5, 4, 2)
    if seed % 3 == 0:
        styles = [STYLES[k] for k in random.integers(3, size=2)]
        nodes = {"a": node(first, {"b": 0.7}, arrivals=arrivals, **styles[0]), "b": node(second, **styles[1])}
        described, level = network(nodes, path=["a"]), 30
    else:
        batch = 1 + (seed % 3 == 2)
        a = [{"a": 0}, move("come", arrivals / batch, a=f"a + {batch}"), move("on", first, "a > 0", a="a - 1")]
        b = [{"b": 0}, move("on", "passive", b="b + 1"), move("go", second, "b > 0", b="b - 1")]
        described, level = system(first=a, second=b), 40
    k, m = random.integers(2, 7), random.integers(3, 6)
    question = {
        "source": random.choice([f"a >= {k}", f"a == {k}", f"a + b - {k} == 0", f"a == 1 && b > {k}", "b < 2"]),
        "target": random.choice(["a + b <= 1", f"b >= {m}", f"a * b > {m}", "b == 0"]),
        "weighting": random.choice(["stationary", "stationary", "embedded", "entry"]),
        **({"exclude": f"a == {k + 2} && b == 1"} if random.random() < 0.3 else {}),
    }
    return described, level, {role: str(text) for role, text in question.items()}, 10.0 ** -random.uniform(1, 4)


@pytest.mark.parametrize("seed", range(9))
def test_the_bound_of_a_random_question_covers_its_error(seed, tmp_path):
    described, level, question, tolerance = random_case(seed)
    model, times = described, [0.3, 2.0, 10.0]
    if seed % 2:
        model = hp.generate(described, tmp_path / "c.h5", tolerance=0.1)["output"]
    result = hp.passage(model, tolerance=tolerance, **question)
    errors = abs(result.cdf([*times, np.inf]) - by_matrices(described, level, question, times))
    assert errors.max() <= result.error_bound <= tolerance
    assert errors[-1] <= result.facts["lost_mass"] + 1e-12
    assert result.error_kind == ("proven" if seed % 3 == 0 else "estimated")


@pytest.mark.collective
@pytest.mark.parametrize("options", [{}, {"lump": True}, {"method": "euler"}, {"method": "laguerre"}, {"prune": False}])
def test_a_source_beside_the_cut_of_a_stored_chain_gets_a_higher_cut(shared_path, options, caplog):
    stored = hp.generate(read(MM1), shared_path / "m.h5")
    result = hp.passage(shared_path / "m.h5", times=[40], **DRAINING, **options)
    assert result.cdf(40) == pytest.approx(0.468132, abs=1e-6)
    assert result.facts["truncation"] > stored["truncation"] == 38
    assert result.facts["lost_mass"] <= result.error_bound < 1e-7
    assert any("is cut at 38" in line for line in caplog.messages)


def test_a_rare_target_gets_a_bound_that_holds_at_any_later_time():
    question = {"target": "web >= 12"}
    result = hp.passage(CONFIGS / "open-tree.toml", times=[1], tolerance=1e-3, **question)
    assert abs(result.cdf(100) - 0.031653) <= result.error_bound <= 1e-3
    closer = hp.passage(CONFIGS / "open-tree.toml", tolerance=1e-6, **question)
    assert closer.cdf(100) == pytest.approx(0.031653, abs=1e-6)
    assert abs(result.cdf(3000) - closer.cdf(3000)) <= result.error_bound
    assert result.mean() == pytest.approx(closer.mean(), rel=1e-3)


def test_the_command_keeps_the_cut_in_the_file_and_reports_it(tmp_path):
    written = hydra_json("generate", CONFIGS / "open-tree.toml", "-o", tmp_path / "x.h5", "--tolerance", "1e-4")
    solved = hydra_json("passage", tmp_path / "x.h5", "--times", "0.5,1,2")
    assert 1e-6 < written["lost_mass"] == solved["lost_mass"] <= solved["error_bound"] <= 1e-4
    assert (solved["truncation"], solved["states"]) == (written["truncation"], written["states"])
    right = hp.exact(CONFIGS / "open-tree.toml").cdf(solved["t"])
    assert 1e-9 < abs(solved["cdf"] - right).max() <= solved["error_bound"]
    tighter = hp.passage(tmp_path / "x.h5", tolerance=1e-8)
    assert abs(tighter.cdf(solved["t"]) - right).max() <= tighter.error_bound <= 1e-8
    assert hp.info(tmp_path / "x.h5")["lost_mass"] == written["lost_mass"]


@pytest.mark.collective
def test_a_stored_question_keeps_its_own_loss_and_its_partition(shared_path, team, caplog):
    written = hp.generate(read(MM1), shared_path / "m.h5", **DRAINING)
    hp.partition(shared_path / "m.h5", team.size)
    result = hp.passage(shared_path / "m.h5", times=[40])
    assert result.cdf(40) == pytest.approx(0.468132, abs=1e-6) and "weights" not in result.facts["seconds"]
    assert (result.facts["truncation"], result.facts["lost_mass"]) == (written["truncation"], written["lost_mass"])
    # What the next question leaves open is still the stored one's, on a chain that is generated for it.
    further = hp.passage(shared_path / "m.h5", source="q == 70", moments=1)
    assert further.facts["truncation"] > written["truncation"] and further.facts["settings"]["target"] == "q == 1"


@pytest.mark.parametrize("name", [*OWN_PASSAGE_ONLY, "feedback"])
def test_every_kind_keeps_its_cut_and_its_atom_in_a_chain_file(name, tmp_path):
    described = OWN_PASSAGE_ONLY.get(name) or hp.load(CONFIGS / "feedback.toml")
    written = hp.generate(described, tmp_path / "c.h5", tolerance=1e-3)
    stored, right, times = hp.passage(tmp_path / "c.h5"), hp.exact(described), [0, 0.5, 2, 8]
    assert abs(stored.cdf(times) - right.cdf(times)).max() <= stored.error_bound <= 1e-3
    assert (stored.facts["lost_mass"], stored.error_kind) == (written["lost_mass"], "estimated")
    assert stored.facts.get("served_probability", 1) == pytest.approx(
        right.facts.get("served_probability", 1), abs=1e-3
    )


def test_states_that_the_cut_numbers_answer_no_other_question(tmp_path):
    hp.generate(OWN_PASSAGE_ONLY["busy"], tmp_path / "c.h5")
    for model in (OWN_PASSAGE_ONLY["busy"], tmp_path / "c.h5"):
        with pytest.raises(hp.InputError, match=r"numbered by its cut at \d+"):
            hp.passage(model, target="state == 3")
        assert hp.passage(model, source="init").mean() == pytest.approx(1.0)


def test_an_export_says_that_it_drops_the_cut_and_refuses_an_atom(tmp_path, caplog):
    assert hp.generate(read(MM1), tmp_path / "m.tra")["truncation"] == 38
    assert any("does not record the cut at 38" in line for line in caplog.messages)
    with pytest.raises(hp.InputError, match=r"0 with probability 0\.5"):
        hp.generate(OWN_PASSAGE_ONLY["waiting"], tmp_path / "m.mtx")


@pytest.mark.parametrize("name", ["open-queue-1", "open-queue-2"])
def test_a_stored_open_queue_of_each_version_gives_the_right_values(name):
    own = hp.passage(FIXTURES / f"{name}.h5")
    assert abs(own.sf(1.0) - np.exp(-9.0)) <= own.error_bound < 2e-10 and 0 < own.facts["lost_mass"] <= own.error_bound
    described = read(hp.load(FIXTURES / f"{name}.h5").origin.text)
    question = {"source": f"q == {own.facts['truncation']}", "target": "q == 1", "weighting": "stationary"}
    result = hp.passage(FIXTURES / f"{name}.h5", **question)
    assert abs(result.cdf(2.0) - by_matrices(described, 50, question, [2.0])[0]) <= result.error_bound < 2e-10


def test_a_version_1_checkpoint_of_a_stored_open_queue_resumes(tmp_path):
    shutil.copytree(FIXTURES / "checkpoint-open-queue-1", tmp_path, dirs_exist_ok=True)
    result = hp.passage(FIXTURES / "open-queue-1.h5", times=[1.0], checkpoint=tmp_path)
    assert 0 < result.facts["resumed_from"] == result.facts["iterations"]
    assert abs(result.sf(1.0) - np.exp(-9.0)) <= result.error_bound < 2e-10


def test_a_question_that_version_1_stored_is_solved_again_with_a_cut_that_serves():
    path, question = FIXTURES / "open-question-1.h5", {"source": "q == 12", "target": "q == 1"}
    right = by_matrices(read(hp.load(path).origin.text), 50, {**question, "weighting": "stationary"}, [2.0])[0]
    result = hp.passage(path)
    assert abs(result.cdf(2.0) - right) <= result.error_bound < 2e-10


def test_sets_that_lie_beyond_the_first_cut_are_found():
    assert hp.passage(QUEUE, source="n - 200 == 0", target="n == 0").mean() == pytest.approx(200, rel=1e-8)
    # The mean time from j to j + 1 is 2^(j + 1) - 1.
    assert hp.passage(QUEUE, source="init", target="n / 2 >= 30").mean() == pytest.approx(2.0**61 - 62, rel=1e-8)
    assert hp.passage(read(MM1), source="q >= 60", target="q < 60").facts["truncation"] > 90


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({"target": "q == 20 && q == 21"}, r"no target state.*cut at \d+"),
        ({"source": "q > 3", "target": "q == 1", "weighting": "uniform"}, r"reach the cut.*cut at \d+"),
        ({"target": "q >= 100000"}, r"cut at 38.*max_states="),
        ({"source": "q == 38", "target": "q == 1", "max_states": 2000}, r"cut at 38, this question loses"),
    ],
)
def test_a_question_that_no_cut_serves_is_refused_by_naming_the_cut(question, words):
    with pytest.raises(hp.InputError, match=words):
        hp.passage(read(MM1), **question)


def test_a_flag_whose_life_depends_on_the_cut_may_only_mark_arrivals():
    delay = network({"a": node(1.0, discipline="delay", arrivals=2)})
    result = hp.passage(delay, source="tagged_fresh == 1 && a > 9")
    assert abs(result.sf(1.0) - np.exp(-1)) <= result.error_bound < 1e-10
    with pytest.raises(hp.InputError, match=r"tagged_fresh stays 1, and so on the cut"):
        hp.passage(delay, target="tagged_fresh == 0")


def test_state_numbers_keep_the_cut_and_get_its_bound(tmp_path, caplog):
    top = hp.generate(QUEUE, tmp_path / "c.h5")["truncation"]
    result = hp.passage(tmp_path / "c.h5", source=[top - 3], target=[0])
    # The gambler's ruin.
    assert result.facts["lost_mass"] == pytest.approx((2.0 ** (top - 3) - 1) / (2.0**top - 1))
    assert result.error_bound > 0.1 and any("state numbers keep the cut" in line for line in caplog.messages)


@pytest.mark.collective
def test_a_passage_between_actions_has_a_bound_of_its_own():
    alarm = move("alarm", 2.0, "n > 14", n="n - 1")
    moves = [move("come", 1.0, n="n + 1"), move("go", 2.0, "n > 1 && n <= 14", n="n - 1"), alarm]
    queue = system(queue=[{"n": 0}, *moves, move("empty", 2.0, "n == 1", n=0)])
    result = hp.passage(queue, start="alarm", stop="empty", tolerance=1e-3, times=[15])
    lengths = np.arange(120)
    start = 0.5 ** (lengths - 13.0) * (lengths >= 14)
    right = absorbed(birth_and_death(120), start, lengths == 0, lengths < 0, [15])[0]
    assert abs(result.cdf(15) - right) <= result.error_bound <= 1e-3


def test_automata_that_may_never_arrive_need_no_endless_cut():
    queue = [{"n": 0}, move("come", 1.0, n="n + 1"), move("go", 2.0, "n > 0", n="n - 1")]
    fate = [{"f": 0}, move("win", 1.0, "f == 0", f=1), move("lose", 3.0, "f == 0", f=2)]
    result = hp.passage(system(queue=queue, fate=fate), target="f == 1")
    assert result.reach_probability == pytest.approx(0.25) and result.error_kind == "estimated"


def test_the_checkpoints_of_different_cuts_are_kept_apart(tmp_path):
    values = []
    for tolerance in (1e-2, 1e-10, 1e-10):
        hp.generate(read(MM1), tmp_path / "m.h5", tolerance=tolerance, checkpoint=tmp_path / "generating")
        result = hp.passage(tmp_path / "m.h5", target="q == 1", times=[3], checkpoint=tmp_path / "saved")
        values.append((result.cdf(3), result.error_bound, result.facts["resumed_from"]))
    right = hp.passage(read(MM1), target="q == 1").cdf(3)
    assert all(abs(value - right) <= 2 * bound for value, bound, _ in values)
    assert [resumed > 0 for *_, resumed in values] == [False, False, True]


@pytest.mark.collective
@pytest.mark.parametrize("stored", [False, True])
def test_a_transient_gets_a_cut_for_its_source_and_its_times(stored, shared_path):
    model = hp.generate(QUEUE, shared_path / "c.h5")["output"] if stored else QUEUE
    result, lengths = hp.transient(model, "n", source="n >= 39", times=[1, 20]), np.arange(200)
    start = 0.5 ** (lengths - 38.0) * (lengths >= 39)
    right = [start @ expm_multiply(generator(birth_and_death(200)) * t, 1.0 * lengths) for t in (1, 20)]
    assert abs(result["measures"][0]["mean"] - right).max() <= result["measures"][0]["error_bound"] < 1e-7
    assert result["lost_mass"] <= result["error_bound"] <= 1e-10


@pytest.mark.parametrize("lump", [False, True])
def test_a_long_run_mean_reports_what_it_owes_to_the_cut(lump, tmp_path):
    hp.generate(QUEUE, tmp_path / "c.h5", tolerance=1e-5)
    for model in (QUEUE, tmp_path / "c.h5"):
        result = hp.steady(model, ["n", "n * n", "n >= 30"], lump=lump)
        for measure, right in zip(result["measures"], [1, 3, 0.5**30], strict=True):
            assert abs(measure["mean"] - right) <= measure["error_bound"] < 1e-2
    with pytest.raises(hp.InputError, match=r"depends on the cut at \d+"):
        hp.steady(QUEUE, "1.9 ^ n", lump=lump)


def test_a_stored_open_network_has_the_long_run_of_its_text_and_no_transient(tmp_path):
    hp.generate(read(MM1), tmp_path / "m.h5", tolerance=1e-2)
    assert hp.steady(tmp_path / "m.h5", "q")["measures"][0]["mean"] == pytest.approx(1.0, rel=1e-12)
    for refused in (lambda model: hp.transient(model, times=[1]), lambda model: hp.check(model, "S=? [ q=1 ]")):
        with pytest.raises(hp.InputError, match="chain of an open queue is cut"):
            refused(tmp_path / "m.h5")


@pytest.mark.slow
def test_validation_agrees_on_a_question_beside_a_stored_cut(tmp_path):
    hp.generate(read(MM1), tmp_path / "m.h5")
    report = hp.validate(tmp_path / "m.h5", times=[30, 40], **DRAINING)
    assert report["agree"] and report["results"][0]["mean"] == pytest.approx(hp.passage(read(MM1), **DRAINING).mean())


def test_a_start_distribution_on_a_cut_chain_keeps_its_weights():
    start, lengths = {2: 0.25, 5: 0.75}, np.arange(100)
    means = expm_multiply(generator(birth_and_death(100)) * 2.0, 1.0 * lengths)
    result = hp.transient(QUEUE, "n", source=start, times=[2])
    assert result["measures"][0]["mean"][0] == pytest.approx(0.25 * means[2] + 0.75 * means[5], abs=1e-8)
    assert hp.passage(QUEUE, source=start, target="n == 0").mean() == pytest.approx(4.25, abs=1e-7)


@pytest.mark.parametrize("name", OWN_PASSAGE_ONLY)
def test_a_listed_queue_is_simulated_from_its_text_and_from_its_chain_file(name, tmp_path):
    described, times = OWN_PASSAGE_ONLY[name], [0, 0.5, 2, 8]
    for model in (described, hp.generate(described, tmp_path / "c.h5")["output"]):
        drawn = hp.simulate(model, samples=4000, confidence=0.9999)
        assert abs(drawn.cdf(times) - hp.exact(described).cdf(times)).max() <= drawn.error_bound


@pytest.mark.collective
def test_a_simulation_beside_the_cut_of_a_stored_chain_gets_a_higher_cut(shared_path):
    hp.generate(read(MM1), shared_path / "m.h5")
    drawn = hp.simulate(shared_path / "m.h5", samples=100_000, confidence=0.9999, **DRAINING)
    assert abs(drawn.cdf(40) - 0.468132) <= drawn.error_bound < 0.008


@pytest.mark.collective
@pytest.mark.parametrize("stored", [False, True])
def test_properties_get_a_cut_that_serves_them(stored, shared_path):
    model = hp.generate(QUEUE, shared_path / "c.h5", tolerance=1e-2)["output"] if stored else QUEUE
    lengths = np.arange(100)
    later = expm_multiply(generator(birth_and_death(100)).T * 30.0, 1.0 * (lengths == 0))
    right = {
        "P=? [ F n>=60 ]": 1.0,
        "P=? [ G n<60 ]": 0.0,
        "P=? [ F<=500 n>=12 ]": absorbed(birth_and_death(100), 1.0 * (lengths == 0), lengths >= 12, lengths < 0, [500])[
            0
        ],
        "P=? [ F[30,30] n>=9 ]": later[9:].sum(),
        "P=? [ F>=30 n=0 ]": 1.0,
        "S=? [ n>=20 ]": 0.5**20,
    }
    for text, value in right.items():
        (result,) = hp.check(model, text)["results"]
        assert abs(result["value"] - value) <= result["error_bound"] + 1e-14 < 2e-10, text


def test_a_question_of_ones_own_is_told_of_the_permanent_customer(caplog):
    hp.passage(read(MM1))
    assert "never empty" not in caplog.text
    hp.passage(read(MM1), source="q == 5", target="q == 1")
    assert "never empty" in caplog.text


def test_a_stored_queue_is_cut_again_for_a_tighter_tolerance(tmp_path):
    stored = hp.generate(CONFIGS / "mg1.toml", tmp_path / "queue.h5", tolerance=1e-3)
    law = hp.passage(tmp_path / "queue.h5", tolerance=1e-10)
    assert law.report.truncation > stored["truncation"] and law.error_bound <= 1e-10
