"""The text of a sizing: the values that were tried, and those on both sides of the edge."""

from __future__ import annotations

from hydra_passage.output import tables
from hydra_passage.output.records import Json, Record
from hydra_passage.output.terminal import cell, paragraphs, table

_MOST_ROWS = 12


def trial_rows(record: Record, trials: list[Record]) -> tuple[list[str], list[list[Json]]]:
    """A row for each trial: its value, the figure of each requirement with any interval, and its verdict."""

    def cells(trial: Record) -> Record:
        found: Record = {}
        for test in trial.get("requirements", ()):
            name = test["requirement"].split()[0]
            found |= {
                name: test["value"],
                **dict(zip((f"low({name})", f"high({name})"), test.get("interval", ()), strict=False)),
            }
        return found

    rows = list(map(cells, trials))
    header = list(dict.fromkeys(name for row in rows for name in row))
    body = [
        [trial["value"], *(row.get(name, "") for name in header), trial["verdict"]]
        for trial, row in zip(trials, rows, strict=True)
    ]
    return [record["vary"], *header, "verdict"], body


def _shown(record: Record) -> list[Record]:
    """All of a few trials. Of the many that close in on a real edge, only those at its sides tell anything."""
    trials, (low, high) = record["trials"], record["range"]
    if len(trials) <= _MOST_ROWS or isinstance(low, int):
        return trials
    edges = record.get("edges", [])
    sides = {k + step for k, trial in enumerate(trials) if trial["value"] in edges for step in (-1, 0, 1)}
    return [
        trial
        for k, trial in enumerate(trials)
        if (k in sides and (trial["value"] in edges or trial["verdict"] != "met"))
        or trial["value"] in (record.get("beyond"), low, high)
        or all(abs(trial["value"] - edge) > (high - low) / 20 for edge in edges)
    ]


def _outcome(trial: Record) -> str:
    figures = (f"{test['requirement'].split()[0]} is {cell(test['value'])}" for test in trial.get("requirements", ()))
    return trial.get("error") or ", ".join(figures)


def text(record: Record) -> str:
    name, by_value = record["vary"], {trial["value"]: trial for trial in record["trials"]}
    rows = []
    if "value" in record:
        rows.append(("size", f"{name} = {cell(record['value'])}: {_outcome(by_value[record['value']])}"))
    if "beyond" in record:
        beyond = by_value[record["beyond"]]
        rows.append((beyond["verdict"], f"{name} = {cell(beyond['value'])}: {_outcome(beyond)}"))
    elif "value" in record:
        rows.append(("no edge", "every value that was tried meets the requirements, and this one by least"))
    if doubted := [trial["value"] for trial in record["trials"] if trial["verdict"] == "in doubt"]:
        span = cell(doubted[0]) + (f" to {cell(doubted[-1])}" if len(doubted) > 1 else "")
        rows.append(("in doubt", f"{name} = {span}: the bound of a requirement lies within the error of its figure"))
    if len(record.get("edges", ())) > 1:
        rows.append(("other edges", ", ".join(map(cell, record["edges"][1:]))))
    if not record["monotone"]:
        rows.append(("not monotone", f"a figure both rises and falls with {name}"))
    about = tables.about_rows(record.get("result", {}) | {key: record[key] for key in record.keys() & {"seconds"}})
    return paragraphs(table(*trial_rows(record, _shown(record))), table(None, about), table(None, rows))


def faults(record: Record) -> list[str]:
    """Why the sizing has no answer, or only one that may not be at the edge."""
    name, trials, (low, high) = record["vary"], record["trials"], record["range"]
    failed = [trial for trial in trials if trial["verdict"] == "failed"]
    if "value" not in record:
        tests = next((trial["requirements"] for trial in trials if "requirements" in trial), ())
        wanted = " and ".join(test["requirement"] for test in tests) or "the requirements"
        surely = " for sure" if any(trial["verdict"] == "in doubt" for trial in trials) else ""
        causes = [
            f"at {cell(trial['value'])}: {trial['error']}" for trial in (failed or ([] if tests else trials[-1:]))[:1]
        ]
        return [f"no value of {name} from {cell(low)} to {cell(high)} meets {wanted}{surely}", *causes]
    first, last = sorted(record[key if key in record else "value"] for key in ("value", "beyond"))
    return [
        f"the edge is not known, since {name} = {cell(trial['value'])} failed: {trial['error']}"
        for trial in failed
        if first <= trial["value"] <= last
    ][:1]
