"""Plots of the types of inflation and of fits. Each takes matplotlib axes and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "zijax.plots needs matplotlib, the extra zijax[plot]: pip install matplotlib"
    ) from error

from zijax.plots.counts import rootogram
from zijax.plots.curves import types
from zijax.plots.groups import group_effects
from zijax.plots.lasso import lasso_path
from zijax.plots.learned import learned_type
from zijax.plots.predictions import prediction
from zijax.plots.quantiles import qq
from zijax.plots.regions import tau_region
from zijax.plots.smooths import smooth
from zijax.plots.zeros import zero_probability

__all__ = [
    "group_effects",
    "lasso_path",
    "learned_type",
    "prediction",
    "qq",
    "rootogram",
    "smooth",
    "tau_region",
    "types",
    "zero_probability",
]
