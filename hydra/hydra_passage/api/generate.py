"""`generate`: a model's chain and the uniformized matrix of its passage, written to a file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Unpack

from hydra_passage.api.loading import loaded, model_of
from hydra_passage.api.query import Query, States, build_passage
from hydra_passage.api.run import Run, RunOptions, model_facts, size_facts
from hydra_passage.errors import InputError, Place
from hydra_passage.model.probes import Actions
from hydra_passage.progress import log


def generate(
    model: Any,
    output: str | os.PathLike[str],
    *,
    source: States = None,
    target: States = None,
    exclude: States = None,
    weighting: str | None = None,
    prune: bool = True,
    start: Actions = None,
    stop: Actions = None,
    probe: str | None = None,
    lump: bool = False,
    **options: Unpack[RunOptions],
) -> dict[str, Any]:
    """Writes the chain to `output`, and returns its sizes. The suffix chooses the format.

    An .h5 file also gets the source weights and the transposed P' of the passage, if a target is known. A .tra file
    (with a .lab file beside it) or an .mtx file gets the chain alone.
    """
    from hydra_passage.store import export
    from hydra_passage.store.atomic import check_writable
    from hydra_passage.store.chain_file import write_chain

    run, path = Run(**options), Path(output)
    with run.team.together():
        model = loaded(model)
        query, description = Query(source, target, exclude, weighting, prune, start, stop, probe, lump), model_of(model)
        has_target = query.has_target(description)
        exporter = export.WRITERS.get(path.suffix.lower())
        if exporter is None and path.suffix.lower() not in (".h5", ".hdf5"):
            raise InputError(f"the output must end in .h5, {' or '.join(export.WRITERS)}", Place(str(path)))
        if exporter is not None and (query.actions or lump):
            raise InputError("only an .h5 file holds a passage that is lumped or between actions", Place(str(path)))
    check_writable(run.team, path)
    with run.saving(description.origin, {"command": "generate", **query.settings()}):
        if description.semi_markov:
            from hydra_passage.api.semimarkov import write_semi_markov

            facts = write_semi_markov(run, model, description, query, path)
            return {**facts, **run.facts(), **model_facts(description.origin), "output": str(path)}
        chain = run.chain(model, description)
        facts, stored = size_facts(chain), None
        if exporter is None and has_target:
            problem, kept, facts = build_passage(run, chain, query)
            stored = problem, kept
        elif exporter is None:
            log.info("no target is given, so only the chain is stored")
        with run.timed("write"):
            if exporter is None:
                write_chain(path, chain, stored, facts)
            else:
                roles = [
                    role
                    for role in ("source", "target", "exclude")
                    if query.condition(description, role)[0] is not None
                ]
                exporter(path, chain, {role: query.mask(chain, role) for role in roles})
    return {**facts, **run.facts(), **model_facts(description.origin), "output": str(path)}
