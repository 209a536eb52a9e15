"""`solve`: a maximum-likelihood fit as a pure function."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from zijax.engine.arguments import by_part, check_effort, check_length
from zijax.engine.derivatives import matmul, split_coefficients
from zijax.engine.estimates import estimates_of
from zijax.engine.problem import Problem, make_problem, pack_problem, scale_problem
from zijax.engine.scaling import join_scalings
from zijax.engine.search import MAX_STEPS, Settings, run
from zijax.engine.starts import AUTOMATIC
from zijax.engine.status import Status
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model


class Solution(eqx.Module):
    """The result of `solve`. A pytree."""

    params: dict[str, Float[Array, " _p"]]
    """An aliased coefficient is 0, and one that runs away is left where the solver stopped."""
    bse: dict[str, Float[Array, " _p"]]
    """From the observed information; NaN for a coefficient that has none."""
    covariance: Float[Array, "p p"]
    """Over the parts in the order of `parts`, with NaN where `bse` is."""
    llf: Float[Array, ""]
    """The log-likelihood, without any penalty."""
    status: Int[Array, ""]
    """A code that `Status.from_code` reads."""
    steps: Int[Array, ""]
    """The number of passes over the data."""
    parts: tuple[str, ...] = eqx.field(static=True)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether this is a finite local maximum."""
        return self.status == Status.CONVERGED.code


@eqx.filter_jit
def _solve(
    model: Model, problem: Problem, start: dict[str, Array], starts: Array, max_steps: Array
) -> Solution:
    scalings = scale_problem(model, problem)
    scaling = join_scalings(list(scalings.values()))
    internal_start = [
        matmul(each.to_internal, start[part])
        if part in start
        else jnp.full(each.free.shape, jnp.nan, problem.y.dtype)
        for part, each in scalings.items()
    ]
    settings = Settings(
        scaling.free, scaling.penalty, jnp.concatenate(internal_start), starts, max_steps
    )
    optimum = run(model, pack_problem(model, problem, scalings), settings)
    found = estimates_of(optimum, scaling)
    known = found.estimable & found.estimable[:, None]
    covariance = jnp.where(known, matmul(found.root, found.root.T), jnp.nan)
    widths = {part: problem.designs[part].shape[1] for part in model.parts}
    return Solution(
        split_coefficients(found.coefficients, widths),
        split_coefficients(jnp.sqrt(jnp.diagonal(covariance)), widths),
        covariance,
        optimum.llf,
        optimum.status,
        optimum.steps,
        model.parts,
    )


def solve(
    y: ArrayLike,
    X: ArrayLike,
    Z: ArrayLike | None = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    parts: Mapping[str, ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | Mapping[str, ArrayLike] | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    penalty: Any = None,
    start: Mapping[str, ArrayLike] | None = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Fit by maximum likelihood, in the dtype of the designs.

    The arguments are those of `fit_arrays`. Wrong shapes raise; wrong values never do, and give
    the status `invalid`. A row of zero weight is ignored whatever it holds.
    """
    model = make_model(family, inflation)
    check_effort(starts, max_steps)
    problem = make_problem(
        model,
        y,
        {"base": X, "zero": Z, "dispersion": dispersion, "tau": tau, **(parts or {})},
        weights=weights,
        offset=offset,
        exposure=exposure,
        trials=trials,
        penalty=penalty,
    )
    vectors = {}
    for part, value in by_part(start or {}, model.parts, "start=").items():
        vectors[part] = jnp.atleast_1d(jnp.asarray(value, problem.y.dtype))
        check_length(vectors[part], problem.designs[part].shape[1], "start=", part)
    return _solve(model, problem, vectors, jnp.int32(starts or AUTOMATIC), jnp.int32(max_steps))
