"""A few chains tune for the rest, and the verdict loses nothing by it."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jmcmc
from jmcmc.sampler import pilots
from tests.sampler.dear import SIZE, assert_exact, regression
from tests.sampler.runs import assert_same, crash, rounds, sample

pytestmark = pytest.mark.usefixtures("x64")

DEAR = regression() | {"draws": 20}
FAMILIES = np.arange(128) // 4


def window_of(values):
    return SimpleNamespace(real=values[None], logdensity=-(values**2).sum(0)[None])


@pytest.mark.parametrize("apart", [[77], [0], [1, 2], list(range(1, 128, 2))])
def test_the_pilots_include_a_chain_of_each_cluster(apart):
    values = np.random.default_rng(0).normal(size=(300, 128)) * np.logspace(-3, 3, 300)[:, None]
    values[0, apart] += 0.03
    chosen, places = pilots.choose_pilots(window_of(values), FAMILIES)
    assert (FAMILIES[chosen[places]] == FAMILIES).all() and len(chosen) <= 36
    assert set(np.isin(chosen, apart)) == {True, False}


def test_a_straggler_in_its_family_does_not_hide_a_chain_in_another_mode():
    values = np.random.default_rng(0).normal(size=(10, 128))
    values[0, 40], values[1:, 41] = 12, 1e6
    chosen, places = pilots.choose_pilots(window_of(values), FAMILIES)
    assert chosen[places][40:44].tolist() == [40, 41, 41, 41]


def test_copies_are_alike_until_every_value_has_forgotten_its_pilot():
    rng = np.random.default_rng(0)
    independent = [rng.normal(size=(100, 128)) for _ in range(100)]
    assert sum(pilots.copies_are_alike(window_of(one), FAMILIES) for one in independent) <= 5
    for values in independent[:10]:
        values[7] = 0.3 * values[7] + rng.normal(size=32)[FAMILIES]
        assert pilots.copies_are_alike(window_of(values), FAMILIES)


@pytest.mark.slow
class TestRuns:
    def test_burn_in_costs_less_and_the_draws_are_right(self, monkeypatch):
        run = sample(DEAR, draws=100)
        assert_exact(run)
        assert not run.restarts and not run.warnings
        monkeypatch.setattr(pilots, "families", lambda run: None)
        plain = sample(DEAR)
        assert plain.cost.burn_in.transitions == 128 * plain.burn_in
        assert run.cost.burn_in.gradient_evals < 0.7 * plain.cost.burn_in.gradient_evals

    def test_saved_burn_in_shows_the_waiting_chains_and_changes_no_draw(self):
        run = sample(DEAR, save_burn_in=True)
        np.testing.assert_array_equal(run.draws["b"], sample(DEAR).draws["b"])
        stats = run.burn_in_stats
        waited = (np.diff(stats["energy"], axis=1) == 0).sum()
        assert waited == 128 * run.burn_in - run.cost.burn_in.transitions > 0

    @pytest.mark.parametrize("seed", range(4))
    def test_a_few_starts_in_another_mode_are_noticed(self, seed):
        def start(key):
            uniform = jax.random.uniform(key, (SIZE + 2,), minval=-2, maxval=2)
            return {"b": uniform[2:], "side": uniform[0] + 100 * (uniform[1] > 1.84)}

        changes = {"init": start, "burn_in": jmcmc.burnin.Auto(max_steps=300), "seed": seed}
        run = sample(regression(gap=100.0), **changes, draws=20)
        assert run.cost.burn_in.transitions < 128 * run.burn_in
        assert run.converged is False and "side" in run.warnings[0]

    def test_listed_starts_are_all_followed(self):
        rng = np.random.default_rng(0)
        starts = {"b": rng.uniform(-2, 2, (128, SIZE)), "side": rng.uniform(-2, 2, 128)}
        run = sample(DEAR, init=jmcmc.PerChain(starts))
        assert run.cost.burn_in.transitions == 128 * run.burn_in

    def test_nothing_is_judged_while_the_copies_are_alike(self, monkeypatch):
        burn_in = sample(DEAR).burn_in
        monkeypatch.setattr(pilots, "copies_are_alike", lambda window, family: True)
        assert sample(DEAR).burn_in >= burn_in + 5 * (pilots.MOST_FORGETTING_WINDOWS - 2)

    def test_no_family_spans_two_superchains(self):
        seen = []
        with rounds(50, lambda sampler: seen.append(sampler.schedules[0].state.families)):
            run = sample(DEAR, chains=200, draws=1)
        families = next(one for one in seen if one is not None)
        assert run.converged and len(set(run.superchains)) > 30
        assert all(len(set(run.superchains[families == one])) == 1 for one in set(families))

    @pytest.mark.parametrize("stage", ["explore", "learn", "polish"])
    def test_a_checkpoint_goes_on_from_any_stage(self, stage, tmp_path):
        def is_within(sampler):
            schedule = sampler.schedules[0]
            spell, has_families = schedule.tuner.state, schedule.state.families is not None
            return (
                has_families and spell.stage == stage and sampler.batch.steps[0] > spell.elapsed + 3
            )

        crash(DEAR, tmp_path, is_within, steps=2)
        assert_same(sample(DEAR, checkpoint=tmp_path), sample(DEAR))

    def test_a_fixed_burn_in_is_taken_by_every_chain(self):
        assert sample(DEAR, burn_in=60).cost.burn_in.transitions == 128 * 60
