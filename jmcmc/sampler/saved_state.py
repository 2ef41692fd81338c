"""The ``sampler`` part of a checkpoint: a lone replicate's state under the names of the format.

Noise needs no state: it follows from the seed, the chain's number and the step.
"""

import dataclasses
from typing import Any

import numpy as np

from jmcmc.checkpoint.codec import arrays_like, rebuilt
from jmcmc.rules.window import Window
from jmcmc.sampler.outcome import Outcome
from jmcmc.sampler.store import SummaryStore


def saved_state(outcome: Outcome) -> dict[str, Any]:
    sampler, batch, monitor = outcome.sampler, outcome.sampler.batch, outcome.sampler.monitor
    return sampler.schedules[0].saved() | {
        "step": int(batch.steps[0]),
        "counts": batch.counts,
        "tuning_counts": sampler.tuning_counts,
        "burn_in_counts": sampler.burn_in_counts,
        "chains": batch.states,
        "window": sampler.window,
        "monitor": monitor and dataclasses.replace(monitor, snapshots=monitor.values),
        "goal": outcome.goal,
        "summary": outcome.store.saved() if isinstance(outcome.store, SummaryStore) else None,
    }


def restore(outcome: Outcome, stored: dict[str, Any]) -> None:
    """Raises ``Outdated`` if the kernel now needs other state than was stored."""
    sampler, batch, schedule = outcome.sampler, outcome.sampler.batch, outcome.sampler.schedules[0]
    batch.states = arrays_like(batch.shapes[0], stored["chains"], "chains")
    batch.steps, batch.counts = np.array([stored["step"]]), stored["counts"]
    sampler.tuning_counts, sampler.burn_in_counts = (
        stored["tuning_counts"],
        stored["burn_in_counts"],
    )
    schedule.restore(stored)
    batch.tune(0, schedule.tuner.tuning())
    sampler.enlist(np.array([0]))
    sampler.is_started, sampler.window = True, stored["window"] and Window(**stored["window"])
    if sampler.window and sampler.window.observed:
        sampler.window.observed = arrays_like(
            sampler.record.observed, sampler.window.observed, "window", leading=1
        )
    sampler.monitor = sampler.monitor and sampler.monitor.restored(stored["monitor"])
    vars(outcome.goal).update(vars(rebuilt(outcome.goal, stored["goal"])))
    if isinstance(outcome.store, SummaryStore):
        outcome.store.restore(stored["summary"])
