"""Steps in NumPy are those of the compiled program, and a run passes from one to the other."""

import itertools
from threading import Barrier

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmcmc
from jmcmc.diagnostics.ess import mcse
from jmcmc.kernels.noise import Noise
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem
from jmcmc.runners import block_density, forms, interpreted, lean, numpy_kernel, numpy_operations
from jmcmc.runners.batch import Batch
from jmcmc.runners.block_density import BlockDensity
from jmcmc.runners.bulk_noise import dealt_tile, tile_on_host
from jmcmc.runners.interpreted import InterpretedBatch
from jmcmc.runners.placement import Placement
from jmcmc.sampler.sampler import Sampler
from jmcmc.streams import as_seed, chain_keys
from jmcmc.tracing.cache import LRUCache
from tests.sampler.runs import HARD, TUNED, assert_same, crash, normal, rounds, sample

pytestmark = pytest.mark.slow


def batch_of(kind, problem, chains, tuning):
    parameters = problem.constants | {"tuning": problem.learners[0].initial}
    batch = kind(
        problem, [as_seed(0)], [range(chains)], [parameters], ["tuning"], jax.devices()[:1]
    )
    return batch, lambda: batch.tune(0, tuning)


def records_of(kind, problem, tuning, real, steps=3):
    """Of the start, and of each step from it."""
    batch, tune = batch_of(kind, problem, real.shape[-1], tuning)
    first = batch.start(Point(real))
    tune()
    kept = jax.tree.map(lambda array: np.zeros((steps, *array.shape), array.dtype), first)

    def sink(row, chains, records):
        for whole, new in zip(jax.tree.leaves(kept), jax.tree.leaves(records), strict=True):
            whole[done + row : done + row + len(new), ..., chains] = new

    while (done := int(batch.steps[0])) < steps:
        batch.advance(batch.cohort(np.arange(1)), steps - done, 1, 1, sink)
    assert bool(batch.allowance) == (kind is InterpretedBatch)
    return first, kept, batch.counts


def walled(x):
    """It is NaN beyond one wall and -inf beyond another, and stiff enough to diverge."""
    return jnp.where(x[1] > 1.5, -jnp.inf, jnp.log(1.5 - x[0]) - jnp.sum(x**4))


def long(x):
    return normal(x) - 2 * jnp.sum(jnp.diff(x) ** 2) - x.sum() ** 2


def dear_value(x):
    return normal(x) - jnp.log1p((np.linspace(0, 1, 1200).reshape(40, 30) * x) ** 2).sum() / 40


CASES = {
    "deferred value": {"logdensity": dear_value, "init": np.zeros(30)},
    "walled": {"logdensity": walled, "init": np.zeros(3), "chains": 20},
    "diagonal": {"logdensity": long, "init": np.zeros(7), "kernel": jmcmc.HMC(metric="diagonal")},
    "low rank": {"logdensity": long, "init": np.zeros(110)},
    "funnel": HARD["funnel"],
    "bounded": HARD["bounded"],
}


@pytest.mark.parametrize("name", CASES)
def test_each_stage_takes_the_steps_of_the_compiled_program(name, x64):
    arguments, seen = {"chains": 16, "seed": 0} | CASES[name], {}

    def note(sampler):
        tuner = sampler.schedules[0].tuner
        seen[tuner.state.stage] = (
            sampler.problem,
            tuner.tuning(),
            sampler.batch.states.position.real,
        )

    with rounds(100, note):
        sample(arguments, draws=1)
    assert bool(seen["frozen"][1].noncentring) == (name in HARD)
    for stage in ("explore", "frozen"):
        problem, tuning, real = seen[stage]
        for factor in (1, 4):
            longer = tuning._replace(step_size=tuning.step_size * factor)
            both = (records_of(kind, problem, longer, real) for kind in (InterpretedBatch, Batch))
            jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6, 1e-8, strict=True), *both)


@pytest.mark.parametrize("chains", [3, 20])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_noise_is_that_of_the_compiled_program(chains, dtype, x64):
    kinds = [("normal", (2, 3)), ("log_uniform", ()), ("normal", (1,)), ("jitter", ())]
    request = [Noise(kind, shape, np.dtype(dtype)) for kind, shape in kinds]
    keys, first, phase = chain_keys(as_seed(5), np.arange(chains)), np.uint32(9), np.uint32(77)
    compiled = jax.jit(lambda keys: dealt_tile(request, keys, first, 4, phase, -1))(keys)
    for ours, expected in zip(tile_on_host(request, keys, first, 4, phase), compiled, strict=True):
        assert_allclose(ours, np.asarray(expected), 0, 50 * np.finfo(dtype).eps, strict=True)


@pytest.mark.parametrize("is_planted", [False, True])
def test_steps_keep_a_skewed_target(is_planted, monkeypatch):
    if is_planted:
        # The accept step compares with <=, and is now too kind.
        monkeypatch.setitem(numpy_operations.ELEMENTWISE, "le", "{} <= {} + 1")
        monkeypatch.setattr(numpy_kernel, "_steps", LRUCache())
    problem = Problem.of(lambda x: jnp.sum(2 * x - jnp.exp(x)), np.zeros(2), None, chains=4096)
    tuning = problem.learners[0].initial._replace(step_size=np.asarray(0.9, np.float32))
    exact = np.log(np.random.default_rng(0).gamma(2, size=(2, 4096))).astype(np.float32)
    last = records_of(InterpretedBatch, problem, tuning, exact, steps=30)[1].point.real[-1]
    assert (last != exact).mean() > 0.99
    assert (stats.kstest(np.exp(last).ravel(), "gamma", (2,)).pvalue < 1e-3) == is_planted


@pytest.fixture
def compiled(monkeypatch):
    """The forms of tuning for which a whole step was asked for."""
    program_for, asked = forms.program_for, []

    def noting(problem, placement, shared, own, **options):
        asked.append(bool(shared["tuning"].noncentring))
        return program_for(problem, placement, shared, own, **options)

    monkeypatch.setattr(forms, "program_for", noting)
    return asked


@pytest.mark.parametrize("arguments", [TUNED, HARD["funnel"]])
def test_a_small_run_compiles_no_whole_step(arguments, compiled):
    assert sample(arguments).converged and not compiled


def test_a_kernel_with_nothing_to_tune_compiles_at_once(compiled):
    kernel = sample(TUNED, burn_in=50).kernel
    assert not compiled
    sample(TUNED, kernel=kernel)
    assert compiled == [False]


def test_only_the_last_form_is_compiled(compiled):
    run = sample(HARD["funnel"], draws=10_000)
    assert compiled == [True]
    assert abs((run.draws["v"] < -5).mean() - 0.04779) < 4.5 * mcse(run.draws["v"] < -5)


@pytest.mark.parametrize(("work", "ends_in_burn_in"), [(8000, True), (35_000, False)])
def test_the_step_at_which_it_goes_over_does_not_depend_on_pauses(
    work, ends_in_burn_in, monkeypatch, tmp_path
):
    monkeypatch.setattr(interpreted, "ALLOWANCE", work)
    monkeypatch.setattr(interpreted, "_USUAL_DRAWS", 1)
    monkeypatch.setattr(Sampler, "_may_end_soon", lambda *_: True)
    whole, left = sample(TUNED, draws=200), []
    with rounds(1, lambda sampler: left.append(sampler.batch.allowance)):
        assert_same(sample(TUNED, draws=200), whole)
    last = left.index(0)
    assert last > 10 and (last < whole.burn_in) == ends_in_burn_in
    assert_same(sample(TUNED, draws=2).extend(198), whole)
    for step in (last - 2, last + 9):
        folder = tmp_path / str(step)
        crash(TUNED, folder, lambda sampler, step=step: sampler.batch.steps[0] > step, draws=200)
        assert_same(sample(TUNED, draws=200, checkpoint=folder), whole)


@pytest.mark.parametrize("size", [2, 130], ids=["chains last", "chains first"])
def test_noise_from_the_host_gives_way_to_compiled_noise_at_a_fixed_step(size, monkeypatch, x64):
    arguments, made = {"logdensity": normal, "init": np.zeros(size), "chains": 16, "seed": 0}, []
    arguments |= {"burn_in": 10, "draws": 30}
    monkeypatch.setattr(interpreted, "ALLOWANCE", 1)
    monkeypatch.setattr(Sampler, "_may_end_soon", lambda *_: True)
    monkeypatch.setattr(
        lean, "tile_on_host", lambda *a: made.append(a[2] + a[3]) or tile_on_host(*a)
    )
    on_host = sample(arguments)
    assert max(made) == 40
    made.clear()
    monkeypatch.setattr(interpreted, "_HOST_NOISE", 23 * 16 * (size + 2))
    whole = sample(arguments)
    assert max(made) == 23
    assert_allclose(whole.draws, on_host.draws, 0, 1e-9)
    with rounds(7, lambda _: None):
        assert_same(sample(arguments, draws=2).extend(28), whole)


def test_the_value_is_computed_only_where_a_trajectory_needs_it(monkeypatch):
    call, asked = BlockDensity.__call__, []
    noting = lambda self, real, *flag: (
        asked.append(not flag or flag[0][0]) or call(self, real, *flag)
    )
    monkeypatch.setattr(BlockDensity, "__call__", noting)
    problem = Problem.of(dear_value, np.zeros(30), None, chains=16).for_chains(16)
    tuning = problem.learners[0].initial._replace(length=np.asarray(1.5, np.float32))
    counts = records_of(InterpretedBatch, problem, tuning, np.zeros((30, 16), np.float32))[2]
    assert len(asked) == counts[1, 0] > 12
    assert sum(asked) == 1 + 3


def test_a_step_that_cannot_be_written_is_compiled(monkeypatch, compiled):
    monkeypatch.delitem(numpy_operations.ELEMENTWISE, "exp")
    monkeypatch.setattr(numpy_kernel, "_steps", LRUCache())
    run = sample(TUNED, draws=200)
    assert compiled == [False]
    assert abs(run.draws["s"].mean() - 4) < 4.5 * mcse(run.draws["s"])


def test_a_run_that_is_likely_to_be_long_compiles_once_it_is_tuned(monkeypatch, compiled, tmp_path):
    monkeypatch.setattr(interpreted, "_USUAL_DRAWS", 10**7)
    monkeypatch.setattr(interpreted, "_WHILE_COMPILING", 3000)
    monkeypatch.setattr(Sampler, "_may_end_soon", lambda *_: True)
    seen = {}

    def note(own):
        stage = own.schedules[0].tuner.is_tuning, bool(compiled), bool(own.batch.allowance)
        seen.setdefault(stage, own.batch.steps[0])

    with rounds(3, note):
        run = sample(TUNED)
    assert list(seen) == [(True, False, True), (False, True, True), (False, True, False)]
    assert_same(run, sample(TUNED, draws=1).extend(29))
    crash(TUNED, tmp_path, lambda own: own.batch.steps[0] > seen[False, True, True] + 3, steps=3)
    assert_same(run, sample(TUNED, checkpoint=tmp_path))


def test_a_dear_gradient_is_shared_among_the_cores(monkeypatch):
    monkeypatch.setattr(block_density, "_WORTH_CUTTING", 0)
    monkeypatch.setattr(block_density, "cores", lambda: 2)
    problem = Problem.of(long, np.zeros(7), None, chains=16)
    density = BlockDensity(problem, Placement(tuple(jax.devices()[:1]), 3, threaded=True), 16)
    # Each of the first two blocks waits for the other.
    of_block, barrier, calls = density._of_block, Barrier(2, timeout=60), itertools.count()

    def meeting(*arguments):
        if next(calls) < 2:
            barrier.wait()
        return of_block(*arguments)

    monkeypatch.setattr(density, "_of_block", meeting)
    real = np.random.default_rng(0).normal(size=(7, 16)).astype(np.float32)
    expected = jax.vmap(jax.value_and_grad(long), -1, -1)(real)
    for ours, theirs in zip(density(real), expected, strict=True):
        assert_allclose(ours, np.asarray(theirs), 1e-4, 1e-4, strict=True)


@pytest.mark.parametrize(
    ("rows", "size", "chains", "is_interpreted"),
    [(100, 3, 128, True), (100, 3, 4096, False), (100, 100, 128, False), (10**5, 3, 16, False)],
)
def test_only_small_runs_begin_in_numpy(rows, size, chains, is_interpreted):
    logdensity = lambda x: normal(x) + jnp.log1p(jnp.sin(np.arange(rows) * x[0]) ** 2).sum()
    problem = Problem.of(logdensity, np.zeros(size), None, chains=chains).for_chains(chains)
    assert interpreted.can_interpret(problem, chains, jax.devices()[:1]) == is_interpreted
