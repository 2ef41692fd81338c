"""Single steps with chosen noise."""

import jax
import numpy as np


def quick(function):
    """``jit`` for a program that runs once: compiling it is all of the cost."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def constant_noise(kernel, state, normal=0.5, uniform=0.5, log_uniform=-0.7):
    values = {"normal": normal, "uniform": uniform, "jitter": uniform, "log_uniform": log_uniform}

    def fill(request):
        if request.kind == "key":
            return jax.random.key(0)
        return np.broadcast_to(values[request.kind], request.shape).astype(request.dtype)

    return jax.tree.map(fill, kernel.noise(state))


def one_step(kernel, position, **noise):
    """The state and the counts after one step of a bound kernel."""

    def step(position):
        state = kernel.init(position)
        return kernel.transition(state, constant_noise(kernel, state, **noise))

    return jax.device_get(quick(step)(position))


def traced_step(kernel, position):
    """The shapes and types after one step. Nothing is compiled."""
    return jax.eval_shape(lambda: kernel(kernel.init(position), jax.random.key(0)))
