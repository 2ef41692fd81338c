"""The posteriors of `posteriors.py` and `real_size.py` in PyMC, for nutpie to run natively."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def eight_schools(data):
    mean = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=len(data["y"]))
    pm.Normal("y", mean, data["sigma"], observed=data["y"])


def kidiq(data):
    beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
    pm.Normal("y", beta[0] + beta[1] * data["mom_iq"], sigma, observed=data["kid_score"])


def autoregression(data):
    beta = pm.Normal("beta", 0, 10, shape=data["lags"].shape[1])
    mean = pm.Normal("alpha", 0, 10) + pt.dot(data["lags"], beta)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["y"])


def garch(data):
    mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Beta("alpha1", 1, 2)
    beta1 = (1 - alpha1) * pm.Uniform("beta1_share")
    first = pt.as_tensor(float(data["sigma1"]) ** 2, dtype="float64")
    later = pytensor.scan(
        lambda shock, variance, beta1: shock + beta1 * variance,
        sequences=alpha0 + alpha1 * (data["y"][:-1] - mu) ** 2,
        outputs_info=first,
        non_sequences=beta1,
        return_updates=False,
    )
    pm.Normal("y", mu, pt.sqrt(pt.concatenate([first[None], later])), observed=data["y"])


def mixture(data):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=np.array([0.0, 1.0]))
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    first, second = (pm.logp(pm.Normal.dist(mu[k], sigma[k]), data["y"]) for k in range(2))
    pm.Potential("y", pt.logaddexp(pt.log(theta) + first, pt.log1p(-theta) + second).sum())


def diamonds(data):
    b = pm.Normal("b", shape=data["Xc"].shape[1])
    mean = pm.StudentT("Intercept", nu=3, mu=8, sigma=10) + pt.dot(data["Xc"], b)
    pm.Normal("y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=data["Y"])


def gaussian_process(data):
    rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    gaps = data["x"][:, None] - data["x"]
    noise = pm.HalfNormal("sigma", 1) * np.eye(len(gaps))
    covariance = alpha**2 * pt.exp(-0.5 * (gaps / rho) ** 2) + noise
    pm.MvNormal("y", np.zeros(len(gaps)), cov=covariance, observed=data["y"])


def kilpisjarvi(data):
    alpha = pm.Normal("alpha", data["pmualpha"], data["psalpha"])
    beta = pm.Normal("beta", data["pmubeta"], data["psbeta"])
    pm.Normal("y", alpha + beta * data["x"], pm.HalfFlat("sigma"), observed=data["y"])


def seeds(data):
    a, tau = pm.Normal("a", 0, 1000, shape=4), pm.Gamma("tau", 0.001, 0.001, initval=1.0)
    logits = pt.dot(data["X"], a) + pm.Normal("b", 0, tau**-0.5, shape=len(data["X"]))
    pm.Binomial("n", data["N"].astype(int), logit_p=logits, observed=data["n"].astype(int))


def item_response(data):
    items, people = data["y"].shape
    s = pm.HalfCauchy("s", 2, shape=3, initval=np.ones(3))
    theta = pm.Normal("theta", 0, s[0], shape=people)
    a = pt.exp(pm.Normal("log_a", 0, s[1], shape=items))
    b = pm.Normal("b", pm.Normal("mu", 0, 5), s[2], shape=items)
    pm.Bernoulli("y", logit_p=a[:, None] * (theta - b[:, None]), observed=data["y"].astype(int))


def radon(data, *, centred):
    counties = int(data["county"].max()) + 1
    mu, b = pm.Normal("mu", 0, 10), pm.Normal("b", 0, 10, shape=2)
    s_a, s_y = pm.HalfNormal("s_a", 1), pm.HalfNormal("s_y", 1)
    if centred:
        alpha = pm.Normal("alpha", mu, s_a, shape=counties)
    else:
        alpha = mu + s_a * pm.Normal("z", shape=counties)
    mean = alpha[data["county"]] + b[0] * data["log_uppm"] + b[1] * data["floor"]
    pm.Normal("y", mean, s_y, observed=data["log_radon"])


def drivers(data):
    y, ordered = data["y"], pm.distributions.transforms.ordered
    log_s = pm.Flat("log_s", shape=3, transform=ordered, initval=np.arange(3.0))
    s, reach = pt.exp(log_s), 3 * y.std(ddof=1)
    mu = pm.Uniform("mu", y.mean() - reach, y.mean() + reach, shape=len(y))
    season = pm.Flat("season", shape=len(y))
    totals = pt.concatenate([pt.zeros(1), pt.cumsum(season)])
    prior = (pm.logp(pm.StudentT.dist(4), s) + log_s).sum()
    prior += pm.logp(pm.Normal.dist(0, s[0]), totals[12:] - totals[:-12]).sum()
    pm.Potential("prior", prior + pm.logp(pm.Normal.dist(0, s[1]), pt.diff(mu)).sum())
    mean = mu + pm.Flat("beta") * data["x"] + pm.Flat("lambda") * data["w"] + season
    pm.Normal("y", mean, s[2], observed=y)


def ovarian(data):
    genes, half_df = data["x"].shape[1], data["slab_df"] / 2
    tau = pm.HalfStudentT("tau", nu=data["nu_global"], sigma=2 * data["scale_global"], initval=1.0)
    w = tau * pm.HalfStudentT("lambda", nu=data["nu_local"], shape=genes)
    slab = data["slab_scale"] ** 2 * pm.InverseGamma("caux", half_df, half_df, initval=1.0)
    beta = pm.Normal("z", shape=genes) * w / pt.sqrt(1 + w**2 / slab)
    logits = pm.Normal("b0", 0, data["scale_icept"]) + pt.dot(data["x"], beta)
    pm.Bernoulli("y", logit_p=logits, observed=data["y"].astype(int))


MODELS = {
    "eight_schools": eight_schools,
    "kidiq": kidiq,
    "arK": autoregression,
    "garch": garch,
    "low_dim_gauss_mix": mixture,
    "diamonds": diamonds,
    "gp_regr": gaussian_process,
    "kilpisjarvi": kilpisjarvi,
    "seeds": seeds,
    "irt": item_response,
    "radon_centred": partial(radon, centred=True),
    "radon_noncentred": partial(radon, centred=False),
    "drivers": drivers,
    "ovarian": ovarian,
}
