"""``compare``: strategies tried many times over at one budget, and scored against the truth."""

import warnings
from collections.abc import Mapping
from typing import Any

from jmcmc.comparison.budget import check_unit
from jmcmc.comparison.contender import in_turn, named
from jmcmc.comparison.doubts import doubts
from jmcmc.comparison.estimate import Estimate
from jmcmc.comparison.plan import Plan, Problems, make_plan
from jmcmc.comparison.progress import Progress, shown_progress
from jmcmc.comparison.ranking import Ranking
from jmcmc.comparison.result import Comparison
from jmcmc.comparison.sample_call import Given, described, sample_call
from jmcmc.comparison.strategy import Strategy
from jmcmc.comparison.transient import SideRun
from jmcmc.comparison.verdict import Entrant, Verdict
from jmcmc.coupling.rule import Coupling
from jmcmc.errors import SamplingWarning, whole_number
from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.model import Function
from jmcmc.rules.auto import Auto
from jmcmc.runners.stopping import Stopped, interruptible
from jmcmc.sampler.agreement import summarised_if_sound
from jmcmc.sampler.progress import check_progress
from jmcmc.sampler.schedule import as_burn_in
from jmcmc.streams import Seed, as_seed, replicate_seeds, side_seed
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.precision import first_that_works, precisions_for
from jmcmc.tracing.settings import Settings, host_settings

_SIDE_RUN = 0xE1
_REPLICATES = 200


@host_settings()
def compare(
    logdensity: Function | SiteModel | None,
    init: Any = None,
    *,
    strategies: Mapping[str, Strategy] | None = None,
    budget: int | None = None,
    cost: str = "transitions",
    kernel: Kernel | None = None,
    f: Function | None = None,
    truth: Any = None,
    replicates: int | None = None,
    seed: Any = 0,
    data: Any = None,
    constraints: Any = None,
    jitter: float | str = 0,
    progress: bool | None = None,
    precision: str | None = None,
) -> Comparison:
    """Estimate the mean of ``f`` with each strategy, many times over, and say which to use.

    A pilot run gives the posterior sds, and chooses whatever is left out.

    Args:
        init, data, constraints, progress, precision: As for ``sample``. A ``PerChain`` is drawn
            from, unless it has just as many starts as a strategy has chains.
        strategies: A name for each ``SingleChain``, ``IndependentChains``, ``ManyChains`` or
            ``CoupledChains``. By default five, from one long chain to one draw from each chain.
        budget: What one replicate may spend over all its chains, tuning and pilots included. By
            default 128 burn-ins' worth, or more if a strategy needs it.
        cost: What the budget counts: ``"transitions"``, or ``"evaluations"`` of the density, with
            a gradient as one. Use the second where kernels differ.
        kernel: For the strategies that have none of their own; by default ``HMC()``. Each
            replicate tunes what is left as None for itself.
        f: A function of the position that returns a number, an array or a dict of them. By
            default the position itself.
        truth: The exact mean of ``f``. Without it, the pilot goes on as a reference run, as long as
            all the replicates of a strategy together, and its error joins the standard errors.
        replicates: Each has its own tuning, burn-in and checks. The first is the run that
            ``sample`` makes with this ``seed`` and ``jitter``. By default 200; or, if
            ``strategies`` or ``budget`` is left out too, 64, or 32 for a dear density.
        jitter: As for ``sample``, but the same for every strategy; so ``"auto"`` is always 2.

    Ctrl-C returns the replicates that are finished, if there are any.

    >>> from jmcmc import RandomWalk, SingleChain
    >>> strategies = {"none": SingleChain(burn_in=0), "some": SingleChain(burn_in=200)}
    >>> result = compare(lambda x: -x**2 / 2, 10.0, kernel=RandomWalk(scale=0.5), truth=0.0,
    ...                  strategies=strategies, budget=2000)
    >>> result.best, (result.table.bias > 0.1).to_dict()
    ('some', {'none': True, 'some': False})
    """
    amount = None if budget is None else whole_number("budget", _as_count(budget), 1)
    if replicates is None and strategies is not None and budget is not None:
        replicates = _REPLICATES
    count = None if replicates is None else whole_number("replicates", replicates, 1)
    check_unit(cost)
    check_progress(progress)
    if strategies is not None:
        _check_strategies(strategies)
    refuse_tracers(seed)
    seed, given = as_seed(seed), Given(logdensity, init, kernel, data, constraints, precision)

    def run(problems: Problems) -> tuple[Plan, dict[str, list[Estimate]]]:
        with interruptible(), shown_progress(progress) as bar:
            plan = make_plan(problems, strategies, amount, cost, count, truth, seed)
            return plan, _replicated(plan, seed, bar)

    build = lambda: Problems(given, f, jitter).traced_for(strategies or {})
    with first_that_works(precisions_for(precision), build) as problems:
        (plan, done), settings = summarised_if_sound(run, problems), Settings.current()

    verdict = _verdict(plan, given, done)
    notes = _warnings(plan, verdict, done, is_our_field=strategies is None)
    for note in notes:
        warnings.warn(note, SamplingWarning, stacklevel=3)
    _, problem, quantity = plan.contenders[next(iter(verdict.ranking.standings))]
    side_run = SideRun(problem, quantity, side_seed(seed, _SIDE_RUN), settings)
    truths = map(plan.f.unflatten, (plan.reference.mean, plan.reference.error))
    return Comparison(plan.budget.amount, notes, next(truths), next(truths), verdict, side_run)


def _as_count(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_strategies(strategies: Any) -> None:
    example = '{"long": jmcmc.SingleChain(burn_in=200)}'
    if not isinstance(strategies, Mapping):
        raise TypeError(f"strategies must be a dict, such as {example}; got {strategies!r}.")
    if not strategies:
        raise ValueError(f"strategies is empty. Leave it out, or give some, such as {example}.")
    for name, strategy in strategies.items():
        if not isinstance(strategy, Strategy):
            raise TypeError(
                f"The strategy {name!r} must be a SingleChain(...), IndependentChains(...), "
                f"ManyChains(...) or CoupledChains(...); got {strategy!r}."
            )


def _replicated(plan: Plan, seed: Seed, progress: Progress) -> dict[str, list[Estimate]]:
    """The replicates that are finished when all are, or at Ctrl-C."""
    seeds = replicate_seeds(seed, plan.replicates)
    batches = {n: own.batches(plan.budgets[n], seeds) for n, own in plan.contenders.items()}
    done: dict[str, list[Estimate]] = {}
    progress.expect(len(batches) * len(seeds))
    try:
        for name, batch in in_turn(batches):
            (strategy, problem, f), budget = plan.contenders[name], plan.budgets[name]
            progress.begin(name, len(batch), budget)
            with named(name):
                estimates = strategy.run(problem, f, budget, batch)
            done.setdefault(name, []).extend(estimates)
            progress.end()
    except Stopped:
        if not done:
            raise
    return done


def _verdict(plan: Plan, given: Given, done: Mapping[str, list[Estimate]]) -> Verdict:
    outcomes, entrants = {name: Estimate.stacked(own) for name, own in done.items()}, {}
    problems = [own.problem for own in plan.contenders.values()]
    for name, outcome in outcomes.items():
        strategy, problem, _ = plan.contenders[name]
        call = sample_call(given, name, strategy, problem, outcome.draws.mean())
        has_rule = isinstance(as_burn_in(strategy.burn_in), Auto | Coupling)
        entrants[name] = Entrant(described(strategy), call, problems.index(problem), has_rule)
    interruption = ""
    if sum(map(len, done.values())) < plan.replicates * len(plan.contenders):
        finished = ", ".join(f"{len(own):,} of {name!r}" for name, own in done.items())
        interruption = f"The comparison was interrupted, and has only these replicates: {finished}."
    ranking = Ranking.of(outcomes, plan.reference)
    facts = plan.reference, plan.f.names, plan.budget, interruption, problems[0].layout.dtype.name
    return Verdict(ranking, outcomes, entrants, *facts)


def _warnings(
    plan: Plan, verdict: Verdict, done: Mapping[str, list[Estimate]], *, is_our_field: bool
) -> list[str]:
    """Our own field has strategies that are meant to fail, and the table shows how."""
    notes = list(plan.losses)
    if not plan.reference.is_given:
        grave, mild = (
            "The reference run is doubtful, and so is every bias and RMSE",
            "In the reference run",
        )
        notes += [f"{grave if f.grave else mild}: {f.message}" for f in plan.reference.findings]
    notes += filter(None, [verdict.interruption])
    for name, estimates in done.items():
        label = f"{name}: " if len(plan.contenders) * plan.replicates > 1 else ""
        is_brief = is_our_field and name != verdict.ranking.best
        notes += [label + note for note in doubts(estimates, only_giving_up=is_brief)]
    return notes
