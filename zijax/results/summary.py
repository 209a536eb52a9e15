"""A result laid out for reading, as text, HTML and LaTeX."""

import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from zijax.results import latex, printing


def format_number(value: float) -> str:
    """Four decimals, or four significant digits where those would hide a value or swamp it."""
    if np.isnan(value):
        return "NaN"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


_FORMATS: dict[str, Callable[[float], str]] = {
    "p": lambda p: "<0.0001" if p < 1e-4 else f"{p:.4f}",
    "R-hat": "{:.3f}".format,
    **dict.fromkeys(
        ("z", "edf", "chi-squared", "aic", "bic", "delta_aic", "delta_bic"), "{:.2f}".format
    ),
    **dict.fromkeys(("bulk ESS", "tail ESS"), "{:.0f}".format),
    "n_params": "{:.4g}".format,
}


def _as_html(text: str) -> str:
    """A notebook would take the text between two dollar signs for maths, unless tags part them."""
    return html.escape(printing.visible(text)).replace("$", "<span>$</span>")


def _cells(column: pd.Series) -> list[str]:
    """A column as text. The labels z and p mean the same in every table."""
    if column.dtype.kind != "f":
        return [f"{each:,}" if isinstance(each, int) else str(each) for each in column.tolist()]
    form = _FORMATS.get(str(column.name), format_number)
    return ["NaN" if np.isnan(each) else form(each) for each in column]


def _sections(table: pd.DataFrame, most_rows: int | None) -> list[list[list[str]]]:
    """A table as text, with a row of headings above each value of its index's outer levels."""
    shown, sections = table.iloc[:most_rows], {}
    columns = [_cells(column) for _, column in shown.items()]
    headings = [": ".join(map(str, np.atleast_1d(label))) for label in table.columns]
    for label, *cells in zip(shown.index, *columns, strict=True):
        *outer, inner = label if table.index.nlevels > 1 else (table.index.name or "", label)
        title = ", ".join(map(str, outer))
        sections.setdefault(title, [[title, *headings]]).append([str(inner), *cells])
    if len(table) > len(shown):
        [*sections.values()][-1].append(
            [f"({len(table) - len(shown):,} more)", *[""] * len(columns)]
        )
    return list(sections.values())


def _latex_table(sections: list[list[list[str]]], alignment: str) -> list[str]:
    """Its headings come once, as in print, and each section then has a line for its title."""

    def row(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    title, *headings = sections[0][0]
    is_divided = len(sections) > 1
    lines = [rf"\begin{{tabular}}{{l{alignment * len(headings)}}}", r"\hline"]
    lines.append(row(map(latex.escaped, ["" if is_divided else title, *headings])))
    for (title, *_), *rows in sections:
        lines.append(r"\hline")
        if is_divided:
            lines.append(row([rf"\textit{{{latex.escaped(title)}}}", *[""] * len(headings)]))
        indent = r"\quad " * is_divided
        lines += [row([indent + latex.escaped(k), *map(latex.cell, cells)]) for k, *cells in rows]
    return [*lines, r"\hline", r"\end{tabular}"]


class Summary:
    """The one layout of a result. It prints as text, and shows as HTML in a notebook."""

    _most_rows: ClassVar[int | None] = 2_500  # Every coefficient of the largest dense model.
    _alignment: ClassVar[str] = "r"

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        tables: Sequence[pd.DataFrame] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._facts, self._notes = title, facts, notes
        self._tables = [_sections(table, self._most_rows) for table in tables if len(table)]

    def __str__(self) -> str:
        labels = (row[0] for table in self._tables for section in table for row in section[1:])
        headings = (each for table in self._tables for each in table[0][0][1:])
        users = " ".join([self._facts.get("Formula", ""), *labels, *headings])
        pad = max(map(len, self._facts), default=0)
        facts = (f"{name:<{pad}}  {value}" for name, value in self._facts.items())
        lines = [printing.line(each, users) for each in (self._title, *facts)]
        for table in self._tables:
            table = [[[*map(printing.printable, row)] for row in section] for section in table]
            for row in (row for section in table for row in section[1:]):
                row[0] = f"  {row[0]}"
            columns = zip(*(row for section in table for row in section), strict=True)
            first, *widths = (max(map(len, column)) for column in columns)
            for section in table:
                lines.append("")
                for label, *cells in section:
                    lines.append("  ".join([label.ljust(first), *map(str.rjust, cells, widths)]))
        for note in self._notes:
            lines += ["", printing.paragraph(f"Note: {note}", users)]
        return "\n".join(lines)

    __repr__ = __str__

    def to_latex(self) -> str:
        """Any facts, the tables and the notes, as LaTeX that needs no package."""
        facts = [f"{latex.escaped(k)}: {latex.escaped(v)}" for k, v in self._facts.items()]
        blocks = [" \\\\\n".join(facts)] if facts else []
        blocks += ["\n".join(_latex_table(table, self._alignment)) for table in self._tables]
        blocks += [rf"{{\footnotesize {latex.escaped(note)}\par}}" for note in self._notes]
        return "\n\n\\smallskip\n".join(f"\\noindent\n{block}" for block in blocks) + "\n"

    def to_html(self) -> str:
        """The HTML that a notebook shows."""
        return self._repr_html_()

    def _repr_html_(self) -> str:
        def row(tag: str, label: str, *cells: str) -> str:
            first = f'<{tag} style="text-align:left">{_as_html(label)}</{tag}>'
            return f"<tr>{first}{''.join(f'<{tag}>{_as_html(c)}</{tag}>' for c in cells)}</tr>"

        def section(headings: list[str], *rows: list[str]) -> str:
            return row("th", *headings) + "".join(row("td", *cells) for cells in rows)

        bodies = ["".join(row("td", name, value) for name, value in self._facts.items())]
        bodies += ["".join(section(*each) for each in table) for table in self._tables]
        tables = "".join(f"<table>{body}</table>" for body in bodies if body)
        notes = "".join(f"<p><b>Note:</b> {_as_html(note)}</p>" for note in self._notes)
        return f"<div><p><b>{_as_html(self._title)}</b></p>{tables}{notes}</div>"
