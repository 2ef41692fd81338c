"""What every kernel must do, in float32. The kernels are listed in battery.py."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jmcmc
from jmcmc.adaptation.walks import optimal_acceptance
from jmcmc.kernels.base import Kernel
from tests.kernels.battery import CHAINS, KERNELS, LEARNERS, Trial, copies, last
from tests.kernels.models import WALL

pytestmark = [pytest.mark.filterwarnings("error::jmcmc.errors.SamplingWarning"), pytest.mark.slow]


def columns(positions):
    return np.column_stack(jax.tree.leaves(positions)).T


def free(positions):
    """SMOOTH's positions in the space where a random walk moves."""
    return np.column_stack([np.log(positions["tau"]), positions["x"]])


@np.errstate(all="ignore")
def propose(trial, factors, rng):
    """For each factor, the chances of accepting proposals from exact draws, and their noise."""
    old = free(trial.model.draws(rng, 100 * len(factors))).reshape(len(factors), 100, 3)
    white = rng.normal(size=old.shape)

    def logdensity(values):
        position = trial.typed({"tau": np.exp(values[..., 0]), "x": values[..., 1:]})
        return trial.true_density(position) + values[..., 0]

    log_ratio = logdensity(old + white @ factors.mT) - logdensity(old)
    return np.nan_to_num(np.exp(np.minimum(log_ratio, 0))), white


def is_centred(values, exact):
    return (abs(values.mean(0) - exact) < 4.5 * stats.sem(values)).all()


def check_what_ram_and_am_learned(trial):
    rng = np.random.default_rng(4)
    ram, am = (cache.factor[:: CHAINS // LEARNERS] for cache in trial.learned.members)

    # RAM rests where every direction of its noise is accepted at the target rate.
    chances, white = propose(trial, ram, rng)
    directions = white / np.linalg.norm(white, axis=-1, keepdims=True)
    pull = np.einsum("cs,csi,csj->cij", chances - 0.234, directions, directions)
    assert is_centred(pull, 0), "RAM's proposal is wrong"

    # AM's proposal is a multiple of the target's covariance, and the rate sets the multiple.
    chances, _ = propose(trial, am, rng)
    assert is_centred(chances.mean(1), optimal_acceptance(3)), "AM's scale is wrong"
    covariance = np.cov(free(trial.model.draws(rng, 10**6)).T)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), am)
    shapes = whitened @ whitened.mT / (whitened**2).sum((1, 2), keepdims=True)
    assert is_centred(shapes, np.eye(3) / 3), "AM's shape is wrong"

    _, caches = trial.run_with_caches(trial.model.draws(rng, CHAINS), rng)
    assert jax.tree.all(jax.tree.map(np.array_equal, caches, trial.learned)), "it went on adapting"


class TestBattery:
    dtype, runner = np.float32, True

    @pytest.fixture(scope="class", params=KERNELS)
    @classmethod
    def trial(cls, request):
        with jax.enable_x64(cls.dtype == np.float64):
            yield Trial(request.param, cls.dtype, cls.runner)

    @pytest.fixture
    def rng(self):
        return np.random.default_rng(1)

    def test_it_leaves_the_target_invariant_after_any_adaptation(self, trial):
        trial.check_invariance()
        if trial.adapts:
            check_what_ram_and_am_learned(trial)

    def test_it_converges_from_a_far_start(self, trial, rng):
        positions = copies(trial.model.far_start, CHAINS)
        exact = columns(trial.model.draws(rng, CHAINS))
        # The two-sample Kolmogorov-Smirnov distance that equal laws pass once in a million.
        limit = stats.kstwobign.isf(1e-6) * np.sqrt(2 / CHAINS)

        def distance():
            return stats.ks_2samp(columns(positions), exact, axis=1, method="asymp").statistic

        assert distance().min() > 4 * limit
        for _ in range(50):
            positions = last(trial.run(positions, rng)[0])
            if distance().max() < limit:
                return
        pytest.fail(f"Still at distances {distance()} from the target.")

    def test_its_log_density_and_stats_are_true(self, trial, rng):
        path, own, recorded = trial.run(trial.model.draws(rng, CHAINS), rng)
        assert_allclose(own, trial.true_density(path), atol=1e4 * np.finfo(self.dtype).eps)
        assert all(np.isfinite(values).all() for values in recorded.values())
        acceptance = recorded["acceptance_rate"]
        assert acceptance.min() >= 0 and acceptance.max() <= 1 and 0.1 < acceptance.mean() < 0.97

    def test_nan_and_infinite_densities_are_rejections(self, trial, rng):
        starts = trial.model.draws(rng, CHAINS)
        expected = trial.run(starts, np.random.default_rng(2))[0]
        assert WALL - 0.1 < expected["x"][..., 0].max() < WALL
        for beyond in (np.nan, np.inf):
            path, own, recorded = trial.run(starts, np.random.default_rng(2), beyond)
            jax.tree.map(assert_array_equal, path, expected)
            assert np.isfinite(own).all() and np.isfinite(recorded["acceptance_rate"]).all()

    def test_a_step_keeps_every_type(self, trial):
        start, before = trial.start, trial.state_shapes
        after = jax.eval_shape(lambda state: trial.bound(state, jax.random.key(0)), before)
        # A weak type that turned strong would compile the user's jit a second time.
        describe = lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type)
        assert jax.tree.map(describe, after) == jax.tree.map(describe, before)
        assert jax.tree.map(lambda a: a.dtype, after.position) == jax.tree.map(
            np.result_type, start
        )
        floats = {leaf.dtype for leaf in jax.tree.leaves(after) if leaf.dtype.kind == "f"}
        assert floats == {np.dtype(self.dtype)}

    def test_new_settings_compile_nothing(self, trial, rng):
        starts = trial.model.draws(rng, CHAINS)
        is_float = lambda leaf: np.asarray(leaf).dtype.kind == "f"
        smaller = jax.tree.map(lambda leaf: 0.8 * leaf if is_float(leaf) else leaf, trial.kernel)
        one, other = (
            trial.run(starts, np.random.default_rng(2), kernel=kernel)[0]["x"]
            for kernel in (trial.kernel, smaller)
        )
        assert trial.traces == 1
        assert (one != other).any() == any(map(is_float, jax.tree.leaves(trial.kernel)))


def test_ram_and_am_are_run_with_what_they_learn():
    assert Trial("RAM and AM").adapts


def test_every_public_kernel_is_in_the_battery():
    def kinds(kernel):
        return {type(kernel)}.union(*map(kinds, getattr(kernel, "kernels", ())))

    public = [getattr(jmcmc, name) for name in dir(jmcmc) if name[0].isupper()]
    kernels = {item for item in public if isinstance(item, type) and issubclass(item, Kernel)}
    assert len(kernels) > 10
    assert kernels <= set().union(*(kinds(kernel) for _, kernel in KERNELS.values()))
