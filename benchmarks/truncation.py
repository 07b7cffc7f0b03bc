"""Truncation: the tree network against its whole chain, and unbounded models against the smallest box that serves."""

import tempfile
from pathlib import Path

import numpy as np
from harness import CONFIGS, Comparison, hydra, require

TREE, TOLERANCE = CONFIGS / "tree.toml", 1e-6
# Three genes, each of which represses the next.
RING = """ctmc
const double k = 60;
const double half = 8;
module ring
  a : int init 0;
  b : int init 0;
  c : int init 0;
  [] true -> k / (1 + pow(c / half, 3)) : (a' = a + 1);
  [] true -> k / (1 + pow(a / half, 3)) : (b' = b + 1);
  [] true -> k / (1 + pow(b / half, 3)) : (c' = c + 1);
  [] a > 0 -> a : (a' = a - 1);
  [] b > 0 -> b : (b' = b - 1);
  [] c > 0 -> c : (c' = c - 1);
endmodule
"""


def _cycle(customers, *flags):
    """The command's result on two ranks, once it is seen to match the closed form."""
    words = TREE, "-c", f"customers={customers}", "--times", f"0:{2 * customers}:{customers / 50}"
    result = hydra("passage", *words, "--tolerance", TOLERANCE, *flags, ranks=2, memory=20 << 30)
    error = np.abs(np.subtract(result["cdf"], hydra("exact", *words)["cdf"])).max()
    require(error <= result["error_bound"] <= TOLERANCE, f"the tree with {customers} customers is off by {error}")
    return result["seconds"]["total"], sum(result["peak_rss_mb"]), {"states": result["states"], "error": error}


def tree(full):
    customers = 40 if full else 20
    (seconds, memory, kept), (whole_seconds, whole_memory, whole) = _cycle(customers, "--truncate"), _cycle(customers)
    what, details = f"the tree truncated, {customers} customers", {"kept": kept, "whole": whole}
    yield Comparison(what, seconds, whole_seconds, "the whole chain", target=5 if full else None, details=details)
    yield Comparison(what, memory, whole_memory, "the whole chain", "MB", 4 if full else None)
    if full:
        seconds, memory, kept = _cycle(100, "--truncate")
        details = {"seconds": seconds, **kept}
        yield Comparison("the tree truncated, 100 customers", memory, 20 << 10, "20 GB", "MB", 1, details)


def _boxed(text, tops):
    """The model in a box, in which a count at its top stays there."""
    for name, top in tops.items():
        text = text.replace(f"{name} : int", f"{name} : [0..{top}]")
        text = text.replace(f"({name}' = {name} + 1)", f"({name}' = min({name} + 1, {top}))")
    return text


def _require_smallest(path, tops, ends, horizon):
    """The box loses no more than truncation may, and one with sides 4% shorter does. Neither run is timed."""
    for shrunk in (0.0, 0.04):
        sides = {name: round(top * (1 - shrunk)) for name, top in tops.items() if not ends.startswith(f"{name} ")}
        touches = " | ".join(f"{name} >= {top}" for name, top in sides.items())
        formula = f"P=? [ !({ends}) U{'' if horizon is None else f'<={horizon}'} {touches} ]"
        lost = hydra("check", path, "--property", formula, "--tolerance", TOLERANCE / 30)["results"][0]["value"]
        require((lost > TOLERANCE / 2) == bool(shrunk), f"the box {sides} loses {lost}")


def species(full):
    gene = (CONFIGS / "gene.sm").read_text()
    cases = [
        ("three repressors, until a = 70", RING, {"a": 70, "b": 100, "c": 100}, "a >= 70", None),
        ("three repressors, up to t = 20", RING, {"a": 93, "b": 93, "c": 93}, "false", 20),
        ("gene.sm, until 100 are bright", gene, {"mrna": 33, "dark": 115, "bright": 100}, "bright >= 100", None),
        ("gene.sm, up to t = 120", gene, {"mrna": 35, "dark": 130, "bright": 266}, "false", 120),
    ]
    with tempfile.TemporaryDirectory() as folder:
        path, box = Path(folder, "open.sm"), Path(folder, "box.sm")
        for what, text, tops, ends, horizon in cases if full else cases[:1]:
            path.write_text(text)
            box.write_text(_boxed(text, tops))
            _require_smallest(path, tops, ends, horizon)
            if horizon is None:
                words = "passage", "--target", ends, "--times", "0:200:2"
            else:
                words = "transient", "--measure", f"{next(iter(tops))} > 10", "--times", f"0:{horizon}:1"
            ours, theirs = (hydra(words[0], each, *words[1:], "--tolerance", TOLERANCE) for each in (path, box))
            curves = [each.get("cdf") or each["measures"][0]["mean"] for each in (ours, theirs)]
            require(np.abs(np.subtract(*curves)).max() <= 2 * TOLERANCE, what)
            seconds = (each["seconds"]["total"] for each in (ours, theirs))
            details = {"states": ours["states"], "box": theirs["states"]}
            yield Comparison(what, *seconds, "the smallest box", target=3, details=details)
