import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.errors import InputError, Unstable
from hydra_passage.core.parallel import Team
from simulation.piecewise import covers, generators, quadrature, state_at, transfer
from support import hydra_json

SURE = {"confidence": 0.9999, "seed": 1}
TIMES, ARRIVALS, RATES, SERVERS, ROOM = [0, 1, 2.5], [1.0, 6.0, 0.0], [1.0, 1.5, 0.7], [1, 4, 2], [9, 9, 4]
DAY = {
    "time": TIMES,
    "nodes.a.arrivals": ARRIVALS,
    "nodes.a.rate": RATES,
    "nodes.a.servers": SERVERS,
    "nodes.a.capacity": ROOM,
}
T = np.array([0, 0.25, 0.5, 1, 2, 4])


def network(folder, text):
    path = folder / "network.toml"
    path.write_text(f'kind = "network"\n{text}')
    return path


def pool(folder, measure="response"):
    return network(folder, f'[nodes]\na = {{ arrivals = 1, rate = 1, capacity = 9 }}\n[passage]\nmeasure = "{measure}"')


def pool_cdf(period, at, row, measure):
    """Those behind the customer are interrupted first, so only the number ahead of it matters."""
    states, rows = range(10), list(zip(ARRIVALS, RATES, SERVERS, ROOM, strict=True))
    lengths = generators(states, lambda n, a, mu, c, k: [(n + 1, a * (n < k)), (n - 1, min(n, c) * mu)], rows)
    ahead = generators(states, lambda n, a, mu, c, k: [(n - 1, min(n, c) * mu), (None, mu * (n < c))], rows)
    waiting = [np.arange(10) >= c for c in SERVERS] if measure == "queueing" else None
    if waiting:
        ahead = [matrix * still for matrix, still in zip(ahead, waiting, strict=True)]
    found = state_at(lengths, TIMES, period, at) * (np.arange(10) < ROOM[row])
    return np.array([found.sum() - (found @ transfer(ahead, TIMES, period, at, t, waiting)).sum() for t in T])


@pytest.mark.parametrize("measure", ["response", "queueing"])
@pytest.mark.parametrize(("period", "at", "row"), [(4, 0.5, 0), (4, 1, 1), (4, 2.25, 1), (4, 3, 2), (None, 2, 1)])
def test_a_customer_at_a_moment_agrees_with_dense_exponentials(tmp_path, period, at, row, measure):
    result = hp.simulate(pool(tmp_path, measure), schedule=DAY, period=period, at=at, samples=100_000, **SURE)
    assert len(result.samples) == 100_000
    assert covers(result, T, pool_cdf(period, at, row, measure))
    assert result.report.losses["dropped"] == pytest.approx(1 - result.reach_probability)


@pytest.mark.parametrize("measure", ["response", "queueing"])
def test_with_no_moment_the_arrivals_of_a_period_are_mixed(tmp_path, measure):
    rule = [(at, weight * ARRIVALS[row], row) for at, weight, row in quadrature(TIMES, 4) if ARRIVALS[row]]
    expected = np.average([pool_cdf(4, at, row, measure) for at, _, row in rule], 0, [w for _, w, _ in rule])
    result = hp.simulate(pool(tmp_path, measure), schedule=DAY, period=4, samples=400_000, **SURE)
    assert len(result.samples) == 400_000
    assert covers(result, T, expected)


def test_of_a_long_period_only_a_random_part_is_timed(monkeypatch):
    """Each half is so long that its queue is in equilibrium."""
    monkeypatch.setattr("hydra_passage.simulation.events.scheduled._MOST_TIMED", 1000)
    model = hp.network(nodes={"a": {"arrivals": 1, "rate": 100}})
    result = hp.simulate(model, schedule={"time": [0, 500], "nodes.a.arrivals": [20, 60]}, period=1000, **SURE)
    assert result.report.warm_up < 32_000
    assert covers(result, T / 20, 1 - 0.25 * np.exp(-4 * T) - 0.75 * np.exp(-2 * T))


def test_by_default_the_work_of_samples_at_a_moment_is_limited(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("hydra_passage.simulation.events.scheduled.AtAMoment.most_events", 1e5)
    schedule = {"time": [0, 500], "nodes.a.arrivals": [1, 2]}
    assert 1000 < len(hp.simulate(pool(tmp_path), schedule=schedule, period=1000, at=2).samples) < 10_000
    assert "less sure than 1%" in caplog.text


def test_a_wait_has_atoms_at_zero_at_a_change_and_at_the_horizon(tmp_path):
    path = pool(tmp_path, "queueing")
    result = hp.simulate(path, schedule=DAY, period=4, at=0.75, horizon=0.5, samples=50_000, **SURE)
    assert [atom["at"] for atom in result.report.atoms] == [0, 0.25, 0.5]
    assert covers(result, T[:2], pool_cdf(4, 0.75, 0, "queueing")[:2])
    assert result.cdf(0.5) == result.reach_probability
    assert result.report.atoms[1]["probability"] == np.mean(result.samples == 0.25) > 0.1


CLASSES = """
[classes]
high = {{ priority = 1 }}
low = {{}}
[nodes.a]
discipline = "{}"
capacity = 4
classes = {{ high = {{ arrivals = 1.5, rate = 1 }}, low = {{ arrivals = 1, rate = 1 }} }}
[passage]
class = "low"
"""
SHIFTS = {"time": [0, 1], "nodes.a.servers": [3, 1], "nodes.a.classes.high.rate": [0.5, 4]}
SHIFTS["nodes.a.classes.low.rate"] = [2, 0.8]


@pytest.mark.parametrize("discipline", ["preemptive", "ps"])
def test_classes_keep_their_order_and_take_their_new_rates(tmp_path, discipline):
    """A state has the high customers, the low ones ahead of the tagged one, that one, and those behind it."""

    def moves(state, servers, fast, slow):
        high, ahead, tagged, behind = state
        busy = np.diff(np.minimum(np.cumsum(state), servers), prepend=0)
        if discipline == "ps":
            busy = np.array(state) * min(1, servers / max(sum(state), 1))
        room = sum(state) < 4
        yield (high + 1, ahead, tagged, behind), 1.5 * room
        yield (high, ahead + 1 - tagged, tagged, behind + tagged), 1.0 * room
        yield (high - 1, ahead, tagged, behind), busy[0] * fast
        yield (high, ahead - 1, tagged, behind), busy[1] * slow
        yield None, busy[2] * slow
        yield (high, ahead, tagged, behind - 1), busy[3] * slow

    rows = list(zip(*list(SHIFTS.values())[1:], strict=True))
    before = [(h, a, 0, 0) for h, a in np.ndindex(5, 5) if h + a <= 4]
    during = [(h, a, 1, b) for h, a, b in np.ndindex(4, 4, 4) if h + a + b <= 3]
    plain, tagged = (generators(own, moves, rows) for own in (before, during))
    found = dict(zip(before, state_at(plain, [0, 1], 2, 0.8), strict=True))
    start = np.array([found[h, a, 0, 0] * (b == 0) for h, a, _, b in during])
    expected = [start.sum() - (start @ transfer(tagged, [0, 1], 2, 0.8, t)).sum() for t in T]
    path = network(tmp_path, CLASSES.format(discipline))
    assert covers(hp.simulate(path, schedule=SHIFTS, period=2, at=0.8, samples=200_000, **SURE), T, expected)


def test_routes_and_rates_change_under_way(tmp_path):
    path = network(
        tmp_path,
        '[nodes]\na = { arrivals = 2, rate = 1, discipline = "delay" }\nb = { rate = 1, discipline = "delay" }',
    )
    schedule = {"time": [0, 1], "nodes.a.routing.b": [0, 0.8], "nodes.b.rate": [3, 0.5]}
    rows = [np.array([[-1, share], [0, -rate]]) for share, rate in ((0, 3), (0.8, 0.5))]
    expected = [1 - transfer(rows, [0, 1], 2, 0.5, t)[0].sum() for t in T]
    assert covers(hp.simulate(path, schedule=schedule, period=2, at=0.5, samples=100_000, **SURE), T, expected)


def test_an_interrupted_service_resumes_with_the_work_that_it_had_left(tmp_path):
    """One closed customer of a higher class always has a server, so the other works only while there are two."""
    text = """
    [classes]
    high = { priority = 1, customers = 1 }
    low = {}
    [nodes.a]
    discipline = "priority"
    classes.high = { service = { distribution = "deterministic", value = 1e6 }, routing = { a = 1 } }
    classes.low = { service = { distribution = "deterministic", value = 3 }, arrivals = 1e-12, patience = 0.5 }
    [passage]
    class = "low"
    """
    path, schedule = network(tmp_path, text), {"time": [0, 4, 6], "nodes.a.servers": [2, 1, 2]}
    ends = [set(hp.simulate(path, schedule=schedule, at=at, samples=64).samples) for at in (0.5, 1, 2, 5, 5.75)]
    assert ends == [{3}, {3}, {5}, {np.inf}, {3.25}]


def test_rows_that_are_all_alike_change_nothing_in_a_network_with_every_feature(tmp_path):
    text = """
    timeout = { after = 9, retries = 1 }
    [nodes]
    a = { arrivals = 1, service = { distribution = "lognormal", mean = 0.5, cv = 1 }, routing = { b = 0.9 } }
    b = { rate = 1.5, capacity = 2, when_full = "block", routing = { c = 1 } }
    c = { rate = 2, copies = 3, dispatch = "fork", need = 2, patience = 2 }
    """
    path, schedule = network(tmp_path, text), {"time": [0, 1], "nodes.b.servers": [1, 1]}
    plain = hp.simulate(path, samples=1_000_000, seed=5).cdf(2 * T)
    for at in (None, 0.5):
        assert covers(hp.simulate(path, schedule=schedule, period=3, at=at, samples=20_000, **SURE), 2 * T, plain)


def test_many_servers_and_places_can_come_at_once(tmp_path):
    """All who have waited or been blocked start at the change, and take more draws than one buffer has."""
    text = """
    [nodes]
    a = { arrivals = 1, rate = 1e6, discipline = "delay", routing = { b = 1 } }
    b = { service = { distribution = "uniform", low = 2, high = 3 }, capacity = 1, when_full = "block" }
    """
    schedule = {"time": [0, 1], "nodes.a.arrivals": [20_000, 0], "nodes.b.servers": [1, 50_000]}
    schedule["nodes.b.capacity"] = [1, 50_000]
    samples = hp.simulate(network(tmp_path, text), schedule=schedule, at=0.75, samples=16).samples
    assert np.all((samples > 2.25) & (samples < 3.25))


def test_a_horizon_ends_a_customer_who_would_be_lost_later(tmp_path):
    path = network(tmp_path, "[nodes]\na = { arrivals = 2, rate = 1, patience = 1 }")
    whole, early, late = (hp.simulate(path, horizon=horizon, samples=20_000) for horizon in (None, 0.5, 2))
    assert np.array_equal(early.samples, np.minimum(whole.samples, 0.5))
    assert np.array_equal(late.samples, np.where(np.isinf(whole.samples), np.inf, np.minimum(whole.samples, 2)))
    assert early.report.losses["abandoned"] == 0 < late.report.losses["abandoned"]
    assert early.report.atoms == [{"at": 0.5, "probability": np.mean(whole.samples >= 0.5)}]


@pytest.mark.slow
@pytest.mark.parametrize("at", [None, 0.5])
def test_the_intervals_cover_as_often_as_they_claim(tmp_path, at):
    rule = [(at, 1, 0)] if at else [(t, w * ARRIVALS[row], row) for t, w, row in quadrature(TIMES, 4) if ARRIVALS[row]]
    expected = np.average([pool_cdf(4, t, row, "response") for t, _, row in rule], 0, [w for _, w, _ in rule])
    model = hp.load(pool(tmp_path))
    results = (hp.simulate(model, schedule=DAY, period=4, at=at, samples=2000, seed=seed) for seed in range(40))
    assert sum(covers(result, 1.0, expected[3]) for result in results) >= 35


def test_a_network_that_falls_behind_each_period_is_unstable(tmp_path):
    """The losses at the first node keep the traffic equations from telling."""
    text = "[nodes]\na = { arrivals = 0.5, rate = 9, capacity = 9, routing = { b = 1 } }\nb = { rate = 1 }"
    path = network(tmp_path, text)
    with pytest.raises(Unstable, match="node 'b' is unstable"):
        hp.simulate(path, schedule={"time": [0, 100], "nodes.a.arrivals": [0.1, 2.1]}, period=200)


@pytest.mark.parametrize(
    ("text", "keywords", "cause"),
    [
        ("[nodes]\na = { arrivals = 1, rate = 2 }", {"clock": "a"}, "cannot be simulated with clock"),
        ("customers = 2\n[nodes]\na = { rate = 2, routing = { a = 1 } }", {"at": 1}, "Poisson arrivals from outside"),
        (
            '[nodes]\na = { arrivals = 1, rate = 4, routing = { a = 0.5 } }\n[passage]\nfrom = "a"',
            {"at": 1},
            "Poisson arrivals from outside",
        ),
    ],
)
def test_what_cannot_be_simulated_is_refused(tmp_path, text, keywords, cause):
    with pytest.raises(InputError, match=cause):
        hp.simulate(network(tmp_path, text), schedule={"time": [0, 1], "nodes.a.rate": [4, 5]}, period=2, **keywords)


@pytest.mark.collective
@pytest.mark.parametrize(("period", "at"), [(4, None), (4, 2), (None, 2)])
def test_a_seed_gives_the_same_samples_on_any_ranks_and_threads(tmp_path, period, at):
    asked = {"schedule": DAY, "period": period, "at": at, "samples": 3001}
    alone = hp.simulate(pool(tmp_path), comm=Team(), threads=1, **asked)
    assert np.array_equal(hp.simulate(pool(tmp_path), threads=2, **asked).samples, alone.samples)


def test_the_command_takes_a_schedule_file(tmp_path):
    (tmp_path / "day.csv").write_text(
        "\n".join(",".join(map(str, row)) for row in [DAY, *zip(*DAY.values(), strict=True)])
    )
    flags = "--schedule", tmp_path / "day.csv", "--period", 4, "--at", 2, "--samples", 1000, "--times", 1
    record = hydra_json("passage", pool(tmp_path), "--method", "simulation", *flags)
    assert record["cdf"] == [hp.simulate(pool(tmp_path), schedule=DAY, period=4, at=2, samples=1000).cdf(1)]
