"""The checks of tuning must fail each mistake in it.

Tuning is done on the host, so no compiled program holds these patches.
"""

from functools import partial

import numpy as np
import pytest

from jmcmc.adaptation import gradients, walks
from jmcmc.adaptation.learner import MetricLearner
from jmcmc.adaptation.metric import DenseMetric
from jmcmc.adaptation.step_size import StepSize
from jmcmc.adaptation.trajectory import Trajectory
from jmcmc.sampler import stragglers
from tests.adaptation import test_estimators
from tests.adaptation import test_tuning as checks

pytestmark = checks.pytestmark

WALK, HMC = checks.KERNELS
steered, climbed = StepSize.steered, Trajectory.climbed
fit_covariance, fit_fisher = walks.fit_covariance, gradients.fit_fisher


def unchanged(first, *arguments, **options):
    return first


def steered_away(self, error, *arguments, **options):
    return steered(self, -error, *arguments, **options)


def steered_together(self, error, *arguments, **options):
    return steered(self, np.full_like(error, np.mean(error)), *arguments, **options)


def inverse_covariance(*arguments, **options):
    return DenseMetric(np.linalg.inv(fit_covariance(*arguments, **options).factor).T)


def inverse_fisher(old, real, gradient, *arguments, **options):
    return fit_fisher(old, gradient, real, *arguments, **options)


def descended(self, jump, outside):
    return climbed(self, jump * np.array([[1], [-1]]), outside)


def frozen_as(learner, stand_in):
    tuning = learner.tuning

    def bugged(self, memory, stage):
        return tuning(self, memory, stand_in if stage == "frozen" else stage)

    return learner, "tuning", bugged


def shape_of(kernel):
    return partial(checks.check_the_shape, "correlated", kernel, burn_in=600, draws=1)


WRONG_WAY, UNSTEERED = (StepSize, "steered", steered_away), (StepSize, "steered", unchanged)

# For each complaint: the bugs, each with the check that must make it.
BUGS = {
    "the step is wrong": {
        "a walk's step steered away": (
            WRONG_WAY,
            partial(checks.check_the_scale_of_a_walk, 1, 0.44),
        ),
        "a walk aims at 0.234 in one dimension": (
            (walks, "optimal_acceptance", lambda size: 0.234),
            partial(checks.check_the_scale_of_a_walk, 1, 0.44),
        ),
        "HMC's step steered away": (WRONG_WAY, checks.check_the_step_of_hmc),
        "HMC's step not steered": (UNSTEERED, checks.check_the_step_of_hmc),
        "Componentwise steered away": (WRONG_WAY, checks.check_the_scales_of_componentwise),
        "Componentwise not steered": (UNSTEERED, checks.check_the_scales_of_componentwise),
        "Componentwise pools its coordinates": (
            (StepSize, "steered", steered_together),
            checks.check_the_scales_of_componentwise,
        ),
    },
    "the shape is wrong": {
        "a walk's metric left as it began": (
            (walks, "fit_covariance", unchanged),
            shape_of(WALK),
        ),
        "a walk's metric inverted": (
            (walks, "fit_covariance", inverse_covariance),
            shape_of(WALK),
        ),
        "HMC's metric left as it began": (
            (gradients, "fit_fisher", lambda old, *arguments, **options: (old, 1.0)),
            shape_of(HMC),
        ),
        "HMC's metric inverted": ((gradients, "fit_fisher", inverse_fisher), shape_of(HMC)),
    },
    "the length is wrong": {
        "the slowest direction not sought": (
            (Trajectory, "aimed", unchanged),
            checks.check_the_length_of_hmc,
        ),
        "the criterion descended": (
            (Trajectory, "climbed", descended),
            checks.check_the_length_of_hmc,
        ),
        "the criterion not climbed": (
            (Trajectory, "climbed", unchanged),
            test_estimators.check_the_length_climbs,
        ),
    },
    "it went on adapting": {
        "HMC's chains keep their own step sizes": (
            frozen_as(MetricLearner, "explore"),
            checks.check_hmc_is_frozen,
        ),
        "RAM is not told to stop": (
            frozen_as(walks.PerChainLearner, "polish"),
            checks.check_ram_is_frozen,
        ),
    },
    "it never adapted": {
        "RAM is not told to start": (
            (walks.PerChainLearner, "tuning", lambda self, memory, stage: self.initial),
            checks.check_ram_is_frozen,
        ),
    },
    "a real mode was lost": {
        "a mode judged by its height": (
            (stragglers, "_log_volume_bound", lambda window, best, lost: 0.0),
            partial(checks.check_a_heavy_mode_is_kept, HMC),
        ),
    },
    "an empty mode was kept": {
        "no chain is ever hopeless": (
            (stragglers, "hopeless", lambda window: np.zeros(window.chains, bool)),
            partial(checks.check_an_empty_mode_is_dropped, WALK),
        ),
    },
}


@pytest.mark.parametrize(
    ("complaint", "patch", "check"),
    [
        pytest.param(complaint, *bug, id=name)
        for complaint, bugs in BUGS.items()
        for name, bug in bugs.items()
    ],
)
def test_a_planted_bug_fails(complaint, patch, check, monkeypatch):
    monkeypatch.setattr(*patch)
    with pytest.raises(AssertionError, match=complaint):
        check()
