"""JAX's own switches around a run: it works, or says in plain words that it cannot."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from tests.checks import assert_mean
from tests.kernels.steps import quick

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


@contextlib.contextmanager
def switched(*names):
    """All at once, since a later run would reuse the program and so try little."""
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(SWITCHES[name]())
        yield


@pytest.mark.slow
def test_sample_works(tmp_path):
    with switched(*SWITCHES):
        run = jmcmc.sample(gamma, START, **MODEL, derived=derived, checkpoint=tmp_path, seed=0)
        run = run.extend(5)
    assert run.converged
    assert_mean(run, 4, "s")


@pytest.mark.slow
def test_compare_works():
    strategies = {"pairs": jmcmc.CoupledChains(), "many": jmcmc.ManyChains(16, 100)}
    arguments = {"strategies": strategies, "budget": 8000, "replicates": 16, "truth": 0.0}
    with switched("rank", "dtype", "disable_jit", "transfer_guard"):
        table = jmcmc.compare(normal, jax.random.normal, kernel=WALK, seed=0, **arguments).table
    assert (abs(table["bias"]) < 4.5 * table["bias_se"]).all()


@pytest.mark.slow
def test_the_pure_runners_compute_the_same_under_strict_promotion():
    def steps():
        kernel = jmcmc.NUTS(0.5).bind(gamma, **MODEL)
        state = kernel(kernel.init(START), jax.random.key(1))
        return jmcmc.run_chain(kernel, state, jax.random.key(0), draws=3)[1].position

    with switched("rank", "dtype"):
        strict = str(jax.make_jaxpr(lambda: steps())())
    assert strict == str(jax.make_jaxpr(lambda: steps())())


@pytest.mark.slow
def test_kernels_and_the_pure_runners_work_without_jit():
    kernel = jmcmc.HMC(0.5, trajectory_length=1.0).bind(normal)
    step = lambda: kernel(kernel.init(1.0), jax.random.key(1)).position
    with switched("disable_jit"):
        eager = step()
        counts = jmcmc.run_chain(lambda n, key: n + 1, 0, jax.random.key(0), draws=3, burn_in=2)[1]
    assert eager != 1
    np.testing.assert_allclose(eager, quick(step)(), rtol=1e-3)
    assert counts.tolist() == [3, 4, 5]


def test_the_users_own_rules_of_promotion_still_bind_their_density():
    broadcasts = lambda x: -jnp.sum((jnp.ones((3, 1)) * x - jnp.ones(3)) ** 2)
    with switched("rank"), pytest.raises(ValueError, match="rank_promotion='raise'"):
        jmcmc.sample(broadcasts, 0.0)


@pytest.mark.slow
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


@pytest.mark.slow
def test_several_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=100", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.tracing.test_switches"]
    root = Path(__file__).resolve().parents[2]
    subprocess.run(command, cwd=root, env=os.environ | flags, timeout=400, check=True)


def on_many_devices():
    """As after ``import pymc.sampling.jax``. One sharded array is data, and one is closed over."""
    devices = jax.devices()
    mesh = jax.sharding.Mesh(np.array(devices[2:4]), ("rows",))
    sharding = jax.NamedSharding(mesh, jax.P("rows"))
    y, shift = jax.device_put((np.arange(4.0), np.ones(4)), sharding)
    gaps = lambda x, y: {"gap": y + shift - x}
    density = lambda x, y: normal(y + shift - x).sum()
    for context, used in (
        (contextlib.nullcontext, {0}),
        (lambda: jax.set_mesh(mesh), {0}),
        (lambda: jax.default_device(devices[7]), {0, 7}),
    ):
        with context():
            run = jmcmc.sample(density, 0.0, data=y, derived=gaps, kernel=WALK, seed=0)
        programs = devices[0].client.live_executables()
        assert {device.id for program in programs for device in program.local_devices()} == used
        assert_mean(run, 2.5)
        assert_mean(run, 1.5, "gap[3]")


if __name__ == "__main__":
    on_many_devices()
