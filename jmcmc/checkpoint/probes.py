"""A fingerprint of the user's functions: their values at a few stored points.

Source text and traced programs change with every edit and every release of JAX, and miss what a
black box or a global holds. Values change only if the function does.
"""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree, shapes_of
from jmcmc.model.data import Data
from jmcmc.model.layout import Point
from jmcmc.model.names import named_leaves
from jmcmc.problem.problem import Problem
from jmcmc.runners.guarded import compiled_plainly
from jmcmc.runners.stopping import result_of, stoppable
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.traced import Traced

_POINTS = 16
_MOST_SUMS = 64
# The rounding allowed, in units of the last place: with the JAX that made the probe, and another.
_SAME_ULPS, _OTHER_ULPS = 8, 128
# Releases of PyMC differ in which of a model's constants they round to float32.
_LIBRARY_ROUNDING = 1e-7

Probe = dict[str, Any]

_programs: LRUCache[Future[Callable[..., PyTree]]] = LRUCache()


class Prober:
    """Compiles in the background, from the moment it is made."""

    def __init__(self, problem: Problem) -> None:
        # Row by row, so that a stored probe is rounded alike whichever release has made it.
        traced = _at_one_point(problem.as_written())
        self._constants, self._least = traced.constants, _LIBRARY_ROUNDING * bool(problem.sites)
        self._host_calls = problem.model.host_calls if traced.graph.calls_host else None
        self.program = _programs.get(traced.graph.key, lambda: _compile(traced, problem))

    def take(self, positions: Point) -> Probe:
        """Probe at and around these positions, whose last axis is chains."""
        chains = jax.tree.leaves(positions)[0].shape[-1]
        chosen = np.linspace(0, chains - 1, _POINTS).astype(int)
        points = jax.tree.map(lambda array: np.ascontiguousarray(array[:, chosen].T), positions)
        # A black box may raise where no chain would go.
        if points.real is not None and not self._host_calls:
            widths = np.tile([0, 0.1, 0, 1, 0, 0.5, 0, 4], _POINTS // 8)[:, None]
            shifts = widths * np.random.default_rng(0).uniform(-1, 1, points.real.shape)
            points = points._replace(real=(points.real + shifts).astype(points.real.dtype))
        return {"points": points._asdict(), "values": self._evaluate(points), "jax": _environment()}

    def differences(self, probe: Probe) -> list[str]:
        """The functions that no longer give the values in ``probe``."""
        before, now = probe["values"], self._evaluate(Point(**probe["points"]))
        ulps = _SAME_ULPS if probe["jax"] == _environment() else _OTHER_ULPS
        found = []
        for name in before | now:
            if name not in before or name not in now:
                found.append(f"{name} is {'new' if name in now else 'gone'}")
            elif list(before[name]["shape"]) != list(now[name]["shape"]):
                found.append(f"{name} has another shape")
            elif change := _change(before[name], now[name], ulps, self._least):
                found.append(f"{name} gives {change}")
        return found

    def _evaluate(self, points: Point) -> dict[str, Any]:
        """Each point has a twin a few roundings away, to show how much rounding can matter."""
        program = result_of(self.program)
        twins = points
        if points.real is not None:
            twins = points._replace(real=points.real * (1 + 2 * np.finfo(points.real.dtype).eps))

        def evaluate() -> list[PyTree]:
            return [jax.tree.map(np.asarray, program(self._constants, p)) for p in (points, twins)]

        values, nearby = stoppable(evaluate, may_be_slow=True, host_calls=self._host_calls)
        return {name: _summed(values[name], nearby[name]) for name in values}


def _environment() -> str:
    return f"{jax.__version__} on {jax.default_backend()}"


@np.errstate(all="ignore")
def _summed(values: np.ndarray, nearby: np.ndarray) -> dict[str, Any]:
    """Long arrays are reduced to a few sums for each point, weighted so that order counts."""
    if values.dtype.kind == "c":
        values, nearby = (np.stack([array.real, array.imag], -1) for array in (values, nearby))
    size = values[0].size
    edges = np.unique(np.arange(_MOST_SUMS) * size // _MOST_SUMS)[:size]
    weights = 1 + np.arange(size) * 0.6180339887 % 1

    def sums(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms.reshape(_POINTS, size) * weights, edges, axis=1)

    is_real = jnp.issubdtype(values.dtype, jnp.floating)
    rounding = float(jnp.finfo(values.dtype).eps) if is_real else 0.0
    values, nearby = values.astype(np.float64), nearby.astype(np.float64)
    return {
        "shape": values.shape[1:],
        "sums": sums(values),
        "ulp": rounding * sums(abs(values)),
        "noise": sums(abs(values - nearby)),
    }


@np.errstate(all="ignore")
def _change(before: dict[str, Any], now: dict[str, Any], ulps: int, least: float) -> str:
    allowed = np.nan_to_num(ulps * (before["ulp"] + before["noise"] / 2), posinf=0.0)
    # A value near 0 can be the difference of large terms, as the other points will show.
    allowed = np.maximum(allowed, np.median(allowed, axis=0))
    old, new = before["sums"], now["sums"]
    allowed = np.maximum(allowed, least * np.nan_to_num(abs(old), posinf=0.0))
    changed = ~((abs(old - new) <= allowed) | (old == new) | (np.isnan(old) & np.isnan(new)))
    if not changed.any():
        return ""
    if before["shape"]:
        return "other values"
    return f"{new[changed][0]:.8g} where it gave {old[changed][0]:.8g}"


def _at_one_point(problem: Problem) -> Traced:
    model = problem.model

    def values_at(data: PyTree, constants: PyTree, point: Point, number: Array) -> dict[str, Array]:
        target, key = model.target(constants[0], data), jax.random.key(number, impl="threefry2x32")
        values = {"the model's log density": target.logdensity(point)}
        position = model.layout.unflatten(point)
        extras = model.extras.graph(constants[1], position) if model.extras else {}
        sources = dict(extras)
        for part in problem.parts:
            kernel = f"the kernel {type(part.kernel).__name__} {' '.join(part.labels)}".strip()
            own = part.kernel.user_values(*part.seeing(target, point), key)
            sources |= {f"{name} of {kernel}": returned for name, returned in own.items()}
        for source, returned in sources.items():
            values |= {f"{source} ({k})": value for k, value in named_leaves(returned).items()}
        return values

    constants = model.density.constants, model.extras and model.extras.constants
    data = model.data if problem.traced_kernel else Data(None)
    with model.host_calls.collecting():
        return data.trace_with(values_at, constants, model.layout.point_shapes(), np.uint32(0))


def _compile(traced: Traced, problem: Problem) -> Future[Callable[..., PyTree]]:
    def at_all(constants: list[Array], points: Point) -> dict[str, Array]:
        numbers = jnp.arange(_POINTS, dtype=jnp.uint32)
        return dict(jax.lax.map(lambda own: traced.graph(constants, *own), (points, numbers)))

    many = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((_POINTS, *a.shape), a.dtype), problem.layout.point_shapes()
    )
    return compiled_plainly(at_all, shapes_of(traced.constants), many)
