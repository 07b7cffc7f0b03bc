"""What several test modules share: the project's folders, and running the command as a user does."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
CONFIGS = ROOT / "configs"
BIN = Path(sys.executable).parent


def outside(folder):
    """A folder of other people's files. Skips the test, or the module, where it is absent."""
    path = ROOT.parent / "shared" / "outside" / folder
    if not path.is_dir():
        pytest.skip(f"other people's {folder} files are not beside this checkout", allow_module_level=True)
    return path


def launch(*words, ranks=1, timeout=900, **options):
    """Runs a program of the environment, under mpirun if `ranks` is above 1."""
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    command = [str(word) for word in (*launcher, BIN / words[0], *words[1:])]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, stdin=subprocess.DEVNULL, **options)


def hydra(*words, **options):
    return launch("hydra", *words, **options)


def hydra_json(*words, **options):
    done = hydra(*words, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
