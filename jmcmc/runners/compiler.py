"""Trace a function of a block of chains now, and compile it in the background."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import jax

from jmcmc.model.arrays import PyTree
from jmcmc.runners.placement import Placement, chains_last, in_background
from jmcmc.runners.steps import Vectorisation
from jmcmc.runners.vectorising import compiler_options


@dataclass(frozen=True)
class Compiler:
    placement: Placement
    over: Vectorisation
    uses_gradient: bool
    # The jaxpr whose sums must stay accurate, if that is not the whole program's.
    exact_part: Any = None

    @property
    def chain_axis(self) -> int:
        """Of a lean program's arrays."""
        return 0 if self.over == "data" else -1

    def block(self, shapes: PyTree) -> PyTree:
        """The shapes of an argument for a block, from those for one chain."""

        def widened(leaf: Any) -> jax.ShapeDtypeStruct:
            shape = *leaf.shape, self.placement.width
            sharding = self.placement.sharding(len(shape))
            return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=sharding)

        return jax.tree.map(widened, shapes)

    def common(self, shapes: PyTree) -> PyTree:
        """The shapes of an argument that every device gets whole."""
        sharding = self.placement.sharding(None)
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), shapes
        )

    def soon(self, function: Callable[..., PyTree], *arguments: PyTree) -> Future[Any]:
        if len(self.placement.devices) > 1:
            outputs = jax.eval_shape(function, *arguments)
            # Each device runs its own loop, so none waits for another inside a chunk.
            function = jax.shard_map(
                function,
                mesh=self.placement.mesh,
                in_specs=jax.tree.map(lambda leaf: leaf.sharding.spec, arguments),
                out_specs=jax.tree.map(lambda leaf: chains_last(leaf.ndim), outputs),
                check_vma=False,
            )
        traced = jax.jit(function, keep_unused=True).trace(*arguments)
        options = compiler_options(
            self.exact_part or traced.jaxpr.jaxpr,
            self.placement,
            self.over,
            uses_gradient=self.uses_gradient,
        )
        lowered = traced.lower()
        return in_background(lambda: _compiled(lowered, options))


def _compiled(lowered: Any, options: dict[str, Any]) -> Any:
    while options:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            # The options only add speed, and XLA's releases rename and drop them.
            for name in [name for name in options if name in str(error)] or list(options):
                del options[name]
    return lowered.compile()
