import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest
from hydra_passage.output.displays import Lines


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_six_hours_take_few_lines_with_the_rate_and_time_left(capsys):
    display = Lines(clock := Clock())
    display.start("iterate", "hops")
    for clock.now in range(6 * 3600):
        # The first million came from a checkpoint, and must not count towards the rate.
        display.update(1e6 + 50 * clock.now, 1e6 + 50 * 6 * 3600)
    display.finish()
    lines = capsys.readouterr().err.splitlines()
    assert 20 < len(lines) < 50
    assert lines[0] == "hydra: iterate: 1,000,500 of 2,080,000 hops, 50/s, 6.0 h left"


@pytest.mark.parametrize(("titles", "lines"), [("ab" * 5, 0), ("ab" * 6, 1), ("a" * 12, 1)])
def test_quick_steps_show_nothing_until_they_have_lasted_together(capsys, titles, lines):
    display = Lines(clock := Clock())
    for title in titles:
        display.start(title, "states")
        clock.now += 1
        display.update(clock.now, None)
        display.finish()
    assert capsys.readouterr().err.count("\n") == lines


def test_a_step_that_never_reports_or_has_stopped_reporting_is_still_shown(capsys):
    display = Lines(clock := Clock())
    display.start("passage", "")
    for clock.now in range(60):
        if clock.now == 15:
            display.start("explore", "states")
            display.update(32, None)
        if clock.now == 30:
            display.finish()
        display.beat()
    assert capsys.readouterr().err.splitlines() == [
        "hydra: passage: 11 s so far",
        "hydra: explore: 32 states",
        "hydra: passage: 47 s so far",
    ]


SILENT = """
import sys
from hydra_passage.core import progress
from hydra_passage.output import displays
displays._SECONDS_BEFORE_A_LINE = 0.1
with displays.remarks_and_progress(silent=False), progress.step("solve"):
    sys.stdin.read()
"""


def test_a_log_gets_its_line_while_the_main_thread_is_blocked():
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SILENT], text=True, **pipes) as child:
        line = child.stderr.readline()
    assert line.startswith("hydra: solve: ") and line.endswith(" s so far\n")
    assert child.returncode == 0


# The step goes on until the test, which reads the terminal, has seen enough and closes stdin.
STEP = """
import select, sys
from hydra_passage.core import progress
from hydra_passage.output.displays import remarks_and_progress
with remarks_and_progress(silent=False), progress.step("[red]iterate", "hops"):
    done = 0
    while not select.select([sys.stdin], [], [], 0.02)[0] and done < 5000:
        progress.report(done := done + 1, 5000)
    progress.log.warning("a remark")
"""


def test_a_terminal_gets_a_bar_that_makes_way_for_remarks():
    ours, theirs = pty.openpty()
    environment = {"PATH": os.defpath, "TERM": "xterm", "COLUMNS": "100", "LC_ALL": "C.UTF-8"}
    environment["PYTHONPATH"] = os.environ.get("PYTHONPATH", "")
    with subprocess.Popen([sys.executable, "-c", STEP], stdin=subprocess.PIPE, stderr=theirs, env=environment) as child:
        os.close(theirs)
        seen = b""
        with suppress(OSError):
            while block := os.read(ours, 4096):
                seen += block
                if b" left" in seen:
                    child.stdin.close()
    os.close(ours)
    bar, _, last = seen.decode().rpartition("\x1b[2K")
    assert all(part in bar for part in ("[red]iterate", "━", "of 5,000 hops", "/s", " left"))
    assert last == "hydra: warning: a remark\r\n"
