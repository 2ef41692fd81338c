import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmcmc.diagnostics.moments import Moments
from jmcmc.results.cost import Cost, Work
from jmcmc.results.run import Run


def test_cost_totals_do_not_overflow():
    work = Work(np.int32(2**31 - 1), 2, 3)
    cost = Cost(burn_in=work, sampling=work + Work(1, 10, 100))
    assert (cost.transitions, cost.density_evals, cost.gradient_evals) == (2**32 - 1, 14, 106)


def test_expectation_of_arrays_and_booleans_over_uneven_batches():
    x = np.random.default_rng(0).normal(size=(9, 1001, 2)).astype(np.float32).swapaxes(0, 1)
    run = Run(draws={"x": x})
    squares = run.expectation(lambda p: jnp.outer(p["x"], p["x"]))
    np.testing.assert_allclose(squares.value, np.einsum("cdi,cdj->ij", x, x) / 9009, atol=1e-5)
    assert squares.mcse.shape == squares.ess.shape == (2, 2)
    positive = run.expectation(lambda p: p["x"][0] > 0)
    assert positive.value == (x[..., 0] > 0).mean()
    assert positive.mcse == pytest.approx(0.5 / np.sqrt(9009), rel=4 / np.sqrt(2000))


def test_expectation_keeps_float64_when_it_is_off():
    draws = 1e9 + np.arange(8.0).reshape(2, 4)
    with jax.enable_x64(False):
        assert Run(draws=draws).expectation(lambda x: x - 1e9).value == 3.5
        assert jnp.zeros(()).dtype == np.float32


@pytest.mark.parametrize(
    ("f", "message"),
    [(3, "function"), (lambda x: 1 if x > 0 else 0, "jnp.where"), (lambda x: None, "no value")],
)
def test_expectation_explains_a_bad_function(f, message):
    with pytest.raises(TypeError, match=message):
        Run(draws=np.ones((2, 2))).expectation(f)


def test_methods_that_need_draws_say_so(tmp_path):
    run = Run(moments=Moments.empty(3, 1), moment_names=["x"])
    assert "chains=3, draws=0" in repr(run)
    for call in run.to_arviz, run.plot, lambda: run.expectation(abs), lambda: run.save(tmp_path):
        with pytest.raises(ValueError, match='keep="summary"'):
            call()
    with pytest.raises(ValueError, match="before its first"):
        Run(draws=np.empty((3, 0))).expectation(abs)


def test_extend_checks_and_delegates():
    run = Run(draws=np.ones((1, 2)), _continue=lambda more: Run(draws=np.ones((1, 2 + more))))
    assert run.extend(3).draws.shape == (1, 5)
    with pytest.raises(ValueError, match="at least 1"):
        run.extend(0)
    with pytest.raises(TypeError, match="integer"):
        run.extend(2.5)
    with pytest.raises(ValueError, match="no sampler state"):
        run.extend(1).extend(1)


SWITCHES = {
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "jit": jax.disable_jit,
    "device": lambda: jax.default_device(jax.devices()[-1]),
    "transfer": lambda: jax.transfer_guard("disallow"),
    "explicit transfer": lambda: jax.transfer_guard("disallow_explicit"),
}


@pytest.mark.parametrize("switch", SWITCHES.values(), ids=SWITCHES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_expectation_under_jaxs_switches(switch, dtype):
    x, weights = np.arange(24, dtype=dtype).reshape(3, 4, 2), np.array([1, 2], dtype)
    with switch():
        found = Run(draws=x).expectation(lambda x: (x @ weights, x[0] > 11, 1.5)).value
    assert found == (35, 0.5, 1.5)


def test_expectation_sees_what_its_function_reads_now():
    class Shifted:
        scale, shift = 1.0, np.zeros(1)

        def __call__(self, x):
            return self.scale * x + self.shift.sum()

    run, f = Run(draws=np.ones((2, 2))), Shifted()
    assert run.expectation(f).value == 1
    f.shift.fill(5)
    assert run.expectation(f).value == 6
    Shifted.scale = 3.0
    assert run.expectation(f).value == 8
