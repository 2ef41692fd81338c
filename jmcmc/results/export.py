"""Runs as ArviZ objects and netCDF files, for both ArviZ 0.x and 1.x."""

import json
import os
import warnings
from importlib import metadata
from itertools import product
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jmcmc._version import __version__
from jmcmc.diagnostics.columns import SLAB_VALUES
from jmcmc.model.arrays import PyTree
from jmcmc.model.labels import SAMPLE_DIMS, Coords, Dims, default_dims, is_valid
from jmcmc.model.names import named_leaves
from jmcmc.results.files import replacing
from jmcmc.results.labels import stored_labels
from jmcmc.results.record import RunRecord, labels_in
from jmcmc.results.values import require_numbers

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
# The attribute that keeps a name which netCDF or xarray could not take.
ORIGINAL_NAME = "original_name"
# The group that nested R-hat needs.
GROUPING = "chain_grouping"
# The attribute that marks angles.
CIRCULAR = "circular"


def posterior_arrays(draws: PyTree, derived: PyTree) -> dict[str, np.ndarray]:
    """The position's arrays and then the derived ones, by name."""
    sampled, computed = named_leaves(draws), named_leaves(derived)
    for name, array in computed.items():
        require_numbers(f"The derived value {name!r}", array)
        # A NumPyro model's deterministic sites are shown among the draws too.
        if sampled.pop(name, array) is not array:
            raise ValueError(
                f"{name!r} names both a parameter and a derived quantity. Rename the derived "
                "one; for this run, use dataclasses.replace(run, derived={...})."
            )
    return sampled | computed


def to_arviz(run: RunRecord, coords: Coords, dims: Dims) -> Any:
    """The run's groups and attributes as an ArviZ object."""
    return as_container(datasets_of(run, coords, dims), _attributes(run))


def as_container(groups: dict[str, "xr.Dataset"], attributes: dict[str, Any]) -> Any:
    """Build the container of whichever ArviZ is installed."""
    import xarray as xr

    if int(metadata.version("arviz").split(".")[0]) >= 1:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    with warnings.catch_warnings():
        # ArviZ 0.x announces 1.x when it is imported.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    container: Any = arviz.InferenceData
    return container(attrs=attributes, **groups)


def save(run: RunRecord, path: str | os.PathLike[str], coords: Coords, dims: Dims) -> None:
    """Write the run's groups to a netCDF file."""
    import h5netcdf
    import xarray as xr

    groups = datasets_of(run, coords, dims, for_file=True)
    axes = {"superchains": ("chain",), "anchor": ("chain", "scalar")}
    if known := {name: getattr(run, name) for name in axes if getattr(run, name) is not None}:
        groups[GROUPING] = xr.Dataset({name: (axes[name], known[name]) for name in known})
    frames = {name: group.drop_vars(list(group.data_vars)) for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=_attributes(run)), **frames})
    with replacing(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")
        # xarray would copy each variable whole, and draws on disk may exceed memory.
        with h5netcdf.File(partial, "a") as file:
            for name, group in groups.items():
                for variable in group.data_vars.values():
                    _write_variable(file[name], variable)


def _write_variable(group: Any, variable: "xr.DataArray") -> None:
    values = variable.data
    for dim, size in variable.sizes.items():
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    boolean = values.dtype == bool
    # netCDF has neither booleans nor floats of 16 bits; xarray restores the first from "dtype".
    narrow = values.dtype.kind not in "biu" and values.dtype.itemsize < 4
    dtype = np.int8 if boolean else np.float32 if narrow else values.dtype
    stored = group.create_variable(variable.name, variable.dims, dtype)
    stored.attrs.update(variable.attrs | ({"dtype": "bool"} if boolean else {}))
    if not values.size:
        return
    if variable.dims[:2] != SAMPLE_DIMS:
        stored[...] = values.astype(dtype)
        return
    # Several whole chains at a time, or else a part of one.
    chains, draws = (max(1, SLAB_VALUES // one.size) for one in (values[0], values[0, 0]))
    for chain, draw in product(range(0, len(values), chains), range(0, values.shape[1], draws)):
        block = np.s_[chain : chain + chains, draw : draw + draws]
        stored[block] = values[block].astype(dtype)


def datasets_of(
    run: RunRecord, coords: Coords, dims: Dims, *, for_file: bool = False
) -> dict[str, "xr.Dataset"]:
    """ArviZ's groups, by name. Those for a file have labels that netCDF can hold."""
    posterior, predictions = posterior_arrays(run.draws, run.derived), named_leaves(run.predictions)
    # What a mask hides is no observation, and has no log likelihood.
    observed = dict(run.observed)
    for name, flags in run.counted.items():
        observed[name] = observed[name][flags]
        if name in predictions and not run.predicts_new_data:
            predictions[name] = predictions[name][:, :, flags]
    groups = {
        "posterior": posterior,
        "sample_stats": named_leaves(run.stats),
        "log_likelihood": named_leaves(run.log_likelihood),
        "warmup_posterior": named_leaves(run.burn_in_draws),
        "warmup_sample_stats": named_leaves(run.burn_in_stats),
        "predictions" if run.predicts_new_data else "posterior_predictive": predictions,
    }
    variables = predictions | groups["log_likelihood"] | posterior
    shapes = {name: array.shape[2:] for name, array in variables.items()}
    labels = labels_in(run).updated(shapes, coords, dims)
    shapes |= {name: array.shape for name, array in run.observed.items() if name not in posterior}
    along = {
        dim: stored_labels(given) if for_file else (given, {})
        for dim, given in labels.coords.items()
    }
    datasets = {}
    for group, arrays in (groups | {"observed_data": observed}).items():
        leading = () if group == "observed_data" else SAMPLE_DIMS
        # A bare position and a bare log likelihood are both "x", but need not share axes.
        own = {
            name: axes
            for name, axes in labels.dims.items()
            if name in arrays and arrays[name].shape[len(leading) :] == shapes[name]
        }
        known = along
        if group == "predictions":
            # New observations do not have the old ones' labels, even if they are as many.
            shared = {dim for name in posterior for dim in labels.dims.get(name, ())}
            shared -= {dim for name in run.observed for dim in labels.dims.get(name, ())}
            known = {dim: along[dim] for dim in along if dim in shared or dim in (coords or {})}
        if arrays:
            datasets[group] = _dataset(arrays, leading, own, known, run)
    if run.constant_data:
        datasets["constant_data"] = _constants(run, datasets, along)
    for name in set(run.circular) & set(posterior):
        for variable in datasets["posterior"].data_vars.values():
            if variable.attrs.get(ORIGINAL_NAME, variable.name) == name:
                variable.attrs[CIRCULAR] = 1
    return datasets


def _constants(run: RunRecord, groups: dict[str, "xr.Dataset"], labels: Any) -> "xr.Dataset":
    """Predictors share the leading axes of the observations, as ArviZ's plots need."""
    arrays, axes = {}, {}
    observed: Any = groups.get("observed_data", {})
    for name, array in run.constant_data.items():
        fits = lambda own, array=array: own.ndim and own.shape == array.shape[: own.ndim]
        like = next((key for key, own in run.observed.items() if key in observed and fits(own)), "")
        shared = list(map(str, observed[like].dims)) if like else []
        own = f"{name}_" if name in shared else name
        arrays[own] = array[run.counted[like]] if like in run.counted else array
        axes[own] = shared + default_dims(own, arrays[own].shape)[len(shared) :]
    return _dataset(arrays, (), axes, labels, run)


def _dataset(
    arrays: dict[str, np.ndarray],
    leading: tuple[str, ...],
    axes: dict[str, list[str]],
    labels: dict[str, tuple[np.ndarray, dict[str, str]]],
    run: RunRecord,
) -> "xr.Dataset":
    import xarray as xr

    coords: dict[str, Any] = {}
    if leading:
        chains, draws = next(iter(arrays.values())).shape[:2]
        coords = {"chain": run.first_chain + np.arange(chains), "draw": np.arange(draws)}
    taken = {*SAMPLE_DIMS, *arrays, *(dim for names in axes.values() for dim in names)}
    variables = {}
    for original, array in arrays.items():
        name, shape = original, array.shape[len(leading) :]
        if not is_valid(name):
            name = _unused(name.replace("/", "_").replace("\0", "_").strip() or "_", taken)
        own = axes.get(original)
        if not (own and all(map(is_valid, own))):
            own = [_unused(dim, taken) for dim in default_dims(name, shape)]
        for dim, size in zip(own, shape, strict=True):
            labelled = dim in labels and len(labels[dim][0]) == size
            coords[dim] = (dim, *labels[dim]) if labelled else np.arange(size)
        attrs = {} if name == original else {ORIGINAL_NAME: original}
        variables[name] = ((*leading, *own), np.asarray(array), attrs)
    return xr.Dataset(variables, coords, _attributes(run))


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _attributes(run: RunRecord) -> dict[str, Any]:
    """netCDF has no booleans, None or dicts, so all but plain counts and names is JSON text."""
    as_json = {
        "complete": run.complete,
        "converged": run.converged,
        "seed": run.seed,
        "warnings": run.warnings,
        "settings": run.settings,
        "cost": {"burn_in": vars(run.cost.burn_in), "sampling": vars(run.cost.sampling)},
    }
    return {
        "jmcmc_format": FORMAT,
        "inference_library": "jmcmc",
        "inference_library_version": __version__,
        "burn_in": int(run.burn_in),
        "thin": int(run.thin),
        **{name: json.dumps(value, default=_plain) for name, value in as_json.items()},
    }


def _plain(value: Any) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)
