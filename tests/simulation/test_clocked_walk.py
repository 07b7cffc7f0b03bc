import pickle

import hydra_passage as hp
import numpy as np
import pytest
from hydra_passage.core.errors import InputError
from hydra_passage.core.parallel import Team
from hydra_passage.simulation.atoms import gather_atoms
from jump_models import model_file, timed
from scipy import integrate, special, stats
from scipy.linalg import expm
from simulation.piecewise import covers, generators, quadrature, state_at, transfer
from support import CONFIGS, hydra_json

SURE = {"confidence": 0.9999, "seed": 1}
FAIL, REPAIR = ("n == 0", "next->n = 1;"), ("n == 1", "next->n = 0;")


def machine(folder, up="\\rate{0.5}", down="\\rate{2}", **more):
    return model_file(folder, (*FAIL, up), (*REPAIR, down), **{"target": "0"} | more)


def takacs(x, horizon, failing=0.5, repairing=2.0):
    """P(downtime <= x) of a machine that starts up."""
    k = failing * repairing * (horizon - x)
    inner = integrate.quad(lambda y: np.exp(-repairing * y) * np.sqrt(k / y) * special.i1(2 * np.sqrt(k * y)), 0, x)
    return np.exp(-failing * (horizon - x)) * (1 + inner[0])


@pytest.mark.parametrize("kind", ["rates", "sojourns", "timers", "matrix", "jumps"])
def test_downtime_follows_the_formula_of_takacs(tmp_path, kind):
    timings = {"sojourns": (timed("expLT(0.5, s)"), timed("expLT(2, s)")), "timers": ("\\delay{exp(0.5)}", "\\rate{2}")}
    model, clock = machine(tmp_path, *timings.get(kind, ())), "3 * n"
    if kind == "matrix":
        model, clock = hp.from_generator([[-0.5, 0.5], [2, -2]]), "3 * state"
    if kind == "jumps":
        model, clock = hp.from_jumps([[0, 1], [1, 0]], {(0, 1): "expLT(0.5, s)", (1, 0): "expLT(2, s)"}), "3 * state"
    result, x = hp.simulate(model, source="init", clock=clock, horizon=4, **SURE), np.array([0, 0.1, 0.5, 1, 2, 3.5])
    assert covers(result, 3 * x, [takacs(each, 4) for each in x])
    assert result.report.atoms == [{"at": 0, "probability": result.cdf(0)}]
    assert result.pdf(0.3) == pytest.approx((takacs(0.11, 4) - takacs(0.09, 4)) / 0.06, rel=0.1)


def test_one_rate_throughout_gives_exactly_its_product_with_the_horizon(tmp_path):
    path = model_file(tmp_path, ("n < 3", "next->n = n + 1;", "\\rate{1}"), target="0")
    result = hp.simulate(path, clock="n < 3 ? 0.1 : 0.7", horizon=3.3, **SURE)
    (atom,) = result.report.atoms
    assert atom["at"] == 0.1 * 3.3 == result.ppf(0.1)
    assert covers(result, atom["at"], stats.poisson.cdf(2, 3.3))


@pytest.mark.parametrize("name", ["repair.mod", "pump.mod", "hedge.mod", "mg1.toml"])
def test_a_horizon_cuts_the_same_paths(name):
    whole = hp.simulate(CONFIGS / name, source="init", samples=2000)
    horizon = float(np.median(whole.samples)) * 1.001
    cut = hp.simulate(CONFIGS / name, source="init", samples=2000, horizon=horizon)
    assert np.array_equal(cut.samples, np.minimum(whole.samples, horizon))


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_cost_until_a_target_is_the_passage_of_a_rescaled_chain(tmp_path, seed, listed):
    rates = np.random.default_rng(seed).random((5, 5)).round(3) * (1 - np.eye(5))
    q, name = rates - np.diag(rates.sum(axis=1)), "state" if listed else "n"
    moves = [
        (f"n == {i}", f"next->n = {j};", f"\\rate{{{rates[i, j]}}}") for i, j in zip(*rates.nonzero(), strict=True)
    ]
    sets = {"source": f"{name} < 2", "target": f"{name} == 4", "exclude": f"{name} == 3", "weighting": "uniform"}
    model = hp.from_generator(q) if listed else model_file(tmp_path, *moves)
    result = hp.simulate(model, clock=f"2.5 - {name}", **sets, **SURE)
    scaled, x = q / (2.5 - np.arange(5))[:, None] * (np.arange(5) < 3)[:, None], [0.5, 1, 2, 4, 50]
    assert covers(result, x, [expm(scaled * each)[:2, 4].mean() for each in x])
    assert result.report.atoms == []


@pytest.mark.parametrize("listed", [False, True])
def test_a_deadlock_earns_until_the_horizon_and_an_exclusion_never_arrives(tmp_path, listed):
    moves, name = [("n == 0", f"next->n = {k};", "\\rate{1}") for k in (1, 2, 3)], "state" if listed else "n"
    model = hp.from_generator(np.outer([1, 0, 0, 0], [-3, 1, 1, 1])) if listed else model_file(tmp_path, *moves)
    asked = {"source": "init", "target": f"{name} == 1", "exclude": f"{name} == 2", "clock": f"{name} == 3"}
    result, left = hp.simulate(model, horizon=1, **asked, **SURE), np.exp(-3)
    atom = left + (1 - left) / 3
    assert covers(result, [0, 0.5, 1], [atom, atom + (np.exp(-1.5) - left) / 3, 1 - (1 - left) / 3])
    assert covers(hp.simulate(model, **asked, **SURE), [0, 9], 1 / 3)


def test_fixed_delays_give_atoms_and_a_sojourn_is_cut_at_the_horizon(tmp_path):
    for timings in (("\\delay{det(0.7)}", "\\delay{det(0.1)}"), (timed("detLT(0.7, s)"), timed("detLT(0.1, s)"))):
        result = hp.simulate(machine(tmp_path, *timings), clock="n", horizon=2.35, samples=100)
        assert result.report.atoms == [{"at": pytest.approx(0.25, abs=1e-14), "probability": 1}]


def test_a_passage_between_actions_earns_nothing_in_vanishing_states(tmp_path):
    moves = [(*FAIL, "\\rate{1}"), ("n == 1", "next->n = 2;", "\\weight{1}"), ("n == 2", "next->n = 0;", "\\rate{4}")]
    result = hp.simulate(
        model_file(tmp_path, *moves), start="t0", stop="t2", clock="2 * n - 3 + n / 2", horizon=0.5, **SURE
    )
    assert covers(result, [0.5, 0.999, 1], [1 - np.exp(-1), 1 - np.exp(-1.998), 1])


@pytest.mark.parametrize("listed", [False, True])
def test_a_negative_clock_is_refused_with_its_state(tmp_path, listed):
    model, name = (hp.from_generator([[-1, 1], [1, -1]]), "state") if listed else (machine(tmp_path), "n")
    with pytest.raises(InputError, match=rf"the clock '.*' is -1 in state \({name}=1\)"):
        hp.simulate(model, source="init", clock=f"1 - 2 * {name}", horizon=5)


def test_the_customer_of_a_plain_closed_network_can_have_a_clock():
    whole, doubled = (hp.simulate(CONFIGS / "tree.toml", clock=clock, samples=500) for clock in (None, "2 + 0 * q1"))
    assert np.array_equal(doubled.samples, 2 * whole.samples)


def test_samples_that_all_lie_in_one_atom_leave_the_mean_open(tmp_path):
    path = machine(tmp_path, "\\rate{1e-9}", target="n == 1")
    assert hp.simulate(path, clock="n", horizon=1, samples=1000).moment_interval(1) == (0, np.inf)
    low, high = hp.simulate(path, horizon=2, samples=1000).moment_interval(1)
    assert 1.99 < low < 2 - 2e-9 < high == pytest.approx(2)


def test_close_samples_are_not_taken_for_an_atom():
    samples = np.append(np.random.default_rng(1).random(1_000_000), 0.25 + 1e-10 * np.arange(-20, 20) / 20)
    assert gather_atoms(samples, [0.0], 1e-9).tolist() == [0.25]
    assert np.sum(samples == 0.25) == 40


QUEUE = """ctmc
const double lam; const int c; const int K = 3; const double price = 1;
module arrivals
  n : [0..K] init 0;
  [come] n < K -> lam : (n'=n+1);
  [go] n > 0 -> min(n, c) : (n'=n-1);
endmodule
module gate
  [go] c > 0 -> 1.5 : true;
endmodule
rewards "bill" true : price; endrewards
"""
DAY = {"time": [0, 1, 2], "lam": [3, 0, 1], "c": [1, 2, 0], "K": [3, 5, 4]}
ROWS = list(zip(DAY["lam"], DAY["c"], DAY["K"], strict=True))
T = np.array([0.25, 0.5, 1, 2, 4, 8])


def queue(folder):
    (folder / "queue.sm").write_text(QUEUE)
    return folder / "queue.sm"


def rows_on(states):
    return generators(states, lambda n, lam, c, k: [(n + 1, lam * (n < k)), (n - 1, 1.5 * min(n, c))], ROWS)


@pytest.mark.parametrize(("period", "at"), [(3, 0.5), (3, 1), (3, None), (None, 0), (None, 1.5)])
def test_a_schedule_agrees_with_dense_exponentials(tmp_path, period, at):
    rule = quadrature(DAY["time"], 3) if at is None else [(at, 1, 0)]
    curves = [(w, [1 - transfer(rows_on(range(3)), DAY["time"], period, t, x)[0].sum() for x in T]) for t, w, _ in rule]
    result = hp.simulate(queue(tmp_path), target="n = 3", schedule=DAY, period=period, at=at, **SURE)
    assert covers(result, T, np.average([curve for _, curve in curves], 0, [w for w, _ in curves]))
    assert result.reach_probability == 1


@pytest.mark.parametrize(("period", "at"), [(3, 0.5), (3, None), (None, 1.5)])
@pytest.mark.parametrize("start", [{"source": "n < 3"}, {"source": "n < 3", "weighting": "entry"}], ids=str)
def test_a_source_set_has_the_weights_of_its_moment(tmp_path, period, at, start):
    whole, curves = rows_on(range(6)), []
    for t, weight, _ in quadrature(DAY["time"], 3) if at is None else [(at, 1, 0)]:
        x = state_at(whole, DAY["time"], period, t)
        x = weight * (x[3:] @ whole[int(t)][3:, :3] if "weighting" in start else x[:3])
        curves.append([x.sum(), *((x @ transfer(rows_on(range(3)), DAY["time"], period, t, y)).sum() for y in T)])
    total, *left = np.sum(curves, axis=0)
    result = hp.simulate(queue(tmp_path), target="n = 3", schedule=DAY, period=period, at=at, **start, **SURE)
    assert covers(result, T, 1 - np.array(left) / total)


def test_start_actions_are_weighted_by_their_flux_over_the_period(tmp_path):
    whole, curves = rows_on(range(6)), []
    serving = generators(range(6), lambda n, lam, c, k: [(n + 1, lam * (n < k)), (None, 1.5 * min(n, c))], ROWS)
    for t, weight, row in quadrature(DAY["time"], 3):
        x = weight * state_at(whole, DAY["time"], 3, t) @ np.triu(whole[row], 1)
        curves.append([x.sum(), *((x @ transfer(serving, DAY["time"], 3, t, y)).sum() for y in T)])
    total, *left = np.sum(curves, axis=0)
    result = hp.simulate(queue(tmp_path), start="come", stop="go", schedule=DAY, period=3, **SURE)
    assert covers(result, T, 1 - np.array(left) / total)


def test_a_timer_has_its_age_at_the_moment_of_the_start(tmp_path):
    """Repairs begin only in the first row, and take two phases."""
    moves = (*FAIL, "\\rate{r}"), (*REPAIR, "\\delay{erlang(1, 2)}")
    path = model_file(tmp_path, *moves, extra="\\constant{r}{1}", target="n == 0")
    rows = [np.array([[-r, r, 0], [0, -1, 1], [1, 0, -1]]) for r in (3, 0)]
    x = state_at(rows, [0, 1], 4, 3)[1:]
    result = hp.simulate(path, source="n == 1", schedule={"time": [0, 1], "r": [3, 0]}, period=4, at=3, **SURE)
    assert covers(result, T, x @ [stats.gamma.cdf(T, 2), stats.expon.cdf(T)] / x.sum())


def test_a_path_is_dead_only_if_no_later_row_can_move_it(tmp_path):
    schedule = {"time": [0, 1, 2], "lam": [0, 1, 0], "c": [0, 0, 0]}
    assert covers(hp.simulate(queue(tmp_path), target="n = 1", schedule=schedule, **SURE), np.inf, 1 - np.exp(-1))
    assert hp.simulate(queue(tmp_path), target="n = 1", schedule=schedule, period=3).reach_probability == 1


def test_paths_that_circle_under_the_last_row_never_arrive(tmp_path):
    schedule = {"time": [0, 1], "lam": [1, 1], "c": [0, 1], "K": [3, 1]}
    result = hp.simulate(queue(tmp_path), target="n = 2", schedule=schedule, samples=4000, **SURE)
    assert covers(result, np.inf, stats.poisson.sf(1, 1))


def test_a_clock_can_be_scheduled(tmp_path):
    schedule = {"time": [0, 1], "lam": [1, 1], "c": [1, 1], "price": [2, 0.5]}
    result = hp.simulate(queue(tmp_path), schedule=schedule, period=3, at=0.5, clock="bill", horizon=4, samples=100)
    assert result.report.atoms == [{"at": 0.5 * 2 + 2 * 0.5 + 2 + 0.5 * 0.5, "probability": 1}]


def test_a_timer_keeps_its_age_at_a_change_and_its_delay_cannot_be_scheduled(tmp_path):
    moves = (*FAIL, "\\delay{det(wait)}"), (*FAIL, "\\rate{r}")
    path = model_file(tmp_path, *moves, extra="\\constant{wait}{2.5} \\constant{r}{1}")
    result = hp.simulate(path, schedule={"time": [0, 1], "r": [0, 0.5]}, period=2, at=0.25, **SURE)
    assert covers(result, [0.75, 1.25, 2.499, 2.5], [0, 1 - np.exp(-0.25), 1 - np.exp(-0.5), 1])
    assert [atom["at"] for atom in result.report.atoms] == [pytest.approx(2.5, abs=1e-14)]
    with pytest.raises(InputError, match="changes the delay or the priority of 't0'"):
        hp.simulate(path, schedule={"time": [0, 1], "wait": [1, 2]})


def test_a_change_can_make_a_state_vanish(tmp_path):
    path = model_file(tmp_path, ("n == 0 && open", "next->n = 1;", "\\weight{1}"), extra="\\constant{open}{0}")
    asked = {"schedule": {"time": [0, 2], "open": [0, 1]}, "at": 0.5, "samples": 10}
    assert set(hp.simulate(path, **asked).samples) == set(hp.simulate(path, stop="t0", **asked).samples) == {1.5}


def test_a_semi_markov_model_takes_no_schedule(tmp_path):
    path = model_file(tmp_path, (*FAIL, timed("detLT(d, s)")), extra="\\constant{d}{1}")
    with pytest.raises(InputError, match="a schedule needs a Markov chain"):
        hp.simulate(path, schedule={"time": [0, 1], "d": [1, 2]})


@pytest.mark.collective
def test_a_seed_gives_the_same_samples_on_any_ranks(tmp_path):
    listed = hp.from_generator([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
    for model, asked in ((queue(tmp_path), {"schedule": DAY, "period": 3, "clock": "n"}), (listed, {"clock": "state"})):
        asked |= {"source": "init", "horizon": 2, "samples": 1001}
        result = pickle.loads(pickle.dumps(hp.simulate(model, **asked)))
        assert np.array_equal(result.samples, hp.simulate(model, comm=Team(), **asked).samples)


def test_the_command_takes_a_clock_and_a_target_that_is_false(tmp_path):
    flags = "--source", "n >= 0", "--target", "false", "--clock", "n", "--horizon", 1, "--times", 0
    record = hydra_json("simulate", machine(tmp_path, target="n == 1"), *flags)
    assert [atom["at"] for atom in record["atoms"]] == [0, 1]
    assert record["cdf"][0] == pytest.approx(0.8 * np.exp(-0.5), abs=record["error_bound"])
