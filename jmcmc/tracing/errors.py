"""Short errors for users' functions that JAX cannot trace."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax

from jmcmc.tracing.settings import users_promotion


class UntraceableError(TypeError):
    """A user's function needs concrete values where JAX gives it traced ones."""


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Around a call of a user's function: JAX's tracing errors become one with the repair."""
    try:
        with users_promotion():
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


def refuse_tracers(*values: object) -> None:
    """For the functions that drive a run from Python, and so need real numbers."""
    leaves = []
    for value in values:
        with suppress(TypeError, ValueError):  # a black box's data need not be a pytree
            leaves += jax.tree.leaves(value)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError(
            "sample, compare and mixing_bound drive their chains from Python, so they cannot take "
            "the traced values of jax.jit, vmap or grad. Call them in a Python loop, or use "
            "jmcmc.run_chains, which is a pure JAX function."
        )
