"""zijax's own text prints anywhere, and the user's cannot take over a terminal."""

import ast
import io
import sys
from pathlib import Path

import numpy as np
import pytest

import zijax as zj
from tests.batches import quietly
from tests.inference.samples import frame
from zijax.engine.batch import Outcome
from zijax.results import printing

HOSTILE = "b\n\x1b[2J\u202e"
ESCAPED = r"b\n\x1b[2J\u202e"
SPELLINGS = ("printing.py", "latex.py")


def printed_literals():
    """The package's strings, but for docstrings, errors, patterns and the tables of spellings."""
    for path in Path(zj.__file__).parent.rglob("*.py"):
        if (source := path.read_text("utf-8")).isascii() or path.name in SPELLINGS:
            continue
        nodes = list(ast.walk(ast.parse(source)))
        skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            pattern = isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "compile"
            if pattern or isinstance(node, ast.Raise):
                skipped.update(map(id, ast.walk(node)))
        constants = (n for n in nodes if isinstance(n, ast.Constant) and id(n) not in skipped)
        yield from (each.value for each in constants if isinstance(each.value, str))


def test_every_symbol_that_zijax_prints_has_a_spelling():
    assert [text for text in printed_literals() if not printing.spelt(text).isascii()] == []


def test_symbols_are_spelt_and_the_users_words_are_not():
    assert printing.spelt("χ², φψ, τ₂ ≥ 1 − π̃₀") == "chi-squared, phi psi, tau2 >= 1 - pi~0"
    for words in ["Αθήνα", "ΑΒΓ", "dose_μg", "m²", "âge", "東京"]:
        assert printing.line(words) == words
    assert printing.spelt("θ for g[T.≥60]", users="g[T.≥60]") == "theta for g[T.≥60]"


def test_a_note_on_the_dispersion_is_ascii():
    y = np.random.default_rng(0).binomial(6, 0.5, 400)
    fit = quietly(zj.fit, "y ~ 1", {"y": y}, family="negbin", inflation="none")
    assert "theta runs to infinity" in fit.notes[0]
    assert f"{fit.summary()} {fit} {fit.notes}".isascii()


def test_names_that_standard_output_cannot_encode_are_escaped(monkeypatch):
    fit = zj.fit("y ~ x + g", frame().replace({"g": {"b": "é東"}}))
    assert "g[T.é東]" in str(fit.summary())
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(fit.summary(), flush=True)
    assert r"g[T.é\u6771]" in stream.buffer.getvalue().decode("cp1252")


def hostile_fit():
    return zj.fit("y ~ x + g", frame().replace({"g": {"b": HOSTILE}}))


def two_replicates(fit):
    values, zeros = np.tile(fit.params, (2, 1)), np.zeros(2, int)
    outcome = Outcome(values, abs(values), zeros, zeros, zeros, zeros, np.isnan(values), zeros)
    return zj.studies.BootstrapResult(fit, "case", 0, np.arange(2), outcome)


def assert_escaped(text):
    assert ESCAPED in text
    assert text.isascii() and text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "show",
    [
        lambda: str(hostile_fit().summary()),
        lambda: hostile_fit().summary()._repr_html_(),
        lambda: repr(two_replicates(hostile_fit())),
        lambda: repr(
            zj.studies.study(
                "~ 1",
                params={"base": [1]},
                inflation="none",
                models={HOSTILE: {}},
                sizes=30,
                replicates=5,
                seed=0,
            )
        ),
    ],
)
def test_control_characters_are_escaped(show):
    assert_escaped(show())
