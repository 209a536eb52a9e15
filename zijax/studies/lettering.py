"""The user's names in a figure. Matplotlib reads `$` as maths, and hides a label `_like_this`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from zijax.results.printing import visible

if TYPE_CHECKING:
    from matplotlib.legend import Legend
    from matplotlib.text import Text

_MARKUP = set("$_\\^%&#{}~")
_NO_WIDTH = "\N{ZERO WIDTH SPACE}"


def write(text: "Text", name: Any) -> None:
    """Set a piece of text to a name, letter for letter."""
    text.set_text(visible(name))
    if _MARKUP & set(text.get_text()):
        text.set_parse_math(False)
        text.set_usetex(False)


def artist_label(name: Any) -> str:
    """A label that gives the name an entry in any legend, one that the user makes later too."""
    label = visible(name).replace("$", r"\$")
    return _NO_WIDTH + label if label[:1] in ("", "_") else label


def write_entries(legend: "Legend", names: Iterable[Any]) -> None:
    """Give the entries that have these names' labels the names themselves."""
    by_label = {artist_label(name): name for name in names}
    for text in legend.get_texts():
        if text.get_text() in by_label:
            write(text, by_label[text.get_text()])
