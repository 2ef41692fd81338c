"""The data of a run, which exports and plots read. ``Run`` documents it and adds the methods."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jmcmc.diagnostics.moments import Moments
from jmcmc.model.arrays import PyTree
from jmcmc.model.labels import Labels
from jmcmc.results.cost import Cost
from jmcmc.tracing.precision import FLOAT32, Precision, precisions_for


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RunRecord:
    draws: PyTree = None
    derived: PyTree = None
    log_likelihood: PyTree = None
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    burn_in: int = 0
    thin: int = 1
    converged: bool | None = None
    complete: bool = True
    seed: Any = None
    cost: Cost = field(default_factory=Cost)
    warnings: list[str] = field(default_factory=list)
    kernel: Any = None
    restarts: int = 0
    superchains: np.ndarray | None = None
    burn_in_draws: PyTree = None
    burn_in_stats: dict[str, np.ndarray] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    first_chain: int = 0
    coords: dict[str, np.ndarray] = field(default_factory=dict)
    dims: dict[str, list[str]] = field(default_factory=dict)
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    predictions: PyTree = None
    # The rest is for jmcmc's own use. Each chain's position late in burn-in, ``(chain, scalar)``:
    anchor: np.ndarray | None = None
    # Under keep="summary", the moments of the position's scalars and then of the derived ones:
    moments: Moments | None = None
    moment_names: list[str] = field(default_factory=list)
    # The chains that a warning names as far from all the others.
    strays: tuple[int, ...] = ()
    # The data that are not observations.
    constant_data: dict[str, np.ndarray] = field(default_factory=dict)
    # Flags for the observations that no mask hides, where one hides any.
    counted: dict[str, np.ndarray] = field(default_factory=dict)
    # The variables that are angles. Their moments are of cosines, and those of sines come last.
    circular: tuple[str, ...] = ()
    predicts_new_data: bool = False
    # Under keep="summary", the same names without their labels:
    moment_places: list[str] = field(default_factory=list)


def labels_in(run: RunRecord) -> Labels:
    return Labels(run.coords, run.dims, run.observed, run.constant_data, run.counted)


def shape_of(run: RunRecord) -> tuple[int, int]:
    """The numbers of chains and of draws in each."""
    if leaves := jax.tree.leaves(run.draws):
        return leaves[0].shape[:2]
    if run.moments is not None:
        return len(run.moments.batch_means), run.moments.count
    return 0, 0


def learned_notes(run: RunRecord) -> dict[str, str]:
    """The settings that say what a kernel learned, or why the precision is not the default."""
    endings = "reparameterised", "tempering", "precision_note"
    return {name: note for name, note in run.settings.items() if name.endswith(endings)}


def precisions_of(run: RunRecord) -> list[Precision]:
    """Those to try in turn for a function of its draws."""
    is_narrow = run.settings.get("precision") == "float32"
    return [FLOAT32] if is_narrow else precisions_for(None)
