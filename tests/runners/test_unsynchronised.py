from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jmcmc import targets
from jmcmc.kernels.base import Tally, Ticks
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.nuts import NUTS
from jmcmc.model.layout import Point
from jmcmc.runners.core import Span, Stepper, advance
from jmcmc.runners.setup import prepare
from jmcmc.runners.unsynchronised import TICK_TILE_STEPS
from jmcmc.streams import chain_keys, seed_words

LONGEST = 2 * TICK_TILE_STEPS + 10


def span_of(first, steps, due, thin):
    return Span(np.uint32(first), *np.array([steps, due, thin], np.int32))


def ragged_stepper():
    """Stirs an integer from 1 to 8 times, as its noise and its state decide."""

    def begin(state, key):
        word = jax.random.key_data(key)[0]
        return state + word, ((state[0] ^ word) % 8 + 1).astype(jnp.int32), jnp.int32(0)

    ticks = Ticks(
        begin,
        tick=lambda state, progress: (progress[0] * 5 + state, progress[1], progress[2] + 1),
        is_done=lambda progress: progress[2] == progress[1],
        finish=lambda _, progress: (progress[0], Tally(1, progress[2])),
    )

    def transition(state, key):
        progress = jax.lax.while_loop(
            lambda p: ~ticks.is_done(p), lambda p: ticks.tick(state, p), begin(state, key)
        )
        return ticks.finish(state, progress)

    return Stepper(Noise("key"), transition, lambda state: state, ticks)


@cache
def both_ways(chains):
    stepper, keys = ragged_stepper(), chain_keys(seed_words(0), np.arange(chains))
    steppers = (stepper, replace(stepper, ticks=None))
    return jax.jit(lambda span: [advance(each, keys, keys, span, LONGEST) for each in steppers])


@settings(max_examples=40)
@given(st.integers(0, 99), st.integers(1, LONGEST), st.integers(1, LONGEST), st.integers(1, 70))
def test_ticks_give_the_plain_loops_states_records_and_tally(first, steps, due, thin):
    ticked, plain = jax.device_get(both_ways(chains=5)(span_of(first, steps, due, thin)))
    count = len(range(due, steps + 1, thin))
    np.testing.assert_array_equal(ticked[0], plain[0])
    np.testing.assert_array_equal(ticked[1][:count], plain[1][:count])
    np.testing.assert_array_equal(ticked[2], plain[2])


def test_nuts_draws_the_same_in_ticks_as_in_turn(x64):
    chains, draws = 3, 12
    prepared = prepare(targets.banana().logdensity, np.zeros(2), NUTS(0.15), chains=chains)
    keys = chain_keys(seed_words(0), np.arange(chains))

    def run(shared):
        start = jax.vmap(lambda x: prepared.setup.start(Point(x, None), shared)[0], out_axes=-1)
        states, stepper = start(jnp.zeros((chains, 2))), prepared.setup.stepper(shared)
        span = span_of(0, 2 * draws, 2, 2)
        return [advance(stepper, states, keys, span, draws, lanes=k) for k in ("data", "in_turn")]

    quickly = jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})
    ticked, plain = jax.device_get(quickly((prepared.initial_tuning(), prepared.setup.constants)))
    assert np.ptp(plain[1]["stats"]["n_steps"], axis=1).any()
    for ours, theirs in zip(jax.tree.leaves(ticked), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
