"""The confidence region for τ among the named types."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from zijax import inference
from zijax.inference.results import estimated
from zijax.inference.tau import NAMED_POINTS, PARTS
from zijax.plots.canvas import axes_or_new
from zijax.results.fit_result import FitResult
from zijax.studies.lettering import artist_label, write_entries

_MOST_GROUPS = 10


def _groups(fit: FitResult) -> Sequence[Mapping[str, Any] | None]:
    """Each combination of the levels of τ's covariates, if they are a few factors."""
    recipe = estimated(fit).dataset.recipe
    names = list(dict.fromkeys(name for part in PARTS for name in recipe.variables.get(part, ())))
    levels = itertools.product(*(recipe.levels.get(name, ()) for name in names))
    groups = [
        dict(zip(names, each, strict=True)) for each in itertools.islice(levels, _MOST_GROUPS + 1)
    ]
    return groups if 0 < len(groups) <= _MOST_GROUPS else [None]


def tau_region(
    fit: FitResult,
    *,
    at: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    alpha: float = 0.05,
    method: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The joint confidence region for τ, with the named types and the monotone quadrant marked.

    In ω = γ + τ₁ log π₀ + τ₂ log(1 − π₀), the multiplicative type is (0, 0), the additive (−1, 0)
    and the hurdle (−1, 1). π̃₀ is monotone in π₀ where τ₁ ≥ −1 and τ₂ ≤ 1. A dashed outline is cut
    off. For the plane, see Haslett, Parnell and Sweeney (2018), sections 2.1 and 4.4.

    Args:
        fit: A fit with `inflation="tau"`.
        at: A dict of values for τ's covariates, or a list of dicts for several regions. If they are
            factors with up to 10 groups, the default is a region for each.
        alpha: One less the level.
        method: `"profile"`, for the points that a likelihood-ratio test accepts, or `"wald"`, for
            an ellipse. The default is the first, unless the fit has a sandwich or a penalty.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The fit does not estimate both τ, the data do not determine them, or they differ
            between rows and `at` does not fix them.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="tau")
        >>> ax = zj.plots.tau_region(fit, method="wald")
        >>> ax.figure.savefig("tau.png")
    """
    groups = _groups(fit) if at is None else at if isinstance(at, Sequence) else [at]
    regions = [inference.tau_region(fit, at=each, alpha=alpha, method=method) for each in groups]
    ax, names = axes_or_new(ax), []
    for number, (group, region) in enumerate(zip(groups, regions, strict=True)):
        name = ", ".join(f"{key} = {value}" for key, value in (group or {}).items()) or "estimate"
        colour, outline = f"C{number}", region.outline.to_numpy().T
        ax.fill(*outline, color=colour, alpha=0.2, linewidth=0)
        ax.plot(*outline, color=colour, linewidth=1.2, linestyle="-" if region.complete else "--")
        names.append(name if region.complete else f"{name} (region cut off)")
        label = artist_label(names[-1])
        ax.plot(*region.estimate, "+", color=colour, markersize=9, markeredgewidth=1.5, label=label)
    # The names go in the legend, since a wide region puts the three points close together.
    for (name, point), marker in zip(NAMED_POINTS.items(), "os^", strict=True):
        ax.plot(*point, marker, color="black", markersize=6, label=name)
    ax.margins(0.12)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    corner = NAMED_POINTS["hurdle"]
    size = right - corner[0], bottom - corner[1]
    ax.add_patch(Rectangle(corner, *size, color="0.93", zorder=0, label="monotone types"))
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel=r"$\tau_1$", ylabel=r"$\tau_2$")
    ax.set_title(f"{100 * (1 - alpha):g}% region for the type of inflation")
    write_entries(ax.legend(fontsize="small"), names)
    return ax
