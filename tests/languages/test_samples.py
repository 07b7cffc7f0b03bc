"""Measured times are read as spreadsheets and monitoring tools save them, or refused with the line and the cause."""

import hydra_passage as hp
import pytest
from hydra_passage.languages.samples import read_samples

TIMES = [12.5, 3.0, 1040.25]
SAME = {
    "bare": "12.5\n3\n1040.25\n",
    "header": "ms\r\n12.5\r\n\r\n3\r\n1.04025e3",
    "one row": "12.5,3,1040.25\n",
    "decimal commas": "ms\n12,5\n3,0\n1040,25\n",
    "thousands": 'ms\n12.5\n3\n"1,040.25"\n',
    "semicolons": "Zeit;Dauer\n01.02.2026 10:00;12,5\n01.02.2026 10:01;3\n01.02.2026 10:02;1.040,25\n",
    "sep": "sep=|\nhost|ms\na|12.5\nb|3\nc|1040.25\n",
    "tabs": "a\t12.5\nb\t3\nc\t1040.25\n",
    "spaces": "# id ms\n 1  12.5\n 2  3\n 3  1040.25\n",
    "quotes": '"url","ms"\n"/a,b","12.5"\n"/a","3"\n"/c","1040.25"\n',
    "comments": "# exported today, by hand\nms\n12.5\n# restart\n3\n1040.25\n",
    "epochs": "1767225600,12.5\n1767225615,3\n1767225645,1040.25\n",
    "clock and status": "time,status,latency\n0.5,200,12.5\n0.7,404,3\n0.9,200,1040.25\n",
    "pandas": ",0\n0,12.5\n1,3.0\n2,1040.25\n",
    "title": "Response times, by request\n\nhost,path,ms\na,/,12.5\nb,/,3\nc,/,1040.25\n",
    "units": "Time,p\n10:00,12.5 ms\n10:01,3 ms\n10:02,1040.25 ms\n",
    "row of units": "host,latency\n,[ms]\na,12.5\nb,3\nc,1040.25\n",
    "empty cell": "host,ms\na,12.5\nb,\nc,3\nd,1040.25\n",
    "summary": "host,ms\na,12.5\nb,3\nc,1040.25\nAverage,351.9\n",
    "two logs": "ms\n12.5\nms\n3\n1040.25\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, column=None, encoding="utf-8"):
        (tmp_path / "times.csv").write_bytes(text.encode(encoding))
        return read_samples(tmp_path / "times.csv", column).tolist()

    return read


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_every_layout_gives_the_same_times(read, text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert read(text, encoding=encoding) == TIMES


def test_a_column_is_chosen_by_name_or_number(read):
    text = "bytes,Latency (ms)\n900,12.5\n20,3\n70,1040.25\n"
    assert read(text, "latency (ms)") == read(text, "2") == TIMES
    with pytest.raises(hp.InputError, match=r"no column 'Latency'; did you mean 'Latency \(ms\)'"):
        read(text, "Latency")


def test_what_is_skipped_is_remarked_on(read, caplog):
    read(SAME["empty cell"])
    assert "times.csv:3: empty cells are skipped: 1" in caplog.text


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("ms\n1\n-2\n", ":3: the time -2 must not be negative"),
        ("ms\n1\nNaN\n2\n", ":3: expected a time, found 'NaN'"),
        ("ms\n1\n1e999\n", ":3: .* must be finite"),
        ("ms\n1\n2\ntimeout\n3\n", ":4: expected a time, found 'timeout'"),
        ("ms\ntimeout\n1\n2\n", ":2: expected a time, found 'timeout'"),
        ("host,ms\na,error\nb,1.5\nc,2\n", ":2: expected a time, found 'error'"),
        ("ms\n#DIV/0!\n1\n2\n", ":2: expected a time, found '#DIV/0!'"),
        ("2026-01-01,error\n2026-01-02,5\n2026-01-03,2\n", ":1: expected a time, found 'error'"),
        ("ms\n5\n1/2\n7\n", ":3: expected a time"),
        ("a,b\n1.5,7\n0.5,2\n", ":1: the times may be in any of the columns 'a', 'b'"),
        ("7,5\n2,25\n", "may be one number or two"),
        ('ms\n"1,234"\n987\n', ":2: '1,234' has a decimal comma or a thousands separator"),
        ("a;ms\nx;1.234\ny;987\n", ":2: '1.234' may have three decimals or a thousands separator"),
        ("a;ms\nx;1,5\ny;2.5\n", ":3: .* mix decimal points and decimal commas"),
        ("host,ms\na,1\nb,2,5\nc,7\n", ":3: this row has 3 cells"),
        ("ms\n900 ms\n1.2 s\n", ":3: .* differ in their units"),
        ("id,ms\n1,\n2,\n", "no times are seen"),
        ("ms\n" + "2\n3\n" * 5 + "25\n", ":12: 25 is the total"),
        ("# nothing\n", "there are no times"),
    ],
)
def test_a_fault_is_refused_with_its_line(read, text, complaint):
    with pytest.raises(hp.InputError, match=complaint):
        read(text)
