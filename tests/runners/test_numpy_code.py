"""A traced function that is written out for NumPy gives what ``jax.vmap`` does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

from jmcmc.runners.numpy_code import NumPyFunction, call_outside
from jmcmc.runners.numpy_operations import UnsupportedError

# As many chains as values, so that a misplaced axis raises no error and must show in the values.
SIZE = CHAINS = 3


def counted(x, y, matrix):
    turn = lambda loop: (loop[0] + 1, jnp.tanh(loop[1] + y * loop[0]) - loop[2], loop[1])
    return lax.while_loop(lambda loop: loop[0] < 3, turn, (0, matrix[0], x))[1]


def nested(x, y, matrix):
    turn = lambda loop: (loop[0] + 1, counted(loop[1], x + y, matrix))
    return lax.while_loop(lambda loop: loop[0] < 2, turn, (0, y))[1]


# Each maps two vectors, which may be shared or each chain's own, and a shared matrix to a vector.
OPERATIONS = [
    lambda x, y, m: x * y[1] - y / (2 + abs(x[0])),
    lambda x, y, m: jnp.where(x > y, x, 0.5),
    lambda x, y, m: jnp.where(x.sum() > 0, y, -x),
    lambda x, y, m: jnp.where(m[0, 0] > 0, x, y),
    lambda x, y, m: jnp.where((x < 0).any() & ~(y <= x).all(), x**2, y**3),
    lambda x, y, m: jnp.clip(x, y.sum(), 1.0),
    lambda x, y, m: m @ x + y @ m,
    lambda x, y, m: (m * x[:, None]).sum(0) + (m.T * y).sum(1),
    lambda x, y, m: jnp.concatenate([x[1:], y[:1]]),
    lambda x, y, m: jnp.stack([x[2], y.sum(), m[1, 2]]),
    lambda x, y, m: jnp.stack([x, y], -1)[:, 1] + jnp.full(SIZE, x[::2].sum()),
    lambda x, y, m: jnp.round(3 * x).astype(jnp.int32) * y + x % 0.7,
    lambda x, y, m: (1 + x**2) ** -0.5 + (1 + y**2) ** 0.5 + 2.0 ** -x.clip(-3, 3),
    lambda x, y, m: jnp.logaddexp(x, y) + jnp.expm1(-abs(x)) + jnp.log(1 + y * y),
    lambda x, y, m: x * jnp.isfinite(1 / (y - y)) + (x > 0).astype(jnp.int32).sum(),
    lambda x, y, m: sum([x * 1, 1 * y[0], 0 * x, y + 0]) + (1 + x * 0.0),
    counted,
    nested,
]


def on_both(function, dtype):
    rng = np.random.default_rng(0)
    matrix, own = rng.normal(size=(2, SIZE, CHAINS)).astype(dtype)
    scalar = dtype(0.3)
    written = NumPyFunction(function, matrix, (scalar, own[:, 0]), (False, True))
    with np.errstate(all="ignore"), jax.disable_jit():
        (ours,), _ = written.bound(CHAINS, None, matrix)(scalar, own)
        return ours, np.asarray(jax.vmap(function, (None, None, -1), -1)(matrix, scalar, own))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=120)
@given(
    st.lists(
        st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 5), st.integers(0, 5)),
        min_size=1,
        max_size=4,
    )
)
def test_random_programs(dtype, program):
    def function(matrix, scalar, own):
        values = [own, matrix[1], scalar * matrix[2]]
        for operation, *sources in program:
            values.append(operation(*(values[n % len(values)] for n in sources), matrix))
        return values[-1]

    with jax.enable_x64(dtype == np.float64):
        ours, expected = on_both(function, dtype)
    tolerance = 1000 * np.finfo(dtype).eps
    assert_allclose(ours, expected, tolerance, tolerance, strict=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda m, s, x: jnp.sort(x),
        lambda m, s, x: x @ x,
        lambda m, s, x: x.astype(jnp.int32) // 2,
        lambda m, s, x: lax.round(x),
        lambda m, s, x: lax.select_n(x.astype(jnp.int32), x, -x, x),
        lambda m, s, x: x.astype(jnp.bfloat16),
        lambda m, s, x: lax.while_loop(lambda own: own.sum() < 9, lambda own: own + 1, x),
    ],
)
def test_what_it_cannot_write_is_refused(function):
    with pytest.raises(UnsupportedError):
        on_both(function, np.float32)


def test_work_counts_each_turn_of_a_loop_and_nothing_that_stands_outside_it():
    calls = []

    def function(turns, x):
        turn = lambda _, own: call_outside(x, own) + jnp.exp(x) * jnp.exp(x)
        return lax.fori_loop(0, turns, turn, x)

    def outside(values):
        calls.append(values.shape)
        return [values]

    written = NumPyFunction(function, np.int32(0), (np.zeros(2, np.float32),))
    for turns in (0, 5):
        (result,), work = written.bound(4, outside, np.int32(turns))(np.zeros((2, 4), np.float32))
        # One exponential and one product, and then a sum at each turn.
        assert (work, result.tolist()) == (2 + turns, [[turns] * 4] * 2)
    assert written.work(4, 5) == work
    assert calls == [(2, 4)] * 5
