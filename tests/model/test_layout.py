import jax
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from jmcmc.model.arrays import as_arrays
from jmcmc.model.layout import Layout
from tests.model.positions import positions

START = {"group": {"a": 2, "b": [1.0, 3.0]}, "n": 7, "w": [0.25, 0.25, 0.5]}
CONSTRAINTS = {"group": jmcmc.positive, "w": jmcmc.simplex}


def laid_out(position=START, constraints=CONSTRAINTS):
    position = as_arrays(position, "init")
    return Layout.of(position, constraints), position


@given(positions)
def test_there_and_back_with_and_without_leading_axes(position):
    layout = Layout.of(position)
    for leading in [(), (2, 3)]:
        tree = jax.tree.map(lambda a, axes=leading: np.broadcast_to(a, axes + a.shape), position)
        point = layout.flatten(tree)
        jax.tree.map(
            lambda a, b: assert_array_equal(a, b, strict=True), layout.unflatten(point), tree
        )
        for vector, size in zip(point, (layout.size, layout.integer_size), strict=True):
            assert vector.shape == (*leading, size) if size else vector is None
    assert len(set(layout.free_names)) == layout.size + layout.integer_size


@given(positions)
def test_a_setting_shaped_like_the_position_lines_up_with_it(position):
    position = jax.tree.map(lambda leaf: leaf.astype(np.float32), position)
    layout = Layout.of(position)
    assert_array_equal(layout.spread(position, "scale"), layout.flatten(position).real)


def test_constraints_cover_subtrees_and_make_floats():
    layout, position = laid_out()
    point = layout.flatten(position)
    assert layout.free_names == ["group.a", "group.b[0]", "group.b[1]", "w[0]", "w[1]", "n"]
    assert_allclose(point.real, np.log([2, 1, 3, 0.5, 0.5]), rtol=1e-6)
    assert point.integer.tolist() == [7]
    assert layout.log_jacobian(point) == pytest.approx(np.log(6 / 32))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), layout.unflatten(point), position)


def test_a_constraint_inside_a_constrained_subtree_wins():
    layout, _ = laid_out(constraints={"group.b": jmcmc.ordered, "group": jmcmc.positive})
    assert [leaf.constraint for leaf in layout.leaves[:2]] == [jmcmc.positive, jmcmc.ordered]


def test_a_setting_may_give_one_value_for_a_subtree():
    layout = Layout.of(as_arrays({"a": {"u": 0.0, "v": [0.0, 0.0]}, "b": 0.0}, "init"))
    assert layout.spread(as_arrays({"a": 2, "b": 3}, "scale"), "scale").tolist() == [2, 2, 2, 3]


def test_a_tuple_is_a_vector_but_is_never_matched_to_names():
    scales = as_arrays((1, 2), "scale")
    assert laid_out([0.0, 0.0], None)[0].spread(scales, "scale").tolist() == [1, 2]
    with pytest.raises(ValueError, match="shaped like the position"):
        laid_out({"b": 0.0, "a": 0.0}, None)[0].spread(scales, "scale")


def test_the_widest_float_of_the_start_is_used(x64):
    dtype = lambda position: laid_out(position, None)[0].dtype
    assert dtype({"a": np.float32(1), "n": 1}) == dtype(np.float16(1)) == np.float32
    assert dtype({"a": np.float32(1), "b": 1.0}) == dtype(1) == np.float64


@pytest.mark.parametrize(
    ("position", "constraints", "error", "message"),
    [
        (START, {"W": jmcmc.simplex}, ValueError, "names 'W'.*Choose from: group.a"),
        (START, {"n": jmcmc.ordered}, ValueError, "ordered does not fit n"),
        ([1.0], jmcmc.simplex, ValueError, "at least 2 weights"),
        (START, {"w": "simplex"}, TypeError, "jmcmc.simplex"),
        (START, {"w": jmcmc.interval}, TypeError, r"interval\(low, high\)"),
        (2**40, None, ValueError, "too large for int32"),
        (1j, None, TypeError, "real numbers"),
    ],
)
def test_bad_input(position, constraints, error, message):
    with pytest.raises(error, match=message):
        laid_out(position, constraints)
