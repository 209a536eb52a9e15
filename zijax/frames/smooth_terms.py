"""Where a formula's smooths may stand, and which columns of a design each curve has."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from zijax.errors import InputError
from zijax.frames.expressions import columns_of
from zijax.frames.formulas import Factor, Side
from zijax.frames.layouts import Layout
from zijax.frames.smooths import SmoothTerm
from zijax.frames.variables import Variable


class Curve(NamedTuple):
    """A smooth in one part, for one level of any factor in `by=`. It may be a surface."""

    part: str
    name: str
    factor: Factor
    smooth: SmoothTerm
    level: int
    first: int
    """The place of its first column in the part's design."""

    @property
    def columns(self) -> np.ndarray:
        """Their places in the part's design."""
        return self.first + np.arange(self.smooth.roots.shape[-1])


def curves_in(layouts: Mapping[str, Layout], learnt: Mapping[Factor, Variable]) -> Iterator[Curve]:
    """Every curve, by part and then as written."""
    for part, layout in layouts.items():
        first = 0
        for block in layout.blocks:
            for factor in block.factors:
                if smooth := learnt[factor].smooth:
                    for level, label in enumerate(smooth.curve_labels):
                        own = first + level * smooth.roots.shape[-1]
                        yield Curve(part, factor.text + label, factor, smooth, level, own)
            first += block.width


def check_smooths(sides: Iterable[Side], learnt: Mapping[Factor, Variable]) -> list[str]:
    """Refuse a smooth that is not a term by itself. Gives a note on each that lacks its levels."""
    notes = []
    for side in sides:
        slopes = (factor for group in side.groups for term in group.terms for factor in term)
        for factor in (factor for factor in slopes if learnt[factor].smooth):
            raise InputError(
                f"A smooth cannot be a random slope, as {factor.text!r} is. For a curve in each "
                "level of g, write s(x, by=g)."
            )
        for term in (term for term in side.terms if len(term) > 1):
            for factor in (factor for factor in term if learnt[factor].smooth):
                raise InputError(
                    f"A smooth cannot be in an interaction, as {factor.text!r} is. Write "
                    "s(x, by=g) for a curve that varies with g, or te(x, z) for a surface."
                )
        notes += _doubt_levels(side, learnt)
    return list(dict.fromkeys(notes))


def _doubt_levels(side: Side, learnt: Mapping[Factor, Variable]) -> Iterator[str]:
    """Curves average 0, so without a term of its own a factor cannot shift them."""
    variables = [learnt[factor] for term in side.terms for factor in term]
    present = {*columns_of(each.expression for each in variables if not each.smooth)}
    present |= {name for group in side.groups for name in group.columns}
    for each in variables:
        if each.smooth and each.smooth.coding and not present & {*columns_of([each.expression])}:
            yield (
                f"Each curve of {each.expression.text!r} averages 0, and its factor has no term of "
                "its own, so the levels were taken to have the same average. Add the factor, as in "
                "g + s(x, by=g)."
            )
