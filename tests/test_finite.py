from itertools import accumulate

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jmcmc.finite import FiniteChain
from tests.results.compiling import unoptimised  # noqa: F401

RAMP = np.arange(1, 31)


def ring(size, forward=0.5):
    shift = np.roll(np.eye(size), 1, axis=1)
    return FiniteChain(forward * shift + (1 - forward) * shift.T)


def two_states(up, down):
    return FiniteChain([[1 - up, up], [down, 1 - down]])


def ramp_chain():
    return FiniteChain.metropolis_hastings(RAMP, np.full((30, 30), 1 / 30))


def test_ring_of_five():
    chain = ring(5)
    assert_allclose(chain.stationary, 0.2)
    assert_allclose(chain.eigenvalues, [1, 0.30902, 0.30902, -0.80902, -0.80902], atol=5e-6)
    assert_allclose(chain.tv(0, [1, 2, 5, 10, 20]), [0.6, 0.4, 0.225, 0.07773, 0.00934], atol=5e-6)
    assert chain.spectral_gap == pytest.approx(1 - 0.80902, abs=5e-6)
    assert (chain.period, chain.is_irreducible, chain.is_reversible) == (1, True, True)
    assert [chain.mixing_time(eps) for eps in (0.8, 0.6, 0.4, 0.01)] == [0, 1, 2, 20]


def test_ring_of_four_never_converges():
    chain = ring(4)
    assert (chain.period, chain.spectral_gap) == (2, 0)
    assert_allclose(chain.stationary, 0.25)
    assert_allclose(chain.tv(0, [1, 100, 10**15 + 1]), 0.5)
    with pytest.raises(ValueError, match="never mixes.*period 2"):
        chain.mixing_time(0.25)
    assert chain.mixing_time(0.01, start=[0.5, 0.5, 0, 0]) == 1


def test_independence_sampler_on_the_ramp():
    chain = ramp_chain()
    assert chain.stationary @ RAMP == pytest.approx(61 / 3)
    acceptance = chain.stationary @ (1 - np.diag(chain.matrix)) + 1 / 30
    assert acceptance == pytest.approx(0.67778, abs=5e-6)
    assert (30 * chain.stationary).max() == pytest.approx(60 / 31)
    assert chain.eigenvalues[1] == pytest.approx(1 - 31 / 60)
    assert_allclose(chain.tv(0, [1, 2, 5]), [0.24194, 0.08724, 0.006095], rtol=1e-4)


def test_burn_in_of_a_random_walk_on_a_grid():
    grid = np.linspace(-7, 14, 421)
    proposal = stats.norm.pdf(grid[:, None], grid, 0.5) * 0.05
    proposal += np.diag(1 - proposal.sum(axis=1))
    chain = FiniteChain.metropolis_hastings(stats.norm.pdf(grid), proposal)
    assert_allclose(chain.stationary, 0.05 * stats.norm.pdf(grid), rtol=1e-9)
    assert_allclose(chain.marginal(340, [30, 60]) @ grid, [4.452, 0.855], atol=0.01)
    assert chain.mixing_time(0.01, start=340) == 103


def test_a_drifting_ring_is_not_reversible():
    chain = ring(3, forward=0.9)
    assert not chain.is_reversible and not chain.detailed_balance()
    assert_allclose(chain.eigenvalues, [1, -0.5 + 0.4j * 3**0.5, -0.5 - 0.4j * 3**0.5])
    assert chain.spectral_gap == pytest.approx(1 - 0.73**0.5)


def test_detailed_balance_under_given_weights():
    assert ramp_chain().detailed_balance(RAMP)
    assert not ramp_chain().detailed_balance(RAMP**1.001)


def test_an_absorbing_state():
    chain = two_states(0.5, 0)
    assert (chain.is_irreducible, chain.period, chain.spectral_gap) == (False, 1, 0.5)
    assert_allclose(chain.stationary, [0, 1])
    assert (chain.mixing_time(0.01), chain.mixing_time(0.01, start=1)) == (7, 0)
    assert chain.asymptotic_variance([5, 1]) == 0


def test_several_closed_classes():
    chain = FiniteChain([[1, 0, 0], [0.25, 0.5, 0.25], [0, 0, 1]])
    assert_allclose(chain.stationary_laws, [[1, 0, 0], [0, 0, 1]])
    assert_allclose(chain.marginal(1, 10**6), [0.5, 0, 0.5])
    assert (chain.spectral_gap, chain.is_irreducible) == (0, False)
    for ask in (
        lambda: chain.stationary,
        lambda: chain.tv(0, 1),
        lambda: chain.mixing_time(0.1),
        lambda: chain.asymptotic_variance([0, 1, 2]),
    ):
        with pytest.raises(ValueError, match=r"not unique.*\{0\}, \{2\}"):
            ask()


def test_period_of_separate_and_of_joined_cycles():
    assert FiniteChain(np.eye(5)[[1, 0, 3, 4, 2]]).period == 6
    assert FiniteChain([[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]]).period == 1


def test_one_state():
    chain = FiniteChain([[1]])
    assert (chain.period, chain.spectral_gap, chain.mixing_time(0.01)) == (1, 1, 0)
    assert chain.is_irreducible and chain.is_reversible
    assert (chain.tv(0, 3), chain.asymptotic_variance([2])) == (0, 0)


def test_nearly_separate_states_keep_their_precision():
    chain = two_states(1e-14, 3e-14)
    assert_allclose(chain.stationary, [0.75, 0.25], rtol=1e-12)
    assert chain.mixing_time(0.01) == pytest.approx(np.log(75) / 4e-14, rel=1e-6)
    assert chain.asymptotic_variance([0, 1]) == pytest.approx(3 / 16 * 2 / 4e-14, rel=1e-9)
    with pytest.raises(ValueError, match="has not mixed"):
        two_states(1e-30, 1e-30).mixing_time()


@pytest.mark.parametrize(("up", "down"), [(0.1, 0.3), (0.9, 0.7), (1, 1)])
def test_asymptotic_variance_has_the_autoregressive_form(up, down):
    rho, variance = 1 - up - down, up * down / (up + down) ** 2
    expected = pytest.approx(variance * (1 + rho) / (1 - rho))
    assert two_states(up, down).asymptotic_variance([0, 1]) == expected
    assert two_states(up, down).asymptotic_variance(lambda state: state + 7) == expected


@pytest.mark.slow
@given(st.integers(2, 7), st.integers(0, 2**32 - 1))
def test_random_chains_agree_with_brute_force(size, seed):
    rng = np.random.default_rng(seed)
    matrix, f = rng.dirichlet(np.ones(size), size) * 0.9 + 0.1 / size, rng.normal(size=size)
    chain = FiniteChain(matrix)
    powers = np.array(list(accumulate([matrix] * 249, np.matmul, initial=np.eye(size))))
    law = powers[-1, 0]
    assert_allclose(chain.stationary, law)
    times = np.array([[40, 0], [3, 3]])
    assert_allclose(chain.marginal(1, times), powers[times, 1])
    worst = 0.5 * np.abs(powers - law).sum(axis=2).max(axis=1)
    assert chain.mixing_time(1e-4) == np.argmax(worst <= 1e-4)
    covariances = powers @ (f - law @ f) @ (law * (f - law @ f))
    assert chain.asymptotic_variance(f) == pytest.approx(2 * covariances.sum() - covariances[0])

    weights = np.exp(20 * f)
    corrected = FiniteChain.metropolis_hastings(weights, matrix)
    assert_allclose(corrected.stationary, weights / weights.sum(), rtol=1e-9)
    assert corrected.is_reversible


def test_metropolis_hastings_edge_cases():
    assert FiniteChain.metropolis_hastings(np.full(6, 0.1), ring(6).matrix).period == 2
    holed = FiniteChain.metropolis_hastings([0, 0, 0, 1, 3], ring(5).matrix)
    assert_allclose(holed.stationary, [0, 0, 0, 0.25, 0.75])
    one_way = FiniteChain.metropolis_hastings([1, 2, 3], ring(3, forward=1).matrix)
    assert_allclose(one_way.matrix, np.eye(3))


def test_the_chain_keeps_its_own_matrix():
    matrix = np.full((3, 3), 1 / 3, np.float32)
    chain = FiniteChain(matrix)
    matrix[0] = 0
    assert_allclose(chain.matrix, 1 / 3, rtol=1e-15)
    with pytest.raises(ValueError, match="read-only"):
        chain.stationary[0] = 1


def test_the_kernel_simulates_the_chain():
    chain = FiniteChain([[0, 0.3, 0.7, 0], [0.5, 0.5, 0, 0], [0.1, 0.2, 0.7, 0], [0, 0, 0, 1]])
    kernel = chain.kernel().bind(lambda state: 0.0)

    simulate = jax.jit(jax.vmap(lambda start, key: kernel(kernel.init(start), key).position))
    first, second = (
        jax.random.wrap_key_data(seeds)
        for seeds in np.random.default_rng(0).integers(2**32, size=(2, 20_000, 2), dtype=np.uint32)
    )
    starts = np.zeros(20_000, np.int32)
    counts = np.bincount(simulate(simulate(starts, first), second))
    assert stats.chisquare(counts, 20_000 * chain.marginal(0, 2)[:3]).pvalue > 1e-6
    assert np.all(np.asarray(simulate(starts + 4, first)) == 4)
    with pytest.raises(TypeError, match="one integer"):
        simulate(starts * 1.0, first)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda: FiniteChain([[0.9, 0.3], [0.1, 0.7]]), ValueError, "transpose"),
        (lambda: FiniteChain([[0.5, 0.5], [0.2, 0.7]]), ValueError, "row 1 sums to 0.9. Divide"),
        (lambda: FiniteChain([[1.5, -0.5], [0, 1]]), ValueError, r"\[0, 1\] is -0.5"),
        (lambda: FiniteChain([[np.nan]]), ValueError, "finite"),
        (lambda: FiniteChain([[0.5, 0.5]]), ValueError, "square"),
        (lambda: FiniteChain([[1], [0.5, 0.5]]), ValueError, "square"),
        (lambda: FiniteChain.metropolis_hastings([-1, -2], np.eye(2)), ValueError, "logarithms"),
        (lambda: FiniteChain.metropolis_hastings([1], np.eye(2)), ValueError, "each of 2"),
        (lambda: ring(3).marginal(-1, 1), ValueError, "from 0 to 2"),
        (lambda: ring(3).marginal(1.0, 1), TypeError, "index"),
        (lambda: ring(3).marginal([1, 1, 1], 1), ValueError, "sum to 1"),
        (lambda: ring(3).marginal(0, -1), ValueError, "negative"),
        (lambda: ring(3).tv(0, 1.5), TypeError, "integer"),
        (lambda: ring(3).mixing_time(0), ValueError, "eps"),
        (lambda: ring(3).asymptotic_variance([1, 2]), ValueError, "each of 3"),
        (lambda: ring(3).asymptotic_variance([1, 2, np.inf]), ValueError, "states 2"),
    ],
)
def test_bad_input(ask, error, message):
    with pytest.raises(error, match=message):
        ask()
