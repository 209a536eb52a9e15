"""Two estimators of a Poisson mean μ under known inflation, one biased and one not.

Haslett, Parnell and Sweeney (2018) point out the difference. With ρ known, ȳ/ρ is linear in the
data, and unbiased. With κ known, giving each zero the weight 1/(1 + κ) divides by a random
effective sample size, which biases the estimate. Each is a plain Poisson fit: the first with an
offset, and the second with weights.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import zijax as zj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
replicates, sizes = (4000, [8, 16]) if parser.parse_args().quick else (20_000, [8, 16, 32, 64])

mu, kappa = 1.0, 3.0
rho = 1 / (1 + kappa * np.exp(-mu))

result = zj.studies.study(
    "~ 1",
    params={"base": [np.log(mu)], "zero": [np.log1p(kappa)]},
    inflation="multiplicative",
    models={
        "rescaled": {"inflation": "none", "offset": np.log(rho)},
        "weighted": {
            "inflation": "none",
            "weights": lambda y: jnp.where(y == 0, 1 / (1 + kappa), 1),
        },
    },
    sizes=sizes,
    replicates=replicates,
    seed=0,
)

# The claim is about μ, not its log. A sample of zeros has no log mean, and estimates μ as 0.
estimates = np.exp(result.params["base", "Intercept"]).mask(result.status == "invalid", 0)
table = (estimates - mu).groupby(["model", "size"]).agg(bias="mean", mcse="sem")


def exact_weighted_bias(n):
    positives = np.arange(n + 1)
    chances = stats.binom.pmf(positives, n, rho * -np.expm1(-mu))
    totals = positives * mu / -np.expm1(-mu)
    return chances @ (totals / (positives + (n - positives) / (1 + kappa))) - mu


table["exact"] = [exact_weighted_bias(n) if name == "weighted" else 0 for name, n in table.index]
print(table.round(4))

figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
for name, rows in table.groupby("model"):
    bars = axes.errorbar(sizes, rows["bias"], 2 * rows["mcse"], fmt="o", label=name)
    axes.plot(sizes, rows["exact"], color=bars[0].get_color(), linewidth=1)
axes.set(
    xlabel="Rows", ylabel="Bias in μ", title="Simulated (±2 Monte Carlo errors) and exact bias"
)
axes.legend(frameon=False)
figure.savefig("weighted_or_rescaled.png", dpi=120)
