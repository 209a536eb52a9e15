"""Tests of whether the data have more or fewer zeros than the base family predicts."""

from dataclasses import replace

import numpy as np

from zijax.engine.status import reached_maximum
from zijax.errors import InputError
from zijax.frames.dataset import constant_design
from zijax.frames.recipe import FormulaRecipe
from zijax.inference import chi_squared
from zijax.inference.chi_squared import HypothesisTest
from zijax.inference.covariances import adjusted
from zijax.inference.refits import refit
from zijax.inference.restrictions import Restriction
from zijax.inference.results import covariance_of, unpenalised
from zijax.inference.significance import lr_test
from zijax.inflation import Inflation, Mixture, Multiplicative, NoInflation
from zijax.models.limited import LIMITS, keeps_zeros, unlimited, with_limits
from zijax.models.zero_modified import ZeroModified
from zijax.results.averaging import quantity_at
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.group_predictors import chosen_groups, predictors_under
from zijax.results.seeds import Seed


def _with_type(fitted: Fitted, inflation: Inflation) -> FitResult:
    """The fit's family and its terms, under another type with a constant zero part."""
    model, dataset = unlimited(fitted.model), fitted.dataset
    if not (isinstance(model, ZeroModified) and model.family.has_zero_mass):
        raise InputError(
            "This test needs a model of one response that moves zero alone, with a family that "
            f"has its own chance of a zero. The model {model.name!r} is not one."
        )
    if not model.inflation.allows_zero:
        raise InputError("A truncated model has no zeros to count.")
    other, own = ZeroModified(model.family, inflation), model.family.parts
    ones = constant_design(len(dataset.index))
    dataset = replace(
        dataset,
        designs={k: dataset.designs[k] if k in own else ones for k in other.parts},
        terms={k: dataset.terms[k] if k in own else ("Intercept",) for k in other.parts},
        offsets={k: offset for k, offset in dataset.offsets.items() if k in (*own, *LIMITS)},
    )
    if isinstance(recipe := dataset.recipe, FormulaRecipe) and dataset.groups:
        known, groups = (tuple(g for g in k.groups if g.part in own) for k in (recipe, dataset))
        dataset = replace(dataset, recipe=replace(recipe, groups=known), groups=groups)
    result = FitResult(refit(fitted, with_limits(other, dataset.offsets), dataset), ())
    if not reached_maximum(result.status):
        raise InputError(
            f"This test needs the model {other.name!r}, which could not be fitted to these data "
            f"(status: {result.status}). Compare types with rank."
        )
    return result


def zero_test(
    fit: FitResult, *, alternative: str = "two-sided", method: str | None = None
) -> HypothesisTest:
    """Test the fit's family and base terms for too many or too few zeros, whatever its own type.

    The test is of γ = 0 in the multiplicative type, ω = γ, which is inside the parameter space.
    With T the χ² statistic of that test, n₀ the number of zeros, and e₀ the number that the family
    alone predicts,

        z = sign(n₀ − e₀)·√T

    is compared with the standard normal. So it is positive for an excess. For the type, see
    Haslett, Parnell and Sweeney (2018), section 2.1. With group terms the sign is that of γ, and e₀
    is averaged over the groups.

    Args:
        fit: Any fit of the family, with `inflation="none"` or with any other type.
        alternative: `"two-sided"`, or that there are `"more"` or `"fewer"` zeros.
        method: `"lr"`, `"score"` or `"wald"`. The default is the likelihood ratio, or the robust
            score if the fit has a sandwich covariance.

    Returns:
        A `HypothesisTest`, whose `statistic` is z and whose first note gives n₀ and e₀.

    Raises:
        InputError: The fit has a penalty or is truncated, its family has no zeros of its own, or
            its model is not of one response that moves zero alone.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> test = zj.inference.zero_test(fit)
        >>> round(test.statistic, 1)
        16.9
        >>> print(test.notes[0])
        There are 194 zeros, where the family alone predicts 88.1.
    """
    method = chi_squared.choose_method(fit, method)
    wider = _with_type(unpenalised(fit, "A test for zeros"), Multiplicative())
    fitted = unpenalised(wider, "A test for zeros")
    chosen = np.asarray(fitted.index.get_level_values(0) == "zero", float)
    family = unlimited(fitted.model).name.removesuffix(", multiplicative")
    label = f"the {family} family predicts the number of zeros"
    restriction = Restriction.on_coefficients(fitted, chosen[None], np.zeros(1), label)
    null = chi_squared.null_fit(fitted, restriction)
    test = chi_squared.run_test(adjusted(wider, covariance_of(fit))[0], restriction, method, null)

    alone, weights = replace(fitted, coefficients=null.coefficients), fitted.dataset.row_weights
    at = predictors_under(alone, fitted.dataset, chosen_groups(fitted, "average"))
    expected = weights @ quantity_at(fitted.model, "prob_zero", at)
    observed = weights @ (fitted.dataset.y == 0)
    # Group effects and limits move the count of zeros too. Only γ then shows the excess's sign.
    is_plain = fitted.groups is None and keeps_zeros(fitted.model)
    excess = observed - expected if is_plain else chosen @ fitted.coefficients
    z = float(np.sign(excess) * np.sqrt(test.statistic))
    counts = f"There are {observed:,.6g} zeros, where the family alone predicts {expected:,.1f}."
    return replace(
        test,
        statistic=z,
        pvalue=chi_squared.normal_tail(z, alternative, ("more", "fewer")),
        reference=f"normal, {alternative}",
        notes=(counts, *test.notes) if keeps_zeros(fitted.model) else test.notes,
    )


def mixture_test(
    fit: FitResult, *, replicates: int | None = None, seed: Seed = None
) -> HypothesisTest:
    """The likelihood-ratio test that a mixture fit has no extra zeros.

    With ℓ₀ the log-likelihood of the family alone, the statistic is D = 2(ℓ − ℓ₀). That null is on
    the boundary, so the reference is an equal mixture of 0 and χ² with 1 df:

        p = ½ P(χ² ≥ D)        for D > 0

    If the zero part has covariates there is no standard reference, and `replicates` is needed.

    Args:
        fit: A fit with `inflation="mixture"`.
        replicates: A number B, at least 19, of data sets to draw from the family alone. If k of
            them reach D or cannot be fitted, p = (1 + k)/(1 + B).
        seed: Fixes the draws: an integer, a NumPy generator or a JAX key.

    Returns:
        A `HypothesisTest`, with `statistic`, `df` and `pvalue`.

    Raises:
        InputError: The fit is not a mixture, has a penalty or sampling weights, or needs
            `replicates`.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> test = zj.inference.mixture_test(fit)
        >>> round(test.statistic, 1), test.reference
        (407.2, 'equal mixture of χ² with 0 and 1 df')
    """
    fitted = unpenalised(fit, "A likelihood-ratio test")
    if not isinstance(getattr(fitted.model, "inflation", None), Mixture):
        raise InputError(
            f'mixture_test needs a fit with inflation="mixture", not {fitted.model.name!r}. '
            "zero_test serves any type."
        )
    test = lr_test(fit, _with_type(fitted, NoInflation()), replicates=replicates, seed=seed)
    return replace(test, null="the mixture has no extra zeros")
