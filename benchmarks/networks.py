"""The simulation of networks beside Ciw, and the time that the command takes on the gallery's networks."""

import math
import os
import sys
import tempfile
import time
import tomllib
from importlib.util import find_spec
from unittest import mock

from harness import CONFIGS, ROOT, Comparison, hydra, require

# The translation to Ciw is that of the tests.
sys.path.append(str(ROOT / "tests"))

SIX_NODES = CONFIGS / "six-nodes.toml"
SIX_NODES_MEAN = 24.0
CALL_CENTRE = """
kind = "network"

[classes]
urgent = { priority = 1 }
routine = {}

[nodes.agents]
servers = 8
discipline = "priority"
service = { distribution = "lognormal", mean = 4.0, cv = 1.0 }
routing = { experts = 0.25 }
classes.urgent = { arrivals = 0.6, patience = { distribution = "exponential", rate = 0.5 } }
classes.routine = { arrivals = 1.3, patience = { distribution = "exponential", rate = 0.2 } }

[nodes.experts]
servers = 3
discipline = "priority"
rate = 0.18
patience = 10.0
"""
# The time in which either model forgets its empty start, and within which any customer leaves.
SETTLING = 2000.0
# Ciw keeps every record, so more customers than this are shared among several runs.
CUSTOMERS_A_RUN = 100_000
COMMAND_SECONDS = 10


def timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def with_ciw(text, customers):
    """Ciw's seconds for so many customers, and the passages in each of 20 spans of time.

    Only its event loop is timed, and the customers of its warm-up count too.
    """
    from ciw_peer import Peer

    peer, runs = Peer(tomllib.loads(text)), math.ceil(customers / CUSTOMERS_A_RUN)
    seconds, spans = 0.0, []
    for seed in range(runs):
        simulation = peer.simulation(seed)
        began = time.perf_counter()
        simulation.simulate_until_max_customers(math.ceil(customers / runs), method="Finish")
        seconds += time.perf_counter() - began
        spans += peer.spans(simulation, SETTLING, simulation.current_time - SETTLING, math.ceil(20 / runs))
    return seconds, spans


def require_the_same_law(spans, quantiles, what):
    """The spans are long enough to count as independent. `quantiles` maps our probabilities to their times."""
    from ciw_peer import estimate

    for level, t in quantiles.items():
        share, reach = estimate([((times <= t).sum(), len(times)) for times in spans], 0.9999)
        require(abs(share - level) <= reach, f"in {what}, Ciw has {share:.4f} of the passages within {t}, not {level}")


def one_core(what, text, full):
    import hydra_passage as hp

    with tempfile.TemporaryDirectory() as folder:
        with open(path := os.path.join(folder, "network.toml"), "w") as file:
            file.write(text)
        source = hp.load(path)
    samples, customers = (10_000_000, 300_000) if full else (3_000_000, 50_000)
    hp.passage(source, method="simulation", samples=1000, threads=1)
    # Our time is that of the whole call, and the customers of our warm-up do not count.
    ours, result = timed(lambda: hp.passage(source, method="simulation", samples=samples, threads=1))
    theirs, spans = with_ciw(text, customers)
    levels = [share * result.reach_probability for share in (0.25, 0.5, 0.9)]
    require_the_same_law(spans, {level: result.ppf(level) for level in levels}, what)
    details = {"customers_a_second": samples / ours, "ciw_customers_a_second": customers / theirs}
    each = 1e6 * ours / samples, 1e6 * theirs / customers
    return Comparison(f"simulation on one core, {what}", *each, "Ciw", "µs a customer", 200, details)


def command(path):
    """The wall time of `hydra passage` with default flags, and its answer, whose p99 must be known to 1%."""
    seconds, result = timed(lambda: hydra("passage", path))
    p99 = result["quantiles"]["0.99"]
    if result["method"] == "simulation":
        low, high = result["quantile_intervals"]["0.99"]
        width = (high - low) / 2 / p99
        require(result["confidence"] == 0.95 and width <= 0.01, f"the p99 of {path.name} is known only to {width:.2%}")
    else:
        width = None
        require(result["error_bound"] <= 1e-3, f"{path.name} has an error bound of {result['error_bound']}")
    details = {key: result.get(key) for key in ("method", "samples", "threads", "seconds", "quantiles", "moments")}
    return seconds, details | {"half_width": width}


def to_one_percent(full):
    command(SIX_NODES)
    ours, details = command(SIX_NODES)
    require(abs(details["moments"][0] / SIX_NODES_MEAN - 1) <= 0.02, f"the mean of {SIX_NODES.name}")
    # Both sides sample the same process, so the same width takes the same number of customers.
    needed = details["samples"]
    customers = needed if full else min(needed, 50_000)
    theirs, spans = with_ciw(SIX_NODES.read_text(), customers)
    require_the_same_law(spans, {level: details["quantiles"][str(level)] for level in (0.5, 0.9)}, SIX_NODES.name)
    peer = "Ciw" if customers == needed else f"Ciw, scaled from {customers:,} customers to {needed:,}"
    what = f"p99 to 1%, whole command, {SIX_NODES.name}"
    return Comparison(what, ours, theirs * needed / customers, peer, target=50, details=details)


def gallery(name):
    """The first run fills an empty kernel cache, and the second uses it."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        runs = {state: command(CONFIGS / name) for state in ("cold", "warm")}
    require(runs["cold"][1]["quantiles"] == runs["warm"][1]["quantiles"], f"two runs of {name} differ")
    for state, (seconds, details) in runs.items():
        what = f"whole command, {name}, {state} kernel cache"
        yield Comparison(what, seconds, COMMAND_SECONDS, "the time allowed", target=1, details=details)


def simulation(full):
    if find_spec("ciw"):
        yield one_core(SIX_NODES.name, SIX_NODES.read_text(), full)
        yield one_core("priorities and patience", CALL_CENTRE, full)
        yield to_one_percent(full)
    else:
        print("skipping the comparisons with Ciw: install the extra `peers`", file=sys.stderr)
    for name in ("web.toml", "search.toml"):
        yield from gallery(name)
