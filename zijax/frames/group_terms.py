"""A formula's group terms, as a grouping for each effect, and checks that they can be fitted."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.formulas import Factor, FormulaTerm, GroupTerm, Side
from zijax.frames.groups import Grouping, structure_of
from zijax.frames.layouts import Layout, plan_layout
from zijax.frames.rows import show
from zijax.frames.variables import Variable
from zijax.terms.spreads import design_spread, triangle

MAX_EFFECTS = 20
"""For one factor, over all parts. If they are all correlated, they have 210 variance parameters."""

_ALIASED = 1e-11
"""The share of a column's length below which what other columns leave of it is rounding."""


def slope_layout(terms: tuple[FormulaTerm, ...], learnt: Mapping[Factor, Variable]) -> Layout:
    """The columns of the terms left of a bar, which are coded as a part's are."""
    return plan_layout(Side(terms, ()), learnt)


def plan_groupings(
    sides: Mapping[str, Side], learnt: Mapping[Factor, Variable]
) -> tuple[Grouping, ...]:
    """Every effect, by part and then as written. They have seen no rows."""
    written = [(part, term) for part, side in sides.items() for term in side.groups]
    _require_one_factor_for_each_label([term for _, term in written])
    groupings: list[Grouping] = []
    owners: list[Hashable] = []
    for number, (part, term) in enumerate(written):
        for each in _effects(part, term, learnt):
            groupings.append(each)
            owners.append((term.label or number) if term.correlated else None)
    _require_few(groupings)
    _require_distinct(groupings)
    shared = [key for key, count in Counter(owners).items() if key is not None and count > 1]
    blocks = {key: number for number, key in enumerate(shared)}
    return tuple(replace(g, block=blocks.get(k)) for g, k in zip(groupings, owners, strict=True))


def _effects(part: str, term: GroupTerm, learnt: Mapping[Factor, Variable]) -> Iterator[Grouping]:
    layout = slope_layout(term.terms, learnt)
    if not layout.width:
        raise InputError(f"A group term for {term.name!r} has no columns left of its bar.")
    intercept = Grouping(part, term.columns, pd.Index([]), np.empty(0, np.intp))
    factors = (block.factors for block in layout.blocks for _ in range(block.width))
    for place, (name, own) in enumerate(zip(layout.names(learnt), factors, strict=True)):
        slope = replace(intercept, term=name, values=np.empty(0), source=term.terms, place=place)
        yield slope if own else intercept


def _require_one_factor_for_each_label(terms: Sequence[GroupTerm]) -> None:
    firsts: dict[str, GroupTerm] = {}
    for term in (term for term in terms if term.label):
        first = firsts.setdefault(term.label, term)
        if set(first.columns) != set(term.columns):
            raise InputError(
                f"The label {term.label!r} is used with both {first.name!r} and {term.name!r}. "
                "Only effects of the same groups can be correlated, so give each grouping a term "
                "with a label of its own."
            )


def _require_few(groupings: Sequence[Grouping]) -> None:
    for columns, count in Counter(frozenset(each.columns) for each in groupings).items():
        if count > MAX_EFFECTS:
            name = next(each.name for each in groupings if set(each.columns) == columns)
            raise InputError(
                f"The group {name!r} has {count:,} effects, and the limit is {MAX_EFFECTS}. A "
                f"factor f left of the bar has one for each level, whereas (1 | {name}:f) has one."
            )


def _require_distinct(groupings: Sequence[Grouping]) -> None:
    seen = set()
    for each in groupings:
        key = each.part, frozenset(each.columns), each.term, each.values is None
        if key in seen and each.values is None:
            raise InputError(
                f"The {each.part} part has two random intercepts for {each.name!r}. A term such as "
                f"(x | {each.name}) includes one. Write (0 + x | {each.name}) for the slope alone."
            )
        if key in seen:
            raise InputError(
                f"The {each.part} part has the random slope of {each.term!r} for {each.name!r} "
                "twice. Keep it in one group term."
            )
        seen.add(key)


def check_groupings(groupings: Sequence[Grouping]) -> None:
    """Refuse effects whose variances the fitted rows cannot tell from the rest of the model."""
    for members in structure_of(groupings).by_factor:
        first = groupings[members[0]]
        if len(first.levels) < 2:
            raise InputError(
                f"The group {first.name!r} has the one level {show(first.levels[0])}, and random "
                "effects need at least two."
            )
        for _, alike in itertools.groupby((groupings[k] for k in members), lambda g: g.part):
            _refuse_aliased(list(alike))


def _refuse_aliased(effects: Sequence[Grouping]) -> None:
    """Check one factor's effects in one part: each alone, each pair, and each block."""
    if all(each.values is None for each in effects):
        return
    design = np.ones((len(effects[0].codes), len(effects)), order="F")
    for column, each in zip(design.T, effects, strict=True):
        if each.values is not None:
            if not (largest := np.abs(each.values).max()):
                raise InputError(
                    f"{_subject(each)} cannot be estimated: its column is all zero. Leave it out, "
                    "or if it is a category with no rows, remove that category."
                )
            np.divide(each.values, largest, out=column)
    spread = design_spread(design, np.ones(len(design)))
    # These few rows have the products of the whole design's columns.
    root = np.vstack([spread.mean, spread.root])
    root /= np.linalg.norm(root, axis=0)
    # Even independent effects cannot be told apart if their columns are in proportion.
    pairs = map(list, itertools.combinations(range(len(effects)), 2))
    for members in (*pairs, *structure_of(effects).by_block):
        members.sort(key=lambda k: effects[k].values is not None)
        aliased = np.abs(np.diagonal(triangle(root[:, members]))) < _ALIASED
        if aliased.any():
            *earlier, last = (effects[k] for k in members[: aliased.argmax() + 1])
            raise InputError(
                f"{_subject(last)} cannot be estimated: its column is aliased with "
                f"{', '.join(repr(each.term) for each in earlier)}. Leave it out."
            )


def _subject(slope: Grouping) -> str:
    return f"The random slope of {slope.term!r} for {slope.name!r} in the {slope.part} part"
