"""The calls behind the stored runs: every kernel family and every way of keeping draws.

The archives in ``stored/`` were written from these very functions and arguments, so change none.
In every case x is normal about (1, -2) with variances of 1, and s is Gamma(4, 1).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmcmc

CENTRE = np.array([1.0, -2.0], np.float32)
PRECISION = np.linalg.inv([[1, 0.6], [0.6, 1]]).astype(np.float32)
READINGS = CENTRE + np.array([[0.1], [-0.3], [0.2]])
CHANCES = np.array([0.2, 0.3, 0.5], np.float32)
# Each scalar's exact mean and variance.
MOMENTS = {"x[0]": (1, 1), "x[1]": (-2, 1), "s": (4, 4), "k": (1.3, 0.61)}


def logdensity(position, data):
    """It reads both its data and a global."""
    gap, s = position["x"] - data["centre"], position["s"]
    return -0.5 * gap @ PRECISION @ gap + 3 * jnp.log(s) - s


def with_integer(position, data):
    return logdensity(position, data) + jnp.log(CHANCES)[position["k"]]


def in_numpy(position, data):
    gap, s = position["x"] - data["readings"].mean(0), position["s"]
    return -0.5 * np.einsum("ci,ij,cj->c", gap, PRECISION, gap) + 3 * np.log(s) - s


def in_numpyro(centre):
    import numpyro
    import numpyro.distributions as dist

    x = numpyro.sample("x", dist.MultivariateNormal(centre, precision_matrix=PRECISION))
    numpyro.deterministic("total", x.sum() + numpyro.sample("s", dist.Gamma(4.0, 1.0)))


def derived(position, data):
    return {"far": position["x"][0] > 1, "root": jnp.sqrt(position["s"])}


def pointwise(position, data):
    return -0.5 * (position["x"] - data["centre"]) ** 2


def draw_s(position, key, data):
    return jax.random.exponential(key, (4,)).sum()


def propose_x(x, key):
    return x + 1.2 * jax.random.normal(key, (2,))


def start(key):
    return {"x": jax.random.normal(key, (2,)), "s": 1.0}


COMMON = {
    "logdensity": logdensity,
    "init": {"x": np.zeros(2, np.float32), "s": 1.0},
    "constraints": {"s": jmcmc.positive},
    "data": {"centre": CENTRE},
    "chains": 16,
    "draws": 600,
    "seed": 1,
}
_INTEGER = {"logdensity": with_integer, "init": COMMON["init"] | {"k": 0}}
_CHANGES = {
    "walk": {"kernel": jmcmc.RandomWalk(), "init": start},
    "ram": {"kernel": jmcmc.RandomWalk(adaptation=jmcmc.RAM())},
    "am": {"kernel": jmcmc.RandomWalk(adaptation=jmcmc.AM())},
    "componentwise": {"kernel": jmcmc.Componentwise()},
    **{
        f"{kind.__name__.lower()}-{form}": {"kernel": kind(metric=form)}
        for kind in (jmcmc.MALA, jmcmc.HMC, jmcmc.NUTS)
        for form in ("diagonal", "dense", "low_rank")
    },
    "gibbs": _INTEGER
    | {"kernel": jmcmc.Gibbs({("x", "s"): jmcmc.HMC(), "k": jmcmc.Discrete(range(3))})},
    "random-scan": _INTEGER
    | {
        "thin": 3,
        "kernel": jmcmc.Gibbs(
            {
                "x": jmcmc.Cycle(jmcmc.Metropolis(propose_x), jmcmc.Componentwise()),
                "s": jmcmc.Conditional(draw_s),
                "k": jmcmc.Discrete(range(3)),
            },
            scan="random",
        ),
    },
    "given-steps": {
        "kernel": jmcmc.Gibbs({"x": jmcmc.HMC(0.5, 3, metric=1.0), "s": jmcmc.MALA(1.2)})
    },
    "mixture": {"kernel": jmcmc.Mixture([jmcmc.RandomWalk(), jmcmc.HMC()], [0.7, 0.3])},
    "summary": {"kernel": jmcmc.RandomWalk(), "keep": "summary", "derived": derived},
    "saved-burn-in": {"save_burn_in": True, "derived": derived, "log_likelihood": pointwise},
    "black-box": {
        "logdensity": jmcmc.black_box(in_numpy, vectorized=True),
        # Doubles that float32 rounds, a list, an integer and a string.
        "data": {"readings": READINGS, "days": [1, 2], "n": 3, "by": "eye"},
    },
    "numpyro": dict.fromkeys(("init", "constraints", "data")),
    "float64": {},
}
FIRST_CASES = list(_CHANGES)


class Remembering(NamedTuple):
    position: Any
    logdensity: Any
    key: Any


def remember(position):
    return Remembering(position, logdensity(position, COMMON["data"]), jax.random.key(0))


def step_by_last_key(state, key):
    """A walk whose noise comes from the key of the step before."""
    noise = jax.random.normal(state.key, (5,))
    s = state.position["s"] + 2.5 * noise[2]
    proposed = remember({"x": state.position["x"] + noise[:2], "s": s})
    # Half the sum of two squared normals is exponential.
    accepted = proposed.logdensity - state.logdensity > -jnp.sum(noise[3:] ** 2) / 2
    chosen = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), proposed[:2], state[:2])
    return Remembering(*chosen, key)


_CHANGES["custom"] = {"kernel": jmcmc.Custom(remember, step_by_last_key)}


def with_dear_term(position, data):
    """The term is too small to change the posterior, and dear enough for pilots and float32."""
    term = jnp.log1p((np.linspace(0, 1, 9000) * position["x"][0]) ** 2).sum()
    return logdensity(position, data) + 1e-12 * term


_CHANGES["pilots"] = {"logdensity": with_dear_term, "chains": 128, "draws": 60}


def with_funnel(position, data):
    v = position["v"]
    return logdensity(position, data) - v**2 / 18 - jnp.sum(position["z"] ** 2 / jnp.exp(v) + v) / 2


_CHANGES |= {
    "funnel": {"logdensity": with_funnel, "init": COMMON["init"] | {"v": 0.0, "z": np.zeros(4)}},
    # The stored checkpoints are of a release that took its first steps in NumPy.
    "interpreted": {"draws": 6000},
    "tempered": {"kernel": jmcmc.Tempered(jmcmc.RandomWalk(), rungs=6)},
    "labels": {
        "kernel": jmcmc.Gibbs({"x": jmcmc.CrankNicolson(), "s": jmcmc.Slice()}),
        "derived": lambda position, data: {"both": position["x"]},
        "coords": {"side": ["left", "right"]},
        "dims": {"both": ["side"]},
        "observed": {"readings": READINGS},
    },
}


def in_pymc():
    import pymc as pm

    with pm.Model(coords={"side": ["left", "right"]}) as model:
        x = pm.MvNormal("x", pm.Data("centre", CENTRE), tau=PRECISION.astype(float))
        pm.Deterministic("both", x * pm.Gamma("s", 4, 1), dims="side")
        pm.Categorical("k", [0.2, 0.3, 0.5])
        # Too vague to change the posterior.
        pm.Normal("y", x, 1e4, observed=READINGS[0], dims="side")
    return model


def in_numpyro_with_data(centre, y):
    import numpyro
    import numpyro.distributions as dist

    x = numpyro.sample("x", dist.MultivariateNormal(centre, precision_matrix=PRECISION))
    numpyro.sample("s", dist.Gamma(4.0, 1.0))
    numpyro.sample("angle", dist.VonMises(3.0, 2.0))
    with numpyro.handlers.mask(mask=np.arange(6).reshape(3, 2) > 0):
        numpyro.sample("y", dist.Normal(x, jnp.sqrt(1e8 * y**2)), obs=y)


def with_weights(position, data):
    """The sum is rounded as the weights are."""
    return logdensity(position, data) + jnp.log(data["weights"]).sum()


_WEIGHTED = {
    "logdensity": with_weights,
    "data": {"centre": CENTRE, "weights": np.linspace(2, 3, 7, dtype=np.float32)},
}
_CHANGES |= {
    "pymc": dict.fromkeys(("init", "constraints", "data")),
    "numpyro-float64": dict.fromkeys(("init", "constraints", "data")),
    # With 64-bit types on, float32 data stayed so, and so did a start that was all float32.
    "narrow-data": _WEIGHTED,
    "narrow-start": _WEIGHTED
    | {
        "init": {"x": np.zeros(2, np.float32), "s": np.float32(1)},
        "data": _WEIGHTED["data"] | {"weights": np.linspace(2, 3, 7)},
    },
    "until": {"burn_in": jmcmc.burnin.Until(lambda window: window.logdensity.shape[1] >= 64)},
}
# The same calls, stored with their precision, the data beside the observations, and Until's window.
_CHANGES |= {"masks": _CHANGES["numpyro-float64"], "until-window": _CHANGES["until"]}
_MODELS = {
    "numpyro": lambda: jmcmc.from_numpyro(in_numpyro, CENTRE),
    "numpyro-float64": lambda: jmcmc.from_numpyro(
        in_numpyro_with_data, CENTRE, READINGS.astype(np.float32)
    ),
    "pymc": lambda: jmcmc.from_pymc(in_pymc()),
}
_MODELS["masks"] = _MODELS["numpyro-float64"]
# Their saved runs hold predictions too.
PREDICTING = ("numpyro-float64", "pymc", "masks")
# Between them, these hold every name of format 2.
SECOND_CASES = [
    *("am", "componentwise", "hmc-low_rank", "nuts-diagonal", "random-scan", "given-steps"),
    *("mixture", "summary", "saved-burn-in", "custom", "pilots"),
    *("funnel", "tempered", "labels", "interpreted"),
    *("pymc", "numpyro-float64", "narrow-data", "narrow-start", "until"),
    *("masks", "until-window"),
]


def offset(x, days):
    return -((100 * (days - 2459000) - x[:, None]) ** 2).sum(1) / 2


# ``rounded.tar.xz`` is the checkpoint of this call, from when a black box got its data in float32.
ROUNDED = {
    "logdensity": jmcmc.black_box(offset, vectorized=True),
    "init": 0.0,
    "data": 2459000 + np.array([0.10, 0.11, 0.15]),
    "chains": 16,
    "draws": 6,
    "seed": 1,
}


def arguments(case):
    """The arguments of ``sample``."""
    model = {"logdensity": _MODELS[case]()} if case in _MODELS else {}
    return COMMON | _CHANGES[case] | model


def had_x64(case):
    """JAX's switch, as it was when the archives that followed it were written."""
    return case in ("float64", "pilots", "numpyro-float64") or "narrow" in case
