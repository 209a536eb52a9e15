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

from zijax.errors import InputError, suggest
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
    if which not in known:
        raise InputError(f"Unknown quantity {which!r}. {suggest(which, known)}")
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
    """The log-probability of y, or its log-density where it is continuous. −∞ off the support."""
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
    """P(Y ≤ y), for each response if there are several."""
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
    """Exact draws: one for each element of the predictors, or an array of `shape`.

    As in `jax.random`, the predictors must broadcast to `shape`. Several responses add a last
    axis. Counts are integers, with −1 where the distribution is undefined.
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
    """A property of the distribution.

    `which` is `mean`, `variance`, `base_mean`, `prob_zero`, `base_prob_zero`, `omega`, `kappa` or
    `rho`. The models that inflate more than one zero have names of their own too.
    """
    if not isinstance(which, str):
        raise InputError(
            f'quantity takes a name first, such as "mean", not {type(which).__name__}.'
        )
    extras = {"dispersion": dispersion, "trials": trials, "tau": tau, "parts": parts}
    model, at = model_and_predictors(eta, gamma, family=family, inflation=inflation, **extras)
    return named_quantity(which, model, at)
