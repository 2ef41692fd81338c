import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jmcmc.runners.packing import Packing

LEAVES = st.builds(
    jax.ShapeDtypeStruct,
    st.sampled_from([(), (1,), (2, 2), (9,)]),
    st.sampled_from([np.float32, np.int32, bool]),
)


@settings(max_examples=15)
@given(st.lists(LEAVES, min_size=1, max_size=14))
def test_unpacking_restores_every_array(shapes):
    rng = np.random.default_rng(0)
    record = [rng.integers(2**26, size=leaf.shape).astype(leaf.dtype) for leaf in shapes]
    record = [
        values if values.dtype != bool else rng.random(values.shape) < 0.5 for values in record
    ]
    packing = Packing.of(shapes)
    packed = [np.asarray(array)[None, ..., None] for array in packing.pack(record)]
    for restored, values in zip(packing.unpack(packed), record, strict=True):
        np.testing.assert_array_equal(restored[0, ..., 0], values, strict=True)
