"""The simulator of networks agrees with Ciw on all that Ciw can state.

Each side has an interval from its own independent runs. Two figures agree if they differ by no more than the root of
the sum of the squares of their intervals' reaches. ciw_peer.py says where Ciw's meaning differs from ours.
"""

import functools
import math
import os
import tomllib
from typing import NamedTuple

import hydra_passage as hp
import numpy as np
import pytest
from networks import network

if not os.environ.get("CI"):
    pytest.importorskip("ciw")

from ciw_peer import Peer, estimate

pytestmark = pytest.mark.slow

# Some 400 figures are compared. Short runs have skewed means, so Ciw's intervals miss somewhat more often than this.
CONFIDENCE = 0.9999
LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9, 0.97)
SAMPLES = 400_000
# In every model, a service or the gap between arrivals takes about one unit of time.
RUNS, WARM_UP, LENGTH = 32, 80.0, 1200.0

MODELS = {
    "feedback": """
        [nodes]
        a = { arrivals = 0.6, rate = 1.7, routing = { a = 0.2, b = 0.6 } }
        b = { arrivals = 0.2, rate = 1.5, routing = { a = 0.25 } }
    """,
    "from one node to another": """
        [nodes]
        a = { arrivals = 0.6, rate = 1.5, routing = { b = 1.0 } }
        b = { service = { mean = 0.6, cv = 0.6 }, routing = { a = 0.3 } }
        [passage]
        from = "b"
        to = "a"
    """,
    "classes": """
        [classes]
        x = {}
        y = {}
        [nodes.a]
        classes.x = { arrivals = 0.5, rate = 2.5, routing = { b = 0.8 } }
        classes.y = { rate = 0.8 }
        [nodes.b]
        rate = 2.0
        classes.y = { arrivals = 0.4, routing = { a = 0.7 } }
        [passage]
        class = "y"
    """,
    "several servers and a delay": """
        [nodes]
        a = { arrivals = 1.2, servers = 3, service = { mean = 1.6, cv = 1.4 }, routing = { b = 0.7 } }
        b = { discipline = "delay", service = { distribution = "uniform", low = 0.5, high = 2.5 } }
    """,
    "processor sharing": """
        [nodes]
        b = { discipline = "ps", servers = 2, capacity = 4, service = { mean = 1.6, cv = 1.5 } }
        [nodes.a]
        arrivals = 0.8
        discipline = "ps"
        service = { distribution = "deterministic", value = 0.7 }
        routing = { b = 1.0 }
    """,
    "priority": """
        [classes]
        high = { priority = 5 }
        middle = { priority = 2 }
        low = {}
        [nodes.a]
        discipline = "priority"
        service = { distribution = "gamma", shape = 2.5, rate = 5.0 }
        classes = { high = { arrivals = 0.5 }, middle = { arrivals = 0.5 }, low = { arrivals = 0.3, rate = 1.5 } }
        [passage]
        class = "middle"
    """,
    "preemptive resume": """
        [classes]
        high = { priority = 2 }
        middle = { priority = 1 }
        low = {}
        [nodes.a]
        discipline = "preemptive"
        servers = 2
        classes.high = { arrivals = 0.5, rate = 1.2 }
        classes.middle = { arrivals = 0.3, service = { mean = 1.0, cv = 1.5 } }
        classes.low = { arrivals = 0.5, service = { distribution = "uniform", low = 0.8, high = 1.4 } }
        [passage]
        class = "low"
    """,
    "loss": """
        [nodes]
        a = { arrivals = 1.5, rate = 0.8, servers = 2, capacity = 4, routing = { b = 0.9 } }
        b = { rate = 1.4, capacity = 2, routing = { a = 0.2 } }
    """,
    "blocking": """
        [nodes]
        a = { arrivals = 0.8, rate = 1.0, servers = 2, capacity = 5, routing = { c = 1.0 } }
        b = { arrivals = 0.4, rate = 2.0, capacity = 3, routing = { c = 1.0 } }
        c = { rate = 2.0, capacity = 1, when_full = "block", routing = { d = 0.6 } }
        d = { arrivals = 0.1, rate = 1.3, capacity = 2, when_full = "block" }
    """,
    "reneging": """
        [nodes]
        a = { arrivals = 1.5, rate = 0.7, servers = 2, patience = { mean = 2.0, cv = 1.0 }, routing = { b = 0.8 } }
        b = { rate = 1.0, patience = 1.5 }
    """,
    "queueing time": """
        [nodes]
        a = { arrivals = 1.0, rate = 2.5, routing = { b = 1.0 } }
        b = { rate = 0.6, servers = 2, capacity = 5, patience = { distribution = "uniform", low = 0.5, high = 5.0 } }
        [passage]
        from = "b"
        measure = "queueing"
    """,
    "renewal arrivals": """
        [nodes.a]
        arrivals = { mean = 1.5, cv = 1.8 }
        rate = 1.6
        routing = { c = 0.5 }
        [nodes.b]
        arrivals = { distribution = "deterministic", value = 2.3 }
        rate = 0.7
        routing = { c = 0.5 }
        [nodes.c]
        arrivals = { distribution = "erlang", shape = 3, rate = 1.0 }
        rate = 1.7
    """,
    "long tails": """
        [nodes]
        a = { arrivals = 0.7, service = { distribution = "lognormal", mean = 0.6, cv = 1.1 }, routing = { b = 1.0 } }
        b = { service = { distribution = "weibull", shape = 0.8, scale = 0.5 }, routing = { c = 1.0 } }
        c = { service = { distribution = "pareto", shape = 4.5, scale = 0.55 } }
    """,
    "phases, samples and mixtures": """
        [nodes.a]
        arrivals = { samples = [2, 5, 9, 14, 37], scale = 0.1 }
        service = { distribution = "phase-type", initial = [0.7, 0.3], generator = [[-4.0, 2.0], [0.5, -1.5]] }
        routing = { b = 1.0 }
        [nodes.b]
        service = { samples = [0.13, 0.13, 0.41, 0.77, 1.93] }
        routing = { c = 0.5 }
        [nodes.c.service]
        distribution = "mixture"
        weights = [0.8, 0.2]
        components = [{ distribution = "exponential", rate = 2.0 }, { distribution = "uniform", low = 2, high = 4 }]
    """,
    **{
        f"{dispatch} copies": f"""
            [nodes]
            b = {{ copies = 2, dispatch = "{dispatch}", servers = 2, rate = 0.35 }}
            [nodes.a]
            arrivals = 1.2
            copies = 3
            dispatch = "{dispatch}"
            rate = 0.6
            capacity = 3
            routing = {{ b = 0.6 }}
        """
        for dispatch in ("random", "round-robin", "shortest")
    },
    "unequal members": """
        [nodes]
        pool = { arrivals = 1.2, members = ["fast", "slow"], dispatch = "shortest", routing = { pair = 0.5 } }
        fast = { rate = 1.5 }
        slow = { rate = 0.5, discipline = "ps" }
        pair = { members = ["one", "two"], dispatch = "round-robin" }
        one = { rate = 0.6 }
        two = { rate = 1.0, capacity = 1 }
    """,
    "closed classes": """
        [classes]
        x = { customers = 3, at = "home" }
        y = { customers = 2, at = "home" }
        [nodes]
        home = { discipline = "delay", rate = 0.3, routing = { a = 1.0 } }
        a = { rate = 1.6, classes = { y = { rate = 0.8 } }, routing = { home = 0.6, b = 0.4 } }
        b = { service = { mean = 1.2, cv = 0.5 }, routing = { home = 1.0 } }
        [passage]
        class = "x"
        from = "a"
        to = "home"
    """,
    "laps among open traffic": """
        [classes]
        batch = { customers = 2, at = "b" }
        web = { priority = 1 }
        [nodes.a]
        discipline = "preemptive"
        classes.web = { arrivals = 0.6, rate = 1.5 }
        classes.batch = { service = { mean = 0.7, cv = 0.5 }, routing = { b = 1.0 } }
        [nodes.b]
        rate = 1.0
        classes.batch = { routing = { a = 1.0 } }
        [passage]
        class = "batch"
        from = "b"
    """,
    "the wait before displacement": """
        [classes]
        high = { priority = 1 }
        low = {}
        [nodes.a]
        discipline = "preemptive"
        capacity = 5
        classes.high = { arrivals = 0.6, rate = 1.5, patience = 1.0 }
        classes.low = { arrivals = 0.8, rate = 1.2, patience = { distribution = "weibull", shape = 1.5, scale = 2.5 } }
        [passage]
        class = "low"
        from = "a"
        measure = "queueing"
    """,
    "all together": """
        [classes]
        gold = { priority = 1 }
        plain = {}
        [nodes.app]
        copies = 2
        dispatch = "shortest"
        discipline = "priority"
        capacity = 3
        service = { distribution = "lognormal", mean = 1.0, cv = 0.8 }
        classes.gold = { arrivals = { mean = 2.0, cv = 1.5 }, routing = { db = 1.0 } }
        classes.plain = { arrivals = 0.7, patience = 2.5, routing = { db = 0.5, cache = 0.3 } }
        [nodes.db]
        capacity = 3
        when_full = "block"
        patience = { distribution = "gamma", shape = 2.0, rate = 0.7 }
        classes.gold = { rate = 1.1 }
        classes.plain = { service = { distribution = "weibull", shape = 2.0, scale = 0.9 } }
        [nodes.cache]
        discipline = "ps"
        rate = 0.6
        routing = { app = 0.5 }
    """,
}


class Figure(NamedTuple):
    value: float
    low: float
    high: float


@functools.cache
def ciw_runs(name):
    return Peer(tomllib.loads(MODELS[name])).replications(RUNS, WARM_UP, LENGTH, seed=list(MODELS).index(name))


def paired(text, runs):
    """The name of each figure, our estimate of it, and its numerator and denominator in each of Ciw's runs."""
    source, asked = network(text), {"method": "simulation", "samples": SAMPLES, "seed": 1}
    result = hp.passage(source, confidence=CONFIDENCE, **asked)
    ending, ended = result.conditional(), [run.times[np.isfinite(run.times)] for run in runs]
    # A time just past a quantile is clear of any atom, which the two clocks would round differently.
    for t in [*sorted({float(ending.ppf(level)) + 1e-6 for level in LEVELS}), 1e300]:
        theirs = [(np.sum(run.times <= t), len(run.times)) for run in runs]
        yield f"cdf({t:.3g})", Figure(result.cdf(t), *result.cdf_interval(t)), theirs
    yield "mean", Figure(ending.mean(), *ending.moment_interval(1)), [(times.sum(), len(times)) for times in ended]
    losses, intervals, causes = result.report.losses or {}, result.report.loss_intervals or {}, ("dropped", "abandoned")
    for cause in causes:
        ours = Figure(losses.get(cause, 0.0), *intervals.get(cause, (0.0, 0.0)))
        yield cause, ours, [run.figures[cause] for run in runs]
    steady = hp.steady(source, [name for name in runs[0].figures if name not in causes], confidence=CONFIDENCE, **asked)
    for row in steady["measures"]:
        yield row["name"], Figure(row["mean"], *row["interval"]), [run.figures[row["name"]] for run in runs]


def disagreements(text, runs):
    found = {}
    for name, ours, parts in paired(text, runs):
        theirs, reach = estimate(parts, CONFIDENCE)
        our_reach = ours.high - ours.value if theirs > ours.value else ours.value - ours.low
        if not abs(ours.value - theirs) <= math.hypot(our_reach, reach) < math.inf:
            found[name] = f"ours is {ours.value:.4g} ± {our_reach:.2g}, and Ciw's {theirs:.4g} ± {reach:.2g}"
    return found


@pytest.mark.parametrize("name", MODELS)
def test_the_simulator_agrees_with_ciw(name):
    found = disagreements(MODELS[name], ciw_runs(name))
    assert not found


@pytest.mark.parametrize(
    ("name", "old", "new", "shown_by"),
    [
        ("feedback", "rate = 1.7", "rate = 1.55", ("cdf", "mean", "length", "utilisation")),
        ("loss", "arrivals = 1.5", "arrivals = 1.6", ("dropped", "loss", "throughput")),
        ("blocking", "c = { rate = 2.0", "c = { rate = 1.8", ("cdf", "mean", "dropped", "length")),
        ("reneging", "rate = 0.7", "rate = 0.65", ("cdf", "mean", "loss")),
        ("closed classes", "rate = 1.6", "rate = 1.45", ("cdf", "mean")),
        ("priority", '"priority"', '"preemptive"', ("length",)),
        ("round-robin copies", '"round-robin"', '"random"', ("cdf", "dropped")),
    ],
)
def test_a_small_change_on_one_side_is_caught(name, old, new, shown_by):
    found = disagreements(MODELS[name].replace(old, new), ciw_runs(name))
    assert set(shown_by) <= {figure.split("(")[0] for figure in found}, found


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('a = { arrivals = 1.0, rate = 2.0, copies = 2, dispatch = "fork" }', "cannot state fork"),
        ('a = { arrivals = 1.0, rate = 2.0, capacity = 2, when_full = "block", routing = { a = 0.1 } }', "itself"),
    ],
)
def test_what_ciw_cannot_state_is_not_translated(text, cause):
    with pytest.raises(ValueError, match=cause):
        Peer(tomllib.loads(f"[nodes]\n{text}"))
