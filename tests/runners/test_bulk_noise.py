import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jmcmc.kernels.noise import Noise
from jmcmc.runners.bulk_noise import (
    _shape_words,
    chain_axes,
    make_tile,
    noise_of,
    open_unit,
    rows_at,
)
from jmcmc.streams import as_seed, chain_keys, threefry

STEPS, CHAINS = 256, 512
# Every statistical check here fails by chance about this often.
LEVEL = 1e-5
EXTREME_WORDS = np.array([0, 1, 2, 2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1], np.uint32)


def request_of(dtype):
    dtype = np.dtype(dtype)
    return {
        "a": Noise("normal", (3,), dtype),
        "b": Noise("normal", (1, 2), dtype),
        "jitter": Noise("jitter", (), dtype),
        "key": Noise("key"),
        "log": Noise("log_uniform", (), dtype),
        "uniform": Noise("uniform", (2,), dtype),
    }


def draw(dtype, chains, first, steps):
    """Noise shaped (step, ..., chain), with a key as its two words."""
    request = request_of(dtype)

    def make(keys):
        tile = make_tile(request, keys, jnp.uint32(first), steps)

        def one(step):
            noise = noise_of(request, rows_at(tile, step, len(chains)))
            return noise | {"key": jax.random.key_data(noise["key"]).T}

        return jax.lax.map(one, jnp.arange(steps))

    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(jax.jit(make)(chain_keys(as_seed(0), np.array(chains))))


@pytest.fixture(scope="module", params=[np.float32, np.float64])
def noise(request):
    return draw(request.param, range(CHAINS), 0, STEPS)


def as_uniforms(noise):
    """Every independent value as a uniform, shaped (step, value, chain)."""
    normals = np.concatenate([noise["a"], noise["b"][:, 0]], 1)
    parts = stats.norm.cdf(normals), np.exp(noise["log"])[:, None], noise["uniform"]
    return np.concatenate([*parts, noise["key"] / 2**32], 1, dtype=float)


@pytest.mark.slow
def test_noise_has_the_shapes_and_types_asked_for(noise):
    request = request_of(noise["a"].dtype)
    for name, axis in chain_axes(request).items():
        if name != "key":
            chains = () if axis is None else (CHAINS,)
            assert noise[name].shape == (STEPS, *request[name].shape, *chains)
            assert noise[name].dtype == request[name].dtype


def test_every_value_has_its_distribution(noise):
    for values in as_uniforms(noise).swapaxes(0, 1):
        assert stats.kstest(values.ravel(), "uniform").pvalue > LEVEL


@pytest.mark.parametrize("threshold", [2, 3, 4])
def test_both_tails_have_their_weight(noise, threshold):
    for values in (noise["a"], -noise["a"]):
        beyond = int((values > threshold).sum())
        assert stats.binomtest(beyond, values.size, stats.norm.sf(threshold)).pvalue > LEVEL


def test_values_steps_and_chains_are_independent(noise):
    values = as_uniforms(noise) - 0.5
    neighbours = np.concatenate([values[1:, :, 1:], values[:-1, :, 1:], values[1:, :, :-1]], 1)
    rows = neighbours.swapaxes(0, 1).reshape(neighbours.shape[1], -1)
    # A value and its size are uncorrelated, and sizes show a radius that two normals share.
    correlations = np.corrcoef(np.concatenate([rows, abs(rows)]))
    pairs = correlations[np.triu_indices_from(correlations, 1)]
    assert abs(pairs).max() * np.sqrt(rows.shape[1]) < stats.norm.isf(LEVEL / pairs.size / 2)


def test_jitter_covers_the_interval_more_evenly_than_chance(noise):
    assert np.diff([0, *np.sort(noise["jitter"]), 1]).max() < 2 / STEPS


@pytest.mark.slow
def test_noise_depends_on_the_chain_and_the_step_alone(noise):
    # Three chains are laid out otherwise than many, and their tile starts elsewhere.
    few = draw(noise["a"].dtype, range(100, 103), 50, 7)
    for name, values in few.items():
        expected = noise[name][50:57] if name == "jitter" else noise[name][50:57, ..., 100:103]
        np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize("chains", [3, 20])
def test_chains_can_read_steps_of_their_own(chains):
    keys, steps = chain_keys(as_seed(0), np.arange(chains)), np.arange(chains) * 2 % 5

    @jax.jit
    def read(steps):
        return rows_at(make_tile(Noise("key", (2,)), keys, np.uint32(9), 5), steps, chains)[0]

    words = threefry(keys, (9 + steps).astype(np.uint32), np.arange(2, dtype=np.uint32)[:, None])
    np.testing.assert_array_equal(read(steps), np.stack(words, -1))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-6), (np.float64, 1e-13)])
def test_the_series_agree_with_numpy_on_ordinary_and_extreme_words(dtype, tolerance):
    ordinary = np.random.default_rng(0).integers(0, 2**32, (2, 20_000), np.uint32)
    ordinary[0] >>= np.arange(20_000, dtype=np.uint32) % 32
    first, second = np.hstack([ordinary, np.reshape(np.meshgrid(*[EXTREME_WORDS] * 2), (2, -1))])

    def shape(*words):
        kinds = ("log_uniform", "normal")
        return *(_shape_words(k, np.dtype(dtype), *words) for k in kinds), open_unit(
            words[1], dtype
        )

    with jax.enable_x64(dtype == np.float64):
        log, pair, uniform = jax.device_get(jax.jit(shape)(first, second))
    assert 0 < uniform.min() == 1 - uniform.max()
    unit = (((first >> 1).astype(dtype) + 0.5) * 2.0**-31).astype(float)
    np.testing.assert_allclose(log, np.log(unit), rtol=tolerance)
    radius, angle = np.sqrt(-2 * np.log(unit)), (uniform.astype(float) - 0.5) * np.pi
    expected = radius * (np.sin(angle) + 1j * np.where(second & 1, 1, -1) * np.cos(angle))
    np.testing.assert_allclose(pair, expected, rtol=tolerance)
    assert abs(pair).max() > 6.6
