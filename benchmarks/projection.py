"""A model of one hop on many ranks, from measured partitions and stated networks: `python benchmarks/projection.py`.

A part's hop takes the longer of its local product and its messages, and then its remote product:

    max(local non-zeros * product, messages * latency + bytes / bandwidth) + (remote non-zeros + sent) * scattered

Both costs of a non-zero are measured here, on one core. The slowest part sets the time. The model leaves out ranks that
compete for a node's memory, parts small enough to stay in cache, and a busy network.
"""

import json
import sys

import numpy as np
from harness import CONFIGS
from hydra_partition import figures, partition
from hydra_passage.core.parallel import Team
from hydra_passage.engines.choice import engine_named
from hydra_passage.problems.run import pattern_of
from jobs import fastest, uniformized

# Seconds a message, and bytes a second for each rank. Both are assumed. The current one stands for a 400 Gbit/s port,
# as of InfiniBand NDR, that eight ranks share.
NETWORKS = {"slow": (2e-6, 1e9), "current": (1e-6, 400e9 / 8 / 8)}


def projection(customers):
    inflow, exit_rates, matrix, _ = uniformized(CONFIGS / "tree.toml", {"customers": customers})
    x, pattern = np.ones(inflow.count), pattern_of(inflow)
    stepper = engine_named("native").stepper(inflow, exit_rates, exit_rates.max(), x, [])
    alone, scattered = fastest(lambda: stepper.advance(1), 9), fastest(lambda: matrix @ x, 5) / matrix.nnz
    for parts in (16, 64, 256, 1024):
        shares = figures(pattern, partition(pattern, parts, "metis", Team()), parts, Team())
        sent, received = shares.matrix.sum(axis=1), shares.matrix.sum(axis=0)
        messages, volume = np.count_nonzero(shares.matrix, axis=0), 8 * np.maximum(sent, received)
        local = (shares.nonzeros - shares.remote) * alone / matrix.nnz
        row = {"ranks": parts, "volume_mb": shares.volume_mb, "messages": shares.messages}
        for name, (latency, bandwidth) in NETWORKS.items():
            network = messages * latency + volume / bandwidth
            hop = float((np.maximum(local, network) + (shares.remote + sent) * scattered).max())
            row[name] = {"hop_ms": 1e3 * hop, "speed_up": alone / hop}
        yield row


if __name__ == "__main__":
    for row in projection(int(sys.argv[1]) if len(sys.argv) > 1 else 27):
        print(json.dumps(row))
