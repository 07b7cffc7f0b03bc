"""Runs each page's ```console and ```python blocks, in order, in a folder that holds a copy of configs/ and launch/.

A command must exit 0, unless its line ends in a comment such as `# exits 1`.
"""

import os
import re
import shutil
import subprocess
import sys

import pytest
from support import BIN, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SHELL = """
def _shell(command, expected):
    import subprocess
    done = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True)
    assert done.returncode == expected, f"{command}\\nexited {done.returncode}:\\n{done.stderr}"
"""


def steps_of(page):
    """The page's examples as Python statements."""
    blocks = re.finditer(r"^( *)```(console|python)\n(.*?)^ *```", page.read_text(), re.DOTALL | re.MULTILINE)
    for indent, language, text in (block.groups() for block in blocks):
        text = re.sub(f"(?m)^{indent}", "", text)
        if language == "python":
            yield text
            continue
        commands = re.findall(r"^\$ ((?:.*\\\n)*.*)", text, re.MULTILINE)
        assert commands, f"a console block of {page.name} has no line that begins with $"
        for command in commands:
            expected = re.search(r"# exits (\d+)", command)
            yield f"_shell({command!r}, {expected[1] if expected else 0})"


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(steps_of(page))], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    shutil.copytree(ROOT / "launch", tmp_path / "launch", ignore=shutil.ignore_patterns("hydra_launch"))
    (tmp_path / ".venv").symlink_to(BIN.parent)
    (tmp_path / "page.py").write_text("\n".join([SHELL, *steps_of(page)]))
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        input="",
        timeout=1800,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
