"""A run's marginal likelihood: by stepping stones if it is tempered, or else by a bridge."""

import math
from dataclasses import dataclass

import jax
import numpy as np
import scipy

from jmcmc.adaptation.mixture import Components, clusters, fit_component
from jmcmc.adaptation.noncentring import NonCentring
from jmcmc.diagnostics.ess import ess
from jmcmc.diagnostics.evidence import FEWEST_UNITS, Estimate, bridge, stepping_stones
from jmcmc.errors import some
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem
from jmcmc.results.evidence import LogEvidence
from jmcmc.results.record import RunRecord, shape_of
from jmcmc.runners.density import Density
from jmcmc.streams import Seed, side_seed

_PURPOSE = 0xE1
_FEWEST_DRAWS, _MOST_VALUES, _MOST_MODES = 200, 2**23, 8
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 1000, 20_000
# Beyond these, the error is itself too small.
_MOST_ERROR, _LEAST_SUPPORT = 0.2, 25


@dataclass(frozen=True)
class EvidenceEstimator:
    """``log_stones`` is None unless the run is tempered."""

    problem: Problem
    seed: Seed
    log_stones: np.ndarray | None

    def __call__(self, run: RunRecord) -> LogEvidence:
        if not self.problem.model.has_density:
            raise ValueError("log_evidence() needs a log density, and this run had None.")
        if self.log_stones is None:
            if obstacle := self._obstacle_to_bridge(run):
                raise ValueError(obstacle)
            method, found = "bridge sampling", self._bridge(run)
            doubts = self._poor_overlap(found, "the draws and a normal fitted to them")
        else:
            if self.log_stones.shape[-1] < 2:
                raise ValueError(
                    "log_evidence() needs more draws to give an error. Use run.extend."
                )
            method, found = "stepping stones", stepping_stones(self.log_stones)
            doubts = self._poor_overlap(found, "neighbouring rungs", self.log_stones.shape[-1])
            doubts = doubts or self._cross_check(run, found)
        if run.converged is False:
            doubts.append("The run did not converge, so do not trust its marginal likelihood.")
        return LogEvidence(found.value, found.error, method, tuple(doubts))

    def _poor_overlap(self, found: Estimate, between: str, units: float = math.inf) -> list[str]:
        if found.error <= _MOST_ERROR and found.support >= min(_LEAST_SUPPORT, units / 4):
            return []
        repair = "more rungs" if self.log_stones is not None else "kernel=jmcmc.Tempered()"
        doubt = (
            f"The overlap between {between} is too poor to trust the marginal likelihood, or even "
            f"its error of {found.error:.2g}. Take more draws, or use {repair}."
        )
        return [doubt]

    def _cross_check(self, run: RunRecord, found: Estimate) -> list[str]:
        """The bridge needs neither the reference's constant nor settled hot rungs."""
        if self._obstacle_to_bridge(run):
            return []
        other = self._bridge(run)
        gap, error = abs(found.value - other.value), math.hypot(found.error, other.error)
        if self._poor_overlap(other, "") or gap < 4.5 * error + 0.02:
            return []
        doubt = (
            f"Stepping stones give {found.value:.2f}, but bridge sampling gives {other.value:.2f}. "
            "Check that a given log_q is normalised and is the density of draw; if so, the hot "
            "rungs need a longer burn-in."
        )
        return [doubt]

    def _obstacle_to_bridge(self, run: RunRecord) -> str:
        if names := [leaf.name for leaf in self.problem.layout.leaves if leaf.part]:
            return (
                f"Bridge sampling needs real values, but {some(names)} holds integers. Sum them "
                "out of the model, or use Tempered with a reference."
            )
        if any(not part.kernel.moves_continuously for part in self.problem.parts):
            return (
                "Bridge sampling needs a density, but Discrete draws from a list of values. Sum "
                "them out of the model, or use Tempered with a reference."
            )
        if run.draws is None:
            return 'Bridge sampling needs draws, but keep="summary" kept none. Use keep="draws".'
        needed = max(_FEWEST_DRAWS, 8 * self.problem.layout.size)
        if (count := math.prod(shape_of(run))) < needed:
            return f"Bridge sampling needs {needed:,} draws here; got {count:,}. Use run.extend."
        return ""

    @np.errstate(all="ignore")
    def _bridge(self, run: RunRecord) -> Estimate:
        """The proposal is fitted to other draws than it scores, or the estimate would be low."""
        rng = np.random.default_rng(side_seed(self.seed, _PURPOSE).tolist())
        real, logdensity = self._free_draws(run, rng)
        transform = getattr(run.kernel, "reparameterise", None)
        transform = transform if isinstance(transform, NonCentring) else NonCentring()
        mapped = transform.at_free(real)
        white, logdensity = np.asarray(mapped.white), logdensity + mapped.log_jacobian
        half, size = len(white) // 2, white.shape[-1]
        proposal = _fitted(white[:half])
        score = lambda rows: scipy.special.logsumexp(proposal.log_terms(rows), -1)
        own = logdensity[half:] - score(white[half:])
        worth = float(np.clip(np.nan_to_num(ess(own), nan=own.size), len(own), own.size))

        count = int(np.clip(worth, _FEWEST_PROPOSALS, _MOST_PROPOSALS))
        counts = rng.multinomial(count, scipy.special.softmax(proposal.log_weights))
        drawn = np.concatenate(
            [proposal.coloured(k, rng.standard_normal((n, size))) for k, n in enumerate(counts)]
        )
        mapped = transform.at_white(drawn)
        density = Density(self.problem.model, with_gradient=False)
        proposed = density(np.asarray(mapped.free)) + mapped.log_jacobian - score(drawn)
        found = bridge(own, proposed, worth)
        return found._replace(value=found.value + transform.log_determinant)

    def _free_draws(
        self, run: RunRecord, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """``(unit, draw, value)``, and their log densities with the Jacobian."""
        layout, (chains, draws) = self.problem.layout, shape_of(run)
        stride = -(-chains * draws * layout.size // _MOST_VALUES)
        kept = np.s_[:: -(-stride // draws), ::stride]
        position = run.draws
        if self.problem.deterministic:
            position = {k: v for k, v in position.items() if k not in self.problem.deterministic}
        point = layout.flatten(jax.tree.map(lambda array: np.asarray(array[kept]), position))
        # The draws do not show their directions' radii, which are independent of them.
        shapes = (point.real.shape[:2] + shape for shape in layout.radius_shapes.values())
        point = layout.with_radii(point, list(map(rng.standard_normal, shapes)))
        real = np.asarray(point.real, np.float64)
        logdensity = run.stats["lp"][kept] + np.asarray(
            layout.log_jacobian(Point(point.real)), float
        )
        chains, draws = logdensity.shape
        parts = min(-(-2 * FEWEST_UNITS // chains), draws)
        length = draws // parts
        return (
            real[:, : parts * length].reshape(chains * parts, length, -1),
            logdensity[:, : parts * length].reshape(chains * parts, length),
        )


def _fitted(units: np.ndarray) -> Components:
    rows = units.reshape(-1, units.shape[-1])
    worth = min(
        float(np.nanmedian(ess(units[..., :64]))) if units.shape[1] > 3 else np.inf, len(rows)
    )
    rows = rows[:: -(-len(rows) // max(4096, 200 * rows.shape[1]))]
    worth, groups = min(max(worth, len(units)), len(rows)), clusters(rows, _MOST_MODES)
    fits = [
        (len(own), fit_component(rows[own], worth * len(own) / len(rows), most=1024))
        for own in groups
    ]
    if not (found := [(count, *fit) for count, fit in fits if fit]):
        raise ValueError("Bridge sampling needs draws that vary in every value. Check the run.")
    counts, centres, factors = zip(*found, strict=True)
    return Components.of(np.log(np.array(counts) / sum(counts)), centres, factors)
