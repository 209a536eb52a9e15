"""A lasso's coefficients along its path, and the criterion that chose λ."""

import numpy as np
from matplotlib.axes import Axes

from zijax.errors import InputError, require_choice
from zijax.inference.lasso.result import LassoPath
from zijax.plots.canvas import GUIDE, axes_or_new
from zijax.studies.lettering import artist_label, write_entries

_MOST_NAMED = 10  # The colours of matplotlib's cycle.


def _draw_coefficients(path: LassoPath, ax: Axes) -> None:
    given, scales = path._penalty.given, path._penalty.scales
    penalised, lambdas = np.flatnonzero(given.l1), path.params.index.to_numpy()
    values = (path.params.to_numpy()[:, : len(given.l1)] * scales)[:, penalised]
    selected, names = np.nan_to_num(values) != 0, []
    for rank, k in enumerate(np.argsort(-selected.sum(axis=0), kind="stable")):
        if selected[:, k].any() and rank < _MOST_NAMED:
            names.append(": ".join(path.params.columns.tolist()[penalised[k]]))
            ax.plot(lambdas, values[:, k], label=artist_label(names[-1]))
        elif selected[:, k].any():
            ax.plot(lambdas, values[:, k], color="0.75", linewidth=0.6, zorder=1.5)
    ax.axhline(0, **GUIDE)
    ax.set_ylabel("Coefficient" if (scales == 1).all() else "Coefficient of the standardised term")
    if names:
        # The curves fan out over the whole axes. Only a layout engine makes room beside them.
        has_room = ax.figure.figure.get_layout_engine() is not None
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if has_room else {}
        write_entries(ax.legend(frameon=not has_room, fontsize="small", **place), names)


def _draw_criterion(path: LassoPath, ax: Axes) -> None:
    table, style = path.table, {"fmt": "o", "markersize": 3, "ecolor": "0.7"}
    if "held_out" in table:
        ax.errorbar(table.index, table["held_out"], table["held_out_se"], **style)
        ax.set_ylabel("Log-likelihood of a held-out observation")
    else:
        ax.errorbar(table.index, table[path._criterion], **style)
        ax.set_ylabel(path._criterion.upper())


def lasso_path(path: LassoPath, which: str = "coefficients", *, ax: Axes | None = None) -> Axes:
    """A lasso's path against λ, which falls from left to right. A dashed line marks the chosen one.

    Args:
        path: The result of `zijax.lasso_path`.
        which: The penalised `"coefficients"`, on the scale that the penalty saw, with the ten that
            stay longest named. Or the `"criterion"`, with a cross-validation's standard errors.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> data = dict(zip("abc", rng.uniform(-1, 1, (3, 500))))
        >>> data["y"] = rng.poisson(np.exp(1 + data["a"])) * (rng.random(500) < 0.7)
        >>> path = zj.lasso_path("y ~ a + b + c", data, inflation="mixture", criterion="bic")
        >>> ax = zj.plots.lasso_path(path)
        >>> ax.figure.savefig("path.png")
    """
    if not isinstance(path, LassoPath):
        raise InputError(f"Expected the result of lasso_path, not {type(path).__name__}.")
    require_choice(which, ("coefficients", "criterion"), "which")
    ax = axes_or_new(ax)
    (_draw_coefficients if which == "coefficients" else _draw_criterion)(path, ax)
    ax.axvline(path.chosen, color="0.3", linewidth=0.9, linestyle="--")
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    ax.set_xlabel(r"Penalty, $\lambda$")
    return ax
