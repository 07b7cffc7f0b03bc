"""Times `product_form` on seeded G-networks, from reading the file to the measures and the reversed system.

    python benchmarks/product_forms.py [--full]

Every mean queue length is checked against Gelenbe's traffic equations, solved here by plain iteration. It exits 1 if
the network of 200 nodes takes longer than two seconds. Imports and the loading of compiled kernels are not counted.
"""

import sys
import tempfile
import time
from pathlib import Path

import hydra_passage as hp
import numpy as np
from hydra_passage.languages.toml.automata import written

NODES, LIMIT = 200, 2.0


def g_network(nodes: int) -> tuple[str, np.ndarray]:
    """Each node sends customers to three others and negative ones to two. Returns the file and the mean lengths."""
    random = np.random.default_rng(nodes)
    arrivals, service = random.uniform(0.1, 0.5, nodes), random.uniform(1.5, 2.5, nodes)
    flows = np.zeros((2, nodes, nodes))
    moves: list[list[dict]] = [[] for _ in range(nodes)]
    for i in range(nodes):
        up, down = {"update": {f"n{i}": f"n{i} + 1"}}, {"when": f"n{i} > 0", "update": {f"n{i}": f"n{i} - 1"}}
        *rates, leaving = (service[i] * random.dirichlet([4, 4, 4, 2, 2, 6])).tolist()
        moves[i] += [
            {"action": f"arrive{i}", "rate": arrivals[i], **up},
            {"action": f"leave{i}", "rate": leaving, **down},
        ]
        for k, j in enumerate((i + 1 + random.choice(nodes - 1, 5, replace=False)) % nodes):
            action, change = (f"send{i}_{j}", f"n{j} + 1") if k < 3 else (f"kill{i}_{j}", f"max(n{j} - 1, 0)")
            flows[int(k >= 3), i, j] = rates[k]
            moves[i].append({"action": action, "rate": rates[k], **down})
            moves[j].append({"action": action, "rate": "passive", "update": {f"n{j}": change}})
    load = np.zeros(nodes)
    for _ in range(1000):
        load = (load + (arrivals + load @ flows[0]) / (service + load @ flows[1])) / 2
    automata = {f"q{i}": {"state": {f"n{i}": 0}, "transitions": moves[i]} for i in range(nodes)}
    return written({"kind": "automata", "automata": automata}, "A seeded G-network."), load / (1 - load)


def timed(folder: Path, nodes: int) -> dict:
    text, lengths = g_network(nodes)
    (path := folder / f"g-network-{nodes}.toml").write_text(text)
    began = time.perf_counter()
    result = hp.product_form(path)
    seconds = time.perf_counter() - began
    error = float(np.abs([measure["mean"] for measure in result["measures"]] / lengths - 1).max())
    if not error < 1e-10:
        raise AssertionError(f"the mean lengths of {nodes} nodes are off by a share of {error:.1e}")
    return {
        "case": f"G-network, {nodes:,} nodes",
        "nodes": nodes,
        "actions": len(result["rates"]),
        "seconds": seconds,
        "error": error,
    }


def run(full: bool) -> list[dict]:
    with tempfile.TemporaryDirectory() as name:
        timed(Path(name), 6)
        return [timed(Path(name), nodes) for nodes in ((20, NODES, 1000) if full else (20, NODES))]


def main() -> int:
    rows = run("--full" in sys.argv[1:])
    print(f"{'case':<24}{'shared actions':>15}{'seconds':>9}{'error':>8}")
    for row in rows:
        print(f"{row['case']:<24}{row['actions']:>15,}{row['seconds']:>9.3f}{row['error']:>8.0e}")
    return int(any(row["nodes"] == NODES and row["seconds"] > LIMIT for row in rows))


if __name__ == "__main__":
    sys.exit(main())
