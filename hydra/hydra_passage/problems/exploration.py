"""From a model to its chain: read from a chain file or a checkpoint, or else generated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.languages.source import Source
from hydra_passage.model import probes
from hydra_passage.model.model import Model
from hydra_passage.problems.deadlocks import warn_of_dead_ends
from hydra_passage.problems.run import Run
from hydra_passage.results.report import Report
from hydra_passage.statespace import Chain, generate
from hydra_passage.statespace.building import chain_between
from hydra_passage.statespace.reuse import Explored
from hydra_passage.store.chain_file import write_chain
from hydra_passage.store.search_file import SearchFile
from hydra_passage.store.stored_chain import StoredChain


def file_of(source: Source, model: Model) -> StoredChain | None:
    """The chain file that holds this model's chain, if the source is one."""
    return source if isinstance(source, StoredChain) and source.holds(model) else None


def explore(run: Run, source: Source, model: Model) -> Chain:
    """The chain of a model that was compiled from `source`."""

    def read(path: Path) -> Chain | None:
        saved = StoredChain.open(path, run.team)
        # A checkpoint of release 1.0.0 may hold the chain with a probe's marks.
        return None if probes.has_marks(saved.variables) else saved.chain(run.team, model)

    with run.timed("generate"):
        if stored := file_of(source, model):
            return stored.chain(run.team, model)
        if run.checkpoint and (chain := run.checkpoint.recover("chain", read)):
            return chain
        search = SearchFile(run.checkpoint, model) if run.checkpoint else None
        chain = generated(run, model, search)
        warn_of_dead_ends(chain)
        if run.checkpoint and search:
            write_chain(run.checkpoint.folder / "chain.h5", chain)
            search.discard()
        return chain


class Opened(NamedTuple):
    """A chain, the run that holds the checkpoint for the work on it, and what its making adds to the report."""

    run: Run
    chain: Chain
    report: Report


@contextmanager
def opened(source: Source, run: Run, model: Model, identity: Mapping[str, object]) -> Iterator[Opened]:
    """`explore`, under a checkpoint for work that depends on the `identity`."""
    with run.saving(source.origin, identity):
        yield Opened(run, explore(run, source, model), Report())


def generated(run: Run, model: Model, search: SearchFile | None = None) -> Chain:
    """The model's chain. In a study, the states of an earlier case serve if only the rates have changed since."""
    if run.kept is None or model.listing is not None:
        return generate(model, run.team, run.max_states, search)
    key = "states", model.phasing and model.phasing.level, *(variable.name for variable in model.variables)
    if isinstance(earlier := run.kept.pop(key, None), Explored) and earlier.serves(model, run.team):
        chain = chain_between(earlier.under(model, run.team), run.team)
    else:
        del earlier
        chain = generate(model, run.team, run.max_states, search)
    run.kept[key] = Explored.of(chain)
    return chain


def with_product_form(source: Source, chain: Chain, remark: bool = True) -> Chain:
    """The chain, with a product form in its model if it is of cooperating automata that have one. It is collective."""
    system = None
    if chain.model.log_stationary is None:
        with suppress(InputError):
            system = source.automata
    if system is None or len(system.automata) == 1:
        return chain
    from hydra_passage.productform import weights

    chain = weights.with_product_form(chain, system)
    if remark and chain.model.log_stationary is not None:
        log.info("the steady state has a product form over %d automata, so it needs no solve", len(system.automata))
    return chain
