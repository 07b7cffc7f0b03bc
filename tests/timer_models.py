"""Small models with \\delay timers, whose answers are known in closed form."""

import hydra_passage as hp


def timed(folder, variables, *transitions, more="", passage=""):
    """A model whose variables start at 0. A transition is its name, condition, assignments and the rest."""
    blocks = [
        f"\\transition{{{name}}}{{\\condition{{{condition}}} \\action{{{assigned(action)}}} {rest}}}"
        for name, condition, action, rest in transitions
    ]
    initial = " ".join(f"{name} = 0;" for name in variables.split(", "))
    head = f"\\statevector{{\\type{{short}}{{{variables}}}}} \\initial{{{initial}}} {more}"
    path = folder / "timed.mod"
    path.write_text("\n".join([f"\\model{{{head}", *blocks, "}", passage]))
    return hp.load(path)


def assigned(action):
    return " ".join(f"next->{part};" for part in action.split("; ") if part)


def delay(law):
    return f"\\delay{{{law}}}"


def rate(value):
    return f"\\rate{{{value}}}"


def race(folder, *rests):
    """The first of several transitions ends the passage to x, and x is the number of the winner."""
    return timed(folder, "x", *((f"t{k}", "x == 0", f"x = {k}", rest) for k, rest in enumerate(rests, 1)))


def repair(folder, law, **keywords):
    """A unit that fails at rate 1, and is down (x is 1) for a time of this law."""
    return timed(folder, "x", ("fail", "!x", "x = 1", rate(1.0)), ("mend", "x", "x = 0", delay(law)), **keywords)


def queue(folder, law, room=12):
    """Arrivals at rate 0.5 and one server."""
    return timed(folder, "n", ("arrive", f"n < {room}", "n++", rate(0.5)), ("serve", "n > 0", "n--", delay(law)))
