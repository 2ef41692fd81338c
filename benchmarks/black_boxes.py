"""Evaluations for each effective draw on a black box, against emcee; and the speed of pools."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import jmcmc
from benchmarks.timing import run_studies, table
from jmcmc.diagnostics.ess import ess

SIZE, SEEDS = 10, 5
_rng = np.random.default_rng(0)
# Independent logs of Gamma(2), rotated, with sds that span a factor of 30.
MIXING = np.linalg.qr(_rng.normal(size=(SIZE, SIZE)))[0] * np.geomspace(0.1, 3, SIZE)
UNMIXING = np.linalg.inv(MIXING)


@np.errstate(over="ignore")
def skewed(x):
    sources = x @ UNMIXING.T
    return np.sum(2 * sources - np.exp(sources), -1)


def least_ess(draws):
    """Over each value and its square about the mean, from ``(chain, draw, value)``."""
    return min(ess(draws).min(), ess((draws - draws.mean((0, 1))) ** 2).min())


def ours(kernel, seed, **shape):
    box = jmcmc.black_box(skewed, vectorized=True)
    run = jmcmc.sample(box, np.zeros(SIZE), kernel=kernel, seed=seed, **shape)
    size = least_ess(run.draws) if run.converged else np.nan
    return run.cost.density_evals / size, run.cost.sampling.density_evals / size


def emcees(moves, seed, walkers=32, steps=20_000):
    """It starts from exact draws, and so is charged for no burn-in."""
    import emcee

    starts = np.log(np.random.default_rng(seed).gamma(2, size=(walkers, SIZE))) @ MIXING.T
    sampler = emcee.EnsembleSampler(walkers, SIZE, skewed, moves=moves(emcee), vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(starts, steps)
    return 2 * [walkers * steps / least_ess(sampler.get_chain().swapaxes(0, 1))]


def evaluations():
    longer = {"chains": 32, "draws": 4000}
    samplers = {
        "emcee, stretch (its default)": lambda s: emcees(lambda e: e.moves.StretchMove(), s),
        "emcee, differential evolution": lambda s: emcees(lambda e: e.moves.DEMove(), s),
        "`CrankNicolson()`, 128 x 250": lambda s: ours(jmcmc.CrankNicolson(), s),
        "`CrankNicolson()`, 32 x 4,000": lambda s: ours(jmcmc.CrankNicolson(), s, **longer),
        "`RandomWalk()`, 32 x 4,000": lambda s: ours(jmcmc.RandomWalk(), s, **longer),
    }
    rows = [
        [name, *(f"{cost:.0f}" for cost in np.median([run(seed) for seed in range(SEEDS)], 0))]
        for name, run in samplers.items()
    ]
    return table(["sampler", "evaluations for each effective draw", "without burn-in"], rows)


def dear(x):
    """Five milliseconds of a processor."""
    until = time.thread_time() + 0.005
    while time.thread_time() < until:
        pass
    return -0.5 * np.sum(x**2)


def pools():
    from distributed import Client

    def timed(pool):
        options = {"kernel": jmcmc.RandomWalk(1.0), "chains": 32, "burn_in": 0, "seed": 0}
        began = time.perf_counter()
        run = jmcmc.sample(jmcmc.black_box(dear, pool=pool), np.zeros(2), draws=100, **options)
        return time.perf_counter() - began, run.draws

    timed(None)
    with (
        ProcessPoolExecutor(2, get_context("spawn")) as executor,
        Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client,
    ):
        chosen = {"none": None, "`pool=2`": 2, "ProcessPoolExecutor": executor, "Dask": client}
        found = {name: timed(pool) for name, pool in chosen.items()}
    rows = [
        [name, f"{seconds:.1f}", np.array_equal(draws, found["none"][1])]
        for name, (seconds, draws) in found.items()
    ]
    return table(["pool", "seconds", "same draws"], rows)


if __name__ == "__main__":
    run_studies(__doc__, {"evaluations": evaluations, "pools": pools}, quiet=["pools"])
