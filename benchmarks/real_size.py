"""Six posteriors of real size from posteriordb, with 26 to 3,075 parameters and no reference draws.

Each starts from the origin of the free space. They are written as a user would write them, with
no regard for what any sampler finds quick.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jmcmc


def _normal(x, mean, sd):
    return jnp.sum(stats.norm.logpdf(x, mean, sd))


def _binomial(successes, trials, logits):
    return jnp.sum(successes * logits - trials * jax.nn.softplus(logits))


def seeds(raw):
    def logdensity(p, data):
        prior = _normal(p["a"], 0, 1000) + stats.gamma.logpdf(p["tau"], 0.001, scale=1000)
        prior += _normal(p["b"], 0, p["tau"] ** -0.5)
        return prior + _binomial(data["n"], data["N"], data["X"] @ p["a"] + p["b"])

    design = np.column_stack([np.ones_like(raw["x1"]), raw["x1"], raw["x2"], raw["x1"] * raw["x2"]])
    init = {"a": np.zeros(4), "b": np.zeros(len(design)), "tau": 1.0}
    return logdensity, {"n": raw["n"], "N": raw["N"], "X": design}, init, {"tau": jmcmc.positive}


def item_response(raw):
    def logdensity(p, data):
        prior = _normal(p["theta"], 0, p["s"][0]) + _normal(p["log_a"], 0, p["s"][1])
        prior += _normal(p["b"], p["mu"], p["s"][2]) + _normal(p["mu"], 0, 5)
        prior += jnp.sum(stats.cauchy.logpdf(p["s"], 0, 2))
        logits = jnp.exp(p["log_a"])[:, None] * (p["theta"] - p["b"][:, None])
        return prior + _binomial(data["y"], 1, logits)

    items, people = raw["y"].shape
    init = {"theta": np.zeros(people), "log_a": np.zeros(items), "b": np.zeros(items)}
    return logdensity, {"y": raw["y"]}, init | {"mu": 0.0, "s": np.ones(3)}, {"s": jmcmc.positive}


def radon(raw, *, centred):
    def logdensity(p, data):
        prior = _normal(p["mu"], 0, 10) + _normal(p["b"], 0, 10)
        prior += _normal(p["s_a"], 0, 1) + _normal(p["s_y"], 0, 1)
        if centred:
            alpha, groups = p["alpha"], _normal(p["alpha"], p["mu"], p["s_a"])
        else:
            alpha, groups = p["mu"] + p["s_a"] * p["z"], _normal(p["z"], 0, 1)
        mean = alpha[data["county"]] + p["b"][0] * data["log_uppm"] + p["b"][1] * data["floor"]
        return prior + groups + _normal(data["log_radon"], mean, p["s_y"])

    data = {name: raw[name] for name in ("log_radon", "log_uppm")}
    data |= {"floor": raw["floor_measure"], "county": raw["county_idx"].astype(int) - 1}
    init = {"alpha" if centred else "z": np.zeros(int(raw["J"])), "b": np.zeros(2), "mu": 0.0}
    scales = {"s_a": 1.0, "s_y": 1.0}
    return logdensity, data, init | scales, dict.fromkeys(scales, jmcmc.positive)


def drivers(raw):
    def logdensity(p, data):
        # The three scales are positive and ordered, so their logs are ordered.
        s = jnp.exp(p["log_s"])
        prior = jnp.sum(stats.t.logpdf(s, 4) + p["log_s"])
        years = jnp.convolve(p["season"], jnp.ones(12, p["season"].dtype), "valid")
        prior += _normal(years, 0, s[0]) + _normal(jnp.diff(p["mu"]), 0, s[1])
        mean = p["mu"] + p["beta"] * data["x"] + p["lambda"] * data["w"] + p["season"]
        return prior + _normal(data["y"], mean, s[2])

    y = raw["y"]
    level = jmcmc.interval(y.mean() - 3 * y.std(ddof=1), y.mean() + 3 * y.std(ddof=1))
    init = {"mu": np.full(len(y), y.mean()), "season": np.zeros(len(y)), "beta": 0.0}
    init |= {"lambda": 0.0, "log_s": np.arange(3.0)}
    data = {name: raw[name] for name in ("x", "w", "y")}
    return logdensity, data, init, {"mu": level, "log_s": jmcmc.ordered}


def ovarian(raw):
    def logdensity(p, data):
        half_df = data["slab_df"] / 2
        prior = _normal(p["z"], 0, 1) + _normal(p["b0"], 0, data["scale_icept"])
        prior += jnp.sum(stats.t.logpdf(p["lambda"], data["nu_local"]))
        prior += stats.t.logpdf(p["tau"], data["nu_global"], 0, 2 * data["scale_global"])
        prior -= (half_df + 1) * jnp.log(p["caux"]) + half_df / p["caux"]
        w = p["tau"] * p["lambda"]
        beta = p["z"] * w / jnp.sqrt(1 + w**2 / (data["slab_scale"] ** 2 * p["caux"]))
        return prior + _binomial(data["y"], 1, p["b0"] + data["x"] @ beta)

    genes = int(raw["d"])
    scales = {"lambda": np.ones(genes), "tau": 1.0, "caux": 1.0}
    data = {name: value for name, value in raw.items() if name not in ("n", "d")}
    init = {"z": np.zeros(genes), "b0": 0.0} | scales
    return logdensity, data, init, dict.fromkeys(scales, jmcmc.positive)


def logistic_regression(rng, rows, columns):
    """Simulated, for the price of a gradient that is one matrix product."""

    def logdensity(p, data):
        return _normal(p["beta"], 0, 1) + _binomial(data["y"], 1, data["X"] @ p["beta"])

    design = rng.normal(size=(rows, columns))
    outcome = rng.logistic(design @ rng.normal(0, columns**-0.5, columns)) > 0
    return logdensity, {"X": design, "y": outcome.astype(float)}, {"beta": np.zeros(columns)}, {}


# By name: the data set, and what makes a model of it.
MODELS = {
    "seeds": ("seeds_data", seeds),
    "irt": ("irt_2pl", item_response),
    "radon_centred": ("radon_all", partial(radon, centred=True)),
    "radon_noncentred": ("radon_all", partial(radon, centred=False)),
    "drivers": ("uk_drivers", drivers),
    "ovarian": ("ovarian", ovarian),
}
SIMULATED = {
    "logistic_1000x25": partial(logistic_regression, rows=1000, columns=25),
    "logistic_20000x50": partial(logistic_regression, rows=20_000, columns=50),
}
