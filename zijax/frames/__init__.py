"""Formulas, frames and arrays, as checked arrays."""

from zijax.frames.array_data import from_arrays
from zijax.frames.dataset import Dataset, Recipe
from zijax.frames.formula_data import from_formula

__all__ = ["Dataset", "Recipe", "from_arrays", "from_formula"]
