"""The pilot run of a comparison: how long burn-in takes, and then the posterior's mean and sd."""

from typing import NamedTuple

import numpy as np

from jmcmc.comparison.budget import Budget
from jmcmc.comparison.estimate import standard_error
from jmcmc.comparison.quantity import Quantity
from jmcmc.comparison.strategy import PILOT_CHAINS, burned_in
from jmcmc.comparison.sums import MomentStore
from jmcmc.coupling.pair import MOST_STEPS
from jmcmc.model.arrays import default_float
from jmcmc.problem.problem import Problem
from jmcmc.rules.auto import Auto
from jmcmc.sampler.checks import Finding, findings
from jmcmc.streams import Seed

REFERENCE_CHAINS = 256
# Burn-in lasts several relaxation times, so twice as many draws give an sd to a few percent.
_LEAST_DRAWS = 128
# A run that is only for the sds may always use this many operations, a second's worth.
_FREE_OPERATIONS, _STEP_OPERATIONS = 2**31, 1000


class Reference(NamedTuple):
    """For each scalar of f: its mean, the standard error of that, and its posterior sd."""

    mean: np.ndarray
    error: np.ndarray
    sd: np.ndarray
    findings: list[Finding]
    # Whether the mean is the user's ``truth``, and only the sd is from the pilot run.
    is_given: bool = False

    @property
    def is_doubtful(self) -> bool:
        return any(finding.grave for finding in self.findings)

    def with_truth(self, truth: np.ndarray) -> "Reference":
        return self._replace(mean=truth, error=np.zeros_like(truth), is_given=True)


class PilotRun:
    """Chains that have burned in under ``Auto``, or given up after ``most`` steps."""

    def __init__(
        self, problem: Problem, seed: Seed, chains: int = REFERENCE_CHAINS, most: int = MOST_STEPS
    ) -> None:
        self._sampler = burned_in(problem, Auto(), chains, [seed], most)
        self.chains, self.work = chains, self._sampler.cost(0).burn_in
        self.burn_in = int(self._sampler.burn_in[0])
        self.converged = bool(self._sampler.schedules[0].state.converged)

    @classmethod
    def for_sds(cls, problem: Problem, seed: Seed, transitions: int) -> "PilotRun":
        """One that adds little to a comparison of so many transitions for each strategy."""
        if not problem.host_calls:
            each = problem.model.operations.total + _STEP_OPERATIONS
            transitions = max(transitions, int(_FREE_OPERATIONS / each))
        is_ample = transitions >= 8 * _LEAST_DRAWS * REFERENCE_CHAINS
        chains = REFERENCE_CHAINS if is_ample else PILOT_CHAINS
        return cls(problem, seed, chains, max(transitions // (2 * chains), 2 * _LEAST_DRAWS))

    def reference(self, f: Quantity, total: Budget) -> Reference:
        """Draw until the whole run has spent about ``total``, or more if the sds need it."""
        sampler = self._sampler
        steps = int(total.amount / total.rate_in(self.work) / self.chains) if total.amount else 0
        least = max(2 * self.burn_in if self.converged else self.burn_in // 8, _LEAST_DRAWS)
        draws = min(max(steps - self.burn_in, least), MOST_STEPS)
        sampler.keep(store := MomentStore(sampler, f, draws))
        sampler.want(draws)
        found = [one for one in findings(sampler.finish(), 0) if one.kind != "advice"]
        with np.errstate(all="ignore"):
            means, variances = store.moments()
            mean, sd = means.mean(1), np.sqrt(variances.mean(1) + means.var(1))
            # What varies only by rounding is a constant.
            sd[sd < 2 * np.finfo(default_float()).eps * abs(mean)] = 0
            error = standard_error(means.T)
        if not np.isfinite(mean).all():
            found.append(Finding("not finite", "f was NaN or infinite.", grave=True))
        return Reference(mean, error, sd, found)
