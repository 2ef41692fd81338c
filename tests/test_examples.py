"""Every example runs, without a warning, saves its plot, and gets the answers that it claims."""

import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jmcmc

FOLDER = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(FOLDER.glob("*.py"))


def matches_its_exact_column(names):
    table = names["table"]
    assert names["run"].converged and np.all(table.ess > 2000)
    assert np.all(np.abs(table["mean"] - table.exact) < 4.5 * table.mcse)


def finds_the_change_point(names):
    matches_its_exact_column(names)
    shares = (names["run"].draws["k"][..., None] == names["candidates"]).mean(axis=1)
    # A value too rare to have been drawn still has the error of independent draws.
    variance = np.maximum(
        shares.var(axis=0), names["probability"] / names["run"].draws["k"].shape[1]
    )
    errors = np.sqrt(variance / len(shares))
    assert np.all(np.abs(shares.mean(axis=0) - names["probability"]) < 5 * errors)


def has_the_variances_of_the_formulas(names):
    expected = [9 / (names["BUDGET"] - names["BURN_IN"]), names["BURN_IN"] / names["BUDGET"]]
    np.testing.assert_allclose(names["table"].variance, expected, rtol=4.5 * np.sqrt(2 / 400))


def passes_the_right_model_alone(names):
    assert names["p_values"]["right"] > 1e-4 > names["p_values"]["variance for sd"]


CLAIMS = {
    "calibration": passes_the_right_model_alone,
    "change_point": finds_the_change_point,
    "growth_curve": matches_its_exact_column,
    "hierarchical_gibbs": matches_its_exact_column,
    "one_chain_or_many": has_the_variances_of_the_formulas,
}


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", jmcmc.SamplingWarning)
        names = runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert plt.imread(f"{script.stem}.png").std() > 0.01
    if script.stem in CLAIMS:
        CLAIMS[script.stem](names)


def test_the_table_lists_every_example():
    table = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert set(CLAIMS) < {script.stem for script in SCRIPTS}
    assert [script.name for script in SCRIPTS if f"({script.name})" not in table] == []
