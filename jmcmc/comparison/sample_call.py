"""The call of ``sample`` that does what a strategy did, as source code."""

import dataclasses
import inspect
from numbers import Real
from typing import Any, NamedTuple

from jmcmc.comparison.strategy import Strategy
from jmcmc.kernels.base import Kernel, is_users_own
from jmcmc.model.starts import checked_jitter, listed_chains
from jmcmc.problem.default_kernel import FEWEST_FOR_HMC
from jmcmc.problem.problem import Problem
from jmcmc.rules.rule import Rule


class Given(NamedTuple):
    """The user's arguments of ``compare``, which the call refers to by name."""

    logdensity: Any
    init: Any
    kernel: Kernel | None
    data: Any
    constraints: Any
    precision: str | None = None


def sample_call(given: Given, name: str, strategy: Strategy, problem: Problem, draws: float) -> str:
    """``draws`` is the number that a replicate kept, over all its chains."""
    shape, own = strategy.as_sample(draws), f"strategies[{name!r}]"
    words = ["None" if given.logdensity is None else "logdensity"]
    words += [] if given.init is None else ["init"]
    words += [f"{key}={key}" for key in ("data", "constraints") if getattr(given, key) is not None]
    if strategy.kernel is not None or given.kernel is not None:
        fallback = "kernel" if strategy.kernel is None else f"{own}.kernel"
        words.append(f"kernel={source_of(problem.kernel) or fallback}")
    elif shape["chains"] < FEWEST_FOR_HMC and (default := source_of(problem.kernel)):
        # With so few chains, sample would choose another.
        words.append(f"kernel={default}")
    words += [f"{key}={source_of(value) or f'{own}.{key}'}" for key, value in shape.items()]
    under_rule = isinstance(shape["burn_in"], str | Rule)
    if problem.init.jitter != checked_jitter("auto", given.init, under_rule=under_rule):
        words.append(f"jitter={problem.init.jitter:g}")
    if given.precision:
        words.append(f"precision={source_of(given.precision)}")
    call = f"jmcmc.sample({', '.join(words)})"
    if listed_chains(given.init) not in (None, shape["chains"]):
        return f"{call}  # with {shape['chains']} starts in init"
    return call


def described(strategy: Strategy) -> str:
    """Its repr, but short: a kernel may hold large arrays."""
    settings = [
        f"{name}={source_of(value) or f'{type(value).__name__}(...)'}"
        for name, value in strategy.settings().items()
        if value is not None
    ]
    return f"{type(strategy).__name__}({', '.join(settings)})"


def source_of(value: Any) -> str | None:
    """An expression for a plain value, or for a kernel or rule whose settings are all plain."""
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, Real):
        return str(value)
    if not dataclasses.is_dataclass(value) or is_users_own(value):
        return None
    settings = []
    for name, parameter in inspect.signature(type(value)).parameters.items():
        setting = getattr(value, name, ())
        if setting is parameter.default:
            continue
        if (source := source_of(setting)) is None:
            return None
        if setting != parameter.default:
            settings.append(f"{name}={source}")
    module = "jmcmc.burnin" if isinstance(value, Rule) else "jmcmc"
    return f"{module}.{type(value).__name__}({', '.join(settings)})"
