"""TOML files: constants, and errors that name their line."""

import random
import re
from dataclasses import replace

import hydra_passage as hp
import pytest
from hydra_passage.core.errors import InputError
from queueing import describe, law, read
from support import CONFIGS

TREE = (CONFIGS / "tree.toml").read_text()
OPEN = (CONFIGS / "open-tree.toml").read_text()


def refusal(text, **constants):
    with pytest.raises(InputError) as caught:
        read(text, **constants)
    return str(caught.value)


def line_of(text, piece):
    return text[: text.index(piece)].count("\n") + 1


def test_constants_set_top_level_and_nested_keys():
    changes = {"customers": 9, "nodes.q2.rate": ".5", "passage.to": "q5", "passage.path": ["q1", "q2"]}
    network = hp.load(CONFIGS / "tree.toml", **changes).system
    assert (network.customers, network.nodes[1].rate, network.end, network.path) == (9, 0.5, 4, (0, 1))


@pytest.mark.parametrize(
    ("text", "old", "new", "words"),
    [
        (TREE, "customers = 6", "custmers = 6", "did you mean 'customers'"),
        (TREE, "customers = 6", "customers = 0", "whole number"),
        (TREE, "customers = 6", "customers = 2.5", "whole number"),
        (TREE, "customers = 6", "customers = true", "must be a number"),
        (TREE, "customers = 6", "customers = = 6", "not valid TOML"),
        (TREE, '"network"', '"netwrk"', "did you mean 'network'"),
        (TREE, "rate = 5.0", "rat = 5.0", "did you mean 'rate'"),
        (TREE, "rate = 5.0", "rate = -5.0", "'nodes.q2.rate' is -5"),
        (TREE, "rate = 5.0", "rate = nan", "finite"),
        (TREE, "rate = 5.0", "rate = 1" + "0" * 400, "finite"),
        (TREE, "rate = 5.0", 'rate = "fast"', "must be a number"),
        (TREE, "q2 = { rate = 5.0, ", "q2 = {  ", "'nodes.q2.rate' is missing"),
        (TREE, "rate = 5.0", "rate = 5.0, arrivals = 1", "for open networks"),
        (TREE, "q5 = 1.0", "q55 = 1.0", "did you mean 'q5'"),
        (TREE, "q3 = 0.5", "q3 = 0.6", "sums to 1.1"),
        (TREE, "q3 = 0.5", "q3 = 0.4", "sums to 0.9"),
        (TREE, "q5 = 1.0", "q2 = 1", "'q2' never return"),
        (TREE, 'to = "q1"', 'to = "exit"', "nobody leaves"),
        (TREE, 'to = "q1"', 'path = ["q1", "q5"]', "cannot follow 'q1'"),
        (TREE, 'to = "q1"', 'path = ["q1", "q2"]\nto = "q1"', "must end where"),
        (OPEN, "rate = 3.0", "rate = 1.2", "node 'app' is unstable: its load is 1,"),
        (OPEN, "rate = 3.0", "rate = 3.0, routing = { app = 1 }", "can never leave"),
        (OPEN, 'to = "exit"', 'to = "web"', "cannot be reached"),
    ],
)
def test_a_slip_is_refused_with_its_line_and_cause(text, old, new, words):
    message = refusal(text.replace(old, new))
    assert message.startswith(f"model.toml:{line_of(text, old)}:")
    assert words in message


def test_a_bad_constant_is_blamed_on_its_flag():
    assert refusal(TREE, custmers="3").startswith("custmers: unknown key 'custmers'; did you mean 'customers'")
    assert refusal(TREE, **{"nodes.q1.rate": "0"}).startswith("nodes.q1.rate: ")
    assert "not a table" in refusal(TREE, **{"customers.many": "1"})


def test_lines_are_found_in_every_form_of_table():
    text = """kind = "mg1"  # a [comment] with "quotes" and key = value
"arrival_rate" = 0.1
[service]
distribution = '''mixture'''
weights = [
  0.5,  # half
  0.5,
]
[[service.components]]
distribution = "exponential"
rate = 1
[[service.components]]
distribution = "phase-type"
initial = [1, 0]
generator = [[-2, 1],
             [0, -3]]
"""
    assert read(text).system.load == pytest.approx(0.1 * (0.5 + 0.5 * (0.5 + 0.5 / 3)))
    assert refusal(text.replace("rate = 1", "rate = 0")).startswith("model.toml:11:1: 'service.components[0].rate'")
    assert refusal(text.replace("0, -3", "4, -3")).startswith("model.toml:16:14: 'service.components[1].generator[1]'")
    assert refusal(text.replace("  0.5,\n", '  "x",\n')).startswith("model.toml:7:3: 'service.weights[1]'")
    assert refusal(text.replace("0.1", "-1")).startswith("model.toml:2:1: ")


EXPONENTIAL = law("exponential", rate=1)
G_QUEUE = {"arrival_rate": 1, "service_rate": 2}


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("mg1", {"arrival_rate": 1.5, "service": EXPONENTIAL}, "its load is 1.5"),
        ("mg1", {"arrival_rate": 0.1, "service": law("uniform", low=2, high=1)}, "above 'low'"),
        ("mg1", {"arrival_rate": 0.1, "service": law("erlang", shape=1.5, rate=1)}, "whole number"),
        ("mg1", {"arrival_rate": 0.1, "service": law("phase-type", initial=[1], generator=[[0]])}, "never ends"),
        ("mg1", {"arrival_rate": 0.1, "service": law("deterministic", value=1), "discipline": "ps"}, "M/M/1 only"),
        ("mg1", {"arrival_rate": 0.1, "service": EXPONENTIAL, "demand": 1}, "applies only"),
        ("g-queue", {**G_QUEUE, "arrival_batch": 0.75}, "its load is 2"),
        ("g-queue", {**G_QUEUE, "service_batch": 1}, "below 1"),
        ("g-queue", {**G_QUEUE, "modulation": [[-1, 2], [1, -1]]}, "sums to 1"),
        ("g-queue", {**G_QUEUE, "modulation": [[0, 0], [1, -1]]}, "reach each other"),
        ("g-queue", {**G_QUEUE, "negative_rate": [1, 2]}, "has 2 entries"),
        ("feedback", {"service_rate": 2, "arrival_rates": [1, 1]}, "its load is 1.5"),
        ("feedback", {"service_rate": 9, "arrival_rates": [1], "rounds": [0.5, 0.6]}, "sums to 1.1"),
        ("feedback", {"service_rate": 9, "arrival_rates": []}, "is empty"),
    ],
)
def test_a_queue_outside_its_conditions_is_refused_with_the_figure(kind, keys, words):
    with pytest.raises(InputError, match=words) as caught:
        describe(kind, **keys)
    assert caught.value.place.line


KEYWORDS = re.compile(r'((?:kind|discipline|distribution|measure) = )"([^"]*)"|(to = )"(exit)"|(rate = )"(passive)"')
MIXTURE = """kind = "mg1"
arrival_rate = 0.1
discipline = "lcfs-pr"
measure = "busy-period"
service = { distribution = "mixture", weights = [1], components = [{ distribution = "erlang", shape = 2, rate = 1 }] }
"""


@pytest.mark.parametrize("case", [str.upper, str.title])
def test_the_formats_own_words_may_have_any_letter_case(case):
    def respelt(match):
        key, word = filter(None, match.groups())
        return f'{key}"{case(word)}"'

    def meaning(text):
        described = read(text).description
        if hasattr(described, "automata"):
            return [(automaton.moves, automaton.passive) for automaton in described.automata]
        return replace(described, origin=None)

    texts = [path.read_text() for path in CONFIGS.glob("*.toml")]
    for text in [*texts, MIXTURE, OPEN.replace("rate = 3.0", 'rate = 3.0, discipline = "ps"')]:
        changed = KEYWORDS.sub(respelt, text)
        assert changed != text and meaning(changed) == meaning(text)


def test_a_name_of_the_files_own_keeps_its_letter_case():
    assert read(OPEN.replace("app", "Exit").replace('"exit"', '"Exit"')).system.end == 1
    assert "unknown node 'WEB'" in refusal(OPEN.replace('"web"', '"WEB"'))
    text = (CONFIGS / "tandem-automata.toml").read_text().replace("rate = 2.0", 'rate = "Passive"')
    assert read(text, **{"constants.Passive": "2"}).automata.automata[1].passive == {"move"}


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_any_value_in_place_of_a_word_is_read_or_refused(path):
    choices, text = random.Random(path.stem), path.read_text()
    words = list(re.finditer(r'"[^"\n]*"', text))
    for _ in range(40):
        word = choices.choice(words)
        mixed = "".join(choices.choice([letter.lower(), letter.upper()]) for letter in word[0])
        value = choices.choice([mixed, mixed, '""', "1", "true", "[]", "{}", '"İ"', '"Exit"', '"PASSIVE"'])
        try:
            described = read(text[: word.start()] + value + text[word.end() :])
        except InputError as error:
            assert error.place.line
        else:
            assert type(described) is type(read(text))
