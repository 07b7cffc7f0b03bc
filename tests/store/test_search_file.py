"""A search for states that is stopped goes on from what it saved, on any number of ranks."""

import os
import shutil
import signal
from pathlib import Path

import hydra_passage as hp
import numpy as np
import pytest
from commands import TREE
from hydra_passage.core import progress
from hydra_passage.core.parallel import Team
from hydra_passage.problems.exploration import explore
from hydra_passage.problems.run import Run

pytestmark = pytest.mark.collective(ranks=3)
FIXTURE = Path(__file__).parent / "fixtures" / "search-1.h5"
# Its frontier is one state wide, and its fields outgrow one word after the first round.
LINE = r"""\model{ \statevector{ \type{int}{a, b, c} } \initial{ a = 0; b = 0; c = 0; }
  \transition{on}{ \condition{a < 100000} \action{ next->a = a + 1; next->b = b + 60; next->c = c - 50; } \rate{a + 1} }
}"""


class Rounds:
    """A progress display that notes the states found in each round, and signals its process after round `last`."""

    def __init__(self, last=None):
        self.last, self.found, self.titles = last, [], []

    def start(self, title, unit):
        self.titles.append(title)

    def finish(self):
        self.titles.pop()

    def update(self, done, total):
        if self.titles[-1] == "explore":
            self.found.append(done)
            if len(self.found) == self.last:
                os.kill(os.getpid(), signal.SIGUSR1)


def generated(source, team, folder=None, last=None, **options):
    """The whole chain, and the states found after each round."""
    run, rounds = Run(comm=team, checkpoint=folder, **options), Rounds(last if team.rank == team.size - 1 else None)
    with progress.shown_on(rounds), run.saving(source.origin, {}):
        chain = explore(run, source, source.model)
    return (chain.rates.whole_vector(chain.values(slice(None))), chain.rates.whole()), rounds.found


def assert_same(chain, other):
    np.testing.assert_array_equal(chain[0], other[0])
    assert (chain[1] != other[1]).nnz == 0


@pytest.mark.parametrize("stopped_alone", [False, True])
@pytest.mark.parametrize("shape", ["wide", "narrow"])
def test_a_stopped_search_goes_on_with_other_ranks(team, shared_path, tmp_path, shape, stopped_alone):
    (tmp_path / "line.mod").write_text(LINE)
    source = hp.load(TREE, N=12) if shape == "wide" else hp.load(tmp_path / "line.mod")
    first, second = (Team(), team) if stopped_alone else (team, Team())
    folder = shared_path / "saved"
    whole, rounds = generated(source, first)
    if stopped_alone and team.rank > 0:
        team.broadcast(None)
    else:
        with pytest.raises(hp.Stopped):
            generated(source, first, folder, last=len(rounds) // 2 + 1)
        assert not (folder / "chain.h5").exists()
        if stopped_alone:
            team.broadcast(None)
    if not stopped_alone:
        folder = shutil.copytree(folder, tmp_path / "own")
    resumed, later = generated(source, second, folder)
    assert_same(resumed, whole)
    assert later[0] >= rounds[len(rounds) // 2] > rounds[0]
    assert sorted(path.name for path in folder.glob("*.h5")) == ["chain.h5"]


def with_fixture(team, folder, source):
    run = Run(comm=team, checkpoint=folder)
    with run.saving(source.origin, {}), team.together():
        if team.rank == 0:
            shutil.copy(FIXTURE, folder / "search.h5")
    return folder


def test_a_search_of_format_1_is_taken_up(team, shared_path, caplog):
    source = hp.load(TREE, N=6)
    with caplog.at_level("INFO", "hydra_passage"):
        resumed, _ = generated(source, team, with_fixture(team, shared_path, source))
    assert any("the search goes on" in line for line in caplog.messages)
    assert_same(resumed, generated(source, team)[0])


def test_a_damaged_search_is_set_aside(team, shared_path):
    source = hp.load(TREE, N=6)
    path = with_fixture(team, shared_path, source) / "search.h5"
    with team.together():
        if team.rank == 0:
            path.write_bytes(path.read_bytes()[:-2000])
    assert_same(generated(source, team, shared_path)[0], generated(source, team)[0])
    assert path.with_suffix(".damaged").exists()
