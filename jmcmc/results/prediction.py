"""A function of a position and a key, at every draw."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import takes
from jmcmc.model.adapters.site_model import Predictive, SiteModel
from jmcmc.model.arrays import PyTree, bytes_of, shapes_of
from jmcmc.model.data import Data, with_text_as_needed
from jmcmc.model.names import named_leaves
from jmcmc.results.record import RunRecord, precisions_of, shape_of
from jmcmc.results.values import require_numbers
from jmcmc.runners import memory
from jmcmc.runners.guarded import check_indices
from jmcmc.runners.output import AtEachDraw
from jmcmc.streams import as_seed, fresh_seed, side_seed
from jmcmc.tracing.errors import explained
from jmcmc.tracing.precision import first_that_works
from jmcmc.tracing.settings import full_products, host_settings
from jmcmc.tracing.traced import Traced

_PURPOSE = 0xD1
_SLAB_BYTES = 2**24


class Fitted(NamedTuple):
    """What a run was fitted to: a model of sites, or a plain density's data."""

    sites: SiteModel | None
    data: Data


def predictions(
    run: RunRecord, fitted: Fitted | None, f: Callable[..., PyTree] | None, data: Any, seed: Any
) -> tuple[PyTree, list[str]]:
    """Shaped ``(chain, draw, ...)``; and any warnings."""
    seed = next(own for own in (seed, run.seed, fresh_seed()) if own is not None)
    position = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[2:], a.dtype), run.draws)
    seed, draw = (
        side_seed(as_seed(seed), _PURPOSE),
        (position, jax.ShapeDtypeStruct((2,), "uint32")),
    )
    build = partial(_traced, fitted, f, data, seed, draw)
    with host_settings(), first_that_works(precisions_of(run), build) as (traced, used, model):
        names = [*used.names, "", *named_leaves(position), ""]
        check_indices(traced, [jax.tree.map(lambda a: a[0, 0, ...], _slab(run, 0, 1))], names)
        values = _at_every_draw(run, traced, draw, model, seed)
    doubts = [loss.message for loss in used.losses.values()] if data is not None else []
    for name, own in values.items():
        # ArviZ compares them with the observations, and cannot subtract or bin booleans.
        if (
            getattr(own, "dtype", None) == np.bool_
            and run.observed.get(name, own).dtype != np.bool_
        ):
            values[name] = own.astype(int)
    return values, doubts + ([model.warning] if model and model.warning else [])


@full_products()
def _traced(
    fitted: Fitted | None, f: Any, data: Any, seed: np.ndarray, draw: PyTree
) -> tuple[Traced, Data, Predictive | None]:
    model = None
    if f is None:
        if fitted is None or fitted.sites is None:
            raise TypeError(
                "This run has no NumPyro or PyMC model to predict from. Give predict a function "
                'f(position, key), or f(position, key, data), that returns a dict such as {"y": y}.'
            )
        model = fitted.sites.predictive(data)
        f, used = model.draw, Data(None)
    elif not callable(f):
        raise TypeError(f"f must be a function (position, key[, data]) -> dict; got {f!r}.")
    elif data is None:
        used = fitted.data if fitted and takes(f, 3) else Data(None)
        if used.given is None and not takes(f, 2):
            raise TypeError(
                "f must take (position, key), since this run holds no data. Or give data=."
            )
    else:
        used = Data(data, levels=fitted.data.levels if fitted else None)

    def at_draw(data: PyTree, seed: jax.Array, draw: PyTree) -> PyTree:
        position, (chain, number) = draw
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        key = jax.random.fold_in(jax.random.fold_in(key, chain), number)
        with explained("The function given to predict"):
            values = f(position, key) if data is None else f(position, key, data)
        if not isinstance(values, dict):
            raise TypeError(
                f'f must return a dict, such as {{"y": y}}; it returned {type(values).__name__}.'
            )
        values = jax.tree.map(jnp.asarray, values)
        for name, leaf in named_leaves(values).items():
            require_numbers(f"The prediction {name!r}", leaf)
        return values

    return with_text_as_needed(lambda own: (own.trace_with(at_draw, seed, draw), own, model), used)


def _slab(run: RunRecord, first: int, last: int) -> PyTree:
    """These draws, counted over all chains, with their numbers, under two leading axes."""
    chain, number = np.divmod(np.arange(first, last), shape_of(run)[1])
    position = jax.tree.map(lambda array: np.asarray(array[chain, number])[None], run.draws)
    return position, np.stack([run.first_chain + chain, number], -1).astype(np.uint32)[None]


def _at_every_draw(
    run: RunRecord, traced: Traced, draw: PyTree, model: Predictive | None, seed: np.ndarray
) -> PyTree:
    (chains, draws), evaluate = shape_of(run), AtEachDraw(traced, draw)

    def at(first: int, last: int) -> PyTree:
        slab = _slab(run, first, last)
        values = jax.tree.map(lambda array: array[0], evaluate(slab, (1, last - first)))
        if model is None or model.finish is None:
            return values
        return model.finish(values, last - first, [*seed.tolist(), *slab[1][0, 0].tolist()])

    shapes = traced.graph.result
    if model and model.finish:
        shapes = shapes_of(jax.tree.map(lambda array: array[0, ...], at(0, 1)))
    if not memory.fits(size := chains * draws * bytes_of(shapes)):
        raise ValueError(
            f"The predictions need {memory.in_units(size)} of memory, and "
            f"{memory.in_units(memory.available())} is free. Predict at fewer points, return "
            "summaries of them from f, or sample fewer draws."
        )
    results = jax.tree.map(lambda a: np.empty((chains * draws, *a.shape), a.dtype), shapes)
    row_bytes = bytes_of((shapes, traced.graph.result, draw))
    rows = evaluate.batch * math.ceil(_SLAB_BYTES / (evaluate.batch * row_bytes))
    for first in range(0, chains * draws, rows):
        values = at(first, last := min(first + rows, chains * draws))
        for result, own in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
            result[first:last] = own
    return jax.tree.map(lambda array: array.reshape(chains, draws, *array.shape[1:]), results)
