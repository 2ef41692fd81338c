"""Derived values of every type go through every way of keeping and showing a run."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from jmcmc.results.report import write_report
from jmcmc.results.summary import summarise_file
from tests.sampler.runs import WALK, sample

ROWS = ["x[0]", "x[1]", "brain", "count", "flag", "half", "v.real[0]", "v.real[1]"]
ROWS += ["v.imag[0]", "v.imag[1]", "z.real", "z.imag"]


def derived(x):
    return {
        "brain": x[0].astype(jnp.bfloat16),
        "count": (x[0] > 0).astype(jnp.uint32),
        "empty": x[:0],
        "flag": x[0] > 0,
        "half": x[1].astype(jnp.float16),
        "v": jax.lax.complex(x, 2 * x),
        "z": jax.lax.complex(x[1], x[0]),
    }


def pointwise(x):
    return {"wave": jnp.exp(1j * x), "none": x[:0]}


ODD = WALK | {"derived": derived, "chains": 40, "draws": 100}


def assert_right_rows(table, draws):
    a, b = np.moveaxis(draws, -1, 0)
    values = [a, b, a.astype(jnp.bfloat16), a > 0, a > 0, b.astype(np.float16)]
    values = np.array([*values, a, b, 2 * a, 2 * b, b, a], np.float64)
    assert list(table.index) == ROWS
    assert_allclose(table["mean"], values.mean((1, 2)), atol=1e-12)
    assert_allclose(table["sd"], values.std((1, 2), ddof=1))
    assert table.ess["z.imag"] == pytest.approx(table.ess["x[0]"])


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("keep", ["draws", "summary"])
def test_odd_values_are_summarised_and_count_for_min_ess(tmp_path, keep, checkpoint):
    folder = tmp_path if checkpoint else None
    run = sample(ODD, keep=keep, checkpoint=folder, min_ess=1500)
    length = run.settings["draws"]
    assert length > 100 and run.summary().ess.min() >= 1500
    assert_right_rows(run.summary(), sample(ODD, draws=length).draws)


@pytest.mark.slow
def test_odd_values_are_saved_and_drawn(tmp_path):
    run = sample(ODD, log_likelihood=pointwise, checkpoint=tmp_path / "run")
    run.save(tmp_path / "run.nc")
    assert_right_rows(summarise_file(tmp_path / "run.nc"), run.draws)
    opened = [jmcmc.open_draws(tmp_path / name) for name in ("run", "run.nc")]
    for data in *opened, run.to_arviz(), az.from_netcdf(tmp_path / "run.nc"):
        assert_array_equal(data.posterior["v"].values, run.derived["v"], strict=True)
        assert_array_equal(data.log_likelihood["wave"], run.log_likelihood["wave"])
        assert data.posterior["empty"].shape == (40, 100, 0)
    assert {"z.real", "v.imag[0]"} <= {axes.get_title("left") for axes in run.plot().axes}
    write_report(tmp_path / "r.html", title="", tables={"": run.summary()})
    assert "z.imag" in (tmp_path / "r.html").read_text()


def test_wide_integers_and_names_that_are_taken(tmp_path):
    x = np.arange(8.0).reshape(2, 4)
    big = np.uint64(2**63) + (x * 2**40).astype(np.uint64)
    run = jmcmc.Run(draws=x, derived={"big": big, "z": x + 2j * x, "z.real": -x})
    expected = {"x": 3.5, "big": 2**63 + 3.5 * 2**40, "z.real_": 3.5, "z.imag": 7, "z.real": -3.5}
    assert run.summary()["mean"].to_dict() == expected
    assert len(run.plot().axes) == 10
    run.save(tmp_path / "run.nc")
    assert_array_equal(
        jmcmc.open_draws(tmp_path / "run.nc").posterior["big"].values, big, strict=True
    )


def test_a_complex_expectation_describes_each_part():
    x = np.random.default_rng(0).normal(size=(4, 100)).astype(np.float32)
    run = jmcmc.Run(draws=x)
    wave = run.expectation(lambda x: jnp.exp(1j * x))
    assert wave.value == pytest.approx(np.exp(1j * x).mean(), rel=1e-5)
    for part, values in (np.real, np.cos(x)), (np.imag, np.sin(x)):
        assert part(wave.ess) == pytest.approx(float(az.ess(values, method="mean")), rel=1e-4)
    errors = run.expectation(lambda x: jnp.stack([x + 0j])).mcse
    assert errors.real == run.expectation(lambda x: x).mcse and np.isnan(errors.imag).all()


def test_random_keys_are_refused_by_name():
    for argument in "derived", "log_likelihood":
        with pytest.raises(TypeError, match="'k' is a random key"):
            sample(WALK, **{argument: lambda x: {"k": jax.random.key(0)}})
    with pytest.raises(TypeError, match="f returns is a random key"):
        jmcmc.Run(draws=np.ones((2, 2), np.int32)).expectation(jax.random.key)
