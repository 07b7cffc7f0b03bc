"""Nets saved by PIPE, against a plain reading of their XML."""

from xml.etree import ElementTree

import hydra_passage as hp
import numpy as np
import pytest
from support import outside

FOLDER = outside("pnml")


def plain_steady_state(path):
    """The mean marking, by dense algebra on all markings. These nets have only plain arcs of weight 1."""
    net = ElementTree.parse(path).getroot()[0]
    places = [place.get("id") for place in net.iter("place")]
    arcs = [(arc.get("source"), arc.get("target")) for arc in net.iter("arc")]
    transitions = [
        (
            each.findtext("timed/value") == "true",
            float(each.findtext("rate/value")),
            np.array([arcs.count((place, each.get("id"))) for place in places]),
            np.array([arcs.count((each.get("id"), place)) for place in places]),
        )
        for each in net.iter("transition")
    ]
    markings = [tuple(int(place.findtext("initialMarking/value").split(",")[-1]) for place in net.iter("place"))]
    edges, tangible = [], []
    for source, marking in enumerate(markings):
        enabled = [each for each in transitions if np.all(marking >= each[2])]
        tangible.append(all(each[0] for each in enabled))
        for timed, rate, takes, gives in enabled:
            if timed == tangible[-1]:
                to = tuple(marking - takes + gives)
                markings += [to] * (to not in markings)
                edges.append((source, markings.index(to), rate))
    rates = np.zeros((len(markings),) * 2)
    for source, target, rate in edges:
        rates[source, target] += rate
    # Letting vanishing markings take time changes only their own share of the long run.
    step = np.eye(len(rates)) + (rates - np.diag(rates.sum(axis=1))) / (2 * rates.sum(axis=1).max())
    for _ in range(50):
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
    p = step[0] * tangible
    return sum(tangible), p @ np.array(markings) / p.sum()


@pytest.mark.parametrize("name", sorted({path.stem for path in FOLDER.glob("*.xml")} - {"courier"}))
def test_each_small_net_solves(name):
    states, means = plain_steady_state(FOLDER / f"{name}.xml")
    result = hp.steady(FOLDER / f"{name}.xml")
    assert result["states"] == states
    assert [row["mean"] for row in result["measures"][: len(means)]] == pytest.approx(means, abs=1e-9)


def test_the_flexible_manufacturing_system_has_its_published_size():
    assert hp.info(FOLDER / "fms.xml")["states"] == 54


def test_the_courier_protocol_has_its_published_size_and_loses_no_message():
    result = hp.steady(FOLDER / "courier.xml", ["throughput(t1 (r7))", "throughput(t34 (r10))"])
    sent, received = (row["mean"] for row in result["measures"])
    assert result["states"] == 11_700
    assert sent == pytest.approx(received, rel=1e-8) and sent > 1


def test_a_places_name_comes_before_anothers_id():
    by_name, by_id = hp.steady(FOLDER / "gspn1.xml", ["P1", "P0"])["measures"]
    assert by_name["mean"] == by_id["mean"]
