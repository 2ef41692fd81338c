"""The library's kernels, rules, strategies and constraints, by their names in a config."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jmcmc
from jmcmc.cli.config import Section
from jmcmc.cli.user_code import UserCode

KERNELS = {
    "random_walk": "RandomWalk",
    "componentwise": "Componentwise",
    "mala": "MALA",
    "hmc": "HMC",
    "nuts": "NUTS",
    "discrete": "Discrete",
    "gibbs": "Gibbs",
    "cycle": "Cycle",
    "mixture": "Mixture",
    "metropolis": "Metropolis",
    "metropolis_hastings": "MetropolisHastings",
    "independence": "Independence",
    "conditional": "Conditional",
    "transition": "Transition",
}
ADAPTATIONS = {"ram": "RAM", "am": "AM"}
RULES = {
    "auto": "Auto",
    "nested_rhat": "NestedRhat",
    "rhat": "Rhat",
    "coupling": "Coupling",
    "geweke": "Geweke",
    "mser": "MSER",
    "max_ess": "MaxESS",
    "discard_half": "DiscardHalf",
}
STRATEGIES = {
    "single_chain": "SingleChain",
    "independent_chains": "IndependentChains",
    "many_chains": "ManyChains",
    "coupled_chains": "CoupledChains",
}
CONSTRAINTS = ("positive", "interval", "ordered", "simplex")
# A config has no positional arguments, so these get names.
_RESHAPED: dict[str, Callable[..., Any]] = {
    "gibbs": lambda blocks, scan="systematic": jmcmc.Gibbs(blocks, scan=scan),
    "cycle": lambda kernels: jmcmc.Cycle(*kernels),
}
_FUNCTION_ARGUMENTS = ("propose", "log_q", "draw", "step")


class KernelReader:
    """Builds a kernel with those inside it, and notes the functions that will be given data."""

    def __init__(self, code: UserCode) -> None:
        self._code = code
        self.conditional_draws: list[Callable[..., Any]] = []

    def read(self, section: Section, key: str, value: Any) -> Any:
        """The kernel that ``value`` describes."""
        name, arguments = section.choose(key, value, KERNELS)
        function = partial(self._code.function, arguments)
        readers: dict[str, Callable[[str, Any], Any]] = {
            **dict.fromkeys(_FUNCTION_ARGUMENTS, function),
            "adaptation": partial(_adaptation, arguments),
            "blocks": partial(self._blocks, arguments),
            "kernels": partial(self._several, arguments),
        }
        kernel = arguments.build(_RESHAPED.get(name) or getattr(jmcmc, KERNELS[name]), readers)
        if name == "conditional":
            self.conditional_draws.append(function("draw", arguments.values["draw"]))
        return kernel

    def _blocks(self, section: Section, key: str, _: Any) -> dict[Any, Any]:
        table = section.table(key)
        blocks = {}
        for label, value in table.values.items():
            names = tuple(name.strip() for name in label.split(","))
            block = names if len(names) > 1 else names[0]
            if block in blocks:
                raise table.error(f"the block {label!r} is given twice. Keep one.")
            blocks[block] = self.read(table, label, value)
        return blocks

    def _several(self, section: Section, key: str, value: Any) -> list[Any]:
        if not isinstance(value, list):
            raise section.error(f'{key} must be a list, such as ["hmc", "random_walk"].')
        return [self.read(section, f"{key}.{at}", item) for at, item in enumerate(value, 1)]


def _adaptation(section: Section, key: str, value: Any) -> Any:
    name, arguments = section.choose(key, value, ADAPTATIONS)
    return arguments.build(getattr(jmcmc, ADAPTATIONS[name]))


def read_burn_in(section: Section, key: str, value: Any) -> Any:
    """A number of transitions, or a rule."""
    if value == "auto" or not isinstance(value, str | dict):
        return value
    if isinstance(value, str) and value.strip().isdigit():
        raise section.error(f"{key} is a number in quotes. Write {key} = {value.strip()}.")
    name, arguments = section.choose(key, value, RULES)
    return arguments.build(getattr(jmcmc.burnin, RULES[name]))


def read_strategy(section: Section, key: str, value: Any) -> Any:
    """One way to spend a comparison's budget."""
    name, arguments = section.choose(key, value, STRATEGIES)
    readers = {"burn_in": partial(read_burn_in, arguments)}
    return arguments.build(getattr(jmcmc, STRATEGIES[name]), readers)


def read_constraint(section: Section, key: str, value: Any) -> Any:
    """One constraint, or a table of them that follows a nested position."""
    if isinstance(value, dict) and "name" not in value and not {"low", "high"} & value.keys():
        inner = section.inside(key, value)
        return {name: read_constraint(inner, name, part) for name, part in value.items()}
    name, arguments = section.choose(key, value, CONSTRAINTS)
    if name == "interval":
        return arguments.build(lambda low, high: jmcmc.interval(low, high))
    arguments.allow([])
    return getattr(jmcmc, name)
