"""A first run compiles its kernels in several processes, and leaves none of them behind."""

import os
import select
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hydra_passage.core import precompile
from hydra_passage.core.parallel import Team
from hydra_passage.problems.run import Run
from support import ROOT, launch

LIST = Path(precompile.__file__).with_name("common_kernels.txt")
LINES = [line for line in LIST.read_text().splitlines() if line and not line.startswith("#")]
needs_two_cores = pytest.mark.skipif(Team().default_threads() < 2, reason="there is no spare core")


@pytest.mark.slow
def test_the_list_is_what_a_common_run_calls(tmp_path):
    done = launch("python", ROOT / "scripts" / "list-kernels", tmp_path / "list")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "list").read_text() == LIST.read_text(), "run `make kernels`"


def test_each_line_names_a_kernel_and_gives_back_its_signature():
    assert len(LINES) > 20
    assert [precompile.line_of(*precompile.version_of(line)) for line in LINES] == LINES


# Asks for the first kernel of the list, as a run would, and names the helpers that this has started.
FIRST_KERNEL = """
import subprocess, sys
from hydra_passage.core import precompile
precompile.allow(int(sys.argv[1]), to="process")
helpers, start = [], subprocess.Popen
subprocess.Popen = lambda *args, **options: helpers.append(start(*args, **options)) or helpers[-1]
first, *_, last = map(precompile.version_of, precompile._still_to_try())
first[0].compile(first[1])
print(*(helper.pid for helper in helpers), flush=True)
"""
LAST_KERNEL = """
import time
while not last[0]._cache.holds(last[1], last[0].targetctx.codegen()):
    time.sleep(0.05)
last[0].compile(last[1])
print(len(last[0].stats.cache_misses), flush=True)
"""


def first_run(cache, cores, then=""):
    command, environment = [sys.executable, "-c", FIRST_KERNEL + then, str(cores)], {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.Popen(command, env=os.environ | environment, stdin=-1, stdout=-1, text=True)


@pytest.mark.slow
@needs_two_cores
def test_a_helper_compiles_what_the_run_will_need_and_ends_with_it(tmp_path):
    with first_run(tmp_path, 2, LAST_KERNEL) as run:
        (helper,), misses = (line.split() for line in run.stdout)
    assert (run.returncode, misses) == (0, ["0"])
    with pytest.raises(ProcessLookupError):
        os.kill(int(helper), 0)


@pytest.mark.slow
@needs_two_cores
def test_a_helper_does_not_outlive_a_run_that_is_killed(tmp_path):
    with first_run(tmp_path, 2, "sys.stdin.read()") as run:
        helper = os.pidfd_open(int(run.stdout.readline()))
        run.send_signal(signal.SIGKILL)
    assert select.select([helper], [], [], 200)[0]
    os.close(helper)
    assert len(list(tmp_path.glob("*/*.nbc"))) < len(set(LINES)) / 2


def test_the_threads_of_one_call_do_not_limit_the_next(monkeypatch):
    started = []

    def start(command, **options):
        started.append(command)
        return SimpleNamespace(wait=lambda: None)

    monkeypatch.setattr(precompile, "_cores", {})
    monkeypatch.setattr(precompile, "_helpers", 0)
    monkeypatch.setattr(precompile, "_has_mpi", lambda: False)
    monkeypatch.setattr(precompile, "memory_limit", lambda ranks: 1 << 40)
    monkeypatch.setattr(precompile, "subprocess", SimpleNamespace(Popen=start, PIPE=None, DEVNULL=None))
    monkeypatch.setattr(precompile, "atexit", SimpleNamespace(register=lambda *_: None))
    monkeypatch.setattr(precompile, "sys", SimpleNamespace(modules={}, executable="python", path=[]))
    monkeypatch.setattr(precompile.Team, "default_threads", lambda self: 8)
    precompile.allow(4, to="process")
    for threads, helpers in ((1, 0), (2, 1), (None, 3), (None, 3)):
        Run(threads=threads)
        precompile._start_helpers()
        assert len(started) == helpers


@pytest.mark.slow
def test_a_run_that_may_use_one_core_starts_no_helper(tmp_path):
    with first_run(tmp_path, 1) as run:
        assert run.stdout.read() == "\n"
    assert run.returncode == 0 and len(list(tmp_path.glob("*/*.nbc"))) == 1
