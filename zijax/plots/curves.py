"""The types of inflation, as curves of π̃₀ against π₀."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy import optimize, special

from zijax.errors import InputError
from zijax.models.base import Model
from zijax.models.resolve import InflationLike, make_model
from zijax.models.zero_modified import ZeroModified
from zijax.plots.canvas import axes_or_new, label_zero_axes, on_scale
from zijax.running.rowwise import quantity
from zijax.studies.lettering import artist_label, write_entries

NAMED_TYPES = ("multiplicative", "mixture", "additive", "hurdle")
STYLES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_REACH = 6.0


def chance_of_zero(model: Model, base_chance: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """π̃₀ at each π₀, for a model of the Poisson family."""
    eta, gamma = np.broadcast_arrays(np.log(-np.log(base_chance)), gamma)
    return quantity(model, "prob_zero", {"base": eta, "zero": gamma})


def _gamma_through(model: Model, through: np.ndarray) -> float:
    def miss(gamma: np.ndarray | float) -> np.ndarray:
        return chance_of_zero(model, through[:1], np.atleast_1d(gamma)) - through[1]

    grid = np.sinh(np.linspace(-4.5, 4.5, 1000))
    misses = miss(grid)
    crossings = np.flatnonzero(misses[:-1] * misses[1:] <= 0)
    if not crossings.size:
        raise InputError(
            f"No γ takes π₀ = {through[0]:g} to {through[1]:g} in the model {model.name!r}. "
            "Choose another through=."
        )
    bracket = grid[crossings[0]], grid[crossings[0] + 1]
    return optimize.root_scalar(lambda g: miss(g)[0], bracket=bracket).root


def types(
    inflations: InflationLike | Sequence[InflationLike] = NAMED_TYPES,
    *,
    scale: str = "probability",
    through: tuple[float, float] = (0.2, 0.4),
    ax: Axes | None = None,
) -> Axes:
    """How each type moves the chance of a zero, with γ set so that all the curves meet.

    Each curve is π̃₀ against the base family's π₀, where logit π̃₀ = logit π₀ + ω(γ, π₀). See
    Haslett, Parnell and Sweeney (2018), section 2.1 and figure 1.

    Args:
        inflations: Names or instances of types whose only predictor is γ. Those that use the base
            mean are drawn for the Poisson family.
        scale: `"probability"` or `"logit"`.
        through: The (π₀, π̃₀) where the curves meet.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: A type has predictors other than γ, or no γ takes it through the point.

    Examples:
        >>> import zijax as zj
        >>> ax = zj.plots.types(["multiplicative", "mixture"], scale="logit")
        >>> ax.figure.savefig("types.png")
    """
    point = np.asarray(through)
    if point.shape != (2,) or point.dtype.kind != "f" or not ((point > 0) & (point < 1)).all():
        raise InputError(f"through= takes two probabilities between 0 and 1, not {through!r}.")
    base_chance = special.expit(np.linspace(-_REACH, _REACH, 401))
    x, curves = on_scale(base_chance, scale), []
    for inflation in inflations if isinstance(inflations, list | tuple) else [inflations]:
        model = make_model("poisson", inflation)  # pyright: ignore[reportArgumentType]
        if not (isinstance(model, ZeroModified) and model.inflation.parts == ("zero",)):
            raise InputError(
                f"The type in {model.name!r} has no one curve. Choose one with γ as its only "
                "predictor, such as Tau(-0.5, 0.5)."
            )
        chance = chance_of_zero(model, base_chance, np.asarray(_gamma_through(model, point)))
        curves.append((model.inflation.name, on_scale(chance, scale)))
    ax = axes_or_new(ax)
    for number, (name, y) in enumerate(curves):
        ax.plot(x, y, label=artist_label(name), linestyle=STYLES[number % len(STYLES)])
    ax.plot(*on_scale(point, scale), "o", color="black", markersize=4)
    limits = (0, 1) if scale == "probability" else (-_REACH, _REACH)
    ax.set(xlim=limits, ylim=limits)
    label_zero_axes(ax, scale)
    write_entries(ax.legend(loc="upper left", frameon=False), (name for name, _ in curves))
    return ax
