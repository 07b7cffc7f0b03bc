import base64
import re

import hydra_passage as hp
import numpy as np
import pytest
from chains import random_rates, spread_over
from commands import ERLANG
from hydra_passage.sparse.binning import binned
from scipy import sparse, stats
from support import CONFIGS


@pytest.fixture
def erlang(tmp_path):
    path = tmp_path / "<b>&.mod"
    path.write_text(ERLANG)
    return lambda **constants: hp.passage(hp.load(path, **constants))


def test_the_panels_show_density_cdf_and_log_tail_with_quantiles(erlang):
    density, cumulative, tail = hp.plot(erlang()).axes
    law = stats.gamma(2)
    for panel, curve in ((density, law.pdf), (cumulative, law.cdf), (tail, law.sf)):
        t, values = panel.lines[0].get_data()
        assert values == pytest.approx(curve(t), abs=1e-9)
    assert tail.get_yscale() == "log"
    marks = np.array([line.get_xydata()[0] for line in cumulative.lines if len(line.get_xdata()) == 1])
    assert marks[:, 0] == pytest.approx(law.ppf([0.5, 0.9, 0.95, 0.99]))
    assert marks[:, 1].tolist() == [0.5, 0.9, 0.95, 0.99]


def test_an_overlay_is_labelled_by_what_differs(erlang):
    figure = hp.plot(erlang(mu=2, stages=3), erlang(mu=2, stages=4))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["stages=3", "stages=4"]
    assert figure.get_suptitle() == "<b>&.mod, mu=2"


@pytest.mark.parametrize(("suffix", "start"), [("PNG", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_the_suffix_chooses_the_format(erlang, tmp_path, suffix, start):
    hp.plot(erlang(), output=tmp_path / f"a.{suffix}")
    assert (tmp_path / f"a.{suffix}").read_bytes().startswith(start)


def test_measures_are_drawn_over_time_and_over_a_sweep():
    (panel,) = hp.plot({"t": [2, 0, 1], "measures": [{"name": "n", "mean": [4, 0, 1]}]}).axes
    assert panel.lines[0].get_xydata().tolist() == [[0, 0], [1, 1], [2, 4]]
    cases = [
        {"case": {"a": str(a), "b": str(b)}, "measures": [{"name": "n", "mean": a * b}]}
        for a in (1, 2)
        for b in (1, 2, 3)
    ]
    (panel,) = hp.plot({"cases": cases}).axes
    assert panel.get_xlabel() == "b"
    assert [line.get_ydata().tolist() for line in panel.lines] == [[1, 2, 3], [2, 4, 6]]


def test_a_property_is_drawn_against_its_own_constant():
    results = [{"property": "P=? [F<=T up]", "constants": {"T": t}, "value": t / 4} for t in (1, 2, 3)]
    (panel,) = hp.plot({"results": [*results, {"property": "S=? [up]", "value": 0.5}]}).axes
    assert (panel.get_xlabel(), panel.lines[0].get_xydata().tolist()) == ("T", [[1, 0.25], [2, 0.5], [3, 0.75]])


@pytest.mark.collective
@pytest.mark.parametrize("size", [2, 40, 1300])
def test_the_binned_matrix_is_the_histogram_of_the_permuted_one(team, size):
    rates = random_rates(size, size, density=min(0.5, 5 / size))
    matrix, owner = spread_over(team, rates), np.random.default_rng(size).integers(0, 5, size)
    counts, starts = binned(matrix, matrix.own_part(owner), 5)
    order, bins = np.argsort(owner, kind="stable"), counts.shape[1]
    rows, columns = np.nonzero((sparse.csr_array(rates).toarray() + np.eye(size))[np.ix_(order, order)])
    expected = np.zeros((bins, bins), int)
    np.add.at(expected, (rows * bins // size, columns * bins // size), 1)
    assert np.array_equal(counts, expected if team.rank == 0 else expected[:0])
    assert np.diff(starts).tolist() == np.bincount(owner, minlength=5).tolist()


def test_a_chain_file_shows_its_matrix_before_and_after_partitioning(tmp_path):
    chain = tmp_path / "tree.h5"
    nonzeros = hp.generate(CONFIGS / "tree.mod", chain)["nonzeros"]
    assert [len(panel.images) for panel in hp.plot(chain).axes] == [1, 0]
    with pytest.raises(hp.InputError, match="run hydra partition"):
        hp.plot(chain, parts=4)
    hp.partition(chain, 4)
    before, after, _ = hp.plot(chain).axes
    assert before.images[0].get_array().sum() == after.images[0].get_array().sum() == nonzeros
    assert after.get_title() == "in 4 parts, by metis"


def test_a_result_shows_itself_in_a_notebook(erlang):
    html = erlang()._repr_html_()
    assert f"{stats.gamma(2).median():.10g}" in html
    assert "&lt;b&gt;&amp;.mod" in html and "<b>" not in html
    assert base64.b64decode(re.search('base64,([^"]+)', html)[1]).startswith(b"\x89PNG")


@pytest.mark.collective
def test_one_rank_alone_may_show_a_result(team):
    result = hp.passage(CONFIGS / "tree.mod", times=[0.1], quantiles=[0.5], moments=0)
    shown = result._repr_html_() if team.rank == 0 else None
    assert "1.844882284" in team.broadcast(shown)
