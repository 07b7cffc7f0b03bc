"""The means and the reversed process of a queueing network, from its product form."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hydra_passage.analytic.measures import ProductForm
from hydra_passage.core.spelling import argument, command
from hydra_passage.languages.dnamaca.scope import Scope
from hydra_passage.output.records import Record
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.network import Network, traffic
from hydra_passage.queueing.totals import Totals, figure_name, figures


def network_means(
    network: Network, measures: Sequence[str] = (), described: GeneralNetwork | None = None
) -> list[Record]:
    """The means of expressions over the queue lengths, or of throughput(NODE), utilisation(NODE) or response(NODE).

    With no measures, it gives all four for every node. The network as it was `described` adds its other figures.
    """
    form, names = ProductForm(network), [node.name for node in network.nodes]
    named = {
        name if quantity == "length" else f"{quantity}({name})": float(column[index])
        for index, name in enumerate(names)
        for quantity, column in vars(form.nodes).items()
    }

    def mean(text: str) -> float:
        key, place = figure_name(text), argument("measures")
        if key not in named and described and key in (known := figures(described)):
            served, present = form.nodes.throughput[:, None], form.nodes.length[:, None]
            busy = served / [[node.rate] for node in network.nodes]
            finished = (
                served[network.start] if network.customers else np.array([sum(n.arrivals for n in network.nodes)])
            )
            total, size = known[key](Totals(served, served, 0 * served, present, busy, finished, 0 * finished))
            return total / size if size else 0.0
        return named[key] if key in named else form.mean(Scope(names)(text, place), place)

    return [{"name": text, "mean": mean(text)} for text in measures or named]


def network_form(network: Network, measures: Sequence[str]) -> Record:
    """The result of `product_form`. A route's reversed rate is its flow.

    The reversed network sends each flow back the way it came.
    """
    nodes, visits = network.nodes, traffic(network)
    general = [node for node in nodes if node.service is not None]
    if general:
        text = f"service at this FCFS node is not exponential; {command('steady')} still gives the means"
        violation = {"condition": "exponential-service", "automaton": general[0].name, "action": "", "state": {}}
        return {"product_form": False, "rates": {}, "violations": [{**violation, "message": text}], "measures": []}
    if network.customers is not None:
        visits *= network_means(network, [f"throughput({nodes[network.start].name})"])[0]["mean"]
    flows = {(k, onward): visits[k] * share for k, node in enumerate(nodes) for onward, share in node.routing}
    back: Record = {
        node.name: {"arrivals": float(visit * node.leaving), "routing": {}}
        for node, visit in zip(nodes, visits, strict=True)
    }
    for (source, onward), flow in flows.items():
        if flow > 0:
            back[nodes[onward].name]["routing"][nodes[source].name] = float(flow / visits[onward])
    rates = {f"{nodes[source].name}_to_{nodes[onward].name}": float(flow) for (source, onward), flow in flows.items()}
    means = network_means(network, measures)
    return {"product_form": True, "rates": rates, "violations": [], "measures": means, "reversed_routing": back}
