"""Reading a schedule, and the network under each of its rows."""

import re

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.api.loading import parse
from hydra_passage.core.errors import InputError, Unstable
from hydra_passage.languages.schedule import Schedule, schedule_of
from hydra_passage.languages.toml.scheduled import scheduled_network

CLEAN = "time,nodes.a.arrivals,nodes.a.servers\n0,1.5,2\n8,6.25,5\n16.5,0,3\n"
SAVED = {
    "a mark and CRLF": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode(),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": b"Time ; nodes.a.arrivals;nodes.a.servers\n0,00;1,50;2,00\n8,00;6,25;5,00\n16,50;0,00;3,00\n",
    "quoted decimal commas": b'"TIME","nodes.a.arrivals","nodes.a.servers"\n0,"1,5",2\n8,"6,25",5\n"16,5",0,3\n',
    "a sep line": b"sep=;\n" + CLEAN.replace(",", ";").encode(),
    "empty rows and columns": (",,,\n" + CLEAN.replace("\n", ",,\n,,,,\n")).encode(),
    "a title and a unit": b"Rota,,\n\n" + CLEAN.replace("time", "Time (h)").encode(),
    "an index": b",nodes.a.servers,time,nodes.a.arrivals\n0,2.0,0.0,1.5\n1,5.0,8.0,6.25\n2,3.0,1.65E+01,0.0\n",
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, period=24, at=None):
        (tmp_path / "day.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return schedule_of("day.csv", period, at)

    return read


def pool(**keys):
    return hp.network(nodes={"a": {"arrivals": 0.5, "rate": 2.0, **keys}})


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_a_spreadsheet_saves_it_is_the_clean_schedule(read, form):
    assert read(SAVED[form]) == read(CLEAN)
    assert read(CLEAN).rows[1] == {"nodes.a.arrivals": "6.25", "nodes.a.servers": "5"}


def test_such_a_file_gives_the_clean_result(read):
    clean, saved = (hp.passage(pool(), schedule=read(text, at=9)) for text in (CLEAN, SAVED["decimal commas"]))
    assert saved.ppf(0.95) == clean.ppf(0.95) and saved.report.settings == clean.report.settings


def test_columns_and_frames_are_read_as_files_are(read):
    pandas, clean = pytest.importorskip("pandas"), read(CLEAN)
    columns = {"time": np.array([0, 8, 16.5]), "nodes.a.arrivals": [1.5, "6.25", 0], "nodes.a.servers": (2.0, 5, 3)}
    frame = pandas.read_csv("day.csv")
    for given in (columns, frame, frame.set_index("time"), Schedule(**clean.setting())):
        assert schedule_of(given, 24, None) == clean


def test_a_value_holds_until_the_next_and_wraps_round_only_with_a_period(read):
    text = "time,a,b\n6,1,\n9,,true\n20,3,FALSE\n"
    assert read(text, at=30).at == 6 and read(text, None).at == 0
    assert read(text).times == read(text, None).times == (0, 6, 9, 20)
    assert [row["a"] + row["b"] for row in read(text).rows] == ["3false", "1false", "1true", "3false"]
    assert read(text, None).rows[:3] == ({}, {"a": "1"}, {"a": "1", "b": "true"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a\n0,1\n8,2\n\n6,3\n", "day.csv:5: the times are out of order: 6 comes after 8"),
        ("time,a\n0,1\n8,2\n8.0,3\n", "day.csv:4: the time 8 is repeated"),
        ("time,a\n-1,1\n", "day.csv:2: the time -1 must be finite, and at least 0"),
        ("time,a\n0,1\n30,2\n", "day.csv:3: the period 24 is shorter than the schedule, whose last time is 30"),
        ("time,a\n0,1\n24,1\n", "day.csv:3: the period 24 ends at the schedule's last time"),
        ("time,a,a\n0,1,2\n", "day.csv:1: column 'a' is repeated"),
        ("tme,a\n0,1\n", "day.csv:1: the schedule has no column 'time'; is it 'tme'?"),
        ("time,a\n0,1\n8,#DIV/0!\n", "day.csv:3: expected a number in column 'a', found '#DIV/0!'"),
        ("time,a,notes\n0,1,night\n", "day.csv:2: expected a number in column 'notes', found 'night'; each column"),
        ("time,a\n00:00,1\n08:30,2\n", "day.csv:2: expected a number in column 'time', found '00:00'; write it in"),
        ("time,a\n0,1\n,2\n", "day.csv:3: this row has no time"),
        ("time,a\n0,1.5\n8,2,5\n", "day.csv:3: this row has 3 cells, and the header has 2"),
        ("time,a,\n0,1,2\n", "day.csv:1: column 3 has values but no name"),
        ("time;a\n0;1,5\n8;2.5\n", "day.csv:3: '2.5' and '1,5' mix decimal points and decimal commas"),
    ],
)
def test_a_fault_in_the_file_is_named_with_its_line(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, 24, None), "period= needs a schedule"),
        ((None, None, 0), "at= needs a schedule"),
        (([0, 1], None, None), "expected the path of a CSV file, a DataFrame or a dict of columns, not list"),
        (({"time": [0, 1], "a": [1]}, None, None), "column 'a' has 1 values, and 'time' has 2"),
        (({"time": [0], "a": [1]}, 0, None), "the period must be a finite time above 0"),
        (({"time": [0], "a": [1]}, None, -1), "the start must be a finite time of at least 0"),
    ],
)
def test_faulty_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        schedule_of(*arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,nodes.b.rate\n0,1\n", "day.csv:1: unknown column 'nodes.b.rate'; did you mean 'nodes.a.rate'?"),
        ("time,servers\n0,1\n", "day.csv:1: unknown column 'servers'; did you mean 'nodes.a.servers'?"),
        ("time,nodes.a.copies\n0,1\n", "day.csv:1: 'nodes.a.copies' cannot be scheduled"),
        ("time,nodes.a.service.mean\n0,1\n", "day.csv:1: 'nodes.a.service.mean' cannot be scheduled"),
        ("time,nodes.a.servers\n0,1\n8,2.5\n", "day.csv:3: at time 8, 'nodes.a.servers' is 2.5; it must be a whole"),
        ("time,nodes.a.capacity\n0,9\n", "day.csv:1: 'nodes.a.capacity' is a column of the schedule, and is also set"),
    ],
)
def test_a_column_that_the_network_cannot_take_is_named(read, text, message):
    source = pool().with_constants({"nodes.a.capacity": "5"})
    with pytest.raises(InputError, match=re.escape(message)):
        scheduled_network(source, read(text))


def test_rows_may_be_idle_or_overloaded_if_the_whole_period_is_stable(read, tmp_path):
    (tmp_path / "a.toml").write_text('kind = "network"\n[nodes.a]\nrate = 1.0\n')
    rows = scheduled_network(parse("a.toml"), read(CLEAN)).rows
    assert [row.nodes[0].servers for row in rows] == [2, 5, 3] and rows[2].nodes[0].visits[0].arrivals is None
    assert rows[2].routed == rows[0].routed == ({0},)
    with pytest.raises(Unstable, match=r"over a whole period, node 'a' is unstable: its load is 1\.0854"):
        scheduled_network(parse("a.toml"), read(CLEAN, period=17))
