"""A model of the mean alone, fitted by the Poisson's score equations."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import Predictors, Values
from zijax.families.poisson import Poisson
from zijax.families.pseudo import PseudoPoisson
from zijax.models.base import Model

LOG_RESPONSE = "log response"
"""The start statistic from which the solver takes the response's unit. It is 0 at a zero."""


def no_likelihood(model: Model, subject: str, advice: str = "") -> InputError:
    """The error for what a pseudo-likelihood cannot give."""
    advice = advice or 'For a distribution, use family="tweedie", or "gamma" with a hurdle.'
    return InputError(
        f"{subject} needs a likelihood or a distribution, and this model ({model.name}) describes "
        f"only the mean. {advice}"
    )


def require_likelihood(model: Model, subject: str, advice: str = "") -> None:
    """Refuse to take a pseudo-likelihood for a likelihood."""
    if not model.has_likelihood:
        raise no_likelihood(model, subject, advice)


class MeanOnly(Model):
    """Its kernel and constant add up to minus half of the Poisson deviance.

    That is what the solver climbs. Every method that would read it as a density raises.
    """

    family: PseudoPoisson

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def has_likelihood(self) -> bool:
        return False

    @property
    def discrete(self) -> bool:
        return False

    @property
    def concave(self) -> bool:
        return True

    @property
    def single_peaked_parts(self) -> tuple[str, ...]:
        return self.parts

    def link_name(self, part: str) -> str | None:
        return "log"

    def log_kernel(self, y: Values, at: Predictors) -> Values:
        return Poisson().log_kernel(y, at)

    def log_constant(self, y: Values, trials: Values | None) -> Values:
        return y - y * _log_unless_zero(y)

    def quantities(self, at: Predictors) -> dict[str, Values]:
        return dict.fromkeys(("mean", "base_mean"), jnp.exp(at["base"]))

    def start_statistics(self, y: Values, trials: Values | None) -> dict[str, Values]:
        return {"y": y, "zero": (y == 0).astype(y.dtype), LOG_RESPONSE: _log_unless_zero(y)}

    def start(self, means: Mapping[str, Values]) -> dict[str, Values]:
        return {"base": _log_unless_zero(means["y"])}

    def log_prob(self, y: Values, at: Predictors) -> Values:
        raise no_likelihood(self, "A probability or a density")

    def variance(self, at: Predictors) -> Values:
        raise no_likelihood(self, "The variance")

    def cdf(self, y: Values, at: Predictors) -> Values:
        raise no_likelihood(self, "A cumulative probability")

    def sample(self, key: PRNGKeyArray, at: Predictors) -> Values:
        raise no_likelihood(self, "Simulating responses")

    def expected_information(self, at: Predictors) -> Values:
        raise no_likelihood(self, "The expected information")


def _log_unless_zero(y: Values) -> Values:
    return jnp.log(jnp.where(y > 0, y, 1))


def response_unit(means: Mapping[str, Values]) -> Values:
    """The geometric mean of the positive responses, from the means of the start statistics.

    A pseudo-likelihood is in the units of the response. Over this, it is on the scale of counts.
    """
    return jnp.exp(means[LOG_RESPONSE] / jnp.maximum(1 - means["zero"], 1e-12))
