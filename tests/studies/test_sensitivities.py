"""Derivatives of passages, against formulas and against differences of a dense matrix exponential."""

import pickle

import hydra_passage as hp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from hydra_passage.solvers.adjoint import basis
from support import CONFIGS

TIMES, LEVELS = [0.0, 0.3, 1.0, 4.0], [0.2, 0.9]
NAMES = ("a", "b", "c")
# Each rate as the model writes it, and as Python computes it.
RATES = {
    "a": lambda a, b, c: a,
    "2.5 * b": lambda a, b, c: 2.5 * b,
    "a * c / (b + 1)": lambda a, b, c: a * c / (b + 1),
    "exp(-c) + b * b": lambda a, b, c: np.exp(-c) + b * b,
    "d": lambda a, b, c: 4 - a / 2,
    "pow(c, a)": lambda a, b, c: c**a,
    "0.7": lambda a, b, c: 0.7,
}


class RandomChain:
    """A ring with random chords, whose rates are random functions of three constants."""

    def __init__(self, seed, size=9):
        random = np.random.default_rng(seed)
        self.size, self.values = size, dict(zip(NAMES, random.uniform(0.5, 2, 3).tolist(), strict=True))
        pairs = [(k, (k + 1) % size) for k in range(size)] + random.integers(size, size=(2 * size, 2)).tolist()
        self.edges = [(i, j, random.choice(list(RATES))) for i, j in pairs if i != j]

    def source(self):
        constants = "".join(f"\\constant{{{name}}}{{{value!r}}}" for name, value in self.values.items())
        moves = "".join(
            f"\\transition{{t{k % 3}}}{{\\condition{{x == {i}}} \\action{{next->x = {j};}} \\rate{{{rate}}}}}\n"
            for k, (i, j, rate) in enumerate(self.edges)
        )
        head = "\\constant{d}{4 - a / 2} \\statevector{\\type{int}{x}} \\initial{x = 0;}"
        return hp.loads(f"\\model{{{constants} {head}\n{moves}}}", language="dnamaca")

    def rates(self, values, action=None):
        rates = np.zeros((self.size, self.size))
        for k, (i, j, rate) in enumerate(self.edges):
            rates[i, j] += RATES[rate](**values) * (action in (None, k % 3))
        return rates

    def equations(self, values, weighting, exclude):
        """The start, the generator and the rates of arrival, from x <= 2 to x in (2, 7), or from t0 to t1."""
        rates, x = self.rates(values), np.arange(self.size)
        exits, kept = rates.sum(axis=1), x != exclude
        p = scipy.linalg.null_space((rates - np.diag(exits)).T)[:, 0]
        if weighting == "actions":
            start, stops = p @ self.rates(values, 0), self.rates(values, 1)
        else:
            weights = {"stationary": p, "embedded": p * exits, "entry": (p * (x > 2)) @ rates, "uniform": 1.0}
            start, stops = weights[weighting] * (x <= 2), rates * np.isin(x, (2, 7))
        return start / start.sum() * kept, (rates - stops) * kept - np.diag(exits), stops @ kept

    def figures(self, values, weighting, exclude):
        """The CDF, and of the passages that end the quantiles and the mean; and then the chance of ending."""
        start, inner, arrive = self.equations(values, weighting, exclude)
        chances = np.linalg.solve(-inner, arrive)

        def cdf(t):
            return start @ (chances - scipy.linalg.expm(inner * t) @ chances)

        reach = start @ chances
        quantiles = [scipy.optimize.brentq(lambda t, p=p: cdf(t) - p * reach, 0, 500, xtol=1e-15) for p in LEVELS]
        return np.array([*map(cdf, TIMES), *quantiles, start @ np.linalg.solve(-inner, chances) / reach, reach])

    def slopes(self, name, *question):
        above, below = (self.figures(self.values | {name: self.values[name] + h}, *question) for h in (1e-5, -1e-5))
        return (above - below) / 2e-5


def flat(own, prefix=""):
    return [*own["cdf"], *own[f"{prefix}quantiles"].values(), own[f"{prefix}mean"], own.get("reach_probability", 0)]


def by_differences(model, name, value, step=1e-5, **question):
    """Central differences of the solver's own answers."""

    def figures(share):
        source = model.with_constants({**model.origin.constants, name: repr(value * (1 + share))})
        law = hp.passage(source, tolerance=1e-13, **question)
        ending = law.conditional()
        return np.array([*ending.cdf(TIMES), *ending.ppf(LEVELS), ending.mean(), law.reach_probability])

    return (figures(step) - figures(-step)) / (2 * step * value)


def differentiated(model, names, method, **question):
    result = hp.passage(model, sensitivity=names, times=TIMES, quantiles=LEVELS, **question)
    assert {own["method"] for own in result.sensitivities.values()} == {method}
    return result


@pytest.mark.collective
@pytest.mark.parametrize("exclude", [None, 5])
@pytest.mark.parametrize("weighting", ["stationary", "embedded", "entry", "uniform", "actions"])
@pytest.mark.parametrize("seed", range(2))
def test_random_chains_match_differences_of_the_matrix_exponential(seed, weighting, exclude):
    chain = RandomChain(10 * seed + len(weighting))
    question = {"source": "x <= 2", "target": "x == 2 || x == 7", "weighting": weighting}
    question = {"start": "t0", "stop": "t1"} if weighting == "actions" else question
    result = differentiated(chain.source(), NAMES, "adjoint", exclude=exclude and f"x == {exclude}", **question)
    for name in NAMES:
        own, expected = result.sensitivities[name], chain.slopes(name, weighting, exclude)
        assert own["value"] == chain.values[name]
        assert flat(own, "conditional_" * (result.reach_probability < 1)) == pytest.approx(expected, abs=2e-8)


def test_the_passages_that_end_have_their_own_derivatives():
    chain = RandomChain(3)
    result = differentiated(
        chain.source(), "a", "adjoint", source="x <= 2", target="x == 2 || x == 7", exclude="x == 5"
    )
    above, below = (chain.figures(chain.values | {"a": chain.values["a"] + h}, "stationary", 5) for h in (1e-5, -1e-5))
    for law in (result, pickle.loads(pickle.dumps(result))):
        own = law.conditional().sensitivities["a"]
        assert own["cdf"] == pytest.approx((above[:4] / above[-1] - below[:4] / below[-1]) / 2e-5, abs=1e-8)
        assert flat(own)[4:] == pytest.approx((above - below)[4:] / 2e-5, abs=1e-8)
        assert law.sensitivities["a"]["mean"] == np.inf


@pytest.mark.parametrize(("function", "method"), [(hp.passage, "adjoint"), (hp.exact, "differences")])
@pytest.mark.parametrize("arrivals", [0.5, 1.9])
def test_mm1_has_the_derivatives_of_its_formulas(function, method, arrivals):
    queue = hp.network(nodes={"q": {"arrivals": arrivals, "rate": 2}})
    result, gap, t = function(queue, sensitivity="all", times=TIMES, quantiles=LEVELS), 2 - arrivals, np.array(TIMES)
    by_rate = np.array([*(t * np.exp(-gap * t)), *(np.log1p(-np.array(LEVELS)) / gap**2), -1 / gap**2, 0])
    assert list(result.sensitivities) == ["nodes.q.arrivals", "nodes.q.rate"]
    assert flat(result.sensitivities["nodes.q.rate"]) == pytest.approx(by_rate, rel=1e-7)
    assert flat(result.sensitivities["nodes.q.arrivals"]) == pytest.approx(-by_rate, rel=1e-7)
    assert result.sensitivities["nodes.q.rate"]["method"] == method


@pytest.mark.collective
@pytest.mark.slow
@pytest.mark.parametrize("names", ["mu6", "all"])
def test_a_chain_that_is_solved_by_iteration_matches_its_closed_form(names):
    # The hops are sketched, and the steady state's change takes a solve for one constant or the adjoint for all.
    times = np.linspace(0, 20, 41)
    result = hp.passage(hp.load(CONFIGS / "tree.mod", N=8), sensitivity=names, times=times, quantiles=LEVELS)
    formula = hp.exact(hp.load(CONFIGS / "tree.toml", customers=8), sensitivity="all", times=times, quantiles=LEVELS)
    assert (result.sensitivities["mu6"]["method"], result.report.weights_solver) == ("adjoint", "krylov")
    assert len(result.sensitivities) == (9 if names == "all" else 1)
    for name in (name for name in result.sensitivities if name.startswith("mu")):
        own, expected = result.sensitivities[name], flat(formula.sensitivities[f"nodes.q{name[-1]}.rate"])
        units = np.array([*np.ones(len(times)), *result.ppf(LEVELS), result.mean(), 1]) / own["value"]
        assert max(abs(np.subtract(flat(own), expected)) / units) <= own["error"] < 5e-7


@pytest.mark.collective
def test_a_product_form_gives_the_change_in_its_weights():
    tree = hp.load(CONFIGS / "tree.toml", customers=5)
    result = differentiated(tree, "all", "adjoint")
    formula = hp.exact(tree, sensitivity="all", times=TIMES, quantiles=LEVELS)
    assert len(result.sensitivities) == 6
    for name, own in formula.sensitivities.items():
        assert flat(result.sensitivities[name]) == pytest.approx(flat(own), abs=2e-8)


SYNCHRONISED = """
ctmc
const double a = 1.5; const double b = 0.8; const int N = 3; const int k = 2;
module first x : [0..N]; [go] x < N -> a : (x'=x+1);
  [go] x = 1 -> 3 - a : (x'=0); [] x > 0 -> k * b : (x'=x-1); endmodule
module second y : [0..2]; [go] y < 2 -> min(a, 2 - y) + b : (y'=y+1); [] y > 0 -> 1 / b : (y'=0); endmodule
"""
WEIGHTED = r"""
\model{ \constant{a}{0.4} \constant{b}{1.3} \statevector{\type{int}{x}} \initial{x = 0;}
  \transition{left}{\condition{x == 0} \action{next->x = 1;} \weight{a}}
  \transition{right}{\condition{x == 0} \action{next->x = 2;} \weight{1}}
  \transition{back}{\condition{x == 1 || x == 3} \action{next->x = 0;} \rate{b}}
  \transition{slow}{\condition{x == 2} \action{next->x = 3;} \rate{b * a}}
  \transition{urgent}{\condition{x == 1} \action{next->x = 2;} \rate{2 * b} \priority{1}} }
"""
COOPERATING = "a = 1.5; b = 0.8; P = (go, a).(rest, b).P; Q = (go, 2 * b).(work, 1.0).Q; P[3] <go> Q[2]"
SEMI_MARKOV = r"""
\model{ \constant{a}{2.0} \constant{b}{0.5} \statevector{\type{int}{x}} \initial{x = 0;}
  \transition{on}{\condition{x < 2} \action{next->x = x + 1;} \weight{1} \sojourntimeLT{erlangLT(a, 2, s)}}
  \transition{back}{\condition{x == 1} \action{next->x = 0;} \weight{b} \sojourntimeLT{expLT(3, s)}} }
"""


@pytest.mark.parametrize(
    ("text", "language", "question"),
    [
        (SYNCHRONISED, "prism", {"source": "x = 0", "target": "x = N"}),
        (WEIGHTED, "dnamaca", {"source": "init", "target": "x == 3"}),
        (WEIGHTED, "dnamaca", {"source": "x <= 2", "target": "x == 3", "weighting": "entry"}),
        (COOPERATING, "pepa", {"start": "go", "stop": "work", "lump": True}),
    ],
    ids=["synchronised", "vanishing-start", "vanishing", "pepa"],
)
def test_rates_that_combine_follow_the_product_rule(text, language, question):
    model = hp.loads(text, language=language)
    result = differentiated(model, "all", "adjoint", **question)
    assert list(result.sensitivities) == ["a", "b"]
    for name, own in result.sensitivities.items():
        assert flat(own) == pytest.approx(by_differences(model, name, own["value"], **question), abs=1e-7)


def test_a_semi_markov_mean_has_the_derivative_of_its_formula():
    # The mean is (2 + b) 2 / a + b / 3.
    result = differentiated(hp.loads(SEMI_MARKOV, language="dnamaca"), "all", "differences", target="x == 2")
    assert [own["mean"] for own in result.sensitivities.values()] == pytest.approx([-1.25, 1 + 1 / 3], abs=1e-7)


def test_a_network_with_losses_has_the_derivative_of_erlangs_formula():
    pool = hp.network(nodes={"q": {"arrivals": 3.0, "rate": 2.0, "capacity": 1}})
    own = differentiated(pool, "nodes.q.arrivals", "adjoint").sensitivities["nodes.q.arrivals"]
    assert (own["reach_probability"], own["conditional_mean"]) == pytest.approx((-2 / 25, 0), abs=1e-8)


CLASSES = {"urgent": {"priority": 1}, "routine": {}}
STREAMS = {"urgent": {"arrivals": 0.5, "rate": 3.0}, "routine": {"arrivals": 1.0}}
PATIENCE = {"distribution": "exponential", "rate": 0.7}
NETWORKS = {
    "wait": {
        "classes": CLASSES,
        "nodes": {"desk": {"servers": 2, "capacity": 5, "discipline": "priority", "rate": 1.1, "classes": STREAMS}},
        "passage": {"class": "routine", "measure": "queueing"},
    },
    "feedback": {
        "nodes": {
            "a": {"arrivals": 0.3, "service": {"mean": 0.3, "cv": 0.8}, "capacity": 3, "routing": {"b": 0.6}},
            "b": {"rate": 2.0, "patience": PATIENCE, "routing": {"a": 0.3}},
        }
    },
    "balancer": {"nodes": {"pool": {"arrivals": 2.0, "copies": 2, "dispatch": "shortest", "rate": 2.5, "capacity": 3}}},
}


@pytest.mark.collective
@pytest.mark.parametrize(("name", "count"), [("wait", 4), ("feedback", 7), ("balancer", 2)])
def test_the_searched_chain_of_a_network_matches_differences(name, count):
    network = hp.network(**NETWORKS[name])
    result = differentiated(network, "all", "adjoint")
    assert len(result.sensitivities) == count
    for key, own in result.conditional().sensitivities.items():
        assert flat(own) == pytest.approx(by_differences(network, key, own["value"]), abs=1e-7)


def test_classes_that_the_chain_merges_are_told_apart():
    streams = {"urgent": {"arrivals": 0.5, "rate": 2.0}, "routine": {"arrivals": 1.0, "rate": 2.0}}
    nodes, key = {"desk": {"capacity": 3, "classes": streams}}, "nodes.desk.classes.urgent.rate"
    network = hp.network(classes={"urgent": {}, "routine": {}}, nodes=nodes, passage={"class": "routine"})
    own = differentiated(network, key, "differences").conditional().sensitivities[key]
    assert flat(own) == pytest.approx(by_differences(network, key, 2.0), abs=1e-7)


def test_automata_have_derivatives_by_their_declared_constants():
    text = (CONFIGS / "tandem-automata.toml").read_text().replace("rate = 1.0", 'rate = "a"').replace("3.0", '"b + a"')
    model = hp.loads(f"{text}[constants]\na = 1.0\nb = 2", language="toml", a=0.5)
    question = {"source": "n == 0", "target": "m == 2"}
    result = differentiated(model, "all", "adjoint", **question)
    assert {name: own["value"] for name, own in result.sensitivities.items()} == {"a": 0.5, "b": 2}
    for name, own in result.sensitivities.items():
        assert flat(own) == pytest.approx(by_differences(model, name, own["value"], **question), abs=1e-7)


def test_a_rare_event_keeps_the_digits_of_its_derivatives():
    model = hp.loads(
        "ctmc const double f = 1e-5; module m x : [0..3]; [] x < 3 -> f : (x'=x+1); [] x > 0 & x < 3 -> 1 : (x'=x-1); "
        "endmodule",
        language="prism",
    )
    result = hp.passage(model, target="x = 3", times=[100.0], quantiles=[], moments=0, sensitivity="f", tolerance=1e-20)
    # Three failures must come together.
    assert result.cdf(100.0) < 1e-12
    assert result.sensitivities["f"]["cdf"][0] * 1e-5 / result.cdf(100.0) == pytest.approx(3, abs=1e-3)


@pytest.mark.collective
@pytest.mark.parametrize(("ageing", "end"), [(1e-2, 300.0), (1e-4, 1000.0), (1e-9, 300.0)])
def test_a_series_that_is_foretold_keeps_its_slow_modes(ageing, end, monkeypatch):
    # Ten quick machines set off an alarm, and far more often once the plant has aged.
    fail, mend, times = 0.3 + np.arange(10) / 50, 1 + np.arange(10) / 20, np.linspace(0, end, 5)
    model = hp.Builder()
    machines, old, rung = [model.variable(f"x{k}", initial=0) for k in range(10)], *map(model.variable, ("old", "rung"))
    for k, x in enumerate(machines):
        model.transition(f"fail{k}", rate=fail[k], when=x == 0, update={x: 1})
        model.transition(f"mend{k}", rate=mend[k], when=x == 1, update={x: 0})
    model.transition("age", rate=model.parameter("ageing", ageing), when=old == 0, update={old: 1})
    alarm = model.parameter("alarm", 1e-4) * (1 + 30 * old) * sum(machines)
    model.transition("ring", rate=alarm, when=rung == 0, update={rung: 1})
    found, foreseen = [], basis._foreseen
    monkeypatch.setattr(basis, "_foreseen", lambda *given: found.append(foreseen(*given)) or found[-1])
    result = hp.passage(model, target=rung == 1, times=times, quantiles=[], moments=0, sensitivity="all")
    # Only the first rank looks.
    assert any(found) or (not found and result.report.ranks > 1)

    quick, down = scipy.sparse.csr_array((1, 1)), np.zeros(1)
    for f, m in zip(fail, mend, strict=True):
        quick, down = scipy.sparse.kronsum([[-f, f], [m, -m]], quick), np.add.outer(down, [0, 1]).ravel()
    changes = {
        "ageing": scipy.sparse.kron([[-ageing, ageing], [0, 0]], scipy.sparse.eye(len(down))),
        "alarm": scipy.sparse.diags(-1e-4 * np.outer([1, 31], down).ravel()),
    }
    live = scipy.sparse.block_diag([quick, quick]) + sum(changes.values())
    for name, change in changes.items():
        # The upper right block of this matrix's exponential is the derivative of that of `live`.
        both = scipy.sparse.bmat([[live, change], [None, live]]).T.tocsr()
        moved = scipy.sparse.linalg.expm_multiply(both, np.eye(1, both.shape[0])[0], 0, end, len(times))
        own = result.sensitivities[name]
        assert own["method"] == "adjoint"
        missed = own["value"] * np.array(own["cdf"]) + moved[:, live.shape[0] :].sum(axis=1)
        assert abs(missed).max() <= own["error"] * result.cdf(end) < 1e-6


def test_a_basis_that_misses_too_much_is_found_out(monkeypatch):
    monkeypatch.setattr(basis, "_MISSED", 1e-2)
    chain = RandomChain(1)
    result = differentiated(chain.source(), "b", "differences", source="x <= 2", target="x == 2 || x == 7")
    assert flat(result.sensitivities["b"]) == pytest.approx(chain.slopes("b", "stationary", None), abs=1e-7)


def test_a_stored_chain_and_a_checkpoint_give_the_same_derivatives(tmp_path):
    model, question = hp.loads(SYNCHRONISED, language="prism"), {"source": "x = 0", "target": "x = N"}
    expected = flat(differentiated(model, "a", "adjoint", **question).sensitivities["a"])
    hp.generate(model, tmp_path / "chain.h5", **question)
    assert flat(differentiated(tmp_path / "chain.h5", "a", "adjoint").sensitivities["a"]) == pytest.approx(expected)
    for _ in range(2):
        again = differentiated(model, "a", "adjoint", checkpoint=tmp_path / "saved", **question)
        assert flat(again.sensitivities["a"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("names", "more", "message"),
    [
        ("N", {}, "no derivative by 'N': it is no number that sets only rates"),
        ("k", {}, "no derivative by 'k': the model is refused if it moves"),
        ("aa", {}, "no constant 'aa'; did you mean 'a'"),
        ("a", {"method": "simulation"}, "a simulation has no derivatives"),
        (3, {}, "must be text"),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(names, more, message):
    with pytest.raises(hp.InputError, match=message):
        hp.passage(hp.loads(SYNCHRONISED, language="prism"), target="x = N", sensitivity=names, **more)


def test_a_rate_that_is_zero_has_no_derivative_and_all_leaves_it_out():
    model = hp.loads(SYNCHRONISED, language="prism", a=3)
    with pytest.raises(hp.InputError, match="by 'a': some rate is 0"):
        hp.passage(model, target="x = N", sensitivity="a")
    assert list(hp.passage(model, target="x = N", sensitivity="all").sensitivities) == ["b"]


def test_a_fitted_time_is_refused():
    service = {"distribution": "lognormal", "mean": 0.1, "cv": 1.0}
    with pytest.raises(hp.InputError, match="the fit has no derivatives"):
        hp.passage(hp.network(nodes={"q": {"arrivals": 1.0, "servers": 2, "service": service}}), sensitivity="all")
