"""Every value comes back with its bits and its order in memory."""

import struct

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from jmcmc.adaptation.step_size import StepSize
from jmcmc.checkpoint import codec
from jmcmc.checkpoint.description import as_text
from jmcmc.model.layout import Point
from jmcmc.results.cost import Cost, Work

DTYPES = st.sampled_from([np.dtype(name) for name in ("?", "u4", "i8", "f4", "f8")])
ARRAYS = hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3))
LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text('a"\\é\0'),
    ARRAYS,
    ARRAYS.map(np.transpose),
    DTYPES.flatmap(hnp.from_dtype),
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.dictionaries(st.sampled_from(["array", "dtype", "a/b", "a", "b", "", "\0é%"]), inner),
    ),
    max_leaves=8,
)


def exactly(value):
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes(), value.flags.f_contiguous
    if isinstance(value, dict):
        return dict, exactly(list(value.items()))
    if isinstance(value, list | tuple):
        return type(value), [exactly(item) for item in value]
    return type(value), struct.pack("d", value) if isinstance(value, float) else value


@settings(max_examples=60)
@given(VALUES)
def test_round_trip(value):
    assert exactly(codec.from_bytes(codec.to_bytes(value))) == exactly(value)


def test_nan_and_bfloat16():
    value = [float("nan"), np.array([1.5, -2], jnp.bfloat16)]
    assert exactly(codec.from_bytes(codec.to_bytes(value))) == exactly(value)


@pytest.mark.parametrize("value", [{1}, len, np.array([None]), jnp.float32])
def test_nothing_else_is_written(value):
    with pytest.raises(TypeError, match="cannot hold"):
        codec.pack({"value": value})


def test_records_are_stored_by_their_fields_and_rebuilt_from_a_template():
    members = codec.pack({"part": [StepSize.at([1.0, 2.0])]})
    assert sorted(members) == ["index", "part/0/error", "part/0/turns", "part/0/value"]
    assert b"StepSize" not in members["index"].tobytes()
    stored = {"sampling": {"transitions": 3, "retired": 1}}
    assert codec.rebuilt(Cost(Work(7), Work(1, 2)), stored) == Cost(Work(7), Work(3, 2))


@pytest.mark.parametrize(
    "stored", [{}, {"real": np.zeros((3, 5), "f4")}, {"real": np.zeros((2, 5))}]
)
def test_an_array_that_the_kernel_cannot_use_is_named(stored):
    shapes = [Point(jax.ShapeDtypeStruct((2,), np.float32))]
    assert codec.arrays_like(shapes, [{"real": np.ones((2, 5), "f4")}], "chains")[0].real.all()
    with pytest.raises(codec.Outdated, match="chains/0/real differs"):
        codec.arrays_like(shapes, [stored], "chains")


def test_a_description_sees_values_and_not_their_spelling():
    assert as_text({"b": 2, "a": [1, 0.5]}) == as_text({"a": np.array([1, 0.5]), "b": 2.0})
    large = np.arange(100.0)
    assert as_text(large) == as_text(np.repeat(large, 2)[::2]) != as_text(large[::-1])
