"""A small MPI program that keeps hydra's rules: it checks its launch, and on a signal saves and exits 75.

Rank 0 writes ran-NAME.json, where NAME is the first argument. With --checkpoint DIR, the first run waits for a signal.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path

from hydra_launch import LaunchError, check_launch
from mpi4py import MPI

world, words = MPI.COMM_WORLD, sys.argv[1:]
try:
    check_launch(world.size)
except LaunchError as error:
    print(error, file=sys.stderr)
    sys.exit(2)
if "--fail" in words:
    sys.exit(1)

signals = []
if "--checkpoint" in words:
    folder = Path(words[words.index("--checkpoint") + 1])
    if world.bcast((folder / "saved").exists()):
        signals = json.loads((folder / "saved").read_text())
    else:
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, lambda number, _: signals.append(signal.Signals(number).name))
        world.barrier()
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "waiting").touch()
        deadline = time.monotonic() + 200
        while not signals and time.monotonic() < deadline:
            time.sleep(0.05)
        everyone = world.allgather(signals[:1])
        if world.rank == 0:
            (folder / "saved").write_text(json.dumps(everyone))
        world.barrier()
        (os._exit if "--abruptly" in words else sys.exit)(75)

ranks = world.allgather(world.rank)
if world.rank == 0:
    report = {"words": words, "ranks": ranks, "signals": signals, "before": sorted(map(str, Path().glob("ran-*")))}
    Path(f"ran-{words[0]}.json").write_text(json.dumps(report | {"threads": os.environ.get("OMP_NUM_THREADS")}))
