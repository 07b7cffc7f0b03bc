"""The rows that a passage's text has on its schedule, its clock and its atoms."""

import pytest
from hydra_passage.output.passages import summaries

RECORD = {"quantiles": {}, "moments": []}


@pytest.mark.parametrize(
    ("period", "at", "text"),
    [
        (24.0, None, "2 rows, period 24, all the starts in a period"),
        (24.0, 0.0, "2 rows, period 24, starting at 0"),
        (None, None, "2 rows, starting at 0"),
        (None, 7.5, "2 rows, starting at 7.5"),
    ],
)
def test_a_schedule_has_one_row(period, at, text):
    schedule = {"times": [0.0, 8.0], "rows": [{"a": 1}, {"a": 2}], "period": period, "at": at}
    assert summaries(RECORD | {"settings": {"schedule": schedule}}) == [(None, [("schedule", text)])]


def test_of_many_atoms_the_likeliest_are_shown_and_the_rest_are_summed():
    atoms = [{"at": float(k), "probability": k / 64} for k in range(1, 11)]
    ((_, rows),) = summaries(RECORD | {"atoms": atoms})
    assert rows == [*((f"atom at {k}", k / 64) for k in range(3, 11)), ("other atoms (2)", 3 / 64)]
