"""Drive a job to its end, and make a ``Run`` of it."""

import dataclasses
import warnings
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from jmcmc.errors import SamplingWarning
from jmcmc.job.checks import Finding, findings
from jmcmc.job.interrupt import interruptible
from jmcmc.job.job import Job
from jmcmc.job.progress import progress_bar
from jmcmc.model.arrays import default_float
from jmcmc.model.layout import Layout, Point
from jmcmc.results.cost import Cost, Work
from jmcmc.results.run import Run


def complete(job: Job, stacklevel: int = 3) -> Run:
    """Run until the job is done or interrupted. Warnings point ``stacklevel`` frames up."""
    with interruptible() as interrupted, progress_bar(job) as show_progress:
        while not (job.is_done or interrupted.is_set()):
            if wait([job.ensemble.program.chunk], timeout=0.1).done:
                job.advance()
                show_progress()
    run = _as_run(job)
    for message in run.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=stacklevel)
    return run


def _as_run(job: Job) -> Run:
    request, schedule, state = job.request, job.schedule, job.schedule.state
    prepared, own = job.problem.prepared, slice(job.hosts.own.start, job.hosts.own.stop)
    found = _findings(job)
    converged = state.converged
    if not schedule.is_done and request.under_rule:
        converged = False
    elif converged:
        converged = not any(finding.grave for finding in found)
    kernel = prepared.kernel
    if schedule.tuner.is_needed:
        kernel = kernel.tuned(prepared.setup.layout, schedule.tuning(), job.ensemble.states.cache)
    discarded = job.discarded.fields() if job.discarded else {}
    wide = default_float() == np.float64

    def extend(draws: int) -> Run:
        with jax.enable_x64(wide):
            return complete(job.extended(draws), stacklevel=4)

    return Run(
        **job.kept.fields(),
        burn_in=state.step if schedule.is_done else job.ensemble.step,
        thin=request.thin,
        converged=converged,
        complete=job.is_done,
        seed=request.seed,
        cost=_cost(job),
        warnings=[finding.message for finding in found],
        kernel=kernel,
        restarts=0 if state.restarted is None else int(state.restarted.sum()),
        superchains=None if state.superchains is None else state.superchains[own],
        anchor=_anchor(prepared.setup.layout, state.anchor, own) if job.kept.count < 4 else None,
        burn_in_draws=discarded.get("draws"),
        burn_in_stats=discarded.get("stats"),
        settings=request.settings() | {"draws": job.kept.count, "kernel": type(kernel).__name__},
        first_chain=job.hosts.own.start,
        _continue=extend,
    )


def _findings(job: Job) -> list[Finding]:
    own = job.evidence
    # While tuning, wild proposals overflow in sound models too.
    invalid = (job.ensemble.tally - job.tuning_tally)[2]
    snapshots, totals, invalid = job.hosts.gather((own.values, own.totals, invalid))
    evidence = dataclasses.replace(own, snapshots=snapshots, totals=totals)
    found = findings(job.schedule, evidence, job.request.thin, int(invalid.sum()))
    if job.shortfall:
        found.append(Finding(job.shortfall))
    if not job.is_done:
        stage = (
            f"after {job.kept.count:,} of {job.wanted:,} draws"
            if job.schedule.is_done
            else "in burn-in"
        )
        message = (
            f"The run was interrupted {stage}, and is incomplete. Continue it with run.extend."
        )
        found.insert(0, Finding(message))
    return found


def _cost(job: Job) -> Cost:
    steps, chains = job.ensemble.step, job.request.chains
    burn_in = job.schedule.state.step if job.schedule.is_done else steps
    total, early = job.hosts.gather((job.ensemble.tally, job.burn_in_tally))
    return Cost(
        Work(burn_in * chains, *early[:2].sum(1)) + job.schedule.state.work,
        Work((steps - burn_in) * chains, *(total - early)[:2].sum(1)),
    )


def _anchor(layout: Layout, values: Any, own: slice) -> np.ndarray | None:
    """Free ``(scalar, chain)`` values as constrained ``(chain, scalar)`` ones."""
    if values is None:
        return None
    rows = values[:, own].T
    with np.errstate(all="ignore"):
        position = layout.unflatten(Point(rows[:, : layout.size], rows[:, layout.size :]))
    return np.hstack([leaf.reshape(len(rows), -1) for leaf in jax.tree.leaves(position)])
