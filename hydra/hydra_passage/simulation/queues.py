"""Simulates the queues of TOML files themselves, customer by customer, as a check on their formulas and chains."""

from __future__ import annotations

import math

import numpy as np

from hydra_passage.core.errors import RunError
from hydra_passage.core.jit import kernel
from hydra_passage.distributions.families import Deterministic
from hydra_passage.queueing import MG1, FeedbackQueue, System
from hydra_passage.results.passage_time import Curves, PassageTime
from hydra_passage.results.report import Report

SIMULATED = (MG1, FeedbackQueue)
_BATCHES = 40
_STANDARD_ERRORS = 5.0
_LONGEST_QUEUE = 1 << 20


class Observed(PassageTime):
    """The empirical law of one long run. `error_bound` is five standard errors of the CDF, by batch means."""

    def __init__(self, times: np.ndarray) -> None:
        super().__init__("simulation")
        if len(times) < 10 * _BATCHES:
            raise RunError(f"the simulation saw only {len(times)} passages; ask for more samples")
        self._batches = np.sort(times[len(times) % _BATCHES :].reshape(_BATCHES, -1))
        self.reach_probability = float(np.isfinite(self._batches).mean())
        self.report = Report(samples=self._batches.size)

    def _curves(self, t: np.ndarray) -> Curves:
        def below(times: np.ndarray) -> np.ndarray:
            # A sum of fixed delays may round to just above the time that it equals.
            counts = [np.searchsorted(batch, times * (1 + 1e-9), side="right") for batch in self._batches]
            return np.array(counts) / self._batches.shape[1]

        shares, width = below(t), self._quantile_guess(0.5) / 50
        spread = shares.std(axis=0, ddof=1).max() / math.sqrt(_BATCHES) + 1 / self._batches.size
        self.error_bound = max(self.error_bound, _STANDARD_ERRORS * float(spread))
        cdf = shares.mean(axis=0)
        return Curves((below(t + width).mean(axis=0) - cdf) / width, cdf, 1 - cdf)

    def _quantile_guess(self, p: float) -> float:
        return float(self._batches[np.isfinite(self._batches)].mean()) or 1.0

    def _quantile(self, p: float) -> float:
        return float(np.quantile(self._batches, p, method="inverted_cdf"))

    def _moment(self, order: int) -> float:
        return float((self._batches**order).mean())

    def _lst(self, s: np.ndarray) -> np.ndarray:
        finite = self._batches[np.isfinite(self._batches)]
        return np.array([np.exp(-point * finite).sum() / self._batches.size for point in s])


def simulate_queue(description: System, samples: int = 1_000_000, seed: int = 0) -> Observed:
    """Observes `samples` passages of one of the kinds in SIMULATED, after a tenth as many to warm up."""
    random, count = np.random.default_rng(seed), samples + samples // 10
    if isinstance(description, FeedbackQueue):
        rounds = 1 + random.choice(len(description.rounds), count, p=description.rounds)
        times = _feedback(np.cumsum(description.arrival_rates), description.service_rate, rounds, random)
    else:
        assert isinstance(description, MG1)
        times = _mg1(description, count, random)
    return Observed(times[len(times) // 11 :])


def _mg1(queue: MG1, count: int, random: np.random.Generator) -> np.ndarray:
    if queue.discipline == "ps" and queue.measure == "response":
        demands = (queue.service if queue.demand is None else Deterministic(queue.demand)).sample(count, random)
        return _shared(queue.arrival_rate, 1 / queue.service.mean(), demands, random)
    gaps, services = random.exponential(1 / queue.arrival_rate, count), queue.service.sample(count, random)
    waits, periods = _one_server(gaps, services, queue.discipline != "fcfs", queue.discipline == "lcfs-pr")
    if queue.measure == "busy-period":
        return periods
    return waits + services[: len(waits)] * (queue.measure == "response")


@kernel
def _one_server(gaps: np.ndarray, services: np.ndarray, newest_first: bool, preempts: bool) -> tuple:
    """Each customer's time out of service, and the length of each busy period. The clock restarts with each period."""
    count = len(gaps)
    waits, periods, left, since = np.zeros(count), np.zeros(count), services.copy(), np.zeros(count)
    line = np.empty(count, np.int64)
    arriving = finished = complete = 0
    while arriving < count - 1:
        serving, now, head, tail = arriving, 0.0, 0, 0
        arriving, arrival = arriving + 1, gaps[arriving]
        while serving >= 0:
            if arrival < now + left[serving]:
                if arriving == count - 1:
                    return waits[:complete], periods[:finished]
                waiter = arriving
                if preempts:
                    left[serving] -= arrival - now
                    waiter, serving, now = serving, arriving, arrival
                line[tail], since[waiter] = waiter, arrival
                tail, arriving, arrival = tail + 1, arriving + 1, arrival + gaps[arriving]
                continue
            now, serving = now + left[serving], -1
            if head < tail:
                serving = line[tail - 1] if newest_first else line[head]
                head, tail = (head, tail - 1) if newest_first else (head + 1, tail)
                waits[serving] += now - since[serving]
        periods[finished], finished, complete = now, finished + 1, arriving
    return waits[:complete], periods[:finished]


@kernel
def _shared(arrivals: float, rate: float, demands: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One customer rejoins as soon as it leaves, and so finds the others as any arrival would."""
    times, others = demands.copy(), 0
    for sample, left in enumerate(demands):
        while left > 0:
            total = arrivals + rate * others / (others + 1)
            served = min(left, random.standard_exponential() / (total * (others + 1)))
            times[sample] += served * others
            left -= served
            if left > 0:
                others += 1 if random.random() * total < arrivals else -1
    return times


@kernel
def _feedback(cumulative: np.ndarray, rate: float, rounds: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The line holds each customer's rounds to go. The observed customer rejoins as soon as it leaves."""
    line, times = np.empty(_LONGEST_QUEUE, np.int64), np.zeros(len(rounds))
    head = tail = 0
    for sample in range(len(rounds)):
        for _ in range(rounds[sample]):
            place = tail
            while True:
                times[sample] += random.standard_exponential() / (cumulative[-1] + rate)
                needs = 1 + np.searchsorted(cumulative, (1 - random.random()) * (cumulative[-1] + rate))
                if needs > len(cumulative):
                    if head == place:
                        break
                    needs, head = line[head % len(line)] - 1, head + 1
                if needs:
                    line[tail % len(line)], tail = needs, tail + 1
    return times
