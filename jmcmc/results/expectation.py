"""Posterior means of a user's function, with their Monte Carlo error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jmcmc.diagnostics.columns import SLAB_VALUES
from jmcmc.diagnostics.ess import ess, mcse
from jmcmc.model.arrays import PyTree
from jmcmc.model.names import named_leaves
from jmcmc.results.values import require_numbers
from jmcmc.runners.guarded import check_indices
from jmcmc.tracing.precision import Precision, first_that_works
from jmcmc.tracing.settings import full_products, host_settings, users_promotion
from jmcmc.tracing.traced import Traced, trace

# The function's intermediate arrays are unknown, so even tiny positions go in limited batches.
_LARGEST_BATCH = 4096


@dataclass(frozen=True, eq=False)
class Expectation:
    """An estimate, its Monte Carlo standard error and its effective sample size.

    Each is shaped like the function's result. Where no chain ever changed the function's value,
    ``ess`` is 0 and ``mcse`` is NaN. For a complex result all three are complex: their real parts
    describe its real part, and their imaginary parts its imaginary part.
    """

    value: PyTree
    mcse: PyTree
    ess: PyTree


def expectation(
    f: Callable[[PyTree], PyTree], draws: PyTree, precisions: list[Precision]
) -> Expectation:
    """Average ``f`` over a pytree of ``(chain, draw, ...)`` arrays."""
    if not callable(f):
        raise TypeError(f"f must be a function of one position, such as lambda x: x**2; got {f!r}.")
    try:
        with host_settings(), first_that_works(precisions, partial(_traced, f, draws)) as traced:
            values = _evaluate(traced, draws)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "f must be written with jax.numpy: use jnp in place of np or math, jnp.where in "
            "place of `if`, and & or | in place of `and` or `or`."
        ) from error

    if not jax.tree.leaves(values):
        raise TypeError("f returned no value. It must return a number or an array.")
    statistics = (partial(_by_parts, statistic) for statistic in (_mean, mcse, ess))
    return Expectation(*(jax.tree.map(statistic, values) for statistic in statistics))


def _by_parts(statistic: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> ArrayLike:
    if values.dtype.kind == "c":
        # Assigned, since 1j * nan would spoil the real part too.
        result = np.empty(values.shape[2:], complex)
        result.real, result.imag = statistic(values.real), statistic(values.imag)
    else:
        result = statistic(values)
    return result if result.ndim else result.item()


@np.errstate(all="ignore")
def _mean(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=(0, 1), dtype=np.float64)


def _traced(f: Callable[[PyTree], PyTree], draws: PyTree) -> Traced:
    def at_one(position: PyTree) -> PyTree:
        with users_promotion(), full_products():
            results = jax.tree.map(jnp.asarray, f(position))
        for result in jax.tree.leaves(results):
            require_numbers("What f returns", result)
        return results

    return trace(at_one, jax.tree.map(lambda leaf: leaf[0, 0], draws))


def _evaluate(traced: Traced, draws: PyTree) -> PyTree:
    leaves, first = jax.tree.leaves(draws), jax.tree.map(lambda leaf: leaf[0, 0, ...], draws)
    check_indices(traced, [first], list(named_leaves(first)))
    chains, length = leaves[0].shape[:2]
    total = chains * length
    size = max(1, sum(leaf[0, 0].size for leaf in leaves))
    batch = min(max(1, SLAB_VALUES // size), total, _LARGEST_BATCH)
    values: list[np.ndarray] = []
    # The last batch overlaps the one before, so that a single shape is compiled.
    for start in [*range(0, total - batch, batch), total - batch]:
        index = np.divmod(np.arange(start, start + batch), length)
        positions = jax.tree.unflatten(jax.tree.structure(draws), [x[index] for x in leaves])
        results, structure = jax.tree.flatten(traced.batched(positions))
        values = values or [np.empty((chains, length, *x.shape[1:]), x.dtype) for x in results]
        for value, result in zip(values, results, strict=True):
            value[index] = np.asarray(result)
    return jax.tree.unflatten(structure, values)
