"""A key of a network that is misspelt, or contradicts another, is refused with its line."""

import hydra_passage as hp
import pytest
from queueing import read

BASE = """kind = "network"
[classes]
gold = { priority = 1, timeout = { after = 5.0, retries = 1 } }
plain = {}
staff = { customers = 2, at = "rest" }
[nodes]
door = { rate = 9.0, discipline = "priority", routing = { desk = 1.0 }, classes = { gold = { arrivals = 1.0 }, plain = { arrivals = 2.0 } } }
desk = { rate = 5.0, servers = 2, capacity = 4, when_full = "block", routing = { both = 1.0 } }
both = { members = ["left", "right"], dispatch = "fork", need = 1, stagger = 0.1, classes = { staff = { routing = { rest = 1.0 } } } }
left = { rate = 7.0, copies = 2, dispatch = "shortest" }
right = { rate = 8.0, patience = 3.0 }
rest = { rate = 0.5, discipline = "delay", routing = { desk = 1.0 } }
[passage]
class = "gold"
"""  # noqa: E501

SLIPS = [
    ("priority = 1", "priorty = 1", 3, "did you mean 'priority'"),
    ("priority = 1", "priority = 1.5", 3, "whole number"),
    ("retries = 1", "retry = 1", 3, "did you mean 'retries'"),
    ("retries = 1", "retries = -1", 3, "from 0 to"),
    ("after = 5.0, ", "", 3, "after' is missing"),
    ("after = 5.0", "after = 0", 3, "above 0"),
    ("{ after = 5.0, retries = 1 }", "5.0", 3, "must be a table"),
    ("plain = {}", 'plain = { at = "door" }', 4, "give 'customers' too"),
    ("plain = {}", "plain = {}\nidle = {}", 5, "has no 'arrivals'"),
    ('at = "rest"', 'at = "rset"', 5, "did you mean 'rest'"),
    ('at = "rest"', 'at = "desk"', 8, "may turn away closed customers"),
    ("[classes]", "customers = 3\n[classes]", 2, "of which class"),
    ("[classes]", "timeout = { after = 1 }\n[classes]", 2, "of which class"),
    ("rate = 9.0", "rate = 9.0, arrivals = 1.0", 7, "of which class"),
    ("gold = { arrivals", "glod = { arrivals", 7, "did you mean 'gold'"),
    ("plain = { arrivals = 2.0", "staff = { arrivals = 2.0", 7, "closed class"),
    ("plain = { arrivals = 2.0", "plain = { servers = 2, arrivals = 2.0", 7, "unknown key"),
    ("plain = { arrivals = 2.0", "plain = { arrivals = 12.0", 7, "node 'door' is unstable"),
    ('"priority"', '"priorities"', 7, "did you mean 'priority'"),
    ("capacity = 4", "capacity = 1", 8, "includes those in service"),
    ("capacity = 4, ", "", 8, "needs a 'capacity'"),
    ('"block"', '"wait"', 8, "drop, block"),
    ("rate = 5.0", "classes = { gold = { rate = 5.0 } }", 8, "missing for the class 'plain'"),
    ("rate = 5.0", 'rate = 5.0, dispatch = "random"', 8, "needs a group"),
    ("rate = 5.0", "rate = 0.9", 8, "node 'desk' is unstable"),
    ("rate = 9.0", 'rate = 9.0, capacity = 3, when_full = "block"', 7, "only from outside"),
    ("need = 1", "need = 3", 9, "from 1 to 2"),
    ("need = 1", "fanout = 3", 9, "from 1 to 2"),
    ("need = 1", "fanout = 1, need = 2", 9, "from 1 to 1"),
    ("need = 1", 'cancel = "no"', 9, "true or false"),
    ("need = 1", "rate = 3.0", 9, "give it to the members"),
    ("need = 1", "capacity = 3", 9, "give it to the members"),
    ("need = 1", "copies = 3", 9, "give it to the members"),
    ('dispatch = "fork"', 'dispatch = "random"', 9, 'needs dispatch = "fork"'),
    ("stagger = 0.1", "stagger = -0.1", 9, "at least 0"),
    ('"right"]', '"rihgt"]', 9, "did you mean 'right'"),
    ('"right"]', '"left"]', 9, "again"),
    ('"right"]', '"both"]', 9, "leads back"),
    ("rest = 1.0", "rest = 0.5", 9, "closed class 'staff' it must sum to 1"),
    ("copies = 2", "copies = 0", 10, "whole number"),
    ("rate = 8.0", "rate = 8.0, routing = { rest = 1.0 }", 11, "give the routing to the group"),
    ("rate = 8.0", 'rate = 8.0, capacity = 2, when_full = "block"', 11, "tasks of a fork"),
    ("rate = 8.0", 'rate = 8.0, discipline = "ps"', 11, "service starts at once"),
    ("patience = 3.0", "patience = { mean = 3.0 }", 11, "cv"),
    ("patience = 3.0", "patients = 3.0", 11, "did you mean 'patience'"),
    ('class = "gold"', 'class = "gld"', 14, "did you mean 'gold'"),
    ('class = "gold"', 'from = "left"', 14, "member of 'both'"),
    ('class = "gold"', 'class = "gold"\nfrom = "rest"', 15, "no customer of the class 'gold'"),
    ('class = "gold"', 'to = "exit"', 14, "nobody leaves a closed class"),
    ('class = "gold"', 'measure = "queueing"\nto = "desk"', 15, "ends when service starts"),
    ('class = "gold"', 'measure = "waiting"', 14, "response, queueing"),
    ('class = "gold"', 'path = ["door", "desk"]', 14, "one class and plain queues"),
]


def test_the_network_that_the_slips_are_made_in_is_sound(caplog):
    assert len(read(BASE).network.nodes) == 6 and not caplog.records


@pytest.mark.parametrize(("old", "new", "line", "words"), SLIPS)
def test_a_slip_is_refused_with_its_line_and_cause(old, new, line, words):
    assert BASE.count(old) == 1
    with pytest.raises(hp.InputError) as refusal:
        read(BASE.replace(old, new))
    assert words in refusal.value.message and refusal.value.place.line == line


@pytest.mark.parametrize(
    ("node", "load"),
    [
        ('copies = 3, dispatch = "shortest", rate = 1.0, arrivals = 3.3', "1.1"),
        ('copies = 4, dispatch = "fork", rate = 1.0, arrivals = 1.2', "1.2"),
        ('copies = 3, dispatch = "fork", need = 2, rate = 1.0, arrivals = 1.5', "1"),
        ('members = ["a", "b"], dispatch = "shortest", arrivals = 5 }\na = { rate = 1 }\nb = { rate = 3', "1.25"),
        ('copies = 4, dispatch = "fork", fanout = 2, need = 1, cancel = false, rate = 1.0, arrivals = 2.0', "1"),
        ('service = { distribution = "lognormal", mean = 0.5, cv = 2 }, arrivals = { mean = 0.25, cv = 3 }', "2"),
    ],
)
def test_the_load_of_a_group_counts_its_tasks(node, load):
    with pytest.raises(hp.InputError, match=f"node 'q' is unstable: its load is {load},"):
        read(f'kind = "network"\n[nodes]\nq = {{ {node} }}')


def test_a_circle_of_blocking_is_refused_only_if_it_can_fill():
    def ring(customers):
        limit = 'rate = 1.0, capacity = 2, when_full = "block"'
        nodes = f"a = {{ {limit}, routing = {{ b = 1 }} }}\nb = {{ {limit}, routing = {{ a = 0.5, home = 0.5 }} }}"
        return (
            f'kind = "network"\ncustomers = {customers}\n[nodes]\nhome = {{ rate = 1, routing = {{ a = 1 }} }}\n{nodes}'
        )

    assert hp.passage(read(ring(3))).reach_probability == 1
    with pytest.raises(hp.InputError, match="'a' and 'b' can block each other for ever"):
        read(ring(4))


def test_a_class_may_be_switched_off_unless_it_is_tagged():
    own = "classes = { x = { arrivals = 0.0 }, y = { arrivals = 0.5 } }"
    text = f'kind = "network"\nclasses = {{ x = {{}}, y = {{}} }}\n[nodes]\nq = {{ rate = 1.0, {own} }}'
    assert hp.passage(read(text)).mean() == pytest.approx(2)
    assert hp.passage(read(text), method="simulation", samples=100_000).mean() == pytest.approx(2, rel=0.05)
    assert hp.steady(read(text), "length(q, x)")["measures"][0]["mean"] == 0
    with pytest.raises(hp.InputError, match="rate 0"):
        read(text, **{"passage.class": "x"})


def test_a_key_with_no_effect_draws_a_warning(caplog):
    read(BASE.replace('discipline = "priority", ', "").replace("rate = 0.5", "rate = 0.5, classes.gold.rate = 1"))
    assert "priorities have no effect" in caplog.text and "class 'gold' never reaches node 'rest'" in caplog.text
