"""Replicates run as one batch, and each is the run that it would be alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from jmcmc.problem.problem import Problem
from jmcmc.runners import placement
from jmcmc.runners.output import Output
from jmcmc.sampler.checks import findings
from jmcmc.sampler.hosts import Hosts
from jmcmc.sampler.replicate import Replicate
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.store import DrawStore
from jmcmc.streams import as_seed
from jmcmc.tracing.settings import host_settings
from tests.sampler.runs import sample

pytestmark = pytest.mark.usefixtures("x64")

DATA = [np.array(pair) for pair in ([0.0, 1.0], [300.0, 0.01], [-5.0, 100.0])]


def normal(x, data):
    return -jnp.sum(((x - data[0]) / data[1]) ** 2) / 2


@host_settings()
def together(kernel, chains, burn_in, draws, data=DATA):
    """The sampler, and each replicate's draws. Replicate r has the seed r."""
    problems = [Problem.of(normal, np.zeros(2), kernel, chains=None, data=own) for own in data]
    sizes = np.broadcast_to(chains, len(data)).tolist()
    sampler = Sampler(
        [
            Replicate.of(problem, as_seed(seed), size, burn_in, draws=np.max(draws))
            for seed, (problem, size) in enumerate(zip(problems, sizes, strict=True))
        ]
    )
    output = Output(problems[0], sampler.record, extras=False)
    sampler.keep(DrawStore(output, Hosts(), sampler.batch.size, sampler.batch.size))
    sampler.want(draws)
    kept = sampler.finish().kept.fields(np.max(draws))["draws"]
    return sampler, [kept[sampler.batch.chains_of(r), :n] for r, n in enumerate(sampler.wanted)]


def alone(kernel, chains, burn_in, draws, number):
    model = {"logdensity": normal, "init": np.zeros(2), "data": DATA[number], "kernel": kernel}
    return sample(model, chains=chains, burn_in=burn_in, draws=draws, seed=number, jitter=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "chains"),
    [(jmcmc.Componentwise(), 5), (jmcmc.HMC(), 32)],
    ids=["packed", "a block each"],
)
def test_each_has_its_own_data_tuning_and_burn_in(kernel, chains, monkeypatch):
    # A lone replicate then has the same program. Trajectories would amplify another's rounding.
    monkeypatch.setattr(placement, "cores", lambda: 1)
    rule, wanted = jmcmc.burnin.Auto(), np.array([30, 10, 20])
    sampler, draws = together(kernel, chains, rule, wanted)
    assert len(set(sampler.burn_in)) > 1
    for number, own in enumerate(draws):
        run = alone(kernel, chains, rule, wanted[number], number)
        assert sampler.burn_in[number] == run.burn_in
        assert_allclose(own, run.draws, 0, atol=1e-6 * DATA[number][1])
        assert [finding.message for finding in findings(sampler, number)] == run.warnings
        assert (
            sampler.batch.counts[0, sampler.batch.chains_of(number)].sum() == run.cost.density_evals
        )


@pytest.mark.slow
def test_replicates_of_unlike_sizes_have_their_own_checks():
    kernel = jmcmc.RandomWalk(1.7)
    data = [DATA[0], np.array([0.0, 1e-30]), DATA[0]]
    sampler, draws = together(kernel, [20, 3, 45], 10, 100, data)
    assert_array_equal(draws[1], 0)
    assert_allclose(draws[0], alone(kernel, 20, 10, 100, 0).draws)
    assert [[one.kind for one in findings(sampler, r)] for r in range(3)] == [[], ["stuck"], []]


def test_data_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="data of the same shapes"):
        together(jmcmc.RandomWalk(1.0), 2, 0, 1, [np.ones(2), np.ones(3)])
