import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmcmc
from jmcmc import RandomWalk, run_chain, run_chains
from tests.checks import compiling_nothing
from tests.kernels.steps import quick

KEY = jax.random.key(0)


def count(n, key):
    return n + 1


def autoregression(x, key):
    return 0.5 * x + jax.random.normal(key)


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_users_kernel_has_its_exact_law_and_one_chain_is_the_first_of_many():
    _, many = run_chains(autoregression, np.zeros(4096), KEY, draws=2, burn_in=1)
    for values, variance in [(many[:, 0], 1.25), (many[:, 1] - 0.5 * many[:, 0], 1)]:
        assert stats.kstest(np.asarray(values) / np.sqrt(variance), "norm").pvalue > 1e-4
    # The integer start becomes a float, as the kernel's result is one.
    _, one = run_chain(autoregression, 0, KEY, draws=3)
    np.testing.assert_allclose(one[1:], many[0], rtol=1e-6)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_lengths_that_sample_takes_vary_with_the_seed():
    kernel = jmcmc.HMC(0.1, trajectory_length=2.0, metric=1.0)
    arguments = {"kernel": kernel, "chains": 2, "draws": 1, "burn_in": 0}
    runs = (jmcmc.sample(lambda x: -(x**2) / 2, 0.0, **arguments, seed=n) for n in range(20))
    assert len({int(run.stats["n_steps"][0, 0]) for run in runs}) > 6


@pytest.mark.slow
def test_the_gradient_of_an_autoregression_is_exact():
    """The draws are linear in the start, and their slope in the coefficient follows from them."""

    def draws(rho, start):
        step = lambda x, key: rho * x + jax.random.normal(key)
        return run_chain(step, start, KEY, draws=3, burn_in=2, thin=2)[1]

    path = np.r_[2.0, run_chain(autoregression, 2.0, KEY, draws=8)[1]]
    values, pull_back = jax.vjp(jax.jit(draws), 0.5, 2.0)
    np.testing.assert_allclose(values, path[4::2], 1e-5)
    by_rho, by_start = pull_back(np.float32([0, 0, 1]))
    assert by_start == pytest.approx(0.5**8)
    assert by_rho == pytest.approx(path[:-1] @ 0.5 ** np.arange(7, -1, -1), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [RandomWalk, jmcmc.MALA, lambda size: jmcmc.HMC(size, 3)],
    ids=["walk", "MALA", "HMC"],
)
def test_gradients_through_bound_kernels_match_differences(make, x64):
    def mean_square(inputs):
        size, centre, start = inputs
        logdensity = lambda x, centre: -jnp.sum((jnp.log(x) - centre) ** 2) / 2
        kernel = make(size).bind(logdensity, data=centre, constraints=jmcmc.positive)
        states = jax.vmap(kernel.init)(jnp.full((3, 2), start))
        return jnp.mean(
            jnp.log(run_chains(kernel, states, KEY, draws=4, burn_in=1)[1].position) ** 2
        )

    inputs, value_and_slope = np.array([0.6, 0.3, 1.5]), quick(jax.value_and_grad(mean_square))
    ends = [[value_and_slope(inputs + sign * h)[0] for sign in (1, -1)] for h in 1e-6 * np.eye(3)]
    differences = np.array(ends) @ [1, -1] / 2e-6
    # The density reaches the path of a walk only through its acceptances.
    assert (abs(differences) > 1e-4).tolist() == [True, make is not RandomWalk, True]
    np.testing.assert_allclose(value_and_slope(inputs)[1], differences, 1e-5)


@pytest.mark.slow
def test_a_metric_is_not_stacked_and_a_kept_state_goes_on():
    kernel = jmcmc.MALA(0.5, metric=np.eye(30) + 0.1).bind(lambda x: -jnp.sum(x**2) / 2)
    final, kept = run_chain(kernel, kernel.init(np.zeros(30)), KEY, draws=100)
    assert max(leaf.size for leaf in jax.tree.leaves(kept)) == kept.position.size
    last = jax.tree.map(lambda leaf: leaf[-1], kept)
    assert jax.tree.all(jax.tree.map(np.array_equal, last, final))
    with compiling_nothing():
        other = jmcmc.MALA(0.1, metric=np.eye(30) + 0.2).bind(kernel.logdensity)
        _, slower = run_chain(other, last, KEY, draws=100)
    assert np.all(slower.stats["step_size"] == np.float32(0.1))


def test_an_array_that_no_step_changes_is_kept_as_a_view():
    matrix = np.arange(6.0, dtype=np.float32).reshape(2, 3)
    _, kept = run_chain(lambda s, key: (s[0] + 1, s[1]), (0, matrix), KEY, draws=1000)
    assert (kept[1].shape, kept[1].strides[0]) == ((1000, 2, 3), 0)
    assert (kept[1] == matrix).all()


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
