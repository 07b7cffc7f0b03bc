"""What the suites share: running a job or the command, checking an answer, and the record of a comparison."""

import json
import os
import resource
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
BIN = Path(sys.executable).parent
CONFIGS = ROOT / "configs"
REFERENCE = json.loads((ROOT / "tests" / "analytic" / "tree_cycle_times.json").read_text())
HEADING = f"{'':<64}{'ours':>9}{'theirs':>9}{'ratio':>8}{'target':>7}"


@dataclass(frozen=True)
class Comparison:
    """Two figures from one run. `ratio` is theirs over ours, so more is better, and `target` is the least wanted."""

    what: str
    ours: float
    theirs: float
    peer: str
    unit: str = "s"
    target: float | None = None
    details: dict = field(default_factory=dict)

    @property
    def ratio(self):
        return self.theirs / self.ours

    @property
    def verdict(self):
        return "" if self.target is None else "met" if self.ratio >= self.target else "MISSED"

    def __str__(self):
        target = f"{self.target:.3g}" if self.target else ""
        figures = f"{self.ours:>9.4g}{self.theirs:>9.4g}{self.ratio:>8.2f}{target:>7}"
        return f"{self.what:<64}{figures} {self.verdict:<7}{self.unit}; {self.peer}"


def command_json(words, ranks, timeout=None, memory=None, environment=None):
    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (memory // ranks,) * 2)

    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    done = subprocess.run(
        [str(word) for word in (*launcher, *words)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        preexec_fn=limit if memory else None,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1", **(environment or {})},
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{done.stderr}")
    return json.loads(done.stdout.strip().splitlines()[-1])


def job(name, ranks=1, timeout=None, **arguments):
    words = [sys.executable, ROOT / "benchmarks" / "jobs.py", name, json.dumps(arguments, default=str)]
    return command_json(words, ranks, timeout)


def hydra(*words, ranks=1, memory=None):
    """The command's JSON. `memory` is a limit in bytes on all ranks together."""
    return command_json([BIN / "hydra", *words, "--json", "--quiet"], ranks, memory=memory)


def require(holds, what):
    if not holds:
        raise AssertionError(f"wrong answer: {what}")


def tree_error(result, customers):
    """The greatest error of a result's curves at the reference's times, which must be under 1e-8."""
    known, errors = REFERENCE[str(customers)], []
    for curve in ("pdf", "cdf", "sf"):
        ours = dict(zip(result["t"], result[curve], strict=True))
        errors += [abs(ours[t] - value) for t, value in zip(known["t"], known[curve], strict=True) if t in ours]
    errors += [
        abs(value - known["quantiles"][p])
        for p, value in result.get("quantiles", {}).items()
        if p in known["quantiles"]
    ]
    errors += [abs(ours / value - 1) for ours, value in zip(result.get("moments", ()), known["moments"], strict=False)]
    require(len(errors) >= 9 and max(errors) <= 1e-8, f"the tree with {customers} customers is off by {max(errors)}")
    return max(errors)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))
