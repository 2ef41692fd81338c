"""How much memory is free, so as to refuse a run that cannot fit."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from jmcmc.model.starts import draws_starts

# Below this nobody needs to ask the operating system.
_SURELY_FITS = 2**27
_MANY_CHAINS, _SLOW_TO_FILL = 2**16, 2**30
# Whatever is kept, a chain needs its counters and keys, and several copies of its state.
_CHAIN_BYTES, _STATE_COPIES = 128, 4

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of control groups: its folder, limit, usage, and the cache that can be dropped.
_VERSIONS = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available() -> int:
    """The bytes free on the machine, or under the limit of a container or batch job if less."""
    import psutil

    return min([int(psutil.virtual_memory().available), *_left_in_groups()])


def fits(size: int) -> bool:
    return size < _SURELY_FITS or size < 0.9 * available()


def working_bytes(chains: int, state_bytes: int) -> int:
    """At least this much is needed to run the chains at all."""
    return chains * (_CHAIN_BYTES + _STATE_COPIES * state_bytes)


def require_room(draws: int, working: int = 0) -> None:
    """Both are in bytes."""
    if fits(draws + working):
        return
    free = f"of memory, and {in_units(available())} is free"
    if not fits(working):
        raise ValueError(
            f"The chains need at least {in_units(draws + working)} {free}. Ask for fewer chains: "
            'they would not fit even with keep="summary" or checkpoint=.'
        )
    raise ValueError(
        f"The draws need {in_units(draws + working)} {free}. Ask for fewer chains or draws (thin "
        'keeps the run as long), drop log_likelihood, use keep="summary", or give checkpoint= to '
        "keep them on disk."
    )


def require_room_for_starts(init: Any, chains: int, draws_in_memory: int) -> None:
    """A lower bound from ``init`` alone, so that nothing is made for each chain before it."""
    if chains < _MANY_CHAINS:
        return
    if draws_starts(init):
        # One that cannot be traced is called later, and reports its own faults then.
        with suppress(Exception):
            init = jax.eval_shape(lambda draw=init: draw(jax.random.key(0)))
    values = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(init))
    working = working_bytes(chains, 4 * values)
    # Otherwise it is quick enough to go on to the exact size.
    if working >= _SLOW_TO_FILL or not fits(working):
        # A draw has at least a byte for each value, a log density and an acceptance rate.
        require_room(chains * draws_in_memory * (values + 8), working)


def in_units(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:,.1f} MB"


def _left_in_groups() -> Iterator[int]:
    """What each of this process's control groups, and their ancestors, still allow."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        for version in _VERSIONS.keys() & controllers.split(","):
            mount, limit, usage, prefix = _VERSIONS[version]
            own = Path(path.lstrip("/"))
            for group in (_GROUPS / mount / part for part in (own, *own.parents)):
                # A group with no limit has no such file, or has "max" in it.
                with suppress(OSError, ValueError):
                    left = int((group / limit).read_text()) - int((group / usage).read_text())
                    stat = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                    cached = (stat.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                    yield max(left + sum(map(int, cached)), 0)
