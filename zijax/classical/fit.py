"""The public functions. Their arguments mean what they do in `zijax.fit`."""

from collections.abc import Mapping

from zijax.classical.algorithms import ALTERNATION, EM, RESCALING, REWEIGHTING
from zijax.classical.result import ClassicalResult
from zijax.classical.run import run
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

    Raises:
        InputError: The rows differ in their distribution, or the type has more than γ to estimate.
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

    Raises:
        InputError: As for `fit_rescaling`, or there are no zeros.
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

    Raises:
        InputError: The type's log odds of a zero are not linear in γ and τ.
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

    Raises:
        InputError: The type is not the mixture.
    """
    return run(EM, **locals())
