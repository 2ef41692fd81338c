import jax
import pytest
from hypothesis import given

from jmcmc.model.names import named_leaves, scalar_names
from tests.model.positions import Pair, positions


@pytest.mark.parametrize(
    ("tree", "names"),
    [
        (1, ["x"]),
        ((1, 2), ["x.0", "x.1"]),
        (Pair(1, {"b": 2, "a": (3,)}), ["left", "right.a.0", "right.b"]),
        ({"a/b": 1, "σ²": 2}, ["a/b", "σ²"]),
    ],
)
def test_names_of_arrays(tree, names):
    assert list(named_leaves(tree)) == names


@given(positions)
def test_every_array_has_one_name_in_pytree_order(position):
    assert list(map(id, named_leaves(position).values())) == list(
        map(id, jax.tree.leaves(position))
    )


def test_names_that_collide_are_refused():
    with pytest.raises(ValueError, match="both named 'a.b'"):
        named_leaves({"a": {"b": 1}, "a.b": 2})


def test_names_of_scalars():
    assert scalar_names("mu", ()) == ["mu"]
    assert scalar_names("c", (2, 2)) == ["c[0, 0]", "c[0, 1]", "c[1, 0]", "c[1, 1]"]
