"""An ordinary fit of the terms that a lasso selected."""

import itertools
from dataclasses import replace

import numpy as np

from zijax.engine.lasso_step import Flags, is_selected
from zijax.errors import InputError
from zijax.frames.array_data import ArrayRecipe
from zijax.frames.dataset import Dataset
from zijax.frames.lasso_columns import kept_columns
from zijax.frames.recipe import FormulaRecipe
from zijax.inference.results import point_estimated
from zijax.results.fit_result import FitResult, present
from zijax.results.in_memory import fit_in_memory
from zijax.running.lasso.coordinates import penalty_weights
from zijax.running.specification import Arguments

_AFTER_SELECTION = (
    "A lasso chose these {kept:,} of the {total:,} coefficients from the same rows, and the others "
    "are left out. The standard errors, intervals and p-values take no account of that choice. "
    "They are about right for a strong effect. For a weak one the estimate is too far from 0 and "
    "the p-value too small, and a selected term that has no effect will often look significant. "
    "For tests that hold, select on some rows and fit to the others."
)


def _with_columns(dataset: Dataset, selected: dict[str, Flags]) -> Dataset:
    """The dataset in some of its columns, with a recipe that keeps the same ones of new rows."""
    given, recipe = dataset.terms, dataset.recipe
    terms = {part: tuple(itertools.compress(given[part], own)) for part, own in selected.items()}
    designs = {k: kept_columns(x, given[k], terms[k]) for k, x in dataset.designs.items()}
    if isinstance(recipe, ArrayRecipe):
        recipe = replace(recipe, terms=terms, given_terms=given)
    else:
        assert isinstance(recipe, FormulaRecipe)
        recipe = replace(recipe, terms=terms)
    return replace(dataset, designs=designs, terms=terms, recipe=recipe)


def refit_selected(fit: FitResult) -> FitResult:
    """Fit the terms that a lasso selected to the same rows, with no penalty of either kind.

    This undoes the shrinkage, and gives standard errors and every test. Those treat the terms as if
    they had been chosen in advance, so they overstate the evidence for a weak effect, as the fit's
    notes say. A factor keeps only its selected levels, and the rest join the reference level.

    Args:
        fit: A fit with `l1=`, or the `best` of a `lasso_path`.

    Returns:
        An ordinary `FitResult`, with only the selected coefficients. It takes new rows as the lasso
        does: a frame with all the formula's columns, or the whole designs.

    Raises:
        InputError: The fit has no `l1=`, or has selected more terms than the rows can support.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> data = dict(zip("abc", rng.uniform(-1, 1, (3, 500))))
        >>> data["y"] = rng.poisson(np.exp(1 + data["a"])) * (rng.random(500) < 0.7)
        >>> lasso = zj.fit("y ~ a + b + c", data, inflation="mixture", l1=60)
        >>> refit = zj.inference.refit_selected(lasso)
        >>> print(refit.tidy()[["part", "term", "estimate", "std_error"]].round(2))
           part       term  estimate  std_error
        0  base  Intercept      0.97       0.04
        1  base          a      0.94       0.06
        2  zero  Intercept     -0.99       0.12
    """
    fitted = point_estimated(fit)
    options, dataset = fitted.options, fitted.dataset
    if not options.l1:
        raise InputError("refit_selected needs a fit with l1=, and this one has selected nothing.")
    l1 = penalty_weights(dataset, options).l1
    selected = is_selected(fitted.coefficients[: dataset.width], l1)
    effort = {name: getattr(options, name) for name in ("starts", "max_steps", "quadrature")}
    arguments = Arguments(fit.family, fit.inflation, fitted.model, {}, effort)
    narrow = _with_columns(dataset, fitted.by_part(selected))
    refit = present(fit_in_memory(arguments.specify(narrow, fitted.formula)))
    caution = _AFTER_SELECTION.format(kept=np.count_nonzero(selected), total=len(selected))
    return FitResult(refit._fitted, (*refit._notes, caution))
