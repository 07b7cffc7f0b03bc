"""Random models that fool an error estimate, each with its true CDF by means that share nothing with the solvers."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import hydra_passage as hp
import mpmath
import numpy as np
from hypothesis import strategies as st
from scipy import sparse, special, stats

mp = mpmath.MPContext()
mp.dps = 40
_BITS = 240


class Case(NamedTuple):
    """The passage from state 0 to the last state, which absorbs. `rate` is the greatest exit rate of a Markov chain."""

    model: object
    target: int
    cdf: Callable[[float], float]
    times: np.ndarray
    rate: float | None = None
    step: float | None = None


class Draws:
    """The methods of numpy's Generator that the models use, answered by hypothesis, so that each number shrinks."""

    def __init__(self, draw):
        self._draw = draw

    def integers(self, low, high=None, size=None):
        low, high = (0, low) if high is None else (low, high)
        one = np.vectorize(lambda low, high: self._draw(st.integers(int(low), int(high) - 1)), [int])
        return one(np.broadcast_to(low, () if size is None else size), high)[()]

    def random(self, size=None):
        # Round fractions would put a time within rounding of an atom, where the truth itself is in doubt.
        return (self.integers(100, size=size) + math.sqrt(0.5)) / 100

    def uniform(self, low, high, size=None):
        return low + (high - low) * self.random(size)

    def choice(self, options, size=None):
        return np.asarray(options)[self.integers(len(options), size=size)]


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(math.log(low), math.log(high), size))


def absorbed(rates, t):
    """The chance of being in the last state at time t, by a matrix exponential in whole numbers of 240 bits."""
    squarings = max(math.ceil(math.log2(rates.sum(axis=1).max() * t + 1e-300)), 0) + 12
    step = np.vectorize(lambda rate: int(Fraction(rate) * Fraction(t) * 2 ** (_BITS - squarings)), [object])(rates)
    step -= np.diag(step.sum(axis=1))
    total = term = np.identity(len(rates), object) * 2**_BITS
    for order in range(1, 18):
        term = (term @ step >> _BITS) // order
        total = total + term
    for _ in range(squarings):
        total = total @ total >> _BITS
    return total[0, -1] / 2**_BITS


def _rates(random, decomposable):
    """Rates over ten orders, or blocks that are joined by rare moves. Some have a trap, and so may never arrive."""
    n = random.integers(4, 8)
    links = (random.random((n, n)) < 0.3) | np.eye(n, k=1, dtype=bool)
    if decomposable:
        block = np.sort(random.integers(3, size=n))
        same = (block[:, None] == block) & (np.arange(n) < n - 1)
        rates = random.uniform(0.5, 3, (n, n)) * np.where(same, 1, log_uniform(random, 1e-10, 1e-3) * links)
    else:
        rates = log_uniform(random, 1e-4, 1e6, (n, n)) * links
    np.fill_diagonal(rates, 0)
    rates[-1] = 0
    if random.random() < 0.2:
        rates[n - 2], rates[0, -1] = 0, rates[0, 1]
    return rates


def _times_of(random, rates):
    live = rates.sum(axis=1) > 0
    inner = mp.matrix(rates[live][:, live].tolist())
    leaving = mp.diag([mp.fsum(row) for row in rates[live].tolist()])
    mean = float(mp.lu_solve(leaving - inner, mp.ones(int(live.sum()), 1))[0])
    return mean * np.append(log_uniform(random, 1e-7, 0.1), log_uniform(random, 0.1, 20, 2))


def markov(random, decomposable):
    rates = _rates(random, decomposable)
    model, rate = hp.from_generator(rates), rates.sum(axis=1).max()
    return Case(model, len(rates) - 1, lambda t: absorbed(rates, t), _times_of(random, rates), rate)


def erlang_jumps(random, decomposable):
    """The same chains with Erlang times. Each jump's stages are written out for the truth."""
    rates = _rates(random, decomposable)
    n, exits = len(rates), rates.sum(axis=1)
    stages = np.where(exits > 0, random.integers(1, 4, n), 1)
    chances, first = rates / np.maximum(exits, 1e-300)[:, None], np.cumsum([0, *stages])
    written_out = np.diag(np.repeat(exits * stages, stages)[:-1], 1)
    written_out[first[1:] - 1] = 0
    written_out[np.ix_(first[1:] - 1, first[:-1])] = chances * (exits * stages)[:, None]
    laws = [f"erlangLT({float(q * k)!r}, {k}, s)" if q else None for q, k in zip(exits, stages, strict=True)]
    return Case(hp.from_jumps(chances, laws), n - 1, lambda t: absorbed(written_out, t), _times_of(random, rates))


def ring(random):
    """Laps of many stages with a leak at the last, beside a fast switch. It may take several leaks, or a slow gate."""
    stages, leaks = int(log_uniform(random, 8, 200)), random.choice([1, 1, 3])
    leak, fast = log_uniform(random, 1e-6, 0.3), random.choice([0, 1]) * log_uniform(random, 10, 1e7)
    n = stages * leaks
    own = sparse.lil_array(sparse.eye_array(n + 1, k=1))
    for last in range(stages - 1, n, stages):
        own[last, last + 1], own[last, last + 1 - stages] = leak, 1 - leak
    if fast:
        switch = sparse.kron(sparse.diags_array(np.append(np.full(n, fast), 0.0)), np.array([[0, 1], [1, 0]]))
        both = sparse.lil_array(sparse.kron(own, np.eye(2)) + switch)
        both[2 * n - 1, 2 * n] = leak
        own = both[:-1, :-1]

    def cdf(t):
        # The stages end at the events of a Poisson process.
        first = max(int(t - 10 * math.sqrt(t) - 10), 0)
        chance, by_laps = mp.exp(first * mp.log(t) - t - mp.loggamma(first + 1)), {}
        for events in range(first, int(t + 10 * math.sqrt(t) + 40)):
            by_laps[events // stages] = by_laps.get(events // stages, 0) + chance
            chance *= t / mp.mpf(events + 1)
        p = mp.mpf(leak)
        fewer = (w * math.comb(m, k) * p**k * (1 - p) ** (m - k) for m, w in by_laps.items() for k in range(leaks))
        return float(1 - mp.fsum(fewer))

    times = stages * log_uniform(random, 0.5, min(3 * stages, 10 / leak), 3)
    return Case(hp.from_generator(sparse.csr_array(own)), own.shape[0] - 1, cdf, times, 1 + fast)


def erlang_line(random):
    """Many stages in a row, whose mass moves as one front, and then perhaps one far slower stage."""
    stages, rate = int(log_uniform(random, 10, 600)), log_uniform(random, 1e-3, 1e3)
    last = rate * log_uniform(random, 1e-7, 0.5) / stages
    rates = sparse.diags_array(np.append(np.full(stages, rate), last), offsets=1, format="csr")

    def cdf(t):
        r, s, t = mp.mpf(float(rate)), mp.mpf(float(last)), mp.mpf(t)
        done = mp.gammainc(stages, 0, r * t, regularized=True)
        return float(done - mp.exp(-s * t) * (r / (r - s)) ** stages * mp.gammainc(stages, 0, (r - s) * t, True))

    times = np.append(stages / rate * random.uniform(0.8, 1.5), log_uniform(random, stages / rate, 20 / last, 2))
    return Case(hp.from_generator(rates), stages + 1, cdf, times, float(rate))


def _retries(random, lap, after_laps, most_laps, mean_lap):
    """Each lap ends a stage with a small chance, and the passage takes several stages."""
    stages = random.choice([1, 1, 2, 12])
    chance = min(log_uniform(random, 1e-3, 50) * stages / most_laps, 0.5)
    jumps = np.diag(np.append(np.full(stages, 1 - chance), 0)) + np.diag(np.full(stages, chance), 1)

    def cdf(t):
        laps = np.arange(stages, int(1.5 * t / mean_lap) + 100)
        return float(stats.nbinom.pmf(laps - stages, stages, chance) @ after_laps(laps, t))

    times = mean_lap * log_uniform(random, 0.05 * most_laps, most_laps, 3)
    return Case(hp.from_jumps(jumps, [lap] * stages + [None]), stages, cdf, times)


def gamma_retries(random):
    """A lap is a fixed delay and then a gamma time. Either may be next to nothing."""
    fixed, shape = random.choice([0, 1]) * log_uniform(random, 0.1, 10), math.ceil(log_uniform(random, 0.3, 3000))
    rate = shape / log_uniform(random, 1e-3, 3) if fixed else shape / log_uniform(random, 0.1, 10)
    lap = f"detLT({float(fixed)!r}, s) * erlangLT({float(rate)!r}, {shape}, s)"

    def after_laps(laps, t):
        return special.gammainc(shape * laps, rate * np.maximum(t - fixed * laps, 0))

    return _retries(random, lap, after_laps, log_uniform(random, 10, 2000), fixed + shape / rate)


def uniform_retries(random):
    low, width = float(log_uniform(random, 0.1, 10)), float(log_uniform(random, 1e-4, 0.3))
    high = low * (1 + width)

    def irwin_hall(n, t):
        x = (Fraction(t) - n * Fraction(low)) / (Fraction(high) - Fraction(low))
        terms = ((-1) ** k * math.comb(n, k) * (x - k) ** n for k in range(math.floor(x) + 1))
        return float(x >= n or sum(terms) / math.factorial(n))

    lap = f"uniformLT({low!r}, {high!r}, s)"
    return _retries(random, lap, lambda laps, t: [irwin_hall(int(n), t) for n in laps], 60, low)


def two_delays(random):
    """A lap takes one of two fixed times, which lie on no lattice."""
    short, chance = float(log_uniform(random, 0.1, 10)), float(random.uniform(0.05, 0.95))
    long = short * (1 + float(log_uniform(random, 1e-5, 1)))
    lap = f"{chance!r} * detLT({long!r}, s) + (1 - {chance!r}) * detLT({short!r}, s)"

    def after_laps(laps, t):
        return stats.binom.cdf(np.floor((t - laps * short) / (long - short)), laps, chance)

    return _retries(random, lap, after_laps, log_uniform(random, 10, 3000), short)


def lattice(random):
    """Any graph, where each jump takes one of two whole numbers of steps. Some take none, and some times are steps."""
    n, step = int(random.integers(3, 6)), Fraction(random.choice(["1", "0.1", "1/3", "0.25", "7.5"]))
    weights = log_uniform(random, 1e-2, 1, (n, n)) * ((random.random((n, n)) < 0.5) | np.eye(n, k=1, dtype=bool))
    weights[:, -1] *= log_uniform(random, 1e-3, 1)
    jumps = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    jumps[-1] = 0
    lengths = random.integers([0, 1], [4, 9], (n, n, 2)) * random.choice([1, 1, 5])
    pairs = [(int(i), int(j)) for i, j in zip(*np.nonzero(jumps), strict=True)]
    laws = {
        pair: "0.25 * detLT({}, s) + 0.75 * detLT({}, s)".format(*(float(d * step) for d in lengths[pair].tolist()))
        for pair in pairs
    }
    instant = mp.matrix((0.25 * jumps * (lengths[..., 0] == 0)).tolist())
    closure, entries = (mp.eye(n) - instant) ** -1, []

    def cdf(t):
        for k in range(len(entries), int(t / step + 1e-9) + 1):
            supply = mp.zeros(1, n)
            supply[0] = int(k == 0)
            for i, j in pairs:
                for length, share in zip(lengths[i, j].tolist(), (0.25, 0.75), strict=True):
                    if 0 < length <= k:
                        supply[j] += entries[k - length][i] * jumps[i, j] * share
            entries.append(supply * closure)
        return float(mp.fsum(row[n - 1] for row in entries[: int(t / step + 1e-9) + 1]))

    times = np.append(float(step) * log_uniform(random, 1, 200, 2), float(step * int(random.integers(100))))
    return Case(hp.from_jumps(jumps, laws), n - 1, cdf, times, step=float(step))


KINDS = {
    "stiff": lambda random: markov(random, decomposable=False),
    "nearly-decomposable": lambda random: markov(random, decomposable=True),
    "stiff-semi-markov": lambda random: erlang_jumps(random, decomposable=False),
    "nearly-decomposable-semi-markov": lambda random: erlang_jumps(random, decomposable=True),
    "long-cycle": ring,
    "gamma-retries": gamma_retries,
    "uniform-retries": uniform_retries,
    "two-delays": two_delays,
    "lattice": lattice,
}


MARKOV_KINDS = {name: KINDS[name] for name in ("stiff", "nearly-decomposable", "long-cycle")} | {"line": erlang_line}


def seeded(seed, kinds=KINDS):
    """Seeds take the kinds in turn."""
    return list(kinds.values())[seed % len(kinds)](np.random.default_rng(seed))
