"""Densities, samplers and moments as pure JAX functions.

They broadcast, follow their inputs' dtype, work under jit, vmap and grad, and never raise on a
value. They raise `InputError` when a predictor is missing or has no use.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PRNGKeyArray

from zijax.errors import InputError, require_choice, suggest
from zijax.families.base import Predictors, Values, role_of
from zijax.models.arguments import as_array, listed, whole_number
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.models.zero_mean import with_limits
from zijax.numerics.promotion import standard_promotion

PredictorLike = npt.ArrayLike | Sequence[npt.ArrayLike] | None
"""Numbers, or a tuple or list of them for several parts. None leaves the predictor out."""

_ARGUMENT_OF = {"base": "eta", "zero": "gamma", "dispersion": "dispersion", "tau": "tau"}


def _spread(
    model: Model, role: str, value: PredictorLike, argument: str
) -> dict[str, PredictorLike]:
    """One argument's value for each part that it feeds."""
    targets = [part for part in model.parts if role_of(part) == role]
    if not targets:
        raise InputError(
            f"{argument} was given, but the model ({model.name}) has no {role} part. "
            f"Its parts are {', '.join(model.parts)}."
        )
    if len(targets) == 1 or not isinstance(value, tuple | list):
        return dict.fromkeys(targets, value)
    if len(value) != len(targets):
        raise InputError(
            f"{argument} has {len(value)} entries, but needs one for each of {', '.join(targets)}."
        )
    return dict(zip(targets, value, strict=True))


def _gather(model: Model, by_role: Mapping[str, Any], parts: Any, trials: Any) -> dict[str, Any]:
    """Each predictor as it was given."""
    given = {}
    for role, value in by_role.items():
        if value is not None:
            given.update(_spread(model, role, value, f"{_ARGUMENT_OF[role]}="))
    if parts is not None and not isinstance(parts, Mapping):
        raise InputError(f"parts= must be a dict by part, not {type(parts).__name__}.")
    roles = {role_of(part) for part in model.parts}
    for name, value in (parts or {}).items():
        if name not in model.parts and name not in roles:
            raise InputError(
                f"parts= names {name!r}, which the model lacks. {suggest(name, model.parts)}"
            )
        if name not in model.parts:
            given.update(_spread(model, name, value, f"parts[{name!r}]"))
    given.update({name: value for name, value in (parts or {}).items() if name in model.parts})
    for part in model.parts:
        if given.get(part) is None:
            argument = _ARGUMENT_OF.get(role_of(part))
            how = f"{argument}=" if argument else f"parts={{{part!r}: ...}}"
            raise InputError(f"The model ({model.name}) needs its {part} predictor: pass {how}.")
    if model.needs_trials and trials is None:
        raise InputError(f"The model ({model.name}) needs trials=.")
    if trials is not None and not model.needs_trials:
        raise InputError(f"trials= was given, but the model ({model.name}) has no trials.")
    ordered = {part: given[part] for part in model.parts}
    return ordered if trials is None else {**ordered, "trials": trials}


def _common_dtype(arrays: list[Array]) -> DTypeLike:
    """The widest floating dtype among arrays that have one of their own, and at least float32."""
    sizes = [
        array.dtype.itemsize
        for array in arrays
        if jnp.issubdtype(array.dtype, jnp.floating) and not jax.typeof(array).weak_type
    ]
    return jnp.result_type(float) if not sizes else jnp.float64 if 8 in sizes else jnp.float32


def _joint_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except (TypeError, ValueError):
        each = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"These shapes do not broadcast together: {each}.") from None


def model_and_predictors(
    eta: PredictorLike,
    gamma: PredictorLike = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: PredictorLike = None,
    trials: npt.ArrayLike | None = None,
    tau: PredictorLike = None,
    parts: Mapping[str, PredictorLike] | None = None,
    response: Array | None = None,
) -> tuple[Model, dict[str, Values]]:
    """The model, and its predictors in one floating dtype. They broadcast, but keep their shapes.

    A continuous `response` has a say in the dtype. Counts and trials do not.
    """
    model = make_model(family, inflation)
    by_role = {"base": eta, "zero": gamma, "dispersion": dispersion, "tau": tau}
    given = _gather(model, by_role, parts, trials)
    arrays = {name: as_array(value, name) for name, value in given.items()}
    _joint_shape({name: array.shape for name, array in arrays.items()})
    voters = [arrays[part] for part in model.parts]
    dtype = _common_dtype(voters if response is None or model.discrete else [*voters, response])
    return model, {name: array.astype(dtype) for name, array in arrays.items()}


def _batch_shape(at: Predictors) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(value.shape for value in at.values()))


def _sizes(shape: Any) -> tuple[Any, ...]:
    """`shape=` as a tuple. Under `jax.export` a size may be symbolic."""
    sizes = listed(shape.tolist() if isinstance(shape, np.ndarray | Array) else shape)
    return tuple(
        size if jax.export.is_symbolic_dim(size) else whole_number(size, 0, "Each size in shape=")
        for size in sizes
    )


def _expand(at: Predictors, shape: tuple[int, ...]) -> dict[str, Values]:
    return {name: jnp.broadcast_to(value, shape) for name, value in at.items()}


@eqx.filter_jit
@standard_promotion()
def at_response(method: str, model: Model, y: Array, at: Predictors) -> Values:
    """A model's `log_prob` or `cdf`, with the response broadcast against the predictors."""
    rank = y.ndim - len(model.event_shape)
    if rank < 0 or y.shape[rank:] != model.event_shape:
        raise InputError(f"y has shape {y.shape}, but must end in {model.event_shape}.")
    shape = _joint_shape({"y": y.shape[:rank], "the predictors": _batch_shape(at)})
    y = y.astype(at[model.parts[0]].dtype)
    if model.event_shape:
        y, at = jnp.broadcast_to(y, shape + model.event_shape), _expand(at, shape)
    return getattr(with_limits(model), method)(y, at)


@eqx.filter_jit
@standard_promotion()
def draw(model: Model, key: PRNGKeyArray, at: Predictors, shape: tuple[int, ...]) -> Array:
    """Draws of a batch shape, as integers for counts: −1 for NaN, and the largest on overflow."""
    values = with_limits(model).sample(key, _expand(jax.lax.stop_gradient(at), shape))
    if not model.discrete:
        return values
    return jnp.where(jnp.isnan(values), -1, values).astype(jnp.result_type(int))


@eqx.filter_jit
@standard_promotion()
def named_quantity(which: str, model: Model, at: Predictors) -> Values:
    """One of a model's quantities."""
    known = with_limits(model).quantities(_expand(at, _batch_shape(at)))
    require_choice(which, known, "which")
    return known[which]


def logpmf(
    y: ArrayLike,
    eta: PredictorLike,
    gamma: PredictorLike = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: PredictorLike = None,
    trials: ArrayLike | None = None,
    tau: PredictorLike = None,
    parts: Mapping[str, PredictorLike] | None = None,
) -> Values:
    """The log-probability of y, or its log-density where it is continuous.

        log π̃_y = ω·1{y = 0} + log ρ + log π_y

    π is the base family. The type of inflation gives ω from γ and π₀, and ρ keeps the total at 1.
    See Haslett, Parnell and Sweeney (2018), section 2.

    This is pure JAX: it broadcasts, works under `jit`, `vmap` and `grad`, and never raises on a
    value. Where several parts share an argument, as `tau1` and `tau2` do, pass a tuple with an
    entry for each, or one array for all.

    Args:
        y: The responses. Several responses lie on the last axis.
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

    Returns:
        log π̃_y, in the predictors' floating dtype. It is −∞ outside the support, and NaN where y
        is NaN or the model is undefined.

    Raises:
        InputError: If a predictor is missing or has no use, a name is unknown, or the shapes do not
            broadcast.

    Examples:
        A Poisson with mean 2, and a 20% chance of an extra zero:

        >>> import numpy as np
        >>> import zijax as zj
        >>> log_probs = zj.logpmf(np.arange(4), np.log(2), np.log(0.2 / 0.8), inflation="mixture")
        >>> print(np.exp(log_probs).round(3))
        [0.308 0.217 0.217 0.144]
    """
    y = as_array(y, "y")
    extras = {"dispersion": dispersion, "trials": trials, "tau": tau, "parts": parts}
    model, at = model_and_predictors(
        eta, gamma, family=family, inflation=inflation, response=y, **extras
    )
    return at_response("log_prob", model, y, at)


def cdf(
    y: ArrayLike,
    eta: PredictorLike,
    gamma: PredictorLike = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: PredictorLike = None,
    trials: ArrayLike | None = None,
    tau: PredictorLike = None,
    parts: Mapping[str, PredictorLike] | None = None,
) -> Values:
    """The cumulative distribution function, P(Y ≤ y).

    With F the base family's cdf and ρ = (1 − π̃₀)/(1 − π₀), inflation of a count's zero gives

        P(Y ≤ y) = π̃₀ + ρ(F(y) − π₀)        for y ≥ 0

    This is pure JAX: it broadcasts, works under `jit`, `vmap` and `grad`, and never raises on a
    value. Where several parts share an argument, as `tau1` and `tau2` do, pass a tuple with an
    entry for each, or one array for all.

    Args:
        y: Where to evaluate it. Several responses lie on the last axis.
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

    Returns:
        P(Y ≤ y), in the predictors' floating dtype. For several responses it is each one's own, on
        the last axis, and not the joint probability.

    Raises:
        InputError: If a predictor is missing or has no use, a name is unknown, or the shapes do not
            broadcast.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> chances = zj.cdf(np.arange(4), np.log(2), 1.0)
        >>> print(np.round(np.asarray(chances), 3))
        [0.298 0.518 0.738 0.884]
    """
    y = as_array(y, "y")
    extras = {"dispersion": dispersion, "trials": trials, "tau": tau, "parts": parts}
    model, at = model_and_predictors(
        eta, gamma, family=family, inflation=inflation, response=y, **extras
    )
    return at_response("cdf", model, y, at)


def sample(
    key: PRNGKeyArray,
    eta: PredictorLike,
    gamma: PredictorLike = None,
    *,
    shape: int | tuple[int, ...] | None = None,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: PredictorLike = None,
    trials: ArrayLike | None = None,
    tau: PredictorLike = None,
    parts: Mapping[str, PredictorLike] | None = None,
) -> Array:
    """Exact draws from a model.

    Under a plain type, a draw is zero with probability π̃₀, and otherwise comes from the base
    family without its zeros. See Haslett, Parnell and Sweeney (2018), section 2.

    This is pure JAX: it works under `jit` and `vmap`, and never raises on a value. Draws carry no
    derivatives. Where several parts share an argument, as `tau1` and `tau2` do, pass a tuple with
    an entry for each, or one array for all.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        eta: The `base` predictor: a log mean for most families, a logit for the binomial ones, and
            the mean for the normal. At a log mean of −∞ the result is its limit as the mean falls
            to 0, except under `Interval`, `Smooth`, and `Patterns` with a continuous margin.
        gamma: The `zero` predictor γ. Under the default type it is ω, and a larger one means more
            zeros. Leave it out for a type that has none.
        shape: The shape of the draws, to which the predictors must broadcast. By default there is
            one draw for each element of the predictors.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        dispersion: The family's dispersion predictor, such as the negative binomial's log θ.
        trials: The number of trials, for a family that has them.
        tau: The τ of a type that estimates it.
        parts: Predictors by the name of their part, such as `{"power": 0.0}` for the Tweedie. These
            override the arguments above.

    Returns:
        The draws, with a last axis for several responses. Counts are integers: −1 where the
        distribution is undefined, and the largest integer on overflow.

    Raises:
        InputError: If a predictor is missing or has no use, a name is unknown, the shapes do not
            broadcast, or `key` is an integer seed.

    Examples:
        A hurdle at γ = 0 gives a zero half of the time:

        >>> import jax
        >>> import zijax as zj
        >>> y = zj.sample(jax.random.key(0), 1.0, 0.0, shape=10_000, inflation="hurdle")
        >>> print(y.shape, f"{(y == 0).mean():.1f}")
        (10000,) 0.5
    """
    if isinstance(key, int):
        raise InputError(f"sample takes a JAX key, not a seed: pass jax.random.key({key}).")
    extras = {"dispersion": dispersion, "trials": trials, "tau": tau, "parts": parts}
    model, at = model_and_predictors(eta, gamma, family=family, inflation=inflation, **extras)
    own = _batch_shape(at)
    wanted = own if shape is None else _sizes(shape)
    if _joint_shape({"shape=": wanted, "the predictors": own}) != wanted:
        raise InputError(f"shape={wanted} is too small for predictors of shape {own}.")
    return draw(model, key, at, wanted)


def quantity(
    which: str,
    eta: PredictorLike,
    gamma: PredictorLike = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: PredictorLike = None,
    trials: ArrayLike | None = None,
    tau: PredictorLike = None,
    parts: Mapping[str, PredictorLike] | None = None,
) -> Values:
    """A moment or another property of a model's distribution.

    For a plain type of inflation, and a base family Y with mean μ, the names are

        mean            ρμ
        variance        ρ Var[Y] + ρ(1 − ρ)μ²
        base_mean       μ
        positive_mean   E[Y | Y > 0], which is μ/(1 − π₀) if Y is never negative
        prob_zero       π̃₀
        base_prob_zero  π₀
        omega           ω = logit π̃₀ − logit π₀
        kappa           κ = exp(ω) − 1
        rho             ρ = (1 − π̃₀)/(1 − π₀)

    Every model has the first four. The part `zero:5` of `AtValues` gives `prob:5`, `base_prob:5`
    and `omega:5`. `Interval` and `Smooth` have `prob_interval` and `base_prob_interval`, and
    several responses have `prob_all_zero`. An unknown name gives an error that suggests the model's
    own.

    This is pure JAX: it broadcasts, works under `jit`, `vmap` and `grad`, and never raises on a
    value. Where several parts share an argument, as `tau1` and `tau2` do, pass a tuple with an
    entry for each, or one array for all.

    Args:
        which: The name of the quantity.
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

    Returns:
        Its value for each element of the predictors. For several responses, a quantity that each
        has lies on a last axis.

    Raises:
        InputError: If a predictor is missing or has no use, a name is unknown, or the shapes do not
            broadcast.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> mean = zj.quantity("mean", np.log(2), 1.0)
        >>> print(f"{mean:.3f}")
        1.623
    """
    if not isinstance(which, str):
        raise InputError(
            f'quantity takes a name first, such as "mean", not {type(which).__name__}.'
        )
    extras = {"dispersion": dispersion, "trials": trials, "tau": tau, "parts": parts}
    model, at = model_and_predictors(eta, gamma, family=family, inflation=inflation, **extras)
    return named_quantity(which, model, at)
