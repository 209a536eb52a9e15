"""Rows of data with their terms: the one place where coefficients meet designs.

A model's derivatives are taken in each row's few predictors. The chain rule to the coefficients is
then Xᵀr for each term, and XᵀWZ for each pair of terms.
"""

import itertools
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from zijax.families.base import role_of
from zijax.models.limited import limits_in
from zijax.numerics.arrays import AnyArray, matmul, namespace
from zijax.numerics.frozen_tree import FrozenTree
from zijax.numerics.fusion import in_one_loop
from zijax.terms.designs import Constant, Dense, Grouped, Term

ByPart = Mapping[str, AnyArray]
ByPair = Mapping[tuple[str, str], AnyArray]
"""A value in each row for each pair of parts, the earlier part first."""


def split_coefficients(coefficients: AnyArray, widths: Mapping[Any, int]) -> dict[Any, AnyArray]:
    """Cut the last axis into pieces of the given widths, in order."""
    edges = itertools.pairwise(itertools.accumulate(widths.values(), initial=0))
    return {key: coefficients[..., a:b] for key, (a, b) in zip(widths, edges, strict=True)}


def by_pair(parts: Sequence[str], matrices: AnyArray) -> dict[tuple[str, str], AnyArray]:
    """A symmetric (rows, parts, parts) array, by pairs of parts."""
    pairs = itertools.combinations_with_replacement(enumerate(parts), 2)
    return {(left, right): matrices[:, i, j] for (i, left), (j, right) in pairs}


def row_matrices(parts: Sequence[str], values: ByPair) -> AnyArray:
    """The inverse of `by_pair`."""
    both = {**values, **{(right, left): each for (left, right), each in values.items()}}
    xp = namespace(*values.values())
    return xp.stack([xp.stack([both[left, right] for left in parts], 1) for right in parts], 1)


class Rows(FrozenTree):
    """Responses, terms and the other values of each row. Coefficients run in the terms' order.

    Once packed, every array has a first axis of chunks. The methods then take one chunk.
    """

    y: AnyArray
    terms: tuple[Term, ...]
    offsets: dict[str, AnyArray]
    """By part. Any limits of censoring or truncation are here too, under their own names."""
    weights: AnyArray
    trials: AnyArray = None

    @property
    def dense_terms(self) -> tuple[Dense, ...]:
        """Each part's matrix, in the model's order."""
        return tuple(term for term in self.terms if isinstance(term, Dense))

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns in each part's matrix."""
        return {term.part: term.width for term in self.dense_terms}

    def moves(self, coefficients: AnyArray) -> dict[str, AnyArray]:
        """Xβ for each part: how far some coefficients, or a stack of them, move its predictor."""
        pieces = split_coefficients(coefficients, dict(enumerate(t.width for t in self.terms)))
        moves = {}
        for term, piece in zip(self.terms, pieces.values(), strict=True):
            move = term.times(piece)
            moves[term.part] = moves[term.part] + move if term.part in moves else move
        return moves

    def predictors(self, coefficients: AnyArray) -> dict[str, AnyArray]:
        """Xβ + offset for each part, and any trials and limits, as a model's methods take them."""
        at = self.moves(coefficients)
        at |= {part: at[part] + offset for part, offset in self.offsets.items() if part in at}
        at |= limits_in(self.offsets)
        return at if self.trials is None else at | {"trials": self.trials}

    def sum_each(self, arrays: Sequence[AnyArray]) -> Sequence[AnyArray]:
        """The sums of some JAX arrays over the rows. One product costs less than a sum for each."""
        return matmul(jnp.stack(in_one_loop(arrays)), jnp.ones_like(arrays[0]))

    def sum_rows(self, lines: AnyArray, values: AnyArray) -> AnyArray:
        """Each line of a (lines, rows) matrix times the values, summed over the rows."""
        return matmul(lines, values)

    def column_sums(self, values: ByPart) -> AnyArray:
        """Xᵀr, given r for each part. Of weighted first derivatives, it is the score."""
        sums = [term.transposed_times(values[term.part]) for term in self.terms]
        return namespace(*sums).concatenate(sums, axis=-1)

    def cross_products(self, weights: ByPair) -> AnyArray:
        """XᵀWZ over the dense terms. Of weighted second derivatives, it is the Hessian."""
        terms, blocks = self.dense_terms, {}
        for left, right in itertools.combinations_with_replacement(terms, 2):
            block = left.cross(weights[left.part, right.part], right)
            blocks[right.part, left.part], blocks[left.part, right.part] = block.mT, block
        xp = namespace(*blocks.values())
        return xp.block([[blocks[left.part, right.part] for right in terms] for left in terms])

    def cross_products_along(self, directions: AnyArray, weights: ByPair) -> AnyArray:
        """DᵀXᵀWZD, for directions in the columns of D.

        XD is formed first. If that is well scaled, no digits are lost to a badly scaled X.
        """
        moved = {part: Dense(part, move) for part, move in self.moves(directions.T).items()}
        blocks = {(a, b): moved[a].cross(each, moved[b]) for (a, b), each in weights.items()}
        return sum(each if a == b else each + each.T for (a, b), each in blocks.items())

    def in_basis(self, bases: ByPart) -> "Rows":
        """The dense terms of the parts that are given a basis, in those bases."""
        terms = (term.in_basis(bases[term.part]) for term in self.dense_terms if term.part in bases)
        return replace(self, terms=tuple(terms))

    def only(self, parts: Collection[str]) -> "Rows":
        """The rows with the terms of some parts alone."""
        return replace(self, terms=tuple(term for term in self.terms if term.part in parts))

    def without_groups(self) -> "Rows":
        """The rows with each part's design alone."""
        return replace(self, terms=tuple(t for t in self.terms if not isinstance(t, Grouped)))

    def with_products(self) -> "Rows":
        """The rows, made ready for many fits that share their designs."""
        terms = self.dense_terms
        return replace(self, terms=tuple(t.with_products(terms[k:]) for k, t in enumerate(terms)))

    def take(self, positions: AnyArray) -> "Rows":
        """Some of the rows."""
        values = self.y, self.offsets, self.weights, self.trials
        y, offsets, weights, trials = jax.tree.map(lambda each: each[positions], values)
        return Rows(y, tuple(term.take(positions) for term in self.terms), offsets, weights, trials)


def scalar_parts(constant: Iterable[str], offsets: Container[str]) -> tuple[str, ...]:
    """Of the parts with a constant design, those whose term is worth making `Constant`.

    The saving is in the special functions of a dispersion. Marking the other parts would only
    multiply the programs to compile.
    """
    return tuple(k for k in constant if k not in offsets and role_of(k) not in ("base", "zero"))


def dense_terms(
    designs: ByPart, parts: Iterable[str], constant: Container[str] = ()
) -> tuple[Term, ...]:
    """A term for each part's (rows, columns) design. Nothing is copied, and sharing is kept."""
    columns = {id(design): design.T for design in designs.values()}
    return tuple((Constant if k in constant else Dense)(k, columns[id(designs[k])]) for k in parts)
