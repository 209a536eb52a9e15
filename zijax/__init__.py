"""A JAX likelihood engine for zero-inflated data."""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

# It notes the state of the source files, and so comes before any of them is read.
from zijax.running.cache import source as _source  # noqa: F401
from zijax.running.importing import collector_paused as _collector_paused

with _collector_paused():
    from zijax import families, inflation, models
    from zijax.engine.groups import Groups
    from zijax.engine.solve import Solution, solve
    from zijax.engine.status import Status
    from zijax.errors import DataWarning, FitWarning, InputError
    from zijax.fitting.fit import fit, fit_arrays
    from zijax.models.pure import cdf, logpmf, quantity, sample
    from zijax.results.fit_result import FitResult

if TYPE_CHECKING:
    from zijax import bayes, classical, inference, nn, plots, studies
    from zijax import sklearn as sklearn
    from zijax.bayes import fit_bayes
    from zijax.fitting.large import fit_sharded, fit_stream
    from zijax.fitting.many import ManyResult, fit_many
    from zijax.inference.lasso.path import lasso_path
    from zijax.inference.lasso.result import LassoPath
    from zijax.reports.table import regression_table
    from zijax.saving.results import load

__version__ = "0.1.0"

__all__ = [
    "DataWarning",
    "FitResult",
    "FitWarning",
    "Groups",
    "InputError",
    "LassoPath",
    "ManyResult",
    "Solution",
    "Status",
    "bayes",
    "cdf",
    "classical",
    "families",
    "fit",
    "fit_arrays",
    "fit_bayes",
    "fit_many",
    "fit_sharded",
    "fit_stream",
    "inference",
    "inflation",
    "lasso_path",
    "load",
    "logpmf",
    "models",
    "nn",
    "plots",
    "quantity",
    "regression_table",
    "sample",
    "solve",
    "studies",
]
if not (sys.modules.get("matplotlib") or importlib.util.find_spec("matplotlib")):
    __all__.remove("plots")  # `help(zijax)` and `from zijax import *` would fail on it.

# Loaded on first use, so that `import zijax` does not pay for NumPyro, Optax or matplotlib.
# `sklearn` is not in `__all__`, since `from zijax import *` would then hide scikit-learn itself.
_LAZY_MODULES = ("bayes", "classical", "inference", "nn", "plots", "sklearn", "studies")
_LAZY_NAMES = {
    "LassoPath": "zijax.inference.lasso.result",
    "ManyResult": "zijax.fitting.many",
    "fit_bayes": "zijax.bayes",
    "fit_many": "zijax.fitting.many",
    "fit_sharded": "zijax.fitting.large",
    "fit_stream": "zijax.fitting.large",
    "lasso_path": "zijax.inference.lasso.path",
    "load": "zijax.saving.results",
    "regression_table": "zijax.reports.table",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"zijax.{name}")
    if name in _LAZY_NAMES:
        return getattr(importlib.import_module(_LAZY_NAMES[name]), name)
    raise AttributeError(f"module 'zijax' has no attribute {name!r}")


def __dir__() -> list[str]:
    # `help(zijax)` loads every name that is listed here.
    return sorted([*__all__, *["sklearn"] * bool(importlib.util.find_spec("sklearn"))])
