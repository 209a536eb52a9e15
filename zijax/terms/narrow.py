"""Rows of a few columns on a CPU, whose products are written as plain sums.

A library's matrix product copies both factors into tiles, and computes both halves of a symmetric
result. With few columns that costs more than the arithmetic. XLA turns each sum here into one
vectorised loop with no copy, but only under the options of `running.programs`. Elsewhere these are
several times slower than `Rows`, so the pure entry points do not use them.
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from zijax.numerics.arrays import AnyArray, picked
from zijax.numerics.devices import has_cpu_shapes
from zijax.numerics.fusion import in_one_loop
from zijax.terms.designs import Constant, Dense, column_pairs
from zijax.terms.rows import ByPair, ByPart, Rows, split_coefficients

MOST_NARROW_COLUMNS = 24  # In all parts. Beyond this a library's products are the quicker.


def _times(term: Dense, coefficients: AnyArray) -> AnyArray:
    if isinstance(term, Constant):
        return term.times(coefficients)
    moves = [coefficients[..., j, None] * term.columns[j] for j in range(term.width)]
    # Stored, since XLA would otherwise repeat the sum in every loop that reads it.
    return in_one_loop(sum(moves[1:], moves[0]))


class NarrowRows(Rows):
    """Rows in JAX. While they hold group terms, the products with those are the usual ones."""

    @property
    def _has_groups(self) -> bool:
        return len(self.dense_terms) < len(self.terms)

    def moves(self, coefficients: AnyArray) -> dict[str, AnyArray]:
        if self._has_groups:
            return super().moves(coefficients)
        pieces = split_coefficients(coefficients, self.widths)
        return {term.part: _times(term, pieces[term.part]) for term in self.dense_terms}

    def sum_each(self, arrays: Sequence[AnyArray]) -> Sequence[AnyArray]:
        return [each.sum() for each in arrays]

    def sum_rows(self, lines: AnyArray, values: AnyArray) -> AnyArray:
        return (lines * values[None]).sum(axis=-1)

    def column_sums(self, values: ByPart) -> AnyArray:
        if self._has_groups:
            return super().column_sums(values)
        return jnp.concatenate([self.sum_rows(t.columns, values[t.part]) for t in self.dense_terms])

    def cross_products(self, weights: ByPair) -> AnyArray:
        size, sums = sum(self.widths.values()), []
        numbers = split_coefficients(np.arange(size), self.widths)
        place = np.zeros((size, size), np.int32)
        for left, right in itertools.combinations_with_replacement(self.dense_terms, 2):
            first, second, _ = column_pairs(left, right)
            rows, columns = numbers[left.part][first], numbers[right.part][second]
            done = sum(len(each) for each in sums)
            place[rows, columns] = place[columns, rows] = done + np.arange(len(first))
            products = picked(left.columns, first) * picked(right.columns, second)
            sums.append(self.sum_rows(products, weights[left.part, right.part]))
        # Stored, or XLA would compute each sum once for each of its places.
        return picked(in_one_loop(jnp.concatenate(sums)), place)


def narrow_if_few(rows: Rows) -> Rows:
    """Packed rows, as `NarrowRows` if those are the quicker."""
    widths = rows.widths.values()
    if not (has_cpu_shapes() and min(widths) > 0 and sum(widths) <= MOST_NARROW_COLUMNS):
        return rows
    return NarrowRows(rows.y, rows.terms, rows.offsets, rows.weights, rows.trials)
