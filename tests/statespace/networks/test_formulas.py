"""The chains of general networks against the formulas of queueing theory."""

import functools
import math

import hydra_passage as hp
import mpmath
import numpy as np
import pytest
from networks import general
from scipy.integrate import quad
from scipy.special import gammainc, gammaln

TIMES = np.array([0.0, 0.3, 1.0, 2.5, 6.0])
WAIT = {"measure": "queueing"}


def means(source, *names):
    return [row["mean"] for row in hp.steady(source, list(names))["measures"]]


def birth_and_death(arrivals, deaths):
    logs = np.cumsum([0.0, *np.log(arrivals / np.asarray(deaths))])
    return np.exp(logs - np.logaddexp.reduce(logs))


def erlang_c(servers, load):
    logs = np.arange(servers + 1) * math.log(load) - gammaln(np.arange(servers + 1) + 1)
    blocking = math.exp(logs[-1] - np.logaddexp.reduce(logs))
    return blocking / (1 - load / servers * (1 - blocking))


@pytest.mark.collective
@pytest.mark.parametrize(("arrivals", "servers", "capacity"), [(2.5, 3, 8), (9.0, 2, 30), (4.0, 5, 5)])
def test_a_queue_with_a_capacity(arrivals, servers, capacity):
    source = general(nodes={"q": {"arrivals": arrivals, "rate": 1.0, "servers": servers, "capacity": capacity}})
    found = birth_and_death(arrivals, np.minimum(np.arange(1, capacity + 1), servers))
    cdf = found[:servers].sum() * -np.expm1(-TIMES)
    for stages, chance in enumerate(found[servers:-1], 1):
        served = np.exp(-TIMES) * (servers / (servers - 1)) ** stages * gammainc(stages, (servers - 1) * TIMES)
        cdf += chance * (gammainc(stages, servers * TIMES) - served)
    law = hp.passage(source)
    assert law.cdf(TIMES) == pytest.approx(cdf, abs=1e-10) and law.report.truncation is None
    assert law.report.losses == pytest.approx({"dropped": found[-1], "abandoned": 0, "timed_out": 0}, rel=1e-9)
    length, served = found @ np.arange(capacity + 1), arrivals * (1 - found[-1])
    assert law.conditional().mean() == pytest.approx(length / served, rel=1e-9)
    names = "q", "throughput(q)", "utilisation(q)", "response(q)", "loss(q)", "loss(*)", "q == 0"
    expected = length, served, served / servers, length / served, found[-1], found[-1], found[0]
    assert means(source, *names) == pytest.approx(expected, rel=1e-9)


@pytest.mark.collective
@pytest.mark.parametrize(("arrivals", "servers", "impatience"), [(4.5, 5, 0.5), (120.0, 100, 0.2)])
def test_erlang_a(arrivals, servers, impatience):
    patience = {"distribution": "exponential", "rate": impatience}
    node = {"arrivals": arrivals, "rate": 1.0, "servers": servers, "patience": patience}
    law, n = hp.passage(general(nodes={"q": node}, passage=WAIT)), np.arange(1, 2000)
    found = birth_and_death(arrivals, np.minimum(n, servers) + (n - servers).clip(0) * impatience)

    def density(t):
        offered = -arrivals * math.expm1(-impatience * t) / impatience - servers * t
        return arrivals * found[servers - 1] * math.exp(offered - impatience * t)

    cdf = [found[:servers].sum() + quad(density, 0, t, epsabs=1e-13)[0] for t in TIMES]
    abandoned = impatience * found[1:] @ (n - servers).clip(0) / arrivals
    assert abs(law.cdf(TIMES) - cdf).max() <= max(law.error_bound, 1e-12) <= 1e-10
    assert [law.report.losses["abandoned"], 1 - law.reach_probability] == pytest.approx([abandoned] * 2, abs=1e-10)


@pytest.mark.parametrize(("arrivals", "servers"), [(0.9, 1), (8.0, 10), (143.0, 144)])
def test_the_wait_of_erlang_c(arrivals, servers):
    law = hp.passage(general(nodes={"q": {"arrivals": arrivals, "rate": 1.0, "servers": servers}}, passage=WAIT))
    sf = erlang_c(servers, arrivals) * np.exp((arrivals - servers) * TIMES)
    assert abs(law.sf(TIMES) - sf).max() <= law.error_bound <= 1e-10
    assert law.report.instant_probability == pytest.approx(1 - sf[0]) and law.report.states < 8000


def test_a_queue_of_144_servers_takes_thousands_of_states():
    law = hp.passage(general(nodes={"q": {"arrivals": 143.0, "rate": 1.0, "servers": 144}}), times=[2])
    assert law.sf(2) == pytest.approx(0.3792861450, abs=2e-10)
    assert law.report.states < 8000 and law.error_kind == "proven"


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
@pytest.mark.parametrize("tagged", ["high", "low"])
def test_both_priority_queues(discipline, tagged):
    (a, mu), (b, nu) = (0.6, 2.0), (0.3, 1.0)
    own = {"high": {"arrivals": a, "rate": mu}, "low": {"arrivals": b, "rate": nu}}
    classes = {"high": {"priority": 1}, "low": {}}
    nodes = {"q": {"discipline": discipline, "classes": own}}
    law = hp.passage(general(classes=classes, nodes=nodes, passage={"class": tagged}))
    idle = 1 - a / mu - b / nu

    def transform(s):
        if tagged == "high" and discipline == "preemptive":
            return (mu - a) / (mu - a + s)
        if tagged == "high":
            return (idle + b / (nu + s)) / (1 - a / (mu + s)) * mu / (mu + s)
        # The low class meets all the work that it finds, stretched by the busy periods of the high one.
        root = mpmath.sqrt(s + (mu**0.5 - a**0.5) ** 2) * mpmath.sqrt(s + (mu**0.5 + a**0.5) ** 2)
        stretched = s + a - (s + a + mu - root) / 2
        wait = idle / (1 - a / (mu + stretched) - b / (nu + stretched))
        return wait * nu / (nu + (stretched if discipline == "preemptive" else s))

    cdf = [float(mpmath.invertlaplace(lambda s: transform(s) / s, t)) for t in TIMES[1:]]
    assert abs(law.cdf(TIMES[1:]) - cdf).max() <= law.error_bound <= 1e-10


@pytest.mark.parametrize("load", [0.3, 0.8])
@pytest.mark.parametrize("by_members", [False, True])
def test_a_two_way_fork_and_join(load, by_members):
    group = {"arrivals": load, "dispatch": "fork"}
    members = {"f": group | {"members": ["a", "b"]}, "a": {"rate": 1.0}, "b": {"rate": 1.0}}
    law = hp.passage(general(nodes=members if by_members else {"f": group | {"copies": 2, "rate": 1.0}}))
    # Nelson and Tantawi (1988).
    assert law.mean() == pytest.approx((12 - load) / 8 / (1 - load), abs=1e-8)


def test_the_first_of_two_copies_that_cancel_is_one_server_of_twice_the_rate():
    node = {"arrivals": 1.2, "copies": 2, "dispatch": "fork", "need": 1, "rate": 1.0}
    assert hp.passage(general(nodes={"f": node})).sf(TIMES) == pytest.approx(np.exp(-0.8 * TIMES), abs=1e-10)


def test_a_hedged_request_and_a_retry_with_no_queue():
    clock, t = {"distribution": "exponential", "rate": 0.5}, TIMES
    hedged = {"discipline": "delay", "rate": 1.0, "copies": 2, "routing": {"f": 1.0}}
    hedged |= {"dispatch": "fork", "need": 1, "stagger": clock}
    law = hp.passage(general(customers=1, nodes={"f": hedged}))
    assert law.sf(t) == pytest.approx(2 * np.exp(-1.5 * t) - np.exp(-2 * t), abs=1e-10)
    alone = {"d": {"arrivals": 0.5, "discipline": "delay", "rate": 1.0}}
    law = hp.passage(general(timeout={"after": clock, "retries": 1}, nodes=alone))
    assert law.cdf(t) == pytest.approx(2 / 3 * gammainc(1, 1.5 * t) + 2 / 9 * gammainc(2, 1.5 * t), abs=1e-10)
    assert law.report.losses["timed_out"] == pytest.approx(1 / 9)


@pytest.mark.collective
def test_a_closed_network_of_two_classes_against_mean_value_analysis():
    think, cpu, disk, counts = (4.0, 2.0), (0.5, 1.25), 0.4, (3, 2)

    @functools.cache
    def analysis(customers):
        flows, stays = np.zeros(2), np.zeros((2, 2))
        for k in np.flatnonzero(customers):
            found = analysis(tuple(n - (j == k) for j, n in enumerate(customers)))[1].sum(axis=0)
            stays[k] = (1 + found) * [cpu[k], disk]
            flows[k] = customers[k] / (think[k] + stays[k].sum())
        return flows, flows[:, None] * stays

    def rates(times):
        return {name: {"rate": 1 / time} for name, time in zip("xy", times, strict=True)}

    nodes = {
        "think": {"discipline": "delay", "classes": rates(think), "routing": {"cpu": 1.0}},
        "cpu": {"discipline": "ps", "classes": rates(cpu), "routing": {"disk": 1.0}},
        "disk": {"rate": 1 / disk, "routing": {"think": 1.0}},
    }
    classes = {name: {"customers": count, "at": "think"} for name, count in zip("xy", counts, strict=True)}
    flows, lengths = analysis(counts)
    for k, name in enumerate("xy"):
        source = general(classes=classes, nodes=nodes, passage={"class": name, "from": "cpu", "to": "think"})
        assert hp.passage(source).mean() == pytest.approx(lengths[k].sum() / flows[k], rel=1e-9)
        names = f"throughput(*, {name})", f"length(cpu, {name})", f"length(disk,{name})", f"utilisation(cpu, {name})"
        assert means(source, *names) == pytest.approx([flows[k], *lengths[k], flows[k] * cpu[k]], rel=1e-9)
    assert hp.passage(general(classes=classes, nodes=nodes)).mean() == pytest.approx(5 / flows.sum(), rel=1e-9)


def test_two_closed_classes_that_are_alike_have_the_cycle_time_of_one():
    nodes = {"a": {"rate": 2.0, "routing": {"b": 1.0}}, "b": {"rate": 3.0, "routing": {"a": 1.0}}}
    law = hp.passage(general(classes={"x": {"customers": 3}, "y": {"customers": 2}}, nodes=nodes))
    assert law.cdf(TIMES) == pytest.approx(hp.exact(general(customers=5, nodes=nodes)).cdf(TIMES), abs=1e-10)


def test_copies_that_take_turns_see_erlang_arrivals():
    law = hp.passage(general(nodes={"q": {"arrivals": 1.0, "rate": 1.0, "copies": 2, "dispatch": "round-robin"}}))
    # The root of x = (1 / (2 - x))^2, as in any G/M/1 queue.
    assert law.sf(TIMES) == pytest.approx(np.exp(-(1 - (3 - math.sqrt(5)) / 2) * TIMES), abs=1e-10)


def test_a_blocked_customer_stops_its_server():
    # With one place at each node, a blocked customer is the second of a queue that stops its source.
    nodes = {
        "source": {"rate": 1.0, "routing": {"q": 1.0}},
        "q": {"rate": 2.0, "capacity": 1, "when_full": "block", "routing": {"source": 1.0}},
    }
    found = birth_and_death(1.0, [2.0, 2.0])
    assert means(general(customers=5, nodes=nodes), "throughput(q)") == pytest.approx([2 * (1 - found[0])])


def test_the_chain_drops_what_cannot_affect_the_tagged_customer():
    tandem = {"a": {"arrivals": 0.8, "rate": 1.0, "routing": {"b": 1.0}}, "b": {"rate": 1.2}}
    source = general(nodes=tandem)
    law = hp.passage(source)
    assert law.cdf(TIMES) == pytest.approx(hp.exact(source).cdf(TIMES), abs=1e-10)
    assert law.report.states < law.report.truncation**2
    # Classes that nothing tells apart need no order, and a node that is off the way needs no place.
    own = {"x": {"arrivals": 0.3}, "y": {"arrivals": 0.5}}
    nodes = {"a": {"rate": 1.0, "classes": own}, "b": {"rate": 1.0, "classes": {"y": {"arrivals": 0.9}}}}
    law = hp.passage(general(classes={"x": {}, "y": {}}, nodes=nodes, passage={"class": "x"}))
    assert law.sf(TIMES) == pytest.approx(np.exp(-0.2 * TIMES), abs=1e-10) and law.report.states < 300


def test_identical_copies_are_counted():
    node = {"arrivals": 10.0, "rate": 1.0, "copies": 12, "capacity": 3}
    source = general(nodes={"q": node})
    steady = hp.steady(source, ["loss(q)"])
    # Random dispatch of Poisson arrivals makes them independent too, so the passage needs only one.
    law = hp.passage(source)
    assert law.report.states == 5 and law.report.losses["dropped"] == pytest.approx(steady["measures"][0]["mean"])
    assert steady["states"] == math.comb(12 + 3, 3)
    assert steady["measures"][0]["mean"] == pytest.approx(birth_and_death(10 / 12, [1.0] * 3)[-1], rel=1e-9)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
def test_the_bound_covers_what_the_cut_loses(tolerance):
    service, t = {"distribution": "erlang", "shape": 3, "rate": 3.0}, np.linspace(0, 60, 61)
    source = general(nodes={"q": {"arrivals": 0.9, "service": service}})
    law = hp.passage(source, tolerance=tolerance, method="uniformization")
    assert abs(law.cdf(t) - hp.exact(source).cdf(t)).max() <= law.error_bound <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    "service",
    [{"distribution": "lognormal", "mean": 1.0, "cv": 1.2}, {"distribution": "weibull", "shape": 1.5, "scale": 1}],
)
def test_the_bound_covers_the_error_of_the_phases(service):
    source, t = general(nodes={"q": {"arrivals": 0.6, "service": service}}), np.linspace(0.05, 20, 60)
    law = hp.passage(source, method="uniformization")
    assert abs(law.cdf(t) - hp.exact(source).cdf(t)).max() <= law.error_bound < 3e-3
    assert law.error_kind == "estimated" and 0 < law.report.fit_error <= law.error_bound and law.report.phases >= 8
