"""The ridge fit that touches a lasso's objective at given coefficients.

Since |β| ≤ β²/(2|b|) + |b|/2, with equality at β = b, the ridge with weights λ/|b| on the selected
columns has the lasso's maximum b as its own, and any better fit under it is better for the lasso
too. So the usual solver gives a lasso its search among starts, its status, its null space and its
group effects.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zijax.engine.lasso_step import Flags, Vector, is_selected
from zijax.engine.step import positive
from zijax.results.covariance import Covariance
from zijax.results.fitted import Fitted
from zijax.results.maximum import maximum_of
from zijax.running.lasso.coordinates import Weights
from zijax.running.packing import power_of_two
from zijax.running.specification import Specification
from zijax.terms.rows import split_coefficients
from zijax.terms.scaling import Scaling, without_idle_columns

_LEAST_WIDTH = 8


class TangentFit(NamedTuple):
    """A fit in all the lasso's columns, whose `n_params` is still the ridge's."""

    fitted: Fitted
    variances: np.ndarray
    """The solver's own parameters for any group terms."""
    first_variances: np.ndarray
    """The same at the default start."""


def without_errors(covariance: Covariance) -> Covariance:
    """A covariance that still shows what is determined, but from which every error is NaN."""
    size = max(len(covariance.widening), 1)  # A sum over no directions would be 0.
    root = np.pad(covariance.observed_root, ((0, 0), (0, size - len(covariance.widening))))
    unknown = np.full((size, size), np.nan)
    return replace(covariance, observed_root=root, factor=unknown, widening=np.eye(size))


def _with_spare_columns(selected: Flags, *, keeps_all: bool) -> Flags:
    """A part's selected columns, and enough others for other selections to share the program."""
    count = int(selected.sum())
    spare = len(selected) if keeps_all else power_of_two(max(count, _LEAST_WIDTH)) - count
    return selected | (np.cumsum(~selected) <= spare)


def _in_all_columns(
    specification: Specification, narrow: Fitted, kept: Flags, selected: Flags
) -> Fitted:
    """A fit to the kept columns, with the others added as known zeros."""
    variances = np.ones(len(narrow.coefficients) - kept.sum(), bool)
    kept, selected = (np.concatenate([each, variances]) for each in (kept, selected))

    def widened(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(kept), *values.shape[1:]), values.dtype)
        whole[selected] = values[selected[kept]]
        return whole

    to_user, to_internal, aliased, free, penalty = without_idle_columns(narrow.scaling)
    own, trail, groups = narrow.covariance, narrow.trail, narrow.groups
    covariance = replace(
        own,
        observed_root=widened(own.observed_root),
        null_root=widened(own.null_root),
        null_basis=widened(own.null_basis),
        estimable=widened(own.estimable) | ~selected,
    )
    return replace(
        narrow,
        **specification.specification(),
        scaling=Scaling(
            widened(to_user), widened(to_internal.T).T, widened(aliased), free, penalty
        ),
        coefficients=widened(narrow.coefficients),
        covariance=without_errors(covariance),
        trail=trail._replace(drift=widened(trail.drift), flat=widened(trail.flat)),
        groups=groups and replace(groups, slopes=widened(groups.slopes.T).T),
    )


def _under_ridge_alone(fitted: Fitted, ridge: Vector, stand_in: Vector) -> Fitted:
    """The fit with the weights that stood in for the lasso taken out of its information."""
    scaling, covariance = fitted.scaling, fitted.covariance
    to_user, root = scaling.to_user[: len(ridge)], covariance.observed_root[: len(ridge)]
    if ridge.any() and np.isfinite(root).all():  # Only a ridge's effective count needs this.
        left, axes = np.linalg.eigh(np.eye(root.shape[1]) - (root.T * stand_in) @ root)
        observed_root = covariance.observed_root @ (axes / np.sqrt(positive(left)))
        covariance = replace(covariance, observed_root=observed_root)
    scaling = scaling._replace(penalty=(to_user.T * ridge) @ to_user)
    return replace(fitted, scaling=scaling, covariance=covariance)


def left_out(fitted: Fitted) -> Flags:
    """Flags for the parameters that a lasso holds at 0, which nothing in the solver moves."""
    if not fitted.options.l1:
        return np.zeros(len(fitted.coefficients), bool)
    flags = np.asarray(~(fitted.scaling.to_user.any(axis=1) | fitted.scaling.aliased))
    return flags & (np.arange(len(flags)) < fitted.dataset.width)


def fit_tangent(specification: Specification, weights: Weights, at: Vector) -> TangentFit:
    """The best fit in the columns that are selected `at` some coefficients. It needs float64.

    The specification gives the start and the effort.
    """
    dataset, options = specification.dataset, specification.options
    selected = is_selected(at, weights.l1)
    stand_in = weights.l1 / np.where(at == 0, np.inf, np.abs(at))
    ridge = selected * weights.ridge + stand_in
    flags, ridge = (split_coefficients(each, dataset.widths) for each in (selected, ridge))
    # A mixed model's climb has already compiled the pass over all the columns.
    kept = {k: _with_spare_columns(v, keeps_all=bool(dataset.groups)) for k, v in flags.items()}
    designs = {
        part: x if flags[part].all() else x[:, kept[part]] * flags[part][kept[part]]
        for part, x in dataset.designs.items()
    }
    terms = {part: tuple(map(str, range(x.shape[1]))) for part, x in designs.items()}
    penalty = {part: each[kept[part]] for part, each in ridge.items()}
    start = {k: each[kept[k]] if k in kept else each for k, each in options.start.items()}
    narrow = replace(
        specification,
        dataset=replace(dataset, designs=designs, terms=terms),
        options=replace(options, penalty=penalty, start=start, l1={}),
    )
    with maximum_of(narrow) as maximum:
        fitted, optimum = maximum.fitted, maximum.optimum
    first = len(optimum.coefficients) - (len(fitted.coefficients) - narrow.dataset.width)
    variances, drift = (np.asarray(each[first:]) for each in (optimum.coefficients, optimum.drift))
    whole = _in_all_columns(specification, fitted, np.concatenate([*kept.values()]), selected)
    return TangentFit(
        _under_ridge_alone(whole, weights.ridge, stand_in), variances, variances - drift
    )
