"""One model's problems for many data sets, from one trace wherever that is sound."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from jmcmc.model.data import Data
from jmcmc.problem.problem import Problem


def problems_for(
    build: Callable[[int], Problem], data: Sequence[Any]
) -> list[Problem | ValueError]:
    """``build(number)`` traces the model on one data set. A set whose values are refused gives its
    error; a set of another form than the rest raises, and so does a model that takes none."""
    found: list[Problem | ValueError] = []
    first: tuple[int, Problem] | None = None
    for number, given in enumerate(data):
        if first and first[1].sites is None:
            _check_outline(first[1].model.data, first[0], given, number)
        try:
            shares = first is not None and _only_reads_data(first[1])
            problem = _with_data(first[1], given) if first and shares else build(number)
        except ValueError as error:
            found.append(error)
            continue
        first = first or (number, problem)
        if problem.key != first[1].key and problem.as_written().key != first[1].as_written().key:
            raise ValueError(
                f"The model is another program on data[{number}] than on data[{first[0]}]: a "
                "shape, or a plain number or size that it reads, differs. Give numbers as arrays "
                "of at least one axis, or call sample on each."
            )
        found.append(problem)
    if first is None and isinstance(found[0], ValueError):
        raise found[0]
    if len({one.key for one in found if isinstance(one, Problem)}) > 1:
        # Only some sets have sufficient statistics, and all must share one program.
        return [one.as_written() if isinstance(one, Problem) else one for one in found]
    return found


def _only_reads_data(problem: Problem) -> bool:
    """Whether the data's arrays are no more than arguments of its traces."""
    model = problem.model
    reads_elsewhere = problem.sites or problem.traced_kernel or problem.layout.joint
    return not (reads_elsewhere or model.host_calls.calls or model.data.text_columns())


def _with_data(problem: Problem, given: Any) -> Problem:
    model = problem.model.with_data(problem.model.data.like(given))
    changed = replace(problem, model=model)
    vars(changed).update(parts=problem.parts, learners=problem.learners)
    if model.density.graph is problem.model.density.graph:
        vars(changed).update(key=problem.key)
    return changed


def _check_outline(first: Data, first_number: int, given: Any, number: int) -> None:
    (structure, leaves), (other_structure, others) = first.outline(), first.like(given).outline()
    if structure != other_structure:
        fault = f"has {[name for name, _ in others]}, not {[name for name, _ in leaves]}"
    else:
        pairs = zip(leaves, others, strict=True)
        changed = ((name, old, new) for (name, old), (_, new) in pairs if not _is_same(old, new))
        fault = next((f"has {name} as {new}, not {old}" for name, old, new in changed), "")
    if fault:
        raise ValueError(
            f"Data sets must have the same shapes and types, but compared with number "
            f"{first_number}, number {number} {fault}. Pad them to one size and mask the padding, "
            "convert them to one type, or call sample on each."
        )


def _is_same(old: Any, new: Any) -> bool:
    return old is new or (
        isinstance(old, tuple | str | int) and type(old) is type(new) and old == new
    )
