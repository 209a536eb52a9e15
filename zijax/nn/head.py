"""An Equinox layer that turns features into a distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from zijax.engine.arguments import by_part
from zijax.engine.exporting import exportable
from zijax.engine.solve import Solution, solve
from zijax.errors import InputError
from zijax.families.base import role_of
from zijax.models import pure
from zijax.models.arguments import as_array, whole_number
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.models.unexposed import unexposed_value
from zijax.numerics.promotion import standard_promotion


@exportable
class _Choice(eqx.Module):
    """A `family=` or `inflation=`, with a name kept out of the leaves so that plain jit works."""

    name: str | None = eqx.field(static=True)
    module: eqx.Module | None

    @classmethod
    def of(cls, choice: Any) -> "_Choice":
        return cls(choice, None) if isinstance(choice, str) else cls(None, choice)

    @property
    def value(self) -> Any:
        return self.module if self.name is None else self.name


@exportable
class Output(eqx.Module):
    """The distribution that a `Head` gives each row.

    It is a pytree, so it can leave a `vmap` or `jit`. Get one by calling a `Head`.

    Attributes:
        predictors: An array for each part of the model, with an element for each row.

    Examples:
        With no signal in the features, the base mean is the exposure:

        >>> import jax
        >>> import numpy as np
        >>> import zijax as zj
        >>> head = zj.nn.Head(3, key=jax.random.key(0), inflation="mixture")
        >>> output = head(np.zeros((3, 3)), exposure=np.array([0.0, 1.0, 2.0]))
        >>> print(np.round(np.asarray(output.quantity("prob_zero")), 3))
        [1.    0.684 0.568]
    """

    predictors: dict[str, Float[Array, "*batch"]]
    _trials: Float[Array, "*batch"] | None
    _family: _Choice
    _inflation: _Choice
    _unexposed: Bool[Array, "*batch"] | None = None
    """The rows with an exposure of 0, which are zero for certain under every family and type."""

    @property
    def _model(self) -> Model:
        return make_model(self._family.value, self._inflation.value)

    def _call(self, function: Any, first: Any, **others: Any) -> Array:
        family, inflation, at = self._family.value, self._inflation.value, self.predictors
        if self._unexposed is not None:
            # What the model gives there is replaced, but must have finite derivatives.
            at = {part: jnp.where(self._unexposed, 0, value) for part, value in at.items()}
        return function(
            first,
            None,
            family=family,
            inflation=inflation,
            trials=self._trials,
            parts=at,
            **others,
        )

    @standard_promotion()
    def _unless_unexposed(self, value: Array, certain: Any, last_axes: int) -> Array:
        """The value, or `certain` in the rows with no exposure. `last_axes` follow the rows'."""
        if self._unexposed is None:
            return value
        rows = jnp.expand_dims(self._unexposed, tuple(range(-last_axes, 0)))
        return jnp.where(rows, jnp.asarray(certain, value.dtype), value)

    def _response(self, y: ArrayLike) -> Array:
        y = as_array(y, "y")
        batch = next(iter(self.predictors.values())).shape
        shape = batch + self._model.event_shape
        # (n, 1) against (n,) would broadcast to (n, n), and train on every pair without a word.
        if y.ndim > len(shape) and batch and y.shape[: len(shape)] == shape and y.shape[-1] == 1:
            raise InputError(
                f"y has shape {y.shape}, but the rows have {shape}. Drop its last axis."
            )
        return y

    @standard_promotion()
    def log_prob(self, y: ArrayLike) -> Array:
        """The log-probability of each row's response, or its log-density.

        Args:
            y: A response for each row. Several responses lie on the last axis.

        Returns:
            A value for each row, which is −∞ outside the support.
        """
        y, event = self._response(y), tuple(range(-len(self._model.event_shape), 0))
        value = self._call(pure.logpmf, y)
        certain = jnp.where((y != 0).any(axis=event), -jnp.inf, 0.0)
        certain = jnp.where(jnp.isnan(y).any(axis=event), jnp.nan, certain)
        return self._unless_unexposed(value, certain, 0)

    @standard_promotion()
    def cdf(self, y: ArrayLike) -> Array:
        """The cumulative distribution function.

        Args:
            y: A response for each row. Several responses lie on the last axis.

        Returns:
            P(Y ≤ y) for each row, and for each response if there are several.
        """
        y = self._response(y)
        certain = jnp.where(jnp.isnan(y), jnp.nan, jnp.where(y >= 0, 1.0, 0.0))
        value = self._call(pure.cdf, y)
        return self._unless_unexposed(value, certain, len(self._model.event_shape))

    def quantity(self, which: str) -> Array:
        """A moment or another property of each row's distribution.

        Args:
            which: `"mean"`, `"variance"`, `"base_mean"`, `"prob_zero"`, `"base_prob_zero"`,
                `"omega"`, `"kappa"` or `"rho"`. The models of `zijax.models` have names of their
                own.

        Returns:
            A value for each row, and for each response if there are several.
        """
        value, rows = self._call(pure.quantity, which), next(iter(self.predictors.values()))
        certain = unexposed_value(self._model, which)
        return self._unless_unexposed(value, certain, value.ndim - rows.ndim)

    def sample(self, key: PRNGKeyArray, *, shape: int | tuple[int, ...] | None = None) -> Array:
        """Exact draws.

        Args:
            key: A JAX random key.
            shape: The shape of the draws, which ends in the rows' own. By default there is one draw
                for each row.

        Returns:
            The draws, as integers for counts. Several responses add a last axis.
        """
        draws = self._call(pure.sample, key, shape=shape)
        return self._unless_unexposed(draws, 0, len(self._model.event_shape))


class Head(eqx.Module):
    """An Equinox output layer, which turns features into a zero-inflated distribution.

    Each part of the model has one linear output:

        predictor = features · weight + bias

    It takes features with any leading axes, so it works with or without `vmap`, and it can end an
    `eqx.nn.Sequential`.

    Args:
        in_features: The length of a row of features.
        key: A JAX random key for the weights, which start small.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        constant: The parts that ignore the features. By default these are all but the base and zero
            parts, so that the rows share a dispersion. `()` lets every part vary.
        y: Training responses. The biases then start near their level, and not at 0.
        trials: The trials of those responses, for a family that has them.
        dtype: That of the weights and biases. By default it is JAX's.

    Attributes:
        weight: A vector for each part that depends on the features.
        bias: A scalar for each part.
        in_features: The length of a row of features.

    Raises:
        InputError: If a name is unknown, or `y` and `trials` do not suit the model.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import zijax as zj
        >>> head = zj.nn.Head(3, key=jax.random.key(0), family="negbin", inflation="hurdle")
        >>> sorted(head.weight), sorted(head.bias)
        (['base', 'zero'], ['base', 'dispersion', 'zero'])
        >>> features, y = jnp.zeros((2, 3)), jnp.array([0, 1])
        >>> loss = -head(features).log_prob(y).mean()
        >>> print(f"{loss:.3f}")
        1.040
    """

    weight: dict[str, Float[Array, " features"]]
    """For the parts that depend on the features."""
    bias: dict[str, Float[Array, ""]]
    _family: _Choice
    _inflation: _Choice
    in_features: int = eqx.field(static=True)

    def __init__(
        self,
        in_features: int,
        *,
        key: PRNGKeyArray,
        family: FamilyLike = "poisson",
        inflation: InflationLike = "multiplicative",
        constant: Sequence[str] | None = None,
        y: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        dtype: Any = None,
    ) -> None:
        in_features = whole_number(in_features, 1, "in_features")
        model, dtype = make_model(family, inflation), dtype or jnp.result_type(float)
        if constant is None:
            constant = [part for part in model.parts if role_of(part) not in ("base", "zero")]
        names = [constant] if isinstance(constant, str) else constant
        fixed = by_part(dict.fromkeys(names, True), model.parts, "constant=")
        varying = [part for part in model.parts if part not in fixed]
        limit = 0.1 / math.sqrt(in_features)
        weights = jax.random.uniform(key, (len(varying), in_features), dtype, -limit, limit)
        self.weight = dict(zip(varying, weights, strict=True))
        self.bias = _starting_biases(model, y, trials, dtype)
        self._family, self._inflation = _Choice.of(family), _Choice.of(inflation)
        self.in_features = in_features

    def _features(self, features: ArrayLike) -> Array:
        features = as_array(features, "The features")
        if features.shape[-1:] != (self.in_features,):
            raise InputError(
                f"The features have shape {features.shape}, but must end in {self.in_features}."
            )
        return features

    @standard_promotion()
    def __call__(
        self,
        features: Float[ArrayLike, "*batch features"],
        *,
        offset: Any = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Output:
        """Each row's distribution.

        Args:
            features: An array whose last axis has the length `in_features`.
            offset: Added to the base predictor: a number, or one for each row. A dict by part adds
                to other predictors.
            exposure: Its log is added to the base predictor. A row with an exposure of 0 is a
                certain zero, and adds nothing to a gradient.
            trials: Each row's number of trials, for a family that has them.
            key: Ignored. It lets this layer end an `eqx.nn.Sequential`.

        Returns:
            The distributions, with the shape of the features' leading axes.
        """
        features = self._features(features)
        batch, parts = features.shape[:-1], tuple(self.bias)
        at = {part: jnp.broadcast_to(bias, batch) for part, bias in self.bias.items()}
        at |= {part: features @ weight + at[part] for part, weight in self.weight.items()}

        def by_row(value: Any, name: str) -> Array:
            value = as_array(value, name).astype(at[parts[0]].dtype)
            if value.shape not in ((), batch):
                raise InputError(f"{name} has shape {value.shape}, but the rows have {batch}.")
            return jnp.broadcast_to(value, batch)

        offsets = offset if isinstance(offset, Mapping) else {"base": offset}
        for part, value in by_part(offsets, parts, "offset=").items():
            at[part] += by_row(value, "offset=")
        unexposed = None
        if exposure is not None:
            exposure = by_row(exposure, "exposure=")
            unexposed = exposure == 0
            logged = jnp.log(jnp.where(unexposed, 1, exposure))
            for part in (part for part in parts if role_of(part) == "base"):
                at[part] = jnp.where(unexposed, -jnp.inf, at[part] + logged)
        trials = None if trials is None else by_row(trials, "trials=")
        return Output(at, trials, self._family, self._inflation, unexposed)

    @standard_promotion()
    def refit(
        self, features: Float[ArrayLike, "rows features"], y: ArrayLike, **options: Any
    ) -> tuple["Head", Solution]:
        """The best layer for fixed features, by Newton's method from this one.

        Args:
            features: A matrix with a row for each response.
            y: The responses.
            **options: Passed to `zijax.solve`, such as `penalty`, `weights`, `exposure` and
                `trials`.

        Returns:
            The new layer, and the `Solution` behind it, in which each part's coefficients are its
            bias and then its weights. An invalid fit leaves the layer as it was.
        """
        features = self._features(features)
        if features.ndim != 2:
            raise InputError(f"refit takes a matrix of features, not shape {features.shape}.")
        design = jnp.pad(features, [(0, 0), (1, 0)], constant_values=1)
        start = {part: bias[None] for part, bias in self.bias.items()}
        start |= {k: jnp.concatenate([start[k], weight]) for k, weight in self.weight.items()}
        ones = design[:, :1]
        designs = {part: design if part in self.weight else ones for part in self.bias}
        model = {"family": self._family.value, "inflation": self._inflation.value}
        solution = solve(y, design, parts=designs, start=start, **model, **options)
        best = {
            part: jnp.where(jnp.isnan(solution.llf), old, solution.params[part].astype(old.dtype))
            for part, old in start.items()
        }
        weight, bias = {k: best[k][1:] for k in self.weight}, {k: best[k][0] for k in self.bias}
        return eqx.tree_at(lambda head: (head.weight, head.bias), self, (weight, bias)), solution


@eqx.filter_jit
@standard_promotion()
def _levels(model: Model, y: Array, trials: Array | None) -> dict[str, Array]:
    usable = model.in_support(y, trials)
    statistics = model.start_statistics(y, trials)
    means = {k: jnp.broadcast_to(v, usable.shape).mean(where=usable) for k, v in statistics.items()}
    levels = {part: jnp.asarray(level, y.dtype) for part, level in model.start(means).items()}
    return {part: jnp.where(jnp.isfinite(levels[part]), levels[part], 0) for part in model.parts}


def _starting_biases(model: Model, y: Any, trials: Any, dtype: Any) -> dict[str, Array]:
    if y is None:
        return {part: jnp.zeros((), dtype) for part in model.parts}
    y = as_array(y, "y").astype(dtype)
    if y.ndim == 0 or y.shape[1:] != model.event_shape:
        raise InputError(f"y has shape {y.shape}, but needs {('rows', *model.event_shape)}.")
    if model.needs_trials != (trials is not None):
        need = "needs" if model.needs_trials else "takes no"
        raise InputError(f"With y=, the model ({model.name}) {need} trials=.")
    if trials is not None:
        trials = jnp.broadcast_to(as_array(trials, "trials=").astype(dtype), y.shape[:1])
    return _levels(model, y, trials)
