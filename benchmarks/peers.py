"""Generation, one product and the steady state, beside Storm, PETSc and scipy.

Five models come from the PRISM benchmark suite, which is not part of this project. PRISM_MODELS names the folder of its
CTMCs; without them only the tree network runs.
"""

import os
import subprocess
import sys
from pathlib import Path

from harness import CONFIGS, ROOT, Comparison, geometric_mean, job, require

MODELS = Path(os.environ.get("PRISM_MODELS", ROOT.parent / "shared" / "outside" / "prism"))
STORM_SECONDS = 60
# File, constants for the short and the full suite, and a long-run measure as we and as Storm spell it.
PRISM = {
    "kanban": ("kanban/kanban.sm", {"t": 3}, {"t": 5}, "throughput", 'R{"throughput"}=? [ S ]'),
    "fms": ("fms/fms.sm", {"n": 5}, {"n": 7}, "productivity", 'R{"productivity"}=? [ S ]'),
    "cluster": ("cluster/cluster.sm", {"N": 64}, {"N": 128}, '"premium"', 'S=? [ "premium" ]'),
    "tandem": ("tandem/tandem.sm", {"c": 127}, {"c": 255}, "customers", 'R{"customers"}=? [ S ]'),
    "poll15": ("polling/poll15.sm", {}, {}, "s1=1 & !(s=1 & a=1)", "S=? [ s1=1 & !(s=1 & a=1) ]"),
}


def prism_cases(full):
    if not MODELS.is_dir():
        print(f"skipping the PRISM models: set PRISM_MODELS, as {MODELS} is no folder", file=sys.stderr)
        return
    for name, (file, short, large, *measures) in PRISM.items():
        constants = large if full else short
        yield (
            " ".join([name, *(f"{key}={value}" for key, value in constants.items())]),
            MODELS / file,
            constants,
            *measures,
        )


def generation(full):
    def compared(title, path, storm_path, constants, target=None):
        ours = job("generation", path=path, constants=constants, repeats=3)
        theirs = job("storm", path=storm_path, constants=constants, repeats=2)
        require(ours["states"] == theirs["states"], f"the states of {title}")
        return Comparison(f"generation, {title}", ours["seconds"], theirs["build"], "Storm", "s", target, theirs)

    yield compared("tree, 16 customers", CONFIGS / "tree.mod", CONFIGS / "tree.sm", {"N": 16}, 8)
    rows = [compared(title, path, path, constants) for title, path, constants, *_ in prism_cases(full)]
    yield from rows
    if rows:
        ours, theirs = geometric_mean(row.ours for row in rows), geometric_mean(row.theirs for row in rows)
        yield Comparison("generation, geometric mean of those five", ours, theirs, "Storm", target=5)


def product(full):
    cases = [("tree, 27 customers", CONFIGS / "tree.toml", {"customers": 27}), *prism_cases(full)]
    for title, path, constants, *_ in cases:
        times, is_tree = job("product", path=path, constants=constants, rounds=7), path.parent == CONFIGS
        peers = {"scipy": ("scipy's CSR", 1.5 if is_tree else None)}
        if "aij" in times:
            faster = min(("aij", "sell"), key=times.get)
            peers[faster] = (f"PETSc's {faster.upper()}", 2 if is_tree else 1)
        if is_tree:
            peers["copy"] = ("copying as many bytes", 0.5)
        for key, (peer, target) in peers.items():
            yield Comparison(
                f"one product, {title}", 1e3 * times["native"], 1e3 * times[key], peer, "ms", target, times
            )


def steady(full):
    """The solve alone, on one core. Storm has a time limit, beyond the time of its build.

    Storm's plain methods stop on a small change, and miss by up to 2e-4. Its sound ones, stormpy's default, promise
    1e-6. Where they finish, they are the comparison at equal accuracy. Our value must also be PETSc's to 1e-9.
    """
    customers = {"N": 16 if full else 10}
    tree = (f"tree, {customers['N']} customers", CONFIGS / "tree.mod", customers, "n6 == 0", "S=? [ n6=0 ]")
    for title, path, constants, measure, formula in [*prism_cases(full), tree]:
        ours = job("steady", path=path, constants=constants, measure=measure)
        require(ours["by_petsc"] is None or abs(ours["by_petsc"] / ours["value"] - 1) < 1e-9, f"{title}, by PETSc")
        model = {"path": path.with_suffix(".sm"), "constants": constants}
        built = job("storm", **model)
        require(built["states"] == ours["states"], f"the states of {title}")
        for name, allowed in (("plain", 1e-3), ("sound", 2e-6))[: 1 + full]:
            details = {key: ours.get(key) for key in ("states", "value", "method", "iterations", "residual")}
            try:
                limit = STORM_SECONDS + 1.5 * built["build"]
                theirs = job("storm", timeout=limit, **model, formula=formula, sound=name == "sound")
                details["difference"] = abs(theirs["value"] / ours["value"] - 1)
                require(details["difference"] < allowed, f"the steady state of {title}, by Storm's {name} methods")
                seconds, peer = theirs["check"], f"Storm, {name}, {details['difference']:.0e} apart"
            except subprocess.TimeoutExpired:
                seconds, peer = STORM_SECONDS, f"Storm, {name}, unfinished"
            yield Comparison(f"steady state, {title}", ours["seconds"]["solve"], seconds, peer, "s", 1, details)
