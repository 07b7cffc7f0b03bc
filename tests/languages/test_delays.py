"""What a \\delay may hold, and what is refused."""

import hydra_passage as hp
import pytest
from hydra_passage.distributions.families import Deterministic, Gamma, Uniform
from hydra_passage.distributions.lifetimes import Lognormal, Pareto, Weibull
from timer_models import delay, race, rate, timed

SOJOURN = "\\sojourntimeLT{ return detLT(1, s); }"


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("det(2 * (3 + max(1, 21)))", Deterministic(48)),
        ("gamma(2, 1.5)", Gamma(1.5, 2)),
        ("uniform(1, true ? 3 : -4)", Uniform(1, 3)),
        ("uniform(2, 2)", Deterministic(2)),
        ("weibull(1.2, 5e4)", Weibull(1.2, 5e4)),
        ("lognormal(0.04, 1.5)", Lognormal(0.04, 1.5)),
        ("pareto(2.5, exp(0))", Pareto(2.5, 1)),
    ],
)
def test_the_arguments_come_in_the_order_of_the_transforms(tmp_path, text, law):
    assert race(tmp_path, delay(text)).fitted == (law,)


@pytest.mark.parametrize("text", ["exp(2)", "erlang(2, 3)", "gamma(2, 300)"])
def test_stages_need_no_fit(tmp_path, text):
    assert race(tmp_path, delay(text)).fitted == ()


def test_a_constant_sets_a_delay(tmp_path):
    timed(tmp_path, "x", ("go", "!x", "x = 1", delay("det(d)")), more="\\constant{d}{1.0}")
    assert hp.load(tmp_path / "timed.mod", d=3).fitted == (Deterministic(3),)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (delay("det(x + 1)"), r"timed.mod:2:\d+: .*'delay' in the delay of 't1' must be constant"),
        (delay("det(0)"), r"takes no time; .*\\weight"),
        (delay("det(-1)"), "must not be negative"),
        (delay("uniform(2, 1)"), "before it starts"),
        (delay("erlang(2, 1.5)"), "the order is erlang"),
        (delay("weibul(1, 2)"), "did you mean 'weibull'"),
        (delay("weibull(1)"), "takes 2 arguments"),
        (delay("2"), r"one of exp\(rate\)"),
        (delay("det(1) + det(2)"), "one of"),
        (delay("detLT(1, s)"), "one of"),
        (delay("det(1)") + rate(1), r"both a \\delay and a \\rate"),
        (delay("det(1)") + "\\weight{1}", r"both a \\delay and a \\weight"),
        (delay("det(1)") + SOJOURN, r"both a \\delay and a \\sojourntimeLT"),
    ],
)
def test_a_faulty_delay_is_refused(tmp_path, rest, message):
    with pytest.raises(hp.InputError, match=message):
        race(tmp_path, rest)


def test_timers_and_sojourn_times_do_not_mix(tmp_path):
    with pytest.raises(hp.InputError, match=r"'t1' has a \\delay and 't2' a \\sojourntimeLT"):
        race(tmp_path, delay("det(1)"), "\\weight{1}" + SOJOURN)


def test_a_sojourn_time_against_a_rate_is_told_to_be_a_delay(tmp_path):
    with pytest.raises(hp.InputError, match=r"give 't2' a \\delay"):
        hp.passage(race(tmp_path, rate(1), "\\weight{1}" + SOJOURN), target="x")


def test_a_command_that_needs_rates_never_takes_a_timer_for_one(tmp_path):
    with pytest.raises(hp.InputError, match=r"'t1' has a \\delay"):
        hp.lumpable(race(tmp_path, delay("det(1)")), "x")
