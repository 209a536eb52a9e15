"""The record of a fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from zijax.classical.run import ClassicalResult
from zijax.engine.mixed.search import Accuracy
from zijax.engine.status import Status
from zijax.errors import InputError
from zijax.frames.dataset import response_of
from zijax.frames.groups import Grouping, structure_of
from zijax.inference.results import AdjustedResult, CovarianceKind, covariance_of, original_of
from zijax.results.covariance import Covariance
from zijax.results.determinacy import outermost_edges, recession_cone
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted, RecessionCone, Trail, groupings_of
from zijax.results.group_estimates import GroupEstimates
from zijax.results.lasso.tangent import without_errors
from zijax.running.rowwise import maximised_terms
from zijax.running.smooth_penalties import is_smoothed
from zijax.saving.archive import Record
from zijax.saving.rows import shaped
from zijax.saving.specifications import Supplied, decode_estimated, encode_estimated
from zijax.saving.values import decode_frame, encode_frame
from zijax.saving.wide import decode_levels, encode_levels, encode_meat, with_meat

_COVARIANCE_FIELDS = ("observed_root", "widening", "null_root", "null_basis", "estimable")
_TRAIL_FIELDS = ("drift", "null_drift", "units", "flat", "still_rising", "steps")
_GROUP_FIELDS = ("effects", "slopes", "covariances", "singular")
_SAME_LIKELIHOOD = 1e-8  # Relative. Sums in another order differ by far less.


def encode_fit(fit: FitResult, *, rows: bool) -> Record:
    """A fit, with any other covariance that it carries, and a classical algorithm's history."""
    original, kind = original_of(fit), covariance_of(fit)
    fitted = original._fitted
    covariance, trail, cone = fitted.covariance, fitted.trail, recession_cone(fitted)
    record = encode_estimated(fitted, rows=rows) | {
        "coefficients": fitted.coefficients,
        "llf": fitted.llf,
        "status": fitted.status.value,
        "n_params": fitted.n_params,
        "notes": original._notes,
        **{name: getattr(covariance, name) for name in _COVARIANCE_FIELDS},
        **{name: getattr(trail, name) for name in _TRAIL_FIELDS},
        **encode_levels(covariance),
        "starts_tried": trail.starts,
        "cone": cone and outermost_edges(cone, trail.null_drift)._asdict(),
    }
    if is_smoothed(fitted.dataset):
        record["smoothing_factor"] = covariance.factor
    if not fitted.model.has_likelihood:
        record["sandwich"] = {"factor": covariance.factor, **encode_meat(covariance)}
    if (groups := fitted.groups) is not None:
        record["groups"] = {name: getattr(groups, name) for name in _GROUP_FIELDS}
        record["groups"]["accuracy"] = groups.accuracy._asdict()
    if isinstance(original, ClassicalResult):
        history = encode_frame(original._history)
        record["classical"] = {
            "algorithm": original._algorithm,
            "history": history,
            "path": original._path,
        }
    if fit is not original:
        record["covariance"] = {
            "kind": kind.kind,
            "cluster_counts": kind.cluster_counts,
            "sampling": kind.sampling,
            "cluster_codes": kind.cluster_codes if rows else (),
            "factor": fit._fitted.covariance.factor,
            **encode_meat(fit._fitted.covariance),
            "notes": fit._notes[len(original._notes) :],
        }
    return record


def _require_same_likelihood(fitted: Fitted, nobs: float) -> None:
    """A fit to a stream has no fingerprint, so its rows are known by their log-likelihood."""
    dataset = fitted.dataset
    terms = maximised_terms(fitted.model, response_of(dataset), fitted.predictors())
    llf = dataset.row_weights @ terms
    found, stored = np.array([llf, dataset.nobs]), np.array([fitted.llf, nobs])
    if not np.allclose(found, stored, rtol=_SAME_LIKELIHOOD):
        raise InputError(
            f"These are not the data that the model was fitted to: their log-likelihood is "
            f"{llf:.4f}, and the fit's is {fitted.llf:.4f}. For other rows, use predict."
        )


def _decode_fitted(record: Record, supplied: Supplied) -> Fitted:
    fields = decode_estimated(record, supplied, with_variances=True)
    width, groupings = len(fields["scaling"].aliased), groupings_of(fields["dataset"])
    determined = len(record["widening"])
    null = len(record["null_drift"])
    covariance = Covariance(
        shaped(record["observed_root"], width, determined),
        shaped(record.get("smoothing_factor", np.eye(determined)), determined, determined),
        shaped(record["widening"], determined, determined),
        shaped(record["null_root"], width, null),
        shaped(record["null_basis"], width, null),
        shaped(record["estimable"], width, kinds="b"),
    )
    if fields["dataset"].is_wide:
        covariance = decode_levels(record["levels"], covariance)
    if not fields["model"].has_likelihood:
        factor = shaped(record["sandwich"]["factor"], determined, determined)
        covariance = with_meat(record["sandwich"], replace(covariance, factor=factor))
    return Fitted(
        **fields,
        coefficients=shaped(record["coefficients"], width),
        llf=float(record["llf"]),
        status=Status(record["status"]),
        n_params=float(record["n_params"]),
        covariance=without_errors(covariance) if fields["options"].l1 else covariance,
        trail=Trail(
            drift=shaped(record["drift"], width),
            null_drift=shaped(record["null_drift"], null),
            units={part: float(unit) for part, unit in record["units"].items()},
            flat=shaped(record["flat"], width, kinds="b"),
            still_rising=bool(record["still_rising"]),
            steps=int(record["steps"]),
            starts=int(record["starts_tried"]),
        ),
        cone=record["cone"] and _decode_cone(record["cone"], null),
        groups=_decode_groups(record["groups"], groupings, width) if groupings else None,
    )


def _decode_groups(record: Record, groupings: Sequence[Grouping], width: int) -> GroupEstimates:
    levels, accuracy = [len(each.levels) for each in groupings], record["accuracy"]
    by_factor = zip(structure_of(groupings).by_factor, record["covariances"], strict=True)
    return GroupEstimates(
        shaped(record["effects"], sum(levels)),
        shaped(record["slopes"], sum(levels), width),
        tuple(shaped(each, len(own), len(own), levels[own[0]]) for own, each in by_factor),
        shaped(record["singular"], len(groupings), kinds="b"),
        Accuracy(int(accuracy["nodes"]), float(accuracy["value"]), float(accuracy["estimates"])),
    )


def _decode_cone(record: Record, null: int) -> RecessionCone:
    return RecessionCone(
        shaped(record["edges"], len(record["edges"]), null),
        {part: float(sign) for part, sign in record["limits"].items()},
        {
            part: {other: shaped(way, null) for other, way in ways.items()}
            for part, ways in record["handovers"].items()
        },
    )


def decode_fit(record: Record, supplied: Supplied) -> FitResult:
    """The fit that `encode_fit` was given."""
    fitted, notes = _decode_fitted(record, supplied), tuple(record["notes"])
    if supplied.data is not None and record["fingerprint"] is None:
        _require_same_likelihood(fitted, record["nobs"])
    fit = FitResult(fitted, notes)
    if steps := record.get("classical"):
        history = decode_frame(steps["history"])
        fit = ClassicalResult(fitted, notes, steps["algorithm"], history, steps["path"])
    if not (other := record.get("covariance")):
        return fit
    # Rows that are given again may be in another order than the saved codes.
    codes = tuple(other["cluster_codes"]) if supplied.data is None else ()
    kind = CovarianceKind(other["kind"], tuple(other["cluster_counts"]), other["sampling"], codes)
    factor = shaped(other["factor"], *fitted.covariance.factor.shape)
    estimate = with_meat(other, replace(fitted.covariance, factor=factor))
    return AdjustedResult(fit, kind, estimate, tuple(other["notes"]))
