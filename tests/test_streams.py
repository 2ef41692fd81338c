import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32

from jmcmc.streams import as_seed, chain_keys, fresh_seed, side_seed, start_keys, threefry


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        # Random123's known answers for Threefry-2x32 with 20 rounds.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_answers(key, counter, expected):
    key, counter = np.array([key, counter], np.uint32)[..., None]
    assert np.concatenate(threefry(key, *counter)).tolist() == list(expected)


def test_threefry_is_jaxs_own_in_numpy_and_under_jit():
    words = np.random.default_rng(0).integers(0, 2**32, 2002, np.uint32)
    key, counters = words[:2], words[2:]
    expected = threefry_2x32(key, counters)
    for function in (threefry, jax.jit(threefry)):
        got = function(key[:, None], *counters.reshape(2, -1))
        np.testing.assert_array_equal(np.concatenate(got), expected)


@given(st.integers(-(2**63), 2**64 - 1))
def test_a_seed_keeps_all_its_bits(seed):
    high, low = as_seed(seed).tolist()
    assert high * 2**32 + low == seed % 2**64


def test_an_integer_and_its_jax_keys_are_one_seed():
    for seed in (np.int8(7), jax.random.key(7), jax.random.PRNGKey(7)):
        assert as_seed(seed).tolist() == [0, 7]
    assert jax.jit(as_seed)(jax.random.key(7)).tolist() == [0, 7]


def test_every_word_of_a_long_key_counts():
    seeds = {tuple(as_seed(row)) for row in np.eye(5, 4, dtype=np.uint32)}
    assert len(seeds) == 5
    assert as_seed(jax.random.key(7, impl="rbg")).shape == (2,)


@pytest.mark.parametrize("seed", [1.5, "1", True, None, np.zeros(2), np.zeros((3, 2), np.uint32)])
def test_other_things_are_no_seeds(seed):
    with pytest.raises(TypeError, match="integer seed or one JAX key"):
        as_seed(seed)


@pytest.mark.parametrize("seed", [2**64, -(2**63) - 1])
def test_a_seed_too_long_is_refused(seed):
    with pytest.raises(ValueError, match="64 bits"):
        as_seed(seed)


def test_fresh_seeds_differ_and_survive_json():
    seeds = {fresh_seed() for _ in range(10)}
    assert len(seeds) == 10
    assert all(int(float(seed)) == seed for seed in seeds)


def test_no_two_uses_share_a_key():
    chains, keys = np.arange(100), []
    for words in map(as_seed, (0, 1, 2**32)):
        keys += [chain_keys(words, chains, epoch) for epoch in range(3)]
        keys += [start_keys(words, chains, attempt) for attempt in range(3)]
        keys += [side_seed(words, purpose)[:, None] for purpose in range(3)]
    keys = np.hstack(keys)
    assert np.unique(keys, axis=1).shape == keys.shape


def test_a_chains_key_depends_on_its_number_alone():
    words = as_seed(3)
    some = jax.jit(chain_keys)(words, jnp.arange(40, 50))
    np.testing.assert_array_equal(some, chain_keys(words, np.arange(100))[:, 40:50])
