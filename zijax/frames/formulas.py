"""The text of a formula, as its responses and the text of each part."""

import re
from collections import Counter
from typing import Any, NamedTuple

from zijax.errors import InputError, excerpt
from zijax.frames.peers import PEER_FUNCTIONS
from zijax.frames.quoting import BACKTICKED, as_code, blank_quotes, unquote

MAX_LENGTH = 200_000
"""Characters right of the `~`: 100 for each of the most coefficients that a model can have."""

NAME = re.compile(rf"{BACKTICKED}|[^\W\d][\w.]*")


class Factor(NamedTuple):
    """A column's name, or Python code."""

    text: str
    """What its coefficients are named after."""
    is_code: bool
    spelling: str = ""
    """The code, if it differs from `text`: there, the names `ﬁ` and `fi` look alike."""

    @property
    def source(self) -> str:
        """The factor as Python code."""
        return self.spelling or (self.text if self.is_code else as_code(self.text))


FormulaTerm = tuple[Factor, ...]
"""A product of factors. The intercept has none."""


class GroupTerm(NamedTuple):
    """`(terms | columns)`, for one grouping. `(1 | a/b)` is two of them."""

    terms: tuple[FormulaTerm, ...]
    columns: tuple[str, ...]
    """`a:b` is `("a", "b")`."""
    correlated: bool = True
    """False for `||`."""
    label: str = ""
    """The `p` of `(1 | p | g)`. Terms with the same one are correlated with each other."""

    @property
    def name(self) -> str:
        """The grouping as a formula writes it."""
        return ":".join(self.columns)


class Side(NamedTuple):
    """The right-hand side of one part."""

    terms: tuple[FormulaTerm, ...]
    offsets: tuple[Factor, ...]
    arithmetic: tuple[tuple[Factor, str], ...] = ()
    """What looks like arithmetic on a factor, such as `x**2`, but gives only the factor."""
    subtracted: tuple[str, ...] = ()
    """The names that follow a `-`, and removed nothing."""
    groups: tuple[GroupTerm, ...] = ()

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Those of the terms and the offsets, with repeats. Group terms have their own."""
        return tuple(factor for term in (*self.terms, self.offsets) for factor in term)


CONSTANT = Side(((),), ())


class Formula(NamedTuple):
    """A whole formula, with its right-hand sides still as text."""

    responses: tuple[Factor, ...]
    base: str
    zero: str | None


def split_formula(formula: Any) -> Formula:
    """Split `y ~ base | zero`. The left side and the zero part are optional."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x | z', not {type(formula).__name__}."
        )
    left, *right = _split_at_tilde(formula)
    if len(right) != 1:
        raise InputError(f"The formula {excerpt(formula)} must have one '~', as in 'y ~ x | z'.")
    base, *zero = _split(right[0], "|")
    if len(zero) > 1:
        raise InputError(
            f"The formula {excerpt(formula)} has more than one '|'. Give other parts their terms "
            "with dispersion=, tau= or parts=."
        )
    responses = tuple(map(_response, _split(left, "+"))) if left else ()
    for response, count in Counter(responses).items():
        if count > 1:
            raise InputError(f"The formula has the response {response.text!r} more than once.")
    return Formula(responses, base, zero[0] if zero else None)


def one_sided(formula: Any, part: str) -> str:
    """The terms of a formula such as `~ x`."""
    pieces = _split_at_tilde(formula) if isinstance(formula, str) else []
    if not pieces or pieces[:-1] not in ([], [""]):
        found = excerpt(formula) if isinstance(formula, str) else type(formula).__name__
        raise InputError(f"The {part} part takes a one-sided formula such as '~ x', not {found}.")
    return pieces[-1]


def is_offset(factor: Factor) -> bool:
    return factor.is_code and factor.text.startswith("offset(")


def _response(text: str) -> Factor:
    if not text:
        raise InputError("The left side of the formula has a '+' with no response beside it.")
    if text.startswith("cbind("):
        raise InputError(f"cbind() is not supported. {PEER_FUNCTIONS['cbind']}")
    if NAME.fullmatch(text):
        return Factor(unquote(text), False)
    return Factor(text[1:-1] if text[0] + text[-1] == "{}" else text, True)


def _split_at_tilde(formula: str) -> list[str]:
    # The left side has no limit, since a batch can name any number of responses.
    if len(formula) > MAX_LENGTH:
        length = len(formula.rpartition("~")[2])
        if length <= MAX_LENGTH:  # The last `~` may be in a name, or in code.
            length = len(formula) - blank_quotes(formula).find("~") - 1
        if length > MAX_LENGTH:
            raise InputError(
                f"The terms of the formula take {length:,} characters, and the limit is "
                f"{MAX_LENGTH:,}. Use '.' for the other columns, or give the design as an array."
            )
    return _split(formula, "~")


def _split(text: str, separator: str) -> list[str]:
    """Split wherever the separator is outside brackets, quotes and backticks."""
    pieces, start, depth = [], 0, 0
    for mark in re.finditer(rf"[][(){{}}{separator}]", blank_quotes(text)):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if depth < 0:
            break
        if mark[0] == separator and depth == 0:
            pieces.append(text[start : mark.start()].strip())
            start = mark.end()
    if depth:
        raise InputError(f"The brackets in the formula {excerpt(text)} do not match.")
    return [*pieces, text[start:].strip()]
