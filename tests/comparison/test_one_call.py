"""``compare`` with nothing but a model, or with only a part of its plan."""

import os
import signal

import numpy as np
import pytest

import jmcmc
from jmcmc import CoupledChains, IndependentChains, ManyChains, SingleChain
from jmcmc.comparison import contender
from tests.comparison import autoregression
from tests.comparison.test_walk import PLAIN, WALK, logdensity
from tests.sampler.runs import rounds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jmcmc.SamplingWarning")]


def compare(**options):
    return jmcmc.compare(logdensity, 10.0, **{"kernel": WALK, "data": PLAIN} | options)


def test_the_pilot_chooses_a_field_a_budget_and_a_reference(capsys):
    result = compare(data=PLAIN | {"mean": -3.0}, progress=True)
    table = result.table
    assert abs(result.truth + 3) < 4 * result.truth_error
    assert result.estimates["one long chain"].shape == (64,)
    assert table.transitions.between(0.99 * result.budget, result.budget).all()
    assert table.sequential_steps["one long chain"] == result.budget
    independent = table.loc["independent chains"]
    assert independent.sequential_steps == independent.burn_in + 1
    # 128 independent draws.
    assert independent.scaled_rmse == pytest.approx(128**-0.5, rel=4 / np.sqrt(2 * 64))
    assert not {"independent chains", "short burn-in"} & set(result.tied)
    assert "'short burn-in'" in result.verdict.partition("bias from the start")[0]
    assert (table.gave_up == 0).all()
    bar = capsys.readouterr().err
    assert "pilot run" in bar and "320/320 replicates" in bar


def test_a_field_fits_a_given_budget():
    result = compare(budget=50_000, replicates=4, truth=0.0)
    assert len(result.table) == 5 and result.table.transitions.between(49_000, 50_000).all()


def test_a_budget_is_found_at_which_given_strategies_finish():
    strategies = {
        "wide": ManyChains(512),
        "late": SingleChain(20_000),
        "independent": IndependentChains(),
        "coupled": CoupledChains(),
    }
    table = compare(strategies=strategies, replicates=4, truth=0.0).table
    assert (table.gave_up == 0).all()
    assert (table.burn_in / table.sequential_steps <= 0.6).all()


def test_jitter_scatters_the_starts_as_in_sample():
    stay = jmcmc.Transition(lambda x, key: x)
    strategies = {"s": IndependentChains(0)}
    result = autoregression.compare(strategies, kernel=stay, jitter=3, budget=50, replicates=400)
    row = result.table.loc["s"]
    assert abs(row.variance - 3 / 50) < 4 * row.variance_se
    with pytest.raises(ValueError, match="jitter scatters one given position"):
        jmcmc.compare(logdensity, jmcmc.PerChain([0.0, 1.0]), data=PLAIN, jitter=1)


def test_ctrl_c_leaves_some_replicates_of_each_strategy(monkeypatch):
    monkeypatch.setattr(contender, "_BATCH_OPERATIONS", 1)
    monkeypatch.setattr(contender, "cores", lambda: 2)
    strategies = {"a": ManyChains(34, 200), "b": ManyChains(34, 300)}
    options = {"strategies": strategies, "budget": 34 * 400, "replicates": 6, "truth": 0.0}
    batches = []

    def interrupt_the_fourth_batch(sampler):
        if len(sampler.replicates) == 2 and sampler not in batches:
            batches.append(sampler)
            if len(batches) == 4:
                os.kill(os.getpid(), signal.SIGINT)

    with (
        rounds(50, interrupt_the_fourth_batch),
        pytest.warns(jmcmc.SamplingWarning, match="only these replicates: 4 of 'a', 2 of 'b'"),
    ):
        result = compare(**options)
    assert result.verdict.startswith("The comparison was interrupted")
    np.testing.assert_array_equal(result.estimates["a"], compare(**options).estimates["a"][:4])
