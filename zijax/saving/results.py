"""`load`, and what `save` does."""

import importlib
import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

from zijax.errors import InputError
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.extras import Offsets, RowValues
from zijax.results.base import Storable
from zijax.saving.archive import read_archive, reading, write_archive
from zijax.saving.expressions import UncheckedWarning
from zijax.saving.objects import require_objects
from zijax.saving.specifications import Supplied

if TYPE_CHECKING:
    from zijax.bayes import BayesResult
    from zijax.fitting.many import ManyResult
    from zijax.results.fit_result import FitResult
    from zijax.studies import StudyResult

# Each kind's module is imported when it is needed, so that a fit does not pay for NumPyro.
_MODULES = {"fit": "fits", "batch": "batches", "study": "studies", "posterior": "posteriors"}


def _codec(direction: str, kind: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(f"zijax.saving.{_MODULES[kind]}"), f"{direction}_{kind}")


def save(result: Storable, path: str | PathLike[str], *, rows: bool) -> None:
    """Write a result of any kind."""
    if not isinstance(rows, bool):
        raise InputError(f"rows= is True or False, not {type(rows).__name__}.")
    write_archive(path, {"kind": result._kind, **_codec("encode", result._kind)(result, rows=rows)})


def load(
    path: str | PathLike[str],
    data: Any = None,
    *,
    objects: Mapping[str, Any] | None = None,
    responses: Any = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
) -> "FitResult | ManyResult | BayesResult | StudyResult":
    """Open a fit, a batch, a posterior or a study that its `save` method wrote.

    No code in the file is run. Without the fitted rows, a fit gives its summary, Wald tests, and
    predictions, intervals and simulations for new rows. Whatever needs the fitted rows, such as
    residuals or a likelihood-ratio test, raises unless they were saved or are given here.

    Args:
        path: The file.
        data: The data that were fitted, which are checked to be the same: a frame, or for a fit to
            arrays `(y, X)`, `(y, X, Z)` or a dict of the arguments of `fit_arrays`.
        objects: Your own functions and classes that the formula, family or type uses, by name. If
            any is missing, the error lists them.
        responses: With `data`, the matrix of a batch that was fitted with `responses=` a matrix.
            For one fit of such a batch, its own row.
        weights: With `data`, the weights if they were an array. A column's name or a number is
            remembered.
        offset: Likewise the offset, or a mapping of them by part.
        exposure: Likewise the exposure.
        trials: Likewise the numbers of trials.
        variance_weights: Likewise the variance weights.
        censored: Likewise the flags or limits of censoring.
        truncated: Likewise the limits of truncation.

    Returns:
        A result of the class that was saved.

    Raises:
        FileNotFoundError: There is no such file.
        InputError: The file is damaged, is not zijax's or has a newer format; an object is missing
            or behaves differently; or the data are not those that were fitted.

    Examples:
        >>> import zijax as zj
        >>> data = {"y": [0, 0, 1, 0, 3, 2, 0, 5, 4, 6], "x": [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]}
        >>> zj.fit("y ~ x", data).save("visits.zijax")
        >>> fit = zj.load("visits.zijax")
        >>> fit.formula, fit.nobs, len(fit.predict({"x": [2.5, 7.5]}))
        ('y ~ x', 10, 2)
        >>> len(zj.inference.residuals(zj.load("visits.zijax", data)))
        10
    """
    by_row = {
        "weights": weights,
        "offset": offset,
        "exposure": exposure,
        "trials": trials,
        "variance_weights": variance_weights,
        "censored": censored,
        "truncated": truncated,
    }
    for name, value in (by_row | {"responses": responses}).items():
        if data is None and value is not None:
            raise InputError(f"{name}= describes the fitted rows, so pass those as data= too.")
    record = read_archive(path)
    with reading(path), warnings.catch_warnings():
        if data is not None:  # The rows' fingerprint checks the user's functions far better.
            warnings.simplefilter("ignore", UncheckedWarning)
        supplied = Supplied(require_objects(record, objects), data, responses, by_row)
        return _codec("decode", record["kind"])(record, supplied)
