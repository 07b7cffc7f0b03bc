"""Compiles the kernels of a first run in parallel, and shows its progress.

A kernel's signature is known only when it is called, so `make kernels` lists those of a common run. Once one of them
is missing from the cache, other processes compile the list from its end, while the run goes on from its start. Those
are the other ranks if there are any, and otherwise helpers. The list only saves time: a wrong line is never run.
"""

from __future__ import annotations

import atexit
import json
import os
import pkgutil
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from hydra_launch.tasks import ALONE, for_new_launch

from hydra_passage.core import progress
from hydra_passage.core.parallel import Team
from hydra_passage.core.resources import memory_limit

if TYPE_CHECKING:
    from hydra_partition.jit import Entry, Numba

# With more helpers than this, all would wait for the largest kernel.
_MOST_HELPERS = 4
_BYTES_A_PROCESS = 512 << 20

# The cores that the user allows, if they have said: to all of a command, and to the latest call of a public function.
_cores: dict[str, int | None] = {}
_compiled = _helpers = 0


def allow(cores: int | None, to: Literal["process", "call"]) -> None:
    """Limits the processes that compile. Each call replaces the limit of the call before it, even with None."""
    _cores[to] = cores


def line_of(entry: Entry, signature: Numba) -> str:
    """A version of a kernel, as the list has it."""
    return f"{_name(entry.py_func)} {json.dumps([_described(kind) for kind in signature])}"


def _name(item: Numba) -> str:
    return f"{item.__module__}:{item.__qualname__}"


def _described(kind: Numba) -> object:
    from numba import types

    if hasattr(kind, "types"):
        members = [_described(member) for member in kind.types]
        return {_name(kind.instance_class): members} if hasattr(kind, "instance_class") else members
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return str(kind)


def _type_of(described: Numba) -> Numba:
    from numba import types

    if isinstance(described, dict):
        ((name, members),) = described.items()
        return types.BaseTuple.from_types([*map(_type_of, members)], pkgutil.resolve_name(name))
    if isinstance(described, list):
        return types.BaseTuple.from_types([*map(_type_of, described)])
    name, *shape = described.split()
    element = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(element, int(shape[0]), shape[1], readonly=len(shape) > 2) if shape else element


def version_of(line: str) -> tuple[Entry, Numba]:
    """The kernel and the signature that a line of the list names."""
    name, _, signature = line.partition(" ")
    return pkgutil.resolve_name(name).entry, tuple(map(_type_of, json.loads(signature)))


def _has_mpi() -> bool:
    return "mpi4py.MPI" in sys.modules


@cache
def _still_to_try() -> list[str]:
    """The list has a paragraph for one rank and one for several, each under a comment."""
    with suppress(OSError, IndexError):
        return Path(__file__).with_name("common_kernels.txt").read_text().split("\n\n")[_has_mpi()].splitlines()[1:]
    return []


def _compile_one() -> bool:
    """Compiles the last listed kernel that is neither cached nor claimed, and returns whether there was one."""
    lines = _still_to_try()
    while lines:
        # A line that is out of date may fail in any way.
        with suppress(Exception):
            entry, signature = version_of(lines.pop())
            if entry.prepare(signature):
                return True
    return False


@contextmanager
def missing(entry: Entry, signature: Numba) -> Iterator[Callable[[], bool]]:
    """Encloses the wait for a kernel that is not cached, and gives the work to do while another process compiles it."""
    global _compiled
    is_common = entry.is_cached and line_of(entry, signature) in _still_to_try()
    if is_common:
        _start_helpers()
    # Steps nest, which those of several threads would not.
    is_shown = threading.current_thread() is threading.main_thread()
    with progress.step("compile", "kernels") if is_shown else nullcontext():
        yield _compile_one if is_common else lambda: False
        _compiled += 1
        if is_shown:
            progress.report(_compiled)


def _start_helpers() -> None:
    """Starts a helper on each spare core that has had none. Ranks and a pool's workers help one another instead."""
    global _helpers
    pools = sys.modules.get("multiprocessing")
    if _has_mpi() or (pools and pools.parent_process()) or not sys.executable or hasattr(sys, "frozen"):
        return
    from numba import config

    processes = min(Team().default_threads(), *filter(None, _cores.values()), memory_limit(1) // _BYTES_A_PROCESS)
    environment = for_new_launch(os.environ) | {ALONE: "1", "OPENBLAS_NUM_THREADS": "1"}
    environment |= {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "NUMBA_CACHE_DIR": str(vars(config)["CACHE_DIR"]),
    }
    command = [sys.executable, "-P", "-m", __name__]
    quiet = subprocess.DEVNULL
    with suppress(OSError):
        while _helpers < min(processes - 1, _MOST_HELPERS):
            _helpers += 1
            helper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment)
            threading.Thread(target=helper.wait, daemon=True).start()
            atexit.register(_dismiss, helper, os.getpid())


def _dismiss(helper: subprocess.Popen[bytes], parent: int) -> None:
    # A fork of the parent inherits this duty, and would wait for ever.
    if os.getpid() == parent:
        helper.kill()
        helper.communicate()


def _serve() -> None:
    """The life of a helper. It ends with the list, or when stdin closes, as it does however the parent dies."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    while _compile_one():
        pass
    os._exit(0)


if __name__ == "__main__":
    _serve()
