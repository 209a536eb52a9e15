"""The terms that a predictor is the sum of. Each has a design X, and knows Xβ, Xᵀr and XᵀWZ.

They work in NumPy or JAX. Coefficients and rows run along the last axis of an argument, and an axis
before that, of fits or of draws, is carried through.
"""

import abc
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from zijax.numerics.arrays import AnyArray, matmul, namespace
from zijax.numerics.frozen_tree import FrozenTree, static


class Term(FrozenTree, abc.ABC):
    """Some coefficients, and how they move one part's predictor."""

    part: str = static()

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of coefficients."""

    @abc.abstractmethod
    def times(self, coefficients: AnyArray) -> AnyArray:
        """Xβ."""

    @abc.abstractmethod
    def transposed_times(self, values: AnyArray) -> AnyArray:
        """Xᵀr, given a value r for each row."""

    @abc.abstractmethod
    def cross(self, weights: AnyArray, other: "Term") -> AnyArray:
        """XᵀWZ, where W is diagonal and Z is the other term's design."""

    @abc.abstractmethod
    def take(self, positions: AnyArray) -> "Term":
        """The term in some of the rows."""


def column_pairs(left: "Dense", right: "Dense") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs of a column from each term, and the pair behind each entry of XᵀWZ."""
    shape, symmetric = (left.width, right.width), left.part == right.part
    first, second = np.triu_indices(left.width) if symmetric else np.indices(shape).reshape(2, -1)
    place = np.zeros(shape, np.int32)
    place[first, second] = np.arange(len(first))
    return first, second, np.maximum(place, place.T) if symmetric else place


class Dense(Term):
    """A matrix. A part has one."""

    columns: AnyArray
    """(width, rows): the transpose of X, so that each column lies together in memory."""
    products: dict[str, AnyArray] = field(default_factory=dict)
    """(pairs, rows) for each other part: see `with_products`."""

    @property
    def width(self) -> int:
        return self.columns.shape[-2]

    def times(self, coefficients: AnyArray) -> AnyArray:
        return matmul(coefficients, self.columns)

    def transposed_times(self, values: AnyArray) -> AnyArray:
        return matmul(self.columns, values.T).T

    def cross(self, weights: AnyArray, other: Term) -> AnyArray:
        if not isinstance(other, Dense):
            return other.cross(weights, self).mT
        if other.part in self.products:
            sums = matmul(weights, self.products[other.part].T)
            return sums[..., column_pairs(self, other)[2]]
        return matmul(self.columns, (other.columns * weights[..., None, :]).mT)

    def take(self, positions: AnyArray) -> "Dense":
        return type(self)(self.part, self.columns.T[positions].T)

    def in_basis(self, basis: AnyArray) -> "Dense":
        """The term whose design is X times a basis, and whose coefficients count its columns."""
        return type(self)(self.part, matmul(basis.T, self.columns))

    def with_products(self, others: "tuple[Dense, ...]") -> "Dense":
        """The term with each column's products with the others' columns worked out.

        For many fits that share their designs, XᵀWZ is then one matrix product for them all.
        """
        products = {}
        for other in others:
            first, second, _ = column_pairs(self, other)
            products[other.part] = self.columns[..., first, :] * other.columns[..., second, :]
        return replace(self, products=products)


class Constant(Dense):
    """One column with one value. Xβ is then a scalar, whose special functions are computed once."""

    def times(self, coefficients: AnyArray) -> AnyArray:
        return coefficients[..., 0] * self.columns[0, 0]


class Sparse(Term):
    """A sparse matrix on the host, such as one of SciPy's. It cannot be packed or compiled."""

    matrix: Any
    """(rows, width)."""

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def times(self, coefficients: AnyArray) -> AnyArray:
        return (self.matrix @ coefficients.T).T

    def transposed_times(self, values: AnyArray) -> AnyArray:
        return (self.matrix.T @ values.T).T

    def cross(self, weights: AnyArray, other: Term) -> AnyArray:
        """Between two sparse terms it is sparse."""
        if isinstance(other, Sparse):
            return self.matrix.T @ other.matrix.multiply(weights[:, None])
        assert isinstance(other, Dense)
        return self.transposed_times(other.columns * weights).T

    def take(self, positions: AnyArray) -> "Sparse":
        return replace(self, matrix=self.matrix[positions])


class SparseEntries(NamedTuple):
    """A matrix as its non-zero entries, of which those in one place add up."""

    values: AnyArray
    places: tuple[AnyArray, AnyArray]


class Grouped(Term):
    """An effect for each level of a factor. X is indicators times values, and is never formed."""

    codes: AnyArray
    """Each row's level."""
    levels: int = static()
    values: AnyArray = None
    """What a slope multiplies in each row. An intercept has None."""

    @property
    def width(self) -> int:
        return self.levels

    def _scaled(self, by_row: AnyArray) -> AnyArray:
        return by_row if self.values is None else by_row * self.values

    def times(self, coefficients: AnyArray) -> AnyArray:
        if namespace(coefficients, self.codes) is np:
            return self._scaled(coefficients[..., self.codes])
        effects = jnp.asarray(coefficients).at[..., self.codes].get(mode="promise_in_bounds")
        return self._scaled(effects)

    def transposed_times(self, values: AnyArray) -> AnyArray:
        shape, values = (*values.shape[:-1], self.levels), self._scaled(values)
        if namespace(values, self.codes) is not np:
            return jnp.zeros(shape, values.dtype).at[..., self.codes].add(values)
        vectors = values.reshape(-1, len(self.codes))
        return np.reshape([np.bincount(self.codes, each, self.levels) for each in vectors], shape)

    def cross(self, weights: AnyArray, other: Term) -> AnyArray | SparseEntries:
        """Between two grouped terms it is sparse."""
        if isinstance(other, Grouped):
            return SparseEntries(other._scaled(self._scaled(weights)), (self.codes, other.codes))
        assert isinstance(other, Dense)
        is_stack = namespace(weights, self.codes, other.columns) is np and weights.ndim == 2
        if is_stack and 0 < self.levels <= len(weights) * other.width:
            # One product for each level is then the fewer calls, and forms no large array.
            members = (np.flatnonzero(self.codes == level) for level in range(self.levels))
            scaled = self._scaled(weights)
            return np.stack([scaled[:, rows] @ other.columns[:, rows].T for rows in members], 1)
        return self.transposed_times(other.columns * weights[..., None, :]).mT

    def take(self, positions: AnyArray) -> "Grouped":
        values = None if self.values is None else self.values[positions]
        return replace(self, codes=self.codes[positions], values=values)
