"""The table of families and types that every generic test runs through.

`CASES` covers each family and each type, and `CORE` is the few that deserve the costly tests.
`ALL_PAIRS` is the full product, for checks that need no compilation per pair.
"""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from zijax.families import Binomial
from zijax.inflation import Basis, Composed, Custom, Learned, Mixture, Tau
from zijax.models.resolve import make_model

# Each entry: the argument for `family=` or `inflation=`, and a sensible value for each predictor.
FAMILIES = {
    "poisson": ("poisson", {"base": 0.7}),
    "negbin": ("negbin", {"base": 0.9, "dispersion": 0.8}),
    "geometric": ("geometric", {"base": 0.6}),
    "binomial": ("binomial", {"base": -1.2, "trials": 9.0}),
    "negbin1": ("negbin1", {"base": 0.9, "dispersion": 0.1}),
    "genpoisson": ("genpoisson", {"base": 0.9, "dispersion": 0.6}),
    "compoisson": ("compoisson", {"base": 0.9, "dispersion": -0.5}),
    "betabinomial": ("betabinomial", {"base": -0.8, "dispersion": 1.8, "trials": 12.0}),
    "doublepoisson": ("doublepoisson", {"base": 1.1, "dispersion": 0.4}),
    "probit_binomial": (Binomial(link="probit"), {"base": -0.6, "trials": 9.0}),
}

TYPES = {
    "multiplicative": ("multiplicative", {"zero": 0.8}),
    "mixture": ("mixture", {"zero": -0.7}),
    "hurdle": ("hurdle", {"zero": -0.4}),
    "additive": ("additive", {"zero": -0.6}),
    "none": ("none", {}),
    "truncated": ("truncated", {}),
    "tau": ("tau", {"zero": 0.3, "tau1": -0.5, "tau2": 0.4}),
    "tau_fixed": (Tau(-0.5, 0.5), {"zero": 0.3}),
    "tau_half": (Tau(tau2=0), {"zero": 0.3, "tau1": -0.5}),
    "power": ("power", {"zero": 0.4}),
    "probit": ("probit", {"zero": 0.5}),
    "cloglog": ("cloglog", {"zero": 0.7}),
    "loglog": ("loglog", {"zero": 0.5}),
    "deflating": ("deflating", {"zero": 0.6}),
    "salter_townshend": ("salter_townshend", {"zero": -0.2}),
    "zip_tau": ("zip_tau", {"zero": -0.9}),
    "basis": (Basis([lambda p: p, lambda p: p * p], tau=[None, 0.5]), {"zero": 1.0, "tau1": -1.5}),
    "composed": (Composed("multiplicative", "mixture"), {"zero": 0.4, "zero:2": -1.0}),
    "loglog_mixture": (Mixture(link="loglog"), {"zero": -0.2}),
    "custom": (Custom(lambda gamma, base: gamma - 0.5 * jnp.tanh(base.eta)), {"zero": 1.0}),
}

# `fit` chooses a penalty for these, so they share only the tests of densities.
PENALISED_TYPES = {
    "learned": (Learned(1, (-3, 1)), {"zero": 0.3, "tau1": -0.5, "tau2": 0.4, "curvature1": 0.2}),
}


@dataclass(frozen=True)
class Case:
    """One model, with a true value for each of its parts."""

    id: str
    family: Any
    inflation: Any
    truth: dict[str, float] = field(hash=False)
    trials: float | None

    @property
    def model(self):
        return make_model(self.family, self.inflation)

    @property
    def options(self):
        """Keywords that name the model in any entry point. `trials=` is left to the caller."""
        return {"family": self.family, "inflation": self.inflation}

    def at(self, shape=(), dtype=np.float64):
        """The true predictors, and the trials, as a model's methods take them."""
        values = self.truth if self.trials is None else {**self.truth, "trials": self.trials}
        return {name: np.full(shape, value, dtype) for name, value in values.items()}


def case(family, inflation):
    """The case for a key of `FAMILIES` and a key of `TYPES`."""
    (base, base_values), (change, own_values) = (
        FAMILIES[family],
        (TYPES | PENALISED_TYPES)[inflation],
    )
    values = {**base_values, **own_values}
    truth = {part: values[part] for part in make_model(base, change).parts}
    return Case(f"{family}-{inflation}", base, change, truth, values.get("trials"))


def ids(each):
    """For `pytest.mark.parametrize("case", CASES, ids=ids)`."""
    return each.id


NAMED_TYPES = ("multiplicative", "mixture", "hurdle", "additive")

CORE = [
    case("poisson", "multiplicative"),
    case("poisson", "mixture"),
    case("negbin", "hurdle"),
    case("binomial", "additive"),
]

CASES = [case("poisson", inflation) for inflation in TYPES] + [
    case(family, NAMED_TYPES[index % 4])
    for index, family in enumerate(FAMILIES)
    if family != "poisson"
]

ALL_PAIRS = [case(family, inflation) for family in FAMILIES for inflation in TYPES]
