"""The algorithms of Haslett, Parnell and Sweeney (2018), and Lambert's EM."""

from zijax.classical.fit import fit_alternating, fit_em, fit_rescaling, fit_reweighting
from zijax.classical.run import ClassicalResult

__all__ = ["ClassicalResult", "fit_alternating", "fit_em", "fit_rescaling", "fit_reweighting"]
