"""The checks of the rules must fail a rule that stops early, and one that never does.

Rules judge on the host, so no compiled program holds these patches.
"""

import dataclasses

import numpy as np
import pytest

from jmcmc import burnin
from jmcmc.coupling import bound
from jmcmc.coupling import rule as coupled
from jmcmc.diagnostics import series, stationarity
from jmcmc.rules import auto, classical, rhat, rule
from tests.rules import test_rules as checks

pytestmark = checks.pytestmark


def around(owner, name, bug):
    """A patch that calls ``bug`` with the real function, and then its arguments."""
    real = getattr(owner, name)
    return owner, name, lambda *arguments, **options: bug(real, *arguments, **options)


def after(owner, name, change):
    return around(owner, name, lambda real, *given, **options: change(real(*given, **options)))


def sign(name, change):
    changed = lambda measured: measured._replace(**{name: change(getattr(measured, name))})
    return after(stationarity, "measure", changed)


def overlooked(words, module=auto):
    return after(module, "standstill", lambda objection: "" if words in objection else objection)


def mixed_groups(members):
    return members.T.reshape(members.shape)


STOPS_EARLY = {
    "Rhat: the ratio inverted": [after(rhat, "rhat", np.reciprocal)],
    "NestedRhat: groups mix the starts": [
        after(rhat, "superchain_members", mixed_groups),
    ],
    "NestedRhat: the ratio inverted": [
        after(rhat, "grouped_rhat", np.reciprocal),
    ],
    "Geweke: the last tenth taken for the first": [
        around(
            classical, "geweke_z", lambda real, x, first: real(np.roll(x, len(x) // 10, 0), first)
        ),
    ],
    "MSER: the worst cut taken": [after(series, "mser", np.negative)],
    "MSER: the series read backwards": [
        around(classical, "mser_cut", lambda real, trace, batch: real(trace[::-1], batch)),
    ],
    "MaxESS: correlation ignored": [
        (series, "_chodera_ess", lambda values: np.full(values.shape[:-1], values.shape[-1])),
        (classical, "ess", np.size),
    ],
}

NEVER_PASSES = {
    "Auto: the drift's limit is the lower quantile": [
        after(stationarity, "score_limit", np.negative)
    ],
    "Auto: memory is the variance within batches": [sign("batch_variance", lambda x: 1 - x)],
    "Auto: the echo includes lag 0": [sign("late_correlation", np.ones_like)],
    "Auto: the ripple counts the chains twice": [sign("trace_variance", lambda x: 512 * x)],
    "Auto: moving chains are called stuck": [
        around(rule, "stuck_chains", lambda real, x: np.setdiff1d(range(x.shape[-1]), real(x))),
    ],
    "Rhat: windows never grow": [
        around(burnin.Rhat, "window_size", lambda real, self, run, number: real(self, run, 0)),
    ],
    "NestedRhat: no allowance for noise": [
        (rhat, "nested_rhat_threshold", lambda *sizes: 1.0),
    ],
    "Geweke: the variance in place of the error": [
        after(series, "_variance_of_mean", np.square),
    ],
    "MSER: late and early cuts swapped": [
        after(burnin.MSER, "unsettled", np.logical_not),
    ],
    "MaxESS: the least ESS taken, whatever the shift": [
        around(burnin.MaxESS, "unsettled", lambda real, self, trace, s: real(self, trace, s + 2)),
        after(series, "_chodera_ess", np.negative),
    ],
}


def rule_of(bug):
    return getattr(burnin, bug.partition(":")[0])()


def plant(monkeypatch, patches):
    for patch in patches:
        monkeypatch.setattr(*patch)


@pytest.mark.parametrize("bug", STOPS_EARLY)
def test_a_rule_that_stops_early_fails(bug, monkeypatch):
    plant(monkeypatch, STOPS_EARLY[bug])
    with pytest.raises(AssertionError, match="it stopped early"):
        checks.check_the_bias_is_gone(rule_of(bug))


@pytest.mark.parametrize("bug", NEVER_PASSES)
def test_a_rule_that_never_passes_fails(bug, monkeypatch):
    plant(monkeypatch, NEVER_PASSES[bug])
    with pytest.raises(AssertionError, match="it never passed"):
        checks.check_the_bias_is_gone(rule_of(bug))


BLIND_SPOTS = {
    "Auto: no drift": ("slow drift", sign("drift_t", np.zeros_like)),
    "Auto: no memory": ("modes", sign("batch_variance", np.zeros_like)),
    "Auto: no split": ("near modes, few chains", sign("half_variance", np.zeros_like)),
    "Auto: no echo": ("cycles out of step", sign("late_correlation", np.zeros_like)),
    "Auto: no ripple": ("a weak common swing", sign("trace_variance", np.zeros_like)),
    "Auto: the first scalar taken for the widest": (
        "modes along a diagonal",
        (stationarity, "principal_component", lambda values: values[:, :1]),
    ),
    "Auto: no chain need move": ("all chains still", overlooked("no chain moved")),
    "Auto: a scalar need not move": ("one scalar still", overlooked("stood still")),
    "Auto: a stuck chain overlooked": ("one chain still", overlooked("were stuck")),
    "Rhat: no chain need move": ("all chains still", overlooked("no chain moved", rhat)),
    "Rhat: chains and draws swapped": (
        "modes",
        around(rhat, "rhat", lambda real, values: real(values.swapaxes(0, 1))),
    ),
    "NestedRhat: no chain need move": ("all chains still", overlooked("no chain moved", rhat)),
    "Geweke: the error of a value, not of a mean": (
        "faint drift",
        around(series, "_variance_of_mean", lambda real, values: real(values) * values.shape[-1]),
    ),
    "MSER: a stuck chain overlooked": ("one chain still", overlooked("were stuck", classical)),
    "MaxESS: only a rising trend counts": (
        "slow drift",
        around(
            burnin.MaxESS,
            "unsettled",
            lambda real, self, trace, shift: real(self, trace, shift * (trace[-1] > trace[0])),
        ),
    ),
}


@pytest.mark.parametrize("bug", BLIND_SPOTS)
def test_a_rule_that_is_blind_to_one_fault_fails(bug, monkeypatch):
    fault, patch = BLIND_SPOTS[bug]
    monkeypatch.setattr(*patch)
    with pytest.raises(AssertionError, match="it stopped early"):
        checks.check_a_fault_is_seen(rule_of(bug), fault)


def lag_taken_twice(found):
    times = np.maximum(found.meeting_times - found.lag, found.lag)
    return dataclasses.replace(found, meeting_times=times)


COUPLING_BUGS = {
    "the lag subtracted twice": (
        after(coupled, "estimate_bound", lag_taken_twice),
        "it stopped early",
    ),
    "the median pair, not the mean": (
        (bound.MixingBound, "tv", lambda self, t: self._over_pairs(t, np.median)),
        "it stopped early",
    ),
    "the tolerance taken for a confidence": (
        around(coupled, "first_below", lambda real, found, level: real(found, 1 - level)),
        "it stopped early",
    ),
    "pairs that met counted as unmet": (
        (bound.MixingBound, "unmet", property(lambda self: np.isfinite(self.meeting_times).sum())),
        "it never passed",
    ),
}


@pytest.mark.parametrize("bug", COUPLING_BUGS)
def test_a_wrong_coupling_bound_fails(bug, monkeypatch):
    patch, message = COUPLING_BUGS[bug]
    monkeypatch.setattr(*patch)
    with pytest.raises(AssertionError, match=message):
        checks.check_coupling()


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (lambda self, run: run.kept_steps // 2, "it stopped early"),
        (lambda self, run: max(run.kept_steps, self.max_steps), "it did not burn what it kept"),
    ],
    ids=["half of the kept steps", "always on to the cap"],
)
def test_a_wrong_half_fails(steps, message, monkeypatch):
    monkeypatch.setattr(burnin.DiscardHalf, "fixed_steps", steps)
    with pytest.raises(AssertionError, match=message):
        checks.check_discard_half()
