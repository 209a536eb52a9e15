"""Several fits side by side, as text, HTML and LaTeX."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from tests.bayes import samples as posteriors
from tests.inference.samples import (
    BOTH,
    chemists,
    chemists_fit,
    frame,
    quietly,
    separated,
    unfinished,
)
from tests.mixed.shared_fits import at_parameters, intercepts, plain
from tests.smooths import curved_data
from zijax.results import latex
from zijax.results.summary import Summary

AWKWARD = ["[a]_b 5% & <i>", "*\\input{x} ^~ $#|", 'two\nlines -- "q" `', "Δθ² ά π̃₀ Αο é ≥ µ"]


def html_rows(table):
    """What a browser would show. The parser refuses any markup that is not escaped."""
    rows = ElementTree.fromstring(table.to_html()).iter("tr")
    return [(row[0].tag, ["".join(cell.itertext()).strip() for cell in row]) for row in rows]


def cells_of(fits, **options):
    """By section and label. What goes under a term has its label and a dot."""
    cells, section, last = {}, "", ""
    for tag, (label, *row) in html_rows(zj.regression_table(fits, **options)):
        if tag == "th":
            section = label
        else:
            last = label or f"{last}."
            cells[section, last] = row
    return cells


def awkward_table():
    data = frame().assign(g=np.resize(["!", *AWKWARD], 400))
    fit = zj.fit("y ~ g", data)
    arrays = zj.fit_arrays(data.y, pd.DataFrame({AWKWARD[0]: 1.0, AWKWARD[1]: data.x}))
    return zj.regression_table(dict(zip(AWKWARD, [fit, arrays] * 2, strict=True)), stars=True)


def test_the_cells_are_the_fits_own_numbers():
    none, mixture = chemists_fit("none"), chemists_fit()
    cells = cells_of([none, mixture], stars=True)
    # R's glm gives -0.185 (0.040) and -0.152 (p = 0.013) for the plain Poisson fit.
    assert cells["base", "kid5"] == ["-0.185***", f"{mixture.params['base', 'kid5']:.3f}***"]
    assert cells["base", "kid5."] == ["(0.040)", f"({mixture.bse['base', 'kid5']:.3f})"]
    assert cells["base", "mar[T.Single]"] == ["-0.152*", f"{mixture.params.iloc[2]:.3f}*"]
    assert cells["zero", "ment"][0] == ""
    assert {label: row for (section, label), row in cells.items() if section == "model"} == {
        "Response": ["art", "art"],
        "Family": ["poisson", "poisson"],
        "Type": ["none", "mixture"],
        "Observations": ["915", "915"],
        "Log-likelihood": [f"{none.llf:.2f}", f"{mixture.llf:.2f}"],
        "AIC": [f"{none.aic:.2f}", f"{mixture.aic:.2f}"],
        "Covariance": ["observed", "observed"],
        "Status": ["converged", "converged"],
    }


def test_ratios_and_intervals_beside_a_posterior():
    post, fit = posteriors.mixture(), zj.fit("y ~ x", posteriors.catches(), inflation="mixture")
    options = {"exponentiate": True, "intervals": True, "alpha": 0.1, "stars": True, "digits": 2}
    cells = cells_of({"ML": fit, "Bayes": post}, **options)
    draws = np.exp(posteriors.flat(post, "base")[:, 1])
    ends = np.exp(fit.conf_int(0.1).loc["base", "x"]), np.quantile(draws, [0.05, 0.95])
    assert cells["base", "x"] == [f"{np.exp(fit.params.iloc[1]):.2f}***", f"{draws.mean():.2f}"]
    assert cells["base", "x."] == [f"[{lower:.2f}, {upper:.2f}]" for lower, upper in ends]
    assert cells["zero", "Shown as"] == ["odds ratio"] * 2
    assert [cells["model", k][1] for k in ("AIC", "Covariance")] == ["n/a", "posterior (nuts)"]
    assert "90% intervals" in str(zj.regression_table(post, **options))


def test_a_doubtful_fit_shows_in_every_form_even_without_notes():
    fits = {"apart": separated()[1], "early": unfinished()}
    cells, table = cells_of(fits), zj.regression_table(fits, notes=False)
    assert cells["base", "g[T.c]"] == ["undetermined", ""]
    assert cells["base", "x"][1] == "undetermined"
    assert cells["model", "AIC"] == [f"{fits['apart'].aic:.2f}", "n/a"]
    for text in (str(table), table.to_html(), table.to_latex().replace("\\_", "_")):
        assert re.search("Status.*boundary.*max_steps", text)
        assert "apart:" not in text
    assert f"apart: {fits['apart'].notes[0][:40]}" in str(zj.regression_table(fits))


def test_the_status_survives_more_rows_than_a_summary_shows(monkeypatch):
    monkeypatch.setattr(Summary, "_most_rows", 3)
    assert "(4 more)" in str(chemists_fit().summary())
    assert cells_of(chemists_fit())["model", "Status"] == ["converged"]


def test_aliased_terms_a_lasso_and_sampling_weights():
    data = chemists().assign(twice=lambda d: 2 * d.ment)
    aliased = quietly(zj.fit, "art ~ phd + ment + twice", data, inflation="mixture")
    lasso = zj.fit("art ~ phd + ment", data, inflation="mixture", l1=100)
    weighted = zj.fit(BOTH, data, inflation="mixture", weights="w")
    survey = zj.inference.with_covariance(weighted, cluster="lab", sampling_weights=True)
    cells = cells_of([aliased, lasso, survey], stars=True)
    assert cells["base", "twice"] == ["aliased", "", ""]
    assert (cells["base", "phd"][1], cells["base", "phd."][1]) == ("0.000", "")
    assert cells["model", "Penalty"] == ["", "lasso", ""]
    assert cells["model", "Status"] == ["converged, with doubts", "converged", "converged"]
    assert cells["model", "Covariance"][1:] == [
        "n/a",
        "sandwich (61 clusters), with sampling weights",
    ]
    assert cells["model", "AIC"][2] == cells["model", "Log-likelihood"][2] == "n/a"


def test_a_pseudo_likelihood_has_a_sandwich_and_no_aic():
    cells = cells_of(zj.fit("phd ~ ment", chemists(), family="pseudopoisson", inflation="none"))
    shown = [cells["model", label] for label in ("Type", "Log-likelihood", "AIC", "Covariance")]
    assert shown == [["none"], ["n/a"], ["n/a"], ["sandwich"]]


def test_a_fit_whose_aic_is_not_a_number(monkeypatch):
    monkeypatch.setattr(zj.FitResult, "aic", np.nan)
    assert cells_of([chemists_fit()])["model", "AIC"] == ["n/a"]


def test_group_terms_and_smooths():
    mixed, smooth = intercepts(), curved_data.mixture()
    cells = cells_of([mixed, plain(), smooth], exponentiate=True, stars=True)
    assert cells["base", "sd(site)"] == [f"{mixed.params['base', 'sd(site)']:.3f}", "", ""]
    assert cells["model", "Groups"] == [mixed._facts()["Groups"], "", ""]
    assert cells["model", "Penalty"] == ["", "", "smoothing"]
    base = [label for part, label in cells if part == "base" and not label.endswith(".")]
    [name] = smooth.smooth_tests().loc["base"].index
    assert base == ["Shown as", "Intercept", "x", name, "sd(site)"]
    assert cells["base", name][2] == f"edf {smooth.smooth_tests().edf['base', name]:.2f}***"
    assert cells_of(at_parameters(mixed, [0.0]))["base", "sd(site)"] == ["0.000"]


def test_a_wide_factor_is_counted_and_not_listed():
    data = frame(3000).assign(firm=np.arange(3000) % 250, y=lambda d: d.y + 1)
    cells = cells_of([zj.fit("y ~ x + C(firm)", data, inflation="none")])
    assert [label for part, label in cells if part == "base"] == [
        "Intercept",
        "Intercept.",
        "x",
        "x.",
    ]
    assert cells["model", "Wide factor"] == ["249 coefficients"]


def test_likelihoods_of_other_data_are_pointed_out(tmp_path):
    fit, other = chemists_fit(), zj.fit(BOTH, chemists()[1:], inflation="mixture")
    fit.save(tmp_path / "fit")
    loaded = zj.load(tmp_path / "fit")
    assert cells_of([loaded]) == cells_of([fit])
    for pair, warns in (([fit, other], True), ([loaded, other], True), ([fit, loaded], False)):
        assert ("cannot be compared" in zj.regression_table(pair).to_latex()) == warns


def test_names_survive_as_text_and_html():
    table, shown = awkward_table(), [name.replace("\n", "\\n") for name in AWKWARD]
    rows = [row for _, row in html_rows(table)]
    assert rows[0] == ["base", *shown]
    assert {f"g[T.{name}]" for name in shown} <= {row[0] for row in rows}
    assert all(name in str(table).splitlines()[2] for name in shown)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[a]_b 5% &", r"{[}a{]}\_b 5\% \&"),
        ("*\\x{y}", r"{*}\textbackslash{}x\{y\}"),
        ("^~<>|", r"\textasciicircum{}\textasciitilde{}\textless{}\textgreater{}\textbar{}"),
        ("a\nb--c $#", r"a\textbackslash{}nb-{}-c \$\#"),
        ("Ωσ²", r"\ensuremath{\Omega}\ensuremath{\sigma}\ensuremath{^2}"),
        ("π̃ ά é", r"\ensuremath{\tilde{\pi}} \ensuremath{\acute{\alpha}} é"),
    ],
)
def test_latex_escapes(text, expected):
    assert latex.escaped(text) == expected


def test_the_latex_has_one_heading_and_true_minus_signs():
    lines = zj.regression_table({"a_1": chemists_fit("none")}, stars=True).to_latex().splitlines()
    assert lines[1:6] == [
        r"\begin{tabular}{lc}",
        r"\hline",
        r" & a\_1 \\",
        r"\hline",
        r"\textit{base} &  \\",
    ]
    assert r"\quad kid5 & $-$0.185$^{***}$ \\" in lines


@pytest.mark.exhaustive
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(tmp_path):
    doubtful = zj.regression_table([separated()[1], unfinished()], intervals=True)
    alphabet = latex.escaped("".join(latex._MATHS) + " " + "".join(map(chr, range(33, 127))))
    body = [each.to_latex() for each in (awkward_table(), doubtful, chemists_fit().summary())]
    source = [r"\documentclass{article}\begin{document}", *body, alphabet, r"\end{document}"]
    (tmp_path / "table.tex").write_text("\n\n".join(source), "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Missing character" not in done.stdout, done.stdout


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        ([], {}, "a list of fits"),
        ("fit", {}, "a list of fits"),
        ({"a": 1.0}, {}, "a is a float"),
        (None, {"digits": -1}, "digits="),
        (None, {"digits": 10**9}, "15 at most"),
        (None, {"alpha": 95}, "between 0 and 1"),
        (None, {"stars": [0.1]}, "True or False"),
    ],
)
def test_bad_input_is_named(fits, options, message):
    with pytest.raises(zj.InputError, match=message):
        zj.regression_table([chemists_fit()] if fits is None else fits, **options)
