import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from jmcmc import interval, ordered, positive, simplex
from tests.kernels.steps import quick

NAMED = [positive, interval(-2, 3), interval(1, np.inf), interval(-np.inf, -1), ordered, simplex]
BOUNDED = st.builds(
    lambda low, width: interval(low, low + width), st.floats(-9, 9), st.floats(1, 9)
)
CONSTRAINTS = st.sampled_from(NAMED) | BOUNDED


def free_values(shapes, limit=4):
    return arrays(float, shapes, elements=st.floats(-limit, limit))


@given(CONSTRAINTS, free_values(st.tuples(st.integers(1, 3), st.integers(1, 4))))
def test_there_and_back(constraint, free):
    value = constraint.constrain(free)
    assert constraint.contains(value).all()
    assert constraint.free_shape(value.shape) == free.shape
    assert_allclose(constraint.unconstrain(value), free, atol=1e-9)
    assert_allclose(constraint.constrain(free[0]), value[0])


@given(CONSTRAINTS, free_values(st.integers(1, 4)))
def test_the_jacobian_is_that_of_the_map(constraint, free):
    steps = 1e-5 * np.eye(free.size)
    slopes = (constraint.constrain(free + steps) - constraint.constrain(free - steps)) / 2e-5
    expected = np.linalg.slogdet(slopes[:, : free.size])[1]
    assert constraint.log_jacobian(free).sum() == pytest.approx(expected, abs=1e-5)


@given(CONSTRAINTS, free_values(3, limit=80))
def test_far_out_in_float32_nothing_leaves_the_support_or_turns_nan(constraint, free):
    free = free.astype(np.float32)
    value = constraint.constrain(free)
    assert value.dtype == np.float32 and constraint.contains(value).all()
    assert np.isfinite(constraint.log_jacobian(free)).all()
    assert np.isfinite(constraint.unconstrain(value)).all()


def test_jax_and_numpy_agree():
    def everything(free):
        values = [constraint.constrain(free) for constraint in NAMED]
        back = [c.unconstrain(value) for c, value in zip(NAMED, values, strict=True)]
        return [*values, *back, *(constraint.log_jacobian(free) for constraint in NAMED)]

    free = np.float32([[-1, 0.5, 2], [0, 1, -2]])
    for traced, on_host in zip(quick(everything)(free), everything(free), strict=True):
        assert_allclose(traced, on_host, atol=1e-5)


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (positive, -1e-9),
        (positive, np.nan),
        (interval(0, 1), 1.001),
        (ordered, [1, 3, 2]),
        (simplex, [0.5, 0.6]),
        (simplex, [1.5, -0.5]),
    ],
)
def test_what_lies_outside(constraint, value):
    assert not constraint.contains(np.asarray(value, float)).all()


@pytest.mark.parametrize("bounds", [(1, 0), (1, 1), (0, np.nan), (-np.inf, np.inf)])
def test_an_interval_needs_an_inside_and_an_end(bounds):
    with pytest.raises(ValueError, match="low < high"):
        interval(*bounds)


@pytest.mark.parametrize("bounds", [("0", 1), (0, None), ([0, 1], 2)])
def test_an_interval_needs_numbers(bounds):
    with pytest.raises(TypeError, match="two numbers"):
        interval(*bounds)
