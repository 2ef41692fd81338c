"""JAX's own switches around a run: it works, or says in plain words that it cannot."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from tests.checks import assert_mean
from tests.job.runs import child, finish

SWITCHES = {
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "disable_jit": jax.disable_jit,
    "transfer_guard": lambda: jax.transfer_guard("disallow"),
    "debug_nans": jax.debug_nans,
    "debug_infs": jax.debug_infs,
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("data",))),
    "default_device": lambda: jax.default_device(jax.devices()[0]),
    "generator": lambda: jax.default_prng_impl("rbg"),
    "leaks": jax.checking_leaks,
}
WALK = jmcmc.RandomWalk(1.0)


def gamma(position, shape):
    return (shape - 1) * jnp.log(position["s"]) - position["s"] - jnp.sum(position["x"] ** 2) / 2


def derived(position, shape):
    return {"root": jnp.sqrt(position["s"])}


MODEL = {"data": 4.0, "constraints": {"s": jmcmc.positive}}
START = {"s": 1.0, "x": np.zeros(2)}


def normal(x):
    return -(x**2) / 2


@pytest.mark.parametrize("switch", SWITCHES)
def test_sample_works(switch, tmp_path):
    with SWITCHES[switch]():
        run = jmcmc.sample(gamma, START, **MODEL, derived=derived, checkpoint=tmp_path, seed=0)
        run = run.extend(5)
    assert run.converged
    assert_mean(run, 4, "s")


@pytest.mark.parametrize("switch", ["rank", "dtype", "disable_jit", "transfer_guard"])
def test_compare_works(switch):
    strategies = {"pairs": jmcmc.CoupledChains(), "many": jmcmc.ManyChains(16, 100)}
    arguments = {"strategies": strategies, "budget": 8000, "replicates": 16, "truth": 0.0}
    with SWITCHES[switch]():
        table = jmcmc.compare(normal, jax.random.normal, kernel=WALK, **arguments).table
    assert (abs(table["bias"]) < 4.5 * table["bias_se"]).all()


@pytest.mark.parametrize("switch", ["rank", "dtype", "disable_jit"])
def test_the_pure_runners_work(switch):
    def last_states():
        kernel = jmcmc.NUTS(0.5).bind(gamma, **MODEL)
        state = kernel(kernel.init(START), jax.random.key(1))
        return jmcmc.run_chain(kernel, state, jax.random.key(0), draws=3)[1].position["s"]

    with SWITCHES[switch]():
        switched = last_states()
    np.testing.assert_allclose(switched, last_states(), rtol=1e-3)


def test_the_users_own_rules_of_promotion_still_bind_their_density():
    broadcasts = lambda x: -jnp.sum((jnp.ones((3, 1)) * x - jnp.ones(3)) ** 2)
    with SWITCHES["rank"](), pytest.raises(ValueError, match="rank_promotion='raise'"):
        jmcmc.sample(broadcasts, 0.0)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg", "philox2x32", "threefry4x32"])
def test_a_key_of_any_generator_is_a_seed(generator, tmp_path):
    def run(number, **arguments):
        key = jax.random.key(number, impl=generator)
        return jmcmc.sample(normal, 0.0, kernel=jmcmc.RandomWalk(2.4), seed=key, **arguments)

    first = run(1, checkpoint=tmp_path / "kept")
    first.save(tmp_path / "run.nc")
    assert_mean(first, 0)
    np.testing.assert_array_equal(run(1).draws, first.draws)
    assert (run(2).draws != first.draws).all()


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.parametrize(
    "call",
    [
        lambda y: jmcmc.sample(normal, y),
        lambda y: jmcmc.sample(lambda x: normal(x - y), 0.0),
        lambda y: jmcmc.sample(lambda x, y: normal(x - y), 0.0, data=y),
        lambda y: jmcmc.sample(normal, 0.0, seed=jax.random.key(y.astype(int))),
        lambda y: jmcmc.sample(normal, 0.0, kernel=jmcmc.RandomWalk(y)),
        lambda y: jmcmc.mixing_bound(lambda x: normal(x - y), 0.0),
    ],
    ids=["init", "closure", "data", "seed", "kernel", "mixing_bound"],
)
def test_traced_values_are_refused(transform, call):
    values = jnp.ones(2) if transform is jax.vmap else jnp.ones(())
    with pytest.raises(TypeError, match="cannot take the traced values.*run_chains"):
        transform(call)(values)


def test_several_devices(tmp_path):
    flags = "--xla_force_host_platform_device_count=100"
    finish(child("tests.tracing.test_switches", cache=tmp_path, XLA_FLAGS=flags))


def on_many_devices():
    """As after ``import pymc.sampling.jax``."""
    from jmcmc.runners import ensemble

    used, place = [], ensemble.place
    ensemble.place = lambda *given: used.append(place(*given)) or used[-1]
    devices = jax.devices()
    mesh = jax.sharding.Mesh(np.array(devices[2:4]), ("rows",))
    y = jax.device_put(np.arange(4.0), jax.NamedSharding(mesh, jax.P("rows")))
    density, spread = lambda x, y: normal(x - y).sum(), lambda x, y: {"gap": y - x}
    for context, device in (
        (contextlib.nullcontext(), devices[0]),
        (jax.default_device(devices[7]), devices[7]),
        (jax.set_mesh(mesh), devices[0]),
    ):
        with context:
            run = jmcmc.sample(density, 0.0, data=y, derived=spread, kernel=WALK, seed=0)
            closed = jmcmc.sample(
                lambda x: density(x, y), 0.0, derived=lambda x: spread(x, y), kernel=WALK, seed=0
            )
        assert (used[-1].devices, used[-1].threaded) == ((device,), True)
        assert_mean(run, 1.5)
        assert_mean(closed, 1.5, "gap[3]")


if __name__ == "__main__":
    on_many_devices()
