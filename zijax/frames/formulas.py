"""The text of a formula, as responses, terms and offsets."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from zijax.errors import InputError

BACKTICK_ADVICE = "(A name with spaces or symbols goes in backticks, as in `my column`.)"
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")


class Factor(NamedTuple):
    """A column's name, or Python code."""

    text: str
    is_code: bool


Term = tuple[Factor, ...]
"""A product of factors. The intercept has none."""


class Side(NamedTuple):
    """The right-hand side of one part."""

    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]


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
    left, *right = _split(formula, "~")
    if len(right) != 1:
        raise InputError(f"The formula {formula!r} must have one '~', as in 'y ~ x | z'.")
    base, *zero = _split(right[0], "|")
    if len(zero) > 1:
        raise InputError(
            f"The formula {formula!r} has more than one '|'. Give other parts their terms with "
            "dispersion=, tau= or parts=."
        )
    responses = tuple(map(_response, _split(left, "+"))) if left else ()
    if len(set(responses)) < len(responses):
        repeated = next(each for each in responses if responses.count(each) > 1)
        raise InputError(f"The formula has the response {repeated.text!r} more than once.")
    return Formula(responses, base, zero[0] if zero else None)


def one_sided(formula: Any, part: str) -> str:
    """The terms of a formula such as `~ x`."""
    pieces = _split(formula, "~") if isinstance(formula, str) else []
    if not pieces or pieces[:-1] not in ([], [""]):
        found = repr(formula) if isinstance(formula, str) else type(formula).__name__
        raise InputError(f"The {part} part takes a one-sided formula such as '~ x', not {found}.")
    return pieces[-1]


def expand_dot(text: str, columns: Sequence[str]) -> str:
    """Put the sum of the columns in place of each `.` term."""
    total = f"({' + '.join(f'`{name}`' for name in columns)})" if columns else "1"
    for dot in reversed(list(_DOT.finditer(_blank_quotes(text)))):
        text = text[: dot.start()] + total + text[dot.end() :]
    return text


@lru_cache(maxsize=256)
def parse_side(text: str) -> Side:
    """The terms of one part, by degree and then as written, and its offsets."""
    if text == "1":
        return CONSTANT
    if not text:
        raise InputError("A part of the formula is empty. Write 1 for a constant.")
    terms, offsets = [], []
    for term in _parse_terms(text):
        if not any(map(is_offset, term)):
            terms.append(term)
        elif len(term) == 1:
            offsets.append(term[0])
        else:
            raise InputError(f"In {text!r}, an offset is part of an interaction. Add it with '+'.")
    if re.search(r"-\s*offset\(", _blank_quotes(text)):
        raise InputError(f"In {text!r}, an offset is subtracted. Write '+ offset(-x)'.")
    return Side(tuple(terms), tuple(offsets))


def _parse_terms(text: str) -> list[Term]:
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos import tokenize

    try:
        for token in tokenize(text):
            if token.kind is token.Kind.OPERATOR and "|" in token.token:
                raise InputError(
                    f"In {text!r}, '|' cannot be used here. It only separates the base part from "
                    "the zero part. Random intercepts such as (1 | g) need fit_bayes."
                )
        parsed: Any = DefaultFormulaParser().get_terms(text)
        ordered: Any = SimpleFormula(list(parsed.root))
    except (FormulaicError, SyntaxError, KeyError, RecursionError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"Cannot read the formula {text!r}: {reason} {BACKTICK_ADVICE}") from error
    terms = []
    for term in ordered:
        factors = [each for each in term.factors if each.eval_method.value != "literal"]
        if any(each.expr != "1" for each in term.factors if each not in factors):
            raise InputError(f"In {text!r}, a term has a number in it. Put arithmetic in I(...).")
        terms.append(
            tuple(Factor(each.expr, each.eval_method.value == "python") for each in factors)
        )
    return terms


def is_offset(factor: Factor) -> bool:
    return factor.is_code and factor.text.startswith("offset(")


def _response(text: str) -> Factor:
    if not text:
        raise InputError("The left side of the formula has a '+' with no response beside it.")
    if text.startswith("cbind("):
        raise InputError(
            "cbind() is not supported. Give a binomial's successes as the response and their "
            "total as trials=, or write several responses as 'y1 + y2'."
        )
    if name := _NAME.fullmatch(text):
        return Factor(name[1] or name[2], False)
    return Factor(text[1:-1] if text[0] + text[-1] == "{}" else text, True)


def _blank_quotes(text: str) -> str:
    return QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)


def _split(text: str, separator: str) -> list[str]:
    """Split wherever the separator is outside brackets, quotes and backticks."""
    pieces, start, depth = [], 0, 0
    for mark in re.finditer(r"[][(){}~|+]", _blank_quotes(text)):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if depth < 0:
            break
        if mark[0] == separator and depth == 0:
            pieces.append(text[start : mark.start()].strip())
            start = mark.end()
    if depth:
        raise InputError(f"The brackets in the formula {text!r} do not match.")
    return [*pieces, text[start:].strip()]
