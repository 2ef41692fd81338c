"""From a sampler of one replicate to a ``Run``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.model.layout import Layout, Point
from jmcmc.results.run import Run
from jmcmc.sampler.checks import Finding, findings
from jmcmc.sampler.goal import Goal
from jmcmc.sampler.request import Request
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.store import DrawStore


class Outcome(NamedTuple):
    """A run as it stands, finished or not."""

    request: Request
    sampler: Sampler
    goal: Goal

    @property
    def store(self) -> DrawStore:
        assert isinstance(self.sampler.kept, DrawStore)
        return self.sampler.kept

    @property
    def draws(self) -> int:
        """The draws to hand to the user."""
        return self.store.shown(self.goal.wanted)

    @property
    def is_complete(self) -> bool:
        return self.sampler.is_done and not self.goal.is_seeking

    def facts(self) -> dict[str, Any]:
        """The fields of a ``Run`` that a checkpoint keeps, so that it opens without the model."""
        sampler, request = self.sampler, self.request
        kernel = type(sampler.problem.kernel).__name__
        return {
            "burn_in": int(sampler.burn_in[0]),
            "thin": request.thin,
            "cost": sampler.cost(0),
            "settings": request.settings()
            | {"draws": self.draws, "kernel": kernel}
            | self._notes(),
            "first_chain": int(sampler.batch.numbers[0]),
        }

    def as_run(self, extend: Callable[[int], Run], log_evidence: Callable[[Run], Any]) -> Run:
        sampler, request, problem = self.sampler, self.request, self.sampler.problem
        state, found = sampler.schedules[0].state, self._findings()
        # The moments of a summary are those of every host's chains.
        own = slice(None) if request.keep == "summary" else sampler.batch.numbers
        converged = state.converged and not any(finding.grave for finding in found)
        discarded = sampler.discarded.fields(sampler.discarded.count) if sampler.discarded else {}
        return Run(
            **problem.with_deterministic(self.store.fields(self.draws)),
            **self.facts(),
            converged=False if sampler.is_burning_in and request.under_rule else converged,
            complete=self.is_complete,
            seed=request.seed,
            warnings=[finding.message for finding in found],
            kernel=sampler.tuned_kernels()[0] if sampler.is_started else problem.kernel,
            restarts=0 if state.restarted is None else int(state.restarted.sum()),
            superchains=None if state.superchains is None else state.superchains[own],
            anchor=_anchor(problem.layout, state.anchor, own),
            burn_in_draws=discarded.get("draws"),
            burn_in_stats=discarded.get("stats"),
            _continue=extend,
            _log_evidence=log_evidence,
        )

    def _notes(self) -> dict[str, str]:
        """What each part of the kernel says that it learned."""
        sampler, notes = self.sampler, dict[str, str]()
        if sampler.is_started:
            stats = sampler.batch.stats
            for part, tuning in zip(
                sampler.problem.parts, sampler.schedules[0].tuner.tunings(), strict=True
            ):
                own = part.kernel.notes(part.layout, tuning, stats)
                notes |= {part.label + name: text for name, text in own.items()}
        return notes

    def _findings(self) -> list[Finding]:
        sampler = self.sampler
        found = findings(sampler, 0)
        found += [Finding("data", *loss) for loss in sampler.problem.model.losses]
        if self.goal.shortfall:
            found.append(Finding("goal", self.goal.shortfall))
        if self.is_complete:
            return found
        stage = f"after {self.store.count:,} of {self.goal.wanted:,} draws"
        message = (
            f"The run was interrupted {'in burn-in' if sampler.is_burning_in else stage}, and is "
            "incomplete. Continue it with run.extend."
        )
        return [Finding("interrupted", message), *found]


def _anchor(layout: Layout, values: np.ndarray | None, own: Any) -> np.ndarray | None:
    """Free ``(scalar, chain)`` values as constrained ``(chain, scalar)`` ones."""
    if values is None:
        return None
    rows = values[:, own].T
    with np.errstate(all="ignore"):
        position = layout.unflatten(Point(rows[:, : layout.size], rows[:, layout.size :]))
    return np.hstack([leaf.reshape(len(rows), -1) for leaf in jax.tree.leaves(position)])
