"""Whatever changed between two calls, the second samples the new posterior."""

import dataclasses
import functools
import gc
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jmcmc
from jmcmc.tracing import freshness
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.traced import trace
from tests.checks import assert_mean, compiling_nothing

WALK = jmcmc.RandomWalk(2.4)
CENTRE = np.zeros(1)


def normal(x):
    return -jnp.sum(x**2) / 2


def walk(logdensity, **arguments):
    defaults = {"kernel": WALK, "chains": 64, "draws": 100, "burn_in": 100, "seed": 0}
    return jmcmc.sample(logdensity, 0.0, **defaults | arguments)


def traced(function):
    return trace(function, np.float32(0))


def at_zero(function):
    """Through the compiled program that every trace with the same key shares."""
    return np.asarray(function.batched(np.zeros(1, np.float32)))[0]


def read_global():
    return CENTRE


class Reader:
    centre = np.zeros(1)

    def __call__(self, x):
        return normal(x - self.second_method())

    def second_method(self):
        return read_global()


def add_centre(total, _):
    return total + CENTRE, None


@jax.jit
def jitted(x):
    return normal(x - CENTRE)


def in_loop(x):
    return normal(x - lax.scan(add_centre, jnp.zeros(1), length=1)[0])


def jitted_in_loop(x):
    return lax.scan(lambda total, _: (total + jitted(x), None), 0.0, length=1)[0]


def in_branch(x):
    return normal(x - lax.cond(x < 1, lambda: jitted_centre(), lambda: jnp.ones(1)))


@jax.jit
def jitted_centre():
    return jnp.asarray(CENTRE)


def filled(dtype, shape):
    y = np.zeros(shape, dtype)
    return lambda x: normal(x - y), lambda: y.fill(5)


def attribute(owner):
    owner.centre = np.zeros(1)
    return lambda x: normal(x - owner.centre), lambda: setattr(owner, "centre", np.full(1, 5.0))


def table():
    frame = pd.DataFrame({"y": [0.0]})
    return lambda x: normal(x - frame["y"].to_numpy()), lambda: frame.update({"y": [5.0]})


def held_by_the_users_own_jit():
    """JAX then remembers the float32 form of the array, and gives it to every later trace."""
    y = np.zeros(1)
    logdensity = lambda x: normal(x - y)
    own = jax.jit(logdensity)
    own(0.0)
    return logdensity, lambda: (own, y.fill(5))


def in_a_ref():
    ref = jax.new_ref(jnp.zeros(1))
    return lambda x: normal(x - ref[...]), lambda: jax.ref.set(ref, ..., jnp.full(1, 5.0))


def number():
    box = {"centre": 0.0}
    return lambda x: normal(x - box["centre"]), lambda: box.update(centre=5.0)


SOURCES = {
    "float64 array": functools.partial(filled, np.float64, 1),
    "float32 array": functools.partial(filled, np.float32, 1),
    "integer array": functools.partial(filled, np.int64, 1),
    "array of no axes": functools.partial(filled, np.float64, ()),
    "module": lambda: attribute(types.ModuleType("settings")),
    "class": lambda: attribute(type("Settings", (), {})),
    "table": table,
    "held elsewhere": held_by_the_users_own_jit,
    "ref": in_a_ref,
    "number": number,
}


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_a_change_is_traced_and_leaves_earlier_traces_alone(source):
    logdensity, change = SOURCES[source]()
    first = traced(logdensity)
    change()
    assert at_zero(traced(logdensity)) == -12.5
    assert at_zero(first) == 0


@pytest.mark.slow
@pytest.mark.parametrize("source", ["float64 array", "float32 array", "module", "held elsewhere"])
def test_a_change_is_sampled(source):
    logdensity, change = SOURCES[source]()
    first = walk(logdensity)
    change()
    assert_mean(walk(logdensity), 5)
    assert_mean(first.extend(100), 0)


@pytest.mark.slow
@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("logdensity", [Reader(), jitted, in_loop, jitted_in_loop, in_branch])
def test_a_global_is_read_afresh_even_where_jax_would_remember_it(
    logdensity, in_place, monkeypatch
):
    module = sys.modules[__name__]
    monkeypatch.setattr(module, "CENTRE", np.zeros(1))
    first = traced(logdensity)
    assert at_zero(first) == 0
    CENTRE.fill(5) if in_place else monkeypatch.setattr(module, "CENTRE", np.full(1, 5.0))
    assert at_zero(traced(logdensity)) == -12.5
    assert at_zero(first) == 0


@pytest.mark.slow
def test_a_file_is_read_afresh(tmp_path):
    logdensity = lambda x: normal(x - np.loadtxt(tmp_path / "y.txt", ndmin=1))
    for centre in (0, 5):
        (tmp_path / "y.txt").write_text(str(centre))
        assert_mean(walk(logdensity), centre)


@pytest.mark.slow
def test_what_a_derivatives_rule_reads_is_read_afresh():
    """Under a gradient it is the rule that gives the value, and JAX traces it only then."""
    y = np.zeros(1)

    def logdensity(x, data):
        @jax.custom_jvp
        def inner(x):
            return normal(x - y - data)

        inner.defjvp(lambda x, dx: (normal(x[0] - y - data), -jnp.sum(x[0] - y - data) * dx[0]))
        return inner(x)

    arguments = {"kernel": jmcmc.MALA(1.0, metric=1.0), "data": 2.0}
    assert_mean(walk(logdensity, **arguments), 2)
    y.fill(3)
    with compiling_nothing():
        run = walk(logdensity, **arguments)
    assert_mean(run, 5)


@pytest.mark.slow
def test_every_other_function_is_read_afresh_and_compiles_nothing():
    y = np.zeros(1)
    conditional = jmcmc.Conditional(lambda x, key: jnp.sum(y) + jax.random.normal(key))
    independent = jmcmc.Independence(
        lambda key: jnp.sum(y) + 2 * jax.random.normal(key), lambda x: normal((x - y) / 2)
    )
    extras = {"derived": lambda x: {"d": jnp.sum(y)}, "log_likelihood": lambda x: jnp.asarray(y)}
    start = lambda key: 10 * jnp.sum(y) + jax.random.uniform(key)

    def check(centre):
        assert_mean(walk(None, kernel=conditional), centre)
        run = walk(lambda x: normal(x - y), kernel=independent, **extras)
        assert_mean(run, centre)
        assert (run.derived["d"] == centre).all()
        assert (run.log_likelihood == centre).all()
        assert run.stats["acceptance_rate"].mean() > 0.5
        stay = jmcmc.Transition(lambda x, key: x + 1e-3)
        draws = jmcmc.sample(None, start, kernel=stay, chains=4, draws=1, burn_in=0).draws
        assert (abs(draws - 10 * centre - 0.5) < 0.51).all()

    check(0)
    y.fill(5)
    with compiling_nothing():
        check(5)


@pytest.mark.slow
def test_compare_and_mixing_bound_follow_a_change():
    y, shift = np.zeros(1), np.zeros(1)
    logdensity, f = lambda x: normal(x - y), lambda x: x + jnp.sum(shift)
    strategies = {"many": jmcmc.ManyChains(16, burn_in=100)}

    def estimates():
        arguments = {"strategies": strategies, "budget": 3200, "replicates": 16, "truth": 0.0}
        result = jmcmc.compare(logdensity, 0.0, kernel=WALK, f=f, **arguments)
        bound = jmcmc.mixing_bound(logdensity, 0.0, kernel=WALK, pairs=256, lag=200)
        return result.table.loc["many"], bound.burn_in(0.1)

    row, near = estimates()
    assert abs(row["bias"]) < 4.5 * row["bias_se"]
    y.fill(20), shift.fill(3)
    with compiling_nothing():
        row, far = estimates()
    assert abs(row["bias"] - 23) < 4.5 * row["bias_se"]
    assert far > near + 10


@pytest.mark.slow
def test_a_checkpoint_notices_a_change(tmp_path):
    logdensity, change = SOURCES["float64 array"]()
    walk(logdensity, checkpoint=tmp_path)
    change()
    with pytest.raises(ValueError, match="different run: the model's log density gives"):
        walk(logdensity, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_new_closure_over_new_values_has_the_same_key(wrap):
    def closure(y):
        return traced(jax.value_and_grad(wrap(lambda x: normal(x - y))))

    first, second = closure(np.zeros(3)), closure(np.array([1.0, 2, 6]))
    assert first.graph.key == second.graph.key
    assert first.batched(np.zeros(1, np.float32)) == (0, 0)
    assert second.batched(np.zeros(1, np.float32)) == (-20.5, 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "size"), [(jmcmc.HMC(), np.int32), (WALK, int)], ids=["HMC", "concrete size"]
)
def test_a_repeated_call_traces_the_density_and_its_check_and_compiles_nothing(kernel, size):
    calls, y = [], np.zeros(1)

    def logdensity(x, data):
        calls.append("logdensity")
        return normal(x - y - (jnp.zeros(data).sum() if size is int else data - 3))

    def derived(x, data):
        calls.append("derived")
        return {"square": x**2}

    assert_mean(walk(logdensity, kernel=kernel, derived=derived, data=size(3)), 0)
    calls.clear()
    y = np.full(1, 3.0)
    with compiling_nothing():
        assert_mean(walk(logdensity, kernel=kernel, derived=derived, data=size(3)), 3)
    assert calls == ["logdensity", "logdensity", "derived"]


def test_a_callback_defined_at_each_call_is_told_apart_by_what_it_closes_over():
    def about(centre):
        def logdensity(x):
            on_host = lambda x: -((np.asarray(x) - centre) ** 2) / 2
            return jax.pure_callback(on_host, jax.typeof(x), x, vmap_method="expand_dims")

        return traced(logdensity)

    assert at_zero(about(0.0)) == 0
    assert about(0.0).graph.key == about(0.0).graph.key
    assert at_zero(about(5.0)) == -12.5


@pytest.mark.slow
def test_the_settings_in_force_choose_the_program():
    def bits(x):
        return {"bits": jax.random.bits(jax.random.key(1), (3,), "uint32")}

    for partitionable in (True, False, True):
        with jax.threefry_partitionable(partitionable):
            run = walk(lambda x: normal(x - CENTRE), derived=bits)
            np.testing.assert_array_equal(run.derived["bits"][0, 0], bits(0)["bits"])


def test_only_settings_that_can_change_a_program_change_its_key():
    key = traced(normal).graph.key
    with jax.default_matmul_precision("bfloat16"):
        assert traced(normal).graph.key != key
    with jax.explain_cache_misses():
        assert traced(normal).graph.key == key


@pytest.mark.slow
def test_each_subclass_of_a_kernel_has_its_own_program():
    def towards(centre):
        class Pulled(jmcmc.RandomWalk):
            def transition(self, target, state, noise):
                shifted = lambda point: target.logdensity(point._replace(real=point.real - centre))
                own = dataclasses.replace(target, logdensity=shifted)
                return super().transition(own, self.refresh(own, state)[0], noise)

        return Pulled(2.4)

    for centre in (0.0, 5.0):
        assert_mean(walk(normal, kernel=towards(centre)), centre)


# These two can clear JAX's caches, so they come after the tests that share programs.
@pytest.mark.slow
def test_float64_after_float32_reads_the_array_in_full(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "CENTRE", np.array([1 + 1e-9]))
    functions = lambda x: x + CENTRE, lambda x: lax.scan(add_centre, jnp.zeros(1), length=1)[0]
    narrow = [traced(function) for function in functions]
    assert [at_zero(function) for function in narrow] == [1, 1]
    with jax.enable_x64(True):
        assert [at_zero(traced(function)) for function in functions] == [1 + 1e-9] * 2


def test_jax_is_made_to_forget_arrays_that_it_holds_for_a_loop(monkeypatch):
    module, arrays, kept = sys.modules[__name__], [], []
    monkeypatch.setattr(module, "CENTRE", None)  # so that it is put back
    monkeypatch.setattr(freshness, "_MOST_HELD_BYTES", 0)
    for _ in range(5):
        module.CENTRE = np.zeros(1, np.float32)
        arrays.append(weakref.ref(module.CENTRE))
        kept.append(traced(in_loop))
    gc.collect()
    assert [array() is None for array in arrays[:2]] == [True, True]


@pytest.mark.slow
def test_many_traces_leave_no_more_behind_than_a_few(monkeypatch):
    monkeypatch.setattr(freshness, "_MOST_HELD_EQUATIONS", 0)
    gradient, counts = jax.grad(lambda x: jax.scipy.stats.t.logpdf(x, 3)), []
    for _ in range(3):
        for _ in range(freshness._FEWEST_TRACES + 1):
            traced(gradient)
        gc.collect()
        counts.append(len(gc.get_objects()))
    # Each trace would leave over a thousand.
    assert counts[2] - counts[1] < 5000


def test_the_cache_forgets_what_was_used_least_recently():
    cache, made = LRUCache(2), []
    for key in "abacab":
        cache.get(key, functools.partial(made.append, key))
    assert made == list("abcb")
