"""The continuous, several-valued and multivariate models, each with true predictor values."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from zijax.families import Beta, Tweedie
from zijax.families.base import role_of
from zijax.inflation import Hurdle
from zijax.models import (
    AtValues,
    BivariatePoisson,
    Heaping,
    Independent,
    Interval,
    Multinomial,
    Patterns,
    Smooth,
    Threshold,
)
from zijax.models.resolve import make_model
from zijax.numerics.promotion import standard_promotion


class Case(NamedTuple):
    """`truth` holds a value for every part, and `trials` the most trials if the model has them."""

    name: str
    family: Any
    inflation: Any
    truth: dict[str, float]
    trials: int | None = None

    @property
    def model(self):
        return make_model(self.family, self.inflation)

    @property
    def options(self):
        """The `family=` and `inflation=` arguments."""
        return {"family": self.family, "inflation": self.inflation}

    def predictors(self, shape=(), dtype=np.float64):
        """The true predictors and the trials, as arrays of one shape."""
        values = self.truth if self.trials is None else {**self.truth, "trials": self.trials}
        return {name: np.full(shape, value, dtype) for name, value in values.items()}


def _scalar(base, zero=None, dispersion=None, **others):
    named = {"base": base, "zero": zero, "dispersion": dispersion, **others}
    return {name: value for name, value in named.items() if value is not None}


CONTINUOUS_CASES = [
    Case("tweedie", "tweedie", "mixture", _scalar(0.8, -1.0, 0.1, power=-0.3)),
    Case("gamma-hurdle", "gamma", "hurdle", _scalar(0.5, -0.4, 0.9)),
    Case("tobit", "normal", Threshold(0, inflation="none"), _scalar(0.6, None, 0.2)),
    Case("invgauss-threshold", "invgauss", Threshold(0.5), _scalar(0.4, 0.7, -0.6)),
    Case("lognormal-interval", "lognormal", Interval(1, 2), _scalar(0.9, 1.0, -0.3)),
    Case("tweedie-fixed", Tweedie(power=1.3), "none", _scalar(0.5, None, 0.2)),
    Case("beta-hurdle", Beta(link="cloglog"), Hurdle(link="probit"), _scalar(-0.5, -0.4, 1.8)),
    Case(
        "beta-ends",
        "beta",
        AtValues([0, 1]),
        {"base": 0.3, "zero:0": -1.0, "zero:1": -0.6, "dispersion": 1.7},
    ),
    Case("gamma-smooth", "gamma", Smooth(0, 1.5), _scalar(1.0, 1.5, 0.6)),
]

SEVERAL_VALUE_CASES = [
    Case(
        "poisson-at-0-and-3",
        "poisson",
        AtValues([0, 3], inflation="mixture"),
        {"base": 1.6, "zero:0": -1.2, "zero:3": -1.5},
    ),
    Case(
        "zero-and-n",
        "binomial",
        AtValues([0, "trials"]),
        {"base": -0.2, "zero:0": 1.5, "zero:trials": 2.0},
        trials=9,
    ),
    Case(
        "negbin-heaped",
        "negbin",
        Heaping([5, 10], up_to=30),
        {"base": 2.2, "zero:0": 1.5, "zero:5n": 0.8, "zero:10n": 1.6, "dispersion": 1.2},
    ),
]

_MAINS = {"zero:0": 0.5, "zero:1": -0.4, "zero:2": 0.3}
_PAIRS = {"zero:0,1": 0.9, "zero:0,2": -0.5, "zero:1,2": 0.6}

MULTIVARIATE_CASES = [
    Case(
        "margins",
        Independent(["poisson", "negbin"]),
        "multiplicative",
        {"base:0": 0.7, "base:1": 1.0, "zero:0": 1.0, "zero:1": 0.5, "dispersion:1": 1.0},
    ),
    Case(
        "independent-pairs",
        Independent(["poisson"] * 3),
        Patterns(order=2),
        {"base:0": 0.5, "base:1": 0.2, "base:2": 0.7, **_MAINS, **_PAIRS},
    ),
    Case(
        "multinomial",
        Multinomial(3),
        Patterns(order="all"),
        {"base:1": 0.3, "base:2": -0.4, **_MAINS, **_PAIRS},
        trials=7,
    ),
    Case(
        "bivariate-poisson",
        BivariatePoisson(),
        Patterns(order="all"),
        {"base:0": 0.4, "base:1": 0.1, "zero:0": 0.5, "zero:1": -0.4, "zero:0,1": 1, "shock": -0.3},
    ),
]

EXTENSION_CASES = CONTINUOUS_CASES + SEVERAL_VALUE_CASES + MULTIVARIATE_CASES
CASE_NAMED = {case.name: case for case in EXTENSION_CASES}

SLOPE = 0.3
"""The coefficient of x in every base and zero part of `simulate`."""


@eqx.filter_jit
@standard_promotion()
def _draw(model, key, at):
    return model.sample(key, at)


def simulate(case, rows, seed=0):
    """A response, the design [1, x], trials that vary by row or None, and the true coefficients."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(rows), rng.uniform(-1.5, 1.5, rows)])
    coefficients = {
        part: np.array([value, SLOPE] if role_of(part) in ("base", "zero") else [value])
        for part, value in case.truth.items()
    }
    at = {part: design[:, : len(beta)] @ beta for part, beta in coefficients.items()}
    trials = None
    if case.trials is not None:
        trials = at["trials"] = rng.integers(1, case.trials + 1, rows).astype(float)
    return np.asarray(_draw(case.model, jax.random.key(seed), at)), design, trials, coefficients
