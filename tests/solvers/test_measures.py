"""Long-run and transient measures, against dense matrices and closed forms."""

import math

import hydra_passage as hp
import numpy as np
import pytest
from chains import birth_death, dense_steady, generator, independent, random_rates
from hydra_passage.store.checkpoint import Checkpoint
from scipy import linalg, stats
from support import CONFIGS

pytestmark = pytest.mark.collective
TIMES = [3.0, 0.0, 0.01, 40.0, 0.7, 3.0]
ALL = ["variance", "stddev", "distribution"]


def close(found, expected, absolute=1e-10, relative=0.0):
    np.testing.assert_allclose(found, expected, rtol=relative, atol=absolute)


def dense_transient(rates, start, times):
    """The distributions and their integrals, one row a time."""
    n = len(rates)
    both = np.block([[generator(rates), np.eye(n)], [np.zeros((n, 2 * n))]])
    return np.hsplit(np.array([start @ linalg.expm(both * t)[:n] for t in times]), 2)


def some_chain(seed, n=14):
    """Odd seeds give reducible chains."""
    return random_rates(seed, n, 0.11 if seed % 2 else 0.25, irreducible=not seed % 2)


@pytest.mark.parametrize("seed", range(8))
def test_long_run_estimators_match_a_dense_exponential(seed, engine):
    rates = some_chain(seed)
    p, value = linalg.expm(generator(rates) * 4000)[1], np.arange(14) % 4 - 1.5
    model = hp.from_generator(rates, initial=1)
    found = hp.steady(model, ["mod(state, 4) - 1.5", "state > 8"], estimators=ALL, distribution=True, engine=engine)
    first, second = found["measures"]
    close(found["distribution"]["probability"], p)
    close([first["mean"], second["mean"]], [p @ value, p[9:].sum()])
    close([first["variance"], first["stddev"] ** 2], p @ value**2 - (p @ value) ** 2)
    close(first["distribution"]["values"], [-1.5, -0.5, 0.5, 1.5])
    close(first["distribution"]["probability"], [p[k::4].sum() for k in range(4)])


@pytest.mark.parametrize("method", ["uniformization", "euler"])
@pytest.mark.parametrize("seed", range(8))
def test_transient_estimators_match_a_dense_exponential(seed, method, engine):
    rates, value = some_chain(seed), np.arange(14) % 4 - 1.5
    p, spent = dense_transient(rates, np.eye(14)[1], TIMES)
    options = {"estimators": ALL, "accumulated": True, "distribution": True, "method": method, "engine": engine}
    model = hp.from_generator(rates, initial=1)
    found = hp.transient(model, "mod(state, 4) - 1.5", times=TIMES, partitioner="random", **options)
    (measure,), error = found["measures"], 1e-10 if method == "uniformization" else 1e-8
    assert found["method"] == method and found["t"].tolist() == TIMES and found["error_bound"] <= error
    close(found["distribution"]["probability"], p, error)
    close(measure["mean"], p @ value, error)
    close(measure["accumulated"], spent @ value, 40 * error)
    close(measure["variance"], p @ value**2 - (p @ value) ** 2, 10 * error)
    close(measure["distribution"]["probability"].T, [p[:, k::4].sum(axis=1) for k in range(4)], error)


@pytest.mark.parametrize("seed", range(6))
def test_the_error_bound_holds_at_a_loose_tolerance(seed):
    rates, times = some_chain(seed), [5.0, 500.0, 5000.0, 20000.0]
    rates[:7, 7:] *= 0.002
    rates[7:, :7] *= 0.002
    found = hp.transient(hp.from_generator(rates), times=times, tolerance=1e-3, distribution=True)
    errors = np.abs(found["distribution"]["probability"] - dense_transient(rates, np.eye(14)[0], times)[0]).sum(axis=1)
    assert errors.max() - 1e-10 <= found["error_bound"] <= 1e-3


def test_sources_are_weighted_and_excluded_states_stop_a_path(engine):
    rates = random_rates(3, 10)
    start = dense_steady(rates) * (np.arange(10) < 3)
    stopped = rates * (np.arange(10) != 7)[:, None]
    p, _ = dense_transient(stopped, start / start.sum(), TIMES)
    sets = {"source": "state < 3", "target": [6, 7, 8], "exclude": [7]}
    found = hp.transient(hp.from_generator(rates), times=TIMES, distribution=True, engine=engine, **sets)
    assert [measure["name"] for measure in found["measures"]] == ["target"] and found["sources"] == 3
    close(found["measures"][0]["mean"], p[:, 6] + p[:, 8])
    close(found["distribution"]["probability"], p)


def test_a_chain_of_one_state_stays_there(engine):
    model = hp.from_generator([[0.0]])
    assert hp.steady(model, "state + 2", engine=engine)["measures"][0]["mean"] == 2
    (measure,) = hp.transient(model, "state + 2", times=[0, 5, 1e300], accumulated=True, engine=engine)["measures"]
    close(measure["mean"], 2)
    close(measure["accumulated"], [0, 10, 2e300], relative=1e-14)


@pytest.mark.parametrize("solver", ["gth", "krylov", "gauss-seidel"])
def test_a_rare_event_has_relative_accuracy(solver, engine):
    part = birth_death([1.0] * 14, [10.0] * 14)
    model = hp.from_generator(independent(part, part))
    found = hp.steady(model, "state = 224", solver=solver, engine=engine, partitioner="metis")
    assert found["asked"] == solver and ("residual" in found) == (solver != "gth")
    assert found["method"] == solver
    close(found["measures"][0]["mean"], (0.9e-14 / (1 - 1e-15)) ** 2, 0, 1e-7)


def test_a_low_tolerance_gives_a_rare_transient_its_digits():
    model = hp.from_generator(birth_death([1.0] * 30, [0.0] * 30))
    found = hp.transient(model, "state = 30", times=[1.0], tolerance=1e-45)
    close(found["measures"][0]["mean"], stats.poisson.sf(29, 1.0), 0, 1e-10)


def test_a_periodic_chain_stops_at_its_steady_state(engine):
    model, t = hp.from_generator([[0, 5.0], [5.0, 0]]), np.array([0.1, 1e9])
    found = hp.transient(model, "state", times=t, accumulated=True, method="uniformization", engine=engine)
    close(found["measures"][0]["mean"], -np.expm1(-10 * t) / 2)
    close(found["measures"][0]["accumulated"], t / 2 + np.expm1(-10 * t) / 20, 0, 1e-12)
    assert found["iterations"] < 50_000 and found["error_bound"] <= 1e-10


def stiff(slow):
    """A slow chain beside a fast switch: state = 2 * slow state + switch."""
    return hp.from_generator(independent(slow, birth_death([1e6], [2e6])))


def test_a_stiff_chain_is_inverted(engine):
    slow, times = birth_death([0.002, 0.003, 0.001], [0.001, 0.004, 0.0]), [1e-7, 2000.0, 0.0, 300.0]
    p, spent = dense_transient(slow.toarray(), np.eye(4)[0], times)
    found = hp.transient(
        stiff(slow), ["floor(state / 2)", "mod(state, 2)"], times=times, accumulated=True, engine=engine
    )
    assert found["method"] == "euler"
    close(found["measures"][0]["mean"], p @ np.arange(4), 1e-8)
    close(found["measures"][0]["accumulated"], spent @ np.arange(4), 1e-12, 1e-8)
    close(found["measures"][1]["mean"], -np.expm1(-3e6 * np.array(times)) / 3, 1e-8)


def test_inversion_sees_an_oscillation_of_many_periods():
    n, t = 300, 12_000.0
    ring = np.roll(np.eye(n), 1, axis=1)
    found = hp.transient(stiff(ring), f"state < {n}", times=[t])
    counts = np.arange(20_000)
    assert found["method"] == "euler"
    close(found["measures"][0]["mean"], stats.poisson.pmf(counts, t) @ (counts % n < n / 2), 1e-7)


def test_hopeless_uniformization_is_refused_with_its_cost(monkeypatch):
    monkeypatch.setattr("hydra_passage.solvers.uniformization.transients._SECONDS_BEFORE_REFUSING", 0.01)
    with pytest.raises(hp.RunError, match=r'needs about 2\.0e\+09 hops \(roughly .*method="auto"'):
        hp.transient(stiff(birth_death([0.001], [0.001])), times=[1000.0], method="uniformization")


def grid(length):
    """Too wide to eliminate."""
    return independent(*[birth_death([1.0] * (length - 1), [2.0] * (length - 1))] * 5)


def test_a_large_chain_stops_at_its_steady_state():
    found = hp.transient(hp.from_generator(grid(8)), "state = 0", times=[1e9, 0.0])
    assert found["method"] == "uniformization" and found["error_bound"] <= 1e-10
    close(found["measures"][0]["mean"], [(0.5 / (1 - 0.5**8)) ** 5, 1])


@pytest.mark.slow
def test_a_large_stiff_chain_is_solved():
    found = hp.transient(stiff(grid(8) / 1000), "state < 2", times=[1000.0])
    one = dense_transient(birth_death([1.0] * 7, [2.0] * 7).toarray(), np.eye(8)[0], [1.0])[0][0, 0]
    # A first stretch of 1,024 hops, and then the solves. Windows that rounding kept short would take hundreds.
    assert found["method"] == "shift-invert" and found["iterations"] < 1200
    assert abs(found["measures"][0]["mean"][0] - one**5) <= found["error_bound"] < 1e-9


def test_a_tolerance_out_of_reach_gets_a_warning(caplog):
    model = hp.from_generator(random_rates(1, 9))
    found = hp.transient(model, times=[1e12], tolerance=1e-35, distribution=True)
    close(found["distribution"]["probability"][0], dense_steady(random_rates(1, 9)), 1e-14)
    assert found["error_bound"] <= 1e-35 or "misses the tolerance" in caplog.text


def test_the_blocks_of_a_dnamaca_file_are_honoured():
    found = hp.steady(CONFIGS / "pump.mod", distribution=True)
    (level, brim), whole = found["measures"], found["distribution"]
    heights, p = whole["states"][:, whole["variables"].index("level")], whole["probability"]
    assert (found["method"], found["asked"]) == ("gth", "grassman")
    assert set(level) == {"name", "mean", "stddev", "distribution"}
    close([level["mean"], brim["mean"]], [p @ heights, 1.5 * p[(heights == 6) | (heights == 7)].sum()])

    over_time = hp.transient(CONFIGS / "pump.mod")
    assert over_time["t"].tolist() == list(range(1, 11))
    target, level, _ = over_time["measures"]
    close(target["mean"], level["distribution"]["probability"][:, -1])


def test_throughputs_balance_and_count_self_loops(shared_path, team):
    if team.rank == 0:
        commands = "[up] x<3 -> 1 : (x'=x+1); [down] x>0 -> 2 : (x'=x-1); [tick] x=0 -> 5 : true;"
        (shared_path / "queue.sm").write_text(f"ctmc module m x : [0..3]; {commands} endmodule")
    team.any(True)
    found = hp.steady(shared_path / "queue.sm", [f"throughput({name})" for name in ("up", "down", "tick")])
    close([measure["mean"] for measure in found["measures"]], [14 / 15, 14 / 15, 40 / 15])
    (default,) = hp.steady(shared_path / "queue.sm")["measures"]
    assert default == {"name": "x", "mean": pytest.approx(11 / 15)}


def test_a_network_gives_the_same_by_formulas_product_form_and_equations():
    model = hp.load(CONFIGS / "tree.toml", customers=3)
    name = model.system.nodes[0].name
    ways = [hp.steady(model, name, **options) for options in ({}, {"estimators": "variance"}, {"solver": "gth"})]
    assert [way["method"] for way in ways[:2]] == ["product-form"] * 2 and ways[2]["method"] in ("gth", "direct")
    close([way["measures"][0]["mean"] for way in ways[:2]], ways[2]["measures"][0]["mean"])
    close(
        ways[1]["measures"][0]["variance"],
        hp.steady(model, name, solver="gth", estimators="stddev")["measures"][0]["stddev"] ** 2,
    )


@pytest.mark.parametrize("distribution", [False, True])
def test_a_stopped_transient_resumes(shared_path, monkeypatch, distribution, engine):
    model = hp.from_generator(random_rates(5, 12))
    options = {"times": [2.0, 9.0], "distribution": distribution, "accumulated": True, "engine": engine}
    expected, offer, offers = hp.transient(model, **options), Checkpoint.offer, []

    def stopping(self, *arguments):
        offers.append(offer(self, *arguments))
        self._stop_if(len(offers) == 4)

    with monkeypatch.context() as patch, pytest.raises(hp.Stopped):
        patch.setattr(Checkpoint, "offer", stopping)
        hp.transient(model, checkpoint=shared_path, checkpoint_every=0, partitioner="random", **options)
    for _ in range(2):
        found = hp.transient(model, checkpoint=shared_path, partitioner="linear", **options)
        assert found["resumed_from"] > 30
        close(found["measures"][0]["accumulated"], expected["measures"][0]["accumulated"], 1e-12)
        if distribution:
            close(found["distribution"]["probability"], expected["distribution"]["probability"], 1e-14)
    with pytest.raises(hp.InputError, match="measures"):
        hp.transient(model, "state > 3", checkpoint=shared_path, **options)


@pytest.mark.parametrize(
    ("function", "file", "options", "message"),
    [
        (hp.steady, "workshop.sm", {"measures": "costs"}, "did you mean 'cost'"),
        (hp.steady, "workshop.sm", {"measures": "throughput(fix)"}, "no action 'fix'"),
        (hp.steady, "workshop.sm", {"measures": "throughput(fix_a) + throughput(fix_b)"}, "must stand alone"),
        (hp.steady, "workshop.sm", {"measures": "1 / up_a"}, "division by zero"),
        (hp.steady, "workshop.sm", {"measures": [3]}, "must be text"),
        (hp.steady, "workshop.sm", {"estimators": "median"}, "unknown estimator"),
        (hp.steady, "workshop.sm", {"solver": "sor"}, "unknown solver"),
        (hp.steady, "pump.mod", {"measures": "throughput(restart)"}, "immediate action"),
        (hp.steady, "mg1.toml", {}, "one customer's passage"),
        (hp.transient, "open-tree.toml", {"times": 1}, "one customer's passage"),
        (hp.transient, "workshop.sm", {}, "times="),
        (hp.transient, "workshop.sm", {"times": [1, math.inf]}, "finite"),
        (hp.transient, "workshop.sm", {"times": 1, "tolerance": 0}, "tolerance"),
    ],
)
def test_bad_questions_are_refused(function, file, options, message):
    with pytest.raises(hp.InputError, match=message):
        function(CONFIGS / file, **options)
