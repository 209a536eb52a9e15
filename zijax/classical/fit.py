"""The public functions. Their arguments mean what they do in `zijax.fit`."""

from collections.abc import Mapping

from zijax.classical.algorithms import ALTERNATION, EM, RESCALING, REWEIGHTING
from zijax.classical.run import ClassicalResult, run
from zijax.engine.climb import MAX_STEPS
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.tables import Frame
from zijax.models.resolve import FamilyLike, InflationLike


def fit_rescaling(
    formula: str,
    data: Frame,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    missing: str = "drop",
    max_steps: int = MAX_STEPS,
) -> ClassicalResult:
    """Fit identically distributed rows, `"y ~ 1"`, by iterative rescaling: μ ← ȳ/ρ.

    The mean of the response is ρμ. So from μ = ȳ, with n₀ zeros in n rows, it repeats

        γ such that π̃₀ = n₀/n        ρ = (1 − n₀/n)/(1 − π₀)        μ ← ȳ/ρ

    A family with a dispersion has that fitted in the same step as μ. An offset, an exposure or the
    trials must be the same in every row. See Haslett, Parnell and Sweeney (2018), section 3.6.

    Args:
        formula: `"y ~ 1"`, with the name of the response. A formula is Python code, and is run as
            such.
        data: A pandas, polars or Arrow frame, or a dict of columns.
        family: The base distribution, of counts: a name such as `"negbin"`, or an instance from
            `zijax.families`.
        inflation: Any type whose only parameter is γ, as a name or an instance from
            `zijax.inflation`. Every type that can reach n₀/n gives the same μ.
        weights: How many times each row occurs: a column's name, an array or a number.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        max_steps: The most steps of the iteration.

    Returns:
        A `ClassicalResult`: the fit, with the history of its steps.

    Raises:
        InputError: The rows differ in their distribution, the type has more than γ to estimate, or
            the family is not of counts.

    Examples:
        The base mean begins at ȳ = 1, and rises to its estimate:

        >>> import numpy as np
        >>> import zijax as zj
        >>> data = {"y": [0, 0, 0, 0, 0, 1, 1, 2, 3, 3]}
        >>> result = zj.classical.fit_rescaling("y ~ 1", data)
        >>> means = np.exp(result.params_history["base", "Intercept"]).round(3).tolist()
        >>> means[:4], means[-1]
        ([1.0, 1.264, 1.435, 1.524], 1.594)
    """
    return run(RESCALING, **locals())


def fit_reweighting(
    formula: str,
    data: Frame,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    missing: str = "drop",
    max_steps: int = MAX_STEPS,
) -> ClassicalResult:
    """Fit identically distributed rows, `"y ~ 1"`, by giving each zero the weight e^−ω in turn.

    From μ = ȳ, with n₀ zeros in n rows, it repeats

        γ such that π̃₀ = n₀/n        n* = n − n₀ + n₀e^−ω        μ ← Σy/n*

    The effective sample size n* then equals nρ, so the steps are those of `fit_rescaling`. A family
    with a dispersion has that fitted in the same step as μ. An offset, an exposure or the trials
    must be the same in every row. See Haslett, Parnell and Sweeney (2018), section 3.6.

    Args:
        formula: `"y ~ 1"`, with the name of the response. A formula is Python code, and is run as
            such.
        data: A pandas, polars or Arrow frame, or a dict of columns.
        family: The base distribution, of counts: a name such as `"negbin"`, or an instance from
            `zijax.families`.
        inflation: Any type whose only parameter is γ, as a name or an instance from
            `zijax.inflation`. Every type that can reach n₀/n gives the same μ.
        weights: How many times each row occurs: a column's name, an array or a number.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        max_steps: The most steps of the iteration.

    Returns:
        A `ClassicalResult`: the fit, with the history of its steps.

    Raises:
        InputError: There are no zeros, the rows differ in their distribution, the type has more
            than γ to estimate, or the family is not of counts.

    Examples:
        The weight of a zero in the first steps, and in the last:

        >>> import numpy as np
        >>> import zijax as zj
        >>> data = {"y": [0, 0, 0, 0, 0, 1, 1, 2, 3, 3]}
        >>> result = zj.classical.fit_reweighting("y ~ 1", data)
        >>> weights = result.history["min_weight"].round(3).tolist()
        >>> weights[1:4], weights[-1]
        ([0.582, 0.394, 0.312], 0.255)
    """
    return run(REWEIGHTING, **locals())


def fit_alternating(
    formula: str,
    data: Frame,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    missing: str = "drop",
    max_steps: int = MAX_STEPS,
) -> ClassicalResult:
    """Alternate weighted quasi-likelihood for β with logistic regression for α and τ.

    β are the base part's coefficients, and α the zero part's. With

        u = π₀ ∂ω/∂π₀        φ = ρ − uπ̃₀        ψ = 1 + u/φ

    the step in β fits y/φ by quasi-likelihood, with weight φ for a positive count and φψ for a
    zero. It is halved until it neither lowers the likelihood nor overshoots by much, and it fits
    any dispersion too. The step in α and τ is a logistic regression of 1{y = 0}, in which the known
    part of logit π̃₀ is the offset, and each estimated τ has its function of π₀ as a covariate. See
    Haslett, Parnell and Sweeney (2018), sections 4.1, 4.2 and 4.4.

    There is one start, so where the likelihood has several maxima it can end below `fit`.

    Args:
        formula: `"y ~ base terms | zero terms"`. Without `|` the zero part is constant. A formula
            is Python code, and is run as such.
        data: A pandas, polars or Arrow frame, or a dict of columns.
        family: The base distribution, of counts: a name such as `"negbin"`, or an instance from
            `zijax.families`.
        inflation: `"multiplicative"`, `"additive"`, `"hurdle"`, `"power"` or `"tau"`, or an
            instance of those or of `Basis` from `zijax.inflation`.
        dispersion: Terms for the dispersion, such as `"~ group"`. By default a constant.
        tau: Terms for each estimated τ. By default a constant.
        parts: Terms for single parts by name, which override the other arguments.
        weights: How many times each row occurs: a column's name, an array or a number.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        max_steps: The most steps of the iteration.

    Returns:
        A `ClassicalResult`: the fit, with the history of its steps.

    Raises:
        InputError: The type's log odds of a zero are not linear in γ and τ, or the family is not of
            counts.

    Examples:
        It reaches the estimate of `fit`:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> zj.classical.fit_alternating("y ~ x", data).params.round(3).tolist()
        [1.103, 0.441, 2.604]
        >>> zj.fit("y ~ x", data).params.round(3).tolist()
        [1.103, 0.441, 2.604]
    """
    return run(ALTERNATION, **locals())


def fit_em(
    formula: str,
    data: Frame,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "mixture",
    dispersion: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    missing: str = "drop",
    max_steps: int = MAX_STEPS,
) -> ClassicalResult:
    """Fit the mixture by Lambert's EM algorithm.

    The E-step gives each zero its chance of having come from the base family,

        e^−ω = π₀/(π₀ + e^γ)

    The M-step is two regressions. That for the base family gives each zero this weight, and every
    other row 1. That for the zero part is logistic, with the response 1 − e^−ω for a zero and 0
    otherwise. See Lambert (1992), and Haslett, Parnell and Sweeney (2018), section 4.2, whose γ has
    the other sign.

    There is one start, so where the likelihood has several maxima it can end below `fit`.

    Args:
        formula: `"y ~ base terms | zero terms"`. Without `|` the zero part is constant. A formula
            is Python code, and is run as such.
        data: A pandas, polars or Arrow frame, or a dict of columns.
        family: The base distribution, of counts: a name such as `"negbin"`, or an instance from
            `zijax.families`.
        inflation: `"mixture"`, or an instance of `zijax.inflation.Mixture`.
        dispersion: Terms for the dispersion, such as `"~ group"`. By default a constant.
        parts: Terms for single parts by name, which override the other arguments.
        weights: How many times each row occurs: a column's name, an array or a number.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        max_steps: The most steps of the iteration.

    Returns:
        A `ClassicalResult`: the fit, with the history of its steps.

    Raises:
        InputError: The type is not the mixture, or the family is not of counts.

    Examples:
        Poisson counts with log mean 1 + x, and a 30% chance of an extra zero, whose logit is −0.85:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> zj.classical.fit_em("y ~ x", data).params.round(2).tolist()
        [1.0, 0.94, -0.71]
    """
    return run(EM, **locals())
