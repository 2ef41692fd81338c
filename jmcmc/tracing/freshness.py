"""Keep JAX from serving an old trace of the user's code.

JAX remembers the traces of jitted functions and of loops' bodies, with the globals that they read
at the time. Its memory is keyed on a context that is set here, and that changes whenever a trace
may have left the user's code in it. Until then JAX's own functions stay remembered, which halves
the time that a trace takes.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jmcmc.tracing.jaxprs import equations, inner_jaxprs, opened

_JAX_FOLDER = f"{Path(jax.__file__).parent}{os.sep}"
# JAX's own loops and branches can hold a user's function, as those of odeint do.
_CALLS = ("jit", "custom_jvp_call", "custom_vjp_call")

_context = jax.make_user_context(None)
_generation = [object()]


def fresh_jaxpr(function: Callable[..., Any], *shapes: Any) -> tuple[Any, Any]:
    """The function's jaxpr, and the shapes of its result."""
    try:
        with _context(_generation[0]):
            closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
    except BaseException:
        _generation[0] = object()
        raise
    if any(map(_may_hold_users_code, equations(closed))):
        _generation[0] = object()
    return closed, result


def _may_hold_users_code(equation: Any) -> bool:
    name = equation.primitive.name
    files = [opened(inner).debug_info.func_filename or "" for inner in inner_jaxprs(equation)]
    if name.startswith("scatter"):  # it holds only the operation that combines values
        return False
    return any(name not in _CALLS or not file.startswith(_JAX_FOLDER) for file in files)
