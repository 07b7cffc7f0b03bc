"""`hydra submit`: checks another command, and submits it as SLURM jobs."""

from __future__ import annotations

from argparse import REMAINDER, Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import hydra_launch

from hydra_passage.cli import flags, values
from hydra_passage.cli.command import Command, chosen_cases, finished, loaded_cases, measured_times, schedule_in
from hydra_passage.cli.flags import Flag
from hydra_passage.cli.parser import parse
from hydra_passage.core.errors import InputError
from hydra_passage.core.progress import log
from hydra_passage.core.text import read_text
from hydra_passage.output import files, records, tables
from hydra_passage.output.terminal import say

if TYPE_CHECKING:
    from hydra_passage.core.parallel import Team

# A larger file is not read on the login node.
_MOST_BYTES_TO_CHECK = 2**22


def _can_be_read(name: str | None) -> bool:
    """Whether the file that a flag names, if it names one, is there and is small enough to be checked."""
    if name and not Path(name).is_file():
        log.warning("there is no file %s yet", name)
        return False
    return not name or Path(name).stat().st_size <= _MOST_BYTES_TO_CHECK


def _planned(words: list[str]) -> tuple[str, list[str], int]:
    """The job's default name, its command, and the size of its array or 0. A slip shows now, not after the queue."""
    queued = parse(words)
    if queued.command is SUBMIT:
        raise InputError("a job cannot be another hydra submit")
    if getattr(queued, "plot", None):
        files.check_picture(Path(queued.plot))
    if getattr(queued, "checkpoint", "") is None:
        log.info("with no --checkpoint DIR in the command, a job that reaches its time limit loses its work")
    if not hasattr(queued, "model"):
        return queued.command_name, words, 0
    model, cases = Path(queued.model), chosen_cases(queued)
    if _can_be_read(queued.model):
        loaded_cases(queued, cases[:: max(len(cases) - 1, 1)])
    if _can_be_read(getattr(queued, "against", None)):
        measured_times(queued)
    if _can_be_read(getattr(queued, "schedule", None)):
        schedule_in(queued)
    if not cases[0].swept or queued.case is not None or queued.gather:
        return model.stem, words, 0
    if queued.out is None:
        words = [*words, f"--out={model.stem}-results"]
        log.info("the cases will leave their results in %s-results", model.stem)
    return model.stem, words, len(cases)


def _submit(args: Namespace, team: Team) -> None:
    if team.rank > 0:
        return
    profile = (read_text(Path(args.profile)), args.profile) if args.profile else ()
    site = hydra_launch.read_site(*profile, **flags.keywords(args))
    words = args.words[1:] if args.words[:1] == ["--"] else args.words
    if not words:
        raise InputError("there is no command to submit; give one after --, as in: -- passage model.mod")
    name, words, count = _planned(words[1:] if words[0] == "hydra" else words)
    batches = hydra_launch.submit(
        words,
        site,
        name=name if args.name is None else args.name,
        stages=bool(args.stages),
        cases=[["--case", str(number)] for number in range(count)],
        gather=[*words, "--gather"] if count else (),
        dry_run=bool(args.dry_run),
    )
    jobs = [
        {"name": job.name, "id": job.job_id, "cluster": job.cluster, "file": job.path, "script": job.script}
        for job in batches
    ]
    known = [{key: str(value) for key, value in job.items() if value is not None} for job in jobs]
    record = finished(args, {"jobs": known})
    say(records.as_json(record) if args.json else tables.jobs(record))


_of_job = partial(Flag, section="job", keyword=False)
_resource = partial(Flag, section="resources (each overrides the profile)")

SUBMIT = Command(
    usage="[flags] -- COMMAND ARGS",
    flags=[
        _of_job("words", "COMMAND ARGS", "any other command; a sweep becomes a job array", nargs=REMAINDER),
        _of_job("--profile", "FILE", "the site's settings, in TOML"),
        _of_job("--name", "TEXT", "the job's name (default: the model's)"),
        _of_job("--stages", None, "run passage as three jobs: generate, partition and solve"),
        _of_job("--dry-run", None, "print the scripts, and submit nothing"),
        _resource("--nodes", "N", "the number of nodes", values.whole(1)),
        _resource("--ranks --tasks", "N", "MPI ranks, over all nodes", values.whole(1)),
        _resource("--threads", "N", "cores for each task", values.whole(1)),
        _resource("--mem --memory", "SIZE", "for each node, such as 16G"),
        _resource("--time", "LIMIT", "such as 30 (minutes) or 6:00:00"),
        _resource("--partition", "NAME", "the queue"),
        _resource("--account", "NAME", "the project to charge"),
        _resource("--module", "NAME", "an environment module to load; repeats", dest="modules", action="append"),
        _resource("--launcher", "NAME", "srun (default) or mpirun"),
        _resource("--mpi", "NAME", "srun's --mpi: pmi2 for MPICH, pmix for Open MPI"),
        flags.JSON,
        flags.QUIET,
    ],
    examples=[
        "hydra submit --tasks 32 --time 6:00:00 -- passage big.mod --checkpoint saved --out results",
        "hydra submit --profile site.toml --stages --dry-run -- passage big.mod --out results",
        "hydra submit --tasks 4 -- passage configs/tree.mod -c N=6,10,16 --out results --plot sweep.png",
    ],
    run=_submit,
)
