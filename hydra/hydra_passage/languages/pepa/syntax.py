"""The grammar of PEPA. From tightest to loosest, the operators are arrays and hiding, prefix, choice, cooperation."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import takewhile

from hydra_passage.languages import infix
from hydra_passage.languages.infix import Grammar, Postfix
from hydra_passage.languages.tokens import Cursor, Source, Token, scan

DEEPEST_BRACKET = 150
_PATTERN = re.compile(
    r"(?P<comment>(?://|%)[^\n]*|/\*(?s:.*?)\*/)|(?P<unclosed>/\*(?s:.*))"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\w*)|(?P<name>[^\W\d][\w']*|\u22a4)"
    r"|(?P<symbol>\|\||[-+*/\\^<>=(){}\[\].,;#])|(?P<other>\S)"
)
_RATES = Grammar({"+": 1, "-": 1, "*": 2, "/": 2, "^": 4}, {"-": 3, "+": 3}, right_associative=("^",))


@dataclass(frozen=True, eq=False)
class Constant:
    token: Token


@dataclass(frozen=True, eq=False)
class Prefix:
    """`token` is the action."""

    token: Token
    rate: Postfix
    then: Term


@dataclass(frozen=True, eq=False)
class Choice:
    token: Token
    options: tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class Parallel:
    """`actions` is None for <*>."""

    token: Token
    left: Term
    actions: tuple[Token, ...] | None
    right: Term


@dataclass(frozen=True, eq=False)
class Hide:
    token: Token
    body: Term
    actions: tuple[Token, ...]


@dataclass(frozen=True, eq=False)
class Array:
    token: Token
    body: Term
    size: Postfix
    actions: tuple[Token, ...]


Term = Constant | Prefix | Choice | Parallel | Hide | Array


def operands(term: Term) -> tuple[Term, ...]:
    if isinstance(term, Prefix):
        return (term.then,)
    if isinstance(term, Choice):
        return term.options
    if isinstance(term, Parallel):
        return term.left, term.right
    return () if isinstance(term, Constant) else (term.body,)


def subterms(root: Term, guarded: bool = True) -> list[Term]:
    """`root` and all its parts, each before its own parts. Without `guarded`, none that follows a prefix."""
    found = [root]
    for term in found:
        if guarded or not isinstance(term, Prefix):
            found += operands(term)
    return found


@dataclass
class File:
    rates: list[tuple[Token, Postfix]] = field(default_factory=list)
    processes: list[tuple[Token, Term]] = field(default_factory=list)
    system: Term | None = None


def _tokenize(source: Source) -> Cursor:
    tokens = scan(source, _PATTERN)
    for token in tokens:
        if token.kind == "unclosed":
            raise token.error("this comment has no closing */")
        if token.kind == "number":
            try:
                float(token.text.replace("_", "?") if token.text.isascii() else "")
            except ValueError:
                raise token.error(f"'{token.text[:40]}' is not a well-formed number, such as 120 or 1.5e-3") from None
    return Cursor(tokens)


def parse_file(source: Source) -> File:
    cursor, file = _tokenize(source), File()
    while cursor.accept("#") or (cursor.token.kind == "name" and cursor.ahead(1).text in ("=", "(")):
        name = cursor.expect_kind("name", "a name to define")
        cursor.expect("=")
        if _defines_a_rate(name, cursor):
            file.rates.append((name, infix.parse(cursor, _RATES)))
        else:
            file.processes.append((name, _cooperation(cursor, 0)))
        cursor.expect(";")
    if not cursor.done:
        file.system = _cooperation(cursor, 0)
        cursor.accept(";")
        cursor.expect_kind("end", "a cooperation operator, or the end of the file after the system equation")
    return file


def parse_term(source: Source) -> Term:
    cursor = _tokenize(source)
    term = _cooperation(cursor, 0)
    cursor.expect_end()
    return term


def parse_rate(source: Source) -> Postfix:
    cursor = _tokenize(source)
    postfix = infix.parse(cursor, _RATES)
    cursor.expect_end()
    return postfix


def _defines_a_rate(name: Token, cursor: Cursor) -> bool:
    """The case of the name decides, unless the body plainly is of the other kind."""
    ahead = map(cursor.ahead, range(len(cursor.tokens) - cursor.position))
    body = list(takewhile(lambda token: token.text != ";", ahead))
    first = next((index for index, token in enumerate(body) if token.text != "("), None)
    if first is None:
        return not name.text[0].isupper()
    activity = first > 0 and cursor.ahead(first + 1).text == ","
    if not name.text[0].isupper():
        if activity:
            raise name.error(f"the component name '{name.text}' must begin with an upper-case letter")
        return True
    numeric = body[first].kind == "number" or body[first].text[:1].islower()
    return numeric and not activity and all(token.text != "." for token in body)


def _cooperation(cursor: Cursor, depth: int) -> Term:
    term = _choice(cursor, depth)
    while operator := cursor.accept("<", "||"):
        actions: tuple[Token, ...] | None = ()
        if operator.text == "<" and cursor.accept("*"):
            cursor.expect(">")
            actions = None
        elif operator.text == "<":
            actions = _actions(cursor, ">")
        term = Parallel(operator, term, actions, _choice(cursor, depth))
    return term


def _choice(cursor: Cursor, depth: int) -> Term:
    options = [_prefixed(cursor, depth)]
    while cursor.accept("+"):
        options.append(_prefixed(cursor, depth))
    return options[0] if len(options) == 1 else Choice(options[0].token, tuple(options))


def _at_activity(cursor: Cursor) -> bool:
    name, following = cursor.ahead(1), cursor.ahead(2)
    if cursor.token.text != "(" or name.kind != "name":
        return False
    return following.text == "," or (name.text[0].islower() and following.kind in ("name", "number"))


def _prefixed(cursor: Cursor, depth: int) -> Term:
    activities = []
    while _at_activity(cursor):
        cursor.take()
        action = cursor.take()
        cursor.expect(",")
        activities.append((action, infix.parse(cursor, _RATES)))
        cursor.expect(")")
        cursor.expect(".")
    term = _suffixed(cursor, depth)
    for action, rate in reversed(activities):
        term = Prefix(action, rate, term)
    return term


def _suffixed(cursor: Cursor, depth: int) -> Term:
    term: Term
    if bracket := cursor.accept("("):
        if depth >= DEEPEST_BRACKET:
            raise bracket.error(f"brackets are nested more than {DEEPEST_BRACKET} deep; name some of the parts")
        term = _cooperation(cursor, depth + 1)
        if not cursor.accept(")"):
            raise cursor.token.unexpected("an operator or ')'")
    else:
        term = Constant(cursor.expect_kind("name", "a component or an activity"))
    while operator := cursor.accept("/", "\\", "["):
        if operator.text != "[":
            opener = cursor.accept("<") or cursor.expect("{")
            term = Hide(operator, term, _actions(cursor, ">" if opener.text == "<" else "}"))
            continue
        size, actions = infix.parse(cursor, _RATES), tuple[Token, ...]()
        if cursor.accept(","):
            cursor.expect("{")
            actions = _actions(cursor, "}")
            cursor.expect("]")
        elif cursor.expect("]") and cursor.accept("["):
            actions = _actions(cursor, "]")
        term = Array(operator, term, size, actions)
    return term


def _actions(cursor: Cursor, closer: str) -> tuple[Token, ...]:
    names: list[Token] = []
    while not cursor.accept(closer):
        if names and not cursor.accept(","):
            raise cursor.token.unexpected(f"',' or '{closer}'")
        names.append(cursor.expect_kind("name", "an action"))
    return tuple(names)
