"""`solve`: a maximum-likelihood fit as a pure function."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from zijax.engine.arguments import check_effort
from zijax.engine.climb import MAX_STEPS
from zijax.engine.estimates import estimates_of
from zijax.engine.exporting import exportable_with_new_fields
from zijax.engine.groups import Groups, with_groups
from zijax.engine.implicit import Anchor, Outputs, frozen, with_derivatives
from zijax.engine.mixed.fit import mixed_problem
from zijax.engine.mixed.implicit import Integration, MixedAnchor, user_modes
from zijax.engine.mixed.quadrature import check_quadrature
from zijax.engine.problem import (
    Problem,
    make_problem,
    measure_problem,
    own_settings,
    pack_problem,
    scale_problem,
    start_vectors,
)
from zijax.engine.search import Optimum, Settings, run
from zijax.engine.sharding import Devices, check_mesh, over_row_shards
from zijax.engine.starts import AUTOMATIC
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.models.base import Model
from zijax.models.pseudo import require_likelihood
from zijax.models.resolve import FamilyLike, InflationLike, make_model
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import bases_of, internal_start, join_scalings
from zijax.terms.structure import Structure


@exportable_with_new_fields
class Solution(eqx.Module):
    """The result of `solve`. A pytree, so it can leave a `jit`, `vmap` or `scan`.

    Attributes:
        params: A vector of coefficients for each part. An aliased one is 0, and one that runs away
            is left where the solver stopped.
        bse: Their standard errors, as `fit` gives them; NaN for a coefficient that has none.
        covariance: Over the parts in the order of `parts`, with NaN where `bse` is. With group
            terms it goes on over every `sd`, and then over the estimated correlations, by rows
            above the diagonal of each `cor`.
        llf: The log-likelihood, without any penalty.
        status: A code that `Status.from_code` reads.
        converged: Whether this is a finite local maximum.
        steps: The number of passes over the data.
        parts: The names of the model's parts.
        sd: For each `Groups`, the standard deviations of its effects. Like the next four, it is an
            empty tuple if there are no group terms.
        sd_bse: Their standard errors; NaN for one that is 0.
        cor: For each `Groups`, the correlation matrix of its effects. A correlation is 0 if it is
            not estimated, or if either effect does not vary.
        cor_bse: Their standard errors; NaN for those, and for a correlation of ±1.
        modes: For each `Groups`, the conditional modes of its effects, (levels, effects).
        nodes: The quadrature nodes for each effect, where 1 is Laplace's approximation. It is None
            if there are no group terms, as is the next.
        integration_error: About how far better integration would move the estimates, in standard
            errors. `fit` warns above 0.25. It is NaN unless `quadrature="auto"`, and is a constant
            to autodiff.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> y = rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)
        >>> X = np.column_stack([np.ones(500), x])
        >>> solution = zj.solve(y, X, inflation="mixture")
        >>> print(solution.parts, zj.Status.from_code(solution.status))
        ('base', 'zero') converged
        >>> print(np.asarray(solution.bse["base"]).round(2))
        [0.04 0.06]
    """

    params: dict[str, Float[Array, " _p"]]
    bse: dict[str, Float[Array, " _p"]]
    covariance: Float[Array, "p p"]
    llf: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    parts: tuple[str, ...] = eqx.field(static=True)
    sd: tuple[Float[Array, " _q"], ...] = ()
    sd_bse: tuple[Float[Array, " _q"], ...] = ()
    cor: tuple[Float[Array, "_q _q"], ...] = ()
    cor_bse: tuple[Float[Array, "_q _q"], ...] = ()
    modes: tuple[Float[Array, "_levels _q"], ...] = ()
    nodes: Int[Array, ""] | None = None
    integration_error: Float[Array, ""] | None = None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether this is a finite local maximum."""
        return self.status == Status.CONVERGED.code


def _solution(
    model: Model, problem: Problem, outputs: Outputs, optimum: Optimum, estimable: Array
) -> tuple[Solution, Float[Array, " p"]]:
    """A solution without its group terms, and the standard errors of all the parameters."""
    errors = jnp.sqrt(jnp.where(estimable, jnp.diagonal(outputs.covariance), 1))
    errors = jnp.where(estimable, errors, jnp.nan)
    widths = {part: problem.designs[part].shape[1] for part in model.parts}
    solution = Solution(
        split_coefficients(outputs.coefficients, widths),
        split_coefficients(errors, widths),
        jnp.where(estimable[None] & estimable[:, None], outputs.covariance, jnp.nan),
        outputs.llf,
        optimum.status,
        optimum.steps,
        model.parts,
    )
    return solution, errors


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
    outputs = with_derivatives(
        inputs,
        Outputs(found.coefficients, found.root @ found.root.T, optimum.llf),
        Anchor(optimum, spreads, bases_of(scalings), scaling, devices),
    )
    return _solution(model, problem, outputs, optimum, found.estimable)[0]


@eqx.filter_jit
def _solve(mesh: Mesh | None, problem: Problem, *shared: Any) -> Solution:
    with own_settings():
        if mesh is None:
            return _fit(Devices(), problem, *shared)
        return over_row_shards(_fit, mesh, problem, *shared)


def _by_factor(
    structure: Structure, values: Array, unestimated: Float[np.ndarray, "q q"]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The variance parameters, which end `values`, as a vector and a matrix for each factor."""
    deviations, correlations = jnp.split(values[-structure.width :], [structure.size])
    a, b = np.array(structure.pairs, int).reshape(-1, 2).T
    matrix = jnp.asarray(unestimated, values.dtype).at[a, b].set(correlations)
    matrix = matrix.at[b, a].set(correlations)
    return (
        tuple(deviations[np.array(own)] for own in structure.by_factor),
        tuple(matrix[np.ix_(own, own)] for own in structure.by_factor),
    )


@eqx.filter_jit
@own_settings()
def _solve_mixed(
    structure: Structure,
    quadrature: int | str,
    problem: Problem,
    model: Model,
    start: dict[str, Array],
    effort: tuple,
) -> Solution:
    inputs = (model, problem)
    model, problem, start = frozen((model, problem, start))
    spreads = measure_problem(model, problem)
    scalings = scale_problem(model, problem, spreads)
    fit = mixed_problem(model, problem, structure, quadrature, scalings, start, effort).fit()
    (optimum, estimates, _), found = fit.reported, fit.found
    modes = tuple(
        point[0] + jnp.tensordot(found.shift, motion[0], 1)
        for point, motion in zip(fit.modes.point, fit.modes.motion, strict=True)
    )
    effects = user_modes(structure, optimum.coefficients, fit.effect_basis * found.units, modes)
    integration = Integration(structure, quadrature, found.accuracy.nodes, found.units, modes)
    coordinates = spreads, bases_of(scalings), fit.scaling, Devices()
    outputs = with_derivatives(
        inputs,
        Outputs(estimates.coefficients, estimates.root @ estimates.root.T, optimum.llf, effects),
        MixedAnchor(found.optimum, *coordinates, integration, fit.effect_basis),
    )
    solution, errors = _solution(model, problem, outputs, optimum, estimates.estimable)
    identity = np.eye(structure.size)
    sd, cor = _by_factor(structure, outputs.coefficients, identity)
    sd_bse, cor_bse = _by_factor(structure, errors, identity + np.nan)
    variances = {"sd": sd, "sd_bse": sd_bse, "cor": cor, "cor_bse": cor_bse}
    accuracy = {"nodes": found.accuracy.nodes, "integration_error": found.accuracy.estimates}
    return replace(solution, **variances, **accuracy, modes=outputs.modes)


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
    penalty: ArrayLike | Mapping[str, ArrayLike] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
    mesh: Mesh | None = None,
    groups: Groups | Sequence[Groups] | None = None,
    quadrature: int | str = "auto",
) -> Solution:
    """Fit by maximum likelihood, as a pure JAX function, in the dtype of the designs.

    It maximises the log-likelihood of `fit_arrays`, and works under `jit`, `vmap` and `grad`. Wrong
    shapes raise; wrong values never do, and give the status `invalid`. A row of zero weight is
    ignored whatever it holds. Nothing warns, so check the status.

    `params`, `bse`, `covariance` and `llf` have derivatives of any order, in either mode, in the
    designs, weights, offsets, exposure, penalty and the array fields of the family and the type.
    They come from the implicit function theorem. For an input x, with s the penalised score and H
    the penalised information, the coefficients θ move by

        dθ = H⁻¹ (∂s/∂x) dx

    They hold fixed whatever the data leave undetermined: aliased terms, a run to infinity, and
    every coefficient of a failed fit. So they also hold fixed the factor by which a mixture on a
    boundary has its covariance widened.

    With `groups`, the effects are integrated out as in `fit`. The standard deviations, the
    correlations, their standard errors and the modes then have derivatives too, as everything does
    in the designs of the `Groups`.

    Args:
        y: The responses, (rows,), or (rows, k) for a model of k responses.
        X: The base design, (rows, terms). Include a column of ones for an intercept.
        Z: The zero design, (rows, terms). By default a constant.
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
        starts: How many starts to try. By default, more are tried when the first is doubtful.
        max_steps: The most passes over the data from each start.
        mesh: If given, the rows are shared among all its devices. It cannot go with `groups`.
        groups: The group terms: a `Groups` for each grouping factor, alone or in a list.
        quadrature: The nodes for each effect, where 1 is Laplace's approximation. For one factor
            with up to three effects, `"auto"` raises them until the fit stops changing. For any
            other model it is Laplace's approximation, whose error is estimated.

    Returns:
        A `Solution`, which is a pytree.

    Raises:
        InputError: A shape is wrong, a name is unknown, an argument has no use in the model, or
            several grouping factors have too many levels.

    Examples:
        Poisson counts with log mean 1 + x, and a 30% chance of an extra zero, whose logit is −0.85:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> y = rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)
        >>> X = np.column_stack([np.ones(500), x])
        >>> params = zj.solve(y, X, inflation="mixture").params
        >>> print(np.asarray(params["base"]).round(2), np.asarray(params["zero"]).round(2))
        [1.   0.94] [-0.71]
    """
    model = make_model(family, inflation)
    require_likelihood(model, "solve", "Use fit_arrays, which gives it sandwich errors.")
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
    problem, structure = with_groups(model, problem, groups)
    check_quadrature(structure, quadrature)
    effort = jnp.int32(starts or AUTOMATIC), jnp.int32(max_steps)
    shared = problem, model, start_vectors(model, problem, start), effort
    if structure is None:
        return _solve(mesh, *shared)
    if mesh is not None:
        raise InputError("mesh= cannot go with groups=: a level's rows must be on one device.")
    return _solve_mixed(structure, quadrature if quadrature == "auto" else int(quadrature), *shared)
