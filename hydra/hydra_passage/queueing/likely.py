"""The likeliest queue lengths of a product-form network, listed or counted with no search."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import TooLarge
from hydra_passage.core.resources import memory_limit
from hydra_passage.core.spelling import option
from hydra_passage.model.model import Sources
from hydra_passage.queueing.network import Network, log_constants, traffic

_BATCH = 1 << 22
# Logarithms of weights are counted in steps of this size.
_STEP = 0.1
# The states of a passage take some thousand times the memory of its sources.
_BYTES_A_SOURCE = 1000


def likely_lengths(network: Network, customers: int, allowed: float) -> Sources:
    """The lengths with so many `customers`, or at most so many in an open network, but for a mass of `allowed`.

    They are chosen node by node. The normalising constant of the nodes to come gives each choice its exact
    probability, so the mass that is left out needs no subtraction.
    """
    nodes, flow = network.nodes, traffic(network)
    constants = [log_constants(nodes[first:], flow[first:], customers) for first in range(len(nodes) + 1)]
    if network.customers is None:
        constants = [np.logaddexp.accumulate(each) for each in constants]
    lengths, logs, lost = np.zeros((1, 0), np.int64), -constants[0][-1:], 0.0
    for k, node in enumerate(nodes):
        weights, share = node.log_weights(flow[k], customers), (allowed - lost) / (len(nodes) - k + 1)
        floor, parts = share / (8 * len(logs) * len(weights)), []
        for first in range(0, len(logs), step := max(_BATCH // len(weights), 1)):
            left = customers - lengths[first : first + step].sum(axis=1)[:, None] - np.arange(len(weights))
            chances = np.exp(
                logs[first : first + step, None]
                + weights
                + np.where(left < 0, -np.inf, constants[k + 1][np.maximum(left, 0)])
            )
            rows, counts = np.nonzero(chances > floor)
            parts.append((first + rows, counts, chances[rows, counts]))
            lost += float(chances.sum(where=chances <= floor))
            if _BYTES_A_SOURCE * sum(len(part[0]) for part in parts) > memory_limit(1):
                cause = f"the likely source states alone are too many for memory; raise {option('tolerance')}"
                raise TooLarge(cause, network.place)
        rows, counts, chances = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(chances)
        dropped = int(np.searchsorted(np.cumsum(chances[order]), 7 / 8 * share))
        lost, chosen = lost + float(chances[order[:dropped]].sum()), np.sort(order[dropped:])
        lengths = np.column_stack([lengths[rows[chosen]], counts[chosen]])
        logs, chances = logs[rows[chosen]] + weights[counts[chosen]], chances[chosen]
    return Sources(lengths, chances / chances.sum(), Bound(lost))


def likely_share(network: Network, most: int, allowed: float) -> float:
    """Of an open network's lengths with up to `most` customers, about the share that holds all but a mass `allowed`."""
    flow, bins = traffic(network), int((60 - 2 * math.log(allowed)) / _STEP)
    visited = [(node, visits) for node, visits in zip(network.nodes, flow, strict=True) if visits > 0]
    counts = np.ones(1)
    for node, visits in visited:
        logs = node.log_weights(visits, most)
        steps = np.minimum(np.round((logs.max() - logs) / _STEP), bins).astype(int)
        counts = np.convolve(counts, np.bincount(steps))[:bins]
    beyond = np.cumsum((counts * np.exp(-_STEP * np.arange(len(counts))))[::-1])[::-1]
    return min(float(counts[beyond > allowed * beyond[0]].sum()) / math.comb(most + len(visited), most), 1.0)
