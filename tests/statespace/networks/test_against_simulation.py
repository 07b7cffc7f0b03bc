"""The chain and the simulator share only a network's description. On random networks each checks the other."""

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.errors import TooLarge
from hydra_passage.queueing.relevance import Relevance, View
from hydra_passage.queueing.size import Forecast
from networks import random_networks

TIMES, TOLERANCE, MOST = np.array([0, 0.2, 0.5, 1, 2, 4, 8, np.inf]), 1e-7, 20_000
SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 2)) for seed in range(60)]


def solvable(seed, most=MOST):
    """The first random network whose whole chain is small, and in which most passages take time."""
    for text, source in random_networks(seed):
        if Forecast(source.network, 0, TOLERANCE, tagged=False).states <= most:
            try:
                law = hp.passage(source, max_states=10 * most, tolerance=TOLERANCE)
            except TooLarge:
                continue
            if law.cdf(0) < 0.9:
                return text, source, law


@pytest.mark.parametrize("seed", SEEDS)
def test_the_chain_lies_within_the_simulators_intervals(seed):
    text, source, law = solvable(seed)
    sampled = hp.passage(source, method="simulation", samples=300_000, seed=seed, confidence=0.99999)
    (low, high), cdf = sampled.cdf_interval(TIMES), law.cdf(TIMES)
    assert np.all((low - TOLERANCE <= cdf) & (cdf <= high + TOLERANCE)) and np.max(high - low) < 0.05, text
    losses = law.report.losses or {}
    assert sum(losses.values()) == pytest.approx(1 - law.reach_probability, abs=1e-9), text
    for cause, (least, most) in (sampled.report.loss_intervals or {}).items():
        assert least - TOLERANCE <= losses[cause] <= most + TOLERANCE, text
    seen = hp.steady(source, method="simulation", samples=500_000, seed=seed)
    solved = hp.steady(source, [row["name"] for row in seen["measures"]])
    assert solved["method"] != "simulation"
    for row, estimate in zip(solved["measures"], seen["measures"], strict=True):
        # One and a half widths of a 95% interval are over six standard errors.
        width = estimate["interval"][1] - estimate["interval"][0]
        assert abs(row["mean"] - estimate["mean"]) <= 1.5 * width + 1e-9, (row, estimate, text)


@pytest.mark.parametrize("seed", SEEDS)
def test_leaving_out_what_cannot_matter_changes_nothing(seed, monkeypatch):
    text, source, law = solvable(100 + seed, most=1500)
    everything = set(range(len(source.network.nodes)))
    monkeypatch.setattr(Relevance, "view", lambda self, kind, at: View(everything, set()))
    monkeypatch.setattr(Relevance, "alias", lambda self, kind, index: kind)
    monkeypatch.setattr(Relevance, "is_unjoined", lambda self, kind, index: False)
    monkeypatch.setattr(Relevance, "of_one_copy", lambda self: self.network)
    whole = hp.passage(source, max_states=2_000_000, tolerance=TOLERANCE)
    assert abs(law.cdf(TIMES) - whole.cdf(TIMES)).max() <= law.error_bound + whole.error_bound, text


def test_the_random_networks_have_every_feature():
    texts = "\n".join(next(random_networks(seed))[0] for seed in range(60))
    words = ["priority", "preemptive", "ps", "delay", "block", "random", "round-robin", "shortest", "fork", "queueing"]
    keys = ["patience", "capacity", "timeout", "customers", "members", "copies", "stagger", "to", "from"]
    assert all(f'"{word}"' in texts for word in words) and all(f"{key} = " in texts for key in keys)
    assert "cancel = false" in texts and "retries = 1" in texts
