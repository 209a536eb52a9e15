"""The columns of a design. They are counted before any is built, so that size can be refused."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from zijax.frames.dataset import TermName, constant_design
from zijax.frames.deferred import sparse
from zijax.frames.formulas import CONSTANT, Factor, FormulaTerm, Side
from zijax.frames.limits import MAX_COEFFICIENTS, WIDE_COLUMNS, check_coefficients
from zijax.frames.quoting import quote
from zijax.frames.variables import Variable


class ColumnBlock(NamedTuple):
    """The products of one column from each of some factors, the first varying fastest."""

    factors: FormulaTerm
    reduced: tuple[bool, ...]
    widths: tuple[int, ...]
    term: FormulaTerm
    """The formula's term, which can have more factors: `g:h` alone also needs h's contrasts."""

    @property
    def width(self) -> int:
        return math.prod(self.widths)

    def choices(self) -> Iterator[list[tuple[Factor, int, bool]]]:
        """For each column: every factor, which of its columns, and whether it is reduced."""
        for numbers in itertools.product(*map(range, reversed(self.widths))):
            yield list(zip(self.factors, reversed(numbers), self.reduced, strict=True))

    def indicators(self, variables: Mapping[Factor, Variable]) -> list[bool]:
        """Whether each factor's columns are indicators, of which a row has one at most."""
        codings = (variables[factor].coding for factor in self.factors)
        pairs = zip(codings, self.reduced, strict=True)
        return [bool(coding and (coding.matrix is None or not cut)) for coding, cut in pairs]

    def cells(self, variables: Mapping[Factor, Variable]) -> int:
        """The number of products of its indicators."""
        return math.prod(itertools.compress(self.widths, self.indicators(variables)))

    def entries(self, variables: Mapping[Factor, Variable]) -> int:
        """The most columns that are not zero in one row."""
        return self.width and self.width // self.cells(variables)

    def row_entries(
        self, variables: Mapping[Factor, Variable], values: Mapping[Factor, np.ndarray]
    ) -> list[tuple[Any, Any]]:
        """For each of `entries`, its column and its value: one for each row, or for them all."""
        entries: list[tuple[Any, Any]] = [(0, 1.0)] if self.width else []
        pieces = zip(
            self.factors, self.reduced, self.widths, self.indicators(variables), strict=True
        )
        stride = 1
        for factor, reduced, width, is_indicator in pieces:
            variable, own = variables[factor], values[factor]
            if is_indicator and variable.coding:
                columns = [variable.coding.places(own, reduced)]
            else:
                columns = [(k, variable.column(own, k, reduced)) for k in range(width)]
            entries = [(a + stride * k, x * column) for k, column in columns for a, x in entries]
            stride *= width
        return entries


@dataclass(frozen=True, eq=False)
class Layout:
    """One part's design."""

    side: Side
    blocks: tuple[ColumnBlock, ...]

    @property
    def width(self) -> int:
        return sum(block.width for block in self.blocks)

    @property
    def is_constant(self) -> bool:
        return self.side.terms == CONSTANT.terms

    def is_wide(self, variables: Mapping[Factor, Variable]) -> bool:
        """Whether some term has enough levels to be worth keeping sparse."""
        return any(block.cells(variables) > WIDE_COLUMNS for block in self.blocks)

    def entries(self, variables: Mapping[Factor, Variable]) -> int:
        """The most columns that are not zero in one row."""
        return sum(block.entries(variables) for block in self.blocks)

    def names(self, variables: Mapping[Factor, Variable]) -> tuple[str, ...]:
        """The name of each column."""
        names = []
        for block in self.blocks:
            pairs = zip(block.factors, block.reduced, strict=True)
            own = [variables[factor].names(reduced) for factor, reduced in pairs]
            products = itertools.product(*reversed(own))
            names += [":".join(reversed(each)) or "Intercept" for each in products]
        return unique_names(names)

    def baselines(self, variables: Mapping[Factor, Variable]) -> set[str]:
        """The intercept's name, or those of the levels that have no reference in its absence."""
        flags = []
        for block in self.blocks:
            flags += [all(block.indicators(variables)) and not any(block.reduced)] * block.width
        return set(itertools.compress(self.names(variables), flags))

    def column_terms(self) -> tuple[TermName, ...]:
        """The term that each column belongs to."""
        factors = {factor for block in self.blocks for factor in block.term}
        uses = Counter(factor.text for factor in factors)
        uses["Intercept"] += () in self.side.terms

        def name(factor: Factor) -> str:
            """A column named `Intercept` or `log(x)` keeps its backticks beside its namesake."""
            if uses[factor.text] == 1:
                return factor.text
            return factor.source if factor.is_code else quote(factor.text)

        terms = ((tuple(map(name, k.term)) or ("Intercept",), k.width) for k in self.blocks)
        return tuple(term for term, width in terms for _ in range(width))

    def fill(
        self, variables: Mapping[Factor, Variable], values: Mapping[Factor, np.ndarray], rows: int
    ) -> np.ndarray:
        """The design, written one column at a time so that nothing else of its size is made."""
        if self.is_constant:
            return constant_design(rows)
        design = np.ones((rows, self.width), order="F")
        if rows:
            choices = (choice for block in self.blocks for choice in block.choices())
            with np.errstate(all="ignore"):
                for column, choice in zip(design.T, choices, strict=True):
                    for factor, number, reduced in choice:
                        column *= variables[factor].column(values[factor], number, reduced)
        return design

    def fill_sparse(
        self, variables: Mapping[Factor, Variable], values: Mapping[Factor, np.ndarray], rows: int
    ) -> "sparse.csr_array":
        """The design with `entries` stored in every row, whether or not they are zero."""
        if not rows:
            return sparse.csr_array((0, self.width))
        count, first, entry = self.entries(variables), 0, 0
        index = np.int32 if rows * count < 2**31 else np.int64
        stored, places = np.empty((rows, count)), np.empty((rows, count), index)
        with np.errstate(all="ignore"):
            for block in self.blocks:
                for place, value in block.row_entries(variables, values):
                    places[:, entry], stored[:, entry] = first + place, value
                    entry += 1
                first += block.width
        starts = count * np.arange(rows + 1, dtype=index)
        design = sparse.csr_array((stored.ravel(), places.ravel(), starts), (rows, self.width))
        design.sort_indices()  # SciPy would otherwise do so at some later time.
        return design


def plan_layout(side: Side, variables: Mapping[Factor, Variable]) -> Layout:
    """Code each term so that it adds just what the terms before it do not already span."""
    spanned: set[frozenset[Factor]] = set()
    blocks, width, entries, widest = [], 0, 0, ColumnBlock((), (), (), ())
    for term in side.terms:
        size = math.prod(len(variables[factor].names(False)) for factor in term)
        check_coefficients(size, _blame(term, size), wide=True)
        # A factor that spans the intercept is the sum of a constant and of its contrasts.
        optional = [factor for factor in term if variables[factor].spans_intercept]
        # Factors of one level have few columns, but as many pieces as if they had two.
        check_coefficients(2 ** len(optional), _blame(term, 2 ** len(optional)))
        always = frozenset(term) - frozenset(optional)
        pieces: list[dict[Factor, bool]] = []
        for count in range(len(optional) + 1):
            for chosen in itertools.combinations(optional, count):
                if (piece := always | frozenset(chosen)) not in spanned:
                    spanned.add(piece)
                    pieces.append({each: each in chosen for each in term if each in piece})
        for piece in _merged(pieces):
            widths = tuple(len(variables[each].names(piece[each])) for each in piece)
            blocks.append(ColumnBlock(tuple(piece), tuple(piece.values()), widths, term))
            width, widest = width + blocks[-1].width, max(widest, blocks[-1], key=_width)
            entries += blocks[-1].entries(variables)
        # Only indicators make a design wide. The caller holds a dense one to its own limit.
        cause = _blame(widest.factors, widest.width)
        check_coefficients(width, cause, wide=entries <= MAX_COEFFICIENTS)
    return Layout(side, tuple(blocks))


def _merged(pieces: list[dict[Factor, bool]]) -> list[dict[Factor, bool]]:
    """Join a piece and its product with a factor's contrasts into one with all the indicators."""
    merged: list[dict[Factor, bool]] = []
    for piece in pieces:
        while found := next(_absorbable(piece, merged), None):
            factor, smaller = found
            merged.remove(smaller)
            piece = {**piece, factor: False}
        merged.append(piece)
    return merged


def _absorbable(
    piece: dict[Factor, bool], others: list[dict[Factor, bool]]
) -> Iterator[tuple[Factor, dict[Factor, bool]]]:
    for other in others:
        for factor, reduced in piece.items():
            if reduced and factor not in other and {**other, factor: True} == piece:
                yield factor, other


def widest_term(layouts: Iterable[Layout]) -> str:
    """A sentence naming the term with the most columns."""
    blocks = [block for layout in layouts for block in layout.blocks]
    widest = max(blocks, key=_width, default=ColumnBlock((), (), (), ()))
    return _blame(widest.factors, widest.width)


def _width(block: ColumnBlock) -> int:
    return block.width


def _blame(term: FormulaTerm, width: int) -> str:
    name = ":".join(factor.text for factor in term) or "Intercept"
    return f"The widest term is {name!r}, with {width:,} column{'s' * (width != 1)}."


def unique_names(names: Iterable[str]) -> tuple[str, ...]:
    """The names, with `.1`, `.2` and so on after any that repeats."""
    names = list(names)
    taken, repeats, unique = set(names), Counter[str](), []
    if len(taken) == len(names):
        return tuple(names)
    for name in names:
        candidate = name
        while repeats[name] and candidate in taken:
            candidate = f"{name}.{repeats[name]}"
            repeats[name] += 1
        repeats[name] = max(repeats[name], 1)
        taken.add(candidate)
        unique.append(candidate)
    return tuple(unique)
