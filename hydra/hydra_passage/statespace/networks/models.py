"""The chains of a network as `Model`s that are given state by state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from hydra_passage.core.resources import memory_limit
from hydra_passage.core.spelling import command
from hydra_passage.model.model import Listing, Model, Variable
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.size import BYTES_A_STATE, Forecast
from hydra_passage.queueing.truncation import NoChain
from hydra_passage.statespace.networks import state
from hydra_passage.statespace.networks.search import OUTCOMES, Search


def without_diagonal(rates: csr_array) -> csr_array:
    rates.data[rates.indices == np.repeat(np.arange(rates.shape[0], dtype=np.int32), np.diff(rates.indptr))] = 0
    rates.eliminate_zeros()
    return rates


def column_sums(network: GeneralNetwork, tallies: csr_array, what: int) -> np.ndarray:
    """One tally of each state, for each node from 0 and over all classes."""
    columns = np.arange(what, tallies.shape[1], state.TALLIES)
    nodes = columns // (state.TALLIES * len(network.classes))
    return (tallies @ csr_array((np.ones(len(nodes)), (columns, nodes)), (tallies.shape[1], nodes[-1] + 1))).toarray()


def with_groups(network: GeneralNetwork, lengths: np.ndarray) -> np.ndarray:
    """The length of each node, where that of a group is the sum over its members."""
    nodes = range(len(network.nodes))
    return lengths @ np.array([[inner in network.serving([index]) for index in nodes] for inner in nodes], np.int32)


def variables_of(names: Sequence[str], values: np.ndarray) -> tuple[Variable, ...]:
    ranges = zip(names, values.min(axis=0).tolist(), values.max(axis=0).tolist(), values[0].tolist(), strict=True)
    return tuple(Variable(*each) for each in ranges)


def untagged_model(network: GeneralNetwork) -> Model:
    """The chain of a finite network, with no customer tagged. Its variables are an index and the nodes' lengths."""
    way_out = f"{command('passage')} with no states or actions, and {command('steady')}, take any network"
    for node in (network.nodes[index] for index in network.unbounded()):
        cause = f"this question needs a finite chain, and node '{node.name}' can hold any number of customers"
        raise NoChain(f"{cause}; give it a 'capacity'. {way_out}", node.place)
    if network.fitted:
        cause = "this question needs a Markov chain, and some of the network's times are not of phase type"
        raise NoChain(
            f"{cause}; give each as {{ mean, cv }} or as {command('fit')} prints it. {way_out}", network.place
        )
    most = Forecast(network, 0, 1.0, tagged=False).states_to_try(memory_limit(1) // BYTES_A_STATE, None)
    search = Search(network, 0, None, True, most)
    states = search.initial()
    rates = without_diagonal(search.moves(states)[:, OUTCOMES:])
    lengths = column_sums(network, search.tallies(states, state.CONTENTS), state.PRESENT)[:, 1:]
    values = np.column_stack([np.arange(len(states)), with_groups(network, lengths)]).astype(np.int64)
    variables = variables_of(["tagged_state", *(node.name for node in network.nodes)], values)
    return Model(network.origin, variables, (), listing=Listing(values, rates))
