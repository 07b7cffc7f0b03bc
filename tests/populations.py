"""Unbounded models with known answers, and seeded random finite ones with a generator of their own."""

import itertools
from dataclasses import dataclass

import hydra_passage as hp
import numpy as np
import scipy.linalg
import scipy.special


def written(language, variables, moves, kind="int"):
    """A model from its initial values and its moves (name, guard, rate, changes). The guards are in C's syntax."""
    if language == "dnamaca":
        rules = "".join(
            f"\\transition{{{name}}}{{\\condition{{{guard}}}\\action{{"
            + "".join(f"next->{v} = {v} + ({step});" for v, step in changes.items())
            + f"}}\\rate{{{rate}}}}}\n"
            for name, guard, rate, changes in moves
        )
        initial = "".join(f"{name} = {value};" for name, value in variables.items())
        return f"\\model{{\\statevector{{\\type{{{kind}}}{{{', '.join(variables)}}}}}\\initial{{{initial}}}\n{rules}}}"
    rules = "".join(
        f"[{name}] {guard.replace('&&', '&')} -> {rate} : "
        + " & ".join(f"({v}' = {v} + ({step}))" for v, step in changes.items())
        + ";\n"
        for name, guard, rate, changes in moves
    )
    declared = "".join(f"{name} : int init {value};\n" for name, value in variables.items())
    return f"ctmc\nmodule m\n{declared}{rules}endmodule\n"


def model(language, variables, moves, kind="int"):
    return hp.loads(written(language, variables, moves, kind), language=language)


def birth_and_death(birth, death, start=0):
    return {"n": start}, [("birth", "n >= 0", birth, {"n": 1}), ("death", "n > 0", death, {"n": -1})]


def tandem(arrivals=1.0, first=2.0, second=1.6):
    moves = [
        ("arrive", "a >= 0", arrivals, {"a": 1}),
        ("pass", "a > 0", first, {"a": -1, "b": 1}),
        ("leave", "b > 0", second, {"b": -1}),
    ]
    return {"a": 0, "b": 0}, moves


def busy_period_cdf(arrivals, service, t):
    """By the ballot theorem: the walk of a Poisson number of steps first comes down at step 2k + 1."""
    k, up = np.arange(4000), arrivals / (arrivals + service)
    catalan = scipy.special.gammaln(2 * k + 1) - scipy.special.gammaln(k + 1) - scipy.special.gammaln(k + 2)
    chances = np.exp(catalan + k * np.log(up) + (k + 1) * np.log1p(-up))
    return scipy.special.gammainc(2 * k + 1, (arrivals + service) * np.asarray(t, float)[:, None]) @ chances


@dataclass
class RandomModel:
    """Two or three counts in a box, which random reactions change. They mostly drift towards 0."""

    source: hp.Source
    names: list
    states: np.ndarray
    rates: np.ndarray
    initial: np.ndarray

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)
        names = list("xyz"[: random.integers(2, 4)])
        top, size = (19, 7)[len(names) - 2], len(names)
        steps = [*np.eye(size, dtype=int), *-np.eye(size, dtype=int), *random.integers(-2, 3, (2, size))]
        states = np.array(list(itertools.product(range(top + 1), repeat=size)))
        rates, moves = np.zeros((len(states), len(states))), []
        for number, step in enumerate(step for step in steps if step.any()):
            speed = round(float(random.uniform(0.5, 3) * (1 if step.sum() < 0 else random.choice([0.03, 0.3]))), 4)
            by = int(np.argmin(step)) if step.min() < 0 and random.random() < 0.6 else None
            guard = " && ".join(f"{v} + ({d}) >= 0 && {v} + ({d}) <= {top}" for v, d in zip(names, step, strict=True))
            changes = {v: d for v, d in zip(names, step, strict=True) if d}
            moves.append((f"r{number}", guard, speed if by is None else f"{speed} * {names[by]}", changes))
            rows = np.flatnonzero(((states + step >= 0) & (states + step <= top)).all(axis=1))
            columns = np.ravel_multi_index((states[rows] + step).T, [top + 1] * size)
            rates[rows, columns] += speed * (1 if by is None else states[rows, by])
        start = random.integers(0, 3, size)
        source = model("dnamaca", dict(zip(names, start.tolist(), strict=True)), moves)
        return cls(source, names, states, rates, 1.0 * (states == start).all(axis=1))

    def where(self, condition):
        columns = dict(zip(self.names, self.states.T, strict=True))
        return eval(condition, {}, columns)

    def generator(self, moving=True):
        return (self.rates - np.diag(self.rates.sum(axis=1))) * np.reshape(moving, (-1, 1))

    def at(self, t, moving=True, start=None):
        return (self.initial if start is None else start) @ scipy.linalg.expm(self.generator(moving) * t)

    def steady(self):
        equations = self.generator().T
        equations[0] = 1
        return np.linalg.solve(equations, np.eye(len(equations))[0])

    def passage(self, start, targets, excluded):
        """The CDF, as a function. A source that is a target is left first, so the sources get copies of their own."""
        size, moving = len(start), ~targets & ~excluded
        sources = np.flatnonzero((start > 0) & ~excluded)
        generator = np.zeros((size + len(sources),) * 2)
        generator[:size, :size], generator[size:, :size] = self.generator(moving), self.rates[sources]
        generator[size:, size:] = -np.diag(self.rates[sources].sum(axis=1))
        return lambda t: (start[sources] @ scipy.linalg.expm(generator * t)[size:, :size]) @ (targets & ~excluded)
