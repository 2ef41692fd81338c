"""The coupling bound and the four strategies, against exact values and against one another.

python -m benchmarks.strategies [bound] [autoregression] [coverage] [choice] [cost] [tuned]
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jmcmc
from benchmarks.timing import interleaved, run_studies, table

NORMAL = jmcmc.targets.normal().logdensity
WALK = jmcmc.RandomWalk(scale=0.5)
START = 10.0
STRATEGIES = {
    "SingleChain(200)": jmcmc.SingleChain(burn_in=200),
    "IndependentChains(200)": jmcmc.IndependentChains(burn_in=200),
    'ManyChains(64, "auto")': jmcmc.ManyChains(chains=64, burn_in="auto"),
    "CoupledChains()": jmcmc.CoupledChains(),
}
compare_walks = partial(jmcmc.compare, NORMAL, START, kernel=WALK, truth=0.0)


def exact_distances(steps: int) -> np.ndarray:
    """The walk's total variation from N(0, 1) after 0 to ``steps`` steps, on a grid."""
    grid = np.linspace(-8, 14, 1101)
    log_target = norm.logpdf(grid)
    matrix = 0.02 * norm.pdf(grid - grid[:, None], scale=0.5)
    matrix *= np.exp(np.minimum(log_target - log_target[:, None], 0))
    matrix[np.diag_indices_from(matrix)] += 1 - matrix.sum(1)
    laws = [np.isclose(grid, START).astype(float)]
    for _ in range(steps):
        laws.append(laws[-1] @ matrix)
    return np.asarray(abs(np.array(laws) - 0.02 * np.exp(log_target)).sum(1) / 2)


def exact_moments(rho: float, start: float, burn_in: int, draws: int) -> tuple[float, float]:
    """The mean and the variance of one AR(1) chain's average."""
    steps = burn_in + np.arange(1, draws + 1)
    covariance = rho ** abs(steps - steps[:, None]) - rho ** (steps + steps[:, None])
    return float(start * np.mean(rho**steps)), float(covariance.mean())


def autoregression(rho: float) -> Any:
    return jmcmc.Transition(lambda x, key: rho * x + (1 - rho**2) ** 0.5 * jax.random.normal(key))


def with_error(row: Any, column: str, digits: int = 4) -> str:
    return f"{row[column]:.{digits}f} ± {row[column + '_se']:.{digits}f}"


def bound_tables() -> str:
    exact = exact_distances(130)
    bounds = [jmcmc.mixing_bound(NORMAL, START, kernel=WALK, seed=seed) for seed in range(100)]
    rows = [
        [
            t,
            f"{exact[t]:.4f}",
            f"{bounds[0].tv(t):.4f} ± {bounds[0].tv_error(t):.4f}",
            f"{np.mean([bound.tv(t) for bound in bounds]):.4f}",
            sum(bound.tv(t) + 2 * bound.tv_error(t) >= exact[t] for bound in bounds),
        ]
        for t in (30, 50, 60, 80, 100, 120)
    ]
    header = [
        "t",
        "true TV",
        "bound, seed 0",
        "mean of 100 seeds",
        "seeds with bound + 2 s.e. ≥ TV",
    ]
    needed = [bound.burn_in(0.01) for bound in bounds]
    return (
        f"{table(header, rows)}\n\nThe true distance is first below 0.01 at t = "
        f"{np.argmax(exact < 0.01)}. burn_in(0.01) has median {np.median(needed):.0f} and range "
        f"{min(needed)} to {max(needed)}; it is from 100 to 125 in "
        f"{sum(100 <= steps <= 125 for steps in needed)} of 100 seeds."
    )


def autoregression_table() -> str:
    budget, start, rows = 2000, 5.0, []
    shapes = {
        "SingleChain(0)": (jmcmc.SingleChain(0), 1, 0),
        "SingleChain(100)": (jmcmc.SingleChain(100), 1, 100),
        "ManyChains(40, 10)": (jmcmc.ManyChains(40, 10), 40, 10),
        "IndependentChains(19)": (jmcmc.IndependentChains(19), 100, 19),
    }
    strategies = {name: shape[0] for name, shape in shapes.items()}
    for rho in (0.9, -0.5):
        result = jmcmc.compare(
            NORMAL,
            start,
            kernel=autoregression(rho),
            truth=0.0,
            budget=budget,
            replicates=2000,
            strategies=strategies,
        )
        for name, (_, chains, burn_in) in shapes.items():
            bias, variance = exact_moments(rho, start, burn_in, budget // chains - burn_in)
            row = result.table.loc[name]
            exact = f"{bias:z.4f}", f"{variance / chains:.5f}"
            rows.append(
                [
                    name,
                    rho,
                    with_error(row, "bias"),
                    exact[0],
                    with_error(row, "variance", 5),
                    exact[1],
                ]
            )
    return table(["strategy", "rho", "bias", "exact", "variance", "exact"], rows)


def coverage_table() -> str:
    vector, ramp = jmcmc.targets.normal(5).logdensity, jmcmc.targets.ramp().logdensity
    uniform = jmcmc.Independence(lambda key: jax.random.randint(key, (), 1, 31), lambda x: 0.0)
    far, squares = np.full(5, 3.0), lambda x: (x**2).sum()
    cases = {
        "random walk, x": (NORMAL, START, WALK, None, 0.0, 100_000),
        "random walk, x²": (NORMAL, START, WALK, lambda x: x**2, 1.0, 100_000),
        "independence, p(x) ∝ x on 1 to 30": (ramp, 1, uniform, None, 61 / 3, 10_000),
        "MALA, d = 5, Σx²": (vector, far, jmcmc.MALA(0.9, metric=1.0), squares, 5.0, 10_000),
        "HMC, d = 5, Σx²": (vector, far, jmcmc.HMC(0.4, 3, metric=1.0), squares, 5.0, 10_000),
    }
    rows = []
    for name, (logdensity, init, kernel, f, truth, budget) in cases.items():
        result = jmcmc.compare(
            logdensity,
            init,
            kernel=kernel,
            f=f,
            truth=truth,
            budget=budget,
            replicates=2000,
            strategies={name: jmcmc.CoupledChains()},
        )
        row = result.table.loc[name]
        rows.append([name, f"{budget:,}", with_error(row, "bias"), with_error(row, "coverage", 3)])
    return table(["kernel and f", "budget", "bias", "coverage"], rows)


def choice_tables() -> str:
    short = {
        "ManyChains(64, 30)": jmcmc.ManyChains(chains=64, burn_in=30),
        "CoupledChains(30)": jmcmc.CoupledChains(burn_in=30),
    }
    equal_work = compare_walks(budget=100_000, replicates=1000, strategies=STRATEGIES | short)
    rows = [_scores(name, row) for name, row in equal_work.table.iterrows()]
    equal_steps = []
    for chains in (1, 64, 4096):
        name = "SingleChain(200)" if chains == 1 else f"ManyChains({chains}, 200)"
        strategies = {name: jmcmc.ManyChains(chains, burn_in=200)}
        result = compare_walks(budget=400 * chains, strategies=strategies)
        equal_steps.append(_scores(name, result.table.loc[name]))
    header = ["strategy", "bias", "RMSE", "coverage", "burn-in", "transitions", "sequential steps"]
    return (
        f"Equal transitions\n\n{table(header, rows)}\n\nEqual steps\n\n{table(header, equal_steps)}"
    )


def _scores(name: str, row: Any) -> list[str]:
    costs = [f"{row[column]:,.0f}" for column in ("burn_in", "transitions", "sequential_steps")]
    return [name, with_error(row, "bias"), with_error(row, "rmse"), f"{row.coverage:.3f}", *costs]


def cost_table() -> str:
    def plain(shapes: list[tuple[int, int, int]]) -> None:
        for chains, burn_in, draws in shapes:
            jmcmc.sample(
                NORMAL, START, kernel=WALK, chains=chains, burn_in=burn_in, draws=draws, seed=0
            )

    # As chains, burn-in and draws; each is 200 replicates of 100,000 transitions.
    alike = [(200, 200, 99_800), (99_400, 200, 1), (12_800, 240, 1322), (17_000, 100, 1076)]
    times = interleaved(
        {
            "compare": lambda: compare_walks(budget=100_000, strategies=STRATEGIES).table,
            "sample, with each strategy's chains and draws": lambda: plain(alike),
            "sample, 4,096 chains, every draw kept": lambda: plain([(4096, 200, 19_331)]),
            "sample, 4,096 chains, one draw each": lambda: plain([(4096, 19_530, 1)]),
        },
        repeats=3,
    )
    rows = [[name, f"{time:.2f}", f"{times['compare'] / time:.1f}"] for name, time in times.items()]
    return table(["80 million transitions", "seconds", "compare / this"], rows)


def tuned_table() -> str:
    """Every replicate of compare tunes for itself, where one call of sample tunes once."""
    rng = np.random.default_rng(0)
    signed = rng.normal(size=(200, 10)) * rng.choice([-1, 1], (200, 1))
    models = {
        "normal, 3 values": (lambda x: -jnp.sum(x**2) / 2, np.full(3, 3.0)),
        "logistic regression, 200 x 10": (
            lambda b: jnp.sum(jax.nn.log_sigmoid(signed @ b)) - jnp.sum(b**2) / 50,
            np.zeros(10),
        ),
    }
    replicates, chains, steps, rows = 20, 64, 1562, []
    kernels = {"HMC()": jmcmc.HMC(), "RandomWalk()": jmcmc.RandomWalk()}
    for (name, model), (label, kernel) in itertools.product(models.items(), kernels.items()):
        strategies = {"many": jmcmc.ManyChains(chains)}
        compare = partial(jmcmc.compare, *model, kernel=kernel, strategies=strategies, truth=0.0)
        compare = partial(compare, budget=chains * steps, replicates=replicates)
        draws = steps - int(compare().table.burn_in["many"])
        sample = partial(jmcmc.sample, *model, kernel=kernel, draws=draws, jitter=0)
        works = {
            "compare": compare,
            "once": partial(sample, chains=replicates * chains, seed=0),
            "each": lambda s=sample: [s(chains=chains, seed=n) for n in range(replicates)],
        }
        ours, *theirs = interleaved(works, repeats=3).values()
        rows.append([name, label, f"{ours:.2f}", *(f"{t:.2f} ({ours / t:.1f})" for t in theirs)])
    header = ["2 million transitions", "kernel", "compare", "sample, 1,280 chains", "20 x sample"]
    return table(header, rows)


STUDIES: dict[str, Callable[[], str]] = {
    "bound": bound_tables,
    "autoregression": autoregression_table,
    "coverage": coverage_table,
    "choice": choice_tables,
    "cost": cost_table,
    "tuned": tuned_table,
}

if __name__ == "__main__":
    # The walk is slow on purpose, and sample says so.
    run_studies(__doc__, STUDIES, quiet=["cost", "tuned"])
