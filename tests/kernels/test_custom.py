"""A user's own kernel gets all that ours get."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from tests.checks import assert_mean, compiling_nothing
from tests.sampler.runs import assert_same, crash, sample

pytestmark = pytest.mark.filterwarnings("error::jmcmc.SamplingWarning")


def gamma(x):
    return jnp.where(x > 0, 2 * jnp.log(x) - x, -jnp.inf)


class Guided(NamedTuple):
    """It keeps its direction until a step is rejected, so it is right only if its state lasts."""

    position: Any
    direction: Any = 1


def guided_walk(width):
    def step(state, key):
        move, coin = jax.random.uniform(key, (2,))
        proposed = state.position + state.direction * jnp.asarray(width)[0] * move
        accepted = jnp.log(coin) < gamma(proposed) - gamma(state.position)
        return Guided(
            jnp.where(accepted, proposed, state.position), state.direction * (2.0 * accepted - 1)
        )

    return jmcmc.Custom(Guided, step)


GUIDED = {"logdensity": gamma, "init": 9, "kernel": guided_walk(np.array([4.0])), "seed": 1}
GUIDED["constraints"] = jmcmc.positive


@pytest.mark.slow
def test_a_state_of_its_own_lasts_from_step_to_step():
    run = jmcmc.sample(**GUIDED)
    assert run.converged
    assert_mean(run, 3)
    assert_allclose(run.stats["lp"], 2 * np.log(run.draws) - run.draws, atol=1e-4)
    moved = run.draws[:, 1:] != run.draws[:, :-1]
    assert_array_equal(run.stats["acceptance_rate"][:, 1:], moved)
    assert run.to_arviz().posterior["x"].shape == (128, 250)
    with compiling_nothing():
        other = jmcmc.sample(**GUIDED | {"kernel": guided_walk(np.array([6.0]))})
    assert other.stats["acceptance_rate"].mean() < moved.mean() - 0.05


@pytest.mark.slow
@pytest.mark.parametrize("steps", [10, 200])
def test_a_checkpoint_resumes_bit_for_bit_and_knows_the_kernel(steps, tmp_path):
    crash(GUIDED, tmp_path, lambda sampler: sampler.batch.steps[0] > steps, steps=9)
    with pytest.raises(ValueError, match="different run: the draw of the kernel Custom"):
        sample(GUIDED, kernel=guided_walk(np.array([4.1])), checkpoint=tmp_path)
    assert_same(sample(GUIDED, checkpoint=tmp_path), sample(GUIDED))


@pytest.mark.slow
def test_a_blackjax_kernel_samples_and_is_compared():
    logdensity = lambda p: -((p["a"] - 1) ** 2) / 2 - jnp.sum(p["b"] ** 2) / 8
    mala = blackjax.mala(logdensity, 0.9)
    kernel = jmcmc.Custom(mala.init, lambda state, key: mala.step(key, state)[0])
    init = {"a": 0, "b": np.zeros(2)}
    run = jmcmc.sample(logdensity, init, kernel=kernel, seed=0)
    assert run.converged
    assert_mean(run, 1, "a")
    squares = run.expectation(lambda p: p["b"] ** 2)
    assert (abs(squares.value - 4) < 4.5 * squares.mcse).all()
    strategies = {"many": jmcmc.ManyChains(32)}
    options = {"budget": 32_000, "replicates": 4, "truth": 1.0, "f": lambda p: p["a"]}
    result = jmcmc.compare(logdensity, init, kernel=kernel, strategies=strategies, **options)
    assert (
        abs(result.estimates["many"] - 1).max()
        < 4.5 * np.ptp(result.intervals["many"], axis=1).max() / 4
    )


def test_integers_stay_integers_and_no_density_is_needed():
    kernel = jmcmc.Custom(Guided, lambda state, key: Guided(state.position + state.direction))
    run = sample(
        {"logdensity": None, "init": 2**24 + 1, "kernel": kernel}, chains=1, draws=2, burn_in=0
    )
    assert run.draws.tolist() == [[2**24 + 2, 2**24 + 3]]


def test_a_step_out_of_the_constraints_is_refused_and_reported():
    kernel = jmcmc.Custom(Guided, lambda state, key: Guided(state.position - 1.0))
    run = sample(GUIDED, init=2.5, kernel=kernel, chains=1, draws=4, burn_in=0)
    assert_allclose(run.draws, [[1.5, 0.5, 0.5, 0.5]], 1e-6)
    assert run.warnings[0].startswith("2 proposals")


@dataclass
class Unregistered:
    position: Any


@pytest.mark.parametrize(
    ("init", "step", "error", "message"),
    [
        (3, None, TypeError, "init must be a function"),
        (lambda x: x, lambda s, k: s, TypeError, "init must return a state with a .position"),
        (Guided, lambda s, k: (s, None), TypeError, r"For BlackJAX, .*\[0\]"),
        (Unregistered, lambda s, k: s, TypeError, "register_dataclass"),
        (Guided, lambda s, k: Guided(s.position, jnp.ones(2)), TypeError, "shapes and types"),
        (lambda x: Guided(jnp.ones(2)), lambda s, k: s, ValueError, "shaped like"),
        (Guided, lambda s, k: s if s.position > 0 else None, TypeError, "Custom's step.*jnp.where"),
    ],
)
@pytest.mark.parametrize("start", [1, 1.0])
def test_a_faulty_kernel_is_refused_with_the_repair(init, step, error, message, start):
    with pytest.raises(error, match=f"(?s){message}"):
        jmcmc.sample(gamma, start, kernel=jmcmc.Custom(init, step))


def test_it_cannot_share_a_chain_with_another_kernel():
    with pytest.raises(ValueError, match="Cycle cannot hold Custom: .*use Transition"):
        jmcmc.Cycle(jmcmc.RandomWalk(), GUIDED["kernel"])
