"""The weights of the unbiased estimator, its sums, and the bound as a function of meeting times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jmcmc import SamplingWarning
from jmcmc.coupling.bound import MixingBound
from jmcmc.coupling.pair import Plan, Sum, correction_weight
from jmcmc.model.arrays import rounded_up


def test_weights_of_a_worked_example():
    plan = Plan(lag=3, patience=0, first=2, last=6)
    assert correction_weight(np.arange(5, 14), plan).tolist() == [1, 1, 1, 2, 2, 1, 2, 2, 1]


@given(st.integers(1, 9), st.integers(1, 12), st.integers(0, 20))
def test_weights_count_the_lags_back_into_the_average(lag, first, more):
    steps, averaged = np.arange(1, 80), np.arange(first, first + more + 1)
    back = steps[:, None] - averaged
    expected = ((back > 0) & (back % lag == 0)).sum(1)
    assert (correction_weight(steps, Plan(lag, 0, first, first + more)) == expected).all()


def test_sums_keep_their_digits_in_float32():
    term, count = np.float32(0.1), 2_000_000
    add = jax.jit(lambda t: jax.lax.fori_loop(0, count, lambda _, s: s.plus(t), Sum(0 * t, 0 * t)))
    assert Sum(*map(np.asarray, add(jnp.asarray(term)))).value() == pytest.approx(
        count * float(term)
    )


@given(st.integers(1, 10**6))
def test_numbers_of_chains_are_rounded_up_a_little(count):
    assert count <= rounded_up(count) < (2 if count < 128 else 1.5) * count + 1
    assert rounded_up(rounded_up(count)) == rounded_up(count)


def test_bound_from_meeting_times():
    bound = MixingBound(np.repeat([12.0, 14.0, 16.0, 25.0], 25), lag=10)
    assert bound.tv([0, 2, 4, 5, 6, 15]).tolist() == [1.25, 1.0, 0.75, 0.5, 0.25, 0.0]
    assert bound.tv_error(6) == pytest.approx(np.sqrt(0.25 * 0.75 / 99))
    assert bound.tv_error(15) > 0
    assert [bound.burn_in(tolerance) for tolerance in (0.65, 0.55, 0.3)] == [5, 6, 15]
    with pytest.warns(SamplingWarning, match="100 pairs are too few.*3,000"):
        bound.burn_in(0.001)
    with pytest.raises(ValueError, match="at least 0"):
        bound.tv(-1)
    with pytest.raises(ValueError, match="between 0 and 1"):
        bound.burn_in(0)


def test_one_unmet_pair_leaves_no_bound():
    bound = MixingBound(np.array([12.0, np.inf, 13.0]), lag=10)
    assert (bound.unmet, bound.tv(1000)) == (1, np.inf)
    with pytest.raises(ValueError, match="1 of 3 coupled pairs never met"):
        bound.burn_in(0.5)
    assert "No bound" in bound.plot().axes[0].texts[0].get_text()
