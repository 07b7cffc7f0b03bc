"""`lumpable` and `strongly_equivalent`."""

from __future__ import annotations

from collections.abc import Collection
from typing import Unpack

import numpy as np

from hydra_passage.api.loading import ModelLike, loaded, unchecked
from hydra_passage.core.errors import Place
from hydra_passage.model.terms import Term
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.lumping import block_numbers, respects
from hydra_passage.problems.run import Run, RunOptions
from hydra_passage.statespace.bisimulation import bisimilar
from hydra_passage.statespace.building import require_markov


def lumpable(model: ModelLike, partition: str | Term | Collection[object], **options: Unpack[RunOptions]) -> bool:
    """Whether the chain is ordinarily lumpable: all states of a block have the same rate into each other block.

    `partition` is a list of blocks of state numbers, or a label for each state, or one or more expressions in the
    model's syntax. With expressions, a block is the states in which they all take the same values.
    """
    run, place = Run(**options), Place("the partition")
    with run.team.together():
        written = loaded(model)
        compiled, items = require_markov(written.model), [partition] if isinstance(partition, str | Term) else partition
        texts = not isinstance(items, np.ndarray) and all(isinstance(item, str | Term) for item in items)
        expressions = [compiled.parse(str(text), place) for text in items] if texts else []
    chain = explore(run, written, compiled)
    with run.team.together():
        labels = [] if expressions else [chain.rates.own_part(block_numbers(items, chain.rates.size))]
    return respects(chain, labels + [chain.evaluate(expr, "the expression", place) for expr in expressions])


def strongly_equivalent(model: ModelLike, first: str, second: str) -> bool:
    """Whether two components of a PEPA file, such as "P" and "Q <a> R", are strongly equivalent.

    They are if, for each action, both have the same total rate into each class of equivalent components. A passive
    weight matches only a passive one. The file needs no system equation, if `model` is its path.
    """
    written = unchecked(model)
    return bisimilar(written.components([first, second]))
