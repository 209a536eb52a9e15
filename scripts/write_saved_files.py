"""Write the files that every later version must open, with what they gave when they were written.

    python scripts/write_saved_files.py

Run it once for each new format. The files of a released format never change.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import zijax as zj
from zijax.saving.archive import FORMAT

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "tests" / "data" / "saved" / f"format{FORMAT}"


def sample(rows: int = 240) -> pd.DataFrame:
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, rows)).round(2)
    frame = pd.DataFrame({"x": x, "z": z, "g": random.choice(["a", "b", "é"], rows)})
    frame["site"], frame["t"] = np.arange(rows) % 24, random.integers(1, 4, rows)
    for name in ("y", "k"):
        counts = random.negative_binomial(4, 4 / (4 + frame["t"] * np.exp(0.8 + 0.4 * x)))
        frame[name] = counts * (random.logistic(size=rows) > z - 1)
    level, slope = (random.normal(size=(24, 2)) @ [[0.6, 0.2], [0, 0.4]])[frame["site"]].T
    frame["m"] = random.poisson(np.exp(1.5 + level + slope * x)) * (random.random(rows) < 0.8)
    return frame.assign(empty=frame["y"] * (frame["g"] != "b"), firm=np.arange(rows) % 210)


def results(data: pd.DataFrame) -> dict:
    formula = "y ~ bs(x, df=4) + C(g, Sum) + I(np.maximum(z, 0) ** 2) | poly(z, 2) + cr(x, df=3)"
    splines = zj.fit(formula, data, family="negbin", inflation="mixture", exposure="t")
    plain, quiet = zj.fit("y ~ scale(x) + g | z", data, weights="t"), {"progress": False}
    X = np.column_stack([np.ones(len(data)), data["x"]])
    sampling = {"chains": 2, "draws": 20, "warmup": 100, "seed": 0, **quiet}
    truth = {"base": [1.0, 0.3], "zero": [0.5]}
    graded = data.assign(g=pd.Categorical(data["g"], ["é", "none", "a", "b"], ordered=True))
    sloped, start = "m ~ x + (1 + x | site)", {"base": {"Intercept": 1.5, "sd(site)": 0.7}}
    mixed = zj.fit(sloped, data, inflation="mixture", quadrature=3, start=start)
    curves = "y ~ g + s(x, k=5, by=g) + te(x, z, k=3) | s(site, basis='cyclic', k=4)"
    lasso = zj.fit("y ~ x + z + g | x + z", data, l1=8.0, penalty=0.5)
    wide = zj.fit("m ~ x + C(firm)", data, inflation="none")
    limits = {"censored": {"right": 9, "trace": "t"}, "truncated": {"max": 500}}
    limited = zj.fit("y ~ x | z", data, inflation="mixture", link="cloglog", **limits)
    tweedie = {"family": zj.families.Tweedie(power=1.4), "inflation": "none"}
    shares = {"family": "beta", "inflation": zj.models.AtValues([0, 1]), "link": "probit"}
    pseudo = {"family": "pseudopoisson", "inflation": "none"}
    models = {"ours": {}, "own": lambda rows: {"base:x": np.cov(rows["x"], rows["y"])[0, 1]}}
    further = {"grid": {"base:x": [0, 0.3]}, "estimands": {"twice": lambda p: 2 * p["base", "x"]}}
    return {
        "limited": limited,
        "limited_with_rows": limited,
        "limited_batch": zj.fit_many("y + k ~ x", data, censored={"right": 9}, **quiet),
        "rates": zj.fit("I(y / t / 1.7) ~ x", data, variance_weights="t", **tweedie),
        "shares": zj.fit("I(np.minimum(y, 9) / 9) ~ x | z", data, **shares),
        "pseudo": zj.fit("I(y / 3) ~ x + g", data, **pseudo),
        "wide_pseudo": zj.fit("I(m / 3 + 1) ~ x + C(firm)", data, **pseudo),
        "own_study": zj.studies.study(
            "~ x", data, params=truth, models=models, replicates=5, seed=1, **further, **quiet
        ),
        "smooths": zj.fit(curves, data, inflation="hurdle"),
        "smooth_batch": zj.fit_many("y + m ~ s(x, k=5)", data, **quiet),
        "smooth_posterior": zj.fit_bayes("y ~ s(x, k=4)", data, **sampling),
        "learned": zj.fit("m ~ x", data, inflation=zj.inflation.Learned(2, (-6, 1))),
        "lasso": lasso,
        "refit": zj.inference.refit_selected(lasso),
        "wide_with_rows": wide,
        "wide_clustered": zj.inference.with_covariance(wide, cluster="site"),
        "mixed": mixed,
        "mixed_with_rows": mixed,
        "mixed_batch": zj.fit_many("y + m ~ x + (1 | site)", data, quadrature=1, **quiet),
        "ordered": zj.fit("y ~ x + I(g > 'a') | I(g.cat.codes)", graded),
        "splines": splines,
        "clustered": zj.inference.with_covariance(plain, cluster="site"),
        "with_rows": plain,
        "boundary": zj.fit("empty ~ x + g + I(2 * x) | g", data, inflation="hurdle"),
        "values": zj.fit("y ~ x", data, inflation=zj.models.AtValues([0, 2]), penalty=0.1),
        "arrays": zj.fit_arrays(data["y"].to_numpy(), X, inflation=zj.inflation.Tau(-0.5, 0.25)),
        "em": zj.classical.fit_em("y ~ x | z", data),
        "batch": zj.fit_many("y + k ~ x | z", data, by="g", **quiet),
        "batch_with_rows": zj.fit_many("y + k ~ x | z", data, exposure="t", **quiet),
        "posterior": zj.fit_bayes("m ~ x + (1 + x | site) | z", data, **sampling),
        "study": zj.studies.study("~ x", data, params=truth, replicates=5, seed=1, **quiet),
    }


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.saving.test_stored_files import answers

    warnings.simplefilter("ignore")
    FOLDER.mkdir(parents=True)  # It fails if the files exist.
    sample().to_csv(FOLDER / "data.csv", index=False)
    data, expected = pd.read_csv(FOLDER / "data.csv"), {}
    for name, result in results(data).items():
        result.save(FOLDER / f"{name}.zijax", rows=name.endswith("with_rows"))
        expected[name] = answers(name, result, data)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
