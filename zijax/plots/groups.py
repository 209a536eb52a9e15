"""A caterpillar plot of a mixed fit's effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zijax.errors import InputError, require_choice
from zijax.plots.canvas import GUIDE, axes_or_new
from zijax.results.fit_result import FitResult
from zijax.results.printing import visible
from zijax.studies.lettering import write

if TYPE_CHECKING:
    from zijax.bayes import BayesResult

_MOST_NAMED, _MOST_AT_FULL_SIZE = 40, 20
_MOST_LEVELS = 2000
_WHOLE_TAIL = 100  # Levels at each end that are never thinned out.


def _one_effect(table: pd.DataFrame, group: str | None, part: str | None) -> tuple[str, str, Any]:
    """The part, the group and the rows of the first effect that matches."""
    for argument, wanted in {"part": part, "group": group}.items():
        if wanted is not None:
            labels = table.index.get_level_values(argument)
            require_choice(wanted, list(labels.unique()), argument)
            table = table.loc[labels == wanted]
    # An intercept comes before any slope.
    keys = table.index.droplevel("level").unique()
    part, group = min(keys, key=lambda key: (key[0] != "base", "|" in key[1]))
    return str(part), str(group), table.loc[part].loc[group]


def _thinned(count: int) -> np.ndarray:
    """Positions evenly spaced along the sorted levels, and all those at the ends."""
    ends = np.arange(min(count, _WHOLE_TAIL))
    spread = np.linspace(0, count - 1, min(count, _MOST_LEVELS)).round().astype(int)
    return np.unique(np.concatenate([ends, spread, count - 1 - ends]))


def group_effects(
    fit: "FitResult | BayesResult",
    group: str | None = None,
    *,
    part: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """One random intercept or slope in each level, in order of size, with its interval.

    Up to 40 levels are named. With over 2,000 the middle is thinned.

    Args:
        fit: The result of `fit` or `fit_bayes`, with group terms.
        group: Which effect, as `fit.group_effects()` names it: `"site"` for an intercept, and
            `"x|site"` for a slope. By default an intercept, if there is one.
        part: Which part, if several have that effect. By default the base.
        alpha: One less the level of the intervals.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The model has no group terms, or not the one that is named.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> site = rng.integers(20, size=500)
        >>> data = {"site": site, "y": rng.poisson(np.exp(rng.normal(size=20)[site]))}
        >>> fit = zj.fit("y ~ (1 | site)", data, inflation="none")
        >>> ax = zj.plots.group_effects(fit)
        >>> ax.figure.savefig("effects.png")
    """
    if not (isinstance(fit, FitResult) or hasattr(fit, "_posterior")):
        raise InputError(f"Expected the result of fit or fit_bayes, not {type(fit).__name__}.")
    part, group, table = _one_effect(fit.group_effects(alpha), group, part)
    ranks, count = _thinned(len(table)), len(table)
    shown = table.sort_values("estimate", kind="stable").iloc[ranks]
    is_named = count <= _MOST_NAMED

    ax, label = axes_or_new(ax), f"{100 * (1 - alpha):g}% interval"
    style = {"color": "0.45" if is_named else "0.75", "linewidth": 1 if is_named else 0.6}
    ax.hlines(ranks + 1, shown["lower"], shown["upper"], label=label, zorder=0.5, **style)
    ax.plot(shown["estimate"], ranks + 1, "o", markersize=4 if is_named else 1.5, label="estimate")
    ax.axvline(0, **GUIDE)
    if is_named:
        levels = (":".join(map(str, k)) if isinstance(k, tuple) else k for k in shown.index)
        ax.set_yticks(ranks + 1, list(map(visible, levels)), parse_math=False, usetex=False)
        if count > _MOST_AT_FULL_SIZE:
            ax.tick_params("y", labelsize="x-small")
    write(ax.set_ylabel(""), group.rpartition("|")[2] + ("" if is_named else ", by rank"))
    write(ax.set_xlabel(""), f"Effect on the {part} predictor")
    write(ax.set_title(""), f"{part}: {group}")
    ax.legend(loc="lower right", frameon=False)
    return ax
