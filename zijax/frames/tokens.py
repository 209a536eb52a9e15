"""The right-hand side of a formula, cut into names, Python code, numbers and operators."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from zijax.errors import InputError, excerpt
from zijax.frames.quoting import blank_quotes, unquote

_START = re.compile(r"(?P<word>[\w.]+|`+)|\*\*|::|%in%|\S")
_NUMBER = re.compile(r"[0-9.]+")
_SUFFIX = re.compile(r"[(\[]|\.\w+")
_BRACKET = re.compile(r"[][(){}]")


class Token(NamedTuple):
    """A name is without its backticks, and code without its braces. Numbers are symbols."""

    kind: Literal["name", "code", "symbol"]
    text: str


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
