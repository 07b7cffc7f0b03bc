"""Whatever happens to the kernel cache costs one compilation. Each run is a new process, as a user's is."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

# Each kernel suffers one mishap, so that one process meets them all.
KERNEL = "@kernel\ndef {name}(x):\n    return x + STEP\n"
HEAD = "from hydra_partition.jit import kernel\n"
PROGRAM = """
import json, hydra_tiny
{before}
kernels = {{name: item for name, item in vars(hydra_tiny).items() if hasattr(item, "entry")}}
values = {{name: [item(x) for x in {arguments}] for name, item in kernels.items()}}
print(json.dumps([values, [name for name, item in kernels.items() if item.entry.stats.cache_misses]]))
"""
# The system refuses to let a file grow past this size, which is room for an index and not for machine code.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
KILL = f"""{FULL_DISK}; resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import signal; signal.signal(signal.SIGXFSZ, signal.SIG_DFL)"""


class Project:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"

    def write(self, step, names=("add",)):
        """The step is a global, so that the kernels' byte code is the same for every step."""
        text = f"{HEAD}STEP = {step}\n" + "".join(KERNEL.format(name=name) for name in names)
        (self.folder / "hydra_tiny.py").write_text(text)

    def start(self, before="", arguments=(0,)):
        command = [sys.executable, "-B", "-c", PROGRAM.format(before=before, arguments=arguments)]
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(self.cache)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **pipes)

    def run(self, before="", arguments=(0,)):
        """Each kernel's values, and the kernels that had to be compiled."""
        return outcome(self.start(before, arguments))

    def files(self, name=""):
        return sorted(self.cache.glob(f"*/hydra_tiny.{name}*"))


def outcome(process):
    out, err = process.communicate(timeout=600)
    assert (process.returncode, err) == (0, "")
    return tuple(json.loads(out))


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :]


@pytest.mark.slow
def test_a_damaged_or_stale_file_is_compiled_again_once(project):
    spoilt = {
        "empty": lambda content: b"",
        "truncated": lambda content: content[: len(content) // 2],
        "short_by_a_byte": lambda content: content[:-1],
        "zeroed": lambda content: bytes(len(content)),
        "garbage": lambda content: b"not a kernel\n" * 99,
        "flipped_first": lambda content: flipped(content, 0),
        "flipped_in_the_code": lambda content: flipped(content, content.index(b"\x7fELF") + 70),
        "stale": lambda content: old,
        "of_another_kernel": lambda content: project.files("sound")[0].read_bytes(),
    }
    names = [*spoilt, "missing", "folder", "sound"]
    project.write(1, names)
    project.run()
    old = project.files("stale")[0].read_bytes()
    project.write(2, names)
    right = {name: [2] for name in names}
    assert project.run() == (right, names)
    for name, spoil in spoilt.items():
        for path in project.files(name):
            path.write_bytes(spoil(path.read_bytes()))
    for path in project.files("missing") + project.files("folder"):
        path.unlink()
        if "folder" in path.name:
            (path / "within").mkdir(parents=True)
    assert project.run() == (right, names[:-1])
    assert project.run() == (right, [])
    assert len(project.files()) == len(names)


@pytest.mark.slow
def test_a_write_that_fails_halfway_leaves_nothing_stale(project):
    project.write(1)
    assert project.run() == ({"add": [1]}, ["add"])
    project.write(2)
    assert project.run(FULL_DISK) == ({"add": [2]}, ["add"])
    with project.start(KILL) as killed:
        assert killed.wait(600) == -signal.SIGXFSZ
    assert project.run() == ({"add": [2]}, ["add"])
    assert project.run() == ({"add": [2]}, [])
    assert len(project.files()) == 1


@pytest.mark.slow
def test_signatures_that_are_saved_at_once_or_swapped_do_not_mix(project):
    project.write(1)
    for process in [project.start(arguments=order) for order in ((1, 0.5), (0.5, 1))]:
        assert sorted(outcome(process)[0]["add"]) == [1.5, 2]
    assert project.run(arguments=(1, 0.5)) == ({"add": [2, 1.5]}, [])
    first, second = project.files()
    shutil.copy(first, second)
    assert project.run(arguments=(1, 0.5)) == ({"add": [2, 1.5]}, ["add"])


def test_a_kernel_follows_a_module_that_it_calls_by_name(project):
    text = f"{HEAD}import hydra_deep\n@kernel\ndef top(x):\n    return hydra_deep.deep(x)\n"
    (project.folder / "hydra_tiny.py").write_text(text)
    for step in (1, 2):
        (project.folder / "hydra_deep.py").write_text(f"{HEAD}STEP = {step}\n{KERNEL.format(name='deep')}")
        assert project.run()[0]["top"] == [step]


CLAIM = """
import numba, sys
entry = hydra_tiny.add.entry
with entry._cache.claimed((numba.int64,), entry.targetctx.codegen()) as granted:
    print(granted, flush=True)
    sys.stdin.read()
"""
WAIT = """
import contextlib, hydra_partition.jit as jit
jit.Entry.missing = staticmethod(lambda *_: contextlib.nullcontext(lambda: print("waiting", flush=True)))
"""


@pytest.mark.slow
def test_a_claim_makes_others_wait_until_its_process_dies_or_their_patience_ends(project):
    project.write(1)
    with project.start(CLAIM) as holder:
        assert holder.stdout.readline() == "True\n"
        assert project.run("import hydra_partition.jit as jit; jit._SECONDS_OF_PATIENCE = 0.1") == (
            {"add": [1]},
            ["add"],
        )
        next(project.cache.glob("*/*.nbc")).unlink()
        with project.start(WAIT) as waiter:
            assert waiter.stdout.readline() == "waiting\n"
            holder.kill()
            assert json.loads(waiter.stdout.read().splitlines()[-1]) == [{"add": [1]}, ["add"]]
    assert len(project.files()) == 1


def test_a_kernel_follows_those_that_it_calls_however_deep_and_whenever_they_change(project):
    deep = f"{HEAD}STEP = {{}}\n{KERNEL.format(name='deep')}"
    (project.folder / "hydra_deep.py").write_text(deep.format(1))
    for module, name, callee in (("middle", "middle", "deep"), ("tiny", "top", "middle")):
        text = f"{HEAD}from hydra_{callee} import {callee}\n@kernel\ndef {name}(x):\n    return {callee}(x)\n"
        (project.folder / f"hydra_{module}.py").write_text(text)
    upgrade_after_import = f"import pathlib; pathlib.Path('hydra_deep.py').write_text({deep.format(2)!r})"
    assert project.run(upgrade_after_import)[0]["top"] == [1]
    assert project.run()[0]["top"] == [2]
