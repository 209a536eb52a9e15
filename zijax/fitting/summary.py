"""A fit laid out for reading, as text and as HTML."""

import html
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from zijax.fitting import printing


def format_number(value: float) -> str:
    """Four decimals, or four significant digits where those would hide a value or swamp it."""
    if np.isnan(value):
        return "NaN"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def _as_html(text: str) -> str:
    """A notebook would take the text between two dollar signs for maths, unless tags part them."""
    return html.escape(printing.visible(text)).replace("$", "<span>$</span>")


class Summary:
    """Prints as text, and shows as HTML in a notebook. It has no other use."""

    def __init__(
        self, title: str, facts: Mapping[str, str], table: pd.DataFrame, notes: Sequence[str]
    ) -> None:
        """The table's cells are already formatted, and it is indexed by (part, term)."""
        self._title, self._facts, self._table, self._notes = title, facts, table, notes

    def _sections(self, show: Callable[[str], str]) -> dict[str, list[list[str]]]:
        sections: dict[str, list[list[str]]] = {}
        for (part, term), cells in zip(self._table.index, self._table.to_numpy(), strict=True):
            sections.setdefault(show(part), []).append([show(term), *cells])
        return sections

    def __str__(self) -> str:
        pad = max(map(len, self._facts))
        terms = self._table.index.get_level_values(1)
        users = " ".join([self._facts.get("Formula", ""), *map(str, terms)])
        facts = (f"{name:<{pad}}  {value}" for name, value in self._facts.items())
        lines = [printing.line(each, users) for each in (self._title, *facts)]
        tables = [
            [[part, *self._table.columns], *([f"  {term}", *cells] for term, *cells in rows)]
            for part, rows in self._sections(printing.printable).items()
        ]
        columns = zip(*(row for table in tables for row in table), strict=True)
        widths = [max(map(len, column)) for column in columns]
        for table in tables:
            lines.append("")
            for label, *cells in table:
                numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
                lines.append("  ".join([label.ljust(widths[0]), *numbers]))
        for note in self._notes:
            lines += ["", printing.paragraph(f"Note: {note}", users)]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def row(tag: str, label: str, *cells: str) -> str:
            first = f'<{tag} style="text-align:left">{_as_html(label)}</{tag}>'
            return f"<tr>{first}{''.join(f'<{tag}>{_as_html(c)}</{tag}>' for c in cells)}</tr>"

        facts = "".join(row("td", name, value) for name, value in self._facts.items())
        body = "".join(
            row("th", part, *self._table.columns) + "".join(row("td", *cells) for cells in rows)
            for part, rows in self._sections(str).items()
        )
        notes = "".join(f"<p><b>Note:</b> {_as_html(note)}</p>" for note in self._notes)
        title = f"<p><b>{_as_html(self._title)}</b></p>"
        return f"<div>{title}<table>{facts}</table><table>{body}</table>{notes}</div>"
