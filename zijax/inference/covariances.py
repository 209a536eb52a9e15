"""Expected, sandwich and cluster-robust covariances."""

from typing import Any

import numpy as np
import pandas as pd

from zijax.engine.estimates import Estimates
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.covariance import observed_root, with_expected_information, with_factor
from zijax.fitting.fitted import Fitted
from zijax.fitting.packing import row_weights
from zijax.fitting.prediction import require_distributions
from zijax.fitting.result import FitResult
from zijax.frames import Dataset
from zijax.inference import rowwise
from zijax.inference.results import (
    AdjustedResult,
    Covariance,
    covariance_of,
    estimated,
    original_of,
    require_choice,
)

_FEW_CLUSTERS = 20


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


def _with_sandwich(fitted: Fitted, covariance: Covariance) -> tuple[Estimates, list[str]]:
    # The bread is the identity in these coordinates.
    root = observed_root(fitted)
    designs = rowwise.directed_designs(fitted, fitted.dataset, root)
    scores = rowwise.row_scores(designs, rowwise.derivatives(fitted, fitted.predictors()).score)
    values, vectors = np.linalg.eigh(covariance.meat(scores, row_weights(fitted.dataset)))
    notes = []
    if values.min(initial=0) < -1e-8 * values.max(initial=0):
        notes.append(
            "The multi-way covariance had directions of negative variance, which were set to zero."
        )
    fewest = min((int(codes.max()) + 1 for codes in covariance.clusters), default=_FEW_CLUSTERS)
    if fewest < _FEW_CLUSTERS:
        notes.append(f"With only {fewest} clusters, the standard errors are probably too small.")
    return with_factor(fitted, vectors * np.sqrt(np.maximum(values, 0))), notes


def adjusted(fit: FitResult, covariance: Covariance) -> tuple[FitResult, list[str]]:
    """A fit with another covariance in place of the observed one, and any doubts about that."""
    if covariance.kind == "observed":
        return fit, []
    if covariance.robust:
        estimates, notes = _with_sandwich(fit._fitted, covariance)
    else:
        purpose = "The expected information averages over it"
        require_distributions(fit._fitted, purpose, 'Use kind="observed" or "sandwich"')
        estimates, notes = with_expected_information(fit._fitted), []
    return AdjustedResult(fit, covariance, estimates, tuple(notes)), notes


def with_covariance(
    fit: FitResult,
    kind: str = "sandwich",
    *,
    cluster: Any = None,
    sampling_weights: bool | None = None,
) -> FitResult:
    """The same fit, with standard errors, intervals, tests and effects from another covariance.

    Args:
        fit: The result of `fit` or `fit_arrays`. It is left as it is.
        kind: `"sandwich"`, or the inverse `"observed"` or `"expected"` information.
        cluster: For a cluster-robust sandwich: a column name, a label for each row, or a list of
            those. G clusters scale the covariance by G/(G − 1).
        sampling_weights: Whether the fit's `weights=` are inverse probabilities of selection, and
            not frequencies. A fit keeps this setting until it is given again.
    """
    fitted = estimated(fit)
    require_choice(kind, ("sandwich", "observed", "expected"), "kind")
    sampling = covariance_of(fit).sampling if sampling_weights is None else sampling_weights
    if not isinstance(sampling, bool | np.bool_):
        raise InputError("sampling_weights= is True or False. Give the weights to fit(weights=).")
    if kind != "sandwich" and (sampling or cluster is not None):
        raise InputError(f'Clusters and sampling weights need kind="sandwich", not {kind!r}.')
    if sampling and fitted.dataset.weights is None:
        raise InputError("sampling_weights=True needs a fit that was given weights=.")
    covariance = Covariance(kind, _clusterings(fitted.dataset, cluster), bool(sampling))
    result, notes = adjusted(original_of(fit), covariance)
    if notes:
        warn(" ".join(notes), FitWarning)
    return result
