"""Expected, sandwich and cluster-robust covariances."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.errors import FitWarning, InputError, require_choice, warn
from zijax.frames import Dataset
from zijax.inference import rowwise
from zijax.inference.results import (
    AdjustedResult,
    CovarianceKind,
    covariance_of,
    estimated,
    original_of,
)
from zijax.inference.wide_sandwich import nesting_notes, own_penalty_slopes, wide_meat
from zijax.models.pseudo import require_likelihood
from zijax.results.covariance import Covariance
from zijax.results.dense_form import dense_form
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.independence import refuse_groups
from zijax.results.information import expected_covariance, penalty_information
from zijax.results.prediction import require_distributions
from zijax.results.wide_covariance import WideCovariance
from zijax.running.smooth_penalties import is_smoothed

_FEW_CLUSTERS = 20
_WEIGHT_SLACK = 1.2  # Weights may have been scaled before some rows were dropped.


def _clusterings(dataset: Dataset, cluster: Any) -> tuple[np.ndarray, ...]:
    if cluster is None:
        return ()
    if isinstance(cluster, pd.DataFrame):
        ways = [column for _, column in cluster.items()]
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple) and 0 < len(cluster) < len(dataset.index):
        several = all(isinstance(way, str) or np.ndim(way) for way in cluster)
        ways = list(cluster) if several else [cluster]
    else:
        ways = [cluster]
    codes = tuple(rowwise.groups_of(dataset, way, "cluster")[0] for way in ways)
    if any(each.max() == 0 for each in codes):
        raise InputError("cluster= puts every row in one cluster, and at least two are needed.")
    return codes


def _require_scaled_weights(weights: np.ndarray) -> None:
    """Their total must lie about between Kish's effective number of rows and the actual one."""
    total = weights.sum()
    if not total**2 / (weights @ weights) / _WEIGHT_SLACK <= total <= len(weights) * _WEIGHT_SLACK:
        raise InputError(
            f"The smoothness was chosen as if there were {total:,.6g} observations, and there are "
            f"{len(weights):,} rows. Divide the sampling weights by their mean, and fit again."
        )


def _with_sandwich(fitted: Fitted, covariance: CovarianceKind) -> tuple[Covariance, list[str]]:
    """The sandwich, and any doubts about it."""
    # The bread is the identity in these coordinates.
    estimate, root, notes = fitted.covariance, fitted.covariance.observed_root, []
    if isinstance(estimate, WideCovariance):
        meat, of_levels = wide_meat(fitted, estimate, covariance)
        estimate = replace(estimate, meat=of_levels)
    else:
        designs = rowwise.directed_designs(fitted.dataset, root)
        scores = rowwise.row_scores(
            designs, rowwise.score_and_information(fitted, fitted.predictors())[0]
        )
        meat = covariance.meat(
            scores, fitted.dataset.row_weights, lambda rows: own_penalty_slopes(fitted, rows) @ root
        )
    notes += nesting_notes(fitted, covariance)
    if is_smoothed(fitted.dataset):
        # The bias of smoothing and the choice of smoothness count as they did without a sandwich.
        factor = fitted.covariance.factor
        meat += penalty_information(fitted, root) + factor @ factor.T - np.eye(len(factor))
    values, vectors = np.linalg.eigh(meat)
    if values.min(initial=0) < -1e-8 * values.max(initial=0):
        notes.append(
            "The multi-way covariance had directions of negative variance, which were set to zero."
        )
    fewest = min(covariance.cluster_counts, default=_FEW_CLUSTERS)
    if fewest < _FEW_CLUSTERS:
        notes.append(f"With only {fewest} clusters, the standard errors are probably too small.")
    return replace(estimate, factor=vectors * np.sqrt(np.maximum(values, 0))), notes


def adjusted(fit: FitResult, covariance: CovarianceKind) -> tuple[FitResult, list[str]]:
    """A fit with another covariance in place of the observed one, and any doubts about that."""
    if covariance.kind == "observed":
        return fit, []
    if covariance.robust:
        estimate, notes = _with_sandwich(fit._fitted, covariance)
    else:
        if fit._fitted.dataset.is_wide:
            fit = FitResult(dense_form(fit._fitted), fit._notes)
        purpose = "The expected information averages over it"
        require_distributions(fit._fitted, purpose, 'Use kind="observed" or "sandwich"')
        estimate, notes = expected_covariance(fit._fitted), []
    return AdjustedResult(fit, covariance, estimate, tuple(notes)), notes


def with_covariance(
    fit: FitResult,
    kind: str = "sandwich",
    *,
    cluster: str | Sequence[str] | ArrayLike | None = None,
    sampling_weights: bool | None = None,
) -> FitResult:
    """The same fit, with standard errors, intervals, tests and effects from another covariance.

    With I the observed information, and s a row's score and w its weight, the sandwich is I⁻¹MI⁻¹,
    which holds even if the distribution is wrong. Its middle is

        M = Σ w s sᵀ                 for frequency weights
        M = Σ w² s sᵀ                for sampling weights
        M = G/(G − 1) · Σ S Sᵀ       for G clusters, where S = Σ w s within a cluster

    Several clusterings are combined by inclusion and exclusion, after Cameron, Gelbach and Miller
    (2011). Fewer than 20 clusters give a `FitWarning`. For the expected information, see Haslett,
    Parnell and Sweeney (2018), sections 3.3 and 4.3.

    Likelihood ratios, profiles and Vuong's test ignore a sandwich, and warn of that. Under sampling
    weights they are refused, as are AIC and BIC.

    Args:
        fit: The result of `fit` or `fit_arrays`. It is left as it is.
        kind: `"sandwich"`, or the inverse `"observed"` or `"expected"` information.
        cluster: For a cluster-robust sandwich: a column's name, a label for each row, or a list of
            those.
        sampling_weights: Whether the fit's `weights=` are inverse probabilities of selection, and
            not frequencies. A fit keeps this setting until it is given again.

    Returns:
        A `FitResult` with the same estimates.

    Raises:
        InputError: Clusters or sampling weights come without a sandwich, there is only one cluster,
            or `sampling_weights=True` is given for a fit with no weights.

    Examples:
        The extra zeros make a plain Poisson fit's standard errors too small:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="none")
        >>> fit.bse.round(3).tolist()
        [0.036, 0.058]
        >>> zj.inference.with_covariance(fit).bse.round(3).tolist()
        [0.046, 0.085]
    """
    fitted = estimated(fit, wide=True)
    require_choice(kind, ("sandwich", "observed", "expected"), "kind")
    if kind != "sandwich":
        require_likelihood(fitted.model, f"The {kind} covariance", 'Use kind="sandwich".')
    if kind != "observed":
        remedy = "Its own standard errors allow for the groups. For other clusters, add (1 | name)"
        refuse_groups(fitted, f"The {kind} covariance", remedy)
    sampling = covariance_of(fit).sampling if sampling_weights is None else sampling_weights
    if not isinstance(sampling, bool | np.bool_):
        raise InputError("sampling_weights= is True or False. Give the weights to fit(weights=).")
    if kind != "sandwich" and (sampling or cluster is not None):
        raise InputError(f'Clusters and sampling weights need kind="sandwich", not {kind!r}.')
    if sampling and fitted.dataset.weights is None:
        raise InputError("sampling_weights=True needs a fit that was given weights=.")
    if sampling and is_smoothed(fitted.dataset):
        _require_scaled_weights(fitted.dataset.row_weights)
    codes = _clusterings(fitted.dataset, cluster)
    covariance = CovarianceKind(kind, tuple(int(k.max()) + 1 for k in codes), bool(sampling), codes)
    result, notes = adjusted(original_of(fit), covariance)
    if notes:
        warn(" ".join(notes), FitWarning)
    return result
