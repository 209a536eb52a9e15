"""Two estimators of your own beside maximum likelihood, when the model is right and when it is not.

The counts are a zero-inflated Poisson whose mean is multiplied by lognormal noise. With no noise,
matching moments is less precise than maximum likelihood, which statsmodels also finds. With noise,
matching moments is the more biased for the base mean, and every method still gets the overall mean.
"""

import argparse

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import zijax as zj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
quick = parser.parse_args().quick


def counts(rng, size, params, noise):
    mean = np.exp(params["base", "Intercept"]) * rng.lognormal(-(noise**2) / 2, noise, size)
    is_extra_zero = rng.logistic(size=size) < params["zero", "Intercept"]
    return np.where(is_extra_zero, 0, rng.poisson(mean))


@zj.studies.on_device
def moments(data):
    """E[Y(Y − 1)] / E[Y] is the base mean. With no excess of zeros the log is NaN: a failure."""
    y = data["y"]
    base_mean = (y * (y - 1)).mean() / y.mean()
    odds = base_mean / y.mean() - 1
    return {"base:Intercept": jnp.log(base_mean), "zero:Intercept": jnp.log(odds)}


def by_statsmodels(data):
    """Its inflation coefficient comes first, as inflate_const. The study matches it by name."""
    return sm.ZeroInflatedPoisson(data["y"], data.assign(const=1.0)[["const"]]).fit(disp=0)


def overall_mean(params):
    return jnp.exp(params["base", "Intercept"]) / (1 + jnp.exp(params["zero", "Intercept"]))


result = zj.studies.study(
    "y ~ 1",
    params={"base": {"Intercept": 0.7}, "zero": {"Intercept": -0.5}},
    inflation="mixture",
    generator=counts,
    grid={"noise": [0.0, 0.5] if quick else [0.0, 0.25, 0.5]},
    models={"zijax": {}, "moments": moments, "statsmodels": by_statsmodels},
    estimands={"overall mean": overall_mean},
    sizes=200,
    replicates=20 if quick else 500,
    seed=0,
)

columns = ["model", "noise", "part", "term", "used", "bias", "bias_mcse", "rmse", "coverage"]
print(result.tidy()[columns].round(3).to_string(index=False))
print(result.counts)
if not quick:
    result.plot(["bias", "rmse"]).savefig("own_estimator.png", dpi=120)
