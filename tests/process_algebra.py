"""PEPA's rules applied term by term, with every copy kept apart, and random models to apply them to.

A term is ("leaf", name), ("coop", left, actions, right), ("hide", body, actions) or ("array", body, n, actions).
"""

from collections import Counter

import numpy as np


class Illegal(Exception):
    """A reachable state has a passive action with no partner, or one with no apparent rate."""


def random_model(rng):
    """The activities of each derivative, as (action, rate, passive, next), and a system equation."""
    rules = {}
    for family in "PQR":
        names = [f"{family}{k}" for k in range(rng.choice([1, 2, 2, 3]))]
        passive = {action for action in "ab" if family != "P" and rng.random() < 0.4}
        for k, name in enumerate(names):
            here = passive ^ {"a"} if rng.random() < 0.1 else passive
            nexts = [names[(k + 1) % len(names)], *rng.choices(names, k=rng.randrange(3))]
            actions = rng.choices("aabbc", k=len(nexts))
            rules[name] = [
                (action, rng.choice([0.5, 1.0, 2.0, 3.0]), action in here, to)
                for action, to in zip(actions, nexts, strict=True)
            ]

    def actions(chance):
        return tuple(action for action in "ab" if rng.random() < chance)

    def term(size):
        if size == 1:
            found = ("leaf", rng.choice(list(rules)))
        else:
            left = rng.randrange(1, size)
            found = ("coop", term(left), actions(0.7), term(size - left))
        if rng.random() < (0.4, 0.1, 0)[min(size, 3) - 1]:
            found = ("array", found, rng.choice([2, 3]) if size == 1 else 2, actions(0.3))
        return ("hide", found, actions(0.5)) if rng.random() < 0.1 else found

    return rules, term(rng.choice([1, 2, 2, 3]))


def text_of(rules, system):
    def written(term):
        kind, body, *rest = term
        if kind == "leaf":
            return body
        if kind == "coop":
            return f"({written(body)} <{', '.join(rest[0])}> {written(rest[1])})"
        if kind == "hide":
            return f"({written(body)} / {{{', '.join(rest[0])}}})"
        return f"({written(body)}[{rest[0]}][{', '.join(rest[1])}])"

    lines = [
        f"{name} = {' + '.join(f'({a}, {rate}{tail}).{to}' for a, rate, tail, to in _with_tails(activities))};"
        for name, activities in rules.items()
    ]
    return "\n".join([*lines, written(system)])


def _with_tails(activities):
    return [(action, rate, " * T" * passive, to) for action, rate, passive, to in activities]


def unfolded(term):
    kind, body, *rest = term
    if kind == "array":
        whole = copy = unfolded(body)
        for _ in range(rest[0] - 1):
            whole = ("coop", whole, rest[1], copy)
        return whole
    if kind == "coop":
        return kind, unfolded(body), rest[0], unfolded(rest[1])
    return term if kind == "leaf" else (kind, unfolded(body), *rest)


def leaves(term):
    return [term[1]] if term[0] == "leaf" else leaves(term[1]) + (leaves(term[3]) if term[0] == "coop" else [])


def steps(rules, term):
    """Each (action, rate, passive, next term, what the leftmost leaf does or None)."""
    kind, body, *rest = term
    if kind == "leaf":
        return [(action, rate, passive, ("leaf", to), action) for action, rate, passive, to in rules[body]]
    left = steps(rules, body)
    if kind == "hide":
        return [("tau" if a in rest[0] else a, r, p, (kind, to, *rest), own) for a, r, p, to, own in left]
    shared, other = rest
    right = steps(rules, other)
    found = [(a, r, p, (kind, to, shared, other), own) for a, r, p, to, own in left if a not in shared]
    found += [(a, r, p, (kind, body, shared, to), None) for a, r, p, to, _ in right if a not in shared]
    for action in shared:
        sides = [[step for step in side if step[0] == action] for side in (left, right)]
        if any(len({step[2] for step in side}) > 1 for side in sides):
            raise Illegal
        if all(sides):
            apparent = [(side[0][2], sum(step[1] for step in side)) for side in sides]
            passive, least = min(apparent)
            for _, r, _, to, own in sides[0]:
                for _, s, _, that, _ in sides[1]:
                    rate = r / apparent[0][1] * s / apparent[1][1] * least
                    found.append((action, rate, passive, (kind, to, shared, that), own))
    return found


def derive(rules, system, most=400):
    """The states, and their rates under each (action, leftmost leaf's action). None if there are too many."""
    states, number, rates = [unfolded(system)], {unfolded(system): 0}, Counter()
    for source, state in enumerate(states):
        for action, rate, passive, to, own in steps(rules, state):
            if passive:
                raise Illegal
            if number.setdefault(to, len(states)) == len(states):
                states.append(to)
            rates[action, own, source, number[to]] += rate
        if len(states) > most:
            return None
    matrices = {}
    for (action, own, source, target), rate in rates.items():
        matrices.setdefault((action, own), np.zeros((len(states),) * 2))[source, target] += rate
    return states, matrices


def generator_of(rates):
    return rates - np.diag(rates.sum(axis=1))
