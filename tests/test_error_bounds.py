"""The true error lies within the reported bound, for every method."""

import hydra_passage as hp
import numpy as np
import pytest
from examples import examples
from hard_models import KINDS, MARKOV_KINDS, Draws, seeded
from hydra_passage.equations import balance
from hypothesis import given, note
from hypothesis import strategies as st

MOST_HOPS, MOST_HOPS_WITH_MOMENTUM = 3e6, 1e5


def _passage(case, method, t, tolerance):
    result = hp.passage(case.model, source=[0], target=[case.target], method=method, tolerance=tolerance, moments=0)
    _, cdf, sf = result.curves(t)
    return result.method, [cdf, 1 - sf], result.error_bound


def _transient(case, method, t, tolerance):
    result = hp.transient(case.model, f"state = {case.target}", times=t, method=method, tolerance=tolerance)
    return result["method"], [result["measures"][0]["mean"]], result["error_bound"]


def trials(case, random):
    """For each question and method: the method that answered, its true error and its bound. A refusal has none."""
    tolerance = random.choice([1e-10, 1e-10, 1e-6, 1e-13])
    # One time alone is the harder test, since a bound is the greatest over the times.
    t = np.sort(case.times) if random.random() < 0.3 else random.choice(case.times, 1)
    truth = np.array([case.cdf(float(time)) for time in t])
    uniformized = ["uniformization"] * bool(case.rate and case.rate * t.max() < MOST_HOPS)
    for question, methods in ((_passage, ["auto", "euler", "laguerre"]), (_transient, ["auto", "euler"])):
        for method in methods + uniformized:
            try:
                used, values, bound = question(case, method, t, tolerance)
            except hp.RunError as refusal:
                assert method == "laguerre" and "does not converge" in str(refusal), refusal
                continue
            yield f"{question.__name__[1:]} {method}", used, np.abs(np.array(values) - truth).max(), bound


def assert_bounded(found):
    assert [trial for trial in found if not trial[2] <= trial[3]] == []
    # A bound that says nothing would pass the line above.
    assert all(bound < 1e-5 for _, used, _, bound in found if used in ("uniformization", "lattice"))
    assert all(bound < 0.5 for asked, _, _, bound in found if asked.startswith("passage"))


# Case 1219 has detail far earlier than the scale of its Laguerre series. The quick suite has one more of each kind.
@pytest.mark.parametrize(
    "seed", [*range(len(KINDS)), 1219, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(len(KINDS), 36))]
)
def test_the_true_error_of_a_known_case_is_within_the_bound(seed):
    assert_bounded(list(trials(seeded(seed), np.random.default_rng([seed, 1]))))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@examples(5)
@given(data=st.data())
def test_the_true_error_of_any_case_is_within_the_bound(kind, data):
    random = Draws(data.draw)
    case = KINDS[kind](random)
    note(f"times: {case.times.tolist()}")
    assert_bounded(list(trials(case, random)))


def fewer_products(case, random):
    """The same for the methods of fewer products. A case that is too long for one of them is asked about earlier."""
    tolerance = random.choice([1e-10, 1e-10, 1e-4, 1e-13])
    t = np.sort(case.times) if random.random() < 0.3 else random.choice(case.times, 1)
    for method, times in (("polynomial", np.minimum(t, MOST_HOPS_WITH_MOMENTUM / case.rate)), ("shift-invert", t)):
        truth = np.array([case.cdf(float(time)) for time in times])
        for question in (_passage, _transient):
            try:
                used, values, bound = question(case, method, times, tolerance)
            except hp.RunError as refusal:
                assert "fast rates round" in str(refusal) and case.rate * times.max() > 1e7, refusal
                continue
            assert used == method and bound <= tolerance + min(1e-11 + 1e-12 * case.rate * times.max(), 1e-5)
            yield f"{question.__name__[1:]} {method}", used, np.abs(np.array(values) - truth).max(), bound


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))])
def test_the_true_error_of_a_method_of_fewer_products_is_within_the_bound(seed, monkeypatch):
    # Every other round of the kinds makes its solves by iteration, as on a large chain.
    if seed // len(MARKOV_KINDS) % 2:
        monkeypatch.setattr(balance, "_MOST_ENTRIES", 0)
    assert_bounded(list(fewer_products(seeded(seed, MARKOV_KINDS), np.random.default_rng([seed, 2]))))
