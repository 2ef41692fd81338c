"""Run a NumPyro model and read its sites."""

import copy
from collections.abc import Callable, Collection
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import MaskedDistribution, Normal, Unit, biject_to, constraints
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from jmcmc.model.adapters.site_model import MOST_LISTED, Latent
from jmcmc.model.arrays import Array, default_float, is_traced
from jmcmc.model.constraints import Interval, Shape, interval, ordered, simplex
from jmcmc.model.directions import circular, unit_vector
from jmcmc.model.joint_transform import Values
from jmcmc.tracing import traced

# A model with its arguments already given.
Program = Callable[[], Any]
Site = dict[str, Any]


class Sites(NamedTuple):
    latent: dict[str, Latent]
    deterministic: tuple[str, ...]


class Unseeded(Messenger):
    """Lets a model initialise a neural network, and refuses one whose density is random."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)
        if msg["type"] == "plate" and msg["value"] is None:
            raise ValueError(
                f"The plate {msg['name']!r} subsamples its data, and MCMC needs all of it. "
                "Remove subsample_size."
            )


class SitesChanged(Exception):
    """The model no longer has the sites that were read."""


def read_sites(program: Program) -> Sites:
    """Trace the model, computing nothing but such bounds as only ``jax.numpy`` can tell."""
    sites = _read(program)
    if not sites.latent:
        raise ValueError("The NumPyro model has no unobserved site, so there is nothing to sample.")
    unlisted = [name for name, site in sites.latent.items() if site.is_discrete and not site.values]
    if not unlisted:
        return sites
    computed = _read(computing_constants(program)).latent
    return sites._replace(latent=sites.latent | {name: computed[name] for name in unlisted})


def computing_constants(program: Program) -> Program:
    """What does not depend on the position is then an array, where it would have been traced."""
    return jax.ensure_compile_time_eval()(lambda: program())


def _read(program: Program) -> Sites:
    found = []

    def look(one: Array) -> None:
        # The values are traced, so that whatever depends on them is traced too.
        watched, seen = _watched(program, lambda site: jnp.full(site.shape, one, site.dtype))
        found.append(_sites_of(sites_in(watched), seen))

    traced.trace(look, np.int32(1))
    return found[0]


def _watched(
    program: Program, value_of: Callable[[Latent], Array | None]
) -> tuple[Program, dict[str, list[Latent]]]:
    """The model, and a dict in which it describes each unobserved site whenever it meets one.

    It must be a ``substitute`` handler, as NumPyro carries no other kind into ``scan``.
    """
    seen: dict[str, list[Latent]] = {}

    def note(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
            return None
        latent = _describe(site)
        seen.setdefault(site["name"], []).append(latent)
        return value_of(latent)

    return handlers.substitute(program, substitute_fn=note), seen


def _sites_of(trace: dict[str, Site], seen: dict[str, list[Latent]]) -> Sites:
    latent = {name: _settle(site, seen[name]) for name, site in trace.items() if name in seen}
    named = tuple(name for name, site in trace.items() if site["type"] == "deterministic")
    for name in named:
        missing = latent.get(f"{name}_unobserved")
        if missing and f"{name}_observed" in trace and not _is_bounded(missing):
            raise ValueError(
                f"The site {name!r} has an obs_mask, which leaves {name}_unobserved with no "
                "density wherever a value was observed, so its draws would run off. Leave the "
                "missing values out with numpyro.handlers.mask, or sample them as their own site."
            )
    return Sites(latent, named)


def _is_bounded(site: Latent) -> bool:
    constraint = site.constraint
    is_interval = isinstance(constraint, Interval) and np.isfinite(constraint.high - constraint.low)
    return site.is_discrete or is_interval or constraint in (simplex, circular, unit_vector)


def _describe(site: Site) -> Latent:
    support = site["fn"].support
    shape: Shape = tuple(site["fn"].shape(site["kwargs"]["sample_shape"]))
    base = support
    while isinstance(base, constraints.independent):
        base = base.base_constraint
    low, high = (getattr(base, name, None) for name in ("lower_bound", "upper_bound"))
    if support.is_discrete:
        if isinstance(base, type(constraints.boolean)):
            low, high = 0, 1
        low, high = (None if is_traced(bound) else bound for bound in (low, high))
        lowest = 0 if low is None else int(np.max(low))
        values = None if low is None or high is None else range(np.min(low), np.max(high) + 1)
        listed = values if values and len(values) <= MOST_LISTED else None
        integer = np.dtype(jax.dtypes.canonicalize_dtype(int))
        return Latent(shape, integer, lowest=lowest, values=listed)
    real = partial(Latent, shape, default_float())
    # jmcmc's own constraints are quicker to compile, and work inside Gibbs blocks.
    if isinstance(base, type(constraints.real)):
        return real()
    if base is constraints.circular:
        return real(circular)
    if isinstance(base, type(constraints.sphere)) and shape[-1:] != (1,):
        return real(unit_vector)
    if isinstance(base, type(constraints.simplex)) and shape[-1:] != (1,):
        return real(simplex)
    if isinstance(base, type(constraints.ordered_vector)):
        return real(ordered)
    if isinstance(base, constraints.interval | constraints.greater_than | constraints.less_than):
        low, high = _number(low, -np.inf), _number(high, np.inf)
        if low is not None and high is not None:
            return real(interval(low, high)) if np.isfinite([low, high]).any() else real()
    try:
        return real(free_shape=tuple(biject_to(support).inverse_shape(shape)))
    except NotImplementedError:
        raise ValueError(
            f"NumPyro has no transform onto the support of {site['name']!r}, {support}. "
            "Reparameterise the site with numpyro.handlers.reparam."
        ) from None


def _number(bound: Any, absent: float) -> float | None:
    """A bound that is known now and is the same for every element."""
    if bound is None or isinstance(bound, Real):
        return absent if bound is None else float(bound)
    values = np.unique([] if is_traced(bound) else np.asarray(bound))
    return float(values[0]) if len(values) == 1 else None


def _settle(site: Site, seen: list[Latent]) -> Latent:
    """Inside ``scan`` or ``cond``, a site is met once for each tracing of each body."""
    first, shape = seen[0], jnp.shape(site["value"])
    if any(other != first for other in seen) or (
        first.free_shape is not None and shape != first.shape
    ):
        raise ValueError(
            f"The site {site['name']!r} is inside scan or cond, where its support must be real, a "
            "simplex, ordered, or bounded by plain numbers. Sample such a value, and transform it."
        )
    return first._replace(shape=shape)


def sites_in(program: Program) -> dict[str, Site]:
    return dict(handlers.trace(Unseeded(program)).get_trace())


def trace_at(program: Program, position: Values) -> dict[str, Site]:
    return sites_in(handlers.substitute(program, data=position))


def log_joint(
    program: Program, position: Values, expected: Sites | None = None
) -> tuple[Array, dict[str, Site]]:
    """With the trace. Raises ``SitesChanged`` if continuous sites are not those ``expected``."""
    watched, seen = _watched(program, lambda _: None)
    total, trace = log_density(Unseeded(watched), (), {}, position)
    sites = _sites_of(trace, seen)
    if expected and _continuous(sites) != _continuous(expected):
        raise SitesChanged
    # With validation off, NumPyro scores an integer outside its support as if it were inside.
    for name in (name for name, site in sites.latent.items() if site.is_discrete):
        total = jnp.where(jnp.all(trace[name]["fn"].support(position[name])), total, -jnp.inf)
    return total, trace


def _continuous(sites: Sites) -> object:
    return [item for item in sites.latent.items() if not item[1].is_discrete], sites.deterministic


def impossible_terms(program: Program, position: Values) -> Array:
    """How many of the log density's terms are not finite."""
    count = jnp.int32(0)
    for site in trace_at(program, position).values():
        if site["type"] == "sample":
            count += jnp.sum(~jnp.isfinite(site["fn"].log_prob(site["value"])))
            if site["name"] in position:
                count += jnp.sum(~site["fn"].support(site["value"]))
    return count


def deterministic_values(program: Program, position: Values) -> Values:
    trace = trace_at(program, position)
    return {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}


def pointwise(program: Program, position: Values) -> Values:
    """The log likelihood of each observation. A ``factor`` is not one, nor is what a mask hides."""
    observed = _observed(program, position)
    values = {name: site["fn"].log_prob(site["value"]) for name, site in observed.items()}
    if any(masks_of(site["fn"]) for site in observed.values()):
        for name, site in _observed(computing_constants(program), position).items():
            with jax.ensure_compile_time_eval():
                flags = unmasked(site["fn"], values[name].shape)
            # A mask that depends on the position hides none.
            if not (is_traced(flags) or np.asarray(flags).all()):
                values[name] = values[name][np.asarray(flags)]
        values = {name: terms for name, terms in values.items() if terms.size}
    if not values:
        raise ValueError(
            "The NumPyro model observes no site, so it has no log likelihood. "
            "Pass the observations to from_numpyro."
        )
    return values


def _observed(program: Program, position: Values) -> dict[str, Site]:
    return {
        name: site
        for name, site in trace_at(program, position).items()
        if site["type"] == "sample" and site["is_observed"] and not is_factor(site)
    }


def masks_of(distribution: Any) -> list[MaskedDistribution]:
    """The masks on a distribution's own batch of values, which expanding it keeps."""
    masks, rank = [], len(distribution.event_shape)
    while distribution is not None and len(distribution.event_shape) == rank:
        masks += [distribution] if isinstance(distribution, MaskedDistribution) else []
        distribution = getattr(distribution, "base_dist", None)
    return masks


def unmasked(distribution: Any, shape: Shape) -> Array:
    """Flags for the terms that no mask hides."""
    flags: Any = np.ones(shape, bool)
    for masked in masks_of(distribution):
        # NumPyro does not show a mask, so it is put over a density that is nowhere 1.
        probe = copy.copy(masked)
        probe.base_dist = Normal(np.zeros(masked.batch_shape), 1.0)
        flags = flags & (probe.log_prob(np.zeros(masked.batch_shape)) != 0)
    return flags


def is_factor(site: Site) -> bool:
    return isinstance(getattr(site["fn"], "base_dist", site["fn"]), Unit) or bool(
        site["infer"].get("is_auxiliary")
    )


def constrain(program: Program, names: Collection[str], values: Values) -> tuple[Values, Array]:
    """The sites with these names, whose ``values`` are free, and the log Jacobian.

    Each support depends only on earlier sites, so the Jacobian is block triangular.
    """

    def value_of(site: Site) -> Array | None:
        if site["type"] != "sample":
            return None
        value = values.get(site["name"])
        return biject_to(site["fn"].support)(value) if site["name"] in names else value

    trace = sites_in(handlers.substitute(program, substitute_fn=value_of))
    constrained = {name: trace[name]["value"] for name in names}
    terms = [
        biject_to(trace[name]["fn"].support).log_abs_det_jacobian(values[name], value).sum()
        for name, value in constrained.items()
    ]
    return constrained, jnp.asarray(sum(terms))


def unconstrain(program: Program, names: Collection[str], values: Values) -> tuple[Values, Values]:
    """The free values of the sites with these names, and whether each lies in its support."""
    trace = trace_at(program, values)
    free: Values = {}
    inside: Values = {}
    for name in names:
        support = trace[name]["fn"].support
        free[name] = biject_to(support).inv(values[name])
        inside[name] = jnp.all(support(values[name])) & jnp.all(jnp.isfinite(free[name]))
    return free, inside
