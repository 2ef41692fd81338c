"""A NumPyro model's observed sites: their data, the plates around them, and new draws of them."""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from jmcmc.model.adapters.numpyro_sites import (
    Program,
    Site,
    computing_constants,
    is_factor,
    trace_at,
)
from jmcmc.model.arrays import is_traced
from jmcmc.model.joint_transform import Shapes, Values
from jmcmc.model.labels import Labels, default_dims
from jmcmc.tracing import traced


class SeenLabels(NamedTuple):
    labels: Labels
    # False if some observed value was being traced.
    is_complete: bool


def labels_in(trace: dict[str, Site]) -> SeenLabels:
    found, is_complete = Labels(), True
    for name, site in trace.items():
        if site["type"] == "sample" and site["is_observed"] and not is_factor(site):
            if is_traced(site["value"]):
                is_complete = False
            else:
                found.observed[name] = np.array(site["value"])
        if site["type"] in ("sample", "deterministic") and (dims := _dims(site)):
            found.dims[name] = dims
    return SeenLabels(found, is_complete)


def traced_labels(program: Program, shapes: Shapes) -> Labels:
    """With data that the model computes. A value that depends on the position is no data."""
    seen, computing = list[SeenLabels](), computing_constants(program)
    traced.trace(lambda position: seen.append(labels_in(trace_at(computing, position))), shapes)
    return seen[0].labels


def _dims(site: Site) -> list[str] | None:
    """A plate counts its axis from the right of the batch. A deterministic site does not say where
    that ends, so its plates must account for all of its axes."""
    plates = site.get("cond_indep_stack")
    if not plates or not hasattr(site["value"], "shape"):
        return None
    shape = site["value"].shape
    rank = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    if site["type"] != "sample" and len(plates) != rank:
        return None
    dims = default_dims(site["name"], shape)
    for plate in plates:
        if rank + plate.dim >= 0 and shape[rank + plate.dim] == plate.size:
            dims[rank + plate.dim] = plate.name
    return dims


class _Drawing(Messenger):
    """Draws each observed site anew, so that later sites see the draw. Inside ``scan`` it comes too
    late for that, and each step is drawn given the observed ones before it."""

    def __init__(self, program: Program, key: jax.Array, *, is_new: bool) -> None:
        super().__init__(program)
        self._key, self._is_new = key, is_new

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or not msg["is_observed"] or is_factor(msg):
            return
        distribution, (self._key, key) = msg["fn"], jax.random.split(self._key)
        batch = jnp.shape(msg["value"])[: jnp.ndim(msg["value"]) - distribution.event_dim]
        # Observations may outnumber their distribution's batch. Old ones say nothing of new data.
        if not self._is_new or len(batch) > len(distribution.batch_shape):
            distribution = distribution.expand(
                jnp.broadcast_shapes(batch, distribution.batch_shape)
            )
        try:
            msg["value"] = distribution.sample(key)
        except NotImplementedError:
            raise ValueError(
                f"The distribution of {msg['name']!r} cannot be drawn from. Give predict a "
                "function f(position, key) of your own."
            ) from None


def drawn(
    program: Program, latent: Collection[str], position: Values, key: jax.Array, *, is_new: bool
) -> Values:
    """Every sample site that is not ``latent`` and, for new data, the deterministic ones."""

    def value_of(site: Site) -> jax.Array | None:
        if site["type"] != "sample" or site["name"] not in latent:
            return None
        return jnp.asarray(position[site["name"]])

    one, other = jax.random.split(key)
    given = handlers.seed(handlers.substitute(program, substitute_fn=value_of), one)
    values = {}
    for name, site in handlers.trace(_Drawing(given, other, is_new=is_new)).get_trace().items():
        if site["type"] == "sample" and name in latent:
            _check_shape(site, position[name].shape)
        elif (site["type"] == "sample" and not is_factor(site)) or (
            site["type"] == "deterministic" and is_new
        ):
            values[name] = site["value"]
    if not values:
        raise ValueError("The NumPyro model observes no site, so there is nothing to predict.")
    return values


def _check_shape(site: Site, fitted: tuple[int, ...]) -> None:
    if (shape := tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))) != fitted:
        raise ValueError(
            f"With the new data {site['name']!r} has shape {shape}, but its draws have {fitted}. "
            "Keep its size, or give predict a function of your own that draws the new values."
        )
