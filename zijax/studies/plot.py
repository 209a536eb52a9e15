"""The plot of a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zijax.errors import require_choice
from zijax.results.printing import visible
from zijax.results.term_names import TermNames
from zijax.studies.lettering import artist_label, write, write_entries
from zijax.studies.measures import MEASURES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = ("Bias", "Empirical SE", "Model SE", "RMSE", "Coverage", "Rejection rate")
_MARKERS = "osD^vP"
_MOST_TERMS = 6


def _columns(table: pd.DataFrame, terms: Any, names: TermNames) -> pd.MultiIndex:
    every: Any = pd.MultiIndex.from_frame(table[["part", "term"]])  # pyright: ignore[reportArgumentType]
    if terms is not None:
        return names.index[names.choose(terms)]  # pyright: ignore[reportReturnType]
    judged = np.asarray(table["truth"].notna())
    return (every[judged] if judged.any() else every).unique()[:_MOST_TERMS]


def _caption(shown: pd.DataFrame) -> str:
    caption, lost = "Bars: ±2 Monte Carlo errors.", 1 - shown["used"] / shown["replicates"]
    if (most := float(np.max(lost))) > 0:
        caption += f" Up to {100 * most:.3g}% of fits at a point gave no estimate."
    return caption


def _tick(value: Any) -> str:
    if isinstance(value, str | bool):
        return visible(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def _positions(values: pd.Series, models: int, *, is_size: bool) -> tuple[dict, np.ndarray]:
    """Each value's place on the axis, and each model's shift from it, or for sizes its factor.

    Models stand side by side, so that their bars do not hide each other.
    """
    ticks, ranks = sorted(set(values)), np.arange(models) - (models - 1) / 2
    places = {each: k if isinstance(each, str) else float(each) for k, each in enumerate(ticks)}
    gap = min(np.diff(list(places.values())), default=1)
    return places, np.exp(0.04 * ranks) if is_size else gap * min(0.06, 0.5 / models) * ranks


def plot_study(
    table: pd.DataFrame,
    measures: str | Sequence[str],
    terms: Any,
    names: TermNames,
    alpha: float,
    against: str = "size",
) -> "Figure":
    """A row of panels for each measure, and a column for each coefficient."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need the extra zijax[plot]: pip install matplotlib") from error

    measures = [measures] if isinstance(measures, str) else list(measures)
    for measure in measures or [""]:
        require_choice(measure, MEASURES, "measures")
    columns, models = _columns(table, terms, names), list(dict.fromkeys(table["model"]))
    table = table.merge(columns.to_frame(index=False))
    is_size = against == "size"
    places, shifts = _positions(table.loc[:, against], len(models), is_size=is_size)
    ticks = list(places.values())
    references = {"bias": 0, "coverage": 1 - alpha, "rejection": alpha}
    figure, axes = plt.subplots(
        len(measures),
        len(columns),
        figsize=(max(2.8 * len(columns), 6.4), 2.1 * len(measures) + 1.1),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    handles = {}
    for (row, column), panel in np.ndenumerate(axes):
        measure, (part, term) = measures[row], columns[column]
        if measure in references:
            panel.axhline(references[measure], color="0.5", linewidth=0.8, linestyle="--")
        for number, model in enumerate(models):
            line = table[
                (table["model"] == model) & (table["part"] == part) & (table["term"] == term)
            ]
            along = np.array([places[each] for each in line[against]], float)
            handles[model] = panel.errorbar(
                along * shifts[number] if is_size else along + shifts[number],
                line[measure],
                2 * line[f"{measure}_mcse"],
                color=f"C{number}",
                marker=_MARKERS[number % len(_MARKERS)],
                markersize=4,
                linewidth=1.2,
            )
        if is_size:
            panel.set(xscale="log", xlim=(ticks[0] / 1.3, ticks[-1] * 1.3))
        panel.set_xticks(ticks, [_tick(each) for each in places], parse_math=False)
        panel.minorticks_off()
        panel.spines[["top", "right"]].set_visible(False)
        write(panel.set_title("", fontsize="medium"), f"{part}: {term}" if row == 0 else "")
        panel.set_ylabel(_LABELS[MEASURES.index(measure)] if column == 0 else "")
        if row == len(measures) - 1:
            write(panel.set_xlabel(""), "Rows" if is_size else against)
    legend = figure.legend(
        handles.values(),
        [artist_label(model) for model in handles],
        loc="outside upper center",
        ncols=min(len(models), 4 if max(map(len, models)) < 16 else 2),
        frameon=False,
    )
    write_entries(legend, handles)
    figure.supxlabel(_caption(table), fontsize="small", color="0.35")
    return figure
