"""``chains="auto"``, ``draws="auto"``, and the advice to a slow run of the default shape."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jmcmc
from jmcmc.problem.problem import Problem
from jmcmc.sampler import advice, sizing
from tests.sampler.dear import assert_exact, regression
from tests.sampler.runs import WALK, assert_same, crash, normal, sample

pytestmark = pytest.mark.usefixtures("x64")

AUTO = {"chains": "auto", "draws": "auto"}
GPU = SimpleNamespace(platform="gpu")


def problem_of(logdensity, init, data=None, seed=None):
    return Problem.of(logdensity, init, None, chains=16, data=data)


def test_chains_follow_the_density_and_the_devices(monkeypatch):
    cheap, dear, cpu = (
        problem_of(normal, np.zeros(3)),
        problem_of(**regression()),
        jax.devices()[:1],
    )
    huge = problem_of(lambda x: normal(x[:, None] * x), np.zeros(2000))
    box = problem_of(jmcmc.black_box(lambda x: -(x**2)), 0.0)
    chosen = lambda *arguments: sizing.choose_chains(*arguments).chains
    for cores, expected in [(1, [32, 16, 16]), (6, [192, 18, 16]), (64, [256, 64, 16])]:
        monkeypatch.setattr(sizing, "cores", lambda cores=cores: cores)
        assert [chosen(problem, cpu) for problem in (cheap, dear, box)] == expected
    assert [chosen(problem, [GPU]) for problem in (cheap, dear, huge)] == [4096, 4096, 16]
    assert [chosen(dear, cpu, 1, min_ess) for min_ess in (50_000, 10**6)] == [128, 128]
    assert chosen(cheap, [GPU, GPU], 3) == 6 * 4096


@pytest.mark.parametrize("name", AUTO)
def test_another_word_is_refused(name):
    with pytest.raises(TypeError, match=f"{name} must be a whole number or \"auto\"; got 'many'"):
        sample(WALK, **{name: "many"})


@pytest.mark.slow
class TestRuns:
    @pytest.mark.parametrize("min_ess", [None, 6000])
    def test_it_reaches_the_ess_with_little_to_spare_and_says_what_it_chose(self, min_ess):
        run, goal = sample(regression(), **AUTO, min_ess=min_ess), min_ess or 1000
        assert_exact(run)
        chains, draws = run.draws["side"].shape
        assert goal <= run.summary()["ess"].min() and chains * draws < 3 * goal
        assert [run.settings[name] for name in ("chains", "draws", "min_ess")] == [
            chains,
            draws,
            goal,
        ]
        assert run.settings["sizing"].startswith(f"{chains} chains, since the density is dear")
        assert isinstance(run.kernel, jmcmc.HMC)
        assert_same(sample(regression(), **AUTO, min_ess=min_ess), run)

    def test_either_can_be_given_alone(self):
        run = sample(WALK, chains="auto")
        assert run.draws.shape[1] == 30 and run.settings["min_ess"] is None
        run = sample(WALK, draws="auto")
        assert len(run.draws) == 34 and run.summary()["ess"].min() >= 1000
        assert "sizing" not in sample(WALK).settings

    def test_listed_starts_give_the_number_of_chains(self):
        assert len(sample(WALK, chains="auto", init=jmcmc.PerChain(np.zeros((34, 2)))).draws) == 34

    def test_a_checkpoint_keeps_its_chains_on_other_hardware(self, tmp_path, monkeypatch):
        monkeypatch.setattr(sizing, "cores", lambda: 1)
        expected = sample(WALK, **AUTO)
        crash(WALK | AUTO, tmp_path, lambda sampler: sampler.kept.count > 10)
        monkeypatch.setattr(sizing, "cores", lambda: 3)
        run = sample(WALK, **AUTO, checkpoint=tmp_path)
        np.testing.assert_array_equal(run.draws, expected.draws)
        assert "32 chains, since the checkpoint" in run.settings["sizing"]

    def test_a_slow_default_run_is_advised_once_in_burn_in(self, monkeypatch, caplog):
        monkeypatch.setattr(sizing, "cores", lambda: 2)
        monkeypatch.setattr(advice, "SLOW_SECONDS", 1e6)
        quick = sample(regression())
        monkeypatch.setattr(advice, "SLOW_SECONDS", 0.0)
        sample(regression(), draws=20), sample(regression(), **AUTO)
        sample(WALK, chains=128, draws=250)
        assert not caplog.records
        assert_same(sample(regression()), quick)
        (record,) = caplog.records
        assert 'chains="auto", draws="auto" would be quicker: it takes 16' in record.message
