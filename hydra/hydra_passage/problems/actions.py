"""The chain of a model with a probe's marks, and how its states correspond to those of the model's own chain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hydra_passage.core.errors import InputError, RunError
from hydra_passage.core.progress import log
from hydra_passage.core.spelling import argument
from hydra_passage.equations.balance import Equations, Solution
from hydra_passage.languages.source import Source
from hydra_passage.model import probes
from hydra_passage.model.expression import FALSE, Expr
from hydra_passage.model.probes import Probe
from hydra_passage.problems.exploration import generated, with_product_form
from hydra_passage.problems.long_run import LongRun, long_run, product_form
from hydra_passage.problems.lumping import LumpedPassage
from hydra_passage.problems.run import Run
from hydra_passage.sparse.graph import closed_classes
from hydra_passage.sparse.halo import Halo
from hydra_passage.sparse.transpose import transposed
from hydra_passage.statespace import Chain, SemiMarkovChain


class MarkedChain:
    """Each state of the `plain` chain has one or more copies in `chain`, which differ in their marks alone.

    The marks are the last variables, so the copies are neighbours, and come in the order of the plain states. The
    starts that meet `exclude` in a vanishing state before time passes are counted in `lost`, and not in `starts`.
    """

    def __init__(self, run: Run, source: Source, plain: Chain, probe: Probe, exclude: Expr = FALSE) -> None:
        team, model = run.team, plain.model
        self._run, self._source, self._plain, self._probe = run, source, plain, probe
        with run.timed("generate"):
            self.chain = chain = generated(run, probes.marked(model, probe, exclude=exclude))
        self.starts = chain.evaluate(probes.starts(model), "the probe", dtype=np.int16)
        self.instant = chain.evaluate(probes.instant(model), "the probe", dtype=np.int16)
        self.lost = chain.evaluate(probes.lost(model, exclude), "the probe", dtype=np.int16)
        self.stopped = chain.where(probes.stopped(model), "the probe")

        own = len(model.variables)
        bits = np.zeros(chain.layout.words, np.uint64)
        np.bitwise_or.at(bits, chain.layout.word[:own], (chain.layout.mask << chain.layout.shift)[:own])
        bare = chain.states & bits
        before = np.concatenate([bare[:0], *team.allgather(bare[-1:].copy())[: team.rank]])[-1:]
        self._first = np.ones(len(bare), bool)
        self._first[1:] = (bare[1:] != bare[:-1]).any(axis=1)
        if len(before):
            self._first[:1] = (bare[:1] != before).any()
        offsets = team.offsets(int(self._first.sum()))
        assert offsets[-1] == plain.rates.size, "the marks must not change which states are reached"
        continues = int(not self._first[:1].all())
        # Each copy's position among the plain states that this rank has copies of.
        self._original = np.cumsum(self._first) - 1 + continues
        originals = np.arange(offsets[team.rank] - continues, offsets[team.rank + 1])
        self._halo, self._counts = Halo(team, plain.rates.offsets, originals), (len(originals), plain.rates.count)

    def absent(self) -> InputError | None:
        """The error to raise if the start actions or the stop actions never happen."""
        starting, probe = self.starts + self.instant + self.lost, self._probe
        for role, names, mask in (("start", probe.start, starting), ("stop", probe.stop, self.stopped)):
            if names and not self.chain.count(mask):
                cause = f"{' or '.join(map(repr, sorted(names)))} never happens in a reachable state"
                return InputError(cause, argument(role))
        return None

    def on_every_copy(self, x: np.ndarray) -> np.ndarray:
        return self._halo.pull(x)[self._original]

    def on_one_copy(self, x: np.ndarray) -> np.ndarray:
        """A distribution on the plain states, as one on their copies. All copies of a state have the same future."""
        return self.on_every_copy(x) * self._first

    def originals(self, mask: np.ndarray) -> np.ndarray:
        """The mask of the plain states that have a copy in `mask`."""
        here, found = (np.zeros(count, bool) for count in self._counts)
        here[self._original[mask]] = True
        found[self._halo.shared[self._halo.push(here)]] = True
        return found

    def start_flux(self, lumped: LumpedPassage | None) -> tuple[Solution, float, float]:
        """Where the passages begin, as weights of the marked states; the share that is `lost`; and the instant share.

        The weights and the lost share sum to 1, as they are of the passages that do not arrive at once.
        It takes one step of the marked chain from the long run of a smaller one: the plain chain, or a lumped one.
        """
        run, plain, rates, begun = self._run, self._plain, self.chain.moves, self.starts > 0
        if plain.count(self.originals(begun)) == 1 and not plain.count(self.instant + self.lost):
            return Solution(begun / plain.count(begun), "none"), 0.0, 0.0
        starting, ending = (rates.times(counts.astype(float)) for counts in (self.starts + self.lost, self.instant))
        focus = starting + ending > 0
        if lumped is not None and plain.model.log_stationary is None:
            fine = lumped.finer([self.starts, starting, ending])
            found = self._long_run(fine.chain(self.chain), fine.picked(focus))
            x = fine.placed(found.flow)
        else:
            found = self._long_run(plain, self.originals(focus))
            x = self.on_one_copy(found.flow)
        if isinstance(self.chain, SemiMarkovChain):
            # A firing at a rate that changes only the marks is a jump here, and none in the plain chain.
            means = self.chain.mean_sojourns()
            np.divide(self.on_one_copy(found.time), means, out=x, where=means > 0)
        inflow = rates.left_times(x)
        flux, lost = inflow * self.starts, float(run.team.sum(inflow @ self.lost))
        total, at_once = map(float, run.team.sum(np.array([flux.sum(), (x * ending).sum()])))
        total += lost
        if at_once and at_once + total == at_once:
            cause = "the passage takes no time, since an immediate stop follows every start at once"
            raise run.team.failing(InputError(cause, argument("stop")))
        if not total > 1e-280:
            raise run.team.failing(RunError("the start actions are too rare for their flux to be computed"))
        return replace(found.solution, x=flux / total), lost / total, at_once / (at_once + total)

    def _long_run(self, chain: Chain, focus: np.ndarray) -> LongRun:
        """The steady state on the `focus` states up to a factor, or their whole stay if they are all transient."""
        run, rates = self._run, chain.rates
        with run.timed("weights"):
            if (chain := with_product_form(self._source, chain)).model.log_stationary is not None:
                return product_form(chain, focus)
            passing = closed_classes(rates, transposed(rates))[0] < 0
            if chain.count(focus & ~passing):
                return long_run(run, chain, [focus])
            log.warning("the start actions die out, so they are counted over the whole run from the initial state")
            equations = Equations.within(rates, passing, run.engine, chain.model.solver)
            stay = equations.occupancy(chain.initial()[passing], "starts", [focus[passing]])
            flow = np.zeros(rates.count)
            flow[passing] = stay.x
            return LongRun(flow * chain.mean_sojourns() if isinstance(chain, SemiMarkovChain) else flow, flow, stay)
