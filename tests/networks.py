"""General networks for the tests: from their text, and at random."""

import logging

import numpy as np
from hydra_passage.core.errors import InputError
from queueing import read, written


def network(text):
    return read(f'kind = "network"\n{text}')


def text_of(keys):
    """A network's keys as TOML, with a line for each node or class."""
    plain = [f"{key} = {written(value)}" for key, value in keys.items() if key in ("customers", "timeout")]
    for table in (name for name in ("classes", "nodes", "passage") if name in keys):
        plain += [f"[{table}]", *(f"{key} = {written(value)}" for key, value in keys[table].items())]
    return "\n".join(plain)


def general(**keys):
    return network(text_of(keys))


class Dice:
    """Draws the keys of a small network in which every time has exact phases, and most queues are finite."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def chance(self, p):
        return bool(self.random.random() < p)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def time(self, mean, phased=0.2):
        mean = round(mean * self.random.uniform(0.6, 1.6), 3)
        return {"mean": mean, "cv": self.pick(0.75, 1.8) if self.chance(phased) else 1.0}

    def station(self, classes, may_block):
        discipline = self.pick("fcfs", "fcfs", "fcfs", "priority", "preemptive", "ps", "delay")
        node = {"discipline": discipline, "service": self.time(0.7)}
        servers = 1 if discipline == "delay" else self.pick(1, 1, 2)
        node |= {} if discipline == "delay" else {"servers": servers}
        if self.chance(0.85):
            node |= {"capacity": servers + self.pick(0, 1, 1, 2)}
            node |= {"when_full": "block"} if may_block and self.chance(0.5) else {}
        if discipline not in ("ps", "delay") and self.chance(0.3):
            node["patience"] = self.time(1.5, 0.1)
        if len(classes) > 1 and self.chance(0.4):
            node["classes"] = {self.pick(*classes): {"service": self.time(0.5)}}
        return node

    def node(self, name, nodes, classes, may_block, depth=0):
        shape = self.pick("station", "station", "copies", "members") if depth < 2 else "station"
        shape = "station" if depth and self.chance(0.5) else shape
        dispatch, size = self.pick("random", "round-robin", "shortest", "fork", "fork"), self.pick(2, 2, 2, 3)
        may_block &= shape == "station" or dispatch != "fork"
        nodes[name] = node = {} if shape == "members" else self.station(classes, may_block)
        if shape == "members":
            size = 2
            node["members"] = [f"{name}_{k}" for k in range(size)]
            for member in node["members"]:
                self.node(member, nodes, classes, may_block, depth + 1)
        if shape != "station":
            node |= {"dispatch": dispatch} | ({"copies": size} if shape == "copies" else {})
        if shape != "station" and dispatch == "fork":
            fanout = self.pick(size, size, size - 1)
            node |= {"fanout": fanout, "need": self.pick(fanout, 1), "cancel": self.chance(0.65)}
            node |= {"stagger": self.time(0.3, 0.1)} if self.chance(0.3) else {}

    def keys(self):
        names, nodes = ["a", "b", "c"][: self.pick(1, 2, 2, 2, 3)], {}
        classes = {name: {"priority": self.pick(0, 1)} for name in ["x", "y"][: self.pick(1, 2)]}
        for name in names:
            self.node(name, nodes, list(classes), name != "a" or self.chance(0.2))
        for kind, own in classes.items():
            visits = {name: nodes[name].setdefault("classes", {}).setdefault(kind, {}) for name in names}
            is_closed = self.chance(0.3)
            if self.chance(0.3):
                own["timeout"] = {"after": self.time(2.5, 0.1), "retries": self.pick(0, 1)}
            if is_closed:
                own |= {"customers": self.pick(1, 2, 3), "at": f"home_{kind}"}
                nodes[own["at"]] = {"rate": 0.8, "discipline": self.pick("delay", "fcfs"), "routing": {"a": 1.0}}
            for name in [] if is_closed else sorted({"a", self.pick("a", *names)}):
                visits[name]["arrivals"] = self.time(2.0 if name == "a" else 4.0, 0.15)
            for name, onward in zip(names, [*names[1:], own.get("at")], strict=True):
                routing = {onward: 1.0} if onward else {}
                if self.chance(0.3) and (other := self.pick(*names)) != onward:
                    routing = {**({onward: 0.75 if is_closed else 0.6} if onward else {}), other: 0.25}
                visits[name]["routing"] = routing
        passage = {"class": self.pick(*classes)} if self.chance(0.6) else {}
        passage |= {"from": self.pick(*names)} if self.chance(0.4) else {}
        passage |= self.pick({}, {}, {}, {"measure": "queueing"}, {"to": self.pick(*names)})
        return {"classes": classes, "nodes": nodes, "passage": passage}


def random_networks(seed):
    """The text and source of one sound network after another."""
    dice = Dice(seed)
    while True:
        text = text_of(dice.keys())
        logging.disable(logging.WARNING)
        try:
            source = network(text)
        except InputError:
            continue
        finally:
            logging.disable(logging.NOTSET)
        yield text, source
