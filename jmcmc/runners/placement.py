"""How chains are cut into blocks, and where the blocks run."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jmcmc.errors import whole_number
from jmcmc.tracing.settings import with_current_settings

_WIDEST = 1024
# A block should fit a core's cache, fill its vectors, and in any case fit in memory.
_CACHE_BYTES = 2**17
FULL_BLOCK = 32
_CPU_BYTES = 2**25
_ACCELERATOR_BYTES = 2**29
# Importing PyMC's JAX sampler presents one CPU as 100 devices. One device uses every core too.
_MOST_CPU_DEVICES = 8

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Placement:
    """Blocks of ``width`` chains, each split evenly over ``devices``."""

    devices: tuple[Any, ...]
    width: int
    threaded: bool
    fills_cores: bool = False

    @property
    def on_cpu(self) -> bool:
        return is_cpu(self.devices)

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("chain",))

    def sharding(self, rank: int | None) -> Any:
        """For an array of this rank whose last axis is chains; None for one that all share."""
        if len(self.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return NamedSharding(self.mesh, chains_last(rank))


def chains_last(rank: int | None) -> PartitionSpec:
    return PartitionSpec() if rank is None else PartitionSpec(*[None] * (rank - 1), "chain")


def is_cpu(devices: Sequence[Any]) -> bool:
    return bool(devices[0].platform == "cpu")


def choose_devices(devices: Any) -> tuple[Any, ...]:
    """None is JAX's default device if one is set, or else all; a number is the first so many."""
    default = jax.config.jax_default_device
    local = jax.local_devices(backend=default if isinstance(default, str) else None)
    if devices is None and isinstance(default, jax.Device):
        return (default,)
    if devices is None:
        return tuple(local[:1] if is_cpu(local) and len(local) > _MOST_CPU_DEVICES else local)
    if isinstance(devices, jax.Device):
        devices = [devices]
    if not isinstance(devices, Sequence):
        if whole_number("devices", devices, 1) > len(local):
            raise ValueError(f"devices={devices}, but JAX sees {len(local)} here: {local}.")
        return tuple(local[:devices])
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"devices must be a number or a list from jax.devices(); got {devices!r}.")
    if len(set(devices)) < len(devices) or len({device.platform for device in devices}) > 1:
        raise ValueError(f"devices must be distinct and of one platform; got {devices!r}.")
    return tuple(devices)


def on_first_of(devices: Any) -> AbstractContextManager[Any]:
    """Keep the work that is not spread over chains, such as derived values, on a chosen device."""
    return nullcontext() if devices is None else jax.default_device(choose_devices(devices)[0])


def describe(devices: Sequence[Any]) -> str:
    kinds = Counter(device.device_kind for device in devices)
    return ", ".join(kind if count == 1 else f"{count} x {kind}" for kind, count in kinds.items())


def place(
    chains: int,
    chain_bytes: int,
    devices: Sequence[Any],
    calls_host: bool,
    groups: int = 1,
    narrowest: int = FULL_BLOCK,
) -> Placement:
    """For ``groups`` of so many chains that share no block. ``chain_bytes`` is the size of the
    largest array that a step needs for one chain."""
    devices = tuple(devices[: 1 if calls_host else chains])
    threaded = is_cpu(devices) and len(devices) == 1 and not calls_host
    if is_cpu(devices):
        widest = min(
            max(_CACHE_BYTES // chain_bytes, narrowest), _CPU_BYTES // chain_bytes, _WIDEST
        )
    else:
        widest = _ACCELERATOR_BYTES // chain_bytes
    blocks = math.ceil(chains / (max(widest, 1) * len(devices)))
    if threaded and groups < cores():
        blocks = math.ceil(blocks / cores()) * cores()
    width = math.ceil(chains / (blocks * len(devices))) * len(devices)
    fills_cores = threaded and groups * math.ceil(chains / width) >= cores()
    return Placement(devices, width, threaded, fills_cores)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(cores(), 2), "jmcmc")


def in_background(work: Callable[[], Item]) -> Future[Item]:
    """Run on a worker thread. JAX's switches belong to a thread, so they are carried over."""
    return _workers().submit(with_current_settings(work))


def for_each(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """Share items among threads. XLA leaves a small program on one core, and frees the GIL.

    The results are in the items' order.
    """
    queue = iter(list(enumerate(items)))
    results: dict[int, Result] = {}

    def drain() -> None:
        for number, item in queue:
            results[number] = work(item)

    helpers = [in_background(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
    # Popped, so that nothing which still holds ``drain`` keeps the results in memory.
    return [results.pop(number) for number in range(len(results))]
