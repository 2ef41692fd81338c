"""The marginal likelihood by bridge sampling, against exact values."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jmcmc
from benchmarks import hierarchies
from jmcmc.diagnostics.evidence import bridge, stepping_stones
from jmcmc.model.layout import Layout
from tests.sampler.runs import normal, sample

pytestmark = [pytest.mark.filterwarnings("error::jmcmc.SamplingWarning"), pytest.mark.slow]


def assert_near(found, exact, most=0.03):
    assert abs(found.value - exact) < 4.5 * found.mcse < 4.5 * most, (found, exact)


def assert_calibrated(estimates):
    """Errors in units of their own standard errors have a mean of 0 and a mean square of 1."""
    scores, count = np.array([own.value / own.error for own in estimates]), len(estimates)
    assert abs(scores.mean()) < 4.5 / count**0.5
    assert abs((scores**2).mean() - 1) < 4.5 * (2 / count) ** 0.5


def test_the_bridges_error_is_its_sd():
    rng, centre, sd = np.random.default_rng(0), special.digamma(2), special.polygamma(1, 2) ** 0.5
    excess = lambda x: (2 * x - np.exp(x) - stats.norm.logpdf(x, centre, sd)).sum(-1)
    own, proposed = (
        np.log(rng.gamma(2, size=(300, 50, 20, 10))),
        rng.normal(centre, sd, (300, 1000, 10)),
    )
    estimates = [bridge(*pair, 1000) for pair in zip(excess(own), excess(proposed), strict=True)]
    assert np.mean([own.error for own in estimates]) == pytest.approx(0.0201, rel=0.05)
    assert_calibrated(estimates)


def test_the_stepping_stones_error_is_their_sd():
    rng, betas = np.random.default_rng(0), np.linspace(1, 0, 11)
    excess = 5 * rng.normal(5 * betas[:, None, None], 1, (300, 11, 64, 20)) - 12.5
    logs = special.logsumexp(np.stack([0.05 * excess[:, 1:], -0.05 * excess[:, :-1]], 1), -1)
    assert_calibrated(list(map(stepping_stones, logs)))


def test_a_centred_hierarchy():
    found = hierarchies.eight_schools().sample(seed=0).log_evidence()
    assert_near(found, -31.3113, 0.01)
    assert (found.method, found.warnings) == ("bridge sampling", ())


def constrained(p):
    return 2 * jnp.log(p["s"]) - p["s"] + jnp.log(p["w"]) @ np.arange(1.0, 4) + normal(p["x"])


CONSTRAINED = {
    "logdensity": constrained,
    "init": {"s": 1.0, "w": np.ones(3) / 3, "x": np.arange(2.0)},
    "constraints": {"s": jmcmc.positive, "w": jmcmc.simplex, "x": jmcmc.ordered},
    "seed": 0,
}
EXACT = np.log(2 * (1 * 2 * 6 / special.factorial(8)) * np.pi)


@pytest.mark.parametrize(("chains", "draws"), [(128, 250), (1, 8000), (4096, 1)])
def test_jacobians_are_included_for_any_shape_of_run(chains, draws):
    run = sample(CONSTRAINED, chains=chains, draws=draws)
    assert_near(run.log_evidence(), EXACT)
    assert run.log_evidence() == run.log_evidence()


def test_without_the_jacobian_it_is_wrong(monkeypatch):
    run = sample(CONSTRAINED)
    monkeypatch.setattr(Layout, "log_jacobian", lambda self, point: 0.0)
    assert abs(run.log_evidence().value - EXACT) > 1


def test_a_numpyro_model_with_a_deterministic_site(x64):
    def model(y):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.deterministic("mean", 1 / rate)
        numpyro.sample("y", dist.Exponential(rate), obs=y)

    y = np.array([0.3, 1.2, 0.8])
    run = jmcmc.sample(jmcmc.from_numpyro(model, y), seed=0)
    assert_near(run.log_evidence(), np.log(24) - 5 * np.log(1 + y.sum()), 0.01)


def test_a_black_box_with_a_wall():
    box = jmcmc.black_box(lambda x: np.where(x > 0, -(x**2) / 2, -np.inf), vectorized=True)
    assert_near(jmcmc.sample(box, 1.0, seed=0).log_evidence(), 0.5 * np.log(np.pi / 2))


def test_poor_overlap_is_reported():
    # Exact draws of a sphere's thin shell, which no normal resembles.
    def on_shell(x, key):
        white = jax.random.normal(key, (4,))
        return white[:3] / jnp.linalg.norm(white[:3]) * (1 + 1e-4 * white[3])

    shell = lambda x: -0.5 * ((jnp.linalg.norm(x) - 1) / 1e-4) ** 2
    run = jmcmc.sample(
        shell, np.eye(3)[0], kernel=jmcmc.Transition(on_shell), burn_in=1, draws=10, seed=0
    )
    with pytest.warns(jmcmc.SamplingWarning, match="overlap .* is too poor"):
        assert run.log_evidence().warnings


def test_a_run_that_did_not_converge_is_not_trusted():
    run = sample(CONSTRAINED, burn_in=jmcmc.burnin.Auto(max_steps=6))
    with pytest.warns(jmcmc.SamplingWarning, match="did not converge"):
        run.log_evidence()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"keep": "summary"}, "needs draws"),
        ({"chains": 16, "draws": 2}, "needs 200 draws"),
        ({"init": 0, "kernel": jmcmc.Discrete(range(3))}, "x holds integers"),
        ({"kernel": jmcmc.Discrete([0.0, 0.5])}, "Discrete draws from a list"),
        ({"logdensity": None, "kernel": jmcmc.Transition(lambda x, key: -x)}, "had None"),
    ],
)
def test_it_refuses_what_it_cannot_do(changes, message):
    walk = {"logdensity": normal, "init": 0.0, "kernel": jmcmc.RandomWalk(2.0), "burn_in": 20}
    with pytest.raises(ValueError, match=message):
        sample(walk, seed=0, **changes).log_evidence()


def test_a_run_without_its_model_says_so():
    with pytest.raises(ValueError, match="before pickling"):
        pickle.loads(pickle.dumps(sample(CONSTRAINED))).log_evidence()
    with pytest.raises(ValueError, match="holds no model"):
        jmcmc.Run(draws=np.zeros((2, 2))).log_evidence()
