import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmcmc
from jmcmc import RandomWalk, run_chain, run_chains
from tests.checks import compiling_nothing

KEY = jax.random.key(0)


def count(n, key):
    return n + 1


def autoregression(x, key):
    return 0.5 * x + jax.random.normal(key)


@pytest.mark.parametrize(("burn_in", "thin"), [(0, 1), (700, 3)])
def test_draw_s_follows_burn_in_plus_s_times_thin_steps(burn_in, thin):
    final, kept = run_chain(count, 0, KEY, draws=4, burn_in=burn_in, thin=thin)
    assert kept.tolist() == [burn_in + s * thin for s in (1, 2, 3, 4)]
    assert final == kept[-1]


def test_chains_lead_and_draws_follow_in_any_pytree():
    starts = {"a": np.arange(6).reshape(3, 2), "b": (np.zeros(3),)}
    final, kept = run_chains(lambda s, _: jax.tree.map(lambda a: a + 1, s), starts, KEY, draws=4)
    np.testing.assert_array_equal(kept["a"], starts["a"][:, None] + np.arange(1, 5)[:, None])
    np.testing.assert_array_equal(final["b"][0], [4, 4, 4])


def test_a_users_kernel_has_its_exact_law_and_one_chain_is_the_first_of_many():
    _, many = run_chains(autoregression, np.zeros(4096), KEY, draws=2, burn_in=1)
    for values, variance in [(many[:, 0], 1.25), (many[:, 1] - 0.5 * many[:, 0], 1)]:
        assert stats.kstest(np.asarray(values) / np.sqrt(variance), "norm").pvalue > 1e-4
    # The integer start becomes a float, as the kernel's result is one.
    _, one = run_chain(autoregression, 0, KEY, draws=3)
    np.testing.assert_allclose(one[1:], many[0], rtol=1e-6)


def test_a_bound_kernel_runs_under_the_users_jit_and_vmap():
    def run(scale, key):
        kernel = RandomWalk(scale).bind(lambda x: -(x**2) / 2)
        states = jax.vmap(kernel.init)(jnp.zeros(2048))
        return run_chains(kernel, states, key, burn_in=200)[0]

    scales = np.array([1, 2.4])
    final = jax.device_get(jax.jit(jax.vmap(run))(scales, jax.random.split(KEY)))
    rates = final.stats["acceptance_rate"]
    errors = rates.mean(1) - 2 / np.pi * np.arctan(2 / scales)
    assert (abs(errors) < 4 * stats.sem(rates, axis=1)).all()
    assert stats.kstest(final.position.ravel(), "norm").pvalue > 1e-4


def test_a_second_call_compiles_nothing_and_follows_what_the_kernel_reads():
    stride = np.ones(1, np.int32)

    def step(n, key):
        return n + jnp.sum(stride)

    assert run_chain(step, 0, KEY, draws=2)[0] == 2
    stride.fill(10)
    with compiling_nothing():
        final, _ = run_chain(step, 5, KEY, draws=2, burn_in=3)
    assert final == 55


def test_the_length_of_a_trajectory_varies_with_the_key():
    """So short calls, repeated, mix: one length alone could bring chains back to their starts."""
    kernel = jmcmc.HMC(0.1, trajectory_length=2.0).bind(lambda x: -(x**2) / 2)
    states = jax.vmap(kernel.init)(jnp.zeros(2))
    lengths = jax.vmap(lambda key: run_chains(kernel, states, key)[0].stats["n_steps"])(
        jax.random.split(KEY, 400)
    )
    assert (lengths[:, 0] == lengths[:, 1]).all()
    # They are uniform on 8 to 32, with an sd of 7.
    assert abs(lengths.mean() - 20) < 4.5 * 7 / 20
    assert len(np.unique(lengths)) > 20


def test_the_lengths_that_sample_takes_vary_with_the_seed():
    kernel = jmcmc.HMC(0.1, trajectory_length=2.0, metric=1.0)
    arguments = {"kernel": kernel, "chains": 2, "draws": 1, "burn_in": 0}
    runs = (jmcmc.sample(lambda x: -(x**2) / 2, 0.0, **arguments, seed=n) for n in range(20))
    assert len({int(run.stats["n_steps"][0, 0]) for run in runs}) > 6


def test_a_state_may_hold_a_key():
    def step(state, _):
        return jax.random.fold_in(state, 1)

    final, kept = run_chain(step, KEY, KEY, draws=2)
    assert kept.shape == (2,)
    assert final == step(step(KEY, None), None)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"kernel": RandomWalk(1.0)}, TypeError, "Bind a built-in kernel"),
        ({"kernel": 3}, TypeError, "must be a function"),
        ({"kernel": lambda n, key: (n, n)}, TypeError, "structure, shapes and types"),
        ({"kernel": lambda n, key: jnp.stack([n, n])}, TypeError, "structure, shapes and types"),
        ({"states": 0}, ValueError, "leading chain axis"),
        ({"states": np.zeros(0)}, ValueError, "leading chain axis"),
        ({"states": (np.zeros(2), np.zeros(3))}, ValueError, "leading chain axis"),
        ({"key": jax.random.split(KEY)}, TypeError, "one JAX key"),
        ({"draws": 0}, ValueError, "draws"),
        ({"thin": 0}, ValueError, "thin"),
        ({"burn_in": -1}, ValueError, "burn_in"),
        ({"burn_in": 2**31}, ValueError, "too many"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        run_chains(**{"kernel": count, "states": np.zeros(2), "key": KEY} | change)
