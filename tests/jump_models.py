"""Small semi-Markov models, and answers for them by dense linear algebra that shares no code with the solvers."""

import hydra_passage as hp
import numpy as np

# Each law as text, as a transform, and by its mean.
LAWS = [
    ("expLT(2.0, s)", lambda s: 2 / (2 + s), 0.5),
    ("erlangLT(3.0, 2, s)", lambda s: (3 / (3 + s)) ** 2, 2 / 3),
    ("0.25 * expLT(1, s) + 0.75 * pow(expLT(4, s), 3)", lambda s: 0.25 / (1 + s) + 0.75 * (4 / (4 + s)) ** 3, 0.8125),
    ("gammaLT(4.0, 2.5, s)", lambda s: (4 / (4 + s)) ** 2.5, 0.625),
    ("detLT(0.3, s) * expLT(5, s)", lambda s: np.exp(-0.3 * s) * 5 / (5 + s), 0.5),
    ("pow(uniformLT(0.25, 1, s), 2)", lambda s: ((np.exp(-s / 4) - np.exp(-s)) / (0.75 * s)) ** 2, 1.25),
]
SMOOTH = 3


class RandomChain:
    """An irreducible chain with self-loops, in which jump (i, j) has the law LAWS[law[i, j]]."""

    def __init__(self, seed, states=9, laws=None):
        random = np.random.default_rng(seed)
        weights = random.random((states, states)) * (random.random((states, states)) < 0.3)
        weights[np.arange(states), (np.arange(states) + 1) % states] += 0.3
        self.P = weights / weights.sum(axis=1, keepdims=True)
        self.law = random.integers(laws or len(LAWS), size=(states, states))
        sojourns = {(int(i), int(j)): LAWS[self.law[i, j]][0] for i, j in zip(*np.nonzero(self.P), strict=True)}
        self.model = hp.from_jumps(self.P, sojourns)
        self.means = (self.P * np.array([mean for *_, mean in LAWS])[self.law]).sum(axis=1)
        self.embedded = np.linalg.solve((np.eye(states) - self.P + 1).T, np.ones(states))

    def kernel(self, s):
        return self.P * np.array([transform(s) for _, transform, _ in LAWS])[self.law]

    def transform(self, s, start, targets, excluded=()):
        """Equation 9 of Harrison and Knottenbelt."""
        kernel = self.kernel(s) if s else self.P
        onward = kernel.copy()
        onward[:, [*targets, *excluded]] = 0
        return start @ np.linalg.solve(np.eye(len(start)) - onward, kernel[:, targets].sum(axis=1))


def transition(name, condition, action, timing):
    return f"\\transition{{{name}}}{{ \\condition{{{condition}}} \\action{{{action}}} {timing} }}\n"


def timed(transform, weight=1, priority=0):
    return f"\\weight{{{weight}}} \\priority{{{priority}}} \\sojourntimeLT{{ return {transform}; }}"


def model_file(folder, *transitions, target="n == 1", extra=""):
    """A DNAmaca model with the one variable n, which starts at 0."""
    body = "".join(transition(f"t{k}", *parts) for k, parts in enumerate(transitions))
    path = folder / "model.mod"
    head = "\\statevector{ \\type{int}{n} } \\initial{ n = 0; }"
    path.write_text(f"\\model{{ {head} {extra}\n{body}}}\n\\passage{{ \\targetcondition{{{target}}} }}\n")
    return path


def one_step(folder, transform, **options):
    return model_file(folder, ("n == 0", "next->n = 1;", timed(transform)), **options)


def within_band(simulated, cdf, times):
    """Whether the empirical CDF is as close as all but one in a million runs would be."""
    return np.abs(simulated.cdf(times) - cdf).max() <= np.sqrt(np.log(2e6) / (2 * len(simulated.samples)))
