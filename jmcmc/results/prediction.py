"""A function of a position and a key, at every draw."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import takes
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.arrays import PyTree, bytes_of
from jmcmc.model.data import Data, with_text_as_needed
from jmcmc.model.losses import Loss
from jmcmc.model.names import named_leaves
from jmcmc.results.record import RunRecord, shape_of
from jmcmc.results.values import require_numbers
from jmcmc.runners import memory
from jmcmc.runners.output import AtEachDraw
from jmcmc.streams import as_seed, fresh_seed, side_seed
from jmcmc.tracing.errors import explained
from jmcmc.tracing.settings import host_settings
from jmcmc.tracing.traced import Traced

_PURPOSE = 0xD1
_SLAB_BYTES = 2**24


class Fitted(NamedTuple):
    """What a run was fitted to: a model of sites, or a plain density's data."""

    sites: SiteModel | None
    data: Data


def predictions(
    run: RunRecord, fitted: Fitted | None, f: Callable[..., PyTree] | None, data: Any, seed: Any
) -> tuple[PyTree, list[Loss]]:
    """Shaped ``(chain, draw, ...)``; and what new data lost on its way into JAX."""
    seed = next(own for own in (seed, run.seed, fresh_seed()) if own is not None)
    wide = any(leaf.dtype in (np.float64, np.int64) for leaf in jax.tree.leaves(run.draws))
    with host_settings(), jax.enable_x64(True) if wide else nullcontext():
        position = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[2:], a.dtype), run.draws)
        draw = position, jax.ShapeDtypeStruct((2,), np.uint32)
        traced, used = _traced(fitted, f, data, side_seed(as_seed(seed), _PURPOSE), draw)
        return _at_every_draw(run, traced, draw), list(used.losses.values()) * (data is not None)


def _traced(
    fitted: Fitted | None, f: Any, data: Any, seed: np.ndarray, draw: PyTree
) -> tuple[Traced, Data]:
    if f is None:
        if fitted is None or fitted.sites is None:
            raise TypeError(
                "This run has no NumPyro or PyMC model to predict from. Give predict a function "
                'f(position, key), or f(position, key, data), that returns a dict such as {"y": y}.'
            )
        f, used = fitted.sites.predictive(data), Data(None)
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
        return jax.tree.map(jnp.asarray, values)

    return with_text_as_needed(lambda own: (own.trace_with(at_draw, seed, draw), own), used)


def _at_every_draw(run: RunRecord, traced: Traced, draw: PyTree) -> PyTree:
    (chains, draws), shapes = shape_of(run), traced.graph.result
    for name, leaf in named_leaves(shapes).items():
        require_numbers(f"The prediction {name!r}", leaf)
    if not memory.fits(size := chains * draws * bytes_of(shapes)):
        raise ValueError(
            f"The predictions need {memory.in_units(size)} of memory, and "
            f"{memory.in_units(memory.available())} is free. Predict at fewer points, return "
            "summaries of them from f, or sample fewer draws."
        )
    results = jax.tree.map(lambda a: np.empty((chains * draws, *a.shape), a.dtype), shapes)
    evaluate = AtEachDraw(traced, draw)
    rows = evaluate.batch * math.ceil(_SLAB_BYTES / (evaluate.batch * bytes_of((shapes, draw))))
    for first in range(0, chains * draws, rows):
        chain, number = np.divmod(np.arange(first, min(first + rows, chains * draws)), draws)
        position = jax.tree.map(lambda a, at=(chain, number): np.asarray(a[at])[None], run.draws)
        numbers = np.stack([run.first_chain + chain, number], -1).astype(np.uint32)[None]
        values = evaluate((position, numbers), (1, len(chain)))
        for result, own in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
            result[first : first + len(chain)] = own[0]
    return jax.tree.map(lambda array: array.reshape(chains, draws, *array.shape[1:]), results)
