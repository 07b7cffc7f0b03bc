"""Turns one request into a chain of SLURM jobs, and submits it whole or not at all."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hydra_launch.errors import LaunchError, SubmitError
from hydra_launch.mpi import beside_python
from hydra_launch.script import Job, batch_script, file_stem
from hydra_launch.site import Site
from hydra_launch.stages import stages_of


@dataclass(frozen=True)
class Batch:
    """One job's script. Once it is submitted, also its job number and the file that keeps the script."""

    name: str
    script: str
    job_id: str | None = None
    path: Path | None = None


def submit(
    command: Sequence[str],
    site: Site,
    *,
    name: str = "hydra",
    stages: bool = False,
    cases: Sequence[Sequence[str]] = (),
    gather: Sequence[str] = (),
    dry_run: bool = False,
    program: Sequence[str] = (),
) -> list[Batch]:
    """Submits `hydra COMMAND` from the current folder. Each job of the list starts once the one before has succeeded.

    With `stages`, a `passage` command becomes three jobs: generate, partition and solve. With `cases`, it becomes a
    job array in which each case's words are added to the command; each case needs its own output and checkpoint
    folders. `gather` is a last command, for one task. `dry_run` only returns the scripts. `program` replaces `hydra`.
    """
    if not command:
        raise LaunchError("there is no command to submit; give one after --, as in: -- passage model.mod")
    if not name:
        raise LaunchError("--name is empty; give the job a name, or leave the flag out")
    if any(word.partition("=")[0] == "--ranks" for word in command):
        raise LaunchError("a job's ranks are its tasks; replace --ranks in the command with --tasks before the --")
    if stages and cases:
        raise LaunchError("--stages takes a single case; submit the sweep without it")
    program = program or [beside_python("hydra") or shutil.which("hydra") or "hydra"]
    if stages:
        commands = stages_of(command, file_stem(name), site.ranks)
        jobs = [Job(f"{name}-{stage}", site, [*program, *words]) for stage, words in commands.items()]
    else:
        jobs = [Job(name, site, [*program, *command], cases)]
    if gather:
        jobs.append(Job(f"{name}-gather", replace(site, nodes=None, tasks=1, threads=None), [*program, *gather]))
    batches = [Batch(job.name, batch_script(job)) for job in jobs]
    return batches if dry_run else _submit_in_turn(batches)


def _submit_in_turn(batches: list[Batch]) -> list[Batch]:
    if shutil.which("sbatch") is None:
        raise SubmitError("there is no sbatch here; submit from a login node, or print the script with --dry-run")
    if not os.access(".", os.W_OK):
        raise SubmitError(f"a job could not write its log in {Path.cwd()}; submit from a folder that you may write to")
    numbers: list[str] = []
    submitted: list[Batch] = []
    try:
        for batch in batches:
            numbers.append(_sbatch(batch, after=numbers[-1] if numbers else None))
            path = Path(f"{file_stem(batch.name)}-{numbers[-1]}.sbatch")
            submitted.append(replace(batch, job_id=numbers[-1], path=path))
            path.write_text(batch.script, encoding="utf-8")
    except (SubmitError, OSError) as error:
        if numbers:
            subprocess.run(["scancel", *numbers], capture_output=True)
        cancelled = f"; cancelled job {', '.join(numbers)}" if numbers else ""
        raise SubmitError(f"{error}{cancelled}") from None
    return submitted


def _sbatch(batch: Batch, after: str | None) -> str:
    dependency = [f"--dependency=afterok:{after}", "--kill-on-invalid-dep=yes"] if after else []
    done = subprocess.run(
        ["sbatch", "--parsable", *dependency],
        input=batch.script,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    # A site's filter may print lines of its own before "number" or "number;cluster".
    numbers = re.findall(r"^(\d+)(?:;\S+)?$", done.stdout, re.MULTILINE)
    if done.returncode != 0 or not numbers:
        raise SubmitError(f"SLURM refused the job {batch.name!r}: {' '.join((done.stderr or done.stdout).split())}")
    return numbers[-1]
