"""Extracts the part of a Python file that decides what it computes."""

import ast
from collections.abc import Iterable
from typing import TypeGuard

_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
_BY_NAME = {"globals", "vars", "eval", "exec", "modules", "__subclasses__"}  # can reach anything


def essence(tree: ast.Module, entry_points: Iterable[str] = ()) -> str:
    """Return the source without comments, docstrings, layout or the annotations of functions.

    With `entry_points` the file is imported to call those, so whatever they cannot reach is left
    out too: another model in the same file, say.
    """
    for node in ast.walk(tree):
        if isinstance(node, _Definition | ast.Module):
            node.body = [statement for statement in node.body if not _is_remark(statement)]
        # A decorator may read the annotations, so a decorated function keeps them.
        if isinstance(node, ast.FunctionDef) and not node.decorator_list:
            node.returns = None
            for argument in ast.walk(node.args):
                if isinstance(argument, ast.arg):
                    argument.annotation = None
    if wanted := set(entry_points):
        tree.body = _reachable([s for s in tree.body if not _is_main_block(s)], wanted)
    return ast.unparse(tree)


def _is_remark(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _is_main_block(statement: ast.stmt) -> bool:
    guard = isinstance(statement, ast.If) and not statement.orelse and ast.unparse(statement.test)
    return guard == "__name__ == '__main__'"


def _only_defines(statement: ast.stmt) -> TypeGuard[ast.FunctionDef | ast.ClassDef]:
    """Return whether a statement does no more than define a function or a class.

    A decorator or a base class may also register it somewhere.
    """
    if isinstance(statement, ast.ClassDef):
        return not (statement.decorator_list or statement.bases or statement.keywords)
    return isinstance(statement, ast.FunctionDef) and not statement.decorator_list


def _reachable(statements: list[ast.stmt], wanted: set[str]) -> list[ast.stmt]:
    """Drop the definitions that neither the `wanted` names nor the other statements can reach."""
    while True:
        kept = [s for s in statements if not _only_defines(s) or s.name in wanted]
        nodes = [node for statement in kept for node in ast.walk(statement)]
        named = {str(getattr(node, key, "")) for node in nodes for key in ("id", "attr")}
        if named & _BY_NAME:
            return statements
        if named <= wanted:
            return kept
        wanted |= named
