"""`size`: the edge of a requirement, against formulas."""

import math

import hydra_passage as hp
import pytest
from support import CONFIGS

# One exponential step, whose rate is a function of k.
STEP = "ctmc const double k; module m x : [0..1]; [] x = 0 -> {rate} : (x'=1); endmodule"


def sized(rate, ends, require, **more):
    return hp.size(
        hp.loads(STEP.format(rate=rate), language="prism", k=1), {"k": ends}, require, target="x = 1", **more
    )


@pytest.mark.collective
@pytest.mark.parametrize("method", ["exact", "auto"])
def test_the_pool_needs_five_servers(method):
    found = hp.size(CONFIGS / "pool.toml", {"nodes.app.servers": (1, 20)}, "p99 <= 0.21", method=method)
    assert (found.value, found["beyond"], found["monotone"]) == (5, 4, True)
    verdicts = dict(zip(*found.to_frame()[["nodes.app.servers", "verdict"]].T.values, strict=True))
    assert (verdicts[1], verdicts[4], verdicts[5]) == ("unstable", "missed", "met")
    formula = hp.exact(hp.load(CONFIGS / "pool.toml", **{"nodes.app.servers": 5}))
    assert found["result"]["quantiles"]["0.99"] == pytest.approx(formula.ppf(0.99), rel=1e-8)


@pytest.mark.parametrize(
    ("key", "ends", "edge", "side"),
    [("rate", (0.5, 1e4), 1 + math.log(100) / 2, 1), ("arrivals", (0.1, 9.0), 4 - math.log(100) / 2, -1)],
)
def test_a_real_edge_is_found_from_the_side_that_meets(key, ends, edge, side):
    queue = hp.network(nodes={"q": {"arrivals": 1.0, "rate": 4.0}})
    found = hp.size(queue, {f"nodes.q.{key}": ends}, "p99 <= 2", method="exact")
    assert 0 <= side * (found.value - edge) < 1e-7 and 0 < side * (edge - found["beyond"]) < 1e-7
    assert len(found["trials"]) < 25


def test_the_strictest_of_several_requirements_decides():
    assert sized("k", (1, 100), ["mean <= 0.101", "sf(1) < 1e-6", "std < 0.5"]).value == 14


@pytest.mark.parametrize(("ends", "edges"), [((1, 1000), [41, 42]), ((1.0, 1000.0), [40.5, 42.5])])
def test_opposite_requirements_leave_a_narrow_window(ends, edges):
    found = sized("k", ends, [f"mean <= {1 / 40.5}", f"mean >= {1 / 42.5}"])
    assert found["edges"] == pytest.approx(edges, rel=1e-7) and found.value == found["edges"][0]
    assert found["monotone"]


def test_a_measure_that_is_not_monotone_is_named(caplog):
    found = sized("1 / (1 + pow(k - 37, 2))", (1, 100), "mean <= 5.5")
    assert (found["edges"], found["monotone"]) == ([35, 39], False)
    assert "mean is not monotone in k" in caplog.text and "not monotone" in repr(found)


def test_a_range_that_meets_throughout_has_no_edge():
    found = sized("k", (2, 9), "mean < 1")
    assert found.value == 2 and "beyond" not in found and "no edge" in repr(found)


def test_a_range_that_misses_throughout_fails():
    with pytest.raises(hp.RunError, match=r"no value of k from 2 to 9 meets mean < 0\.1"):
        sized("k", (2, 9), "mean < 0.1")


def test_the_passages_that_end_are_sized_with_their_loss():
    pool = hp.network(nodes={"q": {"arrivals": 1.0, "rate": 2.0, "capacity": 1}})
    found = hp.size(pool, {"nodes.q.capacity": (1, 30)}, ["reach_probability >= 0.99", "mean < 1"], conditional=True)
    # The loss is 1 / (2^(K + 1) - 1).
    assert found.value == 6


@pytest.mark.parametrize("seed", range(4))
def test_a_simulation_never_takes_a_value_that_only_the_noise_lets_through(seed):
    # At k = 10 the mean misses by a thousandth, which a sample of 1,000 shows on either side about as often.
    found = sized("k", (8, 14), "mean <= 0.0999", method="simulation", samples=1000, seed=seed)
    row = next(trial for trial in found["trials"] if trial["value"] == found.value)
    assert found.value in (11, 12) and row["requirements"][0]["interval"][1] <= 0.0999
    assert found["error_kind"] == "statistical" and "in doubt" in repr(found)


def test_a_doubtful_value_gets_more_samples():
    # At k = 10 the mean is the bound itself, so each of the three looks settles it only by a chance of 2.5%.
    runs = [sized("k", (9, 11), "mean <= 0.1", method="simulation", seed=seed) for seed in range(8)]
    doubtful = [found for found in runs if found["trials"][1]["verdict"] == "in doubt"]
    assert len(doubtful) >= 5
    for found in doubtful:
        assert found.value == 11 and [trial["samples"] for trial in found["trials"]] == [100_000, 1_600_000, 100_000]


def test_a_real_edge_under_simulation_lies_between_the_values_that_are_sure():
    found = sized("k", (1.0, 30.0), "p90 <= 0.25", method="simulation", samples=20_000)
    assert found["beyond"] < math.log(10) / 0.25 < found.value < 1.08 * found["beyond"]


@pytest.mark.parametrize(
    ("vary", "require", "message"),
    [
        ({"kk": (1, 5)}, "mean < 1", "did you mean 'k'"),
        ({"k": (5, 1)}, "mean < 1", "least value first"),
        ({"k": (1, math.inf)}, "mean < 1", "two finite numbers"),
        ({"k": (1, 2), "j": (1, 2)}, "mean < 1", "name one constant"),
        ({"k": (1, 5)}, [], "no requirement"),
        ({"k": (1, 5)}, "man < 1", "did you mean 'mean'"),
    ],
)
def test_bad_arguments_are_refused(vary, require, message):
    with pytest.raises(hp.InputError, match=message):
        hp.size(hp.loads(STEP.format(rate="k"), language="prism", k=1), vary, require, target="x = 1")
