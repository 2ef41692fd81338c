"""The battery's check of what RAM and AM learn must fail each mistake in their updates."""

import jax
import jax.numpy as jnp
import pytest

from jmcmc import AM, RAM, Cycle, RandomWalk
from tests.kernels import test_battery
from tests.kernels.battery import Trial

pytestmark = pytest.mark.slow


class WrongSignRAM(RAM):
    def _learn(self, state, white, count):
        return super()._learn(mirrored(state, self.target_acceptance), white, count)


class WrongSignAM(AM):
    def _learn(self, state, white, count):
        learned = super()._learn(state, white, count)
        log_scale = 2 * state.cache.log_scale - learned.log_scale
        factor = learned.factor * jnp.exp(log_scale - learned.log_scale)
        return learned._replace(log_scale=log_scale, factor=factor)


class TransposedAM(AM):
    def _learn(self, state, white, count):
        learned = super()._learn(state, white, count)
        return learned._replace(factor=learned.factor.T)


class TirelessRAM(RAM):
    def adapt(self, state, white):
        always = state._replace(tuning=jax.tree.map(jnp.ones_like, state.tuning))
        return state._replace(cache=super().adapt(always, white).cache)


def mirrored(state, target):
    return state._replace(stats={"acceptance_rate": 2 * target - state.stats["acceptance_rate"]})


BUGS = {
    "RAM's update has the wrong sign": (WrongSignRAM(), AM(), "RAM's proposal is wrong"),
    "AM's update has the wrong sign": (RAM(), WrongSignAM(), "AM's scale is wrong"),
    "AM's factor is transposed": (RAM(), TransposedAM(), "AM's shape is wrong"),
    "RAM ignores the end of adaptation": (TirelessRAM(), AM(), "it went on adapting"),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_fails(bug):
    *rules, message = BUGS[bug]
    trial = Trial("RAM and AM", kernel=Cycle(*(RandomWalk(adaptation=rule) for rule in rules)))
    with pytest.raises(AssertionError, match=message):
        test_battery.check_what_ram_and_am_learned(trial)
