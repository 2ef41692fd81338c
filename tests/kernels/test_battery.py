"""What every kernel must do, in float32. The kernels are listed in battery.py."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jmcmc
from jmcmc.kernels.base import Kernel
from tests.kernels.battery import CHAINS, KERNELS, Trial
from tests.kernels.models import WALL

pytestmark = pytest.mark.filterwarnings("error::jmcmc.errors.SamplingWarning")


def columns(positions):
    return np.column_stack(jax.tree.leaves(positions)).T


def last(path):
    return jax.tree.map(lambda leaf: leaf[:, -1], path)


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

    def test_it_leaves_the_target_invariant(self, trial):
        trial.check_invariance()

    def test_it_converges_from_a_far_start(self, trial, rng):
        start = trial.model.far_start
        positions = jax.tree.map(lambda a: np.broadcast_to(a, (CHAINS, *np.shape(a))), start)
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


def test_every_public_kernel_is_in_the_battery():
    def kinds(kernel):
        return {type(kernel)}.union(*map(kinds, getattr(kernel, "kernels", ())))

    public = [getattr(jmcmc, name) for name in dir(jmcmc) if name[0].isupper()]
    kernels = {item for item in public if isinstance(item, type) and issubclass(item, Kernel)}
    assert len(kernels) > 10
    assert kernels <= set().union(*(kinds(kernel) for _, kernel in KERNELS.values()))
