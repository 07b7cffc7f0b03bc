"""The paper's tree network: against Storm, across ranks, across sizes, and its partitions."""

import functools
import tempfile
import time
from operator import itemgetter
from pathlib import Path

from harness import CONFIGS, Comparison, hydra, job, require, tree_error

CURVE = ("--times", "0:30:0.1")
ONLY_THE_CURVE = (*CURVE, "--quantiles", "none", "--moments", "0")


def repeats(customers):
    """Short runs are the noisiest, so both sides get the quickest of three."""
    return 3 if customers <= 16 else 1


@functools.cache
def solved(file, customers, *flags, ranks=2, memory=None):
    """A checked run of the whole command, with its wall time. A small run first makes sure that kernels are cached."""
    name = "N" if file == "tree.mod" else "customers"
    hydra("passage", CONFIGS / file, "-c", f"{name}=9", *flags, ranks=ranks)
    runs, kept = [], ("states", "transitions", "nonzeros", "iterations", "seconds", "peak_rss_mb")
    for _ in range(repeats(customers)):
        began = time.perf_counter()
        result = hydra("passage", CONFIGS / file, "-c", f"{name}={customers}", *flags, ranks=ranks, memory=memory)
        wall, error = time.perf_counter() - began, tree_error(result, customers)
        runs.append({**{key: result[key] for key in kept}, "wall": wall, "error": error})
    return min(runs, key=itemgetter("wall"))


@functools.cache
def storm(customers):
    """Storm's build and one time bound. It starts from the initial state, so it is checked against that passage."""
    asked = {"path": CONFIGS / "tree.sm", "constants": {"N": customers}, "formula": 'P=? [ F<=30 "target" ]'}
    result = min((job("storm", **asked) for _ in range(repeats(customers))), key=itemgetter("check"))
    question = ("-c", f"N={customers}", "--source", "init", "--times", "30", "--quantiles", "none", "--moments", "0")
    ours = hydra("passage", CONFIGS / "tree.mod", *question)
    require(ours["states"] == result["states"] and abs(ours["cdf"][0] - result["value"]) < 1e-5, "Storm's bound")
    return result


def curve(full):
    for customers in (16, 27) if full else (16,):
        ours, theirs = solved("tree.toml", customers, *ONLY_THE_CURVE), storm(customers)
        what = f"301 times against one bound, iteration, {customers} customers"
        yield Comparison(what, ours["seconds"]["iterate"], theirs["check"], "Storm", target=10, details=ours)
    times = job("exponential", path=CONFIGS / "tree.toml", constants={"customers": 12}, end=30, points=301)
    yield Comparison("301 times, iteration, 12 customers, one core", times["native"], times["scipy"], "expm_multiply")


def whole(full):
    customers = 27 if full else 16
    theirs = storm(customers)
    for file, target, memory_target in (("tree.mod", 3, 3), ("tree.toml", 8, None)):
        ours, what = solved(file, customers, *CURVE), f"whole command, {file}, {customers} customers"
        peer = "Storm's build and one bound"
        yield Comparison(
            what, ours["wall"], theirs["build"] + theirs["check"], peer, "s", target if full else None, ours
        )
        yield Comparison(what, sum(ours["peak_rss_mb"]), theirs["peak_mb"], peer, "MB", memory_target if full else None)
    yield Comparison(what, ours["wall"], theirs["build"], "Storm's build alone", target=1 if full else None)
    if full:
        ours = job("generation", path=CONFIGS / "tree.mod", constants={"N": 27}, repeats=1)
        yield Comparison("generation, tree, 27 customers", ours["seconds"], theirs["build"], "Storm", target=8)


def ranks(full):
    customers = 27 if full else 16
    flags = (*ONLY_THE_CURVE, "--threads", "1")
    # The two take turns, and each stage counts its quickest run.
    turns = [[solved.__wrapped__("tree.toml", customers, *flags, ranks=n) for n in (1, 2)] for _ in range(1 + 2 * full)]
    for stage, target in (("iterate", 1.7), ("generate", 1.4)):
        alone, shared = (min(run["seconds"][stage] for run in runs) for runs in zip(*turns, strict=True))
        what = f"{stage} on 2 ranks, {customers} customers"
        yield Comparison(what, shared, alone, "1 rank", target=target if full else None)
    one, four = turns[0][0], solved("tree.toml", customers, *flags, ranks=4)
    what = f"largest of 4 ranks, {customers} customers"
    yield Comparison(what, max(four["peak_rss_mb"]), one["peak_rss_mb"][0], "1 rank", "MB", 2.5 if full else None)


def sizes(full):
    """The cost of a non-zero of P' as the chain grows, against the smallest size. The largest runs under a limit."""
    if not full:
        return
    runs = {customers: solved("tree.toml", customers, *CURVE) for customers in (16, 27)}
    runs[40] = solved("tree.toml", 40, "--times", "0:40:0.1", memory=20 * 10**9)

    def each(run):
        hop = 1e9 * run["seconds"]["iterate"] / run["iterations"] / run["nonzeros"]
        return {"ns a non-zero and hop": hop, "bytes a non-zero": sum(run["peak_rss_mb"]) * 2**20 / run["nonzeros"]}

    for customers, run in runs.items():
        for unit, figure in each(run).items():
            yield Comparison(f"{customers} customers", figure, each(runs[16])[unit], "16 customers", unit, details=run)
    yield Comparison("40 customers, both ranks", sum(runs[40]["peak_rss_mb"]), 20e9 / 2**20, "20 GB", "MB", 1)


def partitions(full):
    """Tables 1 and 2 of Harrison and Knottenbelt."""
    tables = [(6, 4, "elements_sent", "elements", 1063, 1063 / 1100), (27, 16, "volume_mb", "MB", 19.7, 1)]
    for customers, parts, key, unit, paper, target in tables[: 1 + full]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "tree.h5")
            hydra("generate", CONFIGS / "tree.toml", "-c", f"customers={customers}", "--no-prune", "-o", path)
            for method in ("linear", "metis", "hypergraph")[: 3 - (customers > 6)]:
                result = hydra("partition", path, "--parts", parts, "--partitioner", method)
                require(result["imbalance"] <= 1.05, "the partition's balance")
                details = {name: result[name] for name in ("messages", "imbalance", "local_fraction", "seconds")}
                what = f"sent in a product, {customers} customers, {parts} parts, {method}"
                yield Comparison(
                    what, result[key], paper, "the paper", unit, None if method == "linear" else target, details
                )
