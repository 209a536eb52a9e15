"""An Equinox layer that turns features into a distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from zijax.engine.arguments import by_part, with_role
from zijax.engine.solve import Solution, solve
from zijax.errors import InputError
from zijax.families.base import role_of
from zijax.models.arguments import as_array, listed, whole_number
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.nn.biases import starting_biases
from zijax.nn.output import Choice, Output, OutputTable, entry_values
from zijax.numerics.promotion import standard_promotion

_BY_ROW = ("weights", "offset", "exposure", "trials")


class Head(eqx.Module):
    """An Equinox output layer, which turns features into a zero-inflated distribution.

    Each part of the model has one linear output:

        predictor = features · weight + bias

    It takes features with any leading axes, so it works with or without `vmap`, and it can end an
    `eqx.nn.Sequential`. With `outputs=` it gives each row many independent responses, as the
    decoder of a count autoencoder does.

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
        outputs: The number of responses in a row, such as genes. Each has its own weights and
            biases, so a constant part is a free parameter for each, and `y` is (rows, outputs). By
            default there is one, with no axis of its own.
        shared: The parts that all the outputs have in common. One that is also constant is a single
            number.
        exposure: The exposure of `y`, such as size factors, for the starting biases to allow for.
        mask: True where `y` was observed. A NaN in `y` is left out in any case.

    Attributes:
        weight: A vector for each part that depends on the features. With `outputs=` it is
            (features, outputs), unless the part is shared.
        bias: A scalar for each part. With `outputs=` it is a vector, unless the part is shared.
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

        Five genes, each with its own dispersion, and one chance of an extra zero in each cell:

        >>> model = dict(family="negbin", inflation="mixture", shared="zero")
        >>> head = zj.nn.Head(3, key=jax.random.key(0), outputs=5, **model)
        >>> {part: bias.shape for part, bias in head.bias.items()}
        {'base': (5,), 'zero': (), 'dispersion': (5,)}
        >>> head(features, exposure=jnp.array([0.5, 2.0])).predictors["base"].shape
        (2, 5)
    """

    weight: dict[str, Float[Array, "features *outputs"]]
    """For the parts that depend on the features."""
    bias: dict[str, Float[Array, "*outputs"]]
    _family: Choice
    _inflation: Choice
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
        outputs: int | None = None,
        shared: Sequence[str] = (),
        exposure: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> None:
        in_features = whole_number(in_features, 1, "in_features")
        model, dtype = make_model(family, inflation), dtype or jnp.result_type(float)
        if constant is None:
            constant = [part for part in model.parts if role_of(part) not in ("base", "zero")]
        fixed = _named_parts(constant, model, "constant=")
        varying = [part for part in model.parts if part not in fixed]
        axis = () if outputs is None else (whole_number(outputs, 1, "outputs="),)
        common = _shared_parts(shared, model, axis)
        limit, shape = 0.1 / math.sqrt(in_features), (len(varying), in_features, *axis)
        weights = zip(varying, jax.random.uniform(key, shape, dtype, -limit, limit), strict=True)
        self.weight = {part: each[:, 0] if part in common else each for part, each in weights}
        biases = starting_biases(model, axis, dtype, y, trials=trials, exposure=exposure, mask=mask)
        self.bias = {k: jnp.median(biases[k]) if k in common else biases[k] for k in biases}
        self._family, self._inflation = Choice.of(family), Choice.of(inflation)
        self.in_features = in_features

    @property
    def _outputs(self) -> tuple[int, ...]:
        """Their axis, if any. A field for it would change the pytree that users have stored."""
        return max((jnp.shape(bias) for bias in self.bias.values()), key=len)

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

        With `outputs=`, an offset, exposure or number of trials that is given for each row serves
        all its outputs. It may also be (rows, outputs), or (1, outputs).

        Args:
            features: An array whose last axis has the length `in_features`.
            offset: Added to the base predictor: a number, or one for each row. A dict by part adds
                to other predictors.
            exposure: Its log is added to the base predictor. A row with an exposure of 0 is a
                certain zero, and adds nothing to a gradient.
            trials: Each row's number of trials, for a family that has them.
            key: Ignored. It lets this layer end an `eqx.nn.Sequential`.

        Returns:
            The distributions, with the shape of the features' leading axes, and then any outputs.
        """
        features = self._features(features)
        batch, outputs, parts = features.shape[:-1], self._outputs, tuple(self.bias)
        at = {part: jnp.broadcast_to(bias, batch + outputs) for part, bias in self.bias.items()}
        for part, weight in self.weight.items():
            is_shared = bool(outputs) and weight.ndim == 1
            at[part] = features @ (weight[:, None] if is_shared else weight) + at[part]

        def by_row(value: Any, name: str) -> Array:
            return entry_values(value, name, batch, outputs).astype(at[parts[0]].dtype)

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
        kind = OutputTable if outputs else Output
        return kind(at, trials, self._family, self._inflation, unexposed)

    @standard_promotion()
    def refit(
        self, features: Float[ArrayLike, "rows features"], y: ArrayLike, **options: Any
    ) -> tuple["Head", Solution]:
        """The best layer for fixed features, by Newton's method from this one.

        With `outputs=`, they are fitted in turn. Their weights, offsets, exposure and trials are
        given as to the layer itself, and a weight of 0 leaves out a missing entry.

        Args:
            features: A matrix with a row for each response.
            y: The responses.
            **options: Passed to `zijax.solve`, such as `penalty`, `weights`, `exposure` and
                `trials`.

        Returns:
            The new layer, and the `Solution` behind it, in which each part's coefficients are its
            bias and then its weights. An invalid fit leaves the layer as it was. With `outputs=`,
            every array of the `Solution` has a first axis for them.

        Raises:
            InputError: The outputs share a part, and so cannot be fitted one by one.
        """
        features = self._features(features)
        if features.ndim != 2:
            raise InputError(f"refit takes a matrix of features, not shape {features.shape}.")
        if self._outputs:
            return self._refit_each(features, as_array(y, "y"), options)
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

    def _refit_each(
        self, features: Array, y: Array, options: dict[str, Any]
    ) -> tuple["Head", Solution]:
        batch, outputs = features.shape[:1], self._outputs
        if shared := [part for part, bias in self.bias.items() if bias.shape != outputs]:
            raise InputError(
                f"refit fits each output alone, but they share the {shared[0]} part. Train this "
                "layer by its gradient, or make one without shared=."
            )
        if y.shape[:2] != batch + outputs:
            raise InputError(f"y has shape {y.shape}, but must begin with {batch + outputs}.")

        def by_output(value: Any, name: str) -> Any:
            if isinstance(value, Mapping):
                return {part: by_output(each, name) for part, each in value.items()}
            return None if value is None else entry_values(value, f"{name}=", batch, outputs).T

        def with_values(values: tuple[dict[str, Array], dict[str, Array]]) -> "Head":
            return eqx.tree_at(lambda head: (head.weight, head.bias), self, values)

        def refit_one(own: tuple) -> tuple[tuple, Solution]:
            values, response, by_row = own
            best, solution = with_values(values).refit(features, response, **options | by_row)
            return (best.weight, best.bias), solution

        by_row = {k: by_output(options[k], k) for k in _BY_ROW if k in options}
        values = jax.tree.map(jnp.transpose, (self.weight, self.bias))
        values, solution = jax.lax.map(refit_one, (values, jnp.moveaxis(y, 1, 0), by_row))
        return with_values(jax.tree.map(jnp.transpose, values)), solution


def _named_parts(names: Sequence[str], model: Model, argument: str) -> list[str]:
    return list(by_part(dict.fromkeys(listed(names), True), model.parts, argument))


def _shared_parts(names: Sequence[str], model: Model, outputs: tuple[int, ...]) -> list[str]:
    parts = _named_parts(names, model, "shared=")
    if parts and not outputs:
        raise InputError("shared= names what several outputs have in common, so it needs outputs=.")
    if with_role(parts, "base"):
        raise InputError("shared= cannot name the base part: each output has a mean of its own.")
    return parts
