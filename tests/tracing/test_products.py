"""Every form of a fixed matrix's product gives NumPy's answer, over chains on either axis."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmcmc.runners.chain_last import over_chains
from jmcmc.tracing import products
from jmcmc.tracing.products import matrix_product

pytestmark = pytest.mark.usefixtures("x64")

ROWS, CHAINS = 4000, 3


def checked_products(shape, axis, dtype=np.float64):
    """The lowered products' lines, after comparing their results."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape).astype(dtype)
    vectors = rng.normal(size=(shape[axis], CHAINS)).astype(dtype)
    expected = np.tensordot(matrix.astype(float), vectors, (axis, 0))
    product = lambda matrix, vector: matrix_product(matrix, axis, vector, None)
    lines = []
    for mapped in (jax.vmap(product, (None, -1), -1), over_chains(product, (None, -1))):
        lowered = jax.jit(mapped).lower(matrix, vectors)
        result = lowered.compile()(matrix, vectors)
        assert result.dtype == dtype
        assert_allclose(result, expected, 0, 4 * shape[axis] * np.finfo(dtype).eps)
        lines += [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert lines
    return lines


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("shape", [(60, 5), (60, 45), (45, 45), (5, 60), (60, 0)], ids=str)
def test_every_shape_gives_the_product(shape, axis, dtype):
    checked_products(shape, axis, dtype)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("each", [250, 333], ids=["no rows left over", "four left over"])
def test_a_tall_matrix_is_read_in_blocks_of_rows(each, axis, monkeypatch):
    monkeypatch.setattr(products, "_BLOCK_BYTES", each * 6 * 8)
    assert not any(str(ROWS) in line for line in checked_products((ROWS, 6), axis))


def test_a_matrix_of_long_rows_is_the_factor_that_is_not_copied():
    for line in checked_products((ROWS, 24), 1):
        assert f"(tensor<{ROWS}x24xf64>, " in line
