"""A fixture for modules whose programs take far longer to compile than to run."""

import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def unoptimised():
    """Importing this into a test module halves the time that its programs take to compile."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
