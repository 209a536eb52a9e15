"""The Python code in a formula, compiled once, with the names that it uses."""

import ast
import re
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from zijax.errors import InputError
from zijax.frames.formulas import BACKTICK_ADVICE, QUOTED

CALL, ADDEND, FUNCTION = "_zijax_call", "_zijax_addend", "_zijax_function_"
"""The hooks that compiled code expects, and the prefix of the functions that it calls."""
_COLUMN = "_zijax_column_"


class Code(NamedTuple):
    """An expression, the names that it calls and reads, and the columns that it quotes."""

    compiled: CodeType
    functions: tuple[str, ...]
    values: tuple[str, ...]
    quoted: dict[str, str]
    marked: str | None
    """The name `x`, if the code is `C(x, ...)`."""


class _Rewriter(ast.NodeTransformer):
    """Routes calls through one hook, and keeps functions' names apart from columns'."""

    def __init__(self) -> None:
        self.functions: list[str] = []
        self.values: list[str] = []
        self.local: set[str] = set()
        self.quoted: dict[str, str] = {}
        self.calls = 0

    def alias(self, column: str) -> str:
        name = f"{_COLUMN}{len(self.quoted)}"
        self.quoted[name] = column
        return name

    def unquote(self, quoted: re.Match[str]) -> str:
        return f" {self.alias(quoted[0][1:-1])} " if quoted[0][0] == "`" else quoted[0]

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if isinstance(node.ctx, ast.Load):
            self.values.append(node.id)
        else:
            self.local.add(node.id)
        return node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        self.local.add(node.arg)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = ast.Call(ast.Name(ADDEND, ast.Load()), [node.left], [])
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(column))]):
                return self.visit(ast.Name(self.alias(column), ast.Load()))
            case ast.Call(func=ast.Name(id=name)):
                self.functions.append(name)
                function = ast.Name(FUNCTION + name, ast.Load())
            case _:
                function = self.visit(node.func)
        self.calls += 1
        arguments = [ast.Constant(self.calls), function, *map(self.visit, node.args)]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        return ast.Call(ast.Name(CALL, ast.Load()), arguments, keywords)


@lru_cache(maxsize=1024)
def compile_code(text: str) -> Code:
    """Compile an expression in which backticks and `Q("name")` quote columns."""
    rewriter = _Rewriter()
    try:
        tree = rewriter.visit(ast.parse(QUOTED.sub(rewriter.unquote, text).strip(), mode="eval"))
        compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    except SyntaxError as error:
        raise InputError(
            f"Cannot read {text!r} in the formula: {error.msg}. {BACKTICK_ADVICE}"
        ) from error
    values = dict.fromkeys(name for name in rewriter.values if name not in rewriter.local)
    marked = None
    match tree.body:
        case ast.Call(args=[_, ast.Name(id=function), ast.Name(id=name), *_]):
            marked = name if function.removeprefix(FUNCTION) in ("C", "factor") else None
    return Code(compiled, tuple(rewriter.functions), tuple(values), rewriter.quoted, marked)
