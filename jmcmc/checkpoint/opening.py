"""Stored draws as one ArviZ object, without the model and without reading them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.checkpoint.codec import rebuilt
from jmcmc.checkpoint.columns import Column, open_columns
from jmcmc.checkpoint.folder import Folder
from jmcmc.results import export
from jmcmc.results.cost import Cost
from jmcmc.results.labels import from_described
from jmcmc.results.run import Run

if TYPE_CHECKING:
    import xarray as xr

Groups = dict[str, "xr.Dataset"]

_ATTEMPTS = 3


def open_draws(
    *paths: str | os.PathLike[str],
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    verify: bool = True,
) -> Any:
    """Open the draws of one run as ``Run.to_arviz`` would give them, with every host's chains.

    Large draws stay on disk until they are indexed. The run may be finished, killed or under way.
    The result goes on giving this run if another is later saved under the same name.

    Args:
        paths: A checkpoint folder, or one from each host; or the files that the hosts wrote with
            ``Run.save``.
        coords, dims: As for ``Run.to_arviz``. Files keep those that they were saved with.
        verify: Check a checkpoint's draws against their checksums, which reads them once.
    """
    from jmcmc.checkpoint.joining import join_chains

    given = [Path(path).expanduser() for path in paths]
    if not given:
        raise TypeError("open_draws needs a checkpoint folder, or files that Run.save wrote.")
    for path in given:
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
    if all(path.is_dir() for path in given):
        parts = [export.datasets_of(run, coords, dims) for run in _stored_runs(given, verify)]
    elif coords or dims or not all(path.is_file() for path in given):
        raise ValueError(
            "Give open_draws either checkpoint folders, or files without coords or dims."
        )
    else:
        parts = [_saved_groups(path) for path in given]
    groups = join_chains(parts)
    return export.as_container(groups, dict(groups["posterior"].attrs))


def _stored_runs(roots: list[Path], verify: bool) -> list[Run]:
    folders = [folder for root in roots for folder in Folder.all_in(root)]
    for _ in range(_ATTEMPTS):
        serials = [set(folder.serials()) for folder in folders]
        if not serials or not (common := set.intersection(*serials)):
            continue
        try:
            contents = [folder.read(max(common), ["run", "draws"]) for folder in folders]
        except FileNotFoundError:  # A run under way has just replaced that state.
            continue
        return [_run(*pair, verify) for pair in zip(folders, contents, strict=True)]
    raise ValueError(f"There is no whole checkpoint in {', '.join(map(str, roots))}.")


def _run(folder: Folder, stored: dict[str, Any], verify: bool) -> Run:
    facts = stored["run"]
    if facts["settings"]["keep"] == "summary":
        raise ValueError(
            f'The checkpoint {folder.root} holds no draws, since the run had keep="summary". '
            "Call jmcmc.sample again for its summary."
        )
    fields: dict[str, dict[str, np.ndarray]] = {}
    for store, prefix in (("kept", ""), ("burn-in", "burn_in_")):
        columns = [Column.of(column) for column in stored["draws"].get(store, [])]
        for column in columns:
            (column.check if verify else column.check_length)(folder)
        for column, array in zip(columns, open_columns(folder, columns), strict=True):
            fields.setdefault(prefix + column.group, {})[column.name] = np.moveaxis(array, -1, 0)
    coords = {dim: from_described(labels) for dim, labels in facts.get("coords", {}).items()}
    return Run(**facts | {"cost": rebuilt(Cost(), facts["cost"]), "coords": coords} | fields)


def _saved_groups(path: Path) -> Groups:
    from jmcmc.results.reading import opened_groups

    with opened_groups(path, lasting=True) as groups:
        if "posterior" not in groups or "jmcmc_format" not in groups["posterior"].attrs:
            raise ValueError(f"{path} is not a file that Run.save wrote.")
        return {name: group for name, group in groups.items() if name != export.GROUPING}
