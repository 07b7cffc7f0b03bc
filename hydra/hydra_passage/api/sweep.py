"""`sweep`: one question for many values of a model's constants."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import hydra_passage as hp
from hydra_passage.api.cases import Case, cases_in, under, with_starts
from hydra_passage.api.loading import ModelLike, unchecked
from hydra_passage.api.reporting import Requirements, Wanted, requirements_of
from hydra_passage.core.errors import HydraError, InputError, keyword
from hydra_passage.core.parallel import Team, team_of
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument
from hydra_passage.output import records
from hydra_passage.output.records import QUANTILES, Record
from hydra_passage.problems.run import keeping
from hydra_passage.results.studies import Sweep
from hydra_passage.studies.cases import all_refused, attempt, failure_record, in_case

if TYPE_CHECKING:
    import pandas

_DISTRIBUTIONS = ("passage", "exact", "simulate")
_COMMANDS = (*_DISTRIBUTIONS, "steady", "transient", "check", "info")


def sweep(
    model: ModelLike,
    cases: Mapping[str, object] | Sequence[Mapping[str, object]] | pandas.DataFrame | None = None,
    *,
    command: str = "passage",
    quantiles: Sequence[float] = QUANTILES,
    moments: int = 2,
    conditional: bool = False,
    require: Requirements = None,
    **keywords: object,
) -> Sweep:
    """Asks one question in each case. The keys are those of the command's JSON, and `to_frame()` has a row a case.

    `cases` gives each constant its values, and every combination is a case. A DataFrame, or a list of dicts, has a case
    in each row. Several times in `at` make cases too. `command` names the function, which gets the other keywords:
    "passage", "exact", "simulate", "steady", "transient", "check" or "info". `quantiles`, `moments`, `conditional`
    and `require` say what is reported of a passage time.

    A case that is unstable or fails has a `status` and an `error` in place of its answers, and the others still run.
    Where only rates change from one case to the next, the states are explored once.
    """
    options: Record = dict(keywords)
    team = team_of(options.get("comm"))
    with team.together():
        written, name = unchecked(model), keyword(command, _COMMANDS, "command")
        wanted = Wanted(list(map(float, quantiles)), moments, conditional, requirements_of(require))
        if name not in _DISTRIBUTIONS and (conditional or require or moments != 2 or quantiles is not QUANTILES):
            raise InputError(f"quantiles, moments and requirements are of a passage time, which {name}() does not give")
        starts = options.pop("at") if np.ndim(options.get("at", 0)) else None
        rows = with_starts(cases_in(cases), starts)
        if starts is None and "at" in rows[0] and "at" not in written.constants and "schedule" in options:
            raise InputError("the start is no constant; give its times as the keyword at=[...]", argument("cases"))

    def answer(case: Case) -> Record:
        own: Record = options | ({} if starts is None else {"at": case["at"]})
        with team.together():
            constants = {key: value for key, value in case.items() if starts is None or key != "at"}
            source = under(written, constants, options.get("schedule") is not None)
        if own.get("checkpoint") is not None:
            own["checkpoint"] = Path(own["checkpoint"], records.case_folder(_shown(case)))
        if name == "passage":
            return wanted.record(wanted.passage(source, own))
        if name == "exact":
            own = {key: value for key, value in own.items() if key != "comm"} | {"quantiles": wanted.levels}
        found = getattr(hp, name)(source, **own)
        return wanted.record(found) if name in _DISTRIBUTIONS else found

    return Sweep(_answered(team, name, rows, answer), rows)


def _answered(team: Team, name: str, rows: list[Case], answer: Callable[[Case], Record]) -> list[Record]:
    found, errors = [], []
    with keeping():
        for case in rows:
            began, outcome = time.perf_counter(), attempt(team, partial(answer, case))
            seconds = team.broadcast(time.perf_counter() - began)
            record = failure_record(outcome) if isinstance(outcome, HydraError) else outcome
            found.append(records.finished(name, record, _shown(case), seconds))
            errors += [in_case(outcome, _shown(case))] if isinstance(outcome, HydraError) else []
    if all_refused(found):
        raise errors[0]
    for error in errors:
        log.warning("%s", error)
    return found


def _shown(case: Case) -> dict[str, str]:
    return {name: str(value) for name, value in case.items()}
