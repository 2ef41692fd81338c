"""A job's state as plain values, and back. The draws themselves are the stores' business."""

from typing import Any

import jax
import numpy as np

from jmcmc.checkpoint.codec import Outdated
from jmcmc.job.job import Job
from jmcmc.job.store import SummaryStore
from jmcmc.model.arrays import PyTree, shapes_of
from jmcmc.runners.window import Window

# The attributes of a job that are stored as they are.
_PLAIN = ("window", "tuning_tally", "burn_in_tally", "goal", "wanted", "min_ess", "shortfall")


def snapshot(job: Job) -> dict[str, Any]:
    """Noise needs no state: it follows from the seed, the chain's number and ``step``."""
    ensemble = job.ensemble
    return {name: getattr(job, name) for name in _PLAIN} | {
        "step": ensemble.step,
        "tally": ensemble.tally,
        "chains": _by_path(ensemble.states),
        "schedule": job.schedule.state,
        "tuner": job.schedule.tuner.state,
        "evidence": vars(job.evidence) | {"snapshots": job.evidence.values},
        "summary": job.kept.state() if isinstance(job.kept, SummaryStore) else None,
    }


def restore(job: Job, stored: dict[str, Any]) -> None:
    """Raises ``Outdated`` if the kernel now needs other state than was stored."""
    ensemble, schedule = job.ensemble, job.schedule
    ensemble.states = _chain_states(job, stored["chains"])
    ensemble.step, ensemble.tally = stored["step"], stored["tally"]
    # What a later release has added to a learner's memory starts afresh.
    memories = zip(schedule.tuner.state.memories, stored["tuner"].memories, strict=True)
    stored["tuner"].memories = [fresh | memory for fresh, memory in memories]
    schedule.state, schedule.tuner.state = stored["schedule"], stored["tuner"]
    job.share_tuning()
    vars(job).update({name: stored[name] for name in _PLAIN}, is_started=True)
    if job.window and job.window.observed:
        _complete_window(job.window, job.ensemble.program.record["observed"])
    job.evidence = job.evidence.restored(stored["evidence"])
    if isinstance(job.kept, SummaryStore):
        job.kept.restore(stored["summary"])


def _chain_states(job: Job, stored: dict[str, np.ndarray]) -> PyTree:
    prepared = job.problem.prepared
    shared = shapes_of((job.schedule.tuning(), prepared.setup.constants))
    shapes, _ = jax.eval_shape(prepared.setup.start, job.problem.point_shapes, shared)
    for path, leaf in _by_path(shapes).items():
        expected = ((*leaf.shape, job.ensemble.size), leaf.dtype)
        # Not every format-1 state has a given step size's pace, or the member last chosen.
        if path.endswith(".pace") or path.rpartition(".")[2].isdigit():
            stored.setdefault(path, np.ones(*expected))
        if path not in stored or (stored[path].shape, stored[path].dtype) != expected:
            raise Outdated(f"the kernel's {path} differs")
    return jax.tree.unflatten(jax.tree.structure(shapes), [stored[p] for p in _by_path(shapes)])


def _complete_window(window: Window, observed: list[dict[str, Any]]) -> None:
    """Where a stored window does not say, every step was taken, at a pace of 1."""
    for stored, shapes in zip(window.observed, observed, strict=True):
        for name in shapes.keys() & {"pace", "taken"}:
            stored.setdefault(name, np.ones(window.logdensity.shape, shapes[name].dtype))


def _by_path(tree: PyTree) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
