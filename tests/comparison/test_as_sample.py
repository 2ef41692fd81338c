"""``compare`` and ``mixing_bound`` measure what ``sample`` does, and warn of what it warns of."""

import os
import signal
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcmc
from jmcmc import ManyChains
from tests.sampler.runs import TUNED, WALK, rounds, sample

MODEL = ("logdensity", "init", "kernel", "data", "constraints", "seed")
# A step of 2.5 sds is past the leapfrog's limit of 2.
UNSTABLE = WALK | {"kernel": jmcmc.HMC(2.5, 8, metric=1.0)}


def compare(arguments, strategies, **options):
    model = {name: arguments[name] for name in MODEL if name in arguments}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmcmc.SamplingWarning)
        return jmcmc.compare(**model | {"truth": 0.0} | options, strategies=strategies)


@pytest.mark.parametrize(
    ("arguments", "warned"),
    [
        pytest.param(TUNED | {"burn_in": "auto"}, [], marks=pytest.mark.slow),
        (WALK | {"init": lambda key: 40 + jax.random.normal(key, (2,))}, ["drift", "acceptance"]),
        (WALK | {"init": jmcmc.PerChain(np.eye(34, 2))}, []),
        pytest.param(UNSTABLE, ["divergent", "No chain moved"], marks=pytest.mark.slow),
    ],
    ids=["tuned", "drawn starts", "listed starts", "divergent"],
)
def test_one_replicate_is_the_run_that_sample_makes(arguments, warned):
    draws = 4000 if arguments["burn_in"] == "auto" else 30
    run = sample(arguments, jitter=0, draws=draws)
    strategies = {"one": ManyChains(34, arguments["burn_in"])}
    result = compare(arguments, strategies, budget=34 * (run.burn_in + draws), replicates=1)
    means = np.hstack([leaf.mean((0, 1), np.float64) for leaf in jax.tree.leaves(run.draws)])
    assert_allclose(result.estimates["one"][0], means, 1e-6, 1e-7)
    assert result.table.burn_in["one"] == run.burn_in
    assert result.warnings == run.warnings
    assert len(run.warnings) == len(warned)
    assert all(word in text for word, text in zip(warned, run.warnings, strict=True))


@pytest.mark.slow
def test_among_many_replicates_each_fault_is_counted():
    result = compare(UNSTABLE, {"wild": ManyChains(34, 0)}, budget=34 * 30, replicates=3)
    assert [text.partition(", as in")[0] for text in result.warnings] == 2 * [
        "wild: in 3 of 3 replicates"
    ]
    assert "divergent" in result.warnings[0]
    assert 0.5 * 34 * 30 < result.table.divergences["wild"] <= 34 * 30


@pytest.mark.slow
def test_a_bound_reports_divergences():
    with pytest.warns(jmcmc.SamplingWarning) as caught:
        jmcmc.mixing_bound(
            WALK["logdensity"], np.zeros(2), kernel=UNSTABLE["kernel"], pairs=8, lag=4
        )
    assert any("divergent trajectory" in str(warning.message) for warning in caught)


def ctrl_c_when(condition):
    return rounds(50, lambda sampler: condition(sampler) and os.kill(os.getpid(), signal.SIGINT))


def test_ctrl_c_returns_what_is_finished():
    strategies = {"first": ManyChains(34, 10), "second": ManyChains(34, 20)}
    options = {"budget": 34 * 200, "replicates": 1}
    with ctrl_c_when(lambda sampler: sampler.burn_in[0] == 20):
        result = compare(WALK, strategies, **options)
    assert list(result.table.index) == ["first"]
    assert "interrupted, and has only these replicates: 1 of 'first'" in result.warnings[0]
    assert (
        result.estimates["first"] == compare(WALK, strategies, **options).estimates["first"]
    ).all()
    with ctrl_c_when(lambda sampler: True), pytest.raises(KeyboardInterrupt):
        compare(WALK, strategies, **options)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
def test_a_users_rule_ends_each_replicate_for_itself():
    lowest = []

    def test(window):
        lowest.append(window.draws[0, -1, 0])
        return lowest[-1] < 0

    rule = jmcmc.burnin.Until(test, max_steps=48)
    result = compare(WALK, {"own": ManyChains(34, rule)}, budget=34 * 200, replicates=30)
    first, second = np.array(lowest[:30]), np.array(lowest[30:])
    assert len(second) == (first >= 0).sum() > 0
    assert result.table.burn_in["own"] == pytest.approx(16 + 32 * len(second) / 30)
    assert f"did not converge in {(second >= 0).sum()} of 30 replicates" in result.warnings[0]


@pytest.mark.slow
def test_nuts_tunes_in_each_of_a_batch_of_single_chains():
    wide = {"logdensity": lambda x: -jnp.sum((x / 50) ** 2) / 2, "init": np.zeros(2)}
    options = {"kernel": jmcmc.NUTS(), "f": lambda x: (x / 50) ** 2, "truth": 1.0}
    result = compare(wide, {"one": jmcmc.SingleChain(150)}, budget=650, replicates=24, **options)
    assert (abs(result.details.bias) < 4.5 * result.details.bias_se).all()
    # 500 independent draws would give a variance of 0.004, and an untuned kernel far more.
    assert (result.details.variance < 0.03).all()
