"""Fuzz the formula layer: `python scripts/fuzz_formulas.py --seconds 180 --seed 0`.

Formulas come from the grammar, or by mutating the tokens of one that did. Each must give a design
or an `InputError`, and quickly. A design must be formulaic's own, be rebuilt on new rows, and stay
the same when the columns have awkward names. The exit status is 1 if any formula fails.

A formula is run as Python, so every word comes from the harmless lists here.
"""

import argparse
import random
import re
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames import Dataset, from_formula
from zijax.frames.quoting import quote
from zijax.models.resolve import make_model

ROWS, CPU_SECONDS_EACH = 48, 3.0
NUMBERS, CATEGORIES = ["x", "z", "t"], ["g", "h"]
CALLS = [
    *("log(t)", "np.exp(N)", "I(N ** 2)", "I(N * N - 1)", "{N + N}", "scale(N)", "center(N)"),
    *("poly(N, 2)", "bs(N, df=4)", "bs(N, df=4, include_intercept=True)", "cr(N, df=3)"),
    *("cc(N, df=3)", "C(F)", "C(k)", "C(F, Sum)", "C(g, Treatment('b'))", "C(k, contr.poly)"),
    *("I(N > 0.5)", "I(g.isin(['a', 'x']))", "np.where(h == 'u', N, 0)", "N.clip(0, 1)"),
]
WORDS = [
    *NUMBERS,
    *CATEGORIES,
    *("y", "k", "flag", "`x`", "`g`", "'a'", "'x'", "0", "1", "2", "3", "0.5", "True", "None"),
    *("C", "I", "Q", "log", "scale", "poly", "bs", "cr", "cc", "offset", "Sum", "df", "knots"),
    *("levels", "degree", "ns", "lambda", "if", "else", "for", "in", "not"),
]
MARKS = [*"+-*/:^|~.,()[]{}=<>&%@#'\"`\\ \n\0é", "**", "%in%", "==", "::", "()", "[]", "..."]
AWKWARD = [
    *("a b", "a.b", "a:b", "a[0]", "(a", "it's", 'say "a"', "a|b", "a~b", "#a", "class", "2nd"),
    *("ﬁ", "fi", "µ", "μ", "x²", "C", "np", "offset", "Intercept", "1", "0", ".", "a`b", "a\\"),
    *("log(t)", "Sum", "a", "b", "e", "", "a\nb", "{a}", "True", "%in%", " a"),
]
TOKEN = re.compile(r"'\w*'|np\.\w+|contr\.\w+|\.isin|\.clip|\d\.\d|\w+|\*\*|%in%|==|\S")
COLUMN = re.compile(r"(?<![\w'.])[yxztghk](?![\w'])")
# Python's own arithmetic has no limit, as in 3**3**3**3.
POWER_OF_A_NUMBER = re.compile(r"\d[\s)]*\*\*")

# formulaic has no offsets, misreads backticks, needs the response for a dot, and has 1:x ≠ x.
# It also takes the mixed numbers and booleans of x.clip(0, flag) for categories.
NOT_COMPARABLE = re.compile(r"[|`]|offset|clip.*flag|(?<!\w)\.(?!\w)|\b1[ )]*[*/:%]|[*/:%][ (]*1\b")
# The grammar can write these, and they are rightly refused.
EXPECTED_REFUSAL = re.compile(
    r"limit|two random|twice|cannot be estimated|no effects|used with both"
)


class TooSlow(BaseException):
    """It is no `Exception`, so that the code under test cannot catch it."""


def make_frame() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.poisson(2, ROWS),
            "x": rng.normal(size=ROWS),
            "z": rng.normal(size=ROWS),
            "t": rng.uniform(0.5, 3, ROWS),
            "k": rng.integers(1, 4, ROWS),
            "g": rng.choice(["b", "c", "a"], ROWS),
            "h": rng.choice(["u", "v"], ROWS),
            "flag": rng.random(ROWS) < 0.5,
        }
    )


FRAME, MODEL = make_frame(), make_model("poisson", "mixture")


def expression(rng: random.Random, depth: int) -> str:
    if depth == 0 or rng.random() < 0.25:
        if rng.random() < 0.6:
            return rng.choice([*NUMBERS, *CATEGORIES, "flag"])
        choices = {"N": NUMBERS, "F": CATEGORIES}
        return re.sub(r"\b[NF]\b", lambda slot: rng.choice(choices[slot[0]]), rng.choice(CALLS))
    left, right = expression(rng, depth - 1), expression(rng, depth - 1)
    operator = rng.choice([" + "] * 4 + [":", ":", " * ", " * ", " / ", " - ", " %in% ", "**", "^"])
    if operator in ("**", "^"):
        return f"({left} + {right}){operator}{rng.randint(1, 3)}"
    return f"({left}{operator}{right})" if rng.random() < 0.4 else left + operator + right


def group_term(rng: random.Random) -> str:
    effects = rng.choice(["", "", "0 + ", "1 + "]) + rng.choice(["1", expression(rng, 1)])
    bar, grouping = rng.choice(["|", "|", "||", "| p |"]), rng.choice(["g", "k", "g:h", "k/h"])
    return f"({effects} {bar} {grouping})"


def from_grammar(rng: random.Random) -> str:
    before = rng.choice(["", "", "", "0 + ", "-1 + ", "1 + "])
    after = rng.choice(["", "", "", " - 1", " + 0", " + 1"])
    groups = "".join(f" + {group_term(rng)}" for _ in range(rng.choice([0, 0, 0, 1, 2])))
    return f"y ~ {before}{expression(rng, rng.randint(0, 3))}{after}{groups}"


def mutated(rng: random.Random) -> str:
    tokens = TOKEN.findall(from_grammar(rng))
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(tokens) + 1)
        added = rng.choice([[], [rng.choice(WORDS)], [rng.choice(MARKS)], tokens[at - 3 : at]])
        tokens[at : at + rng.choice([0, 1, 1, 2])] = added
    text = ""
    for token in tokens:
        # Two words never join, so no name can arise that is not listed.
        text += " " * (text[-1:].isalnum() and token[0].isalnum()) + token
    return mutated(rng) if POWER_OF_A_NUMBER.search(text) else text


def same_span(first: np.ndarray, second: np.ndarray) -> bool:
    matrices = [first, second, np.hstack([first, second])]
    return len({np.linalg.matrix_rank(each, 1e-9) for each in matrices}) == 1


def check_against_formulaic(formula: str, dataset: Dataset) -> None:
    try:
        expected: Any = formulaic.model_matrix(formula.partition("~")[2], FRAME)
        names, values = tuple(expected.columns), expected.to_numpy(float)
    except Exception:
        return  # It refuses some that have a meaning, such as `(x - x) / g` and `log(t).abs()`.
    if re.search(r"\bc[rc]\(", formula):
        # formulaic keeps the column that an intercept makes redundant.
        assert same_span(dataset.designs["base"], values), "the span is not formulaic's"
    else:
        assert dataset.terms["base"] == names, "the names are not formulaic's"
        assert np.allclose(dataset.designs["base"], values), "the values are not formulaic's"


def columns(dataset: Dataset) -> np.ndarray:
    """The base design, and the groups' codes and slopes."""
    arrays = [array for each in dataset.groups for array in (each.codes, each.values)]
    return np.column_stack([dataset.designs["base"], *(a for a in arrays if a is not None)])


def check_renamed(formula: str, dataset: Dataset, rng: random.Random) -> None:
    names = dict(zip("yxztghk", rng.sample(AWKWARD, 7), strict=True))
    frame = FRAME.rename(columns=names)
    formula = COLUMN.sub(lambda name: quote(names[name[0]]), formula)
    renamed, design = from_formula(MODEL, formula, frame, with_groups=True), columns(dataset)
    assert np.array_equal(columns(renamed), design), f"it differs under the names {names}"
    rebuilt = columns(renamed.recipe.build(frame[5:9]))
    assert np.allclose(rebuilt, design[5:9]), f"new rows differ under the names {names}"


def check(formula: str, rng: random.Random, *, valid: bool) -> str:
    """The outcome, unless the formula fails."""
    try:
        dataset = from_formula(MODEL, formula, FRAME, with_groups=True)
    except InputError as error:
        if valid and not EXPECTED_REFUSAL.search(str(error)):
            raise
        return "refused"
    if not NOT_COMPARABLE.search(formula):
        check_against_formulaic(formula, dataset)
    if valid:
        check_renamed(formula, dataset, rng)
    return "built"


def interrupt(*_: Any) -> None:
    raise TooSlow


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180, help="of CPU time")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, outcomes = random.Random(arguments.seed), Counter[str]()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, interrupt)
    deadline = time.process_time() + arguments.seconds
    while time.process_time() < deadline:
        valid = rng.random() < 0.1
        formula = from_grammar(rng) if valid else mutated(rng)
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_EACH)
        try:
            outcome = check(formula, rng, valid=valid)
        except (Exception, TooSlow) as error:
            outcome, place = "failed", traceback.extract_tb(error.__traceback__)[-1]
            print(f"{formula!r}\n    {error!r:.300} in {place.name}")
        signal.setitimer(signal.ITIMER_PROF, 0)
        outcomes[f"{'grammar' if valid else 'mutation'}: {outcome}"] += 1
    print(dict(sorted(outcomes.items())))
    return any("failed" in outcome for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main())
