"""Models that a program builds: their expressions, their errors, and all that a file's model can do."""

import copy
import inspect
import json
import math
import operator
import pickle
import random
import shutil

import hydra_passage as hp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hydra_passage.core.errors import Place
from hydra_passage.model.expression import Undefined, value_of, with_parameters
from support import ROOT, hydra_json

FIXTURE = ROOT / "tests" / "store" / "fixtures" / "built-1.h5"
TIMES = np.array([0.5, 2.0, 10.0])


def queue(size=4):
    m = hp.Builder()
    n, lam = m.variable("n", initial=0), m.parameter("lam", 1.0)
    m.transition("arrive", rate=lam, when=n < m.parameter("K", size), update={n: n + 1})
    m.transition("serve", rate=m.parameter("mu", 2 * lam), when=n > 0, update={n: n - 1})
    return m, n


def filling(lam=1.0, mu=2.0, size=4):
    generator = np.diag(np.full(size, lam), 1) + np.diag([mu] * (size - 1) + [0], -1)
    generator -= np.diag(generator.sum(axis=1))
    return [scipy.linalg.expm(generator * t)[0, -1] for t in TIMES]


def machine():
    """The model of the fixture, with one of each kind of part. It must stay as it is."""
    m = hp.Builder()
    up, checked = m.variable("up", True), m.variable("checked", True)
    failures = m.variable("failures", low=0, high=m.parameter("most", 3))
    m.transition("fail", rate=m.parameter("wear", 0.5), when=up, update={up: False, checked: False})
    m.transition("count", weight=3, when=~checked, update={checked: True, failures: m.min(failures + 1, 3)})
    m.transition("miss", weight=1, when=~checked, update={checked: True})
    m.transition("repair", delay={"distribution": "erlang", "shape": 2, "rate": 4}, when=~up, update={up: True})
    m.label("worn out", failures // 1 == 3)
    m.reward("cost", m.where(up, 0, 10), firings={"repair": 7})
    return m


def mean_of(model, *measures):
    return [row["mean"] for row in hp.steady(model, list(measures))["measures"]]


@pytest.mark.collective
@pytest.mark.parametrize("options", [{}, {"lump": True}, {"method": "euler"}, {"prune": False}])
def test_a_built_queue_fills_as_its_matrix_says(options):
    m, n = queue()
    for target in (n == 4, "n == K", "not n < 4"):
        assert hp.passage(m, source="init", target=target, **options).cdf(TIMES) == pytest.approx(filling(), abs=1e-8)


@pytest.mark.collective
def test_parameters_are_constants_and_those_of_rates_stay_free():
    m, _ = queue()
    source = hp.load(m, lam=3, K="2 + 3")
    assert list(source.constants) == ["lam", "K", "mu"] and source.model.parameters == {"lam": 3.0, "mu": 6.0}
    assert with_parameters(source.model.transitions[1].rate, {"lam": 0.25}).value == 0.5
    other = source.with_constants({**source.origin.constants, "mu": "1.5"})
    assert hp.passage(other, target="n == K").cdf(TIMES) == pytest.approx(filling(3, 1.5, 5), abs=1e-9)
    for constants, message in (({"lamb": 1}, "did you mean 'lam'"), ({"lam": "n"}, "^lam: .* must be constant")):
        with pytest.raises(hp.InputError, match=message):
            hp.load(m, **constants)


BINARY = [getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "floordiv", "mod")]
BINARY += [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]


def random_function(rng, depth):
    """A function of two values and of where, min and max, which works on terms and on plain numbers alike."""
    if not depth:
        leaf = rng.choice([0, 1, None, None])
        number = rng.choice([-3, -1, 2, 7, 0.1, -2.5])
        return lambda x, ops: number if leaf is None else x[leaf]
    a, b, c = (random_function(rng, rng.randrange(depth)) for _ in range(3))
    binary = rng.choice(BINARY)
    return rng.choice(
        [lambda x, ops: binary(a(x, ops), b(x, ops))] * 8
        + [
            lambda x, ops: -a(x, ops),
            lambda x, ops: abs(a(x, ops)) ** 0.5,
            lambda x, ops: a(x, ops) ** 2,
            lambda x, ops: math.floor(a(x, ops)) - math.ceil(b(x, ops)),
            lambda x, ops: ops[0]((a(x, ops) > 0) & ((b(x, ops) < 1) | (x[0] != 2)), b(x, ops), c(x, ops)),
            lambda x, ops: ops[1](a(x, ops), b(x, ops), c(x, ops)) * ops[2]([a(x, ops), b(x, ops)]),
        ]
    )


def test_random_terms_and_their_texts_mean_what_python_means():
    rng, m, compared = random.Random(1), hp.Builder(), 0
    terms, functions = (m.variable("a"), m.variable("b")), []
    for _ in range(400):
        function = random_function(rng, 5)
        try:
            term = function(terms, (m.where, m.min, m.max)) + 0 * terms[0]
        except ZeroDivisionError:
            continue
        m.reward(f"r{len(functions)}", term)
        functions.append((function, term.text))
    model = hp.load(m).model
    for (function, text), measure in zip(functions, model.measures, strict=True):
        assert model.parse(text, Place("text")) == measure.value, text
        for state in ((2, -7), (-3, 5), (1, 2)):
            try:
                wanted = function(state, (lambda test, yes, no: yes if test else no, min, max))
            except ZeroDivisionError:
                continue
            assert value_of(measure.value, state) == pytest.approx(float(wanted), rel=1e-14), text
            compared += 1
    assert compared > 900


@pytest.mark.collective
def test_the_kernels_divide_as_python_does():
    m = hp.Builder()
    a, b = m.variable("a", -7), m.variable("b", 1)
    terms = [a / 2, a // 2, a % 3, 7 % a, b // 0.1, 2**a, np.float64(3) - a, np.int64(9) // a, sum([a, b, b])]
    texts = ["a / 2", "a // 2", "a % 3", "7 % a", "b // 0.1", "2 ** a", "3 - a", "9 // a", "a + b + b"]
    wanted = [-3.5, -4, 2, 0, 9, 2**-7, 10, -2, -5]
    assert mean_of(m, *terms) == mean_of(m, *texts) == wanted
    logic = ["a < 0 and b == 1", "(a > 0) | ~(b == 1)", "not a > 0 or False", "where(a > 0, 1, -2 ** 2)", "init"]
    assert mean_of(m, *logic, np.True_ & ~(a > 0), np.float32(0) > a) == [1, 0, 1, -4, 1, 1, 1]
    with pytest.raises(Undefined):
        value_of(hp.load(m).model.parse((b // (b - 1)).text, Place("text")), (0, 1))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda m, n: n > 0 and n < 3, r"'n > 0' has a value only in a state.*\(a\) & \(b\) for 'and'"),
        (lambda m, n: n > 0 or n < 3, "for 'or'"),
        (lambda m, n: not n, "for 'not'"),
        (lambda m, n: 1 if n == 2 else 0, "where"),
        (lambda m, n: 0 < n < 3, r"\(0 < n\) & \(n < 5\)"),
        (lambda m, n: min(n, 2), r"min\(x, y\)"),
        (lambda m, n: n > 0 & n < 3, "put each comparison in brackets"),
        (lambda m, n: (n > 0) & n == 2, "'n' is a number"),
        (lambda m, n: math.exp(n), "needs a number"),
        (lambda m, n: [1, 2][n], "needs a number"),
        (lambda m, n: n == "up", "not str"),
        (lambda m, n: n + math.nan, "finite"),
        (lambda m, n: n * 10**400, "finite"),
        (lambda m, n: np.ones(2) * n, "not ndarray"),
        (lambda m, n: n + queue()[1], "different builders"),
        (lambda m, n: m.label("x", queue()[1] > 0), "another builder"),
        (lambda m, n: m.transition("t", rate=1, update={queue()[1]: 1}), "another builder"),
        (lambda m, n: m.label("x", copy.deepcopy(m).variable("k") > 0), "another builder"),
        (lambda m, n: m.variable("lam"), r"already the name of a parameter, from .*test_builder.py:\d+"),
        (lambda m, n: m.reward("n", n), "already the name of a variable"),
        (lambda m, n: m.variable("a b"), "cannot be the name"),
        (lambda m, n: m.variable(3), "cannot be the name"),
        (lambda m, n: m.label('a"b', True), "cannot be the name"),
        (lambda m, n: m.reward("n + 1", n), "cannot be the name"),
        (lambda m, n: m.transition("a,b", rate=1), "cannot be the name"),
        (lambda m, n: m.transition("a\nb", rate=1), "cannot be the name"),
        (lambda m, n: m.parameter("init", 1), "meaning of its own"),
        (lambda m, n: m.transition("t"), "needs one of"),
        (lambda m, n: m.transition("t", rate=1, weight=1), "has a rate and a weight"),
        (lambda m, n: m.transition("t", rate="2"), "the rate of 't' must be a number"),
        (lambda m, n: m.transition("t", rate=1, when=n), "must be a condition"),
        (lambda m, n: m.transition("t", rate=1, update={n + 1: 0}), "not a variable"),
        (lambda m, n: m.transition("t", rate=1, update={"lam": 0}), "not a variable"),
        (lambda m, n: m.transition("t", rate=1, update={n: 0, "n": 1}), "twice"),
        (lambda m, n: m.transition("t", rate=1, update=n + 1), "must be a dict"),
        (lambda m, n: m.transition("t", delay=[1.0, 2.0]), "fixed time, or a distribution"),
        (lambda m, n: m.transition("t", delay=scipy.stats.gamma(2, loc=1)), "with no shift"),
        (lambda m, n: m.min(), "at least one"),
        (lambda m, n: hp.steady(m, "0 < n < 3"), "cannot be chained"),
        (lambda m, n: hp.steady(m, "__import__('os')"), "expected a value"),
        (lambda m, n: hp.info(hp.Builder()), "no variables"),
    ],
)
def test_a_slip_is_refused_with_what_to_write(slip, message):
    m, n = queue()
    with pytest.raises(hp.InputError, match=message):
        slip(m, n)
    assert hp.load(m).model.parameters == {"lam": 1.0, "mu": 2.0}


@pytest.mark.collective
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda m, n: m.transition("t", rate=1 - n, update={n: 0}), r"rate of 't' is -1 in state \(n=2\)"),
        (lambda m, n: m.transition("t", rate=1, update={n: n / 2}), "sets n to 0.5"),
        (lambda m, n: m.transition("t", rate=1, update={m.variable("k", high=1): n}), "sets k to 2"),
        (lambda m, n: m.transition("t", rate=1, priority=n), "must be constant"),
        (lambda m, n: m.transition("t", delay=n), "must be constant"),
        (lambda m, n: m.transition("t", delay=0), "above 0"),
        (lambda m, n: m.transition("t", delay={"distribution": "weibull", "shape": 2}), "'delay.scale' is missing"),
        (lambda m, n: m.variable("k", 0.5), "whole number"),
        (lambda m, n: m.variable("k", low=1), "starts at 0, below its lower bound 1"),
        (lambda m, n: m.parameter("p", n), "must be constant"),
        (lambda m, n: m.reward("r", firings={"serves": 1}), "did you mean 'serve'"),
        (lambda m, n: (m.transition("t", weight=1, when=False), m.reward("r", firings={"t": 1})), "immediate"),
    ],
)
def test_a_fault_names_the_line_of_the_program(fault, message):
    m, n = queue(2)
    fault(m, n)
    with pytest.raises(hp.InputError, match=message) as caught:
        hp.info(m)
    assert caught.value.place == Place(__file__, inspect.getsourcelines(fault)[1])


def test_odd_names_work_and_the_digest_ignores_the_place():
    first, second = hp.Builder(), hp.Builder()
    a = first.variable("lambda", 1)
    b = second.variable("lambda", 1)
    assert hp.load(first).origin.digest == hp.load(second).origin.digest and str(a) == str(b)
    for name in ("min", "größe", "enabled", "order", "R"):
        a = a + first.variable(name, 1)
    first.transition("it's $x <b>", rate=2)
    label = first.label("all of-them", a == 6)
    assert hp.check(first, f"P=? [ F {label & (a > 5)} ]")["results"][0]["value"] == 1
    assert mean_of(first, a, label, ~label, "all of-them", "throughput(it's $x <b>)") == [6, 1, 0, 1, 2]


@pytest.mark.collective
def test_measures_properties_and_the_other_functions_take_a_builder_and_its_terms():
    m, n = queue()
    full = m.label("full", n == 4)
    m.reward("cost", 2 * n, firings={"serve": 5 / n})
    p = 0.5 ** np.arange(5) / (2 - 0.5**4)
    cost = p @ (2 * np.arange(5)) + p[1:] @ (10 / np.arange(1, 5))
    assert mean_of(m, full, "cost", "throughput(serve)") == pytest.approx([p[4], cost, 2 * (1 - p[0])])
    asked = ['S=? [ "full" ]', 'R{"cost"}=? [ S ]', "P=? [ F<=2 n=K ]", f"P=? [ F<=2 {(n // 2 == 2) | full} ]"]
    values = [row["value"] for row in hp.check(m, asked)["results"]]
    assert values == pytest.approx([p[4], cost, filling()[1], filling()[1]])
    assert hp.check(m, asked[2], constants={"lam": 3})["results"][0]["value"] == pytest.approx(filling(3, 6)[1])
    assert hp.transient(m, n, times=[200.0])["measures"][0]["mean"] == pytest.approx([p @ np.arange(5)])
    assert hp.passage(m, source=n == 1, target=full, exclude=n == 0).reach_probability == pytest.approx(1 / 15)
    assert hp.passage(m, start="arrive", stop="serve").mean() == pytest.approx(0.5)
    assert hp.lumpable(m, n) and not hp.lumpable(m, [n > 1]) and hp.info(m)["states"] == 5
    assert hp.reverse(m)["stationary"] == pytest.approx(p)
    for refused in (hp.exact, hp.sojourns, lambda m: hp.strongly_equivalent(m, "P", "Q")):
        with pytest.raises(hp.InputError, match="<builder>"):
            refused(m)


def test_simulation_and_validation_take_a_builder():
    m, n = queue()
    sampled = hp.simulate(m, target=n == 4, samples=20_000, confidence=0.9999)
    assert sampled.cdf(TIMES) == pytest.approx(filling(), abs=sampled.error_bound)
    assert hp.validate(m, target=n == 4)["agree"]


@pytest.mark.collective
def test_weights_priorities_timers_and_firings_match_renewal_theory():
    m = machine()
    # A cycle is 2 up and 0.5 down, and three failures in four are counted.
    assert mean_of(m, "cost", "up") == pytest.approx([(10 * 0.5 + 7) / 2.5, 0.8])
    assert hp.passage(m, target="worn out").mean() == pytest.approx(4 * 2.5 - 0.5)
    m = hp.Builder()
    k = m.variable("k")
    m.transition("low", weight=9, when=k == 0, update={k: 1})
    m.transition("high", weight=1, priority=1, when=k == 0, update={k: 2})
    assert mean_of(m, k) == [2]


@pytest.mark.parametrize(
    ("delay", "law"),
    [
        (2, scipy.stats.uniform(2, 1e-9)),
        (scipy.stats.weibull_min(1.5, scale=2), scipy.stats.weibull_min(1.5, scale=2)),
        (scipy.stats.expon(scale=2), scipy.stats.expon(scale=2)),
        ({"distribution": "uniform", "low": 1, "high": np.float32(3)}, scipy.stats.uniform(1, 2)),
    ],
)
def test_a_timer_races_a_rate(delay, law):
    m = hp.Builder()
    done = m.variable("done", False)
    m.transition("ring", delay=delay, when=~done, update={done: True})
    m.transition("beat it", rate=0.3, when=~done, update={done: True})
    found, t = hp.simulate(m, target=done, samples=20_000, confidence=0.9999), np.array([0.5, 1.5, 2.5])
    assert found.sf(t) == pytest.approx(law.sf(t) * np.exp(-0.3 * t), abs=found.error_bound)


@pytest.mark.slow
def test_a_fixed_delay_may_be_a_parameter_and_becomes_phases():
    m = hp.Builder()
    state = m.variable("state")
    m.transition("ring", delay=m.parameter("limit", 1), when=state == 0, update={state: 1})
    m.transition("go on", rate=1, when=state == 1, update={state: 2})
    source, t = hp.load(m, limit=0.5), np.array([1.0, 3.0])
    found = hp.passage(source, target=state == 2, tolerance=1e-2)
    assert source.model.parameters == {} and found.sf(t) == pytest.approx(np.exp(0.5 - t), abs=found.error_bound)


def test_a_result_and_its_pickle_outlast_a_change_to_the_builder():
    m, n = queue()
    result, before = hp.passage(m, target=n == 4), hp.load(m)
    twin = pickle.loads(pickle.dumps(m))
    for each in (m, twin):
        each.transition("arrive", rate=2, when=n < 4, update={n: n + 1})
        assert hp.passage(each, target=n == 4).cdf(TIMES) == pytest.approx(filling(3), abs=1e-9)
    again = pickle.loads(pickle.dumps(result))
    for law in (result, again, hp.passage(before, target=n == 4)):
        assert law.cdf(TIMES) == pytest.approx(filling(), abs=1e-9) and law.mean() == pytest.approx(26)


def test_a_checkpoint_resumes_for_the_same_model_only(tmp_path):
    first, second = (hp.passage(queue()[0], target="n == 4", times=TIMES, checkpoint=tmp_path) for _ in range(2))
    assert second.report.resumed_from > 0 and second.cdf(TIMES) == pytest.approx(first.cdf(TIMES), abs=1e-12)
    with pytest.raises(hp.InputError, match="model hash"):
        hp.passage(queue(5)[0], target="n == 4", times=TIMES, checkpoint=tmp_path)


@pytest.mark.slow
def test_the_command_opens_the_chain_file_of_a_built_model(tmp_path):
    m, n = queue()
    hp.generate(hp.load(m, lam=3), tmp_path / "queue.h5", target=n == 4)
    for flags, size in (((), 4), (("--target", "n // 2 == 1"), 2)):
        found = hydra_json("passage", tmp_path / "queue.h5", "--times", "0.5,2,10", *flags)
        assert found["cdf"] == pytest.approx(filling(3, 6, size), abs=1e-9) and found["model"]["language"] == "built"


def test_the_first_format_still_opens_and_is_still_what_is_written(tmp_path):
    stored = hp.load(shutil.copy(FIXTURE, tmp_path))
    assert stored.origin.digest == hp.load(machine()).origin.digest
    assert hp.passage(stored).mean() == pytest.approx(9.5) and mean_of(stored, "cost") == pytest.approx([4.8])


def test_a_damaged_text_is_refused():
    rng, text = random.Random(0), hp.load(machine()).origin.text
    with pytest.raises(hp.InputError, match="newer HYDRA"):
        hp.loads(text.replace('"format":1', '"format":2'), "built")
    refused = 0
    for _ in range(500):
        holder = parts = json.loads(text)
        while True:
            key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
            if not isinstance(holder[key], dict | list) or not holder[key] or rng.random() < 0.1:
                break
            holder = holder[key]
        holder[key] = rng.choice([None, -1, 999, 2.5, "x", "add", [], {}, True])
        try:
            hp.loads(json.dumps(parts), "built")
        except hp.InputError:
            refused += 1
    assert refused > 400


@pytest.mark.slow
def test_long_sums_many_transitions_and_shared_parts_are_no_trouble():
    m = hp.Builder()
    n = m.variable("n")
    total = sum((n == k) * k for k in range(3000))
    for k in range(3000):
        m.transition(
            f"step {k}", rate=1 + k % 2, when=n == k, update={n: (total + 1) % 3000 if k < 3 else (k + 1) % 3000}
        )
    doubled = n
    for _ in range(200):
        doubled = (doubled + doubled) / 2
    m.reward("doubled", doubled, firings={f"step {k}": 0 for k in range(3000)})
    mean = np.average(np.arange(3000), weights=1 / (1 + np.arange(3000) % 2))
    assert mean_of(pickle.loads(pickle.dumps(m)), total, "doubled") == pytest.approx([mean, mean])
    with pytest.raises(hp.InputError, match="too long to write out"):
        hp.steady(m, doubled)
    assert len(repr(doubled)) < 100
