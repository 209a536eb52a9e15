"""The latent multiplicity M: how many base observations a response stands for.

M is 1 for a response other than zero. For a zero it is Bernoulli under inflation and geometric on
1, 2, … under deflation, with mean e^−ω either way.
"""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from zijax.errors import InputError
from zijax.families.base import Predictors, Values
from zijax.models.base import Model
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.elementary import log1mexp
from zijax.numerics.sampling import open_uniform


def require_multiplicity(model: Model) -> ZeroModified:
    """The model, if M is defined for it."""
    if not (isinstance(model, ZeroModified) and model.family.has_zero_mass):
        raise InputError(
            f"The model ({model.name}) has no latent multiplicity. That needs one response, a "
            "family that has zeros of its own, and inflation at zero alone."
        )
    return model


def omega(model: Model, at: Predictors) -> Values:
    """ω for each observation."""
    return model.quantities(at)["omega"]


def expected(omega: Values, zero: Array) -> Values:
    """E[M | y]."""
    return jnp.where(zero, jnp.exp(-omega), 1)


def _log_other(omega: Values) -> Values:
    """log(1 − e^−|ω|), the log-probability that a zero's M is not 1."""
    return log1mexp(jnp.abs(omega), jnp.log(jnp.abs(omega)))


def sample(key: PRNGKeyArray, omega: Values, zero: Array) -> Values:
    """A draw of M given y."""
    log_uniform = jnp.log(open_uniform(key, omega))
    # Where ω is very negative, 1 − e^ω rounds to 1 and only log1p keeps its logarithm.
    log_more = jnp.where(omega < -1, jnp.log1p(-jnp.exp(omega)), _log_other(omega))
    drawn = jnp.where(omega >= 0, log_uniform <= -omega, 1 + jnp.floor(log_uniform / log_more))
    return jnp.where(zero, drawn, 1)


def log_prob(count: Values, omega: Values, zero: Array) -> Values:
    """log P(M = count | y)."""
    other = jnp.where(count == 1, 0, jnp.abs(count - 1) * _log_other(omega))
    possible = jnp.where(omega >= 0, count <= 1, count >= 1)
    value = other - jnp.where(count == 0, 0, jnp.abs(omega))
    return jnp.where(zero, jnp.where(possible, value, -jnp.inf), 0)
