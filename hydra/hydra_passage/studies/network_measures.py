"""The long-run measures of a network by node and class: from its chain if that fits, and else by simulation."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydra_passage.core.errors import InputError, TooLarge, suggestion
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument, option
from hydra_passage.languages.dnamaca.scope import Scope
from hydra_passage.model.expression import Expr
from hydra_passage.model.model import Model
from hydra_passage.output.records import Record
from hydra_passage.problems.equilibrium import equilibrium
from hydra_passage.problems.run import Run
from hydra_passage.queueing.general import GeneralNetwork
from hydra_passage.queueing.size import Forecast
from hydra_passage.queueing.totals import QUANTITIES, Figure, Totals, figure_name, figures
from hydra_passage.results.report import Report
from hydra_passage.simulation.events.observe import Simulator
from hydra_passage.simulation.replicated import ratio_interval
from hydra_passage.statespace.evaluation import Evaluator
from hydra_passage.statespace.networks import state
from hydra_passage.statespace.networks.models import column_sums, variables_of, with_groups
from hydra_passage.statespace.packing import layout_for, pack
from hydra_passage.studies.network_passage import most_states
from hydra_passage.studies.network_sampling import warn_of_heavy_tails
from hydra_passage.studies.phases import SAFETY, WORST_KEPT, Unmet, climb, distance_of

_TOLERANCE, _TOLERANCE_WITH_FITS, _SECONDS_A_TRANSITION = 1e-11, 1e-6, 5e-6
# An event that fewer than half of the runs have seen may come in bursts. Its interval allows for this many more.
_UNSEEN = 400


class _Solved(NamedTuple):
    values: np.ndarray
    report: Report


@dataclass(frozen=True)
class NetworkMeasures:
    """Each measure is a figure of the network, or an expression over the lengths. Every method is collective."""

    run: Run
    network: GeneralNetwork
    measures: dict[str, Figure | Expr]

    @classmethod
    def named(cls, run: Run, network: GeneralNetwork, texts: Sequence[str]) -> NetworkMeasures:
        known, place = figures(network), argument("measures")

        def meaning(text: str) -> Figure | Expr:
            key = figure_name(text)
            if key not in known and re.fullmatch(rf"({'|'.join(QUANTITIES)})\([^()]*\)", key):
                raise InputError(f"the network has no measure '{text}'{suggestion(key, known)}", place)
            return known.get(key) or Scope([node.name for node in network.nodes])(text, place)

        with run.team.together():
            measures = {text: meaning(text) for text in texts or figures(network, only_usual=True)}
        return cls(run, network, measures)

    def _parts(self, totals: Totals) -> np.ndarray:
        """The numerator and the denominator of each measure."""
        parts = []
        for text, measure in self.measures.items():
            if not isinstance(measure, Expr):
                parts.append(measure(totals))
                continue
            lengths = with_groups(self.network, totals.lengths).astype(np.int64)
            model = Model(self.network.origin, variables_of([node.name for node in self.network.nodes], lengths), ())
            layout = layout_for(model.variables, lengths.min(axis=0), lengths.max(axis=0))
            values = Evaluator(model, layout, measure, f"the measure '{text}'", argument("measures"), float)
            parts.append((values(pack(layout, lengths)) @ totals.chances, 1.0))
        return np.array(parts, float)

    def answer(self, simulator: Simulator, samples: int | None) -> Record:
        """By the chain, if one fits."""
        try:
            return self._by_chain()
        except (TooLarge, Unmet) as reason:
            if self.run.max_states is not None:
                way_out = f"raise {option('max_states')}, or use {option('method', 'simulation')}"
                raise self.run.team.failing(TooLarge(f"{reason.message.split('; ')[0]}; {way_out}")) from None
            log.warning("%s, so the network is simulated", reason.message.split("; ")[0])
        return self.simulated(simulator, samples)

    def _by_chain(self) -> Record:
        laws, most = self.network.fitted, most_states(self.run, self.network, asked=False)
        with self.run.team.together():
            forecast = self._forecast(1)
            forecast.states_to_try(most, forecast.limit)
        if not laws:
            solved = self._solved(0, most)
            return self._record(solved.report, [{"mean": value} for value in solved.values.tolist()])
        errors = {}

        def error(fine: _Solved, coarse: _Solved, level: int) -> float:
            errors[level] = SAFETY * abs(fine.values - coarse.values) + distance_of(laws, level) * abs(fine.values)
            return float(np.max(errors[level] / np.maximum(abs(fine.values), 1e-3)))

        def cost(solved: _Solved, level: int) -> tuple[float, float]:
            return solved.report.states or 1, _SECONDS_A_TRANSITION * (solved.report.transitions or 1)

        best = climb(lambda level: self._solved(level, most), laws, None, cost, error, "")
        if best.error > WORST_KEPT:
            raise Unmet(f"{best.phases:,} phases leave an error of about {best.error:.0%}")
        warn_of_heavy_tails(self.network)
        rows = [{"mean": v, "error_bound": e} for v, e in zip(best.answer.values, errors[best.number], strict=True)]
        return self._record(best.answer.report | Report(phases=best.phases, error_kind="estimated"), rows)

    def _forecast(self, level: int) -> Forecast:
        return Forecast(self.network, level, _TOLERANCE_WITH_FITS if self.network.fitted else _TOLERANCE, tagged=False)

    def _solved(self, level: int, most: int) -> _Solved:
        network, found = self.network, equilibrium(self.run, self._forecast(level), most)
        with self.run.timed("measures"), self.run.team.together():
            flows = found.chances @ found.search.tallies(found.states, state.FLOWS)
            means = (flows + found.chances @ found.contents).reshape(len(network.nodes) + 1, -1, state.TALLIES)
            lengths = column_sums(network, found.contents, state.PRESENT)[:, 1:]
            arrived, served, turned_away, present, busy = np.moveaxis(means, 2, 0)
            by_node, by_class = (
                (arrived[1:], served[1:], turned_away[1:], present[1:], busy[1:]),
                (served[0], turned_away[0]),
            )
            parts = self._parts(Totals(*by_node, *by_class, lengths, found.chances))
        solve = found.report
        report = Report(states=solve.states, transitions=solve.transitions, method=solve.weights_solver)
        report |= Report(iterations=solve.iterations, residual=solve.residual)
        report |= Report(truncation=found.limit, lost_mass=found.lost.size if found.limit else None)
        report |= Report(error_kind="estimated" if found.limit or solve.weights_error else "proven")
        return _Solved(parts[:, 0] / np.maximum(parts[:, 1], 1e-300), report)

    def simulated(self, simulator: Simulator, samples: int | None) -> Record:
        warn_of_heavy_tails(self.network)
        with self.run.timed("simulate"):
            runs, report, length = simulator.totals(samples)
        with self.run.timed("measures"), self.run.team.together():
            parts, rows = np.array([self._parts(totals) for totals in runs]), []
        for (text, measure), (totals, sizes) in zip(self.measures.items(), parts.transpose(1, 2, 0), strict=True):
            mean, (low, high) = 0.0, (0.0, np.inf)
            if sizes.any():
                mean, (low, high) = totals.sum() / sizes.sum(), ratio_interval(totals, sizes, simulator.confidence)
            if 2 * np.count_nonzero(totals) < len(runs) and sizes.any():
                seen = sum(len(each.lengths) for each in runs) if isinstance(measure, Expr) else length * sizes.sum()
                high += _UNSEEN / seen if isinstance(measure, Expr) or text.lstrip().startswith("loss") else 0.0
            rows.append({"mean": float(mean), "interval": [low, float(high)]})
        return self._record(report | Report(method="simulation", error_kind="statistical"), rows)

    def _record(self, report: Report, rows: list[Record]) -> Record:
        named = [{"name": name, **row} for name, row in zip(self.measures, rows, strict=True)]
        return (report | self.network.origin.report() | self.run.report()).as_json(measures=named)
