"""A linear model fitted by stochastic gradients."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from zijax.engine.exporting import exportable
from zijax.engine.problem import (
    Problem,
    make_problem,
    own_settings,
    pack_problem,
    scale_problem,
    start_vectors,
)
from zijax.engine.search import Settings, begin
from zijax.engine.totals import sum_totals
from zijax.errors import InputError
from zijax.models.arguments import whole_number
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.numerics.arrays import choose
from zijax.terms.rows import Rows, split_coefficients
from zijax.terms.scaling import bases_of, internal_start, join_scalings

_LONGEST = 100_000_000  # Each step's loss is kept, and so is each row of a batch.


@exportable
class Descent(eqx.Module):
    """The result of `fit_minibatch`. A pytree.

    Attributes:
        params: A vector of coefficients for each part, near the maximum and not at it. Pass them as
            `start=` for Newton to finish. NaN for bad data.
        losses: Each batch's estimate of minus the penalised log-likelihood, for each unit of
            weight.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> y = rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)
        >>> X = np.column_stack([np.ones(500), x])
        >>> descent = zj.nn.fit_minibatch(y, X, key=jax.random.key(0), inflation="mixture")
        >>> descent.losses.shape
        (1000,)
        >>> fit = zj.fit_arrays(y, X, inflation="mixture", start=descent.params)
        >>> fit.params.round(2).tolist()
        [1.0, 0.94, -0.71]
    """

    params: dict[str, Float[Array, " _p"]]
    losses: Float[Array, " steps"]


@eqx.filter_jit
def _descend(
    model: Model,
    problem: Problem,
    start: dict[str, Array],
    optimizer: optax.GradientTransformation | None,
    key: PRNGKeyArray,
    steps: int,
    batch_size: int,
) -> Descent:
    scalings = scale_problem(model, problem)
    scaling = join_scalings(list(scalings.values()))
    widths = {part: problem.designs[part].shape[1] for part in model.parts}
    totals = sum_totals(model, pack_problem(model, problem, scalings))
    settings = Settings(scaling.free, scaling.penalty, internal_start(scalings, start))
    first = begin(model, totals, settings)
    weighted = problem.weights > 0
    candidates = jnp.flatnonzero(weighted, size=weighted.size)

    def loss(coefficients: Array, batch: Rows) -> Array:
        at = batch.in_basis(bases_of(scalings)).predictors(coefficients)
        llf = totals.rows * (batch.weights * model.log_prob(batch.y, at)).mean()
        return (0.5 * coefficients @ scaling.penalty @ coefficients - llf) / totals.weight

    method = optimizer or optax.chain(
        optax.clip_by_global_norm(5.0), optax.adam(optax.cosine_decay_schedule(0.05, steps))
    )

    def step(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, Array]:
        current, last_good, state = carry
        rows = candidates[jax.random.randint(key, (batch_size,), 0, weighted.sum())]
        value, slope = jax.value_and_grad(loss)(current, problem.rows(model.parts).take(rows))
        change, advanced = method.update(slope, state, current)
        # Some types have a bounded range. A step that has left it is taken back.
        finite = jnp.isfinite(value + slope.sum())
        retreat = ((current + last_good) / 2, last_good, state)
        return choose(finite, (current + change, current, advanced), retreat), value

    carry = (first.trial, first.trial, method.init(first.trial))
    (_, current, _), losses = jax.lax.scan(step, carry, jax.random.split(key, steps))
    invalid = first.done | ~jnp.isfinite(losses).any()
    coefficients = scaling.to_user @ current
    return Descent(split_coefficients(jnp.where(invalid, jnp.nan, coefficients), widths), losses)


def fit_minibatch(
    y: ArrayLike,
    X: ArrayLike,
    Z: ArrayLike | None = None,
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    batch_size: int = 256,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    parts: Mapping[str, ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | Mapping[str, ArrayLike] | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    penalty: ArrayLike | Mapping[str, ArrayLike] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
) -> Descent:
    """Approach the fit that `solve` finds, by gradient steps on random batches of rows.

    With weights w, each step lowers one batch's estimate of

        (penalty − Σ w log π̃_y) / Σ w

    The optimizer works in coordinates where each design is orthonormal, so one learning rate serves
    however the covariates are scaled. This is pure JAX, and gives no standard errors.

    Args:
        y: The responses, (rows,), or (rows, k) for a model of k responses.
        X: The base design, (rows, terms). Include a column of ones for an intercept.
        Z: The zero design, (rows, terms). By default a constant.
        key: A JAX key for drawing the batches, with replacement.
        optimizer: From Optax. By default Adam with clipped gradients, at a rate that decays from
            0.05 to 0.
        steps: The number of batches.
        batch_size: The rows in each.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        dispersion: The design of the dispersion. By default a constant.
        tau: The design of each estimated τ. By default a constant.
        parts: Designs for single parts by name, which override the other arguments.
        weights: How many times each row occurs: an array or a number.
        offset: Added to the base predictor: an array or a number. A mapping by part serves other
            parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        penalty: λ in the ridge penalty ½λΣβ², which spares intercepts. A mapping by part holds a
            number, or a weight for each term.
        start: Starting coefficients, as a vector for each of some parts.

    Returns:
        A `Descent`, with the coefficients that were reached and the loss at each step.

    Raises:
        InputError: A shape is wrong, a name is unknown, or an argument has no use in the model.

    Examples:
        It ends near the maximum:

        >>> import jax
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> y = rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)
        >>> X = np.column_stack([np.ones(500), x])
        >>> descent = zj.nn.fit_minibatch(y, X, key=jax.random.key(0), inflation="mixture")
        >>> exact = zj.fit_arrays(y, X, inflation="mixture")
        >>> np.allclose(descent.params["base"], exact.params["base"], atol=0.03)
        True
    """
    steps, batch_size = whole_number(steps, 1, "steps="), whole_number(batch_size, 1, "batch_size=")
    if max(steps, batch_size) > _LONGEST:
        raise InputError(f"steps= or batch_size= is over the limit of {_LONGEST:,}.")
    if isinstance(key, int):
        raise InputError(f"key= takes a JAX key, not a seed: pass jax.random.key({key}).")
    model = make_model(family, inflation)
    designs = {"base": X, "zero": Z, "dispersion": dispersion, "tau": tau}
    by_row = {"weights": weights, "offset": offset, "exposure": exposure, "trials": trials}
    problem = make_problem(model, y, designs, parts=parts, penalty=penalty, **by_row)
    start = start_vectors(model, problem, start)
    with own_settings():
        return _descend(model, problem, start, optimizer, key, steps, batch_size)
