"""Every zijax model as a NumPyro distribution."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import promote_shapes, validate_sample

from zijax.bayes import latent
from zijax.families.base import Values, broadcast_predictors
from zijax.models.base import Model
from zijax.models.pure import at_response, draw, model_and_predictors
from zijax.models.resolve import FamilyLike, InflationLike, make_model


class _Support(constraints.Constraint):
    """The responses that a model allows."""

    def __init__(self, model: Model, trials: Values | None) -> None:
        self.model, self.trials = model, trials

    @property
    def is_discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.discrete

    @property
    def event_dim(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return len(self.model.event_shape)

    def __call__(self, x: Any) -> Array:
        return self.model.in_support(jnp.asarray(x, float), self.trials)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype, float) + self.model.placeholder(self.trials)

    def tree_flatten(self) -> tuple:
        arrays, rest = eqx.partition(self.model, eqx.is_array)
        return (arrays, self.trials), rest

    @classmethod
    def tree_unflatten(cls, aux_data: Any, params: Any) -> "_Support":
        return cls(eqx.combine(params[0], aux_data), params[1])


@eqx.filter_jit
def _moment(method: str, model: Model, at: dict[str, Values]) -> Values:
    return getattr(model, method)(broadcast_predictors(at))


class _FromModel(Distribution):
    """A distribution whose every number comes from a `Model`."""

    def _parts(self) -> tuple[Model, dict[str, Values]]:
        """The model and its predictors."""
        raise NotImplementedError

    @constraints.dependent_property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        model, at = self._parts()
        return _Support(model, at.get("trials"))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        model, at = self._parts()
        return draw(model, key, at, (*sample_shape, *self.batch_shape))

    def _evaluate(self, method: str, value: Any) -> Values:
        model, at = self._parts()
        return at_response(method, model, jnp.asarray(value), at)

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Values:
        return self._evaluate("log_prob", value)

    def cdf(self, value: ArrayLike) -> Values:
        """P(Y ≤ value), for each response if there are several."""
        return self._evaluate("cdf", value)

    @property
    def mean(self) -> Values:
        return _moment("mean", *self._parts())

    @property
    def variance(self) -> Values:
        return _moment("variance", *self._parts())

    def _omega_and_zero(self, value: ArrayLike) -> list[Array]:
        model, at = self._parts()
        latent.require_multiplicity(model)
        return jnp.broadcast_arrays(latent.omega(model, at), jnp.asarray(value) == 0)

    def expected_multiplicity(self, value: ArrayLike) -> Values:
        """E[M | y]: e^−ω for a zero, and 1 otherwise."""
        return latent.expected(*self._omega_and_zero(value))

    def sample_multiplicity(self, key: Any, value: ArrayLike) -> Values:
        """A draw of M given y, as a float: the number of base observations that y stands for."""
        return latent.sample(key, *self._omega_and_zero(value))


class Inflated(_FromModel):
    """Any family under any type of inflation. The arguments are those of `zijax.logpmf`.

    log π̃_y = ω·1{y = 0} + log ρ + log π_y, where the type gives ω from γ and π₀.
    """

    pytree_data_fields = ("_predictors", "_model_arrays")
    pytree_aux_fields = ("_model_rest",)

    def __init__(
        self,
        eta: Any,
        gamma: Any = None,
        *,
        family: FamilyLike = "poisson",
        inflation: InflationLike = "multiplicative",
        dispersion: Any = None,
        trials: ArrayLike | None = None,
        tau: Any = None,
        parts: Mapping[str, Any] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        extras = {"dispersion": dispersion, "trials": trials, "tau": tau, "parts": parts}
        model, at = model_and_predictors(eta, gamma, family=family, inflation=inflation, **extras)
        # Equal ranks keep the predictors aligned when scan or vmap stacks them.
        self._predictors: Any = dict(zip(at, promote_shapes(*at.values()), strict=True))
        self._model_arrays, self._model_rest = eqx.partition(model, eqx.is_array)
        shape = np.broadcast_shapes(*(each.shape for each in at.values()))
        super().__init__(shape, model.event_shape, validate_args=validate_args)

    def _parts(self) -> tuple[Model, dict[str, Values]]:
        return eqx.combine(self._model_arrays, self._model_rest), self._predictors


@promote_batch_shape.register  # pyright: ignore[reportCallIssue, reportArgumentType]
def _promote_inflated(d: Inflated) -> Inflated:
    promoted = jax.tree.map(lambda leaf: leaf, d)
    promoted._batch_shape = np.broadcast_shapes(*(each.shape for each in d._predictors.values()))
    return promoted


class ZIPo(_FromModel):
    """The Poisson with its odds of a zero multiplied by e^ω.

    With κ = e^ω − 1 and ρ = 1/(1 + κ e^−rate), P(0) = (1 + κ)ρ e^−rate, and every other Poisson
    probability is multiplied by ρ. ω may be any function of the rate.
    """

    arg_constraints = {"omega": constraints.real, "rate": constraints.positive}  # noqa: RUF012

    def __init__(self, omega: Any, rate: Any, *, validate_args: bool | None = None) -> None:
        shape = np.broadcast_shapes(np.shape(omega), np.shape(rate))
        self.omega, self.rate = promote_shapes(jnp.asarray(omega), jnp.asarray(rate))
        super().__init__(shape, validate_args=validate_args)

    def _parts(self) -> tuple[Model, dict[str, Values]]:
        omega, rate = jnp.asarray(self.omega), jnp.asarray(self.rate)
        dtype = jnp.result_type(omega, rate, 1.0)
        at = {"base": jnp.log(rate.astype(dtype)), "zero": omega.astype(dtype)}
        return make_model("poisson", "multiplicative"), at
