"""A NumPyro model's observed sites: their data, the plates around them, and new draws of them."""

from collections.abc import Collection
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from jmcmc.model.adapters.numpyro_sites import (
    Program,
    Site,
    Unseeded,
    is_factor,
    masks_of,
    trace_at,
    unmasked,
)
from jmcmc.model.arrays import is_traced
from jmcmc.model.joint_transform import Shapes, Values
from jmcmc.model.labels import Labels, default_dims
from jmcmc.tracing import traced
from jmcmc.tracing.jaxprs import varying_outputs


class SeenLabels(NamedTuple):
    labels: Labels
    # False if some observed value was being traced.
    is_complete: bool


def labels_in(trace: dict[str, Site]) -> SeenLabels:
    data = _data_in(trace)
    sites = (site for site in trace.values() if site["type"] in ("sample", "deterministic"))
    dims = {site["name"]: own for site in sites if (own := _dims(site))}
    known = {kind: {k: v for k, v in own.items() if not is_traced(v)} for kind, own in data.items()}
    return SeenLabels(_labels(dims, **known), not is_traced(data))


def traced_labels(program: Program, shapes: Shapes) -> Labels:
    """With data that the model computes. A value that depends on the position is no data."""
    dims: dict[str, list[str]] = {}

    def data(position: Values) -> dict[str, Values]:
        trace = trace_at(program, position)
        dims.update(labels_in(trace).labels.dims)
        return _data_in(trace)

    function = traced.trace(data, shapes)
    values = function.batched(jax.tree.map(lambda a: np.zeros((1, *a.shape), a.dtype), shapes))
    varies = varying_outputs(function.graph.jaxpr, [True] * len(shapes))
    varies_by_name = jax.tree.unflatten(jax.tree.structure(values), varies)
    known = {
        kind: {k: np.asarray(v)[0] for k, v in own.items() if not varies_by_name[kind][k]}
        for kind, own in values.items()
    }
    return _labels(dims, **known)


def _data_in(trace: dict[str, Site]) -> dict[str, Values]:
    observed: Values = {}
    counted: Values = {}
    for name, site in trace.items():
        if _is_data(site):
            observed[name] = site["value"]
            batch = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]
            if masks_of(site["fn"]) and np.broadcast_shapes(batch, site["fn"].batch_shape) == batch:
                counted[name] = unmasked(site["fn"], batch)
    return {"observed": observed, "counted": counted}


def _labels(dims: dict[str, list[str]], observed: Values, counted: Values) -> Labels:
    hiding = {k: np.array(v) for k, v in counted.items() if k in observed and not np.all(v)}
    return Labels(dims=dims, observed={k: np.array(v) for k, v in observed.items()}, counted=hiding)


def _is_data(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"] and not is_factor(site)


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


class Roles(NamedTuple):
    """Of the observed sites: those that other sites read, and those that read the position."""

    inputs: frozenset[str]
    likelihoods: frozenset[str]


def roles_of(program: Program, shapes: Shapes) -> Roles:
    """From which of the observed values and the position each site's density is computed."""

    def observed(position: Values) -> Values:
        return _data_in(trace_at(program, position))["observed"]

    def terms(values: tuple[Values, Values]) -> Values:
        sites = trace_at(program, values[0] | values[1]).items()
        scored = {k: own for k, own in sites if own["type"] == "sample" and not is_factor(own)}
        return {name: site["fn"].log_prob(site["value"]) for name, site in scored.items()}

    data = traced.trace(observed, shapes).graph.result
    graph, names = traced.trace(terms, (data, shapes)).graph, [*sorted(data), *sorted(shapes)]

    def readers(sources: Collection[str]) -> set[str]:
        reached = varying_outputs(graph.jaxpr, [name in sources for name in names])
        return set(compress(sorted(graph.result), reached))

    inputs = frozenset(name for name in data if readers([name]) - {name})
    return Roles(inputs, frozenset(readers(shapes) & data.keys()))


class _Redrawing(Messenger):
    """Draws the observed sites anew. As under ``Predictive``, a site that reads another sees its
    given value; so does each step of a ``scan``."""

    def __init__(self, program: Program, key: jax.Array, roles: Roles, *, is_new: bool) -> None:
        super().__init__(program)
        self._key, self._roles, self._is_new = key, roles, is_new
        self.replicates: Values = {}

    def process_message(self, msg: Site) -> None:
        if not _is_data(msg):
            return
        name, distribution, (self._key, key) = msg["name"], msg["fn"], jax.random.split(self._key)
        batch = jnp.shape(msg["value"])[: jnp.ndim(msg["value"]) - distribution.event_dim]
        sizes = zip(batch[::-1], distribution.batch_shape[::-1], strict=False)
        # Old observations may be left over beside new data of another size.
        is_input = name in self._roles.inputs and all(a == b or 1 in (a, b) for a, b in sizes)
        if is_input and (self._is_new or name not in self._roles.likelihoods):
            return
        # Observations may outnumber their distribution's batch. Old ones say nothing of new data.
        if not self._is_new or len(batch) > len(distribution.batch_shape):
            distribution = distribution.expand(
                jnp.broadcast_shapes(batch, distribution.batch_shape)
            )
        try:
            self.replicates[name] = distribution.sample(key)
        except NotImplementedError:
            raise ValueError(
                f"The distribution of {name!r} cannot be drawn from. Give predict a "
                "function f(position, key) of your own."
            ) from None
        if not is_input:
            msg["value"] = self.replicates[name]


def drawn(
    program: Program,
    latent: Collection[str],
    roles: Roles,
    position: Values,
    key: jax.Array,
    *,
    is_new: bool,
) -> Values:
    """Every sample site that is not ``latent`` and, for new data, the deterministic ones."""

    def value_of(site: Site) -> jax.Array | None:
        if site["type"] != "sample" or site["name"] not in latent:
            return None
        return jnp.asarray(position[site["name"]])

    one, other = jax.random.split(key)
    # A parameter that is made from a key must have the value that it had in the fit.
    given = handlers.seed(handlers.substitute(Unseeded(program), substitute_fn=value_of), one)
    redrawing, values = _Redrawing(given, other, roles, is_new=is_new), {}
    for name, site in handlers.trace(redrawing).get_trace().items():
        if site["type"] == "sample" and name in latent:
            _check_shape(site, position[name].shape)
        elif (site["type"] == "sample" and not is_factor(site)) or (
            site["type"] == "deterministic" and is_new
        ):
            values[name] = redrawing.replicates.get(name, site["value"])
    if not values:
        raise ValueError("The NumPyro model observes no site, so there is nothing to predict.")
    return values


def _check_shape(site: Site, fitted: tuple[int, ...]) -> None:
    if (shape := tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))) != fitted:
        raise ValueError(
            f"With the new data {site['name']!r} has shape {shape}, but its draws have {fitted}. "
            "Keep its size, or give predict a function of your own that draws the new values."
        )
