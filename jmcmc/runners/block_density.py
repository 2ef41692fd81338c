"""A model's log density and gradient, compiled alone, for any number of chains."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree, padded
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem
from jmcmc.runners.chain_last import over_chains
from jmcmc.runners.placement import Placement, cores, for_each
from jmcmc.runners.program import compiler_for
from jmcmc.tracing.cache import LRUCache

# With fewer operations in all chains, more calls would cost more than blocks and threads save.
_WORTH_CUTTING = 2**22

_programs: LRUCache[Future[Callable[..., PyTree]]] = LRUCache(64)


class BlockDensity:
    def __init__(self, problem: Problem, placement: Placement, chains: int) -> None:
        """It is traced now, and compiles in the background."""
        model = problem.model
        is_cut = chains * model.operations.total >= _WORTH_CUTTING
        width, self._threads = (placement.width, cores()) if is_cut else (chains, 1)
        compiler = compiler_for(problem, replace(placement, width=width, fills_cores=True), False)
        self._width, self._chains_first = width, compiler.over == "data"
        self._constants = jax.device_put(model.density.constants, placement.sharding(None))

        # Placed once, since a call would copy each anew.
        self._flags = jax.device_put([np.False_, np.True_], placement.sharding(None))

        def gradient(constants: list[Array], real: Array, needs_value: Array) -> PyTree:
            def one_chain(own: Array) -> PyTree:
                target = model.target(constants)
                if target.with_value_if:
                    return target.with_value_if(needs_value, Point(own))
                return target.with_gradient(Point(own))

            over = jax.vmap(one_chain) if self._chains_first else over_chains(one_chain, (-1,))
            return over(real)

        def compile_soon() -> Future[Callable[..., PyTree]]:
            real = compiler.block(problem.layout.point_shapes().real)
            real = real.update(shape=real.shape[::-1]) if self._chains_first else real
            return compiler.soon(
                gradient, compiler.common(self._constants), real, compiler.common(np.True_)
            )

        self.program = _programs.get((model.key, compiler.placement), compile_soon)

    def calls_for(self, chains: int) -> int:
        return -(-chains // self._width)

    def __call__(self, real: np.ndarray, needs_value: Any = (True,)) -> list[np.ndarray]:
        """The chain axis is last. All chains agree on whether they need the log density."""
        chains, width, flag = real.shape[-1], self._width, self._flags[bool(needs_value[0])]
        if chains == width:
            return self._of_block(real, flag)
        real = padded(real, self.calls_for(chains) * width, -1) if chains % width else real
        firsts = range(0, chains, width)
        evaluate = lambda first: self._of_block(real[:, first : first + width], flag)
        blocks = for_each(evaluate, firsts, min(self._threads, len(firsts)))
        return [np.concatenate(own, -1)[..., :chains] for own in zip(*blocks, strict=True)]

    def _of_block(self, real: np.ndarray, needs_value: Array) -> list[np.ndarray]:
        program = self.program.result()
        if not self._chains_first:
            return list(map(np.asarray, program(self._constants, real, needs_value)))
        logdensity, gradient = program(self._constants, real.T.copy(), needs_value)
        return [np.asarray(logdensity), np.asarray(gradient).T.copy()]
