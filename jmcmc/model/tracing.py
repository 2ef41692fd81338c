"""Short errors for users' functions that JAX cannot trace."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


class UntraceableError(TypeError):
    """A user's function needs concrete values where JAX gives it traced ones."""


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Replace JAX's tracing errors in the block with one that gives the repair."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise UntraceableError(
            f"{name} uses a Python `if`, `and` or `or` on a value that JAX traces. "
            "Write jnp.where(condition, a, b) instead."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise UntraceableError(
            f"{name} passes a traced value to NumPy, SciPy, math or a Python list or loop. Use "
            "jax.numpy and jax.scipy (index with jnp.asarray(table)[i]), or wrap a NumPy log "
            "density in jmcmc.black_box."
        ) from error
