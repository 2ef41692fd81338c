"""The result of sampling."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jmcmc.errors import SamplingWarning, whole_number
from jmcmc.model.arrays import PyTree
from jmcmc.model.labels import Coords, Dims
from jmcmc.results import export, plots, run_report
from jmcmc.results.evidence import LogEvidence
from jmcmc.results.expectation import Expectation, expectation
from jmcmc.results.pickling import CopyWithoutPickling, LeftBehind, PackedKernel
from jmcmc.results.prediction import Fitted, predictions
from jmcmc.results.record import RunRecord, precisions_of, shape_of
from jmcmc.results.report import write_report
from jmcmc.results.selection import Names
from jmcmc.results.summary import summarise

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ARRAYS = ("draws", "derived", "log_likelihood", "stats", "burn_in_draws", "burn_in_stats")
_NO_SAMPLER = (
    "This run was pickled, and the sampler's compiled state cannot follow it. Extend a run before "
    "pickling it, or sample with checkpoint= and call jmcmc.sample again with more draws."
)
_NO_MODEL = "This run was pickled without its model. Call log_evidence() before pickling it."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run(RunRecord, CopyWithoutPickling):
    """The draws of a run, with their cost and what is known of their quality.

    Attributes:
        draws: shaped like the position, with NumPy arrays ``(chain, draw, ...)``. None under
            ``keep="summary"``. A model's deterministic sites are here and in ``derived``.
        derived, log_likelihood: the values of those functions at each draw, if they were given.
        stats: ``(chain, draw)`` arrays under ArviZ's names; ``lp`` is the log density.
        burn_in, thin: steps discarded from each chain, and steps between draws.
        converged: the burn-in rule's verdict; None for a fixed number of transitions.
        complete: False if the run was interrupted.
        seed: the integer or key that repeats the run.
        cost: transitions and evaluations, over all chains.
        warnings: the text of each ``SamplingWarning`` that was raised.
        kernel: the kernel with its tuned values filled in.
        restarts: chains that burn-in moved to another chain's position.
        superchains: for each chain, a label shared by those with a common start; -1 for none.
        burn_in_draws, burn_in_stats: as ``draws`` and ``stats``, under ``save_burn_in=True``.
        settings: the arguments of the run, as plain values. ``chains`` and ``draws`` are
            numbers; if either was ``"auto"``, ``sizing`` says what was chosen and why.
            ``precision`` is the one used; ``precision_note`` says why, if it is not the default.
            ``device`` names the hardware that took the last steps.
            ``reparameterised`` and ``tempering`` say what such a kernel learned.
        first_chain: the number of this host's first chain among those of all hosts.
        coords, dims, observed: the labels and observed data, from ``sample`` and the model.
        predictions: None, or what ``predict`` drew, as ``(chain, draw, ...)`` arrays.

    >>> run = Run(draws={"mu": np.array([[1.0], [2.0], [6.0]])})
    >>> run.expectation(lambda position: position["mu"]).value
    3.0
    """

    _continue: "Callable[[int], Run] | None" = None
    _log_evidence: "Callable[[Run], LogEvidence] | None" = None
    _fitted: Fitted | None = None

    _SHARED = ("_continue", "_log_evidence", "_fitted")

    def summary(self, names: Names = None) -> "pd.DataFrame":
        """A row for each scalar: mean, sd, mcse, ess, rhat, q5, q50, q95 and nested_rhat.

        ``names`` selects variables or scalars, as ``"theta"`` or ``["mu", "theta[0]"]``.

        ``mcse`` and ``ess`` are those of the mean. Many short chains have a large ``rhat`` even
        when they have converged; the table's corner then says that ``nested_rhat`` applies. With
        fewer than 4 draws a chain the two are the same. Under ``keep="summary"`` there are no
        quantiles. A complex ``z`` has rows ``z.real`` and ``z.imag``.
        """
        if self.moments is None:
            self._require_draws("summary")
        return summarise(self, names)

    def expectation(self, f: Callable[[PyTree], PyTree]) -> Expectation:
        """The posterior mean of ``f(position)``, as ``.value`` with its ``.mcse`` and ``.ess``.

        ``f`` is written for one position with ``jax.numpy``. A boolean result gives a probability.
        """
        self._require_draws("expectation", least=1)
        return expectation(f, self.draws, precisions_of(self))

    def predict(
        self, f: Callable[..., PyTree] | None = None, *, data: Any = None, seed: Any = None
    ) -> "Run":
        """A new run with ``.predictions``: a draw of the observations for each posterior draw.

        Args:
            f: ``f(position, key)``, or ``f(position, key, data)``, in ``jax.numpy``. It returns a
                dict of arrays. None draws the observed sites of a NumPyro or PyMC model.
            data: New data to predict at; by default those of the fit. For a model, a dict of the
                NumPyro arguments or PyMC ``Data`` that change. The export holds predictions as
                ``posterior_predictive``, or as ``predictions`` if they are at new data.
            seed: An integer or a JAX key. None follows from the run's own seed.
        """
        self._require_draws("predict", least=1)
        values, doubts = predictions(self, self._fitted, f, data, seed)
        for message in doubts:
            warnings.warn(message, SamplingWarning, stacklevel=2)
        return replace(self, predictions=values, predicts_new_data=data is not None)

    def log_evidence(self) -> LogEvidence:
        """The log of the density's integral, as ``.value`` with its ``.mcse``.

        That is the log marginal likelihood if the density keeps all the constants of its prior and
        likelihood. A tempered run uses stepping stones. Any other uses bridge sampling, which
        takes up to 20,000 more evaluations, needs real values, and sees only the modes that the
        chains visited. A ``SamplingWarning`` says if the result is not to be trusted.
        """
        if self._log_evidence is None:
            raise ValueError(
                "This run holds no model to evaluate. Call log_evidence() on the run that "
                "jmcmc.sample returns."
            )
        found = self._log_evidence(self)
        for message in found.warnings:
            warnings.warn(message, SamplingWarning, stacklevel=2)
        return found

    def to_arviz(self, coords: Coords = None, dims: Dims = None) -> Any:
        """An ``InferenceData`` on ArviZ 0.x, or a ``DataTree`` on 1.x, sharing this run's arrays.

        ``dims`` names a variable's axes after chain and draw, as ``{"theta": ["school"]}``, and
        ``coords`` labels them, as ``{"school": ["A", "B"]}``; both add to the run's own. Nested
        names join with ``.``, and a bare array is ``x``. A ``/`` becomes ``_``, and ``chain`` and
        ``draw`` gain a final ``_``.

        Booleans stay boolean. ArviZ 1.x cannot take their quantiles, so leave them out of
        ``arviz.summary`` with ``var_names``, or derive them as floats.
        """
        self._require_draws("to_arviz")
        return export.to_arviz(self, coords, dims)

    def save(self, path: str | os.PathLike[str], coords: Coords = None, dims: Dims = None) -> None:
        """Write netCDF that ``arviz.from_netcdf`` opens. A failed write harms no earlier file."""
        self._require_draws("save")
        export.save(self, path, coords, dims)

    def plot(self, names: Names = None) -> "Figure":
        """A matplotlib figure of traces and histograms. ``names`` selects as for ``summary``.

        Among many scalars it shows eight: some from each variable, and those that mix worst. If
        more than 16 are named, it adds the intervals of them all.
        """
        self._require_draws("plot", least=1)
        return plots.trace_figure(self, names).shown_after_cell()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file: the verdict, the worst parameters and their draws, and the rest."""
        write_report(path, **run_report.report_contents(self, self.summary()))

    def extend(self, draws: int) -> "Run":
        """A new run with ``draws`` more draws in each chain."""
        draws = whole_number("draws", draws, 1)
        if self._continue is None:
            raise ValueError(
                "This run holds no sampler state to continue from. "
                "Call jmcmc.sample again with more draws."
            )
        return self._continue(draws)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"kernel": PackedKernel(self.kernel), "_fitted": None}
        if self._continue is not None:
            state["_continue"] = LeftBehind(_NO_SAMPLER)
        if self._log_evidence is not None:
            state["_log_evidence"] = LeftBehind(_NO_MODEL)
        # joblib would make two arrays of one that is both among the draws and derived.
        if isinstance(self.draws, dict) and isinstance(self.derived, dict):
            both = [k for k in self.derived if k in self.draws and self.draws[k] is self.derived[k]]
            if both:
                state |= {"draws": self.draws | dict.fromkeys(both), "_in_both": both}
        for name in _ARRAYS:
            if any(isinstance(leaf, np.memmap) for leaf in jax.tree.leaves(state[name])):
                # joblib would send only the name of the file, which may not last.
                state[name] = jax.tree.map(np.array, state[name])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in state.pop("_in_both", ()):
            state["draws"][name] = state["derived"][name]
        # An earlier release's pickle lacks some fields.
        vars(self).update(vars(RunRecord()) | state)

    def __repr__(self) -> str:
        chains, draws = shape_of(self)
        return (
            f"Run(chains={chains}, draws={draws}, burn_in={self.burn_in}, "
            f"converged={self.converged}, complete={self.complete}, warnings={len(self.warnings)})"
        )

    def _repr_html_(self) -> str:
        return run_report.notebook_html(self, repr(self))

    def _require_draws(self, method: str, least: int = 0) -> None:
        if self.draws is None:
            raise ValueError(
                f'{method}() needs draws, but keep="summary" kept none. Sample with keep="draws", '
                "or pass the quantities that you need as derived= and read them in summary()."
            )
        if shape_of(self)[1] < least:
            raise ValueError(
                f"{method}() needs draws, but this run stopped before its first. Sample again."
            )
