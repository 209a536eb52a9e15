"""Any text as LaTeX that shows it as it is, and needs no package."""

import re
import unicodedata

from zijax.results import printing

_TEXT = {
    **{character: rf"\{character}" for character in "&%$#_{}"},
    # After the \\ that ends a row, a bracket or a star would be read as its argument.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
}
_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_MATHS = {
    **{chr(code): f"\\{name}" for code, name in enumerate(_LETTERS.split(), ord("α"))},
    **{
        chr(code): f"\\{name.capitalize()}"
        for code, name in enumerate(_LETTERS.split(), ord("Α"))
        if name != "varsigma"
    },
    # TeX has no commands for the Greek letters that look like Latin ones.
    **{k: rf"\mathrm{{{v}}}" for k, v in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
    "ο": "o",
    **{digit: f"_{value}" for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{digit: f"^{value}" for value, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "\N{MICRO SIGN}": r"\mu",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "√": r"\surd",
    "ℓ": r"\ell",
}
_ACCENTS = {
    "\u0301": "acute",
    "\u0302": "hat",
    "\u0303": "tilde",
    "\u0304": "bar",
    "\u0308": "ddot",
}
_MARKED = re.compile(f".[{''.join(_ACCENTS)}]*")
_NUMBERS = re.compile(r"([(\[]?-?\d[\d.,e+\- ]*[)\]]?|edf [\d.]+)(\**)")


def _character(marked: re.Match) -> str:
    whole: str = marked[0]
    letter, *marks = unicodedata.normalize("NFD", whole)
    if letter not in _MATHS or not set(marks) <= _ACCENTS.keys():
        return "".join(_TEXT.get(each, each) for each in whole)
    symbol = _MATHS[letter]
    for mark in marks:
        symbol = rf"\{_ACCENTS[mark]}{{{symbol}}}"
    return rf"\ensuremath{{{symbol}}}"


def escaped(text: str) -> str:
    """A name or a sentence. Scripts other than Latin and Greek are left to the engine."""
    text = _MARKED.sub(_character, unicodedata.normalize("NFC", printing.visible(text)))
    return re.sub(r"([-'])(?=\1)", r"\1{}", text)  # TeX would join two into a dash or a quote.


def cell(text: str) -> str:
    """A table's entry, in which numbers have true minus signs and raised stars."""
    if not (found := _NUMBERS.fullmatch(text.strip())):
        return escaped(text.strip())
    numbers, stars = found.groups()
    return numbers.replace("-", "$-$") + (f"$^{{{stars}}}$" if stars else "")
