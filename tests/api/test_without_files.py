"""`network` and `loads`: the models of files, with no file."""

import pickle
import tomllib
from fractions import Fraction

import hydra_passage as hp
import numpy as np
import pytest
import scipy.stats
from hydra_passage.core.errors import Unstable
from hydra_passage.languages import LANGUAGES
from support import CONFIGS

TIMES = np.array([0.02, 0.1, 1.0])
TEXTS = {
    "dnamaca": r"""\model{ \constant{r}{1.0} \statevector{\type{int}{x}} \initial{x = 0;}
        \transition{go}{\condition{x == 0} \action{next->x = 1;} \rate{r}} }""",
    "prism": "ctmc const double r;\r\nmodule m x : [0..1]; [] x=0 -> r : (x'=1); endmodule",
    "pepa": "r = 1.0; P = (go, r).X; X = (back, 1.0).P; P",
    "pnml": """<pnml><net id="n"><place id="p"><initialMarking><value>1</value></initialMarking></place><place id="x"/>
        <transition id="t"><rate><value>3</value></rate><timed><value>true</value></timed></transition>
        <arc id="a" source="p" target="t"/><arc id="b" source="t" target="x"/></net></pnml>""",
}


def pool(**keys):
    return hp.network(nodes={"app": {"arrivals": 80.0, "rate": 100.0, **keys}})


@pytest.mark.collective
@pytest.mark.parametrize("language", TEXTS)
def test_a_text_in_each_language_loads_with_its_constants(language):
    constants = {} if language == "pnml" else {"r": np.float32(3)}
    target = "X == 1" if language == "pepa" else "x == 1"
    for text in (TEXTS[language], TEXTS[language].encode("utf-16")):
        source = pickle.loads(pickle.dumps(hp.loads(text, language=language.upper(), **constants)))
        assert hp.passage(source, source="init", target=target).sf(TIMES) == pytest.approx(np.exp(-3 * TIMES))


@pytest.mark.parametrize(
    "text",
    [
        "2 1\n0 1 3\n",
        "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 3\n",
        "-3,3\n0,0\n",
        ",A,B\nA,0,3\nB,0,0",
    ],
)
def test_an_explicit_chain_loads_from_each_of_its_formats(text):
    assert hp.passage(hp.loads(text, "explicit"), target=[1]).sf(TIMES) == pytest.approx(np.exp(-3 * TIMES))


@pytest.mark.parametrize(
    ("text", "language", "message"),
    [
        ("ctmc", None, 'language="prism"'),
        ("ctmc", "prisma", "did you mean 'prism'"),
        (" \n", "toml", "the text is empty"),
        (CONFIGS / "tree.mod", "dnamaca", r"load\(\) reads a file"),
        ("ctmc\nmodule m x : [0..1] endmodule", "prism", "^<text>:2:21"),
        *(("\0?", language, "^<text>") for language in LANGUAGES),
    ],
)
def test_a_bad_text_is_refused(text, language, message):
    with pytest.raises(hp.InputError, match=message):
        hp.loads(text, language)


def test_the_keys_of_every_network_in_the_gallery_describe_what_its_file_does(monkeypatch):
    paths = [path for path in CONFIGS.rglob("*.toml") if tomllib.loads(path.read_text())["kind"] == "network"]
    assert len(paths) >= 3
    for path in paths:
        monkeypatch.chdir(path.parent)
        text = path.read_text()
        for source in (hp.network(**tomllib.loads(text)), hp.loads(text, "toml")):
            assert source.top.values == hp.load(path).top.values and source.network.spans == hp.load(path).network.spans


@pytest.mark.collective
def test_a_network_takes_numpy_numbers_tuples_and_odd_names():
    name = 'the "app"\\ =é\x7f'
    nodes = {name: {"arrivals": np.int32(80), "rate": Fraction(100), "servers": None, "routing": {"db": np.float32(1)}}}
    net = hp.network(nodes=nodes | {"db": {"rate": np.float64(100)}}, passage={"from": name, "path": (name, "db")})
    assert hp.passage(net).cdf(TIMES) == pytest.approx(scipy.stats.gamma(2, scale=1 / 20).cdf(TIMES), abs=1e-9)


@pytest.mark.parametrize(
    "service",
    [
        lambda: scipy.stats.gamma(2, scale=0.004),
        lambda: np.array([0.002, 0.004, 0.018]),
        lambda: (0.002, 0.004, 0.018),
        lambda: hp.exact(hp.network(nodes={"a": {"arrivals": 5, "rate": 130}})),
    ],
)
def test_a_network_takes_the_distributions_that_load_does(service):
    law = service()
    first, second = (law.moment(k) if hasattr(law, "moment") else np.mean(np.array(law) ** k) for k in (1, 2))
    found = hp.exact(hp.network(kind="mg1", arrival_rate=80, service=law)).mean()
    assert found == pytest.approx(first + 40 * second / (1 - 80 * first), rel=1e-3)
    assert hp.exact(pool(rate=None, service=law)).mean() == pytest.approx(found)


def test_a_network_takes_dotted_constants_and_may_start_overloaded():
    net = pool(rate=25)
    with pytest.raises(Unstable, match=r"^nodes\.app"):
        hp.passage(net)
    fast = net.with_constants({"nodes.app.rate": "100"})
    light = fast.with_constants({**fast.origin.constants, "nodes.app.arrivals": "50"})
    assert [hp.exact(each).mean() for each in (fast, light)] == pytest.approx([1 / 20, 1 / 50])
    with pytest.raises(Unstable, match=r"^nodes\.app"):
        pickle.loads(pickle.dumps(fast)).with_constants({}).validated()


def test_a_network_is_stored_and_its_result_pickled(tmp_path):
    hp.generate(pool(), tmp_path / "pool.h5")
    for result in (hp.passage(tmp_path / "pool.h5"), hp.passage(pool()), hp.exact(pool())):
        assert pickle.loads(pickle.dumps(result)).sf(TIMES) == pytest.approx(np.exp(-20 * TIMES), abs=1e-9)


def endless():
    table = {}
    table["routing"] = table
    return table


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rate": -1}, r"^nodes\.app\.rate: .* above 0"),
        ({"rate": np.nan}, r"^nodes\.app\.rate: .* finite"),
        ({"server": 2}, r"^nodes\.app\.server: .* did you mean 'servers'"),
        ({"servers": True}, r"^nodes\.app\.servers: .* must be a number"),
        ({"rate": None}, r"^nodes\.app: "),
        ({"routing": {"db": 1}}, r"^nodes\.app\.routing\.db: "),
        ({"routing": {1: 0.5, "1": 0.5}}, r"^nodes\.app\.routing\.1: .* twice"),
        ({"members": {"a", "b"}}, r"^nodes\.app\.members: .* not set"),
        ({"rate": scipy.stats.expon()}, r"^nodes\.app\.rate: .* suits only service"),
        ({"rate": None, "service": scipy.stats.norm()}, r"^nodes\.app\.service: .* negative"),
        (endless(), "nested too deeply"),
    ],
)
def test_an_error_names_the_key_and_no_line(keys, message):
    with pytest.raises(hp.InputError, match=message) as caught:
        pool(**keys)
    assert caught.value.place.line is None
