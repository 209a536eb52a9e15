"""Every public name explains itself to `help()`, and its examples are true."""

import doctest
import enum
import inspect
import re
import textwrap

import jax
import pytest

from tests.test_public_api import RESULTS, attributes, exported

PUBLIC = {name: value for name, value in exported() if not inspect.ismodule(value)}


def own_docstring(value):
    """Not one that a class inherits."""
    text = vars(value).get("__doc__") if inspect.isclass(value) else value.__doc__
    return inspect.cleandoc(text or "")


def section(docstring, title):
    """The indented text under a heading such as `Args:`."""
    found = re.search(rf"^{title}:\n((?:(?: .*)?\n)*)", docstring + "\n", re.M)
    return textwrap.dedent(found[1]).strip() if found else ""


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def constructor_arguments(cls):
    """An exception or an enum takes Python's own."""
    if cls.__name__ in RESULTS or issubclass(cls, BaseException | enum.Enum):
        return []
    return list(cls._fields) if issubclass(cls, tuple) else arguments(cls.__init__)


def argument_faults(docstring, names):
    """Each argument needs an entry of its own, and each entry an argument."""
    entries = re.findall(r"^\*{0,2}(\w+)(?: \(.*?\))?:\s+\S", section(docstring, "Args"), re.M)
    faults = [f"Args: lacks {name}" for name in names if name not in entries]
    return faults + [
        f"Args: has {name}, which is no argument" for name in entries if name not in names
    ]


def public_methods(cls):
    members = {name: getattr(cls, name, None) for name in attributes(cls, "zijax")}
    return {name: member for name, member in members.items() if inspect.isroutine(member)}


def faults_of(value):
    docstring, is_class = own_docstring(value), inspect.isclass(value)
    names = constructor_arguments(value) if is_class else arguments(value)
    faults = argument_faults(docstring, names)
    if not is_class and not section(docstring, "Returns"):
        faults.append("no Returns:")
    if ">>>" not in section(docstring, "Examples"):
        faults.append("no Examples:")
    if is_class and value.__name__ in RESULTS:
        for name, method in public_methods(value).items():
            own = argument_faults(inspect.getdoc(method) or "", arguments(method))
            faults += [f"{name}: {fault}" for fault in own]
    return faults


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_complete(name):
    assert faults_of(PUBLIC[name]) == []


def test_the_check_sees_each_fault():
    def careless(y, weights, *, seed, **options):
        """Mentions seed: but not as an argument.

        Args:
            y: The response, whose
                weights: are not an entry.
            offset: No longer taken.
            **options: The rest.

        Examples:
            None yet.
        """

    assert faults_of(careless) == [
        "Args: lacks weights",
        "Args: lacks seed",
        "Args: has offset, which is no argument",
        "no Returns:",
        "no Examples:",
    ]


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """JAX's default float32, an empty folder and no windows."""
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    # Unlike `jax.enable_x64`, this reaches the threads that a fit starts.
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)
    pyplot.close("all")


@pytest.mark.manual
@pytest.mark.usefixtures("as_a_user")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_are_true(name):
    value = PUBLIC[name]
    docstrings = {name: own_docstring(value)}
    if inspect.isclass(value):
        members = {each: getattr(value, each, None) for each in attributes(value, "zijax")}
        docstrings |= {
            f"{name}.{each}": inspect.getdoc(member) or ""
            for each, member in members.items()
            if inspect.isroutine(member) or inspect.isdatadescriptor(member)
        }
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    for owner, docstring in docstrings.items():
        examples = doctest.DocTestParser().get_doctest(
            docstring, {"__name__": "__main__"}, owner, None, 0
        )
        runner.run(examples, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries, "There is no example."
