"""How a computation runs: its ranks, engine, partitioner and checkpoint, and the record of what it cost."""

from __future__ import annotations

import copy
import hashlib
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np

from hydra_passage.core import precompile
from hydra_passage.core.errors import InputError, RunError, keyword, suggestion
from hydra_passage.core.parallel import Comm, Team, team_of
from hydra_passage.core.resources import peak_memory
from hydra_passage.core.snapshots import NO_SNAPSHOTS, PointCache, Snapshots
from hydra_passage.engines.choice import engine_named
from hydra_passage.model.cut import Cut
from hydra_passage.model.model import Origin
from hydra_passage.results.report import Report
from hydra_passage.sparse.relocation import worth_moving
from hydra_passage.sparse.rows import Rows
from hydra_passage.store.checkpoint import Checkpoint
from hydra_passage.store.point_cache import StoredPoints

if TYPE_CHECKING:
    from hydra_partition import Pattern

PARTITIONERS = ("metis", "hypergraph", "linear", "random")
_OPTIONAL = ("start", "stop", "vanishing", "clock", "horizon", "schedule", "truncate")

_kept: ContextVar[dict[object, object] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping() -> Iterator[dict[object, object]]:
    """Lets the enclosed runs, which are the cases of one study on one team, hand work on to one another."""
    token = _kept.set(kept := {} if (outer := _kept.get()) is None else outer)
    try:
        yield kept
    finally:
        _kept.reset(token)


class RunOptions(TypedDict, total=False):
    """The keywords that every solving function takes. None of them changes the answer."""

    engine: str
    partitioner: str | None
    threads: int | None
    max_states: int | None
    group_size: int | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float
    comm: Comm | Team | None


def pattern_of(matrix: Rows) -> Pattern:
    from hydra_partition import Pattern

    return Pattern(matrix.indptr, matrix.columns, matrix.offsets, matrix.ghosts)


class Run:
    """One call of a public function. Creating it is collective."""

    def __init__(self, **options: Unpack[RunOptions]) -> None:
        for name in options.keys() - RunOptions.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument '{name}'{suggestion(name, RunOptions.__annotations__)}")
        self._began = time.perf_counter()
        self.seconds: dict[str, float] = {}
        self.team = team_of(options.get("comm"))
        threads, self.max_states = options.get("threads"), options.get("max_states")
        self._folder, self._every = options.get("checkpoint"), options.get("checkpoint_every", 300.0)
        self.partitioner, self.group_size = options.get("partitioner"), options.get("group_size")
        with self.team.together():
            for name, count in (("threads", threads), ("max_states", self.max_states), ("group_size", self.group_size)):
                if count is not None and count < 1:
                    raise InputError(f"{name} must be at least 1, not {count}")
            if not 0 <= self._every < math.inf:
                raise InputError(f"the seconds between checkpoints must be 0 or more, not {self._every:g}")
            self.partitioner = self.partitioner and keyword(self.partitioner, PARTITIONERS, "partitioner")
        self.threads = threads or self.team.default_threads()
        precompile.allow(threads, to="call")
        with self.team.together():
            self.engine = engine_named(options.get("engine", "native"), self.threads)
        # In a study, what the earlier cases have left for this one.
        self.kept = _kept.get()
        self.checkpoint: Checkpoint | None = None
        self._subfolder = self._digest = ""

    @classmethod
    def alone(cls) -> Run:
        """A run of this rank by itself, even under a launcher."""
        run = cls(comm=Team())
        run.kept = None
        return run

    @property
    def snapshots(self) -> Snapshots:
        return self.checkpoint or NO_SNAPSHOTS

    def points(self) -> PointCache:
        """The values of the transform that the checkpoint holds, and will hold."""
        return PointCache() if self.checkpoint is None else StoredPoints(self.checkpoint, self._digest)

    @contextmanager
    def timed(self, stage: str, whole: bool = False) -> Iterator[None]:
        """Counts the enclosed time under `stage`. The stages within it count apart, unless it is taken `whole`."""
        began, before = time.perf_counter(), dict(self.seconds)
        yield
        self.seconds = before if whole else self.seconds
        within = sum(self.seconds.values()) - sum(before.values())
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - began - within

    @property
    def checkpoint_folder(self) -> str | os.PathLike[str] | None:
        return self._folder

    def apart(self, name: str) -> Run:
        """The same run, with a checkpoint folder of its own."""
        own = copy.copy(self)
        own._subfolder = name
        return own

    def below(self, name: str) -> Run:
        """The same run, with a checkpoint folder inside its own."""
        return self.apart(os.path.join(self._subfolder, name))

    def unsaved(self) -> Run:
        """The same run, with no checkpoint."""
        own = copy.copy(self)
        own._folder = own.checkpoint = None
        own.seconds = {}
        return own

    def save_apart(self, cut: Cut) -> None:
        """Gives a cut a checkpoint folder of its own, since the work in the usual one may be of another cut."""
        self._subfolder = f"cut-{cut.truncation}-{cut.tolerance:g}"

    @contextmanager
    def saving(self, origin: Origin, settings: Mapping[str, object]) -> Iterator[None]:
        """Holds the checkpoint folder, if there is one, for work that depends on this model and these settings."""
        if self._folder is None:
            yield
            return
        model = {"constants": dict(origin.constants), "model hash": replace(origin, constants={}).digest}
        if names := getattr(origin, "state_names", None):
            model["state names"] = hashlib.sha256(repr(names).encode()).hexdigest()[:16]
        # None matches a setting that was never saved, and refuses work that was saved with one of these.
        identity = {"model file": origin.name, **model, **dict.fromkeys(_OPTIONAL), **settings}
        self.checkpoint = Checkpoint(self.team, Path(self._folder, self._subfolder), self._every, identity)
        self._digest = origin.digest
        try:
            yield
        finally:
            self.checkpoint.close()

    def check_group_size(self) -> None:
        if self.group_size is not None and self.team.size % self.group_size:
            cause = f"the group size {self.group_size} must divide the number of ranks, {self.team.size}"
            raise self.team.failing(InputError(cause))

    def owners(self, matrix: Rows, parts: int, thorough: bool = False) -> np.ndarray:
        """The part that the partitioner gives each of this rank's rows.

        If none was named, the rows stay on their ranks unless its partition is clearly better.
        """
        from hydra_partition import PartitionError, partition

        try:
            owner = partition(pattern_of(matrix), parts, self.partitioner or "metis", self.team, thorough=thorough)
        except PartitionError as error:
            raise self.team.failing(RunError(str(error))) from None
        if self.partitioner is None and 1 < parts == self.team.size and not worth_moving(matrix, owner):
            owner[:] = self.team.rank
        return owner

    def report(self) -> Report:
        """How the run went. Times are rank 0's, so that all ranks hold the same result."""
        seconds = self.team.broadcast({**self.seconds, "total": time.perf_counter() - self._began})
        return Report(
            engine=self.engine.name,
            ranks=self.team.size,
            threads=self.team.broadcast(self.threads),
            seconds={stage: round(value, 4) for stage, value in seconds.items()},
            peak_rss_mb=self.team.allgather(round(peak_memory() / 2**20)),
        )
