"""Holds the manual to the program: its examples' output, its tables of flags, keys, methods and names, and its links.

A page's ```console and ```python blocks run in order, in a folder that holds a copy of configs/ and launch/. A command
must exit 0, unless its line ends in a comment such as `# exits 1`. The lines below a command are all of its stdout, and
so is a ```text block straight after a ```python one. A command with no lines below it may print anything.
"""

import ast
import dataclasses
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from decimal import Decimal
from functools import cache, partial
from typing import NamedTuple

import hydra_passage as hp
import pytest
from hydra_passage.problems.run import RunOptions
from hydra_passage.solvers.table import METHODS
from support import BIN, ROOT, hydra, launch

DOCS = ROOT / "docs"
PAGES = sorted([*ROOT.glob("*.md"), *DOCS.rglob("*.md")])
RELEASES = [json.loads(path.read_text()) for path in (ROOT / "tests" / "release").glob("*.json")]

# Reads a page's examples from its first argument, and writes what each printed to its second.
RUNNER = """
import contextlib, io, json, subprocess, sys
printed = []
for language, code, exit_code, _ in json.loads(sys.argv[1]):
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as out:
            exec(code, globals().setdefault("page", {}))
        printed.append(out.getvalue())
    else:
        done = subprocess.run(["bash", "-o", "pipefail", "-c", code], capture_output=True, text=True)
        assert done.returncode == exit_code, f"{code}\\nexited {done.returncode}:\\n{done.stderr}"
        printed.append(done.stdout)
with open(sys.argv[2], "w") as file:
    json.dump(printed, file)
"""
# What depends on the machine: time and memory; hops, whose batches are sized by the clock; and bounds and residuals,
# which follow from the hops and from rounding. Those are the small numbers that are printed to two digits.
VARYING = re.compile(r"(?m)(?<=^time  ).*|[\d,]+(?= iterations?\b)|(?<![\d.])\d(\.\d)?e-\d+")
NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


class Example(NamedTuple):
    language: str
    code: str
    exit_code: int
    shown: str


def examples_of(page):
    pattern = r"^```(console|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for language, text, after in re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE):
        if language == "python":
            yield Example(language, text, 0, after)
            continue
        assert text.startswith("$ "), f"a console block of {page.name} does not begin with a command"
        for command, shown in re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
            exits = re.search(r"# exits (\d+)", command)
            yield Example(language, command, int(exits[1]) if exits else 0, shown)


def printed_by(examples, folder):
    shutil.copytree(ROOT / "configs", folder / "configs")
    shutil.copytree(ROOT / "launch", folder / "launch", ignore=shutil.ignore_patterns("hydra_launch"))
    (folder / ".venv").symlink_to(BIN.parent)
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "agg"}
    command = [sys.executable, "-c", RUNNER, json.dumps(examples), "printed.json"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, input="", timeout=1800)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "printed.json").read_text())


def same_number(shown, real):
    """Equal, but for a last digit that another CPU may round the other way. Counts and short numbers are exact."""
    finer = min(Decimal(shown), Decimal(real), key=lambda number: number.as_tuple().exponent).as_tuple()
    slack = Decimal(1).scaleb(finer.exponent) if finer.exponent < 0 and len(finer.digits) >= 4 else 0
    return abs(Decimal(shown) - Decimal(real)) <= slack


def same_when_truncated(shown, real, values):
    """Which states are kept follows from rounding. So counts may differ a little, and `values` by the lost mass."""
    if shown.isdigit() and int(shown) > 999:
        return float(real) == pytest.approx(int(shown), rel=0.1)
    return float(real) == pytest.approx(float(shown), rel=2e-3) if values else same_number(shown, real)


def same_output(shown, real, truncated=False, may_be_truncated=False):
    """The table of a sweep does not say whether its chains are truncated."""
    texts = (VARYING.sub("?", text) for text in (shown, real))
    if truncated or may_be_truncated:
        texts = (re.sub(r"(?<=\d),(?=\d{3})", "", text) for text in texts)
    # Columns are as wide as their numbers, so the number of spaces does not count.
    ours, theirs = (NUMBER.split(re.sub(" +", " ", text).strip()) for text in texts)
    same = partial(same_when_truncated, values=truncated) if truncated or may_be_truncated else same_number
    return ours[::2] == theirs[::2] and all(map(same, ours[1::2], theirs[1::2]))


def test_a_truncated_output_may_differ_in_its_states_but_not_in_its_answer():
    assert same_output("99,767 states, p99 14.3920", "100,112 states, p99 14.3931", truncated=True)
    assert not same_output("p99 14.3920", "p99 14.5", truncated=True)
    assert not same_output("63,767 states", "148,512 states", truncated=True)


@pytest.mark.parametrize(
    ("shown", "real", "same"),
    [
        ("p99  8.782265369", "p99   8.78226537", True),
        ("p99  8.782265369", "p99  8.782265367", False),
        ("p99  8.782265369", "p95  8.782265369", False),
        ("sf  6.053323968e-05", "sf  6.053423968e-05", False),
        ("0.25", "0.26", False),
        ("0.25", "0.2503", False),
        ("5544 states", "5545 states", False),
        ("1\n2", "1\n2\n3", False),
        ("time    2.26 s on 1 rank, 185 MB", "time    12 s on 1 rank, 1,900 MB", True),
        ("288 iterations, error bound 1.1e-11 (proven)", "1,024 iterations, error bound 3e-12 (proven)", True),
        ("error bound 1.1e-11 (proven)", "error bound 1.1e-11 (estimated)", False),
    ],
)
def test_outputs_may_differ_only_in_what_depends_on_the_machine(shown, real, same):
    assert same_output(shown, real) == same


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples_of(page))], ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(page, tmp_path):
    examples = list(examples_of(page))
    for example, real in zip(examples, printed_by(examples, tmp_path), strict=True):
        if example.shown or example.language == "python":
            truncated = "--truncate" in example.code or "the states that matter" in example.shown
            beside = " states " in example.shown and any("the states that matter" in each.shown for each in examples)
            assert same_output(example.shown, real, truncated, beside), (
                f"{example.code}\nprints\n{real}\nand not\n{example.shown}"
            )


def rows_of(page, *header):
    """The cells of each row, in all the page's tables whose header begins with these cells."""
    tables = re.findall(r"(?m)(?:^\|.*\n)+", (DOCS / page).read_text())
    cells = [[[cell.strip() for cell in re.split(r"(?<!\\)\|", row)[1:-1]] for row in t.splitlines()] for t in tables]
    rows = [row for table in cells if tuple(table[0][: len(header)]) == header for row in table[2:]]
    assert rows, f"{page} has no table headed {header}"
    return rows


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--?[a-z][-a-z]*", text))


@cache
def flags_by_command():
    """Each command's flags, from its --help, as lists of their spellings."""
    commands = re.findall(r"(?m)^  ([a-z-]+)  ", hydra("--help").stdout)
    entries = {name: re.findall(r"(?m)^  (-\S+(?: \S+)*)", hydra(name, "--help").stdout) for name in commands}
    return {name: [flags_in(entry) for entry in found if "--help" not in entry] for name, found in entries.items()}


@pytest.mark.slow
def test_the_manual_gives_each_command_the_flags_of_its_help():
    groups = {}

    def commands_in(cell):
        return {command for word in cell.split(", ") for command in groups.get(word, [word])}

    for group, members in rows_of("commands.md", "group", "commands"):
        groups[group] = commands_in(members)
    listed = {quoted(row[0])[0].split()[1]: set() for row in rows_of("commands.md", "command", "does")}
    for flags, commands, _ in rows_of("commands.md", "flag", "commands"):
        for command in commands_in(commands):
            listed[command] |= flags_in(flags)
    listed["submit"] |= flags_in(" ".join(row[0] for row in rows_of("clusters.md", "flag", "meaning")))
    assert listed == {command: set().union(*flags) for command, flags in flags_by_command().items()}


@pytest.mark.slow
def test_a_flag_is_a_keyword_unless_the_manual_says_otherwise():
    strangers = set()
    for command in flags_by_command().keys() - {"submit", "examples"}:
        keywords = set(inspect.signature(getattr(hp, command.replace("-", "_"))).parameters)
        keywords |= set(inspect.signature(hp.passage).parameters) if "keywords" in keywords else set()
        keywords |= set(RunOptions.__annotations__) if "options" in keywords else set()
        for spellings in flags_by_command()[command]:
            if not any(flag[2:].replace("-", "_") in keywords for flag in spellings):
                strangers.add(max(spellings, key=len))
    exceptions = flags_in(" ".join(row[0] for row in rows_of("python.md", "flag", "in Python")))
    # There is a keyword `properties`, but it stands for another flag.
    assert exceptions == strangers | {"--properties"}


def test_the_api_reference_has_every_public_name_with_its_arguments():
    entries = [entry for row in rows_of("python.md", "name", "gives") for entry in quoted(row[0])]
    assert sorted(entry.partition("(")[0] for entry in entries) == sorted(hp.__all__)
    for name, arguments in (entry[:-1].split("(") for entry in entries if "(" in entry):
        parameters = inspect.signature(getattr(hp, name)).parameters.values()
        leading = [parameter.name for parameter in parameters if parameter.kind < parameter.KEYWORD_ONLY]
        assert arguments.split(", ") == leading + ["..."] * (len(leading) < len(parameters))


def test_the_table_of_methods_is_that_of_the_solvers():
    listed = {quoted(name)[0]: summary for name, summary, _ in rows_of("passage-times.md", "method", "what it does")}
    assert listed == {name: method.summary for name, method in METHODS.items()}


def listed_keys():
    """The dotted paths of the JSON tables, with those of the objects that hold them."""
    paths = [path.split(".") for row in rows_of("results.md", "key", "meaning") for path in quoted(row[0])]
    return {".".join(path[:length]) for path in paths for length in range(1, len(path) + 1)}


def recorded_keys():
    """The dotted paths in the JSON of each release, and in the `facts` of its results. A sweep's cases are results."""
    for topic, facts in (item for release in RELEASES for item in release.items()):
        prefix = "" if topic.startswith("hydra ") and ":object" in facts else "facts."
        for fact in facts:
            if found := re.fullmatch(rf"{re.escape(prefix)}([^ :]+)(:\w+)?", fact):
                yield found[1].replace("[]", "").removeprefix("cases.")


def test_every_recorded_json_key_is_in_the_table():
    # The only names with a dot in them are probabilities, and PEPA's variables such as P.state.
    name = r"\w+(\.\d+|\.state)?"
    listed = re.compile("|".join(re.escape(path).replace(r"\*", name) for path in listed_keys()))
    recorded = set(recorded_keys())
    assert {"model.hash", "per_part.rows", "quantiles.0.5"} <= recorded
    assert sorted(path for path in recorded if not listed.fullmatch(path)) == []


def test_every_field_of_a_report_is_in_the_table():
    assert {field.name for field in dataclasses.fields(hp.Report)} - listed_keys() == set()


def test_every_json_key_in_the_table_is_in_the_source():
    words = {"*"}
    for path in (path for root in ("hydra", "partition", "launch") for path in (ROOT / root).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            match node:
                case ast.Constant(str(word)) | ast.keyword(str(word)) | ast.AnnAssign(ast.Name(word)):
                    words.add(word)
    unrecorded = listed_keys() - set(recorded_keys())
    assert sorted(path for path in unrecorded if path.rpartition(".")[2] not in words) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w/-]+\.md)", (ROOT / "README.md").read_text()))
    assert linked == {str(page.relative_to(DOCS)) for page in DOCS.rglob("*.md")}


def test_the_citation_is_of_this_version():
    assert f"\nversion: {hp.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.slow
def test_the_site_builds_with_every_public_name_and_loads_nothing_from_the_network(tmp_path):
    done = launch("mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "python.html").read_text()
    assert [name for name in hp.__all__ if f'id="hydra_passage.{name}"' not in reference] == []
    for page in tmp_path.glob("*.html"):
        assert re.findall(r'<(?:link|script|img)\b[^>]*"(?:https?:)?//[^>]*', page.read_text()) == []
