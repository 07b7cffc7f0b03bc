"""Times a 300-point curve of each closed form, from reading the file to the density, CDF and survival function.

    python benchmarks/closed_forms.py

Each law is then checked by an independent method, as `hydra validate` does. It exits 1 if any takes longer than a
second. Imports and the loading of compiled kernels are not counted.
"""

import logging
import os
import sys
import time

# As the command does, before numpy starts its threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hydra_passage as hp
import numpy as np
from harness import CONFIGS, require

LIMIT = 1.0
EXPONENTIAL = '{ distribution = "exponential", rate = 1 }'
FIXED = '{ distribution = "deterministic", value = 1 }'
CASES = [
    ("tree, 6 customers", "tree", {}),
    ("tree, 1,000 customers", "tree", {"customers": 1000}),
    ("open tree", "open-tree", {}),
    ("M/E2/1, FCFS", "mg1", {}),
    ("M/E2/1, LCFS", "mg1", {"discipline": "lcfs"}),
    ("M/E2/1, busy period", "mg1", {"measure": "busy-period"}),
    ("M/D/1, FCFS", "mg1", {"service": FIXED}),
    ("M/D/1, LCFS", "mg1", {"service": FIXED, "discipline": "lcfs"}),
    ("M/M/1, PS", "mg1", {"service": EXPONENTIAL, "discipline": "ps"}),
    ("M/M/1, PS, given demand", "mg1", {"service": EXPONENTIAL, "discipline": "ps", "demand": 2}),
    ("G-queue", "g-queue", {}),
    ("feedback", "feedback", {}),
]


def checked(model, result, times, customers):
    """The name of the independent method that confirms the result."""
    if customers is None:
        report = hp.validate(model, times=times)
        require(report["agree"], f"it is {report['max_difference']:.0e} from that by {report['methods'][1]}")
        return report["methods"][1]
    # No chain holds so many customers. The area under the survival function is the mean, which Little's law gives.
    throughput = hp.steady(model, measures=["throughput(q1)"])["measures"][0]["mean"]
    longer = np.concatenate([times, times[-1] + times[1:]])
    require(abs(np.trapezoid(result.sf(longer), longer) * throughput / customers - 1) < 1e-6, "Little's law fails")
    return "Little's law"


def main() -> int:
    logging.disable(logging.WARNING)
    print(f"{'model':<26}{'seconds':>9}{'CPU':>8}{'error bound':>13}  checked by")
    slowest = 0.0
    for title, name, constants in CASES:
        path = CONFIGS / f"{name}.toml"
        times = np.linspace(0, hp.exact(hp.load(path, **constants)).ppf(0.999), 300)
        began, worked = time.perf_counter(), time.process_time()
        result = hp.exact(hp.load(path, **constants))
        result.curves(times)
        seconds, worked = time.perf_counter() - began, time.process_time() - worked
        slowest = max(slowest, seconds)
        method = checked(hp.load(path, **constants), result, times, constants.get("customers"))
        print(f"{title:<26}{seconds:>9.3f}{worked:>8.3f}{result.error_bound:>13.0e}  {method}")
    return int(slowest > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
