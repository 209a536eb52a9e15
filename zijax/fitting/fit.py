"""`fit` and `fit_arrays`."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from zijax.engine.climb import MAX_STEPS
from zijax.frames import from_arrays
from zijax.frames.censoring import Censoring, Truncation
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.tables import Frame
from zijax.models.resolve import FamilyLike, InflationLike, LinkLike
from zijax.results.fit_result import FitResult, present
from zijax.results.in_memory import fit_in_memory
from zijax.running.specification import Arguments, Penalty, Start


def fit(
    formula: str,
    data: Frame,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    link: LinkLike = None,
    dispersion: str | None = None,
    tau: str | None = None,
    parts: Mapping[str, str] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
    missing: str = "drop",
    penalty: Penalty = None,
    l1: Penalty = None,
    start: Start = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
    quadrature: int | str = "auto",
) -> FitResult:
    """Fit a formula to a data frame by maximum likelihood, in float64.

    A base family has probabilities π_y. Inflation multiplies its odds of a zero by e^ω, and every
    other probability by ρ, so that the total stays 1. With weights w, the fit maximises

        ℓ = Σ w·(ω·1{y = 0} + log ρ + log π_y)        ρ = 1/(1 + (e^ω − 1)π₀)

    Each part of the model is linear in its own terms. The `base` part is η = Xβ, a log mean for
    most families. The `zero` part is γ = Zα, from which the type gives ω(γ, π₀); the default has
    ω = γ, so a larger γ means more zeros. See Haslett, Parnell and Sweeney (2018), sections 2 and
    2.1.

    All parts are fitted together by Newton's method, and the standard errors come from the observed
    information of the whole model. A doubtful fit gives a `FitWarning` and is still returned, so a
    program should check `converged`.

    Args:
        formula: `"y ~ base terms | zero terms"`. Without `|` the zero part is constant. Any
            part may have group terms in lme4's notation, such as `(1 + x | site)`, and penalised
            smooths, such as `s(x, k=20, by=g)` and `te(x, z)`. A factor may have thousands of
            levels. A formula is Python code, and is run as such.
        data: A pandas, polars or Arrow frame, or a dict of columns.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        link: Links by part, such as `{"zero": "cloglog"}`: `"logit"`, `"probit"`, `"cloglog"` or
            `"loglog"`, for a mixture's or hurdle's zero and for the mean of a binomial or a beta.
        dispersion: Terms for the dispersion, such as `"~ group"`. By default a constant.
        tau: Terms for each estimated τ. By default a constant.
        parts: Terms for single parts by name, which override the other arguments.
        weights: How many times each row occurs: a column's name, an array or a number.
        offset: Added to the base predictor: a column's name, an array or a number. A mapping by
            part serves other parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        variance_weights: w divides a row's dispersion, as for a mean of w observations, or a rate
            over an exposure of w. Given like `weights`, which repeat rows instead.
        censored: A column or array of flags: -1 or `"left"` if the true response is at most the one
            given, 1 or `"right"` if it is at least that, and 0 or `"none"`. Or limits, such as
            `{"right": 10}`, at or beyond which every response is censored: `"left"`, `"right"`, and
            `"trace"`, which is `"left"` for the positive responses alone.
        truncated: The least and greatest response that could be in the sample, as in `{"min": 2}`
            or `{"max": 30}`. Each limit, here and in `censored`, is given like `weights`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        penalty: λ in the ridge penalty ½λΣβ², which spares intercepts. A mapping by part holds a
            number, a weight for each term, or a mapping by term.
        l1: λ in the lasso penalty λΣ|β|, given like `penalty`, with which it makes the elastic net.
            It sets some coefficients to exactly 0, and leaves the fit without standard errors. The
            terms are not standardised. `lasso_path` does that, and chooses λ.
        start: Starting coefficients, as a mapping by part or an earlier fit's `params`.
        starts: How many starts to try. By default, more are tried when the first is doubtful.
        max_steps: The most passes over the data from each start.
        quadrature: How group effects are integrated out. 1 is Laplace's approximation, and a larger
            number is that many adaptive Gauss–Hermite nodes for each effect. `"auto"` raises the
            nodes until the fit stops changing, if there is one grouping factor with at most three
            effects. Otherwise it is Laplace's, with a warning if the estimated error matters.

    Returns:
        A `FitResult`, whose coefficients are indexed by (part, term). Any standard deviations and
        correlations of group effects follow them, as in `("base", "sd(site)")`.

    Raises:
        InputError: The data or an argument cannot be used.

    Examples:
        Poisson counts with log mean 1 + x, and a 30% chance of an extra zero, whose logit is −0.85:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(fit.tidy()[["part", "term", "estimate", "std_error"]].round(2))
           part       term  estimate  std_error
        0  base  Intercept      1.00       0.04
        1  base          x      0.94       0.06
        2  zero  Intercept     -0.71       0.11
    """
    arguments = Arguments.among(locals())
    dataset = arguments.read(formula, data, with_groups=True, wide=arguments.allows_wide)
    return present(fit_in_memory(arguments.specify(dataset, formula)))


def fit_arrays(
    y: ArrayLike,
    X: ArrayLike,
    Z: ArrayLike | None = None,
    *,
    family: FamilyLike = "poisson",
    inflation: InflationLike = "multiplicative",
    link: LinkLike = None,
    dispersion: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    parts: Mapping[str, ArrayLike] | None = None,
    weights: RowValues = None,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    censored: Censoring = None,
    truncated: Truncation = None,
    missing: str = "drop",
    penalty: Penalty = None,
    l1: Penalty = None,
    start: Start = None,
    starts: int | None = None,
    max_steps: int = MAX_STEPS,
) -> FitResult:
    """Fit design matrices by maximum likelihood, in float64.

    This is `fit`, with designs in place of formulas. With weights w, it maximises

        ℓ = Σ w·(ω·1{y = 0} + log ρ + log π_y)        ρ = 1/(1 + (e^ω − 1)π₀)

    where the base family π has the predictor η = Xβ, and the type gives ω from γ = Zα and π₀. See
    Haslett, Parnell and Sweeney (2018), sections 2 and 2.1.

    Designs are used as given. A frame's column names become the terms' names, which are otherwise
    `x0`, `x1`, … and `z0`, `z1`, …. Float64 arrays with no row to drop are not copied, so leave
    them unchanged while you use the fit. A doubtful fit gives a `FitWarning` and is still returned.

    Args:
        y: The responses, (rows,), or (rows, k) for a model of k responses.
        X: The base design, (rows, terms). Include a column of ones for an intercept. A SciPy sparse
            matrix of over 200 columns stays sparse.
        Z: The zero design, (rows, terms). By default a constant.
        family: The base distribution: a name such as `"negbin"`, or an instance from
            `zijax.families` or `zijax.models`.
        inflation: The type of inflation: a name such as `"mixture"`, `"hurdle"` or `"none"`, or an
            instance from `zijax.inflation` or `zijax.models`.
        link: Links by part, such as `{"zero": "cloglog"}`: `"logit"`, `"probit"`, `"cloglog"` or
            `"loglog"`, for a mixture's or hurdle's zero and for the mean of a binomial or a beta.
        dispersion: The design of the dispersion. By default a constant.
        tau: The design of each estimated τ. By default a constant.
        parts: Designs for single parts by name, which override the other arguments.
        weights: How many times each row occurs: an array or a number.
        offset: Added to the base predictor: an array or a number. A mapping by part serves other
            parts.
        exposure: A time or size, whose log is added to the base predictor. Given like `weights`.
        trials: The number of trials, for a family that has them. Given like `weights`.
        variance_weights: They divide each row's dispersion, as in `fit`.
        censored: Flags or limits for censored responses, as in `fit`.
        truncated: The least and greatest response that could be in the sample, as in `fit`.
        missing: `"drop"` rows with a missing value, or `"raise"`.
        penalty: λ in the ridge penalty ½λΣβ², which spares intercepts. A mapping by part holds a
            number, a weight for each term, or a mapping by term.
        l1: λ in the lasso penalty λΣ|β|, given like `penalty`, with which it makes the elastic net.
            It sets some coefficients to exactly 0, and leaves the fit without standard errors. The
            terms are not standardised. `lasso_path` does that, and chooses λ.
        start: Starting coefficients, as a mapping by part or an earlier fit's `params`.
        starts: How many starts to try. By default, more are tried when the first is doubtful.
        max_steps: The most passes over the data from each start.

    Returns:
        A `FitResult`, whose coefficients are indexed by (part, term). It takes new rows as a dict
        of designs, such as `{"base": X_new}`.

    Raises:
        InputError: The data or an argument cannot be used.

    Examples:
        Poisson counts with log mean 1 + x, and a 30% chance of an extra zero, whose logit is −0.85:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> y = rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)
        >>> X = np.column_stack([np.ones(500), x])
        >>> print(zj.fit_arrays(y, X, inflation="mixture").params.round(2))
        part  term
        base  x0           1.00
              x1           0.94
        zero  Intercept   -0.71
        Name: estimate, dtype: float64
    """
    arguments = Arguments.among(locals())
    dataset = from_arrays(arguments.model, y, X, Z, **arguments.data, wide=arguments.allows_wide)
    return present(fit_in_memory(arguments.specify(dataset, None)))
