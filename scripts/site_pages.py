"""MkDocs hooks: the pages that are not in docs/, and the changes that GitHub's Markdown needs."""

import inspect
import json
import re
import sys
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

# The reference shows just what that test pins.
from tests.test_public_api import attributes, exported  # noqa: E402

PUBLIC = {name: value for name, value in exported() if not inspect.ismodule(value)}
MODULES = ["zijax", *(name for name, value in exported() if inspect.ismodule(value))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))


def home_of(value: Any) -> str:
    """Where a function or class is defined."""
    return f"{value.__module__}.{value.__qualname__}"


def takes_arguments(cls: type) -> bool:
    """A result's constructor is private, and its docstring lists no arguments."""
    return "Args:" in (cls.__doc__ or "")


class AtRuntime(griffe.Extension):
    """What `help()` shows and the source does not: inherited docstrings, and the constructors of
    Equinox modules and named tuples."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        value = next((each for each in PUBLIC.values() if home_of(each) == cls.path), None)
        if value is None:
            return
        for name, method in cls.functions.items():
            if not method.docstring and not name.startswith("_"):
                text = inspect.getdoc(getattr(value, name))
                method.docstring = griffe.Docstring(text, parent=method) if text else None
        if "__init__" in cls.members or not takes_arguments(value):
            return
        parameters = [
            griffe.Parameter(
                each.name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for each in inspect.signature(value).parameters.values()
        ]
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)


def members_shown(cls: type) -> list[str]:
    """The public members, less those of a public parent and those that the docstring lists."""
    parents = [each for each in cls.__mro__[1:] if each in PUBLIC.values()]
    shared = {name for parent in parents for name in attributes(parent, "zijax")}
    listed = re.findall(r"^    (\w+):", inspect.getdoc(cls) or "", re.M)
    return [
        name
        for name in attributes(cls, "zijax")
        if name not in shared
        and (name not in listed or inspect.isroutine(getattr(cls, name, None)))
    ]


def entry(name: str, value: Any) -> str:
    """What asks mkdocstrings for one public name."""
    options: dict[str, object] = {"heading": name, "toc_label": name.rpartition(".")[2]}
    if inspect.isclass(value):
        options["members"] = options["inherited_members"] = members_shown(value)
        options["merge_init_into_class"] = takes_arguments(value)
    # A private module of the same name would be found in place of the function.
    path = home_of(value) if name in sys.modules else name
    return f"::: {path}\n    options: {json.dumps(options)}"


def reference_page(module: str) -> str:
    names = [name for name in PUBLIC if name.rpartition(".")[0] == module]
    entries = [entry(name, PUBLIC[name]) for name in sorted(names, key=str.lower)]
    return "\n\n".join([f"# {module}", sys.modules[module].__doc__ or "", *entries])


def on_config(config: MkDocsConfig) -> None:
    [reference] = [section["Reference"] for section in config.nav if "Reference" in section]
    reference += [{module: f"reference/{module}.md"} for module in MODULES]
    config.nav.append({"Examples": [{path.name: f"examples/{path.stem}.md"} for path in EXAMPLES]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    pages |= {f"reference/{module}.md": reference_page(module) for module in MODULES}
    for path in EXAMPLES:
        source = path.read_text("utf-8")
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{source}```"
    for address, text in pages.items():
        files.append(File.generated(config, address, content=text))


def with_links_to_reference(overview: str) -> str:
    """The API page, with each name in a table's first column leading to its entry."""
    lines, module = [], ""
    for line in overview.splitlines():
        if heading := re.fullmatch(r"## `([\w.]+)`", line):
            module = heading[1]
        elif line.startswith("| `"):
            names, rest = line.split(" | ", 1)
            line = re.sub(r"`(\w+)`", rf"[`\1`][{module}.\1]", names) + f" | {rest}"
        lines.append(line)
    return "\n".join(lines)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    markdown = markdown.replace("](../README.md", "](index.md")
    markdown = re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown)
    # In a table's code GitHub needs a | escaped, and Python-Markdown would show the backslash.
    markdown = re.sub(
        r"^\|.*",
        lambda row: re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0]),
        markdown,
        flags=re.M,
    )
    return with_links_to_reference(markdown) if page.file.src_uri == "api.md" else markdown


def on_page_content(html: str, **_: object) -> str:
    """Linux's monospaced fonts put the tilde of π̃ on the next letter, so it keeps the text's."""
    marked = '<span class="pi-tilde">π̃</span>'
    return re.sub(r"<pre>.*?</pre>", lambda block: block[0].replace("π̃", marked), html, flags=re.S)
