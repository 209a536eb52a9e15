"""The right-hand side of a formula, multiplied out into terms.

The grammar and the order of the terms are formulaic's. Its own parser rewrites the text of code
that has backticks, and lists all nᵏ products of a power before it merges any.
"""

import itertools
import re
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple, NoReturn

from zijax.errors import InputError, excerpt
from zijax.frames.compiling import code_factor
from zijax.frames.formulas import CONSTANT, Factor, FormulaTerm, GroupTerm, Side, is_offset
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
_GROUP_ADVICE = (
    "A '|' inside brackets makes a group term, which is added on its own with '+', as in (1 | g), "
    "(1 + x | a:b), (x || a/b) or (1 | label | g)."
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


def _group_openings(waiting: Sequence[Token]) -> set[int]:
    """The place of each `(` that has a bar directly inside it. The tokens are in reverse."""
    opened, found = [], set()
    for place, (kind, text) in reversed(list(enumerate(waiting))):
        if kind != "symbol":
            continue
        if text in _CLOSING:
            opened.append(place)
        elif opened and text in _CLOSING.values():
            opened.pop()
        elif opened and text == "|" and waiting[opened[-1]].text == "(":
            found.add(opened[-1])
    return found


class _Parser:
    """Recursive descent, from the loosest operators to the tightest: `+ -`, `* /`, `:`, `**`."""

    def __init__(self, text: str, tokens: Sequence[Token], columns: Sequence[str]) -> None:
        self._text, self._columns = text, columns
        self._waiting, self._last = [_END, *reversed(tokens)], _END
        self._spellings = {normalised(name): name for name in columns} | {n: n for n in columns}
        self._factors: dict[tuple[str, bool], tuple[int, Factor]] = {}
        self._operations = self._nesting = 0
        self._group_openings = _group_openings(self._waiting)
        self.arithmetic: dict[tuple[Factor, str], None] = {}
        self.subtracted: dict[str, None] = {}
        self.groups: dict[Hashable, GroupTerm] = {}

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
            elif len(self._waiting) - 1 in self._group_openings and not (closing or subtract):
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
        """`(x | a/b)` is a group term for `a` and one for `a:b`. It adds no column to the part."""
        self._take("(")
        effects = self._sum(_intercept(), closing="|").terms
        terms = tuple(sorted(effects.values(), key=len))
        if not terms:
            self._refuse("a group term has no effects. Write (1 | g), or (0 + x | g) for a slope.")
        if any(is_offset(factor) for term in terms for factor in term):
            self._refuse("an offset is inside a group term. Add it outside, with '+'.")
        correlated, label = self._bars()
        for columns in self._groupings():
            key = frozenset(effects), frozenset(columns), correlated, label
            self.groups.setdefault(key, GroupTerm(terms, columns, correlated, label))
        return _Sum({})

    def _bars(self) -> tuple[bool, str]:
        """After `|`, `||` or `| label |`: whether the effects are correlated, and the label."""
        self._take("|")
        correlated, label = not self._take("|"), ""
        kind, text = self._waiting[-1]
        if (kind == "name" or text.isdecimal()) and self._waiting[-2] == ("symbol", "|"):
            label = self._waiting.pop().text
            self._take("|")
            if not correlated or self._take("|"):
                self._refuse(
                    f"the label {label!r} correlates a term's effects, and '||' says that they are "
                    "not correlated. Use one or the other."
                )
        return correlated, label

    def _groupings(self) -> list[tuple[str, ...]]:
        """The columns of each grouping right of the bar, up to the closing bracket."""
        found, columns, joint = [], (), ":"
        while joint and self._waiting[-1].kind == "name":
            columns = tuple(dict.fromkeys((*columns, self._waiting.pop().text)))
            if len(columns) > MAX_ORDER:
                self._refuse(f"a grouping is over the limit of {MAX_ORDER} columns.")
            if (joint := self._take(":", "/")) != ":":
                found.append(columns)
        if joint and self._waiting[-1].kind == "code":
            self._refuse(
                f"the code {excerpt(self._waiting[-1].text)} is right of a group term's bar. Write "
                "the column's name: the values of any column are taken as levels."
            )
        ends = ("", "+", "-")
        if joint or not self._take(")") or self._waiting[-1] not in [("symbol", k) for k in ends]:
            self._refuse(f"a group term cannot be read. {_GROUP_ADVICE}")
        return found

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
    return Side(tuple(terms), tuple(offsets), *doubts, tuple(parser.groups.values()))
