"""The mpirun command, and the check that a launcher and the MPI library have understood each other."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from hydra_launch.errors import LaunchError


def beside_python(program: str) -> str | None:
    """A program of this Python environment. Its mpirun belongs to the MPI library that mpi4py loads first."""
    return shutil.which(program, path=Path(sys.executable).parent)


def is_open_mpi(mpirun: str) -> bool:
    try:
        answer = subprocess.run([mpirun, "--version"], capture_output=True, stdin=subprocess.DEVNULL, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise LaunchError(f"{mpirun} does not run ({error}); load the site's MPI module again") from None
    return any(name in answer.stdout + answer.stderr for name in (b"Open MPI", b"OpenRTE", b"open-mpi"))


def check_words(command: Sequence[str]) -> None:
    if ":" in command:
        raise LaunchError("mpirun and srun would start a second program after the argument ':'; write it as --flag=:")
    if any("\0" in word for word in command):
        raise LaunchError("an argument holds a NUL character, which no program can be given; remove it")


def mpirun_command(ranks: int, command: Sequence[str], mpirun: str | None = None) -> list[str]:
    """The words that run `command` on that many ranks, also on fewer cores, with MPICH or Open MPI.

    The default `mpirun` is the one beside this Python, and failing that the one on PATH.
    """
    if ranks < 1:
        raise LaunchError(f"--ranks is {ranks}; it must be at least 1")
    check_words(command)
    mpirun = mpirun or beside_python("mpirun") or shutil.which("mpirun") or shutil.which("mpiexec")
    if mpirun is None:
        raise LaunchError(f"{ranks} ranks need mpirun, and there is none; load the site's MPI, or: pip install mpich")
    options = []
    if is_open_mpi(mpirun):
        # By default it refuses more ranks than cores, and binds a rank to one core, which its threads would share.
        options = ["--oversubscribe", "--bind-to", "none", *(["--allow-run-as-root"] if os.geteuid() == 0 else [])]
    return [mpirun, *options, "-n", str(ranks), *command]


_MISMATCHES = {
    "OMPI_COMM_WORLD_SIZE": "The launcher is Open MPI's, but mpi4py has loaded another MPI library. Use that library's "
    "own mpirun, as --ranks does, or set MPI4PY_LIBMPI to Open MPI's libmpi.so",
    "PMI_SIZE": "The launcher speaks PMI, as MPICH does, but mpi4py has loaded an MPI library that does not. For "
    "Open MPI use its own mpirun or srun --mpi=pmix, or else set MPI4PY_LIBMPI to MPICH's libmpi.so",
    "SLURM_STEP_NUM_TASKS": "srun has not connected them. Use srun --mpi=pmi2 for MPICH and the mpich wheel, or "
    "srun --mpi=pmix for Open MPI (srun --mpi=list shows what the site has)",
}


def check_launch(size: int, environment: Mapping[str, str] = os.environ) -> None:
    """Refuses the launch in which several tasks were started, yet MPI's world has `size` 1.

    Each task would do all the work, and all would write the same files.
    """
    # mpirun may start its own daemons with srun, so its count comes first. Under srun --pty, one task has the shell.
    variable = next((name for name in _MISMATCHES if name in environment), None)
    if size > 1 or variable is None or (variable.startswith("SLURM") and "SLURM_PTY_PORT" in environment):
        return
    tasks = environment[variable]
    if tasks.isdecimal() and int(tasks) > 1:
        raise LaunchError(
            f"{tasks} tasks were started, but each believes that it is rank 0 of 1. {_MISMATCHES[variable]}. "
            f"For separate serial runs, unset {variable}"
        )
