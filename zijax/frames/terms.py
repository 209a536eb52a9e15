"""The right-hand side of a formula, multiplied out into terms.

The grammar and the order of the terms are formulaic's. Its own parser rewrites the text of code
that has backticks, and lists all nᵏ products of a power before it merges any.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple, NoReturn

from zijax.errors import InputError, excerpt
from zijax.frames.compiling import code_factor
from zijax.frames.formulas import CONSTANT, Factor, FormulaTerm, Side, is_offset
from zijax.frames.limits import MAX_COEFFICIENTS, check_coefficients
from zijax.frames.peers import PEER_FUNCTIONS
from zijax.frames.quoting import BACKTICK_ADVICE, blank_quotes, normalised, unquote

MAX_TERMS = 2 * MAX_COEFFICIENTS
"""At any stage. It leaves room for a model of the largest size to be written as a difference."""

MAX_TOKENS = 10 * MAX_COEFFICIENTS
"""Names, calls, operators and brackets in one part: ten for each term of the largest model."""

MAX_ORDER = 20
"""Factors in one interaction. Eleven factors of two levels already have too many columns."""

MAX_NESTING = 50
"""Brackets within brackets. Each takes a few of the 1,000 frames of Python's stack."""

MAX_OPERATIONS = 300_000
"""Terms added or multiplied. `(a + … + j)**10`, with 1,023 terms, takes under 70,000."""


class Token(NamedTuple):
    """A name is without its backticks, and code without its braces. Numbers are symbols."""

    kind: Literal["name", "code", "symbol"]
    text: str


_END = Token("symbol", "")
_CLOSING = {"(": ")", "[": "]"}
_POWER_DIGITS = 18
_GROUP_OPENING = [Token("symbol", mark) for mark in "|1("]
_GROUP_ADVICE = (
    "Only random intercepts take a '|' inside brackets. Each is added as (1 | g), (1 | a:b) or "
    "(1 | a/b) for columns of the data, and they need fit_bayes."
)

_START = re.compile(r"(?P<word>[\w.]+|`+)|\*\*|::|%in%|\S")
_NUMBER = re.compile(r"[0-9.]+")
_SUFFIX = re.compile(r"[(\[]|\.\w+")
_BRACKET = re.compile(r"[][(){}]")


def tokenise(text: str) -> Iterator[Token]:
    """The tokens in order. A name becomes code if a call, index or method follows it at once."""
    blank, end = blank_quotes(text), 0

    def closed(opening: int) -> int:
        depth = 0
        for bracket in _BRACKET.finditer(blank, opening):
            depth += 1 if bracket[0] in "([{" else -1
            if not depth:
                if blank[opening] + bracket[0] in ("()", "[]", "{}"):
                    return bracket.end()
                break
        raise InputError(f"The brackets in the formula {excerpt(text)} do not match.")

    while found := _START.search(blank, end):
        start, end = found.span()
        if found[0] == "{":
            end = closed(start)
            yield Token("code", text[start + 1 : end - 1])
        elif found["word"] and not _NUMBER.fullmatch(found[0]):
            while suffix := _SUFFIX.match(blank, end):
                end = closed(end) if suffix[0] in "([" else suffix.end()
            if end == found.end():
                yield Token("name", unquote(text[start:end]))
            else:
                yield Token("code", text[start:end])
        else:
            yield Token("symbol", found[0])


class _Sum(NamedTuple):
    """Terms in order, each under the set of its factors' numbers."""

    terms: dict[frozenset[int], FormulaTerm]
    has_dot: bool = False

    @property
    def single(self) -> FormulaTerm:
        """The term, if just one was written."""
        return next(iter(self.terms.values())) if len(self.terms) == 1 and not self.has_dot else ()


def _intercept() -> _Sum:
    return _Sum({frozenset(): ()})


class _Parser:
    """Recursive descent, from the loosest operators to the tightest: `+ -`, `* /`, `:`, `**`."""

    def __init__(self, text: str, tokens: Sequence[Token], columns: Sequence[str]) -> None:
        self._text, self._columns = text, columns
        self._waiting, self._last = [_END, *reversed(tokens)], _END
        self._spellings = {normalised(name): name for name in columns} | {n: n for n in columns}
        self._factors: dict[tuple[str, bool], tuple[int, Factor]] = {}
        self._operations = self._nesting = 0
        self.arithmetic: dict[tuple[Factor, str], None] = {}
        self.subtracted: dict[str, None] = {}
        self.groups: dict[tuple[str, ...], None] = {}

    def terms(self) -> list[FormulaTerm]:
        """Every term, offsets included."""
        return list(self._sum(_intercept(), closing="").terms.values())

    def _take(self, *symbols: str) -> str:
        """The next token if it is one of these, and otherwise nothing."""
        kind, text = self._waiting[-1]
        if kind != "symbol" or text not in symbols:
            return ""
        self._last = self._waiting.pop()
        return text

    def _refuse(self, problem: str) -> NoReturn:
        raise InputError(f"In {excerpt(self._text)}, {problem}")

    def _unexpected(self, wanted: str) -> NoReturn:
        kind, text = self._waiting[-1]
        if (kind, text) == ("symbol", "|"):
            self._refuse(f"'|' cannot be used here. {_GROUP_ADVICE}")
        if (kind, text) == ("symbol", "::"):
            advice = PEER_FUNCTIONS.get(self._waiting[-2].text.partition("(")[0], "")
            self._refuse(f"'::' names a package of R's. Leave the package out. {advice}".strip())
        after = "" if self._last is _END else f" after {excerpt(self._last.text)}"
        found = "the end" if self._waiting[-1] is _END else excerpt(text)
        raise InputError(
            f"Cannot read the formula {excerpt(self._text)}: expected {wanted}{after}, not "
            f"{found}. {BACKTICK_ADVICE}"
        )

    def _spend(self, operations: int) -> None:
        self._operations += operations
        if self._operations > MAX_OPERATIONS:
            self._refuse(
                f"multiplying out the terms takes over {MAX_OPERATIONS:,} steps, which is the "
                "limit. Use fewer interactions."
            )

    def _check_count(self, count: int) -> None:
        if count > MAX_TERMS:
            self._refuse(
                f"there are over {MAX_TERMS:,} terms, and the limit is {MAX_COEFFICIENTS:,} "
                "coefficients. Use fewer columns or interactions."
            )

    def _add(self, total: _Sum, more: _Sum) -> _Sum:
        """The union. It reuses `total`, so that a long sum is not copied for each term."""
        self._spend(len(more.terms))
        for key, term in more.terms.items():
            total.terms.setdefault(key, term)
        self._check_count(len(total.terms))
        return _Sum(total.terms, total.has_dot or more.has_dot)

    def _remove(self, total: _Sum, less: _Sum) -> None:
        self._spend(len(less.terms))
        for key, term in less.terms.items():
            if any(map(is_offset, term)):
                self._refuse("an offset is subtracted. Write '+ offset(-x)'.")
            if total.terms.pop(key, None) is None:
                self.subtracted |= {factor.text: None for factor in term if not factor.is_code}

    def _multiply(self, left: _Sum, right: _Sum) -> _Sum:
        self._spend(len(left.terms) * len(right.terms))
        products: dict[frozenset[int], FormulaTerm] = {}
        for first_key, first in left.terms.items():
            for second_key, second in right.terms.items():
                if (key := first_key | second_key) not in products:
                    if len(key) > MAX_ORDER:
                        self._refuse(f"an interaction is over the limit of {MAX_ORDER} factors.")
                    self._spend(len(key) // 2)
                    products[key] = tuple(dict.fromkeys(first + second))
            self._check_count(len(products))
        return _Sum(products, left.has_dot or right.has_dot)

    def _interact(self, left: _Sum, right: _Sum) -> _Sum:
        """A product that was written. Sums may overlap, as in `(a + b):(a + b)`, and mean it."""
        for one, other in ((left, right), (right, left)):
            if one.single and not other.has_dot:
                present = frozenset().union(*other.terms)
                for factor in one.single:
                    if self._number(factor) in present:
                        self.arithmetic[factor, "{}**2"] = None
        return self._multiply(left, right)

    def _nest(self, outer: _Sum, inner: _Sum) -> _Sum:
        common = _intercept()
        for key, term in outer.terms.items():
            common = self._multiply(common, _Sum({key: term}))
        if outer == _intercept():
            self.arithmetic |= {(factor, "1/{}"): None for factor in inner.single}
        return self._add(outer, self._multiply(common, inner))

    def _sum(self, total: _Sum, closing: str) -> _Sum:
        while True:
            subtract = False
            while sign := self._take("+", "-"):
                subtract ^= sign == "-"
            if self._take("0"):
                if self._take("*", "/", "%in%", ":", "**", "^"):
                    self._refuse_number()
                operand, subtract = _intercept(), not subtract
            elif self._waiting[-3:] == _GROUP_OPENING and not (closing or subtract):
                operand = self._group()
            else:
                operand = self._product()
            if subtract:
                self._remove(total, operand)
            else:
                total = self._add(total, operand)
            if self._waiting[-1] == ("symbol", closing):
                return total
            if self._waiting[-1] not in (("symbol", "+"), ("symbol", "-")):
                self._unexpected("an operator such as '+'")

    def _group(self) -> _Sum:
        """`(1 | a/b)` is a random intercept for `a` and one for `a:b`. It adds no column."""
        del self._waiting[-3:]
        columns, joint = (), ":"
        while joint and self._waiting[-1].kind == "name":
            columns = (*columns, self._waiting.pop().text)
            if (joint := self._take(":", "/")) != ":":
                self.groups[columns] = None
        if joint or not self._take(")") or self._waiting[-1].text not in ("", "+", "-"):
            self._refuse(f"a random effect cannot be read. {_GROUP_ADVICE}")
        return _Sum({})

    def _product(self) -> _Sum:
        left = self._interaction()
        while operator := self._take("*", "/", "%in%"):
            right = self._interaction()
            if operator == "*":
                products = self._interact(left, right)
                left = self._add(self._add(left, right), products)
            else:
                left = self._nest(left, right) if operator == "/" else self._nest(right, left)
        return left

    def _interaction(self) -> _Sum:
        left = self._power()
        while self._take(":"):
            left = self._interact(left, self._power())
        return left

    def _power(self) -> _Sum:
        base = result = self._operand()
        if not self._take("**", "^"):
            return base
        if (power := self._exponent()) > 1:
            self.arithmetic |= {(factor, f"{{}}**{power}"): None for factor in base.single}
        for _ in range(power - 1):
            previous, result = result, self._multiply(result, base)
            if list(result.terms.values()) == list(previous.terms.values()):
                break
        return result

    def _exponent(self) -> int:
        bracket, digits = self._take("("), self._waiting[-1].text
        is_whole = digits.isdecimal() and len(digits) <= _POWER_DIGITS and self._take(digits)
        if not is_whole or not int(digits) or (bracket and not self._take(")")):
            self._refuse(
                "a power is the highest order of interaction, and must be a positive whole "
                "number. Put arithmetic in I(...), as in I(x**0.5)."
            )
        return int(digits)

    def _operand(self) -> _Sum:
        if opening := self._take(*_CLOSING):
            self._nesting += 1
            if self._nesting > MAX_NESTING:
                self._refuse(f"brackets are nested over the limit of {MAX_NESTING} deep.")
            inside = self._sum(_Sum({}), _CLOSING[opening])
            self._take(_CLOSING[opening])
            self._nesting -= 1
            return inside
        if self._take("1"):
            return _intercept()
        if self._take("."):
            self._check_count(len(self._columns))
            self._spend(len(self._columns))
            return self._main_effects([Factor(name, False) for name in self._columns], has_dot=True)
        kind, text = self._waiting[-1]
        if kind == "symbol":
            if text.replace(".", "").isdecimal():
                self._refuse_number()
            self._unexpected("a term")
        self._last = self._waiting.pop()
        if kind == "code":
            return self._main_effects([code_factor(text)])
        # `. - âge` must remove the column however its accent is encoded.
        name = self._spellings.get(text, self._spellings.get(normalised(text), text))
        return self._main_effects([Factor(name, False)])

    def _refuse_number(self) -> NoReturn:
        self._refuse("a term has a number in it. Put arithmetic in I(...).")

    def _known(self, factor: Factor) -> tuple[int, Factor]:
        """A factor's number, and its first spelling: `{x}` is `x`."""
        text = factor.spelling or factor.text
        key = (text, factor.is_code and not text.isidentifier())
        return self._factors.setdefault(key, (len(self._factors), factor))

    def _number(self, factor: Factor) -> int:
        return self._known(factor)[0]

    def _main_effects(self, factors: Sequence[Factor], *, has_dot: bool = False) -> _Sum:
        known = map(self._known, factors)
        return _Sum({frozenset([number]): (factor,) for number, factor in known}, has_dot)


def parse_side(text: str, columns: Sequence[str]) -> Side:
    """One part's terms, by degree and then as written, and its offsets. `.` is the `columns`."""
    if text == "1":
        return CONSTANT
    if not text:
        raise InputError("A part of the formula is empty. Write 1 for a constant.")
    tokens = tuple(itertools.islice(tokenise(text), MAX_TOKENS + 1))
    if len(tokens) > MAX_TOKENS:
        raise InputError(
            f"The formula {excerpt(text)} is over the limit of {MAX_TOKENS:,} names and operators."
        )
    return _parse(text, tokens, tuple(columns) if ("symbol", ".") in tokens else ())


@lru_cache(maxsize=256)
def _parse(text: str, tokens: tuple[Token, ...], columns: tuple[str, ...]) -> Side:
    if len(set(tokens)) > MAX_TERMS:
        raise InputError(
            f"In {excerpt(text)}, there are over {MAX_TERMS:,} variables, and the limit is "
            f"{MAX_COEFFICIENTS:,} coefficients."
        )
    parser = _Parser(text, tokens, columns)
    terms, offsets = [], []
    for term in sorted(parser.terms(), key=len):
        if not any(map(is_offset, term)):
            terms.append(term)
        elif len(term) == 1:
            offsets.append(term[0])
        else:
            raise InputError(
                f"In {excerpt(text)}, an offset is part of an interaction. Add it with '+'."
            )
    count = len(terms) + len(offsets)
    check_coefficients(count, f"There are that many terms in {excerpt(text)}.")
    doubts = tuple(parser.arithmetic), tuple(parser.subtracted)
    return Side(tuple(terms), tuple(offsets), *doubts, tuple(parser.groups))
