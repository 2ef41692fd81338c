"""``vmap`` over a first axis of chains, in little more than half its time to trace.

``jax.vmap`` traces a loop's body twice, and with it each small function that ``jax.numpy`` calls.
Here those are inlined, and only the stretches between loops go through ``jax.vmap``.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
from jax import lax
from jax.core import Atom
from jax.extend.core import JaxprEqn, Literal, Var

from jmcmc.model.arrays import Array, PyTree
from jmcmc.runners.chain_last import mapped_leaves, replay_or_vmap
from jmcmc.tracing.jaxprs import bind, inlined, loop_flags, opened, variables


def over_first_axis(function: Callable[..., PyTree], axes: PyTree) -> Callable[..., PyTree]:
    """As ``jax.vmap(function, axes)``, where every one of ``axes`` is 0 or None."""

    def mapped(*arguments: PyTree) -> PyTree:
        leaves, flags = jax.tree.leaves(arguments), mapped_leaves(axes, arguments)
        chains = len(next(compress(leaves, flags)))

        def replay(traced: Any) -> list[Array]:
            return _replay(traced, leaves, flags, [True] * len(traced.out_avals), chains)

        return replay_or_vmap(function, axes, arguments, 0, replay)

    return mapped


def _replay(
    closed: Any, inputs: Sequence[Array], given: Sequence[bool], wanted: Sequence[bool], chains: int
) -> list[Array]:
    """The flags say which inputs have a chain axis, and which outputs must have one."""
    jaxpr = inlined(opened(closed))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    varying = set(compress(jaxpr.invars, given))

    def flags(atoms: Iterable[Atom]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in varying for atom in atoms]

    def run(stretch: list[JaxprEqn], outputs: list[Atom], widened: Sequence[bool]) -> list[Array]:
        operands = [variable for variable in _read_by(stretch, outputs) if variable in known]
        one_chain = partial(_evaluate, stretch, operands, outputs)
        every = jax.vmap(one_chain, _axes(flags(operands)), _axes(widened), axis_size=chains)
        return list(every(*(known[variable] for variable in operands)))

    first = 0
    for number, equation in enumerate(jaxpr.eqns):
        own = flags(equation.invars)
        if equation.primitive.name != "while" or (loop := loop_flags(equation, own)).is_ragged:
            varying.update(equation.outvars if any(own) else ())
            continue
        stretch, later = jaxpr.eqns[first:number], jaxpr.eqns[number + 1 :]
        made = {variable for each in stretch for variable in each.outvars}
        kept = [variable for variable in _read_by(later, jaxpr.outvars) if variable in made]
        arrays = run(stretch, [*kept, *equation.invars], flags(kept) + loop.fixed + loop.carried)
        results = _loop(equation, arrays[len(kept) :], loop.fixed, loop.carried, chains)
        known.update(zip([*kept, *equation.outvars], arrays[: len(kept)] + results, strict=True))
        varying.update(compress(equation.outvars, loop.carried))
        first = number + 1
    return run(jaxpr.eqns[first:], list(jaxpr.outvars), wanted)


def _loop(
    equation: JaxprEqn, inputs: list[Array], fixed: list[bool], carried: list[bool], chains: int
) -> list[Array]:
    """One that is as long for every chain."""
    options, tests = equation.params, equation.params["cond_nconsts"]

    def part(name: str, own: slice, wanted: list[bool], carry: list[Array]) -> list[Array]:
        return _replay(options[name], inputs[own] + carry, fixed[own] + carried, wanted, chains)

    return lax.while_loop(
        lambda carry: part("cond_jaxpr", slice(tests), [False], carry)[0],
        partial(part, "body_jaxpr", slice(tests, len(fixed)), carried),
        inputs[len(fixed) :],
    )


def _evaluate(
    stretch: list[JaxprEqn], operands: list[Var], outputs: list[Atom], *arrays: Array
) -> tuple[Array, ...]:
    known = dict(zip(operands, arrays, strict=True))
    read = lambda atom: atom.val if isinstance(atom, Literal) else known[atom]
    for equation in stretch:
        results = bind(equation, *map(read, equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return tuple(map(read, outputs))


def _read_by(equations: list[JaxprEqn], outputs: Sequence[Atom]) -> list[Var]:
    """In order, so that the same step gives the same program."""
    inputs = (atom for equation in equations for atom in equation.invars)
    return list(dict.fromkeys(variables([*inputs, *outputs])))


def _axes(flags: Sequence[bool]) -> tuple[int | None, ...]:
    return tuple(0 if flag else None for flag in flags)
