"""What is doubtful about a fit, in words that say what to do."""

from dataclasses import replace

import numpy as np

from zijax.engine import tolerances
from zijax.engine.status import Status
from zijax.errors import first_few
from zijax.families.base import Predictors, Values, role_of
from zijax.frames import Dataset
from zijax.models.base import Model
from zijax.models.limited import keeps_zeros, limits_of, unlimited
from zijax.models.zero_modified import ZeroModified
from zijax.results.fitted import Fitted
from zijax.results.group_notes import accuracy_notes, at_limit, singular_notes, unfinished_note
from zijax.results.lasso.notes import tie_notes
from zijax.results.learned_type import learned_notes
from zijax.results.smooth_aliases import alias_notes
from zijax.results.smooth_notes import basis_notes
from zijax.results.wide_notes import wide_notes
from zijax.running.rowwise import over_rows

_HUGE_ODDS = 30.0  # A typical zero predictor beyond this cancels a minute π₀, and has plateaus.
# Below the first, a count's rounding is under 1e-5. An error matters if it could change a test, and
# is more than the last digits of the log-likelihood itself.
_HUGE_COUNT, _VISIBLE_ROUNDING, _VISIBLE_SHARE = 1e9, 0.5, 1e-9
_SMALL_COUNT = 100  # Whole amounts with a larger median are rounded too finely to matter.
_NEAR_LATTICE = -4.0  # A power predictor below which a density has a peak at each multiple.
_OFF_LATTICE = 1e-6  # In steps of the lattice.
_LIMITING = "The other estimates and standard errors are those of the limiting model."
_STILL_RISING = (
    "The way there is too slow to finish, so the log-likelihood is still below its limit. These "
    "terms run away, or are tied to ones that do, and have no standard error"
)
_WIDENED = (
    "The other estimates are those of the limiting model. Their standard errors are wider than its "
    "own, since the absence of extra zeros is an estimate too."
)


def _names(fitted: Fitted, chosen: np.ndarray) -> str:
    names = [f"{part}: {term}" for part, term in fitted.index.take(np.flatnonzero(chosen))]
    return first_few(names, [True] * len(names))


def _partial_limit(part: str, rising: float, falling: float) -> str:
    """A note on a predictor that runs away in most rows, given the shares that go each way."""
    most, other = ("+∞", "−∞") if rising > falling else ("−∞", "+∞")
    rest = f"and to {other} in some others" if min(rising, falling) else "though not in all"
    return (
        f"The {part} predictor runs to {most} in most rows, {rest}, so this is not the fit with "
        "one limit for every row."
    )


def _limits(fitted: Fitted, undetermined: np.ndarray) -> tuple[list[str], bool]:
    """The model's own words for each predictor that runs away, and whether they cover it all."""
    drift = fitted.dataset.as_rows().without_groups().moves(fitted.trail.drift)
    notes, explained = [], True
    for part in (part for part, terms in fitted.by_part(undetermined).items() if terms.any()):
        moved = drift[part] / fitted.trail.units.get(part, 1)
        rising = np.mean(moved > tolerances.FAR_DISTANCE)
        falling = np.mean(moved < -tolerances.FAR_DISTANCE)
        share = max(rising, falling)
        meaning = fitted.model.limit(part, bool(rising > falling)) if share > 0.5 else None
        if meaning is not None:
            # The model's words are for a whole predictor, and are false if some rows are left out.
            notes.append(meaning if share == 1 else _partial_limit(part, rising, falling))
        explained &= share == 1
    return notes, explained and bool(notes)


def _boundary(fitted: Fitted, undetermined: np.ndarray) -> str:
    sentences = ["The best fit lies at infinity (status: boundary)."]
    if fitted.trail.still_rising:
        sentences.append(f"{_STILL_RISING}: {_names(fitted, undetermined)}.")
    elif undetermined.any():
        sentences.append(
            f"These terms run away, and have no finite estimate or standard error: "
            f"{_names(fitted, undetermined)}."
        )
        if not fitted.options.l1:
            sentences.append(_WIDENED if fitted.covariance.is_widened else _LIMITING)
    limits, explained = _limits(fitted, undetermined)
    y = fitted.dataset.y
    if y is not None and "zero" in fitted.model.parts and y.all() and keeps_zeros(fitted.model):
        sentences.append("The response has no zeros, so there is no zero part to estimate.")
    elif not explained:
        limits.append(
            "The usual cause is a factor level, or a range of a covariate, that has only zeros, no "
            "zeros, or only ones as positives. Merge or drop it, or set a penalty such as "
            "penalty=0.1."
        )
        if limits_of(fitted.model):
            limits.append("So is one whose responses are all at or beyond a limit.")
    return " ".join(sentences + limits)


def _unidentified(fitted: Fitted, undetermined: np.ndarray) -> str:
    note = (
        "The data cannot tell these terms apart, and other values fit equally well (status: "
        f"unidentified): {_names(fitted, undetermined)}. Simplify the model, or add covariates "
        "that vary the base zero probability if the type of inflation is being estimated."
    )
    if not limits_of(fitted.model):
        return note
    # A count's tail can reach 1 within a short step, so the run to infinity is not seen as one.
    return f"{note} A factor level whose responses are all at or beyond a limit can also cause it."


def _unfinished(fitted: Fitted) -> str:
    limit = fitted.model.range_note or ""
    if fitted.status == Status.INVALID:
        return (
            "The log-likelihood is not finite at any start (status: invalid). Check that offsets "
            f"are on the log scale, or give start=. {limit}"
        ).strip()
    return (
        "The solver stopped short of a maximum (status: max_steps), so these are not estimates and "
        f"have no standard errors. Raise max_steps=, give start=, or set a penalty. {limit}"
    ).strip()


def _is_misled_by_lattice(y: np.ndarray, power: np.ndarray) -> bool:
    """Whether responses are small counts, or are multiples of a unit that the fit has found."""
    positive = y[y > 0]
    if not len(positive):
        return False
    is_whole = bool((positive == positive.round()).all())
    if power.min() > _NEAR_LATTICE:
        return is_whole and bool(np.median(positive) <= _SMALL_COUNT)
    steps = positive / np.diff(np.unique(positive), prepend=0).min()
    return is_whole or bool((np.abs(steps - steps.round()) < _OFF_LATTICE).all())


def power_parts(model: Model) -> list[str]:
    """The parts that are the power of a variance, which can pile density on a lattice."""
    return [part for part in model.parts if role_of(part) == "power"]


def unbounded_notes(model: Model, dataset: Dataset, coefficients: np.ndarray) -> list[str]:
    """The model's own words for each power whose responses make the likelihood unbounded."""
    if (y := dataset.y) is None:
        return []
    notes = []
    for part in power_parts(model):
        own = y[:, int(part.rsplit(":", 1)[1])] if y.ndim > 1 else y
        if _is_misled_by_lattice(own, dataset.predictors(coefficients)[part]):
            notes.append(model.limit(part, False))
    return [note for note in notes if note]


def _plateau(fitted: Fitted) -> list[str]:
    """A note on the terms of a converged fit whose likelihood has a flat top."""
    if not (fitted.model.concave and fitted.trail.flat.any()):
        return []
    flat = fitted.trail.flat & np.array([role_of(part) == "zero" for part, _ in fitted.index], bool)
    if not flat.any() or np.median(np.abs(fitted.predictors().get("zero", 0))) < _HUGE_ODDS:
        return []
    return [
        "The maximum is finite but flat in these terms, so their standard errors mean little: "
        f"{_names(fitted, flat)}. Use profile_interval and likelihood-ratio tests. At such large "
        'means, inflation="hurdle" or "mixture" may fit far better.'
    ]


def _slope(model: ZeroModified, at: Predictors) -> Values:
    return model.slope(at)


def _monotonicity(fitted: Fitted) -> list[str]:
    model = unlimited(fitted.model)
    if not isinstance(model, ZeroModified) or model.inflation.always_monotone:
        return []
    falling = over_rows(_slope, model, rows=fitted.predictors()) < -1e-6
    if not falling.any():
        return []
    share = np.average(falling, weights=fitted.dataset.row_weights)
    return [
        f"The fitted type is not monotone: for {100 * share:.3g}% of the observations, a base "
        "distribution with more zeros would give fewer zeros. Read the base coefficients with "
        "care, and compare a named type."
    ]


def has_huge_counts(model: Model, largest: float) -> bool:
    """Whether responses of up to this size could have a `visible_rounding`."""
    return model.discrete and model.has_likelihood and largest >= _HUGE_COUNT


def visible_rounding(model: Model, dataset: Dataset, llf: float) -> float:
    """What is left when a huge count's y log μ and log y! nearly cancel, or 0 if that is slight."""
    if dataset.y is None or not has_huge_counts(model, dataset.y.max()):
        return 0
    terms = (dataset.y * np.log1p(dataset.y)).reshape(dataset.size, -1).sum(axis=1)
    error = float(np.finfo(float).eps * (dataset.row_weights @ terms))
    return 0 if error < max(_VISIBLE_ROUNDING, _VISIBLE_SHARE * abs(llf)) else error


def rounding_note(error: float, where: str = "") -> str:
    """What a `visible_rounding` means."""
    return (
        f"The counts are so large{where} that rounding may move the log-likelihood by about "
        f"{error:.1g}, and with it AIC and likelihood-ratio tests. Consider a continuous family."
    )


def _rounding(fitted: Fitted) -> list[str]:
    error = visible_rounding(fitted.model, fitted.dataset, fitted.llf)
    return [rounding_note(error)] if error else []


def diagnose(fitted: Fitted) -> tuple[str, ...]:
    """One note for each doubt about a fit."""
    aliased, status = fitted.scaling.aliased, fitted.status
    undetermined = ~fitted.covariance.estimable & ~aliased & ~at_limit(fitted)
    singular = singular_notes(fitted)
    notes = []
    if aliased.any():
        notes.append(
            "These terms are empty or are combinations of earlier ones, and are reported as NaN "
            f"(aliased): {_names(fitted, aliased)}."
        )
    unbounded = []
    if status != Status.INVALID:
        unbounded = unbounded_notes(
            fitted.model, replace(fitted.dataset, groups=()), fitted.coefficients
        )
    if unbounded and status == Status.MAX_STEPS:
        notes.append(" ".join(["These are not estimates (status: max_steps).", *unbounded]))
    elif status == Status.BOUNDARY:
        notes += [_boundary(fitted, undetermined)] if fitted.has_null_space or not singular else []
    elif status == Status.UNIDENTIFIED:
        notes.append(_unidentified(fitted, undetermined))
    elif status != Status.CONVERGED:
        notes.append(unfinished_note(fitted) or _unfinished(fitted))
    else:
        notes += _plateau(fitted)
    said = " ".join(notes)
    notes += [f"The responses look like counts. {each}" for each in unbounded if each not in said]
    if status in (Status.CONVERGED, Status.BOUNDARY):
        notes += _monotonicity(fitted) + _rounding(fitted)
    return (
        *notes,
        *singular,
        *wide_notes(fitted),
        *accuracy_notes(fitted),
        *alias_notes(fitted),
        *basis_notes(fitted),
        *learned_notes(fitted),
        *tie_notes(fitted),
    )
