"""Every zijax model as a NumPyro distribution."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.util import array_equiv, promote_shapes, validate_sample
from numpyro.util import not_jax_tracer

from zijax.bayes import latent
from zijax.families.base import Values
from zijax.families.continuous.base import Density
from zijax.families.family import Family
from zijax.inflation import NoInflation
from zijax.models.base import Model
from zijax.models.continuous.reweighted import Reweighted
from zijax.models.pure import at_response, draw, model_and_predictors, named_quantity
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.models.several_values import ValueInflated
from zijax.models.zero_modified import ZeroModified
from zijax.numerics.promotion import standard_promotion


class _Support(constraints.Constraint):
    """The responses that a model allows."""

    def __init__(self, model: Model, trials: Any) -> None:
        self.model, self.trials = model, trials

    @property
    def is_discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.discrete

    @property
    def event_dim(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return len(self.model.event_shape)

    @property
    def _float_trials(self) -> Values | None:
        return None if self.trials is None else jnp.asarray(self.trials, float)

    @standard_promotion()
    def __call__(self, x: Any) -> Array:
        return self.model.in_support(jnp.asarray(x, float), self._float_trials)

    @standard_promotion()
    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype, float) + self.model.placeholder(self._float_trials)

    @standard_promotion()
    def eq(self, other: object, static: bool = False) -> Any:
        if not isinstance(other, _Support) or self.tree_flatten()[1] != other.tree_flatten()[1]:
            return False
        return self.trials is other.trials or array_equiv(self.trials, other.trials, static=static)

    def tree_flatten(self) -> tuple:
        arrays, rest = eqx.partition(self.model, eqx.is_array)
        return (arrays, self.trials), rest

    @classmethod
    def tree_unflatten(cls, aux_data: Any, params: Any) -> "_Support":
        return cls(eqx.combine(params[0], aux_data), params[1])


class _FixedSupport(_Support, constraints.ParameterFreeConstraint):  # pyright: ignore[reportIncompatibleVariableOverride]
    """A support with no trials, which the components of a `MixtureSameFamily` can share."""


def _support(model: Model, trials: Any) -> constraints.Constraint:
    """NumPyro's own constraint where it has the same one, so that the two can be mixed."""
    family = model.family if isinstance(model, ZeroModified | ValueInflated | Reweighted) else None
    inflation = model.inflation if isinstance(model, ZeroModified) else NoInflation()
    if isinstance(family, Density) and not inflation.parts and inflation.allows_zero:
        return constraints.positive if family.positive else constraints.real
    if (
        family is not None
        and family.discrete
        and type(family).support_rules is Family.support_rules
    ):
        if trials is None:
            with_zero = inflation.allows_zero
            return constraints.nonnegative_integer if with_zero else constraints.positive_integer
        if inflation.allows_zero:
            return constraints.integer_interval(0, trials)
    return _FixedSupport(model, None) if trials is None else _Support(model, trials)


class _FromModel(Distribution):
    """A distribution whose every number comes from a `Model`."""

    def _parts(self) -> tuple[Model, dict[str, Values]]:
        """The model and its predictors."""
        raise NotImplementedError

    @property
    def _trials(self) -> Any:
        known = getattr(self, "_known_trials", None)  # Passing through jit drops it.
        return self._parts()[1].get("trials") if known is None else known

    @constraints.dependent_property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _support(self._parts()[0], self._trials)

    @property
    def has_rsample(self) -> bool:
        """Draws carry no derivatives."""
        return False

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws.

        Args:
            key: A JAX random key.
            sample_shape: Leading axes, before the batch shape.

        Returns:
            The draws, as integers for counts.
        """
        model, at = self._parts()
        return draw(model, key, at, (*sample_shape, *self.batch_shape))

    def _evaluate(self, method: str, value: Any) -> Values:
        model, at = self._parts()
        return at_response(method, model, jnp.asarray(value), at)

    @standard_promotion()
    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Values:
        """The log-probability, or the log-density where the response is continuous.

        Args:
            value: The responses.
            intermediates: Ignored. NumPyro passes it.

        Returns:
            Its value for each response, which is −∞ outside the support.
        """
        return self._evaluate("log_prob", value)

    def cdf(self, value: ArrayLike) -> Values:
        """The cumulative distribution function.

        Args:
            value: The responses.

        Returns:
            P(Y ≤ value), for each response if there are several.
        """
        return self._evaluate("cdf", value)

    @property
    def mean(self) -> Values:
        return named_quantity("mean", *self._parts())

    @property
    def variance(self) -> Values:
        return named_quantity("variance", *self._parts())

    def _omega_and_zero(self, value: ArrayLike) -> list[Array]:
        model, at = self._parts()
        latent.require_multiplicity(model)
        return jnp.broadcast_arrays(named_quantity("omega", model, at), jnp.asarray(value) == 0)

    @standard_promotion()
    def expected_multiplicity(self, value: ArrayLike) -> Values:
        """The mean of M, the number of base observations that a response stands for.

        Args:
            value: The responses.

        Returns:
            E[M | y], which is exp(−ω) for a zero and 1 otherwise.
        """
        return latent.expected(*self._omega_and_zero(value))

    @standard_promotion()
    def sample_multiplicity(self, key: Any, value: ArrayLike) -> Values:
        """A draw of M, the number of base observations that a response stands for.

        Args:
            key: A JAX random key.
            value: The responses.

        Returns:
            M given y, as a float. For a zero it is Bernoulli under inflation and geometric under
            deflation. Otherwise it is 1.
        """
        return latent.sample(key, *self._omega_and_zero(value))


class Inflated(_FromModel):
    """Any family under any type of inflation, as a NumPyro distribution.

        log π̃_y = ω·1{y = 0} + log ρ + log π_y

    π is the base family. The type of inflation gives ω from γ and π₀, and ρ keeps the total at 1.
    See Haslett, Parnell and Sweeney (2018), section 2.

    The predictors broadcast to the batch shape. Where several parts share an argument, as `tau1`
    and `tau2` do, pass a tuple with an entry for each, or one array for all. Draws carry no
    derivatives.

    Args:
        eta: The `base` predictor: a log mean for most families, a logit for the binomial ones, and
            the mean for the normal. At a log mean of −∞ the result is its limit as the mean falls
            to 0, except under `Interval`, `Smooth`, and `Patterns` with a continuous margin.
        gamma: The `zero` predictor γ. Under the default type it is ω, and a larger one means more
            zeros. Leave it out for a type that has none.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        dispersion: The family's dispersion predictor, such as the negative binomial's log θ.
        trials: The number of trials, for a family that has them.
        tau: The τ of a type that estimates it.
        parts: Predictors by the name of their part, such as `{"power": 0.0}` for the Tweedie. These
            override the arguments above.
        validate_args: Whether NumPyro checks the arguments and the responses. By default it follows
            NumPyro's global setting.

    Raises:
        InputError: If a predictor is missing or has no use, a name is unknown, or the shapes do not
            broadcast.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> law = zj.bayes.Inflated(np.log(2), np.log(0.2 / 0.8), inflation="mixture")
        >>> print(np.exp(law.log_prob(np.arange(4))).round(3))
        [0.308 0.217 0.217 0.144]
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
        # Under jit the converted trials are traced, even if these are known.
        self._known_trials = trials if isinstance(trials, Real | np.ndarray) else None
        shape = jnp.broadcast_shapes(*(each.shape for each in at.values()))
        super().__init__(shape, model.event_shape, validate_args=validate_args)

    def _parts(self) -> tuple[Model, dict[str, Values]]:
        return eqx.combine(self._model_arrays, self._model_rest), self._predictors

    @property
    def has_enumerate_support(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        model, at = self._parts()
        return "trials" in at and model.discrete and not model.event_shape

    def enumerate_support(self, expand: bool = True) -> Array:
        """The counts from 0 to the trials. Every row needs the same trials.

        Args:
            expand: Whether to repeat the counts over the batch shape.

        Returns:
            The counts, on a new first axis.
        """
        if not self.has_enumerate_support:
            raise NotImplementedError("Only one count with trials= has a support to enumerate.")
        trials = self._trials
        if not not_jax_tracer(trials) or np.ptp(np.asarray(trials, float)) != 0:
            raise NotImplementedError(
                "enumerate_support needs the same trials in every row, and not traced ones."
            )
        values = jnp.arange(int(np.max(trials)) + 1).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values


@promote_batch_shape.register  # pyright: ignore[reportCallIssue, reportArgumentType]
def _promote_inflated(d: Inflated) -> Inflated:
    promoted = jax.tree.map(lambda leaf: leaf, d)
    promoted._batch_shape = jnp.broadcast_shapes(*(each.shape for each in d._predictors.values()))
    return promoted


class ZIPo(_FromModel):
    """The Poisson with its odds of a zero multiplied by exp(ω), as a NumPyro distribution.

    With λ the rate, κ = exp(ω) − 1 and ρ = 1/(1 + κ exp(−λ)),

        P(0) = (1 + κ) ρ exp(−λ)        P(y) = ρ λʸ exp(−λ) / y!  for y > 0
        E[Y] = ρλ        Var[Y] = ρλ + ρ(1 − ρ)λ²

    ω may be any function of the rate, so this serves every type. See Haslett, Parnell and Sweeney
    (2018), section 2.

    Args:
        omega: ω, the log odds ratio of a zero. It inflates if positive, and deflates if negative.
        rate: λ, the mean of the Poisson before inflation. It may be 0.
        validate_args: Whether NumPyro checks the arguments and the responses. By default it follows
            NumPyro's global setting.

    Attributes:
        omega: ω, as an array.
        rate: λ, as an array.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> law = zj.bayes.ZIPo(omega=1.0, rate=2.0)
        >>> print(np.exp(law.log_prob(np.arange(4))).round(3))
        [0.298 0.22  0.22  0.146]
    """

    arg_constraints = {"omega": constraints.real, "rate": constraints.nonnegative}  # noqa: RUF012

    def __init__(self, omega: Any, rate: Any, *, validate_args: bool | None = None) -> None:
        shape = jnp.broadcast_shapes(np.shape(omega), np.shape(rate))
        self.omega, self.rate = promote_shapes(jnp.asarray(omega), jnp.asarray(rate))
        super().__init__(shape, validate_args=validate_args)

    @standard_promotion()
    def _parts(self) -> tuple[Model, dict[str, Values]]:
        omega, rate = jnp.asarray(self.omega), jnp.asarray(self.rate)
        dtype = jnp.result_type(omega, rate, 1.0)
        log_rate = jnp.log(jnp.where(rate == 0, 1, rate.astype(dtype)))
        at = {"base": jnp.where(rate == 0, -jnp.inf, log_rate), "zero": omega.astype(dtype)}
        return make_model("poisson", "multiplicative"), at
