"""Reads the single queues: kind = "mg1", "g-queue" and "feedback"."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from hydra_passage.core.errors import one_of
from hydra_passage.languages.toml.distributions import read_distribution
from hydra_passage.languages.toml.table import ROUNDING, Table
from hydra_passage.model.model import Origin
from hydra_passage.queueing.network import require_stable
from hydra_passage.queueing.queues import MG1, FeedbackQueue, GQueue

MOST_ROUNDS = 10_000
MOST_SERVERS = 10_000


def read_mg1(top: Table, origin: Origin) -> MG1:
    top.allow("kind", "arrival_rate", "service", "discipline", "measure", "demand")
    queue = MG1(
        origin,
        top.positive("arrival_rate"),
        read_distribution(top.table("service"), Path(origin.name).parent),
        top.choice("discipline", ("fcfs", "lcfs", "lcfs-pr", "ps"), "fcfs"),
        top.choice("measure", ("response", "queueing", "busy-period"), "response"),
        top.positive("demand") if "demand" in top else None,
        top.place("service"),
    )
    if queue.demand is not None and (queue.discipline, queue.measure) != ("ps", "response"):
        raise top.error("demand", 'applies only to the response time under discipline = "ps"')
    if queue.discipline == "ps" and queue.measure == "queueing":
        raise top.error("measure", "cannot be 'queueing' under processor sharing, where nobody queues; use 'response'")
    if queue.discipline == "ps" and queue.measure == "response" and queue.service.exponential_rate() is None:
        raise top.error("service", "must be exponential under processor sharing; the formula holds for M/M/1 only")
    require_stable(queue.load, "the queue", top.place("arrival_rate"))
    return queue


def read_g_queue(top: Table, origin: Origin) -> GQueue:
    keys = [f"{stream}_{part}" for stream in ("arrival", "service", "negative") for part in ("rate", "batch")]
    top.allow("kind", "servers", "modulation", *keys)
    modulation = _modulation(top) if "modulation" in top else ((0.0,),)
    columns = {}
    for key in keys:
        required = key in ("arrival_rate", "service_rate")
        listed = isinstance(top.values.get(key), list)
        column = top.numbers(key) if listed else (top.number(key, None if required else 0.0),) * len(modulation)
        if len(column) != len(modulation):
            raise top.error(key, f"has {len(column)} entries, but 'modulation' has {len(modulation)} phases")
        if required and not any(column):
            raise top.error(key, "must be above 0 in at least one phase")
        if key.endswith("batch") and max(column) >= 1:
            raise top.error(key, f"holds {max(column):g}; a batch parameter must be below 1")
        columns[key] = column
    queue = GQueue(origin, top.count("servers", MOST_SERVERS, 1), modulation, **columns, place=top.place("kind"))
    require_stable(queue.load, "the queue", top.place("arrival_rate"))
    return queue


def _modulation(top: Table) -> tuple[tuple[float, ...], ...]:
    from scipy.sparse.csgraph import connected_components

    matrix = np.array(top.rate_matrix("modulation"))
    for index, row in enumerate(matrix):
        if abs(math.fsum(row)) > ROUNDING * abs(row[index]):
            raise top.array("modulation").error(index, f"sums to {math.fsum(row):g}; a generator's rows sum to 0")
        row[index] = 0.0
        row[index] = -row.sum()
    if connected_components(matrix > 0, connection="strong")[0] > 1:
        raise top.error("modulation", "has phases that cannot all reach each other")
    return tuple(map(tuple, matrix.tolist()))


def read_feedback(top: Table, origin: Origin) -> FeedbackQueue:
    top.allow("kind", "service_rate", "arrival_rates", "classes", "rounds", "class")
    streams = [top.numbers("arrival_rates")] if "arrival_rates" in top or "classes" not in top else []
    classes, needs = top.table("classes", {}), {}
    for name in classes:
        table = classes.table(name)
        table.allow("arrival_rate", "rounds")
        needs[name] = _rounds(table)
        streams.append(tuple(table.number("arrival_rate") * share for share in needs[name]))
    rates = np.zeros(max(map(len, streams), default=0))
    for stream in streams:
        rates[: len(stream)] += stream
    arrivals = "classes" if "classes" in top else "arrival_rates"
    if not rates.any():
        raise top.error(arrivals, "needs an arrival rate above 0")
    if "class" in top and "rounds" in top:
        raise top.error("class", "replaces 'rounds'; give only one of them")
    if "class" in top:
        rounds = needs[one_of(top.text("class"), needs, "class", top.place("class"))]
    else:
        rounds = _rounds(top) if "rounds" in top else tuple((rates / rates.sum()).tolist())
    rounds = rounds[: int(np.flatnonzero(rounds)[-1]) + 1]
    queue = FeedbackQueue(origin, top.positive("service_rate"), tuple(rates.tolist()), rounds, top.place("rounds"))
    require_stable(queue.load, "the queue", top.place(arrivals))
    return queue


def _rounds(table: Table) -> tuple[float, ...]:
    """The probabilities of 1, 2, ... rounds, from an array of them or from one certain number."""
    if isinstance(table.values.get("rounds"), list):
        return table.probabilities("rounds")
    return (0.0,) * (table.count("rounds", MOST_ROUNDS) - 1) + (1.0,)
