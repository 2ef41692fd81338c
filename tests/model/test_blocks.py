import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jmcmc.model.arrays import as_arrays
from jmcmc.model.blocks import Block
from jmcmc.model.layout import Layout
from jmcmc.model.names import named_leaves
from tests.model.positions import positions

NESTED = as_arrays({"a": np.zeros(2), "group": {"n": 1, "u": np.ones(3)}}, "init")


@given(positions, st.data())
def test_a_block_reads_and_writes_its_own_values_and_no_others(position, data):
    layout, named = Layout.of(position), named_leaves(position)
    names = data.draw(st.lists(st.sampled_from(list(named)), min_size=1, unique=True))
    block, point = Block.of(layout, tuple(names)), layout.flatten(position)

    taken = block.take(point)
    jax.tree.map(assert_array_equal, block.layout.unflatten(taken), {n: named[n] for n in names})
    if taken.real is not None:
        assert_array_equal(point.real[block.columns()], taken.real)

    changed = {name: np.asarray(named[name] == 0, named[name].dtype) for name in names}
    after = layout.unflatten(block.put(point, block.layout.flatten(changed)))
    jax.tree.map(assert_array_equal, named_leaves(after), named | changed)


def test_a_name_may_be_a_subtree_or_an_index():
    group = Block.of(Layout.of(NESTED), "group")
    assert group.layout.structure == jax.tree.structure(NESTED["group"])
    assert (group.members, group.columns().tolist()) == ((1, 2), [2, 3, 4])
    assert Block.of(Layout.of((np.zeros(2, "f4"), np.zeros(1, "f4"))), 1).columns().tolist() == [2]


@pytest.mark.parametrize(
    ("names", "message"),
    [("group.v", "Did you mean 'group."), (("group", "group.u"), "twice"), (0, "lacks")],
)
def test_bad_names(names, message):
    with pytest.raises(ValueError, match=message):
        Block.of(Layout.of(NESTED), names)
