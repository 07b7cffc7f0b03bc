"""Sensitivities beside a plain run, a sweep beside its commands, and the cost of one case of a small model."""

import math
import re
import tempfile
import time
from pathlib import Path

from harness import CONFIGS, Comparison, hydra, require

_SECONDS_A_CASE = 0.02


def timed(*words):
    began = time.perf_counter()
    result = hydra(*words)
    return time.perf_counter() - began, result


def tree_with_a_rate_each():
    """tree.mod, in which each transition has a constant of its own, and queues 5 and 6 can send customers back."""
    text, rates = (CONFIGS / "tree.mod").read_text(), []
    values = dict(re.findall(r"\\constant\{(\w+)\}\{([\d.]+)\}", text))

    def named(match):
        factors = [float(values[name]) for name in re.findall(r"\w+", match[1])]
        rates.append(f"\\constant{{r{len(rates)}}}{{{math.prod(factors)!r}}}")
        return f"\\rate{{ r{len(rates) - 1} }}"

    back = "".join(
        f"\\transition{{{who}_back_{i}}}{{ \\condition{{ {when} }} \\rate{{ p12 }}\n"
        f"  \\action{{ next->n{i} = n{i} - 1; next->n{j} = n{j} + 1; {moves} }} }}\n"
        for i, j in ((5, 2), (6, 4))
        for who, when, moves in (
            ("other", f"n{i} > 0 && !(l == {i} && k == 0)", f"next->k = (l == {i}) ? k - 1 : k;"),
            ("tagged", f"l == {i} && k == 0", f"next->l = {j}; next->k = n{j};"),
        )
    )
    text = re.sub(r"\\rate\{([^}]*)\}", named, text.replace("\\transition", back + "\\transition", 1))
    text = re.sub(r"\\constant\{(mu|p)\d+\}\{[\d.]+\}", "", text)
    return text.replace("\\statevector", "\n".join(rates) + "\\statevector")


def machines(count):
    """Machines that fail and are repaired, each at rates of its own. The label holds once half of them are down."""
    modules = "".join(
        f"const double fail{k} = {0.3 + k / 50}; const double mend{k} = {1 + k / 20};\n"
        f"module m{k} x{k} : [0..1];\n"
        f"[] x{k} = 0 -> fail{k} : (x{k}'=1); [] x{k} = 1 -> mend{k} : (x{k}'=0); endmodule\n"
        for k in range(count)
    )
    return f'ctmc\n{modules}label "half" = {" + ".join(f"x{k}" for k in range(count))} >= {count // 2};\n'


def sensitivities(full):
    with tempfile.TemporaryDirectory() as folder:
        tree, plant = Path(folder, "tree.mod"), Path(folder, "machines.sm")
        tree.write_text(tree_with_a_rate_each())
        plant.write_text(machines(20 if full else 16))
        size = "-c", f"N={18 if full else 10}"
        for what, words in {
            "machines, from the initial state": (plant, "--target", "half"),
            "tree, from one state": (tree, *size, "--source", "init"),
            "tree, with solved weights": (tree, *size),
            "the same, at one time": (tree, *size, "--times", "10", "--quantiles", "0.99"),
        }.items():
            hydra("passage", *words, "--sensitivity", "all")
            (plain, _), (seconds, result) = timed("passage", *words), timed("passage", *words, "--sensitivity", "all")
            slopes = result["sensitivities"].values()
            # All the rates together only change the unit of time.
            for level, quantile in result["quantiles"].items():
                total = sum(own["value"] * own["quantiles"][level] for own in slopes) / quantile
                require(abs(total + 1) < 1e-6, f"the elasticities of the {level} quantile sum to {total}")
            title = f"{what}: {len(slopes)} rates, {result['states']:,} states"
            yield Comparison(title, seconds, plain, "one plain run", target=1 / 5, details=result["seconds"])


def sweeps(full):
    rates = [f"{1 + k / 20:g}" for k in range(20 if full else 4)]
    for model, size, rate in (("tree.toml", "customers=16", "nodes.q6.rate"), ("tree.mod", "N=16", "mu6")):
        words = "passage", CONFIGS / model, "-c", size
        hydra(*words)
        seconds, swept = timed(*words, "-c", f"{rate}={','.join(rates)}")
        apart = [timed(*words, "-c", f"{rate}={value}") for value in rates]
        for case, (_, alone) in zip(swept["cases"], apart, strict=True):
            require(abs(case["quantiles"]["0.99"] / alone["quantiles"]["0.99"] - 1) < 1e-8, f"a case of {model}")
        title = f"a sweep of {len(rates)} rates, {model}, 16 customers"
        yield Comparison(title, seconds, sum(own for own, _ in apart), "a command for each", target=2)
    for model, fixed, rate in (("tree.mod", "N=2", "mu6"), ("tree.toml", "customers=2", "nodes.q6.rate")):
        seconds, swept = timed("passage", CONFIGS / model, "-c", fixed, "-c", f"{rate}=0.51:3.5:0.01")
        known = next(case for case in swept["cases"] if float(case["case"][rate]) == 1)
        require(len(swept["cases"]) == 300 and abs(known["moments"][0] - 1.191746) < 1e-6, f"the cases of {model}")
        yield Comparison(f"one of 300 cases, {model}, 84 states", seconds / 300, _SECONDS_A_CASE, "the limit", target=1)
