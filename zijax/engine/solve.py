"""`solve`: a maximum-likelihood fit as a pure function."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from zijax.engine.arguments import check_effort
from zijax.engine.climb import MAX_STEPS
from zijax.engine.estimates import estimates_of
from zijax.engine.exporting import exportable
from zijax.engine.implicit import Anchor, Outputs, frozen, with_derivatives
from zijax.engine.problem import (
    Problem,
    make_problem,
    measure_problem,
    own_settings,
    pack_problem,
    scale_problem,
    start_vectors,
)
from zijax.engine.search import Settings, run
from zijax.engine.sharding import Devices, check_mesh, over_row_shards
from zijax.engine.starts import AUTOMATIC
from zijax.engine.status import Status
from zijax.models.base import Model
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import internal_start, join_scalings


@exportable
class Solution(eqx.Module):
    """The result of `solve`. A pytree."""

    params: dict[str, Float[Array, " _p"]]
    """An aliased coefficient is 0, and one that runs away is left where the solver stopped."""
    bse: dict[str, Float[Array, " _p"]]
    """As `fit` gives them; NaN for a coefficient that has none."""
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


def _fit(
    devices: Devices, problem: Problem, model: Model, start: dict[str, Array], effort: tuple
) -> Solution:
    inputs = (model, problem)
    model, problem, start = frozen((model, problem, start))
    spreads = {k: devices.merge(each) for k, each in measure_problem(model, problem).items()}
    scalings = scale_problem(model, problem, spreads)
    scaling = join_scalings(list(scalings.values()))
    settings = Settings(scaling.free, scaling.penalty, internal_start(scalings, start), *effort)
    optimum = run(model, pack_problem(model, problem, scalings), settings, combine=devices.add)
    found = estimates_of(optimum, scaling)
    coefficients, covariance, llf = with_derivatives(
        inputs,
        Outputs(found.coefficients, found.root @ found.root.T, optimum.llf),
        Anchor(optimum, found, spreads, scalings, devices),
    )
    errors = jnp.sqrt(jnp.where(found.estimable, jnp.diagonal(covariance), 1))
    widths = {part: problem.designs[part].shape[1] for part in model.parts}
    return Solution(
        split_coefficients(coefficients, widths),
        split_coefficients(jnp.where(found.estimable, errors, jnp.nan), widths),
        jnp.where(found.estimable[None] & found.estimable[:, None], covariance, jnp.nan),
        llf,
        optimum.status,
        optimum.steps,
        model.parts,
    )


@eqx.filter_jit
def _solve(mesh: Mesh | None, problem: Problem, *shared: Any) -> Solution:
    with own_settings():
        if mesh is None:
            return _fit(Devices(), problem, *shared)
        return over_row_shards(_fit, mesh, problem, *shared)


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
    mesh: Mesh | None = None,
) -> Solution:
    """Fit by maximum likelihood, in the dtype of the designs.

    The arguments are those of `fit_arrays`. Wrong shapes raise; wrong values never do, and give
    the status `invalid`. A row of zero weight is ignored whatever it holds. With a `mesh`, the
    rows are shared among all its devices.

    `params`, `bse`, `covariance` and `llf` have derivatives of any order, in either mode, in the
    designs, weights, offsets, exposure, penalty and the array fields of the family and the type.
    They come from the implicit function theorem, and hold fixed whatever the data leave
    undetermined: aliased terms, a run to infinity, and every coefficient of a failed fit. So they
    also hold fixed the factor by which a mixture on a boundary has its covariance widened.
    """
    model = make_model(family, inflation)
    check_effort(starts, max_steps)
    check_mesh(mesh)
    problem = make_problem(
        model,
        y,
        {"base": X, "zero": Z, "dispersion": dispersion, "tau": tau},
        parts=parts,
        weights=weights,
        offset=offset,
        exposure=exposure,
        trials=trials,
        penalty=penalty,
    )
    effort = jnp.int32(starts or AUTOMATIC), jnp.int32(max_steps)
    return _solve(mesh, problem, model, start_vectors(model, problem, start), effort)
