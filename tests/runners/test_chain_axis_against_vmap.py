"""Random programs give the values of ``jax.vmap``, with the chain axis last or first."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental import io_callback

from jmcmc.kernels.noise import noise_shapes
from jmcmc.problem.problem import Problem
from jmcmc.runners.chain_first import over_first_axis
from jmcmc.runners.chain_last import can_replay, over_chains
from tests.kernels.battery import KERNELS
from tests.runners.blocks import parameters_of
from tests.runners.test_chain_axis import CHAINS, MATRIX, arguments, assert_equals_vmap

pytestmark = pytest.mark.slow
either_axis = pytest.mark.parametrize(
    ("mapping", "axis"), [(over_chains, -1), (over_first_axis, 0)]
)


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


steep.defjvp(lambda x, dx: (steep(x[0]), 3 * dx[0]))


@jax.custom_vjp
def reversed_back(x):
    return x / 2


reversed_back.defvjp(lambda x: (x / 2, x), lambda x, cotangent: ((cotangent * x)[::-1],))


@jax.custom_batching.custom_vmap
def constant(x):
    return jnp.ones_like(x)


constant.def_vmap(lambda size, batched, x: (jnp.ones(3), False))


def through_ref(x, shared):
    ref = jax.new_ref(x)
    ref[0] += shared[1]
    return ref[...]


def printing(x, shared):
    jax.debug.callback(lambda x: None, x)
    return x + shared


def on_host(x, shared):
    return jax.pure_callback(np.tanh, jax.typeof(shared), x, vmap_method="broadcast_all")


# Each maps a chain's 3 values and 3 shared ones to 3 values of moderate size.
DIFFERENTIABLE = [
    lambda x, shared: x * shared[0] - shared,
    lambda x, shared: shared,
    lambda x, shared: jnp.tanh(MATRIX @ x),
    lambda x, shared: x[::-1].at[jnp.argmax(x)].set(shared[2]),
    lambda x, shared: jnp.outer(x, shared).mean(0) - jax.nn.logsumexp(x),
    lambda x, shared: jnp.linalg.solve(MATRIX + jnp.diag(x**2), shared),
    lambda x, shared: steep(x),
    lambda x, shared: reversed_back(x),
    lambda x, shared: eqx.error_if(x, jnp.isnan(x).any(), "a NaN"),
    lambda x, shared: x + eqxi.nonbatchable(lax.stop_gradient(shared)),
    printing,
]
OTHERS = [lambda x, shared: x + constant(x), through_ref, on_host]


def chained(f, g):
    return lambda x, shared: g(f(x, shared), shared)


def branching(f, g, on_own):
    return lambda x, shared: lax.cond((x if on_own else shared)[1] > 0, f, g, x, shared)


def scanned(f, reverse):
    def run(x, shared):
        turn = lambda carry, row: (jnp.tanh(f(carry + row, shared)), carry[0])
        return sum(lax.scan(turn, shared, x, reverse=reverse))

    return run


def looped(f, on_own):
    def run(x, shared):
        turns = jnp.argmax(x if on_own else shared) + 1
        return lax.fori_loop(0, turns, lambda _, carry: jnp.tanh(f(carry + x, shared)), shared)

    return run


def differentiated(f):
    return lambda x, shared: jnp.tanh(jax.grad(lambda x: jnp.sum(f(x, shared) ** 2))(x))


def combined(inner, *more):
    return st.one_of(
        st.builds(chained, inner, inner),
        st.builds(branching, inner, inner, st.booleans()),
        st.builds(scanned, inner, st.booleans()),
        st.builds(jax.jit, inner),
        *more,
    )


SMOOTH = st.recursive(
    st.sampled_from(DIFFERENTIABLE),
    lambda f: combined(f, st.builds(jax.checkpoint, f)),
    max_leaves=3,
)
PROGRAMS = st.recursive(
    st.sampled_from(DIFFERENTIABLE + OTHERS) | st.builds(differentiated, SMOOTH),
    lambda f: combined(f, st.builds(looped, f, st.booleans())),
    max_leaves=4,
)


@either_axis
@settings(max_examples=60)
@given(PROGRAMS)
def test_whatever_vmap_can_batch_gives_the_same_values(mapping, axis, program):
    try:
        expected = jax.jit(jax.vmap(program, (-1, None), -1))
        expected.trace(*arguments(CHAINS))
    except Exception as error:
        # As a check that something is not batched does, inside a branch that differs by chain.
        with pytest.raises(type(error)):
            jax.eval_shape(mapping(program, (axis, None)), *arguments(CHAINS))
    else:
        assert_equals_vmap(program, CHAINS, mapping, axis)


@either_axis
@pytest.mark.parametrize("program", [*DIFFERENTIABLE[-3:], *OTHERS])
def test_each_foreign_operation_alone(program, mapping, axis):
    assert_equals_vmap(program, CHAINS, mapping, axis)


@either_axis
def test_effects_happen_once_for_each_chain_that_has_them(mapping, axis):
    def noted(batch):
        seen = []

        def program(x, shared):
            note = lambda x: io_callback(lambda x: seen.append(float(x)), None, x)
            return lax.scan(lambda total, row: (total + row, note(row)), 0.0, x)[0]

        jax.block_until_ready(jax.jit(batch(program, (axis, None)))(*arguments(CHAINS)))
        jax.effects_barrier()
        return sorted(seen)

    assert noted(mapping) == noted(jax.vmap) == sorted(arguments(CHAINS)[0].ravel())


@pytest.mark.parametrize("name", KERNELS)
def test_no_kernel_of_ours_loses_the_optimisation(name):
    model, kernel = KERNELS[name]
    model_arguments = {"constraints": model.constraints, "data": -np.inf}
    problem = Problem.of(model.logdensity, model.far_start, kernel, chains=2, **model_arguments)
    shared, noise = parameters_of(problem), noise_shapes(kernel.noise(problem.layout))
    state, _ = jax.eval_shape(problem.start, problem.layout.point_shapes(), shared)
    assert can_replay(jax.make_jaxpr(problem.step)(state, noise, shared))
