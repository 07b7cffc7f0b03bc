"""A new family is one class and one entry in FAMILIES, and every method can then use it."""

import math
from dataclasses import dataclass

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.jit import bare_kernel
from hydra_passage.distributions.distribution import Family
from hydra_passage.distributions.families import FAMILIES
from hydra_passage.distributions.streams import exponential, uniform
from hydra_passage.simulation.queues import simulate_queue
from queueing import describe, law
from scipy import stats


@dataclass(frozen=True)
class Wald(Family):
    """The inverse Gaussian law: the time in which a Brownian motion with a drift covers a distance."""

    distance: float
    drift: float
    name, call, idle = "wald", ("waldLT", "drift", "distance"), (1, 1)
    limits = (
        ("distance", "gt", 0, "has the distance {}, which must be above 0"),
        ("drift", "ge", 0.01, "has the drift {}, which must be at least 0.01"),
    )

    def _logarithm(self, s):
        return -2 * s * self.distance / (np.sqrt(self.drift**2 + 2 * s) + self.drift)

    def transform(self, s):
        return np.exp(self._logarithm(s))

    def complement(self, s):
        return -np.expm1(self._logarithm(s))

    def moment_series(self, order):
        mean, spread = self.distance / self.drift, 1 / (2 * self.distance * self.drift)
        sums = [
            sum(math.perm(n + k, 2 * k) / math.factorial(k) * spread**k for k in range(n + 1)) for n in range(order)
        ]
        return np.array([mean**n * total / math.factorial(n) for n, total in enumerate([1, *sums])])

    def onset(self):
        return np.zeros((2, *np.shape(self.drift)))

    def envelope(self, frequency):
        square = self.drift**2 + 2j * frequency
        root, scale = np.sqrt(square).real, np.sqrt((1 + square.real / abs(square)) / 2)
        return self._logarithm(1j * frequency).real, Wald(self.distance * scale, root / scale)

    def durations(self):
        return np.array([0 * self.drift, self.distance / self.drift, self.distance * self.drift])

    def sample(self, count, random):
        return random.wald(self.distance / self.drift, self.distance**2, count)

    @staticmethod
    @bare_kernel
    def draw(parameters, random, lane):
        mean = parameters[0] / parameters[1]
        y = exponential(random, lane) * math.cos(math.pi * uniform(random, lane)) ** 2 / (parameters[0] * parameters[1])
        ratio = 1 + y + math.sqrt(y * (y + 2))
        return mean / ratio if uniform(random, lane) * (1 + ratio) < ratio else mean * ratio


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, max(FAMILIES) + 1, Wald)


TIMES = np.array([0.4, 1, 2.5, 6])
SERVICE = law("wald", distance=1.5, drift=2)
MODEL = r"""\model{
  \statevector{ \type{int}{n} } \initial{ n = 1; }
  \transition{go}{
    \condition{ n < 3 } \action{ next->n = n + 1; } \weight{ 1 }
    \sojourntimeLT{ return 0.25 * waldLT(2, n, s) + 0.75 * pow(waldLT(2, n / 3.0, s), 3); }
  }
}"""


def wald(distance, drift=2):
    return stats.invgauss(1 / (distance * drift), scale=distance**2)


def test_the_busy_period_of_its_queue_follows_takacs():
    """The density is the sum over n of P(n - 1 arrivals by t) / n times that of n services, which is Wald's again."""
    result = hp.exact(describe("mg1", arrival_rate=0.6, service=SERVICE, measure="busy-period"))
    density = sum(stats.poisson.pmf(n - 1, 0.6 * TIMES) / n * wald(1.5 * n).pdf(TIMES) for n in range(1, 60))
    np.testing.assert_allclose(result.pdf(TIMES), density, atol=1e-10)
    assert result.error_bound < 1e-10


def test_its_queue_has_pollaczek_and_khinchines_mean_and_agrees_with_the_simulator():
    queue, service = describe("mg1", arrival_rate=0.6, service=SERVICE), wald(1.5)
    result, observed = hp.exact(queue), simulate_queue(queue.system, 200_000)
    assert result.mean() == pytest.approx(service.mean() + 0.3 * service.moment(2) / (1 - 0.6 * service.mean()))
    assert abs(observed.cdf(TIMES) - result.cdf(TIMES)).max() < observed.error_bound < 0.02


def test_a_semi_markov_model_is_solved_stored_and_simulated(tmp_path):
    (model := tmp_path / "wald.mod").write_text(MODEL)
    question = {"source": "n == 1", "target": "n == 3"}
    hp.generate(model, tmp_path / "wald.h5")
    for source in (model, tmp_path / "wald.h5"):
        result = hp.passage(source, **question)
        np.testing.assert_allclose(result.cdf(TIMES), wald(3).cdf(TIMES), atol=1e-9)
        assert result.var() == pytest.approx(wald(3).var())
    assert stats.kstest(hp.simulate(model, samples=20_000, seed=1, **question).samples, wald(3).cdf).pvalue > 1e-3


def test_a_jump_matrix_is_simulated():
    model = hp.from_jumps([[0, 1], [0, 0]], "waldLT(2, 3, s)")
    assert stats.kstest(hp.simulate(model, target=[1], samples=20_000, seed=1).samples, wald(3).cdf).pvalue > 1e-3


def test_both_languages_refuse_parameters_beyond_its_limits():
    with pytest.raises(hp.InputError, match=r"has the drift 0\.001, which must be at least"):
        hp.from_jumps([[0, 1], [0, 0]], "waldLT(0.001, 3, s)")
    with pytest.raises(hp.InputError, match=r"has the drift 0\.001, which must be at least"):
        describe("mg1", arrival_rate=0.6, service=law("wald", distance=1, drift=0.001))
