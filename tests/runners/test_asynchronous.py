from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmcmc import targets
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.nuts import NUTS
from jmcmc.kernels.state import Counts, Substeps
from jmcmc.problem.problem import Problem
from jmcmc.runners.asynchronous import ASYNCHRONOUS_TILE_STEPS
from jmcmc.runners.stepper import Stepper
from jmcmc.runners.steps import Span, advance
from jmcmc.streams import as_seed, chain_keys
from tests.runners.blocks import parameters_of, started

pytestmark = pytest.mark.slow

LONGEST = 2 * ASYNCHRONOUS_TILE_STEPS + 10


def span_of(first, steps, due, thin):
    return Span(np.uint32(first), *np.array([steps, due, thin], np.int32))


def ragged_stepper():
    """Stirs an integer from 1 to 8 times, as its noise and its state decide."""

    def begin(state, key):
        word = jax.random.key_data(key)[0]
        return state + word, ((state[0] ^ word) % 8 + 1).astype(jnp.int32), jnp.int32(0)

    substeps = Substeps(
        begin,
        proceed=lambda state, progress: (progress[0] * 5 + state, progress[1], progress[2] + 1),
        is_done=lambda progress: progress[2] == progress[1],
        finish=lambda _, progress: (progress[0], Counts(1, progress[2])),
    )

    def transition(state, key):
        progress = jax.lax.while_loop(
            lambda p: ~substeps.is_done(p), lambda p: substeps.proceed(state, p), begin(state, key)
        )
        return substeps.finish(state, progress)

    return Stepper(Noise("key"), transition, lambda state: state, substeps)


@cache
def both_ways(chains):
    stepper, keys = ragged_stepper(), chain_keys(as_seed(0), np.arange(chains))
    steppers = (stepper, stepper._replace(substeps=None))
    return jax.jit(lambda span: [advance(each, keys, keys, span, LONGEST) for each in steppers])


@settings(max_examples=40)
@given(st.integers(0, 99), st.integers(1, LONGEST), st.integers(1, LONGEST), st.integers(1, 70))
def test_substeps_give_the_plain_loops_states_records_and_counts(first, steps, due, thin):
    asynchronous, plain = jax.device_get(both_ways(chains=5)(span_of(first, steps, due, thin)))
    count = len(range(due, steps + 1, thin))
    np.testing.assert_array_equal(asynchronous[0], plain[0])
    np.testing.assert_array_equal(asynchronous[1][:count], plain[1][:count])
    np.testing.assert_array_equal(asynchronous[2], plain[2])


def test_nuts_draws_the_same_asynchronously_as_one_by_one(x64):
    chains, draws = 3, 12
    problem = Problem.of(targets.banana().logdensity, np.zeros(2), NUTS(0.15), chains=chains)
    keys = chain_keys(as_seed(0), np.arange(chains))

    def run(shared):
        stepper, states = started(problem, [jnp.zeros((2, chains))], shared)
        span = span_of(0, 2 * draws, 2, 2)
        return [advance(stepper, states, keys, span, draws, over=k) for k in ("data", "one_by_one")]

    quickly = jax.jit(run, compiler_options={"xla_backend_optimization_level": 0})
    asynchronous, plain = jax.device_get(quickly(parameters_of(problem)))
    assert np.ptp(plain[1].stats["n_steps"], axis=1).any()
    for ours, theirs in zip(jax.tree.leaves(asynchronous), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
