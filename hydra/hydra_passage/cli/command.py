"""Defines `Command`, and the steps that all commands on a model share: read, compute, print, save."""

from __future__ import annotations

import gc
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hydra_passage.cli.flags import MODEL, OUTPUT, Flag
from hydra_passage.cli.sweep import Case, cases_of
from hydra_passage.core.errors import HydraError, InputError, Place, RunError
from hydra_passage.core.progress import log, step
from hydra_passage.output import files, records, tables
from hydra_passage.output.records import Record
from hydra_passage.output.terminal import say

if TYPE_CHECKING:
    import numpy as np

    from hydra_passage.core.parallel import Team
    from hydra_passage.languages.source import Source


@dataclass(frozen=True, kw_only=True)
class Command:
    """A command's flags, help and work. `run` is called on every rank, and fails by raising."""

    flags: Sequence[Flag]
    examples: Sequence[str]
    usage: str = "MODEL [flags]"
    run: Callable[[Namespace, Team], None]


def model_command(
    *,
    flags: Sequence[Flag],
    examples: Sequence[str],
    compute: Callable[[Source, Namespace], Record],
    show: Callable[[Record], str],
    faults: Callable[[Record], list[str]] = tables.missed_requirements,
    usage: str = "MODEL [flags]",
) -> Command:
    """A command on a model, with its own `flags` between `MODEL` and `OUTPUT`. It gets sweeps and result files here.

    Every rank calls `compute` with the loaded model, and it returns the JSON keys; arrays and infinities may be among
    them. `show` makes the text of that JSON object, and `faults` lists its reasons to exit 1.
    """

    def run(args: Namespace, team: Team) -> None:
        with step("read"), team.together():
            cases = chosen_cases(args)
            models = [] if args.gather else [load_case(args, case) for case in cases]
            args.measured = None if args.gather else measured_times(args)
            if team.rank == 0:
                _check_outputs(args, cases[0])
        if args.gather:
            with team.together():
                results = [_saved(args, case) for case in cases]
        else:
            with step(args.command_name):
                results = _computed(args, team, cases, models, compute)
        is_sweep = bool(cases[0].swept) and args.case is None
        record = finished(args, {"sweep": list(results[0]["case"]), "cases": results}) if is_sweep else results[0]
        with team.together():
            if team.rank == 0:
                _report(args, record, tables.sweep if is_sweep else show)
        # A missed requirement in one job of an array must not keep the last job from gathering.
        if args.case is None:
            found = [records.case_prefix(result) + fault for result in results for fault in faults(result)]
            if found:
                raise team.failing(RunError("; ".join(found)))

    return Command(flags=[*MODEL, *flags, *OUTPUT], examples=examples, usage=usage, run=run)


def finished(args: Namespace, result: Record) -> Record:
    """The command's whole JSON object, timed from the start of the process."""
    return records.finished(args.command_name, result, {}, time.perf_counter() - args.began)


def _source_of(args: Namespace) -> Source:
    """The command's model with no constant set. Its file is read and parsed once, for all the cases."""
    from hydra_passage.api.loading import parse

    if "parsed" not in args:
        args.parsed = parse(args.model, args.language)
    return args.parsed


def load_case(args: Namespace, case: Case) -> Source:
    from hydra_passage.api.loading import with_constants

    with _naming(case):
        if getattr(args, "schedule", None):
            # The model need not be sound with the values that the schedule replaces.
            return _source_of(args).with_constants(case.constants)
        return with_constants(_source_of(args), case.constants)


def measured_times(args: Namespace) -> np.ndarray | None:
    """The times that --against names, in the model's unit. They are read before any work, and once for all cases."""
    if "against" not in args or args.against is None:
        if "against" in args and (args.column is not None or args.scale is not None):
            raise InputError("--column and --scale describe measured times; give their file as --against DATA.csv")
        return None
    from hydra_passage.languages.samples import read_samples
    from hydra_passage.results.comparison import checked_samples

    times = read_samples(Path(args.against), args.column)
    try:
        return checked_samples(times * (args.scale or 1.0))
    except InputError as error:
        raise InputError(error.message, Place(args.against)) from None


@contextmanager
def _naming(case: Case) -> Iterator[None]:
    try:
        yield
    except HydraError as error:
        if case.swept:
            error.message += f" (in the case {case})"
            error.args = error.message, error.place
        raise


def _take_properties(args: Namespace) -> None:
    """Reads the properties, and takes their constants out of the sweep: all the values of these share one run."""
    from hydra_passage.checking.written import read_all

    if not (args.property or args.properties):
        raise InputError("there is no property to check; give --property TEXT or --properties FILE")
    written, settings = read_all(args.property, args.properties), args.constant or []
    cases = [cases_of([setting]) for setting in settings]
    names = [next(iter(case[0].constants)) for case in cases]
    # This also refuses a constant that is set twice.
    first = cases_of([f"{name}={case[0].constants[name]}" for name, case in zip(names, cases, strict=True)])[0]
    try:
        declared = _source_of(args).constants
    except InputError:
        # The command reports this when it loads the model. That of a queued job may not exist yet.
        declared = first.constants
    args.written, _, own = written.share(first.constants, declared)
    args.constant = [setting for setting, name in zip(settings, names, strict=True) if name not in own]
    args.property_constants = {
        name: [case.constants[name] for case in several]
        for name, several in zip(names, cases, strict=True)
        if name in own
    }


def chosen_cases(args: Namespace) -> list[Case]:
    """The cases that this process is to run or gather. Outside a sweep there is one."""
    if "properties" in args:
        _take_properties(args)
    cases = cases_of(args.constant)
    if getattr(args, "checkpoint_every", None) is not None and args.checkpoint is None:
        raise InputError("--checkpoint-every needs --checkpoint DIR")
    if args.case is None and not args.gather:
        return cases
    if not cases[0].swept or args.out is None or (args.gather and args.case is not None):
        raise InputError("give one of --case and --gather, with --out DIR and a sweep such as -c N=6,10,16")
    if args.gather:
        return cases
    if args.case >= len(cases):
        raise InputError(f"--case is {args.case}, but the cases run from 0 to {len(cases) - 1}")
    return [cases[args.case]]


def _computed(
    args: Namespace, team: Team, cases: list[Case], models: list[Source], compute: Callable[[Source, Namespace], Record]
) -> list[Record]:
    results: list[Record] = []
    began = args.began
    for case in cases:
        own = Namespace(**vars(args), case_folder=case.folder)
        if case.swept:
            log.info("case %s (%d of %d)", case, len(results) + 1, len(cases))
            if getattr(args, "checkpoint", None):
                own.checkpoint = str(Path(args.checkpoint, case.folder))
        with _naming(case):
            answer = compute(models.pop(0), own)
        results.append(records.finished(args.command_name, answer, case.swept, time.perf_counter() - began))
        if case.swept:
            with team.together():
                if team.rank == 0:
                    files.write(_contents(args, results[-1], case.folder))
            # The next case needs the memory.
            gc.collect()
        began = time.perf_counter()
    return results


def _path(args: Namespace, folder: str, suffix: str) -> Path:
    """The name of a result file, in the `folder` of its case."""
    return Path(args.out or ".", folder, f"{Path(args.model).stem}.{suffix}")


def _saved(args: Namespace, case: Case) -> Record:
    path = _path(args, case.folder, f"{args.command_name}.json")
    with _naming(case):
        record = records.read(path)
        if record.get("case") != case.swept or record.get("model", {}).get("constants") not in (None, case.constants):
            raise InputError("this is the result of other constants; run the case again", Place(str(path)))
    return record


def _check_outputs(args: Namespace, case: Case) -> None:
    if args.out or getattr(args, "compat", None):
        files.check_writable(_path(args, case.folder, f"{args.command_name}.json"))
    if getattr(args, "plot", None):
        files.check_picture(Path(args.plot))


def _contents(args: Namespace, record: Record, folder: str = "") -> dict[Path, str]:
    by_suffix = {}
    if args.out:
        by_suffix[f"{args.command_name}.json"] = records.as_json(record) + "\n"
        by_suffix[f"{args.command_name}.csv"] = files.as_csv(record)
    if getattr(args, "compat", None) and "cdf" in record:
        by_suffix |= files.as_hydra_0_9(record)
    return {_path(args, folder, suffix): text for suffix, text in by_suffix.items()}


def _report(args: Namespace, record: Record, show: Callable[[Record], str]) -> None:
    """Prints and saves the result. If either fails, the other still keeps the work."""
    try:
        say(records.as_json(record) if args.json else show(record))
    finally:
        if args.case is None:
            files.write(_contents(args, record))
    if getattr(args, "plot", None) and args.case is None:
        from hydra_passage.output import plots

        with step("plot"):
            files.write({Path(args.plot): plots.rendered(plots.figure_of([record]), Path(args.plot).suffix)})
