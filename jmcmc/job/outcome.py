"""Drive a job to its end, and make a ``Run`` of it."""

import copy
import dataclasses
import threading
import warnings
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from jmcmc.checkpoint.description import Description, describe_data, differences
from jmcmc.errors import SamplingWarning, some
from jmcmc.job.checks import Finding, findings
from jmcmc.job.interrupt import interruptible, unstoppable
from jmcmc.job.job import Job
from jmcmc.job.progress import progress_bar
from jmcmc.job.session import Session
from jmcmc.model.data import Data
from jmcmc.model.layout import Layout, Point
from jmcmc.results.cost import Cost, Work
from jmcmc.results.run import Run
from jmcmc.runners.stopping import POLL_SECONDS, Stopped
from jmcmc.tracing.settings import with_current_settings


def complete(job: Job, session: Session, stacklevel: int = 3) -> Run:
    """Run until the job is done or interrupted. Warnings point ``stacklevel`` frames up."""
    # A host may not drop a round that the others have finished.
    with interruptible(mid_round=job.hosts.count == 1) as interrupted:
        try:
            _drive(job, session, interrupted)
        except Stopped:
            if job.hosts.count > 1:
                raise
        with unstoppable():
            run = _as_run(job, session)
            if session.keeper:
                session.keeper.conclude(_facts(job, run))
    for message in run.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=stacklevel)
    return run


def _drive(job: Job, session: Session, interrupted: threading.Event) -> None:
    """Clocks and signals differ between hosts, so they vote before each round."""
    keeper = session.keeper
    with progress_bar(job) as show_progress:
        while not job.is_done:
            compiling = bool(wait(job.programs, POLL_SECONDS).not_done)
            due = keeper is not None and keeper.is_due()
            own = (interrupted.is_set(), compiling, due, job.ensemble.round_steps)
            stops, waits, saves, steps = zip(*job.hosts.exchange(own), strict=True)
            if any(stops):
                return
            if keeper and any(saves):
                keeper.save(_facts(job, None))
            if not any(waits):
                job.ensemble.round_steps = min(steps)
                job.advance()
                show_progress()


def _facts(job: Job, run: Run | None) -> dict[str, Any]:
    """The fields of a ``Run`` that a checkpoint keeps, so that its draws open without the model."""
    cost = _cost(job) if run is None else run.cost
    return {
        "burn_in": _burn_in(job),
        "thin": job.request.thin,
        "converged": None if run is None else run.converged,
        "complete": run is not None and run.complete,
        "seed": job.request.plain_seed,
        "cost": [cost.burn_in, cost.sampling],
        "warnings": [] if run is None else run.warnings,
        "settings": _settings(job),
        "first_chain": job.hosts.own.start,
    }


def _burn_in(job: Job) -> int:
    return job.schedule.state.step if job.schedule.is_done else job.ensemble.step


def _settings(job: Job) -> dict[str, Any]:
    kernel = type(job.problem.prepared.kernel).__name__
    return job.request.settings() | {"draws": job.draws, "kernel": kernel}


def _as_run(job: Job, session: Session) -> Run:
    request, schedule, state = job.request, job.schedule, job.schedule.state
    prepared, own = job.problem.prepared, slice(job.hosts.own.start, job.hosts.own.stop)
    if request.keep == "summary":
        own = slice(None)  # The moments are those of every host's chains.
    found = _findings(job)
    converged = state.converged
    if not schedule.is_done and request.under_rule:
        converged = False
    elif converged:
        converged = not any(finding.grave for finding in found)
    kernel = prepared.kernel
    if schedule.tuner.is_needed and job.is_started:
        kernel = kernel.tuned(prepared.setup.layout, schedule.tuning(), job.ensemble.states.cache)
    discarded = job.discarded.fields(job.discarded.count) if job.discarded else {}

    data = _black_box_data(job)

    def extend(draws: int) -> Run:
        if changed := differences(data, _black_box_data(job)):
            raise ValueError(
                f"The black box's data has been edited since this run: {some(changed, 3)}. More "
                "draws would be of another posterior. Put it back, or call sample again."
            )
        longer, own_session = job.fork(), copy.copy(session)
        with own_session.opened():
            own_session.take_up(longer, job.draws + draws, None)
            return complete(longer, own_session, stacklevel=5)

    return Run(
        **job.problem.shown(job.kept.fields(job.draws)),
        burn_in=_burn_in(job),
        thin=request.thin,
        converged=converged,
        complete=job.is_done,
        seed=request.seed,
        cost=_cost(job),
        warnings=[finding.message for finding in found],
        kernel=kernel,
        restarts=0 if state.restarted is None else int(state.restarted.sum()),
        superchains=None if state.superchains is None else state.superchains[own],
        anchor=_anchor(prepared.setup.layout, state.anchor, own) if job.draws < 4 else None,
        burn_in_draws=discarded.get("draws"),
        burn_in_stats=discarded.get("stats"),
        settings=_settings(job),
        first_chain=job.hosts.own.start,
        _continue=with_current_settings(extend),
    )


def _black_box_data(job: Job) -> Description:
    """A black box reads the user's own object, where every other function reads a copy."""
    model = job.problem.prepared.setup.model
    return describe_data(Data(model.data.given).in_arrays) if model.host_calls.calls else {}


def _findings(job: Job) -> list[Finding]:
    own = job.evidence
    # While tuning, wild proposals overflow in sound models too.
    invalid = (job.ensemble.tally - job.tuning_tally)[2]
    fields = {name: getattr(own, name) for name in ("totals", "failures", "grades")}
    fields, invalid = job.hosts.gather((fields | {"snapshots": own.values}, invalid))
    evidence = dataclasses.replace(own, **fields)
    found = findings(job.schedule, evidence, job.request.thin, int(invalid.sum()))
    found += [Finding(*loss) for loss in job.problem.prepared.setup.model.losses]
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
    burn_in = _burn_in(job)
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
