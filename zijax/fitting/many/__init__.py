"""Many fits of one model."""

from zijax.fitting.many.fit import fit_many
from zijax.fitting.many.result import ManyResult

__all__ = ["ManyResult", "fit_many"]
