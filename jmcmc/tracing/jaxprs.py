"""Reading a jaxpr: its equations, its size, and the calls that it makes to the host."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

from jax.core import Atom
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# Nothing differentiates a finished step, so a function with a custom derivative is a plain call.
_CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "closed_call": "call_jaxpr",
}
ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "atan2", "clamp"),
    *("and", "or", "xor", "shift_left", "shift_right_logical"),
    *("eq", "ne", "lt", "le", "gt", "ge", "select_n"),
    *("neg", "abs", "sign", "not", "is_finite", "round", "integer_pow", "square", "sqrt"),
    *("exp", "log", "log1p", "expm1", "logistic", "tanh", "sin", "cos", "lgamma"),
    *("rsqrt", "erf", "erfc", "digamma"),
}


class Needed(NamedTuple):
    """Equations in order, each with flags for its outputs that are used; and flags for inputs."""

    equations: list[tuple[JaxprEqn, list[bool]]]
    inputs: list[bool]


class LoopFlags(NamedTuple):
    """Which of a while loop's constants and carried values vary between chains, and whether its
    length does."""

    fixed: list[bool]
    carried: list[bool]
    is_ragged: bool


def opened(jaxpr: Jaxpr | ClosedJaxpr) -> Jaxpr:
    """JAX 0.10 wraps a jaxpr that has constants in a class of its own."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def called(equation: JaxprEqn) -> Any:
    """The body of a plain call, and None for any other equation."""
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def inlined(jaxpr: Jaxpr) -> Jaxpr:
    """With the body of each ``jit`` in place of its call. Custom derivatives stay as they are."""
    flat: list[JaxprEqn] = []

    def add(body: Jaxpr, known: dict[Var, Atom]) -> list[Atom]:
        read = lambda atom: atom if isinstance(atom, Literal) else known[atom]
        for equation in body.eqns:
            inputs, inner = list(map(read, equation.invars)), called(equation)
            if equation.primitive.name == "jit" and not opened(inner).constvars:
                outputs = add(opened(inner), dict(zip(opened(inner).invars, inputs, strict=True)))
            else:
                # One body may be called twice, so its variables cannot be reused.
                fresh = [Var(variable.aval) for variable in equation.outvars]
                flat.append(equation.replace(invars=inputs, outvars=fresh))
                outputs = list(fresh)
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, body.outvars))

    outputs = add(jaxpr, {variable: variable for variable in [*jaxpr.constvars, *jaxpr.invars]})
    return jaxpr.replace(eqns=flat, outvars=outputs)


def needed(jaxpr: Jaxpr, outputs: Sequence[bool]) -> Needed:
    """What the flagged outputs are computed from."""
    live, found = set(variables(compress(jaxpr.outvars, outputs))), []
    for equation in reversed(jaxpr.eqns):
        if any(used := [variable in live for variable in equation.outvars]):
            found.append((equation, used))
            body, inputs = called(equation), equation.invars
            read = inputs if body is None else compress(inputs, needed(opened(body), used).inputs)
            live.update(variables(read))
    return Needed(found[::-1], [variable in live for variable in jaxpr.invars])


def varying_outputs(closed: Any, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may vary between chains, given the inputs that do."""
    jaxpr = opened(closed)
    varying = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in varying for atom in atoms]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        if (body := called(equation)) is not None:
            varying.update(compress(equation.outvars, varying_outputs(body, inputs)))
        elif equation.primitive.name == "scan":
            results = varying_results(
                equation.params["jaxpr"], inputs, slice(*scan_operands(equation))
            )
            varying.update(compress(equation.outvars, results))
        elif any(inputs):
            varying.update(equation.outvars)
    return read(jaxpr.outvars)


def varying_results(body: Any, inputs: Sequence[bool], carried: slice) -> list[bool]:
    """Which of a loop's outputs vary between chains after any number of turns."""
    flags = list(inputs)
    while True:
        outputs = varying_outputs(body, flags)
        carry = [a or b for a, b in zip(flags[carried], outputs, strict=False)]
        if carry == flags[carried]:
            return carry + outputs[len(carry) :]
        flags[carried] = carry


def loop_flags(loop: JaxprEqn, inputs: list[bool]) -> LoopFlags:
    options, tests = loop.params, loop.params["cond_nconsts"]
    constants = options["body_nconsts"]
    carried = varying_results(options["body_jaxpr"], inputs[tests:], slice(constants, None))
    (is_ragged,) = varying_outputs(options["cond_jaxpr"], inputs[:tests] + carried)
    return LoopFlags(inputs[: tests + constants], [own or is_ragged for own in carried], is_ragged)


def inner_jaxprs(*holders: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of those equations that are loops, branches or calls."""
    for equation in holders:
        for value in equation.params.values():
            yield from filter(is_jaxpr, value if isinstance(value, tuple) else (value,))


def walk(*roots: Jaxpr) -> Iterator[Jaxpr]:
    """These jaxprs and all inside them, at every use. Each comes after those that it holds."""
    for jaxpr in roots:
        yield from walk(*inner_jaxprs(*jaxpr.eqns))
        yield jaxpr


def equations(*roots: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside loops, branches and calls too."""
    return (equation for jaxpr in walk(*roots) for equation in jaxpr.eqns)


def variables(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def bind(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    """Apply an equation's operation to other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def largest_array(jaxpr: Jaxpr, inputs: Iterable[Var]) -> int:
    """The size in bytes of the largest array that is computed from these of its variables."""
    varying = set(inputs)
    computed = []
    for equation in jaxpr.eqns:
        if not varying.isdisjoint(variables(equation.invars)):
            varying.update(equation.outvars)
            computed += [equation, *equations(*inner_jaxprs(equation))]
    return max((_bytes(out.aval) for equation in computed for out in equation.outvars), default=0)


def host_calls(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Those that compute anything in Python. A call that only raises an error does not count."""
    return [
        equation
        for equation in equations(jaxpr)
        if equation.primitive.name in ("pure_callback", "io_callback") and not raises_only(equation)
    ]


def scan_operands(equation: JaxprEqn) -> tuple[int, int]:
    """Where a scan's carried operands begin and end.

    JAX's versions count them differently, but all show the scanned axis.
    """
    body = opened(equation.params["jaxpr"])
    unscanned = lambda outer, inner: sum(
        a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True)
    )
    whole, carried = (
        unscanned(equation.invars, body.invars),
        unscanned(equation.outvars, body.outvars),
    )
    return whole - carried, whole


def raises_only(equation: JaxprEqn) -> bool:
    """Whether this is the callback of ``equinox.error_if``, which every Diffrax solve holds."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0
