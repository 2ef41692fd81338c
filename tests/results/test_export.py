import json
import tracemalloc
import warnings

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from jmcmc.results import export
from jmcmc.results.run import Run


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def example(chains=4, draws=50, **fields):
    mu = normal(chains, draws)
    return Run(
        draws={"mu": mu, "theta": normal(chains, draws, 3)},
        derived={"positive": mu > 0},
        stats={"lp": -(mu**2) / 2, "diverging": mu > 2, "mu.acceptance_rate": mu * 0},
        log_likelihood=stats.norm.logpdf(np.linspace(-1, 1, 5), 0.1 * mu[..., None]),
        **fields,
    )


@pytest.mark.parametrize("shape", [(1, 500), (2000, 10), (7, 7)])
def test_axes_are_right_and_nothing_warns(shape, tmp_path):
    run = example(*shape, first_chain=10)
    labels = {"coords": {"school": ["A", "Bé", "C"]}, "dims": {"theta": ["school"]}}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run.save(tmp_path / "new" / "run.nc", **labels)
        exported = run.to_arviz(**labels)
    assert type(exported).__name__ == ("InferenceData" if az.__version__ < "1" else "DataTree")
    for data in exported, az.from_netcdf(tmp_path / "new" / "run.nc"):
        theta = data.posterior["theta"]
        assert theta.dims == ("chain", "draw", "school")
        np.testing.assert_array_equal(theta.sel(school="Bé", chain=10), run.draws["theta"][0, :, 1])
        np.testing.assert_array_equal(
            data.sample_stats["diverging"].values, run.stats["diverging"], strict=True
        )


@pytest.mark.slow
def test_arviz_can_summarise_plot_and_cross_validate():
    run = example(draws=200)
    data = run.to_arviz()
    table = az.summary(data, var_names=["mu", "theta"], round_to=6)
    np.testing.assert_allclose(table["mean"], run.summary()["mean"][table.index], atol=1e-5)
    loo = az.loo(data)
    importance = -np.log(np.exp(-run.log_likelihood).mean(axis=(0, 1))).sum()
    elpd = loo.elpd_loo if az.__version__ < "1" else loo.elpd
    assert elpd == pytest.approx(importance, abs=0.01)
    az.plot_trace(data.sel(chain=[0, 1]), var_names=["mu"])
    assert plt.gcf().axes[0].lines
    plt.close("all")


def test_attributes_and_burn_in_survive_a_file(tmp_path):
    settings = {"thin": np.int64(2), "data": None, "flag": True, "kernel": {"scale": 0.5}}
    run = example(
        burn_in=9,
        seed=jax.random.key(7),
        complete=False,
        warnings=["é is stuck"],
        settings=settings,
        burn_in_draws={"mu": normal(4, 9)},
        burn_in_stats={"lp": normal(4, 9)},
    )
    run.save(tmp_path / "run.nc")
    data = az.from_netcdf(tmp_path / "run.nc")
    for attrs in data.attrs, data.posterior.attrs:
        assert (attrs["jmcmc_format"], attrs["burn_in"]) == (1, 9)
        names = "complete", "converged", "seed", "warnings", "settings"
        found = [json.loads(attrs[name]) for name in names]
        assert found == [False, None, [0, 7], run.warnings, settings]
    np.testing.assert_array_equal(data.warmup_posterior["mu"], run.burn_in_draws["mu"])
    assert (data.warmup_sample_stats.sizes["draw"], data.posterior.sizes["draw"]) == (9, 50)


def test_awkward_names_and_types_read_back(tmp_path):
    names = {"chain": "chain__", "chain_": "chain_", "draw": "draw_", "m/s": "m_s", "é": "é"}
    names |= {"é_dim_0": "é_dim_0", "": "_", ".": "._"}
    types = [np.float16, jax.numpy.bfloat16, np.int32, np.uint8] * 2
    draws = {n: np.full((2, 3, 2), i, types[i]) for i, n in enumerate(names)}
    Run(draws=draws).save(tmp_path / "run.nc")
    posterior = az.from_netcdf(tmp_path / "run.nc").posterior
    for value, name in enumerate(names.values()):
        np.testing.assert_array_equal(posterior[name], np.full((2, 3, 2), value))


def test_a_bare_position_and_log_likelihood_keep_their_own_axes():
    run = Run(draws=normal(2, 5, 2), log_likelihood=normal(2, 5, 7))
    data = run.to_arviz(coords={"x_dim_0": ["a", "b"]})
    assert data.posterior["x_dim_0"].values.tolist() == ["a", "b"]
    assert data.log_likelihood["x"].shape == (2, 5, 7)


@pytest.mark.parametrize("chains", [2, 64])
def test_draws_on_disk_are_never_loaded_whole(tmp_path, monkeypatch, chains):
    monkeypatch.setattr(export, "SLAB_VALUES", 2**18)
    disk = np.memmap(tmp_path / "draws", np.float32, "w+", shape=(4096 // chains, chains, 500))
    disk[..., 5] = normal(*disk.shape[:2])
    run = Run(draws=disk.swapaxes(0, 1))
    assert np.shares_memory(run.to_arviz().posterior["x"].data, disk)
    example().save(tmp_path / "imports.nc")
    tracemalloc.start()
    run.save(tmp_path / "run.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < disk.nbytes / 2
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "run.nc").posterior["x"], run.draws)


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    path = tmp_path / "run.nc"
    path.write_text("earlier")
    monkeypatch.setattr(export, "_write_variable", full_disk)
    with pytest.raises(OSError, match="No space"):
        example().save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"
    with pytest.raises(ValueError, match="folder"):
        example().save(tmp_path)


@pytest.mark.parametrize(
    ("coords", "dims", "message"),
    [
        (None, {"thetta": ["s"]}, "Did you mean 'theta'"),
        (None, {"theta": ["chain", "draw", "s"]}, "leaving out chain and draw"),
        (None, {"theta": ["mu"]}, "cannot name an axis"),
        (None, {"theta": ["s"], "x": ["s"]}, "length 3 in 'theta' but 5"),
        (None, {"theta": [0]}, "list of strings"),
        (None, ["s"], "must be a dict"),
        ({"s": [1, 2]}, {"theta": "s"}, "3 labels"),
        ({"s": [1, 2, 3]}, None, "no variable's axis"),
    ],
)
def test_label_mistakes_are_explained(coords, dims, message):
    with pytest.raises((ValueError, TypeError), match=message):
        example().to_arviz(coords, dims)


def test_a_derived_name_may_not_hide_a_parameter():
    with pytest.raises(ValueError, match="'x' names both"):
        Run(draws=normal(2, 5), derived={"x": normal(2, 5)}).to_arviz()
