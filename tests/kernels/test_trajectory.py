"""HMC's trajectory: the two integrators, and the cheaper force inside it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jmcmc import HMC, targets
from jmcmc.adaptation import exploring
from jmcmc.adaptation.metric import DiagonalMetric, LowRankMetric, with_rows
from jmcmc.kernels.leapfrog import PhasePoint
from jmcmc.kernels.trajectory import integrate
from jmcmc.model.layout import Layout
from jmcmc.model.target import Target
from tests.kernels.crude import crudely, with_crude_force
from tests.kernels.steps import quick

BANANA = targets.banana(correlation=0.5)
START = np.array([0.5, -1.0, 1.0, -0.3])
STEP, STEPS = 0.15, 6
FLIP = np.array([1, 1, -1, -1])
LOW_RANK = LowRankMetric(np.array([0.7, 1.2]), np.array([[0.6], [0.8]]), np.array([1.8]))

pytestmark = pytest.mark.usefixtures("x64")


def with_true_force(target):
    return replace(target, cheap_force=lambda at: target.with_gradient(at)[1])


def flow(change=lambda target: target, *, two_stage=False, probe=False, step=STEP, **settings):
    """From a position and momentum to those at the end, and the rest of what ``integrate`` says."""

    def run(point):
        target = change(Target.of(BANANA.logdensity, Layout.of(np.zeros(2)), None))
        tuning = exploring.StepTuning.of(DiagonalMetric(np.ones(2)), np.ones(()), target.layout)
        tuning = tuning._replace(
            two_stage=jnp.asarray(two_stage), trusts_rounding=jnp.asarray(True), **settings
        )
        value, gradient = target.value_and_gradient(point[:2])
        force = tuning.metric.colour_transposed(gradient)
        start = PhasePoint(point[:2], point[2:], value, gradient, force)
        end = integrate(
            target, tuning, start, jnp.asarray(step), STEPS, is_probe=jnp.asarray(probe)
        )
        return jnp.concatenate([end.point.real, end.point.momentum]), end

    return quick(run)


def two_stage_by_hand(outer):
    x, p, force = START[:2], START[2:], jax.jit(jax.grad(BANANA.logdensity))
    for _ in range(STEPS // 2):
        p = p + outer * 2 * STEP * np.asarray(force(x))
        x = x + STEP * p
        p = p + (1 - 2 * outer) * 2 * STEP * np.asarray(force(x))
        x = x + STEP * p
        p = p + outer * 2 * STEP * np.asarray(force(x))
    return np.concatenate([x, p])


@pytest.mark.parametrize("change", [lambda target: target, with_true_force])
def test_the_two_stage_integrator_is_the_published_one(change):
    assert_allclose(flow(change, two_stage=True)(START)[0], two_stage_by_hand(0.211781), 1e-12)
    assert_allclose(flow(change)(START)[0], two_stage_by_hand(0.25), 1e-12)


def test_with_outer_kicks_of_a_quarter_it_is_the_leapfrog(monkeypatch):
    monkeypatch.setattr(exploring, "TWO_STAGE_KICK", 0.25)
    assert_allclose(flow(two_stage=True)(START)[0], flow()(START)[0], 1e-14)


@pytest.mark.parametrize("two_stage", [False, True])
def test_a_crude_force_changes_the_path_and_keeps_it_reversible(two_stage):
    crude = flow(with_crude_force, two_stage=two_stage)
    end, details = crude(START)
    assert abs(end - two_stage_by_hand(0.25)).max() > 0.05
    assert_allclose(FLIP * crude(FLIP * np.asarray(end))[0], START, atol=1e-12)
    assert details.point.logdensity == pytest.approx(BANANA.logdensity(end[:2]))


def test_a_probe_takes_the_true_path_and_measures_the_force():
    end, details = flow(with_crude_force, probe=True)(START)
    gradient = jax.grad(BANANA.logdensity)(START[:2])
    assert_allclose(end, two_stage_by_hand(0.25), 1e-12)
    assert details.force_error == pytest.approx(np.linalg.norm(crudely(gradient) - gradient))


@pytest.mark.parametrize("top_speed", [np.inf, 0.5])
def test_a_rounded_force_follows_a_low_rank_metric_and_its_top_speed(top_speed):
    settings = {"metric": LOW_RANK, "top_speed": np.asarray(top_speed)}
    end, _ = flow(with_true_force, **settings)(START)
    assert_allclose(end, flow(**settings)(START)[0], atol=1e-5)
    assert_allclose(
        FLIP * flow(with_true_force, **settings)(FLIP * np.asarray(end))[0], START, atol=1e-6
    )
    gradient = jax.grad(BANANA.logdensity)(START[:2])
    error = np.linalg.norm(LOW_RANK.colour_transposed(np.asarray(crudely(gradient) - gradient)))
    probe = flow(with_crude_force, probe=True, **settings)(START)[1]
    assert probe.force_error == pytest.approx(error, 1e-5)


def test_a_divergence_is_stopped_without_the_density():
    end, details = flow(with_true_force, step=2.0)(START)
    expected, with_density = flow(step=2.0)(START)
    assert details.was_stopped and with_density.was_stopped
    assert_allclose(end[:2], expected[:2])


@pytest.mark.parametrize("rank", [0, 1, 2, 4, 5, 32])
def test_a_large_low_rank_metric_reads_every_direction_that_it_has(rank):
    rng = np.random.default_rng(rank)
    size, used = 1100, np.arange(32) < rank
    basis, vector = np.linalg.qr(rng.normal(size=(size, 32)))[0] * used, rng.normal(size=size)
    scale, stretch = rng.lognormal(size=size), np.where(used, rng.lognormal(size=32), 1)
    factor = scale[:, None] * (np.eye(size) + basis * (stretch - 1) @ basis.T)
    both = quick(lambda metric, v: (metric.colour(v), metric.colour_transposed(v)))
    products = both(with_rows(LowRankMetric(scale, basis, stretch)), vector)
    assert_allclose(products, [factor @ vector, vector @ factor], atol=1e-12)


def test_bad_integrators_are_refused():
    with pytest.raises(ValueError, match="Unknown integrator 'two-stage'.*two_stage"):
        HMC(integrator="two-stage")
    with pytest.raises(ValueError, match="in pairs; got steps=3"):
        HMC(steps=3, integrator="two_stage")
