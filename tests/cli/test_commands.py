"""The commands from end to end."""

import json
from dataclasses import replace
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import gammaln, softmax

import jmcmc
from jmcmc.cli.config import read_config
from jmcmc.cli.problem import read_problem
from jmcmc.cli.user_code import UserCode
from jmcmc.comparison.result import Comparison

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
MODEL = "def logdensity(position, data):\n    return -0.5 * ((data['y'] - position['mu'])**2).sum()"
CONFIG = """
[model]
logdensity = "model.py:logdensity"
data = "a.csv"
[init]
mu = 2
[kernel]
name = "random_walk"
scale = 1.0
[run]
chains = 64
draws = 50
burn_in = 50
[compare]
budget = 2e3
replicates = 20
truth = 2.5
f = "mu"
[strategies."<long>"]
name = "single_chain"
burn_in = 50
"""


@pytest.fixture(autouse=True)
def blank_figures(monkeypatch):
    """Drawing is most of a small run's time, and has tests of its own."""
    for name in ("results.run_report.trace_figure", "comparison.result.comparison_figure"):
        monkeypatch.setattr(f"jmcmc.{name}", lambda *_: Figure((1, 1)))
    monkeypatch.setattr(Comparison, "_transient", None)


@pytest.fixture(autouse=True)
def no_compile_cache(monkeypatch):
    """The programs are shared in memory, and the cache on disk has tests of its own."""
    monkeypatch.setattr("jmcmc.cli.commands.use_compile_cache", lambda: None)


@pytest.fixture
def no_checkpoint(monkeypatch):
    """A checkpoint compiles the model once more, which only a test that resumes has use for."""
    sample = jmcmc.sample
    unsaved = wraps(sample)(lambda checkpoint, **arguments: sample(**arguments))
    monkeypatch.setattr(jmcmc, "sample", unsaved)


@pytest.fixture
def run(command, write):
    write("model.py", MODEL)
    write("a.csv", "who;y\na;1,0\nb;2,0\nc;3,0\nd;4,0\nMean;2,5\nSD;1,29\n")
    write("a.toml", CONFIG)
    return lambda *flags, out="out": command("run", "a.toml", "--out", out, *flags)


def saved(name="mu", out="out"):
    with xr.open_dataset(f"{out}/posterior.nc", group="posterior", engine="h5netcdf") as group:
        return group[name].to_numpy()


def assert_mean(name, exact):
    row = pd.read_csv("out/summary.csv", index_col=0).loc[name]
    assert abs(row["mean"] - exact) < 4 * row["mcse"] < row["sd"] / 2


def assert_notice(err):
    assert err.count("a.csv, rows 6 ('Mean'), 7 ('SD'): left out") == 1
    assert "a.csv, rows 6 (&#x27;Mean" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_run_writes_the_posterior_and_summary_reads_it(run, command):
    status, out, err = run("--seed", 0)
    assert status == 0, err
    assert_notice(err)
    assert (saved().shape, saved().dtype) == ((64, 50), np.float64)
    assert_mean("mu", 2.5)
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "<table" in report
    assert "<img" in report
    status, table, _ = command("summary", "out/posterior.nc")
    assert status == 0
    assert table in out


@pytest.mark.slow
def test_a_result_is_kept_extended_or_overwritten(run, write):
    assert run()[0] == 0
    first = saved()
    assert "--overwrite" in run()[2]
    assert run("--draws", 60)[0] == 0
    assert saved().shape == (64, 60)
    np.testing.assert_array_equal(saved()[:, :50], first)

    write("a.csv", "y\n11\n12\n13\n14.0\n")
    status, _, err = run("--draws", 70)
    assert status == 1
    assert "--overwrite" in err
    np.testing.assert_array_equal(saved()[:, :50], first)
    assert run("--overwrite", "--seed", 0)[0] == 0
    assert_mean("mu", 12.5)


@pytest.mark.slow
def test_an_interrupted_run_is_written_and_resumes(run, monkeypatch):
    sample = jmcmc.sample

    def interrupted(*, draws=250, **arguments):
        return replace(sample(draws=20, **arguments), complete=False)

    with monkeypatch.context() as patch:
        patch.setattr(jmcmc, "sample", interrupted)
        assert run("--seed", 1)[0] == 130
    assert saved().shape == (64, 20)
    assert run()[0] == run("--seed", 1, out="unbroken")[0] == 0
    np.testing.assert_array_equal(saved(), saved(out="unbroken"))


def test_an_interrupt_in_burn_in_writes_no_result(run, monkeypatch):
    empty = jmcmc.Run(draws={"mu": np.empty((64, 0))}, complete=False)
    monkeypatch.setattr(jmcmc, "sample", lambda draws=250, **_: empty)
    assert run()[0] == 130
    assert not Path("out/posterior.nc").exists()


def test_a_fault_met_while_sampling_names_its_line(run, write):
    write("model.py", "def logdensity(position, data):\n    return position['sigma']")
    status, _, err = run()
    assert status == 1
    assert "model.py, line 2" in err
    assert "Traceback" not in err


@pytest.mark.slow
def test_a_black_box_is_told_of_a_bad_cell(run, write):
    write("model.py", f"import jmcmc\n{MODEL}\nlogdensity = jmcmc.black_box(logdensity)")
    write("a.csv", "who,y\na,1\nb,\n")
    status, _, err = run()
    assert status == 1
    assert "model.py, line 3: a.csv, row 3, column 'y'" in err


BLACK_BOX = """
import jmcmc

@jmcmc.black_box
def logdensity(position, data):
    assert data["y"].tolist() == [0.1, 4.9, 70.0] and data["y"].dtype == "float64"
    return -0.5 * ((data["y"][data["site"] == 1] - position["mu"]) ** 2).sum()
"""


@pytest.fixture
def black_box(run, write):
    """Run a box that checks that it gets codes and unrounded numbers."""
    write("model.py", BLACK_BOX)
    write("a.csv", "who,site,Y\nAnn,b,0.1\nBo,b,4.9\nCy,a,70\n")

    def black_box(*flags):
        status, out, err = run("--seed", 0, *flags)
        assert status == 0, err
        assert "Codes of 'site'" in out
        assert "Codes of 'who'" not in out
        assert_mean("mu", 2.5)

    return black_box


@pytest.mark.slow
def test_a_black_box_with_only_a_summary_kept(black_box, write):
    write("a.toml", CONFIG.replace("[run]", '[run]\nkeep = "summary"'))
    black_box()
    assert not Path("out/posterior.nc").exists()


@pytest.mark.slow
def test_a_black_box_with_flags_that_replace_the_config(black_box):
    black_box("--chains", 32, "--draws", 60, "--precision", "float32")
    assert (saved().shape, saved().dtype) == ((32, 60), np.float32)


GROUPS = CONFIG.replace("mu = 2", "mu = [0.0, 0.0]").replace(
    'data = "a.csv"', 'data = { path = "a.csv", skip_rows = [2, "x"] }\ndims.mu = ["site"]'
)


@pytest.fixture
def groups(run, write, no_checkpoint):
    write("model.py", MODEL.replace("['mu']", "['mu'][data['site']]"))
    write("a.csv", "site,y\nz,9\n=Zürich,1\n<b>,-1\nx,9\n=Zürich,2\n<b>,-2\n")
    return lambda config: write("a.toml", config) and run("--seed", 0)


@pytest.mark.slow
@pytest.mark.parametrize("has_dims", [True, False])
def test_labels_reach_the_results(groups, command, has_dims):
    status, out, err = groups(GROUPS if has_dims else GROUPS.replace("dims.", "# "))
    assert status == 0, err
    assert_mean("mu[<b>]", -1.5)
    assert "0 = '<b>', 1 = '=Zürich'" in out
    assert "<td>&lt;b&gt;</td>" in Path("out/report.html").read_text(encoding="utf-8")
    with xr.open_datatree("out/posterior.nc", engine="h5netcdf") as tree:
        assert tree["constant_data"]["site"].values.tolist() == ["<b>", "=Zürich"]
        assert tree["constant_data"]["site_code"].values.tolist() == [1, 0, 1, 0]
        assert tree["posterior"]["mu"]["site"].values.tolist() == ["<b>", "=Zürich"]
    assert command("summary", "out/posterior.nc")[0] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.0, 0.0]", "[0.0, 0.0, 0.0]", "'site' has 2 labels"),
        ("dims.mu", "dims.nu", "'nu' is no parameter"),
        ('["site"]', '["y"]', "does not read 'y' as labels"),
        ('["site"]', '["site", "k"]', "one name for each axis"),
    ],
)
def test_bad_dims_are_refused_before_the_run(groups, old, new, message):
    assert message in groups(GROUPS.replace(old, new))[2]
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_numpyro_model_needs_no_start(write):
    write(
        "model.py",
        "import jmcmc, numpyro, numpyro.distributions as dist\n"
        "model = jmcmc.from_numpyro(lambda: numpyro.sample('rate', dist.Gamma(3.0)))",
    )
    config = read_config(write("a.toml", '[model]\nlogdensity = "model.py:model"'))
    assert read_problem(config, UserCode())["init"] == {"rate": 1.0}


def test_summary_refuses_another_kind_of_file(command, write):
    status, _, err = command("summary", write("a.nc", "mean,sd\n"))
    assert status == 1
    assert "a.nc" in err


@pytest.mark.slow
@pytest.mark.usefixtures("run")
def test_compare(command):
    status, out, err = command("compare", "a.toml", "--out", "out", "--seed", 0)
    assert status == 0, err
    assert_notice(err)
    assert "<long>" in out
    # One draw alone would err by the posterior's sd, 0.5.
    assert 0 < pd.read_csv("out/comparison.csv", index_col=0).loc["<long>", "rmse"] < 0.1
    assert "&lt;long&gt;" in Path("out/report.html").read_text(encoding="utf-8")
    assert "--overwrite" in command("compare", "a.toml", "--out", "out")[2]


@pytest.mark.slow
def test_compare_needs_no_strategies_and_takes_a_kernel_for_each(write, command):
    write("model.py", MODEL), write("a.csv", "y\n1\n2\n3\n4\n")
    write("bare.toml", CONFIG.partition("[compare]")[0])
    status, out, err = command("compare", "bare.toml", "--out", "bare", "--replicates", 4)
    assert status == 0, err
    assert out.startswith("Use '") and len(pd.read_csv("bare/comparison.csv")) == 5
    write("two.toml", f'{CONFIG}kernel = {{ name = "hmc", steps = 4 }}\n')
    status, _, err = command("compare", "two.toml", "--out", "two", "--cost", "evaluations")
    assert status == 0, err
    row = pd.read_csv("two/comparison.csv").iloc[0]
    assert row.evaluations == pytest.approx(2000, rel=0.1) and row.transitions < 1000


def change_point_mean():
    """Each rate has a gamma posterior given the change, so it integrates out."""
    counts = np.array(json.loads((CONFIGS / "data/counts.json").read_text())["counts"])
    changes = np.arange(1, 20)
    before = counts.cumsum()[:-1]
    evidence = lambda total, n: gammaln(total + 1) - (total + 1) * np.log(n + 1 / 5)
    weights = softmax(evidence(before, changes) + evidence(counts.sum() - before, 20 - changes))
    return weights @ changes


def normal_model_mean(design, y, prior_sd, noise_variances, log_prior):
    """Mean of normal linear coefficients, by quadrature over a grid of noise variances."""
    means, weights = [], []
    for noise in noise_variances:
        covariance = prior_sd**2 * design @ design.T + np.diag(noise)
        solved = np.linalg.solve(covariance, y)
        means.append(prior_sd**2 * design.T @ solved)
        weights.append(-0.5 * (y @ solved + np.linalg.slogdet(covariance)[1]))
    return softmax(np.array(weights) + log_prior) @ np.array(means)


def schools_mean():
    table = pd.read_csv(CONFIGS / "data/eight_schools.csv")
    tau = np.arange(0.025, 100, 0.05)
    noise = tau[:, None] ** 2 + table["standard_error"].to_numpy() ** 2
    prior = -np.log1p((tau / 5) ** 2)
    return normal_model_mean(np.ones((8, 1)), table["effect"].to_numpy(), 5, noise, prior)[0]


def slope_mean():
    x, y = pd.read_csv(CONFIGS / "data/line.csv").to_numpy().T
    noise = np.arange(0.01, 10, 0.02)[:, None] ** 2 * np.ones_like(x)
    return normal_model_mean(np.column_stack([np.ones_like(x), x]), y, 10, noise, 0)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "name", "exact"),
    [
        ("eight_schools", "mu", schools_mean),
        ("change_point", "change", change_point_mean),
        ("regression", "slope", slope_mean),
        ("banana", "x[0]", lambda: 0),
    ],
)
def test_shipped_configs_find_the_exact_mean(command, no_checkpoint, config, name, exact):
    status, _, err = command("run", CONFIGS / f"{config}.toml", "--out", "out", "--chains", 128)
    assert (status, err) == (0, "")
    assert_mean(name, exact())


def test_shipped_comparison_reaches_compare(command, monkeypatch):
    """The strategies themselves are run by the tests of ``compare``."""

    def check(logdensity, init, *, kernel, budget, strategies, **_):
        assert (init, kernel.scale, budget) == (10, 0.5, 100_000)
        raise ValueError(" ".join(type(strategy).__name__ for strategy in strategies.values()))

    monkeypatch.setattr(jmcmc, "compare", check)
    _, _, err = command("compare", CONFIGS / "burn_in.toml", "--out", "out")
    assert "SingleChain IndependentChains ManyChains CoupledChains" in err


@pytest.mark.slow
def test_a_config_and_the_flags_take_auto(write, command):
    write("model.py", MODEL), write("a.csv", "y\n1\n2\n3\n4\n")
    write("run.toml", CONFIG.replace("draws = 50", 'draws = "auto"'))
    status, output, _ = command("run", "run.toml", "--out", "out", "--chains", "auto", "--seed", 0)
    assert status == 0 and "chains, since the density is cheap" in output
    assert pd.read_csv("out/summary.csv")["ess"].min() >= 1000
    status, _, errors = command("run", "run.toml", "--out", "out", "--chains", "auto")
    assert status != 0 and "already holds a result" in errors
    write("run.toml", CONFIG.replace("draws = 50", 'draws = "many"'))
    status, _, errors = command("run", "run.toml", "--out", "other")
    assert status != 0 and 'draws must be a whole number or "auto"' in errors
