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
from hydra_launch.script import Job, batch_script, file_stem, sbatch_options
from hydra_launch.site import Site
from hydra_launch.stages import stages_of
from hydra_launch.tasks import for_new_launch

# In a job, SLURM's variables describe that job, but for these settings of the user or the site.
_SETTINGS = re.compile(r"SLURM_(CONF\w*|JWT|CLUSTERS|HINT|MPI_TYPE|UMASK|EXIT_\w+|DEBUG_FLAGS|TIME_FORMAT)")


@dataclass(frozen=True)
class Batch:
    """One job's script. Once it is submitted, also its job number and the file that keeps the script.

    `cluster` is set if SLURM was asked to choose one. The number means nothing on any other.
    """

    name: str
    script: str
    job_id: str | None = None
    path: Path | None = None
    cluster: str | None = None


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
    folders. `gather` is a last command, for one task, which also follows an array in which some case has failed.
    `dry_run` only returns the scripts. `program` replaces `hydra`.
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
    return batches if dry_run else _submit_in_turn(jobs, batches)


def _submit_in_turn(jobs: list[Job], batches: list[Batch]) -> list[Batch]:
    if shutil.which("sbatch") is None:
        raise SubmitError("there is no sbatch here; submit from a login node, or print the script with --dry-run")
    if not os.access(".", os.W_OK):
        raise SubmitError(f"a job could not write its log in {Path.cwd()}; submit from a folder that you may write to")
    submitted: list[Batch] = []
    try:
        for job, batch in zip(jobs, batches, strict=True):
            number, cluster = _sbatch(job, batch.script, submitted[-1] if submitted else None, bool(jobs[0].cases))
            path = Path(f"{file_stem(batch.name)}-{number}.sbatch")
            submitted.append(replace(batch, job_id=number, path=path, cluster=cluster))
            path.write_text(batch.script, encoding="utf-8")
    except (SubmitError, OSError) as error:
        raise SubmitError(f"{error}{_cancel(submitted)}") from None
    return submitted


def _sbatch(job: Job, script: str, after: Batch | None, whatever: bool) -> tuple[str, str | None]:
    """Submits one job, and returns its number and cluster. With `whatever`, the job before it need not succeed."""
    # SBATCH_* variables override a script's options, and the command line overrides both.
    options = sbatch_options(job)
    environment = _job_environment()
    if job.site.threads:
        # The command line cannot override this one, and the two exclude each other.
        environment.pop("SBATCH_CPUS_PER_GPU", None)
    if after:
        options += [
            f"--dependency={'afterany' if whatever else 'afterok'}:{after.job_id}",
            "--kill-on-invalid-dep=yes",
            *_on_cluster(after),
        ]
    done = _run(["sbatch", "--parsable", *options], environment, script)
    # A site's filter may print lines of its own before "number" or "number;cluster".
    answers = re.findall(r"^(\d+)(?:;(\S+))?$", done.stdout, re.MULTILINE)
    if done.returncode != 0 or not answers:
        raise SubmitError(f"SLURM refused the job {job.name!r}: {_complaint(done)}")
    number, cluster = answers[-1]
    return number, cluster or None


def _job_environment() -> dict[str, str]:
    """The environment for a new job, without the variables of the job or the launch that submits it."""
    environment = for_new_launch(os.environ)
    # As an array, one run would become many copies that write the same files.
    environment.pop("SBATCH_ARRAY_INX", None)
    if "SLURM_JOB_ID" not in environment:
        return environment
    outer = [name for name in environment if name.startswith(("SLURM_", "SRUN_")) and not _SETTINGS.fullmatch(name)]
    return {name: text for name, text in environment.items() if name not in outer}


def _cancel(batches: list[Batch]) -> str:
    """Cancels the first jobs of a chain, and returns the end of a message that says so."""
    if not batches:
        return ""
    numbers, cluster = [str(batch.job_id) for batch in batches], batches[0].cluster
    # SCANCEL_* variables would spare the jobs that do not match them.
    environment = {name: text for name, text in os.environ.items() if not name.startswith("SCANCEL_")}
    done = _run(["scancel", *_on_cluster(batches[0]), *numbers], environment)
    jobs = f"job {', '.join(numbers)}" + (f" on cluster {cluster}" if cluster else "")
    return f"; cancelled {jobs}" if done.returncode == 0 else f"; could not cancel {jobs}: {_complaint(done)}"


def _on_cluster(batch: Batch) -> list[str]:
    return [f"--clusters={batch.cluster}"] if batch.cluster else []


def _run(words: list[str], environment: dict[str, str], text: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(words, env=environment, input=text, capture_output=True, encoding="utf-8", errors="replace")


def _complaint(done: subprocess.CompletedProcess[str]) -> str:
    return " ".join((done.stderr or done.stdout).split())
