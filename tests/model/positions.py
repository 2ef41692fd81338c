"""A Hypothesis strategy for positions: nested containers of float, integer and boolean arrays."""

from collections import namedtuple

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

Pair = namedtuple("Pair", ["left", "right"])

_SHAPES = array_shapes(min_dims=0, max_dims=2, max_side=3)
_ARRAYS = (
    arrays(np.float32, _SHAPES, elements=st.floats(-9, 9, width=32))
    | arrays(np.int32, _SHAPES)
    | arrays(np.uint8, _SHAPES)
    | arrays(bool, _SHAPES)
)
positions = st.recursive(
    _ARRAYS,
    lambda inner: (
        st.dictionaries(st.sampled_from(["a", "b", "x", "β"]), inner, min_size=1)
        | st.builds(Pair, inner, inner)
        | st.tuples(inner, inner)
    ),
    max_leaves=5,
)
