"""Strings and backticks in a formula. Nothing inside them is syntax."""

import keyword
import re
import unicodedata

from zijax.errors import InputError, excerpt

BACKTICK_ADVICE = "(A name with spaces or symbols goes in backticks, as in `my column`.)"
BACKTICKED = r"`(?:[^`]|``)*+`"
"""A column's name. A backtick in the name is written twice."""

_STRINGS = [rf"{mark}(?:\\.|[^\\])*?{mark}" for mark in ('"""', "'''", '"', "'")]
# An unclosed quote takes the rest of the text, which is then not searched again for each quote.
QUOTED = re.compile("|".join([BACKTICKED, *_STRINGS, r"""(?P<unclosed>[`"'].*)"""]), re.DOTALL)


def quote(name: str) -> str:
    """A column's name in backticks."""
    return f"`{name.replace('`', '``')}`"


def unquote(text: str) -> str:
    """The name that is written, with or without backticks."""
    return text[1:-1].replace("``", "`") if text.startswith("`") else text


def normalised(name: str) -> str:
    """A name as Python reads it."""
    return unicodedata.normalize("NFKC", name)


def as_code(name: str) -> str:
    """A column's name, in backticks if it needs them."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else quote(name)


def blank_quotes(text: str) -> str:
    """The text at the same length, with each string or quoted name as a run of its own mark."""

    def blank(quoted: re.Match[str]) -> str:
        if quoted["unclosed"]:
            raise InputError(
                f"Cannot read the formula {excerpt(text)}: a {quoted[0][0]} is never closed. "
                + BACKTICK_ADVICE
            )
        return quoted[0][0] * len(quoted[0])

    return QUOTED.sub(blank, text)
