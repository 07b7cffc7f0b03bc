"""How long a reward's distribution may take, and the refusal of one that would take longer."""

from __future__ import annotations

from hydra_passage.core.errors import TooLarge
from hydra_passage.core.parallel import Team
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.solvers.markov import roughly

MOST_SECONDS, _WORTH_SAYING = 1800.0, 30.0


def refusal(team: Team, cause: str) -> Exception:
    way_out = f"use {option('method', 'simulation')}, or a smaller model such as {option('lump', True)} may give"
    return team.failing(TooLarge(f"{cause}; {way_out}"))


def refuse_long(team: Team, seconds: float, work: str) -> None:
    """Refuses work whose modelled `seconds` are too many."""
    if seconds > MOST_SECONDS:
        raise refusal(team, f"the clock needs {work}, which would take {roughly(min(seconds, 1e18))}")


def require_time(team: Team, seconds: float, work: str) -> None:
    """The same for work that is about to start, which is announced if it is long."""
    refuse_long(team, seconds, work)
    if seconds > _WORTH_SAYING:
        log.info("the clock needs %s, which should take %s", work, roughly(seconds))
