"""The posteriors of `posteriors.py` in PyMC, so that nutpie runs them as native code."""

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


MODELS = {
    "eight_schools": eight_schools,
    "kidiq": kidiq,
    "arK": autoregression,
    "garch": garch,
    "low_dim_gauss_mix": mixture,
    "diamonds": diamonds,
    "gp_regr": gaussian_process,
    "kilpisjarvi": kilpisjarvi,
}
