"""``compare``: strategies tried many times over at one budget, and scored against the truth."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jmcmc.comparison.chains import ManyChains
from jmcmc.comparison.estimate import Estimate
from jmcmc.comparison.quantity import Quantity
from jmcmc.comparison.result import Comparison
from jmcmc.comparison.strategy import (
    Strategy,
)
from jmcmc.comparison.transient import SideRun
from jmcmc.errors import SamplingWarning, whole_number
from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.numpyro_model import NumPyroModel
from jmcmc.model.model import Function
from jmcmc.problem.problem import Problem
from jmcmc.runners.stopping import Stopped, interruptible
from jmcmc.sampler.checks import Finding
from jmcmc.streams import Seed, as_seed, replicate_seeds, side_seed
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.settings import Settings, host_settings

_MOST_VALUES = 2**26
_REFERENCE_CHAINS = 256
# The purposes of side seeds, beyond those that a strategy takes.
_REFERENCE, _SIDE_RUN = 0xE0, 0xE1
_LEAST_REFERENCE_STEPS = 4000
# A test for drift has false alarms, so among many replicates it counts only in this share of them.
_LEAST_UNSETTLED = 0.1


@host_settings()
def compare(
    logdensity: Function | NumPyroModel | None,
    init: Any = None,
    *,
    strategies: Mapping[str, Strategy],
    budget: int,
    kernel: Kernel | None = None,
    f: Function | None = None,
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
            left as None for itself.
        f: A function of the position that returns a number, an array or a dict of them. By
            default the position itself.
        truth: The exact mean of ``f``. Without it, a reference run is made, as long as all the
            replicates of a strategy together, and its error is added to the standard errors.
        replicates: They run as one batch, each with its own tuning, burn-in and checks. The first
            is the run that ``sample`` makes with this ``seed`` and ``jitter=0``.

    Ctrl-C returns the replicates that are finished, if there are any.

    >>> from jmcmc import RandomWalk, SingleChain
    >>> strategies = {"none": SingleChain(burn_in=0), "some": SingleChain(burn_in=200)}
    >>> result = compare(lambda x: -x**2 / 2, 10.0, kernel=RandomWalk(scale=0.5), truth=0.0,
    ...                  strategies=strategies, budget=2000)
    >>> (result.table.bias > 0.1).to_dict()
    {'none': True, 'some': False}
    """
    budget = whole_number("budget", _as_count(budget), 1)
    replicates = whole_number("replicates", replicates, 1)
    _check_strategies(strategies)
    refuse_tracers(seed)
    seed = as_seed(seed)
    problem = Problem.of(logdensity, init, kernel, chains=None, data=data, constraints=constraints)
    if isinstance(logdensity, NumPyroModel):
        f = logdensity.given_deterministic(f)
    quantity = Quantity.of(f, problem.layout)
    exact = None if truth is None else quantity.flatten_truth(truth)
    for name, strategy in strategies.items():
        with _named(name):
            strategy.check(problem, budget)

    notes = [loss.message for loss in problem.model.losses]
    error, seeds = np.zeros(len(quantity.names)), replicate_seeds(seed, replicates)
    done: dict[str, list[Estimate]] = {}
    with interruptible():
        if exact is None:
            steps = max(budget * replicates // _REFERENCE_CHAINS, _LEAST_REFERENCE_STEPS)
            own = _REFERENCE_CHAINS * steps, [side_seed(seed, _REFERENCE)]
            (reference,) = ManyChains(_REFERENCE_CHAINS).run(problem, quantity, *own)
            exact, error = reference.final, reference.error
            notes += [
                f"The reference run is doubtful, and so is every bias and RMSE: {finding.message}"
                for finding in _findings(reference)
                if finding.kind != "advice"
            ]
        try:
            for name, strategy in strategies.items():
                for batch in _batches(strategy, problem, quantity, budget, seeds):
                    with _named(name):
                        estimates = strategy.run(problem, quantity, budget, batch)
                    done.setdefault(name, []).extend(estimates)
        except Stopped:
            if not done:
                raise
            finished = ", ".join(f"{len(own):,} of {name!r}" for name, own in done.items())
            notes.append(
                f"The comparison was interrupted, and has only these replicates: {finished}."
            )
    for name, estimates in done.items():
        label = f"{name}: " if len(strategies) * replicates > 1 else ""
        notes += [label + note for note in _doubts(estimates)]
    for note in notes:
        warnings.warn(note, SamplingWarning, stacklevel=3)
    stacked = {name: Estimate.stacked(estimates) for name, estimates in done.items()}
    side_run = SideRun(problem, quantity, side_seed(seed, _SIDE_RUN), Settings.current())
    truths = quantity.unflatten(exact), quantity.unflatten(error)
    return Comparison(budget, notes, *truths, stacked, quantity.names, truth is None, side_run)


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


def _batches(
    strategy: Strategy, problem: Problem, f: Quantity, budget: int, seeds: list[Seed]
) -> list[list[Seed]]:
    """As few as memory allows."""
    scalars = problem.layout.size + problem.layout.integer_size + len(f.names)
    most = max(_MOST_VALUES // (strategy.values_held(problem, budget) * scalars), 1)
    return [list(batch) for batch in np.array_split(seeds, math.ceil(len(seeds) / most))]


def _findings(estimate: Estimate) -> list[Finding]:
    found = list(estimate.findings)
    if not np.isfinite(estimate.final).all() and not any(one.kind == "unmet" for one in found):
        found.append(Finding("not finite", "f was NaN or infinite.", grave=True))
    return found


def _doubts(estimates: Sequence[Estimate]) -> Iterator[str]:
    """The warnings of ``sample``. Among several replicates each kind is counted, and shown once."""
    if len(estimates) == 1:
        yield from (finding.message for finding in _findings(estimates[0]))
        return
    by_kind: dict[str, dict[int, str]] = {}
    for number, estimate in enumerate(estimates):
        for finding in _findings(estimate):
            by_kind.setdefault(finding.kind, {}).setdefault(number, finding.message)
    # What slow mixing costs is in the table.
    by_kind.pop("advice", None)
    for kind, messages in by_kind.items():
        share, first = (
            f"{len(messages):,} of {len(estimates):,} replicates",
            next(iter(messages.values())),
        )
        if kind == "not converged":
            yield (
                f"burn-in did not converge in {share}, whose draws are counted all the same. "
                f"Raise the budget or the rule's max_steps. In one: {first}"
            )
        elif kind != "unsettled" or len(messages) > max(_LEAST_UNSETTLED * len(estimates), 1):
            yield f"in {share}, as in this one: {first}"
