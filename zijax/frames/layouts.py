"""The columns of a design. They are counted before any is built, so that size can be refused."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from zijax.frames.dataset import TermName, constant_design
from zijax.frames.formulas import CONSTANT, Factor, FormulaTerm, Side
from zijax.frames.limits import check_coefficients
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

    def names(self, variables: Mapping[Factor, Variable]) -> tuple[str, ...]:
        """The name of each column."""
        names = []
        for block in self.blocks:
            pairs = zip(block.factors, block.reduced, strict=True)
            own = {factor: variables[factor].names(reduced) for factor, reduced in pairs}
            names += [
                ":".join(own[factor][number] for factor, number, _ in choice) or "Intercept"
                for choice in block.choices()
            ]
        return unique_names(names)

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

        return tuple(
            tuple(map(name, block.term)) or ("Intercept",)
            for block in self.blocks
            for _ in range(block.width)
        )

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


def plan_layout(side: Side, variables: Mapping[Factor, Variable]) -> Layout:
    """Code each term so that it adds just what the terms before it do not already span."""
    spanned: set[frozenset[Factor]] = set()
    blocks, width, widest = [], 0, ColumnBlock((), (), (), ())
    for term in side.terms:
        size = math.prod(len(variables[factor].names(False)) for factor in term)
        check_coefficients(size, _blame(term, size))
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
        check_coefficients(width, _blame(widest.factors, widest.width))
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
    for name in names:
        candidate = name
        while repeats[name] and candidate in taken:
            candidate = f"{name}.{repeats[name]}"
            repeats[name] += 1
        repeats[name] = max(repeats[name], 1)
        taken.add(candidate)
        unique.append(candidate)
    return tuple(unique)
