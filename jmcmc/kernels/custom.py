"""A user's own kernel, with a state of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jmcmc.kernels.settings import check_function, pytree_of
from jmcmc.kernels.state import Counts, State
from jmcmc.kernels.transition import AlwaysAccepted, is_valid
from jmcmc.model.arrays import Array, PyTree, is_float, select, shapes_of, signature
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target
from jmcmc.tracing.errors import explained

# The user's state is cached as a list of plain arrays, which NumPy and a checkpoint can hold.
CustomState: TypeAlias = State[None, list[jax.Array]]


@pytree_of()
@dataclass(frozen=True, eq=False)
class Custom(AlwaysAccepted):
    """Any pure kernel with a state of its own, such as one of BlackJAX.

    It is never tuned, and nothing checks that it leaves the density invariant;
    ``jmcmc.testing.check_invariance`` can. The log density is only recorded, and may be None.
    ``acceptance_rate`` records whether the position moved.

    Args:
        init: ``init(position) -> state``. A state is any pytree with a ``.position``, which is in
            the constrained space.
        step: ``step(state, key) -> state``, for one chain.

    >>> from typing import NamedTuple
    >>> class Lazy(NamedTuple):
    ...     position: jax.Array
    >>> kernel = Custom(Lazy, lambda state, key: Lazy(jax.random.normal(key)))
    """

    init: Callable[[PyTree], PyTree]
    step: Callable[[PyTree, jax.Array], PyTree]

    counts_evaluations = False
    cannot_compose = (
        "its own state would be stale once another kernel had moved the chain. If that state "
        "follows from the position, use Transition(lambda x, key: step(init(x), key).position)"
    )

    def __post_init__(self) -> None:
        check_function("init", self.init, "position -> state")
        check_function("step", self.step, "(state, key) -> state")

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], list[Array]]:
        return super().blank(target, point)[0], _plain(self._first_state(target, point))

    def transition(self, target: Target, state: CustomState, noise: PyTree) -> tuple[State, Counts]:
        layout = target.layout
        like = jax.eval_shape(lambda point: self._initial(layout, point), state.position)
        before = _as_users(like, state.cache)
        after = self._stepped(before, noise)
        if signature(after) != signature(before):
            raise TypeError(
                "Custom's step must return a state with the structure, shapes and types that it "
                f"was given: expected {shapes_of(before)}, got {shapes_of(after)}."
            )
        position = target.conform(after.position, "Custom's step, in state.position,")
        point = layout.flatten(position)
        valid = is_valid(layout, position, point)
        point, cache = select(valid, (point, _plain(after)), (state.position, state.cache))
        # The user's own values are compared, since a round trip through constraints rounds them.
        pairs = zip(jax.tree.leaves(position), jax.tree.leaves(before.position), strict=True)
        moved = valid & jnp.stack([jnp.any(new != old) for new, old in pairs]).any()
        state = state._replace(
            position=select(moved, point, state.position),
            stats={"acceptance_rate": moved.astype(layout.dtype)},
            cache=cache,
        )
        return state, Counts(invalid=(~valid).astype(jnp.int32))

    def candidate(self, target: Target, point: Point, key: jax.Array) -> PyTree:
        return self._stepped(self._first_state(target, point), key).position

    def floats(self, target: Target, point: Point) -> set[int]:
        try:
            return super().floats(target, point)
        except TypeError:
            if all(is_float(leaf.dtype) for leaf in target.layout.leaves):
                raise
            # A kernel that takes gradients refuses an integer start. Any other fault comes again.
            return set(range(len(target.layout.leaves)))

    def user_values(self, target: Target, point: Point, key: jax.Array) -> dict[str, PyTree]:
        """Several steps, since one that is rejected shows nothing of the settings."""
        step = lambda state, key: (self._stepped(state, key), None)
        last, _ = jax.lax.scan(step, self._first_state(target, point), jax.random.split(key, 3))
        return {"the draw": last.position}

    def _first_state(self, target: Target, point: Point) -> PyTree:
        """In the types that ``step`` gives, so that ``init`` may write 0 for a float."""
        state = self._initial(target.layout, point)
        after = jax.eval_shape(self._stepped, state, jax.random.key(0))
        if signature(after)[0] != signature(state)[0]:
            return state
        return jax.tree.map(promoted, state, after)

    def _initial(self, layout: Layout, point: Point) -> PyTree:
        with explained("Custom's init"):
            return _checked("init", self.init(layout.unflatten(point)))

    def _stepped(self, state: PyTree, key: jax.Array) -> PyTree:
        with explained("Custom's step"):
            return _checked("step", self.step(state, key))


def promoted(leaf: Array, returned: jax.ShapeDtypeStruct) -> Array:
    """A leaf of a first state, in a type that also holds what a step returns for it."""
    if leaf.dtype == returned.dtype:
        return leaf
    return leaf.astype(jnp.result_type(leaf, returned.dtype))


def _checked(name: str, state: PyTree) -> PyTree:
    if not hasattr(state, "position"):
        repair = "Use a NamedTuple or a registered dataclass with that field."
        if isinstance(state, tuple) and state and hasattr(state[0], "position"):
            repair = "For BlackJAX, write lambda state, key: kernel.step(key, state)[0]."
        raise TypeError(
            f"Custom's {name} must return a state with a .position; it returned "
            f"{type(state).__name__}. {repair}"
        )
    try:
        return jax.tree.map(jnp.asarray, state)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Custom's {name} must return a pytree of arrays, such as a NamedTuple; register a "
            f"dataclass with jax.tree_util.register_dataclass. ({error})"
        ) from None


def _is_key(leaf: PyTree) -> bool:
    return bool(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _plain(state: PyTree) -> list[Array]:
    return [jax.random.key_data(a) if _is_key(a) else a for a in jax.tree.leaves(state)]


def _as_users(like: PyTree, arrays: list[jax.Array]) -> PyTree:
    shapes, structure = jax.tree.flatten(like)

    def restored(shape: PyTree, array: jax.Array) -> Array:
        if not _is_key(shape):
            return array
        generator = jax.random.key_impl(jnp.zeros(shape.shape, shape.dtype))
        return jax.random.wrap_key_data(array, impl=generator)

    return jax.tree.unflatten(structure, map(restored, shapes, arrays))
