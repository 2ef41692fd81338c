"""Each rule ends burn-in when the start is forgotten, and not before."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmcmc
from jmcmc import burnin
from jmcmc.rules.window import Window

pytestmark = [pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning"), pytest.mark.slow]

JUDGES = [burnin.Auto, burnin.Geweke, burnin.MSER, burnin.MaxESS, burnin.Rhat, burnin.NestedRhat]


def normal(x):
    return -jnp.sum(x**2) / 2


def far_start(start=10.0, **options):
    defaults = {"kernel": jmcmc.RandomWalk(0.5), "chains": 4096, "draws": 1, "seed": 0}
    return jmcmc.sample(normal, start, **defaults | options)


@pytest.mark.parametrize("jitter", [0, 2])
def test_auto_stops_soon_after_the_exact_mixing_time_of_103(jitter):
    runs = [far_start(jitter=jitter, seed=seed) for seed in range(10)]
    assert sum(run.converged and 100 <= run.burn_in <= 400 for run in runs) >= 9
    assert abs(np.mean([run.draws for run in runs])) < 4.5 / np.sqrt(10 * 4096)


@pytest.mark.parametrize("rule", JUDGES)
def test_every_rule_leaves_no_visible_bias(rule):
    run = far_start(burn_in=rule())
    assert run.converged
    assert abs(run.draws.mean()) < 4.5 / 64


@pytest.mark.parametrize("rule", JUDGES)
def test_at_the_cap_a_rule_says_what_is_wrong(rule):
    run = far_start(100.0, burn_in=rule(max_steps=200), jitter=10)
    assert (run.converged, run.burn_in, run.draws.shape) == (False, 200, (4096, 1))
    assert "did not converge in 200 steps" in run.warnings[0]
    assert re.search(r"\bx\b", run.warnings[0])


@pytest.mark.parametrize("cap", [1, 3, 9, 17])
@pytest.mark.parametrize("rule", JUDGES)
def test_a_tiny_cap_is_kept_to(rule, cap):
    run = far_start(100.0, burn_in=rule(max_steps=cap), jitter=10)
    assert (run.converged, run.burn_in) == (False, cap)


def test_superchains_really_share_a_start():
    still = jmcmc.RandomWalk(1e-20)
    run = far_start(kernel=still, burn_in=burnin.NestedRhat(max_steps=1))
    starts = run.draws[np.argsort(run.superchains), 0].reshape(16, 256)
    assert (starts == starts[:, :1]).all()
    assert len(set(starts[:, 0])) == 16


def test_short_chains_get_a_finite_ess_and_nested_rhat():
    row = far_start(draws=2).summary().loc["x"]
    assert 4096 * 0.9 < row["ess"] < 2 * 4096
    assert 1 <= row["rhat"] < 1.02


def autoregression(rho):
    """From x, the mean after t steps is x rho^t. The target is N(0, 1)."""
    return jmcmc.Transition(lambda x, key: rho * x + (1 - rho**2) ** 0.5 * jax.random.normal(key))


FAST, SLOW = autoregression(0.6), autoregression(0.95)


def test_more_chains_need_more_burn_in():
    # The second window begins half an sd out, which many chains can see and few cannot.
    start = 0.5 / 0.6**17

    def burn_in(chains):
        options = {"kernel": FAST, "chains": chains, "draws": 1, "jitter": 0}
        steps = np.array([jmcmc.sample(None, start, seed=s, **options).burn_in for s in range(5)])
        # The exact bias, against the standard error of the first draw.
        assert (start * 0.6**steps < chains**-0.5).all()
        return np.median(steps)

    assert burn_in(32) < burn_in(4096)


def check_the_bias_is_gone(rule, **options):
    """The starts are spread as widely as they are far, since NestedRhat sees only the spread."""
    options = {"kernel": SLOW, "chains": 512, "draws": 1, "jitter": 100, "seed": 0} | options
    run = jmcmc.sample(None, 100.0, burn_in=rule, **options)
    assert run.converged is not False, "it never passed"
    assert 100 * 0.95**run.burn_in < 512**-0.5, "it stopped early"
    return run


@pytest.mark.parametrize("rule", JUDGES)
def test_every_rule_leaves_less_than_a_standard_error_of_exact_bias(rule):
    assert check_the_bias_is_gone(rule()).converged is True


def check_discard_half():
    run = check_the_bias_is_gone(burnin.DiscardHalf(max_steps=1000), draws=20, thin=10)
    assert run.burn_in == 200, "it did not burn what it kept"
    assert run.converged is None


def test_discard_half_burns_as_much_as_it_keeps():
    check_discard_half()


def exact_distance(steps):
    """The total variation distance of ``far_start`` from its target, on a fine grid."""
    grid, width = np.linspace(-6, 14, 401, retstep=True)
    target = width * stats.norm.pdf(grid)
    moves = (
        width * stats.norm.pdf(grid, grid[:, None], 0.5) * np.minimum(target / target[:, None], 1)
    )
    moves += np.diag(1 - moves.sum(1))
    return abs(np.linalg.matrix_power(moves, steps)[abs(grid - 10).argmin()] - target).sum() / 2


def check_coupling():
    run = far_start(burn_in=burnin.Coupling(tolerance=0.01, pairs=2048, max_steps=1000), jitter=0)
    assert run.converged, "it never passed"
    # The bound is an estimate, and the rule's own margin covers 2 of the usual 4.5 standard errors.
    assert exact_distance(run.burn_in) < 0.01 + 2.5 * np.sqrt(0.01 / 2048), "it stopped early"


def test_coupling_brings_the_exact_distance_down_to_its_tolerance():
    check_coupling()


def fate(x, key):
    """The second element picks the dynamics, so that one program serves them all."""
    value, kind = x
    noise = jax.random.normal(key)
    values = [
        value + noise,
        jnp.where(abs(value) > 2, 3.0, value + noise),
        (value + 1) % 3,
        (value + jnp.sign(noise)) % 4,
        value,
        jnp.sign(value) * (10 + noise),
        0.5 * value + noise,
    ]
    return jnp.stack(values)[kind], kind


FATES = {"diverges": 0, "absorbed": 1, "cycles": 2, "periodic": 3, "identity": 4, "two modes": 5}


def run_fate(kind, chains, seed):
    starts = np.random.default_rng(seed).normal(size=chains).astype(np.float32)
    starts[:2] = [-1, 1][:chains]
    init = jmcmc.PerChain((starts * (kind in (4, 5)), np.full(chains, kind)))
    rule = burnin.Auto(max_steps=1000 * (32 // chains or 1))
    options = {"chains": chains, "draws": 10, "burn_in": rule, "seed": seed}
    return jmcmc.sample(None, init, kernel=jmcmc.Transition(fate), **options)


@pytest.mark.parametrize("chains", [1, 4, 128])
def test_auto_converges_only_at_an_equilibrium(chains):
    # One chain cannot know of a second mode, and a weak period needs many chains to show.
    unseen = {1: ("two modes", "periodic"), 4: ("periodic",), 128: ()}[chains]
    for seed in range(3):
        assert run_fate(6, chains, seed).converged
        for name, kind in FATES.items():
            assert name in unseen or run_fate(kind, chains, seed).converged is False, name


def sides(chains):
    return np.resize([1, -1], chains)


def only(index, size):
    return np.arange(size) == index


# Normal values, independent over time, of a target whose mean is 0. Each entry gives the number
# of chains, the exact mean at step t, and the sd, for arrays shaped (step, scalar, chain).
# Each fault is of a size that one of Auto's signs can see and the others cannot.
FAULTS = {
    "slow drift": (4096, lambda t: 0.7 * np.exp(-t / 100), 1),
    "modes": (32, lambda t: 1.2 * sides(32), 1),
    "near modes, few chains": (4, lambda t: 0.55 * sides(4), 1),
    "modes along a diagonal": (128, lambda t: 0.4 * np.ones((20, 1)) * sides(128), 1),
    "cycles out of step": (128, lambda t: 3 * (-1) ** t * sides(128), 1),
    "a weak common swing": (4096, lambda t: 0.1 * (-1) ** t, 1),
    "all chains still": (128, lambda t: 3, 0),
    "one scalar still": (128, lambda t: 3 * only(1, 2)[:, None], only(0, 2)[:, None]),
    "one chain still": (128, lambda t: 2 * only(7, 128), ~only(7, 128)),
}
STILL = [fault for fault in FAULTS if fault.endswith("still")]
# What the other rules must see as well. Geweke's windows are longer, and show a fainter drift.
FAINT = {"faint drift": (4096, lambda t: 0.4 * np.exp(-t / 400), 1)}
DUTIES = [
    (burnin.Geweke, "faint drift"),
    (burnin.MaxESS, "slow drift"),
    (burnin.Rhat, "modes"),
    *((rule, fault) for rule in JUDGES[1:] for fault in STILL),
]


def first_pass(rule, chains, mean, sd, looks=7):
    """The step at which the rule passes a window of made-up values, or None."""
    rng, step = np.random.default_rng(0), 0
    run = SimpleNamespace(chains=chains, superchains=np.arange(chains) % 16)
    for number in range(looks):
        steps, snapshots = rule.window_size(run, number)
        stride = -(-steps // snapshots) | 1
        times = np.arange(step + steps, step, -stride)[::-1, None, None]
        centres = mean(times) + np.zeros((len(times), 1, chains))
        real = centres + sd * rng.normal(size=centres.shape)
        run.names = [f"x[{index}]" for index in range(real.shape[1])] + ["the log density"]
        window = Window(steps, stride, real, real[:, :0], np.zeros_like(real[:, 0]), [])
        step += steps
        if not rule.judge(run, window, None).objection:
            return step
    return None


def check_a_fault_is_seen(rule, fault):
    """A rule may pass only once the chains' exact means are within the error of their average."""
    chains, mean, sd = (FAULTS | FAINT)[fault]
    step = first_pass(rule, chains, mean, sd)
    assert step is None or np.mean(np.square(mean(step))) < 1 / chains, "it stopped early"


@pytest.mark.parametrize("fault", FAULTS)
def test_auto_sees_each_fault_and_passes_without_it(fault):
    check_a_fault_is_seen(burnin.Auto(), fault)
    chains, mean, _ = FAULTS[fault]
    assert first_pass(burnin.Auto(), chains, lambda t: 0 * mean(t), 1) is not None


@pytest.mark.parametrize(("rule", "fault"), DUTIES)
def test_the_other_rules_see_the_faults_that_they_are_for(rule, fault):
    check_a_fault_is_seen(rule(), fault)


def test_auto_converges_in_a_hundred_dimensions():
    run = jmcmc.sample(normal, np.zeros(100), kernel=jmcmc.RandomWalk(0.238), draws=1, seed=0)
    assert run.converged
    assert abs((run.draws**2).mean() - 1) < 4.5 * np.sqrt(2 / run.draws.size)


@pytest.mark.parametrize(
    "make",
    [
        lambda: burnin.Auto(max_steps=0),
        lambda: burnin.Rhat(threshold=0.9),
        lambda: burnin.Geweke(alpha=2),
        lambda: burnin.MSER(batch=0),
        lambda: burnin.NestedRhat(superchains=1),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()
