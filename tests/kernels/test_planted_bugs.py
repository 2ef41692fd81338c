"""The battery's statistical check must fail each of the classic mistakes."""

import pytest

from jmcmc.adaptation.metric import LowRankMetric
from jmcmc.kernels import leapfrog, trajectory
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.hastings import MetropolisHastings
from jmcmc.kernels.hmc import HMC
from jmcmc.model.layout import Layout
from tests.kernels.battery import Trial
from tests.kernels.crude import crudely

pytestmark = pytest.mark.slow

correction, advance_within = MetropolisHastings.log_correction, Kernel.advance_within
corrected = LowRankMetric.corrected


def unaware(**ignored):
    return lambda *arguments, **flags: advance_within(*arguments, **flags | ignored)


def fresh_density_only(self, target, state, noise, *, moved, stale):
    state = state._replace(logdensity=target.logdensity(state.position))
    return advance_within(self, target, state, noise, moved=False, stale=False)


def unpaired(self, state, jitter):
    return state.tuning.step_size, 3


def crude_at_the_end(value_and_gradient, *rest):
    def crude(real):
        value, gradient = value_and_gradient(real)
        return value, crudely(gradient)

    end = leapfrog.leapfrog(crude, *rest)
    return end._replace(gradient=value_and_gradient(end.real)[1])


BUGS = {
    "a two-stage step cut in half": ("two-stage HMC", (HMC, "_trajectory", unpaired)),
    "one force at the start and another at the end": (
        "HMC, crude force",
        (trajectory, "leapfrog", crude_at_the_end),
    ),
    "a corrected momentum not turned back": (
        "HMC, crude force, low rank",
        (LowRankMetric, "corrected", lambda self, v, power: corrected(self, v, max(power, 0))),
    ),
    "Hastings term dropped": (
        "MetropolisHastings",
        (MetropolisHastings, "log_correction", lambda self, proposed, current: 0.0),
    ),
    "Hastings term reversed": (
        "MetropolisHastings",
        (MetropolisHastings, "log_correction", lambda *arguments: -correction(*arguments)),
    ),
    "stale density": ("Gibbs", (Kernel, "advance_within", unaware(stale=False))),
    "stale gradient": ("HMC in Gibbs", (Kernel, "advance_within", fresh_density_only)),
    "Jacobian dropped": ("random walk", (Layout, "log_jacobian", lambda self, point: 0.0)),
    "MALA's proposal ratio dropped": (
        "MALA",
        (leapfrog, "energy_error", lambda start, end: start.logdensity - end.logdensity),
    ),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_fails(bug, monkeypatch):
    kernel, patch = BUGS[bug]
    monkeypatch.setattr(*patch)
    with pytest.raises(AssertionError, match="does not leave the target invariant"):
        Trial(kernel).check_invariance()
