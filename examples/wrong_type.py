"""What fitting the wrong type of inflation does to the base coefficients.

The counts come from a mixture. The bias of a wrong type stays as the sample grows, so its intervals
cover less and less. The hurdle is the exception: it learns the base part from the positive counts
alone, whose law is the same under every type.
"""

import argparse

import numpy as np
import pandas as pd

import zijax as zj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
quick = parser.parse_args().quick
types = ["mixture", "multiplicative"] + ([] if quick else ["additive", "hurdle"])

result = zj.studies.study(
    "~ x",
    pd.DataFrame({"x": np.random.default_rng(0).normal(size=1600)}),
    params={"base": [0.7, 0.6], "zero": [-0.4]},
    inflation="mixture",
    models={name: {"inflation": name} for name in types},
    sizes=[200, 400] if quick else [200, 400, 800, 1600],
    replicates=100 if quick else 1000,
    seed=0,
)

table = result.tidy().query("part == 'base'")
print(
    table[["model", "size", "term", "bias", "bias_mcse", "rmse", "coverage"]]
    .round(3)
    .to_string(index=False)
)
print(result.counts)
result.plot(terms=[("base", "Intercept"), ("base", "x")]).savefig("wrong_type.png", dpi=120)
