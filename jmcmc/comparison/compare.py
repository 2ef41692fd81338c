"""``compare``: strategies tried many times over at one budget, and scored against the truth."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jmcmc.comparison.chains import ManyChains
from jmcmc.comparison.outcome import Outcome
from jmcmc.comparison.problem import Problem
from jmcmc.comparison.result import Comparison
from jmcmc.comparison.strategy import Strategy
from jmcmc.coupling.sums import Quantity
from jmcmc.errors import SamplingWarning, whole_number
from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.numpyro_model import NumPyroModel
from jmcmc.model.arrays import Array
from jmcmc.model.model import Function
from jmcmc.streams import seed_words, side_seed
from jmcmc.tracing.settings import host_settings

_MOST_VALUES = 2**26
_REFERENCE_CHAINS = 256
_LEAST_REFERENCE_STEPS = 4000


@host_settings()
def compare(
    logdensity: Function | NumPyroModel | None,
    init: Any = None,
    *,
    strategies: Mapping[str, Strategy],
    budget: int,
    kernel: Kernel | None = None,
    f: Quantity | None = None,
    truth: Any = None,
    replicates: int = 200,
    seed: Any = 0,
    data: Any = None,
    constraints: Any = None,
) -> Comparison:
    """Estimate the mean of ``f`` with each strategy, many times over, at the same cost.

    Args:
        init: As for ``sample``, with no jitter. A ``PerChain`` is drawn from, unless it has just
            as many starts as a strategy has chains.
        strategies: A name for each ``SingleChain``, ``IndependentChains``, ``ManyChains`` or
            ``CoupledChains``.
        budget: Transitions for one replicate, over all its chains, tuning and pilots included.
        kernel: The same for all strategies; by default ``HMC()``. Each replicate tunes what is
            left as None, and replicates then run one at a time, not as one batch.
        f: A function of the position that returns a number, an array or a dict of them. By
            default the position itself.
        truth: The exact mean of ``f``. Without it, a reference run is made, as long as all the
            replicates of a strategy together, and its error is added to the standard errors.

    >>> from jmcmc import RandomWalk, SingleChain
    >>> strategies = {"none": SingleChain(burn_in=0), "some": SingleChain(burn_in=200)}
    >>> result = compare(lambda x: -x**2 / 2, 10.0, kernel=RandomWalk(scale=0.5), truth=0.0,
    ...                  strategies=strategies, budget=2000)
    >>> (result.table.bias > 0.1).to_dict()
    {'none': True, 'some': False}
    """
    budget = whole_number("budget", _as_count(budget), 1)
    replicates = whole_number("replicates", replicates, 2)
    _check_strategies(strategies)
    words = seed_words(seed)
    problem = Problem.of(
        logdensity, init, kernel, data=data, constraints=constraints, words=words, f=f
    )
    size = len(problem.names)
    exact = None if truth is None else problem.flatten_truth(truth)
    for name, strategy in strategies.items():
        with _named(name):
            strategy.check(problem, budget)

    outcomes, notes = {}, problem.losses
    for number, (name, strategy) in enumerate(strategies.items(), 2):
        with _named(name):
            outcomes[name] = _run(strategy, problem, budget, replicates, side_seed(words, number))
        notes += [f"{name}: {note}" for note in _doubts(outcomes[name])]
    error = np.zeros(size)
    if exact is None:
        steps = max(budget * replicates // _REFERENCE_CHAINS, _LEAST_REFERENCE_STEPS)
        reference = ManyChains(_REFERENCE_CHAINS).run(
            problem, _REFERENCE_CHAINS * steps, 1, side_seed(words, 0)
        )
        exact, error = reference.final[0], reference.errors[0]
        notes += [
            f"The reference run is doubtful, and so is every bias and RMSE: {note}"
            for note in _doubts(reference)
        ]
    for note in notes:
        warnings.warn(note, SamplingWarning, stacklevel=3)
    return Comparison(
        problem, outcomes, budget, exact, error, truth is None, notes, side_seed(words, 1)
    )


def _as_count(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_strategies(strategies: Any) -> None:
    example = '{"long": jmcmc.SingleChain(burn_in=200)}'
    if not isinstance(strategies, Mapping):
        raise TypeError(f"strategies must be a dict, such as {example}; got {strategies!r}.")
    if not strategies:
        raise ValueError(f"strategies is empty. Give at least one, such as {example}.")
    for name, strategy in strategies.items():
        if not isinstance(strategy, Strategy):
            raise TypeError(
                f"The strategy {name!r} must be a SingleChain(...), IndependentChains(...), "
                f"ManyChains(...) or CoupledChains(...); got {strategy!r}."
            )


@contextmanager
def _named(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The strategy {name!r} cannot run: {error}") from error


def _run(
    strategy: Strategy, problem: Problem, budget: int, replicates: int, words: Array
) -> Outcome:
    """Run the replicates in as few batches as tuning and memory allow."""
    layout = problem.prepared.setup.layout
    values = strategy.values_held(problem, budget) * (
        layout.size + layout.whole_size + len(problem.names)
    )
    most = 1 if problem.needs_tuning else max(_MOST_VALUES // values, 1)
    batches = np.array_split(np.arange(replicates), math.ceil(replicates / most))
    return Outcome.join(
        [strategy.run(problem, budget, len(batch), side_seed(words, batch[0])) for batch in batches]
    )


def _doubts(outcome: Outcome) -> Iterator[str]:
    count = len(outcome.final)
    failed = int((~np.isfinite(outcome.final).all(1)).sum())
    if outcome.objections:
        yield (
            f"burn-in did not converge in {len(outcome.objections):,} of {count:,} replicates "
            f"(in one, {outcome.objections[0]}). Their draws are counted all the same. Raise the "
            "budget or the rule's max_steps."
        )
    if outcome.unmet:
        yield (
            f"{outcome.unmet:,} pairs never met, so {failed:,} of {count:,} replicates have no "
            "estimate. Leaving them out would bias the rest. Raise the budget, or change kernel."
        )
    elif failed:
        yield f"f was NaN or infinite in {failed:,} of {count:,} replicates."
    if outcome.invalid:
        yield "some proposals had a NaN or +inf density, and were rejected."
