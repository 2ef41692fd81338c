"""Write docs/api.md from the public names' signatures and docstrings: python docs/make_api.py"""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jmcmc
from jmcmc.comparison.result import Comparison
from jmcmc.coupling.bound import MixingBound
from jmcmc.kernels.base import BoundKernel, Kernel
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.constraints import Constraint
from jmcmc.results.cost import Cost, Work
from jmcmc.results.evidence import LogEvidence
from jmcmc.results.expectation import Expectation

PAGE = Path(__file__).with_name("api.md")

# Classes that users receive and never build, with the members that are promised.
RETURNED = {
    jmcmc.Run: "summary expectation predict log_evidence to_arviz save plot report extend",
    Cost: "transitions density_evals gradient_evals",
    Work: "",
    Expectation: "",
    LogEvidence: "",
    Comparison: "best tied verdict table details estimates intervals plot report",
    MixingBound: "unmet pairs tv tv_error burn_in plot",
    SiteModel: "start",
    Kernel: "bind",
    BoundKernel: "init",
}
_OWN_FIELDS = {
    "anchor",
    "constant_data",
    "counted",
    "strays",
    "moments",
    "moment_names",
    "moment_places",
    "circular",
    "predicts_new_data",
}
_CONSTRAINTS = {
    "positive": "A constraint: every element is above 0.",
    "ordered": "A constraint: the values rise along the last axis.",
    "positive_ordered": "A constraint: positive values that rise along the last axis.",
    "sum_to_zero": "A constraint: values that sum to 0 along the last axis.",
    "unit_vector": "A constraint: vectors of length 1 along the last axis.",
    "circular": "A constraint: angles in radians, from -pi to pi, summarised on the circle.",
    "correlation": "A constraint: correlation matrices, over the last two axes.",
    "correlation_cholesky": "A constraint: lower Cholesky factors of correlation matrices.",
    "covariance": "A constraint: symmetric positive definite matrices, over the last two axes.",
    "simplex": "A constraint: positive values that sum to 1 along the last axis.",
}
_HEAD = """\
# API reference

Every public name, from its docstring. `python docs/make_api.py` writes this page.
"""


def public(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """Each public object of a module that is no module itself, with its full name."""
    for name in sorted(module.__all__, key=str.lower):
        if not isinstance(value := getattr(module, name), ModuleType):
            yield f"{module.__name__}.{name}", value


def modules() -> list[ModuleType]:
    values = (getattr(jmcmc, name) for name in sorted(jmcmc.__all__))
    return [jmcmc, *(value for value in values if isinstance(value, ModuleType))]


def members(value: Any) -> Iterator[tuple[str, Any]]:
    """The methods of kernels, rules and strategies are for jmcmc's own use."""
    if not inspect.isclass(value):
        return
    if value in RETURNED:
        yield from ((name, vars(value)[name]) for name in RETURNED[value].split())
    elif value.__module__ in ("jmcmc.finite", "jmcmc.targets", "jmcmc.theory"):
        fields = getattr(value, "__annotations__", {})
        for name, member in vars(value).items():
            if not name.startswith("_") and name not in fields:
                yield name, member


def signature(value: Any) -> str:
    """Without annotations, which differ from one version of Python or JAX to the next."""
    if isinstance(value, classmethod | staticmethod):
        value = value.__func__
    if not callable(value) or value in RETURNED or value is jmcmc.SamplingWarning:
        return ""
    given = inspect.signature(value).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in given if one.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def listing() -> Iterator[str]:
    """A line for each promise: names, arguments and defaults."""
    named = [entry for module in modules() for entry in public(module)]
    for name, value in named + _unexported():
        yield name + signature(value)
        if value in RETURNED and value is not BoundKernel and dataclasses.is_dataclass(value):
            fields = {field.name for field in dataclasses.fields(value)} - _OWN_FIELDS
            yield from (f"{name}.{field}" for field in sorted(fields) if field[0] != "_")
        yield from (f"{name}.{own}{signature(member)}" for own, member in members(value))


def _unexported() -> list[tuple[str, Any]]:
    return [(kind.__name__, kind) for kind in RETURNED if kind is not jmcmc.Run]


def _docstring(name: str, value: Any) -> str:
    if isinstance(value, Constraint):
        return _CONSTRAINTS[name.rpartition(".")[2]]
    if value is Kernel:
        return "Every kernel has this method."
    text = inspect.cleandoc(value.__doc__ or "")
    # A dataclass with no docstring is given its signature as one.
    return "" if text.startswith(f"{getattr(value, '__name__', None)}(") else text


def _markdown(docstring: str) -> Iterator[str]:
    for paragraph in filter(None, docstring.split("\n\n")):
        heading, _, rest = paragraph.partition("\n")
        if paragraph.startswith(">>>"):
            yield f"```text\n{paragraph}\n```"
        elif re.fullmatch(r"[A-Z]\w+:", heading):
            items = (
                " ".join(item.split()) for item in re.split(r"\n(?=\S)", textwrap.dedent(rest))
            )
            lines = (re.sub(r"^([\w, *]+):", r"`\1`:", item) for item in items)
            yield "\n".join(f"- {line}" for line in lines).replace("``", "`")
        else:
            yield paragraph.replace("``", "`")


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"### {name}"
    if arguments := signature(value):
        call = textwrap.fill(name.rpartition(".")[2] + arguments, 96, subsequent_indent="    ")
        yield f"```text\n{call}\n```"
    yield from _markdown(_docstring(name, value))
    for own, member in members(value):
        yield f"#### `.{own}{signature(member)}`"
        yield from _markdown(_docstring(own, member))


def page() -> str:
    parts = [_HEAD.rstrip()]
    sections = [(module.__name__, list(public(module))) for module in modules()]
    for title, entries in [*sections, ("Objects that jmcmc returns", _unexported())]:
        links = (f"[{n.rpartition('.')[2]}](#{n.replace('.', '').lower()})" for n, _ in entries)
        parts += [f"## {title}", textwrap.fill(", ".join(links), 100, break_long_words=False)]
        parts += [part for name, value in entries for part in _entry(name, value)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
