"""The loop that every runner shares, and how it is placed and compiled."""

import threading
import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jmcmc
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.state import Counts
from jmcmc.problem.problem import Problem
from jmcmc.runners import compiler, placement, program
from jmcmc.runners import steps as loop
from jmcmc.runners.placement import Placement, for_each, in_background, place
from jmcmc.runners.stepper import Stepper
from jmcmc.runners.steps import Span, advance
from jmcmc.runners.vectorising import (
    choose_vectorisation,
    compiler_options,
    narrowest_block,
    wants_branches,
)
from jmcmc.streams import as_seed, chain_keys, threefry
from jmcmc.tracing.cache import LRUCache

CAPACITY, WALK = 40, jmcmc.RandomWalk()
KEYS = chain_keys(as_seed(5), np.arange(20))
CPU = jax.devices("cpu")[:1]
FORMS = {over: {"over": over} for over in ("chains", "data", "one_by_one")}
FORMS["branches"] = {"over": "data", "in_branches": True}


def mix(state, key):
    """Any step that is skipped, repeated or given other noise changes all later states."""
    word = jax.random.key_data(key)[0]
    return state * 3 + word, Counts(density_evals=2, invalid=(word & 1).astype(jnp.int32))


@cache
def compiled(chains, tile, form):
    stepper = Stepper(Noise("key"), mix, lambda state: {"twice": 2 * state})
    run = jax.jit(lambda *arguments: advance(stepper, *arguments, CAPACITY, **FORMS[form]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "tile_steps", lambda *_: tile)
        span = Span(np.uint32(0), *np.ones(3, np.int32))
        return run.lower(KEYS[0, :chains], KEYS[:, :chains], span).compile()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chains", "tile", "form"),
    [
        *((1, 7, "chains"), (3, 512, "data"), (20, 7, "chains"), (3, 7, "one_by_one")),
        *((1, 7, "branches"), (3, 512, "branches")),
    ],
)
@settings(max_examples=40)
@given(
    first=st.sampled_from([0, 11, 2**31 - 41]),
    steps=st.integers(0, CAPACITY),
    due=st.integers(1, 20),
    thin=st.integers(1, 9),
)
def test_any_span_of_any_block_is_the_plain_loop(chains, tile, form, first, steps, due, thin):
    keys, state = KEYS[:, :chains], np.arange(chains, dtype=np.uint32)
    span = Span(np.uint32(first), *np.array([steps, due, thin], np.int32))
    final, records, counts = jax.device_get(compiled(chains, tile, form)(state, keys, span))

    numbers = np.arange(first, first + steps, dtype=np.uint32)
    words, _ = threefry(keys, numbers[:, None], np.uint32(0))
    path = [state]
    for word in words:
        path.append(path[-1] * 3 + word)
    kept = np.array(path)[due::thin]
    np.testing.assert_array_equal(final, path[-1])
    np.testing.assert_array_equal(records["twice"][: len(kept)], 2 * kept)
    np.testing.assert_array_equal(counts, [[2 * steps] * chains, [0] * chains, (words & 1).sum(0)])


@given(st.integers(1, 10**6), st.integers(1, 2**30), st.integers(1, 64))
def test_blocks_fit_memory_and_keep_the_cores_busy(chains, chain_bytes, cores):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(placement, "cores", lambda: cores)
        placed = place(chains, chain_bytes, CPU, calls_host=False)
    assert 1 <= placed.width <= -(-chains // cores)
    assert placed.width == 1 or placed.width * chain_bytes <= 2**25
    assert placed.fills_cores == (-(-chains // placed.width) >= cores)


def test_a_density_on_the_host_gets_no_threads():
    assert not place(100, 8, CPU, calls_host=True).threaded


def test_for_each_returns_results_in_order_whichever_ends_first():
    last_is_reached = threading.Event()

    def work(item):
        if item == "c":
            last_is_reached.set()
        assert item != "a" or last_is_reached.wait(60)
        return item.upper()

    assert for_each(work, "abc", threads=2) == ["A", "B", "C"]


def test_for_each_does_every_item_once_and_passes_errors_on():
    seen = []
    for_each(seen.append, range(100), threads=2)
    assert sorted(seen) == list(range(100))
    with pytest.raises(ZeroDivisionError):
        for_each(lambda item: 1 / (item - 50), range(100), threads=2)


def test_background_work_keeps_the_callers_precision(x64):
    assert in_background(lambda: jax.config.jax_enable_x64).result()


def traced_sum(terms, dtype=np.float32):
    return jax.make_jaxpr(lambda x: jnp.sum(x * x, 0))(np.ones((terms, 2), dtype)).jaxpr


def problem_of(logdensity, size, kernel=None):
    return Problem.of(logdensity, np.zeros(size, np.float32), kernel, chains=64)


def test_vectors_go_to_whatever_can_fill_them():
    def choose(logdensity, size=3, width=64, ragged=False, kernel=WALK):
        problem, block = problem_of(logdensity, size, kernel), Placement(tuple(CPU), width, True)
        return choose_vectorisation(problem, block, ragged=ragged)

    squares, observed = lambda x: x @ x, lambda x: jnp.sum((x[0] - np.arange(500)) ** 2)
    recursion = lambda x: jax.lax.map(lambda row: (row * x[0]).sum(), np.ones((9, 500)))[0]
    assert choose(squares) == choose(squares, size=500) == choose(recursion) == "chains"
    assert choose(observed) == choose(squares, width=2) == "data"
    assert choose(squares, size=500, kernel=jmcmc.HMC()) == "data"
    assert choose(squares, ragged=True) == "one_by_one"


def test_blocks_are_wide_for_products_and_loops_and_narrow_for_gathers():
    matrix, groups = np.ones((50_000, 40), np.float32), np.arange(50_000) % 40
    recursion = lambda x: jax.lax.map(lambda scale: (scale * x[groups]).sum(), np.ones(2))[0]
    densities = [lambda x: x @ x, lambda x: jnp.sum((matrix @ x) ** 4), recursion]
    densities.append(lambda x: jnp.sum((x[groups] - matrix[:, 0]) ** 4))
    assert [narrowest_block(problem_of(one, 40)) for one in densities] == [32, 16, 32, 4]


@pytest.mark.parametrize("terms", [4096, 2**22])
def test_the_options_are_known_to_xla_and_keep_long_sums_accurate(terms):
    values = np.full((terms, 2), 1.1, np.float32)
    options = compiler_options(traced_sum(terms), Placement(tuple(CPU), 2, True, True), "data")
    total = jax.jit(lambda x: jnp.sum(x * x, 0), compiler_options=options)(values)
    np.testing.assert_allclose(total, 1.21 * terms, rtol=1e-4)


def test_an_option_that_xla_has_dropped_does_no_harm():
    lowered = jax.jit(lambda x: x + 1).lower(1.0)
    assert compiler._compiled(lowered, {"xla_cpu_no_such_option": 1})(1.0) == 2


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="earlier versions need no branches")
@pytest.mark.parametrize("chains", [1, 4])
def test_a_few_cheap_chains_step_in_branches_and_give_the_same_draws(chains, monkeypatch):
    compile_ = compiler._compiled

    def run(wants):
        programs = []
        monkeypatch.setattr(program, "_programs", LRUCache(1))
        monkeypatch.setattr(program, "wants_branches", wants)
        keep = lambda *arguments: programs.append(compile_(*arguments)) or programs[-1]
        monkeypatch.setattr(compiler, "_compiled", keep)
        settings = {"chains": chains, "draws": 5000, "burn_in": 7, "thin": 3, "seed": 0}
        banana, walk = jmcmc.targets.banana().logdensity, jmcmc.RandomWalk(0.5)
        with warnings.catch_warnings(action="ignore", category=jmcmc.SamplingWarning):
            draws = jmcmc.sample(banana, np.zeros(2), kernel=walk, **settings).draws
        return draws, any(" conditional(" in each.as_text() for each in programs)

    (draws, has_branches), (plain, plain_has) = run(wants_branches), run(lambda *_: False)
    assert has_branches and not plain_has
    np.testing.assert_allclose(draws, plain, atol=1e-4)
