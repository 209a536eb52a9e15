"""The distribution that an output layer gives."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from zijax.engine.exporting import exportable
from zijax.errors import InputError
from zijax.models import pure
from zijax.models.arguments import as_array
from zijax.models.base import Model
from zijax.models.resolve import make_model
from zijax.models.unexposed import unexposed_value
from zijax.numerics.promotion import standard_promotion


def entry_values(value: Any, name: str, batch: tuple[int, ...], outputs: tuple[int, ...]) -> Array:
    """An argument in every row and output, from a number, a value for each row, or a table.

    A vector always runs along the rows, so its meaning does not turn on a coincidence of lengths.
    """
    value, shape = as_array(value, name), batch + outputs
    if value.shape in ((), batch):
        return jnp.broadcast_to(value.reshape(value.shape + (1,) * len(outputs)), shape)
    if not outputs:
        raise InputError(f"{name} has shape {value.shape}, but the rows have {batch}.")
    if value.ndim != len(shape) or any(
        given not in (1, size) for given, size in zip(value.shape, shape, strict=True)
    ):
        raise InputError(
            f"{name} has shape {value.shape}, but takes {batch} for the rows, "
            f"{(1,) * len(batch) + outputs} for the outputs, or {shape} for both."
        )
    return jnp.broadcast_to(value, shape)


class Choice(eqx.Module):
    """A `family=` or `inflation=`, with a name kept out of the leaves so that plain jit works."""

    name: str | None = eqx.field(static=True)
    module: eqx.Module | None

    @classmethod
    def of(cls, choice: Any) -> "Choice":
        return cls(choice, None) if isinstance(choice, str) else cls(None, choice)

    @property
    def value(self) -> Any:
        return self.module if self.name is None else self.name


exportable(Choice, "zijax._Choice")  # The name that earlier exports hold.


@exportable
class Output(eqx.Module):
    """The distribution that a `Head` gives each row.

    It is a pytree, so it can leave a `vmap` or `jit`. Get one by calling a `Head`.

    Attributes:
        predictors: An array for each part of the model, with an element for each row. A layer
            with `outputs=` adds an axis for them, here and in what each method returns.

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
    _family: Choice
    _inflation: Choice
    _unexposed: Bool[Array, "*batch"] | None = None
    """The rows with an exposure of 0, which are zero for certain under every family and type."""

    @property
    def _model(self) -> Model:
        return make_model(self._family.value, self._inflation.value)

    @property
    def _shape(self) -> tuple[int, ...]:
        return next(iter(self.predictors.values())).shape

    def _observed(self, mask: ArrayLike) -> Array:
        return entry_values(mask, "mask=", self._shape, ()) != 0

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
        y, batch = as_array(y, "y"), self._shape
        shape = batch + self._model.event_shape
        # (n, 1) against (n,) would broadcast to (n, n), and train on every pair without a word.
        if y.ndim > len(shape) and batch and y.shape[: len(shape)] == shape and y.shape[-1] == 1:
            raise InputError(
                f"y has shape {y.shape}, but the rows have {shape}. Drop its last axis."
            )
        return y

    @standard_promotion()
    def log_prob(self, y: ArrayLike, *, mask: ArrayLike | None = None) -> Array:
        """The log-probability of each row's response, or its log-density.

        Args:
            y: A response for each row. Several responses lie on the last axis.
            mask: True where the response was observed. Elsewhere the value is 0 and adds nothing to
                a gradient, even if the response is NaN.

        Returns:
            A value for each row, which is −∞ outside the support.
        """
        y, event = self._response(y), tuple(range(-len(self._model.event_shape), 0))
        if mask is not None:
            return self._masked_log_prob(y, self._observed(mask), event)
        value = self._call(pure.logpmf, y)
        certain = jnp.where((y != 0).any(axis=event), -jnp.inf, 0.0)
        certain = jnp.where(jnp.isnan(y).any(axis=event), jnp.nan, certain)
        return self._unless_unexposed(value, certain, 0)

    def _masked_log_prob(self, y: Array, observed: Array, event: tuple[int, ...]) -> Array:
        # Zeroing the result alone would leave 0 × NaN in the gradient, so the inputs are replaced.
        at = {part: jnp.where(observed, value, 0) for part, value in self.predictors.items()}
        trials = None if self._trials is None else jnp.where(observed, self._trials, 1)
        stand_in = jnp.asarray(self._model.placeholder(trials))
        dtype = y.dtype if jnp.issubdtype(y.dtype, jnp.floating) else next(iter(at.values())).dtype
        y = jnp.where(jnp.expand_dims(observed, event), y.astype(dtype), stand_in.astype(dtype))
        harmless = type(self)(at, trials, self._family, self._inflation, self._unexposed)
        return jnp.where(observed, harmless.log_prob(y), 0)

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
        value = self._call(pure.quantity, which)
        certain = unexposed_value(self._model, which)
        return self._unless_unexposed(value, certain, value.ndim - len(self._shape))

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


@exportable
class OutputTable(Output):
    """An `Output` whose last axis runs over a layer's outputs, and is never taken for the rows."""

    def _observed(self, mask: ArrayLike) -> Array:
        return entry_values(mask, "mask=", self._shape[:-1], self._shape[-1:]) != 0

    def _response(self, y: ArrayLike) -> Array:
        y, event = as_array(y, "y"), self._model.event_shape
        entries = y.shape[: y.ndim - len(event)][-len(self._shape) :]
        # One value may serve every entry, as for the probability of each count.
        if entries != self._shape and any(size != 1 for size in entries):
            raise InputError(
                f"y has shape {y.shape}, but needs {self._shape + event}: a response for each row "
                "and output."
            )
        return y
