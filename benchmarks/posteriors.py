"""Nine small posteriors with reference draws from posteriordb, and four simulated hard ones.

`load` also gives the larger ones of `real_size.py`.

    posterior = load("kidiq")
    run = jmcmc.sample(
        posterior.logdensity, posterior.init, data=posterior.data, constraints=posterior.constraints
    )
    matches(posterior, run.draws)

Densities are in the constrained space, up to a constant, and every sampler is given the same ones.
"""

import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.linalg import solve_triangular

import jmcmc
from benchmarks import real_size
from jmcmc.errors import suggest

DEFAULT_ROOT = Path(__file__).resolve().parents[2] / "shared" / "posteriordb"
TOLERANCE = 0.06

Arrays = dict[str, Any]
Model = tuple[Callable[[Arrays, Arrays], jax.Array], Arrays, Arrays, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Posterior:
    """A density `logdensity(position, data)` with all that is needed to sample and judge it."""

    name: str
    logdensity: Callable[[Arrays, Arrays], jax.Array]
    data: Arrays
    init: Arrays
    constraints: dict[str, Any]
    reference_path: Path | None = None

    def parameters(self, draws: Arrays) -> dict[str, np.ndarray]:
        """One (chain, draw) array for each scalar, named as in the reference (from 1)."""
        values = {name: np.asarray(value, dtype=float) for name, value in draws.items()}
        if self.name == "eight_schools":
            values["theta"] = values["mu"][..., None] + values["tau"][..., None] * values.pop("z")
        if self.name == "garch":
            values["beta1"] = (1 - values["alpha1"]) * values.pop("beta1_share")
        if self.name == "latent_gp":
            values["f"] = _latent_values(values, self.data["x"], np)
        scalars = {}
        for name, value in values.items():
            if value.ndim == 2:
                scalars[name] = value
            else:
                scalars |= {f"{name}[{i + 1}]": value[:, :, i] for i in range(value.shape[2])}
        return scalars

    @cached_property
    def reference(self) -> dict[str, np.ndarray] | None:
        """Stan's (chain, draw) arrays by name; None for a simulated posterior."""
        if self.reference_path is None:
            return None
        chains = _read(self.reference_path)
        return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}


def available(root: str | Path | None = None) -> bool:
    """Whether `root` holds a posteriordb checkout."""
    return (Path(root or DEFAULT_ROOT) / "posterior_database").is_dir()


def load(name: str, root: str | Path | None = None) -> Posterior:
    """One of WITH_REFERENCE or REAL_SIZE, from the posteriordb checkout at `root`; or of EXTRA."""
    root = Path(root or DEFAULT_ROOT)
    folder = root / "posterior_database"
    if simulate := (_SIMULATED | real_size.SIMULATED).get(name):
        return Posterior(name, *simulate(np.random.default_rng(0)))
    if name in REAL_SIZE:
        data_set, build = real_size.MODELS[name]
        return Posterior(name, *build(read_data(root, data_set)))
    for short, (full, build) in _REAL.items():
        if name in (short, full):
            model = build(read_data(root, full.split("-")[0]))
            draws = folder / "reference_posteriors" / "draws" / "draws" / f"{full}.json.zip"
            return Posterior(short, *model, draws)
    raise ValueError(
        f"Unknown posterior {name!r}. {suggest(name, WITH_REFERENCE + REAL_SIZE + EXTRA)}"
    )


def mismatch(posterior: Posterior, draws: Arrays) -> tuple[float, float]:
    """The largest error of a mean, in reference sds, and the largest relative error of an sd."""
    if posterior.reference is None:
        raise ValueError(f"{posterior.name} is simulated and has no reference draws.")
    ours = posterior.parameters(draws)
    errors = [
        ((ours[name].mean() - theirs.mean()) / theirs.std(), ours[name].std() / theirs.std() - 1)
        for name, theirs in posterior.reference.items()
    ]
    mean_error, sd_error = np.abs(errors).max(axis=0)  # unlike the built-in max, keeps a NaN
    return float(mean_error), float(sd_error)


def matches(posterior: Posterior, draws: Arrays, tolerance: float = TOLERANCE) -> bool:
    """Whether both errors of `mismatch` are within the tolerance."""
    return all(error <= tolerance for error in mismatch(posterior, draws))


def read_data(root: Path, name: str) -> Arrays:
    raw = _read(root / "posterior_database" / "data" / "data" / f"{name}.json.zip")
    return {key: np.array(value, dtype=float) for key, value in raw.items()}


def _read(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. Give the path of a posteriordb checkout.")
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


def _normal(x: Any, mean: Any, sd: Any) -> jax.Array:
    return jnp.sum(stats.norm.logpdf(x, mean, sd))


def _pick(raw: Arrays, *names: str) -> Arrays:
    return {name: raw[name] for name in names}


def _eight_schools(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        prior = _normal(p["z"], 0, 1) + _normal(p["mu"], 0, 5) + stats.cauchy.logpdf(p["tau"], 0, 5)
        return prior + _normal(data["y"], p["mu"] + p["tau"] * p["z"], data["sigma"])

    init = {"z": np.zeros(len(raw["y"])), "mu": 0.0, "tau": 1.0}
    return logdensity, _pick(raw, "y", "sigma"), init, {"tau": jmcmc.positive}


def _kidiq(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        mean = p["beta"][0] + p["beta"][1] * data["mom_iq"]
        prior = stats.cauchy.logpdf(p["sigma"], 0, 2.5)
        return prior + _normal(data["kid_score"], mean, p["sigma"])

    init = {"beta": np.zeros(2), "sigma": 1.0}
    return logdensity, _pick(raw, "kid_score", "mom_iq"), init, {"sigma": jmcmc.positive}


def _autoregression(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        prior = _normal(p["alpha"], 0, 10) + _normal(p["beta"], 0, 10)
        prior += stats.cauchy.logpdf(p["sigma"], 0, 2.5)
        return prior + _normal(data["y"], p["alpha"] + data["lags"] @ p["beta"], p["sigma"])

    y, order = raw["y"], int(raw["K"])
    lags = np.column_stack([y[order - k : -k] for k in range(1, order + 1)])
    init = {"alpha": 0.0, "beta": np.zeros(order), "sigma": 1.0}
    return logdensity, {"y": y[order:], "lags": lags}, init, {"sigma": jmcmc.positive}


def _garch(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        beta1 = (1 - p["alpha1"]) * p["beta1_share"]
        jacobian = jnp.log1p(-p["alpha1"])  # the prior is flat in beta1, not in its share

        def step(variance: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
            return shock + beta1 * variance, variance

        shocks = p["alpha0"] + p["alpha1"] * (data["y"] - p["mu"]) ** 2
        _, variances = jax.lax.scan(step, jnp.asarray(data["sigma1"] ** 2, shocks.dtype), shocks)
        return jacobian + _normal(data["y"], p["mu"], jnp.sqrt(variances))

    init = {"mu": 0.0, "alpha0": 1.0, "alpha1": 0.5, "beta1_share": 0.5}
    unit = jmcmc.interval(0, 1)
    constraints = {"alpha0": jmcmc.positive, "alpha1": unit, "beta1_share": unit}
    return logdensity, _pick(raw, "y", "sigma1"), init, constraints


def _mixture(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        mu, sigma, theta = p["mu"], p["sigma"], p["theta"]
        prior = _normal(mu, 0, 2) + _normal(sigma, 0, 2) + stats.beta.logpdf(theta, 5, 5)
        first = jnp.log(theta) + stats.norm.logpdf(data["y"], mu[0], sigma[0])
        second = jnp.log1p(-theta) + stats.norm.logpdf(data["y"], mu[1], sigma[1])
        return prior + jnp.sum(jnp.logaddexp(first, second))

    init = {"mu": np.array([0.0, 1.0]), "sigma": np.ones(2), "theta": 0.5}
    constraints = {"mu": jmcmc.ordered, "sigma": jmcmc.positive, "theta": jmcmc.interval(0, 1)}
    return logdensity, _pick(raw, "y"), init, constraints


def _diamonds(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        prior = _normal(p["b"], 0, 1) + stats.t.logpdf(p["Intercept"], 3, 8, 10)
        prior += stats.t.logpdf(p["sigma"], 3, 0, 10)
        return prior + _normal(data["Y"], p["Intercept"] + data["Xc"] @ p["b"], p["sigma"])

    centred = raw["X"][:, 1:] - raw["X"][:, 1:].mean(axis=0)
    init = {"b": np.zeros(centred.shape[1]), "Intercept": 0.0, "sigma": 1.0}
    return logdensity, {"Y": raw["Y"], "Xc": centred}, init, {"sigma": jmcmc.positive}


def _gaussian_process(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        prior = stats.gamma.logpdf(p["rho"], 25, scale=1 / 4)
        prior += _normal(p["alpha"], 0, 2) + _normal(p["sigma"], 0, 1)
        gaps = data["x"][:, None] - data["x"]
        signal = p["alpha"] ** 2 * jnp.exp(-0.5 * (gaps / p["rho"]) ** 2)
        factor = jnp.linalg.cholesky(signal + p["sigma"] * jnp.eye(len(gaps)))
        white = solve_triangular(factor, data["y"], lower=True)
        return prior - 0.5 * jnp.sum(white**2) - jnp.sum(jnp.log(jnp.diag(factor)))

    init = {"rho": 1.0, "alpha": 1.0, "sigma": 1.0}
    return logdensity, _pick(raw, "x", "y"), init, dict.fromkeys(init, jmcmc.positive)


def _latent_process(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        prior = stats.gamma.logpdf(p["rho"], 25, scale=1 / 4)
        prior += _normal(p["alpha"], 0, 2) + _normal(p["z"], 0, 1)
        f = _latent_values(p, data["x"], jnp)
        return prior + jnp.sum(data["k"] * f - jnp.exp(f))

    init = {"rho": 1.0, "alpha": 1.0, "z": np.zeros(len(raw["x"]))}
    return logdensity, _pick(raw, "x", "k"), init, dict.fromkeys(("rho", "alpha"), jmcmc.positive)


def _latent_values(p: Arrays, x: Any, xp: Any) -> Any:
    """At one position in JAX, or at many in NumPy."""
    alpha, rho = (p[name][..., None, None] for name in ("alpha", "rho"))
    covariance = alpha**2 * xp.exp(-0.5 * ((x[:, None] - x) / rho) ** 2) + 1e-10 * xp.eye(len(x))
    return (xp.linalg.cholesky(covariance) @ p["z"][..., None])[..., 0]


def _kilpisjarvi(raw: Arrays) -> Model:
    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        prior = _normal(p["alpha"], data["pmualpha"], data["psalpha"])
        prior += _normal(p["beta"], data["pmubeta"], data["psbeta"])
        return prior + _normal(data["y"], p["alpha"] + p["beta"] * data["x"], p["sigma"])

    data = _pick(raw, "x", "y", "pmualpha", "psalpha", "pmubeta", "psbeta")
    return logdensity, data, {"alpha": 0.0, "beta": 0.0, "sigma": 1.0}, {"sigma": jmcmc.positive}


def _arma(rng: np.random.Generator) -> Model:
    """ARMA(1, 1). Where |theta| > 1 the errors explode, but for thin ridges that trap chains."""

    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        def step(last_error: jax.Array, residual: jax.Array) -> tuple[jax.Array, jax.Array]:
            error = residual - p["theta"] * last_error
            return error, error

        previous = jnp.concatenate([jnp.atleast_1d(p["mu"]), data["y"][:-1]])
        residuals = data["y"] - p["mu"] - p["phi"] * previous
        _, errors = jax.lax.scan(step, jnp.zeros_like(residuals[0]), residuals)
        prior = _normal(p["mu"], 0, 10) + _normal(p["phi"], 0, 2) + _normal(p["theta"], 0, 2)
        return prior + stats.cauchy.logpdf(p["sigma"], 0, 2.5) + _normal(errors, 0, p["sigma"])

    noise, y = rng.normal(0, 0.15, 201), np.zeros(201)
    for t in range(1, 201):
        y[t] = 0.95 * y[t - 1] - 0.1 * noise[t - 1] + noise[t]
    init = {"mu": 0.0, "phi": 0.0, "theta": 0.0, "sigma": 1.0}
    return logdensity, {"y": y[1:]}, init, {"sigma": jmcmc.positive}


def _earnings(rng: np.random.Generator) -> Model:
    """Flat priors, collinear predictors, and a bulk tens of thousands of units from the start."""

    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        return _normal(data["earnings"], data["X"] @ p["beta"], p["sigma"])

    male = rng.random(1200) < 0.45
    height = rng.normal(64 + 5 * male, 2.7)
    design = np.column_stack([np.ones(1200), height, male, height * male])
    earnings = rng.normal(design @ [-7000, 350, -12_000, 320], 18_000)
    init = {"beta": np.zeros(4), "sigma": 1.0}
    return logdensity, {"X": design, "earnings": earnings}, init, {"sigma": jmcmc.positive}


def _hidden_markov(rng: np.random.Generator) -> Model:
    """Two hidden states with unit-variance normal outputs, summed out by the forward recursion."""

    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        moves = jnp.log(jnp.stack([p["from_low"], p["from_high"]]))
        outputs = stats.norm.logpdf(data["y"][:, None], p["mu"], 1)

        def step(forward: jax.Array, output: jax.Array) -> tuple[jax.Array, None]:
            return jnp.logaddexp(forward[0] + moves[0], forward[1] + moves[1]) + output, None

        forward, _ = jax.lax.scan(step, outputs[0], outputs[1:])
        return _normal(p["mu"], jnp.array([3, 10]), 1) + jnp.logaddexp(forward[0], forward[1])

    states = [0]
    for chance in rng.random(99):
        states.append(int(chance < (0.3, 0.9)[states[-1]]))
    data = {"y": rng.normal(np.array([3.0, 9.0])[states], 1)}
    init = {"from_low": np.full(2, 0.5), "from_high": np.full(2, 0.5), "mu": np.array([0.0, 1.0])}
    constraints = {"from_low": jmcmc.simplex, "from_high": jmcmc.simplex, "mu": jmcmc.ordered}
    return logdensity, data, init, constraints


def _logistic(rng: np.random.Generator) -> Model:
    """Raw age and income as predictors: a unit step in a coefficient saturates every outcome."""

    def logdensity(p: Arrays, data: Arrays) -> jax.Array:
        signed_logits = (2 * data["y"] - 1) * (data["X"] @ p["beta"])
        return _normal(p["beta"], 0, 10) + jnp.sum(jax.nn.log_sigmoid(signed_logits))

    age, income = rng.uniform(18, 80, 1000), rng.lognormal(10.6, 0.5, 1000)
    design = np.column_stack([np.ones(1000), age, income, rng.random(1000) < 0.3])
    outcome = rng.logistic(design @ [-2.5, 0.03, 2e-5, 0.7]) > 0
    return logdensity, {"X": design, "y": outcome.astype(float)}, {"beta": np.zeros(4)}, {}


_REAL = {
    "eight_schools": ("eight_schools-eight_schools_noncentered", _eight_schools),
    "kidiq": ("kidiq-kidscore_momiq", _kidiq),
    "arK": ("arK-arK", _autoregression),
    "garch": ("garch-garch11", _garch),
    "low_dim_gauss_mix": ("low_dim_gauss_mix-low_dim_gauss_mix", _mixture),
    "diamonds": ("diamonds-diamonds", _diamonds),
    "gp_regr": ("gp_pois_regr-gp_regr", _gaussian_process),
    "kilpisjarvi": ("kilpisjarvi_mod-kilpisjarvi", _kilpisjarvi),
    "latent_gp": ("gp_pois_regr-gp_pois_regr", _latent_process),
}
_SIMULATED = {"arma": _arma, "earnings": _earnings, "hmm": _hidden_markov, "logistic": _logistic}
WITH_REFERENCE = tuple(_REAL)
# The small suite, on which samplers are timed.
NAMES = WITH_REFERENCE[:8]
REAL_SIZE = tuple(real_size.MODELS)
EXTRA = tuple(_SIMULATED)
