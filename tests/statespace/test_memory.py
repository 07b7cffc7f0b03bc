"""Each large stage refuses on all ranks, by name, where it would not fit."""

import gc

import hydra_passage as hp
import numpy as np
import pytest
from commands import TREE
from hydra_passage.core.resources import held_memory
from hydra_passage.sparse.relocation import Relocation
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace.generator import markov_chain, tangible_states
from hydra_passage.statespace.lumping import lump

pytestmark = pytest.mark.collective(ranks=3)


def test_large_stages_check_their_memory_first(team, monkeypatch):
    found = tangible_states(hp.load(TREE, N=16).model, team, None)
    rates = markov_chain(found, team).rates
    stages = {
        "the rates": lambda: markov_chain(found, team),
        "the transposed matrix": lambda: transposed(rates),
        "lumping": lambda: lump(rates, []),
    }
    if team.size > 1:
        stages["moving the rows"] = lambda: Relocation(team, np.arange(rates.count) % team.size).matrix(rates)

    def leave(megabytes):
        gc.collect()
        monkeypatch.setenv("SLURM_MEM_PER_NODE", str((team.sum(held_memory(trim=True)) >> 20) + megabytes))

    for name, stage in stages.items():
        leave(5)
        with pytest.raises(hp.RunError, match=f"there is no memory for {name}"):
            stage()
    # The chain has 4 million entries of six bytes.
    leave(100)
    assert transposed(markov_chain(found, team).rates).entries() == rates.entries()
