"""Text that is safe to print: zijax's own in ASCII, and the user's with no control characters."""

import re
import sys
import textwrap
import unicodedata
from typing import Any

WIDTH = 88

_CONTROL_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # Persian, Indic scripts and emoji are spelt with these.

_SIGNS = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "x",
    "\N{DIVISION SIGN}": "/",
    "…": "...",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "±": "+/-",
    "∞": "infinity",
    "→": "->",
    "·": "*",
    "√": "sqrt ",
    "½": "1/2",
}
_GREEK = "[\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c1\u03c3-\u03c9]"
# One or two Greek letters with their marks. Anything longer is a word of the user's.
_SYMBOL = re.compile(rf"(?<!\w){_GREEK}{{1,2}}\u0303?[₀-₉]?²?(?!\w)|(?<=\))²|[{''.join(_SIGNS)}]")
_MARKS = {"\u0303": "~", "²": "-squared", "λ": "lambda", "Λ": "Lambda"}


def _escaped(character: str) -> str:
    control = unicodedata.category(character) in _CONTROL_CATEGORIES and character not in _JOINERS
    return character.encode("unicode_escape").decode() if control else character


def visible(text: Any) -> str:
    """The text with escapes for the characters that would move the cursor or reorder a line."""
    text = str(text)
    return text if text.isprintable() else "".join(map(_escaped, text))


def _name(character: str) -> str:
    if character in _SIGNS or character in _MARKS:
        return (_SIGNS | _MARKS)[character]
    if character.isdigit():
        return str(unicodedata.digit(character))
    name = unicodedata.name(character).split()[-1]
    return name.capitalize() if character.isupper() else name.lower()


def spelt(text: str, users: str = "") -> str:
    """The text with symbols in ASCII, as `theta` for θ, but for those that are among `users`."""

    def spell(symbol: re.Match) -> str:
        if symbol[0] in users:
            return symbol[0]
        # A space parts the letters of a product.
        return "".join(
            " " * (place > 0 and character.isalpha()) + _name(character)
            for place, character in enumerate(symbol[0])
        )

    return _SYMBOL.sub(spell, text)


def printable(text: Any) -> str:
    """A name as one line, with escapes for whatever standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        return visible(text).encode(encoding, "backslashreplace").decode(encoding)
    except (LookupError, TypeError):  # Standard output may be any object.
        return visible(text)


def line(text: str, users: str = "") -> str:
    """zijax's own words, which may quote the user's, ready to print."""
    return printable(spelt(text, users))


def paragraph(text: str, users: str = "") -> str:
    """`line`, wrapped."""
    return textwrap.fill(line(text, users), WIDTH, break_on_hyphens=False)
