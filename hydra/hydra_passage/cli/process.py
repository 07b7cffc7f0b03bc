"""Runs a command line: starts its ranks, shows its messages, and turns each kind of failure into an exit code."""

from __future__ import annotations

import gc
import os
import shutil
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NoReturn

from hydra_launch import LaunchError, SubmitError
from hydra_launch.mpi import mpirun_command, mpirun_environment
from hydra_launch.tasks import is_first_task

from hydra_passage.cli import signals
from hydra_passage.cli.deferral import defer_unused_modules
from hydra_passage.cli.parser import Answered, parse
from hydra_passage.cli.spelling import Shell
from hydra_passage.core.errors import HydraError, InputError, RunError, Stopped
from hydra_passage.core.spelling import spelt_as
from hydra_passage.output.terminal import complain, say

if TYPE_CHECKING:
    from hydra_passage.core.parallel import Comm, Team

_INTERRUPTED = 130
_SECONDS_OF_IMPORTS = 3.0
# How long a rank that has failed waits to see whether all the others fail too.
_SECONDS_TO_MEET = 2.0


def run(words: Sequence[str], began: float) -> int:
    """Runs a command line that started at the `time.perf_counter()` of `began`, and returns the exit code."""
    team, side = None, None
    try:
        try:
            parsed: Namespace | InputError = parse(words)
        except InputError as error:
            parsed = error
        _pause_collector()
        defer_unused_modules()
        from hydra_passage.core.parallel import launched_team

        team = launched_team()
        # Failures and signals are announced here, whatever the ranks are doing on their own communicator.
        side = team.mpi.Dup() if team.size > 1 else None
        if isinstance(parsed, InputError):
            raise team.failing(parsed)
        _start_ranks(getattr(parsed, "ranks", None), team, words)
        parsed.began = began
        with spelt_as(Shell()):
            _carry_out(parsed, team, side)
        return 0
    except Answered as answer:
        if is_first_task():
            say(str(answer))
        return 0
    except (Exception, KeyboardInterrupt) as error:
        return _fail(error, team, side)
    finally:
        # Spares the interpreter a search of numba's many objects for cycles as it exits.
        gc.freeze()


def divert_last_words() -> None:
    """Sends stdout to stderr, since what libraries print at exit would spoil the result.

    PETSc prints its log and unused options. colorama, which numba loads if it can, resets the colours of a terminal,
    and Open MPI gives each rank one.
    """
    with suppress(OSError):
        if sys.stdout is not None:
            sys.stdout.flush()
        os.dup2(2, 1)


def _pause_collector() -> None:
    """Pauses garbage collection while numba and scipy are imported, which saves a tenth of a short run."""
    gc.disable()
    timer = threading.Timer(_SECONDS_OF_IMPORTS, gc.enable)
    timer.daemon = True
    timer.start()


def _start_ranks(ranks: int | None, team: Team, words: Sequence[str]) -> None:
    """Replaces this process with mpirun, unless there are `ranks` ranks already."""
    if ranks is None or ranks == team.size:
        return
    if team.comm is not None:
        raise team.failing(InputError(f"--ranks is {ranks}, but the launcher started {team.size}; leave out --ranks"))
    kept = [word for before, word in zip(["", *words], words, strict=False) if "--ranks" not in (before, word[:7])]
    command = mpirun_command(ranks, [sys.executable, "-P", "-m", __package__, *kept])
    if sys.stderr.isatty():
        # The ranks write to pipes, and could not tell that a terminal is at the far end.
        os.environ.setdefault("TTY_COMPATIBLE", "1")
        os.environ.setdefault("COLUMNS", str(shutil.get_terminal_size().columns))
    if signals.arrived():
        raise Stopped("stopped by a signal before any work; the same command starts it again")
    os.execve(command[0], command, mpirun_environment(os.environ))


def _carry_out(args: Namespace, team: Team, side: Comm | None) -> None:
    from hydra_passage.core import precompile
    from hydra_passage.core.resources import return_freed_arrays
    from hydra_passage.output.displays import remarks_and_progress

    return_freed_arrays()
    precompile.allow(getattr(args, "threads", None), to="process")
    if side is not None:
        from mpi4py import MPI

        side = side if MPI.Query_thread() == MPI.THREAD_MULTIPLE else None
    silent = team.rank > 0 or getattr(args, "quiet", False)
    with signals.Watcher(side, lambda: _stop_now(args, team)), remarks_and_progress(silent):
        args.command.run(args, team)


def _stop_now(args: Namespace, team: Team) -> NoReturn:
    """Ends the process from the watching thread. Finished stages are saved, and no file is ever half written."""
    from hydra_passage.core.atomic import unfinished
    from hydra_passage.output.displays import restore_terminal

    if team.rank == 0:
        restore_terminal()
        complain(f"stopped by a signal; the same command resumes from {args.checkpoint}")
    if team.size > 1:
        # Lets the word reach every rank, and rank 0 go first.
        time.sleep(0.3 if team.rank == 0 else 1.5)
    # This comes last, since the main thread is still at work.
    for temporary in list(unfinished):
        with suppress(OSError):
            temporary.unlink()
    # mpirun would take a plain exit for a crash, whereas srun reports an abort as a kill.
    by_mpirun = "SLURM_STEP_ID" not in os.environ or {"MPI_LOCALRANKID", "OMPI_COMM_WORLD_SIZE"} & os.environ.keys()
    if team.size > 1 and by_mpirun:
        _abort(team, Stopped.exit_code)
    os._exit(Stopped.exit_code)


def _abort(team: Team, code: int) -> None:
    # The cause is printed already. MPI's own notice would only bury it.
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    team.mpi.Abort(code)


def _explained(error: BaseException) -> tuple[str, int]:
    """The message and the exit code for a failure."""
    if isinstance(error, HydraError):
        return str(error), error.exit_code
    if isinstance(error, LaunchError):
        return str(error), RunError.exit_code if isinstance(error, SubmitError) else InputError.exit_code
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", _INTERRUPTED
    if isinstance(error, MemoryError):
        return "out of memory; use more ranks or nodes, or a smaller model", RunError.exit_code
    if isinstance(error, OSError):
        return (f"{error.filename}: {error.strerror}" if error.filename else str(error)), RunError.exit_code
    import traceback

    traceback.print_exception(error)
    return "this is a fault in HYDRA itself; please report it, with the lines above", RunError.exit_code


def _fail(error: BaseException, team: Team | None, side: Comm | None) -> int:
    message, code = _explained(error)
    if team is None or side is None or getattr(error, "on_all_ranks", False):
        if team is None or team.rank == 0:
            complain(message)
        return code
    meeting, deadline = side.Ibarrier(), time.monotonic() + _SECONDS_TO_MEET
    while not meeting.Test():
        if time.monotonic() > deadline:
            complain(f"rank {team.rank}: {message}")
            # The launcher drops output that it has not passed on when the abort comes.
            time.sleep(0.2)
            _abort(team, code)
        time.sleep(0.01)
    failures = side.allgather((message, code))
    if team.rank == 0:
        for message, _ in dict.fromkeys(failures):
            complain(message)
    return failures[0][1]
