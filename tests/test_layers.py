"""Imports point one way, and the layers up to the engine need no data libraries."""

import ast
import graphlib
import re
import sys
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "zijax"

# Each layer may import those before it.
PURE = ["errors", "numerics", "families", "inflation", "models", "terms", "engine", "nn"]
CHECKED = [
    "frames",
    "running",
    "results",
    "fitting",
    "classical",
    "inference",
    "bayes",
    "studies",
    "reports",
    "sklearn",
    "plots",
    "saving",
]
LAYERS = PURE + CHECKED

# So no pandas, SciPy or formulaic.
PURE_LIBRARIES = {
    "equinox",
    "jax",
    "jaxtyping",
    "numpy",
    "optax",
    "zijax",
    *sys.stdlib_module_names,
}


def imported_names(source, package):
    """(line, dotted name) for every import, those in functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def is_allowed(layer, name):
    library, _, rest = name.partition(".")
    if layer == "results" and name in ("zijax.saving.results.save", "zijax.saving.results.load"):
        return True  # What `save` and a checkpoint call. They are imported only then.
    if library == "zijax":
        # The top level is in no layer, since it imports them all.
        return rest.partition(".")[0] in LAYERS[: LAYERS.index(layer) + 1]
    return layer in CHECKED or library in PURE_LIBRARIES


def files_by_layer():
    files = {}
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        files.setdefault(path.relative_to(PACKAGE).parts[0].removesuffix(".py"), []).append(path)
    return files


def test_every_module_is_in_a_layer():
    assert set(files_by_layer()) == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_it_may(layer):
    faults = []
    for path in files_by_layer()[layer]:
        short = path.relative_to(PACKAGE.parent)
        names = imported_names(path.read_text("utf-8"), ".".join(short.parent.parts))
        faults += [f"{short}:{line}: {name}" for line, name in names if not is_allowed(layer, name)]
    assert faults == []


@pytest.mark.parametrize(
    ("source", "allowed"),
    [
        ("from zijax.models.base import Model", True),
        ("from zijax import families", True),
        ("from .rows import Rows", True),
        ("from jax.scipy import special", True),
        ("from zijax.fitting.fit import fit", False),
        ("from zijax import fit", False),
        ("import zijax", False),
        ("from ..frames import Dataset", False),
        ("from scipy import special", False),
        ("import formulaic.parser", False),
        ("def late():\n    import pandas as pd", False),
    ],
)
def test_the_check_sees_each_form_of_import(source, allowed):
    [(_, name)] = imported_names(source, "zijax.engine")
    assert is_allowed("engine", name) == allowed


def test_no_modules_import_each_other():
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
        if path.name != "__init__.py"
    }
    imports = {}
    for module, path in modules.items():
        names = [
            name for _, name in imported_names(path.read_text("utf-8"), module.rpartition(".")[0])
        ]
        imports[module] = {*names, *(name.rpartition(".")[0] for name in names)} & modules.keys()
    imports["zijax.results.base"].remove("zijax.saving.results")
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(modules)


def test_no_two_classes_share_a_name():
    source = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    counts = Counter(re.findall(r"^class _?(\w+)", source, re.M))
    assert [name for name, count in counts.items() if count > 1] == []
