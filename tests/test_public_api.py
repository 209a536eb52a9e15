"""The public names, signatures and attributes, against tests/data/public_api.txt.

After a deliberate change, write that file again with:  python tests/test_public_api.py
"""

import ast
import dataclasses
import enum
import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import zijax

PINNED = Path(__file__).parent / "data" / "public_api.txt"
DOCS = Path(__file__).parents[1] / "docs"
API_PAGE = DOCS / "api.md"

# Their constructors are private.
RESULTS = {
    "BayesResult",
    "BootstrapResult",
    "ClassicalResult",
    "Criterion",
    "Descent",
    "FitResult",
    "HypothesisTest",
    "Influence",
    "LassoPath",
    "ManyResult",
    "Output",
    "Ranking",
    "Solution",
    "StudyResult",
    "TauRegion",
}


def exported(module=zijax):
    """(dotted name, value) for all that `__all__` leads to, and for `zijax.sklearn`."""
    for name in sorted([*module.__all__, *["sklearn"] * (module is zijax)]):
        value = getattr(module, name)
        yield f"{module.__name__}.{name}", value
        if inspect.ismodule(value):
            yield from exported(value)


def signature(function):
    """Parameter names, kinds and defaults, with no annotations, `self` or addresses."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls", "_cls")
    ]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(inspect.Signature(parameters)))


def assigned_on_self(cls):
    """The attributes that a class's own methods set on an instance."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(cls)))
    return {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    }


def is_promised(cls, name):
    """Of a family, type or model, only what the page on extending describes is public."""
    if cls.__module__.startswith(("zijax.families", "zijax.inflation", "zijax.models")):
        if issubclass(cls, tuple):
            return True
        described = re.findall(r"(?:`|def )(\w+)", (DOCS / "extending.md").read_text("utf-8"))
        bases = (zijax.families.Family, zijax.inflation.Inflation)
        inherited = any(issubclass(cls, base) and hasattr(base, name) for base in bases)
        return inherited and name in described
    # NumPyro asks the first of a distribution, and scikit-learn adds the second to an estimator.
    return not re.fullmatch(r"pytree_\w+|set_\w+_request", name)


def attributes(cls, package):
    """What the package gives a class. What other libraries add varies with their versions."""
    names = set()
    for owner in cls.__mro__:
        if owner.__module__.partition(".")[0] == package:
            names |= {*vars(owner), *inspect.get_annotations(owner), *assigned_on_self(owner)}
    visible = (name for name in names if not name.startswith("_") or name == "__call__")
    return sorted(name for name in visible if is_promised(cls, name))


def members(cls, package):
    for attribute in attributes(cls, package):
        value = getattr(cls, attribute, None)
        if isinstance(value, enum.Enum):
            yield f"{attribute} = {value.value!r}"
        elif inspect.isfunction(value) or inspect.ismethod(value):
            yield f"{attribute}{signature(value)}"
        else:
            yield attribute


def describe_class(name, cls, public=(), package="zijax"):
    """A class, less the members that it shares with its nearest public parent."""
    parent = next((each for each in cls.__mro__[1:] if each in public), None)
    if issubclass(cls, enum.Enum):
        yield f"enum {name}"
    elif issubclass(cls, BaseException):
        yield f"exception {name}({', '.join(base.__name__ for base in cls.__bases__)})"
    elif name.rpartition(".")[2] in RESULTS:
        yield f"result {name}" + (f" extends {parent.__name__}" if parent else "")
    else:
        arguments = signature(cls.__new__ if issubclass(cls, tuple) else cls.__init__)
        yield f"class {name}{arguments}" + (f" extends {parent.__name__}" if parent else "")
    inherited = set(members(parent, package)) if parent else set()
    yield from (f"    {name}.{each}" for each in members(cls, package) if each not in inherited)


def surface():
    classes = [value for _, value in exported() if inspect.isclass(value)]
    for name, value in exported():
        if inspect.ismodule(value):
            yield f"module {name}"
        elif inspect.isclass(value):
            yield from describe_class(name, value, classes)
        else:
            yield f"def {name}{signature(value)}"
    yield from (f"family={name!r}" for name in sorted(zijax.families.FAMILIES))
    yield from (f"inflation={name!r}" for name in sorted(zijax.inflation.INFLATIONS))


def test_the_public_surface_is_the_pinned_one():
    now, pinned = set(surface()), set(PINNED.read_text("utf-8").splitlines())
    changes = [f"- {line}" for line in sorted(pinned - now)]
    changes += [f"+ {line}" for line in sorted(now - pinned)]
    advice = "If this is meant, run: python tests/test_public_api.py"
    assert not changes, "\n".join(["The public API has changed.", *changes, advice])


def test_the_api_page_lists_each_name_under_its_module():
    sections = re.findall(
        r"^## `([\w.]+)`\n(.*?)(?=^## |\Z)", API_PAGE.read_text("utf-8"), re.S | re.M
    )
    listed = {
        f"{module}.{name}"
        for module, text in sections
        for cell in re.findall(r"^\| (.*?) \|", text, re.M)
        for name in re.findall(r"`(\w+)`", cell)
    }
    listed |= {module for module, _ in sections} - {"zijax"}
    assert listed == {name for name, _ in exported()}


@dataclasses.dataclass
class Parent:
    field: int = 1

    def inherited(self, a: int, /, b: str = "b", *, c=None) -> None:
        self.assigned = self._hidden = a


class Child(Parent):
    @property
    def computed(self):
        return self.field


class Pair(NamedTuple):
    left: int
    right: int = 0


def test_a_description_holds_every_kind_of_attribute_and_no_annotation():
    package = __name__.partition(".")[0]
    assert list(describe_class("C", Child, package=package)) == [
        "class C(field=1)",
        "    C.assigned",
        "    C.computed",
        "    C.field",
        "    C.inherited(a, /, b='b', *, c=None)",
    ]
    assert list(describe_class("C", Child, [Parent], package)) == [
        "class C(field=1) extends Parent",
        "    C.computed",
    ]
    assert list(describe_class("P", Pair, package=package)) == [
        "class P(left, right=0)",
        "    P.left",
        "    P.right",
    ]


def test_every_listed_name_loads_without_the_extras():
    script = """
import sys
sys.modules.update(dict.fromkeys(["arviz", "matplotlib", "sklearn"]))
import zijax
from zijax import *
assert "plots" not in dir(zijax) and all(hasattr(zijax, name) for name in dir(zijax))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")
