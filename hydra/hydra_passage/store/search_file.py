"""The search for states in a checkpoint: the states found so far, and which of them are yet to be expanded."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from hydra_passage.core.progress import log
from hydra_passage.model.model import Model
from hydra_passage.sparse.rows import even_offsets
from hydra_passage.statespace.exploration import Found, SavedSearch
from hydra_passage.statespace.packing import Layout
from hydra_passage.store.checkpoint import Checkpoint
from hydra_passage.store.hdf5 import Format, Reader, as_json, from_first_rank

SEARCH = Format("hydra-search", 1)
_NAME = "search"


class SearchFile(SavedSearch):
    """The file names no rank, so any number of ranks can take it up."""

    def __init__(self, checkpoint: Checkpoint, model: Model) -> None:
        self._checkpoint, self._team = checkpoint, checkpoint.team
        self._variables = [[v.name, int(v.low), int(v.high), int(v.initial)] for v in model.variables]

    def restore(self) -> Found | None:
        return self._checkpoint.latest(_NAME, self._read)

    def _read(self, path: Path) -> Found | None:
        team = self._team
        with Reader(team, path, SEARCH) as file:
            if file.json("variables") != self._variables:
                return None
            packing = file.whole("layout", "i8").T.copy()
            file.require(packing.shape == (5, len(self._variables)), "the layout does not fit the variables")
            layout, parts = Layout(*packing[:3].astype(np.uint64), *packing[3:]), []
            for name in ("expanded", "waiting"):
                first, last = even_offsets(team, file.length(name))[team.rank : team.rank + 2].tolist()
                parts.append(file.rows(name, first, last, "u8"))
                file.require(parts[-1].shape[1:] == (layout.words,), "the layout does not fit the states")
            log.info("the search goes on from the %s states that are saved", f"{team.sum(sum(map(len, parts))):,}")
        return Found(layout, *parts)

    def offering(self) -> AbstractContextManager[None]:
        return self._checkpoint.offering()

    def offer(self, found: Callable[[], Found], final: bool) -> None:
        def datasets() -> dict[str, np.ndarray]:
            layout, expanded, waiting = found()
            return {
                "variables": as_json(self._team, self._variables),
                "layout": from_first_rank(self._team, np.array([field.astype(np.int64) for field in layout]).T),
                "expanded": expanded,
                "waiting": waiting,
            }

        self._checkpoint.offer_file(_NAME, SEARCH, datasets, final)

    def discard(self) -> None:
        """Removes the files, once the chain itself is saved."""
        self._checkpoint.discard(_NAME)
