"""A scikit-learn estimator, for pipelines, searches and cross-validation."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "zijax.sklearn needs scikit-learn, the extra zijax[sklearn]: pip install scikit-learn"
    ) from error

from zijax.sklearn.regressor import ZeroInflatedRegressor
from zijax.sklearn.scoring import log_likelihood_scorer

__all__ = ["ZeroInflatedRegressor", "log_likelihood_scorer"]
