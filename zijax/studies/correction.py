"""`correct_bias`."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from zijax.engine.status import Status
from zijax.errors import InputError, require_choice
from zijax.frames.dataset import response_of
from zijax.inference.results import estimated
from zijax.models.limited import refuse_limits
from zijax.numerics.arrays import AnyArray
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.independence import refuse_groups
from zijax.results.seeds import Seed
from zijax.running.batch_sources import shared_problem
from zijax.running.packing import padded_length
from zijax.running.programs import in_float64
from zijax.studies.cox_snell import first_order_bias, is_summed
from zijax.studies.firth import reduce_bias, require_summed
from zijax.studies.resampling import bootstrap, require_simple_sample
from zijax.studies.simulation import settle_seed

_METHODS = ("cox_snell", "firth", "bootstrap")
_ROUNDS, _DRAWS = 16, 1 << 17  # For a model whose expectations are averages over draws.


def _require_plain(fitted: Fitted, subject: str) -> None:
    refuse_groups(fitted, subject, 'Use method="bootstrap"')
    refuse_limits(fitted.model, subject, 'Use method="bootstrap".')
    if fitted.options.penalised:
        raise InputError(f'{subject} does not hold under a penalty. Use method="bootstrap".')


@in_float64
def _firth(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The bias-reduced estimates, and their standard errors."""
    _require_plain(fitted, "Firth's method")
    require_summed(fitted.model)
    y = response_of(fitted.dataset)
    length = padded_length(len(y))
    problem = shared_problem(
        fitted.dataset, fitted.options, length, np.pad(y, (0, length - len(y)), "edge")
    )
    # A fit on a boundary is so far out that it has no information to start from.
    start: AnyArray = np.where(fitted.status == Status.CONVERGED, fitted.coefficients, np.nan)
    steps: AnyArray = np.asarray(fitted.options.max_steps, np.int32)
    found = jax.device_get(reduce_bias(fitted.model, problem, start, steps))
    if not found.converged:
        raise InputError(
            "No solution of Firth's equations was found. With few rows and both inflation and a "
            "dispersion there may be none, or the counts may spread too widely to sum over. Use a "
            "simpler model or a penalty."
        )
    errors = np.where(fitted.scaling.aliased, np.nan, np.linalg.norm(found.root, axis=1))
    return np.asarray(found.coefficients), errors


@in_float64
def _cox_snell(fitted: Fitted, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The bias, and its Monte Carlo error."""
    model, dataset = fitted.model, fitted.dataset
    _require_plain(fitted, "The Cox–Snell formula")
    problem = shared_problem(dataset, fitted.options, padded_length(len(dataset.index)))
    coefficients: AnyArray = fitted.coefficients
    root: AnyArray = fitted.covariance.observed_root
    keys = jax.random.split(jax.random.key(seed), 1 if is_summed(model) else _ROUNDS)
    rounds = np.array(
        [first_order_bias(model, problem, coefficients, root, key, _DRAWS) for key in keys]
    )
    if not np.isfinite(rounds).all():
        raise InputError(
            "The counts spread too widely to sum over, so there is no Cox–Snell correction. Use "
            'method="bootstrap".'
        )
    return rounds.mean(axis=0), rounds.std(axis=0) / np.sqrt(max(len(rounds) - 1, 1))


def correct_bias(
    fit: FitResult,
    *,
    method: str = "cox_snell",
    replicates: int | Sequence[int] | None = None,
    seed: Seed = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the small-sample bias of a fit, and take it off.

    With K the expected information and ℓ an observation's log-density, the bias of order 1/n (Cox
    and Snell, 1968) is

        bias = −½ K⁻¹ Σ E[∇ℓ · tr(K⁻¹(∇²ℓ + ∇ℓ ∇ℓᵀ))]

    The expectation is an exact sum for one count response, and otherwise an average over draws. The
    bootstrap's bias is the mean of its replicates less the estimate. Firth's method solves

        score − K × bias = 0

    for one count response. It needs no finite maximum, so it serves a fit that separation has put
    on a boundary. All take the model as true, and the rows as independent given any group effects.
    They correct the coefficients, and not functions of them.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        method: `"cox_snell"`, the analytic bias; `"firth"`, mean bias reduction; or the parametric
            `"bootstrap"`.
        replicates: For the bootstrap: how many, or their numbers. By default 2,000.
        seed: For the bootstrap, and for the expectations of a continuous or multivariate model.
        progress: Whether a long run shows a progress bar.

    Returns:
        A frame indexed by (part, term), with the columns `estimate`, `bias`, its Monte Carlo error
        `bias_mcse`, `corrected`, and the fit's `std_error`, which holds for the corrected estimate
        to first order. Under Firth's method `std_error` is from the expected information at the
        corrected estimates, and a term that ran away has NaN for its `bias`.

    Raises:
        InputError: The fit has clusters or sampling weights, or has not converged and the method
            is not Firth's. For Cox–Snell and Firth, it has a penalty or group terms, or its counts
            spread too widely to sum over. Or Firth's equations cannot be solved.

    Examples:
        The log of a Poisson mean has the bias −1/(2nμ), which here is −0.05:

        >>> import zijax as zj
        >>> fit = zj.fit("y ~ 1", {"y": [0, 1, 2, 3, 4]}, inflation="none")
        >>> print(zj.studies.correct_bias(fit)[["estimate", "bias", "corrected"]].round(3))
                        estimate  bias  corrected
        part term
        base Intercept     0.693 -0.05      0.743
    """
    fitted = estimated(fit)
    require_simple_sample(fit, "A bias correction")
    require_choice(method, _METHODS, "method")
    if method != "bootstrap" and replicates is not None:
        raise InputError('replicates= goes with method="bootstrap".')
    if method != "firth" and fitted.status != Status.CONVERGED:
        raise InputError(
            f"Only a converged fit has a bias to correct (status: {fitted.status}). "
            'method="firth" can start from a boundary.'
        )
    estimate, spread = fit.params, fit.bse
    if method == "firth":
        corrected, spread = _firth(fitted)
        bias = np.where(np.isfinite(fitted.covariance.errors), estimate - corrected, np.nan)
        error = 0 * np.abs(bias)
    else:
        if method == "bootstrap":
            count = 2000 if replicates is None else replicates
            table = bootstrap(fit, replicates=count, seed=seed, progress=progress).tidy()
            bias, error = table["bias"].to_numpy(), table["bias_mcse"].to_numpy()
        else:
            found = _cox_snell(fitted, settle_seed(seed))
            bias, error = np.where(fitted.scaling.aliased, np.nan, found)
        corrected = estimate - bias
    columns = {"estimate": estimate, "bias": bias, "bias_mcse": error}
    return pd.DataFrame(columns | {"corrected": corrected, "std_error": spread})
