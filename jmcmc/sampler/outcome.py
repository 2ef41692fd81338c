"""From one replicate of a sampler to a ``Run``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.kernels.base import Kernel
from jmcmc.model.arrays import take
from jmcmc.model.layout import Layout, Point
from jmcmc.problem.problem import Problem
from jmcmc.results.prediction import Fitted
from jmcmc.results.run import Run
from jmcmc.runners.placement import describe
from jmcmc.sampler.checks import Finding, findings
from jmcmc.sampler.goal import Goal
from jmcmc.sampler.request import Request
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.schedule import Schedule
from jmcmc.sampler.store import DrawStore
from jmcmc.tracing.precision import current_precision


class Outcome(NamedTuple):
    """A run as it stands, finished or not."""

    request: Request
    sampler: Sampler
    goal: Goal
    # Among several, the replicate's number and its own store.
    replicate: int = 0
    own_store: DrawStore | None = None

    @property
    def store(self) -> DrawStore:
        store = self.own_store or self.sampler.kept
        assert isinstance(store, DrawStore)
        return store

    @property
    def schedule(self) -> Schedule:
        return self.sampler.schedules[self.replicate]

    @property
    def problem(self) -> Problem:
        return self.sampler.replicates[self.replicate].problem

    @property
    def draws(self) -> int:
        """The draws to hand to the user."""
        return self.store.shown(self.goal.wanted)

    @property
    def is_complete(self) -> bool:
        is_drawn = self.schedule.is_done and self.store.count >= self.goal.wanted
        return self.sampler.is_started and is_drawn and not self.goal.is_seeking

    def facts(self) -> dict[str, Any]:
        """The fields of a ``Run`` that a checkpoint keeps, so that it opens without the model."""
        sampler, request = self.sampler, self.request
        kernel = type(self.problem.kernel).__name__
        return {
            "burn_in": self.schedule.state.step
            if self.schedule.is_done
            else int(sampler.batch.steps[self.replicate]),
            "thin": request.thin,
            "cost": sampler.cost(self.replicate),
            "settings": request.settings()
            | {"draws": self.draws, "kernel": kernel, "precision": self.problem.layout.dtype.name}
            | {"device": describe(sampler.batch.placement.devices)}
            | self._notes(),
            "first_chain": int(sampler.batch.numbers[0]),
            **vars(self.problem.labels),
            "circular": self.problem.layout.circular,
        }

    def as_run(
        self,
        extend: Callable[[int], Run],
        log_evidence: Callable[[Run], Any],
        kernel: Kernel | None = None,
    ) -> Run:
        sampler, request, problem = self.sampler, self.request, self.problem
        state, found = self.schedule.state, self._findings()
        # The moments of a summary are those of every host's chains.
        own = (
            slice(None)
            if request.keep == "summary"
            else sampler.batch.numbers[sampler.batch.chains_of(self.replicate)]
        )
        converged = state.converged and not any(finding.grave for finding in found)
        discarded = sampler.discarded.fields(sampler.discarded.count) if sampler.discarded else {}
        if kernel is None:
            kernel = (
                sampler.tuned_kernels()[self.replicate] if sampler.is_started else problem.kernel
            )
        return Run(
            **problem.with_deterministic(self.store.fields(self.draws)),
            **self.facts(),
            converged=False if not self.schedule.is_done and request.under_rule else converged,
            complete=self.is_complete,
            seed=request.seed,
            warnings=[finding.message for finding in found],
            strays=tuple(chain for finding in found for chain in finding.chains),
            kernel=kernel,
            restarts=0 if state.restarted is None else int(state.restarted.sum()),
            superchains=None if state.superchains is None else state.superchains[own],
            anchor=_anchor(problem.layout, state.anchor, own),
            burn_in_draws=discarded.get("draws"),
            burn_in_stats=discarded.get("stats"),
            _fitted=Fitted(problem.sites, problem.model.data),
            _continue=extend,
            _log_evidence=log_evidence,
        )

    def _notes(self) -> dict[str, str]:
        """Why the precision is not the default, and what each part of the kernel learned."""
        sampler, note = self.sampler, current_precision().note
        notes = {"precision_note": note} if note else {}
        if sampler.is_started:
            stats = {}
            if "round_trips" in sampler.record.stats:
                stats = take(sampler.batch.stats, sampler.batch.chains_of(self.replicate))
            for part, tuning in zip(self.problem.parts, self.schedule.tuner.tunings(), strict=True):
                own = part.kernel.notes(part.layout, tuning, stats)
                notes |= {part.label + name: text for name, text in own.items()}
        return notes

    def _findings(self) -> list[Finding]:
        sampler = self.sampler
        found = findings(sampler, self.replicate)
        found += [Finding("data", *loss) for loss in self.problem.model.losses]
        if self.goal.shortfall:
            found.append(Finding("goal", self.goal.shortfall))
        if self.is_complete:
            return found
        stage = f"after {self.store.count:,} of {self.goal.wanted:,} draws"
        stage = stage if self.schedule.is_done else "in burn-in"
        repair = " Continue it with run.extend." if self.own_store is None else ""
        message = f"The run was interrupted {stage}, and is incomplete.{repair}"
        return [Finding("interrupted", message), *found]


def _anchor(layout: Layout, values: np.ndarray | None, own: Any) -> np.ndarray | None:
    """Free ``(scalar, chain)`` values as constrained ``(chain, scalar)`` ones."""
    if values is None:
        return None
    rows = values[:, own].T
    with np.errstate(all="ignore"):
        position = layout.unflatten(Point(rows[:, : layout.size], rows[:, layout.size :]))
    return np.hstack([leaf.reshape(len(rows), -1) for leaf in jax.tree.leaves(position)])
