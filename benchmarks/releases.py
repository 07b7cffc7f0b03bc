"""Whole commands, beside those of release 1.0.0 and beside Storm's one time bound; and stiff chains.

The release is unpacked from this repository's history into out/bench/, and runs with the same libraries. Both sides
have the default tolerance, and their curves must agree within the two bounds.
"""

import functools
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import tree
from harness import CONFIGS, ROOT, Comparison, command_json, geometric_mean, job, require, tree_error
from peers import MODELS

RELEASE = "4545093"
ONLY_THE_CURVE = ("--quantiles", "none", "--moments", "0")
# Storm's time for a bound is in proportion to the bound, so it is measured for this share of it, and scaled.
STORM_SHARE = 0.1


@functools.cache
def source(release):
    """The search path of this code or of the release's, compiled to bytecode. None if there is no history."""
    folder = ROOT / "out" / "bench" / RELEASE if release else ROOT
    if not folder.is_dir():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            print(f"skipping the release, since git does not have {RELEASE}", file=sys.stderr)
            return None
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    roots = [str(folder / name) for name in ("hydra", "partition", "launch")]
    subprocess.run([sys.executable, "-m", "compileall", "-q", *roots], check=True)
    return ":".join(roots)


def timed(*words, release=False, ranks=1, repeats=1, **environment):
    """The command's JSON, with the wall time of its quickest run."""
    program, runs = [sys.executable, "-P", "-m", "hydra_passage.cli", *words, "--json", "--quiet"], []
    for _ in range(repeats):
        began = time.perf_counter()
        result = command_json(program, ranks, environment={"PYTHONPATH": source(release), **environment})
        runs.append(result | {"wall": time.perf_counter() - began})
    return min(runs, key=lambda run: run["wall"])


def paired(what, words, warm_up, target=None, ranks=1, repeats=1):
    """Our result, and its comparison with the release's. `warm_up` is a short command that caches the kernels."""
    results = []
    for release in (False, True):
        timed(*warm_up, release=release, ranks=ranks)
        results.append(timed(*words, release=release, ranks=ranks, repeats=repeats))
    ours, theirs = results
    apart = np.abs(np.subtract(ours["cdf"], theirs["cdf"])).max()
    require(apart <= ours["error_bound"] + theirs["error_bound"] + 1e-12, f"{what} is {apart} from the release")
    details = {key: ours[key] for key in ("method", "states", "iterations", "error_bound", "seconds", "peak_rss_mb")}
    return ours, Comparison(what, ours["wall"], theirs["wall"], "release 1.0.0", "s", target, details)


def parts(folder, count):
    """Repairable parts, with failure rates of 1e-5 to 1e-3 and repair rates of 0.1 to 1,000."""
    rates = [(f"1e-{5 - k % 3}", f"{10.0 ** (k % 5 - 1):g}") for k in range(count)]
    modules = (
        f"module m{k} x{k} : [0..1]; [] x{k}=0 -> {fail} : (x{k}'=1); [] x{k}=1 -> {repair} : (x{k}'=0); endmodule\n"
        for k, (fail, repair) in enumerate(rates)
    )
    (path := Path(folder, f"parts-{count}.sm")).write_text(f'ctmc\n{"".join(modules)}label "pair" = x2=1 & x5=1;\n')
    return path


def passage_words(path, constants, target, *flags):
    settings = [word for name, value in constants.items() for word in ("-c", f"{name}={value}")]
    return "passage", path, *settings, "--source", "init", "--target", target, *flags


def storm_bound(path, constants, target, end):
    """The seconds of Storm's build and bound. Its value at the shorter time must be ours."""
    short = end * STORM_SHARE
    fixed, some = (
        job("storm", path=path, constants=constants, formula=f"P=? [ F<={bound} {target} ]", stop=True)
        for bound in (short / 1000, short)
    )
    ours = timed(*passage_words(path, constants, target, "--times", short, *ONLY_THE_CURVE))
    require(abs(ours["cdf"][0] - some["value"]) < 1e-6, f"Storm's bound on {path.name}")
    return some["build"] + fixed["check"] + (some["check"] - fixed["check"]) / STORM_SHARE


def trees(full):
    customers = 27 if full else 16
    storm = tree.storm(customers)
    for file, name, targets in (("tree.toml", "customers", (1.8, 15)), ("tree.mod", "N", (2.3, 8))):
        words = "passage", CONFIGS / file, "-c", f"{name}={customers}", *tree.CURVE
        what, (first, second) = f"{file}, {customers} customers, 2 ranks", targets if full else (None, None)
        ours, row = paired(what, words, (*words[:3], f"{name}=12"), first, ranks=2)
        tree_error(ours, customers)
        yield row
        yield Comparison(what, ours["wall"], storm["build"] + storm["check"], "Storm", "s", second)


def start_up(full):
    words = "passage", CONFIGS / "tree.mod"
    yield paired("tree.mod, 6 customers, kernels cached", words, words, 1.6, repeats=7)[1]
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = (timed(*words, release=old, NUMBA_CACHE_DIR=f"{folder}/{old}")["wall"] for old in (False, True))
    yield Comparison("tree.mod, 6 customers, none cached", ours, theirs, "release 1.0.0", "s", 2)


def stiff_cases(folder, full):
    yield "parts", parts(folder, 18 if full else 14), {}, '"pair"', 10
    yield "enzyme", CONFIGS / "enzyme.sm", {} if full else {"S0": 80, "E0": 20, "I0": 20}, '"half"', 40
    if MODELS.is_dir():
        yield "cluster", MODELS / "cluster/cluster.sm", {"N": 128 if full else 32}, '!"minimum"', 2000
        yield "tandem", MODELS / "tandem/tandem.sm", {"c": 255 if full else 63}, "sc=c & sm=c & ph=2", 100


def curves(full):
    """A curve of 101 points, against the release and against Storm. Polling is a chain that momentum cannot help."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, path, constants, target, end in stiff_cases(folder, full):
            words = passage_words(path, constants, target, "--times", f"0:{end}:{end / 100}", *ONLY_THE_CURVE)
            ours, row = paired(f"{name}, to t = {end}", words, (*words, "--times", end / 100), 0.9)
            storm = Comparison(row.what, row.ours, storm_bound(path, constants, target, end), "Storm, scaled")
            rows.append((row, storm))
            yield from rows[-1]
    for column, target in zip(zip(*rows, strict=True), (10, 50), strict=True):
        ours, theirs = geometric_mean(row.ours for row in column), geometric_mean(row.theirs for row in column)
        yield Comparison("geometric mean of those", ours, theirs, column[0].peer, "s", target if full else None)
    if MODELS.is_dir():
        busy = " & ".join(f"s{k}=1" for k in range(1, 9))
        for stations, end in ((10, 100), (15, 10))[: 1 + full]:
            flags = "--times", f"0:{end}:{end / 100}", *ONLY_THE_CURVE
            words = passage_words(MODELS / f"polling/poll{stations}.sm", {}, busy, *flags)
            yield paired(f"poll{stations}, to t = {end}", words, (*words, "--times", 0.1), 0.9, repeats=2)[1]


def ten_years(full):
    """Two times, four quantiles and two moments of a stiff chain, against its own steady state."""
    with tempfile.TemporaryDirectory() as folder:
        for count in (18, 20) if full else (18,):
            path = parts(folder, count)
            steady = timed("steady", path, "--measure", '"pair"', repeats=2)
            ours = timed(*passage_words(path, {}, '"pair"', "--times", "720,87600"), repeats=2)
            require(np.abs(np.subtract(ours["cdf"], [0.00700927864, 0.579956981])).max() < 1e-9, "the parts' CDF")
            what, solve = f"{ours['states']:,} states to t = 87,600", ours["seconds"]["iterate"]
            yield Comparison(f"{what}, command", ours["wall"], steady["wall"], "its steady state", "s", 1 / 30)
            yield Comparison(f"{what}, solve", solve, steady["seconds"]["solve"], "its steady state", "s", 1 / 30)
