"""Log densities that JAX cannot trace, called on the host."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.adapters.host_function import HostFunction, Slot, Task, leaves_of
from jmcmc.model.adapters.pools import Workers, check_pool
from jmcmc.model.arrays import Array, PyTree, default_float, is_float, shapes_of
from jmcmc.model.data import as_given
from jmcmc.model.host_calls import HostCalls, call_numbered, current_run


def black_box(
    function: Callable[..., Any],
    *,
    vectorized: bool = False,
    pool: Any = None,
    gradient: bool = False,
) -> Callable[..., Array]:
    """Wrap a log density that JAX cannot trace: NumPy, SciPy or outside code.

    Args:
        function: Takes the position as NumPy arrays, with floats as float64, and then ``data`` if
            there is any: the very object that you gave, whatever its class.
        vectorized: The function takes many positions along a leading axis and returns a value
            for each. That is far quicker than one Python call for each chain.
        pool: Spreads each step's evaluations, and leaves the draws as they are. A number of
            processes, or anything with ``.map``: an executor, a Dask client or an MPI pool.
        gradient: The function returns ``(value, gradient)``, the gradient shaped like the
            position. HMC and NUTS can then use it, and are the default.

    >>> from scipy import stats
    >>> logdensity = black_box(stats.norm.logpdf, vectorized=True)
    """
    if not callable(function):
        raise TypeError(f"black_box takes a function position -> log density; got {function!r}.")
    if not isinstance(gradient, bool | np.bool_):
        raise TypeError(
            f"gradient must be True or False; got {gradient!r}. With True, the density itself "
            "returns (value, gradient)."
        )
    check_pool(pool)
    return BlackBox(function, vectorized, pool, bool(gradient))


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A JAX function of the position, and of the data if there is any."""

    function: Callable[..., Any]
    vectorized: bool
    pool: Any = None
    has_gradient: bool = False

    def __call__(self, position: PyTree, *data: PyTree) -> Array:
        position = jax.tree.map(jnp.asarray, position)
        fixed, traced = _separated(data)
        results = [jax.ShapeDtypeStruct((), default_float())]
        if self.has_gradient:
            results += shapes_of(_floats(position))
        function = HostFunction(self.function, self.vectorized, self.has_gradient, fixed)
        run = current_run.get()
        call = Call(function, self.pool, shapes_of((position, traced)), results, run)
        # Outside a run, nothing else would keep the call alive for as long as the program.
        callback, numbers = (call_numbered, [run.register(call)]) if run else (call, [])

        def asked(position: PyTree, encoded_data: PyTree) -> list[Array]:
            encoded = jax.tree.map(_encode, position), encoded_data
            answer = [jax.eval_shape(_encode, result) for result in results]
            ask = partial(jax.pure_callback, callback, answer, vmap_method="expand_dims")
            return list(map(_decode, results, ask(encoded, *numbers)))

        def with_derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, Any]:
            value, *gradients = asked(*primals)
            pairs = zip(gradients, _floats(tangents[0]), strict=True)
            return value, sum(jnp.sum(g * tangent).astype(value.dtype) for g, tangent in pairs)

        evaluate: Any = jax.custom_jvp(lambda *own: asked(*own)[0])
        evaluate.defjvp(with_derivative if self.has_gradient else _refuse_gradient)
        # Inside the call, the encoded data would count as memory that each chain needs.
        return evaluate(position, jax.tree.map(_encode, _constant(traced)))


def _floats(position: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(position) if is_float(leaf.dtype)]


@jax.custom_jvp
def _constant(data: list[Array]) -> list[Array]:
    """Encoding would drop a derivative in silence."""
    return data


@_constant.defjvp
def _refuse_gradient_of_data(*_: Any) -> NoReturn:
    raise TypeError(
        "A black_box density has no gradient with respect to its data, and here that depends on "
        "the position. Pass such values in its position, or choose a kernel without gradients."
    )


def _separated(data: tuple[PyTree, ...]) -> tuple[tuple[PyTree, ...], list[Array]]:
    """The data with a slot for each traced array, and those arrays."""
    traced: list[Array] = []

    def fixed(leaf: Any) -> Any:
        leaf = as_given(leaf)
        if isinstance(leaf, jax.core.Tracer):
            traced.append(leaf)
            return Slot(len(traced) - 1)
        # A JAX operation inside a callback can wait for ever on the program that made the call.
        return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf

    def argument(value: PyTree) -> PyTree:
        value = as_given(value)
        if not any(isinstance(leaf, jax.Array) for leaf in leaves_of(value)):
            return value
        return jax.tree.map(fixed, value, is_leaf=lambda node: as_given(node) is not node)

    return tuple(map(argument, data)), traced


class Call:
    """What XLA calls. ``shapes`` are those of one position and of the traced data."""

    def __init__(
        self,
        function: HostFunction,
        pool: Any,
        shapes: PyTree,
        results: list[jax.ShapeDtypeStruct],
        run: HostCalls | None,
    ) -> None:
        self._function, self._pool, self._shapes = function, pool, shapes
        self._results, self._run = results, run
        self.data = function.data

    @property
    def data(self) -> tuple[PyTree, ...]:
        return self._function.data

    @data.setter
    def data(self, data: tuple[PyTree, ...]) -> None:
        self._function = function = replace(self._function, data=data)
        self._answerer = function if self._pool is None else Workers(self._pool, function)

    def __call__(self, encoded: PyTree) -> list[tuple[Array, ...]]:
        position, arrays = jax.tree.map(_decode, self._shapes, jax.tree.map(np.asarray, encoded))
        arrays = [a.reshape(one.shape) for a, one in zip(arrays, self._shapes[1], strict=True)]
        batch, rows = _as_rows(position, self._shapes[0])
        pairs = zip(self._answers(Task(rows, arrays)), self._results, strict=True)
        with np.errstate(over="ignore"):
            return [_encode(a.astype(one.dtype).reshape(batch + one.shape)) for a, one in pairs]

    def _answers(self, task: Task) -> list[np.ndarray]:
        """A position with a NaN is answered NaN unasked: a chain that only waits gives one."""
        errors, answers = self._run.errors if self._run else [], self._function.blank(task)
        is_wanted = np.ones(task.size, bool)
        for leaf in _floats(task.rows):
            is_wanted &= ~np.isnan(leaf).any(tuple(range(1, leaf.ndim)))
        if errors or not is_wanted.any():
            return answers
        try:
            if is_wanted.all():
                return self._answerer.answer(task, lambda: bool(errors))
            found = self._answerer.answer(task.part(is_wanted), lambda: bool(errors))
            for answer, own in zip(answers, found, strict=True):
                answer[is_wanted] = own
        except (Exception, KeyboardInterrupt) as error:
            if self._run is None:
                raise
            errors.append(error)
        return answers


def _encode(array: Array) -> tuple[Array, ...]:
    """XLA may call back on a thread of its own, where ``jax.enable_x64`` is not in force and JAX
    would round 64-bit values. So they cross as two arrays, of their low and high 32 bits."""
    if array.dtype.itemsize < 8:
        return (array,)
    bits = array.view(np.uint64)
    return bits.astype(np.uint32), (bits >> 32).astype(np.uint32)


def _decode(like: jax.ShapeDtypeStruct, halves: tuple[Array, ...]) -> Array:
    if len(halves) == 1:
        return halves[0]
    low, high = (half.astype(np.uint64) for half in halves)
    return (low | high << 32).view(like.dtype)


def _refuse_gradient(*_: Any) -> NoReturn:
    raise TypeError(
        "A black_box density has no gradient, so MALA, HMC and NUTS cannot use it. "
        "Choose RandomWalk, CrankNicolson or Slice, return its gradient too with "
        "gradient=True, or write the density with jax.numpy."
    )


def _as_rows(position: PyTree, shapes: PyTree) -> tuple[tuple[int, ...], PyTree]:
    """Gather the axes that ``vmap`` has added into one leading axis."""
    pairs = zip(jax.tree.leaves(position), jax.tree.leaves(shapes), strict=True)
    batch = np.broadcast_shapes(*(leaf.shape[: leaf.ndim - one.ndim] for leaf, one in pairs))

    def rows(leaf: Array, one: Array) -> np.ndarray:
        dtype = np.float64 if is_float(one.dtype) else one.dtype
        return np.array(np.broadcast_to(leaf, batch + one.shape), dtype).reshape(-1, *one.shape)

    return batch, jax.tree.map(rows, position, shapes)
