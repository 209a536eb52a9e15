"""The Python code in a formula, compiled once, with the names that it uses."""

import ast
import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

import pandas as pd

from zijax.errors import InputError, excerpt
from zijax.frames.formulas import MAX_LENGTH, Factor
from zijax.frames.peers import PEER_FUNCTIONS, unknown_function
from zijax.frames.quoting import BACKTICK_ADVICE, QUOTED, blank_quotes, normalised, quote, unquote

CALL, ADDEND, COPY, FUNCTION = "_zijax_call", "_zijax_addend", "_zijax_copy", "_zijax_function_"
"""The hooks that compiled code expects, and the prefix of the functions that it calls."""
MAX_NODES = 20_000
"""Of Python's syntax tree, in one factor. A list of codes is the only long thing in real use."""
_COLUMN = "_zijax_column_"
_CATEGORIES = ("C", "factor")
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Value(NamedTuple):
    """A name that some code reads."""

    name: str
    quoted: bool = False
    """Whether it can only be a column."""
    member: str | None = None
    """The `log` of `np.log(x)`, where `np` means the module even if a column has that name."""
    is_option: bool = False
    """As the `Sum` of `C(g, Sum)`, which means the contrasts even if a column has that name."""


class Code(NamedTuple):
    """An expression, and the names that it calls and reads."""

    compiled: CodeType
    functions: tuple[str, ...]
    values: dict[str, Value]
    """By the names that the compiled code knows them under."""
    marked: str | None
    """The name of `x` there, if the code is `C(x, ...)`."""


@contextlib.contextmanager
def _reading(text: str) -> Iterator[None]:
    """Explain why Python cannot compile some code."""
    try:
        yield
    except InputError:
        raise
    except (RecursionError, MemoryError) as error:
        raise InputError(
            f"Cannot read {excerpt(text)} in the formula: its operations are nested or chained "
            "beyond Python's limit. Make it a column of the frame."
        ) from error
    except (SyntaxError, ValueError) as error:
        blank = blank_quotes(text)
        for name in re.findall(r"(?<![\w.])([\w.]++)\(", blank):
            if name in PEER_FUNCTIONS and "." in name:
                raise InputError(unknown_function(name, PEER_FUNCTIONS[name])) from error
        advice = "(Write g.isin([...]).)" if "%in%" in blank else BACKTICK_ADVICE
        raise InputError(
            f"Cannot read {excerpt(text)} in the formula: {getattr(error, 'msg', error)}. {advice}"
        ) from error


def arguments_of(call: str) -> list[str]:
    """The text of a call's positional arguments."""
    node = next(each for each in ast.walk(parse_code(call)[0]) if isinstance(each, ast.Call))
    return [unquote(k.id) if isinstance(k, ast.Name) else ast.unparse(k) for k in node.args]


def parse_code(text: str) -> tuple[ast.Expression, list[ast.Name]]:
    """The code's tree, and the names in it other than functions'.

    Each name is spelt as it was written, with any backticks. Python compiles any string as a name.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The code {excerpt(text)} is over the limit of {MAX_LENGTH:,} characters."
        )
    quoted: dict[str, str] = {}

    def alias(found: re.Match[str]) -> str:
        if found["unclosed"] or found[0][0] != "`":
            return found[0]
        quoted[name := f"{_COLUMN}{len(quoted)}"] = found[0]
        return f" {name} "

    source = QUOTED.sub(alias, text).strip()
    tree, lines = ast.parse(source, mode="eval"), source.encode().splitlines()
    nodes = list(itertools.islice(ast.walk(tree), MAX_NODES + 1))
    if len(nodes) > MAX_NODES:
        raise InputError(
            f"The code {excerpt(text)} is over the limit of {MAX_NODES:,} values and operations. "
            "Put a long list in a variable, and use its name."
        )
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
    for node in names:
        if node.id in quoted:
            node.id = quoted.pop(node.id)
        elif not source.isascii():
            # Python has normalised the name, which can make it that of another column.
            line = lines[node.lineno - 1]
            written = line[node.col_offset : node.end_col_offset].decode(errors="replace")
            node.id = written if normalised(written) == node.id else node.id
    if quoted:
        raise SyntaxError("only a column's name can go in backticks")
    return tree, names


@lru_cache(maxsize=1024)
def code_factor(text: str) -> Factor:
    """Code in its standard layout, so that `I(x*z)` is `I(x * z)`, named as formulaic names it."""
    with _reading(text):
        tree, names = parse_code(text)
        spelling, written = ast.unparse(tree), [node.id for node in names]
        quoted = {name for name in written if name.startswith("`")}
        for node in names:
            name = unquote(node.id)
            if name.isidentifier() and name != normalised(name):
                node.id = normalised(name)
            elif quote(name) in quoted and name not in ("np", "pd"):
                node.id = quote(name)
        if [node.id for node in names] == written:
            return Factor(spelling, True)
        return Factor(ast.unparse(tree), True, spelling)


def _hook(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _names_in(node: ast.AST) -> list[str]:
    return [each.id for each in ast.walk(node) if isinstance(each, ast.Name)]


class _Rewriter(ast.NodeTransformer):
    """Routes calls through one hook, and keeps functions' names apart from columns'."""

    def __init__(self) -> None:
        self.functions: list[str] = []
        self.values: dict[str, Value] = {}
        self.local: set[str] = set()
        self.calls = 0

    def _read(self, node: ast.Name, *, member: str | None = None, option: bool = False) -> ast.Name:
        if (plain := normalised(node.id)) in self.local:
            return ast.Name(plain, node.ctx)
        if node.id.startswith("`"):
            key, value = node.id, Value(unquote(node.id), quoted=True)
        else:
            key = node.id + (f".{member}" if member else "=" * option)
            value = Value(node.id, False, member, option)
        self.values[key] = value
        return ast.Name(key, node.ctx)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if not isinstance(node.ctx, ast.Load):
            self.local.add(normalised(node.id))
        return self._read(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if not isinstance(node.value, ast.Name):
            return self.generic_visit(node)
        node.value = self._read(node.value, member=node.attr)
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        own = {each.arg for each in ast.walk(node.args) if isinstance(each, ast.arg)}
        self.visit(node.args)
        outer, self.local = self.local, self.local | own
        node.body = self.visit(node.body)
        self.local = outer
        return node

    def _visit_comprehension(self, node: Any) -> ast.AST:
        # The first iterable belongs to the scope outside, as in `[x > 0 for x in x]`.
        first = node.generators[0]
        iterable, first.iter = self.visit(first.iter), ast.Constant(None)
        own = {normalised(name) for each in node.generators for name in _names_in(each.target)}
        outer, self.local = self.local, self.local | own
        self.generic_visit(node)
        self.local, first.iter = outer, iterable
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _visit_comprehension

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = _hook(ADDEND, node.left)
        return node

    def _function(self, node: ast.Call) -> ast.expr:
        match node.func:
            case ast.Name(id=name) if name not in self.local:
                self.functions.append(name)
                return ast.Name(FUNCTION + name, ast.Load())
            case ast.Attribute(value=ast.Name() as owner, attr=method):
                # With no variable to work on, `np.abs()` is the method of a column named np.
                reads = any(map(_names_in, (*node.args, *node.keywords)))
                if not reads and callable(getattr(pd.Series, method, None)):
                    return ast.Attribute(self._read(owner), method, ast.Load())
        return self.visit(node.func)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        options: list[ast.expr] = []
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(column))]):
                return self._read(ast.Name(quote(column), ast.Load()))
            case ast.Call(func=ast.Name(id=name)) if name in _CATEGORIES:
                options = node.args[1:2] + [k.value for k in node.keywords if k.arg == "contrasts"]
            case ast.Call(func=ast.Attribute(attr="astype")):
                options = node.args[:1]

        def visit(argument: ast.expr) -> ast.expr:
            if isinstance(argument, ast.Name) and argument in options:
                return self._read(argument, option=True)
            return self.visit(argument)

        function = self._function(node)
        self.calls += 1
        call = _hook(CALL, ast.Constant(self.calls), function, *map(visit, node.args))
        call.keywords = [ast.keyword(each.arg, visit(each.value)) for each in node.keywords]
        return call


def _copy_repeated_reads(tree: ast.Expression, values: dict[str, Value]) -> None:
    """In `f(x) + x`, give each `x` a copy, since `f` may change its argument."""
    reads, waiting = Counter(_names_in(tree)), list[ast.AST]([tree])

    def copied(child: Any) -> Any:
        if isinstance(child, ast.Name) and child.id in values and reads[child.id] > 1:
            return _hook(COPY, child) if isinstance(child.ctx, ast.Load) else child
        # A loop would copy a whole column for each of its rows.
        if isinstance(child, ast.AST) and not isinstance(child, (ast.Lambda, *_COMPREHENSIONS)):
            waiting.append(child)
        return child

    while waiting:
        for field, child in ast.iter_fields(node := waiting.pop()):
            setattr(
                node, field, [*map(copied, child)] if isinstance(child, list) else copied(child)
            )


@lru_cache(maxsize=1024)
def compile_code(text: str) -> Code:
    """Compile an expression in which backticks and `Q("name")` quote columns."""
    rewriter, marked = _Rewriter(), None
    with _reading(text):
        tree = rewriter.visit(parse_code(text)[0])
        match tree.body:
            case ast.Call(args=[_, ast.Name(id=function), ast.Name(id=name), *_]):
                marked = name if function.removeprefix(FUNCTION) in _CATEGORIES else None
        _copy_repeated_reads(tree, rewriter.values)
        compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    return Code(compiled, tuple(rewriter.functions), rewriter.values, marked)
