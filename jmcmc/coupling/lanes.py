"""Ensembles whose size depends on earlier results, and so must not compile for each size."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree
from jmcmc.runners.ensemble import Ensemble, Sink
from jmcmc.runners.program import Process
from jmcmc.runners.stopping import result_of
from jmcmc.streams import start_keys

_SMALL = 128
_LARGE_STEP = 2048


def lane_count(inputs: PyTree) -> int:
    return int(jax.tree.leaves(inputs)[0].shape[-1])


def take(inputs: PyTree, lanes: Any) -> PyTree:
    return jax.tree.map(lambda array: array[..., lanes], inputs)


def draw_from(inputs: PyTree, count: int, words: Array) -> PyTree:
    """Lanes chosen uniformly, with replacement."""
    return take(inputs, start_keys(words, np.arange(count), 0)[0] % lane_count(inputs))


def rounded_up(count: int) -> int:
    """The next power of two, number with two significant bits, or multiple of 2,048, by size."""
    if count <= _SMALL:
        return 1 << (count - 1).bit_length()
    step = min(1 << max(count.bit_length() - 2, 0), _LARGE_STEP)
    return -(-count // step) * step


def start_lanes(
    process: Process,
    inputs: PyTree,
    shared: PyTree,
    words: Array,
    devices: Sequence[Any],
    fewest: int = 1,
) -> Ensemble:
    """Compile and start. Lanes beyond those of ``inputs`` repeat the last, and mean nothing."""
    count = lane_count(inputs)
    lanes = np.arange(rounded_up(max(count, fewest))).clip(max=count - 1)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), inputs)
    ensemble = Ensemble(process, one, shared, range(len(lanes)), words, devices)
    ensemble.start(take(inputs, lanes))
    result_of(ensemble.program.chunk)
    return ensemble


def advance(
    ensemble: Ensemble, stop: int, due: int = 0, thin: int = 1, sink: Sink | None = None
) -> None:
    """Take one round towards step ``stop``; the rest is as for ``Ensemble.advance``."""
    ensemble.advance(int(stop) - ensemble.step, due, thin, sink)
