"""`product_form`: the Reversed Compound Agent Theorem as a tool."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from pathlib import Path

from hydra_passage.analytic import NoClosedForm
from hydra_passage.api.loading import File, ModelLike, loaded
from hydra_passage.api.reversal import sojourns
from hydra_passage.core.errors import InputError
from hydra_passage.core.parallel import Comm, team_of
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import command
from hydra_passage.languages.toml.automata import written
from hydra_passage.output import files
from hydra_passage.output.records import Record
from hydra_passage.problems.measures import Texts, texts_of
from hydra_passage.queueing import Network
from hydra_passage.results.report import Report
from hydra_passage.studies.automata import automata_form
from hydra_passage.studies.networks import network_form


def product_form(
    model: ModelLike,
    measures: Texts = None,
    *,
    write_reversed: File | None = None,
    write_perturbed: File | None = None,
    comm: Comm | None = None,
) -> Record:
    """Checks RCAT's conditions and solves its rate equations. The keys are those of the command's JSON.

    `model` is a path or a loaded model: automata, PEPA, a tandem or a queueing network. A measure is an expression or
    "throughput(action)". The two files, if named, get the reversed system and the perturbed one as automata.
    """
    began, team = time.perf_counter(), team_of(comm)
    with team.together():
        source = loaded(model)
        if source.network and (beyond := source.network.beyond_formulas()):
            cause = f"only a network of one class and plain queues is checked, and {beyond[0]}"
            raise InputError(f"{cause}; {command('steady')} gives the means of any", beyond[1])
        if not isinstance(source.system, Network):
            result, documents = automata_form(source, measures)
        elif write_reversed or write_perturbed:
            raise InputError("only automata can be written out; a network's result holds its reversed routing")
        else:
            result, documents = network_form(source.system, texts_of(measures, "a measure")), {}
        with suppress(NoClosedForm):
            joint = sojourns(source)
            means = [law.mean() for law in joint.marginals]
            result["sojourns"] = {"nodes": joint.nodes, "means": means, "covariance": joint.covariance}
        for name, path in (("reversed", write_reversed), ("perturbed", write_perturbed)):
            if path is not None and name not in documents:
                log.warning("%s is not written, as there is no %s system", os.fspath(path), name)
            elif path is not None and team.rank == 0:
                files.write({Path(path): written(documents[name], f"A {name} system, from hydra product-form.")})
    seconds = team.broadcast({"total": round(time.perf_counter() - began, 4)})
    return (Report(error_kind="estimated", seconds=seconds) | source.origin.report()).as_json(**result)
