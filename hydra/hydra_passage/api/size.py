"""`size`: the value of a constant at the edge of some requirements."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from pathlib import Path

import hydra_passage as hp
from hydra_passage.api.cases import under
from hydra_passage.api.loading import ModelLike, unchecked
from hydra_passage.api.reporting import Requirements, Wanted, requirements_of
from hydra_passage.core.errors import HydraError, InputError, RunError
from hydra_passage.core.parallel import Team, team_of
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument, option
from hydra_passage.languages.schedule import schedule_of
from hydra_passage.languages.source import Source
from hydra_passage.output import records, sizes
from hydra_passage.output.records import QUANTILES, Record
from hydra_passage.problems.run import keeping
from hydra_passage.results.margins import Figure
from hydra_passage.results.studies import Sized
from hydra_passage.studies.cases import all_refused, attempt, failure_record, in_case
from hydra_passage.studies.sizing import Search, Trial

# A whole value that the noise leaves in doubt is simulated again with so many times the samples, and up to so many.
_MORE_SAMPLES, _MOST_SAMPLES = (4, 4), 20_000_000


def size(
    model: ModelLike,
    vary: Mapping[str, tuple[float, float]],
    require: Requirements,
    *,
    quantiles: Sequence[float] = QUANTILES,
    moments: int = 2,
    conditional: bool = False,
    **keywords: object,
) -> Sized:
    """The value of one constant at the edge of the requirements, on the side that meets them all.

    `vary` gives the constant its least and greatest value, and the answer is whole if both are. The other keywords are
    those of `passage`, whose `method` may also be "exact" here. The result has the keys of the command's JSON, with
    the answer as `value`. A RunError says that no value in the range meets the requirements.

    A value meets a requirement only if its figure does throughout its confidence interval or its error bound.
    """
    wanted = Wanted(list(map(float, quantiles)), moments, conditional, requirements_of(require))
    options: Record = dict(keywords)
    found = sized(model, vary, wanted, options)
    if faults := sizes.faults(found):
        raise team_of(options.get("comm")).failing(RunError("; ".join(faults)))
    return found


def sized(model: ModelLike, vary: Mapping[str, tuple[float, float]], wanted: Wanted, keywords: Record) -> Sized:
    """`size`, which also returns if no value meets the requirements."""
    team = team_of(keywords.get("comm"))
    with team.together():
        written, (name, low, high) = unchecked(model), _range(vary)
        if not wanted.requirements:
            raise InputError("there is no requirement to meet; give one such as 'p99 <= 0.2'", argument("require"))
        schedule = schedule_of(keywords.get("schedule"), keywords.get("period"), keywords.get("at"))
        if schedule and name in schedule.names:
            cause = f"'{name}' is a column of the schedule, and so has no one value to find"
            raise InputError(f"{cause}; vary another constant, or take it out of the schedule", argument("vary"))
        if name in written.origin.constants and written.constants:
            log.info("%s varies, in place of its value %s", name, written.origin.constants[name])
    trials = _Trials(team, written, name, wanted, keywords)
    search = Search(low, high, trials.at)
    with keeping():
        search.run()
    if all_refused([trial.result for trial in search.trials]):
        raise trials.errors[0]
    edges, met = search.edges(), [trial for trial in search.trials if trial.meets]
    best, beyond = edges[0] if edges else (max(met, key=lambda trial: trial.excess, default=None), None)
    bent = search.not_monotone(wanted.requirements)
    found: Record = {"vary": name, "range": [low, high], "monotone": not bent}
    if best is not None:
        found |= {"value": best.value, "result": best.result, "error_kind": best.result["error_kind"]}
    if beyond is not None:
        found |= {"beyond": beyond.value, "edges": list(dict.fromkeys(trial.value for trial, _ in edges))}
    found |= {"trials": list(map(_row, search.trials)), **written.origin.report().as_json()}
    for test in bent:
        cause = "%s is not monotone in %s, so values between those that were tried may meet %s or miss it"
        log.warning(cause, test.quantity, name, test)
    return Sized(records.plain(found))


def _range(vary: object) -> tuple[str, float, float]:
    place = argument("vary")
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise InputError("name one constant with its least and its greatest value, as in {'N': (1, 20)}", place)
    ((name, ends),) = vary.items()
    ends = (ends[0], ends[-1]) if isinstance(ends, range) and ends and ends.step == 1 else ends
    sound = isinstance(ends, tuple | list) and len(ends) == 2
    if not (sound and all(isinstance(end, Real) and not isinstance(end, bool) and math.isfinite(end) for end in ends)):
        raise InputError(f"the range of {name} must be two finite numbers, not {ends!r:.60}", place)
    low, high = map(int if all(isinstance(end, Integral) for end in ends) else float, ends)
    if not low < high:
        raise InputError(f"the range of {name} runs from {low} to {high}; give its least value first", place)
    return str(name), low, high


def _row(trial: Trial) -> Record:
    verdict = "met" if trial.meets else "missed" if trial.misses else "in doubt"
    if not trial.figures:
        return {"value": trial.value, "verdict": trial.result["status"], "error": trial.result["error"]}
    samples = {"samples": trial.result["samples"]} if "samples" in trial.result else {}
    return {"value": trial.value, "verdict": verdict, "requirements": [f.as_json() for f in trial.figures], **samples}


class _Trials:
    """Solves the passage at each value that the search asks for. It is collective."""

    def __init__(self, team: Team, source: Source, name: str, wanted: Wanted, keywords: Record) -> None:
        self._team, self._source, self._name, self._wanted, self._keywords = team, source, name, wanted, keywords
        self.errors: list[HydraError] = []

    def at(self, value: float) -> Trial:
        trial = self._with(value, {})
        may_grow = isinstance(value, int) and self._keywords.get("samples") is None
        for factor in _MORE_SAMPLES if may_grow else ():
            samples = factor * trial.result.get("samples", 0)
            if trial.meets or trial.misses or not 0 < samples <= _MOST_SAMPLES:
                break
            trial = self._with(value, {"samples": samples, "method": "simulation"})
        return trial

    def _with(self, value: float, more: Record) -> Trial:
        case = {self._name: str(value)}
        log.info("trying %s%s", records.settings_text(case), f" with {more['samples']:,} samples" if more else "")
        outcome = attempt(self._team, partial(self._solved, value, self._keywords | more))
        if isinstance(outcome, Trial):
            return outcome
        record = failure_record(outcome)
        self.errors.append(in_case(outcome, case))
        return Trial(value, record)

    def _solved(self, value: float, keywords: Record) -> Trial:
        began, wanted = time.perf_counter(), self._wanted
        with self._team.together():
            source = under(self._source, {self._name: value}, keywords.get("schedule") is not None)
        if keywords.get("checkpoint") is not None:
            keywords["checkpoint"] = Path(keywords["checkpoint"], records.case_folder({self._name: str(value)}))
        # A value is looked at up to three times, and only one side of its interval can mislead.
        confidence = keywords.get("confidence", 0.95)
        keywords["confidence"] = (1 + confidence) / 2 if 0 < confidence < 1 else confidence
        if str(keywords.get("method")).lower() == "exact":
            with self._team.together():
                result = _by_formula(source, keywords)
        else:
            result = wanted.passage(source, keywords)
        record = wanted.record(result)
        figures = [Figure.of(test, wanted.law(result)) for test in wanted.requirements]
        seconds = self._team.broadcast(time.perf_counter() - began)
        return Trial(value, records.finished("passage", record, {}, seconds), figures)


def _by_formula(source: Source, keywords: Record) -> hp.PassageTime:
    unused = {"method", "confidence", "comm", "times", "threads"}
    for name in sorted(key for key, value in keywords.items() if key not in unused and value is not None):
        raise InputError(f"a closed form is of the file's own passage, and has no use for {option(name)}")
    return hp.exact(source, times=keywords.get("times"))
