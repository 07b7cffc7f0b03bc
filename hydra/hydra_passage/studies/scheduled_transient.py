"""Measures at given times under a schedule, of a model or of the lengths of a network's queues."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hydra_passage.core.accuracy import Bound
from hydra_passage.core.errors import InputError, Place
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import option
from hydra_passage.equations.pieces import Piece
from hydra_passage.languages.schedule import Schedule
from hydra_passage.languages.source import Source
from hydra_passage.languages.toml.scheduled import scheduled_network
from hydra_passage.model.model import Measure, Model
from hydra_passage.output.records import Record
from hydra_passage.problems.measures import Texts, with_estimators
from hydra_passage.problems.question import Question
from hydra_passage.problems.rewards import Watch, reward_rates, state_distribution
from hydra_passage.problems.run import Run
from hydra_passage.problems.scheduled_chains import RowChains, models_under, once_each, require_uniformization, unstored
from hydra_passage.problems.scheduled_start import ScheduledStart, require_true_ages
from hydra_passage.problems.transient import _Target, least_memory, transient_measures
from hydra_passage.problems.truncation import for_transients
from hydra_passage.results.report import Report
from hydra_passage.results.transient import Transient
from hydra_passage.solvers.scheduled.transient import transient_along
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain


def for_a_schedule(source: Source, schedule: Schedule, method: str, lump: bool) -> tuple[Source, Model]:
    """The source to put the schedule on, and a model that has the defaults of its question."""
    require_uniformization(method, lump, simulates=False)
    if (source := unstored(source)).is_network:
        return source, Model(source.origin, (), ())
    return source, for_transients(models_under(source, schedule)[0])


@dataclass(frozen=True)
class ScheduledTransient:
    """What `transient` was asked. With a period and no source, the measures are of the periodic steady state."""

    schedule: Schedule
    question: Question
    measures: Texts
    estimators: Texts
    accumulated: bool
    distribution: bool

    def __call__(self, run: Run, source: Source, times: np.ndarray, tolerance: float) -> Record:
        """The record. It is collective."""
        identity = {"command": "transient", **self.question.settings(), "schedule": self.schedule.setting()}
        with run.saving(source.origin, identity):
            solve = self._of_a_network if source.is_network else self._of_a_model
            found, watches, states = solve(run, source, times, tolerance)
        if (bound := float(found.bounds.max())) > 100 * tolerance:
            log.warning("under this schedule the error may be %.1e, which misses the tolerance", bound)
        report = found.report | Report(method=found.method, error_bound=bound, error_kind=found.kind)
        rows = [watch.estimates(found, times, self.accumulated) for watch in watches]
        return (report | source.origin.report() | run.report()).as_json(t=times, measures=rows, distribution=states)

    def _of_a_model(
        self, run: Run, source: Source, times: np.ndarray, tolerance: float
    ) -> tuple[Transient, list[Watch], Record | None]:
        schedule, question = self.schedule, self.question
        with run.team.together():
            models = once_each(for_transients, models_under(source, schedule))
            self._wanted(source, models[0])
        rows = RowChains.of(run, schedule, models)
        chain, timeline, moving = rows.chains[0], rows.timeline, ~rows.mask(question, "exclude")
        if self.distribution and run.team.any(24 * len(times) * chain.rates.count > least_memory(run.team)):
            cause = f"the distribution over {chain.rates.size:,} states at {len(times):,} times does not fit in memory"
            raise run.team.failing(InputError(f"{cause}; ask for fewer times"))
        with run.timed("weights"):
            start, error, report = self._start(rows)
            if chain.count(~moving):
                if start is None:
                    start, error = timeline.beginnings[0], timeline.error

                def stopping(own: Chain) -> Piece:
                    return Piece(transposed(own.rates, leave=moving), own.rates.sums() * moving, run.engine)

                timeline = replace(timeline, pieces=once_each(stopping, rows.chains))
            first = timeline.beginnings[0] if start is None else start
        with run.timed("iterate"):
            watches, watched = self._watches(source, rows.chains, first, moving)
            found = transient_along(timeline, start, watched, times, self.distribution)
        found.inherit(error)
        found.report |= rows.report() | report
        return found, watches, state_distribution(chain, found.vectors) if self.distribution else None

    def _start(self, rows: RowChains) -> tuple[np.ndarray | None, Bound, Report]:
        """The distribution at time 0, or None for the periodic steady state, and its error."""
        question, chain = self.question, rows.chains[0]
        if question.starts_initially(chain.model):
            is_steady = bool(self.schedule.period) and question.source is None
            require_true_ages(rows, is_steady, False)
            return None if is_steady else chain.initial(), Bound(), Report()
        if question.source is None:
            overriding = option("source", "init")
            log.info("starting in the source states of the model's transient block; %s overrides them", overriding)
        start = ScheduledStart(rows, question, for_a_moment=True)
        require_true_ages(rows, start.fixed is None, start.weighting != "uniform")
        x, error = start.weighing.at_the_start(0.0)
        return start.begin(0, x[None])[0][0], error, start.report()

    def _of_a_network(
        self, run: Run, source: Source, times: np.ndarray, tolerance: float
    ) -> tuple[Transient, list[Watch], None]:
        from hydra_passage.problems.scheduled_network import Cuts  # It has kernels of its own.
        from hydra_passage.studies.network_passage import most_states

        schedule, question, place = self.schedule, self.question, Place(source.origin.name)
        with run.team.together():
            network = scheduled_network(source, schedule)
            from_empty = isinstance(question.source, str) and question.source.strip() == "init"
            given = {"source": question.source is not None and not from_empty, "distribution": self.distribution}
            given["exclude"] = question.exclude is not None
            for name in filter(given.get, given):
                cause = "under a schedule, a network's states change with its servers"
                raise InputError(f"{cause}, so leave out {option(name)}", place)
            if network.whole.fitted:
                cause = "transient measures need a Markov chain, and some of the network's times are not of phase type"
                raise InputError(f"{cause}; give each as {{ mean, cv }}", place)
        cuts = Cuts.first(run, schedule, network, 0, True, most_states(run, network.whole, asked=True))
        is_steady, allowed = bool(schedule.period) and not from_empty, max(tolerance, 1e-13) / 4
        while True:
            chains = cuts.chains
            timeline, lost = chains.timeline, Bound()
            if is_steady:
                lost = chains.turned_away(None)
            elif chains.limit:
                with run.timed("weights"):
                    count = transient_along(timeline, timeline.initial, chains.cut_rates, times.max(keepdims=True))
                lost = Bound(min(float(count.totals[0, 0]), 1.0))
            if lost.size <= allowed:
                break
            cuts.raise_for(lost.size, allowed)
        with run.timed("iterate"):
            first = timeline.beginnings[0] if is_steady else timeline.initial
            watches, watched = self._watches(source, chains.lengths(), first, True)
            found = transient_along(timeline, None if is_steady else first, watched, times)
        if chains.limit:
            # The 1-norm error is twice the mass that is lost. Beyond the cut, a measure may exceed all its kept values.
            found.inherit(Bound(2 * lost.size, "estimated"))
        found.report |= chains.report(lost)
        return found, watches, None

    def _wanted(self, source: Source, model: Model) -> list[Measure]:
        return with_estimators(transient_measures(source, model, self.question, self.measures), self.estimators)

    def _watches(
        self, source: Source, chains: Sequence[Chain], start: np.ndarray, moving: np.ndarray | bool
    ) -> tuple[list[Watch], list[list[np.ndarray]]]:
        """A measure has its own values in each row. It is watched as one vector over the states of all of them."""
        distinct, team = list(dict.fromkeys(chains)), chains[0].team
        with team.together():
            wanted = [self._wanted(source, chain.model) for chain in distinct]

        def reward(chain: Chain, measure: Measure) -> np.ndarray:
            if isinstance(measure, _Target):
                return self.question.mask(chain, "target", may_be_empty=True) * moving * 1.0
            return reward_rates(chain, measure) * moving

        ends, joint, watches = np.cumsum([chain.rates.count for chain in distinct]), list[np.ndarray](), []
        for versions in zip(*wanted, strict=True):
            rewards = np.concatenate(list(map(reward, distinct, versions)))
            watches.append(Watch(team, versions[0], rewards, np.pad(start, (0, ends[-1] - len(start))), joint))
        parts = [np.split(np.asarray(vector, float), ends[:-1]) for vector in joint]
        return watches, [[own[distinct.index(chain)] for own in parts] for chain in chains]
