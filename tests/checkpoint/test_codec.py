"""Every value comes back with its type, its bits and its order in memory."""

import dataclasses
import io
import struct

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from jmcmc.adaptation.step_size import StepSize
from jmcmc.checkpoint import codec
from jmcmc.checkpoint.description import as_text
from jmcmc.diagnostics.moments import Moments
from jmcmc.results.cost import Work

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
    st.builds(Work, st.integers(0)),
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.tuples(inner, inner),
        st.dictionaries(st.sampled_from(["array", "float", "record", 1, ("a", 2)]), inner),
        st.builds(StepSize, inner, inner, inner),
        st.builds(Moments, inner, inner, inner),
    ),
    max_leaves=8,
)


def exactly(value):
    if isinstance(value, np.ndarray | np.generic):
        return type(value), value.dtype, value.shape, value.tobytes(), value.flags.f_contiguous
    if dataclasses.is_dataclass(value):
        return type(value), exactly(vars(value))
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


def read_index(text):
    file = io.BytesIO()
    codec.write(file, {"index": np.frombuffer(f'{{"value": {text}}}'.encode(), np.uint8)})
    return codec.read(file)["value"]


def test_records_of_other_releases():
    fields = '{"transitions": 3, "retired": 1}'
    assert read_index(f'{{"record": "Work", "fields": {fields}}}') == Work(3)
    for name in ("Path", "StepSize"):
        with pytest.raises(codec.Outdated, match=name):
            read_index(f'{{"record": "{name}", "fields": {fields}}}')


def test_a_description_sees_values_and_not_their_spelling():
    assert as_text({"b": 2, "a": [1, 0.5]}) == as_text({"a": np.array([1, 0.5]), "b": 2.0})
    large = np.arange(100.0)
    assert as_text(large) == as_text(np.repeat(large, 2)[::2]) != as_text(large[::-1])
