"""The checks after every run. Each returns warnings, and the grave ones overturn a verdict."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jmcmc.diagnostics import stationarity
from jmcmc.diagnostics.divergences import clustered_tail
from jmcmc.diagnostics.strays import strays
from jmcmc.errors import IndexOutOfRange, some
from jmcmc.model.arrays import take
from jmcmc.model.losses import USE_FLOAT64
from jmcmc.problem.problem import StartAt
from jmcmc.rules.rule import FOR_MODES
from jmcmc.sampler.agreement import Agreement
from jmcmc.sampler.monitor import DIVERGED, Monitor
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.schedule import Schedule
from jmcmc.sampler.symptoms import points_of, rounding_noise, undefined_gradients

_FALSE_ALARMS = 1e-4
_LEAST_SHIFT = 0.1
_MOST_RANKED = 4096
_LARGEST_FLOAT32_DENSITY = 1e5
# The sd of the log density's rounding that earns a warning, and that overturns a verdict.
_NOTICEABLE_NOISE, _GRAVE_NOISE = 0.05, 0.3
_TOO_SHORT = (
    'burn-in was too short, or the target may be improper. Lengthen it, or use burn_in="auto", '
    "and check that every parameter has a proper posterior."
)


class Finding(NamedTuple):
    """Findings of one ``kind`` are of the same fault, in whichever replicate."""

    kind: str
    message: str
    grave: bool = False
    # Those that it names as strays.
    chains: tuple[int, ...] = ()


def findings(sampler: Sampler, replicate: int) -> list[Finding]:
    schedule, batch, hosts = sampler.schedules[replicate], sampler.batch, sampler.hosts
    chains = batch.chains_of(replicate)
    # While tuning, wild proposals overflow in sound models too.
    invalid = hosts.gather(batch.counts[2, chains] - sampler.tuning_counts[2, chains])
    causes, found = list[Finding](), list(invalid_proposals(int(invalid.sum())))
    draws = (int(batch.steps[replicate]) - schedule.state.step) // sampler.thin
    if sampler.monitor and schedule.is_done and draws:
        monitor = sampler.monitor.of_run(chains, draws, hosts)
        start_at = partial(batch.evaluate, replicate)
        with np.errstate(all="ignore"):
            causes += _disagreement(sampler.agreements[replicate], monitor)
            causes += _precision(schedule, monitor, start_at)
            found += _trajectories(schedule, monitor, start_at)
            found += [*_movement(schedule, monitor, sampler.thin), *_strays(schedule, monitor)]
            found += _advice(schedule, monitor)
        found += _kernels_own(sampler, chains)
    found = [*_burn_in(schedule), *found]
    if causes:
        # They come first, and explain what would otherwise look like separate modes.
        found = [one._replace(message=one.message.removesuffix(f" {FOR_MODES}")) for one in found]
    return causes + found


def divergences(sampler: Sampler, replicate: int) -> int:
    """How many of its draws on this host ended a divergent trajectory."""
    totals = sampler.monitor.totals if sampler.monitor else {}
    chains = sampler.batch.chains_of(replicate)
    return int(totals["diverging"][chains].sum()) if "diverging" in totals else 0


def _burn_in(schedule: Schedule) -> Iterator[Finding]:
    state = schedule.state
    if schedule.allowance.ran_out:
        message = f"Burn-in was cut off after {state.step:,} steps, where the budget ran out."
        yield Finding("not converged", message, grave=True)
    elif state.converged is False:
        rule = type(schedule.rule).__name__
        suspects_modes = "modes" in state.objection or "R-hat" in state.objection
        is_tempered = schedule.run.problem.keeps_all_chains
        modes = f" {FOR_MODES}" if suspects_modes and not is_tempered else ""
        yield Finding(
            "not converged",
            f"Burn-in did not converge in {state.step:,} steps: {state.objection}. Do not trust "
            f"these draws. Check the model, or allow more with {rule}(max_steps=...).{modes}",
            grave=True,
        )
    elif runaway := schedule.runaway():
        yield Finding(
            "runaway", f"In burn-in {runaway}. Give every parameter a proper prior.", grave=True
        )
    if state.restarted is not None and state.converged is None:
        yield Finding(
            "restarts",
            f"Tuning restarted {state.restarted.sum():,} of {len(state.restarted):,} chains, which "
            "lay far below the others in log density, from the best chains' positions. Their "
            "burn-in was therefore not a plain one. Start them nearer the bulk, or give the kernel "
            "all its settings to have none restarted.",
        )


def invalid_proposals(count: int) -> Iterator[Finding]:
    if count:
        yield Finding(
            "invalid",
            f"{count:,} proposals gave NaN or +inf and were rejected, so the draws leave out that "
            "region. If it lies outside the support, return -inf there or use constraints=.",
        )


def _disagreement(agreement: Agreement, monitor: Monitor) -> Iterator[Finding]:
    last = monitor.values[-1]
    points = jax.tree.map(np.transpose, points_of(agreement.layout, last.T))
    try:
        fault = agreement.difference(points, last[-1])
    except IndexOutOfRange as error:
        fault = str(error)
    if fault:
        yield Finding("disagreement", f"Do not trust these draws. {fault}", grave=True)


def _precision(schedule: Schedule, monitor: Monitor, start_at: StartAt) -> Iterator[Finding]:
    problem, values = schedule.run.problem, monitor.values[:, :, :1024]
    layout, noise = problem.layout, 0.0
    is_narrow = layout.dtype == np.float32
    if problem.model.written.graph.computes_in_float32 and layout.size and not problem.host_calls:
        noise = rounding_noise(layout, values[-1].T, start_at)
    sizes = np.sort(abs(values[-1, -1]))
    if is_narrow and (size := sizes[len(sizes) // 2]) > _LARGEST_FLOAT32_DENSITY:
        yield Finding(
            "rounded density",
            f"The log density is about {size:.2g} in size, where float32 rounds it to "
            f"{np.spacing(np.float32(size)):.2g} and distorts acceptance. {USE_FLOAT64}",
            grave=size > 10 * _LARGEST_FLOAT32_DENSITY or noise > _GRAVE_NOISE,
        )
    elif noise > _NOTICEABLE_NOISE:
        repair = USE_FLOAT64 if is_narrow else "Remove the model's own conversions to float32."
        yield Finding(
            "rounded density",
            f"Rounding in float32 adds noise of about {noise:.2g} to the log density, as happens "
            f"when large terms cancel. That distorts acceptance, and can trap chains. {repair}",
            grave=noise > _GRAVE_NOISE,
        )
    if not is_narrow:
        return
    real = values[:, : layout.size].astype(np.float64)
    spread = real.std((0, 2))
    coarse = (spread > 0) & (spread < 16 * np.spacing(abs(real).max((0, 2)).astype(np.float32)))
    if names := [schedule.run.names[index] for index in np.flatnonzero(coarse)]:
        yield Finding(
            "rounded values",
            f"float32 is too coarse for the spread of {some(names)}. {USE_FLOAT64}",
            grave=True,
        )


def divergent_draws(count: float, draws: float, end: str = "") -> Finding:
    """``end`` names where they gather, if they do."""
    effect = (
        f"They gather at {end}, so that tail is" if end else "A region of high curvature may be"
    )
    return Finding(
        "divergences",
        f"{count:,.0f} draws ({count / draws:.2%}) ended a divergent trajectory. {effect} "
        "missed. Try target_acceptance=0.99, a smaller step_size, constraints= for bounded "
        "parameters, or writing the model in a non-centred form.",
        grave=count / draws > 0.002 or bool(end),
    )


def _trajectories(schedule: Schedule, monitor: Monitor, start_at: StartAt) -> Iterator[Finding]:
    totals = monitor.totals
    if (diverging := totals.get("diverging", np.zeros(1))).any():
        yield _undefined_gradient(schedule, monitor, start_at) or divergent_draws(
            diverging.sum(),
            diverging.size * monitor.count,
            _where_divergences_gather(schedule, monitor),
        )
    if (share := totals.get("reached_max_treedepth", np.zeros(1)).mean() / monitor.count) > 0.01:
        yield Finding(
            "tree depth",
            f"{share:.0%} of draws reached the maximum tree depth, which slows mixing. "
            "Raise max_depth, lengthen burn-in, or rescale the model.",
        )


def _undefined_gradient(schedule: Schedule, monitor: Monitor, start_at: StartAt) -> Finding | None:
    problem, values = schedule.run.problem, monitor.values
    if problem.host_calls or not problem.model.has_gradient:
        return None
    draws = values.transpose(0, 2, 1).reshape(-1, values.shape[1])
    flags = undefined_gradients(problem, draws[:: len(draws) // _MOST_RANKED | 1], start_at)
    if not flags.any():
        return None
    names = some([schedule.run.names[index] for index in np.flatnonzero(flags)])
    return Finding(
        "gradient",
        f"The gradient with respect to {names} is NaN or infinite in a part of the posterior "
        "where the density is finite. Trajectories diverge "
        f"there ({monitor.totals['diverging'].sum():,.0f} did), so the draws leave it out. "
        "Look for a root, log or division of a value that underflows to 0, and guard both branches "
        "of each jnp.where; or use a kernel without gradients, such as RandomWalk().",
        grave=True,
    )


def _strays(schedule: Schedule, monitor: Monitor) -> Iterator[Finding]:
    if found := strays(monitor.values[:, :-1], monitor.values[:, -1]):
        chains, names = found.chains.tolist(), [schedule.run.names[i] for i in found.scalars]
        subject = (
            f"Chain {chains[0]} lies" if len(chains) == 1 else f"Chains {some(chains, 10)} lie"
        )
        yield Finding(
            "strays",
            f"{subject} far from all the others in {some(names, 3)}, by up to {found.sds:,.0f} of "
            "their sds, which distorts every estimate. Burn-in was too short for a poor start, or "
            f'there is another mode. Lengthen burn-in, or use burn_in="auto". {FOR_MODES}',
            grave=True,
            chains=tuple(chains),
        )


def _where_divergences_gather(schedule: Schedule, monitor: Monitor) -> str:
    layout, failed = schedule.run.problem.layout, monitor.grades > 0
    diverged = monitor.grades[failed] == DIVERGED
    if not diverged.any():
        return ""
    draws = monitor.values[:, : layout.size].transpose(0, 2, 1).reshape(-1, layout.size)
    draws = draws[:: len(draws) // _MOST_RANKED | 1]
    end = clustered_tail(monitor.failures.transpose(0, 2, 1)[failed], diverged, draws)
    if end is None:
        return ""
    # The free value falls as a parameter with only an upper bound rises.
    leaves = [leaf for leaf in layout.leaves if leaf.part == 0 for _ in range(leaf.size)]
    is_upper = end.is_upper != (getattr(leaves[end.scalar].constraint, "low", 0) == -np.inf)
    return f"the {'upper' if is_upper else 'lower'} end of {schedule.run.names[end.scalar]}"


def _advice(schedule: Schedule, monitor: Monitor) -> Iterator[Finding]:
    for part in schedule.run.problem.parts:
        totals = monitor.totals[f"{part.label}acceptance_rate"]
        advice = part.kernel.advice(totals.mean() / monitor.count, part.label)
        if advice and totals.size * monitor.count >= 1000:
            yield Finding("advice", advice)


def _kernels_own(sampler: Sampler, chains: slice) -> list[Finding]:
    kernel = sampler.problem.kernel
    if "round_trips" not in sampler.record.stats:
        return []
    warning = kernel.warning(sampler.hosts.gather(take(sampler.batch.stats, chains)))
    return [Finding("round trips", warning)] if warning else []


def _movement(schedule: Schedule, monitor: Monitor, thin: int) -> Iterator[Finding]:
    state, names = schedule.state, schedule.run.names
    values = monitor.values
    steps = (len(values) - 1) * monitor.stride * thin
    if not np.isfinite(values[:, :-1]).all():
        yield Finding("overflow", "Some draws overflowed: the target may be improper.", grave=True)
        return
    positions = values[:, :-1]
    if state.anchor is not None and len(values) < 8:
        positions = np.concatenate([state.anchor[None], positions])
        steps += state.step - state.anchor_step + thin
    if standing := _standing_still(schedule, monitor, positions, steps):
        yield standing
    elif state.converged is not False:
        unsettled = _unsettled(values, names, steps) if len(values) > 1 else None
        if not unsettled and state.converged is None and state.anchor is not None:
            waited = steps if len(values) < 8 else steps + state.step - state.anchor_step
            unsettled = _since_anchor(state.anchor, positions, names, waited)
        if unsettled:
            yield unsettled


def _standing_still(
    schedule: Schedule, monitor: Monitor, positions: np.ndarray, steps: int
) -> Finding | None:
    chains, layout = positions.shape[-1], schedule.run.problem.layout
    if steps * chains >= 100 and (positions == positions[:1]).all():
        return Finding(
            "stuck",
            f"No chain moved in {steps:,} steps: all are stuck, or caught in a cycle. "
            "Try smaller steps, or leave the kernel's settings to be tuned.",
            grave=True,
        )
    rate = monitor.totals["acceptance_rate"].mean() / monitor.count
    # An accepted step need not change an integer, and an unchecked kernel accepts everything.
    expected = rate * steps if not layout.integer_size and rate < 1 else 0.0
    if (stuck := stationarity.stuck_chains(positions, expected)).size:
        return Finding(
            "stuck",
            f"{stuck.size:,} of {chains:,} chains are stuck ({some(stuck.tolist(), 10)}): they did "
            f"not move in {steps:,} steps. Check their starts, or take smaller steps.",
            grave=stuck.size > chains / 2000,
        )
    return None


def _drifted(measured: stationarity.WindowStatistics, chains: int, least: float) -> np.ndarray:
    limit = stationarity.score_limit(chains, measured.drift.size, _FALSE_ALARMS)
    return np.asarray((abs(measured.drift_t) > limit) & (abs(measured.drift) > least))


def _unsettled(values: np.ndarray, names: list[str], steps: int) -> Finding | None:
    measured, chains = stationarity.measure(values, lags=False), values.shape[-1]
    if found := stationarity.worst(_drifted(measured, chains, 0.02), measured.drift, names):
        return Finding(
            "unsettled", f"The draws of {some(found, 3)} drift: {_TOO_SHORT}", grave=True
        )
    # Many short chains rightly differ, and few long ones must not.
    if stationarity.batches_each(chains) > 1 and len(values) >= 100:
        apart = measured.half_variance > 0.15 + 0.4 / stationarity.batches_each(chains)
        if found := stationarity.worst(apart, measured.half_variance, names):
            return Finding(
                "unsettled",
                f"Chains, or their halves, disagree on {some(found, 3)} over {steps:,} steps "
                "(R-hat is large). Take more draws; if that does not help, the target has "
                f"separate modes or may be improper. {FOR_MODES}",
                grave=True,
            )
    return None


def _since_anchor(
    anchor: np.ndarray, positions: np.ndarray, names: list[str], steps: int
) -> Finding | None:
    """With no rule's verdict, compare the last draws with a late state of burn-in."""
    if anchor.shape[-1] < stationarity.LEAST_CHAINS_FOR_DRIFT:
        return None
    # A thousand chains show whatever matters here, and a million would be slow to read.
    pair = np.stack(
        [values[:, :: max(anchor.shape[-1] // 1024, 1)] for values in (anchor, positions[-1])]
    )
    measured, chains = stationarity.measure(pair, lags=False), pair.shape[-1]
    flags = _drifted(measured, chains, _LEAST_SHIFT)
    # Over many draws the drift test has spoken, and only a spread that soars still matters.
    if len(positions) > 8:
        before, after = pair.std(-1, dtype=np.float64)
        flags &= (after > 3 * before)[:, None] & (before > 0)[:, None]
    if drifted := stationarity.worst(flags, measured.drift, names):
        return Finding(
            "unsettled", f"{some(drifted, 3)} still drifted late in burn-in: {_TOO_SHORT}"
        )
    correlation = 2 * measured.batch_variance[:, :1] - 1
    found = stationarity.worst(correlation > 0.6 + 2 / np.sqrt(chains), correlation, names)
    if found and stationarity.batches_each(chains) == 1 and steps >= 25:
        return Finding(
            "unsettled",
            f"Chains still remember where {some(found, 3)} was {steps:,} steps earlier, so they "
            "may remember their starts: the kernel mixes slowly, or the target has separate "
            'modes or may be improper. Use burn_in="auto" to find out. '
            f"{FOR_MODES}",
        )
    return None
